"""One value means one thing: intensity, colour, time, returns, the grid, and what LAS and E57 say of themselves."""

import ctypes
import unicodedata
import uuid

import laspy
import numpy as np
import pye57
import pytest

import gpa
from tests.formats.peers import e57_columns, e57_pose, read_cloud, write_las, write_plain_e57
from tests.formats.test_cloud_writing import POSES, XYZ, job, write_identity
from tests.helpers import UTM, cli, config, moved, open3d, pose, result_of, write_ply

FOUR = XYZ[:4]
NEAR = {"a": pose([0, 0, 0], [1, 2, 3]), "b": pose([0, 0, 90], [4, 5, 6])}


def scan(name, xyz=FOUR, nodes=None, **columns):
    return {
        "guid": f"{{{name}}}",
        "name": name,
        **(nodes or {}),
        "points": dict(zip(("cartesianX", "cartesianY", "cartesianZ"), xyz.T, strict=True)) | columns,
    }


def intensity_limits(top):
    return {"intensityLimits": {"intensityMinimum": 0.0, "intensityMaximum": top}}


def applied(folder, source, name, *flags, matrix=None):
    np.savetxt(folder / "m.txt", np.eye(4) if matrix is None else matrix)
    ran = cli("apply", folder / "m.txt", source, folder / name, *flags)
    assert ran.status == 0, ran.err
    return folder / name, " ".join(ran.out.split())


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("suffix", ["las", "ply", "csv"])
def test_intensities_on_different_scales_come_out_on_one(tmp_path, suffix, merge):
    shares = np.array([0.2, 0.4, 0.6, 0.4])
    write_plain_e57(tmp_path / "a.e57", [scan("a", nodes=intensity_limits(255.0), intensity=255 * shares)])
    write_las(tmp_path / "b.las", FOUR, intensity=(65535 * shares).round().astype("u2"))
    gpa.run(job(tmp_path, ["a.e57", "b.las"], output={"format": suffix, "merge": merge}))
    values = np.concatenate([read_cloud(file)[1]["intensity"] for file in sorted((tmp_path / "out/clouds").iterdir())])
    assert values == pytest.approx(65535 * np.tile(shares, 2), abs=0.6)


@pytest.mark.parametrize(
    ("suffix", "first", "second"), [("pts", [1000, -500], [1000, 500]), ("xyz", [100.5, 255], [100.5, 120])]
)
def test_the_scale_is_the_formats_or_the_jobs_and_never_one_scans(tmp_path, suffix, first, second):
    for name, values in (("a", first), ("b", second)):
        header = "2" if suffix == "pts" else "x y z intensity"
        np.savetxt(tmp_path / f"{name}.{suffix}", np.column_stack([XYZ[:2], values]), header=header, comments="")
    gpa.run(job(tmp_path, f"*.{suffix}", output={"format": "las"}))
    expected = round(65535 * ((1000 + 2048) / 4095 if suffix == "pts" else 100.5 / 255))
    assert [laspy.read(tmp_path / f"out/clouds/{name}.las").intensity[0] for name in "ab"] == [expected] * 2


def test_colour_is_scaled_by_its_limits_and_las_depths_are_made_one(tmp_path):
    limits = {
        f"color{name}{end}": top
        for name in ("Red", "Green", "Blue")
        for end, top in (("Minimum", 0), ("Maximum", 4095))
    }
    colours = dict.fromkeys(("colorRed", "colorGreen", "colorBlue"), np.array([0, 819, 200, 4095]))
    source = write_plain_e57(tmp_path / "in.e57", [scan("a", nodes={"colorLimits": limits}, **colours)])
    assert read_cloud(applied(tmp_path, source, "o.las")[0])[1]["red_16"].tolist() == [0, 13107, 3201, 65535]
    for name, white in (("a", 255), ("b", 65535)):
        write_las(tmp_path / f"{name}.las", FOUR, **dict.fromkeys(("red", "green", "blue"), np.full(4, white, "u2")))
    gpa.run(job(tmp_path, ["a.las", "b.las"], output={"format": "las", "merge": True}))
    assert (laspy.read(tmp_path / "out/clouds/merged.las").red == 65535).all()


