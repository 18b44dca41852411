"""Whether a scan that has been joined would suit another place about as well."""

import numpy as np

from gpa.clouds.guesses import separation
from gpa.clouds.joins import Assembly, agrees, case_with_witnesses
from gpa.clouds.pairs import SAME
from gpa.clouds.witnesses import AS_GOOD, LEAST_SCORE, STRONG, WHOLE_VIEW, Case, Fit, Witnesses, contenders
from gpa.geometry.arrays import Floats

_MOST_PLACES = 8
_ALIKE = 0.8  # the same surfaces, sampled anew, score within this share


def find_two_places(witnesses: Witnesses, assembly: Assembly, scan: int, fits: list[Fit]) -> tuple[Fit, Fit] | None:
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
    own = by_frame.get(placement.frames[scan], [])
    if not is_posed and scans.sketches[scan].is_in_a_small_room and own and own[0][0].score >= WHOLE_VIEW:
        # A room's scan that suits the door of a scan for which its group has no place may be from that room.
        outside = (fit for frame, places in by_frame.items() if frame != placement.frames[scan] for fit, _ in places)
        for case in map(witnesses.case, outside):
            if case.can_join and case.cleanness > _ALIKE and case.fit.merit.support < WHOLE_VIEW:
                return own[0][0], case.fit
    for frame, places in by_frame.items():
        if len(places) < 2:
            continue
        cases = [case_with_witnesses(witnesses, assembly, fit, alone=True) for fit, _ in places]
        good, poses = contenders(cases), dict(places)
        if good and frame == placement.frames[scan]:
            alike = _as_good_alone(witnesses, good[0], list(poses))
            if alike := alike or (None if is_posed else _at_another_door(witnesses, good[0], cases, poses)):
                return good[0].fit, alike
        for rival in good[1:]:
            best = good[0]
            if rival.fit.follows_the_same_poses(best.fit) or (rival.is_slight and best.score >= STRONG):
                continue
            # Where the building repeats, a larger overlap with a twin proves nothing. Only a scan that shows its
            # empty space can tell.
            repeats = _could_be_in_both(witnesses, scan, poses[best.fit], poses[rival.fit])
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


def _could_be_in_both(witnesses: Witnesses, scan: int, one: Floats, other: Floats) -> bool:
    return witnesses.merit(scan, scan, np.linalg.solve(one, other)).score > -LEAST_SCORE


def _at_another_door(witnesses: Witnesses, best: Case, cases: list[Case], poses: dict[Fit, Floats]) -> Fit | None:
    """A room's scan that suits another door too may be from that room, however well it fits a scan of this one."""
    scan = best.fit.second
    if best.fit.score < WHOLE_VIEW or not witnesses.scans.sketches[scan].enclosed:
        return None
    sound = (case.fit for case in cases if case is not best and case.is_good and case.cleanness > _ALIKE)
    joining = (fit for fit in sound if witnesses.case(fit).can_join)
    return next((fit for fit in joining if _could_be_in_both(witnesses, scan, poses[best.fit], poses[fit])), None)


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
