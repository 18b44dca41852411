"""A terrestrial scanner in a scene of shapes, with occlusion, noise and targets."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from gpa.geometry.weights import ARCSECOND, Instrument
from tools.simulate.shapes import Shape

_MARGIN = 1e-6  # round the bounds, so that rounding never culls a ray that would hit


@dataclass(frozen=True)
class Scene:
    shapes: Sequence[Shape]
    targets: dict[str, Floats] = field(default_factory=dict)

    def cast(self, origin: Floats, rays: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """The nearest surface along each ray: distance, normal and colour."""
        # In order of azimuth, the rays towards a shape are one slice, or two where it lies across the seam.
        azimuths = np.arctan2(rays[:, 1], rays[:, 0])
        order = np.argsort(azimuths)
        azimuths, rays = azimuths[order], rays.take(order, axis=0)
        sines = rays[:, 2].copy()
        distance, normals, owners = np.full(len(rays), np.inf), np.zeros(rays.shape), np.full(len(rays), -1)
        bounds = np.reshape([shape.bounds for shape in self.shapes], (-1, 2, 3))
        nearest, left, right, lowest, highest = _windows(bounds - origin)
        firsts, lasts = (
            np.searchsorted(azimuths, side[:, None] + [-2 * np.pi, 0, 2 * np.pi]) for side in (left, right)
        )
        # Near shapes come first, so that what they hide is never tested.
        for index in np.argsort(nearest):
            for first, last in zip(firsts[index], lasts[index], strict=True):
                if first == last:
                    continue
                towards = (sines[first:last] >= lowest[index]) & (sines[first:last] <= highest[index])
                tested = first + np.flatnonzero(towards & (distance[first:last] >= nearest[index]))
                if len(tested):
                    own, own_normals = self.shapes[index].hit(origin, rays.take(tested, axis=0))
                    # Where two shapes share a face, the one listed first is seen.
                    known = distance[tested]
                    nearer = np.flatnonzero((own < known) | ((own == known) & (index < owners[tested])))
                    met = tested[nearer]
                    distance[met], normals[met], owners[met] = own[nearer], own_normals.take(nearer, axis=0), index
        colours = np.array([*(shape.colour for shape in self.shapes), (0, 0, 0)], np.uint8)
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return distance[back], normals.take(back, axis=0), colours.take(owners[back], axis=0)


def _windows(bounds: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """How (n, 2, 3) boxes look from the origin: least range, limits of azimuth, and limits of the elevation's sine."""
    low, high = bounds[:, 0] - _MARGIN, bounds[:, 1] + _MARGIN
    closest = np.clip(0, low, high)
    near, far = lengths(closest * [1, 1, 0]), lengths(np.maximum(-low, high) * [1, 1, 0])
    corners = np.array([x[:, 0] + 1j * y[:, 1] for x in (low, high) for y in (low, high)])
    middle = np.angle(corners.sum(axis=0))
    spread = np.angle(corners * np.exp(-1j * middle))
    left = np.where(near > 0, middle + spread.min(axis=0), -np.pi)
    right = np.where(near > 0, middle + spread.max(axis=0), np.pi + _MARGIN)
    lowest = np.sin(np.arctan2(low[:, 2], np.where(low[:, 2] < 0, near, far)))
    highest = np.sin(np.arctan2(high[:, 2], np.where(high[:, 2] > 0, near, far)))
    return lengths(closest), left, right, lowest - _MARGIN, highest + _MARGIN


@dataclass(frozen=True)
class Scan:
    """Everything in the scanner's own frame."""

    world_from_scan: Transform
    xyz: Floats
    normals: Floats
    colours: np.ndarray
    intensity: Floats
    targets: dict[str, Floats]


@dataclass(frozen=True)
class Scanner:
    rays: int = 40_000
    reach: float = 60.0
    noise: Instrument = field(default_factory=lambda: Instrument(range=0.001, angle_arcsec=10))
    tilt_degrees: float = 1.0  # how badly it is levelled
    lowest_degrees: float = -60.0  # the tripod hides what is below

    def scan(self, scene: Scene, station: tuple[float, float, float] | Floats, random: np.random.Generator) -> Scan:
        angles = [random.uniform(-180, 180), *random.normal(0, self.tilt_degrees, 2)]
        pose = Transform.from_parts(Rotation.from_euler("ZYX", angles, degrees=True).as_matrix(), station)
        # A Fibonacci spiral: even on the sphere, so density still falls with the square of the range.
        heights = np.linspace(np.sin(np.radians(self.lowest_degrees)), 1, self.rays, endpoint=False)
        azimuth, elevation = np.arange(self.rays) * np.pi * (3 - np.sqrt(5)), np.arcsin(heights)
        rays = directions(azimuth, elevation)
        distance, normals, colours = scene.cast(pose.translation, rays @ pose.linear.T)
        seen = distance < self.reach
        rays, normals = rays[seen], normals[seen] @ pose.linear
        intensity = np.abs((rays * normals).sum(axis=1)) / (1 + (distance[seen] / self.reach) ** 2)
        xyz = self._measured(rays * distance[seen, None], random)
        return Scan(pose, xyz, normals, colours[seen], intensity, self._targets(scene, pose, random))

    def _targets(self, scene: Scene, pose: Transform, random: np.random.Generator) -> dict[str, Floats]:
        if not scene.targets:
            return {}
        world = np.array(list(scene.targets.values()))
        distance = lengths(world - pose.translation)
        nearest, _, _ = scene.cast(pose.translation, (world - pose.translation) / distance[:, None])
        measured = self._measured(pose.inverse().apply(world), random)
        visible = (nearest > distance - 1e-3) & (distance < self.reach)
        return {name: xyz for name, xyz, seen in zip(scene.targets, measured, visible, strict=True) if seen}

    def _measured(self, xyz: Floats, random: np.random.Generator) -> Floats:
        distance = lengths(xyz)
        errors = random.normal(0, self.noise.angle_arcsec * ARCSECOND, (2, len(xyz)))
        rays = directions(np.arctan2(xyz[:, 1], xyz[:, 0]) + errors[0], np.arcsin(xyz[:, 2] / distance) + errors[1])
        return rays * (distance + random.normal(0, self.noise.range, len(xyz)))[:, None]


def directions(azimuth: Floats, elevation: Floats) -> Floats:
    return np.column_stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    )
