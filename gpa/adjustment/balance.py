"""The weight of the cloud links against the ties.

Links enter at their own estimated precision. But an error that a whole cloud shares cannot be seen in its matches,
so the targets have the last word: the links may not raise the targets' sum of squares by more than chance would.
Where they do, their weight is lowered until they do not.
"""

from dataclasses import replace

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.observations.cloud_links import CloudLinks
from gpa.adjustment.problem import Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.statistics.blunders import search
from gpa.adjustment.statistics.reliability import assess
from gpa.adjustment.survey import Survey
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, squared
from gpa.network.seed import Seed
from gpa.pairwise.snooping import chi_square_critical
from gpa.runtime.progress import silent

_CHANCE = 0.01
_FAINT = 1e-4  # a link's weight against a sighting's, when the links only keep the system regular
_STEP = 0.5
# More rejections than this share, for the clouds' sake, would be the clouds drowning the targets.
_ISOLATED = 0.05


def balance(survey: Survey, seed: Seed) -> tuple[Survey, Bools | None]:
    """The survey with its links weighed; and the targets' own verdict on their blunders, where that must stand."""
    clouds = survey.clouds
    if clouds is None or not len(clouds.links):
        return survey, None

    def block_at(weight: float) -> Block:
        return Block.of(survey.weighted(clouds.links, weight), seed, survey.every_row)

    block = block_at(1.0)
    links = next(rows for rows in block.observations if isinstance(rows, CloudLinks))
    if not len(links) or not len(block.rows):
        return survey, None
    if not len(block.observations[0]):  # setups and levels are tested against the links, and do not outweigh them
        return survey.weighted(clouds.links, 1 / _loop_variance(block, links)), None
    typical = block.typical_weight
    faintest = _FAINT * typical / float(np.median(squared(links.whiten[:, :, :3]).sum(axis=1)))
    faint, rejecting = block_at(faintest), survey.options.blunders == "reject"
    kept = search(faint, silent)[0].kept if rejecting else np.ones(len(block.rows), bool)
    alone = cost, redundancy = _targets_fit(faint, kept)
    variance = cost / redundancy if redundancy >= 2 else 0.0
    if survey.ties.has_sigmas:
        variance, weight = max(variance, 1.0), 1 / _loop_variance(block, links)
    else:
        # Unit weights: the links are put into the ties' unit of variance.
        variance = max(variance or clouds.noise**2 * typical, block.least_variance)
        weight = variance / _loop_variance(block, links)

    def drowns(trial: Block, kept: Bools, alone: tuple[float, float]) -> bool:
        joint = _targets_fit(trial, kept)
        return joint[0] - alone[0] > variance * chi_square_critical(max(round(joint[1] - alone[1]), 1), _CHANCE)

    full = block_at(weight)
    if not drowns(full, kept, alone):
        return full.survey, None
    if rejecting:
        fewer = search(full, silent)[0].kept
        is_isolated = (kept & ~fewer).sum() <= max(_ISOLATED * len(kept), 1)
        if is_isolated and not drowns(full, fewer, _targets_fit(faint, fewer)):
            return full.survey, None
    lowered = _STEP
    while lowered * weight > faintest and drowns(block_at(lowered * weight), kept, alone):
        lowered *= _STEP
    doubt = Finding(
        "clouds-against-targets",
        "the clouds and the targets disagree by more than chance, so the cloud links count "
        f"{1 / lowered:.0f} times less than their own precision",
        "check the scanner's calibration and the targets' sigma",
    )
    return replace(survey, doubts=(doubt, *survey.doubts)).weighted(clouds.links, lowered * weight), kept


def _targets_fit(block: Block, kept: Bools) -> tuple[float, float]:
    """The sum of squares and the redundancy of all but the links."""
    state = newton(State.at(block.weighted(kept), block.start)).state
    reliability = assess(block, state, kept)
    return float(squared(state.whitened).sum()), 0.0 if reliability is None else float(reliability.redundancies.sum())


def _loop_variance(block: Block, links: CloudLinks) -> float:
    """How much worse the links close their own loops than their precision promises; at least 1."""
    group = block.survey.cloud_groups[0][block.scans]
    links = links.only(group[links.first] == group[links.second])
    problem = Problem.of_scans(links, block.models, np.unique(group, return_index=True)[1])
    if problem.redundancy <= 0:
        return 1.0
    return max(
        newton(State.at(problem, replace(block.start, model=block.models.widest)), tolerance=1e-6).state.cost
        / problem.redundancy,
        1.0,
    )
