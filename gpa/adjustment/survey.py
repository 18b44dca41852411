"""The whole input, indexed: every scan, point and observation, whether or not it can be placed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.base import Observations
from gpa.adjustment.observations.cloud_links import CloudTerms
from gpa.adjustment.observations.control import ControlPoints
from gpa.adjustment.observations.levels import Levels
from gpa.adjustment.observations.setups import Setups
from gpa.adjustment.observations.sightings import Sightings
from gpa.adjustment.options import Options
from gpa.adjustment.placing import frame_for
from gpa.adjustment.problem import split_by_kind
from gpa.adjustment.stations import USUAL_SIGMA, fixed_scans, level_sigmas, models_of
from gpa.errors import ControlError, InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, sandwich
from gpa.geometry.frame import Frame
from gpa.geometry.models import Models
from gpa.geometry.models.model import HEADING, SCALE, TILTS
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous
from gpa.geometry.weights import ARCSECOND, inverse_root, inverse_root_on, mean_variance
from gpa.network.bodies import Bodies
from gpa.network.explain import Names
from gpa.network.seed import Datum, Seed, seed
from gpa.network.ties import Control, Match, Ties

_EARTH_RADII = (6.33e6, 6.40e6)
_ABOVE_ANY_HEIGHT = 2e4


@dataclass(frozen=True, eq=False)
class Survey:
    ties: Ties
    control: Control | None
    options: Options
    names: Names
    models: Models
    observations: tuple[Observations, ...]  # the sightings and then the setups, in the table's order, come first
    clouds: CloudTerms | None = None
    doubts: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    frame: Frame = field(default_factory=Frame)
    fixed: tuple[int, ...] = ()  # the scans that keep their starting poses
    matches: tuple[Match, ...] = ()  # of the points that were matched by their geometry
    reasons: Mapping[int, str] = field(default_factory=dict)  # for scans, should their ties not place them
    barred: tuple[int, ...] = ()  # scans whose ties are not to place them
    scales: Floats | None = None  # by scan, as last estimated: for sigmas that are given on the ground
    derived: frozenset[str] = frozenset()  # the points that gpa drew from photogrammetric models
    self_weighted: tuple[str, ...] = ()  # the scans whose sigmas were estimated from these same ties
    up_axes: Mapping[str, Floats] = field(default_factory=dict)  # of the scans whose z axis means nothing

    @classmethod
    def of(cls, ties: Ties, control: Control | None, options: Options, more_scans: Sequence[str] = ()) -> "Survey":
        scans = list(dict.fromkeys([*ties.scans, *more_scans]))
        if not scans:
            raise InputError("the tie table is empty; give one row for each sighting")
        options.check_names(scans)
        if control is None and options.check:
            raise InputError("check: check points need a control table that holds their coordinates; add control")
        is_fixed, notes = fixed_scans(options, scans), list[str]()
        if is_fixed.any() and options.datum == "minimum-trace":
            raise InputError("datum: minimum-trace is for a free network, but scans are fixed; remove one of them")
        levels = level_sigmas(options, scans, is_fixed)
        frees = options.models_of(scans).with_terms(TILTS, ~np.isnan(levels)).frees
        frame = frame_for(options, control, dict(zip(scans, frees, strict=True)), is_fixed, notes)
        poses = {name: frame.adopted(pose, options.pose_grids.get(name)) for name, pose in options.poses.items()}
        options, names = replace(options, poses=poses, pose_grids={}), Names(scans, ties.points)
        models, fixed = models_of(options, scans, ~np.isnan(levels), is_fixed), tuple(np.flatnonzero(is_fixed).tolist())
        is_seen = np.bincount(ties.point, minlength=len(ties.points)) > 1
        marks = [ties.points[point] for point in ties.point[ties.sightings :] if not is_seen[point]]
        if lone := [name for name in marks if not control or name not in control.points]:
            notes.append(f"the setups over {listing(lone)} place no scan, since nothing else knows those points")
        survey = cls(ties, control, options, names, models, (), notes=tuple(notes), frame=frame, fixed=fixed)
        survey = replace(survey, observations=_sighted(survey, None)).adding(_levels(levels))
        return survey if control is None else _with_control(survey, control)

    def with_ties(self, ties: Ties, near: Floats | None = None) -> "Survey":
        """The same rows with other weights. `near` are rough points, for their verticals."""
        survey, others = (
            replace(self, ties=ties),
            (rows for rows in self.observations if not isinstance(rows, Sightings)),
        )
        return replace(survey, observations=(*_sighted(survey, near), *others))

    def of_the_sightings_alone(self) -> "Survey":
        """A free network in no grid."""
        ties, rows = self.ties, slice(self.ties.sightings)
        scans, points = np.array(ties.scans, object)[ties.scan[rows]], np.array(ties.points, object)[ties.point[rows]]
        alone = Ties(scans, points, ties.xyz[rows], covariance=ties.covariance[rows], height=ties.height[rows])
        alone.has_sigmas = ties.has_sigmas
        models = {name: self.models[scan] for scan, name in enumerate(ties.scans) if name in alone.scans}
        keys = {key: getattr(self.options, key) for key in ("sigma_frame", "significance", "dimension")}
        return Survey.of(alone, None, Options(scan_models=models, **keys))

    def adding(self, rows: Observations, doubts: Sequence[Finding] = (), notes: Sequence[str] = ()) -> "Survey":
        observations = (*self.observations, rows) if len(rows) else self.observations
        return replace(self, observations=observations, doubts=(*self.doubts, *doubts), notes=(*self.notes, *notes))

    def with_clouds(self, clouds: CloudTerms) -> "Survey":
        return replace(self, clouds=clouds).adding(clouds.links, clouds.doubts)

    def weighted(self, kind: Observations, factor: float) -> "Survey":
        """The weights of one kind multiplied."""
        changed = kind.weighted(np.full(len(kind), factor))
        return replace(self, observations=tuple(changed if rows is kind else rows for rows in self.observations))

    def reduced(self, frame: Frame, points: Floats, stations: Floats, scales: Floats) -> "Survey":
        """With what depends on the solution brought up to date. `points` are NaN where they are not placed."""
        survey = replace(self, frame=frame, scales=scales).with_ties(self.ties, points)
        observations = list(survey.observations)
        for kind, rows in enumerate(observations):
            if isinstance(rows, ControlPoints):
                observations[kind] = _control_rows(survey, points)
            elif isinstance(rows, Levels):
                observations[kind] = replace(rows, axes=frame.plumb_axes(stations[rows.scans[0].index]))
        return replace(survey, observations=tuple(observations))

    @property
    def tie_covariance(self) -> Floats:
        """In the scans' own units."""
        if self.scales is None or not self.ties.on_ground.any():
            return self.ties.covariance
        return (
            self.ties.covariance / np.where(self.ties.on_ground, self.scales[self.ties.scan], 1.0)[:, None, None] ** 2
        )

    @property
    def every_row(self) -> Bools:
        return np.ones(sum(len(rows) for rows in self.observations if rows.is_tested), bool)

    @cached_property
    def starting_poses(self) -> dict[int, Floats]:
        """The given poses, each brought to the nearest one that its scan's model allows."""
        scans = [scan for scan, name in enumerate(self.names.scans) if name in self.options.poses]
        if not scans:
            return {}
        given = np.array([self.options.poses[self.names.scans[scan]].matrix for scan in scans])
        allowed = Poses.nearest(given[:, :3, :3], given[:, :3, 3], self.models.only(scans))
        matrices = homogeneous(allowed.linear, allowed.position)
        exact = np.abs(matrices - given).max(axis=(1, 2)) < 1e-13
        exact |= np.isin(scans, self.fixed)
        return dict(zip(scans, np.where(exact[:, None, None], given, matrices), strict=True))

    def bodies(self, kept: Bools, models: Models | None = None) -> Bodies:
        """The kept sightings, for the sequential union. Heights run along z, where a scan's unit is known."""
        ties, rows = self.ties, np.flatnonzero(kept[: len(self.ties)] & ~np.isin(self.ties.scan, self.barred))
        xyz = ties.xyz[rows]
        xyz[:, 2] -= ties.height[rows] * ~self.models.frees[ties.scan[rows], SCALE[0]] if ties.height.any() else 0.0
        seen = ties.scan[rows], ties.point[rows], xyz, 1 / mean_variance(self.tie_covariance)[rows]
        is_absolute = ties.has_sigmas and (self.scales is not None or not ties.on_ground[: ties.sightings].any())
        return Bodies(*seen, models or self.models, len(ties.points), is_absolute)

    def levelled(self, kept: Bools) -> Models:
        """The models, with each scan whose compensator is kept taken as level."""
        is_level = np.zeros(len(self.models), bool)
        for rows, own in zip(self.observations, split_by_kind(self.observations, kept), strict=True):
            if isinstance(rows, Levels):
                is_level[rows.scans[0].index[own]] = True
        return self.models.with_terms(TILTS, is_level, free=False) if is_level.any() else self.models

    def known(self, kept: Bools) -> Floats | None:
        """(points, 3) coordinates of the kept control, NaN where unknown."""
        for rows, own in zip(self.observations, split_by_kind(self.observations, kept), strict=True):
            if isinstance(rows, ControlPoints):
                known = np.full((len(self.ties.points), 3), np.nan)
                known[rows.point[own]] = np.where(rows.known, rows.xyz, np.nan)[own]
                known[rows.point[own], self.options.dimension :] = 0.0
                return known
        return None

    def seed(self, kept: Bools, reference: int | None = None) -> Seed:
        """Starting values from the kept rows."""
        if reference is None and self.options.reference is not None:
            reference = self.names.scans.index(self.options.reference)
        up_axes = {scan: self.up_axes[name] for scan, name in enumerate(self.names.scans) if name in self.up_axes}
        datum = Datum(self.known(kept), reference, self.starting_poses, self.fixed, up_axes)
        groups, models = self.cloud_groups if self.clouds else None, self.levelled(kept)
        found = seed(self.bodies(kept, models), datum, self.names, groups)
        if models is not self.models and (found.gross_errors or not found.placed.all()):
            # A compensator may have been off.
            with suppress(ControlError):
                free = seed(self.bodies(kept), datum, self.names, groups)
                if (free.placed.sum(), not free.gross_errors) > (found.placed.sum(), not found.gross_errors):
                    found = free if free.from_reference == found.from_reference else found
        found = replace(found, unplaced={scan: self.reasons.get(scan, why) for scan, why in found.unplaced.items()})
        if self.clouds is None:
            return found
        by_cloud, last_tied = self.clouds.reasons, int(self.ties.scan[: self.ties.sightings].max(initial=-1))
        reasons = {
            scan: by_cloud[scan] + f". By its ties it {reason}" * (scan <= last_tied)
            for scan, reason in found.unplaced.items()
            if scan in by_cloud
        }
        return replace(found, unplaced=found.unplaced | reasons)

    @cached_property
    def cloud_groups(self) -> tuple[Ints, Floats]:
        """By scan: the group that cloud links hold it in, and its pose there."""
        count = len(self.models)
        group, matrices = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
        if clouds := self.clouds:
            group[clouds.scans], matrices[clouds.scans] = count + clouds.group, clouds.group_from_scan
        return np.unique(group, return_inverse=True)[1], matrices


