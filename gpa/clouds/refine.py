"""Joint refinement: match all overlaps, adjust all scans at once, shrink the search, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLinks, relative
from gpa.adjustment.problem import Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.clouds.matching import Evidence, Matches, Round, both_ways, choose, examine, match
from gpa.clouds.overlap import nearby_pairs, overlaps, worth_matching
from gpa.clouds.scans import Scans, components
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, times, transposed
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous

T = TypeVar("T")

# The first search radius, as a share of a scan's radius, and the last coarse one, in sample spacings.
FIRST_RADIUS, _LAST_COARSE_RADIUS = 0.2, 1.5
_FIRST_WIDTH = 1 / 3  # of the fine rounds' robust weight, in sample spacings
_SHRINK, _FINE_SHRINK = 0.55, 0.35
_MOST_ROUNDS = 30
# Matches a scan in one round, and the fewest for one direction of a link.
_COARSE_BUDGET, _FINE_BUDGET, _FEWEST_SAMPLES = 800, 3200, 80
# Each link also holds its scans where they are, this weakly, so that a plane alone cannot slide away.
_ANCHOR = 1e-4
# A link is matched again if it has moved by more than this share of its robust weight's width.
_SETTLED = 0.25


@dataclass(frozen=True)
class Refined:
    poses: Poses
    first: Ints
    second: Ints
    evidence: Evidence  # the first scans as targets, then the second
    settled: Bools  # by link

    @property
    def usual_gap(self) -> float:
        """In the world's unit."""
        return float(np.median(self.evidence.gap * self.poses.scale[np.concatenate([self.first, self.second]), 0]))


def _joined(parts: list[T], order: Ints) -> T:
    """The workers' results as one, in the order of the directed links."""
    first: Any = parts[0]
    if is_dataclass(first):
        return type(parts[0])(*(_joined([getattr(part, each.name) for part in parts], order) for each in fields(first)))
    return cast(T, np.concatenate(cast(Any, parts))[order])


