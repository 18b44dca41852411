"""The part of a survey that could be placed, centred and ready for the solvers."""

from functools import cached_property

import numpy as np

from gpa.adjustment.poses import Poses, free_terms
from gpa.adjustment.problem import ControlTerms, Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.sparse.normal import Structure
from gpa.adjustment.survey import Survey
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, times
from gpa.geometry.transform import homogeneous
from gpa.geometry.weights import inverse_root, inverse_root_on
from gpa.network.seed import Seed
from gpa.pairwise.robust import GROSS
from gpa.pairwise.snooping import rounding_variance

# Root weights, against a sighting's, with which control draws in a drifted seed step by step.
_GENTLE_PULLS = (1e-3, 3e-2)


class Block:
    """`scans`, `points` and `observations` map the block's numbers to the survey's."""

    def __init__(self, survey: Survey, seed: Seed, kept: Bools, link_weight: float = 1.0) -> None:
        self.survey, self.seed, self.link_weight = survey, seed, link_weight
        ties = survey.ties
        self.scans = np.flatnonzero(seed.placed)
        self.rows = np.flatnonzero(kept[: len(ties)] & seed.placed[ties.scan])
        seen = np.bincount(ties.point[self.rows], minlength=len(ties.points)) > 0
        self.points = np.flatnonzero(seen)
        self._point_number = np.where(seen, np.cumsum(seen) - 1, -1)
        scan_number = np.cumsum(seed.placed) - 1
        self.controls = np.flatnonzero(kept[len(ties) :] & seen[survey.control_points])
        self.observations = np.concatenate([self.rows, len(ties) + self.controls])

        by_scan = Groups(scan_number[ties.scan[self.rows]], len(self.scans))
        xyz = ties.xyz[self.rows]
        # Medians, because one gross error would carry a mean far from the scan.
        self.centres = by_scan.median(xyz)
        self._cloud_radii, links = np.zeros(len(self.scans)), None
        if (clouds := survey.clouds) is not None:
            placed = seed.placed[clouds.scans]
            own = scan_number[clouds.scans[placed]]
            self.centres[own], self._cloud_radii[own] = clouds.centres[placed], clouds.radii[placed]
            links = clouds.links.only(
                seed.placed[clouds.links.first] & seed.placed[clouds.links.second], scan_number
            ).weighted(link_weight)
        matrices = seed.world_from_scan[self.scans]
        positions = times(matrices[:, :3, :3], self.centres) + matrices[:, :3, 3]
        self.origin = np.median(positions, axis=0)
        models = survey.models[self.scans]
        self.reference = None if seed.reference is None else int(scan_number[seed.reference])
        self.start = Poses.nearest(matrices[:, :3, :3], positions - self.origin, models)
        self.problem = Problem(
            by_scan,
            Groups(self._point_number[ties.point[self.rows]], len(self.points)),
            xyz - self.centres[by_scan.index],
            inverse_root(ties.covariance.take(self.rows, axis=0)),
            models,
            free_terms(models, self.reference),
            self._control_terms(),
            survey.options.sigma_frame == "common",
            links or None,
        )

    def _control_terms(self) -> ControlTerms:
        control = self.survey.control
        if control is None:
            return ControlTerms.none()
        rows = self.survey.control_rows[self.controls]
        weighted, covariance = control.known[rows] & ~control.fixed[rows], control.covariance[rows]
        return ControlTerms(
            self.point_numbers(self.survey.control_points[self.controls]),
            np.nan_to_num(control.xyz[rows] - self.origin),
            control.fixed[rows],
            weighted,
            inverse_root_on(covariance, weighted),
            covariance,
        )

    def point_numbers(self, survey_points: Ints) -> Ints:
        """The block's numbers for the survey's points; −1 where no placed scan sees one."""
        return self._point_number[survey_points]

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.problem)

    @cached_property
    def point_of(self) -> Ints:
        """The point of each observation."""
        return np.concatenate([self.problem.point, self.problem.control.point])

    @cached_property
    def radii(self) -> Floats:
        """The typical distance of each scan's points from its centre, in its own unit."""
        of_ties = self.problem.by_scan.median(lengths(self.problem.xyz)[:, None])[:, 0]
        return np.where(self._cloud_radii > 0, self._cloud_radii, of_ties)

    @cached_property
    def typical_weight(self) -> float:
        return float(np.median(self.problem.weight)) if len(self.rows) else 1.0

    @cached_property
    def radius(self) -> float:
        """The typical size of a scan, in the world's unit."""
        return float(np.median(self.radii * self.start.scale.mean(axis=1)))

    @cached_property
    def least_variance(self) -> float:
        """The variance factor that the rounding of the input alone could explain."""
        scale = float(np.median(self.start.scale))
        size = max(
            float(np.abs(self.origin).max() + np.abs(self.start.position).max()) / scale, np.abs(self.centres).max()
        )
        return rounding_variance(size, self.radius / scale, self.typical_weight)

    @cached_property
    def control_root_weight(self) -> Floats:
        """The inverse sigma that makes a control point count like one sighting."""
        typical = np.sqrt(self.typical_weight) / np.median(self.start.scale)
        return np.full(len(self.controls), typical)

    def keeping(self, kept: Bools) -> Problem:
        """The problem without some of the block's observations."""
        if kept.all():
            return self.problem
        count = len(self.rows)
        return self.problem.reweighted(kept[:count], self.problem.control.keeping(kept[count:]))

    def starting_state(self, problem: Problem, poses: Poses) -> State:
        """A start for Gauss-Newton.

        A long chain of scans drifts, and control far from where the scans see it would tear them apart at the first
        step. A weak pull bends the chain instead.
        """
        state, control = State.at(problem, poses), problem.control
        for pull in _GENTLE_PULLS if control.known.any() else ():
            if lengths(state.offsets[problem.weight > 0]).max() <= 5 * GROSS * self.radius:
                break
            gentle = problem.reweighted(np.ones(len(self.rows)), control.loosened(pull * self.control_root_weight))
            state = newton(self.structure, state.under(gentle), tolerance=1e-3, most_iterations=10).state.under(problem)
        return state

    def matrices(self, poses: Poses) -> Floats:
        """(scans, 4, 4) world_from_scan, in the files' own coordinates."""
        matrices = homogeneous(poses.linear, self.origin + (poses.position - times(poses.linear, self.centres)))
        if self.reference is not None and not self.problem.free[self.reference].any():
            matrices[self.reference] = self.survey.starting_poses.get(int(self.scans[self.reference]), np.eye(4))
        return matrices

    def scan_name(self, scan: int) -> str:
        return self.survey.names.scans[self.scans[scan]]

    def point_name(self, point: int) -> str:
        return self.survey.names.points[self.points[point]]

    def names_of(self, observation: int) -> tuple[str | None, str]:
        """The scan (None for control) and the point."""
        scan = self.scan_name(self.problem.scan[observation]) if observation < len(self.rows) else None
        return scan, self.point_name(self.point_of[observation])
