"""A scan sees a point: r = x − T⁻¹(Z). Most rows are of this kind, so it has formulas of its own for speed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpa.adjustment.observations.base import Linearised, Observations
from gpa.geometry.arrays import Bools, Floats, gram, squared, times, transposed
from gpa.geometry.models.model import SCALE_BASIS, STRETCHES
from gpa.geometry.moments import Moments
from gpa.geometry.poses import Poses
from gpa.geometry.transform import skew
from gpa.geometry.weights import is_isotropic


@dataclass(frozen=True, eq=False)
class Sightings(Observations):
    name, title, key = "sighting", "Sightings", "ties"

    xyz: Floats
    common_frame: bool  # whether the covariances lie along the world's axes rather than the scan's
    lift: Floats | None  # from each point up to its target
    dimension: int = field(default=3, kw_only=True)

    def at(self, poses: Poses, points: Floats) -> "_Sighted":
        return _Sighted(self, poses, points)

    def label(self, *names: str) -> str:
        return " to ".join(names)

    def centred(self, centres: Floats, origin: Floats) -> Self:
        return replace(self, xyz=self.xyz - centres[self.scans[0].index])

    @cached_property
    def components(self) -> Bools:
        return (self.weight > 0)[:, None] & (np.arange(3) < self.dimension)

    @cached_property
    def is_isotropic(self) -> bool:
        return is_isotropic(self.whiten)

    @cached_property
    def sizes(self) -> tuple[Floats, float]:
        """Each scan's total weight, and the weighted sum of all the squared coordinates."""
        return self.scans[0].sum(self.weight), float(self.weight @ squared(self.xyz))

    def located(self, poses: Poses) -> tuple[Floats, Floats]:
        weight = self.weight[:, None]
        return self.points[0].sum(weight * self.in_world(poses)), self.points[0].sum(weight)

    def in_world(self, poses: Poses) -> Floats:
        """Where each row puts its point."""
        scan = self.scans[0].index
        targets = times(poses.linear.take(scan, axis=0), self.xyz) + poses.position.take(scan, axis=0)
        return targets if self.lift is None else targets - self.lift