def timed_scans(folder):
    cells = {"rowIndex": np.array([0, 1, 0, 1]), "columnIndex": np.array([0, 0, 1, 1]), "timeStamp": np.arange(4.0)}
    cells |= {"returnIndex": np.array([0, 1, 2, 0]), "returnCount": np.array([3, 3, 3, 1])}
    starts = {"a": 1.4e9, "b": 1.4e9 + 3600}
    nodes = {name: {"sensorModel": "M", "acquisitionStart": {"dateTimeValue": start}} for name, start in starts.items()}
    return write_plain_e57(folder / "in.e57", [scan(name, nodes=nodes[name], **cells) for name in starts]).name


def test_times_and_returns_map_to_las_and_the_rest_is_reported(tmp_path):
    result = gpa.run(job(tmp_path, timed_scans(tmp_path), output={"format": "las"}))
    cloud = laspy.read(tmp_path / "out/clouds/b.las")
    assert cloud.header.global_encoding.gps_time_type and cloud.gps_time.tolist() == [4e8 + 3600 + n for n in range(4)]
    assert (list(cloud.return_number), list(cloud.number_of_returns)) == ([1, 2, 3, 1], [3, 3, 3, 1])
    assert any("not carried over" in note and "sensorModel" in note for note in result.warnings)


def test_a_merged_scan_claims_no_grid(tmp_path):
    gpa.run(job(tmp_path, timed_scans(tmp_path), output={"format": "e57", "merge": True}))
    with pye57.E57(str(tmp_path / "out/clouds/merged.e57")) as file:
        merged = file.root["data3D"][0]
        fields = e57_columns(merged["points"])
        assert (
            "rowIndex" not in fields and "gpa:row_index" in fields and not merged["indexBounds"].isDefined("rowMaximum")
        )
        assert fields["timeStamp"][4] + merged["acquisitionStart"]["dateTimeValue"].value() == 1.4e9 + 3600


@pytest.mark.parametrize("scale", [1.0, 1.5])
def test_an_image_moves_with_its_scan_and_cells_without_a_return_stay_as_invalid(tmp_path, scale):
    def entry(angle, place):
        rotation = {"w": float(np.cos(angle / 2)), "x": 0.0, "y": 0.0, "z": float(np.sin(angle / 2))}
        return {"pose": {"rotation": rotation, "translation": dict(zip("xyz", place, strict=True))}}

    image = {"guid": "{i}", "associatedData3DGuid": "{a}", "sphericalRepresentation": {"imageWidth": 8}}
    xyz = np.vstack([FOUR, np.zeros((2, 3))])
    source = write_plain_e57(
        tmp_path / "in.e57", [scan("a", xyz, entry(0.5, [1.0, 2.0, 3.0]))], [image | entry(1.5, [1.0, 2.0, 3.1])]
    )
    change = pose([10, 0, 70], UTM)
    out, notes = applied(tmp_path, source, "o.e57", matrix=change @ np.diag([scale] * 3 + [1]))
    with pye57.E57(str(out)) as file:
        new, picture = file.root["data3D"][0], file.root["images2D"][0]
        assert e57_pose(picture) == pytest.approx(
            change @ pose([0, 0, np.degrees(1.5)], scale * np.array([1, 2, 3.1])), abs=1e-8
        )
        assert (
            picture["associatedData3DGuid"].value() == new["guid"].value() != new["originalGuids"][0].value() == "{a}"
        )
        fields = e57_columns(new["points"])
    assert fields["cartesianInvalidState"].tolist() == [0, 0, 0, 0, 2, 2] and "2 points without a return" in notes
    assert fields["cartesianX"] == pytest.approx(scale * xyz[:, 0], abs=1e-12)
    assert len(read_cloud(applied(tmp_path, source, "o.ply")[0])[0]) == 4


