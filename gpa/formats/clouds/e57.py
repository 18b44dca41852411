"""Reading E57, through libE57Format. pye57's own reader would apply the pose and skip most fields."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import GpaError
from gpa.formats.clouds.cloud import CHUNK, Cloud, StoredScan, cut_short, damaged
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES

CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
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
def _opened(path: Path) -> Iterator[Any]:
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
    with _opened(path) as file:
        root = file.root()
        crs = root["coordinateMetadata"].value().strip() if root.isDefined("coordinateMetadata") else ""
        images = len(root["images2D"]) if root.isDefined("images2D") else 0
        notes = (f"{path}: its images are not carried over",) if images else ()
        for index in range(len(root["data3D"]) if root.isDefined("data3D") else 0):
            scan = root["data3D"][index]
            count = scan["points"].childCount()
            if count > max(8 * size, 1 << 20):
                raise cut_short(path, count, f"at most {8 * size}")
            name = scan["name"].value().strip() if scan.isDefined("name") else ""
            read = partial(_chunks, path, index)
            scans.append(
                StoredScan(path, read, count, name or None, index, _pose(scan), crs or None, notes, units=METRES)
            )
    return scans


def _pose(scan: Any) -> Transform | None:
    from scipy.spatial.transform import Rotation

    if not scan.isDefined("pose"):
        return None
    pose = scan["pose"]
    quaternion = [pose["rotation"][part].value() for part in "xyzw"] if pose.isDefined("rotation") else [0]
    shift = [pose["translation"][part].value() for part in "xyz"] if pose.isDefined("translation") else [0, 0, 0]
    # Some writers leave the quaternion all zero to mean no rotation.
    return Transform.from_parts(Rotation.from_quat(quaternion).as_matrix() if any(quaternion) else np.eye(3), shift)


def _types(prototype: Any) -> dict[str, np.dtype]:
    """The narrowest type that holds each numeric field."""
    from pye57 import libe57

    types = {}
    for index in range(prototype.childCount()):
        node = prototype[index]
        if isinstance(node, libe57.IntegerNode):
            lowest, highest = node.minimum(), node.maximum()
            kind = np.min_scalar_type(highest) if lowest >= 0 else np.min_scalar_type(min(lowest, -highest - 1))
        elif isinstance(node, libe57.FloatNode | libe57.ScaledIntegerNode):
            single = isinstance(node, libe57.FloatNode) and node.precision() == libe57.E57_SINGLE
            kind = np.dtype("f4" if single else "f8")
        else:
            continue
        types[node.elementName()] = kind
    return types


def _chunks(path: Path, index: int) -> Iterator[Cloud]:
    from pye57 import libe57

    with _opened(path) as file:
        points = file.root()["data3D"][index]["points"]
        count, done = points.childCount(), 0
        if count == 0:
            return
        types = _types(libe57.StructureNode(points.prototype()))
        arrays = {name: np.empty(min(CHUNK, count)) for name in types}
        buffers = libe57.VectorSourceDestBuffer()
        for name, array in arrays.items():
            buffers.append(libe57.SourceDestBuffer(file, name, array, len(array), True, True))
        reader = points.reader(buffers)
        try:
            while done < count and (found := reader.read()):
                done += found
                yield _cloud({name: array[:found].astype(types[name]) for name, array in arrays.items()}, path)
        finally:
            reader.close()
    if done < count:
        raise cut_short(path, count, done)


def _cloud(columns: dict[str, NDArray], path: Path) -> Cloud:
    cartesian = [columns.pop(name) for name in CARTESIAN if name in columns]
    spherical = [columns.pop(name).astype(float) for name in _SPHERICAL if name in columns]
    states = columns.pop("cartesianInvalidState", 0), columns.pop("sphericalInvalidState", 0)
    if len(cartesian) == 3:
        xyz, state = cartesian, states[0]
    elif len(spherical) == 3:
        (distance, azimuth, elevation), state = spherical, states[1]
        with np.errstate(invalid="ignore"):
            level = distance * np.cos(elevation)
            xyz = [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)]
    else:
        raise damaged(path, "a scan has neither Cartesian nor spherical coordinates")
    named = {"x": np.where(state == 0, xyz[0], np.nan) if np.any(state) else xyz[0], "y": xyz[1], "z": xyz[2]}
    for name, values in columns.items():
        own = FIELD_NAMES.get(name, name.rpartition(":")[2])
        named[name.replace(":", "_") if own in named else own] = values
    return Cloud.from_columns(named, path)
