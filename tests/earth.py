"""Surveys on the ellipsoid, with their truth. Only pyproj and NumPy make them."""

from dataclasses import dataclass

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

import gpa

US_FOOT = 1200 / 3937
# The CRS, and the longitude and latitude of a site in it.
GRIDS = {
    "transverse Mercator": ("EPSG:25832", 11.4, 47.3),
    "northing first": ("EPSG:31468", 12.9, 47.6),
    "Lambert in US feet": ("EPSG:2232", -105.9, 39.2),
    "oblique stereographic": ("EPSG:2953", -66.1, 46.9),
    "Krovak": ("EPSG:5513", 15.7, 50.6),
    "heights in feet": ("EPSG:26913+6360", -105.9, 39.2),
    "geographic": ("EPSG:4258", 11.4, 47.3),
    "geocentric": ("EPSG:4978", 11.4, 47.3),
}


class Earth:
    """Conversions for one CRS. Its heights lie `geoid_height` below the ellipsoidal ones."""

    def __init__(self, code, geoid_height=0.0):
        self.code, self.crs, self.geoid_height = code, pyproj.CRS(code), geoid_height
        shape, self.plan = self.crs.ellipsoid, (self.crs.sub_crs_list or [self.crs])[0]
        self.cartesian = pyproj.Transformer.from_pipeline(
            f"+proj=cart +a={shape.semi_major_metre} +b={shape.semi_minor_metre}"
        )
        self.height_unit = 1.0 if self.crs.is_geographic else self.crs.axis_info[-1].unit_conversion_factor
        self.unit = 1.0 if self.crs.is_geographic else self.crs.axis_info[0].unit_conversion_factor

    def geocentric(self, longitude, latitude, height):
        return np.column_stack(self.cartesian.transform(longitude, latitude, height))

    def coordinates(self, geocentric):
        if self.crs.is_geocentric:
            return geocentric
        longitude, latitude, height = self.cartesian.transform(*geocentric.T, direction="INVERSE")
        projection = pyproj.Transformer.from_crs(self.plan.geodetic_crs, self.plan, always_xy=True)
        return np.column_stack(
            [*projection.transform(longitude, latitude), (height - self.geoid_height) / self.height_unit]
        )

    def millimetres(self, difference):
        across = 111_000 if self.crs.is_geographic else self.unit
        return 1000 * np.abs(np.asarray(difference) * [across, across, self.height_unit]).max()


def east_north_up(longitude, latitude):
    return Rotation.from_euler("ZX", [90 + longitude, 90 - latitude], degrees=True).as_matrix()


@dataclass
class Site:
    earth: Earth
    points: dict  # geocentric
    stations: dict  # geocentric_from_scan, as (rotation, position)
    rows: list  # scan, point, xyz
    control: list  # names
    size: float

    def ties(self, noise=0.0, seed=0, **precision):
        scans, points, xyz = zip(*self.rows, strict=True)
        xyz = xyz + np.random.default_rng(seed).normal(0, noise, (len(xyz), 3))
        return gpa.Ties(scans, points, xyz, **precision)

    def truth(self, names=None):
        return self.earth.coordinates(np.array([self.points[name] for name in names or self.points]))

    def fixed_control(self):
        return gpa.Control(self.control, self.truth(self.control))

    def cloud_truth(self, scan, xyz):
        rotation, position = self.stations[scan]
        return self.earth.coordinates(xyz @ rotation.T + position)

    def error(self, result):
        """Of the worst point, in millimetres."""
        return self.earth.millimetres(np.array([result.points[name] for name in self.points]) - self.truth())


def site(grid, size=100.0, height=400.0, *, tilt=0.0, xi=0.0, eta=0.0, geoid_height=0.0, relief=0.05, seed=0):
    """Nine stations among 36 targets. Each sees the twelve nearest; the corners and one more are control."""
    code, longitude, latitude = GRIDS[grid]
    earth, random = Earth(code, geoid_height), np.random.default_rng(seed)

    def spread(count):
        steps = (np.arange(count) + 0.5) / count - 0.5
        east, north = (
            np.stack(np.meshgrid(steps, steps)).reshape(2, -1) + random.uniform(-0.03, 0.03, (2, count**2))
        ) * size
        heights = height + random.uniform(0, min(relief * size, 300), count**2)
        return longitude + east / 111_000 / np.cos(np.radians(latitude)), latitude + north / 111_000, heights

    targets, stations, rows = earth.geocentric(*spread(6)), {}, []
    for index, (lon, lat, up) in enumerate(zip(*spread(3), strict=True)):
        plumb = east_north_up(lon + eta / 3600 / np.cos(np.radians(lat)), lat + xi / 3600)
        attitude = Rotation.from_euler("ZXY", [random.uniform(0, 360), *random.uniform(-tilt, tilt, 2)], degrees=True)
        rotation, position = stations[f"S{index}"] = plumb @ attitude.as_matrix(), earth.geocentric(lon, lat, up)[0]
        nearest = np.argsort(np.linalg.norm(((targets - position) @ plumb)[:, :2], axis=1))[:12]
        rows += [(f"S{index}", f"T{target}", (targets[target] - position) @ rotation) for target in nearest]
    points = {f"T{index}": xyz for index, xyz in enumerate(targets)}
    return Site(earth, points, stations, rows, ["T0", "T5", "T30", "T35", "T14"], size)
