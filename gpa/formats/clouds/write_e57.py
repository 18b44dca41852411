"""Writing E57: every scan in one file, as local points with a pose. pye57's own writer rounds to float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpa.errors import counted
from gpa.formats.clouds import e57_tree as tree
from gpa.formats.clouds.cloud import COLOURS, NORMALS, Cloud, usual_name
from gpa.formats.clouds.copy_e57 import Copier, Moved
from gpa.formats.clouds.e57 import CARTESIAN, FIELD_NAMES, STATES, first_line
from gpa.formats.clouds.e57_pages import fill_with_records
from gpa.formats.clouds.las import TIME_ORIGIN
from gpa.formats.clouds.meaning import FieldRange, usual_range
from gpa.formats.clouds.stream import IS_VALID, Export, Outlet, Placed, Stream
from gpa.formats.clouds.write_records import as_float64, safe_names
from gpa.geometry.transform import Transform, nearest_rotation
from gpa.geometry.units import METRES

_BEYOND_A_SCAN = 1e4  # metres from its origin, which is then no station
_ROUNDING = 1e-5  # a pose that was written with six decimals is off a rotation by less
_CELL = ("rowIndex", "columnIndex")
_NORMALS_EXTENSION = ("nor", "http://www.libe57.org/E57_NOR_surface_normals.txt")
_OWN_EXTENSION = ("gpa", "urn:gpa:e57:extra-fields")
_E57_NAMES = {ours: theirs for theirs, ours in FIELD_NAMES.items()} | {"gps_time": "timeStamp"}


def split_pose(transform: Transform) -> tuple[Transform, Transform]:
    """A rigid pose, which is all that E57 can store, and the scaling that must go into the points."""
    rotation = nearest_rotation(transform.linear)
    rest = rotation.T @ transform.linear
    local = Transform.identity() if np.abs(rest - np.eye(3)).max() < 1e-13 else Transform.from_parts(rest, np.zeros(3))
    return Transform.from_parts(rotation, transform.translation), local


def is_only_posed(job: Export, placed: Placed) -> bool:
    """Whether a scan's records can stay as they are."""
    is_rigid = split_pose(placed.transform)[1] == Transform.identity()
    return placed.scan.is_e57 and job.voxel is None and job.delivery.grid.is_the_frame and is_rigid


@contextmanager
def created(path: Path) -> Iterator[Any]:
    from pye57 import libe57

    file = None
    try:
        path.touch()
        yield (file := libe57.ImageFile(str(path), "w"))
        file.close()
    except libe57.E57Exception as error:
        raise OSError(first_line(error)) from None
    finally:
        if file is not None and file.isOpen():
            file.cancel()


def write_e57(outlet: Outlet, path: Path) -> None:
    from pye57 import libe57

    with created(path) as file:
        for prefix, uri in (("", libe57.E57_V1_0_URI), _NORMALS_EXTENSION, _OWN_EXTENSION):
            file.extensionsAdd(prefix, uri)
        entries = {
            "formatName": "ASTM E57 3D Imaging Data File",
            "guid": tree.new_guid(),
            "versionMajor": libe57.E57_FORMAT_MAJOR,
            "versionMinor": libe57.E57_FORMAT_MINOR,
            "e57LibraryVersion": libe57.E57_LIBRARY_ID,
            "coordinateMetadata": crs.wkt if (crs := outlet.job.delivery.crs) else "",
            "data3D": libe57.VectorNode(file, True),
            "images2D": libe57.VectorNode(file, True),
        }
        tree.filled(file.root(), entries, file)
        if outlet.job.merge:
            _write_scan(file, outlet.job.path.stem, Transform.identity(), outlet.stream(), outlet)
        copier = Copier(outlet, file)
        for placed in () if outlet.job.merge else outlet.job.scans:
            name, moved = _name(outlet, placed), _posed(outlet, placed)
            if placed.scan.is_e57 and outlet.job.voxel is None:
                copier.copy_scan(placed, name, moved)
            elif outlet.job.delivery.is_the_frame:
                _write_scan(
                    file,
                    name,
                    moved.pose,
                    outlet.stream([replace(placed, transform=split_pose(placed.transform)[1])]),
                    outlet,
                )
                outlet.samples.update(
                    {own: moved.pose.apply(xyz) for own, xyz in outlet.samples.items() if own == placed.name}
                )
            else:
                _write_scan(file, name, moved.pose, outlet.stream([placed], then=moved.pose.inverse()), outlet)
        copier.copy_the_rest()
    if copier.to_fill:
        fill_with_records(path, copier.to_fill)


def _name(outlet: Outlet, placed: Placed) -> str:
    """A job's scans have the names that its results use."""
    if placed.scan.name not in (None, placed.name) and not outlet.job.keeps_stored_names:
        outlet.notes.append(f"{placed.scan.path}: its scan {placed.scan.name!r} is written as {placed.name}")
    return (outlet.job.keeps_stored_names and placed.scan.name) or placed.name


def _posed(outlet: Outlet, placed: Placed) -> Moved:
    delivery, units = outlet.job.delivery, placed.scan.units or METRES
    if not delivery.is_the_frame:
        outlet.notes.append("E57 poses are rigid, so the grid's scale and curvature are applied to the local points")
        place = next(placed.scan.chunks(), Cloud(np.zeros((1, 3)))).xyz[:1] * units.sizes
        place = place * (np.abs(place).max() > _BEYOND_A_SCAN)
        pose = split_pose(Transform(delivery.tangents(placed.transform.matrix[None], place)[0]))[0]
        return Moved(pose, lambda chunk: chunk.delivered(delivery, placed.transform, units).moved(pose.inverse()))
    pose, local = split_pose(placed.transform)
    if np.abs(local.linear - np.eye(3)).max() > _ROUNDING:
        outlet.notes.append("E57 poses are rigid, so each scan's scale is applied to its local points")
    return Moved(pose, None if local == Transform.identity() else partial(Cloud.moved, transform=local))


