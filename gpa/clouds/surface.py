"""A scan prepared for matching: its thinned points, and a sketch of a few thousand samples with normals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from gpa.clouds.planes import fit_planes
from gpa.clouds.settings import Matching
from gpa.clouds.sight import Sight, possible_eyes
from gpa.clouds.thinning import Occupancy, mixed, one_a_voxel, thinned_stream, voxel_for
from gpa.geometry.arrays import Floats, squared
from gpa.geometry.voxels import MIXERS
from gpa.runtime.cache import Cache

SAMPLES = 2500
FEWEST_POINTS = 50
_NEIGHBOURS = 12
_POINTS_A_SPACING = 5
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
    even: np.ndarray  # a random order, in which a first part is spread evenly over the surface
    patch: np.ndarray
    enclosed: bool  # it lies all round its middle, as a room does
    sights: list[Sight]
    station: Floats | None  # the eye, if it is known well enough to tell which side of a surface was seen

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    @cached_property
    def occupancy(self) -> Occupancy:
        return Occupancy(self.points, 1.5 * self.spacing)

    def eye(self, *, roughly: bool) -> Floats | None:
        """`station` may come from the file's origin, so the last rounds do without it: a shift must not matter."""
        return np.zeros(3) if self.enclosed else self.station if roughly else None

    def __getstate__(self) -> dict:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True)
class Surface:
    sketch: Sketch
    tree: cKDTree  # of the thinned points

    def __sizeof__(self) -> int:
        """A cluster's scheduler sends tasks to their largest argument, which must be this one."""
        return 100 * self.tree.data.nbytes


def _thinned(chunks: Chunks, voxel: float | None) -> tuple[Floats, Floats, Floats]:
    return thinned_stream(chunks(), voxel)


def sketch_of(surface: Surface | None) -> Sketch | None:
    return None if surface is None else surface.sketch


def prepare(chunks: Chunks, settings: Matching, cache: Cache, key: str) -> Surface | None:
    """None for a cloud that holds no surface."""
    first, xyz, raw = cache.call((key, settings.voxel), _thinned, chunks, settings.voxel)
    if len(xyz) < FEWEST_POINTS or not raw.any():
        return None
    # Half of a scanner's rays go either way, so the median of its raw points is about where it stood.
    raw = raw[:: len(raw) // 4000 + 1]
    middle = np.median(raw, axis=0)
    xyz -= middle
    spacing = settings.sample_spacing or voxel_for(xyz, SAMPLES)
    if settings.voxel is None:
        xyz = xyz.take(one_a_voxel(xyz, spacing / _POINTS_A_SPACING, SAMPLES * _POINTS_A_SPACING**2), axis=0)
    if len(xyz) < FEWEST_POINTS:
        return None
    tree = cKDTree(xyz, balanced_tree=False, compact_nodes=False, copy_data=False)
    sketch = _sketch(tree, spacing, first + middle, raw - middle, settings)
    return None if sketch is None else Surface(sketch, tree)


def _sketch(tree: cKDTree, spacing: float, centre: Floats, raw: Floats, settings: Matching) -> Sketch | None:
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
    noise = settings.noise or max(
        float(np.median(thickness)) * np.sqrt(_NEIGHBOURS / (_NEIGHBOURS - 3)), 1e-5 * spacing
    )
    variance = noise**2 + thickness**2

    # Chance is tied to a sample's place, not to its row, so that one sample more or less changes no other's turn.
    chance = (
        mixed(np.rint(points @ [7.3, 311.7, 9973.1] / spacing / 50).astype(np.int64).view(np.uint64) * MIXERS[0])
        >> np.uint64(11)
    ) / 2.0**53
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
        np.argsort(chance[order]),
        patch,
        eyes.enclosed,
        [Sight.of(xyz, eye) for eye in eyes.places],
        eyes.places[0] if eyes.surrounded else None,
    )


def _leverage(points: Floats, normals: Floats, weight: Floats) -> Floats:
    """How much each sample alone holds the pose: high on a small surface that stops a slide."""
    design = np.hstack([normals, np.cross(points - points.mean(axis=0), normals)])
    normal = (design.T * weight) @ design
    leverage = ((design @ np.linalg.inv(normal + 1e-3 * np.trace(normal) / 6 * np.eye(6))) * design).sum(axis=1)
    return leverage + 0.3 * leverage.mean()
