"""What a scanner saw, and so what it saw to be empty. A scan placed in another's empty space is placed wrongly.

A file does not say where its scanner stood. The origin is tried, then the middle of the points, then above the
middle, then far away to either side; an eye is believed if the scan hides little of itself from there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from gpa.geometry.arrays import Bools, Floats, lengths

_PROBES = 300
_POINTS_A_PIXEL = 2.0
_MOST_PIXELS_ACROSS = 400
_EDGE_ON = 0.12  # the sine of 7°; a beam that skims a surface often gives no return from it
_FAR_AWAY = 50.0  # in scan radii
# Shares of the samples that are hidden, and of all directions that are seen.
_LITTLE_HIDDEN, _LITTLE_GRAZED, _AS_LITTLE = 0.12, 0.07, 0.05
_WIDE, _PANORAMIC, _ENCLOSED = 0.07, 0.3, 0.88
# Raw points crowd round a scanner if half of them lie within this share of the scan's radius.
_CROWDED = 0.45
_HEIGHTS, _TURNS = np.linspace(-0.99, 0.99, 100), np.arange(100) * np.pi * (3 - np.sqrt(5))
_ALL_ROUND = np.column_stack(
    [np.sqrt(1 - _HEIGHTS**2) * np.cos(_TURNS), np.sqrt(1 - _HEIGHTS**2) * np.sin(_TURNS), _HEIGHTS]
).astype("f4")


def _rays(places: Floats, eye: Floats) -> tuple[Floats, Floats]:
    rays = places - eye
    ranges = np.maximum(lengths(rays), 1e-100)
    return rays / ranges[..., None], ranges


def _projected(rays: Floats, axes: Floats) -> Floats:
    """(2, n): Lambert's equal-area map, which holds a narrow view as well as a whole sphere."""
    x, y, z = axes @ rays.T
    return np.array([x, y]) / np.sqrt(np.maximum(1 + z, 1e-12))


