"""Reading LAS and LAZ, through laspy."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from gpa.errors import GpaError
from gpa.formats.clouds.cloud import CHUNK, NORMALS, Cloud, StoredScan, cut_short, damaged, find_fields, stacked
from gpa.formats.clouds.las_crs import crs_and_units
from gpa.formats.clouds.las_descriptors import no_data_values
from gpa.formats.clouds.meaning import ADJUSTED_GPS_TIME, WORD, Meaning

TIME_ORIGIN, DESCRIPTORS = "that its times are adjusted standard GPS time", "the descriptors of its extra bytes"
SYNTHETIC = "that its returns are synthetic"
OF_THE_HEADER = {
    "the project GUID": "uuid",
    "the file source ID": "file_source_id",
    "the system identifier": "system_identifier",
    "the creation date": "creation_date",
}
_STALE_RECORDS = ("LASF_Projection", "liblas", "copc", "laszip encoded", "LAStools")
_CLASS_NAMES, _DESCRIPTION = 0, 3
_SMALLEST_RECORD_HEADER = 54
# LAZ decompresses its own chunks side by side, so it is read in longer runs.
_LAZ_CHUNK = 5 * CHUNK


class LasFields(Mapping[str, NDArray]):
    """The fields of LAS records, unpacked only when asked for. A value that stands for no data is NaN."""

    def __init__(self, records: Any, places: dict[str, tuple[str, int | None]], no_data: dict[str, NDArray]) -> None:
        self._records, self._places, self._no_data = records, places, no_data

    def __getitem__(self, name: str) -> NDArray:
        dimension, element = self._places[name]
        values = np.asarray(self._records[dimension])
        if dimension in self._no_data:
            values = np.where(self._records.array[dimension] == self._no_data[dimension], np.nan, values)
        return values if element is None else values[:, element]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def field_places(point_format: Any) -> tuple[dict[str, tuple[str, int | None]], list[str] | None]:
    """For each field its dimension and element, and the dimensions that hold normals."""
    normals = find_fields([each.name for each in point_format.extra_dimensions if each.num_elements == 1], NORMALS)
    places: dict[str, tuple[str, int | None]] = {}
    for each in point_format.dimensions:
        if each.num_elements > 1:
            places |= {f"{each.name}_{index}": (each.name, index) for index in range(each.num_elements)}
        elif each.name not in ("X", "Y", "Z", *(normals or ())):
            places[each.name] = (each.name, None)
    return places, normals


@contextmanager
def _reading(path: Path, fault: str) -> Iterator[None]:
    try:
        yield
    except (GpaError, KeyboardInterrupt, GeneratorExit, SystemExit):
        raise
    except BaseException as error:  # a panic in the LAZ decoder is no Exception
        raise damaged(path, f"{fault} ({str(error)[:80] or type(error).__name__})") from None


def open_las(path: Path, size: int) -> list[StoredScan]:
    import laspy

    _check_record_counts(path, size)
    with _reading(path, "its header cannot be read"), path.open("rb") as file:
        header = laspy.LasHeader.read_from(file)
        if header.are_points_compressed:
            _check_chunk_table(file, path, size, header)
        else:
            end = min(size, header.start_of_first_evlr) if header.number_of_evlrs else size
            found = max(end - header.offset_to_point_data, 0) // header.point_format.size
            if found < header.point_count:
                raise cut_short(path, header.point_count, found)
        end_of_records = header.start_of_first_evlr + _SMALLEST_RECORD_HEADER * header.number_of_evlrs
        if header.number_of_evlrs and end_of_records > size:
            raise cut_short(path, header.number_of_evlrs, "fewer", "extended records")
        header.read_evlrs(file)
    if not (np.isfinite([*header.scales, *header.offsets]).all() and header.scales.all()):
        raise damaged(path, "its scales or offsets are not usable numbers")
    notes = []
    if header.point_format.has_waveform_packet:
        notes.append(f"{path}: its waveform packets are not carried over, and their directions are not turned")
    read = partial(_chunks, path, header.point_count)
    crs, units = crs_and_units(header)
    scan = StoredScan(path, read, header.point_count, crs=crs, notes=tuple(notes), las_header=header, units=units)
    is_standard_time = header.global_encoding.gps_time_type and "gps_time" in header.point_format.dimension_names
    meaning = Meaning(WORD, time_origin=ADJUSTED_GPS_TIME if is_standard_time else None)
    return [replace(scan, meaning=meaning, extras=_extras(header, meaning))]


def still_holds(record: Any) -> bool:
    """Not a record that describes the old coordinates or the old encoding."""
    is_format_record = record.user_id == "LASF_Spec" and record.record_id not in (_CLASS_NAMES, _DESCRIPTION)
    return record.user_id not in _STALE_RECORDS and not is_format_record


def _extras(header: Any, meaning: Meaning) -> tuple[str, ...]:
    stated = {
        **{
            words: getattr(header, name) not in (0, "", "OTHER", None, UUID(int=0))
            for words, name in OF_THE_HEADER.items()
        },
        SYNTHETIC: header.global_encoding.synthetic_return_numbers,
        TIME_ORIGIN: meaning.time_origin,
        DESCRIPTORS: any(header.point_format.extra_dimensions),
    }
    records = {f"the records of {each.user_id}" for each in (*header.vlrs, *(header.evlrs or [])) if still_holds(each)}
    return (*(name for name, value in stated.items() if value), *sorted(records))


def _check_record_counts(path: Path, size: int) -> None:
    """laspy would believe any count of variable-length records."""
    with path.open("rb") as file:
        start = file.read(104)
    if len(start) < 104 or not start.startswith(b"LASF"):
        raise damaged(path, "it does not start with a LAS header")
    offset, records = struct.unpack("<II", start[96:104])
    if offset > size or records * _SMALLEST_RECORD_HEADER > offset:
        raise damaged(path, f"its header and records should take {offset} bytes, but the file has {size}")


def _check_chunk_table(file: Any, path: Path, size: int, header: Any) -> None:
    import lazrs

    if header.point_count == 0:
        return
    file.seek(header.offset_to_point_data)
    (table,) = struct.unpack("<q", file.read(8).ljust(8, b"\x7f"))
    if table >= size:
        raise cut_short(path, header.point_count, f"only {size} of their {table} compressed bytes")
    if table > 0:
        file.seek(table + 4)
        if struct.unpack("<I", file.read(4).ljust(4, b"\xff"))[0] > size:
            raise damaged(path, "its table of compressed chunks is wrong")
        file.seek(header.offset_to_point_data)
        chunks = lazrs.read_chunk_table(file, lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data))
        if (most := sum(points for points, _ in chunks)) < header.point_count:
            raise cut_short(path, header.point_count, f"at most {most}")


def _chunks(path: Path, count: int) -> Iterator[Cloud]:
    import laspy

    done = 0
    with (
        _reading(path, f"of the {count} points that its header promises, some cannot be read"),
        laspy.open(path) as reader,
    ):
        header = reader.header
        places, normals = field_places(header.point_format)
        no_data = no_data_values(header)
        for run in reader.chunk_iterator(_LAZ_CHUNK if header.are_points_compressed else CHUNK):
            for start in range(0, len(run), CHUNK):
                records = run[start : start + CHUNK]
                xyz = np.empty((3, len(records)))
                for axis, name in enumerate("XYZ"):
                    np.multiply(records.array[name], header.scales[axis], out=xyz[axis])
                    xyz[axis] += header.offsets[axis]
                turned = stacked([np.asarray(records[name]) for name in normals]) if normals else None
                yield Cloud(xyz.T, LasFields(records, places, no_data), turned, records)
            done += len(run)
    if done < count:
        raise cut_short(path, count, done)
