"""What a registration gives back."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.outcome import Outcome, Residuals, Tests
from gpa.adjustment.statistics.precision import Precision
from gpa.adjustment.statistics.rejections import Rejection
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform

if TYPE_CHECKING:
    import networkx as nx

    from gpa.formats.clouds.cloud import Cloud


class Result:
    """Anything costly, precision above all, is computed when first asked for."""

    def __init__(self, outcome: Outcome, clouds: "Mapping[str, Callable[[], Cloud]] | None" = None) -> None:
        self._outcome, self._clouds = outcome, clouds or {}
        self.model: str = outcome.options.model.name
        self.converged: bool = outcome.adjustment.solved.converged
        self.iterations: int = outcome.adjustment.solved.iterations
        self.sum_of_squares: float = outcome.state.cost
        self.redundancy: int = outcome.redundancy
        self.sigma0: float | None = outcome.sigma0  # None without redundancy
        self.reference: str | None = outcome.reference  # None where control is the datum
        self.unregistered: dict[str, str] = outcome.unregistered

    def __repr__(self) -> str:
        return (
            f"<gpa.Result: {len(self._outcome.scans)} scans registered, {len(self.unregistered)} not; "
            f"sigma0={self.sigma0}, converged={self.converged}>"
        )

    @property
    def transforms(self) -> dict[str, Transform]:
        """world_from_scan for every registered scan."""
        return self._outcome.transforms

    @cached_property
    def points(self) -> dict[str, Floats]:
        """The consensus points."""
        return dict(zip(self._outcome.points, self._outcome.xyz.copy(), strict=True))

    @property
    def rejected(self) -> list[Rejection]:
        """The strongest evidence first."""
        return self._outcome.adjustment.rejected

    @property
    def warnings(self) -> list[str]:
        return self._outcome.warnings

    @property
    def residuals(self) -> Residuals:
        return self._outcome.residuals

    @cached_property
    def rms(self) -> dict[str, float]:
        """Each scan's RMS residual length in the world's unit, over its shared points; NaN if it has none."""
        return dict(zip(self._outcome.scans, self._outcome.rms.tolist(), strict=True))

    @cached_property
    def check(self) -> dict[str, Floats]:
        """Each check point's given minus adjusted coordinates; NaN on an unknown axis."""
        return dict(zip(self._outcome.check.names, np.array(self._outcome.check.residuals), strict=True))

    @property
    def links(self) -> list[CloudLink]:
        """Every cloud link that was matched, used or rejected."""
        return self._outcome.cloud_links

    @property
    def precision(self) -> Precision:
        return self._outcome.precision

    @property
    def tests(self) -> Tests:
        return self._outcome.tests

    @property
    def network(self) -> "nx.Graph":
        """The registered scans by name; an edge's `weight` is the number of points that it shares."""
        import networkx as nx

        return nx.relabel_nodes(self._outcome.network.graph, dict(enumerate(self._outcome.scans)))

    def to_open3d(self, *, tensor: bool = False) -> dict[str, Any]:
        """The registered clouds by scan name, in float64. A scan without a cloud gives its tie points.

        They are `open3d.geometry.PointCloud`s, with colours and normals; with `tensor` they are
        `open3d.t.geometry.PointCloud`s, with every field.
        """
        from gpa.formats.clouds.cloud import Cloud
        from gpa.formats.clouds.open3d_io import to_legacy, to_tensor

        block, clouds = self._outcome.block, {}
        for scan, (name, transform) in enumerate(self.transforms.items()):
            ties = block.survey.ties.xyz[block.rows[block.problem.by_scan.rows_of(scan)]]
            cloud = self._clouds[name]() if name in self._clouds else Cloud(ties)
            clouds[name] = (to_tensor if tensor else to_legacy)(cloud.moved(transform))
        return clouds
