"""Tables as people save them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa import InputError
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import read_points, read_ties
from gpa.formats.tables.write import write_csv
from tests.helpers import cli

NAMES = ["010", "Süd", "T3"]
XYZ = np.array([[1500.25, 2000.5, 30.125], [1510.5, 2005.0, -31.0], [1490.0, 2020.75, 32.5]])


def text(header="point,x,y,z", separator=",", order=(0, 1, 2), unit=1.0, number=repr, end=""):
    rows = [
        separator.join([name, *(number(float(xyz[axis] / unit)) for axis in order)]) + end
        for name, xyz in zip(NAMES, XYZ, strict=True)
    ]
    return "\n".join([header, *rows] if header else rows) + "\n"


def comma(value):
    return repr(value).replace(".", ",")


SAME_TABLE = {
    "semicolons and decimal commas": text("point;x;y;z", ";", number=comma),
    "thousands marks": text("point;x;y;z", ";", number=lambda value: f"{value:,}".translate(str.maketrans(",.", ".,"))),
    "quoted thousands": text(number=lambda value: f'"{value:,}"'),
    "quoted decimal commas": text(number=lambda value: f'"{comma(value)}"'),
    "tabs": text("point\tx\ty\tz", "\t"),
    "bars": text("point|x|y|z", "|"),
    "blanks": text("Target ID  X [m]  Y [m]  Z [m]", "   "),
    "blanks and decimal commas": text("", " ", number=comma),
    "padded": text(" point , x , y , z ", " , "),
    "no header": text(""),
    "titles and comments": "Site 4, levelled 2024\nby the day shift\n\n# checked\n" + text() + "// end\n",
    "declared separator": "sep=;\n" + text("point;x;y;z", ";"),
    "metashape": "# CoordinateSystem: LOCAL_CS[]\n"
    + text("#Label,X/Easting,Y/Northing,Z/Altitude,Error_(m)", end=",0.01")
    + "#Total error,,,,0.01\n",
    "riegl": text("name;easting[m];northing[m];height[m]", ";"),
    "northing first": text("P,N,E,Z", order=(1, 0, 2)),
    "compass words outrank letters": text("Nr,X (Northing),Y (Easting),H", order=(1, 0, 2)),
    "millimetres": text("Label,X_mm,Y_mm,Z_mm", unit=0.001),
    "feet": text("point,x (ft),y (ft),z (ft)", unit=0.3048),
    "survey feet": text("point,x [US survey feet],y [ftUS],z [us-ft]", unit=1200 / 3937),
    "a row of units": text("point,x,y,z\n,mm,mm,mm", unit=0.001),
    "empty rows and trailing separators": ",,,\n" + text("POINT,X,Y,Z,", end=",").replace("\n", "\n\n,,,,\n"),
    "two files joined": text() + text(),
    "old mac line ends": text().replace("\n", "\r"),
    "typographic minus": text().replace("-", "−"),
}


def read(tmp_path, content, encoding="utf-8", **spec):
    path, notes = tmp_path / "points.csv", []
    path.write_bytes(content.encode(encoding))
    return read_points(TableSpec(path, **spec), notes, is_control=True), notes


@pytest.mark.parametrize("form", list(SAME_TABLE))
def test_each_form_gives_the_clean_table(tmp_path, form):
    table, _ = read(tmp_path, SAME_TABLE[form])
    assert table.points == NAMES and table.xyz == pytest.approx(XYZ, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    table, notes = read(tmp_path, text().replace("\n", "\r\n"), encoding)
    assert table.points == NAMES and (table.xyz == XYZ).all()
    assert bool(notes) == (encoding == "cp1252")


def test_a_spreadsheet(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Control"],
        [],
        ["Point", "Easting", "Northing", "Height"],
        *([name, *xyz] for name, xyz in zip(NAMES, XYZ.tolist(), strict=True)),
    ):
        book.active.append(row)
    book.active["A4"], book.active["A4"].number_format = 10, "000"
    book.save(tmp_path / "a.xlsx")
    table = read_points(TableSpec(tmp_path / "a.xlsx"), [])
    assert table.points == NAMES and (table.xyz == XYZ).all()
    book.active["D5"] = "=D4+1"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 5: a formula"):
        read_points(TableSpec(tmp_path / "a.xlsx"), [], is_control=True)


def test_columns_and_units_can_be_stated(tmp_path):
    for header in ("", "a,b,c,d", "point,x,y,z"):
        table, _ = read(
            tmp_path, text(header, order=(1, 0, 2), unit=0.001), columns=("point", "y", "x", "z"), units="mm"
        )
        assert table.points == NAMES and table.xyz == pytest.approx(XYZ)


def test_sigmas_follow_their_own_unit_and_control_may_be_partial(tmp_path):
    table, _ = read(tmp_path, "point,x,y,z,sx[mm],sy[mm],sz[mm]\nA,1,2,,3,4,\nB,,,5,,,6\nC,7,8,9,,,\n")
    assert np.isnan(table.xyz).tolist() == [[False, False, True], [True, True, False], [False] * 3]
    assert np.diag(table.covariance[0]) == pytest.approx([9e-6, 16e-6, 0]) and table.has_sigma.tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("point,x,y,z\n", "empty"),
        ("point,x,y,z\nA,1,two,3\n", "line 2, column y: 'two' is not a number"),
        ("point,x,y,z\nA,1,inf,3\n", "line 2, column y: 'inf' is not a number"),
        ("point,x,y,z\nA,1,1_0,3\n", "not a number"),
        ("point,x,y,z\nA,1,1e999,3\n", "too large"),
        ("A,1.5,oops,3.5\nB,1.5,2.5,3.5\nC,4.5,5.5,6.5\n", "line 1, column y"),
        ("point,x,y,z\nA,1,2\n", "line 2: 3 values where 4"),
        ("point,x,y,z\nA,1,5,2,5,3,5\n", "decimal comma"),
        ("point;x;y;z\nA;1,5;2.5;3\n", "one decimal mark"),
        ("point,x,y,z\n,1,2,3\n", "no name"),
        ("point,x,y,level above sea\nA,1,2,3\n", "no z column"),
        ("point,x,easting,y,z\nA,1,2,3,4\n", "both 'x' and 'easting'"),
        ("point,x,y,z,sigma\nA,1,2,3,-1\n", "line 2: a sigma is negative"),
        ("point,x,y,z,sx\nA,1,2,3,1\n", "add the rest"),
        (
            "point,x,y,z,cxx,cxy,cxz,cyy,cyz,czz\nA,1,2,3,1,2,0,1,0,1\n",
            "line 2: the covariance is not positive definite",
        ),
        ("point,x,y,z\nA,1,2,3\nA,1,2,4\n", "lines 2 and 3"),
        ("A,1.5,2.5,3.5,0.1\nB,4.5,5.5,6.5,0.1\n", r"columns: \[point, x, y, z, skip\]"),
        ("point,lon,lat,h\nA,9.1,48.7,300\n", "not Cartesian"),
        ("A,9.1001,48.7002,300\nB,9.1015,48.7011,302\n", "not Cartesian"),
        ("point,x [furlong],y,z\nA,1,2,3\n", "unit"),
    ],
)
def test_faults_are_named_with_their_place(tmp_path, content, words):
    with pytest.raises(InputError, match=words) as caught:
        read(tmp_path, content)
    assert "points.csv" in str(caught.value)


def test_nothing_is_left_out_in_silence(tmp_path):
    path, notes = tmp_path / "ties.csv", []
    path.write_text(
        "scan,point,x,y,z,weight,code\nA,1,0,0,0,1,k\nA,1,0,0,0,1,k\nA,1,0,0,0.1,1,k\nA,2,1,1,1,0,k\n#B,2,1,1,1,1,k\n"
    )
    assert read_ties(TableSpec(path), notes, needs_scans=True).lines == [2, 4]
    for words in (
        "not used: code",
        "counted once: line 3",
        "repeated sighting",
        "weight 0 left out: line 5",
        "skipped as comments (line 6)",
    ):
        assert any(words in note for note in notes), notes


def test_names_stay_text_in_our_csv_and_come_back(tmp_path):
    names = [
        "=SUM(A1)",
        "+1",
        "-x",
        "@a",
        "#12",
        "'quoted",
        "'=x",
        "a,b",
        'say "hi"',
        "two\nlines",
        "010",
        "点",
        "../x",
    ]
    write_csv(tmp_path / "a.csv", {"point": names, **dict.fromkeys("xyz", 1000.0 * np.arange(len(names)))})
    assert not any(
        line.lstrip('"').startswith(tuple("=+-@")) for line in (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    )
    assert read_points(TableSpec(tmp_path / "a.csv"), []).points == names


LISTS = {
    "riegl_controlpoints.csv": (None, 8, "8", [3566992.005, 5620987.345, -498.494]),
    "findgcp_semicolon.txt": (None, 10, "5", [65.7885, 287.7204, 2.0694]),
    "icepy4d_targets.csv": (None, 4, "F2", [49.6488, 192.0875, 71.7466]),
    "tracker_control_ragged.txt": ("point, x, y, z", 24, "8IDD03", [996.655, 985.176, -6099.504]),
    "comp3d_subframe.xyz": ("point, x, y, z, skip", None, "1", [7.962, 3.903, 12.976]),
    "comp3d_coord.cor": ("skip, point, x, y, z, skip, skip, skip", None, "centre", [0.394, 5.784, 0.398]),
    "odm_gcp_list.txt": ("x, y, z, skip, skip, skip, point", None, "gcp02", [235269.88, 3811198.11, 0.0]),
    "cloudcompare_picking_list.txt": ("x, y, z", 9, "1", [432652.012451, 182577.843994, 34.1113891602]),
}


@pytest.mark.parametrize("name", list(LISTS))
def test_real_point_lists_are_read_or_refused_with_a_remedy_that_works(data, name):
    columns, count, first, xyz = LISTS[name]
    path = data / "point-lists" / name
    if columns:
        with pytest.raises(InputError) as caught:
            read_points(TableSpec(path), [])
        assert f"columns: [{columns}]" in str(caught.value)
    table = read_points(TableSpec(path, columns and tuple(columns.split(", "))), [])
    assert (table.points[0], table.xyz[0].tolist()) == (first, xyz) and count in (None, len(table.points))


def test_a_real_list_in_degrees_is_refused(data):
    path = data / "point-lists/odm_gcp_list_noimg.txt"
    cli("fit", path, path).refused("not Cartesian")


@settings(max_examples=400)
@given(st.sampled_from(sorted(SAME_TABLE)), st.data())
def test_a_damaged_table_gives_an_error_or_its_undamaged_rows(tmp_path, form, drawn):
    content = SAME_TABLE[form].encode()
    place = drawn.draw(st.integers(0, len(content) - 1))
    damage = drawn.draw(st.none() | st.binary(max_size=2) | st.sampled_from([b'"', b",", b"\n", b"#", b"-"]))
    path = tmp_path / "damaged.csv"
    path.write_bytes(content[:place] + (b"" if damage is None else damage + content[place + 1 :]))
    try:
        table = read_points(TableSpec(path), [])
    except InputError as error:
        assert "damaged.csv" in str(error)
    else:
        assert np.isfinite(table.xyz).all()
        if damage is None:
            assert table.xyz[:-1] == pytest.approx(XYZ[: len(table.xyz) - 1], abs=1e-9)


@pytest.mark.parametrize(
    ("header", "row", "z", "sigmas"),
    [
        ("Ortho Height,Ellipsoidal Height", "100,145", 100, None),
        ("Ellipsoidal Height,Elevation (NAVD88)", "145,100", 100, None),
        ("Z,NRMS,ERMS,HRMS,VRMS", "100,0.004,0.003,0.005,0.03", 100, [0.003, 0.004, 0.03]),
        ("Z,HRMS,VRMS", "100,0.005,0.03", 100, [0.005 / 2**0.5, 0.005 / 2**0.5, 0.03]),
        ("Z,sx,sy,sh", "100,0.003,0.004,0.03", 100, [0.003, 0.004, 0.03]),
        ("Z,sigma\n#,m,m,ft,mm", "100,5", 30.48, [0.005] * 3),
        ("Z,Units", "100,ft", 30.48, None),
    ],
)
def test_heights_and_sigmas_of_a_receivers_export(tmp_path, header, row, z, sigmas):
    (tmp_path / "t.csv").write_text(f"Point,Easting,Northing,{header}\nA,1500,2000,{row}\n")
    table = read_points(TableSpec(tmp_path / "t.csv"), [], is_control=True)
    assert table.xyz[0, 2] == pytest.approx(z)
    assert np.sqrt(table.covariance[0].diagonal()) == pytest.approx(sigmas or [np.nan] * 3, nan_ok=True)


@pytest.mark.parametrize("heights", ["Ellipsoidal Height,Local Elev.", "Height,Elevation"])
def test_of_two_heights_the_ellipsoidal_one_is_neither_taken_nor_suggested(tmp_path, heights):
    (tmp_path / "t.csv").write_text(f"Point,Easting,Northing,{heights}\nA,1500,2000,145,100\n")
    with pytest.raises(InputError, match=r"columns: \[point, x, y, skip, z\]"):
        read_points(TableSpec(tmp_path / "t.csv"), [], is_control=True)


def test_a_line_beyond_the_limit_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("point,x,y,z\nA,1,2," + "0" * 2**20)
    with pytest.raises(InputError, match="line 2: the line is over 1 MiB"):
        read_points(TableSpec(tmp_path / "t.csv"), [])
