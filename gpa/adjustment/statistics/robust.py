"""A robust adjustment, by reweighting with Cauchy weights. It only names suspects; the tests decide."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.poses import Poses
from gpa.adjustment.problem import State
from gpa.adjustment.solvers.newton import newton
from gpa.geometry.arrays import Floats, Groups, lengths, squared
from gpa.runtime.progress import Progress

# In medians of the residuals' lengths: where a weight is halved, and where an observation becomes a suspect.
_HALF_WEIGHT = 3.0
SUSPECT = 4.0
_LEAST_WEIGHT = 1e-24
_MOST_ROUNDS = 25
_POINT_ROUNDS = 2


def robust_adjustment(block: Block, poses: Poses, progress: Progress) -> tuple[Poses, Floats]:
    """Poses that gross errors have not moved, and each observation's misfit in medians."""
    # Fixed control would put the blame for its own error on all its sightings.
    full = replace(block.problem, control=block.problem.control.loosened(block.control_root_weight))
    count, control = len(block.rows), full.control
    seen = np.bincount(block.point_of)[block.point_of]
    checked = seen > 1
    floor = 1.0 if block.survey.ties.has_sigmas else np.sqrt(block.least_variance)

    def misfits(state: State) -> Floats:
        plain = State(full, state.poses, state.points, settle=False)
        return lengths(np.concatenate([plain.whitened, plain.control_whitened]))

    def scales(misfit: Floats, weight: Floats) -> Floats:
        # An observation draws its point towards itself; undo that, or the scale would shrink round by round.
        share = weight / np.bincount(block.point_of, weight)[block.point_of]
        telling = checked & (share < 0.9)
        spread = misfit / np.sqrt(np.maximum(1 - share, 0.1))
        ties, controls = spread[:count][telling[:count]], spread[count:][telling[count:]]
        of_ties = max(float(np.median(ties)) if len(ties) else 0.0, floor)
        of_control = max(float(np.median(controls)) if len(controls) else 0.0, of_ties)
        return np.where(np.arange(len(misfit)) < count, of_ties, of_control)

    def reweighted(state: State, misfit: Floats) -> tuple[State, Floats]:
        weight = np.maximum(1 / (1 + (misfit / _HALF_WEIGHT) ** 2), _LEAST_WEIGHT)
        lighter = replace(control, whiten=control.whiten * np.sqrt(weight[count:])[:, None, None])
        return state.under(full.reweighted(weight[:count], lighter)), weight

    state = State.at(full, poses)
    scale = scales(misfits(state), np.ones(len(seen)))
    state = State(full, poses, _medoids(state), settle=False)
    misfit = misfits(state) / scale
    for done in range(_MOST_ROUNDS):
        progress("Robust adjustment", done, None)
        before, suspects = scale, misfit > SUSPECT
        for inner in range(_POINT_ROUNDS + 1):
            state, weight = reweighted(state, misfit)
            if inner == _POINT_ROUNDS - 1:
                state = newton(block.structure, state, most_iterations=1).state
            sizes = misfits(state)
            scale = scales(sizes, weight)
            misfit = sizes / scale
        changed = np.count_nonzero(suspects != (misfit > SUSPECT))
        if np.abs(np.log(scale / before)).max() < 0.05 and changed <= 0.02 * suspects.sum():
            break
    return state.poses, misfit


def _medoids(state: State) -> Floats:
    """For each point, the sighting nearest to the median of its sightings."""
    by_point: Groups = state.problem.by_point
    distance = squared(state.sighted - by_point.median(state.sighted)[by_point.index])
    return state.sighted[np.lexsort((distance, by_point.index))[by_point.starts]]
