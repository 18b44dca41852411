"""The kinds that users give as a table of their own: names, a length, and perhaps its sigma.

Such a kind names its columns. Its config key, its argument in Python, the reading of its table and its weights follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpa.adjustment.observations.base import Observations
from gpa.adjustment.observations.residual_test import ScaledTest
from gpa.adjustment.problem import point_information
from gpa.geometry.arrays import Floats
from gpa.geometry.moments import trace
from gpa.geometry.units import Unit


class _SharedErrorTest(ScaledTest):
    """By the sigma of its points' sightings and its own together."""

    @cached_property
    def _gain(self) -> Floats:
        rows = self.full.rows
        sighted = trace(point_information([each for each in self.unreduced.kinds if each.rows.scans])) / 3
        return np.sqrt(1 + self.kept * rows.weight * sum(1 / sighted[end.index] for end in rows.points))[:, None]


@dataclass(frozen=True, eq=False)
class Measurements(Observations):
    """`key` is also the config key, and the argument of `gpa.adjust` and `gpa.register`."""

    # The table's columns in order. Each is its heading, followed by the other spellings of that.
    scan_columns: ClassVar[tuple[str, ...]] = ()
    point_columns: ClassVar[tuple[str, ...]] = ()
    value_column: ClassVar[str]
    size: ClassVar[int] = 1  # the components of a residual
    test = _SharedErrorTest

    value: Floats
    has_sigmas: bool

    @classmethod
    def columns(cls) -> dict[str, str]:
        return {words.split()[0]: words for words in (*cls.scan_columns, *cls.point_columns, cls.value_column)}

    @staticmethod
    def fault_in(names: Sequence[str], value: float) -> str | None:
        """What makes a row impossible, and the remedy."""
        return None

    def details(self, unit: Unit) -> dict[str, Sequence[str]]:
        return {
            f"{[*self.columns()][-1].capitalize()} ({unit.name})": [
                f"{value / unit.size:.5f}" for value in self.value.tolist()
            ]
        }
