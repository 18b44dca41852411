"""Registering clouds: simulated truth, the real sets, and honest verdicts."""

import json
from functools import cache

import numpy as np
import pytest

import gpa
from gpa.clouds.planes import fit_planes
from gpa.clouds.thinning import MOST_POINTS, thinned_stream
from tests.helpers import ROOT, UTM, cli, config, moved, pose, result_of, write_ply
from tools.benchmarks.cloud_sets import CloudSet
from tools.simulate import scenes
from tools.simulate.scanner import Scanner


@cache
def scanned(scene, seed=0, reach=60.0, tilt=1.0, **options):
    random = np.random.default_rng(seed)
    place, stations = getattr(scenes, scene)(random, **options)
    return [Scanner(reach=reach, tilt_degrees=tilt).scan(place, station, random) for station in stations]


def simulated(*arguments, **options):
    scans = {f"S{index}": scan for index, scan in enumerate(scanned(*arguments, **options))}
    return CloudSet(
        {name: scan.xyz for name, scan in scans.items()},
        {name: scan.world_from_scan.matrix for name, scan in scans.items()},
    )


def reframed(scans, matrices):
    """The same survey, with each scan's file in another frame."""
    changes = dict(zip(scans.clouds, matrices, strict=False))
    clouds = {name: moved(changes[name], xyz) for name, xyz in scans.clouds.items()}
    return CloudSet(clouds, {name: matrix @ np.linalg.inv(changes[name]) for name, matrix in scans.reference.items()})


def matrices(result):
    return {name: transform.matrix for name, transform in result.transforms.items()}


def worst(scans, result):
    assert not result.unregistered
    return max(scans.errors(matrices(result)).values())


@cache
def real(name):
    return CloudSet.named(name, most_probes=1000)


@pytest.mark.parametrize("posed", [True, False])
@pytest.mark.parametrize(
    ("name", "open3d_gap", "reference_gap"), [("bunny", 0.136, 0.123), ("facade", 4.21, 6.59), ("ring", 0.235, 0.553)]
)
def test_the_real_sets_are_placed_as_tightly_as_open3d_places_them(data, name, open3d_gap, reference_gap, posed):
    scans = real(name)
    result = gpa.register(scans.clouds, scans.rough_poses()) if posed else gpa.register(scans.shuffled())
    assert scans.placed(matrices(result)) == len(scans.clouds) and not result.warnings
    # The two gaps were published by another implementation of the measure, so it is their ratio that carries over.
    assert scans.gap(matrices(result)) / scans.gap(scans.reference) <= open3d_gap / reference_gap


def test_campus_ends_with_a_smaller_gap_than_its_reference_poses(data):
    scans = real("campus")
    result = gpa.register(scans.clouds, scans.reference)
    assert not result.unregistered and scans.gap(matrices(result)) < scans.gap(scans.reference)


@pytest.mark.parametrize("posed", [True, False])
def test_strangers_among_the_facade_scans_are_left_out(data, posed):
    facade, bunny = real("facade"), real("bunny")
    strangers = {"bunny": bunny.clouds["bun000"] * facade.radius / bunny.radius, "room": scanned("room")[0].xyz}
    poses = facade.rough_poses() | dict.fromkeys(strangers, np.eye(4)) if posed else None
    result = gpa.register(strangers | facade.clouds, poses)
    assert set(result.unregistered) == set(strangers) and facade.placed(matrices(result)) == 7
    assert all("fits nowhere" in reason for reason in result.unregistered.values())


@pytest.mark.parametrize("posed", [True, False])
@pytest.mark.parametrize("scene", ["workshop", "room", "flat"])
def test_poses_come_out_well_below_the_noise_of_a_point(scene, posed):
    scans = simulated(scene)
    result = gpa.register(scans.clouds, scans.rough_poses()) if posed else gpa.register(scans.shuffled())
    assert worst(scans, result) < 0.0004 and not result.warnings
    assert 0.5 < result.sigma0 < 2


def test_any_attitudes_and_origins_need_no_poses():
    random = np.random.default_rng(0)
    scans = reframed(
        simulated("workshop"), [pose(random.uniform(-180, 180, 3), random.uniform(-99, 99, 3)) for _ in range(6)]
    )
    assert worst(scans, gpa.register(scans.clouds)) < 0.0004


def test_wrong_starting_poses_are_overruled():
    scans = simulated("workshop")
    assert worst(scans, gpa.register(scans.clouds, dict.fromkeys(scans.clouds, np.eye(4)))) < 0.0004
    poses = scans.rough_poses() | {"S3": scans.reference["S3"] @ pose([0, 0, 180], [0, 0, 0])}
    del poses["S5"]
    assert worst(scans, gpa.register(scans.clouds, poses)) < 0.0004


