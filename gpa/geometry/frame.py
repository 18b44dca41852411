"""The one Cartesian frame of an adjustment, in metres: how control and poses get into it, and where its vertical is."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpa.errors import ControlError, InputError, listing
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.crs import NEAR_ITS_AREA, Crs
from gpa.geometry.delivery import Delivery
from gpa.geometry.grids import Grid, MapGrid
from gpa.geometry.models.model import SCALE, TILTS
from gpa.geometry.transform import Transform, rotation_from_vector
from gpa.geometry.units import METRES, Units
from gpa.geometry.weights import ARCSECOND

ESTIMATE = "estimate"
_SAME_SITE = 1e5  # metres; a pose further away than this is in some other frame than the grid
_LARGEST_GEOID_HEIGHT, _LARGEST_DEFLECTION = 1000.0, 36_000.0  # ten times the Earth's largest; 10° of a crooked grid
_SCALE_FACTORS = (0.5, 2.0)


@dataclass(frozen=True)
class Placing:
    """What a job says of its place on the Earth, and of the coordinates that it wants back."""

    crs: Crs | None = None
    geoid_height: float = 0.0
    deflection: tuple[float, float] = (0.0, 0.0)  # ξ and η, in arc-seconds
    scale_factor: float = 1.0
    estimated: tuple[int, ...] = ()  # the terms that all scans share: their tilts, or their scale
    output_crs: Crs | None = None
    output_units: Units = METRES

    @classmethod
    def of(
        cls,
        crs: object = None,
        geoid_height: object = None,
        deflection: object = None,
        scale_factor: object = None,
        output_crs: object = None,
        output_units: object = None,
    ) -> "Placing":
        """From what a user gives. An error starts with the key at fault."""
        own, label = _crs("crs", crs), _crs("output.crs", output_crs)
        if own and scale_factor is not None:
            raise InputError("scale_factor: the crs gives the scale factor at every point; remove one of the two")
        if not own and geoid_height:
            raise InputError("geoid_height: it applies to heights in a CRS; add crs, or remove this key")
        if label and not own and label.is_geographic:
            fault = f"the CRS {label.name} is in degrees, not Cartesian"
            raise InputError(f"output.crs: {fault}; give a projected or geocentric one, or the control's crs too")
        if own and label and own.differs_in_datum_from(label):
            fault = f"{label.name} has another datum than {own.name}, and gpa changes no datum"
            raise InputError(f"output.crs: {fault}; remove it, or transform the control first")
        if geoid_height and own and label and own.has_ellipsoidal_heights and label.has_ellipsoidal_heights:
            raise InputError(f"geoid_height: {own.name} and {label.name} both have ellipsoidal heights; remove it")
        estimated = TILTS * (deflection == ESTIMATE) + SCALE * (scale_factor == ESTIMATE)
        height = _number("geoid_height", geoid_height or 0.0, -_LARGEST_GEOID_HEIGHT, _LARGEST_GEOID_HEIGHT)
        factor = 1.0 if scale_factor in (None, ESTIMATE) else _number("scale_factor", scale_factor, *_SCALE_FACTORS)
        units = _output_units(output_units, label or own)
        return cls(own, height, _deflection(deflection), factor, estimated, label, units)


def _crs(key: str, given: object) -> Crs | None:
    try:
        return None if given is None else Crs.named(given)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _number(key: str, given: Any, low: float, high: float) -> float:
    try:
        if low <= float(given) <= high:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key}: {given!r} will not do; give a number between {low:g} and {high:g}")


def _deflection(given: object) -> tuple[float, float]:
    if given is None or given == ESTIMATE:
        return 0.0, 0.0
    if not isinstance(given, Mapping) or set(given) != {"xi", "eta"}:
        raise InputError(f"deflection: {given!r} will not do; give {{xi: 3, eta: -2}} in arc-seconds, or estimate")
    xi, eta = (_number("deflection", given[key], -_LARGEST_DEFLECTION, _LARGEST_DEFLECTION) for key in ("xi", "eta"))
    return xi, eta


def _output_units(given: object, crs: Crs | None) -> Units:
    if given is None:
        return crs.units if crs else METRES
    try:
        units = Units.named(given)
    except InputError as error:
        raise InputError(f"output.units: {error}") from None
    if crs and units not in (crs.units, Units(crs.units.length, crs.units.vertical)):
        fault = f"{units} contradicts {crs.name}, which is in {crs.units}"
        raise InputError(f"output.units: {fault}; remove this key, or set output.crs to a CRS in that unit")
    return crs.units if crs else units


@dataclass(frozen=True)
class Frame:
    grid: Grid = field(default_factory=Grid)  # of the control
    delivery: Delivery = field(default_factory=Delivery)
    deflection: tuple[float, float] = (0.0, 0.0)
    estimated: tuple[int, ...] = ()

    @classmethod
    def around(cls, known: Floats, placing: Placing) -> "Frame":
        """`known` (n, 3) are places on the site in the control's grid, with NaN where a coordinate is not."""
        centre = np.array([np.median(own) if len(own := axis[~np.isnan(axis)]) else 0.0 for axis in known.T])
        label = placing.output_crs or placing.crs
        if placing.crs is None or np.isnan(known[:, :2]).all():
            grid = Grid((centre[0], centre[1], centre[2]), placing.scale_factor)
            return cls(grid, Delivery(grid, placing.output_units, label), placing.deflection, placing.estimated)
        plan = known[~np.isnan(known[:, 0]), :2]
        centre[:2] = plan[np.argmin(lengths(plan - centre[:2]))]  # a median could lie across the date line
        is_ellipsoidal = placing.crs.has_ellipsoidal_heights and label != placing.crs
        projected = MapGrid.around(centre, placing.crs, 0.0 if is_ellipsoidal else placing.geoid_height)
        delivery = Delivery(projected.in_crs(label or placing.crs, placing.geoid_height), placing.output_units, label)
        if label and not label.covers(delivery.grid.from_frame(np.zeros((1, 3)))).all():
            raise InputError(f"output.crs: the site lies outside the area of use of {label.name}; choose another")
        return cls(projected, delivery, placing.deflection, placing.estimated)

    @property
    def is_plain(self) -> bool:
        """Whether the control's coordinates are the frame's, and its z axis is the vertical."""
        return self.grid.is_the_frame and not any(self.deflection) and not self.estimated

    @property
    def in_no_datum(self) -> "Frame":
        """For a group in a frame of its own, whose files must not claim the job's grid."""
        unit = self.delivery.units.length
        return Frame(delivery=Delivery(units=Units(unit, unit)))

    def rescaled(self, factor: float) -> "Frame":
        grid = replace(self.grid, scale_factor=self.grid.scale_factor * factor)
        return replace(self, grid=grid, delivery=replace(self.delivery, grid=grid))

    def placed(self, given: Floats, near: Floats | None = None) -> Floats:
        """Control in the frame. An unknown coordinate stays so, and is meanwhile taken from the points `near`."""
        if self.grid.is_the_frame:
            return given
        middle = self.grid.to_frame(np.array([self.grid.origin])) if self.grid.linear_map else np.zeros((1, 3))
        near = middle if near is None else np.where(np.isnan(near), middle, near)
        placed = self.grid.to_frame(np.where(np.isnan(given), self.grid.from_frame(near), given))
        return np.where(np.isnan(given), np.nan, placed)

    def plumb_axes(self, stations: Floats) -> Floats:
        """(n, 3, 3): the axes of a levelled instrument with no heading, at each station."""
        xi, eta = np.array(self.deflection) * ARCSECOND
        turns = self.grid.east_north_up(stations) @ [-xi, eta, 0.0]
        return rotation_from_vector(turns) @ self.grid.level_axes(stations)

    def adopted(self, pose: Transform, source: Grid | None) -> Transform:
        """A starting pose in this frame. It comes from the frame of an earlier run, or else is in the grid."""
        if isinstance(source, MapGrid) and isinstance(self.grid, MapGrid):
            return self.grid.placed.inverse() @ source.placed @ pose
        if source is not None and not (isinstance(source, MapGrid) and source.crs.is_geographic):
            pose = Transform(Delivery(source).tangents(pose.matrix[None], np.zeros((1, 3)))[0])
        if self.grid.is_the_frame or not self.reaches(pose.translation):
            return pose
        station = self.grid.to_frame(pose.translation[None])
        linear = np.linalg.solve(self.grid.jacobians(station)[0], pose.linear)
        if np.allclose(pose.linear.T @ pose.linear, np.eye(3), atol=1e-5):  # it was rigid, and knew no scale factor
            left, _, right = np.linalg.svd(linear)
            linear = left @ right
        return Transform.from_parts(linear, station[0])

    def reaches(self, place: Floats) -> bool:
        if not isinstance(self.grid, MapGrid):
            return bool(lengths(place - self.grid.origin) < _SAME_SITE)
        middle = self.grid.from_frame(np.zeros((1, 3)))[0]
        return not self.grid.crs.is_geographic and bool(lengths(place - middle) < _SAME_SITE)


