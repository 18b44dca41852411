"""What a pairwise fit misses its points by, explained as the control of a network is."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpa.errors import InputError, listing
from gpa.geometry.arrays import Bools, Floats, lengths
from gpa.geometry.models.model import HEADING, SCALE, STRETCHES, TILTS
from gpa.pairwise import common_causes
from gpa.pairwise.common_causes import HEIGHT_UNIT, NOISE, PLAN_SCALE, TILT, rivals_in_words, sizes_in_words
from gpa.pairwise.explanations import MOST_POINTS, Comparison, Explanation, Yardstick, explanations
from gpa.pairwise.outliers import is_plane_survey, linear_design
from gpa.pairwise.robust import GROSS
from gpa.pairwise.slips import FAR_BETTER, looks_mirrored
from gpa.pairwise.snooping import Snooping
from gpa.pairwise.solve import Pair, Solved

_FEW = 10  # with more points than this, data snooping has all the power that it needs
_REMEDIES = {
    PLAN_SCALE: "use the similarity or the plan model",
    TILT: "check the heights, or use the rigid or the similarity model",
    HEIGHT_UNIT: "state the units of both, as in m,us-ft",
    NOISE: "give the points larger sigmas",
}


@dataclass(frozen=True)
class Blame:
    wrong: tuple[int, ...]  # the points that are wrong in every good explanation
    suspects: tuple[int, ...] = ()  # some of these are wrong too, and nothing tells which
    ranked: Sequence[Explanation] = ()

    def warnings(self, names: Sequence[str]) -> Iterator[str]:
        if self.suspects:
            points = listing((names[point] for point in self.suspects), 12)
            yield f"there is a blunder among {points}, which cannot be told apart, so all stay in the fit; add points"
        if self.ranked:
            rivals = rivals_in_words(self.ranked, names)
            for cause, size in sizes_in_words(self.ranked[0]).items():
                unsure = f", though that cannot be told from {rivals}" * bool(rivals)
                yield f"the target differs from the source all over, by {size}{unsure}; {_REMEDIES[cause]}"
            if rivals and self.wrong and not self.ranked[0].is_of_the_whole:
                yield f"an error in {listing(names[point] for point in self.wrong)} cannot be told from {rivals}"


def blame(pair: Pair, tests: Snooping, solve: Callable[[Pair], Solved]) -> Blame:
    """`tests` are those of data snooping, which stand where the points are too many, or too wrong, to compare."""
    snooped, (count, k) = Blame(tuple(np.flatnonzero(tests.failed).tolist())), pair.source.shape
    if k > 3 or count > MOST_POINTS or not pair.translate or pair.correlated:
        return snooped
    if (
        k == 3
        and not pair.family.model.has(STRETCHES)
        and count > k
        and looks_mirrored(pair.moments, pair.family.model)
    ):
        return Blame(())
    solved = solve(pair.only(tests.kept))
    if _is_gross(solved, pair) and count <= _FEW:
        # With so few points, snooping can start from the wrong ones.
        single = min((_without({point}, pair, solve) for point in range(count)), key=_cost)
        if single is not None and not _is_gross(single, single.pair):
            solved, snooped = single, Blame(())
    yardstick = Yardstick(0.0, 0, tests.has_sigmas, tests.least_variance, tests.level, tests.significance)
    ranked = explanations(_comparison(pair, solved), _causes(pair, solved), yardstick, common_causes.prior)
    best = ranked[0]
    if count > _FEW and not (snooped.wrong or best.is_of_the_whole):
        return snooped
    alike = (
        each for each in ranked if (each.common.keys(), len(each.points)) == (best.common.keys(), len(best.points))
    )
    rivals = [set(each.points) for each in alike]
    if _is_gross(solved, pair) and not best.common:
        # The comparison is linear, and an error of this size is not: each rival must hold in a fit of its own.
        if len(snooped.wrong) > len(best.points):
            return snooped
        costs = np.array([_cost(_without(points, pair, solve)) for points in rivals])
        limit = FAR_BETTER**2 * max(costs.min(), tests.least_variance, tests.has_sigmas)
        rivals = [points for points, cost in zip(rivals, costs, strict=True) if cost <= limit]
    wrong = set.intersection(*rivals)
    return Blame(tuple(sorted(wrong)), tuple(sorted(set.union(*rivals) - wrong)), ranked)


def without(points: Collection[int], count: int) -> Bools:
    return ~np.isin(np.arange(count), list(points))


def _is_gross(solved: Solved, pair: Pair) -> bool:
    return bool(lengths(solved.residuals(pair)).max() > GROSS * np.sqrt(np.trace(solved.pair.moments.target)))


def _without(points: set[int], pair: Pair, solve: Callable[[Pair], Solved]) -> Solved | None:
    try:
        return solve(pair.only(without(points, len(pair.source))))
    except InputError:
        return None


def _cost(solved: Solved | None) -> float:
    return np.inf if solved is None else solved.sum_of_squares


def _comparison(pair: Pair, solved: Solved) -> Comparison:
    from scipy.linalg import null_space

    count, k = pair.source.shape
    axes = 2 if is_plane_survey(pair) else k
    design = np.concatenate([linear_design(pair, solved), np.broadcast_to(np.eye(k), (count, k, k))], axis=2)
    design = design[:, :axes].reshape(count * axes, -1)
    basis = null_space((design / (np.linalg.norm(design, axis=0) + 1e-300)).T, rcond=1e-9)
    combinations, misfits, stated = np.zeros((count, 3, basis.shape[1])), np.zeros((count, 3)), np.zeros((count, 3, 3))
    combinations[:, :axes] = basis.reshape(count, axes, -1)
    misfits[:, :k], stated[:, :k, :k] = solved.residuals(pair), pair.covariance(solved.transform.linear)
    return Comparison.along(combinations, misfits, np.zeros(basis.shape[1]), stated, 0.0)


def _causes(pair: Pair, solved: Solved) -> dict[str, Floats]:
    model, xyz = pair.family.model, np.zeros((len(pair.source), 3))
    xyz[:, : pair.family.dimension] = solved.transform.apply(pair.source)
    if not model.has(HEADING) or model.has(STRETCHES):
        return {}
    moves = common_causes.moves_of([HEIGHT_UNIT] + [TILT] * (not model.has(TILTS)), xyz)
    # The target's z need not be a height here, so the scale is that of all three axes.
    return moves if model.has(SCALE) else {PLAN_SCALE: (xyz - xyz.mean(axis=0))[:, :, None]} | moves
