"""What a registration gives back. Anything costly is computed when first asked for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpa.adjustment.adjust import Adjustment
from gpa.adjustment.diagnostics import warnings_about
from gpa.adjustment.precision import Precision, stations_in_scans
from gpa.adjustment.rejections import Rejection
from gpa.adjustment.reliability import Reliability
from gpa.arrays import Bools, Floats, Ints, lengths, squared, times
from gpa.errors import GpaError
from gpa.network.graph import ScanNetwork
from gpa.transform import Model, Transform

if TYPE_CHECKING:
    import networkx as nx

    from gpa.formats.cloud import Cloud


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
    detectable_bias: Floats  # infinite where some direction is unchecked, NaN for a rejected row

    @property
    def failed(self) -> Bools:
        return self.statistic > self.critical


class Result:
    def __init__(self, adjustment: Adjustment) -> None:
        self._adjustment = adjustment
        self._block, self._state = adjustment.block, adjustment.solved.state
        # Filled in by whoever knows the files or arrays behind the scans.
        self._clouds: Mapping[str, Callable[[], Iterator[Cloud]]] = {}
        self._notes: list[str] = []
        survey = self._block.survey
        self.model: str = survey.options.model.name
        self.converged: bool = adjustment.solved.converged
        self.iterations: int = adjustment.solved.iterations
        self.sum_of_squares: float = self._state.cost
        self.redundancy: int = self._state.problem.redundancy
        self.sigma0: float | None = (
            float(np.sqrt(self.sum_of_squares / self.redundancy)) if self.redundancy > 0 else None
        )
        self.reference: str | None = (
            None if self._block.reference is None else self._block.scan_name(self._block.reference)
        )
        self.unregistered: dict[str, str] = {
            survey.names.scans[scan]: why for scan, why in self._block.seed.unplaced.items()
        }

    def __repr__(self) -> str:
        return (
            f"<gpa.Result: {len(self._block.scans)} scans registered, {len(self.unregistered)} not; "
            f"sigma0={self.sigma0}, converged={self.converged}>"
        )

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        """world_from_scan for every registered scan."""
        return {self._block.scan_name(scan): Transform(matrix) for scan, matrix in enumerate(self._matrices)}

    @cached_property
    def points(self) -> dict[str, Floats]:
        """The consensus points."""
        return {self._block.point_name(point): xyz for point, xyz in enumerate(self._xyz)}

    @property
    def rejected(self) -> list[Rejection]:
        """The strongest evidence first."""
        return self._adjustment.rejected

    @cached_property
    def warnings(self) -> list[str]:
        return [*self._notes, *warnings_about(self._adjustment, self._network)]

    @cached_property
    def residuals(self) -> Residuals:
        block, control = self._block, self._block.problem.control
        scans, points = list(self.transforms), list(self.points)
        misfit = np.where(control.known, control.xyz - self._state.points[control.point], np.nan)
        return Residuals(
            [*map(scans.__getitem__, block.problem.scan.tolist()), *[None] * len(misfit)],
            [points[point] for point in block.point_of.tolist()],
            np.concatenate([self._state.residuals, misfit]),
            self._adjustment.kept,
        )

    @cached_property
    def rms(self) -> dict[str, float | None]:
        """Each scan's RMS residual length, over its kept sightings of points that something else fixes too."""
        by_scan, checked = self._block.problem.by_scan, self._shared[: len(self._block.rows)]
        sums, counts = by_scan.sum(squared(self._state.residuals) * checked), by_scan.sum(checked)
        return {
            name: float(np.sqrt(total / count)) if count else None
            for name, total, count in zip(self.transforms, sums, counts, strict=True)
        }

    @cached_property
    def check(self) -> dict[str, Floats]:
        """Each check point's given minus adjusted coordinates; NaN on an unknown axis."""
        survey = self._block.survey
        if survey.control is None:
            return {}
        points = self._block.point_numbers(survey.check_points)
        return {
            survey.control.points[row]: survey.control.xyz[row] - self._xyz[point]
            for row, point in zip(survey.check_rows, points, strict=True)
            if point >= 0
        }

    @cached_property
    def precision(self) -> Precision:
        return Precision(self._reliability)

    @cached_property
    def tests(self) -> Tests:
        reliability = self._reliability
        return Tests(
            reliability.redundancies,
            reliability.tests.statistic,
            reliability.tests.critical,
            reliability.detectable_bias,
        )

    @property
    def network(self) -> "nx.Graph":
        """The registered scans by name; an edge's `weight` is the number of points that it shares."""
        import networkx as nx

        return nx.relabel_nodes(self._network.graph, dict(enumerate(self.transforms)))

    def to_open3d(self, *, tensor: bool = False) -> dict[str, Any]:
        """The registered clouds by scan name, in float64. A scan without a cloud gives its tie points.

        They are `open3d.geometry.PointCloud`s, with colours and normals; `tensor` gives `open3d.t.geometry.PointCloud`s,
        with every field.
        """
        from gpa.formats.cloud import Cloud
        from gpa.formats.open3d_io import to_legacy, to_tensor

        clouds = {}
        for scan, (name, transform) in enumerate(self.transforms.items()):
            if name in self._clouds:
                cloud = Cloud.joined(list(self._clouds[name]()))
            else:
                cloud = Cloud(self._block.survey.ties.xyz[self._block.rows[self._block.problem.by_scan.rows_of(scan)]])
            clouds[name] = (to_tensor if tensor else to_legacy)(cloud.moved(transform))
        return clouds

    # What follows serves the package's own writers.

    @property
    def _reliability(self) -> Reliability:
        if self._adjustment.reliability is None:
            raise GpaError(
                "the normal equations are singular, so there is no precision; add points to the weakest scans"
            )
        return self._adjustment.reliability

    @cached_property
    def _matrices(self) -> Floats:
        return self._block.matrices(self._state.poses)

    @cached_property
    def _xyz(self) -> Floats:
        survey, control = self._block.survey, self._state.problem.control
        xyz = self._state.points + self._block.origin
        if survey.control is not None:
            given = survey.control.xyz[survey.control_rows[self._block.controls]]
            xyz[control.point] = np.where(control.fixed, given, xyz[control.point])
        return xyz

    @cached_property
    def _stations(self) -> Floats:
        places = stations_in_scans(self._block.centres, self._block.radii)
        return times(self._matrices[:, :3, :3], places) + self._matrices[:, :3, 3]

    @cached_property
    def _seen(self) -> Ints:
        """How many kept observations each point has."""
        return np.bincount(self._block.point_of[self._adjustment.kept], minlength=len(self._block.points))

    @property
    def _shared(self) -> Bools:
        return self._adjustment.kept & (self._seen[self._block.point_of] > 1)

    @cached_property
    def _network(self) -> ScanNetwork:
        problem, kept = self._block.problem, self._adjustment.kept[: len(self._block.rows)]
        return ScanNetwork(problem.scan[kept], problem.point[kept], problem.by_scan.size, problem.by_point.size)

    @property
    def _models(self) -> list[str]:
        return [Model(model).name for model in self._block.problem.models.tolist()]
