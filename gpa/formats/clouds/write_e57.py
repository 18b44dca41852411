"""Writing E57: every scan in one file, as local float64 points with a pose. pye57's own writer rounds to float32."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpa.formats.clouds.cloud import CHUNK, COLOURS, NORMALS, Cloud, usual_name
from gpa.formats.clouds.e57 import CARTESIAN, FIELD_NAMES, first_line
from gpa.formats.clouds.stream import Outlet, Placed, Stream
from gpa.formats.clouds.summary import FieldRange
from gpa.formats.clouds.write_records import as_float64, safe_names
from gpa.geometry.transform import Transform, nearest_rotation
from gpa.geometry.units import METRES

_BEYOND_A_SCAN = 1e4  # metres from its origin, which is then no station
_NORMALS_EXTENSION = ("nor", "http://www.libe57.org/E57_NOR_surface_normals.txt")
_OWN_EXTENSION = ("gpa", "urn:gpa:e57:extra-fields")
_E57_NAMES = {ours: theirs for theirs, ours in FIELD_NAMES.items()} | {"gps_time": "timeStamp"}


def split_pose(transform: Transform) -> tuple[Transform, Transform]:
    """A rigid pose, which is all that E57 can store, and the scaling that must go into the points."""
    rotation = nearest_rotation(transform.linear)
    rest = rotation.T @ transform.linear
    local = Transform.identity() if np.abs(rest - np.eye(3)).max() < 1e-13 else Transform.from_parts(rest, np.zeros(3))
    return Transform.from_parts(rotation, transform.translation), local


def write_e57(outlet: Outlet, path: Path) -> None:
    from pye57 import libe57

    file = None
    try:
        path.touch()
        file = libe57.ImageFile(str(path), "w")
        for prefix, uri in (("", libe57.E57_V1_0_URI), _NORMALS_EXTENSION, _OWN_EXTENSION):
            file.extensionsAdd(prefix, uri)
        entries = {
            "formatName": "ASTM E57 3D Imaging Data File",
            "guid": f"{{{uuid.uuid4()}}}",
            "versionMajor": libe57.E57_FORMAT_MAJOR,
            "versionMinor": libe57.E57_FORMAT_MINOR,
            "e57LibraryVersion": libe57.E57_LIBRARY_ID,
            "coordinateMetadata": crs.wkt if (crs := outlet.job.delivery.crs) else "",
            "data3D": libe57.VectorNode(file, True),
            "images2D": libe57.VectorNode(file, True),
        }
        _filled(file.root(), entries, file)
        if outlet.job.merge:
            _write_scan(file, outlet.job.path.stem, Transform.identity(), outlet.stream())
        for placed in () if outlet.job.merge else outlet.job.scans:
            pose, stream = _posed(outlet, placed)
            _write_scan(file, placed.name, pose, stream)
            if outlet.job.delivery.is_the_frame:
                stream.samples = {name: pose.apply(xyz) for name, xyz in stream.samples.items()}
        file.close()
    except libe57.E57Exception as error:
        raise OSError(first_line(error)) from None
    finally:
        if file is not None and file.isOpen():
            file.cancel()


def _posed(outlet: Outlet, placed: Placed) -> tuple[Transform, Stream]:
    """A scan's pose, and its local points."""
    if not outlet.job.delivery.is_the_frame:
        outlet.notes.append("E57 poses are rigid, so the grid's scale and curvature are applied to the local points")
        place = next(placed.scan.chunks(), Cloud(np.zeros((1, 3)))).xyz[:1] * (placed.scan.units or METRES).sizes
        place = place * (np.abs(place).max() > _BEYOND_A_SCAN)
        pose = split_pose(Transform(outlet.job.delivery.tangents(placed.transform.matrix[None], place)[0]))[0]
        return pose, outlet.stream([placed], then=pose.inverse())
    pose, local = split_pose(placed.transform)
    if local != Transform.identity():
        outlet.notes.append("E57 poses are rigid, so each scan's scale is applied to its local points")
    return pose, outlet.stream([replace(placed, transform=local)])


def _filled(node: Any, entries: dict[str, Any], file: Any) -> Any:
    from pye57 import libe57

    makers = {str: libe57.StringNode, int: libe57.IntegerNode, float: libe57.FloatNode}
    for key, value in entries.items():
        if isinstance(value, dict):
            value = _filled(libe57.StructureNode(file), value, file)
        node.set(key, makers[type(value)](file, value) if type(value) in makers else value)
    return node


