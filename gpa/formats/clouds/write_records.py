"""Writing PLY, PCD and text. A scan goes through Open3D, but a large or merged one is streamed, which it cannot do."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gpa.errors import InputError, in_figures
from gpa.formats.clouds.cloud import COLOURS, NORMALS, Cloud, usual_name
from gpa.formats.clouds.meaning import FieldRange
from gpa.formats.clouds.open3d_io import RESERVED_NAMES, Open3dMissing, open3d, to_tensor
from gpa.formats.clouds.pcd import open_pcd
from gpa.formats.clouds.ply import TYPE_NAMES, open_ply
from gpa.formats.clouds.records import OFFSET_WORDS
from gpa.formats.clouds.stream import Export, Outlet, Stream
from gpa.formats.files import size_of
from gpa.geometry.arrays import Floats
from gpa.geometry.units import METRES

Offset = tuple[float, float, float]
# The types that Open3D writes to PLY, for those that it does not.
_WIDER_FOR_PLY = {"i1": "i4", "i2": "i4", "u4": "f8", "i8": "f8", "u8": "f8"}
_COUNT_WIDTH = 12
_HARMLESS = 1e-5  # metres that float32 may cost
_MOST_TO_HOLD = 5_000_000  # points; Open3D needs about 100 bytes for each
_TAKEN = ("x", "y", "z", *NORMALS, "normal_x", "normal_y", "normal_z", *RESERVED_NAMES)


def safe_names(names: Iterable[str], taken: Iterable[str], notes: list[str], longest: int = 64) -> dict[str, str]:
    """Distinct field names of letters, digits and underscores."""
    used, result = set(taken), {}
    for name in names:
        safe = re.sub(r"\W", "_", name, flags=re.ASCII)
        safe = stem = (safe if re.match("[A-Za-z]", safe) else f"field_{safe}")[:longest]
        number = 1
        while safe in used:
            safe = stem[: longest - 12] + "_original" + (str(number) if number > 1 else "")
            number += 1
        used.add(safe)
        result[name] = safe
        if safe != name:
            notes.append(f"the field {name!r} is written as {safe}")
    return result


def as_float64(name: str, found: FieldRange, notes: list[str]) -> np.dtype:
    if found.dtype.kind != "f" and max(-found.low, found.high) > 2**53:
        notes.append(f"the field {name} is rounded to float64: this format has no 64-bit integers")
    return np.dtype("f8")


def _plan(stream: Stream, suffix: str) -> dict[str, tuple[str, np.dtype]]:
    """Each field's name and type in the file."""
    fields = stream.eight_bit_fields()
    names = safe_names(fields, _TAKEN if stream.has_colour else (*_TAKEN, *COLOURS), stream.notes)
    plan = {}
    for name, found in fields.items():
        wider = _WIDER_FOR_PLY.get(found.dtype.str[1:]) if suffix == ".ply" else None
        kind = as_float64(name, found, stream.notes) if wider == "f8" else np.dtype(wider or found.dtype)
        # PCL takes a field only in the type of its own points.
        is_for_pcl = suffix == ".pcd" and usual_name(name) == "intensity" and max(-found.low, found.high) < 2**24
        plan[name] = names[name], np.dtype("f4") if is_for_pcl else kind
    return plan


def is_streamed(job: Export) -> bool:
    return job.merge or job.offset is not None or sum(each.points for each in job.scans) > _MOST_TO_HOLD


def write_ply_or_pcd(outlet: Outlet, path: Path) -> None:
    if is_streamed(outlet.job):
        write_streamed(outlet.stream(), path, outlet.job.offset)
        return
    stream = outlet.stream(hold=True)
    try:
        o3d = open3d()
    except Open3dMissing as error:
        stream.notes.append(f"{error}. The clouds were written without it, and are complete")
        write_streamed(stream, path)
        return
    cloud = Cloud.joined(list(stream.eight_bit_chunks()))
    plan = _plan(stream, path.suffix.lower())
    fields = {own: cloud.fields[name].astype(kind, copy=False) for name, (own, kind) in plan.items()}
    box = np.array([[extreme(axis) for axis in cloud.xyz.T] for extreme in (np.min, np.max)])
    cloud = replace(
        cloud, xyz=np.ascontiguousarray(cloud.xyz, _coordinate_type(stream, box, path, None)), fields=fields
    )
    _try_the_space(path, cloud)
    o3d.utility.set_verbosity_level(o3d.utility.VerbosityLevel.Error)
    written = o3d.t.io.write_point_cloud(str(path), to_tensor(cloud))
    # Open3D can report success on a full disk.
    try:
        reader = open_ply if path.suffix.lower() == ".ply" else open_pcd
        written = written and [scan.records for scan in reader(path, size_of(path))] == [len(cloud)]
    except InputError:
        written = False
    if not written:
        raise OSError("Open3D could not write it whole")


