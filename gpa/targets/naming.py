"""From sightings whose labels mean nothing to a tie table, with the control's names where they belong."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.adjustment.options import Options
from gpa.errors import InputError, counted, in_figures, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats
from gpa.geometry.models.model import SCALE, TILTS
from gpa.geometry.weights import mean_variance
from gpa.network.ties import Match, Ties, index_names
from gpa.targets.constellations import ANY_KIND
from gpa.targets.control import control_names
from gpa.targets.growth import Attempt, Judge
from gpa.targets.matching import Matched, match
from gpa.targets.tracks import Unnamed

MATCH_POINTS = ("names", "geometry")
_REMEDY = "give it more targets or a good starting pose, or set match_clouds: true"


@dataclass(frozen=True)
class Labels:
    """By row of the ties."""

    persist: Bools  # its label is its point's name, in every scan
    kinds: Sequence[str]  # only targets of one kind are one point; an empty one is any
    is_found: Bools  # in a cloud, so that its covariance lacks the scanner's own errors

    @classmethod
    def meaningless(cls, rows: int) -> "Labels":
        return cls(np.zeros(rows, bool), [""] * rows, np.zeros(rows, bool))


def unnamed_from(ties: Ties, options: Options, labels: Labels) -> Unnamed:
    rows, scans = slice(ties.sightings), ties.scans
    sorts = {name: number for number, name in enumerate(dict.fromkeys(["", *labels.kinds]), ANY_KIND)}
    kind = np.where(labels.persist, -1 - ties.point[rows], np.array([sorts[name] for name in labels.kinds], np.intp))
    xyz = ties.xyz[rows] - np.outer(ties.height[rows], [0, 0, 1])
    # A compensator may have been off, so only the levelled model is taken at its word.
    is_level = ~options.models_of(scans).frees[:, TILTS[0]]
    poses = {scan: options.poses[name].matrix for scan, name in enumerate(scans) if name in options.poses}
    variance = np.linalg.eigvalsh(ties.covariance[rows])[:, 2] / 2 + mean_variance(ties.covariance[rows]) / 2
    return Unnamed(ties.scan[rows], xyz, variance * ties.has_sigmas, kind, is_level, poses)


def name_by_geometry(observed: Observed, labels: Labels, judge: Judge | None = None) -> Observed:
    ties, options = observed.ties, observed.options
    if (scaled := options.models_of(ties.scans).frees[:, SCALE[0]]).any():
        fault = f"distances cannot match the points of {listing(np.array(ties.scans)[scaled])}, whose scale is free"
        raise InputError(f"model: {fault}; use rigid or levelled, or give the points names")
    matched = match(unnamed_from(ties, options, labels), judge)
    track, given = matched.tracks.track, np.array(ties.points, object)[ties.point]
    own = {int(track[row]): str(given[row]) for row in np.flatnonzero(labels.persist).tolist()}
    of_control, notes = control_names(matched.tracks, observed, own) if observed.control else ({}, [])
    taken = {*own.values(), *(observed.control.points if observed.control else ())}
    taken |= {str(cells[1]) for cells in observed.setups.values()}
    fresh = (name for number in count(1) if (name := f"T{number:03}") not in taken)
    names = of_control | own
    names |= {each: next(fresh) for each in dict.fromkeys(track.tolist()) if each not in names}

    named = copy(ties)
    points = [str(given[row]) if labels.persist[row] else names[each] for row, each in enumerate(track.tolist())]
    named.points, named.point = index_names(points, "point", len(ties))
    if labels.is_found.any():
        named.covariance = ties.covariance + np.eye(3) * matched.extra_variance * labels.is_found[:, None, None]
        if (extra := 1000 * np.sqrt(matched.extra_variance)) > 0.05:
            fault = (
                f"the targets agree from scan to scan less well than their own fits promise, by {in_figures(extra)} mm"
            )
            notes.append(f"{fault}, which is added to their sigmas")
    rows = np.flatnonzero(~labels.persist).tolist()
    matches = tuple(Match(ties.scans[ties.scan[row]], str(given[row]), points[row]) for row in rows)
    if lone := int((np.bincount(named.point)[named.point[rows]] == 1).sum()):
        notes.append(f"{lone:,} of the {len(rows):,} sightings that were matched by geometry are in one scan only")
    reasons = _reasons(matched, ties.scans) if not labels.persist.any() else _undecided(matched, ties.scans)
    bare = (name for name in observed.more_scans if name not in ties.scans)
    reasons |= dict.fromkeys(bare, "has no targets; give it some, or set match_clouds: true")
    if overruled := [ties.scans[scan] for scan in matched.overruled]:
        fault = f"the points of {listing(overruled)} match far from their starting poses, and the scans were put there"
        doubt = Finding("poses-overruled", fault, "check which is right", overruled)
        observed = replace(observed, doubts=(*observed.doubts, doubt))
    return replace(observed, ties=named, matches=matches, unmatched=reasons, notes=(*observed.notes, *notes))


def _reasons(matched: Matched, scans: Sequence[str]) -> dict[str, str]:
    """For every scan, should it be left out."""
    tracks, reasons = matched.tracks, dict[str, str]()
    for members in tracks.members.values():
        points = len(np.unique(tracks.track[tracks.rows_of(members)]))
        group = f"matches {listing(scans[scan] for scan in members[:4])} as a group, which " * (len(members) > 1)
        fault = f"{group}has {counted(points, 'point')}, of which too few match the rest beyond chance"
        reasons |= {scans[scan]: f"{fault}; {_REMEDY}" for scan in members}
    return reasons | _undecided(matched, scans)


def _undecided(matched: Matched, scans: Sequence[str]) -> dict[str, str]:
    tracks, reasons = matched.tracks, dict[str, str]()
    for attempt in reversed(matched.undecided):
        for own, other in ((1, 0), (0, 1)):
            words = (
                f"{_readings_in_words(attempt, own, tracks.group_from_scan, scans[attempt.scans[other][0]])}; {_REMEDY}"
            )
            reasons |= {scans[scan]: words for scan in tracks.members[tracks.group[attempt.scans[own][0]]]}
    return reasons


def _readings_in_words(attempt: Attempt, own: int, group_from_scan: Floats, other_name: str) -> str:
    if attempt.is_against_the_poses:
        fault = f"fits {other_name} by {len(attempt.choice.best)} points, but far from its starting pose"
        return f"{fault}, as a copy of their layout would"
    if not attempt.choice.rivals:
        return f"fits {other_name} only by a pattern of points that is regular, or occurs in more than one place"
    first, second = (group_from_scan[scans[0]] for scans in attempt.scans)
    ways = []
    for reading in attempt.readings[:2]:
        matrix = np.linalg.solve(first, reading.first_from_second @ second)
        matrix = matrix if own else np.linalg.inv(matrix)
        turn = np.degrees(np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1)))
        place = ", ".join(f"{value:.2f}" for value in matrix[:3, 3].tolist())
        ways.append(f"by {len(reading)} points at ({place}), turned {turn:.0f}°")
    return f"fits {other_name} in two ways, since the pattern of points repeats: in its frame, {' or '.join(ways)}"
