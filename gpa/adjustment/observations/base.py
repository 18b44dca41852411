"""What every kind of observation is: rows that each touch a few scans and points, with a residual and a noise model.

A kind gives its rows' whitened residuals (observed minus adjusted), their Jacobians and their names. The solvers,
the statistics and the tables follow from these.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gpa.adjustment.observations.residual_test import ResidualTest
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, gram, squared, times, transposed
from gpa.geometry.moments import Moments
from gpa.geometry.poses import Poses
from gpa.geometry.units import Unit


@dataclass(frozen=True, eq=False)
class Observations:
    """Every array field has one entry a row. Rows that touch one point must be linear in it."""

    name: ClassVar[str]  # of one row
    title: ClassVar[str]  # of its table in the report
    key: ClassVar[str]  # of its variance component
    is_tested: ClassVar[bool] = True  # whether its rows, of at most three components, are snooped and listed
    is_datum: ClassVar[bool] = False  # whether its rows put points into the world's frame
    is_angular: ClassVar[bool] = False  # whether its residuals are radians, and no lengths
    fixes: ClassVar[tuple[int, ...]] = ()  # the terms of a free network's datum that its rows determine
    test: ClassVar[type[ResidualTest]] = ResidualTest

    scans: tuple[Groups, ...]  # the rows by their first scan, by their second, and so on
    points: tuple[Groups, ...]
    whiten: Floats  # (rows, components, components): WᵀW = Σ⁻¹

    def whitened(self, poses: Poses, points: Floats) -> Floats:
        """(rows, components)"""
        raise NotImplementedError

    def scan_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        """For each of `scans`: the change in the whitened prediction for a step of it, (rows, components, terms)."""
        return []

    def point_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        """For each of `points`: the same for a move of it, (rows, components, 3)."""
        return []

    def at(self, poses: Poses, points: Floats) -> "Linearised":
        return Linearised(self, poses, points)

    def label(self, *names: str) -> str:
        """One row in words, from the names of its scans and its points."""
        return f"{self.name} {'–'.join(names)}"

    def details(self, unit: Unit) -> dict[str, Sequence[str]]:
        """More columns for the kind's table in the report, with any lengths in that unit."""
        return {}

    def centred(self, centres: Floats, origin: Floats) -> Self:
        """The same rows, where each scan is measured from its centre and the world from the origin."""
        return self

    def located(self, poses: Poses) -> tuple[Any, Any]:
        """By point, for a first guess: the weighted sum of where the rows put it, and the sum of their weights."""
        return 0.0, 0.0

    def datum_change(self, points: Floats) -> Floats:
        """For a kind that `fixes` some terms: the (3, 3) change in those that brings rough points to its rows."""
        raise NotImplementedError

    def check(self, points: Floats) -> None:
        """Raise InputError where rough points, in the datum, show that the whole table is wrong."""

    def held(self) -> tuple[Ints, Floats] | None:
        """Points that the rows fix exactly, and their coordinates, NaN where free."""
        return None

    def __len__(self) -> int:
        return len(self.whiten)

    @cached_property
    def weight(self) -> Floats:
        """One number a row: the mean of its components' weights."""
        return np.einsum("nij,nij->n", self.whiten, self.whiten) / self.whiten.shape[1]

    @cached_property
    def components(self) -> Bools:
        """(rows, components): those that have a weight."""
        return squared(self.whiten) > 0

    def weighted(self, factor: Floats | Bools) -> Self:
        """Each row's weight multiplied; zero leaves it out."""
        return replace(self, whiten=self.whiten * np.sqrt(factor, dtype=float)[:, None, None])

    def loosened(self, weight: float) -> Self:
        """No row between points has more than this weight, so that none can push its own error onto the scans."""
        return self if self.scans else self.weighted(np.minimum(weight / np.maximum(self.weight, 1e-300), 1.0))

    def softened(self) -> Self:
        """With a sighting's weight at most, for rows that are as good as exact: what they pass on is no better."""
        return self

    def only(self, rows: Bools) -> Self:
        if rows.all():
            return self
        values: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {name: value[rows] for name, value in values.items() if isinstance(value, np.ndarray)}
        for ends in ("scans", "points"):
            arrays[ends] = tuple(Groups(end.index[rows], end.size) for end in values[ends])
        return replace(self, **arrays)

    def renumbered(self, scans: Ints, points: Ints) -> Self:
        """`scans` and `points` give the new number for each old one."""

        def renumber(ends: tuple[Groups, ...], numbers: Ints) -> tuple[Groups, ...]:
            return tuple(Groups(numbers[end.index], int(numbers.max(initial=-1)) + 1) for end in ends)

        return replace(self, scans=renumber(self.scans, scans), points=renumber(self.points, points))


