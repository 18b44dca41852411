"""The ways in which one constellation lies on another, each grown from a triangle and scored against chance."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, transposed
from gpa.geometry.models.model import Rigid
from gpa.geometry.moments import Moments
from gpa.geometry.transform import homogeneous, moved, skew
from gpa.targets.constellations import Constellation, may_be_one

GATE = 25.9  # χ² of three coordinates, which one true match in 100,000 exceeds
_ODDS_OF_THE_GATE = 1e5
CERTAIN = 7.0  # the log of the odds that a reading needs: a thousand to one
_UPRIGHT = np.cos(np.radians(5))
# Half of all jobs are taken to stand upright, which one chance reading in 500 does.
_FOR_UPRIGHT, _FOR_TILTED = 5.5, -0.7
_MOST_READINGS, _MOST_PROBES = 40, 48
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Reading:
    pairs: Ints  # (matches, 2): rows of the first constellation and of the second
    first_from_second: Floats
    squares: Floats  # of the matches' distances
    score: float  # the log of the odds that it is no chance, for these two alone
    is_upright: bool

    def __len__(self) -> int:
        return len(self.pairs)


@dataclass(frozen=True)
class Choice:
    """The best reading, and those that put it in doubt."""

    best: Reading
    rivals: list[Reading]
    distinctive: Ints  # the best one's matches that no rival can explain

    @property
    def is_clear(self) -> bool:
        """In a regular pattern the true reading need not be the one with the most points, so a lead is not enough."""
        return bool(len(self.distinctive)) and all(self.best.score - each.score > CERTAIN for each in self.rivals)


def choose(readings: list[Reading], needed: float, *, stands_upright: bool) -> Choice | None:
    """None if the best is short of the score that is `needed`."""
    if not readings or (best := max(readings, key=lambda each: each.score)).score < needed:
        return None
    rivals = [
        each
        for each in readings
        if each is not best
        and (each.score > min(needed, best.score - CERTAIN) or len(each) >= len(best))
        and 2 * len(each) >= len(best)
        and (each.is_upright or not (stands_upright and best.is_upright))
    ]
    others = np.vstack([np.zeros((0, 2), np.intp), *(each.pairs for each in rivals)])
    is_own = ~np.isin(best.pairs[:, 0], others[:, 0]) & ~np.isin(best.pairs[:, 1], others[:, 1])
    return Choice(best, sorted(rivals, key=lambda each: -each.score), best.pairs[is_own])


def in_a_lattice(first: Constellation, second: Constellation, reading: Reading) -> Bools:
    """By match: whether one step leads from it and from another match to further points, on either side.

    Such a pattern may go on beyond what either scan sees, where no rival can show.
    """
    return _steps_recur(first, reading.pairs[:, 0], reading) | _steps_recur(second, reading.pairs[:, 1], reading)


def _steps_recur(points: Constellation, rows: Ints, reading: Reading) -> Bools:
    from scipy.spatial import cKDTree

    is_in = np.zeros(len(rows), bool)
    if len(rows) <= _MOST_PROBES:  # among more, steps recur by chance
        near = points.tree.query(points.xyz[rows], min(len(points), _MOST_PROBES))[1][:, 1:]
        start, end = np.repeat(np.arange(len(rows)), near.shape[1]), near.ravel()
        kinds = points.kind[np.column_stack([rows[start], end])]
        sigma = np.sqrt(max(reading.squares.sum() / (3 * len(rows) - 6), 2 * points.variance[rows].min()))
        steps = cKDTree(points.xyz[end] - points.xyz[rows[start]])
        # Where steps recur only to k sigmas, a shifted copy still fits once in k to the power of the redundancy.
        sigmas = max(np.sqrt(2 * GATE), _ODDS_OF_THE_GATE ** (1 / (3 * len(rows) - 6)))
        alike = steps.query_pairs(sigmas * sigma, output_type="ndarray")
        alike = alike[(kinds[alike[:, 0]] == kinds[alike[:, 1]]).all(axis=1) & (np.diff(start[alike])[:, 0] != 0)]
        is_in[start[alike]] = True
    return is_in


def readings_from(first: Constellation, second: Constellation, triangles: Ints) -> list[Reading]:
    """All that have at least half as many matches as the best. `triangles` are (n, 3, 2), the likeliest first."""
    found, counts = list[Reading](), np.full(len(triangles), len(second))
    for attempt in range(_MOST_READINGS):
        if not len(triangles):
            break
        is_open = np.arange(len(triangles)) > 0
        if reading := _grown(first, second, triangles[0]):
            partner = np.full(len(second), -1)
            partner[reading.pairs[:, 1]] = reading.pairs[:, 0]
            is_open &= (partner[triangles[..., 1]] != triangles[..., 0]).any(axis=1)
            if not any(_is_the_same(reading, other) for other in found):
                found.append(reading)
        triangles, counts = triangles[is_open], counts[is_open]
        if not attempt and len(triangles):
            counts = _rough_counts(first, second, triangles)
        order = np.argsort(-counts, kind="stable")[: (3 * counts >= max(map(len, found), default=0)).sum()]
        triangles, counts = triangles[order], counts[order]
    return found


def _is_the_same(one: Reading, other: Reading) -> bool:
    common = {*map(tuple, one.pairs.tolist())} & {*map(tuple, other.pairs.tolist())}
    return len(common) > 2 and np.allclose(one.first_from_second[:3, :3], other.first_from_second[:3, :3], atol=0.05)


def _rough_counts(first: Constellation, second: Constellation, triangles: Ints) -> Floats:
    """About how many points each triangle's own fit brings together."""
    moments = Moments.of(second.xyz[triangles[..., 1]], first.xyz[triangles[..., 0]])
    stride = len(second) // _MOST_PROBES + 1
    levers = (second.xyz[::stride] - moments.source_mean[:, None]) @ transposed(Rigid().seeding_fit(moments))
    sigma = np.sqrt(np.median(first.variance) + np.median(second.variance))
    reach = 4 * sigma * (1 + lengths(levers) / np.sqrt(np.einsum("nii->n", moments.source))[:, None].clip(sigma))
    reach = np.minimum(reach, 0.1 / np.sqrt(np.median(first.density)) + 4 * sigma)
    distances = first.tree.query(levers + moments.target_mean[:, None], distance_upper_bound=reach.max())[0]
    return np.maximum((distances < reach).sum(axis=1) * stride, 3)


