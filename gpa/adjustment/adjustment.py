"""A finished adjustment, by name, in its own frame and in metres. Anything costly waits until it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.block import Block, stations_in_scans
from gpa.adjustment.datum_notes import notes_on_the_datum
from gpa.adjustment.doubts import doubts_about
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.options import Options
from gpa.adjustment.problem import State
from gpa.adjustment.statistics.precision import Precision
from gpa.adjustment.statistics.rejections import Rejection, describe
from gpa.adjustment.statistics.reliability import Reliability, assess
from gpa.adjustment.tolerance import Criterion, criteria, tolerance_findings
from gpa.adjustment.verdict import findings_about
from gpa.errors import GpaError
from gpa.findings import Finding, one_for_each_cause
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, squared, times
from gpa.geometry.moments import trace
from gpa.geometry.transform import Transform, homogeneous, moved
from gpa.network.graph import ScanNetwork
from gpa.network.ties import Control
from gpa.pairwise.snooping import UNCHECKED

if TYPE_CHECKING:
    from gpa.adjustment.delivered import Delivered
    from gpa.photogrammetry.checks import ModelSummary


@dataclass(frozen=True)
class Residuals:
    """One row an observation of the registered scans: the sightings in the table's order, then each other kind."""

    scan: list[str | None]  # None where no scan observed it, as for control
    point: list[str | None]  # None for a level, whose residual is in radians
    vector: Floats  # observed − adjusted, in the scan's frame or else the world's; NaN on an unknown axis
    kept: Bools
    kind: list[str]
    to: list[str | None]  # the second point
    length: Floats  # on the ground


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


