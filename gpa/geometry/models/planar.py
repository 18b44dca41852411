"""In the plane, a model has no tilt, and its terms that act on z alone are held. Only the affine one needs a class."""

import numpy as np

from gpa.geometry.arrays import Floats
from gpa.geometry.models.model import STRETCHES, Levelled
from gpa.geometry.models.plan import Plan
from gpa.geometry.moments import Moments


class PlanarAffine(Levelled):
    name, points_needed, degenerate_shape = "affine", 3, "collinear"
    frees = Plan.frees + STRETCHES

    def width(self, scatter: Floats, spread: Floats) -> Floats:
        return spread[..., -2]

    def seeding_fit(self, moments: Moments) -> Floats:
        linear = moments.cross @ np.linalg.pinv(moments.source, rcond=1e-14, hermitian=True)
        linear[..., 2, 2] = np.sqrt(np.abs(np.linalg.det(linear[..., :2, :2]))) + 1e-100
        return linear
