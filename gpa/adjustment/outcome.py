"""A finished adjustment, by name and in the files' own coordinates. Anything costly waits until it is asked for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpa.adjustment.adjust import Adjustment
from gpa.adjustment.diagnostics import warnings_about
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.statistics.precision import Precision, stations_in_scans
from gpa.adjustment.statistics.reliability import Reliability
from gpa.errors import GpaError
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, times
from gpa.geometry.transform import Model, Transform
from gpa.network.graph import ScanNetwork
from gpa.pairwise.snooping import UNCHECKED


@dataclass(frozen=True)
class Residuals:
    """One row an observation of the registered scans: the sightings in the table's order, then the control."""

    scan: list[str | None]  # None for control
    point: list[str]
    vector: Floats  # observed − adjusted, in the scan's frame (the world's for control); NaN on an unknown axis
    kept: Bools

    @property
    def length(self) -> Floats:
        return lengths(np.nan_to_num(self.vector))


@dataclass(frozen=True)
class Tests:
    """The reliability of each row of `Residuals`."""

    redundancy: Floats
    statistic: Floats
    critical: Floats
    detectable_bias: Floats  # infinite where some direction is unchecked; NaN for a rejected row
    unchecked: Bools  # no error in it, in any direction, would show

    @property
    def failed(self) -> Bools:
        return self.statistic > self.critical


@dataclass(frozen=True)
class CheckPoints:
    names: list[str]
    points: Ints
    residuals: Floats  # given − adjusted; NaN on an unknown axis
    covariance: Floats  # of the given coordinates

    @property
    def rmse(self) -> Floats:
        """By axis; NaN where no check point has that coordinate."""
        counts = (~np.isnan(self.residuals)).sum(axis=0)
        return np.sqrt(np.nansum(self.residuals**2, axis=0) / np.where(counts > 0, counts, np.nan))


