"""Too little control for a whole datum, and networks that are stiff only as a whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpa
from tests.adjustment.dense import TERMS
from tests.helpers import cli, config, moved, pose, result_of, write_rows, write_ties
from tools.simulate import networks, surveys

NAN = np.nan
ELSEWHERE = pose([0, 0, 40], [500, 300, 20])


@pytest.mark.parametrize(
    ("model", "known", "given_by_control", "is_a_finding"),
    [
        ("levelled", [[0, 0, 1]], "only the height", False),
        ("rigid", [[0, 0, 1]] * 4, "only the height and the tilt", False),
        ("levelled", [[1, 1, 1]], "only the position in plan and the height", True),
        ("levelled", [[1, 1, 0]] * 3, "only the position in plan and the heading", True),
    ],
)
def test_control_fixes_what_it_determines_and_the_reference_the_rest(model, known, given_by_control, is_a_finding):
    network = networks.complete(4, 10, model="levelled", sigma=0)
    xyz = np.where(known, moved(ELSEWHERE, network.points[: len(known)]), NAN)
    control = gpa.Control([f"P{point}" for point in range(len(known))], xyz)
    result = gpa.adjust(network.ties(), model=model, control=control, reference="S1")
    ours = np.array([result.points[name] for name in control.points])
    assert result.sum_of_squares < 1e-15 and np.nanmax(np.abs(ours - xyz)) < 1e-9
    said = [text for text in result.warnings if given_by_control + ";" in text]
    assert len(said) == 1 and "the reference scan S1 gives" in said[0]
    assert ("datum-partial" in [each.code for each in result.findings]) == is_a_finding
    reference = result.transforms["S1"]
    if "heading" not in given_by_control:
        assert reference.linear == pytest.approx(np.eye(3), abs=1e-9)
    if not known[0][0]:
        assert reference.translation[:2] == pytest.approx([0, 0], abs=1e-9)
    if not known[0][2]:
        assert reference.translation[2] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("header", "axes"), [("point,easting,northing", [0, 1]), ("point,height", [2])])
def test_a_control_table_may_lack_columns_and_the_stored_config_repeats_the_job(tmp_path, header, axes):
    network = networks.complete(4, 10, model="levelled", sigma=0.001)
    write_ties(tmp_path / "ties.csv", network)
    write_rows(tmp_path / "c.csv", header, [(f"P{n}", *(network.points[n] + 50)[axes]) for n in range(5)])
    job = config(tmp_path, ties="ties.csv", control={"file": "c.csv", "sigma": 0.001}, sigma=0.001, model="levelled")
    result = gpa.run(job)
    assert np.abs(network.errors(result)[:, axes] - 50).max() < 0.003
    assert result.redundancy == 120 + 5 * len(axes) - 30 - 16 + (1 if len(axes) == 2 else 3)
    assert cli("run", tmp_path / "out" / "config.resolved.yaml", "--out", tmp_path / "again").status == 0
    assert result_of(tmp_path / "again")["scans"] == result_of(tmp_path / "out")["scans"]


def pattern(pairs, points, model, seed, sigma=0.0):
    random, (scan, point) = np.random.default_rng(seed), np.array(pairs).T
    stations, targets = (random.uniform(-10, 10, (count, 3)) for count in (scan.max() + 1, points))
    return networks.observe(stations, targets, scan, point, model, sigma, random)


def hinged_ring(scans, seed=0, sigma=0.0):
    """Each scan shares two points with each neighbour."""
    pairs = [(scan, (2 * scan + step) % (2 * scans)) for scan in range(scans) for step in range(4)]
    return pattern(pairs, 2 * scans, "rigid", seed, sigma)


@pytest.mark.parametrize("scans", [3, 4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_a_ring_of_hinges_is_placed(scans, seed):
    network = hinged_ring(scans, seed, 0.0002)
    result = gpa.adjust(network.ties(), reference="S0", poses={"S0": network.poses["S0"]})
    assert not result.unregistered and np.abs(network.errors(result)).max() < 0.05


def test_a_ring_with_several_solutions_needs_starting_poses_and_a_looser_one_is_refused():
    network = hinged_ring(6)
    alone = gpa.adjust(network.ties(), reference="S0")
    assert any("two positions" in reason for reason in alone.unregistered.values())
    rough = {name: matrix @ pose([1, -1, 2], [0.2, 0, 0.1]) for name, matrix in network.poses.items()}
    posed = gpa.adjust(network.ties(), reference="S0", poses=rough | {"S0": network.poses["S0"]})
    assert not posed.unregistered and np.abs(network.errors(posed)).max() < 1e-7
    loose = hinged_ring(7)
    assert len(gpa.adjust(loose.ties(), poses=loose.poses).unregistered) == 6


def test_two_hinged_scans_that_see_two_control_points_each():
    network = pattern([(0, 0), (0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (1, 4), (1, 5)], 6, "rigid", 0)
    result = gpa.adjust(network.ties(), control=network.control([0, 1, 4, 5]))
    assert not result.unregistered and np.abs(network.errors(result)).max() < 1e-8


def spare_rows(network, model):
    """With S0 held: None if the Jacobian is singular, else the least redundancy that any scan has a share in."""
    rows, scans, levers = len(network.xyz), len(network.world_from_scan), network.points[network.point]
    motion = np.concatenate([np.tile(np.eye(3), (rows, 1, 1)), np.cross(np.eye(3), levers[:, None]).mT], axis=2)
    by_scan, by_point = np.zeros((rows, 3, scans, 6)), np.zeros((rows, 3, len(network.points), 3))
    by_scan[np.arange(rows), :, network.scan], by_point[np.arange(rows), :, network.point] = motion, -np.eye(3)
    parts = by_scan[:, :, 1:, TERMS[model]], by_point[:, :, np.unique(network.point)]
    design = np.hstack([part.reshape(3 * rows, -1) for part in parts])
    left, values, _ = np.linalg.svd(design)
    if len(values) < design.shape[1] or values[-1] < 1e-3 * values[0]:
        return None
    shares = (left[:, len(values) :] ** 2).sum(axis=1).reshape(-1, 3).sum(axis=1)
    return np.bincount(network.scan, shares).min()


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["rigid", "levelled"]), st.integers(3, 6))
def test_whatever_the_pattern_the_placed_scans_are_true_and_a_determined_network_is_whole(seed, model, scans):
    random, count = np.random.default_rng(seed), 2 * scans
    seen = 3 if model == "levelled" else 5
    pairs = [(scan, point) for scan in range(scans) for point in random.choice(count, seen, replace=False)]
    network = pattern(pairs, count, model, seed)
    result = gpa.adjust(network.ties(), model=model, reference="S0", poses={"S0": network.poses["S0"]})
    assert np.abs(network.errors(result)).max() < 1e-6
    if spare_rows(network, model) is not None and result.unregistered:
        assert any("two positions" in reason for reason in result.unregistered.values())
        assert not gpa.adjust(network.ties(), model=model, reference="S0", poses=network.poses).unregistered


def test_a_traverse_closed_on_control_reports_its_misclosure_and_weakest_station():
    network, _ = surveys.road(9, arcseconds=0, sigma=0.0005)
    ends = np.flatnonzero(np.isin(np.arange(len(network.points)) % 10, [0, 9]))
    xyz = network.points[ends] + np.outer(ends % 10 == 9, [0.003, 0, 0])
    control = gpa.Control([f"P{point}" for point in ends], xyz, sigma=0.0005)
    result = gpa.adjust(network.ties(), model="levelled", control=control)
    opened = gpa.adjust(network.ties(), model="levelled", control=control, check=control.points[1::2])
    misclosure = 1000 * np.linalg.norm(np.mean(list(opened.check.values()), axis=0))
    (note,) = [text for text in result.warnings if "traverse" in text]
    assert f"misclosure is {misclosure:.1f} mm" in note and "weakest station is S4" in note
    assert "bridge" not in [each.code for finding in result.findings for each in (finding, *finding.related)]
    assert "bridge" in [each.code for finding in opened.findings for each in (finding, *finding.related)]


@pytest.mark.parametrize("sigma", [None, 0.002])
def test_a_clean_job_with_three_control_points_passes_with_a_note(sigma):
    network = networks.complete(4, 10, sigma=0.001)
    result = gpa.adjust(network.ties(), control=network.control([0, 1, 2], sigma))
    assert result.verdict == "pass" and any("one more point would check" in text for text in result.warnings)


@pytest.mark.parametrize("model", ["levelled", "rigid"])
def test_swapped_control_without_heights_is_refused(model):
    network = networks.complete(3, 8, model="levelled")
    control = gpa.Control([f"P{point}" for point in range(5)], network.points[:5, [1, 0, 2]] * [1, 1, NAN])
    with pytest.raises(gpa.InputError, match="mirrored"):
        gpa.adjust(network.ties(), model=model, control=control)


def test_a_reference_with_a_free_scale_keeps_its_station_among_rigid_scans():
    network = networks.grid(30, sightings=12)
    result = gpa.adjust(
        network.ties(), scan_models={"S0": "similarity"}, reference="S0", poses={"S0": network.poses["S0"]}
    )
    assert result.transforms["S0"].translation == pytest.approx(network.poses["S0"][:3, 3], abs=1e-9)
