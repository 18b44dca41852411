"""The adjustment of a survey, from the seed to the solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gpa.adjustment.balance import Balance, balance
from gpa.adjustment.block import Block
from gpa.adjustment.solvers.newton import Solved, newton
from gpa.adjustment.solvers.procrustes import procrustes
from gpa.adjustment.statistics.blunders import assessed, search
from gpa.adjustment.statistics.rejections import Rejection, describe
from gpa.adjustment.statistics.reliability import Reliability
from gpa.adjustment.survey import Survey
from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Bools
from gpa.network.seed import Seed
from gpa.runtime.progress import Progress, silent


@dataclass
class Adjustment:
    block: Block
    solved: Solved
    kept: Bools  # of the block's observations
    needed: Bools  # failed its test, but holds the network together
    # Observations that were rejected although scans hung on them. They are no part of the block.
    severed: list[Rejection] = field(default_factory=list)
    known_reliability: Reliability | None = None

    @cached_property
    def reliability(self) -> Reliability | None:
        """None where the normal equations are singular."""
        return self.known_reliability or assessed(self.block, self.solved.state, self.kept)

    @cached_property
    def rejected(self) -> list[Rejection]:
        if self.kept.all() or self.reliability is None:
            return self.severed
        return self.severed + describe(self.reliability, np.flatnonzero(~self.kept))


def adjust_survey(survey: Survey, progress: Progress = silent) -> Adjustment:
    progress("Seeding", 0, None)
    usable = np.ones(survey.observations, bool)
    if survey.clouds is not None and survey.options.solver == "procrustes":
        raise InputError("solver: procrustes works on ties only; use newton to match clouds")
    seed = survey.seed(usable)
    weighing = Balance(1.0) if survey.clouds is None else balance(partial(Block, survey, seed, usable))
    block = Block(survey, seed, usable, weighing.weight)
    if weighing.lowered < 1:
        survey.warnings.append(
            "the clouds and the targets disagree by more than chance, so the cloud links count "
            f"{1 / weighing.lowered:.0f} times less than their own precision; "
            "check the scanner's calibration and the targets' sigma"
        )
    if survey.options.blunders == "keep" or weighing.kept is not None or not len(block.rows):
        kept = np.ones(len(block.observations), bool) if weighing.kept is None else weighing.kept
        return Adjustment(block, _solve(block, kept, progress), kept, np.zeros(len(kept), bool))

    severed: list[Rejection] = []
    while (found := search(block, progress)).untenable.any() and found.reliability is not None:
        rejections = describe(found.reliability, np.flatnonzero(found.untenable))
        usable[block.observations[found.untenable]] = False
        try:
            seed = survey.seed(usable)
        except ControlError as error:
            raise ControlError(f"{_contradiction(rejections)}, and without that there is {error}") from None
        block = Block(survey, _blaming(seed, block.seed, rejections), usable, weighing.weight)
        severed += rejections
    if survey.options.solver == "procrustes":
        return Adjustment(block, _solve(block, found.kept, progress), found.kept, found.needed, severed)
    return Adjustment(block, found.solved, found.kept, found.needed, severed, found.reliability)


def _solve(block: Block, kept: Bools, progress: Progress) -> Solved:
    state = block.starting_state(block.keeping(kept), block.start)
    solver = procrustes if block.survey.options.solver == "procrustes" else newton
    return solver(block.structure, state, progress)


def _contradiction(rejections: list[Rejection]) -> str:
    return (
        "the sighting "
        + listing(f"{found.label} (off by about {found.size:.3g})" for found in rejections)
        + " was rejected"
    )


def _blaming(seed: Seed, before: Seed, rejections: list[Rejection]) -> Seed:
    """Tell the scans that have just been lost why."""
    cause = f"{_contradiction(rejections)}, though another of the same scan may be the wrong one; now it "
    reasons = {
        scan: before.unplaced.get(scan) or (cause.removesuffix("it ") if reason.startswith("its ") else cause) + reason
        for scan, reason in seed.unplaced.items()
    }
    return replace(seed, unplaced=reasons)
