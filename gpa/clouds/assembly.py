"""Choosing, among all the fits that are known, those that agree with each other and with the empty space.

Groups are joined by their best fit first. A join is scored over the other pairs that it brings together, and is
taken only if no other way of joining the two groups comes near it. The choice is made afresh whenever more fits are
known, so no join is final. Theiler, Wegner and Schindler (2015) choose among candidates for the same reason.
"""

import networkx as nx
import numpy as np

from gpa.clouds.doubles import Doubles
from gpa.clouds.joins import Assembly, agrees, case_with_witnesses, near
from gpa.clouds.pool import Pool
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.two_places import find_two_places
from gpa.clouds.witnesses import AS_GOOD, STRONG, Fit, contenders
from gpa.geometry.arrays import lengths
from gpa.geometry.transform import moved

_HOSTS, _MOST_RIVALS = 3, 4


def assemble(pool: Pool, given: Placement) -> Assembly:
    """The groups of `given` stay whole. A scan that has two good places is left alone, with both."""
    witnesses, fits = pool.witnesses, pool.fits
    witnesses.learn_from(fits)
    # What the starting poses and the clouds agree on is joined first, and is then witness to the rest.
    cases = sorted(
        map(witnesses.case, fits), key=lambda case: (case.is_suspect or not case.fit.is_as_posed, -case.weight)
    )
    ranked, barred = [case.fit for case in cases], dict[int, tuple[Fit, Fit]]()
    doubles = Doubles(witnesses, ranked + pool.look_alikes)
    is_free = np.bincount(given.frames)[given.frames] == 1
    usable, two_places = ranked, dict[int, tuple[Fit, Fit]]()
    while True:
        assembly = _grow(pool, given, usable, doubles, two_places)
        frames = assembly.placement.frames
        joined = np.flatnonzero(is_free & (np.bincount(frames)[frames] > 1)).tolist()
        by_scan = _by_scan([fit for fit in ranked if not barred.keys() & {fit.first, fit.second}])
        found = {scan: find_two_places(witnesses, assembly, scan, by_scan[scan]) for scan in joined}
        two_places |= assembly.two_places
        doubtful = {scan: places for scan, places in found.items() if places}
        if not doubles.learn_from(assembly.placement, doubtful) and not doubtful:
            assembly.two_places = two_places | barred
            return assembly
        barred |= doubtful
        # Without those witnesses, a fit that they ruled out would seem good.
        usable = [
            fit
            for fit in usable
            if not barred.keys() & {fit.first, fit.second}
            and (frames[fit.first] != frames[fit.second] or agrees(witnesses.scans, assembly, assembly.placement, fit))
        ]


def _by_scan(fits: list[Fit]) -> dict[int, list[Fit]]:
    by_scan: dict[int, list[Fit]] = {}
    for fit in fits:
        for scan in (fit.first, fit.second):
            by_scan.setdefault(scan, []).append(fit)
    return by_scan


def _grow(
    pool: Pool, given: Placement, fits: list[Fit], doubles: Doubles, two_places: dict[int, tuple[Fit, Fit]]
) -> Assembly:
    scans, witnesses, assembly = (
        pool.scans,
        pool.witnesses,
        Assembly(given, nx.empty_graph(len(given.frames)), dict(two_places)),
    )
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
        allowed = [fits[row] for row in between if not pool.overrules(assembly.placement, fits[row])]
        ways = _distinct(scans, assembly, allowed)
        if not (cases := contenders(case_with_witnesses(witnesses, assembly, way) for way in ways)):
            continue
        best, *others = cases
        fit = best.fit
        if not best.can_join:
            continue
        others = [other for other in others if other.fit.holds or best.score < STRONG]
        others = [other for other in others if not other.fit.follows_the_same_poses(fit)]
        is_forbidden = not fit.is_as_posed and (witnesses.is_another_place(fit) or pool.has_cleaner_than(fit))
        # A starting pose that has slipped by one room or bay puts its scan on another's spot.
        has_slipped = best.is_flawed or bool(assembly.two_places.keys() & {fit.first, fit.second})
        is_forbidden |= fit.merit.shares_a_spot and has_slipped
        if others and (others[0].weight > AS_GOOD * best.weight or (is_forbidden and not others[0].is_flawed)):
            smaller = min((fit.second, fit.first), key=lambda scan: (frames == frames[scan]).sum())
            rival = others[0].fit
            places = (
                fit.onto(smaller),
                rival.onto(rival.first if frames[rival.first] == frames[smaller] else rival.second),
            )
            assembly.two_places |= dict.fromkeys(np.flatnonzero(frames == frames[smaller]).tolist(), places)
            continue
        joined = assembly.placement.joined(fit.first, fit.second, fit.first_from_second)
        passes = (
            doubles.would_pass_for(scan, near(assembly, host)[:_HOSTS], joined)
            for scan, host in ((fit.first, fit.second), (fit.second, fit.first))
        )
        if is_forbidden or (not fit.is_as_posed and any(passes)):
            continue
        assembly.placement = joined
        length = float(lengths(moved(fit.first_from_second, scans.middles[fit.second]) - scans.middles[fit.first]))
        assembly.joins.add_edge(fit.first, fit.second, length=length, score=best.score)


def _distinct(scans: Scans, assembly: Assembly, fits: list[Fit]) -> list[Fit]:
    """The best few fits between two groups that would join them differently."""
    ways: list[tuple[Fit, Placement]] = []
    for fit in fits:
        if len(ways) <= _MOST_RIVALS and not any(agrees(scans, assembly, joined, fit, way) for way, joined in ways):
            ways.append((fit, assembly.placement.joined(fit.first, fit.second, fit.first_from_second)))
    return [way for way, _ in ways]
