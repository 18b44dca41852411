"""Reading PCD: text, binary and LZF-compressed."""

import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpa.formats.clouds.cloud import CHUNK, COLOURS, Cloud, StoredScan, cut_short, damaged
from gpa.formats.clouds.lines import LONGEST_LINE, Lines, skip_lines
from gpa.formats.clouds.records import (
    MOST_FIELDS,
    RecordReader,
    binary_records,
    columns_of,
    header_lines,
    meaning_of,
    record_type,
    stated_offset,
    text_records,
    whole_number,
)
from gpa.geometry.arrays import Floats

_TYPES = {"F4", "F8", *(f"{kind}{size}" for kind in "IU" for size in (1, 2, 4, 8))}
_PACKED_COLOURS = ("rgb", "rgba")
_PADDING = "_"
# LZF's longest match is 264 bytes, written in three.
_BEST_LZF_RATIO = 88

_NO_VIEWPOINT = r"(-?0(\.0*)? ){3}1(\.0*)?( -?0(\.0*)?){3}"


def open_pcd(path: Path, size: int) -> list[StoredScan]:
    with path.open("rb") as file:
        header, line = _header(file, path)
        dtype, count, offset = _record(header, path), _count(header, path), file.tell()
        columns: RecordReader
        match header["DATA"][1]:
            case ["ascii"]:
                as_bits = _has_whole_colours(file.read(LONGEST_LINE), dtype)
                file.seek(offset)
                found = skip_lines(file, count, path)
                columns = partial(_text, Lines(path, offset, line + 1, len(dtype.names or ()), count), dtype, as_bits)
            case ["binary"]:
                found = (size - offset) // dtype.itemsize
                columns = partial(binary_records, path, offset, dtype, count)
            case ["binary_compressed"]:
                found = _compressed_count(file, path, size, dtype, count)
                columns = partial(_compressed, path, offset, dtype, count)
            case other:
                raise damaged(path, f"DATA {' '.join(other)[:30]} is not a PCD encoding", line)
    if found < count:
        raise cut_short(path, count, found)
    viewpoint, extras = header.get("VIEWPOINT", (0, []))[1], []
    if viewpoint and not re.fullmatch(_NO_VIEWPOINT, " ".join(viewpoint)):
        extras.append("its VIEWPOINT, which says where the sensor stood and is not applied to the points")
    if (rows := " ".join(header.get("HEIGHT", (0, ["1"]))[1])) not in ("0", "1", str(count)):
        extras.append(f"its grid of {rows} rows")
    read = partial(_clouds, path, columns, stated_offset(header.get("#", (0, []))[1]))
    return [StoredScan(path, read, count, meaning=meaning_of(dtype), extras=tuple(extras))]


def _has_whole_colours(start: bytes, dtype: np.dtype) -> bool:
    """PCL writes the packed bits as a whole number, though it declares a float. Older files write that float."""
    columns = [index for index, name in enumerate(dtype.names or ()) if name in _PACKED_COLOURS]
    rows = [row for line in start.splitlines() if len(row := line.split()) == len(dtype.names or ())]
    return all(row[column].isdigit() or row[column].lower() == b"nan" for row in rows for column in columns)


def _header(file: BinaryIO, path: Path) -> tuple[dict[str, tuple[int, list[str]]], int]:
    header = {}
    for number, words in header_lines(file, path):
        if words[:1] == ["#"] and stated_offset(words[1:]) is not None:
            header["#"] = (number, words[1:])
        elif words and not words[0].startswith("#"):
            header[words[0].upper().replace("COLUMNS", "FIELDS")] = (number, words[1:])
        if "DATA" in header:
            break
    return header, number


def _record(header: dict[str, tuple[int, list[str]]], path: Path) -> np.dtype:
    if missing := [key for key in ("FIELDS", "SIZE", "TYPE") if key not in header]:
        raise damaged(path, f"the header has no {missing[0]} line")
    line, names = header["FIELDS"]
    sizes, kinds, counts = header["SIZE"][1], header["TYPE"][1], header.get("COUNT", (0, ["1"] * len(names)))[1]
    if not len(names) == len(sizes) == len(kinds) == len(counts):
        raise damaged(path, "FIELDS, SIZE, TYPE and COUNT differ in length", line)
    fields: list[tuple[str, str]] = []
    for name, size, kind, word in zip(names, sizes, kinds, counts, strict=True):
        repeats = whole_number(word, path, line)
        if kind + size not in _TYPES or len(fields) + repeats > MOST_FIELDS:
            raise damaged(path, f"the field {name[:30]} has type {kind[:9]}{size[:9]} and count {repeats}", line)
        for index in range(repeats):
            own = f"{_PADDING} {len(fields)}" if name == _PADDING else name if repeats == 1 else f"{name}[{index}]"
            fields.append((own, f"<{kind.lower()}{size}"))
    return record_type(fields, path)


