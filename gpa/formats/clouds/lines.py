"""Lines of numbers, as PLY, PCD, PTS, PTX and text all have them. Arrow reads the regular ones, and NumPy the rest."""

import io
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpa.errors import InputError
from gpa.formats.clouds.cloud import CHUNK, cut_short
from gpa.geometry.arrays import Floats

LONGEST_LINE = 1 << 16
_BLOCK, _WORTH_ARROW = 1 << 23, 1 << 18


def too_long(path: Path, line: int | None = None) -> InputError:
    place = path if line is None else f"{path}, line {line}"
    return InputError(
        f"{place}: a line is longer than {LONGEST_LINE >> 10} KiB; export the cloud with one point a line"
    )


def _first_long_line(block: bytes) -> int | None:
    """Where it starts."""
    place = 0
    while len(block) - place > LONGEST_LINE:
        if (end := block.rfind(b"\n", place, place + LONGEST_LINE + 1)) < 0:
            return place
        place = end + 1
    return None


def _after_lines(block: bytes, count: int) -> int:
    return int(np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))[count - 1]) + 1


def skip_lines(file: BinaryIO, count: int, path: Path) -> int:
    """Move past up to `count` lines, and say how many there were. Blank lines at the very end do not count."""
    passed = 0
    while passed < count and (block := file.read(min(_WORTH_ARROW, 200 * (count - passed)))):
        block += file.readline(LONGEST_LINE + 1)
        found = block.count(b"\n")
        is_enough = passed + found >= count and bool(block.strip())
        end = _after_lines(block, count - passed) if is_enough else len(block)
        if _first_long_line(block[:end]) is not None:
            raise too_long(path)
        if is_enough:
            file.seek(end - len(block), io.SEEK_CUR)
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
        for text in self._texts():
            while text and done != self.count:
                own, text = text, b""
                if self.count is not None and own.count(b"\n") > self.count - done:
                    end = _after_lines(own, self.count - done)
                    own, text = own[:end], own[end:]
                if (start := _first_long_line(own)) is not None:
                    raise too_long(self.path, number + own.count(b"\n", 0, start))
                values = self._by_arrow(own)
                number += own.count(b"\n") if values is None else len(values)
                values = self._by_numpy(own, number - own.count(b"\n")) if values is None else values
                done += len(values)
                yield from (values[first : first + CHUNK] for first in range(0, len(values), CHUNK))
            if done == self.count:
                return
        if self.count is not None and done < self.count:
            raise cut_short(self.path, self.count, done)

    def _texts(self) -> Iterator[bytes]:
        """Whole lines, each with its line feed, from the first of the run."""
        size = _BLOCK if self.count is None else min(_BLOCK, 200 * self.count + 1)
        with self.path.open("rb") as binary:
            binary.seek(self.offset)
            start = binary.read(2 * LONGEST_LINE)
            binary.seek(self.offset)
            is_plain = self.encoding in ("latin-1", "utf-8") and start.count(b"\r") <= start.count(b"\n") + 1
            file = binary if is_plain else io.TextIOWrapper(binary, self.encoding, errors="replace")
            for _ in range(self.first_line - 1 if self.offset == 0 else 0):
                file.readline(LONGEST_LINE + 1)

            def read() -> bytes:
                parts = file.read(size), file.readline(LONGEST_LINE + 1)
                return b"".join(each if isinstance(each, bytes) else each.encode() for each in parts)

            with ThreadPoolExecutor(1) as reader:  # the next block is read while this one is parsed
                ahead = reader.submit(read)
                while text := ahead.result():
                    ahead = reader.submit(read)
                    yield text if text.endswith(b"\n") else text + b"\n"

    def _by_arrow(self, text: bytes) -> Floats | None:
        """None unless every line is just its numbers, with one separator between them and perhaps one after."""
        if len(text) < _WORTH_ARROW:
            return None
        import pyarrow
        from pyarrow import csv

        first = text[: text.index(b"\n")].rstrip(b"\r")
        separator = self.separator or ("\t" if b"\t" in first else " ")
        names = [str(column) for column in range(self.width + first.endswith(separator.encode()))]
        types = dict.fromkeys(names, pyarrow.null()) | dict.fromkeys(names[: self.width], pyarrow.float64())
        try:
            table = csv.read_csv(
                pyarrow.BufferReader(text),
                csv.ReadOptions(column_names=names),
                csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=".,"[self.decimal_comma]),
            )
        except pyarrow.ArrowInvalid:
            return None
        if any(column.null_count for column in table.columns[: self.width]):
            return None
        values = np.empty((self.width, table.num_rows))
        for row, column in zip(values, table.columns, strict=False):
            np.concatenate([np.frombuffer(part.buffers()[1], float, len(part)) for part in column.chunks], out=row)
        return values.T

    def _by_numpy(self, text: bytes, first: int) -> Floats:
        comments = ("#", "//") if self.count is None and (b"#" in text or b"/" in text) else None
        lines = (text.replace(b",", b".") if self.decimal_comma else text).decode(errors="replace").split("\n")[:-1]
        if self.separator:
            lines = [line.rstrip().rstrip(self.separator) for line in lines]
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
