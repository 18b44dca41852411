"""Walls, furniture and vehicles, each built in a frame of its own."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tools.simulate.shapes import Box, Point, Shape

Opening = tuple[float, float, float, float]  # from, to, sill, lintel


@dataclass(frozen=True)
class Place:
    """A level frame: u runs along the heading, v to its left, and w up."""

    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    heading: float = 0.0

    def point(self, u: float, v: float, w: float = 0.0) -> Point:
        cos, sin = float(np.cos(np.radians(self.heading))), float(np.sin(np.radians(self.heading)))
        return self.x + u * cos - v * sin, self.y + u * sin + v * cos, self.z + w

    def at(self, u: float, v: float, w: float = 0.0, turn: float = 0.0) -> "Place":
        return Place(*self.point(u, v, w), self.heading + turn)

    def box(self, low: Point, high: Point) -> Box:
        x, y, z = self.point(*(np.add(low, high) / 2))
        u, v, w = np.abs(np.subtract(high, low)) / 2
        return Box((x - u, y - v, z - w), (x + u, y + v, z + w), heading=self.heading)


def wall(place: Place, size: Point, openings: Iterable[Opening] = ()) -> list[Shape]:
    """`size` is its length, thickness and height."""
    (length, thickness, height), reached, shapes = size, 0.0, list[Shape]()
    for start, end, sill, lintel in sorted(openings):
        shapes.append(place.box((reached, 0, 0), (start, thickness, height)))
        shapes.append(place.box((start, 0, lintel), (end, thickness, height)))
        if sill:
            shapes.append(place.box((start, 0, 0), (end, thickness, sill)))
        reached = end
    return [*shapes, place.box((reached, 0, 0), (length, thickness, height))]


def slabs(place: Place, low: tuple[float, float], high: tuple[float, float], height: float) -> list[Shape]:
    """A floor and a ceiling."""
    return [place.box((*low, -0.2), (*high, 0)), place.box((*low, height), (*high, height + 0.2))]


def desk(place: Place, width: float) -> list[Shape]:
    """Like all furniture, with its back along u."""
    return [
        place.box((0, 0.03, 0.71), (width, 0.78, 0.75)),
        place.box((0, 0.05, 0), (0.04, 0.75, 0.71)),
        place.box((width - 0.42, 0.05, 0), (width, 0.7, 0.71)),
        place.box((width / 2 - 0.28, 0.15, 0.85), (width / 2 + 0.28, 0.2, 1.2)),
    ]


def shelves(place: Place, width: float, random: np.random.Generator) -> list[Shape]:
    boards = 0.05 + 0.38 * np.arange(random.integers(4, 7))
    return [
        *(place.box((u, 0, 0), (u + 0.03, 0.35, boards[-1])) for u in (0, width - 0.03)),
        *(place.box((0, 0, w), (width, 0.35, w + 0.03)) for w in boards),
        *(place.box((0, 0, w), (width * random.uniform(0.2, 0.9), 0.26, w + 0.3)) for w in boards[:-1]),
    ]


def chair(place: Place) -> list[Shape]:
    return [
        place.box((-0.23, -0.23, 0.42), (0.23, 0.23, 0.5)),
        place.box((-0.22, 0.2, 0.5), (0.22, 0.26, 1.0)),
        place.box((-0.04, -0.04, 0), (0.04, 0.04, 0.42)),
    ]


def car(place: Place, length: float, height: float) -> list[Shape]:
    return [
        place.box((0, -0.88, 0.25), (length, 0.88, 0.6 * height)),
        place.box((0.1 * length, -0.78, 0.6 * height), (0.7 * length, 0.78, height)),
        *(place.box((u, v, 0), (u + 0.6, v + 0.2, 0.6)) for u in (0.5, length - 1.1) for v in (-0.9, 0.7)),
    ]
