"""Scans are joined by the geometry of their points, the best evidence first, each against the union so far."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, rms
from gpa.geometry.transform import moved
from gpa.targets.constellations import congruent_triangles, triangles_by_their_edges
from gpa.targets.readings import CERTAIN, Choice, Reading, choose, readings_from
from gpa.targets.tracks import Tracks, Unnamed

# From two groups' scans with their poses, those of the second once for each reading: the one that is right, if any.
Judge = Callable[[dict[int, Floats], list[dict[int, Floats]]], int | None]
_MOST_TRIANGLES, _WORK_FOR_A_PAIR, _MOST_POINTS = 400, 3e7, 2000
_FEW_GROUPS = 8
_NEAR_ITS_POSE = 0.2  # of a scan's size
_FEWEST_FOR_A_DOUBLE = 4  # triangles, which is four points
_MOST_STARTS, _MOST_FAILURES = 3, 200


@dataclass(frozen=True)
class Attempt:
    """Two sets of scans, each of one group, and how the second's points lie on the first's."""

    scans: tuple[list[int], list[int]]
    tracks: tuple[Ints, Ints]
    choice: Choice

    def rows(self, pairs: Ints) -> Ints:
        """One sighting for each side of each match."""
        return np.column_stack([self.tracks[0][pairs[:, 0]], self.tracks[1][pairs[:, 1]]])

    @property
    def readings(self) -> list[Reading]:
        return [self.choice.best, *self.choice.rivals]


class Growth:
    def __init__(self, unnamed: Unnamed, judge: Judge | None = None) -> None:
        self.unnamed, self.judge, count = unnamed, judge, len(unnamed.is_level)
        sets = [unnamed.by_scan.rows_of(scan) for scan in range(count)]
        triangles, rarity = congruent_triangles(unnamed.xyz, unnamed.variance, unnamed.kind, sets)
        order = np.argsort(-rarity, kind="stable")
        self._triangles, rarity = triangles[order], rarity[order]
        keys, index = np.unique(unnamed.scan[self._triangles[:, 0]] @ [count, 1], return_inverse=True)
        self._by_pair, self._pairs = Groups(index, len(keys)), np.column_stack(np.divmod(keys, count))
        self._order: list[int] = np.argsort(-self._by_pair.sum(rarity), kind="stable").tolist()
        self.repeats: Bools = np.zeros(len(unnamed.scan), bool)  # sightings in a pattern that occurs twice
        self._start()

    def _start(self) -> None:
        self.tracks, self.undecided = Tracks(self.unnamed), list[Attempt]()
        self._grounds, self._stands_upright = list[Ints](), True

    def first_readings(self, count: int) -> list[tuple[Reading, Ints]]:
        """Of the likeliest pairs of scans, with the rows that they match: enough to measure the noise by."""
        attempts = filter(None, (self._attempt(pair, 0.0) for pair in self._order[:count]))
        return [(each.choice.best, each.rows(each.choice.best.pairs)) for each in attempts]

    def grow(self) -> Tracks:
        for _ in range(_MOST_STARTS):
            self._start()
            while self._join_by_triangles() or self._join_whole_groups() or self._join_by_the_clouds():
                pass
            self._close_loops()
            if not any(self.repeats[rows].all() for rows in self._grounds):
                break
        return self.tracks

    @property
    def _needed(self) -> float:
        """Chance has one try for each pair of groups."""
        groups = len(self.tracks.members)
        return CERTAIN + float(np.log(max(groups * (groups - 1) / 2, 1)))

    def _attempt(self, pair: int, needed: float, *, alone: bool = False) -> Attempt | None:
        first, second = ([scan] if alone else self.tracks.around(scan) for scan in self._pairs[pair].tolist())
        (one, ones), (other, others) = self.tracks.union(first), self.tracks.union(second)
        tracks = self.tracks.track[self._triangles[self._by_pair.rows_of(pair)]]
        tracks = tracks[(tracks[..., 0] != tracks[..., 1]).any(axis=1)][:_MOST_TRIANGLES]
        triangles = np.stack([np.searchsorted(ones, tracks[..., 0]), np.searchsorted(others, tracks[..., 1])], axis=2)
        choice = choose(readings_from(one, other, triangles), needed, stands_upright=self._stands_upright)
        return Attempt((first, second), (ones, others), choice) if choice else None

    def _join_by_triangles(self) -> bool:
        self.undecided, group, has_joined, tried = [], self.tracks.group, False, set[object]()
        failures = 0
        for pair in self._order:
            ends = group[self._pairs[pair]].tolist()
            sizes = [len(self.tracks.members[end]) for end in ends]
            # Small groups are tried whole, so one of their pairs stands for all, unless it has too little to go by.
            key = frozenset(zip(ends, sizes, strict=True)) if max(sizes) <= _FEW_GROUPS else pair
            if ends[0] == ends[1] or key in tried:
                continue
            if attempt := self._attempt(pair, self._needed):
                tried.add(key)
                has_joined |= self._settle(attempt)
            elif (failures := failures + 1) > _MOST_FAILURES + len(group):
                break  # the evidence only gets weaker
        return has_joined

    def _join_whole_groups(self) -> bool:
        """A scan may share one or two points with each of several others, and no triangle with any."""
        members = self.tracks.members
        groups = sorted(members, key=lambda group: -len(members[group]))[: 10 * _FEW_GROUPS]
        unions = [self.tracks.union(members[group]) for group in groups]
        pairs = [pair for pair in combinations(range(len(groups)), 2) if pair[0] == 0 or pair[1] < _FEW_GROUPS]
        has_joined, changed = False, set[int]()
        for first, second in pairs:
            (one, ones), (other, others) = unions[first], unions[second]
            if min(len(one), len(other)) < 3 or max(len(one), len(other)) > _MOST_POINTS or {first, second} & changed:
                continue
            scans = list(members[groups[first]]), list(members[groups[second]])
            if not any({*each.scans[0], *each.scans[1]} <= {*scans[0], *scans[1]} for each in self.undecided):
                readings = readings_from(one, other, triangles_by_their_edges(one, other, _WORK_FOR_A_PAIR))
                choice = choose(readings, self._needed, stands_upright=self._stands_upright)
                if choice and self._settle(Attempt(scans, (ones, others), choice)):
                    has_joined, changed = True, changed | {first, second}
        return has_joined

    def _join_by_the_clouds(self) -> bool:
        poses = self.tracks.group_from_scan
        for attempt in self.undecided if self.judge else ():
            first, second = attempt.scans
            ways = [{scan: each.first_from_second @ poses[scan] for scan in second} for each in attempt.readings]
            if self.judge and (right := self.judge({scan: poses[scan] for scan in first}, ways)) is not None:
                self._join(attempt, attempt.readings[right])
                return True
        return False

    def _settle(self, attempt: Attempt) -> bool:
        grounds = attempt.rows(attempt.choice.distinctive)
        if attempt.choice.is_clear and not self.repeats[grounds].all():
            self._grounds.append(grounds)
            self._join(attempt, attempt.choice.best)
        elif len(near := list(self._near_their_poses(attempt))) == 1:
            self._join(attempt, near[0])
        else:
            self.undecided.append(attempt)
            return False
        return True

    def _near_their_poses(self, attempt: Attempt) -> Iterator[Reading]:
        """Files without a pose often store the identity, which is no opinion."""
        given, own = self.unnamed.poses, self.tracks.group_from_scan
        first, second = (next((scan for scan in scans if scan in given), None) for scans in attempt.scans)
        if first is not None and second is not None and not np.allclose(given[first], given[second]):
            xyz = self.unnamed.xyz[self.tracks.rows_of([second])]
            posed = moved(own[first] @ np.linalg.solve(given[first], given[second]), xyz)
            for reading in attempt.readings:
                if (
                    rms(moved(reading.first_from_second @ own[second], xyz) - posed)
                    < _NEAR_ITS_POSE * self.unnamed.size
                ):
                    yield reading

    def _join(self, attempt: Attempt, reading: Reading) -> None:
        self._stands_upright &= reading.is_upright
        self.tracks.join(attempt.scans[0][0], attempt.scans[1][0], reading.first_from_second)
        self.tracks.link(attempt.rows(reading.pairs))

    def _close_loops(self) -> None:
        """Two scans of one group may fit each other across a little drift; or far away, if a pattern repeats."""
        tracks, corners = self.tracks, self._triangles.reshape(-1, 2)
        places = tracks.places(np.arange(len(tracks.track)))
        apart = lengths(places[corners[:, 0]] - places[corners[:, 1]]).reshape(-1, 3).max(axis=1)
        is_new = (np.diff(tracks.track[self._triangles], axis=2) != 0).any(axis=(1, 2))
        is_near = apart < _NEAR_ITS_POSE * self.unnamed.size / 4
        is_worth = (self._by_pair.sum(is_new & is_near) > 0) | (self._by_pair.sum(is_new) >= _FEWEST_FOR_A_DOUBLE)
        is_worth &= np.diff(tracks.group[self._pairs], axis=1)[:, 0] == 0
        for pair in np.flatnonzero(is_worth).tolist():
            if (attempt := self._attempt(pair, 0.0, alone=True)) is None:
                continue
            for reading in attempt.readings:
                rows = attempt.rows(reading.pairs)
                own = tracks.places(attempt.tracks[1][reading.pairs[:, 1]])
                if lengths(moved(reading.first_from_second, own) - own).max() < _NEAR_ITS_POSE * self.unnamed.size / 4:
                    tracks.link(rows)
                elif reading.score > CERTAIN + 2 * np.log(len(tracks.group)) and (
                    reading.is_upright or not self._stands_upright
                ):
                    self.repeats[np.isin(tracks.track, tracks.track[rows])] = True
