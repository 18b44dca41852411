"""From clouds to terms of the adjustment: prepare, place, refine, judge."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink, CloudTerms
from gpa.adjustment.survey import Survey
from gpa.clouds.refine import refine
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.search import Searched, contradicted, search
from gpa.clouds.settings import Matching
from gpa.clouds.surface import FEWEST_POINTS, Chunks, prepare, sketch_of
from gpa.clouds.verdicts import Verdicts
from gpa.errors import ControlError, InputError, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Ints
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE, STRETCHES, TILTS
from gpa.network.union import sequential_union
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor


@dataclass(frozen=True)
class Source:
    chunks: Chunks
    key: str = ""  # names its content, for the cache


def match_clouds(
    survey: Survey, sources: Mapping[str, Source], settings: Matching, executor: Executor, cache: Cache
) -> Survey:
    if survey.models.widest.has(STRETCHES):
        raise InputError(
            "model: affine is not offered for matching clouds; use similarity, or ties with match_clouds: false"
        )
    if survey.models.common not in (kinds := [model for model, _ in survey.models.each()]):
        mixed = listing(model.name for model in kinds)
        raise InputError(f"model: clouds are not matched under a mixture of {mixed}; give all scans one of them")
    numbers = np.array([scan for scan, name in enumerate(survey.names.scans) if name in sources], np.intp)
    names = [survey.names.scans[scan] for scan in numbers]
    start, tied = _start(survey)
    start = Placement(start.matrices[numbers], start.frames[numbers])
    chosen, models = [sources[name] for name in names], survey.models.only(numbers)
    key = [each.key for each in chosen], names, numbers, survey.models, start, tied, settings
    job = chosen, names, numbers, models, start, tied[numbers], settings, executor, cache
    return survey.with_clouds(cache.call(key, _match, *job))


def _start(survey: Survey) -> tuple[Placement, Ints]:
    """Where the ties and the starting poses put the scans; and the groups that the ties alone hold together.

    Control comes in only where it joins islands, so that elsewhere a change to it leaves the matches as they were.
    """
    union = sequential_union(survey.bodies(survey.every_row))
    tied = Placement(union.group_from_scan, union.group)
    if survey.control is not None and union.group.any():
        try:
            seed = survey.seed(survey.every_row)
            tied = Placement(
                np.where(seed.placed[:, None, None], seed.world_from_scan, tied.matrices),
                np.where(seed.placed, tied.frames[np.argmax(seed.placed)], tied.frames),
            )
        except ControlError:
            pass  # the clouds may yet bring enough control together
    posed = Placement(np.tile(np.eye(4), (len(tied.frames), 1, 1)), np.arange(len(tied.frames)))
    for scan, pose in survey.starting_poses.items():
        posed.matrices[scan], posed.frames[scan] = pose, next(iter(survey.starting_poses))
    return tied.merged_with(posed), tied.frames


def _match(
    sources: list[Source],
    names: list[str],
    numbers: Ints,
    models: Models,
    start: Placement,
    tied: Ints,
    settings: Matching,
    executor: Executor,
    cache: Cache,
) -> CloudTerms:
    surfaces = executor.keep(
        "Reading clouds", prepare, [(source.chunks, settings, cache, source.key) for source in sources]
    )
    handles = executor.keep("Reading clouds", sketch_of, [(surface,) for surface in surfaces])
    sketches = executor.fetch(handles)
    usable = [index for index, sketch in enumerate(sketches) if sketch is not None]
    too_little = (
        f"its cloud shows too little surface to match (it needs at least {FEWEST_POINTS} points close together)"
    )
    reasons = {int(numbers[index]): too_little for index, sketch in enumerate(sketches) if sketch is None}
    if not usable:
        return CloudTerms.none(reasons)
    keys = [f"{sources[index].key} {astuple(settings)}" for index in usable]
    sketches, surfaces, handles, names = (
        [each[index] for index in usable] for each in (sketches, surfaces, handles, names)
    )
    scans = Scans(sketches, surfaces, handles, keys, models.only(usable), settings, executor, cache)
    to_centres = np.tile(np.eye(4), (len(scans), 1, 1))
    to_centres[:, :3, 3] = scans.centres
    start = Placement(start.matrices[usable] @ to_centres, start.frames[usable])
    placement, verdicts, found = _place(scans, start, Placement(start.matrices, tied[usable]))

    numbers = numbers[usable]
    links = [] if verdicts is None else verdicts.described(names)
    if found is not None:
        known = {(link.first, link.second) for link in links}
        ruled_out = [(names[fit.first], names[fit.second]) for fit in contradicted(scans, found, placement)]
        links += [
            CloudLink(*pair, rejected="their best fit is ruled out by the loops through the other scans")
            for pair in ruled_out
            if pair not in known
        ]
        loose = [
            (names[a], names[b]) for a, b in dict.fromkeys(found.sliding) if placement.frames[a] != placement.frames[b]
        ]
        links += [
            CloudLink(*pair, sliding=True, rejected="their best fit is sliding") for pair in loose if pair not in known
        ]
    reasons |= {int(numbers[scan]): reason for scan, reason in _reasons(names, placement, links, found).items()}
    doubts = list(_doubts(names, placement.frames, tied[usable], verdicts, found, links))
    contents = Counter(source.key for source in sources if source.key)
    if copies := [name for name, index in zip(names, usable, strict=True) if contents[sources[index].key] > 1]:
        fault = f"the clouds of {listing(copies)} are copies of one another, so their fit proves nothing"
        doubts.append(Finding("clouds-copied", fault, scans=copies))
    terms = CloudTerms.none({}).links if verdicts is None else verdicts.terms.renumbered(numbers, numbers[:0])
    sizes = scans.centres, scans.radii, float(np.median(scans.noises))
    from_files = placement.matrices @ np.linalg.inv(to_centres)
    return CloudTerms(numbers, *sizes, placement.frames, from_files, terms, links, reasons, doubts)


def _doubts(
    names: list[str],
    frames: Ints,
    tied: Ints,
    verdicts: Verdicts | None,
    found: Searched | None,
    links: list[CloudLink],
) -> Iterator[Finding]:
    def about(code: str, fault: str, pairs: dict[tuple[int, int], str], most: int, remedy: str = "") -> list[Finding]:
        """`pairs` have a remark each, and are listed in the place of the fault's braces."""
        shown = listing((f"{names[a]}–{names[b]}{remark}" for (a, b), remark in pairs.items()), most)
        scans = [names[scan] for pair in pairs for scan in pair]
        return [Finding(code, fault.format(shown), remedy, scans)] if pairs else []

    ends = [] if verdicts is None else list(zip(verdicts.first.tolist(), verdicts.second.tolist(), strict=True))
    weak = {ends[link]: evidence for link, evidence in verdicts.weak.items()} if verdicts else {}
    weak |= {(fit.first, fit.second): fit.evidence for fit in found.doubtful} if found else {}
    hanging = [(a, b) for a, b in weak if frames[a] == frames[b] and tied[a] != tied[b]]
    fault = "scans hang on doubtful links; look at the clouds there, for moved objects or a wrong fit: {}"
    yield from about("links-doubtful", fault, {pair: f" ({weak[pair].in_words})" for pair in hanging}, 3)
    fault = "the clouds do not fit at their starting poses but do elsewhere, so the poses were overruled for {}"
    overruled = {(fit.first, fit.second): "" for fit in found.overruling} if found else {}
    yield from about("poses-overruled", fault, overruled, 6)
    if verdicts is None:
        return
    restless = np.flatnonzero(verdicts.used & ~verdicts.sliding & ~verdicts.refined.settled)
    yield from about("links-unsettled", "the matches of {} had not settled", {ends[link]: "" for link in restless}, 6)
    model, remedy = verdicts.scans.models.common, "a scan may be distorted"
    if not model.has(SCALE):
        remedy = "if the scans differ in scale, use model: similarity"
    if not model.has(TILTS):
        remedy = "if the scans are not level, use model: rigid"
    fault = "the surfaces lie apart by far more than their noise, and could fit better: {}"
    strained = {ends[link]: f" (gap {links[link].gap:.3g})" for link in verdicts.strained}
    yield from about("links-strained", fault, strained, 3, remedy)


