"""Small jobs with one planted fault each. With `wrong=False` the fault is mended, or just too slight to count."""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import gpa
from gpa.adjustment.statistics.reliability import Reliability
from tests.helpers import UTM, config, moved, pose, write_points, write_rows, write_ties
from tools.simulate import networks

SIGMA = 0.002
CONTROL, CHECK = [0, 1, 2, 4, 5], [6, 7]
QUIET = 0.7  # the noise against the stated sigma, so that no test fails by chance


def block(seed, scans=5, points=10, model="rigid"):
    """Every scan sees every point."""
    return replace(networks.complete(scans, points, model=model, sigma=QUIET * SIGMA, seed=seed), sigma=SIGMA)


def spoil(network, scan, point, error):
    network.xyz[(network.scan == scan) & (network.point == point)] += error
    return network


def seeing(network, scan, points):
    return network.rows((network.scan != scan) | np.isin(network.point, points))


def place(network, point, xyz):
    """The target moved to `xyz`, with the noise that it had."""
    for scan, matrix in enumerate(network.world_from_scan):
        spoil(network, scan, point, np.linalg.solve(matrix[:3, :3], xyz - network.points[point]))
    network.points[point] = xyz
    return network


def renamed(network, scan, point, name):
    names = np.where((network.scan == scan) & (network.point == point), name, network.point_names)
    return gpa.Ties(network.scan_names, names, network.xyz, sigma=SIGMA)


def with_control(network, errors=None, **options):
    """`errors` are in the given coordinates, by point."""
    xyz = np.array([network.points[point] + (errors or {}).get(point, 0) for point in CONTROL + CHECK])
    xyz += np.random.default_rng(0).normal(0, QUIET * SIGMA, xyz.shape)
    control = gpa.Control([f"P{point}" for point in CONTROL + CHECK], xyz, sigma=network.sigma)
    return gpa.adjust(network.ties(), control=control, **{"check": [f"P{point}" for point in CHECK]} | options)


def length(network, a, b, error=0.0):
    return f"P{a}", f"P{b}", np.linalg.norm(network.points[a] - network.points[b]) + error, 0.001


def hanging(network, error):
    """S4 sees three points, and the side P1–P2 of their triangle is too long."""
    network = in_a_row(network, 8.0)
    side = network.xyz[-1] - network.xyz[-2]
    return spoil(network, 4, 2, error * side / np.linalg.norm(side))


def in_a_row(network, aside):
    """S4 sees only P0, P1 and P2, of which P1 is `aside` from the 16 m line between the others."""
    for point, xyz in enumerate([(-8, 0, 0), (0, aside, 0), (8, 0, 0)]):
        place(network, point, np.array(xyz, float))
    return seeing(network, 4, [0, 1, 2])


def tilted(network, scans, degrees):
    for scan in scans:
        rows = network.scan == scan
        network.xyz[rows] = moved(pose([degrees, 0, 0], [0, 0, 0]), network.xyz[rows])
    return network


def too_few_points(wrong=True, seed=0):
    return gpa.adjust(seeing(block(seed), 4, range(2 if wrong else 4)).ties())


def slow_solver(wrong=True, seed=0):
    network = networks.strip(60, sightings=10, seed=seed)
    with mock.patch("gpa.adjustment.solvers.procrustes.MOST_ROUNDS", 5 if wrong else 3000):
        return gpa.adjust(network.ties(), solver="procrustes", blunders="keep")


def too_little_memory(wrong=True, seed=0):
    with mock.patch("gpa.runtime.memory.most_bytes", return_value=1e3 if wrong else 1e9):
        return gpa.adjust(block(seed).ties())


def planar_scans_that_meet_along_a_line(wrong=True, seed=0):
    network = networks.in_dimensions(networks.complete(5, 12), 2, "rigid", QUIET * SIGMA, seed)
    seen = np.where(network.scan < 3, network.point < 8, network.point >= (6 if wrong else 3))
    return gpa.adjust(replace(network.rows(seen), sigma=SIGMA).ties())


