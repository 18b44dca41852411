"""Headers, and the runs of typed records that they describe, as PLY and PCD have them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpa.formats.clouds.cloud import CHUNK, cut_short, damaged, find_fields
from gpa.formats.clouds.lines import LONGEST_LINE, Lines, too_long
from gpa.formats.clouds.meaning import Meaning, range_of_type
from gpa.geometry.arrays import Floats

RecordReader = Callable[[], Iterator[dict[str, NDArray]]]  # reads a run of records, chunk by chunk
LONGEST_HEADER = 1 << 20
MOST_FIELDS = 2000
OFFSET_WORDS = ["gpa", "offset"]  # in a comment, before what is to be added to every point


def header_lines(file: BinaryIO, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Numbered lines as words. The caller stops at the header's last line; a header without one is an error."""
    number = 0
    while line := file.readline(LONGEST_LINE + 1):
        number += 1
        if len(line) > LONGEST_LINE:
            raise too_long(path, number)
        if file.tell() > LONGEST_HEADER:
            raise damaged(path, f"the header is longer than {LONGEST_HEADER >> 20} MiB")
        yield number, line.removeprefix(b"\xef\xbb\xbf").decode(errors="replace").split()
    raise damaged(path, "the file ends inside its header")


def whole_number(word: str, path: Path, line: int) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 30):
        raise damaged(path, f"{word[:30]!r} is not a count", line)
    return int(word)


def record_type(fields: list[tuple[str, str]], path: Path) -> np.dtype:
    names = [name for name, _ in fields]
    if len(names) > MOST_FIELDS or len(set(names)) < len(names) or not names:
        raise damaged(path, f"its fields are missing, repeated, or more than {MOST_FIELDS:,}")
    return np.dtype(fields)


def columns_of(records: NDArray) -> dict[str, NDArray]:
    native = records.dtype.newbyteorder("=")
    return {name: records[name].astype(native[name], copy=False) for name in native.names or ()}


def binary_records(path: Path, offset: int, dtype: np.dtype, count: int) -> Iterator[dict[str, NDArray]]:
    with path.open("rb") as file:
        file.seek(offset)
        for done in range(0, count, CHUNK):
            records = np.fromfile(file, dtype, min(CHUNK, count - done))
            if len(records) < min(CHUNK, count - done):
                raise cut_short(path, count, done + len(records))
            yield columns_of(records)


def text_records(lines: Lines, dtype: np.dtype) -> Iterator[dict[str, NDArray]]:
    for block in lines.blocks():
        columns = zip(dtype.names or (), block.T, strict=True)
        yield {name: _typed(values, dtype[name], lines.path, name) for name, values in columns}


def _typed(values: Floats, dtype: np.dtype, path: Path, name: str) -> NDArray:
    """A column of text as the type that its header gives. Text floats stay float64, to keep every written digit."""
    if dtype.kind == "f":
        return values
    limits = np.iinfo(dtype)
    if not ((values >= limits.min) & (values < limits.max + 1) & (values == np.floor(values))).all():
        fault = f"the field {name} holds a value that is not a whole number from {limits.min} to {limits.max}"
        raise damaged(path, fault)
    return values.astype(dtype.newbyteorder("="))


def meaning_of(dtype: np.dtype) -> Meaning:
    """An intensity of 8 or 16 bits uses them all. Colour in 16 bits may have come from LAS, and have only 8."""
    intensity = find_fields(list(dtype.names or ()), ("intensity",))
    return Meaning(range_of_type(dtype[intensity[0]]) if intensity else None)


def stated_offset(words: list[str]) -> Floats | None:
    """From the words of a comment that gpa wrote."""
    with suppress(ValueError):
        if words[: len(OFFSET_WORDS)] == OFFSET_WORDS and len(numbers := words[len(OFFSET_WORDS) :]) == 3:
            return np.array(numbers, float)
    return None
