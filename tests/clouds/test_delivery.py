"""What is delivered is checked against the clouds, and groups that stay apart are delivered too."""

import laspy
import numpy as np
import pytest

import gpa
from tests.clouds.faults import room, sightings, write_job
from tests.helpers import UTM, cli, moved, pose, result_of, write_points, write_rows
from tests.report.reading import Page
from tools.simulate import networks, scenes


def tie_job(folder, clouds, poses, **keys):
    rows = [(scan, point, *xyz) for scan, point, xyz in sightings(poses)]
    return write_job(
        folder, clouds, ties=write_rows(folder / "ties.csv", "scan,point,x,y,z", rows), sigma=0.001, **keys
    )


@pytest.mark.parametrize("match_clouds", [False, True])
def test_a_cloud_off_its_targets_is_named_with_the_size_and_its_gaps_are_those_delivered(tmp_path, match_clouds):
    clouds, poses = room(0, rays=20_000)
    assert gpa.run(tie_job(tmp_path, clouds, poses, match_clouds=match_clouds)).verdict == "pass"
    clouds["S1"] = clouds["S1"] + [0, 0, 0.03]
    result = gpa.run(tie_job(tmp_path, clouds, poses, match_clouds=match_clouds))
    (finding,) = result.findings
    assert (finding.code, finding.scans) == ("clouds-off-targets", ("S1",))
    assert float(finding.split("off by ")[1].split()[0]) == pytest.approx(30, abs=3)
    for link in result.links:  # floor and ceiling are over half of this room
        assert link.is_contradicted == ("S1" in (link.first, link.second))
        assert 0.003 < link.gap < 0.032 if link.is_contradicted else link.gap < 0.003


def test_a_cloud_that_meets_no_other_is_named_by_its_own_targets(tmp_path):
    clouds, poses = room(0, rays=20_000)
    targets = moved(poses["S0"], clouds["S0"][::2500])
    rows = [
        (name, f"P{point}", *xyz)
        for name in poses
        for point, xyz in enumerate(moved(np.linalg.inv(poses[name]), targets))
    ]
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", rows)
    clouds["S1"] = clouds["S1"] + [0, 0, 4.5]
    (finding,) = gpa.run(write_job(tmp_path, clouds, ties="ties.csv", sigma=0.001)).findings
    assert (finding.code, finding.scans) == ("clouds-off-targets", ("S1",))


def test_two_files_with_each_others_names_are_named(tmp_path):
    clouds, poses = room(0, rays=20_000)
    clouds["S1"], clouds["S2"] = clouds["S2"], clouds["S1"]
    (finding,) = gpa.run(tie_job(tmp_path, clouds, poses)).findings
    assert finding.code == "clouds-off-targets" and {"S1", "S2"} <= set(finding.scans)


def test_the_check_says_that_it_is_weaker_where_no_scanner_can_be_found(tmp_path):
    clouds, poses = room(0, rays=20_000)
    assert "weaker" not in cli("run", tie_job(tmp_path, clouds, poses)).out
    in_world = moved(poses["S2"], clouds["S2"])
    clouds["S2"], poses["S2"] = in_world[in_world[:, 2] < 0.8] + UTM, pose([0, 0, 0], -UTM)
    assert "The check was weaker for S2" in cli("run", tie_job(tmp_path, clouds, poses)).out
    assert result_of(tmp_path / "out")["scanners_unknown"] == ["S2"]
    assert "The check was weaker for S2" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def two_sites():
    (clouds, poses), (others, their_poses) = room(0), room(1, 2, rays=10_000, place=scenes.workshop)
    rename = {"S0": "T0", "S1": "T1"}
    return clouds | {rename[name]: xyz for name, xyz in others.items()}, poses, their_poses


def test_a_group_that_cannot_be_joined_is_registered_in_a_frame_of_its_own():
    clouds, _, truth = two_sites()
    result = gpa.register(clouds)
    (group,) = result.apart
    assert list(result.unregistered) == list(group.transforms) == ["T0", "T1"] and group.verdict == "pass"
    assert group.transforms["T1"].matrix == pytest.approx(np.linalg.solve(truth["S0"], truth["S1"]), abs=0.002)
    assert sorted(map(sorted, result.network.edges)) == [["S0", "S1"], ["S0", "S2"], ["S1", "S2"]]
    assert all(edge["weight"] == 0 and edge["link"].gap > 0 for *_, edge in result.network.edges(data=True))


def test_an_island_of_ties_is_exported_apart_without_the_jobs_crs(tmp_path):
    clouds, poses, truth = two_sites()
    rows = [(scan, point, *xyz) for scan, point, xyz in sightings(poses)]
    rows += [(scan.replace("S", "T"), f"Q{point}", *xyz) for scan, point, xyz in sightings(truth)]
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", rows)
    known = np.random.default_rng(0).uniform(0, [9, 6, 3], (8, 3)) + UTM
    write_points(tmp_path / "control.csv", [f"P{point}" for point in range(8)], known)
    output = {"format": "las", "crs": "EPSG:25832"}
    job = write_job(tmp_path, clouds, ties="ties.csv", sigma=0.001, control="control.csv", output=output)
    for _ in range(2):  # the second run replaces the first
        ran = cli("run", job)
    main, folder = result_of(tmp_path / "out"), tmp_path / "out/apart/T0"
    assert ran.status == 3 and "apart/T0" in ran.out and not (tmp_path / "out/set-aside").exists()
    assert list(main["unregistered"]) == ["T0", "T1"]
    assert main["apart"] == [{"folder": "apart/T0", "scans": ["T0", "T1"], "verdict": "pass"}]
    assert Page(tmp_path / "out/report.html").tables["apart"].rows[0]["Folder"] == "apart/T0"
    written = laspy.read(folder / "clouds/T1.las")
    assert written.header.parse_crs() is None and laspy.read(tmp_path / "out/clouds/S1.las").header.parse_crs()
    assert written.xyz == pytest.approx(moved(np.linalg.solve(truth["S0"], truth["S1"]), clouds["T1"]), abs=0.01)
    assert list(result_of(folder)["scans"]) == ["T0", "T1"]


def test_each_island_has_the_optimum_that_it_would_have_alone():
    network = networks.complete(7, 15)
    island = np.digitize(network.scan, [3, 5])
    network = network.rows(network.point // 5 == island)
    bar = ("P0", "P1", np.linalg.norm(network.points[0] - network.points[1]), 0.001)
    result = gpa.adjust(network.ties(), distances=[bar])
    for group, scans in zip(result.apart, ([3, 4], [5, 6]), strict=True):
        alone = gpa.adjust(network.rows(np.isin(network.scan, scans)).ties())
        assert list(group.transforms) == list(alone.transforms) and not group.unregistered
        assert group.findings == alone.findings
        assert (group.sum_of_squares, group.redundancy) == pytest.approx((alone.sum_of_squares, alone.redundancy))
