"""What is known of the scans' own stations: their setups, their compensators, and the poses that are to stay."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from gpa.adjustment.options import Options
from gpa.errors import InputError, listing
from gpa.geometry.arrays import LARGEST_COORDINATE, Bools, Floats
from gpa.geometry.models import MODELS, Models
from gpa.geometry.models.model import HEADING, STRETCHES, TILTS, Model
from gpa.geometry.weights import mean_variance
from gpa.network.ties import Ties

SETUP_COLUMNS = {
    "scan": "scan scanname scanid scanposition scanpos setup station standpoint standpunkt",
    "point": "point pointname pointid over mark pt pnt target punkt",
    "height": "height instrumentheight scannerheight hi ih instrumentenhöhe höhe",
}
POSED = "posed"
# An exact setup counts as this share of a sighting's sigma. It then yields by a ten-thousandth of a misfit at most,
# and its test is not yet lost in rounding.
EXACT = 0.01
USUAL_SIGMA = 0.001  # metres, where there are no sightings to go by
POSE_ROUNDING = 1e-5


def with_setups(ties: Ties, rows: Mapping[str, Sequence[Any]], scans: Sequence[str], unit: float = 1.0) -> Ties:
    """The tie table with a row for each setup after its own. `rows` are by their places in the input."""
    if not rows:
        return ties
    setups, known = dict[tuple[Any, ...], str](), {*ties.scans, *scans}
    for place, cells in rows.items():
        scan, point, height, sigma = _checked(place, cells)
        if scan not in known:
            raise InputError(
                f"{place}: there is no scan {scan!r}; the scans are {listing([*ties.scans, *scans][: len(known)])}"
            )
        setups.setdefault((scan, point, height * unit, sigma * unit), place)
    names, points, heights, sigmas = (list(column) for column in zip(*setups, strict=True))
    usual = float(np.median(mean_variance(ties.covariance))) if len(ties) else USUAL_SIGMA**2
    is_stated, variances = np.array(sigmas) > 0, np.square(sigmas)
    variances = np.maximum(variances, EXACT**2 * usual * (~is_stated | ties.has_sigmas | (not len(ties))))
    joined = Ties(
        [*np.array(ties.scans, object)[ties.scan], *names],
        [*np.array(ties.points, object)[ties.point], *points],
        np.vstack([ties.xyz, np.zeros((len(names), 3))]),
        covariance=np.concatenate([ties.covariance, np.eye(3) * variances[:, None, None]]),
        height=np.concatenate([ties.height, heights]),
    )
    joined.has_sigmas, joined.has_weights = ties.has_sigmas or not len(ties), ties.has_weights or not len(ties)
    joined.on_ground, joined.sightings = np.concatenate([ties.on_ground, is_stated]), len(ties)
    return joined


def _checked(place: str, cells: Sequence[Any]) -> tuple[str, str, float, float]:
    """A sigma of zero stands for none."""
    try:
        scan, point, height, *rest = [] if isinstance(cells, str) else cells
        (sigma,) = [0.0 if each is None else float(each) for each in rest] or [0.0]
        height, sigma = float(height), 0.0 if np.isnan(sigma) else sigma
    except (TypeError, ValueError):
        fault = f"{str(cells)[:60]} is not (scan, point, height) with an optional sigma"
        raise InputError(f"{place}: {fault}; correct the row") from None
    if not abs(height) <= LARGEST_COORDINATE:
        raise InputError(
            f"{place}: the height is empty or not finite; give it, as 0 if the scan is at the point itself"
        )
    if not 0 <= sigma <= LARGEST_COORDINATE:
        raise InputError(f"{place}: a sigma is {sigma:g}; give a positive standard deviation")
    return str(scan), str(point), height, sigma


def with_variance(ties: Ties, variance: float) -> Ties:
    """Ties that had no sigma, now that theirs is known. Setups keep the sigmas that they state."""
    known = copy(ties)
    known.covariance = ties.covariance * np.where(ties.on_ground, 1.0, variance)[:, None, None]
    least = EXACT**2 * np.median(mean_variance(known.covariance[: ties.sightings]))
    known.covariance[ties.sightings :] = np.maximum(known.covariance[ties.sightings :], np.eye(3) * least)
    known.has_sigmas = known.has_weights = True
    return known


def fixed_scans(options: Options, scans: Sequence[str]) -> Bools:
    if options.fixed == POSED:
        if not (is_posed := np.array([name in options.poses for name in scans])).any():
            raise InputError("fixed: no scan has a starting pose; give poses, such as an earlier result.json")
        return is_posed
    if unknown := [name for name in options.fixed if name not in scans]:
        raise InputError(f"fixed: there is no scan {listing(unknown)}; the scans are {listing(scans)}")
    if bare := [name for name in options.fixed if name not in options.poses]:
        raise InputError(
            f"fixed: {listing(bare)} has no starting pose to keep; give poses, such as an earlier result.json"
        )
    return np.isin(scans, list(options.fixed))


def level_sigmas(options: Options, scans: Sequence[str], is_fixed: Bools) -> Floats:
    """By scan, in arc-seconds; NaN where it has no compensator to weigh."""
    own = options.scan_levels
    if unknown := [name for name in own if name not in scans]:
        raise InputError(f"level_arcsec: there is no scan {listing(unknown)}; the scans are {listing(scans)}")
    found = np.full(len(scans), np.nan)
    for scan, name in enumerate(scans if own or options.level_arcsec is not None else ()):
        model = options.scan_models.get(name, options.model)
        can_have_one = model.has(HEADING) and not model.has(STRETCHES)
        if name in own and not can_have_one:
            raise InputError(f"level_arcsec: {name} is {model.name}; use the levelled or the rigid model for it")
        # The job's value is not for a scan with a freer model of its own, such as a photogrammetric one.
        is_like_the_job = can_have_one and (model == options.model or not model.has(TILTS))
        found[scan] = own.get(name, options.level_arcsec if is_like_the_job else None)
    if options.level_arcsec is not None and np.isnan(found).all():
        raise InputError(f"level_arcsec: it is for levelled or rigid scans, not {options.model.name} ones; remove it")
    return np.where(is_fixed, np.nan, found)


def models_of(options: Options, scans: Sequence[str], has_level: Bools, is_fixed: Bools) -> Models:
    """A scan with a weighted compensator can tilt, and a fixed one has whatever model holds its pose."""
    models = options.models_of(scans).with_terms(TILTS, has_level)
    for scan in np.flatnonzero(is_fixed).tolist():
        linear = options.poses[scans[scan]].linear
        offered = (model for model in MODELS if model.has(TILTS) or not model.has(STRETCHES))
        offered = offered if options.dimension == 3 else (model for model in MODELS if not model.has(TILTS))
        wider = sorted(
            (model for model in offered if model.has(models[scan].frees)), key=lambda model: len(model.frees)
        )
        misfits = [_misfit(model, linear) for model in wider]
        if min(misfits) > POSE_ROUNDING:
            raise InputError(f"fixed: the pose of {scans[scan]} is sheared; give the result.json that it came from")
        exact = (
            model
            for model, misfit in zip(wider, misfits, strict=True)
            if misfit < (POSE_ROUNDING if model.has(TILTS) or options.dimension == 2 else 1e-12)
        )
        models.index[scan] = MODELS.index(next(exact))
    return models


def _misfit(model: Model, linear: Floats) -> float:
    rotation, scale = model.nearest(linear)
    return float(np.abs(rotation * scale - linear).max() / scale.max())
