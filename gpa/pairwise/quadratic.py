"""The sum of squares as a function of the linear part A alone, and the families of A that the models allow.

With the translation at its best, the sum is |L (vec A − vec A*)|² plus a constant, where A* is the unconstrained
fit. L is k² × k², so nothing here depends on the number of points.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from gpa.geometry.arrays import Floats, Ints, squared, times, transposed
from gpa.geometry.models.model import HEADING, SCALE, STRETCHES, TILTS, Model
from gpa.geometry.moments import Moments
from gpa.geometry.weights import inverse_root

_MOST_STEPS, _TRUSTED_STEPS = 500, 5


@dataclass(frozen=True)
class Family:
    """A = diag(s) R, as in the papers, or R diag(s) with the scales along the source's axes."""

    model: Model
    dimension: int
    source_axes: bool = False

    @cached_property
    def turns(self) -> Floats:
        """(turns, k, k) skew matrices. In space they turn about x, y and z, in that order."""
        k = self.dimension
        every = [(1, 2), (2, 0), (0, 1)] if k == 3 else list(combinations(range(k), 2))
        planes = every if self.model.has(TILTS) else [(0, 1)] * self.model.has(HEADING)
        turns = np.zeros((len(planes), k, k))
        for index, (first, second) in enumerate(planes):
            turns[index, second, first], turns[index, first, second] = 1.0, -1.0
        return turns

    @cached_property
    def stretches(self) -> Floats:
        """(free scales, k): the axes that each one scales."""
        k = self.dimension
        return np.eye(k) if self.model.has(STRETCHES) else np.ones((int(self.model.has(SCALE)), k))

    def linear(self, rotation: Floats, scales: Floats) -> Floats:
        return rotation * (scales[..., None, :] if self.source_axes else scales[..., :, None])

    def by_scale(self, rotation: Floats) -> Floats:
        """(..., free scales, k²): the change in vec A for each scale."""
        return self._flat(self.linear(rotation[..., None, :, :], self.stretches))

    def derivatives(self, rotation: Floats, scales: Floats) -> Floats:
        """(..., turns + free scales, k²): the change in vec A for R ← (I + turn) R, then for each scale."""
        turned = self.linear(self.turns @ rotation[..., None, :, :], scales[..., None, :])
        return np.concatenate([self._flat(turned), self.by_scale(rotation)], axis=-2)

    def turned(self, rotation: Floats, angles: Floats) -> Floats:
        """By Cayley's formula (Paláncz et al. 2010, eq. 16), which holds in any dimension."""
        half, identity = np.tensordot(angles, self.turns, 1) / 2, np.eye(self.dimension)
        return np.linalg.solve(identity - half, (identity + half) @ rotation)

    def with_positive_scales(self, rotation: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The same map. Its orthogonal part is a reflection if an odd number of scales were negative."""
        return self.linear(rotation, np.where(scales < 0, -1.0, 1.0)), np.abs(scales)

    def _flat(self, matrices: Floats) -> Floats:
        return matrices.reshape(*matrices.shape[:-2], self.dimension**2)


@dataclass(frozen=True)
class Quadratic:
    """Of one pair of point sets; or, where the weights are isotropic, of many along a first axis."""

    root: Floats  # L
    goal: Floats  # L vec A*
    # The best translation is target_mean − mixing vec A; `shift_weight` is its normal matrix.
    target_mean: Floats
    mixing: Floats
    shift_weight: Floats

    @classmethod
    def isotropic(cls, moments: Moments) -> "Quadratic":
        k, weight = moments.cross.shape[-1], np.asarray(moments.weight)[..., None, None]
        root, inverse = _roots(weight * moments.source)
        goal = ((weight * moments.cross) @ inverse).reshape(*root.shape[:-2], k * k)
        mixing = _for_each_row(moments.source_mean[..., None, :])
        return cls(_for_each_row(root), goal, moments.target_mean, mixing, weight * np.eye(k))

    def with_axis_weights(self, weight: Floats) -> "Quadratic":
        """An isotropic one, under one (k, k) weight matrix for all the points: Akca's (2003) W_K in eq. 44."""
        whiten = np.kron(np.linalg.cholesky(weight).T, np.eye(len(weight)))
        return replace(self, root=whiten @ self.root, goal=whiten @ self.goal, shift_weight=self.shift_weight @ weight)

    def only(self, pairs: Ints) -> "Quadratic":
        return self if self.goal.ndim == 1 else replace(self, root=self.root[pairs], goal=self.goal[pairs])

    @classmethod
    def weighted(
        cls, source: Floats, target: Floats, weight: Floats, moments: Moments, *, translate: bool
    ) -> "Quadratic":
        """For (n, k, k) weight matrices. `moments` give centres near the points."""
        n, k = source.shape
        source, target = source - moments.source_mean, target - moments.target_mean
        flat, pulls = weight.reshape(n, -1), times(weight, target)
        squares = (source[:, :, None] * source[:, None, :]).reshape(n, -1)
        normal = (flat.T @ squares).reshape(k, k, k, k).transpose(0, 2, 1, 3).reshape(k * k, k * k)
        right, shift_weight = (pulls.T @ source).ravel(), weight.sum(axis=0)
        mixing, shift = np.zeros((k, k * k)), np.zeros(k)
        if translate:
            coupling = (flat.T @ source).reshape(k, k * k)
            mixing, shift = np.linalg.solve(shift_weight, coupling), np.linalg.solve(shift_weight, pulls.sum(axis=0))
            normal, right = normal - coupling.T @ mixing, right - coupling.T @ shift
        root, inverse = _roots(normal)
        mixing = mixing + np.kron(np.eye(k), moments.source_mean)
        return cls(root, right @ inverse, moments.target_mean + shift, mixing, shift_weight)

    def translation(self, linear: Floats) -> Floats:
        return self.target_mean - self.mixing @ linear.ravel()

    def misfit(self, linear: Floats) -> Floats:
        flat = linear.reshape(*linear.shape[:-2], -1)
        return (flat @ self.root.T if self.goal.ndim == 1 else times(self.root, flat)) - self.goal

    def excess(self, linear: Floats) -> Floats:
        """The sum of squares above that of the unconstrained fit."""
        return squared(self.misfit(linear))

    def best_scales(self, family: Family, rotation: Floats) -> Floats:
        """(..., k) least-squares scales for given rotations (Späth's eq. 11)."""
        if not len(family.stretches):
            return np.ones(rotation.shape[:-1])
        design = family.by_scale(rotation) @ transposed(self.root)
        return _solved(design @ transposed(design), times(design, self.goal), 1e-14) @ family.stretches

    def stepped(self, family: Family, rotation: Floats, scales: Floats, damping: Floats | float) -> tuple[Floats, ...]:
        """The rotations after a Gauss-Newton step, their best scales, and the gain that the step promised."""
        design = family.derivatives(rotation, scales) @ transposed(self.root)
        downhill = -times(design, self.misfit(family.linear(rotation, scales)))
        step = _solved(design @ np.ascontiguousarray(transposed(design)), downhill, damping)
        rotation = family.turned(rotation, step[:, : len(family.turns)])
        return rotation, self.best_scales(family, rotation), (step * downhill).sum(axis=1)

    def descend(self, family: Family, rotation: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from several starts at once, (starts, k, k) and (starts, k). Scales may change sign."""
        rotation, scales = rotation.copy(), scales.copy()
        excess, damping = self.excess(family.linear(rotation, scales)), np.full(len(rotation), 1e-12)
        rounding = np.broadcast_to(1e-31 * squared(self.goal), len(rotation))
        active, trusted = np.arange(len(rotation)), np.zeros(len(rotation), int)
        for step_number in range(_MOST_STEPS):
            own = self.only(active)
            own_rotation, own_scales, gain = own.stepped(family, rotation[active], scales[active], damping[active])
            own_excess = own.excess(family.linear(own_rotation, own_scales))
            # Near a minimum the excess is too rough to judge a step by, so a few such steps are taken on trust.
            roughness = 1e-14 * excess[active] + 2 * np.sqrt(excess[active] * rounding[active])
            better = own_excess <= excess[active] + roughness
            trusted[active] += gain <= roughness
            moved = active[better]
            rotation[moved], scales[moved], excess[moved] = own_rotation[better], own_scales[better], own_excess[better]
            damping[active] = np.where(
                better, np.maximum(damping[active] / 30, 1e-15), np.maximum(damping[active] * 30, 1e-9)
            )
            going = (gain > 1e-18 * excess[active] + rounding[active]) & (trusted[active] < _TRUSTED_STEPS)
            if step_number >= 15 and self.goal.ndim == 1:  # a start that crawls far above the best will not catch up
                going &= excess[active] - excess.min() <= 100 * gain + 1e-9 * excess.min()
            if not len(active := active[going & (damping[active] < 1e6)]):
                break
        return rotation, scales


def _roots(normal: Floats) -> tuple[Floats, Floats]:
    """L with LᵀL = N, and its pseudo-inverse."""
    if normal.ndim > 2:  # many small ones, for which LAPACK's overhead is most of the time
        with suppress(np.linalg.LinAlgError):
            inverse = inverse_root(normal)
            return inverse @ normal, transposed(inverse)
    values, vectors = np.linalg.eigh(normal)
    present = values > 1e-15 * values[..., -1:]
    lengths, vectors = np.sqrt(np.where(present, values, 1.0))[..., None, :], vectors * present[..., None, :]
    return transposed(vectors * lengths), vectors / lengths


def _for_each_row(block: Floats) -> Floats:
    """I ⊗ block, for (..., rows, k) blocks."""
    rows, k = block.shape[-2:]
    return (np.eye(k)[:, None, :, None] * block[..., None, :, None, :]).reshape(*block.shape[:-2], k * rows, k * k)


def _solved(normal: Floats, right: Floats, damping: Floats | float) -> Floats:
    diagonal = np.einsum("...ii->...i", normal)
    extra = np.asarray(damping)[..., None] * diagonal + 1e-30 * diagonal.max(axis=-1, keepdims=True) + 1e-300
    return np.linalg.solve(normal + np.eye(normal.shape[-1]) * extra[..., None, :], right[..., None])[..., 0]
