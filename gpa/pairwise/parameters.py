"""A fit as a geodesist states it: named parameters with sigmas and correlations, and a PROJ string."""

from dataclasses import dataclass

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Floats
from gpa.geometry.models.model import STRETCHES, Rigid
from gpa.geometry.transform import rotation_from_vector
from gpa.geometry.weights import ARCSECOND
from gpa.pairwise.quadratic import Family
from gpa.pairwise.solve import Solved

CONVENTIONS = ("position_vector", "coordinate_frame")
_PPM = 1e-6


@dataclass(frozen=True)
class Parameters:
    """Shifts in the coordinates' unit, angles in arc-seconds, scales as (s − 1) in ppm.

    NaN marks the sigma of a parameter that the points leave undetermined, or any sigma without redundancy.
    """

    convention: str
    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    centroid: Floats | None  # the point that the shifts belong to, in the Molodensky-Badekas form

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.names.index(name)])

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def correlations(self) -> Floats:
        sigmas = np.where(self.sigmas > 0, self.sigmas, np.nan)
        return np.clip(self.covariance / np.outer(sigmas, sigmas), -1, 1)


def euler_angles(rotation: Floats) -> tuple[Floats, Floats]:
    """The angles of R = Rx Ry Rz, and their change for a small turn about the fixed axes."""
    x = np.arctan2(-rotation[1, 2], rotation[2, 2])
    about_x = rotation_from_vector(np.array([x, 0.0, 0.0]))
    # Taken from what is left after Rx, the other two make up for any error in x near gimbal lock.
    rest = about_x.T @ rotation
    y, z = np.arctan2(rest[0, 2], rest[2, 2]), np.arctan2(rest[1, 0], rest[1, 1])
    axes = np.column_stack([[1.0, 0.0, 0.0], about_x[:, 1], rotation[:, 2]])
    return np.array([x, y, z]), np.linalg.inv(axes) if abs(np.cos(y)) > 1e-12 else np.full((3, 3), np.nan)


def _angles(solved: Solved, convention: str) -> tuple[list[str], Floats, Floats]:
    rotation, family = solved.solution.rotation, solved.pair.family
    if len(family.turns) == 1:
        sign = 1.0 if convention == "position_vector" else -1.0
        return ["rz"], np.array([sign * np.arctan2(rotation[1, 0], rotation[0, 0])]), np.array([[sign]])
    if family.dimension > 3 or not len(family.turns):
        return [], np.zeros(0), np.zeros((0, len(family.turns)))
    if convention == "position_vector":
        return ["rx", "ry", "rz"], *euler_angles(rotation)
    angles, change = euler_angles(rotation.T)
    return ["rx", "ry", "rz"], angles, -change @ rotation.T


def parameters(solved: Solved, variance: float, convention: str, *, about_centroid: bool) -> Parameters:
    if convention not in CONVENTIONS:
        raise InputError(f"unknown convention {convention!r}; choose {' or '.join(CONVENTIONS)}")
    pair, family, quadratic = solved.pair, solved.pair.family, solved.quadratic
    k, turns, stretches = family.dimension, len(family.turns), len(family.stretches)
    axes = list("xyz"[:k]) if k <= 3 else [str(axis + 1) for axis in range(k)]
    pivot = pair.moments.source_mean if about_centroid else np.zeros(k)
    angle_names, angles, angle_change = _angles(solved, convention)

    shifts = k * pair.translate
    scale_names = ["s"] if stretches == 1 else [f"s{axis}" for axis in axes[:stretches]]
    names = [f"t{axis}" for axis in axes[:shifts]] + angle_names + scale_names
    shift, scales = solved.transform.apply(pivot) - pivot, solved.solution.scales
    values = [shift[:shifts], angles / ARCSECOND, (scales[:stretches] - 1) / _PPM]
    change = np.zeros((len(names), turns + stretches))
    change[:shifts] = ((np.kron(np.eye(k), pivot) - quadratic.mixing) @ solved.derivatives.T)[:shifts]
    change[shifts : shifts + len(angles), :turns] = angle_change / ARCSECOND
    change[shifts + len(angles) :, turns:] = np.eye(stretches) / _PPM

    cofactor, freedom = solved.cofactor_and_freedom
    covariance = change @ cofactor @ change.T
    covariance[:shifts, :shifts] += np.linalg.inv(quadratic.shift_weight)[:shifts, :shifts]
    size = np.sqrt(np.trace(pair.moments.target))
    ordinary = np.repeat([size, 1 / ARCSECOND, 1 / _PPM], [shifts, len(angles), stretches])
    free = np.abs(change @ freedom.T).max(axis=1, initial=0.0) > 1e-6 * ordinary
    covariance[free, :] = covariance[:, free] = np.nan
    centroid = pivot if about_centroid else None
    return Parameters(convention, tuple(names), np.concatenate(values), variance * covariance, centroid)


def cayley(solved: Solved) -> Floats | None:
    """a, b and c of Paláncz et al. (2010), eqs. 16 to 18: tan(θ/2) times the axis. None at half a turn."""
    rotation, identity = solved.solution.rotation, np.eye(k := solved.pair.family.dimension)
    if np.linalg.svd(rotation + identity, compute_uv=False)[-1] < 1e-12:
        return None
    return np.tensordot(Family(Rigid(), k).turns, np.linalg.solve(rotation + identity, rotation - identity)) / 2


def proj_string(solved: Solved) -> str | None:
    """None beyond three dimensions. `+exact` keeps PROJ from its small-angle matrix."""
    transform, family = solved.transform, solved.pair.family
    if family.dimension > 3:
        return None
    if family.model.has(STRETCHES) or family.dimension == 2:
        terms = dict(zip(("xoff", "yoff", "zoff"), transform.translation, strict=False))
        terms |= {f"s{row + 1}{column + 1}": value for (row, column), value in np.ndenumerate(transform.linear)}
        return "+proj=affine " + _terms(terms)
    terms = dict(zip("xyz", transform.translation, strict=True))
    terms |= dict(zip(("rx", "ry", "rz"), euler_angles(solved.solution.rotation)[0] / ARCSECOND, strict=True))
    terms["s"] = (solved.solution.scales[0] - 1) / _PPM
    return f"+proj=helmert {_terms(terms)} +convention=position_vector +exact"


def _terms(terms: dict[str, float]) -> str:
    return " ".join(f"+{name}={float(value) + 0.0!r}" for name, value in terms.items())
