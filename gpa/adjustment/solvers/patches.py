"""Neighbouring scans, moved together as one. That is the motion which single scans' fits are slowest to make."""

import numpy as np

from gpa.adjustment.problem import State
from gpa.geometry.arrays import Floats, gram, halved, on_axes, times, transposed
from gpa.geometry.models.model import STRETCHES

_SCANS_A_PATCH, _MOST_PATCHES = 8, 128  # the patches' equations are dense, and then take some 30 ms to invert


class Patches:
    """Raises LinAlgError where their equations are singular."""

    def __init__(self, state: State) -> None:
        from scipy.sparse import bsr_array

        poses, free, structure = state.poses, state.problem.free, state.problem.structure
        self._by_patch = patches = halved(poses.position, min(-(-len(free) // _SCANS_A_PATCH), _MOST_PATCHES))
        levers = poses.position - patches.mean(poses.position)[patches.index]
        modes = np.tile(np.eye(free.shape[1]), (len(free), 1, 1))
        modes[:, :3] = poses.model.motion(levers, poses.rotation)
        # Stretches lie along each scan's own axes, and so move no patch as one.
        self._modes = modes[:, :, ~np.isin(poses.model.terms, STRETCHES)] * free[:, :, None]

        size = self._modes.shape[2]
        own = patches.sum(gram(self._modes, state.scan_information @ self._modes))
        is_free = patches.sum(np.abs(self._modes).sum(axis=1)) > 0
        own = np.where(on_axes(is_free), own, np.eye(size))
        coupling = structure.sights.blocks(state.kinds) @ self._modes[structure.scan]
        blocks = (state.point_root[structure.point] @ coupling)[(order := structure.by_point.order)]
        starts = np.append(structure.by_point.starts, len(order))
        shape = 3 * structure.points, size * patches.size
        yielding = bsr_array((blocks, patches.index[structure.scan[order]], starts), shape=shape).tocsr()
        yielding.sum_duplicates()
        normal, diagonal = -(yielding.T @ yielding).toarray(), np.arange(patches.size)
        normal.reshape(patches.size, size, patches.size, size)[diagonal, :, diagonal] += own
        self._root = np.linalg.inv(np.linalg.cholesky(normal))

    def step(self, right_hand_side: Floats) -> Floats:
        loads = self._by_patch.sum(times(transposed(self._modes), right_hand_side))
        moves = ((self._root @ loads.ravel()) @ self._root).reshape(loads.shape)
        return times(self._modes, moves[self._by_patch.index])
