"""Placing scans that have no starting pose: try likely pairs, and grow the union from the most trusted fit.

A fit joins two groups only if the other overlaps that it implies bear it out, and no other fit is nearly as good.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpa.clouds.agreement import Agreement, agreement
from gpa.clouds.features import keypoints, likeness, summary, vocabulary
from gpa.clouds.guesses import separation
from gpa.clouds.pairs import SAME, candidates, tightened
from gpa.clouds.scans import Placement, Scans
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.geometry.models.model import SCALE, TILTS

# Keypoint spacings, in sample spacings. The finer one is tried only for the scans that are left.
_FEATURE_SPACINGS = (1.5, 1.0)
_FIRST_TRIES, _MOST_TRIES = 3, 48  # partners for a scan
_PATIENCE = 24
_COMPELLING, _CONVINCING, _DOUBTFUL = range(3)
_WITNESSES = 3
# Two fits are the same if they differ by less than this share of a scan's radius: chains drift.
_DRIFT = 0.35
_MOST_RIVALS = 4
_BRIEFLY = ((3.0, 100), (2.0, 150))


@dataclass(frozen=True)
class Fit:
    first: int
    second: int
    first_from_second: Floats
    evidence: Agreement  # of one pose


@dataclass
class Searched:
    placement: Placement
    start: Placement  # where the starting poses and the ties put the scans
    upheld: Placement  # the same, in the groups whose clouds fit there, if only sliding
    fits: list[Fit] = field(default_factory=list)  # every one that was plausible
    doubtful: list[Fit] = field(default_factory=list)  # taken, though the scans contradict each other a little
    joined: list[tuple[int, int]] = field(default_factory=list)
    overruling: list[Fit] = field(default_factory=list)  # taken against the starting poses
    ambiguous: dict[int, float] = field(default_factory=dict)  # by scan: how far apart its rival places are
    sliding: list[tuple[int, int]] = field(default_factory=list)  # pairs whose best fit slides


def search(scans: Scans, placement: Placement, start: Placement, upheld: Placement) -> Searched:
    found = Searched(placement, start, upheld)
    usual = float(np.median(scans.spacings))
    for level, factor in enumerate(_FEATURE_SPACINGS):
        if _is_whole(found):
            break
        size = (scans.settings.feature_spacing or _FEATURE_SPACINGS[0] * usual) * factor / _FEATURE_SPACINGS[0]
        # Scans with a free scale are compared at sizes in proportion to their own extent.
        sizes = size * (scans.radii / np.median(scans.radii) if scans.models.widest.has(SCALE) else np.ones(len(scans)))
        levelled = not scans.models.widest.has(TILTS)
        features = scans.executor.keep(
            "Describing clouds",
            keypoints,
            [(each, own, levelled) for each, own in zip(scans.sketch_handles, sizes, strict=True)],
        )
        alike = _likeness(scans, features)
        tried: set[tuple[int, int]] = set()
        tries = _FIRST_TRIES
        while not _is_whole(found) and tries <= _MOST_TRIES >> 2 * level:
            _try_pairs(scans, found, features, sizes, _next_pairs(alike, found.placement.frames, tried, tries))
            # A middling fit waits until more pairs have had their chance to offer a better one.
            _grow(scans, found, _COMPELLING if level == 0 and tries < _PATIENCE else _CONVINCING)
            tries *= 2
    _grow(scans, found, _DOUBTFUL)
    return found


def _is_whole(found: Searched) -> bool:
    return len(np.unique(found.placement.frames)) == 1


def _likeness(scans: Scans, features: list[Any]) -> Floats:
    words = scans.executor.map("Describing clouds", vocabulary, [(features[:: len(features) // 50 + 1],)])[0]
    return likeness(scans.executor.map("Describing clouds", summary, [(each, words) for each in features]))


def _next_pairs(alike: Floats, frames: Ints, tried: set[tuple[int, int]], tries: int) -> list[tuple[int, int]]:
    """For each group but the largest, its most alike untried partners: a number that does not grow with the job."""
    labels, sizes = np.unique(frames, return_counts=True)
    pairs = []
    for label, size in zip(labels.tolist(), sizes.tolist(), strict=True):
        if size == sizes.max() and (sizes == size).sum() == 1:
            continue
        inside, outside = np.flatnonzero(frames == label), np.flatnonzero(frames != label)
        order = np.argsort(-alike[np.ix_(inside, outside)], axis=None, kind="stable")[: 2 * tries * min(size, 3)]
        ends = np.sort([inside[order // len(outside)], outside[order % len(outside)]], axis=0).T.tolist()
        wanted = ends[:tries] if tries == _FIRST_TRIES else ends
        new = [pair for pair in map(tuple, wanted) if pair not in tried][: tries * min(size, 3)]
        tried.update(new)
        pairs += new
    return pairs


def _try_pairs(scans: Scans, found: Searched, features: list[Any], sizes: Floats, pairs: list[tuple[int, int]]) -> None:
    tasks = [
        (scans.sketch_handles[a], scans.sketch_handles[b], features[a], features[b], scans.model_of(a, b))
        for a, b in pairs
    ]
    keys = [
        (scans.keys[a], scans.keys[b], sizes[a], sizes[b], task[-1].name, scans.models.widest.name)
        for (a, b), task in zip(pairs, tasks, strict=True)
    ]
    results = scans.executor.map(
        "Searching for overlaps",
        scans.cache.call,
        [(key, candidates, *task) for key, task in zip(keys, tasks, strict=True)],
    )
    for (first, second), result in zip(pairs, results, strict=True):
        if result.agreement.slides[0]:
            found.sliding.append((first, second))
        for row in np.flatnonzero(result.agreement.is_plausible).tolist():
            found.fits.append(Fit(first, second, result.target_from_source[row], result.agreement[row]))


def _meets(evidence: Agreement, demand: int) -> bool:
    return any((evidence.is_compelling, evidence.is_convincing, evidence.is_substantial)[: demand + 1])


def _grow(scans: Scans, found: Searched, demand: int) -> None:
    """Join groups by the best fits first, down to those that meet the demand."""
    fits = sorted(found.fits, key=lambda fit: (not fit.evidence.is_convincing, -fit.evidence.merit))
    refused: set[tuple[int, int, int]] = set()
    joined = True
    while joined:
        joined = False
        for index, fit in enumerate(fits):
            frames = found.placement.frames
            sizes = int((frames == frames[fit.first]).sum()), int((frames == frames[fit.second]).sum())
            if frames[fit.first] == frames[fit.second] or (index, *sizes) in refused:
                continue
            if not _meets(fit.evidence, demand):
                continue
            if _join(scans, found, fit, fits, demand):
                joined = True
            else:
                refused.add((index, *sizes))  # worth another look once either group has grown


def _join(scans: Scans, found: Searched, fit: Fit, fits: list[Fit], demand: int) -> bool:
    before = found.placement
    after = before.joined(fit.first, fit.second, fit.first_from_second)
    if _departs(scans, found.upheld, after, before, fit):
        return False
    # Only the best of evidence overrules a starting pose.
    overrules = _departs(scans, found.start, after, before, fit)
    evidence = _witnessed(scans, before, after, fit)
    if not _meets(evidence, _COMPELLING if overrules else demand):
        return False
    ends, others = {before.frames[fit.first], before.frames[fit.second]}, [after]
    for rival in fits:
        if len(others) > _MOST_RIVALS or {before.frames[rival.first], before.frames[rival.second]} != ends:
            continue
        apart = min(_disagreement(scans, other, rival) for other in others)
        if apart > 1 and rival.evidence.rivals(fit.evidence):
            others.append(before.joined(rival.first, rival.second, rival.first_from_second))
            if _witnessed(scans, before, others[-1], rival).rivals(evidence):
                smaller = min(ends, key=lambda frame: ((before.frames == frame).sum(), -frame))
                distance = float(
                    separation(
                        rival.first_from_second[None],
                        after.between(rival.first, rival.second)[None],
                        scans.sketches[rival.second],
                    )[0, 0]
                )
                found.ambiguous |= dict.fromkeys(np.flatnonzero(before.frames == smaller).tolist(), distance)
                return False
    found.placement = after
    found.joined.append((fit.first, fit.second))
    if overrules:
        found.overruling.append(fit)
    if not (evidence.is_clean or (evidence.is_convincing and fit.evidence.is_substantial)):
        found.doubtful.append(replace(fit, evidence=evidence))
    return True


def _departs(scans: Scans, given: Placement, after: Placement, before: Placement, fit: Fit) -> bool:
    """Whether a fit puts two groups otherwise than a given placement does."""
    one, other = (np.flatnonzero(before.frames == before.frames[end]) for end in (fit.first, fit.second))
    for frame in np.intersect1d(given.frames[one], given.frames[other]).tolist():
        first, second = (
            end if given.frames[end] == frame else int(side[given.frames[side] == frame][0])
            for end, side in ((fit.first, one), (fit.second, other))
        )
        if (
            _disagreement(
                scans, given, replace(fit, first=first, second=second, first_from_second=after.between(first, second))
            )
            > 1
        ):
            return True
    return False


def _disagreement(scans: Scans, placement: Placement, fit: Fit) -> float:
    """Above 1 if a fit is not the one that a placement implies."""
    implied = placement.between(fit.first, fit.second)
    tolerance = max(SAME * scans.spacings[fit.first], _DRIFT * scans.radii[fit.first])
    return float(separation(fit.first_from_second[None], implied[None], scans.sketches[fit.second])[0, 0] / tolerance)


def contradicted(scans: Scans, found: Searched, placement: Placement) -> list[Fit]:
    """The pairs whose best fit the loops through the other scans rule out."""
    best: dict[tuple[int, int], Fit] = {}
    for fit in sorted(found.fits, key=lambda fit: fit.evidence.merit):
        if fit.evidence.is_convincing or fit.evidence.is_substantial:
            best[fit.first, fit.second] = fit
    joined = (fit for fit in best.values() if placement.frames[fit.first] == placement.frames[fit.second])
    return [fit for fit in joined if _disagreement(scans, placement, fit) > 1]


def _witnessed(scans: Scans, before: Placement, after: Placement, fit: Fit) -> Agreement:
    """A fit's evidence, with that of the nearest other pairs that it would bring together."""
    one, other = (np.flatnonzero(before.frames == before.frames[end]) for end in (fit.first, fit.second))
    middles = (after.matrices[:, :3, :3] @ scans.middles[:, :, None])[:, :, 0] + after.matrices[:, :3, 3]
    distances = lengths(middles[one, None] - middles[other])
    distances[np.searchsorted(one, fit.first), np.searchsorted(other, fit.second)] = np.inf
    evidence = fit.evidence
    for place in np.argsort(distances, axis=None, kind="stable")[: min(_WITNESSES, distances.size - 1)].tolist():
        first, second = int(one[place // len(other)]), int(other[place % len(other)])
        target, source, model = scans.sketches[first], scans.sketches[second], scans.model_of(first, second)
        implied = after.between(first, second)[None]
        # Tightening takes up the drift of the chain; a pose that runs away shows that they do not overlap.
        nearby = tightened(target, source, implied, model, _BRIEFLY)
        drifted = separation(nearby, implied, source)[0, 0] < SAME * target.spacing
        evidence = evidence.with_witness(agreement(target, source, nearby if drifted else implied, model, 200)[0])
    return evidence
