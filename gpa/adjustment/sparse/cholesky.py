"""Multifrontal Cholesky factorisation and selected inversion of a block-sparse matrix

    S = blockdiag(D) + (off-diagonal blocks B, and their transposes) − Y Yᵀ

Y is block-sparse, three columns an eliminated point. Y Yᵀ is never formed as a sparse product: all the scans that
see a point meet in one front, and the point is subtracted there by dense BLAS. The same fronts, walked from the root,
give the entries of S⁻¹ that lie on the pattern (Takahashi's recurrence).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from gpa.adjustment.sparse.ordering import Front, dissect, front_cost, single_front
from gpa.adjustment.sparse.schedule import Schedule
from gpa.geometry.arrays import Floats, Groups, Ints, transposed
from gpa.runtime.executor import default_threads

# Up to so many unknowns, and multiplications for the points, one dense front is quicker than finding an order.
_DENSE_UNKNOWNS, _DENSE_WORK = 700, 1e9
# The most numbers in one dense slab of Y.
_SLAB = 1 << 19
_SMALL_TRIANGLE = 48
_COPIES_OF_A_FRONT = 4


@dataclass(frozen=True)
class _Slab:
    """Some points of one front: which blocks of Y they own, and where those lie in the slab."""

    blocks: Ints
    point: Ints
    node: Ints
    points: int

    def dense(self, blocks: Floats, nodes: int) -> Floats:
        """(3 points, nodes × block), from blocks stored as (n, 3, block)."""
        slab = np.zeros((self.points, 3, nodes, blocks.shape[2]))
        slab[self.point, :, self.node, :] = blocks.take(self.blocks, axis=0)
        return slab.reshape(3 * self.points, -1)


@dataclass
class _Step:
    """One front, with everything that is needed to assemble it."""

    front: Front
    own: slice  # of the unknowns, in elimination order
    rest: Ints  # the unknowns of the boundary
    slabs: list[_Slab]
    links: Ints
    link_rows: Ints
    link_columns: Ints
    in_parent: Ints  # where the boundary's unknowns lie in the parent front
    runs: list[tuple[int, int, int]]  # the same as (from, to, first place in the parent)

    @property
    def nodes(self) -> int:
        return self.front.stop - self.front.start + len(self.front.boundary)


class Pattern:
    """The symbolic part. One serves every factorisation of a network, whatever the weights."""

    def __init__(self, nodes: int, block: int, links: tuple[Ints, Ints], sightings: tuple[Ints, Ints]) -> None:
        """`links` are the distinct node pairs of B; `sightings` the distinct (node, point) blocks of Y."""
        self.nodes, self.block = nodes, block
        points = sightings[1].max(initial=-1) + 1
        if nodes * block <= _DENSE_UNKNOWNS and (nodes * block) ** 2 * 3 * points <= _DENSE_WORK:
            self.position, fronts = single_front(nodes)
        else:
            self.position, fronts = dissect(*_adjacency(nodes, links, sightings), block)
        self.order = np.argsort(self.position)
        home = np.repeat(np.arange(len(fronts)), [front.stop - front.start for front in fronts])

        first, second = self.position[links[0]], self.position[links[1]]
        self.link_is_upper = first < second
        row, column = np.maximum(first, second), np.minimum(first, second)
        links_by_front = Groups(home[column], len(fronts))

        node, point = self.position[sightings[0]], sightings[1]
        earliest = np.full(point.max(initial=-1) + 1, nodes)
        np.minimum.at(earliest, point, node)
        by_point = np.argsort(point, kind="stable")
        blocks_by_front = Groups(home[earliest[point[by_point]]], len(fronts))

        self.steps: list[_Step] = []
        local = np.zeros(nodes, np.intp)
        for index, front in enumerate(fronts):
            members = np.concatenate([np.arange(front.start, front.stop), front.boundary])
            local[members] = np.arange(len(members))
            for child in front.children:
                self._attach(self.steps[child], local[fronts[child].boundary])
            blocks = by_point[blocks_by_front.rows_of(index)]
            own_links = links_by_front.rows_of(index)
            self.steps.append(
                _Step(
                    front,
                    slice(front.start * block, front.stop * block),
                    self._unknowns(front.boundary),
                    list(_slabs(blocks, point[blocks], local[node[blocks]], len(members) * block)),
                    own_links,
                    local[row[own_links]],
                    local[column[own_links]],
                    own_links[:0],
                    [],
                )
            )

    @cached_property
    def schedule(self) -> Schedule:
        costs = [
            front_cost(
                step.own.stop - step.own.start + 3 * sum(slab.points for slab in step.slabs), step.nodes * self.block
            )
            for step in self.steps
        ]
        return Schedule.of([step.front.children for step in self.steps], costs, default_threads())

    @property
    def bytes_needed(self) -> int:
        """About: the factor, and the copies of the largest front that assembling and inverting it take."""
        sizes = np.array([(step.own.stop - step.own.start, step.nodes * self.block) for step in self.steps])
        return 8 * int(sizes.prod(axis=1).sum() + _COPIES_OF_A_FRONT * sizes.max() ** 2)

    def _unknowns(self, nodes: Ints) -> Ints:
        return (nodes[:, None] * self.block + np.arange(self.block)).ravel()

    def _attach(self, child: _Step, places: Ints) -> None:
        child.in_parent = self._unknowns(places)
        breaks = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
        child.runs = [(a * self.block, b * self.block, int(places[a]) * self.block) for a, b in pairwise(breaks)]


def _slabs(blocks: Ints, point: Ints, node: Ints, width: int) -> Iterator[_Slab]:
    if not len(blocks):
        return
    number = np.cumsum(np.diff(point, prepend=point[0]) != 0)
    most = max(_SLAB // (3 * width), width // 3)
    for first in range(0, number[-1] + 1, most):
        rows = slice(*np.searchsorted(number, [first, first + most]))
        yield _Slab(blocks[rows], number[rows] - first, node[rows], int(number[rows][-1]) + 1 - first)


def _adjacency(nodes: int, links: tuple[Ints, Ints], sightings: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
    from scipy.sparse import csr_array

    sees = csr_array((np.ones(len(sightings[0]), bool), sightings), shape=(nodes, sightings[1].max(initial=0) + 1))
    linked = csr_array((np.ones(len(links[0]), bool), links), shape=(nodes, nodes))
    graph = (sees @ sees.T + linked + linked.T).tocsr()
    rows = np.repeat(np.arange(nodes), np.diff(graph.indptr))
    apart = rows != graph.indices
    return np.concatenate([[0], np.cumsum(apart)])[graph.indptr], graph.indices[apart].astype(np.intp)


def _inverse_of_lower(triangle: Floats) -> Floats:
    if len(triangle) <= _SMALL_TRIANGLE:
        # The transpose has no entry to pivot on, so this is plain back-substitution.
        return np.linalg.inv(triangle.T).T
    half = len(triangle) // 2
    inverse = np.zeros(triangle.shape)
    inverse[:half, :half] = top = _inverse_of_lower(triangle[:half, :half])
    inverse[half:, half:] = bottom = _inverse_of_lower(triangle[half:, half:])
    inverse[half:, :half] = -bottom @ (triangle[half:, :half] @ top)
    return inverse


@dataclass(frozen=True)
class SelectedInverse:
    diagonal: Floats  # (nodes, block, block)
    links: Floats  # (links, block, block)
    product: Floats  # S⁻¹ W at W's own blocks, for a W shaped like Y


class Factor:
    """S = L Lᵀ. Raises LinAlgError unless S is positive definite."""

    def __init__(self, pattern: Pattern, diagonal: Floats, links: Floats, downdates: Floats) -> None:
        """`downdates` are the blocks of Yᵀ, (sightings, 3, block)."""
        self.pattern = pattern
        block = pattern.block
        diagonal = diagonal[pattern.order]
        links = np.where(pattern.link_is_upper[:, None, None], transposed(links), links)
        self._inverse_pivots: list[Floats] = [links[:0]] * len(pattern.steps)
        self._below = self._inverse_pivots.copy()
        # Fronts and updates hold −S, so that products are added as BLAS gives them. Only lower triangles count.
        updates: dict[int, Floats] = {}

        def eliminate(index: int) -> None:
            step = pattern.steps[index]
            nodes, own = step.nodes, step.own.stop - step.own.start
            front = None
            for slab in step.slabs:
                dense = slab.dense(downdates, nodes)
                front = dense.T @ dense if front is None else np.add(front, dense.T @ dense, out=front)
            if front is None:
                front = np.zeros((nodes * block, nodes * block))
            blocks, first = front.reshape(nodes, block, nodes, block), np.arange(own // block)
            blocks[first, :, first, :] -= diagonal[step.front.start : step.front.stop]
            if len(step.links):
                blocks[step.link_rows, :, step.link_columns, :] -= links[step.links]
            for child in step.front.children:
                _extend_add(front, updates.pop(child), pattern.steps[child])

            inverse_pivot = _inverse_of_lower(np.linalg.cholesky(-front[:own, :own]))
            below = front[own:, :own] @ -inverse_pivot.T
            if len(below):
                updates[index] = below @ below.T
                updates[index] += front[own:, own:]
            self._inverse_pivots[index], self._below[index] = inverse_pivot, below

        pattern.schedule.upwards(eliminate)

    def _fronts(self) -> list[tuple[_Step, Floats, Floats]]:
        return list(zip(self.pattern.steps, self._inverse_pivots, self._below, strict=True))

    def solve(self, right: Floats) -> Floats:
        """S⁻¹ right, for (nodes, block) or (nodes, block, columns)."""
        values = right[self.pattern.order].reshape(-1, *right.shape[2:])
        fronts = self._fronts()
        for step, inverse_pivot, below in fronts:
            values[step.own] = inverse_pivot @ values[step.own]
            values[step.rest] -= below @ values[step.own]
        for step, inverse_pivot, below in reversed(fronts):
            values[step.own] = inverse_pivot.T @ (values[step.own] - below.T @ values[step.rest])
        return values.reshape(right.shape)[self.pattern.position]

    def selected_inverse(self, coupling: Floats) -> SelectedInverse:
        """`coupling` holds the blocks of Wᵀ, shaped like `downdates`."""
        pattern, block = self.pattern, self.pattern.block
        diagonal = np.empty((pattern.nodes, block, block))
        links = np.empty((len(pattern.link_is_upper), block, block))
        product = np.empty(coupling.shape)
        outer: dict[int, Floats] = {}

        def invert(index: int) -> None:
            step, inverse_pivot, below = pattern.steps[index], self._inverse_pivots[index], self._below[index]
            nodes, own = step.nodes, len(inverse_pivot)
            inverse = np.empty((nodes * block, nodes * block))
            inverse[own:, own:] = outer.pop(index, 0.0)
            reach = below @ -inverse_pivot
            inverse[own:, :own] = side = inverse[own:, own:] @ reach
            inverse[:own, own:] = side.T
            corner = inverse_pivot.T @ inverse_pivot + reach.T @ side
            inverse[:own, :own] = (corner + corner.T) / 2

            blocks, first = inverse.reshape(nodes, block, nodes, block), np.arange(own // block)
            diagonal[step.front.start : step.front.stop] = blocks[first, :, first, :]
            links[step.links] = blocks[step.link_rows, :, step.link_columns, :]
            for slab in step.slabs:
                dense = (slab.dense(coupling, nodes) @ inverse).reshape(slab.points, 3, nodes, block)
                product[slab.blocks] = dense[slab.point, :, slab.node, :]
            for child in step.front.children:
                places = pattern.steps[child].in_parent
                outer[child] = inverse.take(places, axis=0).take(places, axis=1)

        pattern.schedule.downwards(invert)
        links = np.where(pattern.link_is_upper[:, None, None], transposed(links), links)
        return SelectedInverse(diagonal[pattern.position], links, product)


def _extend_add(front: Floats, update: Floats, child: _Step) -> None:
    runs = child.runs
    for count, (start, stop, place) in enumerate(runs):
        columns = slice(place, place + stop - start)
        if len(runs) * 12 > len(update):
            front[child.in_parent[start:], columns] += update[start:, start:stop]
            continue
        for top, bottom, row in runs[count:]:
            front[row : row + bottom - top, columns] += update[top:bottom, start:stop]
