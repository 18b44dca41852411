"""The accelerated iteration against Gauss-Newton, and its round against the pairwise solvers."""

from unittest import mock

import numpy as np
import pytest

import gpa
from gpa.adjustment.block import Block
from gpa.adjustment.options import Options
from gpa.adjustment.problem import State
from gpa.adjustment.solvers.lbfgs import Lbfgs
from gpa.adjustment.solvers.rounds import round_step
from gpa.adjustment.survey import Survey
from tools.simulate import networks


def datum(network, control):
    if control:
        return {"control": network.control(np.unique(network.point)[::60], 0.002)}
    return {"reference": "S0", "poses": {"S0": network.poses["S0"]}}


@pytest.mark.parametrize("control", [False, True])
@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "affine"])
def test_a_hundred_scans_reach_newtons_sum_in_under_a_hundred_rounds(model, control):
    network = networks.grid(100, model=model)
    newton, ours = (
        gpa.adjust(network.ties(), model=model, blunders="keep", solver=solver, **datum(network, control))
        for solver in ("newton", "procrustes")
    )
    assert ours.converged and ours.solver == "procrustes" and ours.iterations < 100
    assert ours.sum_of_squares == pytest.approx(newton.sum_of_squares, rel=1e-11)


@pytest.mark.parametrize("rounds", [3, 15, 30, 45, 60])
@pytest.mark.parametrize("memory", [1e3, 1e12])
def test_convergence_is_claimed_only_at_the_optimum(rounds, memory):
    ties = networks.strip(25, sightings=10).ties()
    lowest = gpa.adjust(ties, blunders="keep").sum_of_squares
    with (
        mock.patch("gpa.adjustment.solvers.procrustes.MOST_ROUNDS", rounds),
        mock.patch("gpa.runtime.memory.most_bytes", return_value=memory),
    ):
        ours = gpa.adjust(ties, blunders="keep", solver="procrustes")
    assert ours.sum_of_squares < lowest * (1 + 1e-12) or not ours.converged


def test_a_network_that_cannot_be_factorised_is_adjusted_without_a_factor():
    network = networks.at_random(60)
    expected = gpa.adjust(network.ties(), **datum(network, True))
    with (
        mock.patch("gpa.runtime.memory.most_bytes", return_value=1e5),
        mock.patch("gpa.adjustment.sparse.normal.factorise", side_effect=MemoryError),
    ):
        ours = gpa.adjust(network.ties(), **datum(network, True))
        assert (ours.converged, ours.solver, ours.findings[0].code) == (True, "procrustes", "too-large-to-test")
    assert ours.sum_of_squares == pytest.approx(expected.sum_of_squares, rel=1e-11)


def with_control(network, model):
    survey = Survey.of(network.ties(), network.control(range(6)), Options.of(model=model))
    return Block.of(survey, survey.seed(survey.every_row), survey.every_row)


@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "affine"])
def test_a_round_is_each_scans_pairwise_fit_to_the_consensus(model):
    network = networks.complete(3, 9, model=model, sigma=0.3)
    block = with_control(network, model)
    state = State.at(block, block.start)
    step = round_step(state)
    for scan in range(3):
        own = network.xyz[network.scan == scan]
        best = gpa.fit(state.points, own, model).transform.inverse().linear
        assert state.poses.stepped(step).linear[scan] == pytest.approx(best, abs=1e-5)


def test_an_affine_scan_is_seeded_with_its_nine_parameter_fit():
    network = networks.complete(2, 8, model="affine", sigma=0.02)
    network.xyz[:8] = network.points
    survey = Survey.of(network.ties(), None, Options.of(model="affine", scan_models={"S0": "rigid"}))
    fitted = gpa.fit(network.xyz[8:], network.xyz[:8], "affine", scale_axes="source")
    assert survey.seed(survey.every_row).world_from_scan[1] == pytest.approx(fitted.matrix, abs=1e-6)


@pytest.mark.parametrize("memory", [4, 30])
def test_with_exact_steps_the_acceleration_ends_on_a_quadratic_as_conjugate_gradients_do(memory):
    random = np.random.default_rng(0)
    root, right = random.normal(size=(30, 10)), random.normal(size=10)
    normal, found, stepper = root.T @ root, np.zeros(10), Lbfgs(10, memory)
    for _ in range(10):
        step = stepper.step(left := right - normal @ found, left / normal.diagonal())
        found = found + (step := step * (step @ left) / (step @ normal @ step))
        stepper.update(step, right - normal @ found)
    assert found == pytest.approx(np.linalg.solve(normal, right), abs=1e-9)


def test_the_improved_step_is_that_of_the_bfgs_formula():
    random = np.random.default_rng(0)
    hessian, rough = (each @ each.T + np.eye(9) for each in random.normal(size=(2, 9, 9)))
    stepper, inverse, right = Lbfgs(9, 6), rough, random.normal(size=9)
    for _ in range(5):
        step = stepper.step(right, rough @ right)
        assert step == pytest.approx(inverse @ right, rel=1e-7)
        step *= 0.3
        right = right - (fall := hessian @ step)
        assert stepper.update(step, right)
        left = np.eye(9) - np.outer(step, fall) / (step @ fall)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ fall)
