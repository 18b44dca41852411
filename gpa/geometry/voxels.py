"""Thinning points to one a voxel, a chunk at a time."""

import numpy as np

from gpa.geometry.arrays import Bools, Floats

# Large odd multipliers, for hashing.
MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


def voxel_keys(xyz: Floats, size: float) -> np.ndarray:
    """A 64-bit hash of each point's voxel. Among 10⁸ voxels, two share one about once in 4,000 clouds."""
    keys = np.zeros(len(xyz), np.uint64)
    for axis, mixer in zip(xyz.T, MIXERS, strict=True):
        keys ^= np.clip(np.floor(axis / size), -(2.0**62), 2.0**62).astype(np.int64).view(np.uint64)
        keys *= mixer
        keys ^= keys >> np.uint64(32)
    return keys


class VoxelFilter:
    """Lets through the first point of each voxel. That is a measured point, so its fields stay true."""

    def __init__(self, size: float) -> None:
        self.size = size
        self._seen: list[np.ndarray] = []  # sorted runs of falling length, merged as they grow

    def new(self, xyz: Floats) -> Bools:
        keys, first = np.unique(voxel_keys(xyz, self.size), return_index=True)
        for run in self._seen:
            fresh = run[np.minimum(np.searchsorted(run, keys), len(run) - 1)] != keys
            keys, first = keys[fresh], first[fresh]
        if len(keys):
            while self._seen and len(self._seen[-1]) <= 2 * len(keys):
                keys = np.sort(np.concatenate([self._seen.pop(), keys]), kind="stable")
            self._seen.append(keys)
        chosen = np.zeros(len(xyz), bool)
        chosen[first] = True
        return chosen
