"""Whether a text file is a table of named points or a cloud. The same suffixes serve both."""

import re
from pathlib import Path

from gpa.formats.clouds.read import CLOUD_SUFFIXES, TEXT_SUFFIXES
from gpa.formats.files import marked_encoding, size_of
from gpa.formats.tables.cells import COMMENT_MARKS, NUMBER, guess_separator, numbers_in, split
from gpa.formats.tables.headings import POINT_WORDS, heading

TABLE_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods", ".tsv", ".tab", ".cor", ".dat", ".pnt")
_SAMPLE = 1 << 15


def is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix not in TEXT_SUFFIXES:
        return suffix in TABLE_SUFFIXES and suffix not in CLOUD_SUFFIXES
    size = size_of(path)
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    lines = start.decode(marked_encoding(start) or "utf-8", errors="replace").splitlines()[
        : -1 if size > _SAMPLE else None
    ]
    separator = guess_separator(
        [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    )
    rows = [[cell for cell in split(line.lstrip("#/ "), separator) if cell] for line in lines if "\0" not in line]
    header = next(
        (
            row
            for row in rows
            if not numbers_in(row) and {"x", "y"} <= {heading(cell, POINT_WORDS).role for cell in row}
        ),
        None,
    )
    data = [
        row
        for row, line in zip(rows, lines, strict=False)
        if numbers_in(row) >= 3 and not line.lstrip().startswith(COMMENT_MARKS)
    ]
    if header is not None:
        # In a cloud, a column such as `label` or `id` is one more field, and comes after the coordinates.
        roles = [heading(cell, POINT_WORDS).role for cell in header]
        if "point" in roles[: roles.index("x")] or not data:
            return "point" in roles
    named = [
        row
        for row in data
        if not all(NUMBER.fullmatch(cell) or cell.lower().lstrip("+-") in ("nan", "inf") for cell in row)
    ]
    return 2 * len(named) > len(data) or (header is None and _numbered(data))


def _numbered(rows: list[list[str]]) -> bool:
    """Whole, distinct first values before three coordinates."""
    firsts = [row[0] for row in rows]
    fractional = all(any(re.search(r"[.,]", row[column]) for row in rows if len(row) > column) for column in (1, 2))
    return (
        bool(rows)
        and min(map(len, rows)) > 3
        and all(map(str.isdigit, firsts))
        and 2 * len(set(firsts)) > len(firsts)
        and fractional
    )
