"""Writing LAS and LAZ, with new offsets and a scale fine enough to lose nothing that was measured."""

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError
from gpa.formats.clouds.cloud import Cloud, plain_name, usual_name
from gpa.formats.clouds.las import DESCRIPTORS, OF_THE_HEADER, SYNTHETIC, TIME_ORIGIN, field_places, still_holds
from gpa.formats.clouds.las_descriptors import no_data_values, restore_descriptors
from gpa.formats.clouds.stream import Outlet, Stream
from gpa.formats.clouds.write_records import safe_names
from gpa.geometry.crs import Crs
from gpa.geometry.units import METRES

COARSEST_SCALE = 1e-4
_LARGEST_INTEGER = 2**31 - 1
_FIRST_NEW_FORMAT = 6
_NORMALS = ("NormalX", "NormalY", "NormalZ")

_Filler = Callable[[Any, Cloud], None]


class OutsideTheBox(InputError):
    """A point does not fit the integers chosen from its file's header."""


def same_records(headers: list[Any]) -> bool:
    """Whether records can be copied whole from all of these files into one."""

    def described(header: Any) -> list[tuple]:
        extra = [(each.name, str(each.scales), str(each.offsets)) for each in header.point_format.extra_dimensions]
        return [(header.point_format.id, header.point_format.dtype(), str(no_data_values(header))), *extra]

    return all(each is not None and described(each) == described(headers[0]) for each in headers)


def write_las(outlet: Outlet, path: Path) -> None:
    copyable = same_records([placed.scan.las_header for placed in outlet.job.scans])
    try:
        _write(outlet.stream(from_headers=copyable and outlet.job.may_copy_records), path, outlet.kept)
    except OutsideTheBox:
        _write(outlet.stream(), path, outlet.kept)


def _write(stream: Stream, path: Path, kept: dict[str, set[str]]) -> None:
    import laspy
    import lazrs

    crs = stream.delivery.crs
    header, fill = _copying(stream, crs) if stream.from_headers else _building(stream)
    header.generating_software = "gpa"
    header.offsets, header.scales = _grid(stream)
    sources = [placed.scan.las_header for placed in stream.scans if placed.scan.las_header is not None]
    _describe(header, stream, sources, kept)
    if crs is not None:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(_wkt(crs, stream.notes)))
    if crs is not None or header.point_format.id >= _FIRST_NEW_FORMAT:
        header.global_encoding.wkt = True

    try:
        with (
            path.open("wb+") as file,
            laspy.open(file, "w", header=header, do_compress=path.suffix.lower() == ".laz", closefd=False) as writer,
        ):
            for chunk in stream.chunks():
                array = _records_for(chunk, header.point_format.dtype(), stream.from_headers)
                records = laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)
                fill(records, chunk)
                for axis, name in enumerate("XYZ"):
                    steps = chunk.xyz[:, axis] - header.offsets[axis]
                    steps /= header.scales[axis]
                    if not max(-steps.min(), steps.max()) < _LARGEST_INTEGER:
                        raise OutsideTheBox(
                            f"{stream.scans[0].scan.path}: points lie far outside the box in its header"
                        )
                    array[name] = np.rint(steps, out=steps)
                writer.write_points(records)
    except lazrs.LazrsError as error:
        raise OSError(str(error)) from None
    with path.open("rb+") as file:
        restore_descriptors(file, sources if stream.from_headers else [], field_places(header.point_format)[1] or [])


def _describe(header: Any, stream: Stream, sources: list[Any], kept: dict[str, set[str]]) -> None:
    """What the scans' own headers say is kept where they all say it."""
    timed = [each.scan for each in stream.scans if each.scan.meaning.time_origin is not None]
    header.global_encoding.gps_time_type = bool(timed)
    if timed and any(
        not source.global_encoding.gps_time_type and "gps_time" in source.point_format.dimension_names
        for source in sources
    ):
        stream.notes.append(
            "the merged scans count GPS time differently (week time and standard time); the values are kept"
        )
    carried = {TIME_ORIGIN, "intensityLimits", *[DESCRIPTORS] * stream.from_headers}
    for words, attribute in OF_THE_HEADER.items() if len(sources) == len(stream.scans) else ():
        if len({getattr(source, attribute) for source in sources}) == 1:
            setattr(header, attribute, getattr(sources[0], attribute))
            carried.add(words)
    if any(source.global_encoding.synthetic_return_numbers for source in sources):
        header.global_encoding.synthetic_return_numbers = True
        carried.add(SYNTHETIC)
    if len(stream.scans) == len(sources) == 1:
        header.vlrs.extend(filter(still_holds, sources[0].vlrs))
        extended = {each.user_id for each in sources[0].evlrs or []}
        carried |= {f"the records of {each.user_id}" for each in sources[0].vlrs if each.user_id not in extended}
    for placed in stream.scans:
        kept[placed.name] = carried | ({"acquisitionStart"} if placed.scan in timed else set())


