"""The one pass over the points. Every closed-form and iterative pairwise solver works from these k×k sums."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, times, transposed

# A set thinner than this share of its length is flat, whatever the noise.
_FLAT = 1e-6
# A set thinner than this share of its length is flat if noise could account for its thickness.
THIN = 0.02
_NOISE_WIDTHS = 4.0


@dataclass(frozen=True)
class Moments:
    """Weighted means (..., k) and central second moments (..., k, k), divided by the total weight (...)."""

    weight: Floats
    source_mean: Floats
    target_mean: Floats
    source: Floats
    target: Floats
    cross: Floats  # mean of target sourceᵀ

    @classmethod
    def of(cls, source: Floats, target: Floats, weight: Floats | None = None) -> "Moments":
        """From (..., n, k) points and (..., n) weights."""
        weight = np.ones(source.shape[:-1]) if weight is None else weight
        total = weight.sum(axis=-1)
        share = (weight / total[..., None])[..., None, :]
        # Offsets from the first point keep the means exact at Earth-sized coordinates.
        k = source.shape[-1]
        both = np.empty((*source.shape[:-2], 2 * k, source.shape[-2]))
        both[..., :k, :], both[..., k:, :] = transposed(source), transposed(target)
        first = both[..., :1].copy()
        both -= first
        mean = both @ transposed(share)
        both -= mean
        both *= np.sqrt(share)
        return cls.from_joined(total, (first + mean)[..., 0], both @ transposed(both))

    @classmethod
    def about_the_origin(cls, source: Floats, target: Floats, weight: Floats) -> "Moments":
        """For a fit without translation."""
        both = np.concatenate([source, target], axis=1)
        return cls.from_joined(weight.sum(), np.zeros(both.shape[1]), (both.T * weight) @ both / weight.sum())

    @classmethod
    def by_group(cls, source: Floats, target: Floats, weight: Floats, groups: Groups) -> "Moments":
        """One set of moments for each group of rows."""
        both = np.concatenate([source, target], axis=1)
        total = groups.sum(weight)
        share = (weight / total[groups.index])[:, None]
        mean = groups.sum(share * both)
        both -= mean[groups.index]
        return cls.from_joined(total, mean, groups.sum(np.einsum("ni,nj->nij", share * both, both)))

    @classmethod
    def from_joined(cls, total: Floats, mean: Floats, second: Floats) -> "Moments":
        """From those of the source and the target side by side."""
        k = mean.shape[-1] // 2
        return cls(total, mean[..., :k], mean[..., k:], second[..., :k, :k], second[..., k:, k:], second[..., k:, :k])

    def only(self, sets: Bools | slice = slice(None), dimension: int | None = None) -> "Moments":
        """Some of many sets, and their first axes."""
        means = (mean[sets, :dimension] for mean in (self.source_mean, self.target_mean))
        second = (each[sets, :dimension, :dimension] for each in (self.source, self.target, self.cross))
        return Moments(self.weight[sets], *means, *second)

    def translation(self, linear: Floats) -> Floats:
        """The best translation for a given linear part (Akca 2003, eq. 54)."""
        return self.target_mean - times(linear, self.source_mean)

    @property
    def size_ratio(self) -> Floats:
        return np.sqrt(trace(self.target) / np.maximum(trace(self.source), 1e-100))

    def mean_square_misfit(self, linear: Floats) -> Floats:
        fitted = trace(linear @ self.source @ transposed(linear))
        return np.maximum(trace(self.target) + fitted - 2 * (linear * self.cross).sum(axis=(-2, -1)), 0.0)


def spanned(scatter: Floats, noise: float, whole: float = 0.0) -> int:
    """How many dimensions one set of points spans. `whole` is its total variance, if `scatter` is only a part."""
    spread = np.sqrt(np.maximum(np.linalg.eigvalsh(scatter), 0.0))
    return int(is_wide(spread, np.maximum(spread[-1], np.sqrt(whole)), noise).sum())


def is_wide(width: Floats, length: Floats, noise: Floats | float) -> Bools:
    within_noise = (width <= THIN * length) & (width <= _NOISE_WIDTHS * noise)
    return (width > _FLAT * length) & ~within_noise


def trace(matrices: Floats) -> Floats:
    return np.einsum("...ii->...", matrices)
