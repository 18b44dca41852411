"""One pairwise problem, solved by the chosen method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Bools, Floats, gram, squared, times, transposed
from gpa.geometry.models.model import HEADING, STRETCHES, TILTS, Similarity
from gpa.geometry.moments import Moments, spanned
from gpa.geometry.transform import Transform, nearest_rotation
from gpa.geometry.weights import inverse_root, is_isotropic, mean_variance
from gpa.pairwise import affine
from gpa.pairwise.correlated import PointWeights
from gpa.pairwise.eigen import completed_rotation, eigen_rotation
from gpa.pairwise.optimum import Solution, minima
from gpa.pairwise.quadratic import Family, Quadratic
from gpa.pairwise.slips import (
    FAR_BETTER,
    SWAPPED_REMEDY,
    Swap,
    looks_mirrored,
    looks_rescaled,
    looks_swapped,
    looks_turned,
)

LEAST_SQUARES = "least-squares"
HELMERT_METHODS = ("svd", "eigen", LEAST_SQUARES)
AFFINE_METHODS = (LEAST_SQUARES, "abc", "abc-printed", "pz", "spaeth")
_MOST_REWEIGHTINGS = 100
# A method falls short if its RMS residual is this many times the optimum's.
_FALLS_SHORT = 1.5
_NO_INFORMATION = 1e-7
_MIRROR_REMEDY = "two axes are probably swapped in one of them (easting and northing?)"


@dataclass(frozen=True)
class Pair:
    source: Floats
    target: Floats
    source_covariance: Floats | None
    target_covariance: Floats | None
    family: Family
    translate: bool = True
    correlated: PointWeights | None = None  # the target's covariance is then the same for all the points

    def only(self, rows: Bools) -> "Pair":
        stated = self.source_covariance, self.target_covariance
        source, target = (None if each is None else each[rows] for each in stated)
        correlated = self.correlated and self.correlated.only(rows)
        return Pair(self.source[rows], self.target[rows], source, target, self.family, self.translate, correlated)

    @cached_property
    def has_point_weights(self) -> bool:
        """Whether one fixed number a point says all. Only then do the closed forms reach the optimum."""
        target = self.target_covariance
        return self.source_covariance is None and (target is None or is_isotropic(target))

    @cached_property
    def moments(self) -> Moments:
        variance = np.zeros(len(self.source))
        if self.target_covariance is not None:
            variance += mean_variance(self.target_covariance)
        if self.source_covariance is not None:
            variance += Moments.of(self.source, self.target).size_ratio ** 2 * mean_variance(self.source_covariance)
        if self.correlated:
            return self.correlated.moments(self.source, self.target, variance[0] or 1.0, translate=self.translate)
        weight = 1 / variance if variance.any() else np.ones(len(variance))
        return (Moments.of if self.translate else Moments.about_the_origin)(self.source, self.target, weight)

    def covariance(self, linear: Floats) -> Floats:
        """(n, k, k) of the residuals: the target's errors, and the source's as the map carries them over."""
        n, k = self.source.shape
        if self.source_covariance is None:
            return np.broadcast_to(np.eye(k), (n, k, k)) if self.target_covariance is None else self.target_covariance
        carried = linear @ self.source_covariance @ linear.T
        return carried if self.target_covariance is None else carried + self.target_covariance


@dataclass(frozen=True)
class Solved:
    pair: Pair
    solution: Solution
    quadratic: Quadratic
    free_turns: int = 0  # how many turns the points leave undetermined
    warnings: tuple[str, ...] = ()

    @cached_property
    def transform(self) -> Transform:
        linear = self.pair.family.linear(self.solution.rotation, self.solution.scales)
        return Transform.from_parts(linear, self.quadratic.translation(linear))

    def residuals(self, pair: Pair) -> Floats:
        """target − T(source), formed about the centroids so that Earth-sized coordinates cost no digits."""
        linear, moments, quadratic = self.transform.linear, self.pair.moments, self.quadratic
        off_centre = quadratic.mixing - np.kron(np.eye(len(linear)), moments.source_mean)
        residuals = linear @ (moments.source_mean[:, None] - pair.source.T)
        residuals += pair.target.T - (quadratic.target_mean - off_centre @ linear.ravel())[:, None]
        return residuals.T

    @cached_property
    def sum_of_squares(self) -> float:
        residuals, pair = self.residuals(self.pair), self.pair
        if pair.correlated:
            residuals = pair.correlated.root @ residuals
        if not pair.has_point_weights:
            return float(squared(times(inverse_root(pair.covariance(self.transform.linear)), residuals)).sum())
        variance = 1.0 if pair.target_covariance is None else pair.target_covariance[:, 0, 0]
        return float((squared(residuals) / variance).sum())

    @property
    def unknowns(self) -> int:
        family = self.pair.family
        return family.dimension * self.pair.translate + len(family.turns) + len(family.stretches)

    @cached_property
    def derivatives(self) -> Floats:
        return self.pair.family.derivatives(self.solution.rotation, self.solution.scales)

    @cached_property
    def cofactor_and_freedom(self) -> tuple[Floats, Floats]:
        """The cofactor matrix of the turns and scales, and as rows the combinations that are undetermined."""
        design = self.quadratic.root @ self.derivatives.T
        sizes = np.linalg.norm(self.derivatives, axis=1)
        _, values, rows = np.linalg.svd(design / sizes, full_matrices=False)
        kept = len(values) - self.free_turns
        root = rows[:kept] / sizes / np.maximum(values[:kept, None], 1e-150)
        return root.T @ root, rows[kept:] / sizes


def method_that_runs(pair: Pair, method: str) -> str:
    """The closed forms are of a rotation, and for one weight a point."""
    model = pair.family.model
    return method if model.has(STRETCHES) or (model.has(HEADING) and pair.has_point_weights) else LEAST_SQUARES


def solve(pair: Pair, method: str, start: str) -> Solved:
    moments = pair.moments
    if pair.family.model.has(HEADING) and not (np.trace(moments.source) > 0 and np.trace(moments.target) > 0):
        raise InputError("the points all coincide, so only a shift is determined; give points that are apart")
    if pair.has_point_weights:
        quadratic = Quadratic.isotropic(moments)
    elif pair.correlated and pair.target_covariance is not None:
        axes = pair.target_covariance[0]
        quadratic = Quadratic.isotropic(moments).with_axis_weights(np.linalg.inv(axes / mean_variance(axes)))
    else:
        rough = Similarity() if pair.family.model.has(HEADING) else pair.family.model
        weight = _weights(pair.covariance(rough.seeding_fit(moments)))
        quadratic = Quadratic.weighted(pair.source, pair.target, weight, moments, translate=pair.translate)
    if pair.family.model.has(STRETCHES):
        return _affine(pair, quadratic, method, start)
    if pair.family.model.has(HEADING):
        return _helmert(pair, quadratic, method)
    k = pair.family.dimension
    return Solved(pair, Solution(np.eye(k), np.ones(k)), quadratic, 0, tuple(_slips(pair, may_be_mirrored=True)))


def _weights(covariance: Floats) -> Floats:
    root = inverse_root(covariance)
    return gram(root, root)


def _helmert(pair: Pair, quadratic: Quadratic, method: str) -> Solved:
    moments, family, k = pair.moments, pair.family, pair.family.dimension
    noise = float(np.sqrt(moments.mean_square_misfit(Similarity().seeding_fit(moments))))
    # Only the plan turns in a levelled fit.
    turning = slice(k if family.model.has(TILTS) else 2)
    whole = (np.trace(moments.source), np.trace(moments.target))
    rank = min(
        spanned(moments.source[turning, turning], noise / float(moments.size_ratio), whole[0]),
        spanned(moments.target[turning, turning], noise, whole[1]),
    )
    cross = moments.cross[turning, turning]
    rotation: Floats = np.eye(k)
    free = len(cross) - rank
    if method == "eigen":
        rotation[turning, turning] = eigen_rotation(cross, rank)
    elif free > 1:
        left, _, right = np.linalg.svd(cross)
        rotation[turning, turning] = completed_rotation(right[:rank].T, left[:, :rank])
    else:
        rotation[turning, turning] = nearest_rotation(cross)
    warnings = []
    if free > 1:
        shapes = {0: ("on one plumb line", "the heading"), 1: ("collinear", "the turn about their line")}
        shape, turn = shapes.get(rank, (f"in {rank} dimensions", "the turning about them"))
        warnings.append(
            f"the points are {shape}{'' if pair.translate else ' as seen from the origin'}, so {turn} is undetermined; "
            "the smallest rotation is given, and it holds for no point off them"
        )
    warnings += _slips(pair, may_be_mirrored=free <= 1 and len(pair.source) > len(cross))
    if not warnings and k <= 3 and pair.translate:
        warnings += _swapped_axes(pair)
    solution = Solution(rotation, quadratic.best_scales(family, rotation))
    if method == LEAST_SQUARES or not pair.has_point_weights:
        others = [] if free > 1 else [each for each in minima(quadratic, family, moments) if each.is_proper]
        solution, quadratic = _reweighted(pair, others[0] if others else solution, quadratic)
    if not solution.is_proper:
        raise InputError("the two sets have nothing in common, so no scale fits; check that the points correspond")
    return Solved(pair, solution, quadratic, free * (free - 1) // 2, tuple(warnings))


def _slips(pair: Pair, *, may_be_mirrored: bool) -> Iterator[str]:
    moments, model = pair.moments, pair.family.model
    if may_be_mirrored and looks_mirrored(moments, model):
        yield f"the two sets are mirror images, which no rotation can fit; {_MIRROR_REMEDY}"
    if pair.translate and looks_rescaled(moments, model):
        fault = f"the target is {float(moments.size_ratio):.4g} times the size of the source"
        yield f"{fault}; state their units, or use the similarity model"
    if looks_turned(moments, model):
        yield "the two sets are turned against each other, which no shift can fit; use the levelled or the rigid model"


def _swapped_axes(pair: Pair) -> Iterator[str]:
    swap = looks_swapped(pair.moments, pair.family.model)
    if swap is Swap.TURNS_IT_OVER:
        yield f"the fit turns the source upside down, as it does flat points that are mirrored: {SWAPPED_REMEDY}"
    elif swap is Swap.UNDECIDED and spanned(pair.moments.target[:2, :2], 0.0) < 2:
        yield "the points would fit as well with easting and northing swapped; a point off their line would tell"


def _reweighted(pair: Pair, solution: Solution, quadratic: Quadratic) -> tuple[Solution, Quadratic]:
    """Gauss-Helmert: correct the source by its share of the residuals, and fit again, until nothing moves."""
    family = pair.family
    for _ in range(_MOST_REWEIGHTINGS):
        before = Solved(pair, solution, quadratic)
        linear = before.transform.linear
        if pair.source_covariance is not None:
            weight = _weights(pair.covariance(linear))
            corrections = times(pair.source_covariance, times(weight, before.residuals(pair)) @ linear)
            source, target = pair.source + corrections, pair.target + corrections @ transposed(linear)
            quadratic = Quadratic.weighted(source, target, weight, pair.moments, translate=pair.translate)
        rotations, scales = quadratic.descend(family, solution.rotation[None], solution.scales[None])
        solution = Solution(*family.with_positive_scales(rotations[0], scales[0]))
        change = squared(quadratic.root @ (family.linear(rotations[0], scales[0]) - linear).ravel())
        if change <= 1e-14 * before.sum_of_squares + 1e-29 * squared(quadratic.goal):
            return solution, quadratic
    return replace(solution, converged=False), quadratic


def _affine(pair: Pair, quadratic: Quadratic, method: str, start: str) -> Solved:
    moments, family, k = pair.moments, pair.family, pair.family.dimension
    found = minima(quadratic, family, moments)
    lowest = Solved(pair, found[0], quadratic)
    noise = float(np.sqrt(lowest.sum_of_squares / moments.weight))
    if len(pair.source) < 3 or spanned(moments.target, noise) < k - 1 or spanned(moments.source, 0.0) < k - 1:
        shape, remedy = ("are collinear", "off their line") if k <= 3 else ("span too few dimensions", "in the others")
        raise InputError(f"the points {shape}, so they cannot determine {k} scales; add points {remedy}")
    proper = next((each for each in found if each.is_proper), None)
    optimum = None if proper is None else Solved(pair, proper, quadratic)
    rounding = 1e-24 * float(squared(quadratic.goal))
    is_as_good = optimum is not None and optimum.sum_of_squares <= 2 * lowest.sum_of_squares + rounding
    _require_scales(optimum if optimum and is_as_good else lowest, rounding)
    if optimum is None or optimum.sum_of_squares > FAR_BETTER**2 * lowest.sum_of_squares + rounding:
        raise InputError(f"the two sets are mirror images, which positive scales cannot fit; {_MIRROR_REMEDY}")
    if pair.source_covariance is not None:
        optimum = Solved(pair, *_reweighted(pair, optimum.solution, quadratic))
    if method == LEAST_SQUARES:
        return optimum

    solved = Solved(pair, _by_a_paper(pair, optimum.quadratic, method, start), optimum.quadratic)
    if not solved.solution.is_proper:
        raise InputError(f"{method} ends on a mirror image here; use the method least-squares")
    if solved.sum_of_squares <= _FALLS_SHORT**2 * optimum.sum_of_squares + 1e6 * rounding:
        return solved
    scales = optimum.solution.scales
    anisotropy = f"the anisotropy (scales {scales.min():.7g} to {scales.max():.7g}) is too strong for ABC"
    cause = anisotropy if method == "abc" else f"{method} stops short of the optimum"
    sums = f"{solved.sum_of_squares:.4g}, where least-squares reaches {optimum.sum_of_squares:.4g}"
    return replace(solved, warnings=(f"{cause}: its sum of squares is {sums}",))


def _require_scales(solved: Solved, rounding: float) -> None:
    """Refuse scales that the geometry leaves free, or that the noise swamps."""
    family, scales, moments = solved.pair.family, solved.solution.scales, solved.pair.moments
    root, k = solved.quadratic.root, family.dimension
    is_flat = spanned(moments.target, float(np.sqrt(solved.sum_of_squares / moments.weight))) < k
    if is_flat:
        # A thickness that is only noise would pass for information.
        plane = np.linalg.eigh(moments.source)[1][:, 1:]
        root = root @ np.kron(np.eye(k), plane @ plane.T)
    sizes = np.maximum(np.linalg.norm(solved.derivatives, axis=1), 1e-100)
    _, values, rows = np.linalg.svd(root @ solved.derivatives.T / sizes, full_matrices=False)
    spread = np.linalg.norm(rows / np.maximum(values[:, None], 1e-12 * values[0]), axis=0)[len(family.turns) :]
    variance = (solved.sum_of_squares + rounding) / max(solved.pair.source.size - solved.unknowns, 1)
    free = (spread * values[0] > 1 / _NO_INFORMATION) | (is_flat & (10 * spread * np.sqrt(variance) > scales))
    if free.any():
        axes = " and ".join(
            "xyz"[axis] if family.dimension <= 3 else f"axis {axis + 1}" for axis in np.flatnonzero(free)
        )
        raise InputError(
            f"the points cannot determine the scale along {axes}: they are coplanar, in a plane that holds a scale's "
            "axis; add points off that plane, or use the similarity model"
        )


def _by_a_paper(pair: Pair, quadratic: Quadratic, method: str, start: str) -> Solution:
    family, moments = pair.family, pair.moments
    if method == "abc":
        return affine.abc(quadratic, family, moments)
    if method == "abc-printed":
        return affine.abc_as_printed(family, moments)
    if method == "spaeth":
        if family.dimension != 3:
            raise InputError("Späth's method is for three dimensions; use the method least-squares")
        return affine.spaeth(quadratic, family, moments)
    starts = {
        "unit": lambda: np.ones(family.dimension),
        "albertz-kreiling": lambda: affine.albertz_kreiling(pair.source, pair.target, moments),
        "abc-first-pass": lambda: affine.abc_first_pass(family, moments),
        "abc": lambda: affine.abc(quadratic, family, moments).scales,
    }
    return affine.pz(quadratic, family, moments, starts[start]())
