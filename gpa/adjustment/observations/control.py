"""Known world coordinates of a point. Each axis is weighted, fixed or unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from gpa.adjustment.observations.base import Linearised, Observations
from gpa.adjustment.observations.residual_test import ResidualTest
from gpa.adjustment.problem import State, normal_times, point_information
from gpa.geometry.arrays import Bools, Floats, Ints, gram, on_axes, sandwich, squared, times, transposed
from gpa.geometry.moments import trace
from gpa.geometry.poses import Poses
from gpa.geometry.units import Unit
from gpa.geometry.weights import inverse_root_on

_EXTENTS = {(True, True, True): "", (True, True, False): ", plan", (False, False, True): ", height"}


class _PullTest(ResidualTest):
    """A fixed axis has no residual. It is tested by the pull of the other observations, which serves any axis."""

    @property
    def _rows(self) -> "ControlPoints":
        return cast(ControlPoints, self.full.rows)

    def _others(self, state: State) -> list[Linearised]:
        return [each for kind, each in enumerate(state.kinds) if kind != self.kind and each.rows.points]

    @property
    def axes(self) -> Bools:
        return self._rows.known

    @cached_property
    def point_jacobians(self) -> list[Floats]:
        """Scales a misfit by the control's own sigma and that of the other rows on its point together."""
        softened = [
            each if (rows := each.rows.softened()) is each.rows else rows.at(each.poses, each.points)
            for each in self._others(self.unreduced)
        ]
        others = point_information(softened)[self._rows.point]
        return [inverse_root_on(np.linalg.inv(others) + self._rows.covariance, self.axes)]

    @cached_property
    def unwhiten(self) -> Floats:
        return np.linalg.pinv(self.point_jacobians[0])

    @cached_property
    def _pull_cofactor(self) -> Floats:
        return self.normal.pull_cofactor(self._others(self.normal.state), self._rows.point)

    @property
    def vector(self) -> Floats:
        pull = -sum(each.point_right_hand_side()[self._rows.point] for each in self._others(self.normal.state))
        missed = times(self.point_jacobians[0], self.full.offsets)
        return np.where(self.kept[:, None], times(transposed(self.unwhiten), np.asarray(pull)), missed)

    @cached_property
    def cofactor(self) -> Floats:
        whiten, from_pull = self.point_jacobians[0], transposed(self.unwhiten)
        missed = sandwich(whiten, self._rows.covariance + self.normal.cofactors.points[self._rows.point], whiten)
        return np.where(self.kept[:, None, None], sandwich(from_pull, self._pull_cofactor, from_pull), missed)

    @property
    def redundancy(self) -> Floats:
        return trace(self._rows.covariance * on_axes(self.axes) @ self._pull_cofactor) * self.kept

    def change(self, scans: Floats, points: Floats, loads: Floats) -> Floats:
        _, carried = normal_times(self._others(self.normal.state), scans, points)
        return gram(self.unwhiten, (loads - carried)[self._rows.point])


@dataclass(frozen=True, eq=False)
class ControlPoints(Observations):
    """`whiten` is zero off the weighted axes."""

    name, title, key, is_datum, test = "control", "Control", "control", True, _PullTest

    xyz: Floats  # zero where unknown
    known: Bools
    fixed: Bools
    covariance: Floats  # as stated

    @property
    def point(self) -> Ints:
        return self.points[0].index

    def whitened(self, poses: Poses, points: Floats) -> Floats:
        return times(self.whiten, self.xyz - points[self.point])

    def point_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        return [self.whiten]

    def at(self, poses: Poses, points: Floats) -> Linearised:
        return _Compared(self, poses, points)

    def label(self, *names: str) -> str:
        return f"control point {names[0]}"

    def details(self, unit: Unit) -> dict[str, Sequence[str]]:
        extents = [_EXTENTS.get(tuple(known), ", partial") for known in self.known.tolist()]
        kinds = np.where(self.components.any(axis=1), "weighted", "fixed").tolist()
        return {"Kind": [kind + extent for kind, extent in zip(kinds, extents, strict=True)]}

    def centred(self, centres: Floats, origin: Floats) -> Self:
        return replace(self, xyz=(self.xyz - origin) * self.known)

    def held(self) -> tuple[Ints, Floats]:
        return self.point, np.where(self.fixed, self.xyz, np.nan)

    def weighted(self, factor: Floats | Bools) -> Self:
        return replace(super().weighted(factor), fixed=self.fixed & (factor > 0)[:, None])

    def loosened(self, weight: float) -> Self:
        by_axis = np.where(self.fixed, weight, np.minimum(squared(transposed(self.whiten)), weight))
        return replace(self, fixed=np.zeros_like(self.fixed), whiten=np.eye(3) * np.sqrt(by_axis)[:, None, :])


class _Compared(Linearised):
    rows: ControlPoints

    @cached_property
    def offsets(self) -> Floats:
        return (self.rows.xyz - self.points[self.rows.point]) * self.rows.known

    @property
    def residuals(self) -> Floats:
        return np.where(self.rows.known, self.offsets, np.nan)
