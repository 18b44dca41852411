"""Matching the samples of several scans to one target scan, and summing the matches into small matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from gpa.adjustment.observations.cloud_links import twist_change
from gpa.clouds.overlap import first_rows
from gpa.clouds.surface import Sketch, Surface
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, times, transposed
from gpa.geometry.models.model import Model
from gpa.geometry.transform import skew

# Two normals agree within about 40 degrees.
AGREEING = 0.75
# How squarely a surface must face an estimated eye for its side to be trusted.
_SQUARELY = 0.05
_CANDIDATES_A_MATCH = 4
# The width of the Cauchy weight, in median residuals.
_WIDTH = 3.0
_EVEN_PROBES = 200
# In sample spacings: a sample nearer than this to the other scan lies in their overlap.
NEAR = 1.0


@dataclass(frozen=True)
class Round:
    """How one round matches. Lengths are by source scan, in the target's unit."""

    radius: Floats
    width: Floats  # of the robust weight, at least
    coarse: bool  # against the target's samples, with their normals; otherwise against all its points


@dataclass(frozen=True)
class Matches:
    """By source scan, for its twist in the target's frame. The last row and column are the residual's."""

    moments: Floats  # (sources, 8, 8)
    count: Floats
    width: Floats  # of the robust weight, as the residuals alone would set it


@dataclass(frozen=True)
class Evidence:
    """What a closer look at the matches adds, by source scan."""

    matches: Matches
    holding: Floats  # see `holding`
    correlation: Floats  # how many matches are worth one independent match
    overlap: Floats  # the share of the source that lies on the target
    gap: Floats  # the median distance between the surfaces there


@dataclass(frozen=True)
class _Samples:
    """(sources, samples) arrays, in the target's frame."""

    points: Floats
    normals: Floats
    variance: Floats
    reach: Floats
    patch: Ints
    usable: Bools


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def on_other_sides(points: Floats, normals: Floats, eye: Floats, other_eyes: Floats) -> Bools:
    """The two faces of a wall lie close, but each is seen from its own side only. `other_eyes` is by source."""
    one, other = (
        _dot(normals, rays) / np.maximum(lengths(rays), 1e-100) for rays in (eye - points, other_eyes[:, None] - points)
    )
    return (one * other < 0) & (np.minimum(np.abs(one), np.abs(other)) > _SQUARELY)


def _move(
    target: Sketch, sources: list[Sketch], matrices: Floats, rows: list[Ints], usable: Bools, coarse: bool = False
) -> _Samples:
    def gathered(name: str) -> np.ndarray:
        return np.array([getattr(source, name).take(own, axis=0) for source, own in zip(sources, rows, strict=True)])

    linear = np.ascontiguousarray(transposed(matrices[:, :3, :3]))
    scale = lengths(linear[:, 0])[:, None]
    points, normals = (
        gathered("points") @ linear + matrices[:, None, :3, 3],
        gathered("normals") @ (linear / scale[:, None]),
    )
    eyes = [each.eye(roughly=coarse) for each in (target, *sources)]
    if eyes[0] is not None:
        known = np.array([eye is not None for eye in eyes[1:]])[:, None]
        theirs = (
            times(matrices[:, :3, :3], np.array([np.zeros(3) if eye is None else eye for eye in eyes[1:]]))
            + matrices[:, :3, 3]
        )
        usable = usable & ~(known & on_other_sides(points, normals, eyes[0], theirs))
    return _Samples(
        points, normals, gathered("variance") * scale**2, gathered("reach") * scale, gathered("patch"), usable
    )


def choose(target: Sketch, sources: list[Sketch], matrices: Floats, count: int) -> list[Ints]:
    """Each source's most useful samples among those that lie on the target: at most `count`."""
    pool = _CANDIDATES_A_MATCH * count
    points = np.array([first_rows(source.points, pool) for source in sources])
    inside = target.occupancy.holds(
        points @ np.ascontiguousarray(transposed(matrices[:, :3, :3])) + matrices[:, None, :3, 3]
    )
    return [np.flatnonzero(own[: len(source.points)])[:count] for source, own in zip(sources, inside, strict=True)]


