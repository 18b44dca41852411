"""What is said of the matching: its links, why a scan is apart, and what is doubtful."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.clouds.links import Links
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.search import Searched
from gpa.clouds.surface import FEWEST_POINTS
from gpa.clouds.witnesses import Fit
from gpa.errors import listing
from gpa.findings import Finding
from gpa.geometry.models.model import SCALE, TILTS, Model
from gpa.geometry.transform import moved

_MORE_EVIDENCE = "give or check its starting pose, or add targets"
TOO_LITTLE_SURFACE = (
    f"its cloud shows too little surface to match (it needs at least {FEWEST_POINTS} points close together, on "
    "surfaces; for a very noisy cloud, raise sample_spacing in matching)"
)


def describe_links(
    scans: Scans, placement: Placement, refined: list[CloudLink], found: Searched | None
) -> list[CloudLink]:
    names, frames = scans.names, placement.frames
    described = {(link.first, link.second): link for link in refined}
    for fit in found.ruled_out if found else ():
        pair = names[fit.first], names[fit.second]
        described.setdefault(
            pair, CloudLink(*pair, rejected="their best fit is ruled out by the loops through the other scans")
        )
    for first, second in found.sliding if found else ():
        if frames[first] != frames[second]:
            pair = names[first], names[second]
            described.setdefault(pair, CloudLink(*pair, sliding=True, rejected="their best fit is sliding"))
    return list(described.values())


def why_apart(scans: Scans, placement: Placement, links: list[CloudLink], found: Searched | None) -> dict[int, str]:
    """For each scan, why its group would be apart from the rest."""
    frame_of = dict(zip(scans.names, placement.frames.tolist(), strict=True))
    outward: dict[int, list[CloudLink]] = {}
    for link in links:
        if frame_of[link.first] != frame_of[link.second]:
            for end in (link.first, link.second):
                outward.setdefault(frame_of[end], []).append(link)
    reasons: dict[int, str] = {}
    for frame in np.unique(placement.frames).tolist():
        members = np.flatnonzero(placement.frames == frame).tolist()
        group = f"its group of {len(members)} clouds ({listing(scans.names[scan] for scan in members)})"
        rivals = [found.two_places[scan] for scan in members if scan in found.two_places] if found else []
        unproven = (
            fit.onto(scan)
            for fit in (found.unproven if found else [])
            for scan in (fit.first, fit.second)
            if scan in members
        )
        reason = _reason(scans, outward.get(frame, []), rivals, next(unproven, None))
        reasons |= dict.fromkeys(members, f"{group if len(members) > 1 else 'its cloud'} {reason}")
    return reasons


def _reason(scans: Scans, links: list[CloudLink], rivals: list[tuple[Fit, Fit]], unproven: Fit | None) -> str:
    best = max(links, key=lambda link: (link.sliding, link.is_contradicted, sum(link.overlap or ())), default=None)
    if best is not None and best.sliding and (not rivals or best.rejected is None):
        freedom = f"a plane or a corridor leaves a {best.weakest_motion or 'motion'} free"
        return f"is sliding on the link {best.first}–{best.second}: {freedom}; add a target, or a scan that sees more"
    if rivals:
        places = " and ".join(_place_in_words(scans, fit) for fit in rivals[0])
        return f"fits in two places about equally well, {places}; {_MORE_EVIDENCE}"
    if unproven is not None:
        doubt = "but its starting pose or other scans speak against that, or places there look alike"
        return f"fits {_place_in_words(scans, unproven)}, {doubt}; {_MORE_EVIDENCE}"
    tried = f" (where it was tried, on {best.first}–{best.second}, {best.rejected})" if best and best.rejected else ""
    remedy = f"check that it overlaps them and has their unit, or {_MORE_EVIDENCE}"
    return f"fits nowhere among the other clouds{tried}; {remedy}"


def _place_in_words(scans: Scans, fit: Fit) -> str:
    """Where a fit puts the scanner, or else the middle of the cloud."""
    sketch, matrix = scans.sketches[fit.second], fit.first_from_second
    x, y, z = moved(matrix, np.zeros(3) if sketch.scanner is None else sketch.scanner) + scans.centres[fit.first]
    heading = np.degrees(np.arctan2(matrix[1, 0], matrix[0, 0]))
    decimals = max(2 - int(np.floor(np.log10(scans.radii[fit.first]))), 0)
    place = ", ".join(f"{round(each, decimals) + 0.0:.{decimals}f}" for each in (x, y, z))
    return f"with {scans.names[fit.second]} at ({place}) turned {heading:.0f}° in the frame of {scans.names[fit.first]}"


def doubts_about_links(
    scans: Scans, links: Links | None, described: list[CloudLink], found: Searched | None
) -> Iterator[Finding]:
    if found and (overruled := [scans.names[scan] for scan in found.overruled]):
        fault = "the clouds do not fit at their starting poses but do elsewhere, so the poses were overruled for "
        yield Finding("poses-overruled", fault + listing(overruled), scans=overruled)
    if links is not None:
        if restless := [
            described[link] for link in np.flatnonzero(links.used & ~links.sliding & ~links.refined.settled)
        ]:
            fault = f"the matches of {listing(f'{link.first}–{link.second}' for link in restless)} had not settled"
            yield Finding("links-unsettled", fault, scans=scans_of(restless))
        if strained := [described[link] for link in links.strained]:
            pairs = listing((f"{link.first}–{link.second} (gap {link.gap:.3g})" for link in strained), 3)
            fault = f"the surfaces lie apart by far more than their noise, and could fit better: {pairs}"
            yield Finding("links-strained", fault, _freer_model(scans.models.common), scans_of(strained))
    contents = Counter((len(sketch.points), sketch.points[0].tobytes()) for sketch in scans.sketches)
    if copies := [
        name
        for name, own in zip(scans.names, scans.sketches, strict=True)
        if contents[len(own.points), own.points[0].tobytes()] > 1
    ]:
        fault = f"the clouds of {listing(copies)} are copies of one another, so their fit proves nothing"
        yield Finding("clouds-copied", fault, scans=copies)


def scans_of(links: list[CloudLink]) -> list[str]:
    return [name for link in links for name in (link.first, link.second)]


def _freer_model(model: Model) -> str:
    if not model.has(TILTS):
        return "if the scans are not level, use model: rigid"
    return "a scan may be distorted" if model.has(SCALE) else "if the scans differ in scale, use model: similarity"
