"""Why known coordinates and measured ones differ: the explanations are compared, and the simplest that fits is taken.

An explanation is some causes common to all points, such as a scale; some wrong points; and perhaps noise in all the
known coordinates. Its score is −2 log of its likelihood. A cause pays for its freedom (the Occam factor of an error
of that size), and a price that lets it in exactly where its own test would fail.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np

from gpa.geometry.arrays import Floats, squared, transposed
from gpa.pairwise.snooping import UNCHECKED, chi_square_critical, f_critical

# Another explanation is a rival if it is at most e³ = 20 times less likely.
RIVAL_MARGIN = 6.0
# Coordinates that come without a sigma are seldom exact, so a little noise in them is cheap: odds of 7 to 1 against.
_NOISE_IN_FIXED = 4.0
_NOISE_STEP = 1.3  # between the sigmas that are tried
MOST_POINTS = 300  # the comparison is dense in them
_MOST_WRONG_POINTS, _MOST_CAUSES = 12, 2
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

    @cached_property
    def errors(self) -> Floats:
        """(2 × points, combinations, 3): how an error in each point would show, and then one in its height alone."""
        whole = transposed(self.combinations)
        return np.concatenate([whole, whole * [0.0, 0.0, 1.0]])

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
        return cls.along(telling, np.nan_to_num(misfits), values[is_telling], stated, 1e-14 * datum)

    @classmethod
    def along(cls, telling: Floats, misfits: Floats, measured: Floats, stated: Floats, least: float) -> "Comparison":
        """From orthonormal combinations, in which the measured coordinates are independent with these cofactors."""
        flat = telling.reshape(misfits.size, telling.shape[2])
        values, turn = np.linalg.eigh(np.diag(measured) + flat.T @ (stated @ telling).reshape(flat.shape))
        values = np.maximum(values, max(least, 1e-14 * values.max(initial=0.0)))
        return cls(misfits.ravel() @ flat @ turn, values, telling @ turn, bool(stated.any()))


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
    prior: Callable[[Explanation], float],
) -> list[Explanation]:
    """The best and its rivals, in order.

    A cause is how its few sizes move each point, (points, 3, sizes). `prior` adds what is known of those sizes.
    """
    if not len(comparison.misfits):
        return [Explanation(0.0, {}, (), 0.0)]
    columns = {name: np.einsum("pac,pas->cs", comparison.combinations, moves) for name, moves in causes.items()}
    columns = {
        name: own
        for name, own in columns.items()
        if (squared(own.T) > UNCHECKED * (causes[name] ** 2).sum((0, 1))).any()
    }
    best: dict[object, Explanation] = {}
    trials, lowest = list(_trials(comparison, yardstick)), np.inf
    for names in chain.from_iterable(combinations(columns, count) for count in range(_MOST_CAUSES + 1)):
        for trial in trials:
            # The margin is allowed twice, since a prior can give it back.
            found, is_too_tight = trial.explanations({name: columns[name] for name in names}, lowest + 2 * RIVAL_MARGIN)
            for each in (replace(each, score=each.score + prior(each)) for each in found):
                key, lowest = (names, frozenset(each.points), each.noise > 0), min(lowest, each.score)
                best[key] = min(best.get(key, each), each, key=lambda other: other.score)
            if is_too_tight and trial.is_estimated:
                break
    ranked = sorted(best.values(), key=lambda each: each.score)
    # Where it saves no point, noise is named only if it is certain.
    exact = best.get((tuple(ranked[0].common), frozenset(ranked[0].points), False), ranked[0])
    is_saving = any(
        not each.noise and len(each.points) > len(exact.points) and each.score < exact.score for each in ranked
    )
    if not is_saving and exact.score - ranked[0].score < _certain_noise(yardstick) - _NOISE_IN_FIXED:
        ranked = [
            exact,
            *(each for each in ranked if (each.points, each.common.keys()) != (exact.points, exact.common.keys())),
        ]
    ranked = [each for each in ranked if each.score < ranked[0].score + RIVAL_MARGIN]
    # A point is not thrown away while noise, which all coordinates have, would do nearly as well.
    milder = (each for each in ranked if each.noise and not each.common and set(each.points) < set(ranked[0].points))
    first = next(milder, ranked[0])
    return [first, *(each for each in ranked if each is not first)]


def _certain_noise(yardstick: Yardstick) -> float:
    """The test is one-sided, so this adds a tenth to the job's chance of a false alarm."""
    return chi_square_critical(1, yardstick.significance / 5)


