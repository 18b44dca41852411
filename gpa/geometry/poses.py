"""The scans' unknowns: world_from_scan(x) = R diag(s) x + c, with x and c measured from nearby centres."""

from dataclasses import dataclass, replace

import numpy as np

from gpa.geometry.arrays import Bools, Floats, lengths, times, transposed
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE_BASIS, Model
from gpa.geometry.transform import rotation_from_vector, skew

_LARGEST_TURN = 2.0


@dataclass(frozen=True)
class Poses:
    rotation: Floats  # (scans, 3, 3)
    scale: Floats  # (scans, 3)
    position: Floats  # (scans, 3)
    model: Model  # the widest of the scans'; a step has its terms

    @classmethod
    def nearest(cls, linear: Floats, position: Floats, models: Models) -> "Poses":
        """The poses of the given models that are closest to general linear maps."""
        rotation, scale = np.empty(linear.shape), np.empty(position.shape)
        for model, scans in models.each():
            rotation[scans], scale[scans] = model.nearest(linear[scans])
        return cls(rotation, scale, position, models.widest)

    def only(self, scans: Bools | slice) -> "Poses":
        return Poses(self.rotation[scans], self.scale[scans], self.position[scans], self.model)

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
        full = np.zeros((len(step), 9))
        full[:, self.model.terms] = step
        full /= np.maximum(lengths(full[:, 3:]) / _LARGEST_TURN, 1.0)[:, None]
        generator = skew(full[:, 3:6]) + np.eye(3) * full[:, 6, None, None]
        shift = term = full[:, :3]
        for order in range(2, 40):
            term = times(generator, term) / order
            shift = shift + term
            if np.abs(term).max() <= 1e-16 * np.abs(shift).max():
                break
        turn, growth = rotation_from_vector(full[:, 3:6]), np.exp(full[:, 6:] @ SCALE_BASIS.T)
        return replace(self, rotation=turn @ self.rotation, scale=self.scale * growth, position=self.position + shift)
