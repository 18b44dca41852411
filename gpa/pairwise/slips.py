"""Whether two point sets fit badly only because one is mirrored, in another unit, or turned."""

from dataclasses import replace
from enum import Enum

import numpy as np

from gpa.geometry.arrays import Bools, Floats, lengths
from gpa.geometry.models.model import HEADING, SCALE, STRETCHES, Model, Rigid, Similarity
from gpa.geometry.moments import THIN, Moments, trace

# One fit is far better than another when its misfit is this many times smaller.
FAR_BETTER = 5.0
_POOR_FIT = 0.004
OTHER_UNIT = 0.2
_UPRIGHT = 0.9  # a z axis counts as upright, or upside down, within 25 degrees
SWAPPED_REMEDY = "easting and northing are probably swapped; exchange them"


class Swap(Enum):
    """What is known of a swap of easting and northing, where the points fit their own mirror image."""

    UNLIKELY, TURNS_IT_OVER, UNDECIDED = range(3)

    @classmethod
    def judged(cls, misfits: tuple[float, float], uprightness: tuple[float, float], noise: float) -> "Swap":
        """Each pair is as given, and then as swapped. Flat points fit by turning the whole survey over."""
        if misfits[1] > FAR_BETTER * max(misfits[0], noise) or uprightness[1] <= _UPRIGHT:
            return cls.UNLIKELY
        if uprightness[0] < -_UPRIGHT:
            return cls.TURNS_IT_OVER
        return cls.UNDECIDED if misfits[1] <= FAR_BETTER * noise else cls.UNLIKELY


def looks_swapped(moments: Moments, model: Model) -> Swap:
    """For points that show no mirror image, and whose z is up in both sets."""
    order = [1, 0, 2][: len(moments.cross)]
    both = moments, replace(moments, cross=moments.cross[order], target=moments.target[np.ix_(order, order)])
    fits = [model.seeding_fit(each) for each in both]
    given, swapped = (float(np.sqrt(each.mean_square_misfit(fit))) for each, fit in zip(both, fits, strict=True))
    up, swapped_up = (float(fit[2, 2] / lengths(fit[2])) if len(fit) == 3 else 1.0 for fit in fits)
    return Swap.judged((given, swapped), (up, swapped_up), max(given, 1e-7 * float(np.sqrt(trace(moments.target)))))


def looks_mirrored(moments: Moments, model: Model) -> Bools:
    """Whether the source fits clearly better with one axis reversed. Needs more than the minimum of points."""
    if model.has(STRETCHES):
        return np.linalg.det(model.seeding_fit(moments)) < 0
    model = model if model.has(HEADING) else Rigid()  # two swapped axes are a mirror image, turned
    flip = np.ones(moments.cross.shape[-1])
    flip[0] = -1
    mirror = replace(moments, cross=moments.cross * flip, source=moments.source * np.outer(flip, flip))
    return _clearly_better(mirror.mean_square_misfit(model.seeding_fit(mirror)), moments, model)


def looks_rescaled(moments: Moments, model: Model) -> Bools:
    """Whether a model without scale fails only because the two sets differ in size, as with another unit."""
    scaled = moments.mean_square_misfit(Similarity().seeding_fit(moments))
    differ = (np.abs(moments.size_ratio - 1) > OTHER_UNIT) & (not model.has(SCALE))
    return differ & _clearly_better(scaled, moments, model)


def looks_turned(moments: Moments, model: Model) -> Bools:
    """Whether a model that only shifts fails because the two sets do not share their axes."""
    turned = moments.mean_square_misfit(Rigid().seeding_fit(moments))
    return _clearly_better(turned, moments, model) & (not model.has(HEADING))


def _clearly_better(other_misfit: Floats, moments: Moments, model: Model) -> Bools:
    misfit, size = moments.mean_square_misfit(model.seeding_fit(moments)), trace(moments.target)
    return (misfit > FAR_BETTER**2 * other_misfit) & (misfit > _POOR_FIT**2 * size) & (other_misfit < THIN**2 * size)