def plane_survey_with_a_z_column(wrong=True, seed=0):
    network = networks.in_dimensions(networks.complete(5, 10), 2, "rigid", QUIET * SIGMA, seed)
    xyz = np.pad(network.xyz, [(0, 0), (0, int(wrong))])
    return gpa.adjust(gpa.Ties(network.scan_names, network.point_names, xyz, sigma=SIGMA))


def failing_factorisation(wrong=True, seed=0):
    """Scans that would make the equations singular are left out beforehand, so the failure is staged."""
    failure = np.linalg.LinAlgError if wrong else Reliability
    with mock.patch("gpa.adjustment.statistics.reliability.Reliability", side_effect=failure):
        result = gpa.adjust(block(seed).ties())
        _ = result.findings  # they are computed when first asked for
    return result


def misspelt_scan(wrong=True, seed=0):
    network = block(seed)
    scans = [("s1" if wrong else "T1") if name == "S2" else name for name in network.scan_names]
    return gpa.adjust(gpa.Ties(scans, network.point_names, network.xyz, sigma=SIGMA))


def misspelt_point(wrong=True, seed=0):
    return gpa.adjust(renamed(block(seed), 2, 3, "p3" if wrong else "Q3"))


def misspelt_point_that_a_scan_needs(wrong=True, seed=0):
    return gpa.adjust(renamed(seeing(block(seed), 4, [0, 1, 2]), 4, 2, "p2" if wrong else "P2"))


def control_without_a_y(wrong=True, seed=0):
    return with_control(block(seed), {1: [0 if wrong else np.nan, np.nan, 0]})


def two_control_points_and_a_height(wrong=True, seed=0):
    network = block(seed, model="levelled")
    xyz = np.array([[-8.0, 0, 0], [8, 2, 1], [0, 8, 3]])
    for point in range(3):
        place(network, point, xyz[point])
    xyz[2, :2] *= np.nan if wrong else 1
    return gpa.adjust(network.ties(), control=gpa.Control(["P0", "P1", "P2"], xyz, sigma=SIGMA))


def two_control_points(wrong=True, seed=0):
    network = block(seed, model="levelled")
    return gpa.adjust(network.ties(), model="levelled", control=network.control(range(2 if wrong else 4), SIGMA))


def sigmas_on_the_control_alone(wrong=True, seed=0):
    network = block(seed, scans=1)
    return gpa.adjust(network.ties(with_sigma=not wrong), control=network.control(CONTROL, SIGMA))


def one_control_point(wrong=True, seed=0):
    network = block(seed, model="levelled")
    return gpa.adjust(network.ties(), model="levelled", control=network.control([0] if wrong else CONTROL, SIGMA))


def labels_of_each_scans_own(wrong=True, seed=0):
    network = block(seed, scans=2)
    network.point[10:] = np.roll(np.arange(10), 3 * wrong)
    return gpa.adjust(network.ties())


def spheres_smaller_than_stated(wrong=True, seed=0):
    random, centres = np.random.default_rng(seed), block(seed).points
    towards = random.normal(size=(10, 400, 3)) - 2 * centres[:, None] / np.linalg.norm(centres, axis=1)[:, None, None]
    xyz = centres[:, None] + (0.071 if wrong else 0.0725) * towards / np.linalg.norm(towards, axis=2, keepdims=True)
    return gpa.register({"S0": random.normal(xyz, 0.001).reshape(-1, 3)}, targets={"spheres": 0.145}, threads=1)


def fixed_scan_that_has_moved(wrong=True, seed=0):
    network = block(seed)
    poses = network.poses | {"S1": pose([0, 0, 0], [0.03 * wrong, 0, 0]) @ network.poses["S1"]}
    return gpa.adjust(network.ties(), poses=poses, fixed=["S0", "S1", "S2"])


