"""Spheres and checkerboards in real crops and in simulated scans."""

import json

import numpy as np
import pytest

from gpa.geometry.transform import Transform
from gpa.targets.find import find_targets
from gpa.targets.target import Sought
from tests.helpers import UTM, cli, read_rows, write_ply
from tools.benchmarks.target_trials import figures, trial
from tools.simulate import targets
from tools.simulate.raster import RasterScanner, raster
from tools.simulate.scanner import Scene
from tools.simulate.shapes import Box

CENTRE = np.array([6.0, 2.0, 0.4])


def centres(*arguments):
    return np.reshape([each["xyz"] for each in cli("targets", *arguments, "--json").json["targets"]], (-1, 3))


@pytest.mark.parametrize(("folder", "diameter", "within"), [("nist-spheres", 0.1, 1e-4), ("lidar-ball", 0.6, 0.01)])
def test_real_spheres(data, folder, diameter, within):
    for row in read_rows(data / "targets" / folder / "centres.csv"):
        (found,) = centres(data / "targets" / folder / row["file"], "--spheres", diameter)
        assert np.linalg.norm(found - [float(row[axis]) for axis in "xyz"]) < within


def test_real_checkerboards_and_their_repeats(data):
    folder = data / "targets" / "checkerboards"
    for name, expected in json.loads((folder / "centres.json").read_text()).items():
        (first,), (second,) = (centres(folder / f"{name}.{scan}.txt", "--checkerboards") for scan in (1, 2))
        assert np.linalg.norm(first - expected, axis=1).max() < 1e-3 and np.linalg.norm(first - second) < 3e-4
    assert not len(centres(folder / "failed.txt", "--checkerboards"))


@pytest.mark.parametrize(
    "file", ["targets/none/pine_plot.laz", "targets/none/room_scan1.pcd", "formats/e57/pumpAVisualReferenceImage.e57"]
)
def test_real_scans_without_targets_have_none(data, file):
    assert not len(centres(data / file, "--spheres", 0.1, "--spheres", 0.145, "--spheres", 0.2, "--checkerboards"))


@pytest.mark.parametrize(("kind", "count", "limit"), [("sphere", 30, 3e-4), ("checkerboard", 12, 8e-4)])
@pytest.mark.parametrize("shift", [0 * UTM, UTM])
def test_simulated_targets_with_honest_covariances(kind, count, limit, shift):
    trials = [trial(kind, seed, world=Transform.from_parts(np.eye(3), shift)) for seed in range(count)]
    found, rms, inside, false = figures(trials)
    assert (found, false) == (1, 0) and rms < limit and inside >= 0.85
    errors = [(each.hit.xyz - each.truth, each.hit.covariance) for each in trials]
    assert np.median([error @ np.linalg.solve(covariance, error) for error, covariance in errors]) > 0.6


def test_lamps_heads_pipe_ends_domes_bushes_and_signs_are_no_targets():
    assert not any(trial("decoy", seed).found for seed in range(21))


def scanned(shapes, spacing=0.005, width=0.25):
    scene = Scene([*shapes, Box((-1, -1, -1), (7, 4, 3))])
    angles = raster(spacing / np.linalg.norm(CENTRE), CENTRE, width / np.linalg.norm(CENTRE))
    return RasterScanner(beam=(0, 0)).scan(scene, Transform.identity(), angles, np.random.default_rng(0))


def board(centre=CENTRE):
    return targets.checkerboard(centre, targets.plate_axes(np.array([-1.0, 0.3, 0.0]), 20), 0.2)


@pytest.mark.parametrize(
    "fields",
    [
        lambda scan: {"intensity": (4000 * scan.intensity - 2048).astype("i2")},
        lambda scan: {"scalar_Intensity": (1e6 * scan.intensity).astype("f4")},
        lambda scan: {"reflectance": (10 * np.log10(scan.intensity.clip(0.01))).astype("f4")},
        lambda scan: (
            {"intensity": np.zeros(len(scan.xyz), "u2")}
            | dict(zip(("red", "green", "blue"), scan.colours.T, strict=True))
        ),
    ],
)
def test_any_scale_of_intensity_or_else_the_colour_and_any_order_of_points(tmp_path, fields):
    scan = scanned(board())
    order = np.random.default_rng(0).permutation(len(scan.xyz))
    file = write_ply(tmp_path / "a.ply", scan.xyz[order], **{name: each[order] for name, each in fields(scan).items()})
    (found,) = centres(file, "--checkerboards")
    assert np.linalg.norm(found - CENTRE) < 8e-4


def test_a_chequered_floor_is_no_target():
    axes = targets.plate_axes(np.array([-1.0, 0.3, 0.0]), 20)
    scan = scanned(
        [shape for a in (-1, 1) for b in (-1, 1) for shape in board(CENTRE + 0.1 * (a * axes[0] + b * axes[1]))]
    )
    assert not find_targets(lambda: [(scan.xyz, scan.intensity)], Sought((), True), np.zeros(3)).targets


def test_a_cloud_in_feet_gives_centres_in_feet_for_a_diameter_in_metres(tmp_path):
    file = write_ply(tmp_path / "a.ply", scanned(targets.sphere(CENTRE)).xyz / 0.3048)
    assert centres(file, "--spheres", 0.145, "--units", "ft") == pytest.approx(CENTRE[None] / 0.3048, abs=1e-3)
    assert "1 target" in cli("targets", file, "--spheres", 0.145, "--units", "ft").out


def test_bad_input_names_its_cause(tmp_path):
    file = write_ply(tmp_path / "a.ply", scanned(targets.sphere(CENTRE)).xyz)
    cli("targets", file, "--spheres", 145).refused("millimetres", "0.145")
    cli("targets", file, "--spheres", 0.0725).refused("a.ply", "radius", "0.145")
    cli("targets", file, "--checkerboards").refused("a.ply", "no intensity or colour")
    cli("targets", file).refused("--spheres")
    coarse = write_ply(tmp_path / "b.ply", scanned(targets.sphere(CENTRE), 0.04, 1.0).xyz)
    said = cli("targets", coarse, "--spheres", 0.145, "--json").json
    assert not said["targets"] and "too coarse" in said["warnings"][0]


def test_a_noisy_sphere_on_a_wall_base_is_found():
    scene = Scene([*targets.sphere(CENTRE, foot=np.add(CENTRE, [0.09, 0, 0])), Box((-1, -1, -1), (6.09, 4, 3))])
    scan = RasterScanner(noise=0.003).scan(
        scene, Transform.identity(), raster(0.001, CENTRE, 0.04), np.random.default_rng(0)
    )
    (found,) = find_targets(lambda: [(scan.xyz, None)], Sought((0.145,)), np.zeros(3)).targets
    assert np.linalg.norm(found.xyz - CENTRE) < 0.0015
