"""The last refinement: planar patches, each the mean of all the points that a scan has in one cell of a common grid.

A sample is one noisy point, while a patch averages tens or thousands. Each patch serves one link only, so that the
links' errors stay independent, and their loops tell the truth about them.
"""

from dataclasses import dataclass

import numpy as np

from gpa.clouds.matching import design
from gpa.clouds.planes import PRODUCTS, planes_from_scatter
from gpa.clouds.refine import Refined
from gpa.clouds.scans import Scans
from gpa.clouds.surface import SAMPLES, Surface
from gpa.clouds.thinning import Voxels, chance_from, slots
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, squared
from gpa.geometry.transform import homogeneous

_CELL = 0.85  # in sample spacings
_FEWEST_MEANS = 8  # for a plane and its thickness
_FEWEST_PATCHES = 20  # for seven unknowns and a variance
_FLAT = 0.2  # thickness over width
_BISQUARE = 4.685  # in sigmas: Tukey's weight ends here, and is 95% efficient on normal errors
_MEDIAN_OF_CHI_SQUARE = 0.455
_REWEIGHTINGS, _SHARING_ROUNDS = 5, 4
_NEIGHBOURHOOD = 5  # in cells: errors are taken to be shared this far


@dataclass(frozen=True)
class Patches:
    """Of one scan, in the world."""

    keys: np.ndarray
    points: Floats  # how many of the full cloud's
    means: Floats  # how many thinned ones stand for those
    centres: Floats
    scatter: Floats  # (patches, 6): sums of products about the centre


@dataclass(frozen=True)
class DenseLinks:
    """By link."""

    moments: Floats  # (links, 8, 8) of the second scan's twist in the first one's frame, of unit variance
    count: Floats
    correlation: Floats  # how many patches are worth one independent patch


def patches_of(surface: Surface, world_from_scan: Floats, cell: float) -> Patches:
    xyz = surface.means @ world_from_scan[:3, :3].T + world_from_scan[:3, 3]
    voxels = Voxels(xyz, cell, 4 * SAMPLES)
    offsets = (xyz - xyz.take(voxels.owner, axis=0)).T
    weighted, points = offsets * surface.counts, voxels.sum(surface.counts)
    mean = np.array([voxels.sum(each) for each in weighted]) / points
    scatter = [voxels.sum(weighted[a] * offsets[b]) - points * mean[a] * mean[b] for a, b in PRODUCTS]
    return Patches(voxels.keys, points, voxels.sum(np.ones(len(xyz))), xyz[voxels.rows] + mean.T, np.transpose(scatter))


def match_patches(scans: Scans, refined: Refined, used: Bools, gaps: Floats, of_samples: Floats) -> DenseLinks:
    """`of_samples` are the moments of the links' samples. They hold whatever motion the patches leave free."""
    dense = DenseLinks(np.zeros(of_samples.shape), np.zeros(len(used)), np.ones(len(used)))
    if not len(links := np.flatnonzero(used)):
        return dense
    poses, ends = refined.poses, np.array([refined.first, refined.second])[:, links]
    matrices, scale = homogeneous(poses.linear, poses.position), poses.scale[:, 0]
    # A few sizes of cell serve all links, so that a scan is seldom summed twice.
    wanted = _CELL * (scans.spacings * scale)[ends].max(axis=0)
    cells = np.median(wanted) * 2 ** np.rint(np.log2(wanted / np.median(wanted)))
    grids = sorted({(scan, cell) for own in ends.tolist() for scan, cell in zip(own, cells.tolist(), strict=True)})
    tasks = [(scans.surfaces[scan], matrices[scan], cell) for scan, cell in grids]
    by_grid = dict(zip(grids, scans.executor.map("Matching clouds", patches_of, tasks), strict=True))
    pairs = [(by_grid[first, cell], by_grid[second, cell]) for first, second, cell in zip(*ends, cells, strict=True)]
    noise = np.sqrt(((scans.noises * scale)[ends] ** 2).mean(axis=0))
    for place, rows in enumerate(_shared_out(pairs)):
        link, first_from_world = links[place], np.linalg.inv(matrices[ends[0, place]])
        terms, variance, near = _differences(*pairs[place], rows, cells[place], noise[place], first_from_world)
        # The two faces of a wall share cells too. The samples' gap says how far apart one surface can lie.
        same = np.abs(terms[7]) < _BISQUARE * max(gaps[link], noise[place]) / scale[ends[0, place]]
        if same.sum() >= _FEWEST_PATCHES:
            found = _moments(terms[:, same], variance[same], near[same], of_samples[link])
            dense.count[link], (dense.moments[link], dense.correlation[link]) = same.sum(), found
    return dense


