"""Choosing, among all the fits that are known, those that agree with each other and with the empty space.

Groups are joined by their best fit first. A join is scored over the other pairs that it brings together, and is
taken only if no other way of joining the two groups comes near it. The choice is made afresh whenever more fits are
known, so no join is final. Theiler, Wegner and Schindler (2015) choose among candidates for the same reason.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from gpa.clouds.guesses import separation
from gpa.clouds.pairs import SAME
from gpa.clouds.repeats import Repeats
from gpa.clouds.scans import Placement, Scans, components
from gpa.clouds.witnesses import AS_GOOD, LEAST_SCORE, STRONG, Case, Fit, Witnesses, contenders
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.geometry.transform import moved

_WITNESSES, _MOST_RIVALS, _MOST_PLACES = 6, 4, 8
# Only scans within this many joins of a fit are its witnesses, since a longer chain may have drifted.
_NEAR_JOINS = 5
_ALIKE = 0.8  # the same surfaces, sampled anew, score within this share
_DRIFT = 0.03  # of a chain's length; odometry by lidar drifts by about 1%

Veto = Callable[[Placement, Fit], bool]


@dataclass
class Assembly:
    placement: Placement
    joins: nx.Graph  # an edge has its `length`, and the `score` of the join
    two_places: dict[int, tuple[Fit, Fit]] = field(default_factory=dict)  # by scan

    def strongly_held(self, suspects: set[int]) -> Ints:
        ends = [(a, b) for a, b, score in self.joins.edges(data="score") if score >= STRONG and not suspects & {a, b}]
        return components(len(self.joins), *np.reshape(ends, (-1, 2)).T.astype(np.intp))


def assemble(witnesses: Witnesses, given: Placement, fits: list[Fit], is_vetoed: Veto) -> Assembly:
    """The groups of `given` stay whole. A scan that has two good places is left alone, with both."""
    witnesses.learn_from(fits)
    # What the starting poses and the clouds agree on is joined first, and is then witness to the rest.
    cases = sorted(
        map(witnesses.case, fits), key=lambda case: (case.is_suspect or not case.fit.is_as_posed, -case.weight)
    )
    ranked, barred = [case.fit for case in cases], dict[int, tuple[Fit, Fit]]()
    repeats = Repeats.among(witnesses, ranked)
    is_free = np.bincount(given.frames)[given.frames] == 1
    usable, two_places = ranked, dict[int, tuple[Fit, Fit]]()
    while True:
        assembly = _grow(witnesses, given, usable, repeats, is_vetoed)
        frames = assembly.placement.frames
        joined = np.flatnonzero(is_free & (np.bincount(frames)[frames] > 1)).tolist()
        by_scan = _by_scan([fit for fit in ranked if not barred.keys() & {fit.first, fit.second}])
        found = {scan: _two_places(witnesses, assembly, scan, by_scan[scan]) for scan in joined}
        two_places |= assembly.two_places
        if not (doubtful := {scan: places for scan, places in found.items() if places}):
            assembly.two_places = two_places | barred
            return assembly
        barred |= doubtful
        # Without those witnesses, a fit that they ruled out would seem good. Where the site repeats, so would one
        # that merely agrees with where they were put.
        usable = [
            fit
            for fit in usable
            if not barred.keys() & {fit.first, fit.second}
            and (frames[fit.first] != frames[fit.second] or agrees(witnesses.scans, assembly, assembly.placement, fit))
            and (assembly.joins.has_edge(fit.first, fit.second) or fit.prior > 1 or not repeats.concern(fit))
        ]


def _by_scan(fits: list[Fit]) -> dict[int, list[Fit]]:
    by_scan: dict[int, list[Fit]] = {}
    for fit in fits:
        for scan in (fit.first, fit.second):
            by_scan.setdefault(scan, []).append(fit)
    return by_scan


def _grow(witnesses: Witnesses, given: Placement, fits: list[Fit], repeats: Repeats, is_vetoed: Veto) -> Assembly:
    scans, assembly = witnesses.scans, Assembly(given, nx.empty_graph(len(given.frames)))
    firsts: dict[int, int] = {}
    for scan, frame in enumerate(given.frames.tolist()):
        if (first := firsts.setdefault(frame, scan)) != scan:
            assembly.joins.add_edge(first, scan, length=0.0, score=np.inf)
    ends = np.reshape([(fit.first, fit.second) for fit in fits], (-1, 2)).astype(np.intp)
    refused_at = np.zeros(len(fits), np.intp)  # the size of its two groups; it is worth another look once they grow
    while True:
        frames = assembly.placement.frames
        sides = np.sort(frames[ends], axis=1)
        sizes = np.bincount(frames)[sides].sum(axis=1)
        if not (is_open := (sides[:, 0] != sides[:, 1]) & (sizes > refused_at)).any():
            return assembly
        between = np.flatnonzero((sides == sides[np.argmax(is_open)]).all(axis=1))
        refused_at[between] = sizes[between]
        allowed = [fits[row] for row in between if not is_vetoed(assembly.placement, fits[row])]
        ways = _distinct(scans, assembly, allowed)
        if not (cases := contenders(_case(witnesses, assembly, way) for way in ways)):
            continue
        best, *others = cases
        fit = best.fit
        if not best.can_join:
            continue
        others = [other for other in others if other.fit.holds or best.score < STRONG]
        others = [other for other in others if not other.fit.follows_the_same_poses(fit)]
        is_forbidden = repeats.forbid(best) or (not fit.is_as_posed and witnesses.is_another_place(fit))
        if others and (others[0].weight > AS_GOOD * best.weight or (is_forbidden and not others[0].is_flawed)):
            smaller = min((fit.second, fit.first), key=lambda scan: (frames == frames[scan]).sum())
            rival = others[0].fit
            places = (
                fit.onto(smaller),
                rival.onto(rival.first if frames[rival.first] == frames[smaller] else rival.second),
            )
            assembly.two_places |= dict.fromkeys(np.flatnonzero(frames == frames[smaller]).tolist(), places)
            continue
        if is_forbidden:
            continue
        assembly.placement = assembly.placement.joined(fit.first, fit.second, fit.first_from_second)
        length = float(lengths(moved(fit.first_from_second, scans.middles[fit.second]) - scans.middles[fit.first]))
        assembly.joins.add_edge(fit.first, fit.second, length=length, score=best.score)


def _distinct(scans: Scans, assembly: Assembly, fits: list[Fit]) -> list[Fit]:
    """The best few fits between two groups that would join them differently."""
    ways: list[tuple[Fit, Placement]] = []
    for fit in fits:
        if len(ways) <= _MOST_RIVALS and not any(agrees(scans, assembly, joined, fit, way) for way, joined in ways):
            ways.append((fit, assembly.placement.joined(fit.first, fit.second, fit.first_from_second)))
    return [way for way, _ in ways]


def agrees(scans: Scans, assembly: Assembly, placement: Placement, fit: Fit, across: Fit | None = None) -> bool:
    """Whether a placement has a fit's two scans as the fit does, up to the drift of the chain between them."""
    implied, source = placement.between(fit.first, fit.second), scans.sketches[fit.second]
    apart = separation(fit.first_from_second[None], implied[None], source)[0, 0] - SAME * scans.spacings[fit.first]
    if apart <= 0:
        return True
    legs = [(fit.first, fit.second)]
    if across is not None:
        frames = assembly.placement.frames
        ends = (across.first, across.second)[:: 1 if frames[across.first] == frames[fit.first] else -1]
        legs = [(fit.first, ends[0]), (fit.second, ends[1])]
    return bool(apart < _DRIFT * sum(nx.shortest_path_length(assembly.joins, *leg, weight="length") for leg in legs))


