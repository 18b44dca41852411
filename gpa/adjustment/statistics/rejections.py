"""What is said of each rejected observation: its size, the evidence, its rivals, and the target it may really be."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpa.adjustment.observations.levels import Levels
from gpa.adjustment.statistics.reliability import Reliability
from gpa.geometry.arrays import Ints, lengths
from gpa.geometry.weights import ARCSECOND
from gpa.pairwise.snooping import pseudo_inverse_root

# A sighting sits on another target if it is within this many of its sigmas, and that much nearer than to its own.
_ON_TARGET = 7.0
_NEARER = 3.0


@dataclass(frozen=True)
class Rejection:
    scan: str | None  # None where no scan observed it, as for a control point
    point: str | None  # None for a level
    error: tuple[float, ...]  # as the other observations see it: in the scan's frame, or else the world's
    size: float  # its length on the ground, which differs for a scaled scan
    statistic: float
    critical: float
    rivals: tuple[tuple[str | None, str], ...]  # (scan, point) of those that it cannot be told from; A–B for two
    suggestion: str | None  # the target on which it sits
    kind: str
    to: str | None  # its second point
    points: tuple[str, ...]  # its own and its rivals'
    label: str
    remark: str

    @property
    def is_angular(self) -> bool:
        """Its error and its size are then radians."""
        return self.kind == Levels.name

    @property
    def size_in_words(self) -> str:
        return f"{self.size / ARCSECOND:.0f}″" if self.is_angular else f"{1000 * self.size:.2f} mm"


def concerning(rejections: list[Rejection]) -> dict[str, Any]:
    """The scans and the points of some rejections and of their rivals, for a finding."""
    scans = [scan for each in rejections for scan, _ in ((each.scan, each.point), *each.rivals) if scan is not None]
    return {"scans": scans, "points": [point for each in rejections for point in each.points]}


def describe(reliability: Reliability, rows: Ints) -> list[Rejection]:
    """The given rows, the strongest evidence first."""
    block, tests = reliability.block, reliability.tests
    rows = rows[np.argsort(-tests.statistic[rows], kind="stable")]
    rivals, west_to_east = reliability.rivals(), np.argsort(reliability.state.points[:, 0])
    found = []
    for row, error, size in zip(rows.tolist(), reliability.errors(rows), reliability.ground_sizes(rows), strict=True):
        scan, point, to = block.names_of(row)
        is_placed = not reliability.kept[row] and block.locates[row] and not block.is_derived[row]
        target = _target_under(reliability, row, west_to_east) if is_placed else None
        remarks = [] if target is None else [f"sits on {target}: probably mislabelled"]
        if own := rivals.get(row, []):
            remarks.append("cannot be told from " + " or ".join(map(block.label, own[:3])))
        evidence = tuple(error.tolist()), float(size), float(tests.statistic[row]), float(tests.critical[row])
        others = tuple((scan, a if b is None else f"{a}–{b}") for scan, a, b in map(block.names_of, own))
        kind = block.observations[block.row_kind[row]].name
        words = tuple(dict.fromkeys(block.concerning([row, *own])["points"])), block.label(row), "; ".join(remarks)
        found.append(Rejection(scan, point, *evidence, others, target, kind, to, *words))
    return found


def _target_under(reliability: Reliability, row: int, west_to_east: Ints) -> str | None:
    """The point that a rejected observation would have fitted, unless its scan has already seen that one."""
    block, state, tests = reliability.block, reliability.state, reliability.tests
    (test, index), (scan, point, _) = reliability.test_of(row), block.row_ends[:, row]
    place, own_distance = state.points[point] + test.full.offsets[index], float(lengths(test.full.offsets[index]))
    if not own_distance > 0:
        return None
    root = pseudo_inverse_root(tests.cofactor[row : row + 1])[0][0] @ test.point_jacobians[0][index]
    root /= np.sqrt(tests.variance)
    reach = np.array([-1, 1]) * min(own_distance / _NEARER, 2 * _ON_TARGET * np.linalg.norm(np.linalg.pinv(root)))
    first, last = np.searchsorted(state.points[:, 0], place[0] + reach, sorter=west_to_east)
    near = west_to_east[first:last]
    offsets = state.points[near] - place
    fits = (lengths(offsets @ root.T) <= _ON_TARGET) & (lengths(offsets) <= reach[1])
    if scan >= 0:
        own_rows = block.sighted[block.by_scan.rows_of(scan)]
        fits &= ~np.isin(near, block.row_ends[1, own_rows[reliability.kept[own_rows]]])
    return block.point_names[near[fits][np.argmin(lengths(offsets[fits]))]] if fits.any() else None
