"""Why known coordinates and measured ones differ: the explanations are compared, and the simplest that fits is taken.

An explanation is some causes common to all points, such as a scale; some wrong points; and perhaps noise in all the
known coordinates. Its score is −2 log of its likelihood. A cause pays for its freedom (the Occam factor of an error
of that size), and a price that lets it in exactly where its own test would fail.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpa.geometry.arrays import Floats, squared, transposed
from gpa.pairwise.snooping import UNCHECKED, chi_square_critical, f_critical

# Another explanation is a rival if it is at most e³ = 20 times less likely.
RIVAL_MARGIN = 6.0
# Coordinates that come without a sigma are seldom exact, so a little noise in them is cheap: odds of 7 to 1 against.
_NOISE_IN_FIXED = 4.0
_NOISE_STEP = 1.3  # between the sigmas that are tried
_MOST_WRONG_POINTS = 12
_FEWEST_FOR_A_VARIANCE = 3


@dataclass(frozen=True)
class Explanation:
    score: float
    common: dict[str, tuple[Floats, Floats]]  # each cause's sizes, and their sigmas
    points: tuple[int, ...]
    noise: float  # the sigma of a known coordinate, beyond any that is stated

    @property
    def is_of_the_whole(self) -> bool:
        return bool(self.common or self.noise)


@dataclass(frozen=True)
class Comparison:
    """The misfits of (points, 3) known coordinates, as independent combinations that no change of datum affects."""

    misfits: Floats
    cofactors: Floats
    combinations: Floats  # (points, 3, combinations); zero for an unknown coordinate
    has_stated_sigmas: bool  # of the known coordinates

    @classmethod
    def of(cls, misfits: Floats, measured: Floats, datum: float, stated: Floats) -> "Comparison":
        """`misfits` are NaN where unknown. `stated` (points, 3, 3) are the known coordinates' covariances.

        `measured` is the cofactor of all the measured coordinates. What a change of datum does there is above `datum`.
        """
        known = ~np.isnan(misfits)
        values, vectors = np.linalg.eigh(measured[np.ix_(known.ravel(), known.ravel())])
        is_telling = values < datum
        telling = np.zeros((*known.shape, int(is_telling.sum())))
        telling[known] = vectors[:, is_telling]
        flat = telling.reshape(known.size, -1)
        values, turn = np.linalg.eigh(np.diag(values[is_telling]) + flat.T @ (stated @ telling).reshape(flat.shape))
        values = np.maximum(values, 1e-14 * datum)
        return cls(np.nan_to_num(misfits).ravel() @ flat @ turn, values, telling @ turn, bool(stated.any()))


@dataclass(frozen=True)
class Yardstick:
    """What the measurements say of their own variance factor, without the known coordinates."""

    cost: float
    redundancy: int
    has_sigmas: bool
    least_variance: float
    level: float  # of one test
    significance: float  # of the whole job

    @property
    def variance(self) -> float | None:
        """An estimate is raised so that its χ² tests are as cautious as the F tests that it calls for."""
        if self.has_sigmas and (self.redundancy < 1 or self.cost < chi_square_critical(self.redundancy, 0.025)):
            return 1.0
        if self.redundancy < _FEWEST_FOR_A_VARIANCE:
            return None
        caution = 3 * f_critical(3, self.redundancy, self.level) / chi_square_critical(3, self.level)
        return max(self.cost / self.redundancy, self.least_variance) * caution


def explanations(
    comparison: Comparison,
    causes: Mapping[str, Floats],
    yardstick: Yardstick,
    is_possible: Callable[[Explanation], bool],
) -> list[Explanation]:
    """The best and its rivals, in order. A cause is how its one or two sizes move each point, (points, 3, sizes)."""
    if not len(comparison.misfits):
        return [Explanation(0.0, {}, (), 0.0)]
    columns = {name: np.einsum("pac,pas->cs", comparison.combinations, moves) for name, moves in causes.items()}
    columns = {
        name: own
        for name, own in columns.items()
        if (squared(own.T) > UNCHECKED * (causes[name] ** 2).sum((0, 1))).any()
    }
    best: dict[object, Explanation] = {}
    for trial in _trials(comparison, yardstick):
        for count in range(len(columns) + 1):
            for names in combinations(columns, count):
                for found in trial.explanations({name: columns[name] for name in names}):
                    key = names, frozenset(found.points), found.noise > 0
                    best[key] = min(best.get(key, found), found, key=lambda each: each.score)
    ranked = sorted(filter(is_possible, best.values()), key=lambda each: each.score)
    plain = min((each for each in ranked if not each.is_of_the_whole), key=lambda each: each.score)
    # Where no point would be lost, noise is named only if it is certain.
    is_uncertain = plain.score - ranked[0].score < _certain_noise(yardstick) - _NOISE_IN_FIXED
    if is_uncertain and not (ranked[0].common or ranked[0].points or plain.points):
        return [plain]
    return [each for each in ranked if each.score < ranked[0].score + RIVAL_MARGIN]


def _certain_noise(yardstick: Yardstick) -> float:
    """The test is one-sided, so this adds a tenth to the job's chance of a false alarm."""
    return chi_square_critical(1, yardstick.significance / 5)


