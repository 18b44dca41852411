"""A coordinate reference system, as PROJ knows it. Only conversions within one datum are made, which need no grid file.

Its coordinates are taken here in metres, or degrees and metres, whatever its own units. x is the easting or the
longitude, unless the axes point south or west: those stay in the system's own order.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Floats
from gpa.geometry.units import DEGREE, METRE, METRES, Unit, Units

# In degrees. A zone is often used for half its width beyond its bounds, as UTM 32 is for all of Germany.
NEAR_ITS_AREA, _WIDEST_MARGIN = 0.5, 3.0
_IDENTIFIERS = ("id", "ids")


@dataclass(frozen=True)
class Crs:
    wkt: str

    @classmethod
    def named(cls, given: object) -> "Crs":
        import pyproj

        try:
            crs = cls(pyproj.CRS(given).to_wkt())
        except (pyproj.exceptions.CRSError, TypeError):
            fault = f"the CRS {str(given)[:60]!r} is not known"
            raise InputError(f"{fault}; give an EPSG code such as EPSG:25832, or WKT") from None
        if not (crs._horizontal.is_projected or crs.is_geographic or crs.is_geocentric):
            raise InputError(f"the CRS {crs.name} does not place points on the Earth; give a projected one")
        if crs.whole.axis_info[-1].direction == "down":
            raise InputError(f"the CRS {crs.name} has depths; give its horizontal part, and heights")
        return crs

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Crs, (self.wkt,)

    @cached_property
    def whole(self) -> Any:
        import pyproj

        return pyproj.CRS(self.wkt)

    @cached_property
    def _parts(self) -> list[Any]:
        """The horizontal one first, without any way to another datum that they are bound to."""
        whole = self.whole.source_crs if self.whole.is_bound else self.whole
        return [part.source_crs if part.is_bound else part for part in whole.sub_crs_list or [whole]]

    @property
    def _horizontal(self) -> Any:
        return self._parts[0]

    @property
    def name(self) -> str:
        return str(self.whole.name)

    @cached_property
    def code(self) -> str:
        """Such as EPSG:25832 where it has one, or else its WKT."""
        codes = [part.to_json_dict().get("id") for part in self._parts]
        codes = [whole] if (whole := self.whole.to_json_dict().get("id")) else codes
        if not all(code and code["authority"] == "EPSG" for code in codes):
            return self.wkt
        return "EPSG:" + "+".join(str(code["code"]) for code in codes)

    @property
    def is_geographic(self) -> bool:
        return bool(self._horizontal.is_geographic)

    @property
    def is_geocentric(self) -> bool:
        return bool(self._horizontal.is_geocentric)

    @property
    def is_projected(self) -> bool:
        return bool(self._horizontal.is_projected)

    @cached_property
    def units(self) -> Units:
        """Without a vertical axis, heights are in the unit of the plan, or in metres beside degrees."""
        axes = [axis for part in self._parts for axis in part.axis_info]
        plan, height = (Unit.of_size(axis.unit_conversion_factor, axis.unit_name) for axis in (axes[0], axes[-1]))
        if not self.is_geographic:
            return Units(plan, height)
        degrees = float(np.degrees(axes[0].unit_conversion_factor))
        plan = DEGREE if abs(degrees - 1) < 1e-9 else Unit(axes[0].unit_name, degrees, is_angle=True)
        return Units(plan, height if len(axes) > 2 else METRE)

    def in_units(self, units: Units) -> "Crs":
        """The same projection and datums. What changes loses its code, which would say otherwise."""
        if units == self.units:
            return self
        parts = [_with_units(part, units) for part in self._parts]
        if len(parts[0]["coordinate_system"]["axis"]) == 2 and len(parts) == 1 and units.vertical != units.length:
            parts.append(_unknown_heights(units.vertical))
        return _joined(parts)

    @property
    def southing_comes_first(self) -> bool:
        """As in Krovak's projection. People give such coordinates in either order."""
        first, second = (axis.direction for axis in self._horizontal.axis_info[:2])
        return first in ("north", "south") and second in ("east", "west") and (first, second) != ("north", "east")

    def with_axes_exchanged(self) -> "Crs":
        parts = [part.to_json_dict() for part in self._parts]
        axes = parts[0]["coordinate_system"]["axis"]
        axes[:2] = axes[1::-1]
        return _joined([_renamed(parts[0], "axes exchanged"), *parts[1:]])

    def differs_in_datum_from(self, other: "Crs") -> bool:
        """Heights that have no stated datum are taken to have the other's."""
        heights = {each._height_datum for each in (self, other)} - {None}
        # WKT1 knows no ensembles, and names one as a plain datum.
        datums = {each._horizontal.datum.name.removesuffix(" ensemble") for each in (self, other)}
        return len(datums) > 1 or len(heights) > 1

    @property
    def has_ellipsoidal_heights(self) -> bool:
        return len(self._parts) == 1 and len(self._horizontal.axis_info) > 2

    def is_the_same_as(self, other: "Crs") -> bool:
        """But for its units and its heights."""
        one, two = (each.in_units(each.units if each.is_geographic else METRES)._horizontal for each in (self, other))
        return bool(one.to_2d().equals(two.to_2d(), ignore_axis_order=True))

    @property
    def _height_datum(self) -> str | None:
        if len(self._parts) > 1:
            return str(self._parts[1].datum.name)
        return "the ellipsoid" if self.has_ellipsoidal_heights else None

    def to_geocentric(self, xyz: Floats, geoid_height: float) -> Floats:
        if self.is_geocentric:
            return xyz
        projection, cartesian = _conversions(self)
        longitude, latitude = projection.transform(xyz[:, 0], xyz[:, 1], direction="INVERSE")
        return np.column_stack(cartesian.transform(longitude, latitude, xyz[:, 2] + geoid_height))

    def from_geocentric(self, xyz: Floats, geoid_height: float) -> Floats:
        if self.is_geocentric:
            return xyz
        longitude, latitude, height = self.geodetic(xyz).T
        return np.column_stack([*_conversions(self)[0].transform(longitude, latitude), height - geoid_height])

    def geodetic(self, geocentric: Floats) -> Floats:
        """Longitude from the datum's own meridian, latitude and ellipsoidal height."""
        return np.column_stack(_conversions(self)[1].transform(*geocentric.T, direction="INVERSE"))

    def covers(self, xyz: Floats, margin: float | None = None) -> np.ndarray:
        """Whether each point is in its area of use, or near it. A system that states none covers all that it can."""
        with np.errstate(invalid="ignore"):
            longitude, latitude, height = self.geodetic(self.to_geocentric(xyz, 0.0)).T
            is_on_earth = np.abs(height) < 1e5
            if (area := self._horizontal.area_of_use or self.whole.area_of_use) is None:
                return is_on_earth
            meridian, width = self._horizontal.prime_meridian, (area.east - area.west) % 360 or 360.0
            longitude = longitude + np.degrees(meridian.longitude * meridian.unit_conversion_factor)
            margin = margin or float(np.clip(min(width, area.north - area.south) / 2, NEAR_ITS_AREA, _WIDEST_MARGIN))
            is_within = (longitude - area.west + margin) % 360 <= width + 2 * margin
            return is_on_earth & is_within & (area.south - margin <= latitude) & (latitude <= area.north + margin)


