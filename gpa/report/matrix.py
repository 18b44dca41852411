"""Every pair of scans at a glance: their overlap above the diagonal, and their gap below it."""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.report.sections import png_of
from gpa.report.words import number

_MOST_IN_A_TABLE = 24
_COLOURS = {"within": (150, 205, 165), "near": (245, 200, 110), "over": (230, 110, 110), "plain": (170, 178, 190)}
_OVERLAP = np.array([31, 95, 168])


@dataclass(frozen=True)
class Matrix:
    scans: list[str]
    cells: list[list[tuple[str, str]]]  # each one's text and colour; none where there are many scans
    png: str


def grade(size: float | None, tolerance: float | None) -> str:
    """Against half of the tolerance, and all of it."""
    if size is None or tolerance is None:
        return "plain"
    return "within" if size <= tolerance / 2 else "near" if size <= tolerance else "over"


def grade_of(link: CloudLink, tolerance: float | None) -> str:
    return "over" if link.is_contradicted else grade(link.beyond_noise, tolerance)


def matrix(adjustment: Adjustment) -> Matrix | None:
    if not (links := [link for link in adjustment.placed_links if link.overlap is not None]):
        return None
    linked = {name for link in links for name in (link.first, link.second)}
    index = {name: number for number, name in enumerate(name for name in adjustment.scans if name in linked)}
    size = min(len(index), 1000)  # beyond that, several scans share a pixel
    pixels, texts = np.full((size, size, 3), 255), dict[tuple[int, int], str]()
    for link in sorted(links, key=lambda link: link.is_contradicted + (link.beyond_noise or 0.0)):
        first, second = sorted(index[name] * size // len(index) for name in (link.first, link.second))
        overlap = max(link.overlap or ())
        pixels[first, second] = 255 + (_OVERLAP - 255) * (0.1 + 0.45 * overlap)
        pixels[second, first] = _COLOURS[grade_of(link, adjustment.options.tolerance)]
        texts[first, second], texts[second, first] = number(100 * overlap, 0), number(link.gap and 1000 * link.gap, 1)
    if size > _MOST_IN_A_TABLE:
        return Matrix(list(index), [], png_of(pixels))
    cells = [
        [(texts.get((row, column), ""), "#" + bytes(pixels[row, column].tolist()).hex()) for column in range(size)]
        for row in range(size)
    ]
    return Matrix(list(index), cells, "")
