"""The search for blunders: a robust adjustment names suspects, data snooping confirms or clears them.

Suspects are tested by how far the others' solution misses them, against the precision of that prediction. So a good
sighting that closes a long, drifted loop comes back, though the robust step disliked it.
"""

from dataclasses import replace

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.block import Block
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.statistics.reliability import Reliability, assess
from gpa.adjustment.statistics.robust import SUSPECT, robust_adjustment
from gpa.errors import ControlError
from gpa.geometry.arrays import Bools, Floats, Groups, lengths
from gpa.geometry.poses import Poses
from gpa.pairwise.robust import GROSS
from gpa.runtime.progress import Progress

_MOST_ROUNDS = 30
# An observation that keeps changing sides is left where it is after this many changes.
_MOST_CHANGES = 3
# An error spreads into its neighbours' tests, but seldom with more than this share of its own gain.
_SPREAD = 0.25


def adjust_kept(block: Block, kept: Bools, poses: Poses, progress: Progress) -> Adjustment:
    solved = newton(block.starting_state(kept, poses), progress)
    return Adjustment(block, *solved, kept, np.zeros_like(kept), known_reliability=assess(block, solved.state, kept))


def search(block: Block, progress: Progress) -> tuple[Adjustment, Bools]:
    """The adjustment without the blunders; and the rows that a scan needs, but that are too wrong to keep it on."""
    kept, nothing = np.ones(len(block.rows), bool), np.zeros(len(block.rows), bool)
    poses = block.start
    if not block.seed.gross_errors:
        found = adjust_kept(block, kept, poses, progress)
        if found.reliability and not found.reliability.tests.failed.any() and not found.reliability.tests.masked:
            return found, nothing
        poses = found.state.poses if found.converged else poses
    if block.redundancy <= 0:
        return adjust_kept(block, kept, poses, progress), nothing

    if not len(block.sighted):
        return snoop(block, kept, poses, progress)
    poses, misfit = robust_adjustment(block, poses, progress)
    return snoop(block, _first_selection(block, misfit), poses, progress)


def snoop(block: Block, kept: Bools, poses: Poses, progress: Progress) -> tuple[Adjustment, Bools]:
    """As `search`, from a first choice of the rows."""
    kept, nothing = kept | needed_rows(block, kept), np.zeros(len(kept), bool)
    needed, changes = nothing.copy(), np.zeros(len(kept), int)
    # A reference that is free to tilt would also turn, if wrong levels swung it there and back.
    keeps_its_heading = block.reference is not None and block.is_angular.any()
    for done in range(_MOST_ROUNDS + 1):
        progress("Testing for blunders", done, None)
        found = adjust_kept(block, kept, block.start if keeps_its_heading else poses, progress)
        if found.reliability is None:
            return found, nothing
        poses, tests = found.state.poses, found.reliability.tests
        cleared = ~kept & ~tests.failed & (changes < _MOST_CHANGES)
        # A point's last fix shares its failure with the partial observations of that point, which must go instead.
        is_last = block.locates & (block.on_site(kept & block.locates) == 1)
        worst = _worst(block, tests.gain, kept & tests.failed & ~is_last, needed)
        if done == _MOST_ROUNDS or not (worst.any() or cleared.any()):
            break
        if worst.any():
            newly_needed = needed_rows(block, (kept | cleared) & ~worst) & worst
            needed |= newly_needed
            if (untenable := _untenable(block, found.reliability, newly_needed)).any():
                return found, untenable
        flipped = cleared | (worst & ~needed)
        kept, changes = kept ^ flipped, changes + flipped
    return replace(found, needed=needed & tests.failed), nothing


def _first_selection(block: Block, misfit: Floats) -> Bools:
    """Leave out the suspects, but no point's last fix in all three axes, and at most half of the redundancy."""
    kept = misfit <= SUSPECT
    kept[np.argsort(-misfit)[max(block.redundancy // 6, 1) :]] = True
    best = block.sighted[np.lexsort((misfit[block.sighted], block.by_point.index))[block.by_point.starts]]
    kept[best[block.on_site(kept & block.locates)[best] == 0]] = True
    return kept


def _worst(block: Block, gain: Floats, failed: Bools, needed: Bools) -> Bools:
    """The failures that cannot be echoes of a larger one: the worst of their points and of their scan (or kind)."""
    if not (failed & ~needed).any():
        return np.zeros(len(failed), bool)
    order = np.argsort(np.argsort(np.where(needed, gain * (1 + 1e-6), gain), kind="stable")) * failed
    scan, points = block.row_ends[0], block.row_ends[1:]
    worst = failed & (gain >= _SPREAD * gain[failed].max())
    for ends in (points, np.where(scan >= 0, scan, len(block.scans) + block.row_kind)[None]):
        end, row = np.nonzero(ends >= 0)
        largest = Groups(ends[end, row], ends.max() + 1).reduce(np.maximum, order[row])
        worst[row[order[row] < largest[ends[end, row]]]] = False
    return worst & ~needed


def needed_rows(block: Block, kept: Bools) -> Bools:
    """Which of the rows left out hold the block together."""
    needed, point = np.zeros(len(kept), bool), block.row_ends[1]
    for kind in block.datum_kinds:
        needed |= (block.row_kind == kind) & ~kept[block.row_kind == kind].any()
    while not (kept | needed).all():
        trial = ~block.survey.every_row
        trial[block.rows] = kept | needed
        try:
            seed = block.survey.seed(trial, block.seed.reference)
            lost = ~seed.placed[block.scans] | (seed.from_reference != block.seed.from_reference)
        except ControlError:
            lost = np.ones(len(block.scans), bool)
        if not lost.any():
            break
        on_lost, on_rest = (block.by_point.sum(each[block.by_scan.index]) > 0 for each in (lost, ~lost))
        on_rest[point[block.is_datum]] = True
        out = ~(kept | needed)
        across = out & np.isin(block.row_site, np.flatnonzero(on_lost & on_rest))
        across |= out & block.is_angular & lost[block.row_ends[0]] & ~across.any()
        if lost.all() and (across & block.is_datum).any():
            across &= block.is_datum
        needed |= across if across.any() else out
    return needed


def _untenable(block: Block, reliability: Reliability, needed: Bools) -> Bools:
    rows, untenable = block.sighted[needed[block.sighted]], np.zeros(len(needed), bool)
    untenable[rows] = lengths(reliability.errors(rows)) > GROSS * block.radii[block.row_ends[0, rows]]
    return untenable