def control_beside_the_fixed_scans(wrong=True, seed=0):
    network = block(seed)
    control = gpa.Control([f"P{n}" for n in CONTROL], network.points[CONTROL] + [0.05 * wrong, 0, 0], sigma=SIGMA)
    return gpa.adjust(network.ties(), poses=network.poses, fixed=["S0", "S1"], control=control)


def swapped_labels_on_a_symmetric_link(wrong=True, seed=0):
    network = block(seed, model="levelled")
    for point, xyz in enumerate([(-4, 0, 0), (4, 0, 0), (0, 6, 0)]):
        place(network, point, np.array(xyz, float))
    network = seeing(network, 4, [0, 1, 2])
    network.point[-3:-1] = network.point[-3:-1][:: -1 if wrong else 1].copy()
    return gpa.adjust(network.ties())


def points_of_a_run_as_control(wrong=True, seed=0):
    network = block(seed)
    with tempfile.TemporaryDirectory() as name:
        write_ties(Path(name) / "ties.csv", network)
        write_points(Path(name) / "control.csv", [f"P{point}" for point in CONTROL], network.points[CONTROL])
        keys = {"ties": "ties.csv", "sigma": SIGMA}
        first = gpa.run(config(name, control={"file": "control.csv", "sigma": SIGMA}, **keys), Path(name) / "first")
        return gpa.run(config(name, control="first/points.csv", **keys)) if wrong else first


def distance_in_a_lost_scan(wrong=True, seed=0):
    network = block(seed)
    network = seeing(network.rows((network.point < 8) | (network.scan == 4)), 4, [0, 1, 8, 9] if wrong else range(10))
    return gpa.adjust(network.ties(), distances=[length(network, 8, 9)])


def unseen_check_point(wrong=True, seed=0):
    network = block(seed)
    return with_control(network.rows(network.point != 7) if wrong else network)


def check_point_in_a_lost_scan(wrong=True, seed=0):
    network = block(seed)
    network = network.rows((network.point != 7) | (network.scan == 4))
    return with_control(seeing(network, 4, [7, 8, 9]) if wrong else network)


def poses_of_other_scans(wrong=True, seed=0):
    network = block(seed)
    return gpa.adjust(network.ties(), poses={"station 0" if wrong else "S0": network.poses["S0"]})


def tilted_reference_pose(wrong=True, seed=0):
    start = pose([0.01 if wrong else 0.0001, 0, 30], [1, 2, 3])
    return gpa.adjust(block(seed, model="levelled").ties(), model="levelled", reference="S1", poses={"S1": start})


def blunder(wrong=True, seed=0):
    return gpa.adjust(spoil(block(seed), 2, 3, [0, 0.05 if wrong else 0.003, 0]).ties())


def blunder_on_a_point_seen_twice(wrong=True, seed=0):
    network = block(seed)
    network = network.rows((network.point != 3) | np.isin(network.scan, [1, 2]))
    return gpa.adjust(spoil(network, 2, 3, [0, 0.3 * wrong, 0]).ties())


def small_blunder_that_a_scan_needs(wrong=True, seed=0):
    return gpa.adjust(hanging(block(seed), 0.04 * wrong).ties())


def gross_blunder_that_costs_a_scan(wrong=True, seed=0):
    return gpa.adjust(hanging(block(seed), 8.0 * wrong).ties())


def kept_blunder(wrong=True, seed=0):
    return gpa.adjust(spoil(block(seed), 2, 3, [0, 0.03 if wrong else 0.003, 0]).ties(), blunders="keep")


def kept_blunder_with_check_points(wrong=True, seed=0):
    return with_control(spoil(block(seed, 4, 40), 2, 7, [0, 0.2 * wrong, 0]), blunders="keep")


def kept_wrong_control_point(wrong=True, seed=0):
    return with_control(block(seed, 4, 40), {1: [0.2 * wrong, 0, 0]}, blunders="keep")


