"""The weight of the cloud links against the ties.

Links enter at their own estimated precision. But an error that a whole cloud shares cannot be seen in its matches,
so the targets have the last word: the links may not raise the targets' sum of squares by more than chance would.
Where they do, their weight is lowered until they do not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.observations.cloud_links import LinkTerms
from gpa.adjustment.poses import free_terms
from gpa.adjustment.problem import Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.sparse.normal import Structure
from gpa.adjustment.statistics.blunders import assessed, search
from gpa.geometry.arrays import Bools, squared
from gpa.pairwise.snooping import chi_square_critical
from gpa.runtime.progress import silent

_CHANCE = 0.01
_FAINT = 1e-4  # a link's weight against a sighting's, when the links only keep the system regular
_STEP = 0.5
# More rejections than this share, for the clouds' sake, would be the clouds drowning the targets.
_ISOLATED = 0.05


@dataclass(frozen=True)
class Balance:
    weight: float  # the factor on the links' own weights
    lowered: float = 1.0  # the part of that which is owed to the targets
    kept: Bools | None = None  # the targets' own verdict on their blunders, where the clouds must not overrule it


def balance(block_at: Callable[[float], Block]) -> Balance:
    """`block_at` gives the block with its links' weights multiplied."""
    block = block_at(1.0)
    links, survey = block.problem.links, block.survey
    if not links or not len(block.rows) or survey.clouds is None:
        return Balance(1.0)
    typical = block.typical_weight
    faint = block_at(_FAINT * typical / float(np.median(squared(links.root[:, :, :3]).sum(axis=1))))
    rejecting = survey.options.blunders == "reject"
    kept = search(faint, silent).kept if rejecting else np.ones(len(block.observations), bool)
    cost, redundancy = _targets_fit(faint, kept)
    variance = cost / redundancy if redundancy >= 2 else 0.0
    if survey.ties.has_sigmas:
        variance, weight = max(variance, 1.0), 1 / _loop_variance(block, links)
    else:
        # Unit weights: the links are put into the ties' unit of variance.
        variance = max(variance or survey.clouds.noise**2 * typical, block.least_variance)
        weight = variance / _loop_variance(block, links)

    def drowns(trial: Block, kept: Bools, alone: tuple[float, float]) -> bool:
        joint = _targets_fit(trial, kept)
        return joint[0] - alone[0] > variance * chi_square_critical(max(round(joint[1] - alone[1]), 1), _CHANCE)

    if not drowns(block_at(weight), kept, (cost, redundancy)):
        return Balance(weight)
    if rejecting:
        fewer = search(block_at(weight), silent).kept
        if (kept & ~fewer).sum() <= max(_ISOLATED * len(kept), 1) and not drowns(
            block_at(weight), fewer, _targets_fit(faint, fewer)
        ):
            return Balance(weight)
    lowered = _STEP
    while lowered * weight > faint.link_weight and drowns(block_at(lowered * weight), kept, (cost, redundancy)):
        lowered *= _STEP
    return Balance(lowered * weight, lowered, kept)


def _targets_fit(block: Block, kept: Bools) -> tuple[float, float]:
    """The sum of squares and the redundancy of the ties and the control."""
    state = newton(block.structure, State.at(block.keeping(kept), block.start)).state
    reliability = assessed(block, state, kept)
    return state.cost - float(squared(state.link_whitened).sum()), 0.0 if reliability is None else float(
        reliability.redundancies.sum()
    )


def _loop_variance(block: Block, links: LinkTerms) -> float:
    """How much worse the links close their own loops than their precision promises; at least 1."""
    group = block.survey.cloud_groups[0][block.scans]
    links = links.only(group[links.first] == group[links.second])
    free = free_terms(block.problem.models, None)
    free[np.unique(group, return_index=True)[1]] = False
    problem = Problem.of_links(links, block.problem.models, free)
    if problem.redundancy <= 0:
        return 1.0
    return max(
        newton(Structure(problem), State.at(problem, block.start), tolerance=1e-6).state.cost / problem.redundancy, 1.0
    )
