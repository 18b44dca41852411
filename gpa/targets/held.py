"""A whole scan in memory, at 16 bytes a point, and the few ways in which the search for targets goes through it.

Voxels are hashed into tables and nothing is sorted, so every pass costs the same for each point, in any order.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from gpa.geometry.arrays import Floats
from gpa.geometry.transform import rotation_from_vector

# A grid in line with a wall would cut it into two noisy layers.
_ASKEW = rotation_from_vector(np.array([0.43, 0.71, 0.29])).astype(np.float32)
_MIXERS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], np.uint32)
_MOST_BITS, _BITS_IN_A_BLOCK = 26, 21
_FARTHEST = 1e5  # metres from the middle; beyond it a point is a stray one
Chunk = tuple[Floats, NDArray | None]  # points in metres, and their brightness in any scale


def slots(xyz: NDArray, size: float, bits: int) -> NDArray[np.uint32]:
    """Each of (3, n) points' voxel, as a slot among 2^bits."""
    cells = (_ASKEW / np.float32(size)) @ xyz
    cells = np.floor(cells, out=cells).astype(np.int32).view(np.uint32)
    cells *= _MIXERS[:, None]
    keys = cells[0] + cells[1] + cells[2]
    keys ^= keys >> np.uint32(15)
    keys *= _MIXERS[1]
    return keys >> np.uint32(32 - bits)


@dataclass(frozen=True)
class Held:
    origin: Floats
    blocks: list[NDArray[np.float32]]  # (4, n): x, y and z from the origin, and the brightness
    spacing: float = 0.0  # that it was thinned to

    @classmethod
    def of(cls, chunks: Iterable[Chunk]) -> "Held":
        origin, blocks = None, []
        for xyz, brightness in chunks:
            origin = np.median(xyz[:: len(xyz) // 500 + 1], axis=0) if origin is None else origin
            block = np.empty((4, len(xyz)), np.float32)
            np.subtract(xyz.T, origin[:, None], out=block[:3], casting="unsafe")
            block[3] = np.nan if brightness is None else brightness
            if max(block[:3].max(), -block[:3].min()) > _FARTHEST:
                block = block[:, (np.abs(block[:3]) <= _FARTHEST).all(axis=0)]
            blocks.append(block)
        return cls(np.zeros(3) if origin is None else origin, blocks)

    def __len__(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    @property
    def bits(self) -> int:
        return min(int(np.log2(max(len(self), 1))) + 6, _MOST_BITS)

    @property
    def whole(self) -> NDArray[np.float32]:
        return np.concatenate([np.zeros((4, 0), np.float32), *self.blocks], axis=1)

    def sample(self, count: int) -> NDArray[np.float32]:
        stride = len(self) // count | 1
        return Held(self.origin, [block[:, ::stride] for block in self.blocks]).whole

    def thinned(self, size: float) -> "Held":
        """One measured point of each voxel. A few share a slot and lose theirs, which a search can afford."""
        if size < 1.2 * self.spacing:
            return self
        seen, bits, blocks = np.zeros(1 << self.bits, bool), self.bits, []
        owner = np.empty(1 << _BITS_IN_A_BLOCK, np.int32)
        for block in self.blocks:
            slot = slots(block[:3], size, bits)
            new = np.flatnonzero(slot != np.append(slot[:1] + 1, slot[:-1]))  # along a scan line, voxels come in runs
            slot = slot.take(new).astype(np.intp)
            is_new = ~seen.take(slot)
            new, slot = new[is_new], slot[is_new]
            owner[near := slot % len(owner)] = new
            is_first = owner.take(near) == new
            seen[slot[is_first]] = True
            blocks.append(block.take(new[is_first], axis=1))
        return Held(self.origin, blocks, size)

    def near(self, places: NDArray, reach: float) -> "Held":
        """All points within `reach` of any of (n, 3) places, and some more."""
        if not len(places):
            return Held(self.origin, [])
        bits = min(int(np.log2(len(places))) + 14, _MOST_BITS)
        wanted = np.zeros(1 << bits, bool)
        for offset in np.array(list(product((-reach, 0, reach), repeat=3))) @ _ASKEW:
            wanted[slots((places + offset).T.astype(np.float32), reach, bits)] = True
        kept = (block.compress(wanted.take(slots(block[:3], reach, bits)), axis=1) for block in self.blocks)
        return Held(self.origin, list(kept), self.spacing)

    def around(self, places: NDArray, reach: float) -> Iterator[Floats]:
        """For each place, the (n, 4) points within `reach` of it."""
        from scipy.spatial import cKDTree

        points = self.near(places, reach).whole.T
        tree = cKDTree(points[:, :3], leafsize=256, balanced_tree=False, compact_nodes=False)
        for place in places:
            yield points[np.sort(np.array(tree.query_ball_point(place, reach), np.intp))].astype(float)


def apart(places: NDArray, distance: float) -> NDArray[np.intp]:
    """The rows that are not within that distance of an earlier one that is kept."""
    from scipy.spatial import cKDTree

    tree, is_free, kept = cKDTree(places), np.ones(len(places), bool), []
    for row in range(len(places)):
        if is_free[row]:
            kept.append(row)
            is_free[tree.query_ball_point(places[row], distance)] = False
    return np.array(kept, np.intp)
