"""What a ray can meet. Rays are unit vectors, (n, 3), from one origin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol
from zlib import crc32

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats, lengths

Colour = tuple[int, int, int]
Point = tuple[float, float, float]
Hits = tuple[Floats, Floats]  # distance along each ray (infinite for a miss), and the normal there
_FAR = 1e6


class Shape(Protocol):
    @property
    def colour(self) -> Colour: ...

    @property
    def bounds(self) -> Floats:
        """The low and the high corner of a box along the axes that holds the shape, (2, 3)."""

    def hit(self, origin: Floats, rays: Floats) -> Hits: ...


@dataclass(frozen=True)
class Box:
    """Seen from outside it is a block; from inside, a room."""

    low: Point
    high: Point
    colour: Colour = (200, 200, 195)
    heading: float = 0.0  # degrees, about its own centre

    @cached_property
    def _frame(self) -> tuple[Floats, Floats, Floats]:
        turn = Rotation.from_euler("z", self.heading, degrees=True).as_matrix()
        return turn, np.add(self.high, self.low) / 2, np.subtract(self.high, self.low) / 2

    @cached_property
    def bounds(self) -> Floats:
        turn, centre, half = self._frame
        return centre + np.outer([-1, 1], np.abs(turn) @ half)

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        turn, centre, half = self._frame
        # One row an axis, because numpy is slow to reduce along short rows.
        start, along = (origin - centre) @ turn, (rays @ turn).T.copy()
        along[along == 0] = 1e-300
        first, second = (-half - start)[:, None] / along, (half - start)[:, None] / along
        entries, exits = np.minimum(first, second), np.maximum(first, second)
        enters, leaves = entries.max(axis=0), exits.min(axis=0)
        distance, planes = (leaves, exits) if (np.abs(start) < half).all() else (enters, entries)
        face = planes == distance
        face[1] &= ~face[0]  # an edge belongs to its first face
        face[2] &= ~(face[0] | face[1])
        return np.where((enters <= leaves) & (distance > 0), distance, np.inf), (-np.sign(along) * face).T @ turn.T


@dataclass(frozen=True)
class Cylinder:
    """Upright, with neither a lid nor a lower end."""

    centre: tuple[float, float]
    radius: float
    top: float
    colour: Colour = (150, 160, 175)

    @cached_property
    def bounds(self) -> Floats:
        (x, y), radius = self.centre, self.radius
        return np.array([[x - radius, y - radius, -_FAR], [x + radius, y + radius, self.top]])

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        start, along = origin[:2] - self.centre, rays[:, :2]
        a, b = np.maximum((along**2).sum(axis=1), 1e-300), along @ start
        root = b**2 - a * (start @ start - self.radius**2)
        distance = (-b - np.sqrt(np.maximum(root, 0))) / a
        met = (root > 0) & (distance > 0) & (origin[2] + distance * rays[:, 2] <= self.top)
        normals = np.column_stack([(start + along * (distance * met)[:, None]) / self.radius, np.zeros(len(rays))])
        return np.where(met, distance, np.inf), normals


@dataclass(frozen=True)
class Rod:
    """A cylinder between two points, with open ends: a leaning stem, a handrail, a pipe."""

    start: Point
    end: Point
    radius: float
    colour: Colour = (120, 100, 80)

    @cached_property
    def bounds(self) -> Floats:
        return np.sort([self.start, self.end], axis=0) + np.array([[-self.radius], [self.radius]])

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        span, offset = np.subtract(self.end, self.start), origin - self.start
        length = np.linalg.norm(span)
        axis = span / length
        start, along = offset - (offset @ axis) * axis, rays - np.outer(rays @ axis, axis)
        a, b = np.maximum(1 - (rays @ axis) ** 2, 1e-12), along @ start
        root = b**2 - a * (start @ start - self.radius**2)
        distance = (-b - np.sqrt(np.maximum(root, 0))) / a
        height = offset @ axis + distance * (rays @ axis)
        met = (root > 0) & (distance > 0) & (height >= 0) & (height <= length)
        return np.where(met, distance, np.inf), (start + along * distance[:, None]) / self.radius


@dataclass(frozen=True)
class Ellipsoid:
    """Solid, or with a `free_path` foliage: a ray goes that far into it on average, and may pass right through."""

    centre: Point
    radii: Point
    free_path: float = 0.0
    colour: Colour = (70, 120, 60)

    @cached_property
    def bounds(self) -> Floats:
        return np.add(self.centre, np.outer([-1, 1], self.radii))

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        start, along = (origin - self.centre) / self.radii, rays / self.radii
        a, b = np.einsum("ij,ij->i", along, along), along @ start
        root = np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0))
        distance, leaves = np.maximum((-b - root) / a, 0), (-b + root) / a
        if self.free_path:
            # Seeded by the station, so that no two scans meet the same leaves, yet a scan can be repeated.
            random = np.random.default_rng(crc32(np.append(origin, self.centre).tobytes()))
            distance, normals = distance + random.exponential(self.free_path, len(rays)), -rays
        else:
            normals = (start + along * distance[:, None]) / self.radii
            normals /= lengths(normals)[:, None]
        return np.where((distance > 0) & (distance < leaves), distance, np.inf), normals


@dataclass(frozen=True)
class Surface:
    """Uneven ground or rock: where `clearance`, roughly the distance to it from (3, n) points in the open, is zero."""

    clearance: Callable[[Floats], Floats]
    reach: float
    top: float = _FAR
    colour: Colour = (130, 115, 95)

    @cached_property
    def bounds(self) -> Floats:
        return np.array([[-_FAR, -_FAR, -_FAR], [_FAR, _FAR, self.top]])

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        # Single precision is good to 0.01 mm here, and its sines are many times quicker.
        start, along = origin[:, None].astype(np.float32), rays.T.astype(np.float32, order="C")
        before, beyond = self._bracket(start, along)
        met = np.flatnonzero(beyond)
        before, beyond, along = before[met], beyond[met], along.take(met, axis=1)
        for _ in range(4):
            middle = (before + beyond) / 2
            free = self.clearance(start + along * middle) > 0
            before, beyond = np.where(free, middle, before), np.where(free, beyond, middle)
        above, below = self.clearance(start + along * before), self.clearance(start + along * beyond)
        found = before + (beyond - before) * np.clip(above / np.maximum(above - below, 1e-9), 0, 1)
        xyz = start + along * found
        slopes = np.array([self.clearance(xyz + step[:, None]) for step in np.eye(3, dtype=np.float32) / 100])
        distance, normals = np.full(len(rays), np.inf), np.zeros(rays.shape)
        distance[met], normals[met] = found, (slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-9)).T
        return distance, normals

    def _bracket(self, start: Floats, along: Floats) -> tuple[Floats, Floats]:
        """March along each ray: the last range in the open, and the first beyond the surface (zero for a miss)."""
        before, beyond = np.zeros((2, along.shape[1]), np.float32)
        going, ranges = np.arange(len(before)), before.copy()
        while len(going):
            clearance = self.clearance(start + along.take(going, axis=1) * ranges)
            free = clearance > 0
            before[going[free]], beyond[going[~free]] = ranges[free], ranges[~free]
            # The least step grows with the range, or grazing rays would never arrive.
            ranges = ranges + np.maximum(clearance, 0.05 + 0.02 * ranges)
            free &= ranges < self.reach
            going, ranges = going[free], ranges[free]
        return before, beyond
