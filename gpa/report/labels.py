"""Names on the plan, each on a side of its mark where it covers no other name at any zoom."""

import unicodedata
from dataclasses import dataclass

from gpa.geometry.arrays import Floats
from gpa.report.sheet import WIDTH

ZOOMS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# In pixels of the page's monospaced font.
_LINE, _LETTER, _CLEAR = 13, 6.7, 6
_LONGEST, _MOST = 24, 3_000
_SIDES = ((1, -1), (1, 1), (-1, -1), (-1, 1))  # right or left, above or below
_CELL = 200  # pixels; more than a label is long

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float
    side: tuple[int, int]
    zoom: int  # the least at which it has room


class _Taken:
    """The boxes that are in use at one zoom."""

    def __init__(self) -> None:
        self._cells: dict[tuple[int, int], list[Box]] = {}

    def _near(self, box: Box) -> list[list[Box]]:
        columns, rows = range(int(box[0] // _CELL), int(box[2] // _CELL) + 1), {box[1] // _LINE, box[3] // _LINE}
        return [self._cells.setdefault((column, int(row)), []) for column in columns for row in rows]

    def add(self, box: Box) -> None:
        for cell in self._near(box):
            cell.append(box)

    def is_free(self, box: Box) -> bool:
        left, top, right, bottom = box
        return not any(
            left < r and own < right and top < b and t < bottom for cell in self._near(box) for own, t, r, b in cell
        )


def labels(names: list[str], places: Floats) -> list[Label]:
    """The earlier names get the better places. One that never has room is left out."""
    taken, found, marks = {zoom: _Taken() for zoom in ZOOMS}, [], places[:_MOST].tolist()
    for zoom, boxes in taken.items():
        for x, y in marks:
            boxes.add((zoom * x - 4, zoom * y - 4, zoom * x + 4, zoom * y + 4))
    for name, (x, y) in zip(names, marks, strict=False):
        text = name if len(name) <= _LONGEST else f"{name[: _LONGEST // 2 - 1]}…{name[-_LONGEST // 2 :]}"
        width = _LETTER * sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)
        best: tuple[list[Box], tuple[int, int]] = [], _SIDES[0]
        for across, down in (side for side in _SIDES if 0 < x + side[0] * (width + _CLEAR) < WIDTH):
            room: list[Box] = []
            for zoom in reversed(ZOOMS):
                left, top = (
                    zoom * x + (_CLEAR if across > 0 else -_CLEAR - width),
                    zoom * y + (1 if down > 0 else -1 - _LINE),
                )
                if not taken[zoom].is_free(box := (left, top, left + width, top + _LINE)):
                    break
                room.append(box)
            best = (room, (across, down)) if len(room) > len(best[0]) else best
            if len(room) == len(ZOOMS):
                break
        for zoom, box in zip(reversed(ZOOMS), best[0], strict=False):
            taken[zoom].add(box)
        if best[0]:
            found.append(Label(text, round(x, 2), round(y, 2), best[1], ZOOMS[-len(best[0])]))
    return found
