"""Numbers as people write them: decimal commas, thousands marks, a typographic minus."""

import re
from collections.abc import Callable

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import LARGEST_COORDINATE, Floats

_EMPTY = ("", "-", "nan", "na", "n/a", "#n/a")  # cells that say "no value"
_PLAIN_CHARACTERS = re.compile(r"[-+.eE0-9]*")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ \u00a0\u202f])\d{3}(\1\d{3})*", re.ASCII)

# Names the place of a cell, given its column's role and its row.
Place = Callable[[str, int], str]


def parse_columns(
    columns: dict[str, list[str]], place: Place, separator: str | None, notes: list[str]
) -> dict[str, Floats]:
    """Each column as floats, with NaN for its empty cells."""
    try:
        if all(_PLAIN_CHARACTERS.fullmatch("".join(cells)) for cells in columns.values()):
            parsed: dict[str, Floats] = {role: np.array(cells, dtype=np.float64) for role, cells in columns.items()}
            if all(np.abs(values).max(initial=0) <= LARGEST_COORDINATE for values in parsed.values()):
                return parsed
    except ValueError:
        pass
    mark = _decimal_mark(columns, place, separator, notes)
    return {
        role: np.array([_number(cell, mark, place, role, row) for row, cell in enumerate(cells)], dtype=np.float64)
        for role, cells in columns.items()
    }


def _decimal_mark(columns: dict[str, list[str]], place: Place, separator: str | None, notes: list[str]) -> str:
    """One mark holds for the whole table."""
    certain: dict[str, tuple[str, str]] = {}
    unsure: dict[str, tuple[str, str]] = {}
    for role, cells in columns.items():
        for row, cell in enumerate(cells):
            last = max(cell.rfind(","), cell.rfind("."))
            if last < 0 or cell.count(cell[last]) > 1 or not cell[-1].isdigit():
                continue
            evidence = unsure if _GROUPED.fullmatch(cell) else certain
            if cell[last] not in evidence:
                evidence[cell[last]] = (cell, place(role, row))
    both_marks = any("," in cell and "." in cell for cell, _ in certain.values()) or any(
        "," in cell and "." in cell for cells in columns.values() for cell in cells
    )
    marks = certain if both_marks else unsure | certain
    if len(marks) > 1:
        (comma, where), (point, _) = marks[","], marks["."]
        raise InputError(
            f"{where}: {comma!r} has a comma, but {point!r} has a decimal point; use one decimal mark throughout"
        )
    if "," in marks and "," not in certain and separator != ";":
        cell, where = marks[","]
        if separator == ",":
            raise InputError(
                f"{where}: the comma in {cell!r} may mark decimals or thousands; save the numbers with a decimal point"
            )
        notes.append(f"{where}: the comma in {cell!r} was read as a decimal mark, not as thousands")
    return next(iter(marks), ".")


def _number(cell: str, mark: str, place: Place, role: str, row: int) -> float:
    if cell.lower() in _EMPTY:
        return np.nan
    whole, found, fraction = cell.replace("−", "-").partition(mark)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    text = (whole + "." * bool(found) + fraction).replace("D", "e")
    if not _PLAIN.fullmatch(text) or (mark == "," and "." in whole):
        raise InputError(f"{place(role, row)}: {cell[:40]!r} is not a number; correct it, or remove the row")
    if abs(float(text)) > LARGEST_COORDINATE:
        raise InputError(f"{place(role, row)}: {cell[:40]!r} is too large to be a measurement; correct it")
    return float(text)