def test_ptx_keeps_its_grid(tmp_path):
    header = "2\n3\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n0.866025 0.5 0 0\n-0.5 0.866025 0 0\n0 0 1 0\n0 0 0 1\n"
    (tmp_path / "a.ptx").write_text(header + "1 2 3 .5\n2 3 4 .6\n0 0 0 .5\n4 5 6 .7\n5 6 7 .8\n0 0 0 .5\n")
    out, notes = applied(tmp_path, tmp_path / "a.ptx", "o.e57")
    with pye57.E57(str(out)) as file:
        fields, bounds = e57_columns(file.root["data3D"][0]["points"]), file.root["data3D"][0]["indexBounds"]
        assert (bounds["rowMaximum"].value(), bounds["columnMaximum"].value()) == (2, 1) and "scale" not in notes
    expected = [[0, 1, 2] * 2, [0, 0, 0, 1, 1, 1], [0, 0, 2] * 2]
    assert [fields[name].tolist() for name in ("rowIndex", "columnIndex", "cartesianInvalidState")] == expected


def test_las_keeps_its_descriptors_its_guid_and_its_withheld_points_which_others_leave_out(tmp_path):
    write_las(
        source := tmp_path / "a.las", FOUR, withheld=np.array([0, 0, 0, 1], "u1"), depth=np.array([5, -999, 7, 8], "i2")
    )
    content, guid = bytearray(source.read_bytes()), uuid.uuid4()
    start = content.index(b"depth") - 4
    content[8:24], content[start + 3], content[start + 40 : start + 48] = guid.bytes_le, 1, bytes(ctypes.c_int64(-999))
    source.write_bytes(content)
    out, _ = applied(tmp_path, source, "o.las", "--crs", "EPSG:25832")
    cloud = laspy.read(out)
    assert (
        content[start : start + 192] in out.read_bytes()
        and cloud.header.uuid == guid
        and list(cloud.withheld) == [0, 0, 0, 1]
    )
    assert cloud.header.global_encoding.wkt and cloud.header.vlrs.get_by_id("LASF_Projection")[0].string.startswith(
        "PROJCS["
    )
    out, notes = applied(tmp_path, source, "o.csv")
    fields = read_cloud(out)[1]
    assert list(fields) == ["x", "y", "z", "depth"] and fields["depth"] == pytest.approx([5, np.nan, 7], nan_ok=True)
    assert "1 withheld point" in notes and "scan_angle" in notes


@pytest.mark.parametrize(("shift", "flags"), [(0 * UTM, ()), (UTM, ("--offset", "500000,5800000,0"))])
def test_pcd_is_float32_where_that_is_harmless_or_about_an_offset(tmp_path, shift, flags):
    source = write_ply(tmp_path / "a.ply", XYZ + shift, nx=np.ones(500), ny=np.zeros(500), nz=np.zeros(500))
    out, _ = applied(tmp_path, source, "o.pcd", *flags)
    cloud = open3d().io.read_point_cloud(str(out))
    assert np.abs(np.asarray(cloud.points) - XYZ).max() < 1e-5 and np.asarray(cloud.normals)[0].tolist() == [1, 0, 0]
    assert np.abs(read_cloud(applied(tmp_path, out, "back.ply")[0])[0] - XYZ - shift).max() < 1e-5
    assert ("PCL" in applied(tmp_path, source, "plain.pcd")[1]) == bool(flags)


