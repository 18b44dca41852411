"""The observation that is wrong is the one that is blamed, in a network and in a pairwise fit."""

import numpy as np
import pytest

import gpa
from tests.helpers import UTM, cli, moved, pose, read_with_open3d, write_ply, write_points, write_rows
from tools.benchmarks import blame
from tools.simulate import networks

SITE = np.array([[0, 0, 10], [120, 10, 10.4], [110, 90, 9.7], [5, 80, 10.2], [50, 30, 10], [70, 120, 9], [-30, 40, 11]])
TO_GRID = pose([0, 0, 25], UTM)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("noise", blame.NOISES)
def test_a_sample_of_the_study(noise, is_weighted):
    assert blame.outcomes(range(2, 5), noise, is_weighted).keys() <= {"clean", "alone", "rivals"}


@pytest.mark.parametrize(("model", "count"), [("levelled", 4), ("rigid", 5)])
@pytest.mark.parametrize("sigma", [None, 0.001])
def test_a_wrong_control_height_goes_and_the_sightings_that_agree_stay(model, count, sigma):
    network = networks.complete(5, 10, model=model, sigma=0.001)
    xyz = network.points[:count] + np.outer(np.arange(count) == 1, [0, 0, 0.1])
    result = gpa.adjust(
        network.ties(), model=model, control=gpa.Control([f"P{n}" for n in range(count)], xyz, sigma=sigma)
    )
    assert [(each.scan, each.point) for each in result.rejected] == [(None, "P1")]
    assert np.abs(network.errors(result)).max() < 0.003 and result.precision.points["P1"][2, 2] > 0


def test_ties_without_a_sigma_get_that_of_the_free_network():
    network = networks.grid(9, sigma=0.001)
    given = np.unique(network.point)[::9]
    xyz = network.points[given] + np.random.default_rng(0).normal(0, 0.02, (len(given), 3))
    control = gpa.Control([f"P{point}" for point in given], xyz, sigma=0.02)
    ours, stated = (gpa.adjust(network.ties(with_sigma=has), control=control) for has in (False, True))
    assert not ours.rejected and np.abs(network.errors(ours) - network.errors(stated)).max() < 1e-4
    assert ours.precision.point_covariances == pytest.approx(stated.precision.point_covariances, rel=0.2, abs=1e-6)
    assert any("estimated from the free network" in text for text in ours.warnings)


def measured(count, seed, error=(0, 0, 0)):
    target = moved(TO_GRID, SITE[:count]) + np.random.default_rng(seed).normal(0, 0.005, (count, 3))
    target[1] += error
    return SITE[:count], target


@pytest.mark.parametrize("sigma", [None, 0.005])
def test_a_fit_to_four_points_never_names_a_good_one_for_a_wrong_height(sigma):
    fits = [gpa.fit(*measured(4, seed, [0, 0, 0.3]), sigma=sigma, blunders="reject") for seed in range(20)]
    assert all(fit.kept.all() and not fit.blunders for fit in fits)
    told = [fit.suspects == list("0123") and "cannot be told apart" in fit.warnings[0] for fit in fits]
    assert sum(told) >= (20 if sigma else 18)


@pytest.mark.parametrize(("count", "error"), [(7, [0, 0, 0.3]), (4, [0.3, 0, 0]), (4, [0, 0, 30]), (5, [900, 0, 0])])
def test_a_fit_names_the_blunder_where_it_can_tell(count, error):
    for seed in range(5):
        fit = gpa.fit(*measured(count, seed, error), "rigid", sigma=0.005, blunders="reject")
        assert (fit.blunders, fit.suspects) == (["1"], [])
        assert fit.matrix[:3, :3] == pytest.approx(TO_GRID[:3, :3], abs=5e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [(np.diag([1.0004] * 3 + [1]), "a common scale of +400 ppm"), (pose([0.05, 0, 0], [0, 0, 0]), "a tilt of 180″")],
)
def test_a_fit_names_a_cause_that_all_points_share_and_rejects_none(change, words):
    fit = gpa.fit(SITE, moved(change, SITE), "levelled", sigma=0.002, blunders="reject")
    assert fit.kept.all() and len(fit.warnings) == 1 and words in fit.warnings[0]


@pytest.mark.parametrize("count", [3, 4])
def test_flat_points_with_swapped_axes_are_named_and_apply_repeats_it(tmp_path, count):
    source, names = SITE[:count] * [1, 1, 0], list("ABCD")[:count]
    write_points(tmp_path / "a.csv", names, source)
    write_points(tmp_path / "b.csv", names, moved(TO_GRID, source)[:, [1, 0, 2]])
    (tmp_path / "fit.json").write_text(cli("fit", tmp_path / "a.csv", tmp_path / "b.csv", "--json").out)
    ran = cli("apply", tmp_path / "fit.json", write_ply(tmp_path / "in.ply", SITE), tmp_path / "out.ply")
    assert "upside down" in ran.out + ran.err and "swapped" in ran.out + ran.err
    (padding,) = gpa.fit(source, moved(TO_GRID, source)).warnings
    assert "drop the z column" in padding


def test_tables_without_z_are_fitted_in_plan_and_leave_heights_alone(tmp_path):
    truth = pose([0, 0, 12], [1000, 5000, 0], [1.0004, 1.0004, 1])
    for name, xyz in (("a.csv", SITE), ("b.csv", moved(truth, SITE))):
        write_rows(tmp_path / name, "point,easting,northing", [(f"P{n}", x, y) for n, (x, y, _) in enumerate(xyz)])
    arguments = "fit", tmp_path / "a.csv", tmp_path / "b.csv"
    document = cli(*arguments, "--json").json
    assert np.array(document["matrix"]) == pytest.approx(truth, abs=1e-9) and document["redundancy"] == 10
    assert "leaves heights as they are" in " ".join(cli(*arguments).out.split())
    (tmp_path / "fit.json").write_text(cli(*arguments, "--json").out)
    cli("apply", tmp_path / "fit.json", write_ply(tmp_path / "in.ply", SITE), tmp_path / "out.ply")
    assert read_with_open3d(tmp_path / "out.ply")["positions"] == pytest.approx(moved(truth, SITE), abs=1e-8)
