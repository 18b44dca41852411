"""The slope distance between two points: a scale bar, or a taped length."""

from collections.abc import Sequence

import numpy as np

from gpa.adjustment.observations.measurements import Measurements
from gpa.errors import InputError
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.models.model import SCALE
from gpa.geometry.poses import Poses
from gpa.pairwise.slips import OTHER_UNIT


class Distances(Measurements):
    name, title, key, fixes = "distance", "Distances", "distances", SCALE
    point_columns = (
        "from frompoint start point1 pointa target1 marker1 von",
        "to topoint end point2 pointb target2 marker2 nach bis",
    )
    value_column = "distance length dist slopedistance strecke distanz länge"

    @staticmethod
    def fault_in(names: Sequence[str], value: float) -> str | None:
        if names[0] == names[1]:
            return f"a distance from {names[0]} to itself; name two points"
        return None if value > 0 else f"the distance is {value:g}; give a positive length"

    def _lines(self, points: Floats) -> Floats:
        return points[self.points[1].index] - points[self.points[0].index]

    def whitened(self, poses: Poses, points: Floats) -> Floats:
        return self.whiten[:, 0] * (self.value - lengths(self._lines(points)))[:, None]

    def point_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        lines = self._lines(points)
        along = self.whiten * (lines / np.maximum(lengths(lines), 1e-100)[:, None])[:, None, :]
        return [-along, along]

    def _ratios(self, points: Floats) -> Floats:
        return self.value / np.maximum(lengths(self._lines(points)), 1e-9 * np.ptp(points))

    def datum_change(self, points: Floats) -> Floats:
        return np.eye(3) * np.quantile(self._ratios(points), 0.5, method="lower")

    def check(self, points: Floats) -> None:
        ratios = self._ratios(points)
        ratio = np.median(ratios)
        if len(self) > 1 and abs(ratio - 1) > OTHER_UNIT and np.ptp(ratios) < OTHER_UNIT * min(ratio, abs(ratio - 1)):
            fault = f"they are {ratio:.4g} times as long as the scans or the control make them"
            raise InputError(f"distances: {fault}; state their unit, or let them give the scale with model: similarity")