def test_a_jobs_offset_is_stated_in_its_files(tmp_path):
    gpa.run(job(tmp_path, write_ply(tmp_path / "a.ply", XYZ).name, output={"offset": UTM.tolist()}))
    assert np.abs(read_cloud(tmp_path / "out/clouds/a.ply")[0] + UTM - moved(POSES["a"], XYZ)).max() < 1e-5
    assert b"offset 500000.0 5800000.0 0.0" in (tmp_path / "out/clouds/a.ply").read_bytes()[:200]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "c.txt",
            "//X Y Z R G B Scalar field Nx Ny Nz\n1 2 3 10 20 30 0.5 1 0 0\n",
            {"red": 10, "Scalar_field": 0.5, "nx": 1},
        ),
        ("c.pts", "1\n1 2 3 2 168 77 0.823\n", {"red": 2, "blue": 77, "intensity": 0.823}),
        ("c.pts", "1\n1 2 3 -900 168 77 2\n", {"red": 168, "intensity": -900}),
        ("c.xyzrgb", "1 2 3 0.2 0.4 1.0\n", {"red": 51, "blue": 255}),
        (
            "c.pcd",
            "FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS 1\nDATA ascii\n1 2 3 4.2108e+06\n",
            {"red": 128, "blue": 224},
        ),
        (
            "c.pcd",
            "FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS 1\nDATA ascii\n1 2 3 4210800\n",
            {"red": 64, "blue": 112},
        ),
    ],
)
def test_text_layouts(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    header, row = applied(tmp_path, tmp_path / name, "o.csv")[0].read_text().split()
    assert dict(zip(header.split(","), map(float, row.split(",")), strict=True)).items() >= expected.items()


def test_names_of_files_as_macos_and_copc_have_them_in_a_folder_with_brackets(tmp_path):
    (folder := tmp_path / "Site [2024]").mkdir()
    poses = {"Süd": NEAR["a"], "b.copc": NEAR["b"]}
    for name in poses:
        write_las(folder / f"{unicodedata.normalize('NFD', name)}.laz", XYZ)
    gpa.run(job(folder, "*.laz", poses, output={"format": "laz"}), tmp_path / "first")
    assert sorted(path.name for path in (tmp_path / "first/clouds").iterdir()) == ["Süd.laz", "b.laz"]
    assert cli("run", tmp_path / "first/config.resolved.yaml", "--out", tmp_path / "again").status == 0
    assert result_of(tmp_path / "again")["scans"] == result_of(tmp_path / "first")["scans"]
    cli("apply", write_identity(tmp_path), folder / "b.copc.laz", tmp_path / "c.copc.laz").refused("COPC")
    assert gpa.run(config(folder, ties=[write_model(folder)])).transforms.keys() == {"model"}


def write_model(folder):
    (folder / "model.csv").write_text("point,x,y,z\nA,1,2,3\n")
    return "model.csv"


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("Northing Easting Elevation\nm m m", [2000, 1000, 30]),
        ("x y z\n[mm] [mm] [mm]", [1, 2, 0.03]),
        ("Northing Easting Elevation\n# exported today", [2000, 1000, 30]),
    ],
)
def test_a_text_clouds_header_may_have_lines_under_it(tmp_path, header, expected):
    (tmp_path / "a.xyz").write_text(f"{header}\n1000 2000 30\n")
    assert read_cloud(applied(tmp_path, tmp_path / "a.xyz", "b.ply", "--output-units", "m")[0])[0][0] == pytest.approx(
        expected
    )


def test_headings_that_put_the_axes_in_another_order_are_not_passed_over(tmp_path):
    (tmp_path / "a.xyz").write_text("Northing Easting Niveau\n1000 2000 30\n")
    cli("info", tmp_path / "a.xyz").refused("lack x, y or z")


def test_a_withheld_point_does_not_stand_for_its_voxel(tmp_path):
    write_las(tmp_path / "a.las", np.array([[0.4, 0.4, 0.4], [0.6, 0.6, 0.6]]), withheld=np.array([True, False]))
    write_las(tmp_path / "b.las", FOUR)
    gpa.run(job(tmp_path, "*.las", output={"format": "las", "voxel": 100}))
    assert list(laspy.read(tmp_path / "out/clouds/a.las").withheld) == [0]


def test_one_pts_file_beyond_the_formats_scale_speaks_for_the_others(tmp_path):
    for name, values in (("a", [100, 200]), ("b", [100, 3000])):
        np.savetxt(tmp_path / f"{name}.pts", np.column_stack([XYZ[:2], values]), header="2", comments="")
    gpa.run(job(tmp_path, "*.pts", output={"format": "las"}))
    assert [laspy.read(tmp_path / f"out/clouds/{name}.las").intensity[0] for name in "ab"] == [100, 100]


@pytest.mark.parametrize(("last", "name", "added"), [(14, "return_number", 1), (15, "return_index", 0)])
def test_a_sixteenth_return_does_not_fit_las_and_keeps_its_own_field(tmp_path, last, name, added):
    columns = {f"cartesian{axis}": [1.0, 2.0] for axis in "XYZ"} | {"returnIndex": [0, last]}
    write_plain_e57(tmp_path / "in.e57", [{"guid": "a", "points": columns}])
    np.savetxt(tmp_path / "m.txt", np.eye(4))
    assert cli("apply", tmp_path / "m.txt", tmp_path / "in.e57", tmp_path / "out.las").status == 0
    assert list(laspy.read(tmp_path / "out.las")[name]) == [added, last + added]
