"""Groups that are stiff only together, as when each shares two points with its neighbours and swings about them.

No closed form places them, so they are adjusted from many starts at once. A group is placed if the Jacobian leaves it
no freedom, and if every start that fits puts it in one place. Starting poses choose between places that fit alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, lengths, rms, times, transposed
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE, STRETCHES, Model, Similarity
from gpa.geometry.transform import homogeneous, rotation_from_vector
from gpa.network.bodies import Bodies
from gpa.pairwise.robust import GROSS
from gpa.pairwise.slips import FAR_BETTER

# How many of the nearest groups are tried together, and from how many starts. Six hinges close a loop at most.
_TRIALS = ((3, 32), (6, 96), (12, 96), (150, 2))
_ITERATIONS, _LONGEST_STEP = 60, 0.7
_WEAKEST = 1e-3  # of the stiffest direction


@dataclass(frozen=True)
class Closed:
    placed: dict[int, Floats]  # by group: into the frame of the known points
    in_two_places: set[int]


def close_loops(
    bodies: Bodies, is_open: Bools, known: Floats, frame: Model, hints: Mapping[int, Floats], up: Floats, noise: float
) -> Closed:
    """`known` (points, 3) has NaN where unknown. `hints` are rotations by group, and `up` the scans' likely z axis."""
    order, ambiguous, tried = (
        _nearest_first(bodies, is_open & ~bodies.models.frees[:, STRETCHES[0]], known),
        set[int](),
        0,
    )
    for count, starts in _TRIALS:
        chosen = _tied_enough(bodies, np.isin(np.arange(len(is_open)), order[:count]), known)
        if (groups := [group for group in order[:count] if chosen[group]]) and len(groups) > max(tried, 1):
            tried, closed = len(groups), _Loop(bodies, groups, known, frame).solve(starts, hints, up, noise)
            if closed.placed:
                return closed
            ambiguous |= closed.in_two_places
    return Closed({}, ambiguous)


def _tied_enough(bodies: Bodies, chosen: Bools, known: Floats) -> Bools:
    """Without the groups that would be free even if all the others were fixed."""
    is_known = ~np.isnan(known).all(axis=1)
    while True:
        seen = np.bincount(bodies.point, chosen[bodies.body], len(known))
        shared = np.bincount(bodies.body, ((seen > 1) | is_known)[bodies.point], len(chosen))
        if np.array_equal(enough := chosen & (shared >= bodies.models.points_needed), chosen):
            return chosen
        chosen = enough


def _nearest_first(bodies: Bodies, is_open: Bools, known: Floats) -> list[int]:
    """Each next group shares the most with the known points and the groups before it."""
    waiting, reached, order = _tied_enough(bodies, is_open, known), (~np.isnan(known)).mean(axis=1), list[int]()
    while waiting.any() and len(order) < _TRIALS[-1][0]:
        shared = np.bincount(bodies.body, reached[bodies.point], len(waiting)) * waiting
        if not shared.any():
            break
        order.append(group := int(np.argmax(shared)))
        waiting[group], own = False, bodies.point[bodies.body == group]
        # Points that are reached later count a little less, which closes the nearest loop before it goes further.
        reached[own] = np.maximum(reached[own], 0.99 ** len(order))
    return order


