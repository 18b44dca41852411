"""Clouds go out whole. They are read back by other people's libraries."""

import sys

import laspy
import numpy as np
import pye57
import pyproj
import pytest

import gpa
from gpa.formats.clouds import cloud as cloud_module
from tests.formats.peers import read_cloud, read_e57, write_e57, write_las
from tests.helpers import (
    UTM,
    cli,
    config,
    moved,
    pose,
    process,
    read_rows,
    result_of,
    write_ply,
    write_points,
    write_rows,
)

FORMATS = ["ply", "pcd", "las", "laz", "e57", "xyz", "csv"]
RANDOM = np.random.default_rng(0)
XYZ = RANDOM.uniform(-30, 30, (500, 3)).round(3)
NORMALS = XYZ / np.linalg.norm(XYZ, axis=1, keepdims=True)
TARGETS = RANDOM.uniform(-30, 30, (5, 3))
FIELDS = {
    "intensity": RANDOM.integers(0, 65536, 500).astype("u2"),
    "classification": RANDOM.integers(0, 20, 500).astype("u1"),
    "gps_time": 3.2e8 + RANDOM.uniform(0, 100, 500),
    "deviation": RANDOM.integers(-300, 300, 500).astype("i2"),
    "reflectance": RANDOM.normal(size=500).astype("f4"),
}
COLOURS = {name: RANDOM.integers(0, 256, 500).astype("u1") for name in ("red", "green", "blue")}
POSES = {
    "a": pose([3, -2, 40], np.add(UTM, [12.345, 6.789, 100])),
    "b": pose([-1, 4, -120], np.add(UTM, [20, -5, 101])),
}


def job(folder, clouds, poses=POSES, **keys):
    """Ties and control that put each named scan exactly at its pose."""
    world = moved(POSES["a"], TARGETS)
    rows = [
        (name, f"T{index}", *xyz)
        for name, matrix in poses.items()
        for index, xyz in enumerate(moved(np.linalg.inv(matrix), world).tolist())
    ]
    write_rows(folder / "ties.csv", "scan,point,x,y,z", rows)
    write_points(folder / "control.csv", [f"T{index}" for index in range(5)], world)
    return config(folder, ties="ties.csv", control="control.csv", scans=clouds, **keys)


def full_cloud(path):
    normals = dict(zip(("nx", "ny", "nz"), NORMALS.T.astype("f4"), strict=True))
    if path.suffix == ".ply":
        return write_ply(path, XYZ, **FIELDS, **COLOURS, **normals)
    return write_las(
        path, XYZ, **FIELDS, **{name: values.astype("u2") * 257 for name, values in COLOURS.items()}, **normals
    )


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("source", ["ply", "las"])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_cloud_at_utm_coordinates_comes_back_with_its_fields(tmp_path, suffix, source, merge):
    folder = tmp_path / "Straße 点云"
    folder.mkdir()
    clouds = [full_cloud(folder / f"{name}.{source}").name for name in POSES]
    gpa.run(job(folder, clouds, output={"format": suffix, "merge": merge}))
    result = result_of(folder / "out")
    xyz, fields = read_cloud(folder / "out" / result["scans"]["a"]["cloud"]["file"])
    assert np.linalg.norm(xyz[:500] - moved(POSES["a"], XYZ), axis=1).max() < 1e-4
    assert np.abs(xyz[:500] - moved(np.loadtxt(folder / "out/transforms/a.txt"), XYZ)).max() < (
        5.1e-5 if "la" in suffix else 1e-6
    )
    for name, values in (FIELDS | {"red": COLOURS["red"]}).items():
        assert (fields[name][:500].astype(values.dtype) == values).all(), name
    turned = NORMALS if suffix == "e57" and not merge else NORMALS @ POSES["a"][:3, :3].T
    assert np.column_stack([fields[name][:500] for name in ("nx", "ny", "nz")]) == pytest.approx(turned, abs=1e-6)
    if merge:
        assert (fields["scan"] == np.repeat([0, 1], 500)).all() and np.abs(
            xyz[500:] - moved(POSES["b"], XYZ)
        ).max() < 1e-4


@pytest.mark.parametrize("suffix", FORMATS)
def test_sixteen_bit_colour_and_fractional_intensity_survive(tmp_path, suffix):
    deep, intensity = RANDOM.integers(0, 65536, 500).astype("u2"), RANDOM.uniform(0, 1, 500).astype("f4")
    write_ply(tmp_path / "a.ply", XYZ, red=deep, green=deep, blue=deep, intensity=intensity)
    np.savetxt(tmp_path / "m.txt", POSES["a"])
    ran = cli("apply", tmp_path / "m.txt", tmp_path / "a.ply", tmp_path / f"b.{suffix}")
    fields = read_cloud(tmp_path / f"b.{suffix}")[1]
    assert (fields["red_16"] == deep).all() and (fields["red"] == deep >> 8).all()
    assert (fields["intensity_original" if "la" in suffix else "intensity"].astype("f4") == intensity).all()
    assert ("stretched" in ran.out) == ("la" in suffix)


