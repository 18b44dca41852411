"""A model is a family of transforms R diag(s) x + t.

A step has up to nine terms: shifts (3), turns about the world's axes (3), a common log-scale (1), and log-scale
differences (2). Each model frees some of them, so scans of different models share one system.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, lengths, transposed
from gpa.geometry.moments import Moments, is_wide, trace
from gpa.geometry.transform import nearest_heading, nearest_rotation

SHIFTS, TILTS, HEADING, SCALE, STRETCHES = (0, 1, 2), (3, 4), (5,), (6,), (7, 8)
OF_Z_ALONE = (2, 8)
# Columns: the log-scales along x, y, z that each of the three scale terms adds.
SCALE_BASIS = np.array([[1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 0.0, -2.0]])


@dataclass(frozen=True)
class Model:
    name: ClassVar[str]
    frees: ClassVar[tuple[int, ...]]  # which of the nine terms are unknown
    points_needed: ClassVar[int]  # how many points in general position place a scan
    degenerate_shape: ClassVar[str] = "collinear"  # of points that do not

    @cached_property
    def terms(self) -> Ints:
        return np.array(self.frees)

    @property
    def parameters(self) -> tuple[str, ...]:
        scales = ("sx", "sy", "sz") if self.has(STRETCHES) else ("scale",)
        return tuple(("tx", "ty", "tz", "rx", "ry", "rz", *scales)[term] for term in self.frees)

    def has(self, terms: tuple[int, ...]) -> bool:
        return set(terms) <= set(self.frees)

    def rotation(self, matrices: Floats) -> Floats:
        """Of the rotations that the model allows, the one that maximises tr(Rᵀ M)."""
        return nearest_rotation(matrices)

    def width(self, scatter: Floats, spread: Floats) -> Floats:
        """How far points are from the degenerate shape. `spread` is along the axes of their scatter, ascending."""
        return spread[..., 1]

    def is_fixed_by(self, scatter: Floats, noise: Floats | float = 0.0) -> Bools:
        """Whether points with this (..., k, k) second moment place a scan."""
        spread = np.sqrt(np.maximum(np.linalg.eigvalsh(scatter), 0.0))
        return is_wide(self.width(scatter, spread), spread[..., -1], noise)

    def held_in(self, dimension: int) -> tuple[int, ...]:
        """Those of its terms that have no meaning there."""
        return tuple(term for term in OF_Z_ALONE if term in self.frees and dimension == 2)

    def fit(self, moments: Moments) -> tuple[Floats, Floats]:
        """R and c (..., 1) of target ≈ c R source + t: weighted extended orthogonal Procrustes (Akca 2003, 2.4)."""
        rotation = self.rotation(moments.cross)  # eqs. 51 and 52
        scale = (rotation * moments.cross).sum(axis=(-2, -1)) / np.maximum(trace(moments.source), 1e-100)  # eq. 53
        return rotation, scale[..., None] if self.has(SCALE) else np.ones((*scale.shape, 1))

    def seeding_fit(self, moments: Moments) -> Floats:
        """A linear part fit to be chained. Its scale is the ratio of the two sizes, which noise does not shrink."""
        rotation = self.rotation(moments.cross)
        return moments.size_ratio[..., None, None] * rotation if self.has(SCALE) else rotation

    def nearest(self, linear: Floats) -> tuple[Floats, Floats]:
        """The rotations (..., 3, 3) and scales (..., 3) of the model that are closest to general linear maps."""
        scale = lengths(transposed(linear))
        if not self.has(STRETCHES):
            scale = np.cbrt(scale.prod(axis=-1, keepdims=True)).repeat(3, axis=-1)
        return self.rotation(linear / scale[..., None, :]), scale if self.has(SCALE) else np.ones(scale.shape)

    def motion(self, levers: Floats, rotation: Floats) -> Floats:
        """The Jacobian: how far a step moves points at `levers` (n, 3) from their scan's centre, (n, 3, terms)."""
        x, y, z = levers.T
        full = np.zeros((len(levers), 3, max(self.frees[-1] + 1, 6)))
        full[:, 0, 0] = full[:, 1, 1] = full[:, 2, 2] = 1.0
        full[:, 0, 4], full[:, 0, 5] = z, -y
        full[:, 1, 3], full[:, 1, 5] = -z, x
        full[:, 2, 3], full[:, 2, 4] = y, -x
        if self.has(STRETCHES):
            full[:, :, 6:] = (rotation * (levers[:, None, :] @ rotation)) @ SCALE_BASIS
        elif self.has(SCALE):
            full[:, :, 6] = levers
        return full if len(self.terms) == full.shape[2] else full.take(self.terms, axis=2)


class Levelled(Model):
    name, points_needed, degenerate_shape = "levelled", 2, "on one plumb line"
    frees: ClassVar[tuple[int, ...]] = SHIFTS + HEADING

    def rotation(self, matrices: Floats) -> Floats:
        return nearest_heading(matrices)

    def width(self, scatter: Floats, spread: Floats) -> Floats:
        return np.sqrt(scatter[..., 0, 0] + scatter[..., 1, 1])


class Rigid(Model):
    name, frees, points_needed = "rigid", SHIFTS + TILTS + HEADING, 3


class Similarity(Model):
    name, frees, points_needed = "similarity", Rigid.frees + SCALE, 3


class Affine(Model):
    name, frees, points_needed, degenerate_shape = "affine", Similarity.frees + STRETCHES, 4, "coplanar"

    def width(self, scatter: Floats, spread: Floats) -> Floats:
        return spread[..., 0]

    def seeding_fit(self, moments: Moments) -> Floats:
        """The general linear map, since nine-parameter maps are not closed under composition."""
        return moments.cross @ np.linalg.pinv(moments.source, rcond=1e-14, hermitian=True)
