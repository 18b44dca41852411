"""x + t: scans that already share their axes and their scale."""

import numpy as np

from gpa.geometry.arrays import Bools, Floats
from gpa.geometry.models.model import SHIFTS, Model


class Translation(Model):
    name, frees, points_needed = "translation", SHIFTS, 1

    def rotation(self, matrices: Floats) -> Floats:
        return np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape).copy()

    def is_fixed_by(self, scatter: Floats, noise: Floats | float = 0.0) -> Bools:
        return np.ones(scatter.shape[:-2], bool)
