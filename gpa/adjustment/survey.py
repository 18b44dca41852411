"""The whole input, indexed: every scan, point and observation, whether or not it can be placed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.base import Observations
from gpa.adjustment.observations.cloud_links import CloudTerms
from gpa.adjustment.observations.control import ControlPoints
from gpa.adjustment.observations.sightings import Sightings
from gpa.adjustment.options import Options
from gpa.adjustment.placing import frame_for
from gpa.adjustment.problem import split_by_kind
from gpa.errors import ControlError, InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, sandwich
from gpa.geometry.frame import Frame
from gpa.geometry.models import Models
from gpa.geometry.models.model import HEADING, TILTS
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous
from gpa.geometry.weights import inverse_root, inverse_root_on, mean_variance
from gpa.network.explain import Names
from gpa.network.seed import Datum, Seed, seed
from gpa.network.ties import Control, Ties
from gpa.network.union import Bodies

_EARTH_RADII = (6.33e6, 6.40e6)
_ABOVE_ANY_HEIGHT = 2e4


@dataclass(frozen=True, eq=False)
class Survey:
    ties: Ties
    control: Control | None
    options: Options
    names: Names
    models: Models
    observations: tuple[Observations, ...]  # the sightings, in the table's order, come first
    clouds: CloudTerms | None = None
    doubts: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    frame: Frame = field(default_factory=Frame)
    scales: Floats | None = None  # by scan, as last estimated: for sigmas that are given on the ground

    @classmethod
    def of(cls, ties: Ties, control: Control | None, options: Options, more_scans: Sequence[str] = ()) -> "Survey":
        scans = list(dict.fromkeys([*ties.scans, *more_scans]))
        if not scans:
            raise InputError("the tie table is empty; give one row for each sighting")
        options.check_names(scans)
        if control is None and options.check:
            raise InputError("check: check points need a control table that holds their coordinates; add control")
        ends = (Groups(ties.scan, len(scans)),), (Groups(ties.point, len(ties.points)),)
        sightings = Sightings(*ends, inverse_root(ties.covariance), ties.xyz, options.sigma_frame == "common")
        models, notes = options.models_of(scans), list[str]()
        frame = frame_for(options, control, dict(zip(scans, models.frees, strict=True)), notes)
        poses = {name: frame.adopted(pose, options.pose_grids.get(name)) for name, pose in options.poses.items()}
        options, names = replace(options, poses=poses, pose_grids={}), Names(scans, ties.points)
        survey = cls(ties, control, options, names, models, (sightings,), notes=tuple(notes), frame=frame)
        return survey if control is None else _with_control(survey, control)

    def adding(self, rows: Observations, doubts: Sequence[Finding] = (), notes: Sequence[str] = ()) -> "Survey":
        observations = (*self.observations, rows) if len(rows) else self.observations
        return replace(self, observations=observations, doubts=(*self.doubts, *doubts), notes=(*self.notes, *notes))

    def with_clouds(self, clouds: CloudTerms) -> "Survey":
        return replace(self, clouds=clouds).adding(clouds.links, clouds.doubts)

    def weighted(self, kind: Observations, factor: float) -> "Survey":
        """The weights of one kind multiplied."""
        changed = kind.weighted(np.full(len(kind), factor))
        return replace(self, observations=tuple(changed if rows is kind else rows for rows in self.observations))

    def reduced(self, frame: Frame, points: Floats, scales: Floats) -> "Survey":
        """With what depends on the solution brought up to date. `points` are NaN where they are not placed."""
        survey, observations = replace(self, frame=frame, scales=scales), list(self.observations)
        if self.ties.on_ground.any():
            observations[0] = replace(observations[0], whiten=inverse_root(survey.tie_covariance))
        for kind, rows in enumerate(observations):
            if isinstance(rows, ControlPoints):
                observations[kind] = _control_rows(survey, points)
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
        return dict(zip(scans, np.where(exact[:, None, None], given, matrices), strict=True))

    def bodies(self, kept: Bools) -> Bodies:
        """The kept sightings, for the sequential union."""
        ties, rows = self.ties, np.flatnonzero(kept[: len(self.ties)])
        seen = ties.scan[rows], ties.point[rows], ties.xyz[rows], 1 / mean_variance(self.tie_covariance)[rows]
        is_absolute = ties.has_sigmas and (self.scales is not None or not ties.on_ground.any())
        return Bodies(*seen, self.models, len(ties.points), is_absolute)

    def known(self, kept: Bools) -> Floats | None:
        """(points, 3) coordinates of the kept control, NaN where unknown."""
        for rows, own in zip(self.observations, split_by_kind(self.observations, kept), strict=True):
            if isinstance(rows, ControlPoints):
                known = np.full((len(self.ties.points), 3), np.nan)
                known[rows.point[own]] = np.where(rows.known, rows.xyz, np.nan)[own]
                return known
        return None

    def seed(self, kept: Bools, reference: int | None = None) -> Seed:
        """Starting values from the kept rows."""
        if reference is None and self.options.reference is not None:
            reference = self.names.scans.index(self.options.reference)
        datum = Datum(self.known(kept), reference, self.starting_poses)
        if self.clouds is None:
            return seed(self.bodies(kept), datum, self.names)
        found, by_cloud = seed(self.bodies(kept), datum, self.names, self.cloud_groups), self.clouds.reasons
        reasons = {
            scan: by_cloud[scan] + f". By its ties it {reason}" * (scan < len(self.ties.scans))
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


def _with_control(survey: Survey, control: Control) -> Survey:
    ties, options = survey.ties, survey.options
    if unknown := [name for name in options.check if name not in control.points]:
        raise InputError(
            f"check: {listing(unknown)} not among the control points ({listing(control.points)}); correct the name"
        )
    if options.datum == "minimum-trace":
        raise InputError("datum: minimum-trace is for a free network, but this one has control; remove one of them")
    if not len(ties):
        raise ControlError("control needs ties, which say where its points lie in the scans; add a tie table")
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
    upright = [model.name for model, _ in survey.models.each() if model.has(HEADING) and not model.has(TILTS)]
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
    if options.reference is not None:
        notes.append(f"control is the datum, so the reference scan {options.reference} is not held")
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
