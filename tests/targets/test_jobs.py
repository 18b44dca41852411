"""Whole jobs from the targets that are found in their clouds."""

import json
from unittest import mock

import numpy as np
import pytest

import gpa
from tests.helpers import ROOT, cli, config, moved, read_rows, result_of, write_ply, write_rows
from tools.simulate import scenes, target_sites

DEMO, SOUGHT = ROOT / "scans" / "targets", {"spheres": 0.145, "checkerboards": True}


def worst_error(result, truth, reach=8.0):
    first = next(iter(result.transforms))
    world = np.eye(4) if result.reference is None else truth[first] @ np.linalg.inv(result.transforms[first].matrix)
    probes = reach * np.vstack([np.eye(3), -np.eye(3)])
    return max(
        np.abs(moved(world @ each.matrix, probes) - moved(truth[name], probes)).max()
        for name, each in result.transforms.items()
    )


def test_the_demo_is_a_whole_job_whose_table_runs_again_and_whose_search_is_cached(tmp_path):
    keys = {"scans": DEMO / "*.ply", "control": DEMO / "control.csv"}
    result = gpa.run(config(tmp_path, targets=SOUGHT, **keys))
    truth = {name: np.array(matrix) for name, matrix in json.loads((DEMO / "truth.json").read_text()).items()}
    assert result.verdict == "pass" and len(result.transforms) == 5 and worst_error(result, truth) < 0.003
    assert len(result.points) == 14 and result.links
    document, table = result_of(tmp_path / "out"), read_rows(tmp_path / "out" / "found-targets.csv")
    assert [each["point"] for each in document["matches"]] == [row["point"] for row in table]
    assert (tmp_path / "out" / "report.html").read_text().count("<figcaption><b>") == len(table)

    again = gpa.run(
        config(tmp_path, "again.yaml", ties="out/found-targets.csv", control=keys["control"]), tmp_path / "again"
    )
    for name, transform in result.transforms.items():
        assert again.transforms[name].matrix == pytest.approx(transform.matrix, abs=1e-8, rel=0)
    with mock.patch("gpa.targets.find.Held.of", side_effect=AssertionError):
        assert gpa.run(config(tmp_path, targets=SOUGHT, **keys)).matches == result.matches


@pytest.fixture(scope="module")
def room_with_a_rectangle():
    random = np.random.default_rng(0)
    spheres = np.array([[x, y, 2.3] for x in (1.0, 7.5) for y in (1.0, 5.0)])
    site = target_sites.furnished_with(scenes.room(random), spheres, [], [])
    scans = site.scans(random)
    return {name: scan.xyz for name, scan in scans.items()}, {
        name: scan.world_from_scan.matrix for name, scan in scans.items()
    }


def test_where_spheres_stand_in_a_rectangle_the_clouds_decide(tmp_path, room_with_a_rectangle):
    clouds, truth = room_with_a_rectangle
    for name, xyz in clouds.items():
        write_ply(tmp_path / f"{name}.ply", xyz)
    result = gpa.run(config(tmp_path, scans="*.ply", targets={"spheres": 0.145}))
    assert len(result.transforms) == 3 and worst_error(result, truth, 4.0) < 0.002


def test_targets_named_ties_and_cloud_links_share_one_adjustment(room_with_a_rectangle):
    clouds, truth = room_with_a_rectangle
    xyz = [moved(np.linalg.inv(matrix), np.array([2.0, 0.0, 1.0])) for matrix in truth.values()]
    result = gpa.register(
        clouds, ties=gpa.Ties(list(truth), ["nail"] * 3, xyz, sigma=0.001), targets={"spheres": 0.145}
    )
    assert len(result.points) == 5 and "nail" in result.points and all(link.matches for link in result.links)
    assert worst_error(result, truth, 4.0) < 0.001


def test_bad_input_names_its_cause(tmp_path, room_with_a_rectangle):
    write_ply(tmp_path / "a.ply", room_with_a_rectangle[0]["S01"])
    for sought, words in (
        ({"spheres": 145}, "millimetres"),
        ({"spheres": 0.0725}, "radius"),
        ({"checkerboards": True}, "intensity"),
    ):
        cli("run", config(tmp_path, scans="a.ply", targets=sought)).refused("job.yaml", "targets", words)
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", [("a", "P", 1, 2, 3)])
    cli("run", config(tmp_path, ties="ties.csv", targets=SOUGHT)).refused("no clouds")
    assert not (tmp_path / "out").exists()
