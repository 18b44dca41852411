"""How well two scans agree at a pose, judged from their sketches: what supports it, and what speaks against it."""

from dataclasses import dataclass

import numpy as np

from gpa.clouds.matching import AGREEING, both_ways, holding, on_other_sides, weakest_directions
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, transposed
from gpa.geometry.models.model import Model

_PROBES = 400
# In sample spacings.
_NEAR, _ON_TOP, _TIGHT = 2.0, 0.8, 0.2
# Shares of the probes.
_LEAST_SUPPORT, _MOSTLY, _LEAST_FIRMNESS = 0.12, 0.6, 0.005
_LEAST_SURPLUS = 0.03
# A floor, a ceiling and two walls.
_PLANES_THAT_FIT_ANYWHERE, _PLANE_SEEDS = 4, 40
# For each supporting probe.
_TRIFLE, _STRAYS_A_MISS, _MOVED_OBJECTS, _MANY_MISSES = 0.007, 0.17, 0.12, 0.55


@dataclass(frozen=True)
class Agreement:
    """By pose: shares of the probes, as the mean of the two directions. Probes favour small, telling surfaces."""

    support: Floats  # on the other surface, and facing the same way
    near_miss: Floats  # just above or below it, across it, or on its other side
    conflict: Floats  # in space that the other scanner saw to be empty; NaN where neither eye is known

    firmness: Floats  # the part of the support that holds the pose in its weakest direction
    surplus: Floats  # the part of the support beyond its largest planes, which fit anywhere: any corner fits any other

    def __getitem__(self, rows: Ints | int) -> "Agreement":
        return Agreement(
            self.support[rows], self.near_miss[rows], self.conflict[rows], self.firmness[rows], self.surplus[rows]
        )

    def with_witness(self, other: "Agreement") -> "Agreement":
        """Together with another pair that the same move brings about."""
        conflict = np.where(np.isnan(self.conflict), other.conflict, self.conflict + np.nan_to_num(other.conflict))
        return Agreement(
            self.support + other.support,
            self.near_miss + other.near_miss,
            conflict,
            self.firmness + other.firmness,
            self.surplus + other.surplus,
        )

    @property
    def _misses(self) -> Floats:
        return self.near_miss / (self.support + 1e-3)

    @property
    def _conflicts(self) -> Floats:
        return np.nan_to_num(self.conflict) / (self.support + 1e-3)

    @property
    def doubt(self) -> Floats:
        """What speaks against a pose, for each probe that supports it. Without an eye, near misses must do."""
        return self._conflicts + np.where(np.isnan(self.conflict), 0.5, 0.1) * self._misses

    @property
    def merit(self) -> Floats:
        return np.sqrt(self.support * np.maximum(self.firmness, 0.0)) / (_TRIFLE + self.doubt)

    @property
    def _allowance(self) -> Floats:
        """Rough scenes, which have many near misses at the true pose, also have more stray points in empty space."""
        return _TRIFLE + _STRAYS_A_MISS * self._misses

    @property
    def is_clean(self) -> Bools:
        return (2 * self._conflicts <= self._allowance) & (self._misses <= _MANY_MISSES)

    @property
    def is_uncontradicted(self) -> Bools:
        return (self._conflicts <= self._allowance) & (self._misses <= _MANY_MISSES)

    @property
    def is_beyond_doubt(self) -> Bools:
        """For a link that starting poses led to."""
        return self.is_uncontradicted & (self.firmness >= _LEAST_FIRMNESS / 2)

    @property
    def is_tolerable(self) -> Bools:
        """No worse than moved objects would make it."""
        return (self._conflicts <= _MOVED_OBJECTS) & (self._misses <= 2 * _MANY_MISSES)

    @property
    def is_plausible(self) -> Bools:
        return (
            self.is_tolerable
            & (self._misses <= _MANY_MISSES)
            & (self.support >= _LEAST_SUPPORT)
            & (self.firmness >= _LEAST_FIRMNESS)
        )

    @property
    def is_convincing(self) -> Bools:
        return self.is_plausible & self.is_uncontradicted & (self.surplus >= _LEAST_SURPLUS)

    @property
    def is_compelling(self) -> Bools:
        """So firm and so clean that there is no need to wait for a better fit."""
        return (
            self.is_convincing
            & (self.firmness >= 5 * _LEAST_FIRMNESS)
            & (self.surplus >= 2 * _LEAST_SURPLUS)
            & self.is_clean
        )

    @property
    def is_substantial(self) -> Bools:
        """Large and firm enough to be taken in spite of some contradiction, if it has no rival."""
        return (
            self.is_plausible
            & (self.support >= 2 * _LEAST_SUPPORT)
            & (self.firmness >= 4 * _LEAST_FIRMNESS)
            & (self.surplus >= 2 * _LEAST_SURPLUS)
        )

    @property
    def slides(self) -> Bools:
        """A good fit that nothing holds in one direction."""
        return self.is_uncontradicted & (self.support >= _MOSTLY) & (self.firmness < _LEAST_FIRMNESS)

    def rivals(self, best: "Agreement") -> bool:
        return bool(
            self.doubt <= max(2 * float(best.doubt), float(best.doubt) + _TRIFLE) and self.support >= best.support / 2
        )

    @property
    def in_words(self) -> str:
        if self.is_uncontradicted:
            return f"only {float(np.maximum(self.firmness, 0)):.1%} of the points hold its weakest direction"
        if self._misses > _MANY_MISSES:
            return f"{float(self.near_miss):.0%} of the points just miss the other surface"
        return f"{float(self.conflict):.1%} of the points lie where the other scan saw empty space"


