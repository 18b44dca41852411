"""The sum that is minimised: Σ rᵀ Σ⁻¹ r over the sightings, with r = x − T⁻¹(Z), plus the weighted control
and the cloud links.

Given the poses, the best points are weighted means (Akca 2003, eqs. 74 and 80). A State always holds those,
so the solvers move the poses alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.cloud_links import LinkTerms
from gpa.adjustment.poses import Poses, motion, terms_of
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, all_in_row, gram, squared, times, transposed
from gpa.geometry.transform import Model, skew
from gpa.geometry.weights import inverse_root_on, is_isotropic

_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class ControlTerms:
    point: Ints
    xyz: Floats  # (control, 3); zero where unknown
    fixed: Bools  # (control, 3)
    weighted: Bools  # (control, 3)
    whiten: Floats  # (control, 3, 3); zero off the weighted axes
    covariance: Floats  # (control, 3, 3), as stated

    @classmethod
    def none(cls) -> "ControlTerms":
        axes = np.zeros((0, 3), bool)
        return cls(np.zeros(0, np.intp), np.zeros((0, 3)), axes, axes, np.zeros((0, 3, 3)), np.zeros((0, 3, 3)))

    @property
    def known(self) -> Bools:
        return self.fixed | self.weighted

    def keeping(self, kept: Bools) -> "ControlTerms":
        """The other control points become plain tie points."""
        keep = kept[:, None]
        return replace(
            self, fixed=self.fixed & keep, weighted=self.weighted & keep, whiten=self.whiten * keep[..., None]
        )

    def loosened(self, root_weight: Floats) -> "ControlTerms":
        """No axis fixed, and none known better than the given (control,) inverse sigma."""
        stated = np.sqrt(squared(transposed(self.whiten)))
        limit = np.where(self.fixed, root_weight[:, None], np.minimum(stated, root_weight[:, None]))
        return replace(self, fixed=np.zeros_like(self.fixed), weighted=self.known, whiten=np.eye(3) * limit[:, None, :])


@dataclass(frozen=True)
class Problem:
    by_scan: Groups
    by_point: Groups
    xyz: Floats  # (sightings, 3), from each scan's centre
    whiten: Floats  # (sightings, 3, 3): WᵀW = Σ⁻¹
    models: Ints  # by scan
    free: Bools  # (scans, terms)
    control: ControlTerms
    common_frame: bool = False  # whether the covariances lie along the world's axes rather than the scan's
    links: LinkTerms | None = None

    @classmethod
    def of_links(cls, links: LinkTerms, models: Ints, free: Bools) -> "Problem":
        rows, none = np.zeros(0, np.intp), ControlTerms.none()
        return cls(Groups(rows, len(models)), Groups(rows, 0), none.xyz, none.whiten, models, free, none, links=links)

    @property
    def scan(self) -> Ints:
        return self.by_scan.index

    @property
    def point(self) -> Ints:
        return self.by_point.index

    @property
    def terms(self) -> int:
        return self.free.shape[1]

    @cached_property
    def free_axes(self) -> Bools:
        """(points, 3): the coordinates that are unknown."""
        free = np.ones((self.by_point.size, 3), bool)
        free[self.control.point] = ~self.control.fixed
        return free

    @cached_property
    def weight(self) -> Floats:
        """One number a sighting: the mean of its weights along the three axes."""
        return squared(self.whiten.reshape(-1, 9)) / 3

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether no weight and no scale depends on the direction."""
        return self.terms < Model.affine and is_isotropic(self.whiten)

    @property
    def redundancy(self) -> int:
        observations = 3 * np.count_nonzero(self.weight) + self.control.weighted.sum()
        observations += self.links.rank if self.links else 0
        return int(observations - self.free.sum() - self.free_axes.sum())

    def reweighted(self, factor: Floats | Bools, control: ControlTerms) -> "Problem":
        return replace(self, whiten=self.whiten * np.sqrt(factor, dtype=float)[:, None, None], control=control)


