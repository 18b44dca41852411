"""A checkerboard's centre: a plane through its points, and two blurred edges fitted to their brightness on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, lengths, rms, squared
from gpa.targets.held import Held, apart
from gpa.targets.junction_search import junction_candidates
from gpa.targets.target import CHECKERBOARD, Target, facing, picture_of

# In metres: the radii between which a pattern is used.
_SMALLEST, _LARGEST = 0.025, 0.15
FEWEST_POINTS = 60
_MOST_POINTS = 20_000
_FARTHEST_SCANNER = 1000.0
_STEEPEST = np.cos(np.radians(78))
_MOST_MISFIT = 0.3  # of half the contrast
_SQUARE = np.radians(8)  # how far the edges may be from a right angle
_TILES_WITHIN = 1.0
_UNMODELLED = 0.015  # of the points' spacing: no beam blurs an edge exactly as the pattern has it


@dataclass(frozen=True)
class _Plane:
    origin: Floats
    axes: Floats  # as rows, the normal last
    sigmas: Floats  # by point: black is noisier than white
    is_on: Bools


@dataclass(frozen=True)
class _Pattern:
    """Brightness = mean + amplitude × erf(d₁ / blur) × erf(d₂ / blur), with d the distances from the two edges."""

    terms: Floats  # the centre (2), the edges' directions (2), log blur, amplitude, mean, and the mean's slopes (2)

    def distances(self, uv: Floats) -> Floats:
        angles = self.terms[2:4]
        return (uv - self.terms[:2]) @ np.array([-np.sin(angles), np.cos(angles)])

    def linearised(self, uv: Floats) -> tuple[Floats, Floats]:
        """The brightness, and its Jacobian."""
        from scipy.special import erf

        angles, blur, amplitude = self.terms[2:4], np.exp(self.terms[4]), self.terms[5]
        across, along = self.distances(uv), (uv - self.terms[:2]) @ np.array([np.cos(angles), np.sin(angles)])
        edges = erf(across / blur)
        slopes = amplitude * edges[:, ::-1] * np.exp(-((across / blur) ** 2)) * 2 / np.sqrt(np.pi) / blur
        by_centre, shape = slopes @ np.array([np.sin(angles), -np.cos(angles)]).T, edges.prod(axis=1)
        jacobian = np.column_stack(
            [by_centre, -slopes * along, -(slopes * across).sum(axis=1), shape, shape * 0 + 1, uv]
        )
        return jacobian[:, 5:] @ self.terms[5:], jacobian

    def fitted(self, uv: Floats, shades: Floats, least_blur: float) -> "_Pattern":
        pattern, damping = (
            _Pattern(np.where(np.arange(9) == 4, max(self.terms[4], np.log(least_blur)), self.terms)),
            1e-3,
        )
        model, jacobian = pattern.linearised(uv)
        for _ in range(25):
            normal, load = jacobian.T @ jacobian, jacobian.T @ (shades - model)
            if pattern.terms[4] <= np.log(least_blur) and load[4] < 0:
                normal[4], normal[:, 4], load[4] = 0.0, 0.0, 0.0
            terms = pattern.terms + np.linalg.solve(normal + np.diag(damping * np.diag(normal) + 1e-9), load)
            terms[4] = np.clip(terms[4], np.log(least_blur), np.log(_LARGEST))
            trial, trial_jacobian = _Pattern(terms).linearised(uv)
            if (gain := 1 - squared(shades - trial) / (squared(shades - model) + 1e-30)) > 0:
                pattern, model, jacobian = _Pattern(terms), trial, trial_jacobian
            damping *= 0.3 if gain > 0 else 8.0
            if abs(gain) < 1e-3 / len(uv):
                break
        return pattern


def find_checkerboards(held: Held, thinned: Held, scanner: Floats) -> Iterator[Target]:
    """`scanner` is where it would be if the cloud is in its own frame."""
    centres, found = junction_candidates(thinned), list[tuple[Target, Floats]]()
    for centre, points in zip(centres, held.around(centres, _LARGEST), strict=True):
        points = points[np.isfinite(points[:, 3])]
        place = held.origin + centre
        found += filter(None, [_fit(points[:, :3] - centre, points[:, 3], scanner - place, place)])
    found = [found[row] for row in apart(np.reshape([each.xyz for each, _ in found], (-1, 3)), _SMALLEST)]
    xyz = np.reshape([each.xyz for each, _ in found], (-1, 3))
    yield from (target for target, axes in found if not _is_among_tiles((xyz - target.xyz) @ axes.T))


def _is_among_tiles(others: Floats) -> bool:
    """On a chequered floor a corner has others along its edges, which are the first two axes of `others`."""
    distances = lengths(others)
    near = others[(distances > 0) & (distances < _TILES_WITHIN)]
    return bool((np.abs(near[:, :2]) > 0.995 * lengths(near)[:, None]).sum() > 1)


def _fit(points: Floats, shades: Floats, scanner: Floats, place: Floats) -> tuple[Target, Floats] | None:
    """The target near the origin of these points, which is at `place`; and its axes."""
    if len(points) < FEWEST_POINTS:
        return None
    distances = lengths(points)
    radius = max(_SMALLEST * 1.2, float(np.partition(distances, FEWEST_POINTS - 1)[FEWEST_POINTS - 1]))
    inner = distances <= radius
    dark, bright = np.quantile(shades[inner], [0.2, 0.8])
    if not bright > dark:
        return None
    shades = (2 * shades - dark - bright) / (bright - dark)
    plane = _plane(points, shades, inner)
    uv = _on_plane(points, plane, scanner if _may_see(scanner, plane) else None)
    spacing = radius * np.sqrt(np.pi / inner.sum())
    moment = (shades[inner] * np.exp(2j * np.arctan2(uv[inner, 1], uv[inner, 0]))).sum()
    edge = np.angle(moment) / 2 - np.pi / 4
    pattern = _Pattern(np.array([0, 0, edge, edge + np.pi / 2, np.log(radius / 4), -1, 0, 0, 0]))
    pattern = pattern.fitted(uv[inner], shades[inner], spacing / 2)
    if rms((shades[inner] - pattern.linearised(uv[inner])[0])[:, None]) > 2 * _MOST_MISFIT:
        return None
    for _ in range(2):
        radius = _extent(pattern, uv, shades, plane.is_on, spacing)
        inner = (lengths(uv - pattern.terms[:2]) < radius) & (np.abs((points - plane.origin) @ plane.axes[2]) < radius)
        inner[np.flatnonzero(inner)[np.arange(inner.sum()) % (inner.sum() // _MOST_POINTS + 1) > 0]] = False
        if radius < _SMALLEST or inner.sum() < FEWEST_POINTS:
            return None
        plane = _plane(points, shades, inner, plane)
        if (used := inner & plane.is_on).sum() < 0.85 * inner.sum():
            return None
        # Range noise moves a point along its ray. Whether the rays come from the cloud's origin shows in the fit.
        views = [_on_plane(points, plane, eye) for eye in [scanner] * _may_see(scanner, plane) + [None]]
        fits = [pattern.fitted(view[used], shades[used], spacing / 2) for view in views]
        misfits = [squared(shades[used] - fit.linearised(view[used])[0]) for fit, view in zip(fits, views, strict=True)]
        best = int(misfits[-1] < 0.9 * misfits[0])
        pattern, uv = fits[best], views[best]
    pattern = pattern.fitted(uv[used], shades[used], spacing / 6)
    heights = (points[used] - plane.origin) @ plane.axes[2]
    if not _is_a_checkerboard(pattern, uv[used], shades[used], radius) or np.median(np.abs(heights)) > radius / 10:
        return None

    covariance = np.zeros((3, 3))
    covariance[:2, :2] = _centre_covariance(pattern, uv[used], shades[used])
    design = np.column_stack([np.ones(used.sum()), uv[used] - pattern.terms[:2]]) / plane.sigmas[used, None]
    covariance[2, 2] = np.linalg.inv(design.T @ design)[0, 0]
    centre, axes = plane.origin + pattern.terms[:2] @ plane.axes[:2], plane.axes.copy()
    if len(views) > 1 and best == 0:  # an error in the plane then moves the centre along its ray
        axes[2] = (scanner - centre) / ((scanner - centre) @ axes[2])
    front = facing(plane.axes[2] * (np.sign(scanner @ plane.axes[2]) or 1.0))[:2]
    picture = picture_of((uv - pattern.terms[:2]) @ plane.axes[:2] @ front.T, np.clip(shades, -1.2, 1.2), 1.3 * radius)
    sizes = int(used.sum()), 2 * radius, rms(heights[:, None])
    edges = np.array([np.cos(pattern.terms[2:4]), np.sin(pattern.terms[2:4])]).T @ plane.axes[:2]
    target = Target(CHECKERBOARD, place + centre, axes.T @ covariance @ axes, *sizes, picture)
    return target, np.vstack([edges, plane.axes[2]])


def _plane(points: Floats, shades: Floats, inner: Bools, before: _Plane | None = None) -> _Plane:
    """Its axes in the plane stay as near to those before as they can."""
    weights, is_white = inner * np.where(shades > 0, 1.0, 0.3), shades > 0
    for _ in range(4):
        middle = weights @ points / weights.sum()
        own = points[inner] - middle
        normal = np.linalg.eigh((own.T * weights[inner]) @ own)[1][:, 0]
        heights, sigmas = np.abs((points - middle) @ normal), np.zeros(len(points))
        for side in (is_white, ~is_white):
            own = heights[inner & side] if (inner & side).any() else heights[inner]
            limit = 4 * 1.4826 * np.median(own)
            sigmas[side] = max(np.sqrt(np.mean(own[own <= limit] ** 2)), 1e-6)
        is_on = heights < 4 * sigmas + 5e-4
        weights = inner * is_on / sigmas**2
    right = facing(normal)[0] if before is None else before.axes[0] - normal * (before.axes[0] @ normal)
    normal *= 1.0 if before is None else np.sign(normal @ before.axes[2]) or 1.0
    right /= lengths(right)
    return _Plane(normal * (middle @ normal), np.array([right, np.cross(normal, right), normal]), sigmas, is_on)


def _may_see(scanner: Floats, plane: _Plane) -> bool:
    return bool(_STEEPEST * lengths(scanner) < abs(scanner @ plane.axes[2]) and lengths(scanner) < _FARTHEST_SCANNER)


def _on_plane(points: Floats, plane: _Plane, scanner: Floats | None) -> Floats:
    local = (points - plane.origin) @ plane.axes.T
    if scanner is None:
        return local[:, :2]
    rays = local - plane.axes @ (scanner - plane.origin)
    return local[:, :2] - rays[:, :2] * local[:, 2:] / np.where(rays[:, 2:] == 0, 1e-30, rays[:, 2:])


def _extent(pattern: _Pattern, uv: Floats, shades: Floats, is_on: Bools, spacing: float) -> float:
    """The radius to which the pattern goes on. Heights are left out, since a plane from its middle errs further out."""
    distances, sign = lengths(uv - pattern.terms[:2]), np.sign(pattern.distances(uv).prod(axis=1) * pattern.terms[5])
    blur = min(np.exp(pattern.terms[4]), _SMALLEST / 3)
    is_clear = (np.abs(pattern.distances(uv)) > blur + 0.04 * distances[:, None]).all(axis=1)
    is_wrong = np.abs(shades - pattern.terms[6] - sign * abs(pattern.terms[5])) > 0.6 * abs(pattern.terms[5])
    order = np.flatnonzero(is_clear)[np.argsort(distances[is_clear])]
    if not len(order):
        return 0.0
    # Each right point gains one and each wrong one loses nine, so the sum peaks where a tenth start to be wrong.
    last = order[np.argmax(np.cumsum(np.where(is_wrong[order], -9, 1)))]
    return float(min(distances[last], _LARGEST) - max(blur, spacing / 2))


def _is_a_checkerboard(pattern: _Pattern, uv: Floats, shades: Floats, radius: float) -> bool:
    amplitude, residuals = abs(pattern.terms[5]), shades - pattern.linearised(uv)[0]
    quadrant = (pattern.distances(uv) > 0) @ np.array([1, 2])
    counts = np.bincount(quadrant, minlength=4)
    is_even = np.abs(np.bincount(quadrant, residuals, 4) / np.maximum(counts, 1)).max() < _MOST_MISFIT / 2 * amplitude
    is_level = lengths(pattern.terms[7:]) * radius < _MOST_MISFIT * amplitude
    is_square = abs(np.cos(pattern.terms[2] - pattern.terms[3])) < np.sin(_SQUARE)
    is_sharp = np.exp(pattern.terms[4]) < radius / 2.5
    fits = rms(residuals[:, None]) < _MOST_MISFIT * amplitude and amplitude > 0.6
    return bool(fits and is_even and is_level and is_square and is_sharp and counts.min() > 0.1 * len(uv))


def _centre_covariance(pattern: _Pattern, uv: Floats, shades: Floats) -> Floats:
    """From the residuals (White 1980). An edge that runs between two rows of the raster may lie anywhere there."""
    across, blur = pattern.distances(uv), np.exp(pattern.terms[4])
    gaps = np.where(across > 0, across, np.inf).min(axis=0) - np.where(across < 0, across, -np.inf).max(axis=0)
    widened = _Pattern(np.where(np.arange(9) == 4, np.log(max(blur, gaps.max() / 2)), pattern.terms))
    residuals, jacobian = shades - pattern.linearised(uv)[0], np.delete(widened.linearised(uv)[1], 4, axis=1)
    cofactor = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True, rcond=1e-14)
    leverage = np.minimum(((jacobian @ cofactor) * jacobian).sum(axis=1), 0.7)
    influence = (cofactor @ jacobian.T)[:2]
    covariance = (influence * ((residuals / (1 - leverage)) ** 2 + 1e-6)) @ influence.T
    # A stain or a cable errs over a whole stretch of an edge, so the residuals are also summed by stretches.
    offsets = uv - pattern.terms[:2]
    edge = np.rint((np.arctan2(offsets[:, 1], offsets[:, 0]) - pattern.terms[2]) / (np.pi / 2)).astype(int) % 4
    stretch = 3 * edge + np.minimum(3 * lengths(offsets) / lengths(offsets).max(), 2).astype(int)
    pulls = np.array([np.bincount(stretch, own * residuals, 12) for own in influence])
    covariance += np.eye(2) * max(np.linalg.eigvalsh(pulls @ pulls.T - 2 * covariance)[1], 0.0)
    covariance += np.eye(2) * _UNMODELLED**2 * np.pi * squared(offsets).max() / len(uv)
    normals = np.array([-np.sin(pattern.terms[2:4]), np.cos(pattern.terms[2:4])])
    return covariance + (normals * gaps**2 / 12) @ normals.T
