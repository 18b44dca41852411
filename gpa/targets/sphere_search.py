"""Where spheres of a known radius may be: flat cells are passed over, and the others are tried with a few triples."""

import numpy as np

from gpa.geometry.arrays import Floats, Ints, lengths, squared, transposed
from gpa.targets.held import Held, apart, slots

# Lengths are in radii.
SPACING, _CELL = 0.2, 2.0
# A quarter of a sphere's visible half departs from its plane by 0.08, and some cell holds about that much.
_FLAT = 0.03
_ON_IT = 0.06  # the noise that a sphere may have
_SAMPLES, _TRIPLES, _FEWEST_IN_A_CELL = 20, 10, 7
_NEIGHBOURS, _FEWEST = 96, 18
_BATCH = 4000


def sphere_candidates(held: Held, radius: float) -> Floats:
    """Rough centres, from the held cloud's origin."""
    from scipy.spatial import cKDTree

    thinned = held.thinned(SPACING * radius)
    samples = _samples_of_curved_cells(thinned, radius)
    batches = (samples[start : start + _BATCH].astype(float) / radius for start in range(0, len(samples), _BATCH))
    centres = np.vstack([np.zeros((0, 3)), *map(_best_of_triples, batches)])
    points = thinned.near(centres * radius, 1.3 * radius).whole[:3].T.astype(float) / radius
    if len(points) < _FEWEST:
        return np.zeros((0, 3))
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    points, found = np.vstack([points, np.full(3, 1e9)]), []
    for start in range(0, len(centres), _BATCH):
        own = centres[start : start + _BATCH]
        nearest = tree.query(own, 4 * _NEIGHBOURS, distance_upper_bound=1.25)[1]
        found.append(_confirmed(own, points[_spread(nearest, (nearest < tree.n).sum(axis=1))]))
    centres = np.vstack(found)
    return centres[apart(centres, 0.5)] * radius


def _spread(rows: Ints, counts: Ints) -> Ints:
    """As many of each row as are used, evenly from those that count."""
    steps = np.arange(_NEIGHBOURS) * np.maximum(counts / _NEIGHBOURS, 1.0)[:, None]
    return np.take_along_axis(rows, steps.astype(np.intp), axis=1)


def _samples_of_curved_cells(thinned: Held, radius: float) -> Floats:
    """(cells, samples, 3). A cell with few points repeats them."""
    xyz = thinned.whole[:3]
    keyed = slots(xyz, _CELL * radius, 32).astype(np.uint64) << np.uint64(32)
    keyed |= np.arange(len(keyed), dtype=np.uint64)
    keyed.sort()
    starts = np.flatnonzero(
        np.diff((keyed >> np.uint64(32)).astype(np.uint32), prepend=np.uint32(0), append=np.uint32(0))
    )
    starts, counts = starts[:-1], np.diff(starts)
    starts, counts, curved = starts[counts >= _FEWEST_IN_A_CELL], counts[counts >= _FEWEST_IN_A_CELL], []
    for first in range(0, len(starts), 10 * _BATCH):
        own = slice(first, first + 10 * _BATCH)
        rows = keyed[starts[own, None] + np.arange(_SAMPLES) * counts[own, None] // _SAMPLES].astype(np.uint32)
        samples = xyz.T[rows]
        centred = samples - samples.mean(axis=1, keepdims=True)
        thinnest = np.linalg.eigvalsh(transposed(centred) @ centred)[:, 0] / _SAMPLES
        curved.append(samples[thinnest > (_FLAT * radius) ** 2])
    return np.concatenate([np.zeros((0, _SAMPLES, 3), np.float32), *curved])


def _best_of_triples(samples: Floats) -> Floats:
    """The centres of the unit spheres, through three samples of a cell, on which most of its samples lie."""
    middle, random = samples.mean(axis=1), np.random.default_rng(0)
    samples, thirds = samples - middle[:, None], np.arange(3) * _SAMPLES // 3
    triples = (np.arange(_TRIPLES)[:, None] * 2 + thirds + random.integers(0, 3, (_TRIPLES, 3))) % _SAMPLES
    first, second, third = (samples[:, triples[:, corner]] for corner in range(3))
    a, b = second - first, third - first
    normal = np.cross(a, b)
    area = np.maximum(squared(normal), 1e-12)[..., None]
    to_circle = np.cross(squared(a)[..., None] * b - squared(b)[..., None] * a, normal) / (2 * area)
    depth = np.sqrt(np.maximum(1 - squared(to_circle), 0.0))[..., None] * normal / np.sqrt(area)
    centres = np.concatenate([first + to_circle + depth, first + to_circle - depth], axis=1)
    misses = (squared(centres)[:, :, None] - 2 * centres @ transposed(samples) + squared(samples)[:, None] - 1) / 2
    scores = np.maximum(1 - (misses / (1.5 * _ON_IT)) ** 2, 0.0).mean(axis=2)
    best = np.arange(len(samples)), scores.argmax(axis=1)
    return (middle + centres[best])[scores[best] > 0.55]


def _confirmed(centres: Floats, neighbours: Floats) -> Floats:
    """Fitted to all the points near them. A cap must be there, with nothing inside it."""
    points, shift = neighbours - centres[:, None], np.zeros(centres.shape)
    for width in (4.0, 3.0, 2.0, 2.0):
        distances = lengths(offsets := points - shift[:, None]) + 1e-12
        rays, weights = (
            offsets / distances[..., None],
            np.maximum(1 - ((distances - 1) / (width * _ON_IT)) ** 2, 0) ** 2,
        )
        weighted = transposed(rays * weights[..., None])
        shift += np.linalg.solve(weighted @ rays + 1e-3 * np.eye(3), weighted @ (distances - 1)[..., None])[..., 0]
    count = weights.sum(axis=1) + 1e-12
    mean = weighted.sum(axis=2) / count[:, None]
    breadth = np.linalg.eigvalsh(weighted @ rays / count[:, None, None] - mean[:, :, None] * mean[:, None])[:, 1]
    in_front = (rays @ mean[:, :, None])[..., 0] > 0.5 * lengths(mean)[:, None]
    in_front |= (lengths(mean) < 0.45)[:, None]
    share = (weights * in_front).sum(axis=1) / np.maximum((in_front & (distances < 1.25)).sum(axis=1), 1)
    is_cap = (count > 0.7 * _FEWEST) & (breadth > 0.04) & (share > 0.68)
    return (centres + shift)[is_cap][np.argsort(-(share * count)[is_cap], kind="stable")]
