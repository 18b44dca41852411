"""A robust adjustment, by reweighting with Cauchy weights. It only names suspects; the tests decide."""

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.problem import State, split_by_kind
from gpa.adjustment.solvers.newton import newton
from gpa.geometry.arrays import Floats, Groups, lengths, squared
from gpa.geometry.poses import Poses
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
    full, checked = block.loosened(block.world_weight), block.on_site(np.ones(len(block.rows))) > 1
    floor = 1.0 if block.survey.ties.has_sigmas else np.sqrt(block.least_variance)

    def misfits(state: State) -> Floats:
        return lengths(state.weighed_by(full).whitened)

    def scales(misfit: Floats, weight: Floats) -> Floats:
        """Each kind has its own, but none below the sightings'."""
        # An observation draws its point towards itself; undo that, or the scale would shrink round by round.
        share = weight / block.on_site(weight)
        spread = np.where(checked & (share < 0.9), misfit / np.sqrt(np.maximum(1 - share, 0.1)), np.nan)
        telling = [own[~np.isnan(own)] for own in split_by_kind(block.observations, spread)]
        medians = np.array([np.median(own) if len(own) else 0.0 for own in telling])
        return np.maximum(medians, max(medians[0], floor))[block.row_kind]

    state = State.at(full, poses)
    scale = scales(misfits(state), np.ones(len(checked)))
    state = State(full, poses, _medoids(block, state), eliminate=False)
    misfit = misfits(state) / scale
    for done in range(_MOST_ROUNDS):
        progress("Robust adjustment", done, None)
        before, suspects = scale, misfit > SUSPECT
        for inner in range(_POINT_ROUNDS + 1):
            weight = np.maximum(1 / (1 + (misfit / _HALF_WEIGHT) ** 2), _LEAST_WEIGHT)
            state = state.under(full.weighted(weight))
            if inner == _POINT_ROUNDS - 1:
                state = newton(state, most_iterations=1).state
            sizes = misfits(state)
            scale = scales(sizes, weight)
            misfit = sizes / scale
        changed = np.count_nonzero(suspects != (misfit > SUSPECT))
        if np.abs(np.log(scale / before)).max() < 0.05 and changed <= 0.02 * suspects.sum():
            break
    return state.poses, misfit


def _medoids(block: Block, state: State) -> Floats:
    """For each point, the place that is nearest to the median of all those given for it. Of two, the first."""
    by_point = Groups(block.row_site[block.locates], len(block.points))
    places = state.points[by_point.index] + state.offsets[block.locates]
    distance = squared(places - by_point.median(places)[by_point.index]).astype(np.float32)
    return places[np.lexsort((distance, by_point.index))[by_point.starts]]
