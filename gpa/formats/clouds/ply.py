"""Reading PLY. Open3D takes several ordinary files for empty clouds, so the header and records are read here."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import Cloud, StoredScan, cut_short, damaged
from gpa.formats.clouds.lines import Lines, skip_lines
from gpa.formats.clouds.records import (
    RecordReader,
    binary_records,
    header_lines,
    meaning_of,
    record_type,
    stated_offset,
    text_records,
    whole_number,
)
from gpa.geometry.arrays import Floats

_SPELLINGS = {
    "i1": "char int8",
    "u1": "uchar uint8 bool",
    "i2": "short int16",
    "u2": "uint16 ushort",  # Open3D skips a property that is spelt ushort
    "i4": "int int32",
    "u4": "uint uint32",
    "i8": "int64",
    "u8": "uint64",
    "f4": "float float32",
    "f8": "double float64",
}
_TYPES = {word: code for code, words in _SPELLINGS.items() for word in words.split()}
TYPE_NAMES = {code: words.split()[0] for code, words in _SPELLINGS.items()}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


@dataclass
class _Element:
    name: str
    count: int
    properties: list[tuple[str, str, str | None]] = field(default_factory=list)  # name, type, and a list's count type


def open_ply(path: Path, size: int) -> list[StoredScan]:
    with path.open("rb") as file:
        encoding, elements, line, comments = _header(file, path)
        scans = []
        for element in elements:
            offset = file.tell()
            found = skip_lines(file, element.count, path) if encoding == "ascii" else _skip_records(file, element, size)
            if found < element.count:
                what = "points" if element.name == "vertex" else f"{element.name} records"
                raise cut_short(path, element.count, found, what)
            if element.name == "vertex":
                if lists := [name for name, _, counter in element.properties if counter]:
                    raise InputError(
                        f"{path}: its points have lists ({listing(lists)}), which are not read; export it without them"
                    )
                dtype = record_type([(name, code) for name, code, _ in element.properties], path)
                width = len(element.properties)
                if encoding == "ascii":
                    read = partial(text_records, Lines(path, offset, line + 1, width, element.count), dtype)
                else:
                    read = partial(binary_records, path, offset, dtype, element.count)
                others = [other.name for other in elements if other is not element and other.count]
                notes = [f"{path}: only its points are used, not its {listing(others)} records"] if others else []
                scans.append((read, element.count, notes, meaning_of(dtype)))
            line += element.count
        rest = size - file.tell()
        surplus = rest > 0 and bool(file.read(4096).strip(b" \t\r\n\0"))
    if len(scans) != 1:
        raise damaged(path, f"it has {len(scans)} vertex elements, not one")
    read, count, notes, meaning = scans[0]
    if surplus:
        notes.append(f"{path}: {rest:,} bytes follow the records that its header counts, and are not read")
    origin = next((each for each in map(stated_offset, comments) if each is not None), None)
    extras = ("its comments",) * any(words[:1] not in ([], ["gpa"]) and "Open3D" not in words for words in comments)
    return [
        StoredScan(
            path, partial(_clouds, path, read, origin), count, notes=tuple(notes), meaning=meaning, extras=extras
        )
    ]


def _header(file: BinaryIO, path: Path) -> tuple[str, list[_Element], int, list[list[str]]]:
    lines = header_lines(file, path)
    if [words for _, words in islice(lines, 1)] != [["ply"]]:
        raise damaged(path, "it does not start with 'ply'", 1)
    encoding, comments = None, list[list[str]]()
    elements: list[_Element] = []
    for number, words in lines:
        match words:
            case ["end_header"]:
                break
            case ["format", name, _] if name in _ORDERS:
                encoding = name
            case ["element", name, count]:
                elements.append(_Element(name, whole_number(count, path, number)))
            case ["property", "list", counter, kind, name] if (
                encoding and elements and {counter, kind} <= _TYPES.keys()
            ):
                if _TYPES[counter][0] == "f":
                    raise damaged(path, "a list is counted in fractions", number)
                order = _ORDERS[encoding]
                elements[-1].properties.append((name, order + _TYPES[kind], order + _TYPES[counter]))
            case ["property", kind, *name] if encoding and elements and kind in _TYPES and name:
                elements[-1].properties.append((" ".join(name), _ORDERS[encoding] + _TYPES[kind], None))
            case ["format" | "element" | "property", *_]:
                raise damaged(path, f"the header line {' '.join(words)[:60]!r} is not understood", number)
            case _:  # a comment; scanner software leaves stray lines too
                comments.append(words[1:])
    if encoding is None:
        raise damaged(path, "the header has no format line")
    return encoding, elements, number, comments


def _skip_records(file: BinaryIO, element: _Element, size: int) -> int:
    """Move past a binary element, and say how many of its records the file holds."""
    start = file.tell()
    widths = [(np.dtype(code).itemsize, np.dtype(size) if size else None) for _, code, size in element.properties]
    if not any(counter is not None for _, counter in widths):
        record = sum(width for width, _ in widths)
        found = min(element.count, (size - start) // record) if record else element.count
        file.seek(start + found * record)
        return found

    data = np.memmap(file, np.uint8, "r") if size else np.zeros(0, np.uint8)
    place, found, run = start, 0, 1
    while found < element.count:
        # Records mostly repeat their list lengths, so measure one and check a whole run against it.
        counters: list[int] = []
        end = place
        for width, counter in widths:
            length = 1
            if counter is not None:
                raw = data[end : end + counter.itemsize].tobytes()
                counters.extend(range(end, end + counter.itemsize))
                length, end = int.from_bytes(raw, "big" if counter.str[0] == ">" else "little"), end + counter.itemsize
            end += width * length
        record = end - place
        most = min(run, element.count - found, (size - place) // record)
        if most == 0:
            break
        lengths = data[place : place + most * record].reshape(most, record).take(np.array(counters) - place, axis=1)
        alike = (lengths == lengths[0]).all(axis=1)
        same = most if alike.all() else int(alike.argmin())
        place, found, run = place + same * record, found + same, 8 * same
    file.seek(place)
    return found


def _clouds(path: Path, read: RecordReader, origin: Floats | None) -> Iterator[Cloud]:
    return (Cloud.from_columns(columns, path, origin) for columns in read())