def blunder_under_sigmas_in_millimetres(wrong=True, seed=0):
    return gpa.adjust(replace(spoil(block(seed), 2, 3, [0, 0.05 * wrong, 0]), sigma=1000 * SIGMA).ties())


def many_blunders(wrong=True, seed=0):
    """Six sightings in fifty, or five."""
    network = block(seed)
    for point in range(6 if wrong else 5):
        spoil(network, point % 5, point, [0, 0.1 * 2**point, 0])
    return gpa.adjust(network.ties())


def shuffled_labels(wrong=True, seed=0):
    """Six of S2's ten labels, or four."""
    network = block(seed, scans=6)
    rows = np.flatnonzero(network.scan == 2)[: 6 if wrong else 4]
    network.point[rows] = np.roll(network.point[rows], 1)
    return gpa.adjust(network.ties())


def all_labels_shuffled(wrong=True, seed=0):
    network = block(seed)
    network.point[network.scan == 2] = np.roll(np.arange(10), wrong)
    return gpa.adjust(network.ties())


def sigmas_too_small(wrong=True, seed=0):
    return gpa.adjust(replace(block(seed), sigma=QUIET * SIGMA / (1.5 if wrong else 1.0)).ties())


def sigmas_too_small_with_check_points(wrong=True, seed=0):
    return with_control(replace(block(seed), sigma=SIGMA / (5 if wrong else 1)))


def tilted_scans(wrong=True, seed=0):
    network = tilted(networks.grid(9, model="levelled", seed=seed), range(1, 9), 1.0)
    return gpa.adjust(network.ties(), model="levelled" if wrong else "rigid")


def one_tilted_scan(wrong=True, seed=0):
    return gpa.adjust(tilted(block(seed, model="levelled"), [2], 0.2).ties(), model="levelled" if wrong else "rigid")


def steeply_tilted_scans_with_check_points(wrong=True, seed=0):
    return with_control(tilted(block(seed, model="levelled"), range(1, 5), 5), model="levelled" if wrong else "rigid")


def scan_of_another_scale(wrong=True, seed=0):
    network = block(seed, scans=8)
    network.xyz[network.scan == 2] *= 1.02 if wrong else 1.008
    return gpa.adjust(network.ties(with_sigma=False), blunders="keep")


def wrong_check_point(wrong=True, seed=0):
    return with_control(block(seed), {7: [0, 0, 0.02 if wrong else 0.003]})


def wrong_control_point(wrong=True, seed=0):
    return with_control(block(seed), {1: [1.0 * wrong, 0, 0]})


def one_wrong_of_four_control_points(wrong=True, seed=0):
    network = block(seed)
    network.points[1] += 1.0 * wrong
    return gpa.adjust(network.ties(), control=network.control(range(4)))


def with_moved_control(change, seed, model="rigid", points=12):
    """Eight fixed points, whose coordinates are `change` of the true ones."""
    network = block(seed, points=points, model=model)
    control = gpa.Control([f"P{point}" for point in range(8)], change(network.points[:8]))
    return gpa.adjust(network.ties(), control=control, model=model)


def control_in_a_map_grid(wrong=True, seed=0):
    return with_moved_control(lambda xyz: xyz * (1 - np.array([8e-4, 8e-4, 0]) * wrong), seed)


def control_on_a_curved_earth(wrong=True, seed=0):
    network = block(seed, points=12)
    network.points[:] *= 100
    exact = np.array(
        [
            np.linalg.solve(matrix[:3, :3], xyz - 100 * matrix[:3, 3])
            for matrix, xyz in zip(network.world_from_scan[network.scan], network.points[network.point], strict=True)
        ]
    )
    xyz = network.points + np.outer((network.points[:, :2] ** 2).sum(axis=1) / 2 / 6.371e6, [0, 0, wrong])
    ties = gpa.Ties(network.scan_names, network.point_names, exact, sigma=SIGMA)
    return gpa.adjust(ties, control=gpa.Control([f"P{point}" for point in range(12)], xyz))


