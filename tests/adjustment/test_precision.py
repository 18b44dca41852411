"""Covariances and reliability, against a dense inverse and against repeated simulated surveys."""

import numpy as np
import pytest

import gpa
from gpa.adjustment.sparse import pattern, schedule
from tests.adjustment.dense import TERMS, Dense
from tools.simulate import networks


@pytest.fixture(autouse=True)
def many_fronts(monkeypatch):
    """Networks small enough for a dense inverse would otherwise be one dense matrix."""
    monkeypatch.setattr(pattern, "_DENSE_UNKNOWNS", 0)
    monkeypatch.setattr(pattern, "_BLAS_GAIN", 0)
    monkeypatch.setattr("gpa.adjustment.sparse.ordering._FRONT_OVERHEAD", 1e4)


def anisotropic(network):
    roots = np.random.default_rng(0).normal(0, 0.002, (len(network.xyz), 3, 3))
    return gpa.Ties(
        network.scan_names,
        network.point_names,
        network.xyz,
        covariance=roots @ roots.transpose(0, 2, 1) + 1e-6 * np.eye(3),
    )


def assert_matches(result, dense, cofactor):
    scans, points = dense.blocks(cofactor * result.sigma0**2)
    terms = TERMS[result.model]
    for ours, theirs in (
        (result.precision.point_covariances, points),
        (result.precision.scan_covariances, scans[:, terms][:, :, terms]),
    ):
        sigmas = np.sqrt(np.einsum("nii->ni", theirs))
        assert (np.abs(ours - theirs) <= 1e-6 * sigmas[:, :, None] * sigmas[:, None, :] + 1e-25).all()


@pytest.mark.parametrize("model", list(TERMS))
@pytest.mark.parametrize("datum", ["reference", "fixed", "weighted", "partial"])
def test_covariances_and_redundancies_match_a_dense_inverse(model, datum):
    network = networks.grid(25, sightings=16, model=model)
    chosen = np.unique(network.point)[::8]
    xyz = network.points[chosen].copy()
    if datum == "partial":
        xyz[0, 2] = xyz[1, :2] = np.nan
    sigma = {"weighted": 0.003, "partial": [0, 0.002, 0.005]}.get(datum)
    control = None if datum == "reference" else gpa.Control([f"P{point}" for point in chosen], xyz, sigma=sigma)
    ties = anisotropic(network)
    result = gpa.adjust(ties, model=model, control=control, poses=network.poses, blunders="keep")
    dense = Dense(ties, result, control)
    design = dense.jacobian()
    cofactor = np.linalg.inv(design.T @ design)
    assert_matches(result, dense, cofactor)
    shares = 1 - ((design @ cofactor) * design).sum(axis=1)
    assert result.tests.redundancy[: len(ties)] == pytest.approx(
        shares[: 3 * len(ties)].reshape(-1, 3).sum(axis=1), abs=1e-6
    )
    assert result.tests.redundancy.sum() == pytest.approx(result.redundancy, abs=1e-6)


def test_points_seen_by_every_scan_stay_in_the_system_and_give_the_same_covariances():
    network = networks.complete(60, 7)
    ties, control = anisotropic(network), gpa.Control(["P0", "P1", "P2"], network.points[:3], sigma=[0, 0, 0.002])
    result = gpa.adjust(ties, control=control, blunders="keep")
    assert len(result._adjustment.block.structure.retained) == 7
    dense = Dense(ties, result, control)
    design = dense.jacobian()
    assert_matches(result, dense, np.linalg.inv(design.T @ design))
    assert result.tests.redundancy.sum() == pytest.approx(result.redundancy, abs=1e-6)


@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "translation", "plan"])
def test_the_minimum_trace_datum_is_the_pseudo_inverse_on_the_points(model):
    network = networks.grid(9, sightings=12, model=model)
    ties = anisotropic(network)
    result = gpa.adjust(ties, model=model, datum="minimum-trace", blunders="keep")
    dense = Dense(ties, result, hold_reference=False)
    design, defect = dense.jacobian(), len(TERMS[model])
    normal = design.T @ design
    gauge = np.linalg.eigh(normal)[1][:, :defect]
    gauge[: dense.free_scans.sum()] = 0
    bordered = np.block([[normal, gauge], [gauge.T, np.zeros((defect, defect))]])
    assert_matches(result, dense, np.linalg.inv(bordered)[:-defect, :-defect])
    held = gpa.adjust(ties, model=model, blunders="keep")
    assert (
        np.einsum("nii", result.precision.point_covariances).sum()
        < np.einsum("nii", held.precision.point_covariances).sum()
    )