def _beyond_the_largest_planes(points: Floats, normals: Floats, chosen: Bools, spacing: float) -> Bools:
    seeds = np.argsort(~chosen, axis=1, kind="stable")[:, :_PLANE_SEEDS, None]
    directions, anchors = np.take_along_axis(normals, seeds, axis=1), np.take_along_axis(points, seeds, axis=1)
    heights = directions @ transposed(points) - (directions * anchors).sum(axis=2, keepdims=True)
    on_plane = (np.abs(heights) < spacing) & (np.abs(directions @ transposed(normals)) > AGREEING)
    for _ in range(_PLANES_THAT_FIT_ANYWHERE):
        largest = (on_plane & chosen[:, None]).sum(axis=2).argmax(axis=1)
        chosen = chosen & ~on_plane[np.arange(len(chosen)), largest]
    return chosen


def _one_way(target: Sketch, source: Sketch, matrices: Floats, probes: int) -> tuple[Floats, Floats]:
    linear = np.ascontiguousarray(transposed(matrices[:, :3, :3]))
    scale = lengths(linear[:, 0])[:, None]
    rows = np.arange(min(probes, len(source.points)))
    points, normals = (
        source.points[rows] @ linear + matrices[:, None, :3, 3],
        source.normals[rows] @ linear / scale[:, None],
    )
    spacing = target.spacing
    distances, nearest = target.tree.query(points, distance_upper_bound=_NEAR * spacing)
    near = np.isfinite(distances)
    nearest = nearest * near
    offsets, theirs = target.points[nearest] - points, target.normals[nearest]
    cosine = (normals * theirs).sum(axis=2)
    along = (offsets * theirs).sum(axis=2)
    on_top = near & (squared(offsets) - along**2 < (_ON_TOP * spacing) ** 2)
    gap = np.abs(along + (offsets * normals).sum(axis=2) * np.sign(cosine)) / 2
    tolerance = np.maximum(_TIGHT * spacing, 2 * np.hypot(target.noise, source.noise * scale))
    supports = near & (distances < 1.3 * spacing) & (np.abs(cosine) > AGREEING) & (gap < tolerance)
    # Edges and foliage have no normal to compare.
    flat = (source.variance[rows] * scale**2 < tolerance**2) & (target.variance[nearest] < tolerance**2)
    other_side = np.zeros(near.shape, bool)
    if target.station is not None and source.station is not None:
        other_side = on_other_sides(points, normals, target.station, source.station @ linear + matrices[:, :3, 3])
    # The other face of a wall is no miss, unless it lies on the very same plane.
    misses = on_top & flat & np.where(other_side, supports, ~supports)
    supports &= ~other_side
    loose = ~(near & (np.abs(along) < 2 * tolerance) & (distances < 1.3 * spacing)) & (
        source.variance[rows] * scale**2 < tolerance**2
    )
    conflicts = [(sight.sees_through(points, spacing) & loose).mean(axis=1) for sight in target.sights]
    shares = [
        supports.mean(axis=1),
        misses.mean(axis=1),
        np.min(conflicts, axis=0) if conflicts else np.full(len(matrices), np.nan),
    ]
    shares.append(_beyond_the_largest_planes(points, normals, supports & flat, spacing).mean(axis=1))
    return np.array(shares), holding(points, normals, theirs, supports * flat * 1.0)


def agreement(
    target: Sketch, source: Sketch, target_from_source: Floats, model: Model, probes: int = _PROBES
) -> Agreement:
    (there, one), (back, other) = (
        _one_way(target, source, target_from_source, probes),
        _one_way(source, target, np.linalg.inv(target_from_source), probes),
    )
    conflict = np.where(np.isnan(there[2] + back[2]), np.fmax(there[2], back[2]), (there[2] + back[2]) / 2)
    held, moving = (both_ways(np.concatenate([one[:, part], other[:, part]]), target_from_source) for part in (0, 1))
    firmness = weakest_directions(held, moving, model)[0][:, 0] * moving[:, 0, 0] / (2 * probes)
    return Agreement((there[0] + back[0]) / 2, (there[1] + back[1]) / 2, conflict, firmness, (there[3] + back[3]) / 2)
