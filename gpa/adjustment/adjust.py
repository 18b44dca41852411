"""The adjustment of a survey, from the seed to the solution."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.balance import balance
from gpa.adjustment.block import Block
from gpa.adjustment.measured import weigh_measurements
from gpa.adjustment.reductions import with_reductions
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.solvers.procrustes import procrustes
from gpa.adjustment.statistics.causes import search_with_control
from gpa.adjustment.statistics.rejections import Rejection, describe
from gpa.adjustment.survey import Survey
from gpa.adjustment.tie_sigma import with_tie_sigma
from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Bools
from gpa.network.seed import Seed
from gpa.runtime.progress import Progress, silent


def adjust_survey(survey: Survey, progress: Progress = silent, seed: Seed | None = None) -> Adjustment:
    progress("Seeding", 0, None)
    if survey.clouds is not None and survey.options.solver == "procrustes":
        raise InputError("solver: procrustes works on ties only; use newton to match clouds")
    survey = with_tie_sigma(survey, adjust_survey)
    seed = seed or survey.seed(survey.every_row)
    return with_reductions(survey, seed, partial(_adjust_as_reduced, progress=progress))


def _adjust_as_reduced(survey: Survey, seed: Seed, progress: Progress) -> Adjustment:
    usable = survey.every_row
    survey, kept = balance(weigh_measurements(survey, seed, adjust_survey), seed)
    block = Block.of(survey, seed, usable)
    if not block.structure.fits_in_memory and (survey.clouds or survey.frame.estimated):
        fault = f"the normal equations need {block.structure.pattern.bytes_needed / 2**30:,.0f} GiB of memory"
        raise InputError(f"{fault}, which this machine does not have; split the job")
    if (
        survey.options.blunders == "keep"
        or kept is not None
        or not len(block.rows)
        or not block.structure.fits_in_memory
    ):
        return _solve(block, np.ones(len(block.rows), bool) if kept is None else kept, progress)

    severed: list[Rejection] = []
    found, untenable = search_with_control(block, progress)
    while untenable.any() and found.reliability is not None:
        rejections = describe(found.reliability, np.flatnonzero(untenable))
        usable[block.rows[untenable]] = False
        block = Block.of(survey, _seed_without(rejections, block, usable), usable)
        severed += rejections
        found, untenable = search_with_control(block, progress)
    if survey.options.solver == "procrustes":
        found = replace(_solve(block, found.kept, progress), needed=found.needed, causes=found.causes)
    return replace(found, severed=tuple(severed))


def _solve(block: Block, kept: Bools, progress: Progress) -> Adjustment:
    solver = newton if block.survey.options.solver == "newton" and block.structure.fits_in_memory else procrustes
    return Adjustment(block, *solver(block.starting_state(kept, block.start), progress), kept, np.zeros_like(kept))


def _seed_without(rejections: list[Rejection], before: Block, usable: Bools) -> Seed:
    """A new seed, which tells the scans that have just been lost why."""
    names = listing(f"{found.label} (off by about {found.size:.3g})" for found in rejections)
    try:
        seed = before.survey.seed(usable)
    except ControlError as error:
        raise ControlError(f"the sighting {names} was rejected, and without that there is {error}") from None
    cause = f"the sighting {names} was rejected, though another of the same scan may be the wrong one; now "
    reasons = {
        scan: before.seed.unplaced.get(scan) or cause + "it " * (not reason.startswith("its ")) + reason
        for scan, reason in seed.unplaced.items()
    }
    # Verticals and scales rest on the poses that the reductions have reached.
    matrices = seed.world_from_scan if before.survey.frame.is_plain else before.seed.world_from_scan
    return replace(seed, unplaced=reasons, world_from_scan=matrices)
