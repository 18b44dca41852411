"""What a registration gives back."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpa.adjustment.adjustment import Adjustment, Residuals, Tests
from gpa.adjustment.any_dimension import Superposition
from gpa.adjustment.delivered import Deflection, ScaleFactor
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.options import Options
from gpa.adjustment.planar import InThePlane
from gpa.adjustment.statistics.precision import Precision
from gpa.adjustment.statistics.rejections import Rejection
from gpa.adjustment.tolerance import Criterion
from gpa.errors import GpaError, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform
from gpa.network.ties import Match
from gpa.runtime.optional import data_frame

if TYPE_CHECKING:
    import networkx as nx

    from gpa.formats.clouds.cloud import Cloud

_POINTS_IN_A_REPORT = 1_500_000


def _forwarded(name: str) -> Any:
    return cached_property(attrgetter(f"_{name}" if name.startswith("delivered.") else f"_adjustment.{name}"))


class Result:
    """Anything costly, precision above all, is computed when first asked for."""

    verdict: str = _forwarded("verdict")  # pass; look where there are findings; fail beyond a tolerance
    findings: list[Finding] = _forwarded("findings")  # one for each cause, errors first
    tolerance: list[Criterion] = _forwarded("delivered.criteria")  # each kind of evidence against it, if one is given
    transforms: dict[str, Transform] = _forwarded("delivered.transforms")  # world_from_scan, for every registered scan
    unregistered: dict[str, str] = _forwarded("unregistered")
    model: str = _forwarded("options.model.name")
    reference: str | None = _forwarded("reference")  # None where control is the datum
    solver: str = _forwarded("solver")  # the one that ran
    converged: bool = _forwarded("converged")
    iterations: int = _forwarded("iterations")
    sum_of_squares: float = _forwarded("state.cost")
    redundancy: int = _forwarded("redundancy")
    sigma0: float | None = _forwarded("sigma0")  # None without redundancy
    rejected: list[Rejection] = _forwarded("delivered.rejected")  # the strongest evidence first
    warnings: list[str] = _forwarded("warnings")
    residuals: Residuals = _forwarded("delivered.residuals")
    tests: Tests = _forwarded("delivered.tests")
    precision: Precision = _forwarded("delivered.precision")
    links: list[CloudLink] = _forwarded("delivered.links")  # every one that was matched or checked
    matches: tuple[Match, ...] = _forwarded("block.survey.matches")  # of the points that were matched by geometry
    units: str = _forwarded("delivered.units.length.name")  # of every length here
    crs: str | None = _forwarded("delivered.crs")
    scale_factor: ScaleFactor | None = _forwarded("delivered.scale_factor")
    deflection: Deflection | None = _forwarded("delivered.deflection")

    def __init__(
        self,
        adjustment: Adjustment,
        clouds: "Mapping[str, Callable[[], Cloud]] | None" = None,
        heading: Mapping[str, str] | None = None,
    ) -> None:
        """Only a run has a `heading`."""
        self._adjustment, self._clouds, self._heading = adjustment, clouds or {}, heading or {}
        self._delivered = InThePlane(adjustment) if adjustment.block.dimension == 2 else adjustment.delivered

    def __repr__(self) -> str:
        scans = f"{len(self.transforms)} scans registered, {len(self.unregistered)} not"
        sigma0, codes = self.sigma0 and float(f"{self.sigma0:.4g}"), listing(each.code for each in self.findings)
        verdict = self.verdict + f" ({codes})" * bool(codes)
        return f"<gpa.Result: {verdict}; {scans}; {self.model}, sigma0={sigma0}, converged={self.converged}>"

    @cached_property
    def points(self) -> dict[str, Floats]:
        """The consensus points."""
        return dict(zip(self._adjustment.points, self._delivered.xyz.copy(), strict=True))

    @cached_property
    def rms(self) -> dict[str, float]:
        """Each scan's RMS residual length in the world's unit, over its shared points; NaN if it has none."""
        return dict(zip(self._adjustment.scans, self._delivered.rms.tolist(), strict=True))

    @cached_property
    def check(self) -> dict[str, Floats]:
        """Each check point's given minus adjusted coordinates; NaN on an unknown axis."""
        return dict(zip(self._adjustment.check.names, np.array(self._delivered.check.residuals), strict=True))

    @cached_property
    def matrix_errors(self) -> dict[str, float]:
        """With a crs a matrix only stands in for the projection: its worst error over each scan's cloud or ties."""
        return dict(zip(self._adjustment.scans, self._delivered.matrix_errors.tolist(), strict=True))

    @property
    def network(self) -> "nx.Graph":
        """The registered scans by name, joined by shared points and by the cloud links that hold.

        An edge's `weight` is the number of points that it shares, and its `link` is its `CloudLink` if it has one.
        """
        import networkx as nx

        graph = nx.relabel_nodes(self._adjustment.network.graph, dict(enumerate(self._adjustment.scans)))
        for link in self.links:
            if link.matches and not link.rejected and {link.first, link.second} <= self.transforms.keys():
                shared = graph.get_edge_data(link.first, link.second, {}).get("weight", 0)
                graph.add_edge(link.first, link.second, weight=shared, link=link)
        return graph

    @cached_property
    def apart(self) -> "list[Result]":
        """Groups of unregistered scans that are registered among themselves, each in a frame of its own."""
        return [Result(group, self._clouds, self._heading) for group in self._adjustment.apart]

    def table(self, name: str = "points") -> dict[str, Any]:
        """By column: `points`, `scans`, `residuals`, `control`, `check`, `rejected`, `links` or `tolerance`."""
        from gpa.formats.columns import columns_of

        return columns_of(name, self._adjustment)

    def to_pandas(self, name: str = "points") -> Any:
        """The same as a DataFrame."""
        return data_frame(self.table(name))

    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        client: str | None = None,
        surveyor: str | None = None,
        instrument: str | None = None,
    ) -> None:
        """The page of a run, as one HTML file. What is not given here comes from the config, if there was one."""
        from gpa.formats.files import written_whole
        from gpa.report.page import Sources, write_report

        given = {"title": title, "client": client, "surveyor": surveyor, "instrument": instrument}
        heading = {"title": Path(path).stem, **self._heading, **{key: own for key, own in given.items() if own}}
        # A run's export has sampled the clouds for its own report, so its files need not be read again.
        samples, poses = dict(self._adjustment.outlines if self._heading else {}), self._adjustment.transforms
        for name in [name for name in poses if name in self._clouds and name not in samples]:
            xyz = self._clouds[name]().xyz
            samples[name] = poses[name].apply(xyz[:: len(xyz) * len(self._clouds) // _POINTS_IN_A_REPORT | 1])
        with written_whole(Path(path)) as partial:
            write_report(partial, self._adjustment, Sources(heading, samples))

    def to_open3d(self, *, tensor: bool = False) -> dict[str, Any]:
        """The registered clouds by scan name, in float64. A scan without a cloud gives its tie points.

        They are `open3d.geometry.PointCloud`s, with colours and normals; with `tensor` they are
        `open3d.t.geometry.PointCloud`s, with every field.
        """
        from gpa.formats.clouds.cloud import Cloud
        from gpa.formats.clouds.open3d_io import to_legacy, to_tensor

        block, clouds = self._adjustment.block, {}
        for scan, (name, transform) in enumerate(self._adjustment.transforms.items()):
            cloud = self._clouds[name]() if name in self._clouds else Cloud(block.ties_of(scan))
            clouds[name] = (to_tensor if tensor else to_legacy)(cloud.delivered(block.survey.frame.delivery, transform))
        return clouds


class ResultInAnyDimension(Result):
    """Beyond three dimensions there are transforms, points and σ0, and no statistics."""

    def __init__(self, found: Superposition, options: Options) -> None:
        vars(self).update(vars(found))
        self.model, self.solver, self.rejected = options.model.name, "newton", []
        self.verdict = "look" if found.findings else "pass"
        self.warnings = [*map(str, found.findings), "beyond three dimensions, nothing is tested for blunders"]
        self.warnings += ["solver has no effect beyond three dimensions: newton ran"] * (options.solver != self.solver)

    def _refuse(self) -> Any:
        raise GpaError("that is for two or three dimensions; beyond them a result has transforms, points and sigma0")

    _adjustment = _delivered = property(_refuse)
