"""What is said of each rejected observation: its size, the evidence, its rivals, and the target it may really be."""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.statistics.reliability import Reliability
from gpa.geometry.arrays import Ints, lengths, times
from gpa.pairwise.snooping import pseudo_inverse_root

# A sighting sits on another target if it is within this many of its sigmas, and that much nearer than to its own.
_ON_TARGET = 7.0
_NEARER = 3.0


@dataclass(frozen=True)
class Rejection:
    scan: str | None  # None for a control point
    point: str
    error: tuple[
        float, float, float
    ]  # as the other observations see it: in the scan's frame, or the world's for control
    size: float
    statistic: float
    critical: float
    rivals: tuple[tuple[str | None, str], ...] = ()  # (scan, point) of those that it cannot be told from
    suggestion: str | None = None  # the target on which it sits

    @property
    def label(self) -> str:
        return label(self.scan, self.point)

    @property
    def remark(self) -> str:
        remarks = []
        if self.suggestion is not None:
            remarks.append(f"sits on {self.suggestion}: probably mislabelled")
        if self.rivals:
            remarks.append("cannot be told from " + " or ".join(label(*rival) for rival in self.rivals[:3]))
        return "; ".join(remarks)


def label(scan: str | None, point: str) -> str:
    return f"control point {point}" if scan is None else f"{scan} to {point}"


def describe(reliability: Reliability, rows: Ints) -> list[Rejection]:
    """The given observations, the strongest evidence first."""
    block, tests = reliability.block, reliability.tests
    rows = rows[np.argsort(-tests.statistic[rows], kind="stable")]
    errors = times(reliability.unwhiten[rows], tests.error(rows))
    rivals = reliability.rivals()
    west_to_east = np.argsort(reliability.state.points[:, 0])
    found = []
    for row, error in zip(rows.tolist(), errors, strict=True):
        if block.problem.common_frame and row < len(block.rows):
            error = reliability.state.poses.rotation[block.problem.scan[row]].T @ error
        target = None if reliability.kept[row] else _target_under(reliability, row, west_to_east)
        found.append(
            Rejection(
                *block.names_of(row),
                (float(error[0]), float(error[1]), float(error[2])),
                float(lengths(error)),
                float(tests.statistic[row]),
                float(tests.critical[row]),
                tuple(block.names_of(rival) for rival in rivals.get(row, [])),
                None if target is None else block.point_name(target),
            )
        )
    return found


def _target_under(reliability: Reliability, row: int, west_to_east: Ints) -> int | None:
    """The point that a rejected observation would have fitted, unless its scan has already seen that one."""
    block, state, tests = reliability.block, reliability.state, reliability.tests
    place, whiten = reliability.sighted(row)
    root = pseudo_inverse_root(tests.cofactor[row : row + 1])[0][0] @ whiten / np.sqrt(tests.variance)
    own_distance = float(lengths(place - state.points[block.point_of[row]]))
    if not own_distance > 0:
        return None
    reach = np.array([-1, 1]) * min(
        own_distance / _NEARER, 2 * _ON_TARGET * float(np.linalg.norm(np.linalg.pinv(root)))
    )
    first, last = np.searchsorted(state.points[:, 0], place[0] + reach, sorter=west_to_east)
    near = west_to_east[first:last]
    offsets = state.points[near] - place
    fits = (lengths(offsets @ root.T) <= _ON_TARGET) & (lengths(offsets) <= reach[1])
    if row < len(block.rows):
        own_rows = block.problem.by_scan.rows_of(block.problem.scan[row])
        fits &= ~np.isin(near, block.point_of[own_rows[reliability.kept[own_rows]]])
    return int(near[fits][np.argmin(lengths(offsets[fits]))]) if fits.any() else None
