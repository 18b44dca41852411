"""Points without names, and the triangles that two sets of them have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import Any

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, lengths

ANY_KIND = 0  # kinds above it are sorts of target; each below it is one point that has a name
SIDE_SIGMAS = 3.5  # how far two sides of one length may differ
_TRIANGLES_IN_ALL, _TRIANGLES_EACH = 500_000, (400, 12_000)
_DOUBLES_IN_ALL, _MOST_ALIKE = 3_000_000, 40  # a triangle's doubles beyond these are not listed
_ORDERS = np.array(list(permutations(range(3))))


@dataclass(frozen=True, eq=False)
class Constellation:
    xyz: Floats
    variance: Floats  # of one coordinate
    kind: Ints
    up: Floats  # its scan's z axis
    is_level: bool

    def __len__(self) -> int:
        return len(self.xyz)

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.xyz)

    @cached_property
    def density(self) -> Floats:
        """Points to the square metre about each, were they all on one surface, which is when chance does best."""
        return 2 / np.pi / np.maximum(self.tree.query(self.xyz, 3)[0][:, 2], 1e-9) ** 2

    @cached_property
    def _some_distances(self) -> Floats:
        return np.sort(lengths(self.xyz[:: len(self) // 200 + 1, None] - self.xyz), axis=None)

    def pairs_a_metre(self, length: float) -> float:
        """How many ordered pairs of points are about that far apart, for each metre of tolerance."""
        first, last = np.searchsorted(self._some_distances, [0.7 * length, 1.3 * length])
        return max(int(last - first), 2) * len(self) ** 2 / len(self._some_distances) / (0.6 * length)


def may_be_one(first: Ints, second: Ints) -> Bools:
    return (first == second) | (np.minimum(first, second) == ANY_KIND)


def _triangles(xyz: Floats, most: int) -> Ints:
    """All of them, or else those of each point with its nearest neighbours."""
    from scipy.spatial import cKDTree

    count = len(xyz)
    if count * (count - 1) * (count - 2) <= 6 * most:
        return np.array(list(combinations(range(count), 3)), np.intp).reshape(-1, 3)
    neighbours = int(np.clip(np.sqrt(3 * most / count), 4, count - 1))
    nearest, (first, second) = cKDTree(xyz).query(xyz, neighbours + 1)[1], np.triu_indices(neighbours, 1)
    corners = np.sort([nearest[:, 0 * first], nearest[:, first + 1], nearest[:, second + 1]], axis=0).reshape(3, -1)
    return np.column_stack(np.unravel_index(np.unique(np.ravel_multi_index(corners, (count,) * 3)), (count,) * 3))


def _sides(xyz: Floats, corners: Ints) -> Floats:
    """Each opposite its corner."""
    return lengths(xyz[corners[..., [1, 2, 0]]] - xyz[corners[..., [2, 0, 1]]])


def congruent_triangles(xyz: Floats, variance: Floats, kind: Ints, sets: Sequence[Ints]) -> tuple[Ints, Floats]:
    """Between different sets of rows: (n, 3, 2) corresponding rows, the earlier set's first; and how rare each is."""
    from scipy.spatial import cKDTree

    most = int(np.clip(_TRIANGLES_IN_ALL // len(sets), *_TRIANGLES_EACH))
    own = [rows[_triangles(xyz[rows], most)] for rows in sets]
    owner, corners = np.repeat(np.arange(len(sets)), list(map(len, own))), np.vstack(own)
    if not len(corners):
        return np.zeros((0, 3, 2), np.intp), np.zeros(0)
    sides, reach = _sides(xyz, corners), SIDE_SIGMAS * 2 * float(np.sqrt(np.quantile(variance, 0.8)))
    tree = cKDTree(shapes := np.sort(sides, axis=1), balanced_tree=False)
    pairs, listed = [], int(np.clip(_DOUBLES_IN_ALL // len(shapes), 4, _MOST_ALIKE))
    for start in range(0, len(shapes), 50_000):
        near = tree.query(shapes[start : start + 50_000], listed, p=np.inf, distance_upper_bound=reach)[1]
        row, column = np.nonzero(near < tree.n)
        pairs.append(np.stack([start + row, near[row, column], (near < tree.n).sum(axis=1)[row]]))
    first, second, alike = (found := np.hstack(pairs))[:, owner[found[0]] < owner[found[1]]]
    matched, rarity = [], []
    for order in _ORDERS:  # an isosceles triangle fits in two ways
        rows = np.flatnonzero((np.abs(sides[first] - sides[second][:, order]) < reach).all(axis=1))
        both = np.stack([corners[first[rows]], corners[second[rows]][:, order]], axis=2)
        fits = may_be_one(kind[both[..., 0]], kind[both[..., 1]]).all(axis=1)
        matched.append(both[fits])
        rarity.append(1 / alike[rows[fits]])
    return np.concatenate(matched), np.concatenate(rarity)


def triangles_by_their_edges(large: Constellation, small: Constellation, work: float) -> Ints:
    """(n, 3, 2) as above, however far apart the small set's points lie. `work` limits the distances compared."""
    from scipy.spatial.distance import cdist

    reach = SIDE_SIGMAS * np.sqrt(2 * np.quantile(large.variance, 0.8) + 2 * np.quantile(small.variance, 0.8))
    apart, own = cdist(large.xyz, large.xyz).astype(np.float32), cdist(small.xyz, small.xyz)
    edges, found = np.column_stack(np.triu_indices(len(small), 1)), [np.zeros((0, 3, 2), np.intp)]
    for first, second in np.random.default_rng(0).permutation(edges).tolist():
        starts, ends = np.nonzero((apart > own[first, second] - reach) & (apart < own[first, second] + reach))
        for third in np.argsort(own[first] + own[second], kind="stable")[2:14].tolist():
            row, corner = np.nonzero(np.abs(apart[starts] - np.float32(own[first, third])) < reach)
            fits = np.abs(apart[ends[row], corner] - own[second, third]) < reach
            corners = np.column_stack([starts[row[fits]], ends[row[fits]], corner[fits]])
            found.append(np.stack([corners, np.broadcast_to([first, second, third], corners.shape)], axis=2))
            work -= len(starts) * len(large) + 3000
        if (work := work - apart.size) < 0:
            break
    both = np.concatenate(found)
    return both[may_be_one(large.kind[both[..., 0]], small.kind[both[..., 1]]).all(axis=1)]