def test_a_ring_beats_chained_pairs():
    scans = simulated("loop", reach=30)
    rough, chained = scans.rough_poses(), {"S0": scans.reference["S0"]}
    for index in range(15):
        pair = f"S{index}", f"S{index + 1}"
        found = matrices(
            gpa.register({name: scans.clouds[name] for name in pair}, {name: rough[name] for name in pair})
        )
        chained[pair[1]] = chained[pair[0]] @ np.linalg.inv(found[pair[0]]) @ found[pair[1]]
    assert worst(scans, gpa.register(scans.clouds, rough)) < max(scans.errors(chained).values())


def test_levelled_scans_stay_level():
    scans = simulated("workshop", tilt=0.0)
    result = gpa.register(scans.shuffled(), model="levelled")
    assert worst(scans, result) < 0.0004 and all(
        (matrix[2, :3] == [0, 0, 1]).all() for matrix in matrices(result).values()
    )


@pytest.mark.parametrize("posed", [True, False])
def test_similarity_finds_the_scales_and_does_not_shrink(posed):
    scales = [1.0, 2.0, 0.5, 1.1, 30.0, 0.9]
    scans = reframed(simulated("workshop"), [pose([0, 0, 0], [0, 0, 0], scale) for scale in scales])
    rough = {
        name: matrix @ pose([1, -1, 2], [0, 0, 0], 1.02 if name != "S0" else 1.0)
        for name, matrix in scans.reference.items()
    }
    result = gpa.register(scans.clouds, rough if posed else None, model="similarity")
    found = [np.cbrt(np.linalg.det(matrix[:3, :3])) for matrix in matrices(result).values()]
    assert np.multiply(found, scales) == pytest.approx(np.ones(6), abs=5e-5)


def test_scans_that_only_shift_and_level_scans_of_any_scale():
    level = simulated("workshop", tilt=0.0)
    oriented = reframed(level, [pose([0, 0, 0], -matrix[:3, 3]) @ matrix for matrix in level.reference.values()])
    assert worst(oriented, gpa.register(oriented.clouds, model="translation")) < 0.0004
    scaled = reframed(level, [pose([0, 0, 0], [0, 0, 0], scale) for scale in (1.0, 2.0, 0.5, 1.1, 30.0, 0.9)])
    assert worst(scaled, gpa.register(scaled.clouds, model="plan")) < 0.0004


def test_distances_give_matched_clouds_their_scale_and_their_gaps_the_worlds_unit():
    scans, ties = simulated("workshop"), ties_of(scanned("workshop"))
    targets = scenes.workshop(np.random.default_rng(0))[0].targets
    bars = [(a, b, np.linalg.norm(targets[a] - targets[b]), 0.001) for a, b in (("T01", "T08"), ("T02", "T09"))]
    result = gpa.register(
        {name: 3 * xyz for name, xyz in scans.clouds.items()},
        model="similarity",
        ties=gpa.Ties(np.array(ties.scans)[ties.scan], np.array(ties.points)[ties.point], 3 * ties.xyz, sigma=0.003),
        distances=bars,
    )
    assert result.verdict == "pass" and result.transforms["S0"].matrix == pytest.approx(
        np.diag([1 / 3] * 3 + [1]), abs=1e-4
    )
    assert np.mean([link.gap for link in result.links]) == pytest.approx(0.001, rel=0.3)  # the scanner's noise


def test_affine_and_procrustes_are_refused_in_plain_words(tmp_path):
    with pytest.raises(gpa.InputError, match="affine is not offered"):
        gpa.register(simulated("room").clouds, model="affine")
    cli("run", config(tmp_path, scans=ROOT / "scans/workshop/S0[12].ply", solver="procrustes")).refused(
        "job.yaml", "use newton"
    )
    assert not (tmp_path / "out").exists()


def test_a_bare_room_fits_in_two_places_unless_it_has_poses_or_furniture():
    bare, furnished = simulated("room", furniture=0), simulated("room", furniture=2)
    result = gpa.register(bare.clouds)
    assert len(result.unregistered) == 2 and all("two places" in reason for reason in result.unregistered.values())
    assert worst(bare, gpa.register(bare.clouds, bare.rough_poses())) < 0.0004
    assert worst(furnished, gpa.register(furnished.clouds)) < 0.0004


def test_a_room_of_the_same_size_with_other_furniture_is_left_out():
    result = gpa.register(simulated("room").clouds | {"other": scanned("room", seed=5)[1].xyz})
    assert list(result.unregistered) == ["other"]


