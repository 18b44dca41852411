"""Even thinning, so that the dense ground under a scanner counts for no more than a far wall.

Voxels are hashed into a table, with no sorting. A few share a slot and lose their point, which thinning can afford.
Sizes are set from the cloud's own extent and grids from its own points, so that another unit or origin gives the
same choice.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gpa.geometry.arrays import Floats, Ints, squared
from gpa.geometry.transform import rotation_from_vector
from gpa.geometry.voxels import MIXERS

# A grid in line with a wall would pick the same tail of the noise all along it, so the grid stands askew.
_ASKEW = rotation_from_vector(np.array([0.43, 0.71, 0.29]))
_STEPS_AN_OCTAVE = 4
_MOST_PROBES = 24_000
_STRAY = 1000.0  # times the median distance from the middle
MOST_POINTS = 400_000


def mixed(keys: np.ndarray) -> np.ndarray:
    keys ^= keys >> np.uint64(29)
    keys *= MIXERS[1]
    return keys


def chance_from(keys: np.ndarray) -> Floats:
    return (mixed(keys * MIXERS[0]) >> np.uint64(11)) / 2.0**53


def chance_of(points: Floats, spacing: float) -> Floats:
    """A random number that is tied to a sample's place, so that one sample more or less changes no other's."""
    return chance_from(np.rint(points @ [7.3, 311.7, 9973.1] / spacing / 50).astype(np.int64).view(np.uint64))


def _keys(xyz: Floats, size: float) -> np.ndarray:
    cells = (_ASKEW / size) @ xyz.T
    cells += 2.0**20 + 0.318
    cells = np.clip(cells, -(2.0**62), 2.0**62, out=cells).astype(np.int64).view(np.uint64)
    cells *= MIXERS[:, None]
    return mixed(cells[0] + cells[1] + cells[2])


def slots(xyz: Floats, size: float, bits: int) -> Ints:
    """Each point's voxel, as a slot among 2^bits."""
    return (_keys(xyz, size) >> np.uint64(64 - bits)).view(np.intp)


def _bits_for(count: int) -> int:
    return int(np.ceil(np.log2(8 * max(count, 2))))


class Voxels:
    """The voxels that hold any of some points. About `expected` do."""

    def __init__(self, xyz: Floats, size: float, expected: int) -> None:
        bits, self._keys = _bits_for(min(expected, len(xyz))), _keys(xyz, size)
        slot, rows = (self._keys >> np.uint64(64 - bits)).view(np.intp), np.arange(len(xyz), dtype=np.int32)
        table = np.empty(1 << bits, np.int32)
        table[slot] = rows
        self.owner = table[slot]  # by point: the one that stands for it
        self.rows = np.flatnonzero(self.owner == rows)

    @property
    def keys(self) -> np.ndarray:
        """The same for one voxel in any cloud."""
        return self._keys[self.rows]

    @cached_property
    def _voxel(self) -> Ints:
        """By point. Those that lost their slot to another voxel go to one past the last."""
        number = np.empty(len(self.owner), np.intp)
        number[self.rows] = np.arange(len(self.rows))
        return np.where(self._keys[self.owner] == self._keys, number[self.owner], len(self.rows))

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self._voxel, values, len(self.rows) + 1)[:-1].astype(float, copy=False)


def one_a_voxel(xyz: Floats, size: float, expected: int) -> Ints:
    """The rows, in order, of one point in each voxel."""
    return Voxels(xyz, size, expected).rows


@dataclass(frozen=True)
class Thinned:
    """Each point is one that was measured. It comes with the mean and the number of those that it stands for."""

    points: Floats
    means: Floats
    counts: Floats

    @classmethod
    def whole(cls, xyz: Floats) -> "Thinned":
        return cls(xyz, xyz, np.ones(len(xyz)))

    @classmethod
    def joined(cls, parts: list["Thinned"]) -> "Thinned":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def to(self, voxels: Voxels) -> "Thinned":
        counts = voxels.sum(self.counts)
        means = np.column_stack([voxels.sum(self.counts * each) / counts for each in self.means.T])
        return Thinned(self.points.take(voxels.rows, axis=0), means, counts)


