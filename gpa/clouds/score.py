"""One score for a proposed pose between two scans: what supports it, against what it cannot explain.

A large plane fits in many places, so its support grows only with the root of its size. So does the conflict of a
thing that stands where the other scanner saw through, since it may have been moved. A wall there counts in full. So a
room laid on another room scores badly, though its walls agree, and a clean view through a doorway scores well.
"""

from dataclasses import dataclass, fields

import numpy as np

from gpa.clouds.matching import AGREEING, both_ways, holding, on_other_sides, weakest_directions
from gpa.clouds.planes import WALL
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, transposed
from gpa.geometry.models.model import Model

_CLEAR = 2.0  # in tolerances: how far in front of a range a sample must lie to be seen through
# Prices, in units of support. Right poses of real scans have up to a sixth as much conflict as support, a quarter as
# much offset, and three times as many misses.
CONFLICT, _OFFSET, _MISS = 4.0, 0.5, 0.1
A_DOOR = 0.035  # as a share of a small room's surface
_ROUNDED = 0.4  # what the conflict of a person or a bush counts, against that of a smooth face
_SMOOTH = 3.0  # in noises
_PARALLEL = 0.97  # the cosine of 14°
_MOST_QUERIES, _ROUGH_QUERIES = 400, 120
# In sample spacings: how near a sample must be to the other surface, along it and across it.
_NEAR, _TIGHT, _FLUSH = 1.3, 0.2, 0.04


@dataclass(frozen=True)
class Agreement:
    """By pose, over both scans' samples."""

    support: Floats
    conflict: Floats
    misses: Floats  # samples that are near the other surface, but not on it
    offset: Floats  # of smooth faces that run beside each other where they should be one
    one_sided: Floats  # of the conflict, up to a door's worth: what was shut or brought in shows in one scan only
    two_sided: Floats  # of the conflict, that of smooth faces which each scan has as much of
    hold: Floats  # how many supporting samples resist the weakest motion

    @property
    def score(self) -> Floats:
        return self.support - CONFLICT * self.conflict - _OFFSET * self.offset - _MISS * self.misses

    def __getitem__(self, rows: Ints | int) -> "Agreement":
        return Agreement(*(getattr(self, each.name)[rows] for each in fields(self)))


def _by_plane(sketch: Sketch, rows: Ints, chosen: Bools) -> Floats:
    """(poses, planes) counts of the (poses, samples) that are chosen."""
    planes, (pose, sample) = len(sketch.plane_sizes), np.nonzero(chosen)
    plane = sketch.plane[np.broadcast_to(rows, chosen.shape)[pose, sample]]
    return np.bincount(plane + planes * pose, minlength=planes * len(chosen)).reshape(-1, planes).astype(float)


def _conflict(source: Sketch, rows: Ints, through: Bools, is_smooth: Bools) -> Floats:
    """(2, poses): in all, and of smooth faces alone."""
    smooth, rounded = (
        _by_plane(source, rows, through & each) * len(source.points) / len(rows) for each in (is_smooth, ~is_smooth)
    )
    is_wall = source.plane_sizes > WALL * len(source.points)
    of_faces = np.where(is_wall, smooth, np.sqrt(smooth)).sum(axis=1)
    return np.array([of_faces + _ROUNDED * np.sqrt(rounded).sum(axis=1), of_faces])