def _with_units(crs: Any, units: Units) -> dict[str, Any]:
    described, is_changed = crs.to_json_dict(), False
    for axis, now in zip(described["coordinate_system"]["axis"], crs.axis_info, strict=True):
        unit = units.vertical if axis["direction"] == "up" else units.horizontal
        size = float(np.radians(unit.size)) if unit.is_angle else unit.size
        is_changed |= abs(size / now.unit_conversion_factor - 1) > 2e-7
        axis["unit"] = _described(unit)
    return _renamed(described, f"in {units.vertical.name if crs.is_vertical else units}") if is_changed else described


def _described(unit: Unit) -> dict[str, Any] | str:
    if unit in (METRE, DEGREE):
        return "degree" if unit.is_angle else "metre"
    name = {"ft": "foot", "us-ft": "US survey foot"}.get(unit.name, unit.name)
    if unit.is_angle:
        return {"type": "AngularUnit", "name": name, "conversion_factor": float(np.radians(unit.size))}
    return {"type": "LinearUnit", "name": name, "conversion_factor": unit.size}


def _renamed(described: dict[str, Any], remark: str) -> dict[str, Any]:
    kept = {key: value for key, value in described.items() if key not in _IDENTIFIERS}
    return kept | {"name": f"{described['name']}, {remark}"}


def _unknown_heights(unit: Unit) -> dict[str, Any]:
    axis = {"name": "Height", "abbreviation": "H", "direction": "up", "unit": _described(unit)}
    datum = {"type": "VerticalReferenceFrame", "name": "unknown"}
    system = {"subtype": "vertical", "axis": [axis]}
    return {"type": "VerticalCRS", "name": f"heights in {unit.name}", "datum": datum, "coordinate_system": system}


def _joined(parts: list[dict[str, Any]]) -> Crs:
    import pyproj

    name = " + ".join(part["name"] for part in parts)
    described = parts[0] if len(parts) == 1 else {"type": "CompoundCRS", "name": name, "components": parts}
    return Crs(pyproj.CRS.from_json_dict(described).to_wkt())


@lru_cache(maxsize=16)
def _conversions(crs: Crs) -> tuple[Any, Any]:
    """From degrees on its datum: to its plan, and to geocentric coordinates."""
    import pyproj

    shape = crs._horizontal.ellipsoid
    pipeline = (
        "+proj=pipeline +step +proj=unitconvert +xy_in=deg +xy_out=rad "
        f"+step +proj=cart +a={shape.semi_major_metre!r} +b={shape.semi_minor_metre!r}"
    )
    if crs.is_geocentric:
        return None, pyproj.Transformer.from_pipeline(pipeline)
    flat = crs._horizontal.to_2d()
    degrees, plan = (
        pyproj.CRS.from_json_dict(_with_units(each, Units(DEGREE if each.is_geographic else METRE)))
        for each in (flat.geodetic_crs, flat)
    )
    try:
        projection = pyproj.Transformer.from_crs(degrees, plan, always_xy=True, allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        projection = None
    if projection is None or not projection.has_inverse:
        raise InputError(f"PROJ cannot work out the projection of {crs.name}; use scale_factor instead of crs")
    return projection, pyproj.Transformer.from_pipeline(pipeline)
