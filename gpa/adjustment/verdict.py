"""Pass, or what to look at. The terminal, the page, result.json and a Result all give this one list."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.datum_notes import barely_controlled
from gpa.adjustment.doubts import scans_seeing
from gpa.adjustment.statistics.moved import moved_targets
from gpa.adjustment.statistics.rejections import concerning
from gpa.errors import counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, lengths, on_axes, squared
from gpa.pairwise.snooping import GlobalTest, chi_square_critical

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

# Residuals above this share of a scan's size are no survey, whatever the weights.
_POOR_FIT = 0.01
# A scan is weak if its turn's sigma, at the edge of its own points, is this many times a sighting's sigma.
_WEAK = 100.0
# Below this σ0 the sigmas are no mere caution, and the tests that rest on them are blind.
_SIGMAS_FAR_TOO_LARGE = 0.2
# A model's residuals belie its sigma if they differ from it by this factor, and by less than this chance.
_BELIED, _CERTAIN = 2.0, 1e-3


def findings_about(adjustment: "Adjustment") -> Iterator[Finding]:
    """Every sign of trouble, before those of one cause are put together."""
    from gpa.adjustment.statistics.causes import common_causes  # which makes adjustments of its own

    if lost := list(adjustment.unregistered):
        fault = f"{counted(len(lost), 'scan')} could not be registered: {listing(lost)}"
        remedies = [
            f"labels are reused, so {each.remedy}" for each in adjustment.doubts if each.code == "labels-reused"
        ]
        yield Finding("scans-unregistered", fault, "".join(remedies), lost)
    yield from common_causes(adjustment) if adjustment.causes is None else adjustment.causes
    yield from adjustment.doubts
    if rejected := adjustment.blunders:
        names = listing((f"{each.label} ({each.size_in_words})" for each in rejected), 3)
        fault = f"{counted(len(rejected), 'observation')} rejected as blunders: {names}"
        yield Finding("blunders-rejected", fault, **concerning(rejected))
    for target in moved_targets(adjustment):
        yield target.finding(adjustment)
    if pairs := [(link.first, link.second) for link in adjustment.placed_links if link.is_contradicted]:
        fault = f"registered scans overlap but do not agree: {listing(map('–'.join, pairs))}"
        yield Finding("links-contradicted", fault, scans=[name for pair in pairs for name in pair])
    if not (structure := adjustment.block.structure).fits_in_memory:
        fault = (
            f"the normal equations would need {structure.pattern.bytes_needed / 2**30:,.0f} GiB of memory, so the "
            f"procrustes solver ran, there is no precision, and nothing is tested (σ0 is {adjustment.sigma0 or 0:.4g})"
        )
        yield Finding("too-large-to-test", fault, "use a larger machine, or split the job")
        return
    if adjustment.reliability is None:
        fault = "the normal equations are singular: some scan is not determined, and there is no precision"
        yield Finding("singular", fault)
        return
    for check in (_fit, _sigmas_of_scaled_scans, _reliability, _check_points):
        yield from check(adjustment)


def _about_rows(adjustment: "Adjustment", code: str, rows: Bools, fault: str, remedy: str = "") -> Finding:
    """`fault` is followed by the worst rows' names."""
    ordered = np.flatnonzero(rows)[np.argsort(-adjustment.tests.statistic[rows], kind="stable")].tolist()
    block = adjustment.block
    return Finding(code, f"{fault}: {listing(map(block.label, ordered), 3)}", remedy, **block.concerning(ordered))


def _fit(adjustment: "Adjustment") -> Iterator[Finding]:
    block, sigma0, test = adjustment.block, adjustment.sigma0 or 0.0, adjustment.precision.global_test
    if block.survey.self_weighted and adjustment.reliability:
        # Ties whose sigmas came from their own residuals would only dilute the test of the rest.
        rows = adjustment.kept & ~block.is_derived
        if redundancy := round(float(adjustment.tests.redundancy[rows].sum())):
            sigma0 = float(np.sqrt(squared(adjustment.state.whitened[rows]).sum() / redundancy))
            test = GlobalTest.of(sigma0, redundancy)
    if test is not None and sigma0 > test.upper:
        fault = f"the global test fails: σ0 is {sigma0:.4g}, above {test.upper:.3f}"
        yield Finding("global-test", fault, "the data are worse than their sigmas, or the model does not fit")
    tests, is_blind = (
        adjustment.tests,
        test is not None
        and not block.survey.self_weighted
        and block.least_variance**0.5 < sigma0 < _SIGMAS_FAR_TOO_LARGE,
    )
    if is_blind and (hidden := adjustment.kept & ~tests.failed & (tests.statistic > sigma0 * tests.critical)).any():
        fault = f"the sigmas are {1 / sigma0:.0f} times the residuals, which hides probable blunders"
        remedy = "lower the sigmas (the config's sigma is in metres, or in a scaled model's own unit)"
        yield _about_rows(adjustment, "blunders-hidden", hidden, fault, remedy)
    elif test is not None and sigma0 <= test.upper:
        return
    pulled = adjustment.shared | (adjustment.kept & np.isin(block.row_ends[1], block.structure.joined))
    is_poor = adjustment.rms_of(pulled) > _POOR_FIT * block.radii * adjustment.state.poses.scale.mean(axis=1)
    is_poor &= ~np.isin(adjustment.scans, block.survey.self_weighted)
    if poor := [adjustment.scans[scan] for scan in np.flatnonzero(is_poor)]:
        fault = f"the residuals of {listing(poor)} are over {_POOR_FIT:.0%} of the scan's size"
        yield Finding("poor-fit", fault, "check the model, units and names", poor)