def test_95_percent_of_the_true_points_lie_in_their_ellipsoids():
    inside, passes = [], []
    for seed in range(150):
        network = networks.grid(9, sightings=16, seed=seed)
        chosen = np.unique(network.point)[::7]
        control = gpa.Control(
            [f"P{point}" for point in chosen],
            np.random.default_rng(seed + 1000).normal(network.points[chosen], 0.002),
            sigma=0.002,
        )
        result = gpa.adjust(network.ties(), control=control)
        semi_axes, directions = result.precision.ellipsoids()
        inside += list(
            ((np.einsum("nij,nj->ni", directions, network.errors(result)) / semi_axes) ** 2).sum(axis=1) <= 1
        )
        passes.append(result.precision.global_test.passed)
    assert 0.93 <= np.mean(inside) <= 0.97
    assert np.mean(passes) > 0.9


@pytest.mark.parametrize("kind", ["sighting", "fixed", "weighted", "hub"])
def test_a_statistic_is_what_leaving_the_observation_out_gains(kind):
    network = networks.complete(60, 7) if kind == "hub" else networks.grid(9)
    chosen = np.unique(network.point)[:: 1 if kind == "hub" else 7][:6]
    sigma, row = 0.002 if kind == "weighted" else None, 30 if kind == "sighting" else len(network.xyz)
    full = gpa.adjust(network.ties(), control=network.control(chosen, sigma), blunders="keep")
    fewer = network.rows(np.arange(len(network.xyz)) != row)
    rest = gpa.adjust(fewer.ties(), control=network.control(chosen[kind != "sighting" :], sigma), blunders="keep")
    assert 3 * full.tests.statistic[row] ** 2 == pytest.approx(full.sum_of_squares - rest.sum_of_squares, rel=2e-3)


def test_an_error_of_the_minimal_detectable_size_is_found_four_times_in_five():
    truth = networks.complete(4, 30, sigma=0.0)
    random, found = np.random.default_rng(0), []
    for _ in range(200):
        xyz = truth.xyz + random.normal(0, 0.002, truth.xyz.shape)
        if not found:
            bias = gpa.adjust(
                gpa.Ties(truth.scan, truth.point, xyz, sigma=0.002), blunders="keep"
            ).tests.detectable_bias[7]
        xyz[7, 0] += bias
        found.append(gpa.adjust(gpa.Ties(truth.scan, truth.point, xyz, sigma=0.002), blunders="keep").tests.failed[7])
    assert 0.72 < np.mean(found) < 0.9


def test_a_point_seen_once_is_flagged_as_unchecked():
    network = networks.complete(3, 6)
    result = gpa.adjust(network.rows((network.point < 5) | (network.scan == 0)).ties())
    assert [result.residuals.point[row] for row in np.flatnonzero(result.tests.unchecked)] == ["P5"]
    assert np.isinf(result.tests.detectable_bias[result.tests.unchecked]).all()


def test_variance_components_tell_poor_control_from_good_ties():
    network = networks.grid(100)
    chosen = np.unique(network.point)[::3]
    control = gpa.Control(
        [f"P{point}" for point in chosen], np.random.default_rng(1).normal(network.points[chosen], 0.03), sigma=0.01
    )
    components = gpa.adjust(network.ties(), control=control, blunders="keep").precision.variance_components
    assert components["ties"]["sigma0"] == pytest.approx(1, abs=0.05)
    assert components["control"]["sigma0"] == pytest.approx(3, abs=0.3)


def test_scatter_is_akcas_equation_81():
    network = networks.complete(5, 6)
    result = gpa.adjust(network.ties())
    placed = [result.transforms[f"S{scan}"].apply(xyz) for scan, xyz in enumerate(network.xyz[network.point == 2])]
    assert result.precision.scatter[2] == pytest.approx(np.cov(np.transpose(placed), bias=True), abs=1e-13)


def test_check_points_are_compared_but_do_not_pull():
    network = networks.complete(3, 8)
    xyz = network.points[:6].copy()
    xyz[5, 2] += 0.5
    result = gpa.adjust(network.ties(), control=gpa.Control([f"P{point}" for point in range(6)], xyz), check=["P5"])
    assert result.sum_of_squares == pytest.approx(
        gpa.adjust(network.ties(), control=network.control(list(range(5)))).sum_of_squares
    )
    assert result.check["P5"] == pytest.approx([0, 0, 0.5], abs=0.01)


@pytest.mark.parametrize("threads", [2, 5])
def test_branches_on_several_threads_give_the_same_digits(threads, monkeypatch):
    ties, found, used = networks.grid(300).ties(), [], []
    side_by_side = schedule._side_by_side
    monkeypatch.setattr(schedule, "_WORTH_THREADS", 0)
    monkeypatch.setattr(schedule, "_side_by_side", lambda work, own: (used.append(len(own)), side_by_side(work, own)))
    for count in (1, threads):
        monkeypatch.setattr(pattern, "default_threads", lambda count=count: count)
        found.append(gpa.adjust(ties).precision.point_covariances)
    assert np.array_equal(*found) and (used[0], used[-1] > 1) == (0, True)
