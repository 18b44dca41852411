"""The factor of a small or full matrix, by NumPy alone."""

from collections.abc import Iterator

import numpy as np

from gpa.adjustment.sparse.pattern import Pattern
from gpa.geometry.arrays import Floats, Ints, transposed

# The most numbers in one dense slab of Yᵀ.
_SLAB = 1 << 19
_SMALL_TRIANGLE = 48


class DenseFactor:
    def __init__(self, pattern: Pattern, diagonal: Floats, links: Floats, downdates: Floats) -> None:
        self._pattern, every = pattern, np.arange(pattern.nodes)
        matrix = np.zeros((pattern.nodes * pattern.block,) * 2)
        blocks, (rows, columns) = self._in_blocks(matrix), pattern.links
        blocks[every, :, every], blocks[rows, :, columns], blocks[columns, :, rows] = diagonal, links, transposed(links)
        for slab, _, _ in self._slabs(downdates):
            matrix -= slab.T @ slab
        self._root = _inverse_of_lower(np.linalg.cholesky(matrix))

    def _in_blocks(self, matrix: Floats, height: int | None = None) -> Floats:
        return matrix.reshape(-1, height or self._pattern.block, self._pattern.nodes, self._pattern.block)

    def _slabs(self, blocks: Floats) -> Iterator[tuple[Floats, Ints, Ints]]:
        """Some points' rows of Yᵀ at a time; with the sightings in them, and the place of each one's point."""
        (node, point), by_point, width = self._pattern.sightings, self._pattern.by_point, self._pattern.sizes.max()
        most = max(_SLAB // (3 * width), width // 3)
        for first in range(0, by_point.size, most):
            points = np.arange(first, min(first + most, by_point.size))
            sightings, slab = by_point.rows(points), np.zeros((3 * len(points), width))
            places = point[sightings] - first
            self._in_blocks(slab, 3)[places, :, node[sightings]] = blocks.take(sightings, axis=0)
            yield slab, sightings, places

    def solve(self, right: Floats) -> Floats:
        return (self._root.T @ (self._root @ right.reshape(len(self._root), *right.shape[2:]))).reshape(right.shape)

    def selected_inverse(self, coupling: Floats) -> tuple[Floats, Floats, Floats]:
        pattern, inverse, product = self._pattern, self._root.T @ self._root, np.empty(coupling.shape)
        for slab, sightings, places in self._slabs(coupling):
            product[sightings] = self._in_blocks(slab @ inverse, 3)[places, :, pattern.sightings[0][sightings]]
        blocks, every = self._in_blocks(inverse), np.arange(pattern.nodes)
        return blocks[every, :, every], blocks[pattern.links[0], :, pattern.links[1]], product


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