def _refine_and_judge(
    scans: Scans, placement: Placement, fitted: set[tuple[int, int]] | None
) -> tuple[Placement, Verdicts | None]:
    """The placement refined, in the groups that its links hold together."""
    refined = refine(scans, placement.poses(scans.models), placement.frames, fitted)
    if refined is None:
        return replace(placement, frames=np.arange(len(scans))), None
    verdicts = Verdicts(scans, refined)
    return Placement.of(refined.poses, verdicts.groups), verdicts


def _place(scans: Scans, start: Placement, tied: Placement) -> tuple[Placement, Verdicts | None, Searched | None]:
    """Starting poses are believed where the clouds bear them out. Everywhere else the search has its say first."""
    placement, verdicts = _refine_and_judge(scans, start, set())
    sure = replace(placement, frames=placement.frames if verdicts is None else verdicts.strict).merged_with(tied)
    found = None
    if len(np.unique(sure.frames)) > 1:
        upheld = replace(placement, frames=np.arange(len(scans)) if verdicts is None else verdicts.upheld)
        # Files without a pose often store the identity, which is no opinion.
        stated = ~np.isclose(start.matrices[:, :3, :3], np.eye(3)).all(axis=(1, 2))
        opinion = start if stated.any() else replace(start, frames=np.arange(len(scans)))
        found = search(scans, sure, opinion, upheld)
        start = found.placement.merged_with(placement)
        if not np.array_equal(found.placement.frames, sure.frames):
            fitted = set(found.joined)
            if verdicts is not None:
                sound = verdicts.used & (verdicts.strict[verdicts.first] == verdicts.strict[verdicts.second])
                fitted |= set(zip(verdicts.first[sound].tolist(), verdicts.second[sound].tolist(), strict=True))
            placement, verdicts = _refine_and_judge(scans, start, fitted)
    held = placement.merged_with(tied)
    if (
        verdicts is not None
        and verdicts.used.any()
        and (held.frames[verdicts.first] != held.frames[verdicts.second]).any()
    ):
        # A scan that does not belong has been pulling on the others. Its links stay on record.
        astray = verdicts
        placement, verdicts = _refine_and_judge(scans, held, None)
        if verdicts is None:
            return replace(placement, frames=astray.groups), astray, found
        verdicts.earlier = astray
    return placement, verdicts, found