class Outcome:
    def __init__(self, adjustment: Adjustment) -> None:
        self.adjustment = adjustment
        self.block, self.state, self.kept = adjustment.block, adjustment.solved.state, adjustment.kept
        self.survey, self.options = self.block.survey, self.block.survey.options
        self.notes = list(self.survey.notes)  # whoever reads and writes the files adds more
        self.sightings = len(self.block.rows)
        self.redundancy = self.state.problem.redundancy
        self.sigma0 = float(np.sqrt(self.state.cost / self.redundancy)) if self.redundancy > 0 else None
        self.scans = [self.survey.names.scans[scan] for scan in self.block.scans.tolist()]
        self.points = [self.survey.names.points[point] for point in self.block.points.tolist()]
        self.reference = None if self.block.reference is None else self.scans[self.block.reference]
        self.unregistered = {self.survey.names.scans[scan]: reason for scan, reason in self.block.seed.unplaced.items()}

    @property
    def models(self) -> list[str]:
        return [Model(model).name for model in self.block.problem.models.tolist()]

    @cached_property
    def matrices(self) -> Floats:
        return self.block.matrices(self.state.poses)

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        return dict(zip(self.scans, map(Transform, self.matrices), strict=True))

    @cached_property
    def stations(self) -> Floats:
        places = stations_in_scans(self.block.centres, self.block.radii)
        return times(self.matrices[:, :3, :3], places) + self.matrices[:, :3, 3]

    @cached_property
    def xyz(self) -> Floats:
        control, xyz = self.state.problem.control, self.state.points + self.block.origin
        if self.survey.control is not None:
            given = self.survey.control.xyz[self.survey.control_rows[self.block.controls]]
            xyz[control.point] = np.where(control.fixed, given, xyz[control.point])
        return xyz

    @cached_property
    def seen(self) -> Ints:
        """By point: its kept sightings."""
        return self.block.problem.by_point.sum(self.kept[: self.sightings]).astype(np.intp)

    @cached_property
    def shared(self) -> Bools:
        """The kept observations of points that have another."""
        point_of = self.block.point_of
        return self.kept & (np.bincount(point_of[self.kept], minlength=len(self.points))[point_of] > 1)

    @cached_property
    def offsets(self) -> Floats:
        """The residuals in the world frame; zero on an unknown axis."""
        control = self.block.problem.control
        return np.concatenate([self.state.offsets, (control.xyz - self.state.points[control.point]) * control.known])

    @cached_property
    def residuals(self) -> Residuals:
        control = np.where(self.block.problem.control.known, self.offsets[self.sightings :], np.nan)
        return Residuals(
            [*map(self.scans.__getitem__, self.block.problem.scan.tolist()), *[None] * len(control)],
            list(map(self.points.__getitem__, self.block.point_of.tolist())),
            np.concatenate([self.state.residuals, control]),
            self.kept,
        )

    @cached_property
    def rms(self) -> Floats:
        """By scan: the RMS length of its shared sightings' residuals, in the world's unit. NaN if it has none."""
        by_scan, shared = self.block.problem.by_scan, self.shared[: self.sightings]
        counts = by_scan.sum(shared)
        return np.sqrt(by_scan.sum(squared(self.state.offsets) * shared) / np.where(counts > 0, counts, np.nan))

    @cached_property
    def check(self) -> CheckPoints:
        control = self.survey.control
        if control is None:
            return CheckPoints([], np.zeros(0, np.intp), np.zeros((0, 3)), np.zeros((0, 3, 3)))
        points = self.block.point_numbers(self.survey.check_points)
        rows, points = self.survey.check_rows[points >= 0], points[points >= 0]
        names = [control.points[row] for row in rows]
        return CheckPoints(
            names, points, control.xyz[rows] - self.xyz[points], control.covariance[rows] * control.has_sigmas
        )

    @cached_property
    def roles(self) -> list[str]:
        roles = ["tie"] * len(self.points)
        for point, kept in zip(self.block.problem.control.point, self.kept[self.sightings :], strict=True):
            roles[point] = "control" if kept else "rejected control"
        for point in self.check.points:
            roles[point] = "check"
        return roles

    @cached_property
    def network(self) -> ScanNetwork:
        problem, kept = self.block.problem, self.kept[: self.sightings]
        return ScanNetwork(problem.scan[kept], problem.point[kept], len(self.scans), len(self.points))

    @cached_property
    def cloud_links(self) -> list[CloudLink]:
        """Each weakest direction is turned into the world, unless the link's first scan is not in it."""
        links = []
        for link in self.survey.clouds.described if self.survey.clouds else []:
            if link.weakest_direction is not None and link.first in self.transforms:
                linear = self.transforms[link.first].linear
                turned = linear @ link.weakest_direction / np.cbrt(np.linalg.det(linear))
                link = replace(
                    link, weakest_direction=tuple((turned * np.sign(turned[np.argmax(np.abs(turned))])).tolist())
                )
            links.append(link)
        return links

    @cached_property
    def doubts(self) -> list[str]:
        return warnings_about(self.adjustment, self.network)

    @property
    def warnings(self) -> list[str]:
        return [*self.doubts, *self.notes]

    @property
    def has_precision(self) -> bool:
        return self.adjustment.reliability is not None

    @property
    def reliability(self) -> Reliability:
        if self.adjustment.reliability is None:
            raise GpaError(
                "the normal equations are singular, so there is no precision; add points to the weakest scans"
            )
        return self.adjustment.reliability

    @cached_property
    def precision(self) -> Precision:
        return Precision(self.reliability)

    @cached_property
    def tests(self) -> Tests:
        if not self.has_precision:
            unknown = np.full(len(self.kept), np.nan)
            return Tests(unknown, unknown, unknown, unknown, np.zeros(len(self.kept), bool))
        reliability, tests = self.reliability, self.reliability.tests
        unchecked = self.kept & (np.einsum("nii->n", tests.cofactor) < UNCHECKED)
        return Tests(reliability.redundancies, tests.statistic, tests.critical, reliability.detectable_bias, unchecked)

    @cached_property
    def point_covariances(self) -> Floats:
        """NaN where there is no precision."""
        return self.precision.point_covariances if self.has_precision else np.full((len(self.points), 3, 3), np.nan)

    @cached_property
    def semi_axes(self) -> Floats:
        return self.precision.ellipsoids()[0] if self.has_precision else np.full((len(self.points), 3), np.nan)

    @cached_property
    def station_sigmas(self) -> Floats:
        """(scans, 2): the position's sigma (root of the trace) and the rotation's, in radians."""
        if not self.has_precision:
            return np.full((len(self.scans), 2), np.nan)
        variances = np.maximum(np.einsum("nii->ni", self.precision.station_covariances), 0.0)
        return np.sqrt(np.stack([variances[:, :3].sum(axis=1), variances[:, 3:6].sum(axis=1)], axis=1))

    def status(self) -> list[str]:
        """A word for each observation."""
        tests = self.tests
        conditions = [~self.kept, tests.failed, tests.unchecked, np.isinf(tests.detectable_bias)]
        return np.select(conditions, ["rejected", "suspect", "unchecked", "partly checked"], "ok").tolist()
