"""The poses at which two scans could fit, with no start: guess, tighten, and weigh the evidence."""

from dataclasses import dataclass

import numpy as np

from gpa.clouds import guesses
from gpa.clouds.agreement import Agreement, agreement
from gpa.clouds.features import Keypoints
from gpa.clouds.layouts import from_planes, from_plans
from gpa.clouds.matching import Round, match
from gpa.clouds.surface import Sketch, Surface
from gpa.geometry.arrays import Floats
from gpa.geometry.models.model import SCALE, Model
from gpa.geometry.transform import homogeneous, rotation_from_vector

_FROM_FEATURES, _FROM_PLANES, _FROM_PLANS, _FINALISTS = 6, 8, 4, 6
# Search radii in sample spacings, and samples, for each round of tightening.
_FIRST_ROUNDS, _LAST_ROUNDS = ((4.0, 100), (3.0, 100), (2.0, 100)), ((2.0, 200), (1.5, 200), (1.5, 300))
# Poses nearer than this many sample spacings are the same pose.
SAME = 2.5
_SCALE_STEPS = 2 ** (np.arange(-4, 5) / 8)


@dataclass(frozen=True)
class Candidates:
    target_from_source: Floats  # (candidates, 4, 4)
    agreement: Agreement


def tightened(
    target: Sketch, source: Sketch, matrices: Floats, model: Model, rounds: tuple[tuple[float, int], ...]
) -> Floats:
    terms, count = model.terms, len(matrices)
    metric = np.where(terms < 3, 1.0, target.radius**2)
    for radius, samples in rounds:
        how = Round(np.full(count, radius * target.spacing), np.full(count, radius * target.spacing / 6), True)
        rows = np.arange(min(samples, len(source.points)))
        moments = match(Surface(target, target.tree), [source] * count, matrices, [rows] * count, how).moments
        anchor = 1e-3 * np.einsum("nii->n", moments[:, :3, :3]) + target.spacing**-2
        twist = np.zeros((count, 7))
        twist[:, terms] = np.linalg.solve(
            moments[:, terms][:, :, terms] + anchor[:, None, None] * np.diag(metric), moments[:, terms, 7:]
        )[:, :, 0]
        growth = np.exp(np.clip(twist[:, 6], -0.1, 0.1))[:, None, None]
        matrices = homogeneous(growth * rotation_from_vector(twist[:, 3:6]), twist[:, :3]) @ matrices
    return matrices


def candidates(target: Sketch, source: Sketch, there: Keypoints, here: Keypoints, model: Model) -> Candidates:
    pairs, apart = guesses.correspondences(there, here), SAME * target.spacing
    scales = _SCALE_STEPS * there.spacing / here.spacing if model.has(SCALE) else [1.0]
    found = [guesses.from_features(there, here, pairs, model, scale) for scale in scales]
    matrices, votes = (np.concatenate(parts) for parts in zip(*found, strict=True))
    matrices = matrices[guesses.distinct(matrices, votes, source, apart, 4 * _FROM_FEATURES)]
    # The best by votes and the best by overlap are not always the same.
    merit = guesses.rough_merit(target, source, matrices) + (np.arange(len(matrices)) < _FROM_FEATURES // 2) * 10
    matrices = matrices[np.argsort(-merit, kind="stable")[:_FROM_FEATURES]]
    for laid, most in (
        (from_planes(target, source, model), _FROM_PLANES),
        (from_plans(target, source, model), _FROM_PLANS),
    ):
        if len(laid):
            matrices = np.concatenate(
                [matrices, laid[guesses.distinct(laid, guesses.rough_merit(target, source, laid), source, apart, most)]]
            )

    matrices = tightened(target, source, matrices, model, _FIRST_ROUNDS)
    first = agreement(target, source, matrices, model, 120)
    matrices = matrices[
        guesses.distinct(
            matrices, first.support - first.near_miss / 2 - 3 * np.nan_to_num(first.conflict), source, apart, _FINALISTS
        )
    ]
    matrices = tightened(target, source, matrices, model, _LAST_ROUNDS)
    final = agreement(target, source, matrices, model)
    order = guesses.distinct(
        matrices, final.support - final.near_miss - 5 * np.nan_to_num(final.conflict), source, apart, _FINALISTS
    )
    return Candidates(matrices[order], final[order])
