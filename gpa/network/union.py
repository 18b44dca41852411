"""Sequential union (Akca 2003, figure 4): each scan is fitted to the union of all those placed before it.

A pass grows groups of scans. The next pass treats every group as one scan, so that a group joins where none of
its scans could. Scans that are about equally well connected to the union join together, in one vectorised fit.
"""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, distinct, lengths
from gpa.geometry.models import Models
from gpa.geometry.models.model import STRETCHES, Model
from gpa.geometry.moments import Moments, trace
from gpa.geometry.transform import homogeneous, moved
from gpa.network.bodies import SLIGHT, Bodies
from gpa.network.graph import ScanNetwork
from gpa.network.neighbours import join_neighbours
from gpa.pairwise.optimum import nine_parameter_fits
from gpa.pairwise.robust import GROSS, agreeing
from gpa.pairwise.slips import looks_mirrored, looks_rescaled, looks_turned

# A scan joins with the best-connected one if it shares at least this share of as many points.
_WAVE = 0.6
# A growing front amplifies its own ripples, so a large network grows in patches, which the next pass joins.
_LARGEST_PATCH = 400
# The weight left to a sighting that disagrees grossly: it counts only where nothing else sees its point.
_DISTRUSTED = 1e-30


@dataclass(frozen=True)
class Union:
    group: Ints  # by scan
    group_from_scan: Floats  # (scans, 4, 4)
    consensus: Bodies  # each group's points, in its frame
    gross_errors: bool  # whether any sighting disagreed grossly


def sequential_union(sightings: Bodies, start: tuple[Ints, Floats] | None = None) -> Union:
    """Join the scans into as few groups as their shared points allow. `start` gives groups that are already joined."""
    count = len(sightings.models)
    group, group_from_scan = start or (np.arange(count), np.tile(np.eye(4), (count, 1, 1)))
    bodies = sightings.merged(group, group_from_scan, sightings.weight)
    gross_errors, is_wary = False, True
    if len(bodies.models) > _LARGEST_PATCH:
        joins, group_from_body, bodies = join_neighbours(bodies)
        group, group_from_scan = joins[group], group_from_body[group] @ group_from_scan
    while len(bodies.models) > 1:
        growth = _Growth(bodies, is_wary)
        growth.grow_all()
        if growth.group.max() + 1 == len(bodies.models):
            if not growth.is_doubted.any():
                break
            is_wary = False
            continue
        group, group_from_scan = growth.group[group], growth.group_from_body[group] @ group_from_scan
        gross_errors |= bool(growth.distrusted.any())
        bodies = bodies.merged(growth.group, growth.group_from_body, growth.trusted_weights(slice(None)))
    return Union(group, group_from_scan, bodies, gross_errors)