def crs_of_control(crs: Crs, names: list[str], xyz: Floats, notes: list[str]) -> Crs:
    """The CRS with its axes in the control's order, once that is seen to lie in its area of use."""
    unknown = np.isnan(xyz)
    if (odd := unknown.any(axis=1) if crs.is_geocentric else unknown[:, 0] != unknown[:, 1]).any():
        wanted = "all three coordinates" if crs.is_geocentric else "both x and y, or neither"
        raise ControlError(f"in {crs.name} a point needs {wanted}; correct {listing(np.array(names)[odd])}")
    names, xyz = np.array(names)[~unknown[:, 0]].tolist(), np.nan_to_num(xyz[~unknown[:, 0]])
    if crs.southing_comes_first and not crs.covers(xyz).any() and crs.covers(xyz[:, [1, 0, 2]]).all():
        notes.append(f"the control's x and y are in the other order than in {crs.name}, and are taken so")
        crs = crs.with_axes_exchanged()
    if not (is_covered := crs.covers(xyz)).all():
        x, y, _ = xyz[np.argmin(is_covered)]
        which = "the control lies" if not is_covered.any() else f"{listing(np.array(names)[~is_covered])} lies"
        remedy = "check the CRS, and the control's unit"
        if crs.covers(xyz[~is_covered][:, [1, 0, 2]]).all():
            remedy = "x and y seem swapped (x is the easting or the longitude); give columns: [point, y, x, z]"
        raise ControlError(f"{which} outside the area of use of {crs.name}, at x {x:.9g}, y {y:.9g}; {remedy}")
    if not crs.covers(xyz, NEAR_ITS_AREA).all():
        notes.append(f"the control lies beyond the area of use of {crs.name}, though near enough to be projected")
    return crs
