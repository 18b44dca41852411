"""What a LAS file says of its CRS and its units, in WKT or in GeoTIFF keys (OGC GeoTIFF 1.1)."""

from contextlib import suppress
from functools import cache
from typing import Any

from gpa.formats.clouds.crs import stored_crs
from gpa.geometry.crs import Crs
from gpa.geometry.units import DEGREE, METRE, Unit, Units

NOT_UNDERSTOOD = "not understood"
_MODEL_TYPE, _GEODETIC, _GEOCENTRIC_UNITS, _PROJECTED, _PROJECTION, _UNITS = 1024, 2048, 2052, 3072, 3074, 3076
_VERTICAL, _VERTICAL_UNITS = 4096, 4099
_IS_PROJECTED, _IS_GEOGRAPHIC, _USER_DEFINED = 1, 2, 32767


def crs_and_units(header: Any) -> tuple[str | None, Units | None]:
    """The CRS as WKT. The header's bit says which kind of record counts, where there are both."""
    records = [each for each in (*header.vlrs, *(header.evlrs or [])) if each.user_id == "LASF_Projection"]
    texts = [each.string.strip("\0 \n") for each in records if getattr(each, "string", "").strip("\0 \n")]
    keys = {
        key.id: key.value_offset
        for each in records
        for key in getattr(each, "geo_keys", ())
        if not key.tiff_tag_location
    }
    written, keyed = stored_crs(next(iter(texts), None)), _from_keys(keys) if keys else (None, None)
    if written and (header.global_encoding.wkt or keyed[0] is None):
        return written.wkt, written.units
    return keyed[0].wkt if keyed[0] else NOT_UNDERSTOOD if texts or keys else None, keyed[1]


def _from_keys(keys: dict[int, int]) -> tuple[Crs | None, Units | None]:
    """A unit's own key overrides the unit of the CRS. The units may be known where the CRS is not."""
    is_projected = keys.get(_MODEL_TYPE, _IS_PROJECTED if _PROJECTED in keys else None) == _IS_PROJECTED
    crs = _projected(keys) if is_projected else _by_code(keys.get(_GEODETIC))
    if crs and 0 < keys.get(_VERTICAL, 0) < _USER_DEFINED:
        crs = _with_heights(crs, keys[_VERTICAL])
    plan = crs.units.horizontal if crs else DEGREE if keys.get(_MODEL_TYPE) == _IS_GEOGRAPHIC else None
    if plan is None or not plan.is_angle:
        plan = _units().get(keys.get(_UNITS if is_projected else _GEOCENTRIC_UNITS, 0), plan)
    if plan is None:
        return crs, None
    own = crs.units.vertical if crs and crs.whole.is_compound else METRE if plan.is_angle else plan
    units = Units(plan, _units().get(keys.get(_VERTICAL_UNITS, 0), own))
    return crs and crs.in_units(units), units


def _by_code(code: int | None) -> Crs | None:
    return stored_crs(f"EPSG:{code}") if code and code != _USER_DEFINED else None


def _projected(keys: dict[int, int]) -> Crs | None:
    import pyproj

    if (crs := _by_code(keys.get(_PROJECTED))) or not (base := _by_code(keys.get(_GEODETIC))):
        return crs
    with suppress(pyproj.exceptions.CRSError):
        projection = pyproj.crs.CoordinateOperation.from_epsg(keys.get(_PROJECTION, 0))
        return Crs(pyproj.crs.ProjectedCRS(projection, f"{base.name} / {projection.name}", None, base.whole).to_wkt())
    return None


def _with_heights(crs: Crs, code: int) -> Crs:
    """Old files give a datum's or an ellipsoid's code here, which is no CRS."""
    import pyproj

    with suppress(pyproj.exceptions.CRSError):
        if (heights := pyproj.CRS.from_epsg(code)).is_vertical:
            return Crs(pyproj.crs.CompoundCRS(f"{crs.name} + {heights.name}", [crs.whole, heights]).to_wkt())
    return crs


@cache
def _units() -> dict[int, Unit]:
    """By EPSG code."""
    import pyproj

    known = pyproj.database.get_units_map("EPSG", "linear").values()
    return {int(unit.code): Unit.of_size(unit.conv_factor, unit.name) for unit in known}
