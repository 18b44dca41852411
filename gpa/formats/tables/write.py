"""CSV files in which names stay text."""

import csv
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

# A spreadsheet would run a cell that starts so, or our own reader would take its row for a comment.
_NEEDS_A_GUARD = ("=", "+", "-", "@", "\t", "\r", "\n", "'", "#", "*", "/", "%", "!")
_NEGATIVE_NUMBER = re.compile(r"-\d+\.\d+", re.ASCII)


def guarded(text: str) -> str:
    return f"'{text}" if text.startswith(_NEEDS_A_GUARD) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(_NEEDS_A_GUARD) else text


def write_csv(path: Path, columns: Mapping[str, np.ndarray | Iterable[str | None]]) -> None:
    """Arrays are numbers, written in full with NaN as an empty cell; anything else is text."""
    cells: list[list] = []
    for values in columns.values():
        if not isinstance(values, np.ndarray):
            cells.append([guarded(text or "") for text in values])
        elif values.dtype.kind == "f" and np.isnan(values).any():
            cells.append(["" if math.isnan(value) else value for value in values.tolist()])
        else:
            cells.append(values.tolist())
    # Spreadsheets need the byte-order mark to read UTF-8; plain ASCII is kinder to scripts without it.
    texts = (own for values, own in zip(columns.values(), cells, strict=True) if not isinstance(values, np.ndarray))
    plain = all("".join(text).isascii() for text in texts)
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(guarded, columns))
        writer.writerows(zip(*cells, strict=True))
