"""Spheres and checkerboards on their mounts, and the things that look like them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.geometry.arrays import Floats, lengths
from tools.simulate.shapes import Colour, Ellipsoid, Hits, Point, Rod, Shape

WHITE, BLACK, GREY = (235, 235, 235), (22, 22, 22), (110, 110, 110)
UP = np.array([0.0, 0.0, 1.0])


def as_point(xyz: Floats) -> Point:
    return float(xyz[0]), float(xyz[1]), float(xyz[2])


@dataclass(frozen=True, eq=False)
class Quadrants:
    """Some quarters of a flat plate, by the signs of their coordinates along its first two axes."""

    centre: Floats
    axes: Floats  # as rows; the last is the normal
    half: float
    is_round: bool
    signs: tuple[tuple[int, int], ...]
    colour: Colour

    @cached_property
    def bounds(self) -> Floats:
        return self.centre + np.outer([-1, 1], self.half * np.abs(self.axes[:2]).sum(axis=0))

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        start, along = self.axes @ (origin - self.centre), rays @ self.axes.T
        distance = -start[2] / np.where(along[:, 2] == 0, 1e-300, along[:, 2])
        place = start[:2] + np.clip(distance, 0, 1e6)[:, None] * along[:, :2]
        met = (distance > 0) & ((lengths(place) if self.is_round else np.abs(place).max(axis=1)) < self.half)
        met &= np.any([(np.where(place < 0, -1, 1) == signs).all(axis=1) for signs in self.signs], axis=0)
        return np.where(met, distance, np.inf), np.tile(self.axes[2], (len(rays), 1))


def plate_axes(normal: Floats, roll_degrees: float) -> Floats:
    normal = normal / lengths(normal)
    across = np.cross(UP if abs(normal[2]) < 0.99 else [0.0, 1.0, 0.0], normal)
    across /= lengths(across)
    first = np.cos(np.radians(roll_degrees)) * across + np.sin(np.radians(roll_degrees)) * np.cross(normal, across)
    return np.array([first, np.cross(normal, first), normal])


def checkerboard(centre: Floats, axes: Floats, size: float = 0.15, *, is_round: bool = False) -> list[Shape]:
    pattern = ((((1, 1), (-1, -1)), BLACK), (((1, -1), (-1, 1)), WHITE))
    return [Quadrants(centre, axes, size / 2, is_round, signs, colour) for signs, colour in pattern]


def sphere(centre: Floats, diameter: float = 0.145, foot: Floats | None = None) -> list[Shape]:
    """On a stem, which ends at `foot`."""
    stem = Rod(as_point(centre), as_point(centre - 1.5 * diameter * UP if foot is None else foot), 0.012, GREY)
    return [Ellipsoid(as_point(centre), (diameter / 2,) * 3, colour=WHITE), stem]


def decoy(kind: int, centre: Floats, axes: Floats, diameter: float = 0.145) -> list[Shape]:
    """A lamp, a head, a pipe with a round end, a dome on a plate, a bush, a corner of black paint, or a sign."""
    radius, place = diameter / 2, as_point(centre)
    painted = [((1, 1),), ((1, 1), (1, -1))][kind % 2]
    rest = tuple(signs for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)) if signs not in painted)
    pipe = Rod(place, as_point(centre + 0.6 * axes[0] - 0.3 * axes[2]), radius, WHITE)
    plate = Quadrants(centre, axes, 3 * radius, True, (*painted, *rest), GREY)
    sign: list[Shape] = [
        Quadrants(centre, axes, 0.12, False, signs, colour) for signs, colour in ((painted, BLACK), (rest, WHITE))
    ]
    decoys: list[list[Shape]] = [
        sphere(centre, 1.12 * diameter),
        [Ellipsoid(place, (radius, 1.15 * radius, 1.4 * radius), colour=(200, 160, 140))],
        [sphere(centre, diameter)[0], pipe],
        [sphere(centre, diameter)[0], plate],
        [Ellipsoid(place, (1.1 * radius,) * 3, free_path=0.02)],
        sign,
        sign,
    ]
    return decoys[kind % len(decoys)]
