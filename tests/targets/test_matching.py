"""Points without names: real tables against their keys, and simulated networks against the truth."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpa
from tests.helpers import UTM, cli, config, moved, pose, read_rows, result_of, write_rows
from tools.simulate import networks


def by_geometry(network, false_share=0.0, seed=0, **keys):
    """The result, and how many pairs of sightings it joins wrongly, and fails to join."""
    ties, truth = networks.without_names(network, false_share, seed)
    result = gpa.adjust(ties, match_points="geometry", **keys)
    pairs = {(each.point, truth[each.scan, each.label]) for each in result.matches}
    return result, len(pairs) - len({ours for ours, _ in pairs}), len(pairs) - len({true for _, true in pairs})


def test_reflectors_give_their_key(data, tmp_path):
    rows = {name: read_rows(data / "unlabelled" / "reflectors" / f"{name}.csv") for name in ("SP01", "SP02")}
    stripped = [
        (name, 7 * n % 23, *map(row.get, "xyz"))
        for name in rows
        for n, row in enumerate(rows[name][:: 1 if name == "SP01" else -1])
    ]
    true = [row["name"] for row in rows["SP01"] + rows["SP02"][::-1]]
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", stripped)
    gpa.run(config(tmp_path, ties="ties.csv", match_points="geometry"))
    ours = [each["point"] for each in result_of(tmp_path / "out")["matches"]]
    assert len(set(zip(ours, true, strict=True))) == len(set(ours)) == len(set(true))


def test_the_telescope_gives_its_key(data):
    folder = data / "unlabelled" / "telescope"
    rows = [
        (file.name, *row[:4])
        for file in sorted(folder.glob("data*"))
        for row in csv.reader(file.read_text().splitlines())
    ]
    scans, labels, *xyz = zip(*rows, strict=True)
    result = gpa.adjust(gpa.Ties(scans, labels, np.array(xyz, float).T), units="mm", match_points="geometry")
    point = {(each.scan, each.label): each.point for each in result.matches}
    middle = {name: label for (scan, label), name in point.items() if "0910" in scan}
    for row in read_rows(folder / "matches.csv"):
        assert middle.get(point[row["file"], row["name"]], "") == row["name_in_data_20240910_1030"]


@pytest.mark.parametrize(("shape", "sightings"), [(networks.grid, 24), (networks.ring, 14), (networks.strip, 12)])
def test_fifty_scans_in_any_attitude_give_the_labelled_result(shape, sightings):
    network = shape(50, sightings=sightings)
    result, wrong, split = by_geometry(network, 0.2, reference="S0")
    labelled = gpa.adjust(network.ties(), reference="S0")
    assert (wrong, split) == (0, 0)
    for name, transform in labelled.transforms.items():
        assert result.transforms[name].matrix == pytest.approx(transform.matrix, abs=1e-6)


def seeing(points, views, model="levelled", seed=0):
    scan = np.repeat(np.arange(len(views)), list(map(len, views)))
    stations = np.array([points[list(view)].mean(axis=0) + 1 for view in views])
    return networks.observe(stations, points, scan, np.concatenate(views), model, 0.001, np.random.default_rng(seed))


RECTANGLE = np.array([[0, 0, 0], [8, 0, 0], [8, 5, 0], [0, 5, 0.0]])
TUNNEL = np.array([[6.0 * ring, y, z] for ring in range(8) for y, z in ((-3, 1), (2.5, 0.4), (0.5, 4))])
GRID = np.array([[3.0 * a, 2.0 * b, 0] for a in range(6) for b in range(4)])


@settings(max_examples=15)
@given(st.sampled_from(["rectangle", "tunnel", "grid"]), st.sampled_from(["levelled", "rigid"]), st.integers(0, 999))
def test_a_regular_pattern_is_never_matched_wrongly(pattern, model, seed):
    random = np.random.default_rng(seed)
    points = {"rectangle": RECTANGLE, "tunnel": TUNNEL, "grid": GRID}[pattern]
    starts = random.integers(0, max(len(points) - 11, 1), 3)
    views = [np.arange(start, min(start + 12, len(points))) for start in starts]
    assert by_geometry(seeing(points, views, model, seed), seed=seed, model=model)[1] == 0


def test_a_pattern_that_fits_in_two_ways_gives_both_unless_a_pose_or_one_more_point_decides():
    network = seeing(RECTANGLE, [range(4)] * 2)
    (reason,) = by_geometry(network, model="levelled")[0].unregistered.values()
    assert "two ways" in reason and reason.count("by 4 points") == 2
    rough = {name: matrix @ pose([0, 0, 3], [0.3, 0, 0]) for name, matrix in network.poses.items()}
    assert by_geometry(network, poses=rough)[1:] == (0, 0)
    assert by_geometry(seeing(np.vstack([RECTANGLE, [1, 2, 3]]), [range(5)] * 2))[1:] == (0, 0)


def test_a_scan_that_shares_too_little_with_each_is_matched_against_the_union():
    points = np.random.default_rng(0).uniform(0, [20, 20, 4], (12, 3))
    views = [[0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 7, 8], [0, 1, 2, 3, 4, 9, 10], [5, 6, 7, 8, 9, 10, 11]]
    assert by_geometry(seeing(points, views))[1:] == (0, 0)


def test_a_sphere_that_was_moved_becomes_another_point():
    points = np.random.default_rng(1).uniform(0, [20, 20, 4], (7, 3))
    points = np.vstack([points, points[0] + [0.08, 0, 0]])
    assert by_geometry(seeing(points, [range(7), range(7), range(1, 8), range(1, 8)]))[1:] == (0, 0)


def test_kinds_tell_the_corners_of_a_rectangle_apart(tmp_path):
    network = seeing(RECTANGLE, [range(4)] * 2)
    rows = zip(network.scan_names, "abcdbcda", *network.xyz.T, ["ball", "board", "board", "board"] * 2, strict=True)
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z,kind", rows)
    result = gpa.run(config(tmp_path, ties="ties.csv", match_points="geometry", sigma=0.001))
    assert [each.point for each in result.matches[:4]] == [each.point for each in result.matches[4:]]


@pytest.mark.parametrize("scale", [1.0, 0.9996])
def test_points_take_the_names_of_the_control(scale):
    network = networks.grid(9, sightings=12, model="levelled", sigma=0.001)
    given = np.unique(network.point)[::6]
    names, xyz = [f"T00{n}" for n in range(len(given) + 1)], np.vstack([network.points[given], [99, 99, 0]])
    control = gpa.Control(names, xyz * [scale, scale, 1] + UTM, sigma=0.002)
    result, wrong, _ = by_geometry(network, 0.2, control=control, scale_factor="estimate")
    assert not wrong and not result.rejected and names[-1] not in result.points
    assert np.array([result.points[name] for name in names[:-1]]) == pytest.approx(control.xyz[:-1], abs=0.004, rel=0)


@pytest.mark.parametrize(
    ("change", "words"), [(lambda xyz: xyz[:, [1, 0, 2]], "mirrored"), (lambda xyz: 3 * xyz, "unit")]
)
def test_control_that_does_not_match_is_refused(change, words):
    network = networks.complete(3, 8)
    with pytest.raises(gpa.InputError, match=words):
        by_geometry(network, control=gpa.Control(list("abcde"), change(network.points[:5])))


def test_scans_of_free_scale_are_refused():
    with pytest.raises(gpa.InputError, match="scale is free"):
        by_geometry(networks.complete(3, 8), model="similarity")


def leapfrogged():
    """Two sets of three spheres, each carried forward in turn."""
    points = np.random.default_rng(2).uniform(0, [6, 8, 1.5], (18, 3)) + np.outer(np.arange(18) // 3, [9, 0, 0])
    network = seeing(points, [range(3 * scan, 3 * scan + 6) for scan in range(5)])
    return network, replace(network, point=network.point % 6)


def test_reused_labels_are_recognised_and_misplace_no_scan(tmp_path):
    network, reused = leapfrogged()
    rows = zip(reused.scan_names, reused.point_names, *reused.xyz.T, strict=True)
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", rows)
    ran = cli("run", config(tmp_path, ties="ties.csv", sigma=0.001))
    assert ran.status == 3 and "match_points: geometry" in result_of(tmp_path / "out")["findings"][0]
    for key, count in (("names", 1), ("geometry", 5)):
        result = gpa.adjust(reused.ties(), match_points=key, reference="S0", poses={"S0": network.poses["S0"]})
        assert len(result.transforms) == count
        for name, transform in result.transforms.items():
            assert moved(transform.matrix, np.zeros(3)) == pytest.approx(network.poses[name][:3, 3], abs=0.1)


@pytest.mark.parametrize(("seed", "irregularity"), [(0, 0.01), (1, 0.01), (2, 0.0)])
def test_a_tunnel_with_a_pair_of_targets_at_even_steps_does_not_collapse_and_poses_resolve_it(seed, irregularity):
    points = np.array([[10.0 * ring, y, z] for ring in range(9) for y, z in ((-3, 1), (2.5, 2))])
    points += np.random.default_rng(seed).normal(0, irregularity, points.shape)
    network = seeing(points, [range(2 * scan, 2 * scan + 6) for scan in range(7)], seed=seed)
    assert by_geometry(replace(network, sigma=0.0), model="levelled")[1] == 0
    assert by_geometry(network, model="levelled", poses=network.poses)[1:] == (0, 0)


def two_storeys(stairs):
    random = np.random.default_rng(0)
    repeated, own = random.uniform(0, [12, 9, 2.5], (6, 3)), random.uniform(0, [12, 9, 2.5], (14, 3))
    points = np.vstack([repeated, own[:5], np.add([*repeated, *own[5:10]], [0, 0, 3.2]), np.add(own[10:], [12, 0, 2])])
    link = [22, 23, 24, 25] * stairs
    return seeing(points, [range(11), [*range(11), *link], [*range(11, 22), *link], range(11, 22)])


def test_a_layout_that_repeats_upstairs_is_overruled_by_poses_or_put_in_doubt_by_the_stairs():
    apart, linked = two_storeys(False), two_storeys(True)
    result, wrong, _ = by_geometry(apart, poses=apart.poses)
    assert not wrong and all("far from its starting pose" in reason for reason in result.unregistered.values())
    assert by_geometry(linked)[1] == 0 and by_geometry(linked, poses=linked.poses)[1:] == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_storeys_with_one_layout_are_not_taken_for_one_where_a_scan_on_the_stairs_sees_both(seed):
    random = np.random.default_rng(seed)
    layout = random.uniform(0, [12, 9, 2.5], (9, 3))
    points = np.vstack([layout, np.add(layout, [0, 0, 3.2]), random.uniform(0, [3, 3, 5], (2, 3))])
    network = seeing(points, [range(9), range(9), [0, 1, 2, 3, 4, 14, 15, 16, 17, 18, 19], range(9, 18), range(9, 18)])
    assert by_geometry(network, seed=seed)[1] == 0


def test_a_few_irregular_targets_resolve_a_regular_tunnel():
    rings = np.array([[10.0 * ring, y, z] for ring in range(9) for y, z in ((-3, 1), (2.5, 2))])
    extra = np.random.default_rng(0).uniform([-4, -3, 0], [4, 3, 3], (9, 3)) + np.outer(np.arange(9), [10, 0, 0])
    views = [[*range(2 * scan, 2 * scan + 6), *range(18 + scan, 21 + scan)] for scan in range(7)]
    assert by_geometry(seeing(np.vstack([rings, extra]), views), model="levelled")[1:] == (0, 0)


def test_poses_that_nothing_bears_out_are_overruled_with_a_finding():
    network = networks.complete(2, 8)
    result, wrong, split = by_geometry(network, poses=network.poses | {"S1": pose([0, 0, 90], [30, 0, 0])})
    assert (wrong, split, result.findings[0].code) == (0, 0, "poses-overruled")


def test_a_control_point_that_is_decimetres_off_is_still_named_and_rejected():
    network = networks.complete(3, 10, model="levelled", sigma=0.001)
    control = gpa.Control(list("abcdef"), network.points[:6] + np.outer(np.arange(6) == 2, [0.2, 0, 0]), sigma=0.001)
    assert [each.point for each in by_geometry(network, control=control)[0].rejected] == ["c"]
