"""Placing scans from their shapes: try the likely pairs, choose among all fits so far, and try more where needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLinks
from gpa.adjustment.problem import Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.clouds.assembly import assemble
from gpa.clouds.joins import Assembly, agrees
from gpa.clouds.overlap import nearby_pairs, overlaps
from gpa.clouds.pool import Pool
from gpa.clouds.scans import Placement, Scans, components
from gpa.clouds.witnesses import LEAST_SCORE, STRONG, Fit, Merit
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.geometry.transform import moved

# Partners for a group, round by round. A group that hangs on a weak join looks for a better one in the first rounds.
_TRIES, _ROUNDS_FOR_WEAK_JOINS = (3, 6, 12, 24), 2
_SHORTEST_LOOP = 6  # in joins


@dataclass(frozen=True)
class Searched:
    placement: Placement
    ruled_out: list[Fit]  # strong fits within a group that the placement does not agree with
    two_places: dict[int, tuple[Fit, Fit]]
    unproven: list[Fit]  # between groups, the best first: good enough to join them anywhere else
    sliding: list[tuple[int, int]]  # pairs whose best fit slides
    overruled: list[int]  # scans that were not left at their starting poses


def search(
    scans: Scans,
    given: Placement,
    start: Placement,
    refined: Placement,
    links: Sequence[tuple[int, int]],
    doubted: set[int],
) -> Searched:
    """The groups of `given` are certain. `start` has the starting poses, and `refined` the `links` that they led to."""
    pool = Pool(scans, start, _beside_others(scans, start) - doubted)
    pool.witnesses.learn_from_poses(links, (refined.between(*pair) for pair in links))
    pool.try_poses(refined, [(a, b) for a, b in links if given.frames[a] != given.frames[b]])
    assembly, alike = assemble(pool, given), pool.likeness()
    suspects: set[int] = set()
    for done, tries in enumerate(_TRIES):
        groups = assembly.placement.frames
        if done < _ROUNDS_FOR_WEAK_JOINS:
            for fit in _agreeing(pool, assembly):
                if fit.is_as_posed and pool.witnesses.case(fit).is_suspect:
                    suspects |= {fit.first, fit.second}
            groups = assembly.strongly_held(suspects)
        if pairs := _next_pairs(alike, scans.steps_apart, groups, pool.tried, tries):
            pool.try_pairs(pairs)
            assembly = assemble(pool, given)
    pool.try_pairs(_loop_ends(scans, assembly, pool.tried))

    placement, frames = assembly.placement, assembly.placement.frames
    agreeing = _agreeing(pool, assembly)
    held = {(fit.first, fit.second) for fit in agreeing}
    within = [fit for fit in pool.fits if frames[fit.first] == frames[fit.second]]
    ruled_out = [fit for fit in within if fit.score > STRONG and (fit.first, fit.second) not in held]
    placement = _close_loops(scans, placement, given, agreeing)
    between = [
        pool.witnesses.case(fit)
        for fit in pool.fits
        if frames[fit.first] != frames[fit.second] and fit.score >= LEAST_SCORE
    ]
    unproven = [
        case.fit for case in sorted(between, key=lambda case: -case.weight) if case.can_join and not case.is_flawed
    ]
    return Searched(
        placement, ruled_out, assembly.two_places, unproven, pool.sliding, _overruled(pool, placement, agreeing)
    )


def _beside_others(scans: Scans, start: Placement) -> set[int]:
    """Scans whose starting poses put them against others, if only wall to wall.

    Unless the clouds doubt such a pose, it is not overruled: a fit elsewhere is likelier to be with a twin.
    """
    first, second = nearby_pairs(scans.sketches, start.matrices, start.frames)
    touching = (
        overlaps(scans.sketches, start.poses(scans.models), first, second).max(axis=0) > scans.settings.min_overlap
    )
    return {*first[touching].tolist(), *second[touching].tolist()}


def _agreeing(pool: Pool, assembly: Assembly) -> list[Fit]:
    """Of each pair, the best fit that the assembly agrees with."""
    placement, best = assembly.placement, dict[tuple[int, int], Fit]()
    for fit in sorted(pool.fits, key=lambda fit: -fit.score):
        pair, is_within = (fit.first, fit.second), placement.frames[fit.first] == placement.frames[fit.second]
        is_usable = fit.holds and is_within and pair not in best and pool.witnesses.case(fit).is_good
        if is_usable and agrees(pool.scans, assembly, placement, fit):
            best[pair] = fit
    return list(best.values())


def _next_pairs(
    alike: Floats, order: Ints, groups: Ints, tried: set[tuple[int, int]], tries: int
) -> list[tuple[int, int]]:
    """For each group but the largest, its likeliest partners: a number that does not grow with the job."""
    labels, sizes = np.unique(groups, return_counts=True)
    pairs: set[tuple[int, int]] = set()
    for label, size in zip(labels.tolist(), sizes.tolist(), strict=True):
        if size == sizes.max() and (sizes == size).sum() == 1:
            continue
        inside, outside = np.flatnonzero(groups == label), np.flatnonzero(groups != label)
        among = np.ix_(inside, outside)
        # The nearest in the order taken and the most alike take turns.
        ranks = [np.argsort(np.argsort(each, axis=None, kind="stable")) for each in (order[among], -alike[among])]
        best = np.argsort(np.minimum(*ranks), kind="stable")[: tries * min(size, 4)]
        pairs |= set(
            map(tuple, np.sort([inside[best // len(outside)], outside[best % len(outside)]], axis=0).T.tolist())
        )
    return sorted(pairs - tried)


def _loop_ends(scans: Scans, assembly: Assembly, tried: set[tuple[int, int]]) -> list[tuple[int, int]]:
    """For each scan, the nearest one that is joined to it only the long way round."""
    placement = assembly.placement
    middles, pairs = moved(placement.matrices, scans.middles), set()
    for scan in range(len(scans)):
        joined = nx.single_source_shortest_path_length(assembly.joins, scan, _SHORTEST_LOOP)
        distances = np.where(placement.frames == placement.frames[scan], lengths(middles - middles[scan]), np.inf)
        distances[list(joined)] = np.inf
        if distances.min() < scans.radii[scan] * np.cbrt(np.linalg.det(placement.matrices[scan])):
            pairs.add((min(scan, other := int(distances.argmin())), max(scan, other)))
    return sorted(pairs - tried)


def _close_loops(scans: Scans, placement: Placement, given: Placement, fits: list[Fit]) -> Placement:
    """Spread each loop's misclosure over its fits. The given groups are held together as they are."""
    if not fits:
        return placement
    firsts = np.unique(given.frames, return_index=True)[1][np.unique(given.frames, return_inverse=True)[1]]
    bonds = [
        Fit(first, scan, placement.between(first, scan), Merit(STRONG, STRONG, 0.0, 0.0, 0.0, False))
        for scan, first in enumerate(firsts)
        if first != scan
    ]
    fits = fits + bonds
    first, second = np.transpose([(fit.first, fit.second) for fit in fits])
    links = CloudLinks.between(first, second, len(scans))
    links.second_from_first[:] = np.linalg.inv([fit.first_from_second for fit in fits])
    levers = np.where(np.arange(7) < 3, 1.0, scans.radii[first, None]) / scans.spacings[first, None]
    links.whiten[:] = np.eye(7) * (levers * np.sqrt([fit.merit.support for fit in fits])[:, None])[:, None, :]
    problem = Problem.of_scans(links, scans.models, placement.anchors(scans.models))
    return Placement.of(
        newton(State.at(problem, placement.poses(scans.models)), tolerance=1e-4).state.poses, placement.frames
    )


def _overruled(pool: Pool, placement: Placement, fits: list[Fit]) -> list[int]:
    """In each group, the scans with starting poses that lie otherwise than most of them do."""
    posed = [fit for fit in fits if pool.start.frames[fit.first] == pool.start.frames[fit.second]]
    upheld = [
        (fit.first, fit.second) for fit in posed if pool.is_as_posed(fit.first, fit.second, fit.first_from_second)
    ]
    parts = components(len(pool.scans), *np.reshape(upheld, (-1, 2)).T.astype(np.intp))
    # Of two lone scans, the later one is said to have moved.
    size = np.bincount(parts)[parts] - np.arange(len(parts)) / len(parts) * (np.bincount(parts)[parts] == 1) / 2
    smaller = {
        min(fit.first, fit.second, key=lambda scan: size[scan])
        for fit in posed
        if parts[fit.first] != parts[fit.second]
    }
    return np.flatnonzero(np.isin(parts, parts[sorted(smaller)])).tolist()
