"""From clouds to terms of the adjustment: prepare, place, refine, judge."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink, CloudTerms, LinkTerms
from gpa.adjustment.survey import Survey
from gpa.clouds.refine import refine
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.search import Searched, contradicted, search
from gpa.clouds.settings import Matching
from gpa.clouds.surface import FEWEST_POINTS, Chunks, prepare, sketch_of
from gpa.clouds.verdicts import Verdicts
from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Ints
from gpa.geometry.transform import Model
from gpa.network.union import sequential_union
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor


@dataclass(frozen=True)
class Source:
    chunks: Chunks
    key: str = ""  # names its content, for the cache


def match_clouds(
    survey: Survey, sources: Mapping[str, Source], settings: Matching, executor: Executor, cache: Cache
) -> CloudTerms:
    if (survey.models == Model.affine).any():
        raise InputError(
            "model: affine is not offered for matching clouds; use similarity, or ties with match_clouds: false"
        )
    numbers = np.array([scan for scan, name in enumerate(survey.names.scans) if name in sources], np.intp)
    names = [survey.names.scans[scan] for scan in numbers]
    start, tied = _start(survey)
    start = Placement(start.matrices[numbers], start.frames[numbers])
    key = (
        [sources[name].key for name in names],
        names,
        numbers,
        survey.models,
        start.matrices,
        start.frames,
        tied,
        astuple(settings),
    )
    return cache.call(
        key,
        _matched,
        [sources[name] for name in names],
        names,
        numbers,
        survey.models[numbers],
        start,
        tied[numbers],
        settings,
        executor,
        cache,
    )


def _start(survey: Survey) -> tuple[Placement, Ints]:
    """Where the ties and the starting poses put the scans; and the groups that the ties alone hold together.

    Control comes in only where it joins islands, so that elsewhere a change to it leaves the matches as they were.
    """
    everything = np.ones(survey.observations, bool)
    union = sequential_union(survey.sightings(np.arange(len(survey.ties))))
    tied = Placement(union.group_from_scan, union.group)
    if survey.control is not None and union.group.any():
        try:
            seed = survey.seed(everything)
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


def _matched(
    sources: list[Source],
    names: list[str],
    numbers: Ints,
    models: Ints,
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
    reasons = {
        int(
            numbers[index]
        ): f"its cloud shows too little surface to match (it needs at least {FEWEST_POINTS} points close together)"
        for index, sketch in enumerate(sketches)
        if sketch is None
    }
    if not usable:
        return CloudTerms.none(reasons)
    keys = [f"{sources[index].key} {astuple(settings)}" for index in usable]
    sketches, surfaces, handles, names = (
        [each[index] for index in usable] for each in (sketches, surfaces, handles, names)
    )
    scans = Scans(sketches, surfaces, handles, keys, models[usable], settings, executor, cache)
    to_centres = np.tile(np.eye(4), (len(scans), 1, 1))
    to_centres[:, :3, 3] = scans.centres
    start = Placement(start.matrices[usable] @ to_centres, start.frames[usable])
    placement, verdicts, found = _placed(scans, start, Placement(start.matrices, tied[usable]))

    numbers = numbers[usable]
    links = [] if verdicts is None else verdicts.described(names)
    doubts = (
        []
        if verdicts is None
        else [(verdicts.first[link], verdicts.second[link], evidence) for link, evidence in verdicts.weak.items()]
    )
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
        doubts += [(fit.first, fit.second, fit.evidence) for fit in found.doubtful]
    reasons |= {int(numbers[scan]): reason for scan, reason in _reasons(names, placement, links, found).items()}
    held = {
        f"{names[first]}–{names[second]}": evidence
        for first, second, evidence in doubts
        if placement.frames[first] == placement.frames[second] and tied[usable][first] != tied[usable][second]
    }
    warnings = []
    if held:
        worst = listing((f"{pair} ({evidence.in_words})" for pair, evidence in held.items()), 3)
        warnings.append(
            f"scans hang on doubtful links; look at the clouds there, for moved objects or a wrong fit: {worst}"
        )
    if found is not None and found.overruling:
        pairs = listing(f"{names[fit.first]}–{names[fit.second]}" for fit in found.overruling)
        warnings.append(
            f"the clouds do not fit at their starting poses but do elsewhere, so the poses were overruled for {pairs}"
        )
    if (
        verdicts is not None
        and (restless := np.flatnonzero(verdicts.used & ~verdicts.sliding & ~verdicts.refined.settled)).size
    ):
        warnings.append(
            f"the matches of {listing(f'{links[link].first}–{links[link].second}' for link in restless)} "
            "had not settled"
        )
    if verdicts is not None:
        warnings += _strain(verdicts, links)
    contents = Counter(source.key for source in sources if source.key)
    if copies := [name for name, index in zip(names, usable, strict=True) if contents[sources[index].key] > 1]:
        warnings.append(f"the clouds of {listing(copies)} are copies of one another, so their fit proves nothing")
    terms = LinkTerms.none() if verdicts is None else verdicts.terms.only(np.arange(len(verdicts.terms)), numbers)
    from_files = placement.matrices @ np.linalg.inv(to_centres)
    return CloudTerms(
        numbers,
        scans.centres,
        scans.radii,
        float(np.median(scans.noises)),
        placement.frames,
        from_files,
        terms,
        links,
        reasons,
        warnings,
    )


def _strain(verdicts: Verdicts, links: list[CloudLink]) -> list[str]:
    strained = [links[link] for link in verdicts.strained]
    if not strained:
        return []
    remedy = {
        Model.levelled: "if the scans are not level, use model: rigid",
        Model.rigid: "if the scans differ in scale, use model: similarity",
    }.get(Model(verdicts.scans.models.min()), "a scan may be distorted")
    pairs = listing((f"{link.first}–{link.second} (gap {link.gap:.3g})" for link in strained), 3)
    return [f"the surfaces lie apart by far more than their noise, and could fit better: {pairs}; {remedy}"]


def _judged(
    scans: Scans, placement: Placement, fitted: set[tuple[int, int]] | None
) -> tuple[Placement, Verdicts | None]:
    """The placement refined, in the groups that its links hold together."""
    refined = refine(scans, placement.poses(scans.models), placement.frames, fitted)
    if refined is None:
        return replace(placement, frames=np.arange(len(scans))), None
    verdicts = Verdicts(scans, refined)
    return Placement.of(refined.poses, verdicts.groups), verdicts


def _placed(scans: Scans, start: Placement, tied: Placement) -> tuple[Placement, Verdicts | None, Searched | None]:
    """Starting poses are believed where the clouds bear them out. Everywhere else the search has its say first."""
    placement, verdicts = _judged(scans, start, set())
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
            placement, verdicts = _judged(scans, start, fitted)
    held = placement.merged_with(tied)
    if (
        verdicts is not None
        and verdicts.used.any()
        and (held.frames[verdicts.first] != held.frames[verdicts.second]).any()
    ):
        # A scan that does not belong has been pulling on the others. Its links stay on record.
        astray = verdicts
        placement, verdicts = _judged(scans, held, None)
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
