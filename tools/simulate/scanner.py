"""A terrestrial scanner in a scene of boxes and upright cylinders, with occlusion, noise and targets."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from gpa.geometry.weights import ARCSECOND, Instrument

Colour = tuple[int, int, int]
Hits = tuple[Floats, Floats]  # distance along each ray (infinite for a miss), and the normal there


@dataclass(frozen=True)
class Box:
    """Seen from outside it is a block; from inside, a room."""

    low: tuple[float, float, float]
    high: tuple[float, float, float]
    colour: Colour = (200, 200, 195)
    heading: float = 0.0  # degrees, about its own centre

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        turn = Rotation.from_euler("z", self.heading, degrees=True).as_matrix()
        centre, half = np.add(self.high, self.low) / 2, np.subtract(self.high, self.low) / 2
        start, along = (origin - centre) @ turn, rays @ turn
        along = np.where(along == 0, 1e-300, along)
        first, second = (-half - start) / along, (half - start) / along
        entries, exits = np.minimum(first, second), np.maximum(first, second)
        inside = bool((np.abs(start) < half).all())
        distance, face = (
            (exits.min(axis=1), exits.argmin(axis=1)) if inside else (entries.max(axis=1), entries.argmax(axis=1))
        )
        met = (entries.max(axis=1) <= exits.min(axis=1)) & (distance > 0)
        return np.where(met, distance, np.inf), (-np.sign(along) * np.eye(3)[face]) @ turn.T


@dataclass(frozen=True)
class Cylinder:
    centre: tuple[float, float]
    radius: float
    top: float
    colour: Colour = (150, 160, 175)

    def hit(self, origin: Floats, rays: Floats) -> Hits:
        start, along = origin[:2] - self.centre, rays[:, :2]
        a, b = np.maximum((along**2).sum(axis=1), 1e-300), along @ start
        root = b**2 - a * (start @ start - self.radius**2)
        distance = (-b - np.sqrt(np.maximum(root, 0))) / a
        met = (root > 0) & (distance > 0) & (origin[2] + distance * rays[:, 2] <= self.top)
        normals = np.column_stack([(start + along * (distance * met)[:, None]) / self.radius, np.zeros(len(rays))])
        return np.where(met, distance, np.inf), normals


@dataclass(frozen=True)
class Scene:
    shapes: list[Box | Cylinder]
    targets: dict[str, Floats] = field(default_factory=dict)

    def cast(self, origin: Floats, rays: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """The nearest surface along each ray: distance, normal and colour."""
        distance, normals, colours = np.full(len(rays), np.inf), np.zeros(rays.shape), np.zeros(rays.shape, np.uint8)
        for shape in self.shapes:
            own, own_normals = shape.hit(origin, rays)
            nearer = own < distance
            distance[nearer], normals[nearer], colours[nearer] = own[nearer], own_normals[nearer], shape.colour
        return distance, normals, colours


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
        rays = _directions(azimuth, elevation)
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
        rays = _directions(np.arctan2(xyz[:, 1], xyz[:, 0]) + errors[0], np.arcsin(xyz[:, 2] / distance) + errors[1])
        return rays * (distance + random.normal(0, self.noise.range, len(xyz)))[:, None]


def _directions(azimuth: Floats, elevation: Floats) -> Floats:
    return np.column_stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    )
