from dataclasses import replace

import numpy as np
import pytest

import gpa
from tests.helpers import rms
from tools.simulate import networks
from tools.simulate.networks import with_blunders


def rejected(result):
    return {(each.scan, each.point) for each in result.rejected}


def named(network, rows):
    return {(f"S{network.scan[row]}", f"P{network.point[row]}") for row in rows}


@pytest.mark.parametrize("with_sigma", [True, False])
@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ("grid", "rigid"),
        ("grid", "similarity"),
        ("grid", "affine"),
        ("ring", "levelled"),
        ("strip", "rigid"),
        ("grid", "translation"),
        ("ring", "plan"),
    ],
)
def test_three_percent_of_blunders_of_any_size(shape, model, with_sigma):
    clean = getattr(networks, shape)(200, model=model, seed=4, seen_by=4)
    network, rows = with_blunders(clean, 0.03, seed=5)
    options = {"model": model, "poses": network.poses}
    result = gpa.adjust(network.ties(with_sigma=with_sigma), **options)
    wrong, found = named(network, rows), rejected(result)
    assert result.converged and not result.unregistered
    assert len(found & wrong) >= 0.97 * len(wrong)
    assert len(found - wrong) <= 0.002 * (len(network.xyz) - len(wrong))
    deleted = gpa.adjust(network.rows(np.delete(np.arange(len(network.xyz)), rows)).ties(), blunders="keep", **options)
    assert rms(network.errors(result)) <= 1.05 * rms(network.errors(deleted))


@pytest.mark.parametrize("with_sigma", [True, False])
def test_clean_jobs_large_and_small_lose_next_to_nothing(with_sigma):
    jobs = [networks.complete(2 + seed % 3, 4 + seed % 5, seed=seed) for seed in range(200)] + [
        networks.grid(100, seed=seed) for seed in range(10)
    ]
    assert sum(bool(gpa.adjust(job.ties(with_sigma=with_sigma)).rejected) for job in jobs) <= 7


def test_optimistic_sigmas_fail_the_global_test_but_reject_nothing():
    result = gpa.adjust(replace(networks.grid(50), sigma=0.0004).ties())
    assert not result.rejected and not result.precision.global_test.passed


@pytest.mark.parametrize("size", [0.05, 30, 1e6, 1e11])
@pytest.mark.parametrize("solver", ["newton", "procrustes"])
def test_one_error_is_found_and_measured(size, solver):
    network = networks.complete(5, 8)
    network.xyz[3, 1] += size
    result = gpa.adjust(network.ties(), solver=solver)
    (found,) = result.rejected
    assert (found.scan, found.point, found.rivals) == ("S0", "P3", ())
    assert found.error == pytest.approx([0, size, 0], abs=0.01, rel=1e-9) and found.statistic > found.critical
    deleted = gpa.adjust(network.rows(np.arange(40) != 3).ties(), blunders="keep")
    assert (result.sum_of_squares, result.redundancy) == (pytest.approx(deleted.sum_of_squares), deleted.redundancy)


def test_keep_only_reports():
    network = networks.complete(5, 8)
    network.xyz[3, 1] += 0.05
    result = gpa.adjust(network.ties(), blunders="keep")
    assert not result.rejected and np.argmax(result.tests.statistic) == 3 and result.tests.failed[3]


def test_swapped_labels_are_named():
    network = networks.grid(36)
    seen = np.bincount(network.point)[network.point]
    first, second = np.flatnonzero((network.scan == 14) & (seen >= 4))[:2]
    network.point[[first, second]] = network.point[[second, first]]
    one, other = (f"P{network.point[row]}" for row in (first, second))
    assert {(each.scan, each.point, each.suggestion) for each in gpa.adjust(network.ties()).rejected} == {
        ("S14", one, other),
        ("S14", other, one),
    }


@pytest.mark.parametrize("size", [0.04, 1.0, 1000.0])
@pytest.mark.parametrize("sigma", [None, 0.002])
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_control_point_is_named(size, sigma, seed):
    network = networks.grid(25, seed=seed)
    chosen = np.flatnonzero(np.bincount(network.point) >= 3)[::14]
    xyz = network.points[chosen].copy()
    xyz[3, 0] += size
    result = gpa.adjust(network.ties(), control=gpa.Control([f"P{point}" for point in chosen], xyz, sigma=sigma))
    assert rejected(result) == {(None, f"P{chosen[3]}")}
    assert result.rejected[0].error == pytest.approx([size, 0, 0], abs=0.01)
    assert np.abs(network.errors(result)).max() < 0.03


def test_two_sightings_of_one_point_cannot_be_told_apart():
    network = networks.complete(4, 9)
    network = network.rows((network.point < 8) | (network.scan < 2))
    network.xyz[8] += 0.3
    result = gpa.adjust(network.ties())
    (found,) = result.rejected
    assert {(found.scan, found.point), *found.rivals} == {("S0", "P8"), ("S1", "P8")}
    assert any("cannot be told from" in warning for warning in result.warnings)


def test_a_height_error_in_one_of_four_flat_targets_has_rivals_in_its_scan():
    points = np.array([[-9, -9, 0], [9, -9, 0], [9, 9, 0], [-9, 9, 0], [0, 3, 7], [4, -2, -5.0]])
    scan, point = np.divmod(np.arange(28), 6)
    network = networks.observe(np.zeros((5, 3)), points, scan, point, "levelled", 0.002, np.random.default_rng(0))
    network.xyz[-1, 2] += 0.06
    (found,) = gpa.adjust(network.ties()).rejected
    assert {(found.scan, found.point), *found.rivals} == {("S4", f"P{index}") for index in range(4)}


def hanging_by_three_points(error):
    network = networks.complete(5, 8)
    network = network.rows((network.scan < 4) | (network.point < 3))
    network.xyz[-1] += error * (network.xyz[-1] - network.xyz[-2]) / np.linalg.norm(network.xyz[-1] - network.xyz[-2])
    return gpa.adjust(network.ties())


def test_a_small_blunder_that_a_scan_needs_is_kept_and_said():
    result = hanging_by_three_points(0.04)
    assert not result.rejected and not result.unregistered
    assert any("need it to stay connected" in warning and "S4" in warning for warning in result.warnings)


def test_a_gross_blunder_that_a_scan_needs_costs_the_scan_and_spares_the_rest():
    result = hanging_by_three_points(8.0)
    assert list(result.unregistered) == ["S4"] and "was rejected" in result.unregistered["S4"]
    assert [each.scan for each in result.rejected] == ["S4"] and result.sigma0 < 1.5


def test_hundreds_of_blunders_take_few_factorisations(monkeypatch):
    from gpa.adjustment.sparse.multifrontal import MultifrontalFactor as Factor

    calls, factorise = [], Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda *arguments: calls.append(factorise(*arguments)))
    network, rows = with_blunders(networks.grid(500), 0.03)
    assert len(gpa.adjust(network.ties()).rejected) >= 0.97 * len(rows) > 300
    assert len(calls) < 25