def _coordinate_type(stream: Stream, box: Floats, path: Path, offset: Offset | None) -> np.dtype:
    """PLY's readers all take float64, and most of PCD's do not."""
    reach = np.abs(box - (offset or 0.0)).max(axis=0).astype("f4")
    cost = float((np.spacing(reach) / 2 * stream.delivery.metres_per_unit).max())
    if offset is not None:
        rounding = f", which rounds them by up to {in_figures(1000 * cost)} mm" * (cost >= _HARMLESS)
        stream.notes.append(f"the points are float32 about the offset {list(offset)}{rounding}; add it to them")
    elif path.suffix.lower() != ".pcd":
        return np.dtype("f8")
    elif cost >= _HARMLESS:
        middle = [
            float(f"{value:.3g}") if abs(value) < 1e3 else round(value, -2) for value in box.mean(axis=0).tolist()
        ]
        stream.notes.append(
            "the PCD is float64, since float32 would cost accuracy so far from the origin. PCL and Open3D's "
            f"io.read_point_cloud cannot read that, though its t.io can; for them, give an offset such as {middle}"
        )
        return np.dtype("f8")
    return np.dtype("f4")


def _try_the_space(path: Path, cloud: Cloud) -> None:
    """On a full disk Open3D prints a line for every block that it fails to write, and no reason."""
    arrays = [cloud.xyz, *cloud.fields.values(), *([] if cloud.normals is None else [cloud.normals])]
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, sum(array.nbytes for array in arrays))


def write_streamed(stream: Stream, path: Path, offset: Offset | None = None) -> None:
    is_ply = path.suffix.lower() == ".ply"
    plan = _plan(stream, path.suffix.lower())
    normals = (NORMALS if is_ply else ("normal_x", "normal_y", "normal_z")) if stream.summary.has_normals else ()
    packed = stream.has_colour and not is_ply
    if packed:
        plan = {name: place for name, place in plan.items() if name not in COLOURS}
    kind = _coordinate_type(stream, np.array([stream.summary.low, stream.summary.high]), path, offset)
    layout = [(name, kind.newbyteorder("<").str) for name in ("x", "y", "z", *normals)] + [("rgb", "<u4")] * packed
    dtype = np.dtype(layout + [(own, kind.newbyteorder("<").str) for own, kind in plan.values()])
    comments = [" ".join([*OFFSET_WORDS, *map(repr, offset)])] if offset else []
    header = partial(_ply_header if is_ply else _pcd_header, comments=comments)
    with path.open("wb") as file:
        file.write(header(dtype, 0))
        for chunk in stream.eight_bit_chunks():
            records = np.empty(len(chunk), dtype)
            columns = dict(zip("xyz", (chunk.xyz - offset if offset else chunk.xyz).T, strict=True))
            columns |= {own: chunk.fields[name] for name, (own, _) in plan.items()}
            if chunk.normals is not None:
                columns |= dict(zip(normals, chunk.normals.T, strict=True))
            if packed:
                red, green, blue = (chunk.fields[name].astype("u4") for name in COLOURS)
                columns["rgb"] = red << 16 | green << 8 | blue
            for name, values in columns.items():
                records[name] = values
            file.write(records.data)
        file.seek(0)
        file.write(header(dtype, stream.written))


def _padding(count: int, times: int) -> str:
    """Keeps the header's length the same, so that it can be written again once the count is known."""
    return " " * (times * (_COUNT_WIDTH - len(str(count))))


def _ply_header(dtype: np.dtype, count: int, comments: list[str]) -> bytes:
    properties = [f"property {TYPE_NAMES[dtype[name].str[1:]]} {name}" for name in dtype.names or ()]
    start = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment gpa {_padding(count, 1)}.",
        *(f"comment {each}" for each in comments),
        f"element vertex {count}",
    ]
    return "\n".join([*start, *properties, "end_header\n"]).encode()


def _pcd_header(dtype: np.dtype, count: int, comments: list[str]) -> bytes:
    names = dtype.names or ()
    lines = [
        f"# .PCD v0.7{_padding(count, 2)}",
        *(f"# {each}" for each in comments),
        "VERSION 0.7",
        "FIELDS " + " ".join(names),
        "SIZE " + " ".join(str(dtype[name].itemsize) for name in names),
        "TYPE " + " ".join(dtype[name].kind.upper() for name in names),
        "COUNT " + " ".join("1" for _ in names),
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n",
    ]
    return "\n".join(lines).encode()


def write_text(outlet: Outlet, path: Path) -> None:
    """Coordinates get six decimals, and more for a cloud smaller than a unit."""
    stream = outlet.stream()
    plan, summary = _plan(stream, ".txt"), stream.summary
    decimals = min(max(6, 6 - math.floor(math.log10(float((summary.high - summary.low).max()) or 1.0))), 17)
    normals = NORMALS if summary.has_normals else ()
    separator, mark = (",", "") if path.suffix.lower() == ".csv" else (" ", "# ")
    units, finer = stream.delivery.units, np.rint(np.log10(stream.delivery.metres_per_unit)).astype(int).clip(0)
    by_axis = zip("xyz", (units.horizontal, units.horizontal, units.vertical), strict=True)
    axes = [axis if units == METRES else f"{axis}[{unit.name.replace(' ', '_')}]" for axis, unit in by_axis]
    forms = [f"%.{min(decimals + more, 17)}f" for more in finer] + ["%.9f"] * len(normals)
    forms += ["%.9g" if kind == "f4" else "%r" for _, kind in plan.values()]
    form = separator.join(forms) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(mark + separator.join([*axes, *normals, *(own for own, _ in plan.values())]) + "\n")
        for chunk in stream.eight_bit_chunks():
            columns = [*chunk.xyz.T, *(() if chunk.normals is None else chunk.normals.T)]
            columns += [chunk.fields[name] for name in plan]
            file.write("".join(map(form.__mod__, zip(*(column.tolist() for column in columns), strict=True))))
