"""The tree of fronts as flat tables, which compiled loops can walk."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpa.adjustment.sparse.ordering import Front
from gpa.geometry.arrays import Groups, Ints, ranges

# Unsigned, so that compiled loops need not allow for indices that count from the end.
Places = NDArray[np.uintp]


class Tree(NamedTuple):
    """A front has its own unknowns, and then those of its boundary. A place is a number among these.

    Each `…_starts` says where each front's part of a table begins, and ends with the table's length.
    """

    own_starts: Ints  # of the unknowns, in elimination order
    panel_starts: Ints  # of the factor's numbers
    child_starts: Ints
    children: Ints
    unknown_starts: Ints
    unknowns: Places
    in_parent: Places  # beside `unknowns`; it has no meaning for a front's own
    link_starts: Ints
    links: Ints  # (links, 3): the block of B, and the places at which its rows and its columns begin
    point_starts: Ints
    sighting_starts: Ints  # by point, not by front
    sightings: Ints  # (sightings, 2): the block of Y, and the place at which it begins; ascending within a point

    @classmethod
    def of(cls, fronts: list[Front], block: int, links: Ints, sightings: tuple[Ints, Ints]) -> "Tree":
        """Nodes are numbered in elimination order. `links` is (2, links), and `sightings` are (node, point)."""
        members = np.concatenate(
            [part for each in fronts for part in (np.arange(each.start, each.stop), each.boundary)]
        )
        own, sizes = np.array([(each.stop - each.start, len(each.boundary)) for each in fronts]).cumsum(axis=1).T
        home, front = (np.repeat(np.arange(len(fronts)), counts) for counts in (own, sizes))
        keys, member_starts = front * len(home) + members, _starts(sizes)

        def place(front: Ints, node: Ints) -> Ints:
            return block * (np.searchsorted(keys, front * len(home) + node) - member_starts[front])

        children = np.array([child for each in fronts for child in each.children], np.intp)
        families, parent = np.array([len(each.children) for each in fronts]), np.arange(len(fronts))
        parent[children] = np.repeat(parent, families)
        every = np.full(len(members), block)

        column, row = np.sort(links, axis=0)
        by_front = Groups(home[column], len(fronts))
        link_table = np.column_stack([np.arange(len(row)), place(home[column], row), place(home[column], column)])

        node, point = sightings
        earliest = np.full(point.max(initial=-1) + 1, len(home) - 1)
        np.minimum.at(earliest, point, node)
        points = Groups(home[earliest], len(fronts))
        order = np.argsort(np.argsort(points.order)[point] * len(home) + node)
        return cls(
            _starts(own * block),
            _starts(own * sizes * block**2),
            _starts(families),
            children,
            member_starts * block,
            ranges(members * block, every).astype(np.uintp),
            ranges(place(parent[front], members), every).astype(np.uintp),
            _starts(by_front.counts),
            link_table[by_front.order],
            _starts(points.counts),
            _starts(np.bincount(point)[points.order]),
            np.column_stack([order, place(points.index[point[order]], node[order])]),
        )


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])
