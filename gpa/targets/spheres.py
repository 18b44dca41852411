"""A sphere's centre by the cone and cylinder of ASTM E3125-17, and the tests that tell it from look-alikes."""

from collections.abc import Iterator

import numpy as np

from gpa.geometry.arrays import Bools, Floats, lengths, rms, squared
from gpa.targets.held import Held, apart
from gpa.targets.sphere_search import sphere_candidates
from gpa.targets.target import SPHERE, Target, facing, picture_of

# Lengths are in radii.
_CONE = 0.5  # the cosine of half the standard's 120°; its cylinder, of radius 0.866, cuts the sphere in the same circle
_OUTLIER = 3.0  # sigmas, as in the standard
_REACH = 2.2
FEWEST_POINTS = 25
_MOST_NOISE = 0.055
# How far the free radius and the shape may be off, beyond three of their sigmas. Beams enter plastic by a millimetre.
_OFF_SIZE, _OFF_SHAPE = 0.02, 0.012
_DEPTH_BIAS = 0.0015  # a beam of some width reads a curved surface too far; 0.1 mm for a beam of 7 mm on 145 mm
_FARTHEST_SCANNER = 1000.0  # metres
_DOME = 0.85  # a plane that passes nearer to the centre than this cuts the sphere
# Points about the sphere, against those on it. A stem gives a twentieth.
_A_COLLAR, _A_PIPE = 0.35, 0.25


def find_spheres(held: Held, thinned: Held, diameter: float, scanner: Floats) -> Iterator[Target]:
    """`scanner` is where it would be if the cloud is in its own frame."""
    radius, found = diameter / 2, []
    centres = sphere_candidates(thinned, radius)
    for centre, points in zip(centres, held.around(centres, _REACH * radius), strict=True):
        sight = scanner - held.origin - centre
        sight = sight / lengths(sight) if radius < lengths(sight) < _FARTHEST_SCANNER else np.zeros(3)
        if fitted := _fit((points[:, :3] - centre) / radius, sight):
            shift, covariance, residuals, towards, (excess, sigma) = fitted
            seen = ((points[:, :3] - centre) / radius - shift) @ facing(towards).T
            picture = picture_of(seen[:, :2], np.clip(seen[:, 2], -0.5, 1.0), 1.5)
            place = held.origin + centre + radius * shift, radius**2 * covariance
            sizes, free = (diameter, radius * rms(residuals[:, None])), (diameter * (1 + excess), diameter * sigma)
            found.append(Target(SPHERE, *place, len(residuals), *sizes, picture, free))
    yield from (found[row] for row in apart(np.reshape([each.xyz for each in found], (-1, 3)), radius))


def _fit(points: Floats, sight: Floats) -> tuple[Floats, Floats, Floats, Floats, tuple[float, float]] | None:
    """Of a unit sphere near the origin: its centre, covariance, residuals, the side seen, and its excess in size."""
    centre, limit, used = np.zeros(3), 2 * _MOST_NOISE, np.zeros(len(points), bool)
    for _ in range(12):
        distances = lengths(points - centre) + 1e-12
        rays, residuals = (points - centre) / distances[:, None], distances - 1
        if (np.abs(residuals) < limit).sum() < FEWEST_POINTS:
            return None
        towards, is_all_round = _side_seen(rays[np.abs(residuals) < limit], sight)
        in_cone = (is_all_round | (rays @ towards > _CONE)) & (distances < 1.25)
        before, used = used, in_cone & (np.abs(residuals) < limit)
        if used.sum() < FEWEST_POINTS:
            return None
        step = np.linalg.lstsq(rays[used], residuals[used])[0]
        centre, residuals = centre + step, residuals - rays @ step
        # The median keeps a mount or stray points from widening their own limit.
        robust = 1.5 * 1.4826 * float(np.median(np.abs(residuals[in_cone])))
        limit = max(_OUTLIER * min(1.05 * rms(residuals[used, None]), robust), 1e-4)
        if np.array_equal(before, used) and lengths(step) < 1e-6:
            break
    is_stray = np.abs(residuals[in_cone]) > max(2 * limit, _OFF_SIZE)
    # The cone alone says little of the size, where a few scan lines cross it, each with a bias of its own.
    caps = used, (rays @ towards > 0.15) & (np.abs(residuals) < 2 * limit)
    sizes = (_excess_size(rays[cap] @ facing(towards).T, residuals[cap]) for cap in caps)
    if is_stray.mean() > 0.15 or (excess := next(filter(None, sizes), None)) is None:
        return None
    if not _stands_free(points - centre, towards, (np.abs(residuals) < limit).sum(), limit, is_all_round):
        return None
    # A sphere of another size has its centre off along the sight, by 1.3 times the difference in radius.
    depth = _DEPTH_BIAS**2 + 1.3**2 * max(excess[0] ** 2 - (2 * excess[1]) ** 2 - (_OFF_SIZE / 4) ** 2, 0.0)
    covariance = _covariance(rays[used], residuals[used]) + depth * np.outer(towards, towards)
    return centre, covariance, residuals[used], towards, excess


