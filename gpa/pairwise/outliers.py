"""Blunders in a pairwise fit: a robust start, then the same data snooping as in a network."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Bools, Floats, times, transposed
from gpa.geometry.weights import inverse_root
from gpa.pairwise.robust import median_misfits
from gpa.pairwise.snooping import Snooping, rounding_variance
from gpa.pairwise.solve import Pair, Solved

_MOST_ROUNDS = 50
_SUSPECT = 4.0  # in median misfits
_ROBUST_SAMPLE = 2000


def is_plane_survey(pair: Pair) -> bool:
    """Whether the heights are only padding, and so no observations."""
    return pair.family.dimension == 3 and not np.ptp(pair.source[:, 2]) and not np.ptp(pair.target[:, 2])


def linear_design(pair: Pair, solved: Solved) -> Floats:
    """(n, k, turns and scales): how each moves the points, with the shift at its best."""
    k, centre = pair.family.dimension, solved.pair.moments.source_mean
    off_centre = (solved.quadratic.mixing - np.kron(np.eye(k), centre)) @ solved.derivatives.T
    return np.einsum("pij,nj->nip", solved.derivatives.reshape(-1, k, k), pair.source - centre) - off_centre


def tested(pair: Pair, solved: Solved, kept: Bools, has_sigmas: bool, significance: float) -> Snooping:
    """Every point of `pair` against a solution from the kept ones."""
    n, k = pair.source.shape
    whiten = inverse_root(pair.covariance(solved.transform.linear))
    design, residuals, shifted = linear_design(pair, solved), solved.residuals(pair), np.ones(n)
    if pair.correlated:
        mixing = pair.correlated.surprises(kept)
        design, residuals, shifted = (np.tensordot(mixing, each, 1) for each in (design, residuals, shifted))
    predicted = design @ solved.cofactor_and_freedom[0] @ transposed(design)
    predicted += np.linalg.inv(solved.quadratic.shift_weight) * (pair.translate * shifted**2)[:, None, None]
    cofactor = np.eye(k) + np.where(kept, -1.0, 1.0)[:, None, None] * (whiten @ predicted @ transposed(whiten))
    redundancy = k * int(kept.sum()) - solved.unknowns + solved.free_turns
    if is_plane_survey(pair):
        redundancy -= round(float(cofactor[kept, 2, 2].sum()))
        cofactor[:, 2, :] = cofactor[:, :, 2] = 0.0
    size = max(np.abs(pair.target).max(), np.abs(pair.source).max() * solved.solution.scales.max())
    floor = rounding_variance(size, np.sqrt(np.trace(solved.pair.moments.target)), solved.pair.moments.weight / n)
    vector = times(whiten, residuals)
    return Snooping(vector, cofactor, kept, solved.sum_of_squares, redundancy, has_sigmas, floor, significance)


def tested_without(
    pair: Pair, kept: Bools, solve: Callable[[Pair], Solved], like: Snooping, free_turns: int
) -> Snooping | None:
    """None if the kept points determine less than all of them do."""
    try:
        trial = solve(pair.only(kept))
    except InputError:
        return None
    return tested(pair, trial, kept, like.has_sigmas, like.significance) if trial.free_turns == free_turns else None


def screened(
    pair: Pair, solved: Solved, solve: Callable[[Pair], Solved], has_sigmas: bool, significance: float
) -> Snooping:
    """The tests once every blunder is left out; `kept` says which those are."""
    tests = tested(pair, solved, np.ones(len(pair.source), bool), has_sigmas, significance)
    without = partial(tested_without, pair, solve=solve, like=tests, free_turns=solved.free_turns)
    model, k = pair.family.model, pair.family.dimension
    in_doubt = tests.failed.any() or tests.masked or not has_sigmas
    if in_doubt and k <= 3 and pair.translate and len(pair.source) > model.points_needed + 1:
        misfits, score = median_misfits(pair.source, pair.target, model)
        kept = misfits <= _SUSPECT * score
        kept[np.argsort(-misfits)[max(tests.redundancy // (2 * k), 1) :]] = True
        tests = tests if kept.all() else without(kept) or tests
    for _ in range(_MOST_ROUNDS):
        kept = tests.kept | ~tests.failed
        if np.array_equal(kept, tests.kept):
            failing = tests.gain * (tests.kept & tests.failed)
            if not failing.any():
                break
            # Among very many points, one blunder hardly moves another's test.
            kept = kept & ~(failing > 0 if len(kept) > _ROBUST_SAMPLE else np.arange(len(kept)) == np.argmax(failing))
        if (trial := without(kept)) is None:
            break
        tests = trial
    return tests
