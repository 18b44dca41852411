"""Real files, and files that are cut, damaged or lying."""

import csv
import struct

import laspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa import InputError
from gpa.formats.clouds.cloud import Cloud
from gpa.formats.clouds.open3d_io import open3d, to_legacy
from gpa.formats.registry import open_scans
from tests.formats.peers import write_e57, write_las
from tests.helpers import cli, config, write_ply, write_points

XYZ = np.random.default_rng(0).uniform(-5, 5, (40, 3)).round(2)
ROWS = "".join(f"{x} {y} {z} {index}\n" for index, (x, y, z) in enumerate(XYZ.tolist()))
PLY_HEADER = (
    "ply\nformat {} 1.0\nelement vertex 40\nproperty double x\nproperty double "
    "y\nproperty double z\nproperty int intensity\n{}end_header\n"
)
PCD_HEADER = (
    "VERSION 0.7\nFIELDS x y z intensity\nSIZE 8 8 8 4\nTYPE F F F I\nCOUNT "
    "1 1 1 1\nWIDTH 40\nHEIGHT 1\nPOINTS 40\nDATA {}\n"
)
RECORDS = np.rec.fromarrays([*XYZ.T, np.arange(40, dtype="i4")])


def compressed():
    import lzf

    raw = b"".join(RECORDS[name].tobytes() for name in RECORDS.dtype.names)
    packed = lzf.compress(raw, 2 * len(raw))
    return struct.pack("<II", len(packed), len(raw)) + packed


FILES = {
    "text.ply": (PLY_HEADER.format("ascii", "") + ROWS).encode(),
    "binary.ply": PLY_HEADER.format("binary_little_endian", "").encode() + RECORDS.tobytes(),
    "mesh.ply": PLY_HEADER.format(
        "binary_little_endian", "element face 30\nproperty list uchar int vertex_indices\n"
    ).encode()
    + RECORDS.tobytes()
    + b"".join(bytes([3 + index % 2]) + bytes(4 * (3 + index % 2)) for index in range(30)),
    "text.pcd": (PCD_HEADER.format("ascii") + ROWS).encode(),
    "binary.pcd": PCD_HEADER.format("binary").encode() + RECORDS.tobytes(),
    "packed.pcd": PCD_HEADER.format("binary_compressed").encode() + compressed(),
    "scan.pts": f"40\n{ROWS}".encode(),
    "scan.ptx": f"8\n5\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n{ROWS}".encode(),
    "counted.xyz": f"//X Y Z Intensity\n40\n{ROWS}".encode(),
}


def whole(path, notes=None):
    return Cloud.joined([scan.whole(notes) for scan in open_scans(path)])


