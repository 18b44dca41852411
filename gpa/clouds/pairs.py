"""The poses at which two scans could fit, with no start: guess, tighten, and score."""

from dataclasses import dataclass

import numpy as np

from gpa.clouds import guesses
from gpa.clouds.features import Keypoints
from gpa.clouds.layouts import from_outlines, from_planes
from gpa.clouds.matching import Round, match
from gpa.clouds.plans import from_plans
from gpa.clouds.score import Agreement, agreement, rough_score
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats, transposed
from gpa.geometry.models.model import HEADING, SCALE, Model
from gpa.geometry.transform import homogeneous, rotation_from_vector

_FROM_FEATURES, _FROM_PLANES, _FROM_OUTLINES, _FROM_PLANS, _FINALISTS = 6, 8, 4, 10, 6
# Search radii in sample spacings, and samples, for each round of tightening.
_FIRST_ROUNDS, _LAST_ROUNDS = ((4.0, 100), (3.0, 100), (2.0, 100)), ((1.5, 200), (1.5, 300))
# A plan's guess is right to a cell, and a wider search would only slide it off a door's jambs.
_FROM_A_PLAN = ((2.0, 100), (1.5, 150))
# Poses nearer than this many sample spacings are the same pose.
SAME = 2.5
_SCALE_STEPS = 2 ** (np.arange(-4, 5) / 8)
# A plan's fit needs no second opinion if it scores as two views of one room do, with this little conflict.
_ENOUGH, _CLEAN = 250.0, 0.05

Rounds = tuple[tuple[float, int], ...]


@dataclass(frozen=True)
class Candidates:
    target_from_source: Floats  # (candidates, 4, 4)
    agreement: Agreement


def tightened(target: Sketch, source: Sketch, matrices: Floats, model: Model, rounds: Rounds) -> Floats:
    terms, count = model.terms, len(matrices)
    metric = np.where(terms < 3, 1.0, target.radius**2)
    # Of a slight overlap, the first samples would hold next to none. A rough guess needs those beside it too.
    inside = target.occupancy.holds(source.points @ transposed(matrices[:, :3, :3]) + matrices[:, None, :3, 3])
    inside[:, : rounds[0][1] // 2] |= rounds[0][0] > SAME
    for radius, samples in rounds:
        how = Round(np.full(count, radius * target.spacing), np.full(count, radius * target.spacing / 6), True)
        rows = [np.flatnonzero(own)[:samples] for own in inside]
        moments = match(target, [source] * count, matrices, rows, how).moments
        anchor = 1e-3 * np.einsum("nii->n", moments[:, :3, :3]) + target.spacing**-2
        normal, twist = moments[:, terms][:, :, terms] + anchor[:, None, None] * np.diag(metric), np.zeros((count, 7))
        twist[:, terms] = np.linalg.solve(normal, moments[:, terms, 7:])[:, :, 0]
        growth = np.exp(np.clip(twist[:, 6], -0.1, 0.1))[:, None, None]
        matrices = homogeneous(growth * rotation_from_vector(twist[:, 3:6]), twist[:, :3]) @ matrices
    return matrices


def near_pose(target: Sketch, source: Sketch, target_from_source: Floats, model: Model) -> Candidates:
    return _finalists(target, source, tightened(target, source, target_from_source[None], model, _FIRST_ROUNDS), model)


def candidates(target: Sketch, source: Sketch, there: Keypoints, here: Keypoints, model: Model) -> Candidates:
    planned: Floats = np.zeros((0, 4, 4))
    if model.has(HEADING) and len(planned := from_plans(target, source, model, _FROM_PLANS)):
        found = _finalists(target, source, tightened(target, source, planned, model, _FROM_A_PLAN), model)
        best = found.agreement[0]
        is_clean = best.conflict < _CLEAN * best.support
        if best.score > _ENOUGH and is_clean and not target.shares_a_spot(source, found.target_from_source[0]):
            return found
        planned = found.target_from_source
    guessed = tightened(target, source, _guesses(target, source, there, here, model), model, _FIRST_ROUNDS)
    return _finalists(target, source, np.concatenate([planned, guessed]), model)


def _guesses(target: Sketch, source: Sketch, there: Keypoints, here: Keypoints, model: Model) -> Floats:
    pairs, apart = guesses.correspondences(there, here), SAME * target.spacing
    scales = _SCALE_STEPS * there.spacing / here.spacing if model.has(SCALE) else [1.0]
    found = [guesses.from_features(there, here, pairs, model, scale) for scale in scales]
    matrices, votes = (np.concatenate(parts) for parts in zip(*found, strict=True))
    matrices = matrices[guesses.distinct(matrices, votes, source, apart, 4 * _FROM_FEATURES)]
    # The best by votes and the best by overlap are not always the same.
    merit = guesses.rough_merit(target, source, matrices) + (np.arange(len(matrices)) < _FROM_FEATURES // 2) * 10
    chosen = [matrices[np.argsort(-merit, kind="stable")[:_FROM_FEATURES]]]
    for lay, most in ((from_planes, _FROM_PLANES), (from_outlines, _FROM_OUTLINES)) if model.has(HEADING) else ():
        if len(laid := lay(target, source, model)):
            chosen.append(laid[guesses.distinct(laid, guesses.rough_merit(target, source, laid), source, apart, most)])
    return np.concatenate(chosen)


def _finalists(target: Sketch, source: Sketch, matrices: Floats, model: Model) -> Candidates:
    apart = SAME * target.spacing
    if len(matrices) > _FINALISTS:
        matrices = matrices[
            guesses.distinct(matrices, rough_score(target, source, matrices), source, apart, _FINALISTS)
        ]
    matrices = tightened(target, source, matrices, model, _LAST_ROUNDS)
    final = agreement(target, source, matrices, model)
    order = guesses.distinct(matrices, final.score, source, apart, _FINALISTS)
    return Candidates(matrices[order], final[order])
