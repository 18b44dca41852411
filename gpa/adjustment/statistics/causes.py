"""The scans against the control: before any of it is rejected, the causes that explain many misfits are tried.

The scans are first adjusted and tested among themselves, with the control too faint to bend them. What the control
then misses them by is explained as in `pairwise/explanations.py`.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.block import Block
from gpa.adjustment.observations.control import ControlPoints
from gpa.adjustment.statistics.blunders import adjust_kept, needed_rows, search, snoop
from gpa.adjustment.statistics.moved import moved_targets
from gpa.errors import listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, lengths
from gpa.geometry.models.model import SCALE, TILTS
from gpa.pairwise.common_causes import (
    CURVATURE,
    HEIGHT_UNIT,
    NOISE,
    OFFSET,
    PLAN_SCALE,
    TILT,
    moves_of,
    prior,
    rivals_in_words,
    sizes_in_words,
)
from gpa.pairwise.explanations import MOST_POINTS, Comparison, Explanation, Yardstick, explanations
from gpa.pairwise.robust import GROSS
from gpa.pairwise.snooping import chi_square_critical
from gpa.runtime.progress import Progress, silent

_FAINT = 1e-6  # the control's weight against a sighting's
_MOST_WORK_WITHOUT_A_SIGN = 50_000  # control points × scans: the comparison takes three solves for each point
_MOST_ROUNDS = 3


@dataclass(frozen=True)
class _Explained:
    alone: Adjustment  # the scans among themselves
    ranked: list[Explanation]
    untenable: Bools

    @property
    def kept(self) -> Bools:
        block, kept = self.alone.block, self.alone.kept | self.alone.block.is_datum
        kept[np.flatnonzero(block.is_datum)[list(self.ranked[0].points)]] = False
        return kept


def common_causes(found: Adjustment) -> tuple[Finding, ...]:
    """For an adjustment whose rows are to stay as they are."""
    explained = _explain(found, may_reject=False)
    return () if explained is None else _findings(found.block, explained.ranked)


def search_with_control(block: Block, progress: Progress) -> tuple[Adjustment, Bools]:
    """As `search`, which can blame the scans for an error of the control, or many points for one cause."""
    found, untenable = search(block, progress)
    if (explained := _explain(found, may_reject=True)) is None or explained.untenable.any():
        return replace(found, causes=()), untenable
    kept, poses, causes = explained.kept, explained.alone.state.poses, _findings(block, explained.ranked)
    if explained.ranked[0].is_of_the_whole and _has_one_error_among_the_scans(found):
        return replace(found, causes=()), untenable
    if explained.ranked[0].is_of_the_whole:
        kept = kept | needed_rows(block, kept)
        same = found if np.array_equal(kept, found.kept) else adjust_kept(block, kept, poses, progress)
        return replace(same, causes=causes), explained.untenable
    if not np.array_equal(kept, found.kept):
        other, others_untenable = snoop(block, kept, poses, progress)
        if _is_simpler(other, found):
            found, untenable = other, others_untenable
    return replace(found, causes=causes), untenable


def _has_one_error_among_the_scans(found: Adjustment) -> bool:
    """As in a traverse, where only the control can show it, so that the scans alone seem faultless."""
    block, blamed = found.block, ~found.kept | found.needed
    if blamed.sum() != 1 or found.reliability is None or (block.on_site(block.is_datum)[blamed] > 0).any():
        return False
    tests = found.reliability.tests
    rest = tests.sum_of_squares - float(tests.gain[found.needed].sum())
    return tests.has_sigmas and rest < chi_square_critical(max(tests.redundancy, 1), tests.significance)


def _is_simpler(one: Adjustment, other: Adjustment) -> bool:
    """Each cause of rejections costs what one test allows. Between equals, the one that rejects less is simpler."""
    if one.reliability is None or other.reliability is None:
        return one.reliability is not None
    variance = min(one.reliability.tests.variance, other.reliability.tests.variance)
    price, scores = chi_square_critical(3, one.reliability.tests.level), []
    for each in (one, other):
        rejected = int((~each.kept).sum())
        causes = rejected - sum(len(target.rows) - 1 for target in moved_targets(each))
        scores.append(each.state.cost / variance + causes * price + 3 * rejected)
    return scores[0] < scores[1]


def _explain(found: Adjustment, *, may_reject: bool) -> _Explained | None:
    block = found.block
    if not block.structure.fits_in_memory:
        return None
    if not 1 < (count := int(block.is_datum.sum())) <= MOST_POINTS or not (found.converged or may_reject):
        return None
    if count * len(block.scans) > _MOST_WORK_WITHOUT_A_SIGN:
        on_control = block.on_site(block.is_datum) > 0
        if not (on_control & (~found.kept | found.tests.failed)).any():
            return None
    is_in_doubt = may_reject and not (found.kept & ~found.tests.failed).all()
    held = (found.kept | (lengths(found.offsets) < GROSS * block.radius))[block.is_datum]
    explained = None
    # A point that is far off turns the faintly held scans, and the comparison is linear: so again, without it.
    for _ in range(_MOST_ROUNDS):
        faint = block.with_faint_control(
            _FAINT * block.world_weight, held, found.state.poses if found.converged else block.start
        )
        every = np.ones_like(found.kept)
        alone, untenable = (
            search(faint, silent) if is_in_doubt else (adjust_kept(faint, every, faint.start, silent), ~every)
        )
        if alone.reliability is None or not alone.converged:
            break
        explained, before = _Explained(alone, _compare(block, alone), untenable), held
        if np.array_equal(held := explained.kept[block.is_datum], before):
            break
    return explained


def _compare(block: Block, alone: Adjustment) -> list[Explanation]:
    assert alone.reliability is not None
    control = cast(ControlPoints, next(rows for rows in block.observations if rows.is_datum))
    count, xyz, tests = len(control), alone.state.points[control.point], alone.reliability.tests
    loads = np.zeros((len(block.points), 3, 3 * count))
    loads[control.point] = np.eye(3 * count).reshape(count, 3, -1)
    cofactor = alone.reliability.normal.solve(np.zeros((*block.free.shape, 3 * count)), loads)[1][control.point]
    misfits, datum = np.where(control.known, control.xyz - xyz, np.nan), 0.3 / (_FAINT * block.world_weight)
    comparison = Comparison.of(misfits, cofactor.reshape(3 * count, -1), datum, control.covariance)
    variance = tests.sum_of_squares, tests.redundancy, tests.has_sigmas, block.least_variance
    yardstick = Yardstick(*variance, tests.level, tests.significance)
    return explanations(comparison, _causes(block, xyz), yardstick, prior)


def _causes(block: Block, xyz: Floats) -> dict[str, Floats]:
    frame = block.survey.frame
    names = [PLAN_SCALE] * bool(block.lacking(SCALE).any() and SCALE[0] not in frame.estimated)
    names += [TILT] * bool((block.lacking(TILTS).any() or block.is_angular.any()) and TILTS[0] not in frame.estimated)
    names += [OFFSET] * bool(block.is_fixed.any())
    if block.dimension == 2:
        return moves_of([name for name in names if name != TILT], xyz)
    return moves_of([*names, HEIGHT_UNIT] + [CURVATURE] * (frame.grid.linear_map is not None), xyz)


def _findings(block: Block, ranked: list[Explanation]) -> tuple[Finding, ...]:
    names, best = [block.names_of(row)[1] for row in np.flatnonzero(block.is_datum).tolist()], ranked[0]
    sizes, rivals = sizes_in_words(best), rivals_in_words(ranked, names)
    unsure = f", though that cannot be told from {rivals}" * bool(rivals)
    found = []
    if PLAN_SCALE in sizes:
        fault = f"the control differs from the scans by {sizes[PLAN_SCALE]}{unsure}, and the result is strained by it"
        found.append(Finding("common-scale", fault, _remedy_for_a_scale(block, best)))
    elif CURVATURE in sizes:
        fault = f"the control's heights follow the Earth's curvature, and the scans do not{unsure}"
        found.append(Finding("earth-curvature", fault, "add crs, with the control's EPSG code"))
    if OFFSET in sizes:
        fault = f"the control differs from the fixed scans by {sizes[OFFSET]}{unsure}"
        found.append(Finding("fixed-contradicted", fault, "check that both are in one datum, or leave one of them out"))
    if HEIGHT_UNIT in sizes:
        fault = f"the control has {sizes[HEIGHT_UNIT]}, as between feet and metres{unsure}"
        found.append(
            Finding("heights-in-another-unit", fault, "state both, as in control: {file: …, units: [m, us-ft]}")
        )
    if TILT in sizes:
        fault = f"the levelled scans conflict with the control by {sizes[TILT]}{unsure}"
        freer = "raise level_arcsec" if block.is_angular.any() else "give it a sigma with level_arcsec"
        remedy = f"check the control's heights and the compensator; {freer}, or use model: rigid"
        found.append(Finding("control-tilted", fault, remedy))
    if NOISE in sizes:
        stated = np.median(np.einsum("nii->n", block.survey.control.covariance)) / 3 if block.survey.control else 0.0
        fault = f"the control disagrees with the scans all over, as {sizes[NOISE]} would make it{unsure}"
        remedy = f"give it that sigma, as in control: {{file: …, sigma: {np.sqrt(best.noise**2 + stated):.2g}}}"
        found.append(Finding("control-noisy", fault, remedy, size=best.noise * np.sqrt(chi_square_critical(3, 1e-4))))
    if rivals and best.points and not found:
        wrong = [names[point] for point in best.points]
        fault = f"an error in the control point {listing(wrong)} cannot be told from {rivals}"
        found.append(Finding("blunders-ambiguous", fault, "add control", points=wrong))
    return tuple(found)


def _remedy_for_a_scale(block: Block, best: Explanation) -> str:
    grid = block.survey.frame.grid
    if grid.linear_map is None:
        return "check that the control is in that crs, and that the scans are at ground scale and geoid_height is right"
    line = f"scale_factor: {grid.scale_factor * (1 + best.common[PLAN_SCALE][0][0]):.6f}"
    if block.dimension == 2:
        return f"if the control is in a map grid, add {line}"
    if CURVATURE in best.common:
        return f"add crs with the control's EPSG code, since the Earth's curvature shows too, or at least {line}"
    return f"if the control is in a map grid, add crs with its EPSG code, or else {line}"
