"""Which unknowns couple to which. It does not depend on the weights.

A hub, a point seen by far more scans than those scans see points, would couple them all if it were eliminated. Hubs
are retained in the system as nodes of their own, and the ordering then eliminates the scans first. So are points
that a row joins to each other, which cannot be eliminated one by one.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from gpa.adjustment.observations.base import Linearised, Observations
from gpa.adjustment.sparse.pattern import Pattern
from gpa.geometry.arrays import Bools, Floats, Groups, transposed
from gpa.runtime import memory

_FEWEST_SCANS_OF_A_HUB = 40


class Pairs:
    """The distinct pairs that rows touch: of two points, a scan and a point, or two scans. Repeats add up."""

    def __init__(self, observations: Sequence[Observations], scans: int, shape: tuple[int, int]) -> None:
        """`scans` is how many of the two are scans, and `shape` that of a block, second by first."""
        self._shape, self._rows = shape, dict[tuple[int, int, int], slice]()
        ends, count = [np.zeros((2, 0), np.intp)], 0
        for kind, rows in enumerate(observations):
            for (a, one), (b, other) in combinations(enumerate(rows.scans + rows.points), 2):
                if (a < len(rows.scans)) + (b < len(rows.scans)) == scans:
                    self._rows[kind, a, b] = slice(count, count := count + len(rows))
                    ends.append(np.stack([one.index, other.index]))
        both = np.concatenate(ends, axis=1)
        self._reversed = np.flatnonzero((both[0] > both[1]) & (scans != 1))
        both[:, self._reversed] = both[::-1, self._reversed]
        self.first, self.second = both
        keys, pair = np.unique(self.first * (size := both.max(initial=0) + 1) + self.second, return_inverse=True)
        self._repeats = Groups(pair, len(keys)) if len(keys) < count else None
        if self._repeats:
            self.first, self.second = np.divmod(keys, size)

    def _mirrored(self, blocks: Floats) -> Floats:
        if len(self._reversed):
            blocks[self._reversed] = transposed(blocks[self._reversed])
        return blocks

    def blocks(self, kinds: Sequence[Linearised]) -> Floats:
        """Of the normal matrix, one a pair."""
        parts = [kinds[kind].coupling(a, b) for kind, a, b in self._rows]
        blocks = self._mirrored(parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, *self._shape)), *parts]))
        return self._repeats.sum(blocks) if self._repeats else blocks

    def by_row(self, blocks: Floats) -> dict[tuple[int, int, int], Floats]:
        """One block a pair as one a row, for each kind and each two of its ends."""
        every = self._mirrored(blocks[self._repeats.index] if self._repeats else blocks)
        return {ends: every[rows] for ends, rows in self._rows.items()}


class Structure:
    def __init__(self, observations: Sequence[Observations], free: Bools, points: int) -> None:
        scans, terms = free.shape
        self.scans, self.points = scans, points
        self.sights, self.links = Pairs(observations, 1, (3, terms)), Pairs(observations, 2, (terms, terms))
        self.spans = Pairs(observations, 0, (3, 3))
        self.joined = np.union1d(self.spans.first, self.spans.second)
        self.scan, self.point = self.sights.first, self.sights.second
        self.by_scan, self.by_point = Groups(self.scan, scans), Groups(self.point, points)

        seen_by = self.by_point.counts
        they_see = self.by_point.mean(self.by_scan.counts[self.scan].astype(float))
        self.is_retained = (seen_by >= _FEWEST_SCANS_OF_A_HUB) & (seen_by > 2 * they_see)
        self.is_retained[self.joined] = True
        self.retained = np.flatnonzero(self.is_retained)
        self.retained_sights = np.flatnonzero(self.is_retained[self.point])
        self.eliminated_sights = np.flatnonzero(~self.is_retained[self.point]) if len(self.retained) else slice(None)
        node = scans + np.cumsum(self.is_retained) - 1
        # The system's off-diagonal blocks: the nodes of their rows, and of their columns.
        rows, columns = node[self.point[self.retained_sights]], self.scan[self.retained_sights]
        self.edges = (
            np.concatenate([rows, self.links.second, node[self.spans.second]]),
            np.concatenate([columns, self.links.first, node[self.spans.first]]),
        )
        eliminated = self.scan[self.eliminated_sights], self.point[self.eliminated_sights]
        self.pattern = Pattern(scans + len(self.retained), terms, self.edges, eliminated)

    @cached_property
    def fits_in_memory(self) -> bool:
        """Whether the normal equations can be factorised."""
        return self.pattern.bytes_needed < memory.most_bytes()

    @cached_property
    def joined_pattern(self) -> Pattern:
        """Of the joined points alone."""
        rows, columns = np.searchsorted(self.joined, [self.spans.second, self.spans.first])
        return Pattern(len(self.joined), 3, (rows, columns), (rows[:0], rows[:0]))
