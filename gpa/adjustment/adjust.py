"""The adjustment of a survey, from the seed to the solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.blunders import assessed, search
from gpa.adjustment.newton import Solved, newton
from gpa.adjustment.procrustes import procrustes
from gpa.adjustment.rejections import Rejection, describe
from gpa.adjustment.reliability import Reliability
from gpa.adjustment.survey import Survey
from gpa.arrays import Bools
from gpa.errors import ControlError, listing
from gpa.network.seed import Seed
from gpa.progress import Progress, silent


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
    block = Block(survey, survey.seed(usable), usable)
    if survey.options.blunders == "keep":
        kept = np.ones(len(block.observations), bool)
        return Adjustment(block, _solve(block, kept, progress), kept, ~kept)

    severed: list[Rejection] = []
    while (found := search(block, progress)).untenable.any() and found.reliability is not None:
        rejections = describe(found.reliability, np.flatnonzero(found.untenable))
        usable[block.observations[found.untenable]] = False
        try:
            seed = survey.seed(usable)
        except ControlError as error:
            raise ControlError(f"{_contradiction(rejections)}, and without that there is {error}") from None
        block = Block(survey, _blaming(seed, block.seed, rejections), usable)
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