def _samples(
    target: Sketch, sources: list[Sketch], matrices: Floats, chosen: list[Ints], coarse: bool = False
) -> _Samples:
    counts = np.array([len(rows) for rows in chosen])
    rows = np.zeros((len(sources), max(counts.max(), 1)), np.intp)
    usable = np.arange(rows.shape[1]) < counts[:, None]
    rows[usable] = np.concatenate(chosen)
    return _move(target, sources, matrices, list(rows), usable, coarse)


def _nearest(tree: cKDTree, samples: _Samples, radius: float, approximate: float = 0.0) -> tuple[Ints, Bools]:
    rows, found = np.zeros(samples.usable.shape, np.intp), samples.usable.copy()
    distances, nearest = tree.query(samples.points[found], eps=approximate, distance_upper_bound=radius)
    near = np.isfinite(distances)
    rows[found] = nearest * near
    found[samples.usable] = near
    return rows, found


def median_where(values: Floats, found: Bools) -> Floats:
    """By source, over what was found; zero where nothing was."""
    ordered, counts = np.sort(np.where(found, values, np.inf), axis=1), found.sum(axis=1)
    return np.where(counts > 0, ordered[np.arange(len(values)), np.maximum(counts - 1, 0) // 2], 0.0)


def design(points: Floats, normals: Floats, last: Floats | float = 0.0) -> Floats:
    """(..., 8, samples): how a twist changes each point-to-plane distance, and a last row."""
    (x, y, z), (u, v, w) = np.moveaxis(points, -1, 0), np.moveaxis(normals, -1, 0)
    rows = np.empty((*x.shape[:-1], 8, x.shape[-1]))
    for index, row in enumerate((u, v, w, y * w - z * v, z * u - x * w, x * v - y * u, x * u + y * v + z * w, last)):
        rows[..., index, :] = row
    return rows


def both_ways(moments: Floats, first_from_second: Floats) -> Floats:
    """Add each link's two directions, as moments of the second scan's twist in the first one's frame."""
    count, size = len(first_from_second), moments.shape[-1]
    change = np.tile(np.eye(size), (count, 1, 1))
    change[:, :7, :7] = -twist_change(np.linalg.inv(first_from_second))
    return moments[:count] + transposed(change) @ moments[count:] @ change


def holding(points: Floats, normals: Floats, theirs: Floats, weight: Floats) -> Floats:
    """(sources, 2, 7, 7): how far a twist moves the points across their surfaces, squared, and how far in all.

    The first takes one normal from each scan, so that the noise in the normals does not pass for shape.
    """
    signed = weight * np.sign(_dot(normals, theirs))
    across = (design(points, normals)[:, :7] * signed[:, None]) @ transposed(design(points, theirs)[:, :7])
    total, first = weight.sum(axis=1)[:, None, None], (weight[:, None] @ points)[:, 0]
    second = transposed(points * weight[..., None]) @ points
    size = np.einsum("nii->n", second)
    whole = np.zeros(across.shape)
    whole[:, :3, :3], whole[:, 3:6, 3:6], whole[:, 6, 6] = (
        total * np.eye(3),
        size[:, None, None] * np.eye(3) - second,
        size,
    )
    whole[:, 3:6, :3], whole[:, :3, 3:6], whole[:, 6, :3], whole[:, :3, 6] = skew(first), -skew(first), first, first
    return np.stack([(across + transposed(across)) / 2, whole], axis=1)


def weakest_directions(across: Floats, whole: Floats, model: Model) -> tuple[Floats, Floats]:
    """The share of each independent motion that crosses the surfaces, the least first; and the twists, as columns."""
    terms = model.terms
    across, whole = (each[:, terms][:, :, terms] for each in (across, whole))
    padding = 1e-9 * np.einsum("nii->ni", whole) + 1e-100
    whiten = np.linalg.inv(np.linalg.cholesky(whole + np.eye(len(terms)) * padding[:, None]))
    shares, vectors = np.linalg.eigh(whiten @ across @ transposed(whiten))
    twists = np.zeros((len(shares), 7, len(terms)))
    twists[:, terms] = transposed(whiten) @ vectors
    return shares, twists


@dataclass(frozen=True)
class _Matched:
    samples: _Samples
    middles: Floats
    residuals: Floats
    robust: Floats
    matches: Matches


def _match(target: Sketch, tree: cKDTree, samples: _Samples, how: Round) -> _Matched:
    normals = samples.normals
    rows, found = _nearest(tree, samples, float(how.radius.max()), 0.5 * how.coarse)
    offsets = tree.data.take(rows, axis=0) - samples.points
    if how.coarse:
        theirs = target.normals.take(rows, axis=0)
        agreement = _dot(normals, theirs)
        found &= np.abs(agreement) > AGREEING
        # The mean of the two normals makes the distance exact on a curved surface too (Rusinkiewicz 2019).
        normals = (normals + theirs * np.sign(agreement)[..., None]) / np.sqrt(2 + 2 * np.abs(agreement))[..., None]
    residuals = _dot(normals, offsets)
    sideways = squared(offsets) - residuals**2
    # A nearest point far to the side is the rim of the other scan, not the same surface.
    found &= sideways < (np.maximum(how.radius / 2, target.spacing)[:, None] if how.coarse else samples.reach) ** 2
    found &= np.abs(residuals) < how.radius[:, None]
    width = _WIDTH * median_where(np.abs(residuals), found)
    robust = found / (1 + (residuals / np.maximum(width, how.width)[:, None]) ** 2)
    weight = robust / (samples.variance + target.noise**2 + how.width[:, None] ** 2 / 4)
    middles = samples.points + offsets / 2  # levers halfway, so that no scan gains by shrinking
    terms = design(middles, normals, residuals)
    matches = Matches((terms * weight[:, None]) @ transposed(terms), found.sum(axis=1).astype(float), width)
    return _Matched(samples, middles, residuals, robust, matches)


def match(
    surface: Surface | Sketch, sources: list[Sketch], matrices: Floats, chosen: list[Ints], how: Round
) -> Matches:
    """`matrices` are target_from_source, and `chosen` the rows of each source's samples."""
    target = surface if isinstance(surface, Sketch) else surface.sketch
    tree = target.tree if how.coarse else surface.tree
    return _match(target, tree, _samples(target, sources, matrices, chosen, how.coarse), how).matches


def examine(surface: Surface, sources: list[Sketch], matrices: Floats, chosen: list[Ints], how: Round) -> Evidence:
    target = surface.sketch
    matched = _match(target, surface.tree, _samples(target, sources, matrices, chosen), how)
    samples, tight = matched.samples, matched.robust**2
    rows, near = _nearest(target.tree, samples, 2 * target.spacing, 0.5)
    theirs = target.normals.take(rows, axis=0)
    agreement = _dot(samples.normals, theirs)
    weight = tight * near * (np.abs(agreement) > AGREEING)
    held = holding(matched.middles, samples.normals, theirs, weight)

    # Errors that a whole patch shares do not average out. A patch's normals are given one sign.
    main = np.take_along_axis(samples.normals, np.abs(samples.normals).argmax(axis=2)[..., None], axis=2)[..., 0]
    signed, patches = matched.robust * matched.residuals * np.sign(main), int(samples.patch.max()) + 1
    sums = np.bincount(
        (samples.patch + patches * np.arange(len(sources))[:, None]).ravel(), signed.ravel(), patches * len(sources)
    )
    correlation = np.maximum(
        (sums.reshape(len(sources), -1) ** 2).sum(axis=1) / np.maximum(squared(signed), 1e-300), 1.0
    )

    everywhere = np.ones((len(sources), _EVEN_PROBES), bool)
    even = _move(target, sources, matrices, [first_rows(source.even, _EVEN_PROBES) for source in sources], everywhere)
    rows, found = _nearest(surface.tree, even, NEAR * target.spacing)
    offsets = surface.tree.data.take(rows, axis=0) - even.points
    distances = np.abs(_dot(even.normals, offsets))
    found &= squared(offsets) - distances**2 < even.reach**2
    return Evidence(matched.matches, held, correlation, found.mean(axis=1), median_where(distances, found))