def _wkt(crs: Crs, notes: list[str]) -> str:
    """LAS 1.4 asks for the first version, which cannot say every CRS."""
    import pyproj

    try:
        return str(crs.whole.to_wkt("WKT1_GDAL"))
    except pyproj.exceptions.CRSError:
        notes.append(
            f"{crs.name} has no WKT1, which LAS asks for; it is written as WKT2, which older programs do not read"
        )
        return str(crs.whole.to_wkt())


def _grid(stream: Stream) -> tuple[NDArray, NDArray]:
    """Offsets at the centre; a scale of 0.1 mm, or finer for a small cloud or a finer source."""
    # In powers of ten near a metre, so that degrees get fine steps too.
    per_unit = 10.0 ** np.ceil(np.log10(stream.delivery.metres_per_unit) - 0.1)
    low, high = stream.summary.low * per_unit, stream.summary.high * per_unit
    extent = max(float((high - low).max()), 1e-3)
    wanted = min(COARSEST_SCALE, max(10.0 ** math.floor(math.log10(extent) - 5), 1e-9))
    for placed in stream.scans:
        if placed.scan.las_header is not None:
            finest = np.abs(placed.scan.las_header.scales * (placed.scan.units or METRES).sizes).min()
            wanted = min(
                wanted,
                10.0 ** math.floor(math.log10(finest * per_unit[2] / stream.delivery.units.vertical.size) + 1e-9),
            )
    step = 10.0 ** min(math.floor(math.log10(extent)) - 2, 0)
    scale = max(wanted, 10.0 ** math.ceil(math.log10((extent / 2 + step) * 1.01 / _LARGEST_INTEGER)))
    if scale > COARSEST_SCALE:
        stream.notes.append(
            f"the cloud spans {extent:.6g}, so LAS can hold it only in steps of {scale:g}; PLY or E57 keep more"
        )
    return np.round((low + high) / 2 / step) * step / per_unit, scale / per_unit


def _records_for(chunk: Cloud, dtype: np.dtype, copying: bool) -> NDArray:
    if not copying:
        return np.zeros(len(chunk), dtype)
    source = chunk.las_records.array
    if source.dtype == dtype and source.flags.writeable:
        return source
    array = np.empty(len(chunk), dtype)
    array.view("u1").reshape(len(chunk), -1)[:, : source.itemsize] = source.view("u1").reshape(len(chunk), -1)
    return array


def _copying(stream: Stream, crs: Crs | None) -> tuple[Any, _Filler]:
    import laspy

    source = stream.scans[0].scan.las_header
    fits_old_version = crs is None and stream.summary.points < 2**32
    version = max(str(source.version), "1.2") if fits_old_version else "1.4"
    header = laspy.LasHeader(version=version, point_format=copy.deepcopy(source.point_format))
    scan_dimension = stream.scan_field
    if stream.scan_field is not None:
        taken = header.point_format.dimension_names
        scan_dimension = safe_names([stream.scan_field], taken, stream.notes, 32)[stream.scan_field]
        header.add_extra_dim(laspy.ExtraBytesParams(scan_dimension, stream.summary.fields[stream.scan_field].dtype))
    normals = field_places(source.point_format)[1]

    def fill(records: Any, chunk: Cloud) -> None:
        if stream.scan_field is not None:
            records[scan_dimension] = chunk.fields[stream.scan_field]
        if normals is not None and chunk.normals is not None:
            for name, values in zip(normals, chunk.normals.T, strict=True):
                records[name] = values

    return header, fill


def _building(stream: Stream) -> tuple[Any, _Filler]:
    """A field goes into the standard dimension of its name if its values fit, and otherwise into extra bytes."""
    import laspy

    fields = stream.summary.fields
    header = laspy.LasHeader(version="1.4", point_format=(8 if "nir" in fields else 7) if stream.has_colour else 6)
    standard = {plain_name(each.name): each for each in header.point_format.dimensions if each.name not in "XYZ"}
    places: dict[str, str] = {}
    for name in sorted(fields, key=lambda name: name not in header.point_format.dimension_names):
        dimension = standard.get(plain_name(usual_name(name) or name))
        if dimension is None or dimension.name in places.values():
            continue
        if dimension.name == "gps_time" or fields[name].fits(dimension.min, dimension.max):
            places[name] = dimension.name
    reserved = [*header.point_format.dimension_names, "x", "y", "z", *_NORMALS]
    extra = safe_names([name for name in fields if name not in places], reserved, stream.notes, 32)
    dimensions = [laspy.ExtraBytesParams(own, fields[name].dtype) for name, own in extra.items()]
    dimensions += [laspy.ExtraBytesParams(name, "f4") for name in _NORMALS if stream.summary.has_normals]
    if dimensions:
        header.add_extra_dims(dimensions)
    kinds = {each.name: each.dtype or np.dtype("u1") for each in header.point_format.dimensions}

    def fill(records: Any, chunk: Cloud) -> None:
        for name in ("return_number", "number_of_returns"):
            records[name] = np.ones(len(chunk), "u1")
        for name, own in (places | extra).items():
            records[own] = chunk.fields[name].astype(kinds[own], copy=False)
        if chunk.normals is not None:
            for name, values in zip(_NORMALS, chunk.normals.T, strict=True):
                records[name] = values

    return header, fill
