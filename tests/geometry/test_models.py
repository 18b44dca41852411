"""The models `translation` and `plan`, in pairs and in networks, and models that do not contain one another."""

from itertools import combinations

import numpy as np
import pyproj
import pytest
from scipy.optimize import least_squares

import gpa
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.geometry.models import MODELS, Models
from gpa.network.union import sequential_union
from tests.adjustment.dense import Dense
from tests.helpers import cli, moved, pose, write_points
from tools.simulate import networks

SOURCE = np.random.default_rng(0).uniform(0, [500, 500, 40], (9, 3))


def matrix_of(values):
    heading, scale = values[3:] if len(values) > 3 else (0.0, 0.0)
    return pose([0, 0, heading / 3600], values[:3], 1 + scale * 1e-6)


def test_any_two_models_have_a_model_for_what_they_share_and_one_for_both():
    for one, other in combinations(MODELS, 2):
        both = Models.of([one, other])
        assert set(both.common.frees) == set(one.frees) & set(other.frees)
        assert set(both.widest.frees) == set(one.frees) | set(other.frees)


@pytest.mark.parametrize("sigma", [None, [0.01, 0.02, 0.05]])
@pytest.mark.parametrize("method", ["svd", "eigen"])
@pytest.mark.parametrize(("model", "truth"), [("translation", [10, -20, 3]), ("plan", [1000, 5000, 100, 43200, 400])])
def test_a_fit_reaches_the_optimum_with_its_precision(model, truth, method, sigma):
    spread = np.ones(3) if sigma is None else np.array(sigma)
    target = moved(matrix_of(truth), SOURCE) + np.random.default_rng(1).normal(0, 0.01, SOURCE.shape)
    best = least_squares(
        lambda values: ((moved(matrix_of(values), SOURCE) - target) / spread).ravel(),
        truth,
        jac="3-point",
        xtol=1e-15,
        ftol=1e-15,
    )
    found = gpa.fit(SOURCE, target, model, method=method, sigma=sigma)
    variance = 2 * best.cost / (27 - len(truth))
    assert (found.redundancy, found.sigma0) == (27 - len(truth), pytest.approx(np.sqrt(variance)))
    assert found.parameters().names == ("tx", "ty", "tz", "rz", "s")[: len(truth)]
    assert found.parameters().values == pytest.approx(best.x, abs=1e-3)
    covariance = variance * np.linalg.inv(best.jac.T @ best.jac)
    sigmas = np.sqrt(np.diag(covariance))
    assert (np.abs(found.parameters().covariance - covariance) < 1e-4 * np.outer(sigmas, sigmas)).all()
    by_proj = pyproj.Transformer.from_pipeline(found.proj).transform(*SOURCE.T)
    assert np.transpose(by_proj) == pytest.approx(moved(matrix_of(best.x), SOURCE), abs=1e-5)


@pytest.mark.parametrize(
    ("model", "truth", "points"), [("translation", [1, 2, 3], 1), ("plan", [1000, 5000, 100, 43200, 400], 2)]
)
def test_the_command_fits_the_fewest_points_without_a_tilt(tmp_path, model, truth, points):
    tables = [
        write_points(tmp_path / name, "AB"[:points], xyz[:points])
        for name, xyz in (("a.csv", SOURCE), ("b.csv", moved(matrix_of(truth), SOURCE)))
    ]
    found = cli("fit", *tables, "--model", model, "--json").json
    assert list(found["parameters"]["position_vector"]["values"].values()) == pytest.approx(truth, abs=1e-6)
    assert found["matrix"][2][:2] == [0, 0]
    assert f"{model.capitalize()} fit of {points} point" in cli("fit", *tables, "--model", model).out


@pytest.mark.parametrize("model", ["translation", "plan"])
def test_a_blunder_in_a_fit_is_named(model):
    targets = SOURCE + np.random.default_rng(1).normal(5, 0.003, (100, *SOURCE.shape))
    assert sum(bool(gpa.fit(SOURCE, target, model).warnings) for target in targets) <= 4
    targets[0, 4, 1] += 0.1
    assert gpa.fit(SOURCE, targets[0], model).blunders[0] == "4"


@pytest.mark.parametrize("reference", [None, "S0", "S1"])
@pytest.mark.parametrize("models", [("plan", "rigid", "plan", "rigid"), ("rigid", "plan", "translation", "similarity")])
def test_one_scan_may_know_the_vertical_and_another_the_scale(models, reference):
    network, random = networks.complete(4, 9, model="translation"), np.random.default_rng(0)
    for scan, model in enumerate(models):
        change = networks.random_poses(np.zeros((1, 3)), model, random)[0]
        network.xyz[network.scan == scan] = moved(change, network.xyz[network.scan == scan])
    by_name, ties = {f"S{scan}": model for scan, model in enumerate(models)}, network.ties()
    result = gpa.adjust(ties, scan_models=by_name, reference=reference, blunders="keep")
    assert result.converged and not result.unregistered
    adjusted, true = (points[1:] - points[0] for points in (np.array(list(result.points.values())), network.points))
    assert np.abs(adjusted[:, 2] - true[:, 2]).max() < 0.01
    assert np.linalg.norm(adjusted, axis=1) == pytest.approx(np.linalg.norm(true, axis=1), abs=0.01)
    assert Dense(ties, result, models=by_name, hold_reference=False).optimum() == pytest.approx(result.sum_of_squares)
    seeded = sequential_union(Survey.of(ties, None, Options.of(scan_models=by_name)).bodies(np.ones(36, bool)))
    for matrix, model in zip(seeded.group_from_scan, models, strict=True):
        scale = np.cbrt(np.linalg.det(matrix))
        assert model != "rigid" or scale == pytest.approx(1, abs=1e-3)
        assert model != "plan" or matrix[2, :3] == pytest.approx([0, 0, scale], abs=1e-3)


def test_one_control_point_places_scans_that_only_shift():
    network = networks.complete(3, 5, model="translation")
    result = gpa.adjust(network.ties(), model="translation", control=network.control([2]))
    assert np.abs(network.errors(result)).max() < 0.01 and result.verdict == "look"


@pytest.mark.parametrize(("model", "truth"), [("translation", "levelled"), ("plan", "similarity")])
@pytest.mark.parametrize("with_sigma", [True, False])
def test_scans_that_turn_more_than_their_model_allows_never_pass(model, truth, with_sigma):
    for seed in range(10):
        network = networks.complete(3, 3 + seed % 5, model=truth, seed=seed)
        assert gpa.adjust(network.ties(with_sigma=with_sigma), model=model).verdict == "look"


def test_a_turn_that_no_shift_can_fit_is_named():
    assert (
        "turned against each other"
        in gpa.fit(SOURCE[:2], moved(pose([0, 0, 30], [1, 2, 3]), SOURCE[:2]), "translation").warnings[0]
    )
    assert "mirror images" in gpa.fit(SOURCE, SOURCE[:, [1, 0, 2]], "translation").warnings[0]
    network = networks.complete(4, 6, model="translation")
    network.xyz[network.scan == 2] = moved(pose([0, 0, 5], [0, 0, 0]), network.xyz[network.scan == 2])
    result = gpa.adjust(network.ties(), model="translation")
    assert list(result.unregistered) == ["S2"] and "only when turned" in result.unregistered["S2"]