def _near(assembly: Assembly, scan: int) -> list[int]:
    return list(nx.single_source_shortest_path_length(assembly.joins, scan, _NEAR_JOINS))


def _case(witnesses: Witnesses, assembly: Assembly, fit: Fit, *, alone: bool = False) -> Case:
    """A fit with the nearest other pairs that it brings together. If `alone`, its second scan leaves its group."""
    matrices, middles = assembly.placement.matrices, witnesses.scans.middles
    one = np.array([scan for scan in _near(assembly, fit.first) if scan != fit.second])
    other = np.array([fit.second] if alone else _near(assembly, fit.second))
    brought = matrices[fit.first] @ fit.first_from_second @ np.linalg.inv(matrices[fit.second]) @ matrices[other]
    distances = lengths(moved(matrices[one], middles[one])[:, None] - moved(brought, middles[other]))
    distances[0, 0] = np.inf  # the fit itself
    nearest = np.argsort(distances, axis=None, kind="stable")[: min(_WITNESSES, distances.size - 1)]
    merits = (
        witnesses.merit(int(one[row]), int(other[column]), np.linalg.solve(matrices[one[row]], brought[column]))
        for row, column in zip(*np.divmod(nearest, len(other)), strict=True)
    )
    return witnesses.case(fit, merits)