def _trials(comparison: Comparison, yardstick: Yardstick) -> Iterator["_Trial"]:
    """One for each size of the noise."""
    misfits, cofactors, variance = comparison.misfits, comparison.cofactors, yardstick.variance
    level = yardstick.significance / (len(comparison.combinations) + 2)
    if variance is None:  # all the noise is then of one unknown size
        highest = max(float((misfits**2 / cofactors).mean()), yardstick.least_variance)
        for factor in _steps(max(yardstick.least_variance, 1e-12 * highest), highest, _NOISE_STEP**2):
            yield _Trial(comparison, factor * cofactors, 0.0, 0.0, level, is_estimated=True)
        return
    yield _Trial(comparison, variance * cofactors, 0.0, 0.0, yardstick.level, is_estimated=False)
    price = _certain_noise(yardstick) if comparison.has_stated_sigmas else _NOISE_IN_FIXED
    least, highest = np.sqrt(variance * np.median(cofactors)) / 2, np.sqrt((misfits**2).mean())
    for noise in _steps(max(least, 1e-6 * highest), highest, _NOISE_STEP):
        yield _Trial(comparison, variance * cofactors + noise**2, noise, price, level, is_estimated=True)


def _steps(low: float, high: float, ratio: float) -> list[float]:
    return [high / ratio**step for step in range(int(np.log(high / low) / np.log(ratio)) + 1)] if high >= low else []


def _occam(gain: float, rank: int) -> float:
    return rank * (1 + float(np.log(max(gain / rank, 1.0))))


@dataclass(frozen=True)
class _Trial:
    comparison: Comparison
    variances: Floats
    noise: float
    price: float
    level: float
    is_estimated: bool  # whether the variances rest on these same misfits

    def explanations(self, common: dict[str, Floats]) -> Iterator[Explanation]:
        """With these common causes: no point wrong, then the worst one or one that is nearly as bad, and so on."""
        root = 1 / np.sqrt(self.variances)
        left, points = self.comparison.misfits * root, transposed(self.comparison.combinations) * root[:, None]
        moves, chosen = points, tuple[int, ...]()
        taken = _span(np.hstack([np.zeros((len(root), 0)), *common.values()]) * root[:, None])
        least = UNCHECKED * float(np.median(root)) ** 2
        yield from self._judged(common, (), moves)
        for _ in range(min(max(len(points) // 2, 1), _MOST_WRONG_POINTS)):
            left, points = left - taken @ (left @ taken), points - taken @ (taken.T @ points)
            values, axes = np.linalg.eigh(transposed(points) @ points)
            along = (left @ points)[:, None] @ axes
            gains = (along[:, 0] ** 2 / np.where(values > least, values, np.inf)).sum(axis=1)
            worst = np.argsort(-gains, kind="stable")[: _MOST_WRONG_POINTS // 2]
            if gains[worst[0]] < chi_square_critical(1, self.level):
                return
            for point in worst[gains[worst] > gains[worst[0]] - 2 * RIVAL_MARGIN].tolist():
                yield from self._judged(common, (*chosen, point), moves)
            chosen, taken = (
                (*chosen, int(worst[0])),
                _span(points[worst[0]] @ axes[worst[0]][:, values[worst[0]] > least]),
            )

    def _judged(self, common: dict[str, Floats], points: tuple[int, ...], moves: Floats) -> Iterator[Explanation]:
        """Nothing, unless every part of the explanation is needed beside the others."""
        root = 1 / np.sqrt(self.variances)
        misfits, parts = self.comparison.misfits * root, [own * root[:, None] for own in common.values()]
        for point in points:  # without the directions in which nothing checks it
            directions, sizes, _ = np.linalg.svd(moves[point] / root[:, None], full_matrices=False)
            parts.append(directions[:, sizes**2 > UNCHECKED] * root[:, None])

        def fitted(parts: Sequence[Floats]) -> tuple[float, int]:
            span = _span(np.hstack([np.zeros((len(root), 0)), *parts]))
            return float(squared(misfits - span @ (misfits @ span))), len(root) - span.shape[1]

        cost, freedom = fitted(parts)
        score = cost + float(np.log(self.variances).sum()) + self.price
        for index in range(len(parts)):
            without, more = fitted(parts[:index] + parts[index + 1 :])
            gain, rank = without - cost, more - freedom
            if not rank or gain < (critical := chi_square_critical(rank, self.level)):
                return
            if self.is_estimated and (
                not freedom or gain * freedom < rank * f_critical(rank, freedom, self.level) * cost
            ):
                return
            score += _occam(gain, rank) + critical - _occam(critical, rank)
        yield Explanation(score, _sizes(list(common), parts, misfits), points, self.noise)


def _sizes(names: list[str], parts: Sequence[Floats], misfits: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Of the first parts, which have these names."""
    if not names:
        return {}
    norms = np.linalg.norm(design := np.hstack(parts), axis=0) + 1e-300
    estimator = np.linalg.pinv(design / norms, rcond=1e-6) / norms[:, None]
    by_part = np.split(estimator, np.cumsum([part.shape[1] for part in parts]))
    return {name: (rows @ misfits, np.sqrt(squared(rows))) for name, rows in zip(names, by_part, strict=False)}


def _span(columns: Floats) -> Floats:
    """Orthonormal columns that span the same."""
    if not columns.shape[1]:
        return columns
    directions, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return directions[:, sizes > 1e-6]
