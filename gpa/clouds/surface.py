"""A scan prepared for matching: its thinned points, and a sketch of a few thousand samples with normals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from gpa.clouds.planes import fit_planes, plane_numbers
from gpa.clouds.probes import Probes
from gpa.clouds.range_image import RangeImage, possible_eyes
from gpa.clouds.settings import Matching
from gpa.clouds.thinning import Occupancy, Thinned, Voxels, chance_of, one_a_voxel, thinned_stream, voxel_for
from gpa.geometry.arrays import Bools, Floats, lengths, squared
from gpa.geometry.transform import moved
from gpa.runtime.cache import Cache

SAMPLES = 2500
FEWEST_POINTS = 50
_POINTS_IN_AN_IMAGE = 100_000
_NEIGHBOURS = 12
_POINTS_A_SPACING = 5
_FOLIAGE = 0.35  # thickness over width; twelve points that fill a volume give about twice this
_LEAST_SOLID = 0.02  # of the samples; chance gives under 1%, and a forest over 15%
_SAME_SPOT = 0.7  # about a metre, on a tripod
_SMALL_ROOM = 3.0  # a radius of about 4 m, on a tripod
_PATCHES = 4  # across a scan's radius

Chunks = Callable[[], Iterable[Floats]]


@dataclass(frozen=True)
class Sketch:
    """In the scan's own axes and unit, measured from `centre`. Any first part of the samples is a good sample."""

    centre: Floats
    radius: float
    spacing: float
    noise: float
    points: Floats
    normals: Floats
    variance: Floats  # of a distance from the sample's plane
    reach: Floats  # how far its plane can be trusted
    is_solid: Bools  # no foliage, and no sharp edge
    even: np.ndarray  # a random order, in which a first part is spread evenly over the surface
    patch: np.ndarray
    plane: np.ndarray  # a number for each large plane, and for each small neighbourhood of the rest
    enclosed: bool  # it lies all round its middle, as a room does
    images: list[RangeImage]
    scanner: Floats | None  # the eye, if it is known well enough to tell which side of a surface was seen

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    @cached_property
    def occupancy(self) -> Occupancy:
        return Occupancy(self.points, 1.5 * self.spacing)

    @cached_property
    def plane_sizes(self) -> np.ndarray:
        return np.bincount(self.plane)

    @cached_property
    def to_the_ground(self) -> float:
        """From the scanner, or to a wall if that is nearer."""
        return 0.0 if self.scanner is None else float(self.tree.query(self.scanner, [_NEIGHBOURS])[0][0])

    @property
    def is_in_a_small_room(self) -> bool:
        return self.enclosed and self.radius < _SMALL_ROOM * self.to_the_ground

    def shares_a_spot(self, other: "Sketch", own_from_other: Floats) -> bool:
        """Whether the two scanners stood much nearer to each other than to the ground."""
        if self.scanner is None or other.scanner is None:
            return False
        return bool(lengths(moved(own_from_other, other.scanner) - self.scanner) < _SAME_SPOT * self.to_the_ground)

    def eye(self, *, roughly: bool) -> Floats | None:
        """`scanner` may come from the file's origin, so the last rounds do without it: a shift must not matter."""
        return np.zeros(3) if self.enclosed else self.scanner if roughly else None

    def __getstate__(self) -> dict:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True)
class Surface:
    sketch: Sketch
    tree: cKDTree  # of the thinned points
    means: Floats  # of the points that each of those stands for
    counts: Floats
    probes: Probes

    def __sizeof__(self) -> int:
        """A cluster's scheduler sends tasks to their largest argument, which must be this one."""
        return 100 * self.tree.data.nbytes


def _thinned(chunks: Chunks, voxel: float | None) -> tuple[Floats, Thinned, Floats]:
    return thinned_stream(chunks(), voxel)


def sketch_of(surface: Surface | None) -> Sketch | None:
    return None if surface is None else surface.sketch


def probes_of(surface: Surface) -> Probes:
    return surface.probes