def _sighted(survey: Survey, near: Floats | None) -> tuple[Sightings, ...]:
    """The sightings, and the setups if there are any."""
    ties, whiten, lift = survey.ties, inverse_root(survey.tie_covariance), None
    if ties.height.any():
        places = np.nan_to_num(np.zeros((len(ties.points), 3)) if near is None else near)
        lift = survey.frame.plumb_axes(places)[ties.point, :, 2] * ties.height[:, None]
    ends = (Groups(ties.scan, len(survey.models)),), (Groups(ties.point, len(ties.points)),)
    sightings = Sightings(
        *ends, whiten, ties.xyz, survey.options.sigma_frame == "common", lift, dimension=survey.options.dimension
    )
    if not (is_setup := np.arange(len(ties)) >= ties.sightings).any():
        return (sightings,)
    usual = float(np.median(sightings.weight[~is_setup])) if ties.sightings else USUAL_SIGMA**-2
    setups = Setups(*ends, whiten, ties.xyz, False, lift, usual, dimension=sightings.dimension)
    return sightings.only(~is_setup), setups.only(is_setup)


def _levels(sigmas: Floats) -> Levels:
    scans = np.flatnonzero(~np.isnan(sigmas))
    whiten = np.eye(2) / (sigmas[scans, None, None] * ARCSECOND)
    return Levels((Groups(scans, len(sigmas)),), (), whiten, np.tile(np.eye(3), (len(scans), 1, 1)))


