"""The rows of a sheet in an .xlsx workbook, as text."""

import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpa.errors import InputError
from gpa.formats.files import MEBIBYTE, size_of

_LITERAL = r'((?:"[^"]*"|\\.)*)'
_DIGITS = rf"{_LITERAL}(0+)\.?(0*){_LITERAL}"  # a number format such as "CP"000


@dataclass(frozen=True)
class Sheet:
    rows: list[list[str]]  # numbers with all their digits
    shown: dict[tuple[int, int], str]  # by row from 1 and column from 0: a number as its format shows it, for names


def read_sheet(path: Path, wanted: str | None, limits: tuple[int, int], notes: list[str]) -> Sheet:
    """The first that is visible and not empty, unless one is wanted. `limits` are of bytes and of columns."""
    size_of(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits[0]:
                raise InputError(f"{path}: unpacks to over {limits[0] // MEBIBYTE:,} MiB; save the table as .csv")
        (values, hidden), (formulas, _) = (_sheets(path, limits[1], values=each) for each in (True, False))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path}: not a readable .xlsx file ({error}); open it and save it again") from None
    if wanted is not None and wanted not in values:
        raise InputError(f"{path}: no sheet {wanted!r}; choose one of {', '.join(values)}")
    filled = [name for name, rows in formulas.items() if any(_text(cell) for row in rows for cell in row)]
    filled.sort(key=hidden.__contains__)
    if wanted is None and len(filled) > 1:
        notes.append(f"{path}: read the sheet {filled[0]!r}, and not {', '.join(filled[1:])}; `sheet` chooses another")
    name, shown = wanted or next(iter(filled), ""), {}
    for number, (row, written) in enumerate(zip(values.get(name, []), formulas.get(name, []), strict=False), 1):
        for column, (cell, formula) in enumerate(zip(row, written, strict=False)):
            # A formula whose result is an empty text has the type of a text.
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{path}, row {number}: a formula has no stored value; open the file and save it again"
                )
            if cell.data_type == "e":
                shown[number, column] = ""
            elif isinstance(cell.value, int | float) and (digits := re.fullmatch(_DIGITS, cell.number_format or "")):
                before, whole, decimals, after = digits.groups()
                text = f"{cell.value:0{len(whole) + len(decimals) + bool(decimals)}.{len(decimals)}f}"
                text = text if float(text) == cell.value else _text(cell)
                shown[number, column] = re.sub(r'["\\]', "", before + text + after)
    return Sheet([list(map(_text, row)) for row in values.get(name, [])], shown)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()


def _sheets(path: Path, columns: int, *, values: bool) -> tuple[dict[str, list[Any]], set[str]]:
    """The rows of cells by sheet, and the sheets that are hidden."""
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        sheets = load_workbook(file, read_only=True, data_only=values).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()
        hidden = {sheet.title for sheet in sheets if sheet.sheet_state != "visible"}
        return {sheet.title: [row[:columns] for row in sheet.rows] for sheet in sheets}, hidden
