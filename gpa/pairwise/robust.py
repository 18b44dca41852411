"""Which correspondences agree: least median of squares (Rousseeuw 1984), for errors of any size."""

from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, lengths, transposed
from gpa.geometry.models.model import STRETCHES, Model
from gpa.geometry.moments import Moments

# A misfit below this share of the points' spread cannot lead a starting value astray.
GROSS = 0.02
_SAMPLES = 60
_SCALE_MARGIN = 5.0


@lru_cache(maxsize=256)
def _samples(count: int, size: int) -> Ints:
    if comb(count, size) <= _SAMPLES:
        return np.array(list(combinations(range(count), size)))
    random = np.random.default_rng(0)
    return np.array([random.choice(count, size, replace=False) for _ in range(_SAMPLES)])


def median_misfits(source: Floats, target: Floats, model: Model) -> tuple[Floats, float]:
    """Each point's distance under the minimal fit that suits the majority best, and the majority's largest."""
    count, size = len(source), model.points_needed
    samples = _samples(count, size)
    moments = Moments.of(source[samples], target[samples])
    linear = model.seeding_fit(moments)
    moved = (source - moments.source_mean[:, None]) @ transposed(linear)
    distances = lengths(moved - (target - moments.target_mean[:, None]))
    majority = min(count, max(size + (model.has(STRETCHES)), count // 2 + 1))
    scores = np.partition(distances, majority - 1, axis=1)[:, majority - 1]
    best = int(np.argmin(np.where(model.is_fixed_by(moments.source), scores, np.inf)))
    return distances[best], float(scores[best])


def agreeing(source: Floats, target: Floats, model: Model) -> Bools:
    """The correspondences that are free of gross errors. Needs at least `model.points_needed`."""
    distances, score = median_misfits(source, target, model)
    spread = float(np.median(lengths(target - np.median(target, axis=0))))
    return distances <= max(GROSS * spread, _SCALE_MARGIN * score)