def prepare(chunks: Chunks, settings: Matching, cache: Cache, key: str) -> Surface | None:
    """None for a cloud that holds no surface."""
    first, cloud, raw = cache.call((key, settings.voxel), _thinned, chunks, settings.voxel)
    if len(cloud.points) < FEWEST_POINTS or not raw.any():
        return None
    # Half of a scanner's rays go either way, so the median of its raw points is about where it stood.
    raw = raw[:: len(raw) // 4000 + 1]
    middle = np.median(raw, axis=0)
    cloud = Thinned(cloud.points - middle, cloud.means - middle, cloud.counts)
    as_seen = cloud.points[:: len(cloud.points) // _POINTS_IN_AN_IMAGE + 1]
    spacing = settings.sample_spacing or voxel_for(cloud.points, SAMPLES)
    if settings.voxel is None:
        cloud = cloud.to(Voxels(cloud.points, spacing / _POINTS_A_SPACING, SAMPLES * _POINTS_A_SPACING**2))
    if len(cloud.points) < FEWEST_POINTS:
        return None
    tree = cKDTree(cloud.points, balanced_tree=False, compact_nodes=False, copy_data=False)
    sketch = _sketch(tree, spacing, first + middle, raw - middle, as_seen, settings)
    if sketch is None:
        return None
    return Surface(sketch, tree, cloud.means, cloud.counts, Probes.of(tree, spacing, sketch.scanner))


def _sketch(
    tree: cKDTree, spacing: float, centre: Floats, raw: Floats, as_seen: Floats, settings: Matching
) -> Sketch | None:
    xyz = tree.data
    points = xyz.take(one_a_voxel(xyz, spacing, 2 * SAMPLES if settings.sample_spacing is None else len(xyz)), axis=0)
    distances, rows = tree.query(points, _NEIGHBOURS)
    planes, reach = fit_planes(xyz.take(rows, axis=0)), distances[:, -1]
    # Stray points and single scan lines fix no plane.
    sound = (reach < 3 * max(spacing, float(np.median(reach)))) & (planes.width > 0.1 * reach)
    if sound.sum() < FEWEST_POINTS // 2:
        return None
    points, normals, reach, thickness = points[sound], planes.normals[sound], reach[sound], planes.thickness[sound]
    radius = float(np.sqrt(squared(points - points.mean(axis=0)).mean()))
    # In a forest most samples are foliage, whose thickness is no noise.
    solid = thickness < _FOLIAGE * planes.width[sound]
    if solid.mean() < _LEAST_SOLID:
        return None  # its own roughness would excuse any pose
    typical = float(np.median(thickness[solid] if solid.sum() >= FEWEST_POINTS else thickness))
    noise = settings.noise or max(typical * np.sqrt(_NEIGHBOURS / (_NEIGHBOURS - 3)), 1e-5 * spacing)
    variance = noise**2 + thickness**2

    chance = chance_of(points, spacing)
    flatness = 1 / (1 + (thickness / (0.15 * planes.width[sound])) ** 2)
    order = np.argsort(chance / (_leverage(points / radius, normals, flatness) * flatness), kind="stable")
    points, normals = points[order], normals[order]

    eyes = possible_eyes(-centre, points, normals, spacing, radius, raw)
    cells = np.floor(points * (_PATCHES / radius / 2)).astype(np.intp) @ [1, 17, 289] * 3 + np.abs(normals).argmax(
        axis=1
    )
    patch = np.unique(cells, return_inverse=True)[1]
    return Sketch(
        centre,
        radius,
        spacing,
        noise,
        points,
        normals,
        variance[order],
        reach[order],
        solid[order],
        np.argsort(chance[order]),
        patch,
        plane_numbers(points, normals, np.argsort(chance[order]), spacing),
        eyes.enclosed,
        [RangeImage.of(as_seen, eye) for eye in eyes.places],
        eyes.places[0] if eyes.surrounded else None,
    )


def _leverage(points: Floats, normals: Floats, weight: Floats) -> Floats:
    """How much each sample alone holds the pose: high on a small surface that stops a slide."""
    design = np.hstack([normals, np.cross(points - points.mean(axis=0), normals)])
    normal = (design.T * weight) @ design
    leverage = ((design @ np.linalg.inv(normal + 1e-3 * np.trace(normal) / 6 * np.eye(6))) * design).sum(axis=1)
    return leverage + 0.3 * leverage.mean()