def _sigmas_of_scaled_scans(adjustment: "Adjustment") -> Iterator[Finding]:
    """A model's sigma is in its own unit. One that was meant for the ground is wrong by the model's scale."""
    from scipy.special import chdtr

    block, scales, reliability = adjustment.block, adjustment.state.poses.scale.mean(axis=1), adjustment.reliability
    if not block.survey.ties.has_sigmas or reliability is None:
        return
    tests, in_own_unit = (
        reliability.tests,
        ~block.survey.ties.on_ground[block.rows[block.sighted]] & (block.row_kind[block.sighted] == 0),
    )
    for scan in np.flatnonzero(np.abs(np.log(scales)) > np.log(_BELIED)).tolist():
        if adjustment.scans[scan] in block.survey.self_weighted:
            continue
        rows = block.by_scan.rows_of(scan)
        if not len(rows := block.sighted[rows[in_own_unit[rows] & (tests.rank[block.sighted[rows]] > 0)]]):
            continue
        gain, rank = tests.gain[rows], tests.rank[rows]
        ratio, chances = float(np.sqrt(np.median(gain / rank))), chdtr(rank, gain)
        # Fisher's sum of the log-chances, to which a blunder adds nothing.
        is_too_large = -2 * np.log(np.maximum(chances, 1e-300)).sum() > chi_square_critical(2 * len(rows), _CERTAIN)
        is_too_small = np.median(chances) > 1 - _CERTAIN
        if (scales[scan] > 1 and is_too_large and ratio * scales[scan] > 1e-3 and ratio < 1 / _BELIED) or (
            scales[scan] < 1 and is_too_small
        ):
            name, sigma = adjustment.scans[scan], scales[scan] / np.sqrt(np.median(block.observations[0].weight[rows]))
            fault = (
                f"one unit of {name} is {scales[scan]:.3g} m, so its sigma is {1000 * sigma:.3g} mm on the ground, "
                f"while its residuals are about {1000 * sigma * ratio:.2g} mm"
            )
            yield Finding(
                "sigma-not-on-ground", fault, "if the sigma was meant in metres, call it ground_sigma", [name]
            )


def _reliability(adjustment: "Adjustment") -> Iterator[Finding]:
    tests, block, reliability = adjustment.tests, adjustment.block, adjustment.reliability
    assert reliability is not None
    is_rejecting = adjustment.options.blunders == "reject"
    if (suspects := adjustment.kept & tests.failed & ~adjustment.needed & ~(block.is_derived & is_rejecting)).any():
        fault = f"{counted(int(suspects.sum()), 'observation')} kept, though failing the blunder test"
        size = (
            None
            if block.is_angular[suspects].any()
            else float(reliability.ground_sizes(np.flatnonzero(suspects)).max())
        )
        yield replace(_about_rows(adjustment, "blunders-kept", suspects, fault), size=size)
    blind = adjustment.shared & (np.isinf(tests.detectable_bias) | np.isinf(tests.critical))
    # A compensator that nothing checks is no worse than one that the levelled model trusts.
    blind &= ~barely_controlled(adjustment) & ~block.is_angular & ~block.is_derived
    for kind in block.datum_kinds:
        # Readings between the same two points check each other, but not that the points are the right ones.
        own = adjustment.kept & (block.row_kind == kind)
        if np.unique(np.sort(block.row_ends[:, own], axis=0), axis=1).shape[1] == 1:
            fault = f"the whole block rests on one {block.observations[kind].name}, which nothing checks"
            yield _about_rows(adjustment, "datum-unchecked", own, fault, "add another, between other points")
            blind &= ~own
    if blind.any() and adjustment.redundancy > 0:
        fault = f"{counted(int(blind.sum()), 'observation')} that the result rests on cannot be fully checked"
        yield _about_rows(adjustment, "unchecked", blind, fault)
    if len(block.observations[0]) and adjustment.sigma0:
        sigma0 = max(adjustment.sigma0, bool(block.survey.self_weighted))
        sighting_sigma, turns = sigma0 / np.sqrt(block.world_weight), adjustment.station_sigmas[:, 1]
        if len(weak := np.flatnonzero(turns * block.radii * block.start.scale.mean(axis=1) > _WEAK * sighting_sigma)):
            names = [adjustment.scans[scan] for scan in weak[np.argsort(-turns[weak])]]
            worst = turns[weak].max()
            fault = f"the attitude of {listing(names)} is weakly determined (σ up to {np.degrees(worst):.2g}°)"
            yield Finding("weak-attitude", fault, "add ties or control", names)


def _check_points(adjustment: "Adjustment") -> Iterator[Finding]:
    check, block = adjustment.check, adjustment.block
    if missing := [name for name in adjustment.options.check if name not in check.names]:
        fault = f"no registered scan sees the check points {listing(missing)}"
        yield Finding("check-points-unseen", fault, scans=scans_seeing(block.survey.ties, missing), points=missing)
    if not check.names or not adjustment.sigma0:
        return
    floor = np.eye(3) * block.least_variance / block.typical_weight
    covariance = adjustment.point_covariances[check.points] + check.covariance + floor
    weight = np.linalg.pinv(covariance * on_axes(~np.isnan(check.residuals)), hermitian=True)
    distance = np.einsum("ni,nij,nj->n", misfit := np.nan_to_num(check.residuals), weight, misfit)
    limit = adjustment.precision.confidence_factor(block.dimension, 1 - 0.01 / len(check.names))
    if off := [name for name, each in zip(check.names, distance, strict=True) if each > limit**2]:
        fault = f"the check points {listing(off)} are further off than the precision allows"
        yield Finding("check-points-off", fault, points=off, size=float(lengths(misfit[distance > limit**2]).max()))
