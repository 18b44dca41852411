"""The coordinate reference system that labels a cloud."""

from gpa.errors import InputError
from gpa.formats.clouds.cloud import StoredScan


def crs_name(crs: str) -> str:
    import pyproj

    try:
        return pyproj.CRS(crs).name
    except pyproj.exceptions.CRSError:
        return crs[:80]


def require_cartesian(scan: StoredScan) -> None:
    # E57 coordinates are metres whatever its metadata says.
    if scan.crs is not None and scan.las_header is not None and scan.crs.startswith("GEOG"):
        remedy = "reproject it, to UTM for example"
        raise InputError(f"{scan.path}: its coordinates are degrees ({crs_name(scan.crs)}), not Cartesian; {remedy}")


def crs_as_wkt(text: str) -> str:
    import pyproj

    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"the CRS {text[:60]!r} is not known; give an EPSG code such as EPSG:25832, or WKT") from None
    if crs.is_geographic:
        raise InputError(f"the CRS {crs.name} is in degrees, not Cartesian; give a projected or geocentric one")
    return crs.to_wkt()
