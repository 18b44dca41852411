"""The part of a survey that could be placed, centred and ready for the solvers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpa.adjustment.observations.base import Observations
from gpa.adjustment.observations.sightings import Sightings
from gpa.adjustment.problem import Problem, State, split_by_kind
from gpa.adjustment.solvers.newton import newton
from gpa.adjustment.sparse.structure import Structure
from gpa.adjustment.survey import Survey
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, times, transposed
from gpa.geometry.frame import Frame
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE, TILTS, Model
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous, moved
from gpa.network.seed import STATION_REACH, Seed
from gpa.pairwise.robust import GROSS
from gpa.pairwise.snooping import rounding_variance

# In metres: how exactly control, verticals and scales are brought into the frame.
REDUCED_TO = 1e-6
# Weights, against a sighting's, with which control draws in a drifted seed step by step.
_GENTLE_WEIGHTS = (1e-6, 9e-4)


@dataclass(frozen=True, eq=False)
class Block(Problem):
    survey: Survey
    seed: Seed
    # The survey's numbers for the block's.
    scans: Ints
    points: Ints
    rows: Ints
    centres: Floats  # by scan, in its own frame
    radii: Floats  # the typical distance of each scan's points from its centre, in its own unit
    origin: Floats  # in the world
    start: Poses
    reference: int | None
    datum_kinds: tuple[int, ...]  # those that fix a part of a free network's datum, such as its scale
    control_is_faint: bool = False  # it then holds the datum, and neither bends nor tests anything

    @classmethod
    def of(cls, survey: Survey, seed: Seed, usable: Bools) -> "Block":
        ties, placed = survey.ties, seed.placed
        sighted = np.flatnonzero(usable[: len(ties)] & placed[ties.scan])
        seen = np.bincount(ties.point[sighted], minlength=len(ties.points)) > 0
        scan_number, point_number = np.cumsum(placed) - 1, np.cumsum(seen) - 1
        centres, radii = _centres_and_radii(survey, sighted)
        centres, radii, models = centres[placed], radii[placed], survey.models.only(placed)
        matrices = seed.world_from_scan[placed]

        observations, numbers = _placed_rows(survey, usable, placed, seen)
        free, reference = models.frees, None if seed.reference is None else int(scan_number[seed.reference])
        is_fixed = np.isin(np.flatnonzero(placed), survey.fixed)
        free[is_fixed] = False
        if reference is not None:
            free[reference, models.common.terms if seed.from_reference is None else list(seed.from_reference)] = False
            if seed.from_reference is not None or free[reference].any():  # it then turns and grows about its station
                centres[reference] = stations_in_scans(centres, radii)[reference]
        datum_kinds = []
        for kind, rows in enumerate(observations):
            if not (rows.fixes and len(rows)):
                continue
            by_point = Groups(point_number[ties.point[sighted]], int(seen.sum()))
            points = by_point.median(moved(matrices[scan_number[ties.scan[sighted]]], ties.xyz[sighted]))
            if reference is None or not models.common.has(rows.fixes) or free[reference, rows.fixes].any():
                rows.check(points)
                continue
            # The reference keeps its station, and the network turns or grows about that.
            centres[reference] = stations_in_scans(centres, radii)[reference]
            station, change = moved(matrices[reference], centres[reference]), rows.datum_change(points)
            matrices = homogeneous(change, station - change @ station) @ matrices
            free[reference, rows.fixes] = True
            datum_kinds.append(kind)

        dimension = survey.options.dimension
        free[:, list(models.widest.held_in(dimension))] = False
        positions, free = moved(matrices, centres), free[:, (model := models.widest_with(survey.frame.estimated)).terms]
        origin = np.median(positions, axis=0)
        centred = tuple(rows.centred(centres, origin) for rows in observations)
        problem = centred, models, free, Structure(centred, free, int(seen.sum()))
        in_survey = np.flatnonzero(placed), np.flatnonzero(seen), numbers
        start = _on_their_verticals(
            matrices, centres, stations_in_scans(centres, radii), models, is_fixed, survey.frame
        )
        start = replace(start, position=start.position - origin, model=model)
        datum, shared = (
            (reference, tuple(datum_kinds)),
            _shared_terms(models.frees | is_fixed[:, None], model, survey.frame.estimated),
        )
        return cls(
            *problem,
            survey,
            seed,
            *in_survey,
            centres,
            radii,
            origin,
            start,
            *datum,
            shared=shared,
            dimension=dimension,
        )

    def with_faint_control(self, weight: float, held: Bools, poses: Poses) -> "Block":
        """The control that is not `held` has no weight at all."""
        observations = tuple(
            rows.loosened(weight).weighted(held) if rows.is_datum else rows for rows in self.observations
        )
        return replace(self, observations=observations, start=poses, control_is_faint=True)

    @cached_property
    def is_fixed(self) -> Bools:
        """By scan."""
        return np.isin(self.scans, self.survey.fixed)

    def lacking(self, terms: tuple[int, ...]) -> Bools:
        """By scan: those that could move, but not in these terms of their own."""
        return ~self.models.frees[:, terms[0]] & ~self.is_fixed

    @cached_property
    def is_angular(self) -> Bools:
        """By row."""
        return np.array([rows.is_angular for rows in self.observations])[self.row_kind]

    @cached_property
    def _sighted_weight(self) -> Floats:
        return np.concatenate([rows.softened().weight for rows in self.observations if isinstance(rows, Sightings)])

    @cached_property
    def scan_names(self) -> list[str]:
        return [self.survey.names.scans[scan] for scan in self.scans.tolist()]

    @cached_property
    def point_names(self) -> list[str]:
        return [self.survey.names.points[point] for point in self.points.tolist()]

    @cached_property
    def row_kind(self) -> Ints:
        """Each row's place in `observations`."""
        return np.repeat(np.arange(len(self.observations)), [len(rows) * rows.is_tested for rows in self.observations])

    @cached_property
    def row_ends(self) -> Ints:
        """(3, rows): each row's scan, its point and its second point; −1 for none."""
        ends = np.full((3, len(self.rows)), -1)
        for kind, rows in enumerate(self.observations):
            for place, end in [*enumerate(rows.scans), *enumerate(rows.points, 1)] * rows.is_tested:
                ends[place, self.row_kind == kind] = end.index
        return ends

    @cached_property
    def sighted(self) -> Ints:
        """The rows that join a scan to a point. They make the tie network."""
        return np.flatnonzero((self.row_ends[:2] >= 0).all(axis=0))

    @cached_property
    def by_scan(self) -> Groups:
        """Of the `sighted` rows."""
        return Groups(self.row_ends[0, self.sighted], len(self.scans))

    @cached_property
    def by_point(self) -> Groups:
        return Groups(self.row_ends[1, self.sighted], len(self.points))

    @cached_property
    def row_site(self) -> Ints:
        """The point whose position each row observes. Any other row has a number of its own, beyond the points."""
        alone = (self.row_ends[1] < 0) | (self.row_ends[2] >= 0)
        return np.where(alone, len(self.points) + np.cumsum(alone) - 1, self.row_ends[1])

    def on_site(self, values: Floats | Bools) -> np.ndarray:
        """For each row, the sum of the values of all the rows of its site."""
        return np.bincount(self.row_site, values)[self.row_site]

    @cached_property
    def is_datum(self) -> Bools:
        """By row."""
        return np.array([rows.is_datum for rows in self.observations])[self.row_kind]

    @cached_property
    def is_derived(self) -> Bools:
        """By row."""
        derived = self.survey.derived
        return np.array([*(name in derived for name in self.point_names), False])[self.row_ends[1]]

    @cached_property
    def locates(self) -> Bools:
        """By row: whether it alone would fix its point along every axis."""
        loose = [rows for rows in self.loosened(1.0).observations if rows.is_tested]
        is_whole = np.concatenate([rows.components.sum(axis=1) == self.dimension for rows in loose])
        return is_whole & (self.row_site < len(self.points))

    def ties_of(self, scan: int) -> Floats:
        """As they were given, without its setups."""
        rows = self.rows[self.sighted[self.by_scan.rows_of(scan)]]
        return self.survey.ties.xyz[rows[rows < self.survey.ties.sightings]]

    def names_of(self, row: int) -> list[Any]:
        """Of the row's scan, its point and its second point; None for none."""
        ends = zip((self.scan_names, self.point_names, self.point_names), self.row_ends[:, row], strict=True)
        return [names[end] if end >= 0 else None for names, end in ends]

    def label(self, row: int) -> str:
        return self.observations[self.row_kind[row]].label(*(name for name in self.names_of(row) if name is not None))

    def concerning(self, rows: Iterable[int]) -> dict[str, Any]:
        """The scans and the points of some rows, for a finding."""
        names = [self.names_of(row) for row in rows]
        points = [point for each in names for point in each[1:] if point is not None]
        return {"scans": [each[0] for each in names if each[0] is not None], "points": points}

    @cached_property
    def typical_weight(self) -> float:
        """Of a sighting, in its scan's unit."""
        return float(np.median(self._sighted_weight)) if len(self.sighted) else 1.0

    @cached_property
    def world_weight(self) -> float:
        """The same in the world's unit."""
        weight = self._sighted_weight / self.start.scale.mean(axis=1)[self.by_scan.index] ** 2
        return float(np.median(weight)) if len(weight) else 1.0

    @cached_property
    def radius(self) -> float:
        """The typical size of a scan, in the world's unit."""
        return float(np.median(self.radii * self.start.scale.mean(axis=1)))

    @cached_property
    def least_variance(self) -> float:
        """The variance factor that the rounding of the input alone could explain."""
        scale, reach = float(np.median(self.start.scale)), np.abs(self.origin).max() + np.abs(self.start.position).max()
        size = max(float(reach) / scale, np.abs(self.centres).max())
        reductions = 0.0 if self.survey.frame.is_plain else REDUCED_TO**2 * self.world_weight
        return rounding_variance(size, self.radius / scale, self.typical_weight) + reductions

    @property
    def has_a_scale(self) -> bool:
        """Whether anything says how long a metre is."""
        is_given = self.reference is None or self.is_datum.sum() > 1 or self.datum_kinds or self.survey.options.poses
        return bool(is_given or self.lacking(SCALE).any())

    def starting_state(self, kept: Bools, poses: Poses) -> State:
        """A start for Gauss-Newton on the kept rows.

        A long chain of scans drifts, and control far from where the scans see it would tear them apart at the first
        step. A weak pull bends the chain instead.
        """
        problem = self.weighted(kept)
        state, sighted = State.at(problem, poses), self.sighted[kept[self.sighted]]
        for weight in _GENTLE_WEIGHTS if kept.sum() > len(sighted) and self.structure.fits_in_memory else ():
            if lengths(state.offsets[sighted]).max() <= 5 * GROSS * self.radius:
                break
            gentle = state.under(problem.loosened(weight * self.world_weight))
            state = newton(gentle, tolerance=1e-3, most_iterations=10).state.under(problem)
        return state