@pytest.mark.parametrize("posed", [True, False])
def test_a_corridor_is_reported_as_sliding(posed):
    scans = simulated("corridor", reach=20)
    result = gpa.register(scans.clouds, scans.reference if posed else None)
    assert len(result.unregistered) == 2 and all("sliding" in reason for reason in result.unregistered.values())
    assert all(link.sliding for link in result.links)
    if posed:
        assert result.links[0].weakest_motion == "shift" and result.links[0].weakest_direction[0] > 0.999


def test_a_plane_is_reported_as_sliding():
    random = np.random.default_rng(0)
    clouds = {
        name: random.uniform(-5, 5, (20_000, 3)) * [1, 1, 0] + random.normal(0, 0.002, (20_000, 3)) for name in "ab"
    }
    result = gpa.register(clouds, dict.fromkeys(clouds, np.eye(4)))
    assert "sliding" in result.unregistered["b"] and result.links[0].weakest_hold < 0.02


@pytest.mark.parametrize("cloud", [np.zeros((5, 3)), np.zeros((500, 3)), np.outer(np.arange(500.0), [1, 2, 3])])
def test_a_cloud_without_a_surface_is_left_out(cloud):
    assert "too little surface" in gpa.register(simulated("room").clouds | {"odd": cloud}).unregistered["odd"]


@pytest.mark.parametrize("posed", [True, False])
def test_millimetres_and_utm_give_the_same_result(posed):
    scans = simulated("workshop")

    def placed(unit, shift):
        change = pose([0, 0, 0], shift, unit)
        poses = {name: change @ matrix @ np.linalg.inv(change) for name, matrix in scans.rough_poses().items()}
        clouds = {name: moved(change, xyz) for name, xyz in scans.clouds.items()}
        result = gpa.register(clouds, poses if posed else None)
        return np.array([result.transforms[name].apply(xyz[::500]) - shift for name, xyz in clouds.items()]) / unit

    plain = placed(1.0, np.zeros(3))
    assert np.abs(placed(1000.0, np.zeros(3)) - plain).max() < 1e-7
    assert np.abs(placed(1.0, UTM) - plain).max() < 1e-5


def test_one_thread_or_two_give_the_same_poses():
    clouds = simulated("flat").shuffled()
    assert gpa.register(clouds, threads=1).transforms == gpa.register(clouds, threads=2).transforms


def test_uneven_density_does_not_bias_the_result():
    """A million more points on one patch, itself 5 mm off, count for no more than the patch's area."""
    scans, random = simulated("room"), np.random.default_rng(0)
    patch = random.uniform([3, 2, 0.005], [3.6, 2.6, 0.005], (1_300_000, 3))
    clouds = scans.clouds | {"S1": np.vstack([scans.clouds["S1"], moved(np.linalg.inv(scans.reference["S1"]), patch)])}
    assert worst(scans, gpa.register(clouds, scans.rough_poses())) < 0.0004


def test_thinning_while_reading_holds_a_bounded_even_cloud():
    random = np.random.default_rng(0)
    chunks = (
        random.uniform(0, 1, (100_000, 3)) * ([10, 10, 0] if index % 8 == 0 else [1, 1, 0]) for index in range(40)
    )
    first, thinned, _ = thinned_stream(chunks, None)
    xyz = thinned.points
    assert (
        MOST_POINTS / 8 < len(xyz) <= MOST_POINTS and ((xyz + first)[:, :2] < 1).all(axis=1).mean() < 0.1
    )  # 0.88 of the raw points


def test_closed_form_planes_agree_with_lapack():
    random = np.random.default_rng(0)
    neighbours = (random.normal(size=(500, 12, 3)) * 10 ** random.uniform(-3, 0, (500, 1, 3))) @ np.linalg.qr(
        random.normal(size=(500, 3, 3))
    )[0]
    values, vectors = np.linalg.eigh([np.cov(each.T, bias=True) for each in neighbours])
    planes = fit_planes(neighbours)
    assert np.abs((planes.normals * vectors[:, :, 0]).sum(axis=1)) == pytest.approx(np.ones(500), abs=1e-5)
    assert planes.thickness == pytest.approx(np.sqrt(values[:, 0]), rel=1e-2)


def ties_of(scans, keep=lambda scan, target: True, sigma=0.001):
    rows = [
        (f"S{index}", target, xyz)
        for index, scan in enumerate(scans)
        for target, xyz in scan.targets.items()
        if keep(index, target)
    ]
    return gpa.Ties(*zip(*rows, strict=True), sigma=sigma)


