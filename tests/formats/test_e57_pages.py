"""Records that are copied without decoding, read back by libE57Format, which checks every page's checksum."""

import numpy as np
import pye57
import pytest

import gpa
from gpa.formats.clouds import copy_e57, e57_tree
from tests.formats.peers import e57_columns
from tests.helpers import ROOT, cli, config, pose, read_with_open3d

AXES = ("cartesianX", "cartesianY", "cartesianZ")


def write(path, *scans):
    with pye57.E57(str(path), "w") as file:
        for xyz, more in scans:
            file.write_scan_raw({**dict(zip(AXES, np.ascontiguousarray(xyz.T), strict=True)), **more})


def moved_copy(folder):
    np.savetxt(folder / "m.txt", pose([0, 0, 30], [5, 6, 7]))
    assert cli("apply", folder / "m.txt", folder / "in.e57", folder / "out.e57").status == 0
    with pye57.E57(str(folder / "out.e57")) as file:
        return [e57_columns(file.get_header(index).points) for index in range(file.scan_count)]


@pytest.mark.parametrize("count", [1, 77, 78, 85, 5000, 120_001])
def test_records_of_any_length_come_through_without_being_encoded(tmp_path, monkeypatch, count):
    random = np.random.default_rng(count)
    states = [(np.arange(size) % 7 == 3).astype("i1") for size in (count, 300, count)]
    scans = [(random.normal(0, 9, (len(own), 3)).astype("f4"), {"cartesianInvalidState": own}) for own in states]
    write(tmp_path / "in.e57", *scans)
    monkeypatch.setattr(e57_tree, "RecordWriter", None)
    for (xyz, more), found in zip(scans, moved_copy(tmp_path), strict=True):
        assert np.array_equal(np.column_stack([found[axis] for axis in AXES]), xyz)
        assert np.array_equal(found["cartesianInvalidState"], more["cartesianInvalidState"])


def test_points_at_the_origin_are_still_marked(tmp_path):
    xyz = np.random.default_rng(0).normal(0, 9, (50, 3)) * (np.arange(50) > 9)[:, None]
    write(tmp_path / "in.e57", (xyz, {"cartesianInvalidState": np.zeros(50, "i1")}))
    assert np.array_equal(moved_copy(tmp_path)[0]["cartesianInvalidState"] > 0, np.arange(50) <= 9)


def test_a_job_with_found_targets_decodes_each_scan_once(tmp_path, monkeypatch):
    for path in sorted((ROOT / "scans/targets").glob("*.ply"))[:3]:
        cloud = read_with_open3d(path)
        more = {"intensity": cloud["intensity"][:, 0], "cartesianInvalidState": np.zeros(len(cloud["positions"]), "i1")}
        write(tmp_path / f"{path.stem}.e57", (cloud["positions"], more))
    monkeypatch.setattr(e57_tree, "RecordWriter", None)
    monkeypatch.setattr(copy_e57, "glance_at", None)
    job = config(tmp_path, scans="*.e57", targets={"spheres": 0.145, "checkerboards": True}, output={"format": "e57"})
    for _ in range(2):  # the second from the cache
        result = gpa.run(job)
        assert result.verdict == "pass" and len(result.links) == 3 and max(link.gap for link in result.links) < 0.003
