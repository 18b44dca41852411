"""The symbolic part of factorising a block-sparse matrix

    S = blockdiag(D) + (off-diagonal blocks B, and their transposes) − Y Yᵀ

Y is block-sparse, three columns an eliminated point. Y Yᵀ is never formed by itself: all the scans that see a point
meet in one front, and the point is subtracted there.
"""

from functools import cached_property

import numpy as np

from gpa.adjustment.sparse.ordering import Front, dissect, front_cost
from gpa.adjustment.sparse.schedule import Schedule
from gpa.adjustment.sparse.tree import Tree
from gpa.geometry.arrays import Groups, Ints
from gpa.runtime.executor import default_threads

# Up to so many unknowns, and multiplications for the points, one dense matrix is quicker than finding an order.
_DENSE_UNKNOWNS, _DENSE_WORK = 700, 1e9
# BLAS multiplies about so many times as fast as a loop over small blocks does.
_BLAS_GAIN = 4
_COPIES_OF_A_FRONT = 4


class Pattern:
    """One serves every factorisation of a network, whatever the weights."""

    def __init__(self, nodes: int, block: int, links: tuple[Ints, Ints], sightings: tuple[Ints, Ints]) -> None:
        """`links` are the distinct node pairs of B; `sightings` the distinct (node, point) blocks of Y."""
        self.nodes, self.block, self.links, self.sightings = nodes, block, links, sightings
        self.by_point = Groups(sightings[1], int(sightings[1].max(initial=-1)) + 1)
        seen_by = self.by_point.counts
        dense_work, sparse_work = (3.0 * block**2 * each for each in (nodes**2 * len(seen_by), seen_by @ seen_by))
        is_small = nodes * block <= _DENSE_UNKNOWNS and dense_work <= _DENSE_WORK
        self.is_dense = bool(is_small or 0 < dense_work <= _BLAS_GAIN * sparse_work)
        self.position, self._fronts = np.arange(nodes), [Front(0, nodes, np.zeros(0, np.intp), [])]
        if not self.is_dense:
            self.position, self._fronts = dissect(*_adjacency(nodes, links, sightings), block)
        self.order = np.argsort(self.position)

    @cached_property
    def tree(self) -> Tree:
        sightings = self.position[self.sightings[0]], self.sightings[1]
        return Tree.of(self._fronts, self.block, self.position[np.stack(self.links)], sightings)

    @cached_property
    def sizes(self) -> Ints:
        """(fronts, 2): the unknowns that each eliminates, and all that it has."""
        return self.block * np.cumsum([(each.stop - each.start, len(each.boundary)) for each in self._fronts], axis=1)

    @cached_property
    def schedule(self) -> Schedule:
        costs = [front_cost(own, size - own) for own, size in self.sizes.tolist()]
        return Schedule.of([front.children for front in self._fronts], costs, default_threads())

    @property
    def bytes_needed(self) -> int:
        """About: the factor, and the copies of the largest front that assembling and inverting it take."""
        return 8 * int(self.sizes.prod(axis=1).sum() + _COPIES_OF_A_FRONT * self.sizes.max() ** 2)


def _adjacency(nodes: int, links: tuple[Ints, Ints], sightings: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
    from scipy.sparse import csr_array

    sees = csr_array((np.ones(len(sightings[0]), bool), sightings), shape=(nodes, sightings[1].max(initial=0) + 1))
    linked = csr_array((np.ones(len(links[0]), bool), links), shape=(nodes, nodes))
    graph = (sees @ sees.T + linked + linked.T).tocsr()
    rows = np.repeat(np.arange(nodes), np.diff(graph.indptr))
    apart = rows != graph.indices
    return np.concatenate([[0], np.cumsum(apart)])[graph.indptr], graph.indices[apart].astype(np.intp)
