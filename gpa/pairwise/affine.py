"""The papers' nine-parameter solvers: ABC and PZ (Paláncz et al. 2010), and Späth's block descent."""

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Floats, squared
from gpa.geometry.moments import Moments, spanned
from gpa.geometry.transform import nearest_rotation, rotation_from_vector
from gpa.pairwise.optimum import Solution
from gpa.pairwise.quadratic import Family, Quadratic

PZ_STARTS = ("unit", "albertz-kreiling", "abc-first-pass", "abc")
_SPAETH_START = (2.5, 1.0, 5.5)
_SPAETH_AXES = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])  # of his D1, D2 and D3, eqs. 3 to 5
_MOST_SWEEPS = 5000
_FIVE_ANGLES = 2 * np.pi * np.arange(5) / 5


def abc(quadratic: Quadratic, family: Family, moments: Moments) -> Solution:
    """Helmert's rotation (eq. 30), then the scales that suit it best.

    The paper improves the scales by eq. 34, whose uncentred products make the result depend on the origin. They are
    solved for directly here, so that ABC is never worse than Helmert.
    """
    rotation = nearest_rotation(moments.cross)
    return Solution(*family.with_positive_scales(rotation, quadratic.best_scales(family, rotation)))


def abc_as_printed(family: Family, moments: Moments) -> Solution:
    """With the paper's own improvement of the scales (eqs. 33 to 35), whose result depends on the source's origin."""
    if family.source_axes or spanned(moments.source, 0.0) < family.dimension:
        raise InputError("abc-printed needs the scales along the target's axes, and points off a plane; use abc")
    rotation, scales = nearest_rotation(moments.cross), abc_first_pass(family, moments)
    # The inverse in eq. 34, by Sherman and Morrison: uncentred products would lose every digit on the Earth.
    centred, mean = rotation @ moments.source @ rotation.T, rotation @ moments.source_mean
    reach = np.linalg.solve(centred, mean)
    inverse = np.linalg.inv(centred) - np.outer(reach, reach) / (1 + mean @ reach)
    # Eq. 33 in eq. 34 gives dS = goal − rate × S, axis by axis.
    goal, rate = np.diag(inverse @ rotation @ moments.cross.T), np.diag(inverse @ centred)
    for _ in range(_MOST_SWEEPS):
        scales = scales + (change := goal - rate * scales)  # eq. 35
        if np.abs(change).max() <= 1e-15 * np.abs(scales).max():
            return Solution(*family.with_positive_scales(rotation, scales))
        if np.abs(change).max() > moments.size_ratio and np.abs(1 - rate).max() >= 1:
            raise InputError("abc-printed diverges with the source's origin where it is; use abc, which is centred")
    return Solution(*family.with_positive_scales(rotation, scales), converged=False)


def abc_first_pass(family: Family, moments: Moments) -> Floats:
    """Eqs. 31 and 32: the diagonal of what is left of the general linear fit after Helmert's rotation."""
    rotation = nearest_rotation(moments.cross)
    general = moments.cross @ np.linalg.pinv(moments.source, hermitian=True)
    return np.diag(rotation.T @ general if family.source_axes else general @ rotation.T)


def albertz_kreiling(source: Floats, target: Floats, moments: Moments) -> Floats:
    """Eq. 42: the ratio of the absolute offsets from the centroid, axis by axis."""
    spread = np.abs(source - moments.source_mean).sum(axis=0)
    return np.abs(target - moments.target_mean).sum(axis=0) / np.where(spread > 0, spread, np.inf)


def pz(quadratic: Quadratic, family: Family, moments: Moments, start: Floats) -> Solution:
    """Search the scales; for each trial, undo them and take Helmert's rotation of what is left (eq. 38).

    That rotation minimises the residuals before scaling, not after, so PZ ends a little above the optimum.
    """
    from scipy.optimize import least_squares

    def rotation_for(scales: Floats) -> Floats:
        return nearest_rotation(family.linear(moments.cross, scales if family.source_axes else 1 / scales))

    def misfit(logs: Floats) -> Floats:
        scales = np.exp(np.clip(logs, -50, 50))
        return quadratic.misfit(family.linear(rotation_for(scales), scales)) / np.sqrt(squared(quadratic.goal))

    # A start along an axis that the points do not span says nothing.
    usable = np.where(np.abs(start) > 1e-6 * np.abs(start).max(), np.abs(start), np.abs(start).max() or 1.0)
    found = least_squares(misfit, np.log(usable), jac="3-point", xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=2000)
    scales = np.exp(np.clip(found.x, -50, 50))
    return Solution(rotation_for(scales), scales, found.status > 0)


def spaeth(quadratic: Quadratic, family: Family, moments: Moments) -> Solution:
    """Alternate the scales and the three angles, from the paper's start.

    Descent may end on a mirror image or stall, so a second run starts from Helmert's rotation, and the better is kept.
    """
    runs = [_block_descent(quadratic, family, start) for start in (None, nearest_rotation(moments.cross))]
    return min(
        runs, key=lambda run: (not run.is_proper, float(quadratic.excess(family.linear(run.rotation, run.scales))))
    )


def _block_descent(quadratic: Quadratic, family: Family, base: Floats | None) -> Solution:
    angles = _SPAETH_START if base is None else (0.0, 0.0, 0.0)
    factors = rotation_from_vector(_SPAETH_AXES * np.reshape(angles, (3, 1)))
    samples = rotation_from_vector(_SPAETH_AXES[:, None, :] * _FIVE_ANGLES[:, None])
    base = np.eye(3) if base is None else base
    before, converged = np.inf, False
    for _ in range(_MOST_SWEEPS):
        scales = quadratic.best_scales(family, factors[0] @ factors[1] @ factors[2] @ base)  # step 2
        for axis in range(3):  # step 3
            trial = [samples[axis] @ factor if index == axis else factor for index, factor in enumerate(factors)]
            misfits = quadratic.misfit(family.linear(trial[0] @ trial[1] @ trial[2] @ base, scales))
            factors[axis] = rotation_from_vector(_SPAETH_AXES[axis] * _best_angle(misfits)) @ factors[axis]
        rotation = factors[0] @ factors[1] @ factors[2] @ base
        excess = float(quadratic.excess(family.linear(rotation, scales)))
        if converged := before - excess <= 1e-12 * excess:
            break
        before = excess
    return Solution(*family.with_positive_scales(rotation, scales), converged)


def _best_angle(misfits: Floats) -> float:
    """The misfit is a + b cos θ + c sin θ, so its square has at most two minima: roots of a quartic in e^iθ."""
    mean = misfits.mean(axis=0)
    cosine, sine = 0.4 * np.cos(_FIVE_ANGLES) @ misfits, 0.4 * np.sin(_FIVE_ANGLES) @ misfits
    wave = (cosine - 1j * sine) / 2
    first, second = complex(2 * mean @ wave), complex(wave @ wave)
    angles = np.append(np.angle(np.roots([2 * second, first, 0, -first.conjugate(), -2 * second.conjugate()])), 0.0)
    # The quartic's roots are poor where the turn is tiny; there the Gauss-Newton step is exact.
    angles = np.append(angles, -(misfits[0] @ sine) / max(sine @ sine, 1e-300))
    values = misfits[0] - 2 * np.sin(angles / 2)[:, None] ** 2 * cosine + np.sin(angles)[:, None] * sine
    return float(angles[np.argmin(squared(values))])