def _two_places(witnesses: Witnesses, assembly: Assembly, scan: int, fits: list[Fit]) -> tuple[Fit, Fit] | None:
    """Two places in one group that each suit a scan, whether or not it is in that group now."""
    scans, placement = witnesses.scans, assembly.placement
    is_posed = any(fit.is_as_posed and assembly.joins.has_edge(fit.first, fit.second) for fit in fits)
    by_frame: dict[int, list[tuple[Fit, Floats]]] = {}
    for fit in (each.onto(scan) for each in fits):
        frame, pose = placement.frames[fit.first], placement.matrices[fit.first] @ fit.first_from_second
        places = by_frame.setdefault(frame, [])
        if frame == placement.frames[scan] and agrees(scans, assembly, placement, fit):
            pose = placement.matrices[scan]
        others = np.reshape([own for _, own in places], (-1, 4, 4))
        apart = separation(others, pose[None], scans.sketches[scan]).min(initial=np.inf) if places else np.inf
        if len(places) < _MOST_PLACES and apart > SAME * scans.spacings[scan] * np.cbrt(np.linalg.det(pose)):
            places.append((fit, pose))
    for frame, places in by_frame.items():
        if len(places) < 2:
            continue
        good, poses = contenders(_case(witnesses, assembly, fit, alone=True) for fit, _ in places), dict(places)
        if good and (alike := _as_good_alone(witnesses, good[0], list(poses))) and frame == placement.frames[scan]:
            return good[0].fit, alike
        for rival in good[1:]:
            best = good[0]
            if rival.fit.follows_the_same_poses(best.fit) or (rival.is_slight and best.score >= STRONG):
                continue
            # Where the scan could stand in both places at once, the building repeats, and a larger overlap with a
            # twin proves nothing. Only a scan that shows its empty space can tell.
            repeats = (
                witnesses.merit(scan, scan, np.linalg.solve(poses[best.fit], poses[rival.fit])).score > -LEAST_SCORE
            )
            if repeats and scans.sketches[scan].images and (frame == placement.frames[scan] or not is_posed):
                weights = [each.prior * min(each.score, STRONG) for each in (best, rival)]
                weights[1] *= min(rival.cleanness / best.cleanness, 1.0)
            elif frame == placement.frames[scan]:
                weights = [best.weight, rival.weight]
            else:
                continue
            if weights[1] > AS_GOOD * weights[0]:
                return best.fit, rival.fit
    return None


def _as_good_alone(witnesses: Witnesses, best: Case, fits: list[Fit]) -> Fit | None:
    """A slight view that suits another door as well proves nothing, even where that room is taken.

    The doors are alike, then, and the scan's own may be one that no other scan sees.
    """
    if best.fit.is_as_posed or best.fit.score >= STRONG:
        return None
    least = _ALIKE * witnesses.case(best.fit).weight
    others = (witnesses.case(fit) for fit in fits if fit is not best.fit and fit.holds)
    return next(
        (case.fit for case in others if case.weight > least and case.cleanness > _ALIKE and not case.shares_a_spot),
        None,
    )