def _side_seen(rays: Floats, sight: Floats) -> tuple[Floats, bool]:
    """Towards the scanner, if the points bear that out; and whether they lie all round, as in a merged cloud."""
    mean = rays.mean(axis=0)
    if (rays @ sight > -0.2).mean() > 0.97 and mean @ sight > 0.8 * lengths(mean):
        return sight, False
    return mean / lengths(mean), bool(lengths(mean) < 0.45)


def _excess_size(rays: Floats, residuals: Floats) -> tuple[float, float] | None:
    """With its sigma; None unless it is smooth, round and of the right size. The last axis is towards the scanner."""
    x, y, _ = rays.T
    design = np.column_stack([rays, np.ones(len(rays)), x**2 - y**2, 2 * x * y])
    cofactor = np.linalg.pinv(design.T @ design, hermitian=True, rcond=1e-14)
    terms = cofactor @ design.T @ residuals
    noise = np.sqrt(((residuals - design @ terms) ** 2).sum() / (len(rays) - 6))
    sigmas = noise * np.sqrt(np.diag(cofactor))
    is_cap = np.linalg.eigvalsh(np.cov(rays[:, :2].T))[0] > 0.03 and sigmas[3] < 2.5 * _OFF_SIZE
    is_true = abs(terms[3]) < _OFF_SIZE + 3 * sigmas[3] and lengths(terms[4:]) < _OFF_SHAPE + 3 * lengths(sigmas[4:])
    return (float(terms[3]), float(sigmas[3])) if is_cap and is_true and noise < _MOST_NOISE else None


def _stands_free(points: Floats, towards: Floats, count: int, limit: float, is_all_round: bool) -> bool:
    """Not a dome on a surface, nor the end of a pipe. Mixed pixels trail straight back from the rim, so none count."""
    distances = lengths(points)
    beside: Bools = (distances > 1.05 + limit) & (is_all_round | (squared(points) - (points @ towards) ** 2 > 1.1))
    on_plane, clearance = _wall(points, beside, limit)
    if clearance < _DOME and on_plane.sum() > _A_PIPE * count:
        return False
    beside &= ~on_plane
    if (beside & (distances < 1.35 + limit)).sum() > _A_COLLAR * count:
        return False
    stride = int(beside.sum()) // 500 + 1
    around, index = points[beside][::stride], np.arange(3000) + 0.5
    up, turn = 1 - 2 * index / len(index), index * np.pi * (3 - np.sqrt(5))
    along = around @ np.array([np.sqrt(1 - up**2) * np.cos(turn), np.sqrt(1 - up**2) * np.sin(turn), up])
    on_pipe = (along > 0) & (np.abs(squared(around)[:, None] - along**2 - 1) < 2 * max(limit, 0.05))
    return bool(stride * on_pipe.sum(axis=0).max() < _A_PIPE * count * (1 + is_all_round))


def _wall(points: Floats, beside: Bools, limit: float) -> tuple[Bools, float]:
    """The wall or floor that most of the points beside the sphere lie on, if any, and how far it is from the centre."""
    own = points[beside][:: int(beside.sum()) // 300 + 1]
    if len(own) >= FEWEST_POINTS:
        triples = own[np.random.default_rng(0).integers(0, len(own), (40, 3))]
        normals = np.cross(triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0])
        normals /= lengths(normals)[:, None] + 1e-12
        is_on = np.abs(own @ normals.T - (triples[:, 0] * normals).sum(axis=1)) < max(limit, 0.03)
        own = own[is_on[:, np.argmax(is_on.sum(axis=0) * (squared(normals) > 0.5))]]
    if len(own) >= FEWEST_POINTS:
        spreads, axes = np.linalg.eigh(np.cov(own.T))
        if spreads[1] > 0.5**2:  # wider than the side of a pipe
            return beside & (np.abs((points - own.mean(axis=0)) @ axes[:, 0]) < 1.5 * max(limit, 0.03)), abs(
                own.mean(axis=0) @ axes[:, 0]
            )
    return np.zeros(len(points), bool), np.inf


def _covariance(rays: Floats, residuals: Floats) -> Floats:
    """Range noise shows less towards the rim, so each point's own residual stands for its variance (White 1980)."""
    cofactor = np.linalg.inv(rays.T @ rays)
    leverage = ((rays @ cofactor) * rays).sum(axis=1)
    # Cutting at three sigmas hides a part of the variance, and the choice of points moves with the centre.
    variances = 1.15 * (residuals / (1 - leverage)) ** 2
    return cofactor @ (rays.T * (variances + 1e-10)) @ rays @ cofactor
