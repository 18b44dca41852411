"""Tiny cloud jobs with one planted fault each. With `wrong=False` the fault is mended."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import gpa
from gpa.clouds import refine
from tests.helpers import config, moved, pose, write_ply, write_rows
from tools.simulate import scenes
from tools.simulate.scanner import Scanner, Scene


def room(seed, scans=3, tilt=1.0, brought_in=(), rays=3000, place=scenes.room):
    """The clouds and their true poses. What is `brought_in` stands there for the last scan only."""
    random = np.random.default_rng(seed)
    scene, stations = place(random)
    seen = [scene] * (scans - 1) + [Scene([*scene.shapes, *brought_in])]
    scanner = Scanner(rays=rays, tilt_degrees=tilt)
    made = {f"S{scan}": scanner.scan(seen[scan], stations[scan], random) for scan in range(scans)}
    poses = {name: scan.world_from_scan.matrix for name, scan in made.items()}
    return {name: scan.xyz for name, scan in made.items()}, poses


def sightings(poses):
    """Rows of eight targets, which every scan sees."""
    random = np.random.default_rng(0)
    targets = random.uniform(0, [9, 6, 3], (8, 3))
    return [
        (name, f"P{point}", xyz + random.normal(0, 0.0007, 3))
        for name, matrix in poses.items()
        for point, xyz in enumerate(moved(np.linalg.inv(matrix), targets))
    ]


def register_with_targets(clouds, poses):
    return gpa.register(clouds, ties=gpa.Ties(*zip(*sightings(poses), strict=True), sigma=0.001), threads=1)


def write_job(folder, clouds, **keys):
    for name, xyz in clouds.items():
        write_ply(folder / f"{name}.ply", xyz)
    return config(folder, scans="*.ply", threads=1, **keys)


def cloud_too_large_for_its_targets(wrong=True, seed=0):
    clouds, poses = room(seed)
    clouds["S2"] *= 1.1 if wrong else 1.0
    return register_with_targets(clouds, poses)


def cloud_beside_its_targets(wrong=True, seed=0):
    clouds, poses = room(seed)
    clouds["S2"] += 0.02 * wrong
    return register_with_targets(clouds, poses)


def fixed_scan_beside_its_cloud(wrong=True, seed=0):
    clouds, poses = room(seed, scans=3)
    poses["S1"] = pose([0, 0, 0], [0.03 * wrong, 0, 0]) @ poses["S1"]
    return gpa.register(clouds, poses, fixed="posed", threads=1)


def tilted_clouds(wrong=True, seed=0):
    """Their starting poses are tilted too."""
    return gpa.register(*room(seed), model="levelled" if wrong else "rigid", threads=1)


def cloud_of_another_scale(wrong=True, seed=0):
    clouds, poses = room(seed)
    clouds["S2"] *= 1.01
    return gpa.register(clouds, poses, model="rigid" if wrong else "similarity", threads=1)


def refinement_cut_short(wrong=True, seed=0):
    """A small job settles long before the limit on rounds, so the limit is lowered."""
    with mock.patch.object(refine, "_MOST_ROUNDS", 1 if wrong else refine._MOST_ROUNDS):
        return gpa.register(*room(seed, 2), threads=1)


def starting_pose_turned(wrong=True, seed=0):
    clouds, poses = room(seed, 2)
    poses["S1"] = poses["S1"] @ pose([0, 0, 90 if wrong else 2], [0, 0, 0])
    return gpa.register(clouds, poses, threads=1)


def copied_file(wrong=True, seed=0):
    clouds, poses = room(seed)
    if wrong:
        clouds["S2"], poses["S2"] = clouds["S1"], poses["S1"]
    with tempfile.TemporaryDirectory() as folder:
        return gpa.run(write_job(Path(folder), clouds, poses={name: each.tolist() for name, each in poses.items()}))


def cloud_in_millimetres(wrong=True, seed=0):
    clouds, poses = room(seed)
    clouds["S1"] *= 1000 if wrong else 1
    with tempfile.TemporaryDirectory() as folder:
        rows = [(scan, point, *xyz) for scan, point, xyz in sightings(poses)]
        ties = write_rows(Path(folder) / "ties.csv", "scan,point,x,y,z", rows)
        return gpa.run(write_job(Path(folder), clouds, ties=ties, sigma=0.001, match_clouds=False))
