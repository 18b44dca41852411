"""Which scans overlap, at given poses, and which of those pairs are worth matching."""

import numpy as np
from scipy.spatial import cKDTree

from gpa.adjustment.observations.cloud_links import relative
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats, Groups, Ints, lengths, transposed
from gpa.geometry.poses import Poses
from gpa.geometry.transform import moved

_NEAREST = 40
_PROBES = 128
# Each scan keeps its best few overlaps, and a few more spread over the rest: those stop the slow drift of a chain.
_BEST, _SPREAD = 3, 3


def first_rows(values: np.ndarray, count: int) -> np.ndarray:
    """Exactly `count` rows, repeating a short array."""
    return values[:count] if len(values) >= count else values.take(np.arange(count), axis=0, mode="wrap")


def nearby_pairs(sketches: list[Sketch], matrices: Floats, frames: Ints) -> tuple[Ints, Ints]:
    """Pairs (first < second) in one frame whose extents may touch: a bounded number a scan."""
    middles = moved(matrices, np.array([sketch.points.mean(axis=0) for sketch in sketches]))
    radii = np.array([sketch.radius for sketch in sketches]) * np.cbrt(np.linalg.det(matrices))
    keys = [np.zeros(0, np.intp)]
    members = Groups(frames, int(frames.max()) + 1)
    for frame in np.flatnonzero(members.counts > 1).tolist():
        scans = members.rows_of(frame)
        near = scans[cKDTree(middles[scans]).query(middles[scans], min(_NEAREST + 1, len(scans)))[1]]
        one, other = np.repeat(scans, near.shape[1]), near.ravel()
        touching = (one != other) & (lengths(middles[one] - middles[other]) < 2 * (radii[one] + radii[other]))
        keys.append((np.minimum(one, other) * len(frames) + np.maximum(one, other))[touching])
    return np.divmod(np.unique(np.concatenate(keys)), len(frames))


def overlaps(sketches: list[Sketch], poses: Poses, first: Ints, second: Ints) -> Floats:
    """(2, pairs): roughly the share of the second scan that lies on the first, and the reverse."""
    probes = np.array([sketch.points[first_rows(sketch.even, _PROBES)] for sketch in sketches])
    targets, sources = np.concatenate([first, second]), np.concatenate([second, first])
    matrices, by_target = relative(poses, targets, sources), Groups(targets, len(sketches))
    shares = np.zeros(len(targets))
    for target in np.flatnonzero(by_target.counts).tolist():
        rows = by_target.rows_of(target)
        places = (
            probes[sources[rows]] @ np.ascontiguousarray(transposed(matrices[rows, :3, :3]))
            + matrices[rows, None, :3, 3]
        )
        shares[rows] = sketches[target].occupancy.holds(places).mean(axis=1)
    return shares.reshape(2, -1)


def worth_matching(first: Ints, second: Ints, overlap: Floats, count: int, least: float) -> Ints:
    """The chosen pairs' rows. The best spanning forest is among them, so whatever can be connected is."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    rows = np.flatnonzero(overlap >= least)
    rows = rows[np.argsort(-overlap[rows], kind="stable")]
    forest = minimum_spanning_tree(
        csr_array((np.arange(1.0, len(rows) + 1), (first[rows], second[rows])), shape=(count, count))
    )
    chosen = [rows[forest.data.astype(np.intp) - 1]]
    both = np.repeat(rows, 2)
    by_scan = Groups(np.column_stack([first[rows], second[rows]]).ravel(), count)
    for scan in range(count):
        own = both[by_scan.rows_of(scan)]
        rest = own[_BEST:][overlap[own[_BEST:]] >= overlap[own[:1]].sum() / 3]
        chosen += [
            own[:_BEST],
            rest[np.unique(np.linspace(0, len(rest) - 1, _SPREAD + 1)[1:].astype(np.intp))] if len(rest) else rest,
        ]
    return np.unique(np.concatenate(chosen))
