"""One round of the Procrustes iteration: the step that takes each scan to its own best fit to the consensus.

The consensus is fitted to each scan, and not the reverse, since the residuals lie in the scan's frame.
"""

import numpy as np

from gpa.adjustment.problem import State
from gpa.geometry.arrays import Floats, lengths, times, transposed
from gpa.geometry.models.model import SCALE_BASIS, STRETCHES, TILTS, Model
from gpa.geometry.moments import Moments, trace
from gpa.geometry.poses import Poses
from gpa.pairwise.optimum import nearest_optima

_TERMS_FROM_SCALES = np.linalg.inv(SCALE_BASIS)


def round_step(state: State) -> Floats:
    """(scans, terms). Where no pairwise solver takes a scan's weights or its held terms, it is a Gauss-Newton step."""
    problem, poses = state.problem, state.poses
    step, is_open = np.zeros(problem.free.shape), problem.free.any(axis=1)
    on_scans = [each for each in state.kinds if each.rows.scans]
    if len(on_scans) == 1 and (moments := on_scans[0].scan_moments()) is not None:
        for model, own in problem.models.each():
            own = own & (problem.free.sum(axis=1) == len(model.frees) - len(model.held_in(problem.dimension)))
            if not model.has(TILTS):  # each may stand on its own vertical
                own &= ~poses.rotation[:, 2, :2].any(axis=1)
            if own.any():
                scans = slice(None) if own.all() else own
                step[scans] = _to_the_best_fit(moments.only(scans), poses.only(scans), model, problem.dimension)
                is_open &= ~own
    if is_open.any():
        information, right_hand_side = state.scan_information[is_open], state.right_hand_side[is_open]
        step[is_open] = np.linalg.solve(information, right_hand_side[:, :, None])[:, :, 0]
    return step * problem.free


def _to_the_best_fit(moments: Moments, poses: Poses, model: Model, dimension: int) -> Floats:
    if model.has(STRETCHES):
        inverse, scales = nearest_optima(moments, transposed(poses.rotation), 1 / poses.scale, dimension)
    else:
        inverse, scales = model.fit(moments)
    rotation, step = transposed(inverse), np.empty((len(scales), 9))
    step[:, :3] = moments.source_mean - times(rotation, moments.target_mean / scales) - poses.position
    step[:, 3:6] = _rotation_vectors(rotation @ transposed(poses.rotation))
    step[:, 6:] = -np.log(np.maximum(scales, 1e-100) * poses.scale) @ _TERMS_FROM_SCALES.T
    return step[:, poses.model.terms]


def _rotation_vectors(rotations: Floats) -> Floats:
    axial = (rotations - transposed(rotations))[:, [2, 0, 1], [1, 2, 0]]
    size = lengths(axial)
    return axial * (np.arctan2(size, trace(rotations) - 1) / np.maximum(size, 1e-300))[:, None]
