"""The factor of a large, sparse matrix. The work is in `kernels`."""

import numpy as np

from gpa.adjustment.sparse import kernels
from gpa.adjustment.sparse.pattern import Pattern
from gpa.adjustment.sparse.tree import Tree
from gpa.geometry.arrays import Floats, Ints, transposed
from gpa.runtime.blas import threads_for

_FEW_COLUMNS = 8  # up to here, a pass over the factor for each is quicker than matrix products


class MultifrontalFactor:
    def __init__(self, pattern: Pattern, diagonal: Floats, links: Floats, downdates: Floats) -> None:
        self._pattern, self._panels = pattern, np.empty(pattern.tree.panel_starts[-1])
        matrix = diagonal.take(pattern.order, axis=0), self._mirrored(links), np.ascontiguousarray(downdates)
        arguments = *self._storage(), *matrix

        def eliminate(fronts: Ints) -> None:
            if not kernels.eliminate(fronts, *arguments):
                raise np.linalg.LinAlgError("the matrix is not positive definite")

        with threads_for(pattern.nodes):
            pattern.schedule.upwards(eliminate)

    def _storage(self) -> tuple[Tree, Floats, Ints, Floats]:
        """What every pass over the tree is given."""
        pattern, tops = self._pattern, self._pattern.schedule.tops
        numbers, shared_at = pattern.sizes[tops, 1] ** 2, np.full(len(pattern.sizes), -1)
        shared_at[tops] = np.cumsum(numbers) - numbers
        return pattern.tree, np.empty(numbers.sum()), shared_at, self._panels

    def _mirrored(self, links: Floats) -> Floats:
        """Each block as it lies below the diagonal in elimination order; or back again."""
        rows, columns = self._pattern.position[np.stack(self._pattern.links)]
        return np.ascontiguousarray(np.where((rows < columns)[:, None, None], transposed(links), links))

    def solve(self, right: Floats) -> Floats:
        pattern = self._pattern
        values = right[pattern.order].reshape(pattern.nodes * pattern.block, -1)
        if values.shape[1] > _FEW_COLUMNS:
            return self._substituted(values).reshape(right.shape)[pattern.position]
        for column in (columns := values.T.copy()):
            kernels.substitute(pattern.tree, self._panels, column)
        return columns.T.reshape(right.shape)[pattern.position]

    def _substituted(self, values: Floats) -> Floats:
        """As `kernels.substitute`, for many columns at once."""
        tree, fronts = self._pattern.tree, []
        panels, unknowns = (
            np.split(self._panels, tree.panel_starts[1:-1]),
            np.split(tree.unknowns, tree.unknown_starts[1:-1]),
        )
        for panel, rows in zip(panels, unknowns, strict=True):
            panel = panel.reshape(len(rows), -1)
            own = rows[: panel.shape[1]]
            fronts.append((panel, own, rows))
            given, values[own] = values[own], 0.0
            values[rows] += panel @ given
        for panel, own, rows in reversed(fronts):
            values[own] = panel.T @ values[rows]
        return values

    def selected_inverse(self, coupling: Floats) -> tuple[Floats, Floats, Floats]:
        pattern, block, product = self._pattern, self._pattern.block, np.empty(coupling.shape)
        diagonal, links = (np.empty((count, block, block)) for count in (pattern.nodes, len(pattern.links[0])))
        arguments = *self._storage(), diagonal, links, np.ascontiguousarray(coupling), product
        with threads_for(pattern.nodes):
            pattern.schedule.downwards(lambda fronts: kernels.invert(fronts, *arguments))
        return diagonal[pattern.position], self._mirrored(links), product
