"""Whether a text file is a table of named points or a cloud. The same suffixes serve both."""

import re
from pathlib import Path

from gpa.formats.files import marked_encoding, size_of
from gpa.formats.registry import CLOUD_FORMATS, TABLE_SUFFIXES
from gpa.formats.tables.cells import COMMENT_MARKS, NUMBER, guess_separator, numbers_in, split
from gpa.formats.tables.headings import POINT_WORDS, heading

_SAMPLE = 1 << 15


def is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix not in CLOUD_FORMATS or not CLOUD_FORMATS[suffix].may_be_table:
        return suffix in TABLE_SUFFIXES
    size = size_of(path)
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    lines = start.decode(marked_encoding(start) or "utf-8", errors="replace").splitlines()
    lines = lines[:-1] if size > _SAMPLE else lines
    content = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    separator = guess_separator(content)
    rows = [[cell for cell in split(line.lstrip("#/ "), separator) if cell] for line in lines if "\0" not in line]
    worded = (row for row in rows if not numbers_in(row))
    header = next((row for row in worded if {"x", "y"} <= {heading(cell, POINT_WORDS).role for cell in row}), None)
    uncommented = (row for row, line in zip(rows, lines, strict=False) if not line.lstrip().startswith(COMMENT_MARKS))
    data = [row for row in uncommented if numbers_in(row) >= 3]
    if header is not None:
        # In a cloud, a column such as `label` or `id` is one more field, and comes after the coordinates.
        roles = [heading(cell, POINT_WORDS).role for cell in header]
        if "point" in roles[: roles.index("x")] or not data:
            return "point" in roles
    undefined = ("nan", "inf")
    named = [row for row in data if not all(NUMBER.fullmatch(c) or c.lower().lstrip("+-") in undefined for c in row)]
    return 2 * len(named) > len(data) or (header is None and _numbered(data))


def _numbered(rows: list[list[str]]) -> bool:
    """Whole, distinct first values before three coordinates."""
    firsts = [row[0] for row in rows]
    fractional = all(any(re.search(r"[.,]", row[column]) for row in rows if len(row) > column) for column in (1, 2))
    whole = min(map(len, rows), default=0) > 3 and all(map(str.isdigit, firsts))
    return whole and 2 * len(set(firsts)) > len(firsts) and fractional
