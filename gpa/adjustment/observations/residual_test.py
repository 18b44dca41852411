"""How rows are tested: a kept one by its residual, a rejected one by how far the others' solution misses it."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpa.geometry.arrays import Bools, Floats
from gpa.geometry.moments import trace

if TYPE_CHECKING:
    from gpa.adjustment.problem import State
    from gpa.adjustment.sparse.bordered import NormalEquations


class ResidualTest:
    def __init__(self, normal: "NormalEquations", unreduced: "State", kind: int, kept: Bools) -> None:
        """`unreduced` has every row at its full weight, against the solution that `normal` belongs to."""
        self.normal, self.unreduced, self.kind, self.kept = normal, unreduced, kind, kept
        self.full = unreduced.kinds[kind]

    @property
    def axes(self) -> Bools:
        """(rows, components): those that are tested."""
        return self.full.rows.components

    @property
    def vector(self) -> Floats:
        return self.full.whitened

    @cached_property
    def residual_cofactor(self) -> Floats:
        predicted = self.normal.propagated(self.kind, self.full) * np.where(self.kept, -1.0, 1.0)[:, None, None]
        return predicted + np.eye(predicted.shape[1]) * self.axes[:, None, :]

    @cached_property
    def cofactor(self) -> Floats:
        """Of `vector`."""
        return self.residual_cofactor

    @property
    def redundancy(self) -> Floats:
        return trace(self.residual_cofactor) * self.kept

    @property
    def unwhiten(self) -> Floats:
        return self.full.unwhiten

    @property
    def point_jacobians(self) -> list[Floats]:
        """Of the tests' vectors."""
        return self.full.point_jacobians

    def change(self, scans: Floats, points: Floats, loads: Floats) -> Floats:
        """How far the kept rows' vectors fall when `loads` on the points have moved the scans and the points so."""
        return self.normal.state.kinds[self.kind].change(scans, points)


class ScaledTest(ResidualTest):
    """A row far better than the sightings around it passes nearly all of an error on to them.

    Its own residual is then tiny, though the error shows well. So it is scaled up to the size that theirs would have.
    """

    @cached_property
    def _gain(self) -> Floats:
        """(rows, 1)"""
        raise NotImplementedError

    @property
    def vector(self) -> Floats:
        return self._gain * self.full.whitened

    @cached_property
    def cofactor(self) -> Floats:
        return self._gain[:, None] ** 2 * self.residual_cofactor

    @property
    def unwhiten(self) -> Floats:
        """An error is the vector over its cofactor, so the gain has divided it once."""
        return self.full.unwhiten * self._gain[:, None]

    def change(self, scans: Floats, points: Floats, loads: Floats) -> Floats:
        return self._gain[:, None] * super().change(scans, points, loads)
