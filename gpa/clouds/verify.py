"""Testing poses against the clouds, whatever found them. It shares neither its samples nor its limits with the search.

Two questions are put to every pair that should see each other. Has one scan surface where the other saw through? And
do the surfaces that both see lie on each other?
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from gpa.clouds.matching import design, median_where, on_other_sides
from gpa.clouds.overlap import first_rows, nearby_pairs
from gpa.clouds.probes import PROBES, Probes
from gpa.clouds.scans import Scans
from gpa.clouds.score import A_DOOR
from gpa.clouds.surface import Sketch, Surface
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, squared, transposed
from gpa.geometry.moments import trace
from gpa.geometry.transform import moved

# A probe is seen through if the other scanner's range is longer by this many times the two surfaces' roughness.
_ROUGHNESSES = 6.0
# And by as many times the job's usual gap, since a scanner that distorts is rough in that way too. In sample spacings,
# that lies within these bounds, so that a mere gap is no contradiction and a bad job cannot excuse a wrong wall.
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 0.15, 0.5
# The share of the probes that may be seen through. The people and chairs of a busy office come to about this.
_ASTRAY = 0.01
_USUAL = 5.0  # times the job's median is allowed too, for scanners that distort
_MOST_QUERIES = 300
_REWEIGHTINGS = 5


@dataclass(frozen=True)
class Inspection:
    """By pair of a target and a source, in the target's frame and unit. Shares are of the source's probes."""

    overlap: Floats  # the share that lies on the target
    gap: Floats  # the median distance from it of those on flat faces
    count: Floats  # how many that was measured on
    walls_through: Floats  # the share that is on large planes, and was seen through
    things_through: Floats  # the same for the smaller surfaces
    things_agreeing: Floats
    moments: Floats  # (pairs, 8, 8) of the source's twist onto the target, with weights that add up to `count` at most


def inspect_sources(surface: Surface, sources: list[Probes], target_from_source: Floats, slack: float) -> Inspection:
    """`slack` is the least allowance, in sample spacings."""
    target, matrices = surface.sketch, target_from_source

    def gathered(name: str) -> np.ndarray:
        return np.array([first_rows(getattr(source, name), PROBES) for source in sources])

    linear = np.ascontiguousarray(transposed(matrices[:, :3, :3]))
    scale = lengths(linear[:, 0])[:, None]
    points, normals = gathered("points") @ linear + matrices[:, None, :3, 3], gathered("normals") @ linear
    normals /= lengths(normals)[..., None]
    roughness, reach = np.hypot(gathered("roughness") * scale, target.noise), gathered("reach") * scale
    # A slight tilt between two scans grows with the distance from them.
    lever = np.maximum((lengths(points) + lengths(points - matrices[:, None, :3, 3])) / target.radius / 2, 1.0)
    allowance = np.maximum(_ROUGHNESSES * roughness, slack * target.spacing * lever)
    is_flat, is_wall = gathered("is_flat"), gathered("is_wall")

    # Where the scanner may have stood in several places, the one that contradicts least is believed.
    through = np.zeros(is_flat.shape, bool)
    if target.images:
        by_image = np.array([image.sees_through(points, normals, allowance) & is_flat for image in target.images])
        through = by_image[by_image.sum(axis=2).argmin(axis=0), np.arange(len(sources))]
        distances = surface.tree.query(points[through], distance_upper_bound=target.spacing)[0]
        through[through] = distances > allowance[through] + reach[through] / 2

    close = target.occupancy.holds(points)
    if target.scanner is not None:
        known = np.array([source.scanner is not None for source in sources])[:, None]
        scanners = moved(
            matrices, np.array([np.zeros(3) if each.scanner is None else each.scanner for each in sources])
        )
        close &= ~(known & on_other_sides(points, normals, target.scanner, scanners))
    rows = np.arange(len(sources))[:, None], np.argsort(~close, axis=1, kind="stable")[:, :_MOST_QUERIES]
    share = close.mean(axis=1) / np.maximum(close[rows].sum(axis=1), 1)  # that each of these probes stands for
    points, normals, near = points[rows], normals[rows], close[rows]
    distances, nearest = surface.tree.query(points[near], distance_upper_bound=target.spacing)
    offsets = np.zeros(points.shape)
    offsets[near] = surface.tree.data[nearest * np.isfinite(distances)] - points[near]
    near[near.copy()] = np.isfinite(distances)
    residuals = (offsets * normals).sum(axis=2)
    # A nearest point far to the side is the rim of the other scan, not the same surface.
    near &= squared(offsets) - residuals**2 < reach[rows] ** 2
    things = near & (np.abs(residuals) < allowance[rows]) & (is_flat & ~is_wall)[rows]
    flat = near & is_flat[rows]  # a distance from an edge or a bush says nothing
    flat &= rows[1] < np.array([len(source.points) for source in sources])[:, None]  # few probes are repeated
    return Inspection(
        near.sum(axis=1) * share,
        median_where(np.abs(residuals), flat),
        flat.sum(axis=1).astype(float),
        (through & is_wall).mean(axis=1),
        (through & ~is_wall).mean(axis=1),
        things.sum(axis=1) * share,
        _robust_moments(design(points, normals, residuals), flat, target),
    )


def _robust_moments(terms: Floats, usable: Bools, target: Sketch) -> Floats:
    """Weights that follow the best twist, so that a shift which only a few walls show is not taken for outliers."""
    left = terms[:, 7]
    for width in np.geomspace(target.spacing / 3, min(3 * target.noise, target.spacing / 3), _REWEIGHTINGS):
        moments = (terms * (usable / (1 + (left / width) ** 2) ** 2)[:, None]) @ transposed(terms)
        left = terms[:, 7] - (best_twist(moments, target.radius)[:, None] @ terms[:, :7])[:, 0]
    return moments


def best_twist(moments: Floats, radius: Floats | float) -> Floats:
    """(..., 7), with no part along a direction that the surfaces leave free."""
    damping = 1e-4 * trace(moments[..., :3, :3]) + 1e-9
    levers = np.where(np.arange(7) < 3, 1.0, np.square(radius)[..., None])
    return np.linalg.solve(
        moments[..., :7, :7] + np.eye(7) * (damping[..., None] * levers)[..., None], moments[..., :7, 7:]
    )[..., 0]


@dataclass(frozen=True)
class Checked:
    """Pairs of scans at given poses. Each part of `both` is (2, pairs): the first scans as targets, then the second."""

    first: Ints
    second: Ints
    scale: Floats  # (2, pairs): from each target's unit to the world's
    both: Inspection

    @property
    def overlap(self) -> Floats:
        """(2, pairs): the share of the first scan that lies on the second, and the reverse."""
        return self.both.overlap[::-1]

    @property
    def gap(self) -> Floats:
        return (self.both.gap * self.scale * self.both.count).sum(axis=0) / np.maximum(self.both.count.sum(axis=0), 1)

    @property
    def seen_through(self) -> Floats:
        return (self.both.walls_through + self.both.things_through).mean(axis=0)

    @property
    def is_contradicted(self) -> Bools:
        """A wall that is not there, or furniture that mostly is not. A shut door or a van shows one way only."""
        walls, things, agreeing = self.both.walls_through, self.both.things_through, self.both.things_agreeing
        limit = _ASTRAY + min(_USUAL * float(np.median(walls)), _ASTRAY) if walls.size else 0.0
        furniture_differs = things.sum(axis=0) > agreeing.sum(axis=0)
        # A door that was swung shows both ways, but in a room whose furniture agrees.
        furniture_agrees = agreeing.sum(axis=0) > _USUAL * things.sum(axis=0) + 2 * _ASTRAY
        both_ways = (walls.min(axis=0) > limit / 2) & (walls.mean(axis=0) > limit) & ~furniture_agrees
        return both_ways | (walls.max(axis=0) > limit + A_DOOR) | ((things.min(axis=0) > _ASTRAY) & furniture_differs)


def check(
    scans: Scans, matrices: Floats, frames: Ints, usual_gap: float = 0.0, also: Iterable[tuple[int, int]] = ()
) -> Checked:
    """Every pair in one frame that may see each other, and some more. `matrices` are from the scans' centres."""
    first, second = nearby_pairs(scans.sketches, matrices, frames)
    keys = np.union1d(first * len(scans) + second, np.array([a * len(scans) + b for a, b in also], np.intp))
    first, second = np.divmod(keys, len(scans))
    targets, sources = np.concatenate([first, second]), np.concatenate([second, first])
    between, by_target = np.linalg.solve(matrices[targets], matrices[sources]), Groups(targets, len(scans))
    scale = np.cbrt(np.linalg.det(matrices))
    slack = np.clip(_ROUGHNESSES * usual_gap / np.median(scans.spacings * scale), _LEAST_ALLOWANCE, _MOST_ALLOWANCE)
    tasks = []
    for target in np.flatnonzero(by_target.counts).tolist():
        rows = by_target.rows_of(target)
        tasks.append(
            (scans.surfaces[target], [scans.probes[source] for source in sources[rows]], between[rows], float(slack))
        )
    results, order = scans.executor.map("Checking clouds", inspect_sources, tasks), np.argsort(by_target.order)
    parts = []
    for each in fields(Inspection):
        shape = (8, 8) if each.name == "moments" else ()
        values = np.concatenate([np.zeros((0, *shape)), *(getattr(result, each.name) for result in results)])
        parts.append(values[order].reshape(2, len(first), *shape))
    return Checked(first, second, scale[[first, second]], Inspection(*parts))