def voxel_for(xyz: Floats, wanted: int, probes: int = _MOST_PROBES) -> float:
    """The voxel size at which about `wanted` voxels hold a surface. A voxel with a lone point is no surface."""
    xyz = np.ascontiguousarray(xyz[:: max(len(xyz) // probes, 1)])
    wanted, bits = max(min(wanted, len(xyz) // 5), 1), _bits_for(wanted)
    # One point at the origin of a UTM cloud would drag the mean far outside it.
    out = squared(xyz - np.median(xyz[:: len(xyz) // 500 + 1], axis=0))
    centre = xyz[out <= _STRAY**2 * np.median(out)].mean(axis=0)
    radius = float(np.sqrt(np.median(squared(xyz - centre)))) or 1.0
    step, best = round(_STEPS_AN_OCTAVE * np.log2(5 / np.sqrt(wanted))), (np.inf, 0)
    tried: set[int] = set()
    while step not in tried and len(tried) < 12:
        tried.add(step)
        counts = np.bincount(slots(xyz, radius * 2 ** (step / _STEPS_AN_OCTAVE), bits))
        filled, lone = np.count_nonzero(counts > 1), np.count_nonzero(counts == 1)
        # Where most points are alone, the voxels are too small, however few of them are filled.
        excess = float(np.log2(max(int(filled), 1) / wanted)) if 2 * lone < len(xyz) else 1.0
        best = min(best, (abs(excess), step))
        step += round(_STEPS_AN_OCTAVE * excess / 2)
    return radius * 2 ** (best[1] / _STEPS_AN_OCTAVE)


def thinned_stream(chunks: Iterable[Floats], voxel: float | None) -> tuple[Floats, Thinned, Floats]:
    """A first point; a cloud of bounded size, measured from it; and a sample as dense or sparse as the raw points."""
    held: list[Thinned] = []
    raw: list[Floats] = []
    first, size, stride, limit = None, voxel or 0.0, 1, 3 * MOST_POINTS

    def thinned() -> Thinned:
        nonlocal size
        cloud = Thinned.joined(held)
        size = size or voxel_for(cloud.points, MOST_POINTS // 64) / 8
        voxels = Voxels(cloud.points, size, len(cloud.points))
        while len(voxels.rows) > MOST_POINTS and voxel is None:
            size *= 2 ** (np.ceil(np.log2(len(voxels.rows) / MOST_POINTS) * 2) / 4)
            voxels = Voxels(cloud.points, size, MOST_POINTS)
        return cloud.to(voxels)

    for chunk in chunks:
        first = chunk[0].copy() if first is None else first
        held.append(Thinned.whole(chunk - first))
        raw.append(held[-1].points[::stride].copy())
        while sum(map(len, raw)) > _MOST_PROBES:
            raw, stride = [np.concatenate(raw)[::3]], 3 * stride
        if sum(len(each.points) for each in held) > limit:
            held = [thinned()]
            limit = max(limit, 2 * len(held[0].points))
    if first is None:
        return np.zeros(3), Thinned.whole(np.zeros((0, 3))), np.zeros((0, 3))
    return first, thinned() if size else Thinned.joined(held), np.concatenate(raw)


class Occupancy:
    """Whether a place is within about one voxel of any of some points: a quick, slightly generous test."""

    def __init__(self, xyz: Floats, size: float) -> None:
        self._size, self._bits = size, _bits_for(16 * len(xyz))
        self._table = np.zeros(1 << self._bits, bool)
        corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) @ _ASKEW * size
        self._table[slots((xyz[:, None] + corners).reshape(-1, 3), size, self._bits)] = True

    def holds(self, xyz: Floats) -> np.ndarray:
        return self._table[slots(xyz.reshape(-1, 3), self._size, self._bits)].reshape(xyz.shape[:-1])