def _one_way(target: Sketch, source: Sketch, matrices: Floats, rows: Ints, queries: int) -> tuple[Floats, Floats]:
    """`rows` are an even part of the source's samples, in a random order."""
    linear, spacing = np.ascontiguousarray(transposed(matrices[:, :3, :3])), target.spacing
    scale = lengths(linear[:, 0])[:, None]
    points, normals = (
        source.points[rows] @ linear + matrices[:, None, :3, 3],
        source.normals[rows] @ linear / scale[:, None],
    )
    tolerance = np.maximum(_TIGHT * spacing, 2 * np.hypot(target.noise, source.noise * scale))
    is_flat = source.variance[rows] * scale**2 < tolerance**2  # edges and foliage have no normal to compare
    close = target.occupancy.holds(points)

    is_smooth = source.variance[rows] < (_SMOOTH * source.noise) ** 2

    through = [image.sees_through(points, normals, _CLEAR * tolerance) & is_flat for image in target.images]
    suspects = np.any(through, axis=0) & close if through else np.zeros(close.shape, bool)
    # A small thing is easily missed by a pixel, so a sample beside the other's surface is no conflict.
    beside = np.zeros(close.shape, bool)
    distances, nearest = target.tree.query(points[suspects], distance_upper_bound=spacing)
    nearest *= np.isfinite(distances)
    height = np.abs(((target.points[nearest] - points[suspects]) * target.normals[nearest]).sum(axis=1))
    beside[suspects] = np.isfinite(distances) & (height < _CLEAR * np.broadcast_to(tolerance, close.shape)[suspects])
    conflicts = [_conflict(source, rows, each & ~beside, is_smooth) for each in through]
    conflict, of_faces = np.min(conflicts, axis=0) if through else np.zeros((2, len(points)))

    # Of a large overlap, an even part stands for the whole.
    counts = close.sum(axis=1)
    order = np.argsort(~close, axis=1, kind="stable")[:, : np.clip(counts.max(), 1, queries)]
    pose = np.arange(len(points))[:, None]
    points, normals, is_flat, close = (each[pose, order] for each in (points, normals, is_flat, close))
    weight = (len(source.points) / len(rows) * counts / np.maximum(close.sum(axis=1), 1))[:, None]
    distances, nearest = target.tree.query(points, distance_upper_bound=_NEAR * spacing)
    near = close & np.isfinite(distances)
    nearest = nearest * near
    offsets, theirs = target.points[nearest] - points, target.normals[nearest]
    cosine, along = (normals * theirs).sum(axis=2), (offsets * theirs).sum(axis=2)
    gap = np.abs(along + (offsets * normals).sum(axis=2) * np.sign(cosine)) / 2
    supports = near & (np.abs(cosine) > AGREEING) & (gap < tolerance)
    is_flat &= target.variance[nearest] < tolerance**2
    other_side = np.zeros(near.shape, bool)
    if target.scanner is not None and source.scanner is not None:
        other_side = on_other_sides(points, normals, target.scanner, source.scanner @ linear + matrices[:, :3, 3])
    opposite = near & (squared(offsets) - along**2 < (0.8 * spacing) ** 2)
    # The other face of a wall is no miss, unless it lies on the very same plane.
    is_solid = source.is_solid[rows[order]] & target.is_solid[nearest]
    misses = opposite & is_flat & is_solid & np.where(other_side, supports, ~supports)
    supports &= ~other_side
    parallel = opposite & ~other_side & (np.abs(cosine) > _PARALLEL) & is_smooth[order]
    parallel &= target.variance[nearest] < (_SMOOTH * target.noise) ** 2
    is_flush = gap < np.maximum(_FLUSH * spacing, _SMOOTH * np.hypot(target.noise, source.noise * scale))

    on, flush, apart = (
        _by_plane(source, rows[order], each) for each in (supports & is_flat, parallel & is_flush, parallel & ~is_flush)
    )
    support = np.sqrt(on * weight).sum(axis=1)
    offset = np.sqrt(apart * weight * ((apart > 2 * flush) & (apart * weight >= 3))).sum(axis=1)
    sums = [support, conflict, (misses * weight).sum(axis=1), offset, of_faces]
    return np.array(sums), holding(points, normals, theirs, supports * is_flat * weight)


def agreement(target: Sketch, source: Sketch, target_from_source: Floats, model: Model) -> Agreement:
    there, one = _one_way(target, source, target_from_source, source.even, _MOST_QUERIES)
    back, other = _one_way(source, target, np.linalg.inv(target_from_source), target.even, _MOST_QUERIES)
    held, moving = (both_ways(np.concatenate([one[:, part], other[:, part]]), target_from_source) for part in (0, 1))
    support, conflict, misses, offset, _ = there + back
    one_sided = np.minimum(np.abs(there[1] - back[1]), A_DOOR * max(len(target.points), len(source.points)))
    hold = weakest_directions(held, moving, model)[0][:, 0] * moving[:, 0, 0]
    return Agreement(support, conflict, misses, offset, one_sided, 2 * np.minimum(there[4], back[4]), hold)


def rough_score(target: Sketch, source: Sketch, target_from_source: Floats) -> Floats:
    """From a third of the samples, and at half the prices, for poses that are not yet tight."""
    sums = _one_way(target, source, target_from_source, source.even[::3], _ROUGH_QUERIES)[0]
    sums += _one_way(source, target, np.linalg.inv(target_from_source), target.even[::3], _ROUGH_QUERIES)[0]
    return sums[0] - (CONFLICT * sums[1] + _MISS * sums[2]) / 2
