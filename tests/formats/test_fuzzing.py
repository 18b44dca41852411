"""Any input gives a result or a clear error, and every stated limit holds."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa.errors import InputError
from gpa.formats.registry import open_scans
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import read_points, read_ties
from tests.helpers import cli

ROWS = "1 2 3 4\n5.5 6 7 8\n9 10 11 12\n"
PCD = "VERSION .7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH 3\nHEIGHT 1\nPOINTS 3\nDATA {}\n"
PLY = "ply\nformat {} 1.0\nelement vertex 3\n" + "".join(f"property float {name}\n" for name in "xyzw")
PLY += "element face 0\nproperty list uchar int i\nend_header\n"
BINARY = np.arange(12, dtype="<f4").tobytes()
CLOUDS = {
    "a.ply": (PLY.format("ascii") + ROWS).encode(),
    "b.ply": PLY.format("binary_little_endian").encode() + BINARY,
    "a.pcd": (PCD.format("ascii") + ROWS).encode(),
    "b.pcd": PCD.format("binary").encode() + BINARY,
    "c.pcd": PCD.format("binary_compressed").encode()
    + bytes([50, 0, 0, 0, 48, 0, 0, 0, 31])
    + BINARY[:32]
    + b"\x0f"
    + BINARY[32:],
    "a.ptx": ("1\n3\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n" + ROWS).encode(),
    "a.pts": ("3\n" + ROWS).encode(),
    "a.xyz": ("//X Y Z Scalar field\n" + ROWS).encode(),
}
PIECES = [
    b"",
    b"\n",
    b"\r",
    b" ",
    b"0",
    b"-1",
    b"99999999999",
    b"nan",
    b"1e999",
    b"\0",
    b"\xff\xfe",
    b'"',
    b"#",
    b",",
    b";",
    b"x",
    b"\xc2\xb2",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(PIECES) | st.binary(max_size=3)),
    min_size=1,
    max_size=3,
)


def damaged(content, edits):
    for share, length, piece in edits:
        place = int(share * len(content))
        content = content[:place] + piece + content[place + length :]
    return content


@settings(max_examples=900)
@given(st.sampled_from(sorted(CLOUDS)), EDITS)
def test_a_damaged_cloud(tmp_path, name, edits):
    (tmp_path / name).write_bytes(damaged(CLOUDS[name], edits))
    try:
        assert all(np.isfinite(scan.whole().xyz).all() for scan in open_scans(tmp_path / name))
    except InputError as error:
        assert name in str(error)


CELLS = st.sampled_from(["point", "x", "y", "z", "scan", "east", "H", "foo", "N", "sigma", "code", "height"])
COLUMNS = st.lists(st.sampled_from(["name", "whole", "length", "length"]), min_size=2, max_size=7)


@settings(max_examples=500)
@given(COLUMNS, st.none() | st.lists(CELLS, min_size=7, max_size=7), st.sampled_from(", ;"), st.booleans())
def test_every_columns_line_that_is_suggested_works(tmp_path, kinds, titles, separator, is_ties):
    forms = {"name": "P{}", "whole": "{}", "length": "1{}7.25"}
    rows = [titles[: len(kinds)]] * bool(titles) if titles else []
    rows += [[forms[kind].format(row * (column + 2) + 1) for column, kind in enumerate(kinds)] for row in range(4)]
    (path := tmp_path / "t.csv").write_text("\n".join(map(separator.join, rows)))

    def read(columns):
        spec = TableSpec(path, columns)
        return read_ties(spec, [], needs_scans=True) if is_ties else read_points(spec, [])

    try:
        read(None)
    except InputError as error:
        if suggested := re.search(r"columns: \[(.*?)\]", str(error)):
            columns = tuple(suggested[1].split(", "))
            headed = [
                kind
                for kind, title in zip(kinds, titles or (), strict=False)
                if title not in ("point", "scan", "foo", "code")
            ]
            assert "name" in headed or len(read(columns).points) == 4  # but for names under a number's heading


@pytest.mark.parametrize("ending", ["\n", "\r\n", " \n", "\r"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", "  ", ";"])
def test_a_long_text_cloud_reads_as_numpy_reads_it_and_a_fault_is_named_by_its_line(tmp_path, separator, ending):
    values = np.random.default_rng(0).uniform(-100, 100, (12_000, 4)).round(6)
    lines = [separator.join(map(repr, row)).replace(".", "," if separator == ";" else ".") for row in values.tolist()]
    (path := tmp_path / "a.xyz").write_bytes(ending.join(lines).encode())
    cloud = open_scans(path)[0].whole()
    assert (np.column_stack([cloud.xyz, cloud.fields["intensity"]]) == values).all()
    path.write_bytes(ending.join([*lines[:11_000], "1 two 3", *lines]).encode())
    with pytest.raises(InputError, match="line 11001"):
        open_scans(path)[0].whole()


def sparse(path, size, start=b"point,x,y,z\n"):
    with path.open("wb") as file:
        file.write(start)
        file.truncate(size)


LONG = b"1 " * 40_000 + b"\n"
OVER_A_LIMIT = {
    "first.xyz": (LONG * 3, "64 KiB"),
    "later.xyz": (b"1 2 3\n" * 300 + LONG, "line 301: a line is longer than 64 KiB"),
    "line.ply": (PLY.format("ascii").encode() + LONG * 3, "64 KiB"),
    "line.pts": (b"2\n1 2 3\n" + LONG, "64 KiB"),
    "header.ply": (b"ply\n" + b"comment abcdefgh\n" * 70_000, "1 MiB"),
    "fields.ply": (
        b"ply\nformat ascii 1.0\nelement vertex 0\n"
        + b"".join(b"property float f%d\n" % n for n in range(2001))
        + b"end_header\n",
        "2,000",
    ),
    "count.pcd": (PCD.format("binary").replace(" 3\n", " 1000000000000\n").encode() + BINARY, "promises"),
    "columns.csv": (b"point,x,y,z\nA" + b",1" * 1001, "1,000 columns"),
    "coordinate.csv": (b"point,x,y,z\nA,1,2,2e15", "too large"),
}


@pytest.mark.parametrize("name", OVER_A_LIMIT)
def test_the_limits_of_clouds_and_tables(tmp_path, name):
    (tmp_path / name).write_bytes(OVER_A_LIMIT[name][0])
    cli("info", tmp_path / name).refused(name, OVER_A_LIMIT[name][1])


@pytest.mark.parametrize(("name", "mebibytes"), [("job.yaml", 32), ("t.csv", 1024), ("p.json", 4096), ("m.txt", 1)])
def test_the_limits_of_sizes(tmp_path, name, mebibytes):
    sparse(path := tmp_path / name, (mebibytes << 20) + 1)
    arguments = {"job.yaml": ["run"], "t.csv": ["fit", path]}.get(name, ["apply"])
    cli(*arguments, path, *["a.ply", "b.ply"] * (arguments == ["apply"])).refused(name, f"limit of {mebibytes:,} MiB")


def test_a_gnss_export_with_degrees_beside_its_grid_and_rms_columns(tmp_path):
    header = (
        "Name,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height,Easting RMS,Northing RMS,Elevation RMS"
    )
    (tmp_path / "g.csv").write_text(
        f"{header}\nG0,500206.852,4507018.945,172.584,-86.99,40.71,139.584,0.011,0.010,0.015"
    )
    table = read_points(TableSpec(tmp_path / "g.csv"), [], is_control=True)
    assert table.xyz.tolist() == [[500206.852, 4507018.945, 172.584]]
    assert np.diag(table.covariance[0]) == pytest.approx(np.square([0.011, 0.010, 0.015]))


@pytest.mark.parametrize(
    "text",
    [
        "#F=N X Y Z\nA 1 2 3\n",
        "#F= N X Y Z\nA 1 2 3\n",
        "point,x,y,z\n,[mm],[mm],[mm]\nA,1000,2000,3000",
        "point,x,y,z\n,-,-,-\nA,1,2,3",
        "point x y z\nmm mm mm\nA 1000 2000 3000",
        "point,x,y,z\nA,1,2,3\nB,NaN,NA,nan",
    ],
)
def test_ordinary_tables(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    table = read_points(TableSpec(tmp_path / "t.txt"), [])
    assert (table.points, table.xyz.tolist()) == (["A"], [[1, 2, 3]])


def test_nan_is_an_unknown_control_coordinate(tmp_path):
    (tmp_path / "t.csv").write_text("point,x,y,z\nA,NA,NaN,3")
    assert np.isnan(read_points(TableSpec(tmp_path / "t.csv"), [], is_control=True).xyz).tolist() == [
        [True, True, False]
    ]


@pytest.mark.parametrize(
    ("text", "name"), [('{"points": [[1, 2, 3]]}', "JSON"), ('<?xml version="1.0"?>\n<a/>', "XML")]
)
def test_a_file_that_is_no_table_is_called_what_it_is(tmp_path, text, name):
    (tmp_path / "t.txt").write_text(text)
    cli("fit", tmp_path / "t.txt", tmp_path / "t.txt").refused(f"this is {name}")


def test_a_workbook_gives_names_as_shown_from_its_visible_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["old", 1, 1, 1])
    book.active.sheet_state, sheet = "hidden", book.create_sheet("new")
    for row in (["point", "x", "y", "z", "remark"], [1.1, 1.23456, 2, 3, '=IF(1,"","")'], [2, 4, 5, 6]):
        sheet.append(row)
    for cell in ("A2", "A3", "B2"):
        sheet[cell].number_format = "0.00"
    book.active = 1
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as stored:
        for name in plain.namelist():
            stored.writestr(name, plain.read(name).replace(b'<c r="E2">', b'<c r="E2" t="str">'))
    table = read_points(TableSpec(tmp_path / "t.xlsx"), [])
    assert (table.points, table.xyz[0, 0]) == (["1.10", "2.00"], 1.23456)
    with pytest.raises(InputError, match="no stored value"):
        read_points(TableSpec(tmp_path / "plain.xlsx"), [])
