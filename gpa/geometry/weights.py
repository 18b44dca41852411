"""The stochastic model: every way of stating precision becomes one covariance a point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError
from gpa.geometry.arrays import Bools, Floats, all_in_row, as_floats, lengths, on_axes, padded, transposed

ARCSECOND = np.pi / 648_000
# Overhead, a horizontal angle's error moves the target nowhere. No real target is known that well.
_LEAST_COSINE = 0.01
_LONGEST_SIGHT = 1e5


@dataclass(frozen=True)
class Instrument:
    """A polar instrument at the origin of its scan: one sigma for ranges, one for both angles."""

    range: float
    angle_arcsec: float
    ppm: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.range < np.inf and 0 < self.angle_arcsec < np.inf and 0 <= self.ppm < np.inf):
            raise InputError(f"{self} is not possible; give a positive range and angle_arcsec")

    def covariances(self, xyz: Floats) -> Floats:
        """(n, 3, 3) covariances, propagated from range, horizontal angle and vertical angle."""
        distance = lengths(xyz)
        if len(xyz) and np.median(distance) > _LONGEST_SIGHT:
            raise InputError(
                f"range and angle sigmas need coordinates centred on the instrument, but these lie "
                f"{np.median(distance):.3g} from their origin; give a plain sigma instead"
            )
        azimuth = np.arctan2(xyz[:, 1], xyz[:, 0])
        elevation = np.arctan2(xyz[:, 2], np.hypot(xyz[:, 0], xyz[:, 1]))
        cos, sin = np.cos(elevation), np.sin(elevation)
        along = np.stack([cos * np.cos(azimuth), cos * np.sin(azimuth), sin], axis=1)
        across = np.stack([-np.sin(azimuth), np.cos(azimuth), np.zeros(len(xyz))], axis=1)
        # A sighting of the station itself has no direction, so it is as good as a range every way.
        lateral = np.where(distance > self.range, distance * self.angle_arcsec * ARCSECOND, self.range)
        sigmas = [self.range + self.ppm * 1e-6 * distance, lateral * np.maximum(cos, _LEAST_COSINE), lateral]
        root = np.stack([along, across, np.cross(along, across)], axis=2) * np.transpose(sigmas)[:, None, :]
        return root @ transposed(root)


Sigma = ArrayLike | Instrument


def positive_definite(covariance: Floats) -> Bools:
    """Which of (n, k, k) matrices are symmetric and positive definite to working precision."""
    sound = all_in_row(np.isfinite(covariance))
    safe = np.where(sound[:, None, None], covariance, 0.0)
    scale = np.abs(safe).max(axis=(1, 2))
    symmetric = np.abs(safe - transposed(safe)).max(axis=(1, 2)) <= 1e-9 * scale
    return sound & symmetric & (np.linalg.eigvalsh(safe)[:, 0] > 1e-15 * scale)


def covariances(
    xyz: Floats,
    what: str,
    *,
    weight: ArrayLike | None = None,
    sigma: Sigma | None = None,
    covariance: ArrayLike | None = None,
    exact_allowed: bool = False,
) -> Floats | None:
    """(n, k, k) covariances for (n, k) points, or None where nothing is stated.

    `sigma` is one number, one an axis (k,), one a point (n,) or (n, 1), (n, k), or an Instrument.
    A `weight` divides the covariance. With `exact_allowed`, a zero sigma marks a coordinate without error.
    """
    n, k = xyz.shape
    if sigma is not None and covariance is not None:
        raise InputError(f"{what} has both sigma and covariance; give one of them")
    if isinstance(sigma, Instrument):
        if k > 3:
            raise InputError(f"{what} has {k} dimensions, in which no instrument measures; give a plain sigma")
        result = sigma.covariances(padded(xyz, 3))[:, :k, :k]
    elif sigma is not None:
        result = np.eye(k) * _axis_sigmas(sigma, n, k, what, exact_allowed)[:, None, :] ** 2
    elif covariance is not None:
        result = _checked_covariances(covariance, n, k, what, exact_allowed)
    elif weight is not None:
        result = np.tile(np.eye(k), (n, 1, 1))
    else:
        return None
    if weight is None:
        return result
    weights = as_floats(weight, f"the weights of {what}")
    if weights.shape not in ((), (n,)):
        raise InputError(f"the weights of {what} have shape {weights.shape}; give one a point, shape ({n},)")
    weights = np.broadcast_to(weights, n)
    _require((weights > 0) & np.isfinite(weights), what, "the weight must be positive; leave out a point not wanted")
    return result / weights[:, None, None]


def _axis_sigmas(sigma: ArrayLike, n: int, k: int, what: str, exact_allowed: bool) -> Floats:
    values = as_floats(sigma, f"the sigma of {what}")
    if values.shape == (n,) and n != k:
        values = values[:, None]
    if values.shape not in ((), (k,), (1, k), (n, 1), (n, k)):
        raise InputError(f"the sigma of {what} has shape {values.shape}; give a number, ({k},), ({n}, 1) or ({n}, {k})")
    values = np.broadcast_to(values, (n, k))
    sound = np.isfinite(values) & ((values >= 0) if exact_allowed else (values > 0))
    _require(all_in_row(sound), what, "sigma must be a positive number")
    return values


def _checked_covariances(covariance: ArrayLike, n: int, k: int, what: str, exact_allowed: bool) -> Floats:
    values = as_floats(covariance, f"the covariance of {what}")
    if values.shape not in ((k, k), (n, k, k)):
        raise InputError(f"the covariance of {what} has shape {values.shape}; give ({k}, {k}) or ({n}, {k}, {k})")
    values = np.broadcast_to(values, (n, k, k))
    checked = without_exact_axes(values) if exact_allowed else values
    _require(positive_definite(checked), what, "the covariance is not positive definite; check its terms")
    return np.array(values)


def without_exact_axes(covariance: Floats) -> Floats:
    """Covariances whose all-zero axes are filled in, so that the rest can be checked or factored."""
    exact = ~covariance.any(axis=2)
    filler = np.abs(covariance).max(axis=(1, 2))
    return covariance + np.eye(exact.shape[1]) * (exact * np.where(filler > 0, filler, 1.0)[:, None])[:, None, :]


def _require(sound: Bools, what: str, problem: str) -> None:
    if not sound.all():
        raise InputError(f"{what}, row {int(np.flatnonzero(~sound)[0])}: {problem}")


def inverse_root(covariance: Floats) -> Floats:
    """Lower-triangular W with WᵀW = Σ⁻¹, for (n, k, k). W r has unit covariance.

    Written out element by element: LAPACK's overhead on tiny matrices is ten times the arithmetic.
    Raises LinAlgError unless every matrix is positive definite.
    """
    k = covariance.shape[-1]
    given = np.moveaxis(covariance, 0, -1)
    root, inverse = np.zeros(given.shape), np.zeros(given.shape)
    for i in range(k):
        for j in range(i + 1):
            rest = given[i, j] - sum(root[i, m] * root[j, m] for m in range(j))
            if i == j and not (rest > 0).all():
                raise np.linalg.LinAlgError("a matrix is not positive definite")
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
        inverse[i, i] = 1 / root[i, i]
        for j in range(i):
            inverse[i, j] = -sum(root[i, m] * inverse[m, j] for m in range(j, i)) / root[i, i]
    return np.ascontiguousarray(np.moveaxis(inverse, -1, 0))


def inverse_root_on(covariance: Floats, axes: Bools) -> Floats:
    """`inverse_root` of the submatrices on the chosen (n, k) axes; zero on the others."""
    inside = on_axes(axes)
    return inverse_root(np.where(inside, covariance, np.eye(axes.shape[1]))) * inside


def mean_variance(covariance: Floats) -> Floats:
    return np.trace(covariance, axis1=-2, axis2=-1) / covariance.shape[-1]


def is_isotropic(matrices: Floats) -> bool:
    return np.array_equal(matrices, np.eye(matrices.shape[-1]) * matrices[:, :1, :1])
