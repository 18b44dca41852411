"""Each kind of evidence against the tolerance, with errors of known size."""

import numpy as np
import pytest
from scipy.stats import chi2

import gpa
from tests.clouds.faults import room, sightings
from tests.faults import CHECK, CONTROL, SIGMA, block
from tests.helpers import cli, config, result_of, write_ties
from tools.simulate import networks


def achieved(result):
    return {each.name: each for each in result.tolerance}


def missed(result):
    return [each.name for each in result.tolerance if not each.is_met]


def with_control(moved_point, by, sigma=None, **keys):
    network = block(0)
    network.points[moved_point] += by
    control = network.control([*CONTROL, *CHECK], sigma)
    return gpa.adjust(network.ties(), control=control, check=[f"P{point}" for point in CHECK], **keys)


def test_a_long_loop_that_passes_every_test_fails_by_its_far_station():
    network = networks.ring(60)
    assert gpa.adjust(network.ties()).tolerance == []
    result = gpa.adjust(network.ties(), tolerance=0.005)
    stations = achieved(result)["95% precision of the stations"]
    largest = {name: np.linalg.eigvalsh(own[:3, :3])[-1] for name, own in result.precision.scans.items()}
    assert result.verdict == "fail" and stations.where == max(largest, key=largest.get)
    assert stations.achieved == pytest.approx(np.sqrt(chi2.ppf(0.95, 3) * largest[stations.where]), rel=0.02)
    assert gpa.adjust(network.ties(), tolerance=2 * stations.achieved).verdict != "fail"


@pytest.mark.parametrize(("error", "expected"), [(0.0, []), (0.02, ["check points"])])
def test_a_check_point(error, expected):
    result = with_control(CHECK[0], [0, error, 0], tolerance=0.01)
    assert missed(result) == expected and (result.verdict == "fail") == bool(expected)
    assert achieved(result)["check points"].achieved == pytest.approx(error, abs=1.5 * SIGMA)


def test_fixed_control_shows_how_far_the_scans_miss_it():
    result = with_control(CONTROL[1], [0.03, 0, 0], tolerance=0.01, blunders="keep")
    worst = achieved(result)["control misfits"]
    assert worst.where == f"P{CONTROL[1]}" and 0.015 < worst.achieved < 0.03 and result.verdict == "fail"


@pytest.mark.parametrize("shift", [0.0, 0.02])
def test_a_gap_counts_only_beyond_the_noise(shift):
    clouds, poses = room(0, rays=8000)
    random = np.random.default_rng(0)
    clouds = {name: xyz + random.normal(0, 0.006, xyz.shape) + shift * (name == "S2") for name, xyz in clouds.items()}
    ties = gpa.Ties(*zip(*sightings(poses), strict=True), sigma=0.0005)
    result = gpa.register(clouds, poses, ties=ties, fixed="posed", tolerance=0.004, threads=1)
    gaps = achieved(result)["cloud gaps beyond the noise"]
    assert min(link.gap for link in result.links) > 0.004
    assert gaps.is_met == (not shift) and ("S2" in gaps.where or not shift)


def test_a_precision_that_is_unknown_meets_no_tolerance():
    result = gpa.adjust(gpa.Ties(["a", "b"], ["P", "P"], np.eye(3)[:2]), model="translation", tolerance=1.0)
    assert result.verdict == "fail" and "unknown" in " ".join(result.findings)


def test_a_failure_is_stored_and_leaves_the_exit_status(tmp_path):
    write_ties(tmp_path / "ties.csv", block(0))
    ran = cli("run", config(tmp_path, ties="ties.csv", sigma=SIGMA, tolerance=0.001, output={"units": "mm"}))
    stored = result_of(tmp_path / "out")
    assert (ran.status, stored["verdict"]) == (0, "fail") and "not met" in ran.out
    assert {(each["required"], each["met"]) for each in stored["tolerance"]} == {(1.0, False)}


@pytest.mark.parametrize("tolerance", [0, -1, True, float("nan")])
def test_a_tolerance_must_be_a_length(tolerance):
    with pytest.raises(gpa.InputError, match="tolerance"):
        gpa.adjust(block(0).ties(), tolerance=tolerance)


def test_a_shift_in_plan_counts_in_full_though_floor_and_ceiling_do_not_show_it():
    clouds, poses = room(0, rays=20_000)
    clouds["S2"] = clouds["S2"] + np.linalg.solve(poses["S2"][:3, :3], [0.008, 0, 0])
    result = gpa.register(clouds, poses, fixed="posed", tolerance=0.005, threads=1)
    sizes = {(link.first, link.second): link.beyond_noise for link in result.links}
    assert sizes == pytest.approx({("S0", "S1"): 0, ("S0", "S2"): 0.008, ("S1", "S2"): 0.008}, abs=0.0015)


def test_the_origin_of_site_coordinates_is_no_station():
    network = block(0)
    site = network.points + np.array([150, 100, 0])
    noise = np.random.default_rng(0).normal(0, 0.0005, network.xyz.shape)
    ties = gpa.Ties(network.scan_names, network.point_names, site[network.point] + noise, sigma=0.0005)
    control = gpa.Control([f"P{point}" for point in CONTROL], site[CONTROL], sigma=0.001)
    assert missed(gpa.adjust(ties, control=control, tolerance=0.004)) == []


@pytest.mark.parametrize(
    ("tolerance", "codes"), [(5, ["unit-ambiguous"]), (0.5, ["unit-ambiguous"]), (0.05, []), (0.1, [])]
)
def test_a_tolerance_in_millimetres_does_not_pass_everything(tolerance, codes):
    assert [each.code for each in gpa.adjust(block(0).ties(), tolerance=tolerance).findings] == codes


def test_the_tolerance_is_metres_even_where_all_else_is_taken_for_feet(tmp_path):
    write_ties(tmp_path / "ties.csv", block(0))
    result = gpa.run(config(tmp_path, ties="ties.csv", sigma=SIGMA, tolerance=0.003048, output={"crs": "EPSG:2222"}))
    assert result.units == "ft" and result.tolerance[0].required == pytest.approx(0.01)
    assert "the tolerance is in metres even so" in result.warnings
    assert not any("must be in metres" in note for note in result.warnings)