class _Stage:
    """The overlapping pairs at some poses, each matched both ways. Lengths are in the world's unit."""

    def __init__(self, scans: Scans, poses: Poses, frames: Ints, *, coarse: bool) -> None:
        self.scans, self.poses, self.coarse = scans, poses, coarse
        first, second = nearby_pairs(scans.sketches, homogeneous(poses.linear, poses.position), frames)
        overlap = overlaps(scans.sketches, poses, first, second).max(axis=0, initial=0.0)
        rows = worth_matching(first, second, overlap, len(frames), scans.settings.min_overlap / (1 + coarse))
        self.first, self.second, count = first[rows], second[rows], len(rows)
        self.targets, self.sources = (
            np.concatenate([self.first, self.second]),
            np.concatenate([self.second, self.first]),
        )
        budget = (_COARSE_BUDGET if coarse else _FINE_BUDGET) * len(np.unique(self.targets))
        self.samples = max(budget // max(2 * count, 1), _FEWEST_SAMPLES)
        self.spacing = self._of_links(scans.spacings)
        self.noise = self._of_links(scans.noises)
        self.chosen = [np.arange(min(self.samples, len(scans.sketches[source].points))) for source in self.sources]
        if not coarse:
            self._choose_samples()
        self.links = CloudLinks.between(self.first, self.second, len(frames))
        groups = Groups(components(len(frames), self.first, self.second), len(frames))
        held = np.lexsort((scans.models.unknowns, groups.index))[groups.starts[groups.counts > 0]]
        self.problem = Problem.of_scans(self.links, scans.models, held)

    def _of_links(self, by_scan: Floats) -> Floats:
        in_world = by_scan * self.poses.scale[:, 0]
        return np.maximum(in_world[self.first], in_world[self.second])

    def _by_target(self, directed: Ints) -> list[tuple[int, Ints]]:
        groups = Groups(self.targets[directed], len(self.scans))
        return [(target, directed[groups.rows_of(target)]) for target in np.flatnonzero(groups.counts).tolist()]

    def _choose_samples(self) -> None:
        matrices, sketches = relative(self.poses, self.targets, self.sources), self.scans.sketches
        for target, rows in self._by_target(np.arange(len(self.targets))):
            found = choose(
                sketches[target], [sketches[source] for source in self.sources[rows]], matrices[rows], self.samples
            )
            for row, chosen in zip(rows.tolist(), found, strict=True):
                self.chosen[row] = chosen

    def run(self, function: Callable[..., T], links: Ints, radius: Floats, width: Floats) -> T:
        """One task for each target scan."""
        matrices, count = relative(self.poses, self.targets, self.sources), len(self.first)
        groups, tasks = self._by_target(np.concatenate([links, links + count])), []
        for target, rows in groups:
            scale = self.poses.scale[target, 0]
            how = Round(radius[rows % count] / scale, width[rows % count] / scale, self.coarse)
            sources = [self.scans.sketch_handles[source] for source in self.sources[rows]]
            tasks.append(
                (self.scans.surfaces[target], sources, matrices[rows], [self.chosen[row] for row in rows], how)
            )
        results = self.scans.executor.map("Matching clouds", function, tasks)
        return _joined(results, np.argsort(np.concatenate([rows for _, rows in groups])))

    def rematch(self, links: Ints, radius: Floats, width: Floats) -> Floats:
        """Match some links anew and adjust all scans. Returns the width that those links' residuals call for."""
        matches: Matches = self.run(match, links, radius, width)
        first, second, terms = self.first[links], self.second[links], self.poses.model.terms
        moments = both_ways(matches.moments, relative(self.poses, first, second))
        metric = np.where(np.arange(7) < 3, 1.0, self.scans.radii[first, None] ** 2)
        strength = np.einsum("nii->n", moments[:, :3, :3]) + (self.poses.scale[first, 0] / self.spacing[links]) ** 2
        moments[:, :7, :7] += np.eye(7) * (_ANCHOR * strength[:, None] * metric)[:, None]
        lower = np.linalg.cholesky(moments[:, terms][:, :, terms])
        self.links.whiten[np.ix_(links, np.arange(len(terms)), terms)] = transposed(lower)
        self.links.whitened_twist[links, : len(terms)] = np.linalg.solve(lower, moments[:, terms, 7:])[:, :, 0]
        self.links.second_from_first[links] = relative(self.poses, second, first)
        self.poses = newton(State.at(self.problem, self.poses), tolerance=1e-4, most_iterations=2).state.poses
        return (matches.width.reshape(2, -1) * self.poses.scale[[first, second], 0]).max(axis=0)

    @property
    def moved(self) -> Floats:
        """How far each link has moved since it was last matched."""
        motion = (relative(self.poses, self.first, self.second) @ self.links.second_from_first - np.eye(4))[:, :3]
        shift = lengths(times(motion[:, :, :3], self.scans.middles[self.first]) + motion[:, :, 3])
        turn = self.scans.radii[self.first] * lengths(motion[:, :, :3].reshape(-1, 9)) / 2
        return (shift + turn) * self.poses.scale[self.first, 0]


def _draw_together(stage: _Stage, first_radius: float) -> None:
    """Samples against samples. Each link's search shrinks as soon as that link has stopped moving."""
    last = _LAST_COARSE_RADIUS * stage.spacing
    radius, links = np.maximum(first_radius, last), np.arange(len(last))
    for _ in range(_MOST_ROUNDS):
        if not len(links):
            break
        stage.rematch(links, radius, radius / 4)
        moved, before = stage.moved, radius
        radius = np.where(moved < radius / 4, np.maximum(_SHRINK * radius, last), radius)
        links = np.flatnonzero((radius < before) | (moved > _SETTLED * radius / 2))


def _tighten(stage: _Stage, first_width: float) -> tuple[Floats, Bools]:
    """Samples against all points, with ever narrower weights. Returns each link's width, and which have settled."""
    width, natural, links = first_width * stage.spacing, stage.noise.copy(), np.arange(len(stage.first))
    for _ in range(_MOST_ROUNDS):
        if not len(links):
            break
        natural[links] = np.maximum(stage.rematch(links, stage.spacing, width), stage.noise[links])
        moved = stage.moved
        # Most matches may lie on a floor that already fits, so the weights must not narrow while a wall still moves.
        narrowing = (width > natural) & (moved < width / 2)
        width = np.where(narrowing, np.maximum(_FINE_SHRINK * width, natural / 2), width)
        links = np.flatnonzero(narrowing | (moved > _SETTLED * np.maximum(width, natural)))
    return width, ~np.isin(np.arange(len(width)), links)


def refine(scans: Scans, poses: Poses, frames: Ints, *, is_close: bool) -> Refined | None:
    """`frames` says which scans' poses share a frame. Returns None where no two scans overlap.

    Poses that are close already skip the wide search, which could only draw them to the other face of a wall.
    """
    if not is_close:
        stage = _Stage(scans, poses, frames, coarse=True)
        usual = FIRST_RADIUS * float(np.median(scans.radii * poses.scale[:, 0]))
        _draw_together(stage, scans.settings.search_radius or usual)
        poses = stage.poses
    stage = _Stage(scans, poses, frames, coarse=False)
    if not len(stage.first):
        return None
    width, settled = _tighten(stage, _FIRST_WIDTH / (3 if is_close else 1))
    evidence = stage.run(examine, np.arange(len(width)), stage.spacing, width)
    return Refined(stage.poses, stage.first, stage.second, evidence, settled)
