"""Reading E57, through libE57Format. pye57's own reader would apply the pose and skip most fields."""

import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import GpaError, counted
from gpa.formats.clouds.cloud import MARKED_INVALID, Cloud, StoredScan, cut_short, damaged
from gpa.formats.clouds.e57_tree import children, number, numeric_fields, pose_in, records_of
from gpa.formats.clouds.meaning import Meaning, Range
from gpa.geometry.arrays import LARGEST_COORDINATE
from gpa.geometry.units import METRES

CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
STATES = ("cartesianInvalidState", "sphericalInvalidState")
# The nodes that every writer makes anew, or that gpa reads for their meaning.
_OF_THE_ROOT = [
    "formatName",
    "guid",
    "versionMajor",
    "versionMinor",
    "e57LibraryVersion",
    "coordinateMetadata",
    "data3D",
    "images2D",
]
_OF_A_SCAN = ("guid", "name", "pose", "points", "cartesianBounds", "colorLimits")
# E57's names for the fields that it defines, and ours.
FIELD_NAMES = {
    "intensity": "intensity",
    "colorRed": "red",
    "colorGreen": "green",
    "colorBlue": "blue",
    "timeStamp": "time",
    "rowIndex": "row_index",
    "columnIndex": "column_index",
    "returnIndex": "return_index",
    "returnCount": "return_count",
    "isIntensityInvalid": "is_intensity_invalid",
    "isColorInvalid": "is_color_invalid",
    "isTimeStampInvalid": "is_time_invalid",
    "nor:normalX": "nx",
    "nor:normalY": "ny",
    "nor:normalZ": "nz",
}


def first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__)[:120]


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    from pye57 import libe57

    file = None
    try:
        file = libe57.ImageFile(str(path), "r")
        yield file
    except GpaError:
        raise
    except (libe57.E57Exception, RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise damaged(path, f"it cannot be read as E57 ({first_line(error)})") from None
    finally:
        if file is not None:
            file.close()


def open_e57(path: Path, size: int) -> list[StoredScan]:
    with path.open("rb") as raw:
        start = raw.read(24)
    if len(start) < 24 or not start.startswith(b"ASTM-E57"):
        raise damaged(path, "it does not start with an E57 header")
    if (length := struct.unpack("<Q", start[16:])[0]) > size:
        raise cut_short(path, length, size, "bytes")
    scans = []
    with opened(path) as file:
        root = file.root()
        crs = root["coordinateMetadata"].value().strip() if root.isDefined("coordinateMetadata") else ""
        images = len(root["images2D"]) if root.isDefined("images2D") else 0
        of_the_file = [*(key for key, _ in root_extras(root)), *[counted(images, "image")] * bool(images)]
        for index in range(len(root["data3D"]) if root.isDefined("data3D") else 0):
            scan = root["data3D"][index]
            count = scan["points"].childCount()
            if count > max(8 * size, 1 << 20):
                raise cut_short(path, count, f"at most {8 * size}")
            name = scan["name"].value().strip() if scan.isDefined("name") else ""
            extras = (*(key for key, _ in children(scan) if key not in _OF_A_SCAN), *of_the_file)
            stored = StoredScan(
                path, partial(_chunks, path, index), count, name or None, index, pose_in(scan), crs or None
            )
            scans.append(replace(stored, units=METRES, meaning=_meaning(scan), extras=extras, is_e57=True))
    return scans


def root_extras(root: Any) -> list[tuple[str, Any]]:
    return [(key, node) for key, node in children(root) if key not in _OF_THE_ROOT]


def _meaning(scan: Any) -> Meaning:
    fields = numeric_fields(scan["points"])

    def range_of(name: str, structure: str) -> Range | None:
        """The sensor's limits, or else those of the field's type."""
        paths = [f"{structure}/{name}{end}" for end in ("Minimum", "Maximum")]
        if name not in fields:
            return None
        if scan.isDefined(structure) and all(map(scan.isDefined, paths)):
            low, high = (number(scan[structure][path.partition("/")[2]]) for path in paths)
        elif hasattr(node := fields[name], "scaledMinimum"):
            low, high = node.scaledMinimum(), node.scaledMaximum()
        else:
            low, high = node.minimum(), node.maximum()
        return (float(low), float(high)) if 0 < high - low < LARGEST_COORDINATE else None

    red, green, blue = (range_of(f"color{name}", "colorLimits") for name in ("Red", "Green", "Blue"))
    has_start = "timeStamp" in fields and scan.isDefined("acquisitionStart")
    start = number(scan["acquisitionStart"]["dateTimeValue"]) if has_start else None
    return Meaning(
        range_of("intensity", "intensityLimits"), (red, green, blue) if red and green and blue else None, start
    )


def _narrowest_type(node: Any) -> np.dtype:
    from pye57 import libe57

    if isinstance(node, libe57.IntegerNode):
        lowest, highest = node.minimum(), node.maximum()
        return np.min_scalar_type(highest) if lowest >= 0 else np.min_scalar_type(min(lowest, -highest - 1))
    return np.dtype("f4" if isinstance(node, libe57.FloatNode) and node.precision() == libe57.E57_SINGLE else "f8")


def _chunks(path: Path, index: int) -> Iterator[Cloud]:
    with opened(path) as file:
        points, done = file.root()["data3D"][index]["points"], 0
        count, types = (
            points.childCount(),
            {name: _narrowest_type(node) for name, node in numeric_fields(points).items()},
        )
        with closing(records_of(points)) as records:
            for columns in records:
                # The coordinates are copied as they are stacked.
                typed = {
                    name: each if name in CARTESIAN else each.astype(types[name]) for name, each in columns.items()
                }
                done += len(chunk := cloud_of(typed, path))
                yield chunk
    if done < count:
        raise cut_short(path, count, done)


def cloud_of(columns: dict[str, NDArray], path: Path) -> Cloud:
    cartesian = [columns.pop(name) for name in CARTESIAN if name in columns]
    spherical = [columns.pop(name).astype(float) for name in SPHERICAL if name in columns]
    states = [columns.pop(name, 0) for name in STATES]
    if len(cartesian) == 3:
        xyz, state = cartesian, states[0]
    elif len(spherical) == 3:
        (distance, azimuth, elevation), state = spherical, states[1]
        with np.errstate(invalid="ignore"):
            level = distance * np.cos(elevation)
            xyz = [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)]
    else:
        raise damaged(path, "a scan has neither Cartesian nor spherical coordinates")
    named = {"x": np.where(state == 0, xyz[0], MARKED_INVALID) if np.any(state) else xyz[0], "y": xyz[1], "z": xyz[2]}
    for name, values in columns.items():
        own = FIELD_NAMES.get(name, name.rpartition(":")[2])
        named[name.replace(":", "_") if own in named else own] = values
    return Cloud.from_columns(named, path)
