"""Gauss-Newton on all scans at once, damped where a full step does not descend."""

from typing import NamedTuple

import numpy as np

from gpa.adjustment.problem import State
from gpa.adjustment.solvers.lbfgs import Lbfgs
from gpa.adjustment.sparse.bordered import normal_equations
from gpa.geometry.arrays import Floats, lengths
from gpa.runtime.progress import Progress, silent

# Converged: the next step would lower the sum of squares by less than this share of it.
TOLERANCE = 1e-14
MOST_ITERATIONS = 200
# A factorisation is used again while two steps leave at most this share of the Newton decrement before them.
_STILL_GOOD, _MOST_REUSES = 0.05, 12
_SHORTENINGS = (1.0, 0.5, 0.2, 0.05)
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e6


class Solved(NamedTuple):
    state: State
    converged: bool
    history: list[float]  # the sum of squares at the start and after each iteration


def newton_decrement(state: State, step: Floats) -> float:
    """How far the sum of squares is above its minimum, to second order."""
    return abs(float((step * state.right_hand_side).sum()))


def has_converged(state: State, step: Floats, tolerance: float = TOLERANCE) -> bool:
    return newton_decrement(state, step) <= tolerance * state.cost + state.rounding


def stepped(state: State, step: Floats) -> State | None:
    try:
        return state.moved_to(state.poses.stepped(step))
    except np.linalg.LinAlgError:  # a wild step can flatten a scan
        return None


def is_downhill(state: State, ahead: State) -> bool:
    """Or level, as far as rounding lets one tell."""
    return bool(ahead.cost <= state.cost * (1 + 1e-14) + np.sqrt(state.cost * state.rounding) + state.rounding)


def downhill(state: State, step: Floats) -> State | None:
    return ahead if (ahead := stepped(state, step)) and is_downhill(state, ahead) else None


def distance_to_optimum(state: State) -> float:
    """How far the next Gauss-Newton step would move a point."""
    if not state.problem.structure.fits_in_memory:
        return float("inf")
    try:
        ahead = state.moved_to(state.poses.stepped(normal_equations(state).step(state.right_hand_side)))
    except np.linalg.LinAlgError:
        return float("inf")
    return float(lengths(ahead.points - state.points).max(initial=0.0))


def newton(
    state: State, progress: Progress = silent, *, tolerance: float = TOLERANCE, most_iterations: int = MOST_ITERATIONS
) -> Solved:
    history, decrements = [state.cost], list[float]()
    stepper: Lbfgs | None = None
    damping = 0.0
    while len(history) <= most_iterations and damping <= _MOST_DAMPING:
        progress("Adjusting", len(history) - 1, None)
        if stepper is None:
            try:
                normal = normal_equations(state, damping)
            except np.linalg.LinAlgError:
                damping = max(100 * damping, _LEAST_DAMPING)
                continue
            stepper, decrements = Lbfgs(state.problem.free.size, _MOST_REUSES + 2), []
        step = stepper.step(state.right_hand_side, normal.step(state.right_hand_side))
        # A damped step is short whatever the distance, so only an undamped one can show convergence.
        if damping == 0 and has_converged(state, step, tolerance):
            state = downhill(state, step) or state
            return Solved(state, True, [*history, state.cost])
        decrements.append(newton_decrement(state, step))
        is_stale = decrements[-1] > _STILL_GOOD * decrements[max(-3, -len(decrements))] or stepper.age > _MOST_REUSES
        if stepper.age and is_stale:
            stepper = None
            continue

        for share in _SHORTENINGS[:1] if stepper.age else _SHORTENINGS:
            if ahead := downhill(state, share * step):
                history.append(ahead.cost)
                is_spent = damping or share < 1 or len(history) > most_iterations
                if is_spent or not stepper.update(step, ahead.right_hand_side):
                    stepper = None
                state, damping = ahead, damping / 100 if damping > _LEAST_DAMPING else 0.0
                break
        else:
            damping, stepper = damping if stepper.age else max(100 * damping, 1e-5), None
    return Solved(state, False, history)