def _places(fields: dict[str, FieldRange], stream: Stream) -> dict[str, str]:
    places: dict[str, str] = {}
    for name, found in fields.items():
        theirs = _E57_NAMES.get(name) or _E57_NAMES.get(usual_name(name) or "")
        is_count = theirs is not None and theirs.endswith(("Index", "Count", "Invalid"))
        unfit = (is_count and not found.fits(0, 2**32)) or (usual_name(name) in COLOURS and not stream.has_colour)
        if theirs is not None and not theirs.startswith("nor:") and theirs not in places.values() and not unfit:
            places[name] = theirs
    extra = safe_names([name for name in fields if name not in places], (), stream.notes)
    return places | {name: f"{_OWN_EXTENSION[0]}:{own}" for name, own in extra.items()}


def _limits(ranges: dict[str, Any]) -> dict[str, Any]:
    """E57's pairs of bounds, from (lowest, highest) by name."""
    return {name + end: ends[high] for name, ends in ranges.items() for high, end in enumerate(("Minimum", "Maximum"))}


def _write_scan(file: Any, name: str, pose: Transform, stream: Stream) -> None:
    from pye57 import libe57
    from scipy.spatial.transform import Rotation

    fields, summary = stream.eight_bit_fields(), stream.summary
    places = _places(fields, stream)
    normals = [_E57_NAMES[axis] for axis in NORMALS] if summary.has_normals else []
    prototype: dict[str, Any] = dict.fromkeys(CARTESIAN, 0.0)
    prototype |= {axis: libe57.FloatNode(file, 0.0, libe57.E57_SINGLE) for axis in normals}
    prototype["cartesianInvalidState"] = libe57.IntegerNode(file, 0, 0, 2)
    for own, theirs in places.items():
        found = fields[own]
        if found.fits(-(2**53), 2**53) and theirs != "timeStamp" and (found.dtype.kind != "f" or ":" not in theirs):
            low = min(int(found.low), 0)
            prototype[theirs] = libe57.IntegerNode(file, low, low, max(int(found.high), 1))
        else:
            as_float64(own, found, stream.notes)
            single = found.dtype == np.float32 and found.finite
            prototype[theirs] = libe57.FloatNode(file, 0.0, libe57.E57_SINGLE if single else libe57.E57_DOUBLE)

    quaternion = dict(zip("wxyz", np.roll(Rotation.from_matrix(pose.linear.copy()).as_quat(), 1).tolist(), strict=True))
    entries: dict[str, Any] = {
        "guid": f"{{{uuid.uuid4()}}}",
        "name": name,
        "pose": {"rotation": quaternion, "translation": dict(zip("xyz", pose.translation.tolist(), strict=True))},
        "cartesianBounds": _limits(dict(zip("xyz", np.transpose([summary.low, summary.high]).tolist(), strict=True))),
    }
    ranges = {theirs: (fields[own].low, fields[own].high) for own, theirs in places.items()}
    if "intensity" in ranges:
        entries["intensityLimits"] = _limits({"intensity": list(map(float, ranges["intensity"]))})
    if stream.has_colour:
        entries["colorLimits"] = _limits({_E57_NAMES[each]: (0, 255) for each in COLOURS})
    if indices := [each for each in ("row", "column", "return") if f"{each}Index" in ranges]:
        entries["indexBounds"] = _limits({each: list(map(int, ranges[f"{each}Index"])) for each in indices})
    record = _filled(libe57.StructureNode(file), prototype, file)
    points = libe57.CompressedVectorNode(file, record, libe57.VectorNode(file, True))
    file.root()["data3D"].append(_filled(libe57.StructureNode(file), entries | {"points": points}, file))

    arrays = {theirs: np.zeros(min(CHUNK, summary.points)) for theirs in prototype}
    buffers = libe57.VectorSourceDestBuffer()
    for theirs, array in arrays.items():
        buffers.append(libe57.SourceDestBuffer(file, theirs, array, len(array), True, True))
    writer = points.writer(buffers)
    try:
        for chunk in stream.eight_bit_chunks():
            columns = dict(zip(CARTESIAN, chunk.xyz.T, strict=True))
            columns |= {theirs: chunk.fields[own] for own, theirs in places.items()}
            if chunk.normals is not None:
                columns |= dict(zip(normals, chunk.normals.T, strict=True))
            for theirs, values in columns.items():
                arrays[theirs][: len(chunk)] = values
            writer.write(len(chunk))
    finally:
        writer.close()
