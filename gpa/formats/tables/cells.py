"""From a file to rows of text cells: finds the separator, and sets comments and empty rows aside."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from gpa.errors import InputError
from gpa.formats.files import MEBIBYTE, read_text
from gpa.formats.tables.workbook import read_sheet

LARGEST_TABLE = 1024 * MEBIBYTE
MOST_COLUMNS = 1000
COMMENT_MARKS = ("#", "*", "//", "%", "!")
BLANKS = " "
SEPARATORS = ("\t", ";", "|", ",", BLANKS)
NUMBER = re.compile(r"[-+−]?(?:\d(?:[\d.,]|['’ \u00a0\u202f](?=\d{3}(?!\d)))*|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_SAMPLE, _LONGEST_LINE = 300, MEBIBYTE
_NO_TABLES = {
    "JSON": r"""\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*\[""",
    "HTML": r"(?i)\s*<(!doctype html|html)",
    "XML": r"\s*<(\?xml|[\w:]+[^<>]*>\s*<)",
    "a PDF": r"%PDF-",
    "a DXF drawing": r"\s*0\s+SECTION\s",
}


@dataclass
class Cells:
    path: Path
    rows: list[list[str]]
    lines: list[int]
    comments: list[tuple[int, str]] = field(default_factory=list)
    separator: str | None = None  # None for a spreadsheet
    shown: dict[tuple[int, int], str] = field(default_factory=dict)  # by line and column: how a name reads there

    def place(self, line: int) -> str:
        return f"{self.path}, {'line' if self.separator else 'row'} {line}"


def numbers_in(row: Iterable[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in row)


def split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        if '"' not in line:
            return line.split()
        return [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def read_cells(path: Path, sheet: str | None, notes: list[str]) -> Cells:
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return _spreadsheet(path, sheet, notes)
    if suffix in (".xls", ".ods"):
        raise InputError(f"{path}: {suffix} files are not read; save the sheet as .xlsx or .csv")
    text = read_text(path, LARGEST_TABLE, notes)
    for name, start in _NO_TABLES.items():
        if re.match(start, text):
            raise InputError(f"{path}: this is {name}, and not a table; export the points as CSV, one row a point")
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        number = next(number for number, line in enumerate(lines, 1) if len(line) > _LONGEST_LINE)
        raise InputError(f"{path}, line {number}: the line is over 1 MiB long; give one row a point")
    try:
        return _text(path, lines)
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}); check its quotation marks") from None


def _text(path: Path, lines: list[str]) -> Cells:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    if declared:
        lines[0] = ""
    content = (line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS))
    separator = declared[1] if declared else guess_separator(list(islice(content, _SAMPLE)))
    cells = Cells(path, [], [], separator=separator)
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if line.lstrip().startswith(COMMENT_MARKS):
            cells.comments.append((number, line.strip()))
            continue
        if '"' in line and separator != BLANKS:
            line = _with_continuation(line, separator, numbered, cells.place(number))
        if separator == "," and "\t" in line:
            line = re.sub(r"(?<=\d)\s*\t\s*(?=[-+]?\d)", ",", line)
        row = split(line, separator)
        if any(row):
            if len(row) > MOST_COLUMNS and any(row[MOST_COLUMNS:]):
                raise InputError(f"{cells.place(number)}: over {MOST_COLUMNS:,} columns; give one row a point")
            cells.rows.append(row[:MOST_COLUMNS])
            cells.lines.append(number)
    return cells


def _with_continuation(line: str, separator: str, following: Iterable[tuple[int, str]], place: str) -> str:
    """A quoted cell may hold line breaks."""
    unclosed = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*$')
    for _ in range(50):
        if line.count('"') % 2 == 0 or not unclosed.search(line):
            return line
        line += "\n" + next(iter(following), (0, ""))[1]
    raise InputError(f"{place}: a quotation mark is never closed; close or remove it")


def guess_separator(lines: list[str]) -> str:
    """The first usual separator that cuts about as many lines into like rows of numbers as any other does."""
    rows = {separator: [split(line[:20_000], separator) for line in lines] for separator in SEPARATORS}
    for fewest_numbers in (3, 2, 1, 0):
        scores = {}
        for separator in SEPARATORS:
            widths = Counter(len(row) for row in rows[separator] if len(row) > 2 and numbers_in(row) >= fewest_numbers)
            scores[separator] = max(widths.values(), default=0)
        if best := max(scores.values()):
            return next(separator for separator in SEPARATORS if scores[separator] >= best / 2)
    return ","


def _spreadsheet(path: Path, wanted: str | None, notes: list[str]) -> Cells:
    sheet = read_sheet(path, wanted, (LARGEST_TABLE, MOST_COLUMNS), notes)
    cells, width = Cells(path, [], [], shown=sheet.shown), max(map(len, sheet.rows), default=0)
    for number, row in enumerate(sheet.rows, 1):
        if row and row[0].startswith(COMMENT_MARKS) and (number, 0) not in sheet.shown:
            cells.comments.append((number, "\t".join(row)))
        elif any(row):
            cells.rows.append(row + [""] * (width - len(row)))
            cells.lines.append(number)
    return cells
