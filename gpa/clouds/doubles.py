"""Scans of different places that fit each other wall for wall, as two rooms of one size do.

A view through a door shows little but walls. It ties a scan to that door only if it would not suit the scan's double
just as well, so the double is tried in the scan's place.
"""

from collections.abc import Iterable

from gpa.clouds.scans import Placement
from gpa.clouds.witnesses import AS_GOOD, STRONG, WHOLE_VIEW, Case, Fit, Witnesses
from gpa.geometry.arrays import Floats

_MOST_TRIED = 3
_IN_SIGHT = 0.25  # of the scan's own score; a double that stood elsewhere in its room sees less through the door


class Doubles:
    def __init__(self, witnesses: Witnesses, fits: Iterable[Fit]) -> None:
        self.witnesses, self._by_scan = witnesses, dict[int, list[Fit]]()
        indoors = {scan for scan, sketch in enumerate(witnesses.scans.sketches) if sketch.enclosed}
        self._open = [fit for fit in fits if fit.merit.support >= WHOLE_VIEW and {fit.first, fit.second} <= indoors]

    def learn_from(self, placement: Placement, in_two_places: Iterable[int]) -> bool:
        """Returns whether any double is new.

        What looks like a scan with two places, or like a room that has a flawless double, may be from either.
        """
        doubtful = {*in_two_places, *filter(self._has_a_twin_room, self._by_scan)}
        new = [fit for fit in self._open if doubtful & {fit.first, fit.second} or self._are_apart(placement, fit)]
        self._open = [fit for fit in self._open if fit not in new]
        for fit in new:
            for scan, double in ((fit.first, fit.second), (fit.second, fit.first)):
                self._by_scan.setdefault(scan, []).append(fit.onto(double))
        return bool(new)

    def _has_a_twin_room(self, scan: int) -> bool:
        is_flawless = (self.witnesses.case(fit).cleanness == 1 for fit in self._by_scan[scan])
        return self.witnesses.scans.sketches[scan].is_in_a_small_room and any(is_flawless)

    def _are_apart(self, placement: Placement, fit: Fit) -> bool:
        """Scans that see each other are no doubles: the empty space between them judges their fits."""
        if fit.merit.shares_a_spot and self.witnesses.scans.steps_apart[fit.first, fit.second] > 1:
            return True  # nobody comes back to one spot, but twins that are laid on each other seem to
        if placement.frames[fit.first] != placement.frames[fit.second]:
            return self.witnesses.case(fit).is_flawed
        as_placed = self.witnesses.merit(fit.first, fit.second, placement.between(fit.first, fit.second))
        return as_placed.support < STRONG / 2

    def would_pass_for(self, scan: int, hosts: list[int], joined: Placement) -> bool:
        """Whether the hosts would accept one of the scan's doubles in its place."""
        for fit in sorted(self._by_scan.get(scan, []), key=lambda fit: -fit.score)[:_MOST_TRIED]:
            if poses := {host: joined.between(host, scan) for host in hosts if host != fit.second}:
                own = self._case(scan, poses)
                double = self._case(fit.second, {host: pose @ fit.first_from_second for host, pose in poses.items()})
                if double.cleanness > AS_GOOD * own.cleanness and double.score > _IN_SIGHT * own.score:
                    return True
        return False

    def _case(self, scan: int, poses: dict[int, Floats]) -> Case:
        first, *others = (self.witnesses.merit(host, scan, pose) for host, pose in poses.items())
        host = next(iter(poses))
        return self.witnesses.case(Fit(host, scan, poses[host], first), others)