def _count(header: dict[str, tuple[int, list[str]]], path: Path) -> int:
    given = {
        key: whole_number(" ".join(header[key][1]), path, header[key][0])
        for key in ("POINTS", "WIDTH", "HEIGHT")
        if key in header
    }
    grid = given["WIDTH"] * given.get("HEIGHT", 1) if "WIDTH" in given else None
    count = given.get("POINTS", grid)
    if count is None:
        raise damaged(path, "the header has no POINTS line")
    if grid and grid != count:
        raise damaged(path, f"POINTS promises {count} points, but WIDTH × HEIGHT is {grid}", header["POINTS"][0])
    return count


def _compressed_count(file: BinaryIO, path: Path, size: int, dtype: np.dtype, count: int) -> int:
    if count == 0:
        return 0
    sizes = file.read(8)
    packed, unpacked = struct.unpack("<II", sizes) if len(sizes) == 8 else (1, 0)
    if packed > size - file.tell():
        raise cut_short(path, count, f"only {size - file.tell()} of their {packed} compressed bytes")
    if unpacked > _BEST_LZF_RATIO * packed or unpacked > count * dtype.itemsize:
        raise damaged(path, "the sizes of its compressed data do not match its header")
    return unpacked // dtype.itemsize


def _compressed(path: Path, offset: int, dtype: np.dtype, count: int) -> Iterator[dict[str, NDArray]]:
    import lzf

    if count == 0:
        return
    with path.open("rb") as file:
        file.seek(offset)
        packed, unpacked = struct.unpack("<II", file.read(8))
        try:
            data = lzf.decompress(file.read(packed), unpacked)
        except ValueError:
            data = None
    if data is None or len(data) != unpacked:
        raise damaged(path, "its compressed data does not unpack")
    # Stored field by field, each with its repeats side by side.
    records, place = np.empty(count, dtype), 0
    for names in _repeats(list(dtype.names or ())):
        values = np.frombuffer(data, dtype[names[0]], count * len(names), place).reshape(count, -1)
        for index, name in enumerate(names):
            records[name] = values[:, index]
        place += values.nbytes
    for start in range(0, count, CHUNK):
        yield columns_of(records[start : start + CHUNK])


def _repeats(names: list[str]) -> list[list[str]]:
    groups: list[list[str]] = []
    for name in names:
        if groups and name.endswith(f"[{len(groups[-1])}]") and groups[-1][0] == name.rsplit("[", 1)[0] + "[0]":
            groups[-1].append(name)
        else:
            groups.append([name])
    return groups


def _text(lines: Lines, dtype: np.dtype, as_bits: bool) -> Iterator[dict[str, NDArray]]:
    for columns in text_records(lines, dtype):
        for name in _PACKED_COLOURS:
            if name in columns and (values := columns[name]).dtype.kind == "f":
                whole = as_bits & (values >= 1) & (values < 2**32) & (values == np.floor(values))
                with np.errstate(over="ignore"):
                    bits = values.astype("f4").view("u4")
                columns[name] = np.where(whole, np.where(whole, values, 0).astype("u4"), bits)
        yield columns


def _clouds(path: Path, chunks: RecordReader, origin: Floats | None) -> Iterator[Cloud]:
    for chunk in chunks():
        columns: dict[str, NDArray] = {}
        for name, values in chunk.items():
            if name in _PACKED_COLOURS and values.itemsize == 4:
                blue, green, red, alpha = np.ascontiguousarray(values).view("u1").reshape(-1, 4).T
                columns |= dict(zip(COLOURS, (red, green, blue), strict=True))
                columns |= {"alpha": alpha} if name == "rgba" else {}
            elif not name.startswith(f"{_PADDING} "):
                columns[name.replace("[", "_").removesuffix("]")] = values
        yield Cloud.from_columns(columns, path, origin)
