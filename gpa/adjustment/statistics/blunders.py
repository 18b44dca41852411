"""The search for blunders: a robust adjustment names suspects, data snooping confirms or clears them.

Suspects are tested by how far the others' solution misses them, against the precision of that prediction. So a good
sighting that closes a long, drifted loop comes back, though the robust step disliked it.
"""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.poses import Poses
from gpa.adjustment.problem import State
from gpa.adjustment.solvers.newton import Solved, newton
from gpa.adjustment.statistics.reliability import Reliability
from gpa.adjustment.statistics.robust import SUSPECT, robust_adjustment
from gpa.errors import ControlError
from gpa.geometry.arrays import Bools, Floats, Groups, lengths
from gpa.pairwise.robust import GROSS
from gpa.runtime.progress import Progress

_MOST_ROUNDS = 30
# An observation that keeps changing sides is left where it is after this many changes.
_MOST_CHANGES = 3
# An error spreads into its neighbours' tests, but seldom with more than this share of its own gain.
_SPREAD = 0.25


@dataclass(frozen=True)
class Search:
    kept: Bools  # of the block's observations
    solved: Solved
    reliability: Reliability | None
    needed: Bools  # failed its test, but the network would fall apart without it
    untenable: Bools  # needed too, but so wrong that its scan is better left out


def search(block: Block, progress: Progress) -> Search:
    kept, nothing = np.ones(len(block.observations), bool), np.zeros(len(block.observations), bool)
    poses = block.start
    if not block.seed.gross_errors:
        solved, reliability = _adjusted(block, kept, poses, progress)
        if reliability is not None and not reliability.tests.failed.any() and not reliability.tests.masked:
            return Search(kept, solved, reliability, nothing, nothing)
        poses = solved.state.poses if solved.converged else poses
    if block.problem.redundancy <= 0:
        return Search(kept, *_adjusted(block, kept, poses, progress), nothing, nothing)

    poses, misfit = robust_adjustment(block, poses, progress)
    kept = _first_selection(block, misfit)
    kept |= _needed(block, kept)
    needed, changes = nothing.copy(), np.zeros(len(kept), int)
    for done in range(_MOST_ROUNDS + 1):
        progress("Testing for blunders", done, None)
        solved, reliability = _adjusted(block, kept, poses, progress)
        if reliability is None or done == _MOST_ROUNDS:
            break
        poses, tests = solved.state.poses, reliability.tests
        cleared = ~kept & ~tests.failed & (changes < _MOST_CHANGES)
        worst = _worst(block, tests.gain, kept & tests.failed, needed)
        if worst.any():
            newly_needed = _needed(block, (kept | cleared) & ~worst) & worst
            needed |= newly_needed
            if (untenable := _untenable(block, reliability, newly_needed)).any():
                return Search(kept, solved, reliability, needed, untenable)
        elif not cleared.any():
            break
        flipped = cleared | (worst & ~needed)
        kept, changes = kept ^ flipped, changes + flipped
    failed = nothing if reliability is None else reliability.tests.failed
    return Search(kept, solved, reliability, needed & failed, nothing)


def assessed(block: Block, state: State, kept: Bools) -> Reliability | None:
    try:
        return Reliability(block, state, kept)
    except np.linalg.LinAlgError:
        return None


def _adjusted(block: Block, kept: Bools, poses: Poses, progress: Progress) -> tuple[Solved, Reliability | None]:
    solved = newton(block.structure, block.starting_state(block.keeping(kept), poses), progress)
    return solved, assessed(block, solved.state, kept)


def _first_selection(block: Block, misfit: Floats) -> Bools:
    """Leave out the suspects, but no point's last sighting, and at most half of the redundancy."""
    kept = misfit <= SUSPECT
    kept[np.argsort(-misfit)[max(block.problem.redundancy // 6, 1) :]] = True
    by_point, count = block.problem.by_point, len(block.rows)
    controlled = np.zeros(by_point.size, bool)
    controlled[block.problem.control.point] = kept[count:] & block.problem.control.known.all(axis=1)
    best = np.lexsort((misfit[:count], by_point.index))[by_point.starts]
    kept[best[(by_point.sum(kept[:count]) == 0) & ~controlled]] = True
    return kept


def _worst(block: Block, gain: Floats, failed: Bools, needed: Bools) -> Bools:
    """The failures that cannot be echoes of a larger one: the worst of their point and of their scan (or control)."""
    if not (failed & ~needed).any():
        return np.zeros(len(failed), bool)
    order = np.argsort(np.argsort(np.where(needed, gain * (1 + 1e-6), gain), kind="stable")) * failed
    owner = np.concatenate([block.problem.scan, np.full(len(block.controls), len(block.scans))])
    worst = failed & (gain >= _SPREAD * gain[failed].max())
    for groups in (Groups(block.point_of, len(block.points)), Groups(owner, len(block.scans) + 1)):
        worst &= order == groups.reduce(np.maximum, order)[groups.index]
    return worst & ~needed


def _needed(block: Block, kept: Bools) -> Bools:
    """Which of the observations left out hold the block together."""
    survey, problem, count = block.survey, block.problem, len(block.rows)
    needed = np.zeros(len(kept), bool)
    while not (kept | needed).all():
        trial = np.zeros(survey.observations, bool)
        trial[block.observations] = kept | needed
        try:
            lost = ~survey.seed(trial, block.seed.reference).placed[block.scans]
        except ControlError:
            lost = np.ones(len(block.scans), bool)
        if not lost.any():
            break
        on_lost = problem.by_point.sum(lost[problem.scan]) > 0
        on_rest = problem.by_point.sum(~lost[problem.scan]) > 0
        on_rest[problem.control.point] = True
        out = ~(kept | needed)
        across = out & (on_lost & on_rest)[block.point_of]
        if lost.all() and across[count:].any():
            across[:count] = False
        needed |= across if across.any() else out
    return needed


def _untenable(block: Block, reliability: Reliability, needed: Bools) -> Bools:
    rows = np.flatnonzero(needed[: len(block.rows)])
    untenable = np.zeros(len(needed), bool)
    error = lengths((reliability.unwhiten[rows] @ reliability.tests.error(rows)[:, :, None])[:, :, 0])
    untenable[rows] = error > GROSS * block.radii[block.problem.scan[rows]]
    return untenable
