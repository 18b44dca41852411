"""The coordinate reference system that labels a cloud."""

from gpa.errors import InputError
from gpa.formats.clouds.cloud import StoredScan
from gpa.geometry.crs import Crs


def stored_crs(text: str | None) -> Crs | None:
    """None where it is not understood."""
    try:
        return None if text is None else Crs.named(text)
    except InputError:
        return None


def crs_name(text: str | None) -> str:
    return crs.name if (crs := stored_crs(text)) else str(text)[:80]


def require_cartesian(scan: StoredScan) -> None:
    if scan.units is not None and scan.units.horizontal.is_angle:
        named, remedy = f" ({crs_name(scan.crs)})" * bool(scan.crs), "reproject it, to UTM for example"
        raise InputError(f"{scan.path}: its coordinates are degrees{named}, not Cartesian; {remedy}")
