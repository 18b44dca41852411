"""No scan is placed wrongly, on sites that repeat and from starting poses that are wrong."""

import re

import numpy as np
import pytest

import gpa
from tests.clouds.faults import room
from tests.helpers import moved, pose
from tools.benchmarks.cloud_jobs import JOBS, QUICK
from tools.benchmarks.cloud_judging import in_common_frame
from tools.benchmarks.cloud_sets import CloudSet
from tools.benchmarks.wrong_scans import run
from tools.simulate import scenes
from tools.simulate.parts import Place, desk, slabs, wall
from tools.simulate.scanner import Scanner, Scene
from tools.simulate.shapes import Box


@pytest.mark.parametrize("job", QUICK, ids=lambda job: job.name)
def test_the_quick_jobs_of_the_benchmark(job):
    outcome = run(job)
    assert not outcome.judgement.wrong
    assert outcome.verdict == "pass" or not job.clean
    assert outcome.placed >= (1 if job.family in ("identical", "stairwell") else outcome.scans - 1)


@pytest.mark.parametrize(("name", "codes"), [("bays/ordered", []), ("bays/slipped", ["poses-overruled"])])
def test_every_scan_of_the_hall_finds_its_own_bay(data, name, codes):
    outcome = run(JOBS[name])
    assert (outcome.placed, outcome.wrong, outcome.codes) == (13, 0, codes)


@pytest.mark.parametrize("name", ["offices/shuffled", "offices/good"])
def test_offices_that_meet_only_through_doors_are_placed_to_a_third_of_a_millimetre(data, name):
    outcome = run(JOBS[name])
    assert (outcome.placed, outcome.wrong, outcome.verdict) == (10, 0, "pass") and outcome.largest_error < 0.0003


def test_a_loop_that_drift_has_opened_is_closed():
    clouds, _, truth = JOBS["block-0/ordered"].build()
    names, poses = list(truth.clouds), {}
    for last, name in zip([None, *names], names, strict=False):
        step = truth.reference[name] if last is None else np.linalg.solve(truth.reference[last], truth.reference[name])
        poses[name] = poses.get(last, np.eye(4)) @ pose([0, 0, 2], [0, 0, 0]) @ step
    opened = np.linalg.solve(poses[names[0]], poses[names[-1]]) - np.linalg.solve(
        *map(truth.reference.get, (names[0], names[-1]))
    )
    assert np.linalg.norm(opened[:3, 3]) > 8
    result = gpa.register(clouds, poses)
    judged = in_common_frame(truth, {name: each.matrix for name, each in result.transforms.items()}, 0.005)
    assert len(judged.right) == len(names) and result.network.has_edge(names[0], names[-1])


def test_both_places_of_a_scan_in_a_bare_room_are_given():
    random = np.random.default_rng(0)
    scene, stations = scenes.room(random, furniture=0)
    first, second = (Scanner(rays=20_000, tilt_degrees=0).scan(scene, station, random) for station in stations[:2])
    reason = gpa.register({"A": first.xyz, "B": second.xyz}, model="levelled").unregistered["B"]
    places = np.array([text.split(", ") for text in re.findall(r"at \((.*?)\)", reason)], float)
    corners = np.quantile(second.world_from_scan.apply(second.xyz), [0.01, 0.99], axis=0)
    mirrored = [*(corners.sum(axis=0) - stations[1])[:2], stations[1][2]]
    expected = first.world_from_scan.inverse().apply(np.array([stations[1], mirrored]))
    assert np.sort(places, axis=0) == pytest.approx(np.sort(expected, axis=0), abs=0.03)


def test_a_thing_that_is_brought_in_is_no_fault_but_a_wall_is():
    chair, partition = Box((4, 1, 0), (4.5, 1.5, 0.9)), Box((7.0, 0, 0), (7.1, 6, 3))
    assert gpa.register(*room(0, rays=20_000, brought_in=[chair])).verdict == "pass"
    assert gpa.register(*room(0, rays=20_000, brought_in=[partition])).verdict == "look"