def _places(fields: dict[str, FieldRange], stream: Stream, *, is_one_scan: bool) -> dict[str, str]:
    """Rows and columns are cells of one scan's grid, so those of merged scans become fields of no meaning."""
    places: dict[str, str] = {}
    for name, found in fields.items():
        theirs = _E57_NAMES.get(name) or _E57_NAMES.get(usual_name(name) or "")
        is_count = theirs is not None and theirs.endswith(("Index", "Count", "Invalid"))
        unfit = (is_count and not found.fits(0, 2**32)) or (usual_name(name) in COLOURS and not stream.has_colour)
        unfit |= theirs in _CELL and not is_one_scan
        if theirs is not None and not theirs.startswith("nor:") and theirs not in places.values() and not unfit:
            places[name] = theirs
    if not is_one_scan and "row_index" in fields:
        stream.notes.append("a merged scan has no grid, so the rows and columns are kept only as gpa's own fields")
    extra = safe_names([name for name in fields if name not in places], (), stream.notes)
    return places | {name: f"{_OWN_EXTENSION[0]}:{own}" for name, own in extra.items()}


def _field_node(file: Any, name: str, theirs: str, found: FieldRange, notes: list[str]) -> Any:
    from pye57 import libe57

    if found.fits(-(2**53), 2**53) and theirs != "timeStamp" and (found.dtype.kind != "f" or ":" not in theirs):
        low = min(int(found.low), 0)
        return libe57.IntegerNode(file, low, low, max(int(found.high), 1))
    as_float64(name, found, notes)
    return libe57.FloatNode(file, 0.0, libe57.E57_SINGLE if found.dtype == "f4" and found.finite else libe57.E57_DOUBLE)


def _description(stream: Stream, ranges: dict[str, FieldRange]) -> dict[str, Any]:
    """`ranges` are by E57's names."""
    box, entries = np.transpose([stream.summary.low, stream.summary.high]).tolist(), dict[str, Any]()
    entries["cartesianBounds"] = tree.limits(dict(zip("xyz", box, strict=True)))
    if "intensity" in ranges:
        own = next(filter(None, (placed.scan.meaning.intensity for placed in stream.scans)), None)
        scale = stream.conventions.intensity or own or usual_range(ranges["intensity"].low, ranges["intensity"].high)
        entries["intensityLimits"] = tree.limits({"intensity": scale})
    if stream.has_colour:
        entries["colorLimits"] = tree.limits({_E57_NAMES[each]: (0, 255) for each in COLOURS})
    if indices := {each: ranges[f"{each}Index"] for each in ("row", "column", "return") if f"{each}Index" in ranges}:
        entries["indexBounds"] = tree.limits({each: (int(own.low), int(own.high)) for each, own in indices.items()})
    if "timeStamp" in ranges and len({each.scan.meaning.time_origin is None for each in stream.scans}) > 1:
        stream.notes.append("some of the merged scans do not say when their times start, so the merged one does not")
    elif "timeStamp" in ranges and stream.conventions.time_origin is not None:
        entries["acquisitionStart"] = {"dateTimeValue": stream.conventions.time_origin, "isAtomicClockReferenced": 0}
    return entries


def _write_scan(file: Any, name: str, pose: Transform, stream: Stream, outlet: Outlet) -> None:
    from pye57 import libe57

    fields, is_one_scan = stream.eight_bit_fields(), len(stream.scans) == 1
    grid = stream.scans[0].scan.meaning.grid if is_one_scan and stream.voxel is None else None
    for own, count in zip(("row_index", "column_index"), grid or (), strict=False):
        fields[own] = replace(fields[own], low=0, high=count - 1)
    places = _places(fields, stream, is_one_scan=is_one_scan)
    normals = [_E57_NAMES[axis] for axis in NORMALS] if stream.summary.has_normals else []
    prototype: dict[str, Any] = dict.fromkeys(CARTESIAN, 0.0)
    prototype |= {axis: libe57.FloatNode(file, 0.0, libe57.E57_SINGLE) for axis in normals}
    prototype[STATES[0]] = libe57.IntegerNode(file, 0, 0, 2)
    prototype |= {theirs: _field_node(file, own, theirs, fields[own], stream.notes) for own, theirs in places.items()}

    entries = {"guid": tree.new_guid(), "name": name, "pose": tree.pose_entry(pose)}
    entries |= _description(stream, {theirs: fields[own] for own, theirs in places.items()})
    points = tree.empty_records(prototype, file)
    file.root()["data3D"].append(tree.filled(libe57.StructureNode(file), entries | {"points": points}, file))
    outlet.kept.update({placed.name: {*entries, TIME_ORIGIN} for placed in stream.scans})
    with tree.RecordWriter(points, list(prototype), file) as writer:
        for chunk in stream.eight_bit_chunks(with_empty_cells=bool(grid)):
            columns = dict(zip(CARTESIAN, chunk.xyz.T, strict=True))
            columns |= {theirs: chunk.fields[own] for own, theirs in places.items()}
            if chunk.normals is not None:
                columns |= dict(zip(normals, chunk.normals.T, strict=True))
            if grid:
                is_valid = chunk.fields[IS_VALID]
                columns = {each: own if each in _CELL else np.where(is_valid, own, 0) for each, own in columns.items()}
                columns[STATES[0]] = np.where(is_valid, 0, 2)
            writer.write(columns)
    if grid and (empty := grid[0] * grid[1] - stream.written):
        stream.notes.append(
            f"{stream.scans[0].scan.path}: {counted(empty, 'cell')} without a return kept, marked as invalid"
        )
