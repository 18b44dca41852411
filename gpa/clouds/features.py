"""Keypoints with local shape descriptors, after FPFH (Rusu et al. 2009).

FPFH needs normals that point to the seen side, and a cloud does not say which side that is. These histograms use only
angles that are the same for either sign, and keep the near and the far neighbours apart to make up for it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from gpa.clouds.planes import fit_planes
from gpa.clouds.surface import Sketch
from gpa.clouds.thinning import one_a_voxel
from gpa.geometry.arrays import Floats, lengths

_RADIUS = 5.0  # in keypoint spacings
_SHELLS, _BINS = 3, 6
_NEIGHBOURS = 10
_WORDS = 48


@dataclass(frozen=True)
class Keypoints:
    points: Floats
    normals: Floats
    descriptors: np.ndarray  # float32, of unit length
    spacing: float


def keypoints(sketch: Sketch, spacing: float, levelled: bool) -> Keypoints:
    points = sketch.points[one_a_voxel(sketch.points, spacing, len(sketch.points))]
    planes = fit_planes(sketch.points[sketch.tree.query(points, _NEIGHBOURS)[1]])
    normals = planes.normals
    pairs = cKDTree(points, balanced_tree=False).query_pairs(_RADIUS * spacing, output_type="ndarray")
    one, other = np.concatenate([pairs[:, 0], pairs[:, 1]]), np.concatenate([pairs[:, 1], pairs[:, 0]])
    offsets = (points.take(pairs[:, 1], axis=0) - points.take(pairs[:, 0], axis=0)).astype("f4")
    distance = np.maximum(lengths(offsets), np.float32(1e-6 * spacing))
    first, second = (normals.astype("f4").take(ends, axis=0) for ends in pairs.T)
    rise, fall = (np.einsum("ni,ni->n", each, offsets) / distance for each in (first, second))
    agreement = np.einsum("ni,ni->n", first, second)

    def angle(sine: Floats) -> Floats:
        return np.sqrt(np.abs(sine))  # finer bins where surfaces are nearly flat

    tilt = angle(np.sqrt(np.maximum(1 - agreement**2, 0)))
    # The two rises have opposite signs on a bend and like signs on a step, whichever way the normals point.
    bend = 0.5 + 0.5 * np.cbrt(rise * fall * np.sign(agreement))
    measures = [
        np.concatenate([angle(rise), angle(fall)]),
        np.concatenate([angle(fall), angle(rise)]),
        np.tile(tilt, 2),
        np.tile(bend, 2),
    ]
    if levelled:
        slope = offsets[:, 2] / distance
        measures += [np.concatenate([1 + slope, 1 - slope]) / 2, np.abs(normals[other, 2])]
    row = (
        one * _SHELLS + np.tile(np.minimum((distance * (_SHELLS / _RADIUS / spacing)).astype(np.intp), _SHELLS - 1), 2)
    ) * _BINS
    size = len(points) * _SHELLS * _BINS
    counts = np.hstack(
        [
            np.bincount(row + np.minimum((each * _BINS).astype(np.intp), _BINS - 1), minlength=size).reshape(
                -1, _SHELLS, _BINS
            )
            for each in measures
        ]
    )
    own = (counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)).reshape(len(points), -1).astype("f4")

    close = np.tile(distance < _RADIUS / 2 * spacing, 2)
    blur = csr_array((np.ones(close.sum(), "f4"), (one[close], other[close])), shape=(len(points), len(points)))
    descriptors = np.sqrt(own + blur @ own / np.maximum(blur.sum(axis=1), 1)[:, None]).astype("f4")
    return Keypoints(points, normals, descriptors / np.maximum(lengths(descriptors), 1e-9)[:, None], spacing)


def vocabulary(some: list[Keypoints]) -> np.ndarray:
    """Typical descriptors, by a few rounds of k-means."""
    pool = np.concatenate([each.descriptors[:: max(len(each.descriptors) * len(some) // 6000, 1)] for each in some])
    words = pool[np.linspace(0, len(pool) - 1, _WORDS).astype(np.intp)]
    for _ in range(4):
        words = np.eye(_WORDS, dtype="f4")[np.argmax(pool @ words.T, axis=1)].T @ pool
        words /= np.maximum(lengths(words), 1e-9)[:, None]
    return words


def summary(features: Keypoints, words: np.ndarray) -> np.ndarray:
    """A whole scan's descriptors as one unit vector (VLAD; Jégou et al. 2010)."""
    word = np.argmax(features.descriptors @ words.T, axis=1)
    total = (np.eye(_WORDS, dtype="f4")[word].T @ (features.descriptors - words[word])).ravel()
    total = np.sign(total) * np.sqrt(np.abs(total))
    return total / max(float(np.linalg.norm(total)), 1e-9)


def likeness(summaries: list[np.ndarray]) -> Floats:
    """(scans, scans). It only decides which pairs are tried first."""
    return np.array(summaries) @ np.array(summaries).T
