"""A photogrammetric block of independent models, sized as Akca's (2003) example 3."""

import numpy as np

from gpa.geometry.arrays import Ints
from tools.simulate.networks import Network, observe


def photogrammetric_block(seed: int = 0) -> tuple[Network, Ints]:
    """Nine models in three strips, 100 points, noise 0.002 in model units; and the 30 points that are control."""
    random = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(100), 10)
    points = np.column_stack([column * 20.0, row * 20.0, np.zeros(100)]) + random.uniform(
        [-4, -4, -8], [4, 4, 8], (100, 3)
    )
    strip, place = np.divmod(np.arange(9), 3)
    # Each model holds 4 × 4 points, and shares its edge rows with its neighbours.
    inside = (np.abs(row - 3 * strip[:, None] - 1.5) < 2) & (np.abs(column - 3 * place[:, None] - 1.5) < 2)
    stations = np.column_stack([place * 60.0 + 30, strip * 60.0 + 30, np.full(9, 90.0)])
    scan, point = np.nonzero(inside)
    return observe(stations, points, scan, point, "similarity", 0.002, random), np.sort(
        random.choice(100, 30, replace=False)
    )