def test_points_that_fill_a_volume_are_not_registered_at_their_starting_pose():
    clouds, poses = room(0)
    clouds["S1"] = np.random.default_rng(0).normal(0, 2, (5000, 3))
    assert "too little surface" in gpa.register(clouds, poses).unregistered["S1"]


def test_one_cloud_in_two_frames_is_laid_on_itself():
    xyz, change = room(0, 1)[0]["S0"], pose([1, -1, 70], [3, 2, 1])
    result = gpa.register({"A": xyz[::2], "B": moved(change, xyz[1::2])})
    assert result.transforms["B"].matrix == pytest.approx(np.linalg.inv(change), abs=0.002)


def rooms_off_a_corridor(stations, *, identical):
    """Three rooms of one size, with a desk and a cupboard each."""
    shapes = [*slabs(Place(), (-1, -3), (13, 6), 2.7), *(Box((0, y, 0), (12, y + 0.15, 2.7)) for y in (-2, 5))]
    shapes += wall(Place(), (12, 0.15, 2.7), [(x + 0.5, x + 1.4, 0, 2.05) for x in (0, 4, 8)])
    shapes += [Box((x - 0.07, -2 * (x in (0, 12)), 0), (x + 0.07, 5, 2.7)) for x in (0, 4, 8, 12)]
    for x, shift in zip((0, 4, 8), (0, 0, 0) if identical else (0, 0.7, 1.4), strict=True):
        shapes += [
            *desk(Place(x + 3.9, 0.5 + shift, 0, 90), 1.6),
            Box((x + 0.1, 2 + shift, 0), (x + 0.7, 3.2 + shift, 1.8)),
        ]
    random = np.random.default_rng(0)
    made = [Scanner(rays=25_000).scan(Scene(shapes), (*station, 1.5), random) for station in stations]
    scans = {f"S{index}": scan for index, scan in enumerate(made)}
    return CloudSet(
        {name: scan.xyz for name, scan in scans.items()},
        {name: scan.world_from_scan.matrix for name, scan in scans.items()},
    )


def wrong_scans(scans, result):
    groups = ({name: each.matrix for name, each in group.transforms.items()} for group in (result, *result.apart))
    return [name for poses in groups for name in in_common_frame(scans, poses).wrong]


def test_rooms_of_one_size_with_their_furniture_elsewhere_are_not_laid_on_each_other():
    scans = rooms_off_a_corridor([(2.0, 3.6), (1.6, 2.2), (6.2, 4.0), (9.6, 3.0)], identical=False)
    result = gpa.register(scans.clouds)
    assert list(result.transforms) == ["S0", "S1"] and not wrong_scans(scans, result)


def test_true_starting_poses_are_not_overruled_for_a_twin_room():
    scans = rooms_off_a_corridor([(2.0, 3.6), (1.6, 2.2), (6.2, 4.0), (9.6, 3.0)], identical=True)
    assert not wrong_scans(scans, gpa.register(scans.clouds, scans.reference))


@pytest.mark.parametrize(
    "stations",
    [
        [(2.0, 1.9), (1.8, 1.2), (5.5, 2.3), (6.0, 3.7)],  # twins that seem to have come back to one spot
        [(1.3, -1.1), (2.2, 2.0), (5.2, -1.4), (6.0, 3.9)],  # a room that also suits its own door
    ],
)
def test_identical_rooms_are_not_laid_on_each_other(stations):
    scans = rooms_off_a_corridor(stations, identical=True)
    assert not wrong_scans(scans, gpa.register(scans.clouds))


def test_a_room_does_not_take_a_door_that_its_double_suits_as_well():
    outcome = run(JOBS["hostel-0/ordered"])
    assert outcome.placed >= 4 and not outcome.wrong and not outcome.wrong_apart


def test_two_setups_side_by_side_in_a_small_room_keep_their_starting_poses():
    outcome = run(JOBS["hotel-0/good"])
    assert outcome.verdict == "pass" and not outcome.wrong
