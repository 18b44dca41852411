"""What every drawing shares: its scale, its grid of coordinates, its north, and the scans' colours."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.geometry.arrays import Floats
from gpa.geometry.delivery import Delivery
from gpa.geometry.units import Units
from gpa.report.words import direction_letters

WIDTH = 960
_TALLEST, _LOWEST, _MARGIN = 720, 260, 50
_UPRIGHT = 0.996  # within 5°, as scanners stand and cameras do not
_GRID_LINES = 4  # at least, across the sheet


def round_below(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is not above the value."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(max(step * power for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)))


def length_in_words(metres: float) -> str:
    return f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m" if metres >= 1 else f"{metres * 1000:g} mm"


def scale_bar(metres: float, units: Units) -> tuple[float, str]:
    """A round length up to that, in metres and in words. It is in feet where the coordinates are."""
    unit = units.length
    if unit.is_a_foot:
        return (feet := round_below(metres / unit.size)) * unit.size, f"{feet:g} {unit.name}"
    return round_below(metres), length_in_words(round_below(metres))


def scan_colour(index: int) -> tuple[float, float, float]:
    """Steps of the golden angle keep neighbouring scans apart, however many there are."""
    return colorsys.hsv_to_rgb((0.58 + 0.381966 * index) % 1, 0.75 - 0.2 * (index % 2), 0.85 - 0.15 * (index // 2 % 2))


def css_colour(index: int) -> str:
    return "#" + bytes(round(255 * part) for part in scan_colour(index)).hex()


@dataclass(frozen=True)
class GridLine:
    path: str
    text: str
    x: float
    y: float
    is_upright: bool


@dataclass(frozen=True)
class Sheet:
    """From the world to the drawing."""

    axes: list[int]
    centre: Floats
    scale: float
    height: int
    directions: Sequence[str]  # the names of the world's axes
    units: Units

    @classmethod
    def fitting(cls, xyz: Floats, adjustment: Adjustment, axes: list[int] | None = None) -> "Sheet":
        low, high = xyz.min(axis=0), xyz.max(axis=0)
        extent, lowest = high - low, 0 if axes else _LOWEST
        # A frame whose z is not the vertical, such as a camera's, is drawn across its two widest axes.
        is_level = adjustment.block.is_datum.any() or np.median(adjustment.state.poses.rotation[:, 2, 2]) > _UPRIGHT
        is_flat = extent[2] <= 2 * extent[:2].min()
        axes = axes or ([0, 1] if is_level or is_flat else sorted(np.argsort(-extent)[:2].tolist()))
        wide, tall = np.maximum(extent[axes], 1e-9 + 1e-6 * extent.max())
        margin = _MARGIN if lowest else _MARGIN // 4
        scale = float(min((WIDTH - 2 * _MARGIN) / wide, (_TALLEST - 2 * _MARGIN) / tall))
        names = "xyz" if direction_letters(adjustment) == "xyz" else ("east", "north", "height")
        return cls(
            axes,
            (low + high) / 2,
            scale,
            max(round(tall * scale) + 2 * margin, lowest),
            names,
            adjustment.delivered.units,
        )

    def place(self, xyz: Floats) -> Floats:
        return (xyz - self.centre)[:, self.axes] * [self.scale, -self.scale] + [WIDTH / 2, self.height / 2]

    @property
    def bar(self) -> tuple[float, str]:
        length, words = scale_bar(160 / self.scale, self.units)
        return length * self.scale, words

    @property
    def view(self) -> str:
        return f"{self.directions[self.axes[0]]} to the right, {self.directions[self.axes[1]]} up"

    def grid(self, delivery: Delivery) -> list[GridLine]:
        """Lines of round coordinates, as they are delivered. Each is labelled where it enters the sheet."""
        if delivery.crs and delivery.crs.is_geocentric:
            return []
        corners = np.tile(self.centre, (4, 1))
        corners[:, self.axes] += np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]]) * [WIDTH, self.height] / self.scale / 2
        low, high = (extreme(delivery.apply(corners), axis=0) for extreme in (np.min, np.max))
        step, lines = round_below(float((high - low)[self.axes].max()) / _GRID_LINES), []
        for axis in self.axes:
            for value in np.arange(np.ceil(low[axis] / step), high[axis] / step)[:50] * step:
                ends = np.array([low, high])
                ends[:, axis] = value
                start, end = self.place(delivery.undo(ends))
                is_upright = bool(abs(end[1] - start[1]) > abs(end[0] - start[0]))
                along, edge = (1, self.height) if is_upright else (0, 0.0)
                x, y = (start + (end - start) * (edge - start[along]) / (end - start)[along]).round(2).tolist()
                path = "M{:.2f} {:.2f}L{:.2f} {:.2f}".format(*start, *end)
                text = f"{'xyz'[axis]} {value + 0.0:.{max(0, -int(np.floor(np.log10(step))))}f}"
                has_room = 10 < x < WIDTH - 90 if is_upright else 20 < y < self.height - 20
                lines.append(GridLine(path, text * has_room, x, y, is_upright))
        return lines

    def north(self, delivery: Delivery) -> float | None:
        """In degrees, clockwise from the sheet's top; None unless it is a plan."""
        east, north, _ = delivery.grid.east_north_up(self.centre[None])[0, :, 1]
        return round(float(np.degrees(np.arctan2(east, north))), 2) if self.axes == [0, 1] else None