class _Loop:
    """Lengths are in units of the loop's size, and each group is measured from its own middle."""

    def __init__(self, bodies: Bodies, groups: list[int], known: Floats, frame: Model) -> None:
        place = np.full(len(bodies.models), -1)
        place[groups] = np.arange(len(groups))
        rows = place[bodies.body] >= 0
        rows &= ((np.bincount(bodies.point, rows, len(known)) > 1) | ~np.isnan(known).all(axis=1))[bodies.point]
        points, self.point = np.unique(bodies.point[rows], return_inverse=True)
        self.groups, self.by_group = groups, Groups(place[bodies.body[rows]], len(groups))
        self.models = Models.of(Models.of([bodies.models[group], frame]).widest for group in groups)
        self.centres = self.by_group.mean(bodies.xyz[rows])
        xyz = bodies.xyz[rows] - self.centres[self.by_group.index]
        sizes = np.sqrt(self.by_group.mean(lengths(xyz) ** 2)) + 1e-100
        known, is_true = known[points], ~self.models.frees[:, SCALE[0]]
        self.origin = np.array([np.mean(own) if len(own := axis[~np.isnan(axis)]) else 0.0 for axis in known.T])
        self.size = (
            float(np.median(sizes[is_true])) if is_true.any() else rms(np.nan_to_num(known - self.origin)) or 1.0
        )
        self.units = np.where(is_true, self.size, sizes)
        self.xyz, self.known = xyz / self.units[self.by_group.index, None], (known - self.origin) / self.size
        # A residual is taken from the known coordinate, or else from the mean of the point's rows.
        same = self.point[:, None] == self.point
        self.centring = np.eye(len(xyz)) - np.isnan(self.known[self.point]).T[:, :, None] * same / same.sum(axis=1)

    def solve(self, count: int, hints: Mapping[int, Floats], up: Floats, noise: float) -> Closed:
        linear, shift = self._starts(count, hints, up)
        for iteration in range(_ITERATIONS):
            residuals, jacobian = self._linearised(linear, shift)
            normal = transposed(jacobian) @ jacobian + max(0.5**iteration, 1e-9) * np.eye(jacobian.shape[2])
            step = np.linalg.solve(normal, -transposed(jacobian) @ residuals[:, :, None]).reshape(count, -1, 7)
            step /= np.maximum(lengths(step[:, :, 3:]).max(axis=1) / _LONGEST_STEP, 1.0)[:, None, None]
            linear = np.exp(step[:, :, 6, None, None]) * rotation_from_vector(step[:, :, 3:6]) @ linear
            shift = shift + step[:, :, :3]
            if np.abs(step).max() < 1e-9:
                break
        residuals, jacobian = self._linearised(linear, shift)
        # Groups of free scale fit anything by shrinking to a point.
        misfit = np.where(np.linalg.det(linear).min(axis=1) > 1e-6, np.sqrt((residuals**2).mean(axis=1)), np.inf)
        fitting = np.flatnonzero(misfit <= max(FAR_BETTER * max(misfit.min(), noise / self.size), 1e-7))
        if not misfit.min() < GROSS / FAR_BETTER:
            return Closed({}, set())
        is_posed = 0 in fitting and all(group in hints for group in self.groups)
        best = 0 if is_posed else int(np.argmin(misfit))
        is_stiff = self._is_stiff(jacobian[best], FAR_BETTER * misfit[best])
        apart = np.abs(linear[fitting] - linear[best]).max(axis=(0, 2, 3)) + lengths(shift[fitting] - shift[best]).max(
            axis=0
        )
        is_single = is_posed | (apart < 10 * GROSS)
        linear = linear[best] * (self.size / self.units)[:, None, None]
        matrices = homogeneous(linear, self.origin + self.size * shift[best] - times(linear, self.centres))
        placed = {self.groups[row]: matrices[row] for row in np.flatnonzero(is_stiff & is_single).tolist()}
        return Closed(placed, {self.groups[row] for row in np.flatnonzero(is_stiff & ~is_single).tolist()})

    def _starts(self, count: int, hints: Mapping[int, Floats], up: Floats) -> tuple[Floats, Floats]:
        """Each group on the points before it. Where those leave it free: as posed, then upright, then at random."""
        random, places = np.random.default_rng(0), np.tile(self.known, (count, 1, 1))
        linear, shift = np.zeros((count, len(self.groups), 3, 3)), np.zeros((count, len(self.groups), 3))
        for index, group in enumerate(self.groups):
            rows, model = self.by_group.rows_of(index), self.models[index]
            own, points = self.xyz[rows], self.point[rows]
            is_placed = ~np.isnan(places[0, points]).any(axis=1)
            source, target = own[is_placed], places[:, points[is_placed]]
            middle, there = source.sum(axis=0) / max(len(source), 1), target.sum(axis=1) / max(len(source), 1)
            leaning = random.normal(size=(count, 3, 3))
            leaning[: count // 4 + 2] = 1e-3 * leaning[: count // 4 + 2] + np.outer(up, [0.0, 0.0, 1.0])
            linear[:, index] = model.rotation(transposed(target - there[:, None]) @ (source - middle) + 1e-3 * leaning)
            if group in hints:
                linear[0, index] = model.rotation(hints[group])
            if model.has(SCALE) and len(source) > 1:
                ratio = np.sqrt(
                    ((target - there[:, None]) ** 2).sum(axis=(1, 2)) / max(((source - middle) ** 2).sum(), 1e-12)
                )
                linear[:, index] *= np.clip(ratio, 0.05, 20)[:, None, None]
            shift[:, index] = there - linear[:, index] @ middle
            seen = own @ transposed(linear[:, index]) + shift[:, index, None]
            places[:, points] = np.where(np.isnan(places[:, points]), seen, places[:, points])
        return linear, shift

    def _linearised(self, linear: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """(starts, coordinates) residuals, and their Jacobians for seven terms a group; zero for those it lacks."""
        group, count, rows = self.by_group.index, len(linear), len(self.xyz)
        levers = times(linear[:, group], self.xyz)
        misfits = transposed(levers + shift[:, group] - np.nan_to_num(self.known)[self.point])
        motion = Similarity().motion(levers.reshape(-1, 3), np.eye(3)).reshape(count, rows, 3, 7)
        jacobian = np.zeros((count, 3, rows, len(self.groups), 7))
        jacobian[:, :, np.arange(rows), group] = (motion * self.models.frees[group, None, :7]).swapaxes(1, 2)
        jacobian = self.centring @ jacobian.reshape(count, 3, rows, -1)
        return times(self.centring, misfits).reshape(count, -1), jacobian.reshape(count, 3 * rows, -1)

    def _is_stiff(self, jacobian: Floats, misfit: float) -> Bools:
        """By group: whether no motion that costs nothing moves it."""
        values, motions = np.linalg.eigh(jacobian.T @ jacobian)
        free = motions[:, values < max(_WEAKEST, misfit) ** 2 * values[-1]].reshape(len(self.groups), 7, -1)
        return np.sqrt(((free * self.models.frees[:, :7, None]) ** 2).sum(axis=(1, 2))) < GROSS
