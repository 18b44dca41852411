"""E57 below its tree (ASTM E2807): moving a scan's records from one file into another without decoding them.

A file is pages of 1,020 bytes, each followed by its CRC-32C. Records that keep their place within the page keep their
checksums, so they are copied at the speed of the disk, which is ten times that of encoding them.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import BinaryIO
from xml.parsers import expat

_PAGE, _CONTENT, _BLOCK = 1024, 1020, 1 << 22
_FILE = struct.Struct("<8sIIQQQQ")  # signature, two versions, length, the XML's offset and length, page size
_SECTION = struct.Struct("<B7xQQQ")  # kind, length, the offsets of its first packet and of its index


@dataclass(frozen=True)
class Records:
    """Where a scan's records are, and the bytes of the XML that its `points` tag takes."""

    offset: int
    count: int
    tag: slice
    has_codecs: bool = False  # beside the standard's own packing


@cache
def _crc_table() -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [value >> 1 ^ 0x82F63B78 * (value & 1) for value in table]
    return table


def _sealed(content: bytes) -> bytes:
    table, crc = _crc_table(), 0xFFFFFFFF
    for byte in content:
        crc = table[(crc ^ byte) & 0xFF] ^ crc >> 8
    return content + struct.pack(">I", crc ^ 0xFFFFFFFF)


def _after(offset: int, length: int) -> int:
    pages, rest = divmod(offset % _PAGE + length, _CONTENT)
    return (offset // _PAGE + pages) * _PAGE + rest


def _whole_pages(file: BinaryIO, offset: int, length: int) -> bytes:
    """The content of the pages that hold so many bytes from there."""
    file.seek(first := offset - offset % _PAGE)
    size = _after(offset, length - 1) // _PAGE * _PAGE + _PAGE - first
    raw = file.read(size).ljust(size, b"\0")
    return b"".join(raw[start : start + _CONTENT] for start in range(0, size, _PAGE))


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    return _whole_pages(file, offset, length)[offset % _PAGE :][:length]


def _write(file: BinaryIO, offset: int, data: bytes) -> None:
    if data:
        old, start = _whole_pages(file, offset, len(data)), offset % _PAGE
        new = old[:start] + data + old[start + len(data) :]
        file.seek(offset - start)
        file.write(b"".join(_sealed(new[at : at + _CONTENT]) for at in range(0, len(new), _CONTENT)))


def _xml(file: BinaryIO) -> bytes:
    return _read(file, *_FILE.unpack(_read(file, 0, _FILE.size))[4:6])


def _records_in(xml: bytes) -> list[Records]:
    parser, path, found = expat.ParserCreate(), list[str](), list[Records]()

    def opens(name: str, attributes: dict[str, str]) -> None:
        path.append(name)
        if len(path) == 4 and path[1::2] == ["data3D", "points"]:
            tag = slice(start := parser.CurrentByteIndex, xml.index(b">", start))
            found.append(Records(int(attributes["fileOffset"]), int(attributes["recordCount"]), tag))
        elif len(path) == 6 and path[1::2][:2] == ["data3D", "points"] and path[4] == "codecs":
            found[-1] = replace(found[-1], has_codecs=True)

    parser.StartElementHandler, parser.EndElementHandler = opens, lambda _: path.pop()
    parser.Parse(xml, True)
    return found


def movable_records(path: Path, scan: int) -> Records | None:
    """None where anything is unusual; such records are decoded and written again."""
    try:
        with path.open("rb") as file:
            records = _records_in(_xml(file))[scan]
            kind, length, first, _ = _SECTION.unpack(_read(file, records.offset, _SECTION.size))
    except (expat.ExpatError, IndexError, KeyError, ValueError):
        return None
    is_whole = kind == 1 and records.offset < first < _after(records.offset, length) <= path.stat().st_size
    return records if is_whole and not records.has_codecs else None


def fill_with_records(path: Path, sources: Mapping[int, tuple[Path, Records]]) -> None:
    """`sources` are by the number of a scan that was written with its source's fields, and with no points."""
    with path.open("r+b") as file:
        xml = _xml(file)
        empty = _records_in(xml)
        offsets = {scan: _append(file, *source) for scan, source in sources.items()}
        for scan in sorted(sources, reverse=True):
            tag = f'<points type="CompressedVector" fileOffset="{offsets[scan]}" recordCount="{sources[scan][1].count}"'
            xml = xml[: empty[scan].tag.start] + tag.encode() + xml[empty[scan].tag.stop :]
        _write(file, place := file.seek(0, 2), xml := xml + b" " * (-len(xml) % 4))
        header = _FILE.unpack(_read(file, 0, _FILE.size))
        _write(file, 0, _FILE.pack(*header[:3], file.seek(0, 2), place, len(xml), _PAGE))


def _append(file: BinaryIO, path: Path, records: Records) -> int:
    """Returns their new offset."""
    with path.open("rb") as source:
        kind, length, first, _ = _SECTION.unpack(_read(source, records.offset, _SECTION.size))
        start, last = records.offset - records.offset % _PAGE, _after(records.offset, length - 1)
        shift, left = file.seek(0, 2) - start, last - last % _PAGE + _PAGE - source.seek(start)
        while left:
            if not (block := source.read(min(left, _BLOCK))):
                raise OSError(f"{path} was cut short while it was read")
            left -= file.write(block)
    # The first and the last page also held the source's neighbouring sections.
    _write(file, start + shift, bytes(records.offset - start))
    _write(file, last + shift + 1, bytes(_CONTENT - 1 - last % _PAGE))
    # Its index, if it had one, would point to the old places. libE57Format writes none either.
    _write(file, records.offset + shift, _SECTION.pack(kind, length, first + shift, 0))
    return records.offset + shift
