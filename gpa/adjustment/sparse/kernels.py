"""Multifrontal Cholesky factorisation (Duff and Reid 1983), and the entries of S⁻¹ on its pattern (Takahashi 1973).

Only the lower triangle of a front counts. Of the factor, each front keeps a panel: L₁₁⁻¹ for its own unknowns, above
−L₂₁ L₁₁⁻¹ for those of its boundary. One call takes a whole branch, since threads that return to Python wait for
one another. The fronts at which branches meet the trunk lie in `shared`, from `shared_at`; any other has −1 there.
"""

import numpy as np

from gpa.adjustment.sparse.compiled import compiled, helper
from gpa.adjustment.sparse.lapack import PLAIN, TRANSPOSED, invert_root, multiply, multiply_symmetric, subtract_outer
from gpa.adjustment.sparse.tree import Places, Tree
from gpa.geometry.arrays import Floats, Ints


@compiled
def eliminate(
    fronts: Ints,
    tree: Tree,
    shared: Floats,
    shared_at: Ints,
    panels: Floats,
    diagonal: Floats,
    links: Floats,
    y: Floats,
) -> bool:
    """Children first. False unless the matrix is positive definite."""
    block, nothing = diagonal.shape[1], np.empty((0, 0))
    waiting = [nothing for _ in shared_at]
    for index in fronts:
        front, panel = _front(tree, index, shared, shared_at), _panel(tree, index, panels)
        size, own = panel.shape
        for row in range(size):
            for column in range(row + 1):
                front[row, column] = 0.0
        for row in range(own):
            node, i = (tree.own_starts[index] + row) // block, row % block
            for j in range(i + 1):
                front[row, row - i + j] = diagonal[node, i, j]
        for k in range(tree.link_starts[index], tree.link_starts[index + 1]):
            for i in range(block):
                for j in range(block):
                    front[tree.links[k, 1] + i, tree.links[k, 2] + j] = links[tree.links[k, 0], i, j]
        _subtract_points(front, tree, index, y)
        for child in tree.children[tree.child_starts[index] : tree.child_starts[index + 1]]:
            left = waiting[child] if shared_at[child] < 0 else _front(tree, child, shared, shared_at)
            _extend_add(front, left, _in_parent(tree, child))
            waiting[child] = nothing

        for row in range(own):
            for column in range(own):
                panel[row, column] = front[row, column] if column <= row else 0.0
        # All are cut to columns, so that they have one type and `multiply` is compiled once.
        root, below = panel[:own, :own], np.empty((size - own, own))[:, :own]
        if not invert_root(root):
            return False
        if size > own:
            multiply(below, 0.0, 1.0, front[own:, :own], PLAIN, root, TRANSPOSED)
            subtract_outer(front[own:, own:], below)
            multiply(panel[own:, :own], 0.0, -1.0, below, PLAIN, root, PLAIN)
            waiting[index] = front
    return True


@compiled
def invert(
    fronts: Ints,
    tree: Tree,
    shared: Floats,
    shared_at: Ints,
    panels: Floats,
    diagonal: Floats,
    links: Floats,
    w: Floats,
    product: Floats,
) -> None:
    """Parents first. It fills `diagonal` and `links` with the blocks of S⁻¹, and `product` with those of Wᵀ S⁻¹."""
    block, nothing = diagonal.shape[1], np.empty((0, 0))
    waiting = [nothing for _ in shared_at]
    for index in fronts:
        inverse = waiting[index] if len(waiting[index]) else _front(tree, index, shared, shared_at)
        waiting[index], panel = nothing, _panel(tree, index, panels)
        size, own = panel.shape
        root, corner = panel[:own, :own], inverse[:own, :own]
        multiply(corner, 0.0, 1.0, root, TRANSPOSED, root, PLAIN)
        if size > own:
            reach, side = panel[own:, :own], inverse[own:, :own]
            multiply_symmetric(side, inverse[own:, own:], reach)
            multiply(corner, 1.0, 1.0, reach, TRANSPOSED, side, PLAIN)

        for row in range(own):
            node, i = (tree.own_starts[index] + row) // block, row % block
            for j in range(i + 1):
                diagonal[node, i, j] = diagonal[node, j, i] = inverse[row, row - i + j]
        for k in range(tree.link_starts[index], tree.link_starts[index + 1]):
            for i in range(block):
                for j in range(block):
                    links[tree.links[k, 0], i, j] = inverse[tree.links[k, 1] + i, tree.links[k, 2] + j]
        _multiply_points(inverse, tree, index, w, product)
        for child in tree.children[tree.child_starts[index] : tree.child_starts[index + 1]]:
            waiting[child] = _front(tree, child, shared, shared_at)
            _hand_down(inverse, waiting[child], _in_parent(tree, child))


