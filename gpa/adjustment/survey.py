"""The whole input, indexed: every scan, point and control point, whether or not it can be placed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudTerms
from gpa.adjustment.options import Options
from gpa.adjustment.poses import Poses
from gpa.errors import ControlError, InputError, counted, listing
from gpa.geometry.arrays import Bools, Floats, Ints, lengths
from gpa.geometry.transform import Model, homogeneous
from gpa.geometry.weights import mean_variance
from gpa.network.explain import Names
from gpa.network.seed import Datum, Seed, seed
from gpa.network.ties import Control, Ties
from gpa.network.union import Sightings

_EARTH_RADII = (6.33e6, 6.40e6)
_ABOVE_ANY_HEIGHT = 2e4
_POSE_ROUNDING = 1e-5


class Survey:
    """Observations are numbered once: the sightings in the table's order, then the control that is seen and used."""

    def __init__(self, ties: Ties, control: Control | None, options: Options, more_scans: Sequence[str] = ()) -> None:
        self.ties, self.control, self.options = ties, control, options
        self.names = Names(list(dict.fromkeys([*ties.scans, *more_scans])), ties.points)
        if not self.names.scans:
            raise InputError("the tie table is empty; give one row for each sighting")
        options.check_names(self.names.scans)
        self.models = options.models_of(self.names.scans)
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.clouds: CloudTerms | None = None  # set by whoever matches them
        self.control_rows = self.control_points = np.zeros(0, np.intp)
        self.check_rows = self.check_points = np.zeros(0, np.intp)
        if control is not None:
            self._index_control(control)
        elif options.check:
            raise InputError("check: check points need a control table that holds their coordinates; add control")

    def _index_control(self, control: Control) -> None:
        if unknown := [name for name in self.options.check if name not in control.points]:
            raise InputError(
                f"check: {listing(unknown)} not among the control points ({listing(control.points)}); correct the name"
            )
        if self.options.datum == "minimum-trace":
            raise InputError("datum: minimum-trace is for a free network, but this one has control; remove one of them")
        index = {name: point for point, name in enumerate(self.ties.points)}
        points = np.array([index.get(name, -1) for name in control.points], np.intp)
        is_check = np.isin(control.points, list(self.options.check))
        self.control_rows, self.check_rows = (
            np.flatnonzero((points >= 0) & ~is_check),
            np.flatnonzero((points >= 0) & is_check),
        )
        self.control_points, self.check_points = points[self.control_rows], points[self.check_rows]
        if not len(self.ties):
            raise ControlError("control needs ties, which say where its points lie in the scans; add a tie table")
        if len(self.check_rows) and not len(self.control_rows):
            raise ControlError("too little control: the scans see only check points; take at least 3 out of check")
        if not len(self.control_rows):
            raise ControlError(
                "too little control: no scan sees a control point. The control has "
                f"{listing(control.points)}; the ties have {listing(self.ties.points)}. Make the names match"
            )
        if unseen := [name for name in control.points if name not in index]:
            self.notes.append(f"no scan sees {counted(len(unseen), 'control point')}, left out: {listing(unseen, 12)}")
        if self.options.reference is not None:
            self.notes.append(f"control is the datum, so the reference scan {self.options.reference} is not held")
        if control.has_sigmas and not self.ties.has_sigmas and not control.fixed[control.known].all():
            self.warnings.append(
                "the control has sigmas but the ties have none, so a tie counts as having a sigma of 1; "
                "give the ties a sigma"
            )
        full = control.xyz[control.known.all(axis=1)]
        if len(full) and (self.models == Model.levelled).any():
            centre = np.median(full, axis=0)
            if _EARTH_RADII[0] < lengths(centre) < _EARTH_RADII[1] and abs(centre[2]) > _ABOVE_ANY_HEIGHT:
                raise ControlError(
                    "the control looks geocentric, so its z axis is not vertical; use model: rigid, not levelled"
                )

    @property
    def observations(self) -> int:
        return len(self.ties) + len(self.control_rows)

    @cached_property
    def starting_poses(self) -> dict[int, Floats]:
        """The given poses, each brought to the nearest one that its scan's model allows."""
        scans = [scan for scan, name in enumerate(self.names.scans) if name in self.options.poses]
        if not scans:
            return {}
        given = np.array([self.options.poses[self.names.scans[scan]].matrix for scan in scans])
        allowed = Poses.nearest(given[:, :3, :3], given[:, :3, 3], self.models[scans])
        matrices = homogeneous(allowed.linear, allowed.position)
        exact = np.abs(matrices - given).max(axis=(1, 2)) < 1e-13
        return dict(zip(scans, np.where(exact[:, None, None], given, matrices), strict=True))

    def pose_warnings(self, reference: int | None) -> list[str]:
        found = []
        if self.options.poses and not self.starting_poses:
            found.append(f"no starting pose belongs to a scan: the poses are named {listing(self.options.poses)}")
        if reference in self.starting_poses:
            name = self.names.scans[reference]
            if np.abs(self.starting_poses[reference] - self.options.poses[name].matrix).max() > _POSE_ROUNDING:
                found.append(
                    f"the starting pose of the reference {name} is not {Model(self.models[reference]).name}; "
                    "it keeps the nearest pose that is"
                )
        return found

    def sightings(self, rows: Ints) -> Sightings:
        ties = self.ties
        weight = 1 / mean_variance(ties.covariance)[rows]
        return Sightings(
            ties.scan[rows], ties.point[rows], ties.xyz[rows], weight, self.models, len(ties.points), ties.has_sigmas
        )

    def known(self, kept: Bools) -> Floats | None:
        """(points, 3) control coordinates, NaN where unknown."""
        if self.control is None:
            return None
        known = np.full((len(self.ties.points), 3), np.nan)
        used = kept[len(self.ties) :]
        known[self.control_points[used]] = self.control.xyz[self.control_rows[used]]
        return known

    @property
    def reference(self) -> int | None:
        return None if self.options.reference is None else self.names.scans.index(self.options.reference)

    def seed(self, kept: Bools, reference: int | None = None) -> Seed:
        """Starting values from the kept observations."""
        datum = Datum(self.known(kept), self.reference if reference is None else reference, self.starting_poses)
        sightings = self.sightings(np.flatnonzero(kept[: len(self.ties)]))
        if self.clouds is None:
            return seed(sightings, datum, self.names)
        found, by_cloud = seed(sightings, datum, self.names, self.cloud_groups), self.clouds.reasons
        reasons = {
            scan: reason
            if scan not in by_cloud
            else by_cloud[scan] + (f". By its ties it {reason}" if scan < len(self.ties.scans) else "")
            for scan, reason in found.unplaced.items()
        }
        return replace(found, unplaced=reasons)

    @cached_property
    def cloud_groups(self) -> tuple[Ints, Floats]:
        """By scan: the group that cloud links hold it in, and its pose there."""
        count = len(self.models)
        group, matrices = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
        if self.clouds is not None:
            group[self.clouds.scans], matrices[self.clouds.scans] = (
                count + self.clouds.group,
                self.clouds.group_from_scan,
            )
        return np.unique(group, return_inverse=True)[1], matrices
