"""The causes that make all the known coordinates miss at once: how each moves them, and its size in words."""

from collections.abc import Sequence

import numpy as np

from gpa.errors import in_figures, listing
from gpa.geometry.arrays import Floats, squared
from gpa.geometry.grids import EARTH_RADIUS
from gpa.geometry.transform import skew
from gpa.geometry.units import FOOT
from gpa.geometry.weights import ARCSECOND
from gpa.pairwise.explanations import RIVAL_MARGIN, Explanation
from gpa.pairwise.slips import OTHER_UNIT

OFFSET = "offset"
PLAN_SCALE, TILT, CURVATURE, HEIGHT_UNIT, NOISE = "scale", "tilt", "curvature", "height unit", "noise"
# Of the Earth's. Levelled scans follow a part of its curve; any other bend is one of the network's own.
_EARTHLIKE = (0.2, 2.0)


def moves_of(names: Sequence[str], xyz: Floats) -> dict[str, Floats]:
    """(points, 3, sizes) for each cause. A map grid scales the plan alone, and its heights rise above a plane."""
    levers = xyz - xyz.mean(axis=0)
    moves = {
        PLAN_SCALE: (levers * [1.0, 1.0, 0.0])[:, :, None],
        HEIGHT_UNIT: (levers * [0.0, 0.0, 1.0])[:, :, None],
        OFFSET: np.tile(np.eye(3), (len(xyz), 1, 1)),
        TILT: -skew(levers)[:, :, :2],
        CURVATURE: np.outer(squared(levers[:, :2]) / (2 * EARTH_RADIUS), [0.0, 0.0, 1.0])[:, :, None],
    }
    return {name: moves[name] for name in names}


def prior(explanation: Explanation) -> float:
    """A unit and the Earth have known sizes. The curvature is always there, so it needs little evidence."""
    sizes = {name: (float(sizes[0]), float(sigmas[0])) for name, (sizes, sigmas) in explanation.common.items()}
    if HEIGHT_UNIT in sizes:
        factor, sigma = sizes[HEIGHT_UNIT]
        ratio = FOOT.size if factor < 0 else 1 / FOOT.size
        if abs(1 + factor - ratio) > min(0.01 * ratio + 3 * sigma, OTHER_UNIT * ratio):
            return np.inf
    if CURVATURE not in sizes:
        return 0.0
    return -RIVAL_MARGIN if _EARTHLIKE[0] < sizes[CURVATURE][0] < _EARTHLIKE[1] else np.inf


def sizes_in_words(explanation: Explanation) -> dict[str, str]:
    """By cause."""
    words = {}
    for name, (sizes, sigmas) in explanation.common.items():
        if name == PLAN_SCALE:
            words[name] = f"a common scale of {1e6 * sizes[0]:+.0f} ppm (σ {in_figures(1e6 * sigmas[0])} ppm)"
        elif name == TILT:
            tilt = float(np.hypot(*sizes))
            more = f"{in_figures(np.degrees(tilt))}°, σ {in_figures(sigmas.max() / ARCSECOND)}″"
            words[name] = f"a tilt of {tilt / ARCSECOND:.0f}″ ({more})"
        elif name == OFFSET:
            words[name] = "an offset of ({:+.1f}, {:+.1f}, {:+.1f}) mm".format(*1000 * sizes)
        elif name == HEIGHT_UNIT:
            words[name] = f"heights that are {1 + sizes[0]:.3g} times too large for the plan"
        else:
            words[name] = "the Earth's curvature"
    return words | ({NOISE: f"noise of about {in_figures(1000 * explanation.noise)} mm"} if explanation.noise else {})


def rivals_in_words(ranked: Sequence[Explanation], names: Sequence[str]) -> str:
    """The other explanations that are about as good, unless they only add to the best or merely blame other points."""
    best, texts = ranked[0], list[str]()
    for other in ranked[1:]:
        causes, own = sizes_in_words(other), sizes_in_words(best)
        has_the_same_causes = own.keys() - {NOISE} <= causes.keys() and (best.common or own.keys() <= causes.keys())
        if not (has_the_same_causes and (best.common or set(best.points) <= set(other.points) or not causes)):
            wrong = [f"an error in {listing(names[point] for point in other.points)}"] * bool(other.points)
            texts += filter(None, [" with ".join([*causes.values(), *wrong])])
    return " or ".join(list(dict.fromkeys(texts))[:3])
