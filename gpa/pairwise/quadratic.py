"""The sum of squares as a function of the linear part A alone, and the families of A that the models allow.

With the translation at its best, the sum is |L (vec A − vec A*)|² plus a constant, where A* is the unconstrained
fit. L is k² × k², so nothing here depends on the number of points.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from gpa.geometry.arrays import Floats, gram, squared, times, transposed
from gpa.geometry.models.model import HEADING, SCALE, STRETCHES, TILTS, Model
from gpa.geometry.moments import Moments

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
    root: Floats  # L
    goal: Floats  # L vec A*
    # The best translation is target_mean − mixing vec A; `shift_weight` is its normal matrix.
    target_mean: Floats
    mixing: Floats
    shift_weight: Floats

    @classmethod
    def isotropic(cls, moments: Moments) -> "Quadratic":
        identity = np.eye(len(moments.cross))
        root, inverse = _roots(moments.weight * moments.source)
        goal = (moments.weight * moments.cross) @ inverse
        mixing, shift_weight = np.kron(identity, moments.source_mean), moments.weight * identity
        return cls(np.kron(identity, root), goal.ravel(), moments.target_mean, mixing, shift_weight)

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
        return linear.reshape(*linear.shape[:-2], -1) @ self.root.T - self.goal

    def excess(self, linear: Floats) -> Floats:
        """The sum of squares above that of the unconstrained fit."""
        return squared(self.misfit(linear))

    def best_scales(self, family: Family, rotation: Floats) -> Floats:
        """(..., k) least-squares scales for given rotations (Späth's eq. 11)."""
        if not len(family.stretches):
            return np.ones(rotation.shape[:-1])
        design = family.by_scale(rotation) @ self.root.T
        return _solved(design @ transposed(design), design @ self.goal, 1e-14) @ family.stretches

    def descend(self, family: Family, rotation: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from several starts at once, (starts, k, k) and (starts, k). Scales may change sign."""
        rotation, scales = rotation.copy(), scales.copy()
        excess, damping = self.excess(family.linear(rotation, scales)), np.full(len(rotation), 1e-12)
        rounding, turns = 1e-31 * squared(self.goal), len(family.turns)
        active, trusted = np.arange(len(rotation)), np.zeros(len(rotation), int)
        for step_number in range(_MOST_STEPS):
            own_rotation, own_scales = rotation[active], scales[active]
            design = transposed(family.derivatives(own_rotation, own_scales) @ self.root.T)
            downhill = -times(transposed(design), self.misfit(family.linear(own_rotation, own_scales)))
            step = _solved(gram(design, design), downhill, damping[active])
            own_rotation = family.turned(own_rotation, step[:, :turns])
            own_scales = self.best_scales(family, own_rotation)
            own_excess = self.excess(family.linear(own_rotation, own_scales))
            gain = (step * downhill).sum(axis=1)
            # Near a minimum the excess is too rough to judge a step by, so a few such steps are taken on trust.
            roughness = 1e-14 * excess[active] + 2 * np.sqrt(excess[active] * rounding)
            better = own_excess <= excess[active] + roughness
            trusted[active] += gain <= roughness
            moved = active[better]
            rotation[moved], scales[moved], excess[moved] = own_rotation[better], own_scales[better], own_excess[better]
            damping[active] = np.where(
                better, np.maximum(damping[active] / 30, 1e-15), np.maximum(damping[active] * 30, 1e-9)
            )
            going = (gain > 1e-18 * excess[active] + rounding) & (trusted[active] < _TRUSTED_STEPS)
            # A start that crawls far above the best one will not catch up.
            going &= (step_number < 15) | (excess[active] - excess.min() <= 100 * gain + 1e-9 * excess.min())
            if not len(active := active[going & (damping[active] < 1e6)]):
                break
        return rotation, scales


def _roots(normal: Floats) -> tuple[Floats, Floats]:
    """L with LᵀL = N, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(normal)
    present = values > 1e-15 * values[-1]
    lengths = np.sqrt(np.where(present, values, 1.0))
    return (vectors * lengths * present).T, vectors / lengths * present


def _solved(normal: Floats, right: Floats, damping: Floats | float) -> Floats:
    diagonal = np.einsum("...ii->...i", normal)
    extra = np.asarray(damping)[..., None] * diagonal + 1e-30 * diagonal.max(axis=-1, keepdims=True) + 1e-300
    return np.linalg.solve(normal + np.eye(normal.shape[-1]) * extra[..., None, :], right[..., None])[..., 0]
