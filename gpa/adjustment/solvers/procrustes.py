"""The papers' iteration (Akca 2003, section 2.5): fit every scan to the consensus, average, repeat.

A round passes news only from a scan to its neighbours, so a long network creeps: it changes little and is still far
off. Convergence is therefore judged by the Newton decrement, never by the change in a round.
"""

from dataclasses import replace

import numpy as np

from gpa.adjustment.problem import State
from gpa.adjustment.solvers.newton import Solved, downhill, has_converged, newton_decrement
from gpa.adjustment.sparse.normal import Normal
from gpa.geometry.arrays import times
from gpa.geometry.models.model import STRETCHES, TILTS
from gpa.geometry.moments import Moments
from gpa.geometry.poses import Poses
from gpa.runtime.progress import Progress, silent

MOST_ROUNDS = 20_000
_ROUNDS_BETWEEN_CHECKS = 5
_ROUNDS_BETWEEN_FORECASTS = 200


def procrustes(start: State, progress: Progress = silent) -> Solved:
    problem, model = start.problem, start.poses.model
    uniform = problem.models.common == model and not model.has(STRETCHES)
    uniform &= model.has(TILTS) or not start.poses.rotation[:, 2, :2].any()  # each may stand on its own vertical
    # Where moving the whole network changes nothing, the reference moves too (far quicker), and is put back after.
    held = np.flatnonzero(~problem.free.any(axis=1))
    floating = uniform and len(held) == 1 and all(rows.is_invariant for rows in problem.observations)
    loose = replace(problem, free=np.ones_like(problem.free)) if floating else problem
    fit_scans = _closed_form_round if uniform and _scan_moments(start) else _weighted_round

    def anchored(state: State) -> State:
        return State.at(problem, _put_back(state.poses, start.poses, int(held[0]))) if floating else state

    state, history = start.under(loose), [start.cost]
    judge: Normal | None = None
    last_decrement = np.inf
    while len(history) <= MOST_ROUNDS:
        for _ in range(_ROUNDS_BETWEEN_CHECKS):
            state = fit_scans(state)
            history.append(state.cost)
        progress("Adjusting", len(history) - 1, None)
        current = anchored(state)
        forecast_due = (len(history) - 1) % _ROUNDS_BETWEEN_FORECASTS == 0
        if judge is None or forecast_due or has_converged(current, judge.step(current.right_hand_side)):
            try:
                judge = Normal(current)
            except np.linalg.LinAlgError:
                break
            step = judge.step(current.right_hand_side)
            if has_converged(current, step):
                return Solved(current, True, history)
            if forecast_due:
                # The rate only slows as the quick modes die out, so this forecast errs on the hopeful side.
                now = newton_decrement(current, step)
                rate = min(now / last_decrement, 1.0)
                forecasts_left = (MOST_ROUNDS - len(history)) / _ROUNDS_BETWEEN_FORECASTS
                if not has_converged(current, step * rate**forecasts_left):
                    break
                last_decrement = now
    return Solved(anchored(state), False, history)


def _scan_moments(state: State) -> Moments | None:
    on_scans = [each for each in state.kinds if each.rows.scans]
    return on_scans[0].scan_moments() if len(on_scans) == 1 else None


def _closed_form_round(state: State) -> State:
    """Fit the consensus to each scan, not the reverse: the residuals then lie in the scan's frame."""
    moments = _scan_moments(state)
    assert moments is not None
    linear = np.linalg.inv(state.poses.model.fit(moments))
    position = moments.source_mean - times(linear, moments.target_mean)
    return state.moved_to(Poses.nearest(linear, position, state.problem.models))


def _weighted_round(state: State) -> State:
    """Axis weights and axis scales have no closed form: each scan takes a Gauss-Newton step of its own."""
    step = np.linalg.solve(state.scan_information, state.right_hand_side[:, :, None])[:, :, 0]
    for halvings in range(10):
        if ahead := downhill(state, step / 2**halvings):
            return ahead
    return state


def _put_back(poses: Poses, start: Poses, reference: int) -> Poses:
    turn = start.rotation[reference] @ poses.rotation[reference].T
    growth = start.scale[reference, 0] / poses.scale[reference, 0]
    position = growth * (poses.position - poses.position[reference]) @ turn.T + start.position[reference]
    return Poses(turn @ poses.rotation, growth * poses.scale, position, poses.model)
