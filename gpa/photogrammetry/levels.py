"""How much worse each model's ties are than its rays alone promise: variance components, robustly estimated.

Rays know nothing of a model's calibration or drift, so a level is never taken to be below one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.options import Options
from gpa.adjustment.problem import State
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.statistics.reliability import assess
from gpa.adjustment.survey import Survey
from gpa.geometry.arrays import Floats, Groups, Ints, squared
from gpa.geometry.models.model import Similarity
from gpa.network.ties import Ties
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.photogrammetry.ties import KINDS, POINT, Rows

_MOST_ROUNDS, _SETTLED = 12, 0.15  # the latter is a change in the logarithm
_PRIOR = 4.0  # so many ties' worth of belief that a model is like the others
# Ties that disagree by more than this share of a model's size are wrong, not imprecise.
_WORST = 0.05
_OUTLYING = 25.9  # χ² of three coordinates, which one good tie in 100,000 exceeds
_MEDIANS = np.array([1.0, 0.455, 1.386, 2.366])  # of χ², by its degrees of freedom


def levels_of(rows: Rows, models: Sequence[Reconstruction]) -> Floats:
    """(models, kinds): the factors for the covariances."""
    levels, waiting = np.full((len(models), len(KINDS)), np.nan), np.arange(len(rows.model))
    while len(np.unique(rows.model[waiting])) > 1:  # one connected group of models at a time
        ties = Ties(rows.model[waiting], rows.name[waiting], rows.xyz[waiting], covariance=rows.covariance[waiting])
        survey = Survey.of(ties, None, Options(Similarity()))
        block = Block.of(survey, survey.seed(survey.every_row), survey.every_row)
        if len(block.scans) < 2:
            break
        own = waiting[block.rows]
        groups = Groups(rows.model[own] * len(KINDS) + rows.kind[own], levels.size)
        least_sigma = np.sqrt(groups.median(np.linalg.eigvalsh(rows.covariance[own])[:, :1])[:, 0] + 1e-300)
        highest = (_WORST * np.repeat([model.size for model in models], len(KINDS)) / least_sigma).clip(1, 1e9) ** 2
        levels.ravel()[groups.counts > 0] = _estimated(block, groups, highest)[groups.counts > 0]
        waiting = np.delete(waiting, block.rows)
    usual = [np.median(own) if len(own := kind[~np.isnan(kind)]) else 1.0 for kind in levels.T]
    return np.where(np.isnan(levels), np.where(np.arange(len(KINDS)) == POINT, 1.0, usual), levels)


def _estimated(block: Block, groups: Groups, highest: Floats) -> Floats:
    """In turn: the poses, under weights that fade for outliers; and the levels, from what the tests then find."""
    state, levels = State.at(block, block.start), np.ones(groups.size)
    gain, rank = squared(state.whitened), np.where(block.on_site(np.ones(len(block.rows))) > 1, 2, 0)
    for done in range(_MOST_ROUNDS):
        before, levels = levels, np.clip(_shown(gain * levels[groups.index], rank, groups), 1.0, highest)
        if done > 1 and np.abs(np.log(levels / before)).max() < _SETTLED:
            break
        trust = 1 / (1 + (gain * (before / levels)[groups.index] / _OUTLYING) ** 2)
        trust = np.maximum(trust, 1e-12)
        weighted = replace(block, observations=block.weighted(trust / levels[groups.index]).observations)
        state = newton(state.under(weighted), tolerance=1e-4, most_iterations=4).state
        if (reliability := assess(weighted, state, np.ones(len(trust), bool))) is None:
            break
        gain, rank = reliability.tests.gain / trust, reliability.tests.rank
    return levels


def _shown(gain: Floats, rank: Ints, groups: Groups) -> Floats:
    """By group, and drawn towards its kind's. `gain` is at a level of one."""
    levels, kinds = np.ones(groups.size), groups.index % len(KINDS)
    for kind in np.unique(kinds[rank > 0]).tolist():
        usual = _level(gain[is_own := (kinds == kind) & (rank > 0)], rank[is_own])
        for group in range(kind, groups.size, len(KINDS)):
            rows = groups.rows_of(group)
            rows = rows[rank[rows] > 0]
            share = len(rows) / (len(rows) + _PRIOR)
            levels[group] = usual ** (1 - share) * (_level(gain[rows], rank[rows]) ** share if len(rows) else 1.0)
    return levels


def _level(gain: Floats, rank: Ints) -> float:
    """From the median, or from the mean without the outliers where the tails are heavy."""
    level = max(float(np.median(gain / _MEDIANS[rank])), 1e-12)
    for _ in range(3):
        is_in = gain < _OUTLYING * level
        level = max(level, float(gain[is_in].sum() / rank[is_in].sum()))
    return level