def heights_in_feet(wrong=True, seed=0):
    return with_moved_control(lambda xyz: xyz / [1, 1, 0.3048 if wrong else 1], seed, "levelled")


def target_that_was_knocked(wrong=True, seed=0):
    network = block(seed, scans=6)
    for scan in (4, 5):
        spoil(
            network,
            scan,
            3,
            np.linalg.solve(network.world_from_scan[scan, :3, :3], [0.04 * (wrong or scan == 4), 0, 0]),
        )
    return gpa.adjust(network.ties())


def control_out_of_level(wrong=True, seed=0):
    return with_moved_control(lambda xyz: moved(pose([0.15 * wrong, 0, 0], [0, 0, 0]), xyz), seed, "levelled")


def control_noisier_than_the_scans(wrong=True, seed=0):
    return with_moved_control(lambda xyz: xyz + np.random.default_rng(seed).normal(0, 0.005 * wrong, xyz.shape), seed)


def sigma_meant_for_the_ground(wrong=True, seed=0):
    network = block(seed)
    network.xyz[network.scan == 2] /= 25
    return gpa.adjust(network.ties(), scan_models={"S2": "similarity"}, ground_sigma=None if wrong else SIGMA)


def control_in_either_foot(wrong=True, seed=0):
    network, heading = block(seed), "ft" if wrong else "us-ft"
    with tempfile.TemporaryDirectory() as name:
        rows = [(f"P{point}", *(network.points[point] + UTM) * 3937 / 1200) for point in CONTROL]
        write_rows(Path(name) / "control.csv", f"point,x [{heading}],y [{heading}],z [{heading}]", rows)
        write_ties(Path(name) / "ties.csv", network)
        return gpa.run(config(name, ties="ties.csv", control="control.csv", sigma=SIGMA))


def wrong_distance(wrong=True, seed=0):
    network = block(seed)
    return gpa.adjust(network.ties(), distances=[length(network, 0, 1), length(network, 2, 3, 0.05 * wrong)])


def one_scan(wrong=True, seed=0):
    network = block(seed, scans=1)
    return gpa.adjust(network.ties(), control=None if wrong else network.control(CONTROL, SIGMA))


def just_enough_points(wrong=True, seed=0):
    return gpa.adjust(block(seed, 2, 1 if wrong else 2, "translation").ties(), model="translation")


def three_targets_for_one_scan(wrong=True, seed=0):
    network = networks.complete(5, 10, seed=seed)
    return gpa.adjust(network.rows((network.scan < 4) | (network.point < (3 if wrong else 6))).ties())


def one_scale_bar(wrong=True, seed=0):
    network = block(seed, model="similarity")
    bars = [length(network, 0, 1), length(network, 2, 3)]
    return gpa.adjust(network.ties(), model="similarity", distances=bars[: 1 if wrong else 2])


def open_traverse(wrong=True, seed=0):
    """S3 shares five points of its own with S2; and with S1, to close the loop."""
    network = block(seed, scans=4)
    sees_them = network.scan >= (2 if wrong else 1)
    return gpa.adjust(network.rows(np.where(network.point < 5, network.scan < 3, sees_them)).ties())


def targets_nearly_in_a_row(wrong=True, seed=0):
    return gpa.adjust(in_a_row(block(seed), 0.05 if wrong else 3.0).ties())


def tolerance_too_tight(wrong=True, seed=0):
    return gpa.adjust(block(seed).ties(), tolerance=0.001 if wrong else 0.02)


def tolerance_for_models_of_any_size(wrong=True, seed=0):
    network = block(seed, model="similarity")
    control = None if wrong else network.control(CONTROL, SIGMA)
    return gpa.adjust(network.ties(), model="similarity", control=control, tolerance=0.1)
