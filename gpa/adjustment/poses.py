"""The scans' unknowns: world_from_scan(x) = R diag(s) x + c, with x and c measured from nearby centres.

A step has up to nine terms a scan: shift (3), turn about the world's axes (3), common log-scale (1), and
log-scale differences (2). Each model frees a subset, so scans of different models share one system.
"""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, lengths, times, transposed
from gpa.geometry.transform import Model, nearest_heading, nearest_rotation, rotation_from_vector, skew

# Columns: the log-scales along x, y, z that each of the three scale terms adds.
SCALE_BASIS = np.array([[1.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 0.0, -2.0]])
_LARGEST_TURN = 2.0


def terms_of(model: Model) -> Ints:
    return np.array([0, 1, 2, 5]) if model is Model.levelled else np.arange(model)


def free_terms(models: Ints, reference: int | None) -> Bools:
    """Which terms are unknown, (scans, terms of the widest model). The reference holds those that nothing fixes."""
    free = np.zeros((len(models), 9), bool)
    for model in set(models.tolist()):
        free[np.ix_(models == model, terms_of(Model(model)))] = True
    if reference is not None:
        free[reference, terms_of(Model(models.min()))] = False
    return free[:, terms_of(Model(models.max()))]


def widened(values: Floats) -> Floats:
    """(..., terms) values as (..., 9), zero where the model has no term."""
    full = np.zeros((*values.shape[:-1], 9))
    full[..., terms_of(Model(values.shape[-1]))] = values
    return full


@dataclass(frozen=True)
class Poses:
    rotation: Floats  # (scans, 3, 3)
    scale: Floats  # (scans, 3)
    position: Floats  # (scans, 3)

    @classmethod
    def nearest(cls, linear: Floats, position: Floats, models: Ints) -> "Poses":
        """The poses of the given models that are closest to general linear maps."""
        scale = lengths(transposed(linear))
        scale = np.where((models == Model.affine)[:, None], scale, np.cbrt(scale.prod(axis=1))[:, None])
        unit = linear / scale[:, None, :]
        rotation = np.where((models == Model.levelled)[:, None, None], nearest_heading(unit), nearest_rotation(unit))
        return cls(rotation, np.where((models >= Model.similarity)[:, None], scale, 1.0), position)

    @property
    def linear(self) -> Floats:
        return self.rotation * self.scale[:, None, :]

    @property
    def inverse_linear(self) -> Floats:
        return np.ascontiguousarray(transposed(self.rotation)) / self.scale[:, :, None]

    def stepped(self, step: Floats) -> "Poses":
        """Follow the step along its screw motion (the group's exponential), not along a straight line.

        Scans that a step swings together then stay rigid among themselves, which a long strip needs to converge.
        """
        full = widened(step)
        full /= np.maximum(lengths(full[:, 3:]) / _LARGEST_TURN, 1.0)[:, None]
        generator = skew(full[:, 3:6]) + np.eye(3) * full[:, 6, None, None]
        shift = term = full[:, :3]
        for order in range(2, 40):
            term = times(generator, term) / order
            shift = shift + term
            if np.abs(term).max() <= 1e-16 * np.abs(shift).max():
                break
        growth = np.exp(full[:, 6:] @ SCALE_BASIS.T)
        return Poses(rotation_from_vector(full[:, 3:6]) @ self.rotation, self.scale * growth, self.position + shift)


def motion(levers: Floats, rotation: Floats, terms: int) -> Floats:
    """How far a step moves points at `levers` (n, 3) from their scan's centre, in the world: (n, 3, terms)."""
    x, y, z = levers.T
    full = np.zeros((len(levers), 3, 9 if terms > Model.rigid else 6))
    full[:, 0, 0] = full[:, 1, 1] = full[:, 2, 2] = 1.0
    full[:, 0, 4], full[:, 0, 5] = z, -y
    full[:, 1, 3], full[:, 1, 5] = -z, x
    full[:, 2, 3], full[:, 2, 4] = y, -x
    if terms == Model.affine:
        full[:, :, 6:] = (rotation * (levers[:, None, :] @ rotation)) @ SCALE_BASIS
    elif terms == Model.similarity:
        full[:, :, 6] = levers
    return full if terms == full.shape[2] else full.take(terms_of(Model(terms)), axis=2)
