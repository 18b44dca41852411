"""gpa.adjust against simulated truth and against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpa
from tests.adjustment.dense import Dense
from tests.helpers import UTM, moved, pose, rms
from tools.simulate import networks
from tools.simulate.block import photogrammetric_block

MODELS = ["levelled", "rigid", "similarity", "affine", "translation", "plan"]
SOLVERS = ["newton", "procrustes"]


def small(model="rigid", seed=0, sigma=0.01):
    network = networks.complete(4, 12, model=model, sigma=sigma, seed=seed)
    return network.rows((network.scan + network.point) % 4 > 0)


@given(st.integers(0, 10_000), st.sampled_from(MODELS), st.integers(2, 14))
def test_noise_free_input_gives_back_the_truth(seed, model, scans):
    random = np.random.default_rng(seed)
    needed = {"translation": 1, "levelled": 2, "plan": 2, "affine": 4}.get(model, 3)
    seen, count = [list(range(needed + 2))], needed + 2
    for _ in range(scans - 1):
        new = random.integers(0, 4)
        seen.append([*random.choice(count, needed + random.integers(0, 2), replace=False), *range(count, count + new)])
        count += new
    scan, point = np.array([(scan, point) for scan, points in enumerate(seen) for point in points]).T
    stations, points = random.uniform(-20, 20, (scans, 3)), random.uniform(-20, 20, (count, 3))
    network = networks.observe(stations, points, scan, point, model, 0.0, random).rows(random.permutation(len(scan)))
    result = gpa.adjust(network.ties(), model=model, reference="S0", poses={"S0": network.poses["S0"]})
    assert result.converged and not result.unregistered and not result.rejected
    for name, matrix in network.poses.items():
        assert result.transforms[name].matrix == pytest.approx(matrix, abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("weights", ["point", "scan", "axes", "common", "covariance", "instrument"])
def test_every_weighting_reaches_the_optimum(weights, model, solver):
    network, random = small(model), np.random.default_rng(1)
    roots = random.normal(0, 0.01, (len(network.xyz), 3, 3))
    precision = {
        "point": {"weight": random.uniform(0.2, 5, 12)[network.point]},
        "scan": {"sigma": {f"S{scan}": 0.01 * (scan + 1) for scan in range(4)}},
        "axes": {"sigma": [0.01, 0.02, 0.04], "weight": random.uniform(0.5, 2, len(network.xyz))},
        "common": {"sigma": [0.01, 0.02, 0.04]},
        "covariance": {"covariance": roots @ roots.transpose(0, 2, 1) + 1e-4 * np.eye(3)},
        "instrument": {"sigma": gpa.Instrument(range=0.005, angle_arcsec=120)},
    }[weights]
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, **precision)
    frame = "common" if weights == "common" else "scan"
    result = gpa.adjust(ties, model=model, sigma_frame=frame, solver=solver, blunders="keep", poses=network.poses)
    dense = Dense(ties, result, common=weights == "common")
    assert result.converged
    assert (dense.residuals(np.zeros(dense.size)) ** 2).sum() == pytest.approx(result.sum_of_squares, rel=1e-9)
    assert dense.optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)
    assert result.redundancy == network.xyz.size - dense.size


def test_instrument_covariance_matches_simulated_polar_errors():
    random, target = np.random.default_rng(0), np.array([12.0, -20.0, 15.0])
    distance = np.linalg.norm(target) + random.normal(0, 0.002, 200_000)
    noise = np.radians(random.normal(0, 20 / 3600, (2, 200_000)))
    azimuth, elevation = np.arctan2(-20, 12) + noise[0], np.arctan2(15, np.hypot(12, 20)) + noise[1]
    seen = distance * [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    ties = gpa.Ties(["a"], ["p"], [target], sigma=gpa.Instrument(range=0.002, angle_arcsec=20))
    assert ties.covariance[0] == pytest.approx(np.cov(seen), abs=8e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("sigma", [None, 0.02])
def test_partial_control_reaches_the_optimum(model, sigma, solver):
    network = small(model)
    xyz = network.points[:10] + np.random.default_rng(2).normal(0, 0.01, (10, 3))
    xyz[:5, 2] = xyz[5:, :2] = np.nan
    ties, control = network.ties(), gpa.Control([f"P{point}" for point in range(10)], xyz, sigma=sigma)
    result = gpa.adjust(ties, model=model, control=control, solver=solver, blunders="keep")
    assert result.converged and result.reference is None
    assert Dense(ties, result, control).optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)
    assert np.abs(network.errors(result)).max() < 0.3
    if sigma is None:
        assert (result.points["P0"][:2] == xyz[0, :2]).all()


def test_scans_of_different_models_share_one_adjustment():
    network = small("levelled")
    network.xyz[network.scan == 0] = moved(pose([20, 10, 0], [1, 2, 3], 1.5), network.xyz[network.scan == 0])
    models, ties = {"S0": "similarity", "S2": "rigid"}, network.ties()
    result = gpa.adjust(ties, model="levelled", scan_models=models, blunders="keep")
    assert result.reference == "S1"
    assert np.cbrt(np.linalg.det(result.transforms["S0"].linear)) == pytest.approx(1 / 1.5, abs=1e-3)
    assert Dense(ties, result, models=models).optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)
    named = gpa.adjust(ties, model="levelled", scan_models=models, reference="S0", blunders="keep")
    assert named.sum_of_squares == pytest.approx(result.sum_of_squares, rel=1e-9)


@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "translation", "plan"])
@pytest.mark.parametrize("with_control", [False, True])
def test_moving_or_reordering_a_job_changes_no_residual(model, with_control):
    network = networks.grid(16, model=model)
    chosen = np.unique(network.point)[::9]

    def residuals(each):
        result = gpa.adjust(each.ties(), model=model, control=each.control(chosen) if with_control else None)
        return result.residuals.vector[: len(each.xyz)]

    plain, order = residuals(network), np.random.default_rng(0).permutation(len(network.xyz))
    assert np.abs(residuals(replace(network, xyz=network.xyz + UTM, points=network.points + UTM)) - plain).max() < 1e-7
    assert np.abs(residuals(network.rows(order)) - plain[order]).max() < 1e-7


def test_geocentric_control_loses_no_precision():
    network = networks.grid(9, sigma=0.0)
    network = replace(network, points=moved(pose([40, -20, 70], [4157066.1, 671429.6, 4774879.3]), network.points))
    control = network.control(np.unique(network.point)[::8])
    result = gpa.adjust(network.ties(), control=control)
    assert np.abs(network.errors(result)).max() < 1e-8 and not result.rejected
    with pytest.raises(gpa.InputError, match="geocentric"):
        gpa.adjust(network.ties(), control=control, model="levelled")


def test_a_free_similarity_strip_does_not_shrink():
    drifts = []
    for seed in range(12):
        network = networks.strip(50, model="similarity", sigma=0.05, seed=seed)
        result = gpa.adjust(network.ties(), model="similarity", poses=network.poses, blunders="keep")
        drifts.append(np.log(np.linalg.det(result.transforms["S49"].linear) / np.linalg.det(network.poses["S49"])) / 3)
    assert np.abs(drifts).max() < 0.06
    assert abs(np.mean(drifts)) < 3 * np.std(drifts) / np.sqrt(len(drifts))


def test_the_block_of_independent_models():
    block, control = photogrammetric_block()
    results = [
        gpa.adjust(block.ties(), model="similarity", control=block.control(control), solver=solver)
        for solver in SOLVERS
    ]
    assert (len(results[0].transforms), len(results[0].points), len(control)) == (9, 100, 30)
    assert results[0].precision.global_test.passed
    assert rms(block.errors(results[0])) < 0.003
    assert np.abs(block.errors(results[0]) - block.errors(results[1])).max() < 1e-7


@pytest.mark.parametrize("shape", [networks.strip, networks.ring])
def test_long_chains_converge_in_a_few_steps(shape):
    result = gpa.adjust(shape(1500, sightings=12).ties())
    assert result.converged and result.iterations < 10 and not result.rejected
    assert result.sigma0 == pytest.approx(1, abs=0.02)


def test_a_gross_error_that_is_kept_still_converges_to_the_optimum():
    network = small()
    network.xyz[5] += 30
    ties = network.ties()
    result = gpa.adjust(ties, blunders="keep")
    assert result.converged and not result.rejected
    assert Dense(ties, result).optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)


def test_repeated_sightings_count_as_observations():
    network = small()
    twice = network.rows(np.r_[: len(network.xyz), :5])
    twice.xyz[-5:] += 0.01
    ties = twice.ties()
    result = gpa.adjust(ties, blunders="keep")
    assert result.redundancy == gpa.adjust(network.ties()).redundancy + 15
    assert Dense(ties, result).optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gpa.Ties(["a"], ["p", "q"], [[0, 0, 0]]), "2 point names for 1 rows"),
        (lambda: gpa.Ties(["a"], ["p"], [[0, np.nan, 0]]), "row 0"),
        (lambda: gpa.Ties(["a"], ["p"], [[0]]), "shape"),
        (lambda: gpa.Ties(["a"], ["p"], [[0, 0, 0]], sigma=-1), "positive"),
        (lambda: gpa.Ties(["a"], ["p"], [[0, 0, 0]], covariance=np.ones((3, 3))), "positive definite"),
        (lambda: gpa.Control(["p", "p"], np.zeros((2, 3))), "more than once"),
        (lambda: gpa.adjust(gpa.Ties([], [], np.zeros((0, 3)))), "empty"),
        (lambda: gpa.adjust(small().ties(), model="helmert"), "choose levelled"),
        (lambda: gpa.adjust(small().ties(), reference="S9"), "no scan 'S9'"),
        (lambda: gpa.adjust(small().ties(), poses={"S0": np.diag([1, 1, -1, 1])}), "mirrored"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(gpa.InputError, match=words):
        call()


def test_control_with_an_x_but_no_y_draws_a_warning():
    network = networks.complete(3, 8, sigma=0.001)
    names = list(dict.fromkeys(network.point_names))
    xyz = network.points.copy()
    xyz[0, 1] = xyz[1, 2] = xyz[2, 0] = xyz[2, 1] = np.nan
    result = gpa.adjust(network.ties(), control=gpa.Control(names, xyz))
    assert [each for each in result.warnings if "x and y" in each] == [
        f"the control has only one of x and y for {names[0]}; the other is taken as unknown"
    ]