def _with_control(survey: Survey, control: Control) -> Survey:
    ties, options = survey.ties, survey.options
    if unknown := [name for name in options.check if name not in control.points]:
        raise InputError(
            f"check: {listing(unknown)} not among the control points ({listing(control.points)}); correct the name"
        )
    if options.datum == "minimum-trace":
        raise InputError("datum: minimum-trace is for a free network, but this one has control; remove one of them")
    if not len(ties):
        raise ControlError("control needs ties, which say where its points lie in the scans; add ties or setups")
    index = {name: point for point, name in enumerate(ties.points)}
    points = np.array([index.get(name, -1) for name in control.points], np.intp)
    if not (points >= 0).any():
        raise ControlError(
            "too little control: no scan sees a control point. The control has "
            f"{listing(control.points)}; the ties have {listing(ties.points)}. Make the names match"
        )
    used = (points >= 0) & ~np.isin(control.points, list(options.check))
    if not used.any():
        raise ControlError("too little control: the scans see only check points; take at least 3 out of check")
    full = control.xyz[control.known.all(axis=1)]
    upright = [
        model.name
        for model, _ in survey.levelled(survey.every_row).each()
        if model.has(HEADING) and not model.has(TILTS)
    ]
    if len(full) and upright and options.placing.crs is None:
        centre = np.median(full, axis=0)
        if _EARTH_RADII[0] < lengths(centre) < _EARTH_RADII[1] and abs(centre[2]) > _ABOVE_ANY_HEIGHT:
            raise ControlError(
                "the control looks geocentric, so its z axis is not vertical; give its crs (such as EPSG:4978), "
                f"or use model: rigid, not {upright[0]}"
            )

    notes = []
    if unseen := [name for name in control.points if name not in index]:
        notes.append(f"no scan sees {counted(len(unseen), 'control point')}, left out: {listing(unseen, 12)}")
    return survey.adding(_control_rows(survey, None), notes=notes)


def _control_rows(survey: Survey, near: Floats | None) -> ControlPoints:
    """In the frame. An axis that is fixed or unknown is taken along the frame's, which differs by minutes of arc."""
    control, index = survey.control, {name: point for point, name in enumerate(survey.ties.points)}
    assert control is not None
    points = np.array([index.get(name, -1) for name in control.points], np.intp)
    xyz, covariance = survey.frame.placed(control.xyz, None if near is None else near[points]), control.covariance
    is_weighted = control.known & ~control.fixed
    if survey.frame.grid.linear_map is None and (whole := is_weighted.all(axis=1)).any():
        axes, covariance = survey.frame.grid.east_north_up(xyz[whole]), covariance.copy()
        covariance[whole] = sandwich(axes, covariance[whole], axes)
    stated = np.nan_to_num(xyz), control.known, control.fixed, covariance
    rows = ControlPoints((), (Groups(points, len(index)),), inverse_root_on(covariance, is_weighted), *stated)
    return rows.only((points >= 0) & ~np.isin(control.points, list(survey.options.check)))