@compiled
def substitute(tree: Tree, panels: Floats, values: Floats) -> None:
    """A vector becomes S⁻¹ times itself."""
    fronts, work = len(tree.own_starts) - 1, np.empty(len(values))
    for index in range(fronts):
        panel, unknowns = _panel(tree, index, panels), tree.unknowns[tree.unknown_starts[index] :]
        size, own = panel.shape
        for j in range(own):
            work[j], values[unknowns[j]] = values[unknowns[j]], 0.0
        for i in range(size):
            total = 0.0
            for j in range(own):
                total += panel[i, j] * work[j]
            values[unknowns[i]] += total
    for index in range(fronts - 1, -1, -1):
        panel, unknowns = _panel(tree, index, panels), tree.unknowns[tree.unknown_starts[index] :]
        size, own = panel.shape
        for j in range(own):
            work[j] = 0.0
        for i in range(size):
            value = values[unknowns[i]]
            for j in range(own):
                work[j] += panel[i, j] * value
        for j in range(own):
            values[unknowns[j]] = work[j]


@helper
def _front(tree: Tree, index: int, shared: Floats, shared_at: Ints) -> Floats:
    size, start = tree.unknown_starts[index + 1] - tree.unknown_starts[index], shared_at[index]
    return np.empty((size, size)) if start < 0 else shared[start : start + size * size].reshape((size, size))


@helper
def _panel(tree: Tree, index: int, panels: Floats) -> Floats:
    own = tree.own_starts[index + 1] - tree.own_starts[index]
    return panels[tree.panel_starts[index] : tree.panel_starts[index + 1]].reshape((-1, own))


@helper
def _in_parent(tree: Tree, index: int) -> Places:
    own = tree.own_starts[index + 1] - tree.own_starts[index]
    return tree.in_parent[tree.unknown_starts[index] + own : tree.unknown_starts[index + 1]]


@helper
def _extend_add(parent: Floats, child: Floats, places: Places) -> None:
    own = len(child) - len(places)
    for row in range(len(places)):
        source, target = child[own + row, own:], parent[places[row]]
        for column in range(row + 1):
            target[places[column]] += source[column]


@helper
def _hand_down(parent: Floats, child: Floats, places: Places) -> None:
    own = len(child) - len(places)
    for row in range(len(places)):
        target, source = child[own + row, own:], parent[places[row]]
        for column in range(row + 1):
            target[column] = source[places[column]]


@helper
def _gather(tree: Tree, point: int, blocks: Floats, places: Places, values: Floats) -> int:
    """One point's blocks side by side, without the zeros between them. Returns their width."""
    width = 0
    for k in range(tree.sighting_starts[point], tree.sighting_starts[point + 1]):
        for j in range(blocks.shape[2]):
            places[width] = tree.sightings[k, 1] + j
            for axis in range(3):
                values[axis, width] = blocks[tree.sightings[k, 0], axis, j]
            width += 1
    return width


@helper
def _subtract_points(front: Floats, tree: Tree, index: int, blocks: Floats) -> None:
    places, y = np.empty(len(front), np.uintp), np.empty((3, len(front)))
    for point in range(tree.point_starts[index], tree.point_starts[index + 1]):
        for i in range(_gather(tree, point, blocks, places, y)):
            row, a, b, c = places[i], y[0, i], y[1, i], y[2, i]
            for j in range(i + 1):
                front[row, places[j]] -= a * y[0, j] + b * y[1, j] + c * y[2, j]


@helper
def _multiply_points(inverse: Floats, tree: Tree, index: int, blocks: Floats, product: Floats) -> None:
    places, w, block = np.empty(len(inverse), np.uintp), np.empty((3, len(inverse))), blocks.shape[2]
    for point in range(tree.point_starts[index], tree.point_starts[index + 1]):
        width = _gather(tree, point, blocks, places, w)
        for i in range(width):
            x = y = z = 0.0
            for j in range(width):
                entry = inverse[max(places[i], places[j]), min(places[i], places[j])]
                x, y, z = x + entry * w[0, j], y + entry * w[1, j], z + entry * w[2, j]
            sighting, term = tree.sightings[tree.sighting_starts[point] + i // block, 0], i % block
            product[sighting, 0, term], product[sighting, 1, term], product[sighting, 2, term] = x, y, z
