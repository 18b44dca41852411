"""The papers' iteration (Akca 2003, section 2.5): fit every scan to the consensus, average, repeat.

A round passes news only from a scan to its neighbours, so a long network creeps: it changes little and is still far
off. Convergence is therefore judged by the Newton decrement, never by the change in a round.
"""

from dataclasses import replace

import numpy as np

from gpa.adjustment.poses import Poses, free_terms
from gpa.adjustment.problem import State
from gpa.adjustment.solvers.newton import Solved, descends, excess, settled
from gpa.adjustment.sparse.normal import Normal, Structure
from gpa.geometry.arrays import times
from gpa.geometry.moments import Moments
from gpa.geometry.transform import Model
from gpa.pairwise.procrustes import weop
from gpa.runtime.progress import Progress, silent

MOST_ROUNDS = 20_000
_ROUNDS_BETWEEN_CHECKS = 5
_ROUNDS_BETWEEN_FORECASTS = 200


def procrustes(structure: Structure, start: State, progress: Progress = silent) -> Solved:
    problem = start.problem
    model = Model(problem.terms)
    uniform = bool((problem.models == model).all()) and model is not Model.affine
    isotropic = problem.is_isotropic
    # Where moving the whole network changes nothing, the reference moves too (far quicker), and is put back after.
    held = np.flatnonzero(~problem.free.any(axis=1))
    floating = uniform and len(held) == 1 and (isotropic or not problem.common_frame)
    loose = replace(problem, free=free_terms(problem.models, None)) if floating else problem
    fit_scans = _weop_round if uniform and isotropic else _weighted_round

    def anchored(state: State) -> State:
        return State.at(problem, _put_back(state.poses, start.poses, int(held[0]))) if floating else state

    state, history = start.under(loose), [start.cost]
    judge: Normal | None = None
    forecast_excess = np.inf
    while len(history) <= MOST_ROUNDS:
        for _ in range(_ROUNDS_BETWEEN_CHECKS):
            state = fit_scans(state)
            history.append(state.cost)
        progress("Adjusting", len(history) - 1, None)
        current = anchored(state)
        forecast_due = (len(history) - 1) % _ROUNDS_BETWEEN_FORECASTS == 0
        if judge is None or forecast_due or settled(current, judge.step(current.descent)):
            try:
                judge = Normal(structure, current)
            except np.linalg.LinAlgError:
                break
            step = judge.step(current.descent)
            if settled(current, step):
                return Solved(current, True, history)
            if forecast_due:
                # The rate only slows as the quick modes die out, so this forecast errs on the hopeful side.
                now = excess(current, step)
                rate = min(now / forecast_excess, 1.0)
                if not settled(current, step * rate ** ((MOST_ROUNDS - len(history)) / _ROUNDS_BETWEEN_FORECASTS)):
                    break
                forecast_excess = now
    current = anchored(state)
    return Solved(current, False, history)


def _weop_round(state: State) -> State:
    """Fit the consensus to each scan, not the reverse: the residuals then lie in the scan's frame."""
    problem = state.problem
    moments = Moments.by_group(state.points[problem.point], problem.xyz, problem.weight, problem.by_scan)
    linear = np.linalg.inv(weop(moments, Model(problem.terms)))
    return state.moved_to(
        Poses.nearest(linear, moments.source_mean - times(linear, moments.target_mean), problem.models)
    )


def _weighted_round(state: State) -> State:
    """Axis weights and axis scales have no closed form: each scan takes a Gauss-Newton step of its own."""
    step = np.linalg.solve(state.scan_normal, state.descent[:, :, None])[:, :, 0]
    for halvings in range(10):
        ahead = state.moved_to(state.poses.stepped(step / 2**halvings))
        if descends(state, ahead):
            return ahead
    return state


def _put_back(poses: Poses, start: Poses, reference: int) -> Poses:
    turn = start.rotation[reference] @ poses.rotation[reference].T
    growth = start.scale[reference, 0] / poses.scale[reference, 0]
    position = growth * (poses.position - poses.position[reference]) @ turn.T + start.position[reference]
    return Poses(turn @ poses.rotation, growth * poses.scale, position)