@dataclass(frozen=True)
class RangeImage:
    """A picture of the least range in each direction, taken over a pixel and its neighbours; zero where unknown."""

    eye: Floats
    axes: Floats
    corner: Floats
    pixel: float
    nearest: Floats

    @classmethod
    def of(cls, xyz: Floats, eye: Floats) -> "RangeImage":
        rays, ranges = _rays(xyz, eye)
        middle = rays[:: len(rays) // 2000 + 1].mean(axis=0) + 1e-12
        axes = np.linalg.qr(middle[:, None], mode="complete")[0].T[::-1]
        axes = axes * np.sign(axes[2] @ middle)
        places = _projected(rays, axes)
        low, extent = places.min(axis=1), np.ptp(places, axis=1) + 1e-12
        pixel = float(max(np.sqrt(extent.prod() * _POINTS_A_PIXEL / len(xyz)), extent.max() / _MOST_PIXELS_ACROSS))
        corner = (low - 2.5 * pixel)[:, None]
        cells = ((places - corner) / pixel).astype(np.intp)
        least = np.full(cells.max(axis=1) + 3, np.inf)
        np.minimum.at(least.ravel(), cells[0] * least.shape[1] + cells[1], ranges)
        seen = np.isfinite(least).astype(np.int8)
        for axis in (0, 1):
            least = np.minimum(least, np.minimum(np.roll(least, 1, axis), np.roll(least, -1, axis)))
            seen = seen + np.roll(seen, 1, axis) + np.roll(seen, -1, axis)
        return cls(eye, axes, corner, pixel, np.where(seen >= 4, least, 0.0).astype("f4"))

    def ranges(self, rays: Floats) -> Floats:
        """Along (n, 3) unit rays."""
        cells = (_projected(rays, self.axes) - self.corner) / self.pixel
        cells = np.clip(cells, 0, np.array(self.nearest.shape)[:, None] - 1).astype(np.intp)
        return self.nearest[cells[0], cells[1]]

    def sees_through(self, places: Floats, normals: Floats, clearance: Floats | float) -> Bools:
        """Which (..., 3) pieces of surface the scanner looked through, even were they `clearance` further back.

        Back is along the normal, since on a floor seen edge-on a small error in height is a large one in range.
        """
        rays, ranges = _rays(places.reshape(-1, 3), self.eye)
        clearance = np.broadcast_to(clearance, places.shape[:-1]).ravel()
        through = self.ranges(rays) > ranges + clearance
        normals = normals.reshape(-1, 3)[through]
        facing = (normals * rays[through]).sum(axis=1)
        back = np.sign(facing) * clearance[through] / 2
        rays, ranges = _rays(places.reshape(-1, 3)[through] + normals * back[:, None], self.eye)
        through[through] = (self.ranges(rays) > ranges) & (np.abs(facing) > _EDGE_ON)
        return through.reshape(places.shape[:-1])


@dataclass(frozen=True)
class Eye:
    """How well a place explains a scan."""

    hidden: float  # the share of the samples that stand in front of other samples
    coverage: float  # the share of all directions in which there are samples
    grazed: float  # the share of the samples that are seen edge-on

    @classmethod
    def at(cls, place: Floats, points: Floats, normals: Floats, spacing: float, raw: Floats) -> "Eye":
        rays, ranges = _rays(points, place)
        tree, probes = cKDTree(rays, balanced_tree=False), slice(None, None, max(len(points) // _PROBES, 1))
        angles, rows = tree.query(rays[probes], 4)
        in_line = angles * ranges[rows] < 0.7 * spacing
        off_plane = np.abs(((points[rows] - points[probes, None]) * normals[probes, None]).sum(axis=2)) > 2 * spacing
        hidden = (in_line & off_plane & (np.abs(ranges[rows] - ranges[probes, None]) > 2 * spacing)).any(axis=1)
        # The raw points fill the directions near the eye, where the samples are far apart.
        seen = (np.vstack([rays[::2], _rays(raw[::3], place)[0]]).astype("f4") @ _ALL_ROUND.T).max(axis=0) > np.cos(
            0.15
        )
        return cls(float(hidden.mean()), float(seen.mean()), float((np.abs((rays * normals).sum(axis=1)) < 0.2).mean()))


def _above_the_middle(points: Floats, normals: Floats, spacing: float, radius: float, raw: Floats) -> Floats | None:
    """Out of doors the middle of the raw points lies on the ground under the scanner, and they crowd round it.

    Half of the rays that reach level ground land within √3 times the scanner's height.
    """
    crowd = float(np.median(lengths(raw)))
    if crowd > _CROWDED * radius:
        return None
    near = normals[np.argsort(lengths(points))[:30]]
    up = np.linalg.eigh(near.T @ near)[1][:, -1]
    heights = raw[lengths(raw) < crowd] @ up
    # Whatever is not ground stands on the seen side of it.
    side = np.sign(np.mean(points @ up) - np.median(heights))
    place = (np.median(heights) + side * np.quantile(lengths(raw), 0.4) / np.sqrt(3)) * up
    eye = Eye.at(place, points, normals, spacing, raw)
    return place if eye.coverage > _PANORAMIC and eye.hidden < _LITTLE_HIDDEN + _AS_LITTLE else None


@dataclass(frozen=True)
class Eyes:
    places: list[Floats]  # every eye that could be right; none for a cloud merged from many
    surrounded: bool = False  # one eye with the scan all round it, so that the seen side of each surface is known
    enclosed: bool = False  # the scan encloses its own middle, as a room does; this does not depend on the origin


def possible_eyes(origin: Floats, points: Floats, normals: Floats, spacing: float, radius: float, raw: Floats) -> Eyes:
    """Everything is measured from the middle of the raw points."""
    far = _FAR_AWAY * radius * np.linalg.eigh(normals.T @ normals)[1][:, -1]
    middle, at_origin, from_afar = (
        Eye.at(place, points, normals, spacing, raw) for place in (np.zeros(3), origin, far)
    )
    # One side of an object can enclose its middle too, but it hides little from afar.
    enclosed = middle.coverage > _ENCLOSED and middle.hidden < min(_LITTLE_HIDDEN, from_afar.hidden / 2)
    # Foliage hides much from any eye, so the origin need only do as well as the middle.
    if at_origin.coverage > _PANORAMIC and at_origin.hidden < max(_LITTLE_HIDDEN, middle.hidden + _AS_LITTLE):
        return Eyes([origin], True, enclosed)
    if enclosed:
        return Eyes([np.zeros(3)], True, True)
    if (lifted := _above_the_middle(points, normals, spacing, radius, raw)) is not None:
        return Eyes([lifted], True)
    if at_origin.hidden < _LITTLE_HIDDEN and lengths(origin) < _FAR_AWAY * radius:
        # An origin that merely lies near an object sees much of it edge-on; a camera does not.
        is_camera = at_origin.hidden <= from_afar.hidden and at_origin.grazed < min(
            _LITTLE_GRAZED, from_afar.grazed + _AS_LITTLE
        )
        return Eyes([origin] if is_camera and at_origin.coverage > _WIDE else [origin, far, -far])
    return Eyes([far, -far] if from_afar.hidden < _LITTLE_HIDDEN else [])
