"""Every real file into every format: each field and header value is equal in meaning, or is named in a note.

The outputs are read by Open3D, laspy, pye57 and NumPy.
"""

import laspy
import numpy as np
import pye57
import pytest

from gpa.formats.registry import open_scans
from tests.formats.peers import e57_records, e57_values
from tests.helpers import cli, moved, open3d, pose

SHIFT = pose([0, 0, 0], [1.5, -2.0, 0.25])
TO_E57 = {"row_index": "rowIndex", "column_index": "columnIndex", "time": "timeStamp", "gps_time": "timeStamp"}
TO_E57 |= {"return_index": "returnIndex", "return_count": "returnCount", "number_of_returns": "returnCount"}
TO_E57 |= {"is_intensity_invalid": "isIntensityInvalid", "is_color_invalid": "isColorInvalid"}
TO_E57 |= {"is_time_invalid": "isTimeStampInvalid", "red": "colorRed", "green": "colorGreen", "blue": "colorBlue"}
COLOURS = ("red", "green", "blue")


def plain(name):
    return "".join(letter for letter in name.rpartition(":")[2].lower() if letter.isalnum())


def read_output(path, notes):
    """The valid points in the world, and their fields by plain name. Colour runs from 0 to 1."""
    if path.suffix == ".las":
        cloud = laspy.read(path)
        fields = {}
        for name in cloud.point_format.dimension_names:
            values = np.asarray(cloud[name], float)
            fields |= {name: values} if values.ndim == 1 else {f"{name}{n}": own for n, own in enumerate(values.T)}
        top = 255 if 0 < max(fields.get(name, np.zeros(1)).max() for name in COLOURS) < 256 else 65535
        return cloud.xyz, {plain(name): own / top if name in COLOURS else own for name, own in fields.items()}
    if path.suffix == ".e57":
        with pye57.E57(str(path)) as file:
            scans = [e57_records(file, index) for index in range(file.scan_count)]
        names = {name: None for _, fields in scans for name in fields}
        fields = {name: np.concatenate([own.get(name, 0 * xyz[:, 0]) for xyz, own in scans]) for name in names}
        return np.vstack([xyz for xyz, _ in scans]), {plain(name): own for name, own in fields.items()}
    if path.suffix == ".csv":
        fields = dict(
            zip(
                path.read_text().partition("\n")[0].split(","),
                np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T,
                strict=True,
            )
        )
        xyz = np.column_stack(list(fields.values())[:3])
    else:
        found = {name: own.numpy() for name, own in open3d().t.io.read_point_cloud(str(path)).point.items()}
        xyz, fields = found["positions"], {name: own[:, 0] for name, own in found.items()}
        fields |= dict(zip(COLOURS, found["colors"].T, strict=True)) if "colors" in found else {}
        if "cannot read that" not in notes:
            assert np.array_equal(open3d().io.read_point_cloud(str(path)).points, xyz)
    return xyz, {plain(name): own / 255 if name in COLOURS else own for name, own in fields.items()}


def header_values(path):
    if path.suffix == ".e57":
        return e57_values(path)
    if path.suffix not in (".las", ".laz"):
        return {}
    with laspy.open(path) as reader:
        header = reader.header
    values = {
        "project GUID": header.uuid.int,
        "file source ID": header.file_source_id,
        "creation date": header.creation_date,
    }
    values |= {
        "system identifier": header.system_identifier.replace("OTHER", ""),
        "CRS": header.vlrs.get_by_id("LASF_Projection") and 1,
    }
    own = ("LASF_Projection", "LASF_Spec", "liblas", "copc", "laszip encoded", "LAStools")
    values |= {each.user_id: 1 for each in (*header.vlrs, *(header.evlrs or [])) if each.user_id not in own}
    return {name: value for name, value in values.items() if value}


def check_fields(scans, fields, suffix, notes):
    start = 0
    for scan in scans:
        cloud = scan.whole()
        rows, start = slice(start, start + len(cloud)), start + len(cloud)
        for name, values in cloud.fields.items():
            values, is_colour = np.asarray(values, float), name in COLOURS and set(COLOURS) <= cloud.fields.keys()
            if is_colour:
                top = scan.meaning.colours[0][1] if scan.meaning.colours else None
                top = top or next(
                    each for each in (1, 255, 65535) if max(cloud.fields[own].max() for own in COLOURS) <= each
                )
                values = values / top
            spellings = [
                f"{name}original",
                name,
                TO_E57.get(name, ""),
                "timeStamp" * (plain(name) == "gpstime"),
                "gpstime" * (name == "time"),
            ]
            if written := next((plain(each) for each in spellings if plain(each) in fields), None):
                is_rescaled = name == "intensity" and "stretched" in notes and written == "intensity"
                offset = fields[written][rows][0] - values[0] if written == "gpstime" and name == "time" else 0
                within = {"atol": 1 / 255 if is_colour else 1e-9, "rtol": 2e-7, "equal_nan": True}
                assert is_rescaled or np.allclose(fields[written][rows], values + offset, **within), name
            elif name in ("return_index", "return_number", "return_count"):
                other = {
                    "return_index": ("returnnumber", 1),
                    "return_number": ("returnindex", -1),
                    "return_count": ("numberofreturns", 0),
                }[name]
                assert name in notes or (fields[other[0]][rows] == values + other[1]).all()
            else:
                assert name in notes, name


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".las", ".e57", ".csv"])
@pytest.mark.parametrize("folder", ["e57", "las", "pcd", "ply", "pts", "ptx"])
def test_nothing_is_lost_in_silence(data, tmp_path, folder, suffix):
    np.savetxt(tmp_path / "shift.txt", SHIFT)
    for path in sorted((data / "formats" / folder).iterdir()):
        out = tmp_path / f"{path.name}{suffix}"
        ran = cli("apply", tmp_path / "shift.txt", path, out, "--transform-units", "m")
        if ran.status:
            assert "empty" in ran.err or "degrees" in ran.err, ran.err
            continue
        notes, scans = " ".join(ran.out.split()), open_scans(path)
        xyz, fields = read_output(out, notes)
        own = [scan.whole().moved(scan.pose) if scan.pose else scan.whole() for scan in scans]
        sizes = scans[0].units.sizes if scans[0].units else 1.0
        assert np.abs(xyz - moved(SHIFT, np.vstack([each.xyz for each in own]) * sizes)).max() < 1e-4, path
        check_fields(scans, fields, suffix, notes)
        after = header_values(out)
        for name, value in header_values(path).items():
            word = name.split("/")[2 if name.startswith("data3D") else 0]
            is_in_the_values = word == "intensityLimits" and suffix == ".las"  # which are stretched to LAS's own
            assert is_in_the_values or after.get(name) == value or word.replace("images2D", "image") in notes, (
                path,
                name,
            )


def test_the_peer_reads_every_node(data):
    values = e57_values(data / "formats" / "e57" / "pumpAVisualReferenceImage.e57")
    assert len(values["images2D/0/visualReferenceRepresentation/jpegImage"]) == 1504576
    assert len(values["data3D/0/pointGroupingSchemes/groupingByLine/groups"]) == 3
