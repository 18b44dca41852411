"""From clouds to terms of the adjustment: refine the given poses, verify, search where they fail, and verify again."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudTerms
from gpa.adjustment.survey import Survey
from gpa.clouds.explain import TOO_LITTLE_SURFACE, describe_links, doubts_about_links, why_apart
from gpa.clouds.links import Links
from gpa.clouds.patches import match_patches
from gpa.clouds.refine import refine
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.search import Searched, search
from gpa.clouds.verify import check
from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Ints
from gpa.geometry.models.model import STRETCHES
from gpa.geometry.transform import homogeneous
from gpa.network.union import sequential_union

# Each refinement leaves out what the check before it contradicted; little is left after two.
_MOST_REFINEMENTS = 4


def match_clouds(survey: Survey, scans: Scans) -> Survey:
    models = [model for model, _ in survey.models.each()]
    if survey.models.widest.has(STRETCHES):
        remedy = "use similarity, or ties with match_clouds: false"
        raise InputError(f"model: affine is not offered for matching clouds; {remedy}")
    if survey.models.common not in models:
        mixed = listing(model.name for model in models)
        raise InputError(f"model: clouds are not matched under a mixture of {mixed}; give all scans one of them")
    scans = replace(scans, models=survey.models.only(scans.numbers_in(survey.names.scans)))
    reasons = {survey.names.scans.index(name): TOO_LITTLE_SURFACE for name in scans.without_surface}
    if not len(scans):
        return survey.with_clouds(CloudTerms.none(reasons))
    start, tied = _start(survey)
    numbers = scans.numbers_in(survey.names.scans)
    start = Placement(start.matrices[numbers] @ scans.from_centres, start.frames[numbers])
    key = scans.keys, scans.names, numbers, scans.models, start, tied[numbers]
    terms = scans.cache.call(key, _match, scans, numbers, start, Placement(start.matrices, tied[numbers]))
    return survey.with_clouds(replace(terms, reasons=terms.reasons | reasons))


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
    if survey.fixed:
        fixed = Placement(np.tile(np.eye(4), (len(tied.frames), 1, 1)), np.arange(len(tied.frames)))
        for scan in survey.fixed:
            fixed.matrices[scan], fixed.frames[scan] = survey.starting_poses[scan], survey.fixed[0]
        tied = fixed.merged_with(tied)
    posed = Placement(np.tile(np.eye(4), (len(tied.frames), 1, 1)), np.arange(len(tied.frames)))
    for scan, pose in survey.starting_poses.items():
        posed.matrices[scan], posed.frames[scan] = pose, next(iter(survey.starting_poses))
    return tied.merged_with(posed), tied.frames


def _match(scans: Scans, numbers: Ints, start: Placement, tied: Placement) -> CloudTerms:
    placement, links, found = _place(scans, start, tied)
    terms, refined = CloudTerms.none({}).links, []
    if links is not None:
        dense = match_patches(scans, links.refined, links.used, links.gap, links.moments)
        terms, refined = links.terms(dense).renumbered(numbers, numbers[:0]), links.described(dense)
    described = describe_links(scans, placement, refined, found)
    reasons = {int(numbers[scan]): reason for scan, reason in why_apart(scans, placement, described, found).items()}
    sizes = scans.centres, scans.radii, float(np.median(scans.noises))
    from_files = placement.matrices @ np.linalg.inv(scans.from_centres)
    doubts = list(doubts_about_links(scans, links, described, found))
    return CloudTerms(numbers, *sizes, placement.frames, from_files, terms, described, reasons, doubts)


def _place(scans: Scans, start: Placement, tied: Placement) -> tuple[Placement, Links | None, Searched | None]:
    """Starting poses are believed where the clouds bear them out. Everywhere else the search has its say."""
    placement, links = _refine_and_verify(scans, start, None, is_close=False)
    found, doubtful = None, [] if links is None else links.doubtful
    is_sound = all(tied.frames[first] == tied.frames[second] for first, second in doubtful)
    sound = placement if links is None or is_sound else replace(placement, frames=links.beyond_doubt)
    if len(np.unique((given := sound.merged_with(tied)).frames)) > 1:
        # Files without a pose often store the identity, which is no opinion.
        stated = ~np.isclose(start.matrices[:, :3, :3], np.eye(3)).all(axis=(1, 2))
        opinion = start if stated.any() else replace(start, frames=np.arange(len(scans)))
        pairs, doubted = ([], set[int]()) if links is None else (links.pairs, links.doubted)
        found = search(scans, given, opinion, placement, pairs, doubted)
        if not (is_sound and len(np.unique(found.placement.frames)) == len(np.unique(given.frames))):
            placement, links = _refine_and_verify(scans, found.placement, links, is_close=True)
    for _ in range(_MOST_REFINEMENTS):
        held = placement.merged_with(tied)
        if links is None or not links.used.any() or (held.frames[links.first] == held.frames[links.second]).all():
            break
        # A scan that does not belong has been pulling on the others.
        placement, links = _refine_and_verify(scans, held, links, is_close=True)
    return placement, links, found


def _refine_and_verify(
    scans: Scans, placement: Placement, earlier: Links | None, *, is_close: bool
) -> tuple[Placement, Links | None]:
    """The placement refined, in the groups that its links hold together and that nothing contradicts."""
    refined = refine(scans, placement.poses(scans.models), placement.frames, is_close=is_close)
    if refined is None:
        return replace(placement, frames=np.arange(len(scans))), earlier and earlier.all_cut()
    matrices = homogeneous(refined.poses.linear, refined.poses.position)
    links = Links(scans, refined, check(scans, matrices, placement.frames, refined.usual_gap), earlier)
    return Placement(matrices, links.groups), links
