"""The adjustment of a survey, from the seed to the solution."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.balance import balance
from gpa.adjustment.block import Block
from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.solvers.procrustes import procrustes
from gpa.adjustment.statistics.blunders import search
from gpa.adjustment.statistics.rejections import Rejection, describe
from gpa.adjustment.survey import Survey
from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Bools
from gpa.network.seed import Seed
from gpa.runtime.progress import Progress, silent

# Of a sighting's sigma to a measurement's. Beyond it the result changes by a ten-thousandth of a misfit at most, while
# the measurement's redundancy drowns in rounding. Its square bounds the other side, where the datum would.
_WIDEST_RATIO = 100.0


def adjust_survey(survey: Survey, progress: Progress = silent) -> Adjustment:
    progress("Seeding", 0, None)
    if survey.clouds is not None and survey.options.solver == "procrustes":
        raise InputError("solver: procrustes works on ties only; use newton to match clouds")
    usable = survey.every_row
    seed = survey.seed(usable)
    survey, kept = balance(_weigh_measurements(survey, seed), seed)
    block = Block.of(survey, seed, usable)
    if survey.options.blunders == "keep" or kept is not None or not len(block.sighted):
        return _solve(block, np.ones(len(block.rows), bool) if kept is None else kept, progress)

    severed: list[Rejection] = []
    found, untenable = search(block, progress)
    while untenable.any() and found.reliability is not None:
        rejections = describe(found.reliability, np.flatnonzero(untenable))
        usable[block.rows[untenable]] = False
        block = Block.of(survey, _seed_without(rejections, block, usable), usable)
        severed += rejections
        found, untenable = search(block, progress)
    if survey.options.solver == "procrustes":
        found = replace(_solve(block, found.kept, progress), needed=found.needed)
    return replace(found, severed=tuple(severed))


def _weigh_measurements(survey: Survey, seed: Seed) -> Survey:
    """Bring the kinds that came in tables of their own to the ties' unit of variance, and say how."""
    measured = {kind: rows for kind, rows in enumerate(survey.observations) if isinstance(rows, Measurements)}
    if not measured:
        return survey
    block, variance, notes = Block.of(survey, seed, survey.every_row), 1.0, []
    sighting = block.world_weight
    if not survey.ties.has_sigmas and any(rows.has_sigmas for rows in measured.values()):
        others = tuple(rows for rows in survey.observations if not isinstance(rows, Measurements))
        alone = replace(survey, observations=others, options=replace(survey.options, solver="newton"))
        variance = (adjust_survey(alone).sigma0 or 0.0) ** 2
    observations = list(survey.observations)
    for kind, rows in measured.items():
        weight = np.full(len(rows), sighting)
        if not (rows.has_sigmas and variance):
            lacking = "the ties have no sigma and no redundancy" if rows.has_sigmas else f"the {rows.key} have no sigma"
            notes.append(f"{lacking}, so each {rows.name} counts as much as one coordinate of a sighting")
        else:
            weight = np.clip(variance * rows.weight, sighting / _WIDEST_RATIO**4, sighting * _WIDEST_RATIO**2)
            if not survey.ties.has_sigmas:
                sigma = f"{1000 * np.sqrt(variance / sighting):.3g} mm"
                estimate = f"the ties have no sigma, so their own residuals gave one ({sigma})"
                notes.append(f"{estimate} to weigh them against the {rows.key}")
            if (weight < variance * rows.weight).any():
                notes.append(f"a {rows.name}'s sigma counts as no less than {1 / _WIDEST_RATIO:.0%} of a sighting's")
        observations[kind] = rows.weighted(weight / rows.weight)
    return replace(survey, observations=tuple(observations), notes=(*survey.notes, *notes))


def _solve(block: Block, kept: Bools, progress: Progress) -> Adjustment:
    solver = procrustes if block.survey.options.solver == "procrustes" else newton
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
    return replace(seed, unplaced=reasons)