@pytest.mark.parametrize("sigma", [0.001, None])
def test_ties_with_clouds_are_no_worse_than_either_alone(sigma):
    errors = []
    for seed in range(3):
        scans, ties = simulated("workshop", seed), ties_of(scanned("workshop", seed), sigma=sigma)
        results = gpa.register(scans.clouds, ties=ties), gpa.register(scans.clouds), gpa.adjust(ties)
        errors.append([np.mean(list(scans.errors(matrices(result)).values())) for result in results])
        assert not results[0].warnings and not results[0].rejected
    both, clouds, ties = np.mean(errors, axis=0)
    assert both < ties and both < 1.05 * clouds


def test_thousands_of_biased_matches_do_not_drown_the_targets():
    scans, ties = simulated("workshop"), ties_of(scanned("workshop"))
    biased = {name: xyz + 0.01 * np.eye(3)[index % 3] for index, (name, xyz) in enumerate(scans.clouds.items())}
    result = gpa.register(biased, ties=ties)
    assert worst(scans, gpa.register(biased)) > 0.008
    assert worst(scans, result) < 1.5 * worst(scans, gpa.adjust(ties)) and not result.rejected
    assert any("disagree" in warning for warning in result.warnings)


def test_a_scan_with_too_few_targets_is_placed_by_its_cloud_and_its_blunder_is_found():
    scans = simulated("workshop")
    ties = ties_of(scanned("workshop"), lambda scan, target: scan < 4 or (scan == 4 and target in ("T05", "T07")))
    ties.xyz[-1] += 0.2
    known = ["T01", "T02", "T08", "T09", "T16"]
    control = gpa.Control(known, [scenes.workshop(np.random.default_rng(0))[0].targets[name] + UTM for name in known])
    assert "S4" in gpa.adjust(ties).unregistered
    result = gpa.register(scans.clouds, ties=ties, control=control)
    assert worst(scans, result) < 0.0005 and [(each.scan, each.point) for each in result.rejected] == [("S4", "T07")]
    assert result.transforms["S5"].translation == pytest.approx(scans.reference["S5"][:3, 3] + UTM, abs=0.002)


def test_targets_hold_a_corridor_that_its_clouds_leave_free():
    scans, random = simulated("corridor", reach=20), np.random.default_rng(1)
    targets = random.uniform([-3, 0, 0], [9, 3, 2.8], (5, 3))
    seen = np.concatenate([moved(np.linalg.inv(matrix), targets) for matrix in scans.reference.values()])
    ties = gpa.Ties(
        np.repeat(list(scans.clouds), 5),
        np.tile(np.arange(5), 3),
        seen + random.normal(0, 0.001, seen.shape),
        sigma=0.001,
    )
    result = gpa.register(scans.clouds, ties=ties)
    assert all(link.sliding for link in result.links) and worst(scans, result) < worst(scans, gpa.adjust(ties))


def test_overrides_take_effect():
    scans = simulated("room")
    far = scans.rough_poses(degrees=8, share=0.15)
    assert (
        worst(
            scans,
            gpa.register(scans.clouds, far, matching={"search_radius": 2.0, "voxel": 0.03, "sample_spacing": 0.2}),
        )
        < 0.0004
    )
    strict = gpa.register(scans.clouds, scans.rough_poses(), matching={"max_gap": 1e-5})
    assert len(strict.unregistered) == 2 and all("do not meet" in link.rejected for link in strict.links)
    with pytest.raises(gpa.InputError, match="max_gap"):
        gpa.register(scans.clouds, matching={"gap": 1})


def test_the_demo_without_its_targets(tmp_path):
    ran = cli("run", ROOT / "configs/demo-clouds.yaml", "--out", tmp_path)
    result, truth = result_of(tmp_path), json.loads((ROOT / "scans/workshop/truth.json").read_text())
    assert ran.status == 0 and "Cloud links" in ran.out and result["verdict"] == "pass"
    for name, matrix in truth.items():
        assert np.array(result["scans"][name]["matrix"]) == pytest.approx(
            np.linalg.inv(truth["S01"]) @ matrix, abs=3e-4
        )
    assert all(
        0.3 < min(link["overlap"]) <= 1 and 0.0003 < link["gap"] < 0.003 and link["weakest_hold"] > 0.1
        for link in result["links"]
    )


def test_a_stranger_gives_status_3(tmp_path):
    for name, xyz in (simulated("room").clouds | {"yard": scanned("loop", reach=30)[0].xyz}).items():
        write_ply(tmp_path / f"{name}.ply", xyz)
    assert cli("run", config(tmp_path, scans="*.ply")).status == 3
    assert (
        list(result_of(tmp_path / "out")["unregistered"]) == ["yard"]
        and len(list((tmp_path / "out/clouds").iterdir())) == 3
    )
