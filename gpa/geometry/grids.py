"""A grid gives coordinates to the points of the adjustment's Cartesian frame. Both are in metres, or degrees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpa.geometry.arrays import Floats, times
from gpa.geometry.crs import Crs
from gpa.geometry.transform import Transform, rotation_from_vector

EARTH_RADIUS = 6.371e6
_STEP = 10.0  # metres, for derivatives; rounding then leaves them good to 1e-10


@dataclass(frozen=True)
class Grid:
    """A plane grid, which may be the frame itself. Its scale is that of the plan; heights are true."""

    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)  # keeps its coordinates in both
    scale_factor: float = 1.0

    @property
    def linear_map(self) -> Transform | None:
        """grid_from_frame, if that is linear."""
        scales = np.array([self.scale_factor, self.scale_factor, 1.0])
        return Transform.from_parts(np.diag(scales), (1 - scales) * self.origin)

    @property
    def is_the_frame(self) -> bool:
        return self.linear_map == Transform.identity()

    def from_frame(self, xyz: Floats) -> Floats:
        return xyz + (xyz - self.origin) * [self.scale_factor - 1, self.scale_factor - 1, 0.0]

    def to_frame(self, xyz: Floats) -> Floats:
        return replace(self, scale_factor=1 / self.scale_factor).from_frame(xyz)

    def jacobians(self, xyz: Floats) -> Floats:
        """(n, 3, 3) of `from_frame`."""
        return np.tile(np.diag([self.scale_factor, self.scale_factor, 1.0]), (len(xyz), 1, 1))

    def east_north_up(self, xyz: Floats) -> Floats:
        """(n, 3, 3): those directions at points of the frame, as columns."""
        return np.tile(np.eye(3), (len(xyz), 1, 1))

    def level_axes(self, xyz: Floats) -> Floats:
        """The same, turned by the meridian convergence so that they run along the grid."""
        return self.east_north_up(xyz)

    def scale_factors(self, xyz: Floats) -> Floats | None:
        """Grid over ground at points of the frame: the projection's scale and the height's, combined."""
        return np.full(len(xyz), self.scale_factor)

    def described(self) -> dict[str, Any]:
        return {"origin": list(self.origin), "scale_factor": self.scale_factor}

    @staticmethod
    def from_description(given: dict[str, Any]) -> "Grid":
        if "crs" not in given:
            x, y, z = map(float, given["origin"])
            return Grid((x, y, z), float(given["scale_factor"]))
        placed = Transform(given["geocentric_from_frame"])
        return MapGrid(crs=Crs.named(given["crs"]), geoid_height=float(given["geoid_height"]), placed=placed)


@dataclass(frozen=True, kw_only=True)
class MapGrid(Grid):
    """The coordinates of a CRS. The frame touches the level surface in the middle of the site."""

    crs: Crs
    geoid_height: float
    placed: Transform  # geocentric_from_frame

    @classmethod
    def around(cls, centre: Floats, crs: Crs, geoid_height: float) -> "MapGrid":
        origin = crs.to_geocentric(centre[None], geoid_height)[0]
        grid = cls(crs=crs, geoid_height=geoid_height, placed=Transform.from_parts(np.eye(3), origin))
        return replace(grid, placed=Transform.from_parts(grid.level_axes(np.zeros((1, 3)))[0], origin))

    def in_crs(self, crs: Crs, geoid_height: float) -> "MapGrid":
        """The same frame in another CRS of its datum. Heights that are ellipsoidal already take no geoid height."""
        if crs == self.crs:
            return self
        return replace(self, crs=crs, geoid_height=0.0 if crs.has_ellipsoidal_heights else geoid_height)

    @property
    def linear_map(self) -> None:
        return None

    @cached_property
    def _frame_from_geocentric(self) -> Transform:
        return self.placed.inverse()

    def from_frame(self, xyz: Floats) -> Floats:
        return self.crs.from_geocentric(self.placed.apply(xyz), self.geoid_height)

    def to_frame(self, xyz: Floats) -> Floats:
        """Some projections' inverses are series that miss by millimetres, so a Newton step follows."""
        near = self._frame_from_geocentric.apply(self.crs.to_geocentric(xyz, self.geoid_height))
        return near + times(np.linalg.inv(self.jacobians(near)), self._differences(xyz, self.from_frame(near)))

    def _differences(self, one: Floats, other: Floats) -> Floats:
        difference = one - other
        if self.crs.is_geographic:
            difference[..., 0] -= 360 * np.round(difference[..., 0] / 360)
        return difference

    def jacobians(self, xyz: Floats) -> Floats:
        ahead, behind = (
            self.from_frame((xyz[:, None] + step * np.eye(3)).reshape(-1, 3)).reshape(-1, 3, 3)
            for step in (_STEP, -_STEP)
        )
        return self._differences(ahead, behind).swapaxes(1, 2) / (2 * _STEP)

    def east_north_up(self, xyz: Floats) -> Floats:
        longitude, latitude = np.radians(self.crs.geodetic(self.placed.apply(xyz))[:, :2].T)
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(xyz))])
        up = np.column_stack([east[:, 1] * np.cos(latitude), -east[:, 0] * np.cos(latitude), np.sin(latitude)])
        return self.placed.linear.T @ np.stack([east, np.cross(up, east), up], axis=2)

    def level_axes(self, xyz: Floats) -> Floats:
        axes = self.east_north_up(xyz)
        if not self.crs.is_projected:
            return axes
        along_x = (self.jacobians(xyz) @ axes)[:, 0]
        convergence = (np.arctan2(along_x[:, 1], along_x[:, 0]) + np.pi / 4) % (np.pi / 2) - np.pi / 4
        return axes @ rotation_from_vector(np.outer(convergence, [0.0, 0.0, 1.0]))

    def scale_factors(self, xyz: Floats) -> Floats | None:
        if not self.crs.is_projected:
            return None
        return np.sqrt(np.abs(np.linalg.det((self.jacobians(xyz) @ self.east_north_up(xyz))[:, :2, :2])))

    def described(self) -> dict[str, Any]:
        matrix = self.placed.matrix.tolist()
        return {"crs": self.crs.wkt, "geoid_height": self.geoid_height, "geocentric_from_frame": matrix}
