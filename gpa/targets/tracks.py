"""Sightings without names, as they are joined into points, and their scans into groups."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, squared
from gpa.geometry.transform import moved
from gpa.targets.constellations import Constellation, may_be_one

_NEIGHBOURS = 8
_IN_A_UNION = 1.5  # times a sighting's variance, for the errors of the poses


@dataclass(frozen=True, eq=False)
class Unnamed:
    scan: Ints
    xyz: Floats
    variance: Floats  # of one coordinate
    kind: Ints
    is_level: Bools  # by scan
    poses: dict[int, Floats]  # the starting poses, by scan

    @cached_property
    def by_scan(self) -> Groups:
        return Groups(self.scan, len(self.is_level))

    @cached_property
    def size(self) -> float:
        """How far a scan's points usually lie from their middle."""
        spreads = self.by_scan.mean(squared(self.xyz - self.by_scan.mean(self.xyz)[self.scan]))
        return float(np.sqrt(np.median(spreads[spreads > 0]))) if (spreads > 0).any() else 1.0


class Tracks:
    """A track is the sightings of one point. Tracks and groups are named by one of their members."""

    def __init__(self, unnamed: Unnamed) -> None:
        self.unnamed, count = unnamed, len(unnamed.is_level)
        self.track, self.rows = np.arange(len(unnamed.scan)), {row: [row] for row in range(len(unnamed.scan))}
        self.group, self.members = np.arange(count), {scan: [scan] for scan in range(count)}
        self.group_from_scan = np.tile(np.eye(4), (count, 1, 1))

    def rows_of(self, scans: list[int]) -> Ints:
        return np.concatenate([self.unnamed.by_scan.rows_of(scan) for scan in scans])

    def places(self, rows: Ints) -> Floats:
        return moved(self.group_from_scan[self.unnamed.scan[rows]], self.unnamed.xyz[rows])

    def around(self, scan: int) -> list[int]:
        """The scan and those that share most with it. Further ones would bring the group's drift."""
        if len(members := self.members[self.group[scan]]) <= _NEIGHBOURS:
            return [scan, *(other for other in members if other != scan)]
        rows = [row for track in self.track[self.rows_of([scan])].tolist() for row in self.rows[track]]
        shared = Counter(self.unnamed.scan[rows].tolist())
        return [scan, *(other for other, _ in shared.most_common(_NEIGHBOURS) if other != scan)]

    def union(self, scans: list[int]) -> tuple[Constellation, Ints]:
        """Of scans of one group, in its frame; and the track of each point, in ascending order."""
        unnamed, rows = self.unnamed, self.rows_of(scans)
        tracks, index = np.unique(self.track[rows], return_inverse=True)
        by_track, weights = Groups(index, len(tracks)), 1 / unnamed.variance[rows]
        xyz = by_track.sum(self.places(rows) * weights[:, None]) / by_track.sum(weights)[:, None]
        variance = by_track.counts / by_track.sum(weights) * (_IN_A_UNION if len(scans) > 1 else 1.0)
        upright = next((scan for scan in scans if unnamed.is_level[scan]), scans[0])
        attitude = self.group_from_scan[upright, :3, 2], bool(unnamed.is_level[upright])
        return Constellation(xyz, variance, unnamed.kind[tracks], *attitude), tracks

    def join(self, first: int, second: int, first_from_second: Floats) -> None:
        """The groups of two scans. The matrix is between the groups' frames."""
        staying, moving = int(self.group[first]), int(self.group[second])
        if len(self.members[moving]) > len(self.members[staying]):
            staying, moving, first_from_second = moving, staying, np.linalg.inv(first_from_second)
        scans = self.members.pop(moving)
        self.group[scans], self.group_from_scan[scans] = staying, first_from_second @ self.group_from_scan[scans]
        self.members[staying] += scans

    def link(self, pairs: Ints) -> int:
        """Pairs of rows become one point, unless a scan sees both. Returns how many did."""
        scan, kind, linked = self.unnamed.scan, self.unnamed.kind, 0
        for pair in pairs:
            first, second = sorted(self.track[pair].tolist(), key=lambda track: -abs(kind[track]))
            if set(scan[self.rows[first]]).isdisjoint(scan[self.rows[second]]) and may_be_one(
                kind[first], kind[second]
            ):
                self.track[self.rows[second]] = first
                self.rows[first] += self.rows.pop(second)
                linked += 1
        return linked
