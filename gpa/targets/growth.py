"""Scans are joined by the geometry of their points, the best evidence first, each against the union so far."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths
from gpa.geometry.transform import moved
from gpa.targets.constellations import Constellation, congruent_triangles, triangles_by_their_edges
from gpa.targets.readings import CERTAIN, Choice, Reading, choose, in_a_lattice, readings_from
from gpa.targets.tracks import Tracks, Unnamed

# From two groups' scans with their poses, those of the second once for each reading: the one that is right, if any.
Judge = Callable[[dict[int, Floats], list[dict[int, Floats]]], int | None]
_MOST_TRIANGLES, _WORK_FOR_A_PAIR, _MOST_POINTS = 400, 3e7, 2000
_FEW_GROUPS = 8
_NEAR_ITS_POSE = 0.2  # of a scan's size
_DRIFT = 0.05  # the same, for the most that one join errs by; along a chain it grows as the root of their number
_FEWEST_FOR_A_DOUBLE = 4  # triangles, which is four points
_MOST_STARTS, _MOST_FAILURES = 3, 200


@dataclass(frozen=True)
class Attempt:
    """Two sets of scans, each of one group, and how the second's points lie on the first's."""

    scans: tuple[list[int], list[int]]
    points: tuple[Constellation, Constellation]
    tracks: tuple[Ints, Ints]
    choice: Choice
    is_against_the_poses: bool = False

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
        self._grounds, self._stands_upright = dict[tuple[int, int], Ints](), True  # by the two scans of each join
        self._trusts_the_poses, self.overruled = True, list[int]()

    def first_readings(self, count: int) -> list[tuple[Reading, Ints]]:
        """Of the likeliest pairs of scans, with the rows that they match: enough to measure the noise by."""
        attempts = filter(None, (self._attempt(pair, 0.0) for pair in self._order[:count]))
        return [
            (each.choice.best, each.rows(each.choice.best.pairs)) for each in attempts if len(each.choice.distinctive)
        ]

    def grow(self) -> Tracks:
        for _ in range(_MOST_STARTS):
            self._start()
            are_borne_out = False
            while self._join_by_poses() or self._join_whole_groups(is_posed=True):
                are_borne_out = True
            self._join_all()
            if not are_borne_out and any(each.is_against_the_poses for each in self.undecided):
                self._trusts_the_poses = False
                self._join_all()
            self._close_loops()
            if not any(len(rows) and self.repeats[rows].all() for rows in self._grounds.values()):
                break
        return self.tracks

    def _join_all(self) -> None:
        while self._join_by_triangles() or self._join_whole_groups() or self._join_by_the_clouds():
            pass

    @property
    def _needed(self) -> float:
        """Chance has one try for each pair of groups."""
        groups = len(self.tracks.members)
        return CERTAIN + float(np.log(max(groups * (groups - 1) / 2, 1)))

    def _attempt(self, pair: int, needed: float, *, alone: bool = False, among: Bools | None = None) -> Attempt | None:
        first, second = ([scan] if alone else self.tracks.around(scan) for scan in self._pairs[pair].tolist())
        (one, ones), (other, others) = self.tracks.union(first), self.tracks.union(second)
        rows = self._by_pair.rows_of(pair)
        tracks = self.tracks.track[self._triangles[rows if among is None else rows[among[rows]]]]
        tracks = tracks[(tracks[..., 0] != tracks[..., 1]).any(axis=1)][:_MOST_TRIANGLES]
        triangles = np.stack([np.searchsorted(ones, tracks[..., 0]), np.searchsorted(others, tracks[..., 1])], axis=2)
        choice = self._choice(one, other, readings_from(one, other, triangles), needed, is_posed=among is not None)
        return Attempt((first, second), (one, other), (ones, others), choice) if choice else None

    def _choice(
        self,
        first: Constellation,
        second: Constellation,
        readings: list[Reading],
        needed: float,
        *,
        is_posed: bool = False,
    ) -> Choice | None:
        choice = choose(readings, needed, stands_upright=self._stands_upright)
        if choice is None or is_posed:
            return choice
        if not (is_regular := in_a_lattice(first, second, choice.best)).any():
            return choice
        # A lattice fits itself anyhow, so two matches outside it say more than any number within it.
        irregular = [each for each in readings if len(each) > 3 and (~in_a_lattice(first, second, each)).sum() > 1]
        if better := choose(irregular, needed, stands_upright=self._stands_upright):
            choice, is_regular = better, in_a_lattice(first, second, better.best)
        regular = choice.best.pairs[is_regular, 0]
        return replace(choice, distinctive=choice.distinctive[~np.isin(choice.distinctive[:, 0], regular)])

    @cached_property
    def _posed(self) -> Floats:
        """Each sighting where its scan's starting pose puts it, or NaN. Files often store one pose for want of any."""
        poses, places = self.unnamed.poses, np.full(self.unnamed.xyz.shape, np.nan)
        shared = Counter(pose.tobytes() for pose in poses.values())
        for scan, pose in poses.items():
            if shared[pose.tobytes()] == 1:
                rows = self.unnamed.by_scan.rows_of(scan)
                places[rows] = moved(pose, self.unnamed.xyz[rows])
        return places

    def _are_near_as_posed(self, rows: Ints) -> Bools:
        """For (..., 2) rows; false where either has no pose."""
        return lengths(self._posed[rows[..., 0]] - self._posed[rows[..., 1]]) < _NEAR_ITS_POSE * self.unnamed.size

    def _join_by_poses(self) -> bool:
        """Only the triangles that the starting poses bring near each other, among which chance has little room."""
        if np.isnan(self._posed).all():
            return False
        among, group = np.all(self._are_near_as_posed(self._triangles), axis=1), self.tracks.group
        has_joined = False
        counts = self._by_pair.sum(among)
        for pair in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            is_apart = group[self._pairs[pair, 0]] != group[self._pairs[pair, 1]]
            if is_apart and (attempt := self._attempt(pair, CERTAIN, among=among)) and attempt.choice.is_clear:
                self._join(attempt, attempt.choice.best)
                has_joined = True
        return has_joined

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

    def _join_whole_groups(self, *, is_posed: bool = False) -> bool:
        """A scan may share one or two points with each of several others, and no triangle with any."""
        if is_posed and np.isnan(self._posed).all():
            return False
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
                triangles = triangles_by_their_edges(one, other, _WORK_FOR_A_PAIR)
                if is_posed:
                    rows = np.stack([ones[triangles[..., 0]], others[triangles[..., 1]]], axis=2)
                    triangles = triangles[np.all(self._are_near_as_posed(rows), axis=1)]
                choice = self._choice(one, other, readings_from(one, other, triangles), self._needed, is_posed=is_posed)
                if not choice or (is_posed and not choice.is_clear):
                    continue
                attempt = Attempt(scans, (one, other), (ones, others), choice)
                if is_posed:
                    self._join(attempt, choice.best)
                if is_posed or self._settle(attempt):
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
        grounds, is_against = attempt.rows(attempt.choice.distinctive), self._is_against_the_poses(attempt)
        if not attempt.choice.is_clear or self.repeats[grounds].all() or (is_against and self._trusts_the_poses):
            self.undecided.append(replace(attempt, is_against_the_poses=is_against and attempt.choice.is_clear))
            return False
        self.overruled += [attempt.scans[1][0]] * is_against
        self._join(attempt, attempt.choice.best, grounds)
        return True

    def _is_against_the_poses(self, attempt: Attempt) -> bool:
        rows = attempt.rows(attempt.choice.best.pairs)
        rows = rows[~np.isnan(self._posed[rows]).any(axis=(1, 2))]
        # The poses must be far out, not merely rough.
        apart = lengths(self._posed[rows[:, 0]] - self._posed[rows[:, 1]])
        return bool(len(rows) and np.median(apart) > _NEAR_ITS_POSE * self.unnamed.size)

    def _join(self, attempt: Attempt, reading: Reading, grounds: Ints | None = None) -> None:
        """`grounds` are the sightings that the join rests on, where nothing but their geometry speaks for it."""
        first, second = (scans[0] for scans in attempt.scans)
        self._stands_upright &= reading.is_upright
        self._grounds[first, second] = np.zeros((0, 2), np.intp) if grounds is None else grounds
        self.tracks.join(first, second, reading.first_from_second)
        self.tracks.link(attempt.rows(reading.pairs))

    def _mark_as_repeating(self, rows: Ints) -> None:
        self.repeats[np.isin(self.tracks.track, self.tracks.track[rows])] = True

    def _way(self, pair: int) -> list[Ints]:
        """The grounds of each join between two scans of a group."""
        import networkx as nx

        way = pairwise(nx.shortest_path(nx.Graph(list(self._grounds)), *self._pairs[pair].tolist()))
        return [self._grounds[ends if ends in self._grounds else ends[::-1]] for ends in way]

    def _across_the_group(self, pair: int, attempt: Attempt, reading: Reading, apart: float) -> None:
        """A reading that would move one of its scans by `apart`: a loop that has drifted, or a pattern that repeats."""
        track, rows = self.tracks.track, attempt.rows(reading.pairs)
        # A lattice or a symmetry fits itself in many ways, which the joins have allowed for.
        if set(track[rows[:, 0]]) == set(track[rows[:, 1]]) or in_a_lattice(*attempt.points, reading).all():
            self._mark_as_repeating(rows)
        elif apart < _DRIFT * self.unnamed.size * np.sqrt(len(way := self._way(pair))):
            self.tracks.link(rows)
        else:
            # One of the joins may be false: any that is not much stronger, or that rests on some of the same points.
            doubted = (each for each in way if len(each) <= 2 * len(rows) or np.isin(track[each], track[rows]).any())
            self._mark_as_repeating(np.vstack([rows, *doubted]))

    def _close_loops(self) -> None:
        """Two scans of one group may fit each other across a little drift; or far away, if a pattern repeats."""
        tracks, corners = self.tracks, self._triangles.reshape(-1, 2)
        places = tracks.places(np.arange(len(tracks.track)))
        apart = lengths(places[corners[:, 0]] - places[corners[:, 1]]).reshape(-1, 3).max(axis=1)
        is_new = (np.diff(tracks.track[self._triangles], axis=2) != 0).any(axis=(1, 2))
        is_near = apart < _DRIFT * self.unnamed.size
        is_worth = (self._by_pair.sum(is_new & is_near) > 0) | (self._by_pair.sum(is_new) >= _FEWEST_FOR_A_DOUBLE)
        is_worth &= np.diff(tracks.group[self._pairs], axis=1)[:, 0] == 0
        for pair in np.flatnonzero(is_worth).tolist():
            if (attempt := self._attempt(pair, 0.0, alone=True)) is None:
                continue
            far = []
            for reading in attempt.readings:
                own = tracks.places(attempt.tracks[1][reading.pairs[:, 1]])
                if (size := lengths(moved(reading.first_from_second, own) - own).max()) < _DRIFT * self.unnamed.size:
                    tracks.link(attempt.rows(reading.pairs))
                elif reading.score > CERTAIN + 2 * np.log(len(tracks.group)):
                    far += [(reading, size)] * (reading.is_upright or not self._stands_upright)
            for reading, size in far:
                self._across_the_group(pair, attempt, reading, size)