def _trials(comparison: Comparison, yardstick: Yardstick) -> Iterator["_Trial"]:
    """One for each size of the noise: none, and then from the largest down."""
    misfits, cofactors, variance = comparison.misfits, comparison.cofactors, yardstick.variance
    level = yardstick.significance / (len(comparison.combinations) + 2)
    if variance is None:  # all the noise is then of one unknown size
        highest = max(float((misfits**2 / cofactors).mean()), yardstick.least_variance)
        for factor in _steps(max(yardstick.least_variance, 1e-12 * highest), highest, _NOISE_STEP**2):
            yield _Trial(comparison, factor * cofactors, 0.0, 0.0, level, level, is_estimated=True)
        return
    yield _Trial(comparison, variance * cofactors, 0.0, 0.0, level, min(yardstick.level, level), is_estimated=False)
    price = _certain_noise(yardstick) if comparison.has_stated_sigmas else _NOISE_IN_FIXED
    least, highest = np.sqrt(variance * np.median(cofactors)) / 2, np.sqrt((misfits**2).mean())
    for noise in _steps(max(least, 1e-6 * highest), highest, _NOISE_STEP):
        yield _Trial(comparison, variance * cofactors + noise**2, noise, price, level, level, is_estimated=True)


def _steps(low: float, high: float, ratio: float) -> list[float]:
    return [high / ratio**step for step in range(int(np.log(high / low) / np.log(ratio)) + 1)] if high >= low else []


def _occam(gain: Any, rank: Any) -> Any:
    return rank * (1 + np.log(np.maximum(gain / rank, 1.0)))


@dataclass(frozen=True)
class _Trial:
    comparison: Comparison
    variances: Floats
    noise: float
    price: float
    pricing_level: float
    level: float  # of the test that each part must pass
    is_estimated: bool  # whether the variances rest on these same misfits

    @cached_property
    def _root(self) -> Floats:
        return 1 / np.sqrt(self.variances)

    @property
    def least_score(self) -> float:
        return float(np.log(self.variances).sum()) + self.price

    def explanations(self, common: dict[str, Floats], worst_score: float) -> tuple[list[Explanation], bool]:
        """With these common causes: no error, then the worst one or one that is nearly as bad, and so on.

        Also whether the variances are too small for any of them, so that smaller ones need not be tried.
        """
        root, count = self._root, len(self.comparison.combinations)
        price = chi_square_critical(1, self.pricing_level)  # of the cheapest part
        if (room := worst_score - self.least_score - price * len(common)) < 0:
            return [], False
        left, errors, chosen = self.comparison.misfits * root, self.comparison.errors * root[:, None], tuple[int, ...]()
        taken = _span(np.hstack([np.zeros((len(root), 0)), *common.values()]) * root[:, None])
        least, left = UNCHECKED * float(np.median(root)) ** 2, left - taken @ (left @ taken)
        found = list(self._judged(common, ())) if squared(left) < room else []
        for _ in range(min(max((count - 1) // 2, 1), _MOST_WRONG_POINTS)):  # most of the points must be right
            if (room := room - price) < 0:
                return found, False
            errors = errors - taken @ (taken.T @ errors)
            values, axes = np.linalg.eigh(transposed(errors) @ errors)
            along = ((left @ errors)[:, None] @ axes)[:, 0]
            gains = (along**2 / np.where(values > least, values, np.inf)).sum(axis=1)
            merits = gains - _occam(gains, np.maximum((values > least).sum(axis=1), 1))
            merits.reshape(2, count)[:, [error % count for error in chosen]] = -np.inf
            worst = np.argsort(-merits, kind="stable")[:_MOST_WRONG_POINTS]
            if gains[first := int(worst[0])] < chi_square_critical(1, self.level):
                return found, False
            is_near = (merits > merits[first] - 2 * RIVAL_MARGIN) & (squared(left) - gains < room + 1e-9 * gains)
            for error in worst[is_near[worst]].tolist():
                found += self._judged(common, (*chosen, error))
            chosen, taken = (*chosen, first), _span(errors[first] @ axes[first][:, values[first] > least])
            left = left - taken @ (left @ taken)
        return found, bool(squared(left) > len(root))

    def _judged(self, common: dict[str, Floats], errors: tuple[int, ...]) -> Iterator[Explanation]:
        """Nothing, unless every part of the explanation is needed beside the others."""
        root = self._root
        misfits, parts = self.comparison.misfits * root, [own * root[:, None] for own in common.values()]
        parts += [_span(own, np.sqrt(UNCHECKED)) * root[:, None] for own in self.comparison.errors[list(errors)]]
        points = tuple(error % len(self.comparison.combinations) for error in errors)

        def fitted(parts: Sequence[Floats]) -> tuple[float, int]:
            span = _span(np.hstack([np.zeros((len(root), 0)), *parts]))
            return float(squared(misfits - span @ (misfits @ span))), len(root) - span.shape[1]

        cost, freedom = fitted(parts)
        score = cost + self.least_score
        for index in range(len(parts)):
            without, more = fitted(parts[:index] + parts[index + 1 :])
            gain, rank = without - cost, more - freedom
            if not rank or gain < chi_square_critical(rank, self.level):
                return
            if self.is_estimated and (
                not freedom or gain * freedom < rank * f_critical(rank, freedom, self.level) * cost
            ):
                return
            critical = chi_square_critical(rank, self.pricing_level)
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


def _span(columns: Floats, least: float | None = None) -> Floats:
    """Orthonormal columns that span the same; or without the directions in which they are shorter than `least`."""
    if not columns.shape[1]:
        return columns
    columns = columns if least else columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > (least or 1e-6)]