def _reasons(names: list[str], placement: Placement, links: list[CloudLink], found: Searched | None) -> dict[int, str]:
    """For each scan, why its group would be apart from the rest."""
    reasons: dict[int, str] = {}
    frame_of = dict(zip(names, placement.frames.tolist(), strict=True))
    outward: dict[int, list[CloudLink]] = {}
    for link in links:
        if frame_of[link.first] != frame_of[link.second]:
            for end in (link.first, link.second):
                outward.setdefault(frame_of[end], []).append(link)
    for frame in np.unique(placement.frames).tolist():
        members = np.flatnonzero(placement.frames == frame).tolist()
        subject = (
            "its cloud"
            if len(members) == 1
            else f"its group of {len(members)} clouds ({listing(names[scan] for scan in members)})"
        )
        best = max(outward.get(frame, []), key=lambda link: (link.sliding, sum(link.overlap or ())), default=None)
        rivals = [found.ambiguous[scan] for scan in members if scan in found.ambiguous] if found else []
        if best is not None and best.sliding:
            reason = (
                f"is sliding on the link {best.first}–{best.second}: a plane or a corridor leaves a "
                f"{best.weakest_motion or 'motion'} free; add a target, or a scan that sees more"
            )
        elif rivals:
            reason = f"fits in two places, {rivals[0]:.3g} apart, about equally well; give starting poses or targets"
        else:
            at_start = (
                f" (at its starting pose, on {best.first}–{best.second}, {best.rejected})"
                if best is not None and best.rejected
                else ""
            )
            reason = (
                f"fits nowhere among the other clouds{at_start}; "
                "check that it overlaps them and has their unit, or give starting poses or targets"
            )
        reasons |= dict.fromkeys(members, f"{subject} {reason}")
    return reasons
