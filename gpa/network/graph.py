"""The scan network: scans as nodes, shared points as weighted links."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpa.geometry.arrays import Groups, Ints, distinct, ranges

if TYPE_CHECKING:
    import networkx as nx

# Thousands of scans that all see the same points have millions of links, which tell nobody anything.
_MOST_PAIRS = 4_000_000
_NEIGHBOURS_OF_A_CROWDED_POINT = 8


@dataclass(frozen=True)
class Links:
    """Pairs of scans (first < second) and the number of points that each pair shares."""

    first: Ints
    second: Ints
    shared: Ints
    complete: bool  # False where points seen by very many scans link each of them to a few only


class ScanNetwork:
    """Which scan sees which point. Repeated sightings count once."""

    def __init__(self, scan: Ints, point: Ints, scan_count: int, point_count: int) -> None:
        pairs = distinct(scan * point_count + point)
        self.scan, self.point = np.divmod(pairs, max(point_count, 1))
        self.by_scan = Groups(self.scan, scan_count)
        self.by_point = Groups(self.point, point_count)

    @cached_property
    def strength(self) -> Ints:
        """Each scan's weighted degree: the points that it shares, summed over all its links."""
        return self.by_scan.sum(self.by_point.counts[self.point] - 1).astype(np.intp)

    def best_connected_first(self) -> Ints:
        return np.argsort(-self.strength, kind="stable")

    @cached_property
    def _pairs(self) -> tuple[Links, Ints, Ints, Ints]:
        rows = self.by_point.order
        place = np.arange(len(rows))
        later = np.repeat(self.by_point.starts + self.by_point.counts, self.by_point.counts) - place - 1
        complete = bool(later.sum() <= _MOST_PAIRS)
        if not complete:
            later = np.minimum(later, _NEIGHBOURS_OF_A_CROWDED_POINT)
        first, second = np.repeat(rows, later), rows[ranges(place + 1, later)]
        keys = self.scan[first] * self.by_scan.size + self.scan[second]
        keys, link, shared = np.unique(keys, return_inverse=True, return_counts=True)
        return Links(*np.divmod(keys, self.by_scan.size), shared, complete), first, second, link

    @property
    def links(self) -> Links:
        return self._pairs[0]

    @property
    def shared_sightings(self) -> tuple[Ints, Ints, Ints]:
        """For each point of each link: the two rows of this network that see it, and the link."""
        return self._pairs[1:]

    @cached_property
    def graph(self) -> "nx.Graph":
        """Nodes are scan indices; an edge's `weight` is its number of shared points."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(range(self.by_scan.size))
        links = self.links
        graph.add_weighted_edges_from(np.transpose([links.first, links.second, links.shared]).tolist())
        return graph

    def islands(self) -> list[list[int]]:
        """Sets of scans that share no point with any scan outside."""
        import networkx as nx

        return [sorted(island) for island in nx.connected_components(self.graph)]

    def bridges(self, grounded: Collection[int] = ()) -> list[tuple[int, int]]:
        """The links whose loss would split the network. The `grounded` scans are joined through the ground as well."""
        # A point seen three times puts its links on a triangle. Most networks have no link without one.
        pairs = self.scan[self.by_point.rows(np.flatnonzero(self.by_point.counts == 2))].reshape(-1, 2)
        if not len(pairs):
            return []
        keys, in_pairs_only = np.unique(pairs[:, 0] * self.by_scan.size + pairs[:, 1], return_counts=True)
        links = self.links
        link = np.searchsorted(links.first * self.by_scan.size + links.second, keys)
        if not (links.shared[link] == in_pairs_only).any():
            return []
        import networkx as nx

        graph = nx.compose(self.graph, nx.star_graph([-1, *grounded])) if len(grounded) else self.graph
        return sorted((min(link), max(link)) for link in nx.bridges(graph) if min(link) >= 0)
