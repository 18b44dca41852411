"""Data snooping on points: Baarda's (1968) test, or Pope's (1976) where the noise must be estimated.

Each observation is a whitened vector v with cofactor matrix Q: its residual if it is in the adjustment, its
prediction error if it is not. T = vᵀQ⁺v is then what the sum of squares gains by having it in.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, gram, squared, times, transposed
from gpa.geometry.weights import inverse_root

# The chance that a job without blunders loses any observation at all.
SIGNIFICANCE = 0.01
# Directions with less redundancy than this have none but rounding.
_NO_REDUNDANCY = 1e-6
# With less redundancy than this, an error shows too little to count as checked.
UNCHECKED = 1e-3
# The standard normal quantile for a power of 80%.
_POWER_QUANTILE = 0.8416
_GLOBAL_TEST_TAIL = 0.025


@lru_cache(maxsize=256)
def chi_square_critical(freedom: int, tail: float) -> float:
    """The value that χ² exceeds with probability `tail`."""
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))


@lru_cache(maxsize=256)
def f_critical(numerator: int, denominator: int, tail: float) -> float:
    """The value that F exceeds with probability `tail`."""
    from scipy.special import betaincinv

    return float((1 / betaincinv(denominator / 2, numerator / 2, tail) - 1) * denominator / numerator)


def pseudo_inverse_root(cofactor: Floats) -> tuple[Floats, Ints]:
    """W with WᵀW = Q⁺, and the ranks."""
    k = cofactor.shape[-1]
    diagonal = np.einsum("nii->ni", cofactor)
    # Gershgorin: these are safely regular, and most are. Only the rest need eigenvalues.
    regular = (2 * diagonal - np.abs(cofactor).sum(axis=2)).min(axis=1, initial=np.inf) > UNCHECKED
    root, rank = np.empty(cofactor.shape), np.full(len(cofactor), k)
    root[regular] = inverse_root(cofactor[regular])
    values, vectors = np.linalg.eigh(cofactor[~regular])
    present = values > _NO_REDUNDANCY
    root[~regular] = transposed(vectors) * (present / np.sqrt(np.where(present, values, 1.0)))[:, :, None]
    rank[~regular] = present.sum(axis=1)
    return root, rank


@dataclass(frozen=True)
class Snooping:
    vector: Floats  # (n, k)
    cofactor: Floats  # (n, k, k)
    kept: Bools
    sum_of_squares: float
    redundancy: int
    has_sigmas: bool
    least_variance: float  # below this, residuals are rounding and mean nothing
    significance: float = SIGNIFICANCE

    @cached_property
    def _root_and_rank(self) -> tuple[Floats, Ints]:
        return pseudo_inverse_root(self.cofactor)

    @property
    def rank(self) -> Ints:
        return self._root_and_rank[1]

    @cached_property
    def gain(self) -> Floats:
        return squared(times(self._root_and_rank[0], self.vector))

    @property
    def level(self) -> float:
        """The significance of one test (Šidák)."""
        return float(-np.expm1(np.log1p(-self.significance) / max(np.count_nonzero(self.rank), 1)))

    @property
    def variance(self) -> float:
        """The variance factor that the statistics are stated in: 1 if the given sigmas hold, or else σ0²."""
        if self.redundancy <= 0 or self._sigmas_hold(self.sum_of_squares, self.redundancy):
            return 1.0
        return max(self.sum_of_squares / self.redundancy, self.least_variance)

    def _sigmas_hold(self, sum_of_squares: Floats | float, redundancy: int) -> Bools:
        limit = chi_square_critical(redundancy, _GLOBAL_TEST_TAIL) if redundancy > 0 else np.inf
        return np.asarray(sum_of_squares <= limit) & self.has_sigmas

    @cached_property
    def _statistic_and_critical(self) -> tuple[Floats, Floats]:
        """Each is judged by the others: by the given sigmas if they bear these out, else by their own fit."""
        statistic, critical = np.zeros(len(self.kept)), np.full(len(self.kept), np.inf)
        for rank in range(1, self.vector.shape[1] + 1):
            for kept in (True, False):
                rows = (self.rank == rank) & (self.kept == kept)
                others = self.redundancy - rank * kept
                if not rows.any() or (others <= 0 and not self.has_sigmas):
                    continue
                rest = self.sum_of_squares - self.gain[rows] * kept
                baarda = self._sigmas_hold(rest, others)
                variance = np.where(baarda, 1.0, np.maximum(rest / max(others, 1), self.least_variance))
                statistic[rows] = np.sqrt(self.gain[rows] / rank / variance)
                limits = chi_square_critical(rank, self.level) / rank, f_critical(rank, max(others, 1), self.level)
                critical[rows] = np.sqrt(np.where(baarda, *limits))
        return statistic, critical

    @property
    def statistic(self) -> Floats:
        """√(T / rank) in standard deviations: about 1 for a good observation."""
        return self._statistic_and_critical[0]

    @property
    def critical(self) -> Floats:
        return self._statistic_and_critical[1]

    @property
    def failed(self) -> Bools:
        return self.statistic > self.critical

    @property
    def masked(self) -> bool:
        """Whether some observations stand out from the median one, though they hide each other from the tests."""
        tested = self.rank > 0
        if not tested.any():
            return False
        medians = np.array([1.0, *(chi_square_critical(rank, 0.5) for rank in range(1, self.vector.shape[1] + 1))])
        variance = float(np.median(self.gain[tested] / medians[self.rank[tested]]))
        variance = max(variance, 1.0 if self.has_sigmas else self.least_variance)
        return bool(self.gain.max() > variance * chi_square_critical(self.vector.shape[1], self.level))

    def error(self, rows: Ints) -> Floats:
        """The whitened error of each observation, as all the others see it."""
        root = self._root_and_rank[0][rows]
        return np.where(self.kept[rows, None], times(gram(root, root), self.vector[rows]), self.vector[rows])

    def detectable_bias(self, unwhiten: Floats, axes: Ints) -> Floats:
        """The error that is found four times in five, in each kept observation's worst direction.

        Infinite where one of its `axes` directions is unchecked. Uses the normal approximation to the noncentral χ²:
        the statistic's root is about normal, around √(λ + rank − 1).
        """
        root = self._root_and_rank[0]
        reach = unwhiten @ np.ascontiguousarray(transposed(root))
        worst = np.linalg.eigvalsh(gram(reach, reach))[:, -1]
        ranks = np.arange(1, self.vector.shape[1] + 1)
        limits = np.sqrt([chi_square_critical(int(rank), self.level) for rank in ranks])
        noncentrality = np.concatenate([[0.0], (limits + _POWER_QUANTILE) ** 2 - (ranks - 1)])
        bias = np.sqrt(noncentrality[self.rank] * self.variance * np.maximum(worst, 0.0))
        checked = (self.rank >= axes) & (squared(root).max(axis=1) < 1 / UNCHECKED)
        return np.where(self.kept, np.where(checked, bias, np.inf), np.nan)


@dataclass(frozen=True)
class GlobalTest:
    """Whether σ0 is 1 within chance: two-sided, at 5%."""

    lower: float
    upper: float
    passed: bool

    @classmethod
    def of(cls, sigma0: float, redundancy: int) -> "GlobalTest":
        tails = (1 - _GLOBAL_TEST_TAIL, _GLOBAL_TEST_TAIL)
        lower, upper = (float(np.sqrt(chi_square_critical(redundancy, tail) / redundancy)) for tail in tails)
        return cls(lower, upper, lower <= sigma0 <= upper)


def rounding_variance(largest_coordinate: float, radius: float, weight: float) -> float:
    """The variance factor that rounding alone could explain, for points of a given size and typical weight."""
    return float((1e-14 * largest_coordinate + 1e-10 * radius + 1e-100) ** 2 * weight)