@pytest.mark.parametrize("suffix", ["ply", "e57"])
def test_an_affine_transform_moves_points_and_keeps_normals_normal(tmp_path, suffix):
    matrix = pose([10, 20, 30], [1, 2, 3], [0.5, 1, 3])
    np.savetxt(tmp_path / "m.txt", matrix)
    assert cli("apply", tmp_path / "m.txt", full_cloud(tmp_path / "a.ply"), tmp_path / f"b.{suffix}").status == 0
    assert cli("apply", write_identity(tmp_path), tmp_path / f"b.{suffix}", tmp_path / "c.ply").status == 0
    xyz, fields = read_cloud(tmp_path / "c.ply")
    tangents = np.cross(NORMALS, [1, 2, 3]) @ matrix[:3, :3].T
    assert xyz == pytest.approx(moved(matrix, XYZ), abs=1e-9)
    assert np.abs(sum(fields[f"n{axis}"] * along for axis, along in zip("xyz", tangents.T, strict=True))).max() < 1e-5


def write_identity(folder):
    np.savetxt(folder / "identity.txt", np.eye(4))
    return folder / "identity.txt"


STORED = {"a": pose([5, 0, 70], [100, 200, 3]), "b": pose([0, -8, -30], [110, 190, 4])}


@pytest.mark.parametrize("suffix", ["e57", "ply"])
@pytest.mark.parametrize("mode", ["start", "apply", "ignore"])
def test_a_stored_pose_is_applied_exactly_once(tmp_path, mode, suffix):
    write_e57(tmp_path / "site.e57", {name: (XYZ, matrix) for name, matrix in STORED.items()})
    frames = {name: POSES[name] @ np.linalg.inv(STORED[name]) if mode == "apply" else POSES[name] for name in POSES}
    gpa.run(job(tmp_path, "site.e57", frames, stored_poses=mode, output={"format": suffix}))
    for index, name in enumerate(POSES):
        xyz = (
            read_e57(tmp_path / "out/clouds/scans.e57", index)[0]
            if suffix == "e57"
            else read_cloud(tmp_path / f"out/clouds/{name}.ply")[0]
        )
        assert np.abs(xyz - moved(POSES[name], XYZ)).max() < 1e-5
    for transform, rows in (("result.json", slice(500, None)), ("transforms/b.txt", slice(None))):
        assert cli("apply", tmp_path / "out" / transform, tmp_path / "site.e57", tmp_path / "again.ply").status == 0
        assert np.abs(read_cloud(tmp_path / "again.ply")[0][rows] - moved(POSES["b"], XYZ)).max() < 1e-5
    if suffix == "e57":
        with pye57.E57(str(tmp_path / "out/clouds/scans.e57")) as file:
            assert file.get_header(1)["name"].value() == "b" and file.read_scan_raw(1)["cartesianX"] == pytest.approx(
                XYZ[:, 0], abs=1e-5
            )


@pytest.mark.parametrize(("mode", "expected"), [("start", STORED["a"]), ("ignore", np.eye(4))])
def test_without_control_the_reference_keeps_its_stored_pose(tmp_path, mode, expected):
    write_e57(tmp_path / "site.e57", {name: (XYZ, matrix) for name, matrix in STORED.items()})
    job(tmp_path, "site.e57")
    result = gpa.run(config(tmp_path, ties="ties.csv", scans="site.e57", stored_poses=mode))
    assert result.transforms["a"].matrix == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("formats", [(6, 6), (1, 7)])
def test_las_files_with_different_offsets_merge_under_the_configs_crs(tmp_path, formats):
    poses = {"a": pose([0, 0, 0], [1, 2, 3]), "b": pose([0, 0, 0], [-4000, 7000, 3])}
    world = moved(POSES["a"], XYZ)
    for (name, matrix), point_format in zip(poses.items(), formats, strict=True):
        write_las(
            tmp_path / f"{name}.las",
            world - matrix[:3, 3],
            point_format,
            1e-5,
            pyproj.CRS(25833),
            intensity=FIELDS["intensity"],
        )
    for crs in ("EPSG:25832", None):
        result = gpa.run(job(tmp_path, "*.las", poses, output={"format": "las", "merge": True, "crs": crs}))
        merged = laspy.read(tmp_path / "out/clouds/merged.las")
        assert (
            np.abs(merged.xyz - np.tile(world, (2, 1))).max() < 2e-5
            and (merged.intensity == np.tile(FIELDS["intensity"], 2)).all()
        )
        assert merged.header.mins == pytest.approx(world.min(axis=0), abs=1e-4)
        assert merged.header.parse_crs() == (crs and pyproj.CRS(crs))
        assert any("CRS" in warning for warning in result.warnings) == (crs is None)


def test_a_wrong_box_in_a_las_header_loses_no_points(tmp_path):
    path = write_las(tmp_path / "a.las", XYZ + UTM)
    path.write_bytes(path.read_bytes()[:179] + bytes(48) + path.read_bytes()[227:])
    assert cli("apply", write_identity(tmp_path), path, tmp_path / "b.las").status == 0
    assert np.abs(laspy.read(tmp_path / "b.las").xyz - XYZ - UTM).max() < 1e-6


