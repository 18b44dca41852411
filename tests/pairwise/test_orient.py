import numpy as np
import pyproj
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import gpa
from tests.helpers import PUBLISHED, cli, read_rows, write_rows

FOLDER = PUBLISHED / "stuttgart"
# Awange, Table 3.14: the seconds of Λ (9° 10′) and Φ (48° 46′), Σ in gon, ξ and η.
TABLE = [
    (30.1, 54.3, 52.3200371, 0.6, 0.3),
    (26.9, 53.7, 52.3198377, 1.2, -1.8),
    (33.9, 55.4, 52.3196156, -0.5, 2.8),
    (32.9, 54.4, 52.3184245, 0.5, 2.2),
    (32.3, 55.2, 52.3196519, -0.3, 1.8),
    (33.8, 55.6, 52.3186804, -0.7, 2.8),
    (30.2, 52.6, 52.3196222, 2.3, 0.4),
    (30.1, 54.7, 52.3191129, 0.2, 0.3),
    (30.1, 54.0, 52.3212011, 0.9, 0.3),
    (29.1, 55.7, 52.3193629, -0.8, -0.3),
]


def orient(directions=FOLDER / "set01.csv", *flags, stations="stations.csv", angles="gon"):
    return cli("orient", FOLDER / stations, directions, "--station", "Dach K1", "--angles", angles, *flags)


@pytest.mark.parametrize("number", range(1, 11))
def test_awanges_table(number):
    longitude, latitude, orientation, xi, eta = TABLE[number - 1]
    found = orient(FOLDER / f"set{number:02}.csv", "--json").json
    assert (found["longitude"] - 9) * 3600 - 600 == pytest.approx(longitude, abs=0.1)
    assert (found["latitude"] - 48) * 3600 - 2760 == pytest.approx(latitude, abs=0.1)
    assert found["orientation"] / 0.9 == pytest.approx(orientation, abs=1e-6)
    assert (found["xi"], found["eta"]) == pytest.approx((-xi, eta), abs=0.1)  # the paper's ξ has the opposite sign
    assert not found["warnings"]


def test_the_misprint_is_pinned_on_lindenmuseum():
    found = orient(FOLDER / "set01.csv", "--json", stations="stations-misprinted.csv").json
    assert found["blunders"][0] == found["residuals"][0]["point"] == "Lindenmuseum"
    assert "Lindenmuseum does not fit" in orient(stations="stations-misprinted.csv").out
    assert not orient(
        FOLDER / "set01.csv", "--json", "--exclude", "Lindenmuseum", stations="stations-misprinted.csv"
    ).json["warnings"]


def test_degrees_zenith_angles_and_clockwise_readings_give_the_same(tmp_path):
    rows = [
        (row["point"], (-0.9 * float(row["horizontal"])) % 360, 90 - 0.9 * float(row["vertical"]))
        for row in read_rows(FOLDER / "set01.csv")
    ]
    modern = write_rows(tmp_path / "modern.csv", "point,horizontal,vertical", rows)
    found, paper = (
        orient(modern, "--json", "--zenith", "--clockwise", angles="deg").json,
        orient(FOLDER / "set01.csv", "--json").json,
    )
    for key in ("longitude", "latitude", "orientation"):
        assert found[key] == pytest.approx(paper[key], abs=1e-10)
    orient(modern, "--zenith", angles="deg").refused("add --clockwise")
    orient(modern, "--clockwise", angles="deg").refused("--zenith")
    orient(FOLDER / "set01.csv", "--clockwise").refused("counter-clockwise")
    assert "check the station, the names, and that the angles are in deg" in orient(angles="deg").out


