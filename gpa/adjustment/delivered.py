"""An adjustment in the coordinates and the unit that the job asks for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.reductions import with_estimates
from gpa.adjustment.statistics.precision import Precision
from gpa.adjustment.statistics.rejections import Rejection
from gpa.adjustment.tolerance import Criterion
from gpa.geometry.arrays import Floats
from gpa.geometry.models.model import SCALE, TILTS
from gpa.geometry.transform import Transform
from gpa.geometry.weights import ARCSECOND

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment, CheckPoints, Residuals, Tests


@dataclass(frozen=True)
class ScaleFactor:
    """Grid over ground, at the stations."""

    value: float  # their mean
    lowest: float
    highest: float
    sigma: float | None  # if it was estimated


@dataclass(frozen=True)
class Deflection:
    """In arc-seconds: astronomical minus geodetic, to the north and to the east."""

    xi: float
    eta: float
    sigma_xi: float | None  # if they were estimated
    sigma_eta: float | None


class Delivered:
    def __init__(self, adjustment: "Adjustment") -> None:
        self._adjustment, self._frame = adjustment, adjustment.block.survey.frame
        self.delivery = self._frame.delivery
        self.units, self._unit = self.delivery.units, self.delivery.units.length.size
        self.crs = self.delivery.crs and self.delivery.crs.code

    @cached_property
    def _stand_ins(self) -> tuple[Floats, Floats]:
        adjustment, block = self._adjustment, self._adjustment.block
        if (linear_map := self.delivery.linear_map) is not None:
            return linear_map.matrix @ adjustment.matrices, np.zeros(len(block.scans))
        found = []
        for scan, name in enumerate(adjustment.scans):
            if name in adjustment.outlines:
                xyz = adjustment.transforms[name].inverse().apply(adjustment.outlines[name])
            else:
                xyz = ties if len(ties := block.ties_of(scan)) else block.centres[scan, None]
            found.append(self.delivery.stand_in(adjustment.matrices[scan], xyz))
        return np.array([matrix for matrix, _ in found]), np.array([error for _, error in found])

    @cached_property
    def matrices(self) -> Floats:
        """(scans, 4, 4), for scans that are in the delivered unit too."""
        if self.delivery.is_the_frame:
            return self._adjustment.matrices
        return self._stand_ins[0] * [self._unit, self._unit, self._unit, 1.0]

    @cached_property
    def matrix_errors(self) -> Floats:
        """By scan: how far its matrix puts a point of its cloud, or else one of its ties, from its projection."""
        return self._stand_ins[1] / self._unit

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        return dict(zip(self._adjustment.scans, map(Transform, self.matrices), strict=True))

    @cached_property
    def starting_poses(self) -> list[Floats | None]:
        given = [self._adjustment.options.poses.get(name) for name in self._adjustment.scans]
        matrices = np.array([(pose or Transform.identity()).matrix for pose in given])
        if not self.delivery.is_the_frame:
            matrices = self.delivery.tangents(matrices, np.zeros((len(given), 3))) * [*[self._unit] * 3, 1.0]
        return [
            matrix if pose and np.isfinite(matrix).all() else None for pose, matrix in zip(given, matrices, strict=True)
        ]

    @cached_property
    def xyz(self) -> Floats:
        return self.delivery.apply(self._adjustment.xyz)

    @cached_property
    def stations(self) -> Floats:
        return self.delivery.apply(self._adjustment.stations)

    @cached_property
    def rms(self) -> Floats:
        return self._adjustment.rms / self._unit

    @cached_property
    def _by_row(self) -> Floats:
        return np.where(self._adjustment.block.is_angular, 1.0, self._unit)

    @cached_property
    def residuals(self) -> "Residuals":
        own = self._adjustment.residuals
        return replace(own, vector=own.vector / self._by_row[:, None], length=own.length / self._by_row)

    @cached_property
    def tests(self) -> "Tests":
        return replace(own := self._adjustment.tests, detectable_bias=own.detectable_bias / self._by_row)

    @cached_property
    def check(self) -> "CheckPoints":
        own = self._adjustment.check
        return replace(own, residuals=own.residuals / self._unit, covariance=own.covariance / self._unit**2)

    @cached_property
    def rejected(self) -> list[Rejection]:
        return [
            each
            if each.is_angular
            else replace(each, size=each.size / self._unit, error=tuple(part / self._unit for part in each.error))
            for each in self._adjustment.rejected
        ]

    @cached_property
    def links(self) -> list[CloudLink]:
        unit, links = self._unit, self._adjustment.cloud_links
        return [
            replace(own, gap=own.gap and own.gap / unit, beyond_noise=own.beyond_noise and own.beyond_noise / unit)
            for own in links
        ]

    @cached_property
    def criteria(self) -> list[Criterion]:
        unit, found = self._unit, self._adjustment.criteria
        return [
            replace(own, required=own.required / unit, achieved=own.achieved and own.achieved / unit) for own in found
        ]

    @cached_property
    def precision(self) -> Precision:
        in_metres, reliability = self._adjustment.precision, self._adjustment.reliability
        return in_metres if self.delivery.is_the_frame or reliability is None else Precision(reliability, self.units)

    @cached_property
    def point_covariances(self) -> Floats:
        """NaN where there is no precision."""
        return self.precision.point_covariances if self._adjustment.reliability else self._adjustment.point_covariances

    @cached_property
    def scale_factor(self) -> ScaleFactor | None:
        """None where the results are in no grid with a scale of its own."""
        is_estimated = SCALE[0] in self._frame.estimated
        grid = with_estimates(self._adjustment).grid if is_estimated else self.delivery.grid
        if (grid.is_the_frame and not is_estimated) or (
            factors := grid.scale_factors(self._adjustment.stations)
        ) is None:
            return None
        sigma = float(np.sqrt(self.precision.shared_covariance[-1, -1])) if is_estimated else np.nan
        return ScaleFactor(float(factors.mean()), float(factors.min()), float(factors.max()), _if_known(sigma))

    @cached_property
    def deflection(self) -> Deflection | None:
        if TILTS[0] not in self._frame.estimated:
            return Deflection(*self._frame.deflection, None, None) if any(self._frame.deflection) else None
        axes = self._frame.grid.east_north_up(self._adjustment.stations.mean(axis=0)[None])[0, :2, :2]
        of_xi, of_eta = np.sqrt(np.diag(axes.T @ self.precision.shared_covariance[:2, :2] @ axes)) / ARCSECOND
        return Deflection(*with_estimates(self._adjustment).deflection, _if_known(of_xi), _if_known(of_eta))


def _if_known(sigma: float) -> float | None:
    return float(sigma) if np.isfinite(sigma) else None