@pytest.mark.parametrize("suffix", ["ply", "laz"])
def test_a_voxel_keeps_one_measured_point_across_scans_and_chunks(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("gpa.formats.clouds.records.CHUNK", 37)
    clouds = [write_ply(tmp_path / f"{name}.ply", XYZ, number=np.arange(500, dtype="i4")).name for name in POSES]
    gpa.run(job(tmp_path, clouds, output={"format": suffix, "merge": True, "voxel": 15}))
    xyz, fields = read_cloud(tmp_path / f"out/clouds/merged.{suffix}")
    everything = np.concatenate([moved(matrix, XYZ) for matrix in POSES.values()])
    assert len(xyz) == len(np.unique(np.floor(everything / 15), axis=0)) < 200
    assert np.abs(xyz - everything[500 * fields["scan"].astype(int) + fields["number"]]).max() < 1e-4


def test_clouds_longer_than_a_chunk_stream_through(tmp_path):
    xyz = RANDOM.uniform(-30, 30, (2 * cloud_module.CHUNK + 7, 3)).round(3)
    path = write_ply(tmp_path / "0.ply", xyz)
    for suffix in ("e57", "laz", "xyz", "pcd"):
        assert cli("apply", write_identity(tmp_path), path, path := tmp_path / f"1.{suffix}").status == 0
    assert np.abs(read_cloud(path)[0] - xyz.astype("f4")).max() < 1e-9


def test_a_field_that_one_scan_lacks_is_reported(tmp_path):
    clouds = [full_cloud(tmp_path / "a.ply").name, write_ply(tmp_path / "b.ply", XYZ).name]
    result = gpa.run(job(tmp_path, clouds, output={"merge": True}))
    assert any(warning.startswith("b.ply: has no red") for warning in result.warnings)
    assert not read_cloud(tmp_path / "out/clouds/merged.ply")[1]["intensity"][500:].any()


def test_to_open3d(tmp_path):
    result = gpa.run(job(tmp_path, full_cloud(tmp_path / "a.ply").name))
    legacy, tensors = result.to_open3d(), result.to_open3d(tensor=True)
    assert np.asarray(legacy["a"].points) == pytest.approx(moved(POSES["a"], XYZ), abs=1e-7)
    assert np.asarray(legacy["a"].colors)[:, 0] == pytest.approx(COLOURS["red"] / 255)
    assert (tensors["a"].point["gps_time"].numpy()[:, 0] == FIELDS["gps_time"]).all() and len(legacy["b"].points) == 5


def test_ties_in_another_frame_than_their_cloud_are_flagged(tmp_path):
    result = gpa.run(
        job(tmp_path, [write_ply(tmp_path / "a.ply", XYZ + 500).name, write_ply(tmp_path / "b.ply", XYZ).name])
    )
    assert any("the ties of a do not lie on" in warning for warning in result.warnings)


def test_without_open3d_the_clouds_are_still_written_and_the_package_is_named(tmp_path):
    (tmp_path / "open3d.py").write_text("raise ImportError('libGL.so.1: cannot open shared object file')")
    ran = process("-m", "gpa", "run", job(tmp_path, full_cloud(tmp_path / "a.ply").name), cwd=tmp_path)
    assert ran.status == 0 and "apt-get install libgl1" in ran.out
    assert np.abs(read_cloud(tmp_path / "out/clouds/a.ply")[0] - moved(POSES["a"], XYZ)).max() < 1e-7


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
@pytest.mark.parametrize("suffix", ["ply", "pcd", "las", "laz", "e57", "xyz"])
def test_a_full_disk_leaves_no_half_written_file(tmp_path, suffix):
    write_ply(tmp_path / "a.ply", RANDOM.uniform(-30, 30, (20_000, 3)))
    limited = "import resource, gpa.cli; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)); gpa.cli.main()"
    process("-B", "-c", limited, "apply", write_identity(tmp_path), "a.ply", f"b.{suffix}", cwd=tmp_path).refused(
        f"b.{suffix}", "free space"
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ply", "identity.txt"]


def test_apply_moves_a_table_with_its_covariances_and_other_columns(tmp_path):
    np.savetxt(tmp_path / "m.txt", pose([0, 0, 90], [10, 0, 0]))
    table = write_rows(tmp_path / "a.csv", "point,x,y,z,sx,sy,sz,code", [("010", 1, 2, 3, 0.1, 0.2, 0.3, "wall")])
    assert cli("apply", tmp_path / "m.txt", table, tmp_path / "b.csv").status == 0
    (row,) = read_rows(tmp_path / "b.csv")
    assert (row["point"], row["code"]) == ("010", "wall")
    assert [float(row[key]) for key in ("x", "y", "z", "cxx", "cyy")] == pytest.approx([8, 1, 3, 0.04, 0.01])
    assert cli("apply", tmp_path / "m.txt", tmp_path / "b.csv", tmp_path / "c.csv", "--inverse").status == 0
    assert float(read_rows(tmp_path / "c.csv")[0]["x"]) == pytest.approx(1)
    cli("apply", tmp_path / "m.txt", table, table).refused("overwritten")
