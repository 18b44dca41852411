"""The tables for the manual's recipes: a yard with targets, a traverse, and a site grid beside GNSS positions."""

from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer

from gpa.formats.tables.write import write_csv
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import rotation_from_vector

SIGMA, CONTROL_SIGMA, GNSS_SIGMA = 0.001, 0.002, 0.008
US_FOOT = 1200 / 3937
_REACH = 38.0
# Longitude, latitude and ellipsoidal height of the yard; the grid; and the geoid's height there.
GERMANY, TEXAS = ((9.4, 52.3, 140.0), "EPSG:25832", 44.0), ((-97.7, 30.3, 150.0), "EPSG:2277", -26.0)
STATIONS = np.array([[20.0 * number, 12.0 * (number % 2), 1.6] for number in range(8)])
TRAVERSE = np.array([[1000.0 + 60 * number, 2000.0 + 25 * (number % 2), 50 + 0.7 * number] for number in range(7)])


def write_table(path: Path, names: dict[str, list[str]], xyz: Floats, **more: Floats) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(path, {**names, **dict(zip("xyz", xyz.round(5).T, strict=True)), **more})
    path.write_text("# Simulated, not measured.\n" + path.read_text())


def in_grid(xyz: Floats, place: tuple[tuple[float, float, float], str, float]) -> Floats:
    """From east, north and up, by PROJ alone. Heights are in metres."""
    (longitude, latitude, height), crs, geoid = place
    origin = f"+proj=topocentric +ellps=GRS80 +lon_0={longitude} +lat_0={latitude} +h_0={height}"
    steps = f"+proj=pipeline +step +inv {origin} +step +inv +proj=cart +ellps=GRS80"
    *degrees, heights = Transformer.from_pipeline(steps).transform(*xyz.T)
    geographic = CRS(crs).geodetic_crs
    return np.column_stack(
        [*Transformer.from_crs(geographic, crs, always_xy=True).transform(*degrees), heights - geoid]
    )


def _sighted(station: Floats, xyz: Floats, random: np.random.Generator) -> Floats:
    heading = rotation_from_vector(np.array([0, 0, random.uniform(-np.pi, np.pi)]))
    return (xyz - station) @ heading + random.normal(0, SIGMA, xyz.shape)


def write_yard(folder: Path) -> None:
    random = np.random.default_rng(3)
    targets = np.column_stack([np.linspace(-15, 155, 24), np.tile([-12.0, 6.0, 24.0], 8), np.full(24, 2.0)])
    targets += random.uniform(-1, 1, targets.shape) * [3, 4, 1.5]
    names = np.array([f"T{number:02}" for number in range(1, 25)])
    seen = [np.flatnonzero(lengths(targets - station) < _REACH) for station in STATIONS]
    sighted = [_sighted(station, targets[own], random) for station, own in zip(STATIONS, seen, strict=True)]
    for number, own in enumerate(sighted, 1):
        labels = [f"Sphere{label}" for label in range(1, len(own) + 1)]
        write_table(folder / f"lists/S{number}.csv", {"point": labels}, random.permutation(own))

    def write_ties(name: str, scans: range, size: float = 1.0) -> None:
        ends = {"scan": [f"S{scan + 1}" for scan in scans for _ in seen[scan]]}
        ends["point"] = [str(name) for scan in scans for name in names[seen[scan]]]
        write_table(folder / name, ends, np.vstack([sighted[scan] for scan in scans]) / size)

    write_ties("ties.csv", range(8))
    write_ties("first-visit.csv", range(5))
    write_ties("ties-feet.csv", range(8), size=US_FOOT)
    known = [0, 2, 7, 9, 14, 16, 21, 23]
    points, xyz = {"point": names[known].tolist()}, targets[known] + random.normal(0, CONTROL_SIGMA, (len(known), 3))
    write_table(folder / "control-local.csv", points, xyz)
    write_table(folder / "control-utm.csv", points, in_grid(xyz, GERMANY))
    write_table(folder / "control-feet.csv", points, in_grid(xyz, TEXAS) / np.array([1, 1, US_FOOT]))
    _write_traverse(folder / "traverse", random)
    _write_calibration(folder / "calibration", targets[known], points, random)


def _write_traverse(folder: Path, random: np.random.Generator) -> None:
    """The scanner stands over M2 to M6, and sights the marks before and after it. M1, M2, M6 and M7 are known."""
    marks, scans = [f"M{number}" for number in range(1, 8)], [f"S{number}" for number in range(1, 6)]
    heights, poles = random.uniform(1.5, 1.7, 5).round(3), random.uniform(1.3, 1.8, (5, 2)).round(3)
    xyz = [
        _sighted(TRAVERSE[at] + [0, 0, height], TRAVERSE[[at - 1, at + 1]] + own[:, None] * [0, 0, 1.0], random)
        for at, (height, own) in enumerate(zip(heights, poles, strict=True), 1)
    ]
    ends = {"scan": np.repeat(scans, 2).tolist(), "point": [marks[at + step] for at in range(5) for step in (0, 2)]}
    write_table(folder / "sights.csv", ends, np.vstack(xyz), height=poles.ravel())
    write_csv(
        folder / "setups.csv", {"scan": scans, "point": marks[1:6], "height": heights, "sigma": np.full(5, SIGMA)}
    )
    known = [0, 1, 5, 6]
    write_table(folder / "control.csv", {"point": [marks[mark] for mark in known]}, TRAVERSE[known])


def _write_calibration(folder: Path, xyz: Floats, points: dict[str, list[str]], random: np.random.Generator) -> None:
    turn = rotation_from_vector(np.array([0, 0, 0.4]))
    write_table(folder / "site.csv", points, xyz @ turn.T + [1000, 5000, 100])
    write_table(folder / "gnss.csv", points, in_grid(xyz + random.normal(0, GNSS_SIGMA, xyz.shape), GERMANY))
    write_table(folder / "new-points.csv", {"point": ["N1", "N2"]}, in_grid(STATIONS[[1, 6]], GERMANY))
