"""Pass, or what to look at. The terminal, the page and result.json all give this one list."""

import numpy as np

from gpa.adjustment.outcome import Outcome
from gpa.adjustment.statistics.rejections import label
from gpa.errors import counted, listing
from gpa.geometry.arrays import Bools, squared, times
from gpa.geometry.weights import inverse_root_on
from gpa.report.words import millimetres, sigma0_in_words

# Residuals above this share of a scan's size are no survey, whatever the weights.
_POOR_FIT = 0.01
# A scan is weak if its turn's sigma, at the edge of its own points, is this many times a sighting's sigma.
_WEAK = 100.0
# Below this σ0 the sigmas are no mere caution, and the tests that rest on them are blind.
_SIGMAS_FAR_TOO_LARGE = 0.2


def findings(outcome: Outcome) -> list[str]:
    """Empty for a pass."""
    found = []
    if outcome.unregistered:
        found.append(
            f"{counted(len(outcome.unregistered), 'scan')} could not be registered: {listing(outcome.unregistered)}"
        )
    found += outcome.doubts
    if rejected := outcome.adjustment.rejected:
        names = listing((f"{each.label} ({millimetres(each.size)} mm)" for each in rejected), 3)
        found.append(f"{counted(len(rejected), 'observation')} rejected as blunders: {names}")
    placed = outcome.transforms
    failed = [
        link for link in outcome.cloud_links if link.is_contradicted and link.first in placed and link.second in placed
    ]
    if failed:
        found.append(
            f"registered scans overlap but do not agree: {listing(f'{link.first}–{link.second}' for link in failed)}"
        )
    if not outcome.has_precision:
        return [*found, "the normal equations are singular: some scan is not determined, and there is no precision"]
    return [*found, *_fit(outcome), *_reliability(outcome), *_check_points(outcome)]


def _worst_named(outcome: Outcome, rows: Bools) -> str:
    ordered = np.flatnonzero(rows)[np.argsort(-outcome.tests.statistic[rows], kind="stable")]
    return listing((label(*outcome.block.names_of(row)) for row in ordered), 3)


def _fit(outcome: Outcome) -> list[str]:
    found = []
    test = outcome.precision.global_test
    if test is not None and outcome.sigma0 is not None and outcome.sigma0 > test.upper:
        found.append(
            f"the global test fails: σ0 is {sigma0_in_words(outcome)}, above {test.upper:.3f}; "
            "the data are worse than their sigmas, or the model does not fit"
        )
    sigma0 = outcome.sigma0
    if test is not None and sigma0 and outcome.block.least_variance**0.5 < sigma0 < _SIGMAS_FAR_TOO_LARGE:
        tests = outcome.tests
        if (hidden := outcome.kept & ~tests.failed & (tests.statistic > sigma0 * tests.critical)).any():
            names = _worst_named(outcome, hidden)
            found.append(
                f"the sigmas are {1 / sigma0:.0f} times the residuals, which hides probable blunders: {names}; "
                "lower the sigmas (the config's sigma is in metres)"
            )
    poor = np.flatnonzero(outcome.rms > _POOR_FIT * outcome.block.radii * outcome.state.poses.scale.mean(axis=1))
    if len(poor) and (test is None or found):
        names = listing(outcome.scans[scan] for scan in poor)
        found.append(
            f"the residuals of {names} are over {_POOR_FIT:.0%} of the scan's size; check the model, units and names"
        )
    return found


def _reliability(outcome: Outcome) -> list[str]:
    tests, block = outcome.tests, outcome.block
    found = []
    if (suspects := outcome.kept & tests.failed & ~outcome.adjustment.needed).any():
        found.append(
            f"{counted(int(suspects.sum()), 'observation')} kept, though failing the blunder test: "
            f"{_worst_named(outcome, suspects)}"
        )
    if (blind := outcome.shared & np.isinf(tests.detectable_bias)).any() and outcome.redundancy > 0:
        found.append(
            f"{counted(int(blind.sum()), 'observation')} that the result "
            f"rests on cannot be fully checked: {_worst_named(outcome, blind)}"
        )
    if outcome.sightings and outcome.sigma0:
        sighting_sigma = outcome.sigma0 / np.sqrt(block.typical_weight)
        turns = outcome.station_sigmas[:, 1]
        if len(weak := np.flatnonzero(turns * block.radii > _WEAK * sighting_sigma)):
            scans = listing(outcome.scans[scan] for scan in weak[np.argsort(-turns[weak])])
            found.append(
                f"the attitude of {scans} is weakly determined (σ up to {np.degrees(turns[weak].max()):.2g}°); "
                "add ties or control"
            )
    return found


def _check_points(outcome: Outcome) -> list[str]:
    check = outcome.check
    found = []
    if missing := [name for name in outcome.options.check if name not in check.names]:
        found.append(f"no registered scan sees the check points {listing(missing)}")
    if not check.names or not outcome.sigma0:
        return found
    floor = np.eye(3) * outcome.block.least_variance / outcome.block.typical_weight
    covariance = outcome.point_covariances[check.points] + check.covariance + floor
    distance = squared(times(inverse_root_on(covariance, ~np.isnan(check.residuals)), np.nan_to_num(check.residuals)))
    limit = outcome.precision.confidence_factor(3, 1 - 0.01 / len(check.names))
    if off := [name for name, each in zip(check.names, distance, strict=True) if each > limit**2]:
        found.append(f"the check points {listing(off)} are further off than the precision allows")
    return found
