"""Reading LAS and LAZ, through laspy."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import GpaError
from gpa.formats.clouds.cloud import CHUNK, NORMALS, Cloud, StoredScan, cut_short, damaged, find_fields, stacked
from gpa.formats.clouds.las_crs import crs_and_units

_SMALLEST_RECORD_HEADER = 54
# LAZ decompresses its own chunks side by side, so it is read in longer runs.
_LAZ_CHUNK = 5 * CHUNK


class LasFields(Mapping[str, NDArray]):
    """The fields of LAS records, unpacked only when asked for."""

    def __init__(self, records: Any, places: dict[str, tuple[str, int | None]]) -> None:
        self._records, self._places = records, places

    def __getitem__(self, name: str) -> NDArray:
        dimension, element = self._places[name]
        values = np.asarray(self._records[dimension])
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
    return [StoredScan(path, read, header.point_count, crs=crs, notes=tuple(notes), las_header=header, units=units)]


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
        for run in reader.chunk_iterator(_LAZ_CHUNK if header.are_points_compressed else CHUNK):
            for start in range(0, len(run), CHUNK):
                records = run[start : start + CHUNK]
                xyz = np.empty((3, len(records)))
                for axis, name in enumerate("XYZ"):
                    np.multiply(records.array[name], header.scales[axis], out=xyz[axis])
                    xyz[axis] += header.offsets[axis]
                turned = stacked([np.asarray(records[name]) for name in normals]) if normals else None
                yield Cloud(xyz.T, LasFields(records, places), turned, records)
            done += len(run)
    if done < count:
        raise cut_short(path, count, done)