def _on_their_verticals(
    matrices: Floats, centres: Floats, stations: Floats, models: Models, is_fixed: Bools, frame: Frame
) -> Poses:
    """A scan that cannot tilt stands on the plumb line at its own station, which stays where it is."""
    if frame.grid.linear_map is not None and not any(frame.deflection):
        return Poses.nearest(matrices[:, :3, :3], moved(matrices, centres), models)
    places = moved(matrices, stations)
    axes = np.where((models.frees[:, TILTS[0]] | is_fixed)[:, None, None], np.eye(3), frame.plumb_axes(places))
    level = Poses.nearest(transposed(axes) @ matrices[:, :3, :3], places, models)
    upright = replace(level, rotation=axes @ level.rotation)
    return replace(upright, position=places + times(upright.linear, centres - stations))


def _shared_terms(have: Bools, model: Model, terms: tuple[int, ...]) -> Floats | None:
    """Each is one unknown for all the scans that do not have it of their own."""
    if not terms:
        return None
    return (model.terms[:, None] == terms) * ~have[:, None, list(terms)] * 1.0


def _placed_rows(survey: Survey, usable: Bools, placed: Bools, seen: Bools) -> tuple[list[Observations], Ints]:
    """The usable rows between placed scans and seen points, renumbered; and their numbers in the survey."""
    observations, numbers = [], []
    every = split_by_kind(survey.observations, np.arange(len(usable)))
    for rows, own in zip(survey.observations, every, strict=True):
        ends = [*(placed[end.index] for end in rows.scans), *(seen[end.index] for end in rows.points)]
        chosen = np.all([*ends, usable[own]] if rows.is_tested else ends, axis=0)
        observations.append(rows.only(chosen).renumbered(np.cumsum(placed) - 1, np.cumsum(seen) - 1))
        numbers.append(own[chosen] if rows.is_tested else own)
    return observations, np.concatenate(numbers)


def _centres_and_radii(survey: Survey, sighted: Ints) -> tuple[Floats, Floats]:
    """Of each scan's cloud, or else of its ties: medians, because one gross error would carry a mean far away."""
    by_scan, xyz = Groups(survey.ties.scan[sighted], len(survey.models)), survey.ties.xyz[sighted]
    centres = by_scan.median(xyz)
    radii = by_scan.median(lengths(xyz - centres[by_scan.index])[:, None])[:, 0]
    if clouds := survey.clouds:
        centres[clouds.scans], radii[clouds.scans] = clouds.centres, clouds.radii
    return centres, radii


def stations_in_scans(centres: Floats, radii: Floats) -> Floats:
    """Each scan's origin, or its centre where the origin is far away, as it is in projected coordinates."""
    return np.where((lengths(centres) <= STATION_REACH * radii)[:, None], 0.0, centres)
