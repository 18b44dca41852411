"""From the adjustment's frame to the coordinates that are delivered: one grid, one unit, and the CRS that says so."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Floats, lengths, times, transposed
from gpa.geometry.crs import Crs
from gpa.geometry.grids import EARTH_RADIUS, Grid
from gpa.geometry.polynomials import evaluated
from gpa.geometry.transform import Transform, homogeneous, moved
from gpa.geometry.units import METRES, Units

# In metres for a point, and in radians for a normal: how closely a cloud follows the exact projection.
_EXACT = 1e-6
_THIN = 0.05  # of a scan's width: across less than this, its points do not decide its matrix


@dataclass(frozen=True)
class Delivery:
    grid: Grid = field(default_factory=Grid)
    units: Units = METRES
    crs: Crs | None = None

    @cached_property
    def linear_map(self) -> Transform | None:
        """delivered_from_frame, if that is linear."""
        return self.grid.linear_map and self.units.to_metres.inverse() @ self.grid.linear_map

    @property
    def is_the_frame(self) -> bool:
        return self.grid.is_the_frame and self.units == METRES

    @property
    def metres_per_unit(self) -> Floats:
        """By axis; for degrees, as on the equator."""
        across = np.radians(EARTH_RADIUS) if self.units.horizontal.is_angle else 1.0
        return self.units.sizes * [across, across, 1.0]

    def in_metres(self) -> "Delivery":
        """For a format that knows no other unit."""
        if self.units.horizontal.is_angle:
            raise InputError("E57 cannot hold degrees; choose another format, or a projected CRS for the output")
        return replace(self, units=METRES, crs=self.crs and self.crs.in_units(METRES))

    def apply(self, xyz: Floats) -> Floats:
        return self.grid.from_frame(xyz) / self.units.sizes

    def undo(self, xyz: Floats) -> Floats:
        if self.linear_map is not None:
            return self.linear_map.inverse().apply(xyz)
        return evaluated(lambda part: self.grid.to_frame(part * self.units.sizes), xyz, _EXACT)

    def move(self, frame_from_scan: Transform, xyz: Floats) -> Floats:
        """A scan's points, each projected on its own."""
        if self.linear_map is not None:
            return (self.linear_map @ frame_from_scan).apply(xyz)
        return evaluated(lambda part: self.apply(frame_from_scan.apply(part)), xyz, _EXACT / self.metres_per_unit)

    def directions(self, xyz: Floats) -> Floats:
        """(n, 3, 3) Jacobians at points of the frame, as if all three axes had one unit."""
        jacobians = self.grid.jacobians(xyz)
        return jacobians / lengths(jacobians)[:, :, None] if self.units.horizontal.is_angle else jacobians

    def turn(self, frame_from_scan: Transform, xyz: Floats, normals: Floats) -> Floats:
        """The normals at a scan's points, which keep their lengths."""
        if (grid := self.grid.linear_map) is not None:
            return (grid @ frame_from_scan).apply_to_normals(normals)

        def inverse_transposed(part: Floats) -> Floats:
            jacobians = self.directions(frame_from_scan.apply(part)) @ frame_from_scan.linear
            return transposed(np.linalg.inv(jacobians)).reshape(-1, 9) * np.cbrt(np.linalg.det(frame_from_scan.linear))

        return _by_their_places(inverse_transposed, xyz, normals)

    def turn_back(self, xyz: Floats, normals: Floats) -> Floats:
        """Delivered normals, at points of the frame."""
        return _by_their_places(lambda part: transposed(self.directions(part)).reshape(-1, 9), xyz, normals)

    def tangents(self, matrices: Floats, places: Floats) -> Floats:
        """(n, 4, 4) delivered_from_scan, exact at one place in each scan. The scans are still in metres."""
        if self.linear_map is not None:
            return self.linear_map.matrix @ matrices
        there = moved(matrices, places)
        linear = self.grid.jacobians(there) / self.units.sizes[:, None] @ matrices[:, :3, :3]
        return homogeneous(linear, self.apply(there) - times(linear, places))

    def stand_in(self, matrix: Floats, xyz: Floats) -> tuple[Floats, float]:
        """The least-squares linear map for a scan's points, and its worst error among them, in metres."""
        centre = xyz.mean(axis=0)
        tangent = self.tangents(matrix[None], centre[None])[0]
        left = self.move(Transform(matrix), xyz) - Transform(tangent).apply(xyz)
        slope = np.linalg.lstsq(xyz - centre, left - left.mean(axis=0), rcond=_THIN)[0].T
        shift = left.mean(axis=0) - slope @ centre
        worst = lengths((left - xyz @ slope.T - shift) * self.metres_per_unit).max()
        return homogeneous(tangent[:3, :3] + slope, tangent[:3, 3] + shift), float(worst)

    def doubts_about(self, delivered: Floats) -> list[str]:
        """A note if the label cannot be right for these points."""
        with suppress(InputError):  # a projection that PROJ cannot work out may still be a label
            if self.crs is not None and not self.crs.covers(np.median(delivered, axis=0)[None] * self.units.sizes)[0]:
                return [f"the points lie outside the area of use of {self.crs.name}; check the CRS and the units"]
        return []

    def described(self) -> dict[str, Any]:
        return {"grid": self.grid.described(), "units": self.units.described(), "crs": self.crs and self.crs.wkt}

    @classmethod
    def from_description(cls, given: dict[str, Any]) -> "Delivery":
        units = Units.from_description(given["units"])
        return cls(Grid.from_description(given["grid"]), units, given["crs"] and Crs.named(given["crs"]))


def _by_their_places(matrices_at: Callable[[Floats], Floats], xyz: Floats, normals: Floats) -> Floats:
    turned = times(evaluated(matrices_at, xyz, _EXACT).reshape(-1, 3, 3), normals)
    length = lengths(turned)
    return turned * (lengths(normals) / np.where(length > 0, length, 1.0))[:, None]
