"""Which sightings are of one point, from their geometry alone."""

from dataclasses import dataclass, replace

import numpy as np

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.errors import InputError
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.geometry.moments import trace
from gpa.network.ties import Ties
from gpa.pairwise.snooping import chi_square_critical
from gpa.targets.growth import Attempt, Growth, Judge
from gpa.targets.readings import GATE
from gpa.targets.tracks import Tracks, Unnamed

# Shares of a scan's size. Nothing that is called a target is worse than the first, nor better than the second.
_WORST_SIGMA, _LEAST_SIGMA = 5e-4, 1e-6
# Points nearer than the first are one whatever their sigmas, and are never one beyond the second.
_SURELY_ONE, _NEVER_ONE = 1e-3, 5e-3
_PAIRS_FOR_THE_NOISE = 30


@dataclass(frozen=True)
class Matched:
    tracks: Tracks
    undecided: list[Attempt]
    extra_variance: float  # that the sightings show beyond their own
    overruled: list[int]  # scans that were joined against their starting poses


def match(unnamed: Unnamed, judge: Judge | None = None) -> Matched:
    """A variance of zero stands for none stated."""
    extra = _extra_variance(unnamed)
    growth = Growth(replace(unnamed, variance=unnamed.variance + extra), judge)
    tracks = growth.grow()
    for members in list(tracks.members.values()):
        while len(members) > 1 and _gather(tracks, members):
            pass
    return Matched(tracks, growth.undecided, extra, growth.overruled)


def _extra_variance(unnamed: Unnamed) -> float:
    """From the likeliest pairs of scans, matched under a generous sigma. A few matches give a cautious value."""
    worst, least = (_WORST_SIGMA * unnamed.size) ** 2, (_LEAST_SIGMA * unnamed.size) ** 2
    for generous in (worst, worst / 25, 25 * worst):
        growth = Growth(replace(unnamed, variance=unnamed.variance + generous))
        if readings := growth.first_readings(_PAIRS_FOR_THE_NOISE):
            break
    else:
        return least if unnamed.variance.all() else worst
    # A chance reading fits only as well as it must, so those with many points or a high score count most.
    best = max(reading.score for reading, _ in readings)
    readings = [(reading, rows) for reading, rows in readings if reading.score > best / 2]
    squares = np.concatenate([each.squares * len(each) / (len(each) - 2) for each, _ in readings])
    stated = float(np.median(unnamed.variance[np.vstack([rows for _, rows in readings])]))
    freedom, variance = sum(3 * len(each) - 6 for each, _ in readings), float(np.median(squares)) / 2 / 2.366
    if variance < stated * chi_square_critical(freedom, 0.01) / freedom:
        return least
    return max(variance * freedom / chi_square_critical(freedom, 0.9) - stated, least)


def _gather(tracks: Tracks, scans: list[int]) -> bool:
    """The group is adjusted, and points that then lie within their covariances of each other become one."""
    from scipy.spatial import cKDTree

    unnamed, rows = tracks.unnamed, tracks.rows_of(scans)
    ties = Ties(unnamed.scan[rows], tracks.track[rows], unnamed.xyz[rows], covariance=_round(unnamed.variance[rows]))
    try:
        found = adjust_survey(Survey.of(ties, None, Options(blunders="keep")))
    except InputError:
        return False
    if found.unregistered or found.reliability is None:
        return False
    tracks.group_from_scan[np.array(found.scans, np.intp)] = found.matrices
    variance = trace(found.point_covariances) / max(found.sigma0 or 1.0, 1e-9) ** 2 / 2
    pairs: Ints = cKDTree(found.xyz).query_pairs(_NEVER_ONE * unnamed.size, output_type="ndarray")
    distances = lengths(found.xyz[pairs[:, 0]] - found.xyz[pairs[:, 1]])
    is_one = distances < np.maximum(np.sqrt(GATE * variance[pairs].sum(axis=1)), _SURELY_ONE * unnamed.size)
    return tracks.link(np.array(found.points, np.intp)[pairs[is_one][np.argsort(distances[is_one])]]) > 0


def _round(variance: Floats) -> Floats:
    return np.eye(3) * variance[:, None, None]
