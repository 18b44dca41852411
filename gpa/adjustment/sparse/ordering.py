"""The order in which a sparse symmetric system is eliminated, as a tree of dense fronts.

Nested dissection (METIS) keeps the fill low. Neighbouring nodes are then merged into fronts wherever one larger
dense step is cheaper than two small ones, so that the arithmetic runs in BLAS.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from gpa.geometry.arrays import Ints

# A front's costs, in floating-point operations: the calls around it, and moving one number to its parent.
_FRONT_OVERHEAD = 1e5
_COST_OF_A_MOVE = 30.0


@dataclass
class Front:
    """Nodes start..stop of the order, eliminated together; they couple to the later nodes in `boundary`."""

    start: int
    stop: int
    boundary: Ints
    children: list[int]


@dataclass
class _Cluster:
    nodes: list[int]
    boundary: set[int]
    children: list["_Cluster"] = field(default_factory=list)


def front_cost(own: int, boundary: int) -> float:
    """For so many unknowns."""
    return _FRONT_OVERHEAD + own * (own + boundary) ** 2 + _COST_OF_A_MOVE * boundary**2


def dissect(starts: Ints, neighbours: Ints, block: int) -> tuple[Ints, list[Front]]:
    """Each node's position in the order, and the fronts, children first. The graph is CSR, without loops."""
    size = len(starts) - 1
    order, rank = np.arange(size), np.arange(size)
    if len(neighbours):
        order, rank = _fill_reducing_order(starts, neighbours)
    ranked = rank[neighbours]
    later = ranked > np.repeat(rank, np.diff(starts))
    ends = np.concatenate([[0], np.cumsum(later)])[starts]
    clusters = _postorder(_cluster(ranked[later].tolist(), ends[order].tolist(), ends[order + 1].tolist(), block))

    # Nodes that the same fronts touch go side by side, so that a child's update lands in a few long runs.
    boundaries = [np.fromiter(cluster.boundary, np.intp, len(cluster.boundary)) for cluster in clusters]
    home, first_touch = np.zeros(size, np.intp), np.zeros(size, np.intp)
    for index in reversed(range(len(clusters))):
        home[clusters[index].nodes] = index
        first_touch[boundaries[index]] = index
    position = np.empty(size, np.intp)
    position[np.lexsort((first_touch, home))] = np.arange(size)

    place = {id(cluster): index for index, cluster in enumerate(clusters)}
    fronts, start = [], 0
    for cluster, boundary in zip(clusters, boundaries, strict=True):
        children = [place[id(child)] for child in cluster.children]
        fronts.append(Front(start, start + len(cluster.nodes), np.sort(position[boundary]), children))
        start += len(cluster.nodes)
    return position[rank], fronts


def _fill_reducing_order(starts: Ints, neighbours: Ints) -> tuple[Ints, Ints]:
    """The nodes in order, and each node's rank. METIS has no wheel for Windows, where minimum degree stands in."""
    try:
        import pymetis
    except ImportError:
        from scipy.sparse import csc_array, diags_array
        from scipy.sparse.linalg import splu

        # SuperLU gives its order only with a factor, so it gets a matrix of this pattern that needs no pivoting.
        graph = csc_array((-np.ones(len(neighbours)), neighbours, starts), shape=(len(starts) - 1,) * 2)
        rank = splu((graph + diags_array(np.diff(starts) + 1.0)).tocsc(), "MMD_AT_PLUS_A", 0.0).perm_c.astype(np.intp)
        return np.argsort(rank), rank
    order, rank = map(np.asarray, pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours)))
    return order, rank


def _cluster(later: list[int], starts: list[int], stops: list[int], block: int) -> list[_Cluster]:
    """Symbolic elimination, merging as it goes. Returns the roots."""

    @cache
    def cost(own: int, boundary: int) -> float:
        return front_cost(own * block, boundary * block)

    waiting: dict[int, list[_Cluster]] = {}
    roots = []
    for node, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        children = waiting.pop(node, [])
        boundary = set(later[start:stop])
        for child in children:
            boundary |= child.boundary
        boundary.discard(node)
        cluster, width = _Cluster([node], boundary), len(boundary)
        sibling = None
        for child in sorted(children, key=lambda child: -len(child.boundary)):
            own, more = len(cluster.nodes), len(child.nodes)
            alone = cost(more, len(child.boundary))
            if cost(own + more, width) < cost(own, width) + alone:
                cluster.nodes, smaller = (child.nodes, cluster.nodes) if more > own else (cluster.nodes, child.nodes)
                cluster.nodes += smaller
                cluster.children += child.children
                continue
            if sibling is not None:
                both = sibling.boundary | child.boundary
                if cost(len(sibling.nodes) + more, len(both)) < cost(len(sibling.nodes), len(sibling.boundary)) + alone:
                    sibling.nodes += child.nodes
                    sibling.boundary = both
                    sibling.children += child.children
                    continue
            sibling = child
            cluster.children.append(child)
        if boundary:
            waiting.setdefault(min(boundary), []).append(cluster)
        else:
            roots.append(cluster)
    return roots


def _postorder(roots: list[_Cluster]) -> list[_Cluster]:
    ordered, stack = [], list(roots)
    while stack:
        ordered.append(stack.pop())
        stack += ordered[-1].children
    return ordered[::-1]
