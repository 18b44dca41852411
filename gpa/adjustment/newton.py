"""Gauss-Newton on all scans at once, damped where a full step does not descend."""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.normal import Normal, Structure
from gpa.adjustment.problem import State
from gpa.arrays import Floats, lengths
from gpa.progress import Progress, silent

# Converged: the next step would lower the sum of squares by less than this share of it.
TOLERANCE = 1e-14
MOST_ITERATIONS = 200
# A factorisation is used again while each step leaves at most this share of the excess before it.
_STILL_GOOD = 0.02
_SHORTENINGS = (1.0, 0.5, 0.2, 0.05)
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e6


@dataclass(frozen=True)
class Solved:
    state: State
    converged: bool
    history: list[float]  # the sum of squares at the start and after each iteration
    distance: float = 0.0  # if not converged: how far the next Gauss-Newton step would move a point

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def excess(state: State, step: Floats) -> float:
    """The Newton decrement: how far the sum of squares is above its minimum, to second order."""
    return abs(float((step * state.descent).sum()))


def settled(state: State, step: Floats, tolerance: float = TOLERANCE) -> bool:
    return excess(state, step) <= tolerance * state.cost + state.rounding


def descends(before: State, after: State) -> bool:
    """Whether the sum of squares is no higher, as far as rounding lets one tell."""
    return after.cost <= before.cost * (1 + 1e-14) + np.sqrt(before.cost * before.rounding) + before.rounding


def distance_to_optimum(structure: Structure, state: State) -> float:
    try:
        ahead = state.moved_to(state.poses.stepped(Normal(structure, state).step(state.descent)))
    except np.linalg.LinAlgError:
        return float("inf")
    return float(lengths(ahead.sighted - state.sighted).max(initial=0.0))


def newton(
    structure: Structure,
    state: State,
    progress: Progress = silent,
    *,
    tolerance: float = TOLERANCE,
    most_iterations: int = MOST_ITERATIONS,
) -> Solved:
    history = [state.cost]
    normal: Normal | None = None
    damping, last_excess = 0.0, np.inf
    while len(history) <= most_iterations and damping <= _MOST_DAMPING:
        progress("Adjusting", len(history) - 1, None)
        fresh = normal is None
        if normal is None:
            try:
                normal = Normal(structure, state, damping)
            except np.linalg.LinAlgError:
                damping = max(100 * damping, _LEAST_DAMPING)
                continue
        step = normal.step(state.descent)
        if not fresh and excess(state, step) > _STILL_GOOD * last_excess and not settled(state, step, tolerance):
            normal = None
            continue
        # A damped step is short whatever the distance, so only an undamped one can show convergence.
        if damping == 0 and settled(state, step, tolerance):
            last = state.moved_to(state.poses.stepped(step))
            state = last if descends(state, last) else state
            return Solved(state, True, [*history, state.cost])

        for share in _SHORTENINGS if fresh else _SHORTENINGS[:1]:
            ahead = state.moved_to(state.poses.stepped(share * step))
            if descends(state, ahead):
                state, last_excess = ahead, excess(state, step)
                history.append(state.cost)
                if damping or share < 1:
                    normal = None
                damping = damping / 100 if damping > _LEAST_DAMPING else 0.0
                break
        else:
            damping = max(100 * damping, 1e-5) if fresh else damping
            normal = None
    return Solved(state, False, history, distance_to_optimum(structure, state))
