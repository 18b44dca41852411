"""Gauss-Newton on all scans at once, damped where a full step does not descend."""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.problem import State
from gpa.adjustment.sparse.normal import Normal, Structure
from gpa.geometry.arrays import Floats, lengths
from gpa.runtime.progress import Progress, silent

# Converged: the next step would lower the sum of squares by less than this share of it.
TOLERANCE = 1e-14
MOST_ITERATIONS = 200
# A factorisation is used again while two steps leave at most this share of the excess before them.
_STILL_GOOD, _MOST_REUSES = 0.05, 12
_SHORTENINGS = (1.0, 0.5, 0.2, 0.05)
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e6


@dataclass(frozen=True)
class Solved:
    state: State
    converged: bool
    history: list[float]  # the sum of squares at the start and after each iteration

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
    """How far the next Gauss-Newton step would move a point."""
    try:
        ahead = state.moved_to(state.poses.stepped(Normal(structure, state).step(state.descent)))
    except np.linalg.LinAlgError:
        return float("inf")
    return float(lengths(ahead.sighted - state.sighted).max(initial=0.0))


class _Stepper:
    """One factorisation, kept useful as the poses move on by what the steps since have shown (L-BFGS)."""

    def __init__(self, normal: Normal) -> None:
        self._normal = normal
        self._lessons: list[tuple[Floats, Floats, float]] = []

    @property
    def age(self) -> int:
        return len(self._lessons)

    def learn(self, step: Floats, change: Floats) -> bool:
        """`change` is how the descent fell over the step. False if that makes no sense for a minimum."""
        curvature = float(np.vdot(step, change))
        self._lessons.append((step, change, curvature))
        return curvature > 0

    def step(self, descent: Floats) -> Floats:
        shares = []
        for step, change, curvature in reversed(self._lessons):
            shares.append(np.vdot(step, descent) / curvature)
            descent = descent - shares[-1] * change
        result = self._normal.step(descent)
        for (step, change, curvature), share in zip(self._lessons, reversed(shares), strict=True):
            result = result + (share - np.vdot(change, result) / curvature) * step
        return result


def newton(
    structure: Structure,
    state: State,
    progress: Progress = silent,
    *,
    tolerance: float = TOLERANCE,
    most_iterations: int = MOST_ITERATIONS,
) -> Solved:
    history, excesses = [state.cost], list[float]()
    stepper: _Stepper | None = None
    damping = 0.0
    while len(history) <= most_iterations and damping <= _MOST_DAMPING:
        progress("Adjusting", len(history) - 1, None)
        if stepper is None:
            try:
                stepper, excesses = _Stepper(Normal(structure, state, damping)), []
            except np.linalg.LinAlgError:
                damping = max(100 * damping, _LEAST_DAMPING)
                continue
        step = stepper.step(state.descent)
        # A damped step is short whatever the distance, so only an undamped one can show convergence.
        if damping == 0 and settled(state, step, tolerance):
            last = state.moved_to(state.poses.stepped(step))
            state = last if descends(state, last) else state
            return Solved(state, True, [*history, state.cost])
        excesses.append(excess(state, step))
        if stepper.age and (
            excesses[-1] > _STILL_GOOD * excesses[max(-3, -len(excesses))] or stepper.age > _MOST_REUSES
        ):
            stepper = None
            continue

        for share in _SHORTENINGS[:1] if stepper.age else _SHORTENINGS:
            ahead = state.moved_to(state.poses.stepped(share * step))
            if descends(state, ahead):
                history.append(ahead.cost)
                if (
                    damping
                    or share < 1
                    or len(history) > most_iterations
                    or not stepper.learn(step, state.descent - ahead.descent)
                ):
                    stepper = None
                state, damping = ahead, damping / 100 if damping > _LEAST_DAMPING else 0.0
                break
        else:
            damping, stepper = damping if stepper.age else max(100 * damping, 1e-5), None
    return Solved(state, False, history)