class _Sighted(Linearised):
    """Where no weight and no scale depends on the direction, one number a row stands for its matrices."""

    rows: Sightings

    def __init__(self, rows: Sightings, poses: Poses, points: Floats) -> None:
        super().__init__(rows, poses, points)
        self._by_scan, self._by_point = rows.scans[0], rows.points[0]
        self._isotropic = rows.is_isotropic and not poses.model.has(STRETCHES)

    def _of_scan(self, values: Floats) -> Floats:
        return values.take(self._by_scan.index, axis=0)

    @cached_property
    def offsets(self) -> Floats:
        return self.rows.in_world(self.poses) - self.points.take(self._by_point.index, axis=0)

    @property
    def residuals(self) -> Floats:
        return times(self._of_scan(self.poses.inverse_linear), self.offsets)

    @cached_property
    def whitened(self) -> Floats:
        return times(self.point_jacobians[0], self.offsets)

    @cached_property
    def unwhiten(self) -> Floats:
        inverse = np.linalg.inv(self.rows.whiten)
        return transposed(self._of_scan(self.poses.rotation)) @ inverse if self.rows.common_frame else inverse

    @cached_property
    def point_jacobians(self) -> list[Floats]:
        poses, whiten = self.poses, self.rows.whiten
        inverse = poses.rotation @ poses.inverse_linear if self.rows.common_frame else poses.inverse_linear
        return [whiten[:, :1, :1] * self._of_scan(inverse) if self._isotropic else whiten @ self._of_scan(inverse)]

    @cached_property
    def scan_jacobians(self) -> list[Floats]:
        model, rotation = self.poses.model, self._of_scan(self.poses.rotation)
        jacobian = self.point_jacobians[0] @ model.motion(self._levers, rotation)
        jacobian *= -1
        if self.rows.common_frame:
            # Weights that stay with the world's axes turn against the scan as it turns.
            turning, turns = self.rows.whiten @ skew(times(rotation, self.residuals)), model.terms // 3 == 1
            jacobian[:, :, turns] += turning[:, :, model.terms[turns] - 3]
        return [jacobian]

    @property
    def _targets(self) -> Floats:
        points = self.points.take(self._by_point.index, axis=0)
        return points if self.rows.lift is None else points + self.rows.lift

    @cached_property
    def _levers(self) -> Floats:
        return self._targets - self._of_scan(self.poses.position)

    @cached_property
    def _world_weight(self) -> Floats:
        if self._isotropic:
            return self.rows.weight / self._of_scan(self.poses.scale[:, 0] ** 2)
        if self.rows.is_isotropic:
            inverse = self.poses.inverse_linear
            return self._of_scan(gram(inverse, inverse)) * self.rows.weight[:, None, None]
        return gram(self.point_jacobians[0], self.point_jacobians[0])

    @cached_property
    def _weighted(self) -> Floats:
        weight = self._world_weight
        return weight[:, None] * self.offsets if self._isotropic else times(weight, self.offsets)

    def with_points(self, points: Floats, correction: Floats) -> Linearised:
        moved = self.rows.at(self.poses, points)
        moved.offsets = self.offsets - correction.take(self._by_point.index, axis=0)
        moved._world_weight = self._world_weight
        if not self.rows.is_isotropic:
            moved.point_jacobians = self.point_jacobians
        return moved

    @property
    def cost(self) -> float:
        return float((self._weighted * self.offsets).sum()) if self.rows.is_isotropic else super().cost

    def point_information(self) -> Floats:
        return self._by_point.sum(self._world_weight)

    def scan_information(self) -> Floats:
        if self.rows.common_frame or not self._isotropic:
            return super().scan_information()
        # A point's motion is linear in (lever, 1), so the moments of those say all.
        motions = self.poses.model.motion(np.eye(4, 3), np.eye(3))
        motions[:3] -= motions[3]
        levers = np.column_stack([self._levers, np.ones(len(self.rows))])
        moments = self._by_scan.sum(np.einsum("ni,nj->nij", levers * self._world_weight[:, None], levers))
        return np.tensordot(moments, np.einsum("iat,jau->ijtu", motions, motions))

    def coupling(self, first: int, second: int) -> Floats:
        if self.rows.common_frame or not self._isotropic:
            return super().coupling(first, second)
        return self.poses.model.motion(self._levers, np.eye(3)) * -self._world_weight[:, None, None]

    def point_right_hand_side(self) -> Floats:
        return self._by_point.sum(self._weighted)

    def scan_right_hand_side(self) -> Floats:
        if self.rows.common_frame and not self._isotropic:
            return super().scan_right_hand_side()
        # The weighted residuals' force, torque and stretch, without forming the Jacobian.
        pulls, poses, step = self._weighted, self.poses, np.zeros((self._by_scan.size, 9))
        stress = self._by_scan.sum(np.einsum("ni,nj->nij", self._levers, pulls))
        step[:, :3], step[:, 3:6] = self._by_scan.sum(pulls), (stress - transposed(stress))[:, [1, 2, 0], [2, 0, 1]]
        step[:, 6:] = ((stress @ poses.rotation) * poses.rotation).sum(axis=1) @ SCALE_BASIS
        return -step[:, poses.model.terms]

    def scan_moments(self) -> Moments | None:
        points, rows = self._targets, self.rows
        return Moments.by_group(points, rows.xyz, rows.weight, self._by_scan) if rows.is_isotropic else None

    @property
    def sensitivity(self) -> float:
        reach, (weights, squares) = 3 * squared(self.poses.position) / squared(self.poses.scale), self.rows.sizes
        return float(weights @ reach + 2 * squares)
