"""Runs of point records, as binary structures or as lines of numbers. PLY, PCD, PTS, PTX and text all have them."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError
from gpa.formats.clouds.cloud import CHUNK, cut_short, damaged
from gpa.geometry.arrays import Floats

RecordReader = Callable[[], Iterator[dict[str, NDArray]]]  # reads a run of records, chunk by chunk
LONGEST_HEADER = 1 << 20
LONGEST_LINE = 1 << 16
MOST_FIELDS = 2000
_BLOCK = 1 << 18


def header_lines(file: BinaryIO, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Numbered lines as words. The caller stops at the header's last line; a header without one is an error."""
    number = 0
    while line := file.readline(LONGEST_LINE):
        number += 1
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


def skip_lines(file: BinaryIO, count: int) -> int:
    """Move past up to `count` lines, and say how many there were. Blank lines at the very end do not count."""
    passed = 0
    while passed < count and (block := file.read(min(_BLOCK, 200 * (count - passed)))):
        block += file.readline(LONGEST_LINE)
        found = block.count(b"\n")
        if passed + found >= count and block.strip():
            ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
            file.seek(int(ends[count - passed - 1]) + 1 - len(block), io.SEEK_CUR)
            return count
        at_end = not file.read(1)
        file.seek(0 if at_end else -1, io.SEEK_CUR)
        passed += len(block.rstrip().splitlines()) if at_end else found
    return min(passed, count)


@dataclass(frozen=True)
class Lines:
    """A run of lines of numbers."""

    path: Path
    offset: int
    first_line: int
    width: int
    count: int | None = None  # None: to the end of the file, with comments allowed
    separator: str | None = None  # None: blanks
    decimal_comma: bool = False
    encoding: str = "latin-1"

    def blocks(self) -> Iterator[Floats]:
        """(n, width) arrays."""
        done, number = 0, self.first_line
        with self.path.open("rb") as binary:
            binary.seek(self.offset)
            file = io.TextIOWrapper(binary, self.encoding, errors="replace")
            source = iter(lambda: file.readline(LONGEST_LINE), "")
            if self.offset == 0:
                source = islice(source, self.first_line - 1, None)
            while lines := list(islice(source, CHUNK if self.count is None else min(CHUNK, self.count - done))):
                values = self._parsed(lines, number)
                done, number = done + len(values), number + len(lines)
                if len(values):
                    yield values
        if self.count is not None and done < self.count:
            raise cut_short(self.path, self.count, done)

    def _cleaned(self, line: str) -> str:
        line = line.replace(",", ".") if self.decimal_comma else line
        return line.rstrip().rstrip(self.separator) if self.separator else line

    def _parsed(self, lines: list[str], first: int) -> Floats:
        if self.separator or self.decimal_comma:
            lines = [self._cleaned(line) for line in lines]
        comments = ("#", "//") if self.count is None and any(mark in "".join(lines) for mark in "#/") else None
        try:
            with warnings.catch_warnings(action="ignore"):
                quote = None if comments else '"'
                values = np.loadtxt(lines, delimiter=self.separator, comments=comments, ndmin=2, quotechar=quote)
            if values.shape[1] == self.width or not len(values):
                return values
        except ValueError:
            pass
        return self._line_by_line(lines, first)

    def _line_by_line(self, lines: list[str], first: int) -> Floats:
        rows = []
        for number, line in enumerate(lines, first):
            if not line.strip() or (self.count is None and line.lstrip().startswith(("#", "//"))):
                continue
            cells = line.split(self.separator)
            try:
                row = [float(cell.replace("_", "?")) for cell in cells]
            except ValueError:
                raise InputError(
                    f"{self.path}, line {number}: {line.strip()[:60]!r} is not a row of numbers; correct or remove it"
                ) from None
            if len(row) != self.width:
                # PTX writers often leave out the colour of a cell without a return.
                if len(row) > self.width or len(row) < 4 or any(row[:3]):
                    raise InputError(
                        f"{self.path}, line {number}: {len(row)} values where {self.width} are expected; "
                        "the file may be cut short, so correct the line or export it again"
                    )
                row += [0.0] * (self.width - len(row))
            rows.append(row)
        return np.array(rows).reshape(-1, self.width)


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
