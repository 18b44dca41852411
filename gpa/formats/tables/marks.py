"""Points marked in images: a table of image,point,u,v, or OpenDroneMap's gcp_list.txt, which has the control too."""

import re
from dataclasses import dataclass

import numpy as np

from gpa.errors import InputError, composed
from gpa.formats.files import read_text
from gpa.formats.tables import headings
from gpa.formats.tables.cells import LARGEST_TABLE, NUMBER
from gpa.formats.tables.layout import Kind, TableSpec
from gpa.formats.tables.read import read_columns
from gpa.geometry.arrays import LARGEST_COORDINATE
from gpa.photogrammetry.marks import Mark

_WORDS = {
    "image": ["image imagename imageid photo photoname camera picture bild", "file filename"],
    "point": headings.POINT_SPELLINGS,
    "u": ["u x px pixelx imagex imx col column"],
    "v": ["v y py pixely imagey imy row"],
}
_MARKS = Kind(headings.vocabulary(_WORDS), ("image", "point"), ("u", "v"), has_lengths=False)
_CRS = re.compile(r"(?i)\+proj=|EPSG:\s*\d|WGS\s*84\s+UTM\s+(\d+)\s*([NS])")


@dataclass(frozen=True)
class Marked:
    marks: list[Mark]
    crs: str | None = None
    control: dict[str, tuple[float, ...]] | None = None  # in the CRS's own units; NaN for an unknown height


def read_marks(spec: TableSpec, notes: list[str]) -> Marked:
    if spec.path.suffix.lower() not in (".xlsx", ".xlsm") and spec.columns is None:
        lines = enumerate(read_text(spec.path, LARGEST_TABLE).split("\n"), 1)
        rows = [(number, line.strip()) for number, line in lines if line.strip() and not line.startswith("#")]
        if rows and (crs := _CRS.match(rows[0][1])):
            code = f"EPSG:{32600 + 100 * (crs[2].upper() == 'S') + int(crs[1])}" if crs[1] else rows[0][1]
            return _gcp_list(spec, code, rows[1:])
    columns = read_columns(spec, _MARKS, notes)
    pixels = np.column_stack([columns.numbers["u"], columns.numbers["v"]])
    columns.refuse(np.isnan(pixels).any(axis=1), "u or v is empty; give both, or remove the row")
    places = map(columns.cells.place, columns.layout.lines)
    return Marked(
        _once(list(map(Mark, places, columns.names["image"], columns.names["point"], map(tuple, pixels.tolist()))))
    )


def _gcp_list(spec: TableSpec, crs: str, rows: list[tuple[int, str]]) -> Marked:
    """x, y, z, u, v, the image, and perhaps the point's name. Those without one go by their coordinates."""
    marks, control, unnamed = [], dict[str, tuple[float, ...]](), dict[tuple[str, ...], str]()
    for number, line in rows:
        place, words = (
            f"{spec.path}, line {number}",
            [word.strip() for word in line.split("\t" if line.count("\t") > 4 else None)],
        )
        try:
            x, y, z, u, v = (float(word) for word in words[:5])
            if not (NUMBER.fullmatch(words[0]) and max(map(abs, (x, y, np.nan_to_num(z), u, v))) <= LARGEST_COORDINATE):
                raise ValueError
            image = words[5]
        except (ValueError, IndexError):
            fault = f"{line[:60]!r} is not x, y, z, u, v and an image"
            raise InputError(f"{place}: {fault}; a list of points without marks is given as control") from None
        name = composed(words[6]) if words[6:] else unnamed.setdefault(tuple(words[:3]), f"GCP{len(unnamed) + 1}")
        if not np.array_equal(control.setdefault(name, (x, y, z)), (x, y, z), equal_nan=True):
            raise InputError(f"{place}: {name} has other coordinates on an earlier line; correct one of them")
        marks.append(Mark(place, composed(image), name, (u, v)))
    if not marks:
        raise InputError(f"{spec.path}: it has a CRS, and no marks; add them, or remove image_points")
    return Marked(_once(marks), crs, control)


def _once(marks: list[Mark]) -> list[Mark]:
    """A row that is written twice is one measurement."""
    return list({(mark.image, mark.point, mark.pixel): mark for mark in marks}.values())