class Linearised:
    """Rows at given unknowns, and their share of the normal equations. A kind may have a quicker subclass."""

    def __init__(self, rows: Observations, poses: Poses, points: Floats) -> None:
        self.rows, self.poses, self.points = rows, poses, points

    @cached_property
    def whitened(self) -> Floats:
        return self.rows.whitened(self.poses, self.points)

    @cached_property
    def scan_jacobians(self) -> list[Floats]:
        return self.rows.scan_jacobians(self.poses, self.points)

    @cached_property
    def point_jacobians(self) -> list[Floats]:
        return self.rows.point_jacobians(self.poses, self.points)

    @property
    def jacobians(self) -> list[Floats]:
        return self.scan_jacobians + self.point_jacobians

    def with_points(self, points: Floats, correction: Floats) -> "Linearised":
        """The same once the points have moved. The residuals take the correction unrounded.

        Weighted residuals on a point that did not cancel exactly would act on the softest bends of a long strip, and
        the solver would chase them for ever.
        """
        moved = self.rows.at(self.poses, points)
        if len(self.rows.points) == 1:
            moved.whitened = self.whitened - times(self.point_jacobians[0], correction[self.rows.points[0].index])
        return moved

    @property
    def cost(self) -> float:
        return float(squared(self.whitened).sum())

    def point_information(self) -> Any:
        """(points, 3, 3), or (points,) where one number says all; 0 for rows without points."""
        return _summed(self.rows.points, [gram(each, each) for each in self.point_jacobians])

    def scan_information(self) -> Any:
        return _summed(self.rows.scans, [gram(each, each) for each in self.scan_jacobians])

    def coupling(self, first: int, second: int) -> Floats:
        """Each row's block of the normal matrix between two of its ends, second by first."""
        return gram(self.jacobians[second], self.jacobians[first])

    def point_right_hand_side(self) -> Any:
        return _summed(self.rows.points, [times(transposed(each), self.whitened) for each in self.point_jacobians])

    def scan_right_hand_side(self) -> Any:
        return _summed(self.rows.scans, [times(transposed(each), self.whitened) for each in self.scan_jacobians])

    def change(self, scans: Floats, points: Floats) -> Any:
        """J δ, (rows, components, columns), for steps (scans, terms, columns) and moves (points, 3, columns)."""
        steps = [*(scans[end.index] for end in self.rows.scans), *(points[end.index] for end in self.rows.points)]
        return sum(each @ step for each, step in zip(self.jacobians, steps, strict=True))

    def spread(self, values: Floats, scans: Floats, points: Floats) -> None:
        """Add Jᵀ values to the scans and the points: the transpose of `change`."""
        scans += _summed(self.rows.scans, [gram(each, values) for each in self.scan_jacobians])
        points += _summed(self.rows.points, [gram(each, values) for each in self.point_jacobians])

    def scan_moments(self) -> Moments | None:
        """Of the points against each scan's own coordinates, where the closed-form fit to these is the best one."""
        return None

    @property
    def sensitivity(self) -> float:
        """The sum of squares that an error of 100% in every coordinate would give; it scales the rounding."""
        reach = [np.abs(each).max(initial=1.0) for each in (self.poses.position, self.points)]
        return float(max(reach) ** 2 * sum((each[:, :, :3] ** 2).sum() for each in self.jacobians))

    @cached_property
    def unwhiten(self) -> Floats:
        """(rows, 3, components): from a whitened vector to the move of the row's last point that would remove it."""
        return np.linalg.pinv(self.point_jacobians[-1])

    @property
    def residuals(self) -> Floats:
        """(rows, 3), in the frame that the rows were measured in; NaN on an axis that a row does not have."""
        return times(self.unwhiten, self.whitened)

    @cached_property
    def offsets(self) -> Floats:
        """The residuals along the world's axes."""
        return self.residuals


def _summed(ends: tuple[Groups, ...], values: list[Floats]) -> Any:
    return sum(end.sum(own) for end, own in zip(ends, values, strict=True))