def test_every_public_file_gives_its_count_and_box(data):
    with (data / "formats/expected.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    assert len(rows) > 40
    for row in rows:
        info = cli("info", data / "formats" / row["file"], "--json").json
        assert info["points"] == int(row["points"]), row["file"]
        for corner in ("min", "max"):
            expected = [float(value) for value in row[corner].split()]
            assert (info[corner] or []) == pytest.approx(
                expected, rel=1e-9 if "ascii" not in row["notes"] else 1e-7, abs=1e-9
            ), row["file"]


@pytest.mark.parametrize(
    "name", ["pcd/colored_cloud.pcd", "pcd/table_scene_mug_stereo_textured.pcd", "pcd/bun0.pcd", "ply/bunny10k.ply"]
)
def test_colours_and_normals_agree_with_open3d(data, name):
    theirs = open3d().io.read_point_cloud(str(data / "formats" / name), remove_nan_points=True)
    ours = to_legacy(whole(data / "formats" / name))
    for part in ("points", "colors", "normals"):
        assert np.allclose(
            np.asarray(getattr(ours, part)), np.asarray(getattr(theirs, part)), atol=1e-6, equal_nan=True
        )


@pytest.mark.parametrize("name", list(FILES))
def test_each_encoding_gives_the_same_cloud(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    cloud = whole(tmp_path / name)
    assert (cloud.xyz == XYZ).all() and (next(iter(cloud.fields.values())) == np.arange(40)).all()


@pytest.mark.parametrize(
    ("content", "fields", "has_normals"),
    [
        ("1.5,2.5,3.5,255,0,7\n", ["red", "green", "blue"], False),
        ("1,5;2,5;3,5;0,25\n", ["intensity"], False),
        ("1.5\t2.5\t3.5\t0.6\t0\t0.8\n", [], True),
        ("# a comment\n1.5 2.5 3.5 900 1 2 3 0 0 1\n\n", ["red", "green", "blue", "intensity"], True),
        ("Northing,Easting,Height,Class,\n2.5,1.5,3.5,2,\n", ["Class"], False),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_plain_text(tmp_path, content, fields, has_normals, encoding):
    (tmp_path / "a.txt").write_text(content, encoding)
    cloud = whole(tmp_path / "a.txt")
    assert (cloud.xyz.tolist(), list(cloud.fields), cloud.normals is not None) == (
        [[1.5, 2.5, 3.5]],
        fields,
        has_normals,
    )


def sample_file(tmp_path, name):
    if name in FILES:
        (tmp_path / name).write_bytes(FILES[name])
        return tmp_path / name
    many = np.tile(XYZ, (50, 1))
    return (
        write_e57(tmp_path / name, {"a": (many, np.eye(4))})
        if name.endswith("e57")
        else write_las(tmp_path / name, many)
    )


@pytest.mark.parametrize("name", [*FILES, "a.las", "a.laz", "a.e57"])
def test_a_file_cut_in_half_is_refused_with_both_counts(tmp_path, name):
    path = sample_file(tmp_path, name)
    content = path.read_bytes()
    path.write_bytes(
        content[: content.rfind(b"\n", 0, len(content) // 2) + 1 if name == "counted.xyz" else len(content) // 2]
    )
    expected = 40 if name in FILES else len(content) if name == "a.e57" else 2000
    cli("info", path).refused(name, f"promises {expected} ", "holds only")


@pytest.mark.parametrize("name", [*FILES, "a.las", "a.laz"])
def test_a_header_that_claims_a_trillion_points_is_refused(tmp_path, name):
    path = sample_file(tmp_path, name)
    content = path.read_bytes()
    if name == "scan.ptx":
        content = content.replace(b"8\n5\n", b"1000000\n1000000\n", 1)
    elif name in FILES:
        content = content.replace(b"40\n", b"1000000000000\n", 2 if name.endswith("pcd") else 1)
    else:
        content = content[:247] + struct.pack("<Q", 10**12) + content[255:]
    path.write_bytes(content)
    cli("info", path).refused(name, "1000000000000")


def test_nan_points_are_counted_and_dropped_with_their_fields(tmp_path):
    xyz, notes = XYZ.copy(), []
    xyz[[3, 17], [0, 2]] = np.nan, np.inf
    cloud = whole(write_ply(tmp_path / "a.ply", xyz, number=np.arange(40, dtype="i4")), notes)
    assert (cloud.xyz == XYZ[cloud.fields["number"]]).all() and len(cloud) == 38
    assert "2 invalid points" in notes[0]


@pytest.mark.parametrize("name", ["nothing.ply", "header.ply", "header.las", "comment.xyz", "nan.ply"])
def test_an_empty_cloud_is_reported_by_info_and_refused_by_run(tmp_path, name):
    path = tmp_path / name
    if name == "header.las":
        laspy.create().write(path)
    elif name in ("header.ply", "nan.ply"):
        write_ply(path, np.full((3 * (name == "nan.ply"), 3), np.nan))
    else:
        path.write_text("# x y z\n" * (name == "comment.xyz"))
    assert cli("info", path, "--json").json["points"] == 0 and "empty" in cli("info", path).out
    ties = write_points(tmp_path / "ties.csv", "ABC", XYZ[:3])
    cli("run", config(tmp_path, scans=[{"cloud": name, "ties": ties}])).refused(name, "empty")
    assert not (tmp_path / "out").exists()


def test_a_cloud_in_degrees_is_refused(data, tmp_path):
    np.savetxt(tmp_path / "m.txt", np.eye(4))
    cli("apply", tmp_path / "m.txt", data / "formats/las/epsg_4326.las", tmp_path / "a.las").refused("not Cartesian")


@settings(max_examples=900)
@given(st.sampled_from(sorted(FILES)), st.data())
def test_a_damaged_file_gives_an_error_or_its_undamaged_points(tmp_path, name, drawn):
    content = FILES[name]
    place = drawn.draw(st.integers(0, 200) | st.integers(0, len(content) - 1))
    damage = drawn.draw(
        st.none() | st.binary(min_size=1, max_size=1) | st.sampled_from([b"\n", b" ", b"9", b"-", b"0"])
    )
    path, notes = tmp_path / name, []
    path.write_bytes(content[:place] + (b"" if damage is None else damage + content[place + 1 :]))
    try:
        cloud = whole(path, notes)
    except InputError as error:
        assert name in str(error)
        return
    if damage is None and len(cloud):
        assert (cloud.xyz[:-1] == XYZ[: len(cloud) - 1]).all() and len(cloud) == 40
    elif len(cloud) == 40 and place > 200 and name != "packed.pcd":
        assert (cloud.xyz != XYZ).any(axis=1).sum() <= 2
    assert np.isfinite(cloud.xyz).all() and all(len(values) == len(cloud) for values in cloud.fields.values())
