"""Guesses at the pose between two scans. There is no random sampling, so the same scans give the same guesses."""

import numpy as np

from gpa.clouds.features import Keypoints
from gpa.clouds.overlap import first_rows
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats, Ints, lengths, squared, transposed
from gpa.geometry.models.model import TILTS, Model
from gpa.geometry.moments import Moments
from gpa.geometry.transform import homogeneous

_CORRESPONDENCES, _SEEDS, _COMPANIONS = 700, 60, 16
_TOLERANCE = 1.2  # in keypoint spacings


def _distances(points: Floats) -> Floats:
    single = points.astype("f4")
    table = single @ (-2 * single.T)
    table += squared(single)
    table += squared(single)[:, None]
    return np.sqrt(np.maximum(table, 0, out=table), out=table)


def correspondences(target: Keypoints, source: Keypoints) -> tuple[Ints, Ints]:
    """Rows of the target and of the source that look alike: mutual choices first, then the most distinct."""
    similarity = source.descriptors @ target.descriptors.T
    forward, backward = similarity.argmax(axis=1), (target.descriptors @ source.descriptors.T).argmax(axis=1)
    sources = np.arange(len(forward))
    best = similarity[sources, forward]
    distinct = (1 - best) / (1 - similarity.mean(axis=1) + 1e-6)
    chosen = np.argsort(distinct + (backward[forward] != sources), kind="stable")[:_CORRESPONDENCES]
    return forward[chosen], chosen


def from_features(
    target: Keypoints, source: Keypoints, pairs: tuple[Ints, Ints], model: Model, scale: float = 1.0
) -> tuple[Floats, Floats]:
    """Poses from sets of correspondences that keep their distances, and how many support each.

    Two true correspondences agree with the same others, so companions are ranked by how many partners they share
    with the seed (second-order compatibility; Chen et al. 2022).
    """
    there, here = target.points[pairs[0]] / target.spacing, scale * source.points[pairs[1]] / target.spacing
    apart = _distances(there)
    agree = (np.abs(apart - _distances(here)) < _TOLERANCE) & (apart > 2 * _TOLERANCE)
    normals = target.normals[pairs[0]].astype("f4"), source.normals[pairs[1]].astype("f4")
    agree &= np.abs(np.abs(normals[0] @ normals[0].T) - np.abs(normals[1] @ normals[1].T)) < 0.25
    if not model.has(TILTS):
        climb = (there[:, 2] - here[:, 2]).astype("f4")
        agree &= np.abs(climb - climb[:, None]) < _TOLERANCE
    table = agree.astype("f4")
    degree = table.sum(axis=1)
    # Half of the seeds are the best connected; the others are spread, so that a second good pose is found too.
    ranked = np.argsort(-(table @ degree), kind="stable")
    seeds = np.unique(
        np.concatenate([ranked[: _SEEDS // 2], ranked[_SEEDS // 2 :: max(len(ranked) // _SEEDS, 1)][: _SEEDS // 2]])
    )
    shared = (table[seeds] @ table) * table[seeds]
    sets = np.column_stack([seeds, np.argsort(-shared, axis=1, kind="stable")[:, :_COMPANIONS]])
    within = table[sets[:, :, None], sets[:, None, :]]
    weight = (within @ within.sum(axis=2)[:, :, None])[:, :, 0].astype(float)
    moments = Moments.of(
        here[sets], there[sets], (weight / np.maximum(weight.max(axis=1, keepdims=True), 1)) ** 4 + 1e-9
    )
    products = (there[:, :, None] * here[:, None, :]).reshape(-1, 9)
    for _ in range(2):
        linear = model.rotation(moments.cross)
        misfit = squared(here @ np.ascontiguousarray(transposed(linear)) + moments.translation(linear)[:, None] - there)
        inliers = (misfit < (1.5 * _TOLERANCE) ** 2) + 1e-9
        share = inliers / inliers.sum(axis=1, keepdims=True)
        means = share @ here, share @ there
        cross = (share @ products).reshape(-1, 3, 3) - means[1][:, :, None] * means[0][:, None, :]
        moments = Moments(moments.weight, *means, moments.source, moments.target, cross)
    linear = model.rotation(moments.cross)
    return homogeneous(scale * linear, moments.translation(linear) * target.spacing), inliers.sum(axis=1)


def rough_merit(target: Sketch, source: Sketch, matrices: Floats, probes: int = 96) -> Floats:
    """Quick enough for hundreds of guesses: the samples that land on the other scan, less those in its empty space."""
    merit = np.zeros(len(matrices))
    for fixed, moving, each in ((target, source, matrices), (source, target, np.linalg.inv(matrices))):
        places = (
            first_rows(moving.points, probes) @ np.ascontiguousarray(transposed(each[:, :3, :3])) + each[:, None, :3, 3]
        )
        merit += fixed.occupancy.holds(places).mean(axis=1)
        if len(fixed.images) == 1:
            normals = (
                first_rows(moving.normals, probes)
                @ transposed(each[:, :3, :3])
                / lengths(each[:, None, :3, 0])[..., None]
            )
            merit -= 4 * fixed.images[0].sees_through(places, normals, 2 * fixed.spacing).mean(axis=1)
    return merit


def separation(matrices: Floats, others: Floats, source: Sketch) -> Floats:
    """(matrices, others): how far apart two poses put the source, RMS, in the target's unit."""
    spread = source.points.mean(axis=0) + source.radius * np.vstack([np.eye(3), -np.eye(3)])
    one, other = (
        (spread @ transposed(each[:, :3, :3]) + each[:, None, :3, 3]).reshape(len(each), -1)
        for each in (matrices, others)
    )
    return lengths(one[:, None] - other) / np.sqrt(len(spread))


def distinct(matrices: Floats, merit: Floats, source: Sketch, apart: float, most: int) -> Ints:
    """The best few that are not near a better one."""
    order = np.argsort(-merit, kind="stable")[: 12 * most]
    near = separation(matrices[order], matrices[order], source) < apart
    kept: list[int] = []
    for index in range(len(order)):
        if len(kept) < most and not near[index, kept].any():
            kept.append(index)
    return order[kept]