def _grown(first: Constellation, second: Constellation, pairs: Ints) -> Reading | None:
    """Fitted and gathered in turn. The gate about each point allows for what the matches so far leave unsure."""
    for done in range(_ROUNDS + 1):
        if len(pairs) < 3:
            return None
        variances = first.variance[pairs[:, 0]] + second.variance[pairs[:, 1]]
        moments = Moments.of(second.xyz[pairs[:, 1]], first.xyz[pairs[:, 0]], 1 / variances)
        rotation = Rigid().seeding_fit(moments)
        matrix = homogeneous(rotation, moments.translation(rotation))
        placed = moved(matrix, second.xyz)
        squares = squared(placed[pairs[:, 1]] - first.xyz[pairs[:, 0]])
        if done == _ROUNDS:
            break
        inertia = moments.weight * (np.trace(moments.target) * np.eye(3) - moments.target)
        turns = skew(placed - moments.target_mean)
        unsure = ((turns @ np.linalg.inv(inertia + 1e-6 * np.eye(3))) * turns).sum(axis=(1, 2)) / 2 + 1 / moments.weight
        unsure[pairs[:, 1]] = 0.0
        distances, nearest = first.tree.query(placed)
        own = first.variance[nearest] + second.variance
        is_near = (distances**2 < GATE * (own + unsure)) & may_be_one(first.kind[nearest], second.kind)
        is_near &= (np.pi * GATE * unsure * first.density[nearest] < 0.05) | (distances**2 < GATE * own)
        gathered = _one_to_one(nearest, distances, is_near)
        if len(gathered) == len(pairs) and np.array_equal(gathered, pairs[np.argsort(pairs[:, 0])]):
            break
        pairs = gathered
    if np.linalg.eigvalsh(moments.target)[1] < 100 * variances.mean():  # on one line, about which it is free to turn
        return None
    is_upright = bool(first.up @ rotation @ second.up > _UPRIGHT)
    if first.is_level and second.is_level and not is_upright:
        return None
    score = _odds(first, len(second), pairs[:, 0], variances, moments) - float((squares / variances).sum()) / 2
    return Reading(pairs, matrix, squares, score + (_FOR_UPRIGHT if is_upright else _FOR_TILTED), is_upright)


def _one_to_one(nearest: Ints, distances: Floats, is_near: Bools) -> Ints:
    rows = np.flatnonzero(is_near)[np.argsort(distances[is_near], kind="stable")]
    partners, best = np.unique(nearest[rows], return_index=True)
    return np.column_stack([partners, rows[best]])


def _odds(first: Constellation, others: int, matched: Ints, variances: Floats, moments: Moments) -> float:
    """For perfect matches, in logs. Three sides had to agree, and then each further point had to fall on one."""
    side, count = float(np.sqrt(2 * np.trace(moments.target))), len(matched)
    by_chance = others * (others - 1) * (others - 2) / 6 * first.pairs_a_metre(side) ** 2 / len(first) / (side / 2)
    triangle = -1.5 * np.log(2 * np.pi * 2 * variances.mean()) - np.log(by_chance)
    each = np.log(count / others / (2 * np.pi * variances * first.density[matched])).mean()
    return float(triangle + (count - 3) * each)