def test_the_ellipsoid_moves_the_deflection_only():
    usual, bessel = (
        orient(FOLDER / "set01.csv", "--json").json,
        orient(FOLDER / "set01.csv", "--json", "--ellipsoid", "bessel").json,
    )
    latitude = pyproj.Transformer.from_pipeline("+proj=cart +ellps=bessel").transform(
        4157066.1116, 671429.6655, 4774879.3704, direction="INVERSE"
    )[1]
    assert bessel["latitude"] == usual["latitude"] and bessel["xi"] == pytest.approx(
        (usual["latitude"] - latitude) * 3600
    )
    orient(FOLDER / "set01.csv", "--ellipsoid", "pear").refused("GRS80")


@pytest.mark.parametrize("weighting", ["distance", "sigma"])
def test_the_sigmas_match_the_scatter_of_simulated_set_ups(weighting):
    random, longitude, latitude = np.random.default_rng(0), np.radians(-70.0), np.radians(-33.0)
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    azimuth, elevation, distance = random.uniform([0, -0.3, 100], [2 * np.pi, 0.3, 2000], (8, 3)).T
    local = distance * [np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)]
    station, sigmas = 6.372e6 * up, random.uniform(1, 4, (2, 8)) / 3600
    targets = station + local.T @ np.array([east, np.cross(up, east), up])
    errors, stated = [], []
    for _ in range(250):
        horizontal, vertical = random.normal([np.degrees(azimuth) - 25, np.degrees(elevation)], sigmas)
        found = gpa.orient(
            station,
            targets,
            horizontal,
            vertical,
            angles="deg",
            clockwise=True,
            sigma_horizontal=sigmas[0],
            sigma_vertical=sigmas[1],
            weighting=weighting,
        )
        errors.append(3600 * np.array([found.longitude + 70, found.latitude + 33, found.azimuth - 25]))
        stated.append([found.sigmas[key] for key in ("longitude", "latitude", "orientation")])
    assert np.sqrt(np.mean(np.square(errors), axis=0) / np.mean(np.square(stated), axis=0)) == pytest.approx(
        [1, 1, 1], abs=0.13
    )


@pytest.mark.parametrize("degrees_north", [-33.0, 70.0])
def test_the_sigmas_of_the_deflection_are_those_of_a_tilt_in_the_local_frame(degrees_north):
    """ξ and η are the vertical's tilts to the north and the east, so their sigmas do not depend on the latitude."""
    random, longitude, latitude = np.random.default_rng(1), np.radians(20.0), np.radians(degrees_north)
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    station = np.array(pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84").transform(20, degrees_north, 300))
    local, sigmas = random.uniform([-1500, -400, -100], [1500, 400, 200], (7, 3)), random.uniform(1, 4, (2, 7)) / 3600

    def readings(turn):
        x, y, z = Rotation.from_rotvec(turn / 3600, degrees=True).apply(local).T
        return np.degrees([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))])

    observed = random.normal(readings(np.zeros(3)), sigmas)
    own = least_squares(lambda turn: ((observed - readings(turn)) / sigmas).ravel(), np.ones(3), jac="3-point")
    about_east, about_north, _ = np.sqrt(np.diag(np.linalg.inv(own.jac.T @ own.jac)) * 2 * own.cost / (14 - 3))
    found = gpa.orient(
        station,
        station + local @ np.array([east, np.cross(up, east), up]),
        *observed,
        angles="deg",
        clockwise=True,
        sigma_horizontal=sigmas[0],
        sigma_vertical=sigmas[1],
        weighting="sigma",
    )
    assert (found.sigmas["xi"], found.sigmas["eta"]) == pytest.approx((about_east, about_north), rel=1e-3)


def test_local_coordinates_and_unknown_stations_are_refused():
    with pytest.raises(gpa.InputError, match="geocentric"):
        gpa.orient([0, 0, 10], np.eye(3) * 50, [0, 100, 0], [0, 0, 99], angles="gon")
    cli("orient", FOLDER / "stations.csv", FOLDER / "set01.csv", "--station", "K1", "--angles", "gon").refused(
        "Dach K1"
    )
