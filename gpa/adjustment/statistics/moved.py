"""Targets that were moved between scans: their rejected sightings agree with each other on a second place."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpa.errors import listing
from gpa.findings import Finding
from gpa.geometry.arrays import Groups, Ints, lengths, squared, times
from gpa.pairwise.snooping import chi_square_critical, pseudo_inverse_root

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment


@dataclass(frozen=True)
class MovedTarget:
    point: int
    rows: Ints
    distance: float

    def finding(self, adjustment: "Adjustment") -> Finding:
        block, name = adjustment.block, adjustment.points[self.point]
        stayed = block.sighted[block.by_point.rows_of(self.point)]
        moved, others = (block.concerning(rows)["scans"] for rows in (self.rows, stayed[adjustment.kept[stayed]]))
        fault = (
            f"the target {name} moved by {1000 * self.distance:.1f} mm between scans: "
            f"{listing(moved)} agree on another place than {listing(others)}"
        )
        return Finding("target-moved", fault, "give it another name there, to keep those sightings", moved, [name])


def moved_targets(adjustment: "Adjustment") -> list[MovedTarget]:
    block = adjustment.block
    rejected = block.sighted[~(adjustment.kept | block.is_derived)[block.sighted]]
    if len(rejected) < 2 or (reliability := adjustment.reliability) is None:
        return []
    by_point, tests, found = Groups(block.row_ends[1, rejected], len(block.points)), reliability.tests, []
    for point in np.flatnonzero((by_point.counts > 1) & (adjustment.seen > 0)).tolist():
        rows = rejected[by_point.rows_of(point)]
        whiten = np.array([test.point_jacobians[0][index] for test, index in map(reliability.test_of, rows)])
        roots, offsets = pseudo_inverse_root(tests.cofactor[rows])[0] @ whiten, adjustment.offsets[rows]
        shift = np.median(offsets, axis=0)
        agree = squared(times(roots, offsets - shift)) < tests.variance * chi_square_critical(3, tests.level)
        if len(np.unique(block.row_ends[0, rows[agree]])) > 1:
            found.append(MovedTarget(point, rows[agree], float(lengths(offsets[agree].mean(axis=0)))))
    return found
