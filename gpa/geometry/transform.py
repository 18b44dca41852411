"""Transforms as immutable values.

Conventions, for the whole package: matrices are homogeneous, row-major, and act on column vectors.
A name says the direction: `world_from_scan @ scan_from_target` is `world_from_target`.
"""

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError
from gpa.geometry.arrays import Floats, as_floats, lengths, times


class Transform:
    """The map x ↦ linear x + translation, in k dimensions."""

    __slots__ = ("_matrix",)

    def __init__(self, matrix: ArrayLike) -> None:
        """`matrix` is (k + 1, k + 1) with the last row (0, ..., 0, 1)."""
        values = as_floats(matrix, "a transform").copy()
        if values.ndim != 2 or values.shape[0] != values.shape[1] or len(values) < 3:
            raise InputError(f"a transform has shape {values.shape}; give a 4×4 matrix")
        if not np.isfinite(values).all():
            raise InputError("a transform holds NaN or infinity; give finite numbers")
        last = np.eye(len(values))[-1]
        if np.abs(values[-1] - last).max() > 1e-9:
            remedy = "if it holds the translation, transpose the matrix"
            raise InputError(f"a transform's last row is {values[-1].tolist()}, not {last.tolist()}; {remedy}")
        values[-1] = last
        values.flags.writeable = False
        self._matrix = values

    @classmethod
    def identity(cls, dimension: int = 3) -> "Transform":
        return cls(np.eye(dimension + 1))

    @classmethod
    def from_parts(cls, linear: ArrayLike, translation: ArrayLike) -> "Transform":
        return cls(homogeneous(np.asarray(linear, dtype=float), np.asarray(translation, dtype=float)))

    @property
    def matrix(self) -> Floats:
        return self._matrix

    @property
    def linear(self) -> Floats:
        return self._matrix[:-1, :-1]

    @property
    def translation(self) -> Floats:
        return self._matrix[:-1, -1]

    def inverse(self) -> "Transform":
        try:
            linear = np.linalg.inv(self.linear)
        except np.linalg.LinAlgError:
            raise InputError("a transform is singular and has no inverse; check its matrix") from None
        return Transform.from_parts(linear, -linear @ self.translation)

    def __matmul__(self, other: "Transform") -> "Transform":
        if not isinstance(other, Transform):
            return NotImplemented
        return Transform(self._matrix @ other._matrix)

    def apply(self, points: ArrayLike) -> Floats:
        """Move (..., k) points."""
        xyz, k = np.asarray(points, dtype=np.float64), len(self.linear)
        if xyz.shape[-1:] != (k,):
            raise InputError(f"the points have shape {xyz.shape}; give them as rows of {k} coordinates")
        moved = xyz @ self.linear.T
        moved += self.translation
        return moved

    def apply_to_normals(self, normals: ArrayLike) -> Floats:
        """Turn (..., k) normals so that they stay normal to their surface and keep their length."""
        given = np.asarray(normals, dtype=np.float64)
        turned = given @ np.linalg.inv(self.linear)
        length = lengths(turned)
        return turned * (lengths(given) / np.where(length > 0, length, 1.0))[..., None]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transform) and np.array_equal(self._matrix, other._matrix)

    def __hash__(self) -> int:
        return hash((self._matrix + 0.0).tobytes())

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Floats:
        return np.array(self._matrix, dtype=dtype)

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return Transform, (self._matrix,)

    def __repr__(self) -> str:
        return f"Transform({self._matrix.tolist()})"


def homogeneous(linear: Floats, translation: Floats) -> Floats:
    """(..., k + 1, k + 1) matrices from (..., k, k) and (..., k)."""
    k = linear.shape[-1]
    matrix = np.zeros((*linear.shape[:-2], k + 1, k + 1))
    matrix[..., :k, :k] = linear
    matrix[..., :k, k] = translation
    matrix[..., k, k] = 1.0
    return matrix


def moved(matrices: Floats, points: Floats) -> Floats:
    """Each of (..., 3) points by its own (..., 4, 4) matrix."""
    return times(matrices[..., :3, :3], points) + matrices[..., :3, 3]


def skew(vectors: Floats) -> Floats:
    """The (..., 3, 3) matrices [v]× with [v]× u = v × u."""
    matrix = np.zeros((*vectors.shape, 3))
    for row, column, axis in ((2, 1, 0), (0, 2, 1), (1, 0, 2)):
        matrix[..., row, column] = vectors[..., axis]
        matrix[..., column, row] = -vectors[..., axis]
    return matrix


def rotation_from_vector(vectors: Floats) -> Floats:
    """Rodrigues' formula: (..., 3) axis-angle vectors to (..., 3, 3) rotations."""
    angle = lengths(vectors)[..., None, None]
    cross = skew(vectors)
    return np.eye(3) + np.sinc(angle / np.pi) * cross + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * (cross @ cross)


def nearest_rotation(matrices: Floats) -> Floats:
    """The rotation R that maximises tr(Rᵀ M), never a reflection (Zeng 2015, eq. 43). Any dimension."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def nearest_heading(matrices: Floats) -> Floats:
    """As `nearest_rotation`, among the turns in the plane of the first two axes."""
    angle = np.arctan2(matrices[..., 1, 0] - matrices[..., 0, 1], matrices[..., 0, 0] + matrices[..., 1, 1])
    rotation = np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape).copy()
    rotation[..., 0, 0] = rotation[..., 1, 1] = np.cos(angle)
    rotation[..., 1, 0] = np.sin(angle)
    rotation[..., 0, 1] = -np.sin(angle)
    return rotation