def _shared_out(pairs: list[tuple[Patches, Patches]]) -> list[Ints]:
    """For each link, (2, n) rows of the patches that it gets. One that has few, as through a door, goes first."""
    grids = {id(each): each for pair in pairs for each in pair}
    starts = dict(zip(grids, np.cumsum([0, *(len(each.keys) for each in grids.values())]), strict=False))
    rows, patches, turns = [], [], []
    for link, (one, other) in enumerate(pairs):
        keys, *both = np.intersect1d(one.keys, other.keys, assume_unique=True, return_indices=True)
        enough = one.means[both[0]] + other.means[both[1]] >= _FEWEST_MEANS
        rows.append(np.array(both)[:, enough])
        patches.append(rows[-1] + [[starts[id(one)]], [starts[id(other)]]])
        turns.append(chance_from(keys[enough] + np.uint64(link)) * enough.sum())
    patch, turn = np.hstack(patches), np.concatenate(turns)
    is_given, is_taken = np.zeros(len(turn), bool), np.zeros(patch.max(initial=0) + 1, bool)
    for _ in range(_SHARING_ROUNDS):
        waiting, earliest = np.flatnonzero(~is_taken[patch].any(axis=0)), np.full(len(is_taken), np.inf)
        np.minimum.at(earliest, patch[:, waiting].ravel(), np.tile(turn[waiting], 2))
        served = waiting[(earliest[patch[:, waiting]] == turn[waiting]).all(axis=0)]
        is_given[served] = is_taken[patch[:, served]] = True
    return [
        own[:, given] for own, given in zip(rows, np.split(is_given, np.cumsum(list(map(len, turns)))), strict=False)
    ]


def _differences(
    one: Patches, other: Patches, rows: Ints, cell: float, noise: float, first_from_world: Floats
) -> tuple[Floats, Floats, Ints]:
    """In the first scan's frame, for the flat patches: their design, their variance, and their neighbourhood."""
    points, means = one.points[rows[0]] + other.points[rows[1]], one.means[rows[0]] + other.means[rows[1]]
    there, here = one.centres[rows[0]], other.centres[rows[1]]
    planes = planes_from_scatter((there + here) / 2, ((one.scatter[rows[0]] + other.scatter[rows[1]]).T / points))
    flat = (planes.thickness < _FLAT * planes.width) & (planes.width > _FLAT * cell / 2)
    # The scans' noise counts as the four degrees of freedom that the plane and the two centres use up.
    across = points * planes.thickness**2
    of_a_point = (across + 4 * noise**2) / means
    # Where the centres lie apart, the plane's tilt errs by the noise, and by whatever is not flat about it.
    tilt = (of_a_point + np.maximum(across - means * noise**2, 0)) / (
        points * np.maximum(planes.width, 1e-9 * cell) ** 2
    )
    variance = of_a_point * (1 / one.points[rows[0]] + 1 / other.points[rows[1]]) + tilt * squared(there - here)

    linear, scale = first_from_world[:3, :3], np.cbrt(np.linalg.det(first_from_world))
    normals, centres = planes.normals[flat], planes.centres[flat]
    main = np.abs(normals).argmax(axis=1)
    normals = normals * np.sign(normals[np.arange(len(main)), main])[:, None]
    residuals = scale * (normals * (there - here)[flat]).sum(axis=1)
    terms = design(centres @ linear.T + first_from_world[:3, 3], normals @ linear.T / scale, residuals)
    return terms, scale**2 * variance[flat], 3 * slots(centres, _NEIGHBOURHOOD * cell, 20) + main


def _moments(terms: Floats, variance: Floats, neighbourhood: Ints, of_samples: Floats) -> tuple[Floats, float]:
    """A scanner's systematic errors do not average out, so every patch also has a variance that the residuals set."""
    left = terms[7]
    common = float(np.median(left**2)) / _MEDIAN_OF_CHI_SQUARE
    for _ in range(_REWEIGHTINGS):
        inverse = 1 / (variance + common)
        weight = inverse * np.maximum(1 - inverse * (left / _BISQUARE) ** 2, 0) ** 2
        moments = (terms * weight) @ terms.T
        whole = moments + of_samples
        left = (
            terms[7] - np.linalg.solve(whole[:7, :7] + np.diag(1e-9 * whole.diagonal()[:7]), whole[:7, 7]) @ terms[:7]
        )
        common = max(float(weight**2 @ (left**2 - variance) / (weight @ weight)), common / 10)
    scores = weight * left / np.sqrt(inverse)
    sums = Groups(np.unique(neighbourhood, return_inverse=True)[1], len(left)).sum(scores)
    correlation = max(float(sums @ sums / max(scores @ scores, 1e-300)), 1.0)
    return moments / correlation, correlation
