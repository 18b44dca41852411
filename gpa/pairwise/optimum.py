"""The global least-squares optimum within a family, with no starting values.

It replaces the genetic search of Paláncz et al. (2010): attitudes all round are scored with their best scales, and
the best few, with the algebraic solutions, are refined together.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpa.geometry.arrays import Floats, lengths, squared
from gpa.geometry.models.model import STRETCHES, TILTS, Affine, Model
from gpa.geometry.moments import Moments
from gpa.geometry.transform import nearest_rotation
from gpa.pairwise.quadratic import Family, Quadratic

_ATTITUDES = 600
_REFINED = 16
_ONE_STEP = 1e-3  # of the points' spread; from so near, one step leaves about the square of it


@dataclass(frozen=True)
class Solution:
    rotation: Floats
    scales: Floats
    converged: bool = True

    @property
    def is_proper(self) -> bool:
        return bool(np.linalg.det(self.rotation) > 0 and (self.scales > 0).all())


@lru_cache(maxsize=8)
def _attitudes(dimension: int, model: Model) -> Floats:
    matrices = np.random.default_rng(0).normal(size=(_ATTITUDES, dimension, dimension))
    return model.rotation(matrices if model.has(TILTS) else matrices[:60])


def minima(quadratic: Quadratic, family: Family, moments: Moments) -> list[Solution]:
    """Local minima, the lowest first. Mirror images are among them where a scale wants to be negative."""
    attitudes = _attitudes(family.dimension, family.model)
    scores = quadratic.excess(family.linear(attitudes, np.maximum(quadratic.best_scales(family, attitudes), 0.0)))
    starts = [family.model.rotation(moments.cross), *attitudes[np.argsort(scores)[:_REFINED]]]
    if family.model.has(STRETCHES):
        starts += _algebraic_rotations(family, moments)
    rotations, scales = quadratic.descend(family, np.array(starts), quadratic.best_scales(family, np.array(starts)))
    order = np.argsort(quadratic.excess(family.linear(rotations, scales)), kind="stable")
    return [Solution(*family.with_positive_scales(rotations[index], scales[index])) for index in order]


def nearest_optima(
    moments: Moments, rotation: Floats, scales: Floats, dimension: int, *, source_axes: bool = False
) -> tuple[Floats, Floats]:
    """The nine-parameter fits of many pairs at once, each from a start: (pairs, 3, 3) rotations and (pairs, 3) scales.

    In the plane, z takes the mean of the two scales.
    """
    family, axes = Family(Affine(), dimension, source_axes), slice(dimension)
    quadratic, start = (
        Quadratic.isotropic(moments.only(dimension=dimension)),
        (rotation[:, axes, axes], scales[:, axes]),
    )
    turned, stretched, gain = quadratic.stepped(family, *start, 1e-15)
    if len(far := np.flatnonzero(gain > _ONE_STEP**2 * squared(quadratic.goal))):
        turned[far], stretched[far] = quadratic.only(far).descend(family, start[0][far], start[1][far])
    rotation, scales = rotation.copy(), np.sqrt(np.abs(stretched[:, :1] * stretched[:, 1:2])).repeat(3, axis=1)
    rotation[:, axes, axes], scales[:, axes] = turned, stretched
    return rotation, scales


def nine_parameter_fits(moments: Moments, model: Model) -> Floats:
    """(pairs, 3, 3) maps R diag(s), each from its general linear fit. A mirror image stays the general fit."""
    linear = model.seeding_fit(moments)
    if (proper := np.linalg.det(linear) > 0).any():
        start, dimension = model.nearest(linear[proper]), 3 if model.has(TILTS) else 2
        rotation, scales = nearest_optima(moments.only(proper), *start, dimension, source_axes=True)
        linear[proper] = rotation * scales[:, None, :]
    return linear


def _algebraic_rotations(family: Family, moments: Moments) -> list[Floats]:
    """Exact on exact data: one from the general linear fit, one from its part in the points' main plane."""
    general = Affine().seeding_fit(moments)
    sizes = lengths(general.T if family.source_axes else general)
    found = [nearest_rotation(family.linear(general, 1 / np.maximum(sizes, 1e-100)))]
    if family.dimension > 2:
        plane = np.linalg.eigh(moments.source)[1][:, 1:]
        image = general @ plane
        # R keeps the plane's two axes orthonormal, which is linear in s² (source axes) or in 1/s² (target axes).
        rows, wanted = (plane, image.T @ image) if family.source_axes else (image, np.eye(plane.shape[1]))
        squares = np.linalg.lstsq((rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1).T, wanted.ravel())[0]
        found.append(nearest_rotation(family.linear(image @ plane.T, np.sqrt(np.abs(squares)))))
    return found
