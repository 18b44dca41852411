"""The papers' iteration (Akca 2003, section 2.5): fit every scan to the consensus, average, repeat.

A round passes news only from a scan to its neighbours, so on its own a long network creeps. Three things hasten it:
patches of scans move together as well, L-BFGS improves each step, and the step is stretched to its lowest point.
A small change still proves nothing: convergence is judged by the Newton decrement, or by a round lost in rounding.
"""

import numpy as np

from gpa.adjustment.problem import State
from gpa.adjustment.solvers.lbfgs import Lbfgs
from gpa.adjustment.solvers.newton import Solved, downhill, has_converged, is_downhill, newton_decrement, stepped
from gpa.adjustment.solvers.patches import Patches
from gpa.adjustment.solvers.rounds import round_step
from gpa.adjustment.sparse.normal import Normal
from gpa.geometry.arrays import Floats
from gpa.runtime.progress import Progress, silent

MOST_ROUNDS = 20_000
# Pairs that are remembered: beyond the first, they cost more than the rounds that they save. The second bounds their
# memory, in numbers.
_LONGEST_MEMORY, _MOST_NUMBERS = 600, 3e7
_ROUNDS_BETWEEN_CHECKS = 10
_LONGEST_STRETCH = 100.0
_HALVINGS = 10
_NEAR_ENOUGH = 0.15  # a step this close to the lowest point has made 98% of the gain


def procrustes(state: State, progress: Progress = silent) -> Solved:
    history, judge, next_check = [state.cost], _Judge(), 0
    unknowns, structure = state.problem.free.size, state.problem.structure
    memory = int(np.clip(_MOST_NUMBERS / 3 / unknowns, 4, _LONGEST_MEMORY))
    # A large factor costs more than going on to the last digit.
    is_judged = structure.fits_in_memory and structure.pattern.bytes_needed < 8 * _MOST_NUMBERS
    stepper: Lbfgs | None = None
    while len(history) <= MOST_ROUNDS:
        progress("Adjusting", len(history) - 1, None)
        try:
            if stepper is None:
                stepper, patches, share = Lbfgs(unknowns, memory), Patches(state), 1.0
            rough = round_step(state)
        except np.linalg.LinAlgError:
            break
        if not is_judged and newton_decrement(state, rough) <= state.rounding / 100:
            return Solved(state, True, history)
        step = stepper.step(state.right_hand_side, rough + patches.step(state.right_hand_side))
        if is_judged and len(history) > next_check and has_converged(state, step):
            if judge.confirms(state):
                return Solved(state, True, history)
            next_check = len(history) + _ROUNDS_BETWEEN_CHECKS
        ahead, share = _lowest_along(state, step, share)
        if ahead is None and not stepper.age:
            break
        if ahead is None or not stepper.update(share * step, ahead.right_hand_side):
            stepper = None
        state = ahead or state
        history.append(state.cost)
    return Solved(state, judge.confirms(state), history)


def _lowest_along(state: State, step: Floats, share: float) -> tuple[State | None, float]:
    """And how many times the step that is, sought from `share`.

    The secant of the slope finds it, which stays exact when the sum of squares no longer shows a change.
    """
    slope = float(np.vdot(step, state.right_hand_side))
    for _ in range(_HALVINGS if slope > 0 else 0):
        if trial := stepped(state, share * step):
            stretch = slope / max(slope - float(np.vdot(step, trial.right_hand_side)), slope / _LONGEST_STRETCH)
            if abs(stretch - 1) > _NEAR_ENOUGH and (ahead := downhill(state, stretch * share * step)):
                return ahead, stretch * share
            if is_downhill(state, trial):
                return trial, share
        share /= 2
    return None, share


class _Judge:
    """An old factorisation can show that there is some way to go. Only a new one can show that there is none."""

    def __init__(self) -> None:
        self._normal: Normal | None = None

    def confirms(self, state: State) -> bool:
        if not state.problem.structure.fits_in_memory:
            return False
        if self._normal and not has_converged(state, self._normal.step(state.right_hand_side)):
            return False
        try:
            self._normal = Normal(state)
        except np.linalg.LinAlgError:
            return False
        return has_converged(state, self._normal.step(state.right_hand_side))
