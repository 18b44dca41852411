"""Ties that have no sigma, beside observations that have one: the ties' own is estimated from the free network."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.levels import Levels
from gpa.adjustment.stations import with_variance
from gpa.adjustment.survey import Survey
from gpa.errors import listing
from gpa.findings import Finding
from gpa.geometry.weights import mean_variance

_LEAST_REDUNDANCY = 3
_LEAST_SIGMA = 1e-6  # of a scan's size; faultless ties would otherwise outweigh all else beyond rounding


def with_tie_sigma(survey: Survey, adjust: Callable[[Survey], Adjustment]) -> Survey:
    ties, control = survey.ties, survey.control
    stated = ["control"] * bool(control and control.has_sigmas and not control.fixed[control.known].all())
    stated += ["setups"] * bool(ties.on_ground.any())
    stated += ["levels"] * any(isinstance(rows, Levels) for rows in survey.observations)
    if ties.has_sigmas or not ties.sightings or not stated:
        return survey
    alone = adjust(survey.of_the_sightings_alone())
    if alone.redundancy < _LEAST_REDUNDANCY or alone.sigma0 is None:
        fault = (
            f"the ties have no sigma, and too little redundancy to estimate one, beside {listing(stated)} with sigmas"
        )
        remedy = "a tie then counts as having a sigma of 1, so give the ties a sigma"
        doubt = Finding("ties-without-sigma", fault, remedy, points=control.points if control else ())
        return replace(survey, doubts=(*survey.doubts, doubt))
    usual = float(np.sqrt(np.median(mean_variance(ties.covariance[: ties.sightings]))))
    sigma0 = max(alone.sigma0, _LEAST_SIGMA * float(np.median(alone.block.radii)) / usual)
    estimate = f"{1000 * sigma0 * usual:.3g} mm, from a redundancy of {alone.redundancy:,}"
    note = f"the ties have no sigma, so it was estimated from the free network ({estimate})"
    note += f" to weigh them against the {listing(stated)}"
    return replace(survey.with_ties(with_variance(ties, sigma0**2)), notes=(*survey.notes, note))