class _Growth:
    """One pass over the bodies. Their rows are sorted by body, then point, as the network's are."""

    def __init__(self, bodies: Bodies, is_wary: bool) -> None:
        """Where a wary pass meets a mirrored or rescaled body, its neighbours need twice the points to join.

        They may share the slip, which a few points cannot show. So they wait for the next pass, in which the groups
        are larger. Only when no wary pass joins anything more are they taken on fewer.
        """
        self.bodies, self.is_wary = bodies, is_wary
        count = len(bodies.models)
        self.network = ScanNetwork(bodies.body, bodies.point, count, bodies.point_count)
        self.needed = bodies.models.points_needed
        self.group, self.is_doubted = np.full(count, -1), np.zeros(count, bool)
        self.group_from_body = np.tile(np.eye(4), (count, 1, 1))
        self.distrusted = np.zeros(len(bodies.body), bool)
        # The union that is growing: weighted sums by point, and by body how many of its points are in it.
        self.sums = np.zeros((bodies.point_count, 3))
        self.weights = np.zeros(bodies.point_count)
        self.shared = np.zeros(count, np.intp)
        self.frame = bodies.models[0]  # what the union's frame leaves free

    def trusted_weights(self, rows: Ints | slice) -> Floats:
        return self.bodies.weight[rows] * np.where(self.distrusted[rows], _DISTRUSTED, 1.0)

    def grow_all(self) -> None:
        # The most constrained bodies come first, so that the union's frame is level and to scale if any of its is.
        order = self.network.best_connected_first()
        label = 0
        for root in order[np.argsort(self.bodies.models.unknowns[order], kind="stable")].tolist():
            if self.group[root] < 0:
                self._grow(root, label)
                label += 1

    def _grow(self, root: int, label: int) -> None:
        # A refused fit must leave no trace: a mirrored scan would pass next time by its three trusted points.
        self.group_from_body[root], self.distrusted[self.network.by_scan.rows_of(root)] = np.eye(4), False
        members, self.frame = [np.array([root])], self.bodies.models[root]
        waiting = self._add(members[0], label)
        touched = [waiting]
        doubtful, size = waiting[:0], 1
        while size < _LARGEST_PATCH:
            needed = self.needed[waiting] * (1 + self.is_doubted[waiting])
            waiting = waiting[(self.group[waiting] < 0) & (self.shared[waiting] >= needed)]
            if len(waiting):
                in_wave = self.shared[waiting] >= _WAVE * self.shared[waiting].max()
                wave, waiting = waiting[in_wave], waiting[~in_wave]
                determined, confirmed = self._fit(wave)
                joining = wave[determined & confirmed]
                doubtful = distinct(np.concatenate([doubtful, wave[determined & ~confirmed]]))
            else:
                # A fit that its own points contradict waits for better evidence, and is taken only if none comes.
                doubtful = doubtful[self.group[doubtful] < 0]
                if not len(doubtful):
                    break
                best = int(np.argmax(self.shared[doubtful]))
                joining, doubtful = doubtful[best : best + 1], np.delete(doubtful, best)
                joining = joining[self._fit(joining)[0]]
            members.append(joining)
            size += len(joining)
            touched.append(self._add(joining, label))
            waiting = distinct(np.concatenate([waiting, touched[-1]]))
        self._level_and_scale(np.concatenate(members))
        points = self.bodies.point[self.network.by_scan.rows(np.concatenate(members))]
        self.sums[points], self.weights[points] = 0.0, 0.0
        self.shared[np.concatenate(touched)] = 0

    def _beware_of(self, slipped: Ints) -> None:
        points = self.bodies.point[self.network.by_scan.rows(slipped)]
        self.is_doubted[self.bodies.body[self.network.by_point.rows(points)]] = self.is_wary

    def _level_and_scale(self, members: Ints) -> None:
        """A member may know what the root does not: a rigid scan the scale, where the root knows only the vertical."""
        for model, own in self.bodies.models.only(members).each():
            if not model.has(self.frame.frees):
                linear = self.group_from_body[members[own][0], :3, :3]
                rotation, scale = model.nearest(linear)
                change = homogeneous(rotation * scale @ np.linalg.inv(linear), np.zeros(3))
                self.group_from_body[members] = change @ self.group_from_body[members]

    def _add(self, joining: Ints, label: int) -> Ints:
        """Add placed bodies to the union. Returns the bodies that now share more with it."""
        self.group[joining] = label
        rows = self.network.by_scan.rows(joining)
        points = self.bodies.point[rows]
        new_points = distinct(points[self.weights[points] == 0])
        weight = self.trusted_weights(rows)
        xyz = moved(self.group_from_body[self.bodies.body[rows]], self.bodies.xyz[rows])
        for axis in range(3):
            np.add.at(self.sums[:, axis], points, xyz[:, axis] * weight)
        np.add.at(self.weights, points, weight)
        seeing, counts = np.unique(self.bodies.body[self.network.by_point.rows(new_points)], return_counts=True)
        self.shared[seeing] += counts
        return seeing

    def _fit(self, wave: Ints) -> tuple[Bools, Bools]:
        """Fit each body to the union. Returns which fits are determined, and which are confirmed by their points."""
        determined, confirmed = np.zeros(len(wave), bool), np.zeros(len(wave), bool)
        for model, alike in self.bodies.models.only(wave).each():
            determined[alike], confirmed[alike] = self._fit_alike(wave[alike], Models.of([model, self.frame]).widest)
        return determined, confirmed

    def _linear(self, moments: Moments, model: Model) -> Floats:
        """In a union that is itself stretched, a scan's map has no nine-parameter form until the datum is known."""
        is_nine = model.has(STRETCHES) and not self.frame.has(STRETCHES)
        return nine_parameter_fits(moments, model) if is_nine else model.seeding_fit(moments)

    def _fit_alike(self, wave: Ints, model: Model) -> tuple[Bools, Bools]:
        rows = self.network.by_scan.rows(wave)
        rows = rows[self.weights[self.bodies.point[rows]] > 0]
        points, source, weight = self.bodies.point[rows], self.bodies.xyz[rows], self.bodies.weight[rows]
        target = self.sums[points] / self.weights[points, None]
        weight = 1 / (1 / weight + 1 / np.maximum(self.weights[points], 1e-6 * weight))
        groups = Groups(np.repeat(np.arange(len(wave)), self.shared[wave]), len(wave))

        moments = Moments.by_group(source, target, weight, groups)
        linear = self._linear(moments, model)
        matrices = homogeneous(linear, moments.translation(linear))
        worst = groups.reduce(np.maximum, lengths(moved(matrices[groups.index], source) - target))
        confirmed = worst <= GROSS * np.sqrt(trace(moments.target))
        trusted = np.ones(len(rows), bool)
        # Any three points of a mirrored scan fit perfectly, so a robust fit would place it wrongly.
        alien = np.zeros(len(wave), bool)
        if (worst > SLIGHT * np.sqrt(trace(moments.target))).any():
            mirrored = looks_mirrored(moments, model) & (groups.counts > model.points_needed)
            alien = mirrored | looks_rescaled(moments, model) | looks_turned(moments, model)
        if alien.any():
            self._beware_of(wave[alien])
        if not confirmed.all():
            for body in np.flatnonzero(~confirmed).tolist():
                own = groups.rows_of(body)
                trusted[own] = agreeing(source[own], target[own], model)
            confirmed |= groups.sum(trusted) > model.points_needed
            moments = Moments.by_group(source, target, weight * trusted, groups)
            linear = self._linear(moments, model)
            matrices = homogeneous(linear, moments.translation(linear))
        self.distrusted[rows] = ~trusted
        self.group_from_body[wave] = matrices
        return self.bodies.are_determined(rows, groups, moments, linear, model) & ~alien, confirmed