@dataclass(frozen=True, eq=False)
class Adjustment:
    block: Block
    state: State
    converged: bool
    history: list[float]  # the sum of squares at the start and after each iteration
    kept: Bools  # by row
    needed: Bools  # failed its test, but holds the network together
    severed: tuple[Rejection, ...] = ()  # rejected although scans hung on them; they are no part of the block
    causes: tuple[Finding, ...] | None = None  # of a misfit with the control as a whole, once they are sought
    known_reliability: Reliability | None = None
    apart: tuple["Adjustment", ...] = ()  # of groups of unregistered scans, each in a frame of its own
    measured_links: tuple[CloudLink, ...] | None = None  # at the delivered poses
    scanners_unknown: tuple[str, ...] = ()  # scans whose clouds could be checked only weakly
    outlines: Mapping[str, Floats] = field(default_factory=dict)  # by scan: a sample of its cloud, and its far ends
    models: tuple["ModelSummary", ...] = ()  # of the scans that are photogrammetric models
    # What reading and writing the files has shown.
    file_doubts: tuple[Finding, ...] = ()
    file_notes: tuple[str, ...] = ()

    @property
    def options(self) -> Options:
        return self.block.survey.options

    @property
    def solver(self) -> str:
        """The one that ran."""
        return self.options.solver if self.block.structure.fits_in_memory else "procrustes"

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @cached_property
    def redundancy(self) -> int:
        return self.state.problem.redundancy

    @property
    def sigma0(self) -> float | None:
        return float(np.sqrt(self.state.cost / self.redundancy)) if self.redundancy > 0 else None

    @property
    def scans(self) -> list[str]:
        return self.block.scan_names

    @property
    def points(self) -> list[str]:
        return self.block.point_names

    @property
    def reference(self) -> str | None:
        return None if self.block.reference is None else self.scans[self.block.reference]

    @cached_property
    def unregistered(self) -> dict[str, str]:
        return {self.block.survey.names.scans[scan]: reason for scan, reason in self.block.seed.unplaced.items()}

    @cached_property
    def matrices(self) -> Floats:
        """(scans, 4, 4) world_from_scan."""
        block, poses, reference = self.block, self.state.poses, self.block.reference
        matrices = homogeneous(poses.linear, block.origin + (poses.position - times(poses.linear, block.centres)))
        if reference is not None and not block.free[reference].any() and block.survey.frame.is_plain:
            matrices[reference] = block.survey.starting_poses.get(int(block.scans[reference]), np.eye(4))
        for scan in np.flatnonzero(block.is_fixed).tolist():
            matrices[scan] = block.survey.starting_poses[int(block.scans[scan])]
        matrices[:, block.dimension : 3] = np.eye(4)[block.dimension : 3]
        return matrices

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        return dict(zip(self.scans, map(Transform, self.matrices), strict=True))

    @cached_property
    def stations(self) -> Floats:
        return moved(self.matrices, stations_in_scans(self.block.centres, self.block.radii))

    @cached_property
    def xyz(self) -> Floats:
        """Fixed coordinates keep every digit that they were given with."""
        survey, xyz = self.block.survey, self.state.points + self.block.origin
        given = survey.known(survey.every_row)
        if given is None:
            return xyz
        return np.where(self.state.problem.free_axes, xyz, np.nan_to_num(given[self.block.points]))

    @cached_property
    def seen(self) -> Ints:
        """By point: its kept sightings."""
        return self.block.by_point.sum(self.kept[self.block.sighted]).astype(np.intp)

    @cached_property
    def shared(self) -> Bools:
        """The kept rows that do more than fix a point which nothing else sees."""
        return self.kept & ((self.block.on_site(self.kept) > 1) | (self.block.row_site >= len(self.points)))

    @cached_property
    def _unreduced(self) -> State:
        return self.state.weighed_by(self.block)

    @property
    def offsets(self) -> Floats:
        """The residuals along the world's axes; zero on an unknown axis."""
        return self._unreduced.offsets

    @cached_property
    def residuals(self) -> Residuals:
        block, kinds = self.block, [each for each in self._unreduced.kinds if each.rows.is_tested]
        scans, points = (np.array([*names, None], object) for names in (self.scans, self.points))
        point, to = points[block.row_ends[1:]].tolist()
        kind = np.array([rows.name for rows in block.observations], object)[block.row_kind].tolist()
        vector = np.concatenate([each.residuals for each in kinds])
        length = np.where(block.is_angular, lengths(np.nan_to_num(vector)), lengths(self.offsets))
        return Residuals(scans[block.row_ends[0]].tolist(), point, vector, self.kept, kind, to, length)

    @cached_property
    def rms(self) -> Floats:
        """By scan: the RMS length of its shared sightings' residuals, in the world's unit. NaN if it has none."""
        return self.rms_of(self.shared)

    def rms_of(self, chosen: Bools) -> Floats:
        by_scan, rows = self.block.by_scan, self.block.sighted
        counts, squares = by_scan.sum(chosen[rows]), by_scan.sum((squared(self.offsets) * chosen)[rows])
        return np.sqrt(squares / np.where(counts > 0, counts, np.nan))

    @cached_property
    def check(self) -> CheckPoints:
        control = self.block.survey.control or Control([], np.zeros((0, 3)))
        wanted, index = set(self.options.check), {name: point for point, name in enumerate(self.points)}
        rows = [row for row, name in enumerate(control.points) if name in wanted and name in index]
        names = [control.points[row] for row in rows]
        points = np.array([index[name] for name in names], np.intp)
        covariance = control.covariance[rows] * control.has_sigmas
        given = self.block.survey.frame.placed(control.xyz[rows], self.xyz[points]) if rows else control.xyz[rows]
        return CheckPoints(names, points, given - self.xyz[points], covariance)

    @cached_property
    def control_misfits(self) -> Floats:
        """By control row: given, less the mean of where the scans put the point. Fixed control has these too."""
        block, kept = self.block, self.kept[self.block.sighted]
        by_scans = block.by_point.sum(self.offsets[block.sighted] * kept[:, None]) / np.maximum(self.seen, 1)[:, None]
        return self.residuals.vector[block.is_datum] - by_scans[block.row_ends[1, block.is_datum]]

    @cached_property
    def roles(self) -> list[str]:
        roles, datum = np.full(len(self.points), "tie", object), self.block.is_datum
        roles[self.block.row_ends[1, datum]] = np.where(self.kept[datum], "control", "rejected control")
        roles[self.check.points] = "check"
        return roles.tolist()

    @cached_property
    def network(self) -> ScanNetwork:
        scan, point, _ = self.block.row_ends[:, self.block.sighted[self.kept[self.block.sighted]]]
        return ScanNetwork(scan, point, len(self.scans), len(self.points))

    @cached_property
    def cloud_links(self) -> list[CloudLink]:
        """Gaps and weakest directions are brought into the world, unless the link's first scan is not in it."""
        if self.measured_links is not None:
            return list(self.measured_links)
        links, survey = [], self.block.survey
        number = {name: scan for scan, name in enumerate(survey.names.scans)}
        for link in survey.clouds.described if survey.clouds else []:
            if link.weakest_direction is not None and link.gap is not None and link.first in self.transforms:
                linear = self.transforms[link.first].linear
                scale, matched_at = np.cbrt(np.linalg.det([linear, survey.cloud_groups[1][number[link.first], :3, :3]]))
                turned = linear @ link.weakest_direction / scale
                turned *= np.sign(turned[np.argmax(np.abs(turned))])
                link = replace(link, gap=float(link.gap * scale / matched_at), weakest_direction=tuple(turned.tolist()))
            links.append(link)
        return links

    @property
    def placed_links(self) -> list[CloudLink]:
        return [link for link in self.cloud_links if link.first in self.transforms and link.second in self.transforms]

    @cached_property
    def rejected(self) -> list[Rejection]:
        reliability = None if self.kept.all() else self.reliability
        return [*self.severed, *(describe(reliability, np.flatnonzero(~self.kept)) if reliability else ())]

    @property
    def blunders(self) -> list[Rejection]:
        """The rejections among what the user gave. Ties that gpa drew from models always hold some outliers."""
        return [each for each in self.rejected if each.point not in self.block.survey.derived]

    @cached_property
    def doubts(self) -> list[Finding]:
        return [*doubts_about(self), *self.file_doubts]

    @cached_property
    def open_bridges(self) -> list[tuple[int, int]]:
        """The links whose loss would leave some scans with neither a loop nor control."""
        block = self.block
        sees_control = (self.kept & (block.on_site(self.kept & block.is_datum) > 0))[block.sighted]
        return self.network.bridges(
            np.union1d(block.by_scan.index[sees_control], np.flatnonzero(block.is_fixed)).tolist()
        )

    @cached_property
    def notes(self) -> list[str]:
        return [*self.block.survey.notes, *notes_on_the_datum(self), *self.file_notes]

    @property
    def warnings(self) -> list[str]:
        return [*map(str, self.doubts), *self.notes]

    @cached_property
    def findings(self) -> list[Finding]:
        return one_for_each_cause([*tolerance_findings(self), *findings_about(self)])

    @cached_property
    def criteria(self) -> list[Criterion]:
        return criteria(self)

    @property
    def verdict(self) -> str:
        return "fail" if not all(each.is_met for each in self.criteria) else "look" if self.findings else "pass"

    @cached_property
    def reliability(self) -> Reliability | None:
        """None where the normal equations are singular, or do not fit in memory."""
        return self.known_reliability or assess(self.block, self.state, self.kept)

    @cached_property
    def precision(self) -> Precision:
        if self.reliability is None:
            if not self.block.structure.fits_in_memory:
                raise GpaError("there is no precision, since the normal equations do not fit in memory; split the job")
            fault = "the normal equations are singular, so there is no precision"
            raise GpaError(f"{fault}; add points to the weakest scans")
        return Precision(self.reliability)

    @cached_property
    def tests(self) -> Tests:
        if (reliability := self.reliability) is None:
            unknown = np.full(len(self.kept), np.nan)
            return Tests(unknown, unknown, unknown, unknown, np.zeros(len(self.kept), bool))
        tests = reliability.tests
        unchecked = self.kept & (trace(tests.cofactor) < UNCHECKED)
        return Tests(reliability.redundancies, tests.statistic, tests.critical, reliability.detectable_bias, unchecked)

    @cached_property
    def delivered(self) -> "Delivered":
        from gpa.adjustment.delivered import Delivered

        return Delivered(self)

    @cached_property
    def point_covariances(self) -> Floats:
        """NaN where there is no precision."""
        return self.precision.point_covariances if self.reliability else np.full((len(self.points), 3, 3), np.nan)

    @cached_property
    def semi_axes(self) -> Floats:
        return self.precision.ellipsoids()[0] if self.reliability else np.full((len(self.points), 3), np.nan)

    @cached_property
    def station_sigmas(self) -> Floats:
        """(scans, 2): the position's sigma (root of the trace) and the rotation's, in radians."""
        if self.reliability is None:
            return np.full((len(self.scans), 2), np.nan)
        variances = np.maximum(np.einsum("nii->ni", self.precision.station_covariances), 0.0)
        return np.sqrt(variances @ (self.state.poses.model.terms[:, None] // 3 == [0, 1]))

    @cached_property
    def station_semi_axes(self) -> Floats:
        """The longest of each station's 95% ellipsoid.

        Its middle serves for a photogrammetric model, and for scans that came in one site's coordinates.
        """
        if self.reliability is None:
            return np.full(len(self.scans), np.nan)
        block, covariances = self.block, self.precision.station_covariances[:, :3, :3].copy()
        shares_its_origin = lengths(self.stations - np.median(self.stations, axis=0)) < block.radii / 10
        has_none = shares_its_origin & (shares_its_origin.sum() > 1) & (lengths(block.centres) > block.radii)
        if (has_none := has_none | np.isin(self.scans, block.survey.self_weighted)).any():
            covariances[has_none] = self.precision.covariances_at(block.centres)[has_none, :3, :3]
        longest = np.linalg.eigvalsh(np.nan_to_num(covariances))[:, -1] + 0 * covariances[:, 0, 0]
        return self.precision.confidence_factor(self.block.dimension) * np.sqrt(np.maximum(longest, 0.0))

    @cached_property
    def status(self) -> list[str]:
        """A word for each row."""
        tests = self.tests
        conditions = [~self.kept, tests.failed, tests.unchecked, np.isinf(tests.detectable_bias)]
        return np.select(conditions, ["rejected", "suspect", "unchecked", "partly checked"], "ok").tolist()