class State:
    """The problem at given poses, with its best points, its whitened residuals and their derivatives."""

    def __init__(self, problem: Problem, poses: Poses, near: Floats, *, settle: bool = True) -> None:
        """`near` (points, 3) are rough points; solving for the offsets from them keeps every digit.

        Without `settle` they are taken as they are, to see what other weights make of the same solution.
        """
        self.problem, self.poses = problem, poses
        scan, point, control = problem.scan, problem.point, problem.control
        self.sighted = times(poses.linear.take(scan, axis=0), problem.xyz) + poses.position.take(scan, axis=0)
        self.points = points = near.copy()
        if settle:
            points[control.point] = np.where(control.fixed, control.xyz, points[control.point])
        self.offsets = self.sighted - points.take(point, axis=0)  # the residuals, in the world frame
        control_offsets = control.xyz - points[control.point]
        if settle:
            # The offsets take the correction unrounded. Pulls on a point that did not cancel exactly would act on
            # the softest bends of a long strip, and the solver would chase them for ever.
            correction = self._correction(control_offsets)
            points += correction
            self.offsets -= correction.take(point, axis=0)
            control_offsets -= correction[control.point]
        self._pulls = self._weighted(self.offsets)
        self.control_whitened = times(control.whiten, control_offsets)
        self.link_whitened = problem.links.whitened(poses) if problem.links else np.zeros((0, 7))
        others = squared(self.control_whitened).sum() + squared(self.link_whitened).sum()
        self.cost = float((self._pulls * self.offsets if problem.is_isotropic else self.whitened**2).sum() + others)

    @cached_property
    def _world_weight(self) -> Floats:
        """One number a sighting where that says all, which is several times quicker; otherwise (sightings, 3, 3)."""
        if self.problem.is_isotropic:
            return self.problem.weight / (self.poses.scale[:, 0] ** 2).take(self.problem.scan)
        return gram(self.point_jacobian, self.point_jacobian)

    def _weighted(self, offsets: Floats) -> Floats:
        return (
            self._world_weight[:, None] * offsets if self.problem.is_isotropic else times(self._world_weight, offsets)
        )

    def _correction(self, control_offsets: Floats) -> Floats:
        problem, control = self.problem, self.problem.control
        pull = problem.by_point.sum(self._weighted(self.offsets))
        if problem.is_isotropic and not len(control.point):
            return pull / problem.by_point.sum(self._world_weight)[:, None]
        pull[control.point] += times(gram(control.whiten, control.whiten), control_offsets)
        return times(self.point_cofactor, pull)

    @cached_property
    def point_jacobian(self) -> Floats:
        """(sightings, 3, 3): the change in the whitened prediction for a move of its point."""
        problem, poses = self.problem, self.poses
        to_scan = poses.rotation @ poses.inverse_linear if problem.common_frame else poses.inverse_linear
        to_scan = to_scan.take(problem.scan, axis=0)
        return problem.whiten[:, :1, :1] * to_scan if problem.is_isotropic else problem.whiten @ to_scan

    @cached_property
    def whitened(self) -> Floats:
        return times(self.point_jacobian, self.offsets)

    @cached_property
    def point_normal(self) -> Floats:
        normal, control = self.problem.by_point.sum(self._world_weight), self.problem.control
        normal = np.eye(3) * normal[:, None, None] if self.problem.is_isotropic else normal
        normal[control.point] += gram(control.whiten, control.whiten)
        return normal

    @cached_property
    def point_root(self) -> Floats:
        return inverse_root_on(self.point_normal, self.problem.free_axes)

    @cached_property
    def point_cofactor(self) -> Floats:
        """Of each point, were the poses exact."""
        return gram(self.point_root, self.point_root)

    @cached_property
    def _levers(self) -> Floats:
        return self.points.take(self.problem.point, axis=0) - self.poses.position.take(self.problem.scan, axis=0)

    @classmethod
    def at(cls, problem: Problem, poses: Poses) -> "State":
        sighted = times(poses.linear[problem.scan], problem.xyz) + poses.position[problem.scan]
        weight = problem.weight[:, None]  # so that a rejected gross error costs no digits
        total = problem.by_point.sum(weight)
        return cls(problem, poses, problem.by_point.sum(weight * sighted) / np.where(total > 0, total, 1.0))

    def moved_to(self, poses: Poses) -> "State":
        return State(self.problem, poses, self.points)

    def under(self, problem: Problem) -> "State":
        """The same poses with other weights."""
        return State(problem, self.poses, self.points)

    @cached_property
    def residuals(self) -> Floats:
        """x − T⁻¹(Z), in each scan's own frame."""
        return times(self.poses.inverse_linear[self.problem.scan], self.offsets)

    @cached_property
    def scan_jacobian(self) -> Floats:
        """(sightings, 3, terms): the change in the whitened prediction for a step of its scan."""
        problem, scan = self.problem, self.problem.scan
        rotation = self.poses.rotation.take(scan, axis=0)
        jacobian = self.point_jacobian @ motion(self._levers, rotation, problem.terms)
        jacobian *= -1
        if problem.common_frame:
            # Weights that stay with the world's axes turn against the scan as it turns.
            turning = problem.whiten @ skew(times(rotation, self.residuals))
            turns = min(problem.terms, 6) - 3
            jacobian[:, :, 3 : 3 + turns] += turning[:, :, -turns:]
        held = np.flatnonzero(~all_in_row(problem.free)[scan])
        jacobian[held] *= problem.free[scan[held], None, :]
        return jacobian

    @cached_property
    def descent(self) -> Floats:
        """(scans, terms): Jᵀr, half the downhill gradient. The points' part is zero by construction."""
        problem = self.problem
        if problem.is_isotropic:
            # The pulls' force, torque and stretch, without forming the Jacobian.
            (x, y, z), (u, v, w) = self._levers.T, self._pulls.T
            parts = (u, v, w, y * w - z * v, z * u - x * w, x * v - y * u, x * u + y * v + z * w)
            descent = (
                -np.stack([problem.by_scan.sum(parts[term]) for term in terms_of(Model(problem.terms))], axis=1)
                * problem.free
            )
        else:
            descent = problem.by_scan.sum(np.einsum("nij,ni->nj", self.scan_jacobian, self.whitened))
        for scans, jacobian in self.link_jacobians:
            np.add.at(descent, scans, np.einsum("nij,ni->nj", jacobian, self.link_whitened))
        return descent

    @cached_property
    def link_jacobians(self) -> list[tuple[Ints, Floats]]:
        """For the links' first scans and for their second ones; empty without links."""
        links = self.problem.links
        return (
            list(zip((links.first, links.second), links.jacobians(self.poses, self.problem.free), strict=True))
            if links
            else []
        )

    @cached_property
    def scan_normal(self) -> Floats:
        """(scans, terms, terms): each scan's normal matrix, were the points exact. Held terms get a one."""
        normal = self.problem.by_scan.sum(gram(self.scan_jacobian, self.scan_jacobian))
        for scans, jacobian in self.link_jacobians:
            np.add.at(normal, scans, gram(jacobian, jacobian))
        return normal + np.eye(self.problem.terms) * ~self.problem.free[:, None, :]

    @cached_property
    def rounding(self) -> float:
        """The sum of squares that rounding of the coordinates alone would give."""
        size = (3 * squared(self.poses.position) / squared(self.poses.scale)).take(self.problem.scan) + 2 * squared(
            self.problem.xyz
        )
        total = (self.problem.weight * size).sum()
        if links := self.problem.links:
            reach = squared(self.poses.position[links.first]) + squared(self.poses.position[links.second])
            total += (
                squared(links.root[:, :, :3]).sum(axis=1) * reach + squared(links.root[:, :, 3:]).sum(axis=1)
            ).sum()
        return float(_ROUNDING**2 * total)
