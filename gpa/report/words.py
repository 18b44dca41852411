"""Figures as text. Lengths are taken to be metres and shown in millimetres."""

import math

from gpa.adjustment.outcome import Outcome

NONE = "–"


def number(value: float | None, decimals: int = 2) -> str:
    if value is None or math.isnan(value):
        return NONE
    return "∞" if math.isinf(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"


def millimetres(metres: float | None) -> str:
    return number(None if metres is None else 1000 * metres)


def sigma0_in_words(outcome: Outcome) -> str:
    """With unit weights σ0 is a length; with weights or sigmas it is a factor."""
    if outcome.sigma0 is None:
        return NONE
    if outcome.survey.ties.has_weights or not outcome.sightings:
        return f"{outcome.sigma0:.4g}"
    return f"{1000 * outcome.sigma0:.3g} mm" if outcome.sigma0 < 1 else f"{outcome.sigma0:.4g} m"


def global_test_in_words(outcome: Outcome) -> str:
    if not outcome.has_precision:
        return "no global test: the normal equations are singular"
    test = outcome.precision.global_test
    if test is None or outcome.sigma0 is None:
        if not outcome.sightings and outcome.redundancy > 0:
            return "how the loops close, against the cloud links' own precision"
        return "no global test: " + ("no sigmas were given" if outcome.redundancy > 0 else "no redundancy")
    bounds = f"{test.lower:.3f} to {test.upper:.3f}"
    if test.passed:
        return f"global test passed ({bounds})"
    return f"global test: {'worse' if outcome.sigma0 > 1 else 'better'} than the sigmas say (expected {bounds})"


def datum_in_words(outcome: Outcome) -> str:
    if outcome.reference is None:
        return f"{int(outcome.kept[outcome.sightings :].sum())} control points"
    extra = "; precision in the minimum-trace datum" if outcome.options.datum == "minimum-trace" else ""
    return f"reference scan {outcome.reference}{extra}"
