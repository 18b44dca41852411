"""Setups, target heights, compensators and fixed scans, against simulated truth and a dense adjustment."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import gpa
from gpa.adjustment.observations.levels import Levels
from gpa.geometry.arrays import Groups
from gpa.geometry.models.model import Rigid
from gpa.geometry.poses import Poses
from gpa.geometry.transform import rotation_from_vector
from tests import earth
from tests.clouds.faults import room
from tests.helpers import (
    UTM,
    cli,
    config,
    pose,
    read_points,
    read_rows,
    result_of,
    write_points,
    write_rows,
    write_ties,
)
from tools.simulate import networks, surveys

ARCSECOND, UP = np.radians(1 / 3600), np.array([0.0, 0.0, 1.0])


def station_errors(network, result):
    return np.array([each.translation - network.poses[name][:3, 3] for name, each in result.transforms.items()])


class Plain:
    """Every observation as a residual of its own, from the truth. Fixed scans are no unknowns."""

    def __init__(self, network, heights, control, setups, level, fixed):
        self.network, self.heights, self.control, self.setups, self.level = network, heights, control, setups, level
        self.free = np.array([f"S{scan}" not in fixed for scan in range(len(network.world_from_scan))])
        found = least_squares(
            self.residuals, np.zeros(6 * self.free.sum() + network.points.size), "3-point", xtol=1e-15
        )
        self.matrices, self.points = self.split(found.x)
        cofactor = np.linalg.inv(found.jac.T @ found.jac)
        self.cost, self.redundancy = 2 * found.cost, len(found.fun) - len(found.x)
        self.shares = 1 - np.einsum("ij,jk,ik->i", found.jac, cofactor, found.jac)
        blocks = cofactor.reshape(len(cofactor) // 3, 3, -1, 3) * self.cost / self.redundancy
        self.covariances = np.einsum("iaib->iab", blocks)

    def split(self, unknowns):
        steps, matrices = np.zeros((len(self.free), 6)), self.network.world_from_scan.copy()
        steps[self.free] = unknowns[: 6 * self.free.sum()].reshape(-1, 6)
        matrices[:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ matrices[:, :3, :3]
        matrices[:, :3, 3] += steps[:, :3]
        return matrices, self.network.points + unknowns[6 * self.free.sum() :].reshape(-1, 3)

    def residuals(self, unknowns):
        network, (matrices, points) = self.network, self.split(unknowns)
        levers = points[network.point] + np.outer(self.heights, UP) - matrices[network.scan, :3, 3]
        parts = [(network.xyz - np.einsum("nji,nj->ni", matrices[network.scan, :3, :3], levers)) / network.sigma]
        for scan, point, height, sigma in self.setups:
            parts.append((matrices[int(scan[1:]), :3, 3] - height * UP - points[int(point[1:])]) / sigma)
        parts.append(matrices[self.free, :2, 2] / (self.level * ARCSECOND))
        given = [int(name[1:]) for name in self.control.points]
        parts.append((self.control.xyz - points[given]) / np.sqrt(self.control.covariance[:, 0, :1]))
        return np.concatenate([part.ravel() for part in parts])


def on_poles(network, seed=0):
    heights = np.random.default_rng(seed).uniform(0, 2, len(network.xyz))
    return replace(network, xyz=network.xyz + heights[:, None] * network.world_from_scan[network.scan, 2, :3]), heights


@pytest.mark.parametrize("fixed", [(), ("S2",)])
@pytest.mark.parametrize("solver", ["newton", "procrustes"])
def test_a_traverse_with_every_kind_of_observation_agrees_with_a_dense_adjustment(fixed, solver):
    network, heights = on_poles(surveys.traverse(5, arcseconds=20))
    control, setups = network.control([0, 1, 5, 6], 0.002), surveys.setups_of(network, 0.0015)
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=network.sigma, height=heights)
    keys = {
        "setups": setups,
        "level_arcsec": 20,
        "fixed": fixed,
        "poses": {name: network.poses[name] for name in fixed},
    }
    result = gpa.adjust(ties, control=control, solver=solver, blunders="keep", **keys)
    plain = Plain(network, heights, control, setups, 20, fixed)
    assert result.converged and result.redundancy == plain.redundancy
    assert result.sum_of_squares == pytest.approx(plain.cost, rel=1e-5)
    assert np.array([result.transforms[f"S{scan}"].matrix for scan in range(5)]) == pytest.approx(
        plain.matrices, abs=2e-6
    )
    ours = [result.precision.points[f"P{point}"] for point in range(7)]
    assert np.array(ours) == pytest.approx(plain.covariances[-7:], rel=1e-3, abs=1e-10)
    scans = np.array([result.precision.scans[f"S{scan}"] for scan in np.flatnonzero(plain.free)])
    assert scans[:, :3, :3] == pytest.approx(plain.covariances[:-7:2], rel=1e-3, abs=1e-10)
    assert scans[:, 3:, 3:] == pytest.approx(plain.covariances[1:-7:2], rel=1e-3, abs=1e-12)
    sizes = [{"level": 2}.get(kind, 3) for kind in result.residuals.kind]
    assert list(dict.fromkeys(result.residuals.kind)) == ["sighting", "setup", "level", "control"]
    assert result.tests.redundancy == pytest.approx(
        np.add.reduceat(plain.shares, np.cumsum([0, *sizes[:-1]])), abs=1e-4
    )


@pytest.mark.parametrize("given", [[0, 1], [0, 1, 6, 7], [0, 7], [1, 4]])
def test_an_exact_traverse_gives_back_the_truth(given):
    network = surveys.traverse(sigma=0)
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=0.001)
    result = gpa.adjust(ties, model="levelled", control=network.control(given), setups=surveys.setups_of(network))
    assert not result.unregistered and np.abs(station_errors(network, result)).max() < 1e-8


def test_a_setup_without_a_sigma_is_exact():
    network = surveys.traverse()
    setups = surveys.setups_of(network)
    result = gpa.adjust(network.ties(), model="levelled", control=network.control([0, 1, 6, 7]), setups=setups)
    for scan, point, height in setups:
        assert result.transforms[scan].translation == pytest.approx(result.points[point] + height * UP, abs=1e-6)


@pytest.mark.parametrize("sigma", [(), (0.001,)])
def test_a_wrong_instrument_height_is_blamed_on_its_setup(sigma):
    network = networks.complete(5, 8, model="levelled", sigma=0.001)
    marks = gpa.Control([f"M{scan}" for scan in range(5)], network.world_from_scan[:, :3, 3] - 1.5 * UP, sigma=0.001)
    setups = [(f"S{scan}", f"M{scan}", 1.5 + 0.1 * (scan == 2), *sigma) for scan in range(5)]
    result = gpa.adjust(network.ties(), model="levelled", control=marks, setups=setups)
    assert np.abs(station_errors(network, result)).max() < 0.003
    assert "the setup of S2 over M2" in result.findings[0] and "control point M2" in result.findings[0]


def test_an_antenna_on_the_scanner_places_a_job_whose_points_no_scan_sees(tmp_path):
    network = networks.grid(9, model="levelled", sigma=0.001)
    antennas = network.world_from_scan[:, :3, 3] + 0.25 * UP + UTM
    write_ties(tmp_path / "ties.csv", network)
    write_points(tmp_path / "gnss.csv", [f"A{scan}" for scan in range(9)], antennas)
    write_rows(tmp_path / "setups.csv", "scan,point,height [mm]", [(f"S{n}", f"A{n}", -250) for n in range(9)])
    keys = {"control": {"file": "gnss.csv", "sigma": [0.01, 0.01, 0.02]}, "setups": "setups.csv", "level_arcsec": 10}
    ran = cli("run", config(tmp_path, ties="ties.csv", **keys))
    stations = np.array([each["matrix"] for each in result_of(tmp_path / "out")["scans"].values()])[:, :3, 3]
    assert ran.status == 0 and np.abs(stations - UTM - network.world_from_scan[:, :3, 3]).max() < 0.002
    assert "estimated from the free network" in " ".join(ran.out.split())
    assert {"setup", "level"} <= {row["kind"] for row in read_rows(tmp_path / "out" / "residuals.csv")}
    assert "-0.2500" in (tmp_path / "out" / "report.html").read_text()


def test_metros_stations_as_setups_agree_with_gnu_gama(data, tmp_path):
    folder = data / "networks" / "metro"
    write_rows(tmp_path / "setups.csv", "scan,point,height", [(name, name, 0) for name in ("4903", "4904", "4905")])
    keys = {"ties": folder / "ties-covariance.csv", "control": folder / "control.csv", "setups": "setups.csv"}
    result = gpa.run(config(tmp_path, model="levelled", blunders="keep", **keys))
    assert (result.sum_of_squares, result.redundancy) == (pytest.approx(117.07, abs=0.005), 114)
    for name, xyz in read_points(folder / "expected.csv").items():
        assert result.points[name] == pytest.approx(xyz, abs=1e-6)


def test_a_road_with_control_on_one_line_holds_by_its_compensators():
    worst = {None: [], 10: []}
    for seed in range(4):
        network, nails = surveys.road(seed=seed)
        xyz = network.points[nails] + np.random.default_rng(seed).normal(0, 0.002, (len(nails), 3))
        control = gpa.Control([f"P{nail}" for nail in nails], xyz, sigma=0.002)
        for level, errors in worst.items():
            try:
                result = gpa.adjust(network.ties(), control=control, level_arcsec=level)
                errors.append(np.linalg.norm(network.errors(result), axis=1).max())
            except gpa.GpaError as refusal:
                assert level is None and "level_arcsec" in str(refusal)
                errors.append(np.inf)
    assert max(worst[10]) < 0.010 and min(worst[None]) > 0.050


@pytest.mark.parametrize("degrees", [0.1, 5, 90])
@pytest.mark.parametrize("with_control", [False, True])
def test_a_compensator_that_was_off_is_rejected_and_its_scan_is_kept(degrees, with_control):
    network = networks.complete(5, 10, model="levelled", sigma=0.001)
    turn = pose([degrees, 0, 0], [0, 0, 0])
    network.xyz[network.scan == 2] = network.xyz[network.scan == 2] @ turn[:3, :3]
    control = network.control(range(5), 0.001) if with_control else None
    result = gpa.adjust(
        network.ties(), model="levelled", level_arcsec=10, control=control, poses={"S0": network.poses["S0"]}
    )
    assert [each.label for each in result.rejected] == ["the level of S2"]
    assert result.transforms["S2"].matrix == pytest.approx(network.poses["S2"] @ turn, abs=0.003)


def test_level_and_heights_follow_each_stations_own_vertical():
    site = earth.site("transverse Mercator", size=5000.0)
    setups = [(name, f"under {name}", 50.0) for name in site.stations]
    result = gpa.adjust(
        site.ties(sigma=0.001), control=site.fixed_control(), crs="EPSG:25832", level_arcsec=1, setups=setups
    )
    assert result.sum_of_squares < 1e-3
    under = site.earth.coordinates(np.array([place - 50 * axes[:, 2] for axes, place in site.stations.values()]))
    assert np.array([result.points[f"under {name}"] for name in site.stations]) == pytest.approx(under, abs=1e-4, rel=0)


def two_weeks(folder, **keys):
    network = networks.strip(8, sightings=12, sigma=0.001)
    write_ties(folder / "first.csv", network.rows(network.scan < 4))
    write_ties(folder / "all.csv", network)
    given = np.unique(network.point[network.scan < 4])[::3]
    xyz = network.points[given] + np.random.default_rng(0).normal(0, 0.01, (len(given), 3)) + UTM
    write_points(folder / "control.csv", [f"P{point}" for point in given], xyz)
    control = {"file": "control.csv", "sigma": 0.01}
    return gpa.run(config(folder, ties="first.csv", control=control, sigma=0.001, **keys), folder / "first")


@pytest.mark.parametrize("keys", [{}, {"crs": "EPSG:25832"}, {"output": {"units": "us-ft"}}])
def test_next_weeks_scans_leave_the_delivered_ones_where_they_are(tmp_path, keys):
    first = two_weeks(tmp_path, **keys)
    second = gpa.run(config(tmp_path, ties="all.csv", sigma=0.001, poses="first/result.json", fixed="posed", **keys))
    assert len(second.transforms) == 8 and second.sigma0 == pytest.approx(1, abs=0.25)
    for name, transform in first.transforms.items():
        assert second.transforms[name].matrix == pytest.approx(transform.matrix, abs=1e-8, rel=0)
        assert not second.precision.scans[name].any()
    assert result_of(tmp_path / "out")["fixed"] == list(first.transforms)
    assert "fixed" in (tmp_path / "out" / "report.html").read_text()


def test_the_points_of_a_run_as_control_get_a_finding(tmp_path):
    two_weeks(tmp_path)
    result = gpa.run(config(tmp_path, ties="all.csv", sigma=0.001, control="first/points.csv"))
    assert any(each.code == "control-from-a-run" and "fixed: posed" in each for each in result.findings)


@pytest.mark.parametrize(
    ("keys", "table", "words"),
    [
        ({"setups": "t.csv"}, "scan,point,height\nS9,P1,1.5", ["t.csv, line 2", "'S9'", "S0"]),
        ({"setups": "t.csv"}, "scan,point,height\nS1,P1,", ["t.csv, line 2", "height"]),
        ({"setups": "t.csv"}, "scan,point,height,sigma\nS1,P1,1,-1", ["t.csv, line 2", "sigma"]),
        ({"distances": "t.csv"}, "from,to,distance\nP1,P99,2", ["t.csv, line 2", "P99"]),
        ({"fixed": ["S9"]}, "", ["job.yaml", "fixed", "S9"]),
        ({"fixed": ["S1"]}, "", ["job.yaml", "S1", "no starting pose"]),
        ({"fixed": "posed"}, "", ["job.yaml", "no scan has a starting pose"]),
        ({"level_arcsec": 0}, "", ["job.yaml", "level_arcsec"]),
        ({"level_arcsec": 5, "model": "affine"}, "", ["job.yaml", "level_arcsec", "affine"]),
    ],
)
def test_bad_input_gets_one_line(tmp_path, keys, table, words):
    write_ties(tmp_path / "ties.csv", networks.complete(3, 6))
    (tmp_path / "t.csv").write_text(table)
    cli("run", config(tmp_path, ties="ties.csv", **keys)).refused(*words)


def test_init_finds_setups_and_distances_and_its_config_runs_well(tmp_path):
    network = networks.complete(4, 8, model="levelled", sigma=0.001)
    write_ties(tmp_path / "ties.csv", network)
    marks = network.world_from_scan[:, :3, 3] - 1.5 * UP
    write_points(tmp_path / "control.csv", [f"M{scan}" for scan in range(4)], marks)
    write_rows(tmp_path / "Setups.csv", "scan,point,height", [(f"S{scan}", f"M{scan}", 1.5) for scan in range(4)])
    write_rows(
        tmp_path / "bars.csv", "from,to,distance", [("P0", "P1", np.linalg.norm(np.subtract(*network.points[:2])))]
    )
    assert cli("init", tmp_path).status == 0
    result = gpa.run(tmp_path / "gpa.yaml")
    assert {"setup", "distance"} < set(result.residuals.kind) and not result.rejected
    assert np.abs(station_errors(network, result)).max() < 1e-5


@pytest.mark.parametrize(("keys", "words"), [({"crs": "EPSG:25832"}, "same crs"), ({"scale_factor": 0.9996}, "0.9996")])
def test_fixed_scans_from_a_grid_need_that_grid(tmp_path, keys, words):
    two_weeks(tmp_path, **keys)
    cli("run", config(tmp_path, ties="all.csv", poses="first/result.json", fixed="posed")).refused("fixed", words)


def test_control_in_another_frame_than_the_fixed_scans_is_refused():
    network = networks.complete(3, 6)
    control = gpa.Control(["P0", "P1", "P2"], network.points[:3] + UTM)
    with pytest.raises(gpa.InputError, match="from where the fixed scans put it"):
        gpa.adjust(network.ties(), control=control, poses=network.poses, fixed=["S0"])


@pytest.mark.parametrize(
    ("heading", "unit", "height", "is_doubted"),
    [("", "us-ft", 5, True), ("", "m", 1600, True), (" [m]", "us-ft", 1.6, False)],
)
def test_instrument_heights_in_a_doubtful_unit_get_a_finding(tmp_path, heading, unit, height, is_doubted):
    write_ties(tmp_path / "ties.csv", networks.complete(3, 6, model="levelled"))
    write_rows(tmp_path / "setups.csv", f"scan,point,height{heading}", [("S0", "M", height)])
    result = gpa.run(config(tmp_path, ties={"file": "ties.csv", "units": unit}, setups="setups.csv", model="levelled"))
    assert ("unit-ambiguous" in [each.code for each in result.findings]) == is_doubted
    assert any("the setups over M place no scan" in text for text in result.warnings)


def test_a_closed_traverse_passes_with_its_misclosure_and_a_wrong_sight_is_not_blamed_on_the_control():
    network = surveys.traverse(arcseconds=3, sigma=0.0007)
    keys = {
        "control": network.control([0, 1, 6, 7], 0.001),
        "setups": surveys.setups_of(network, 0.001),
        "level_arcsec": 5,
    }
    clean = gpa.adjust(replace(network, sigma=0.001).ties(), **keys)
    assert clean.verdict == "pass" and any("a traverse of 5 links" in text for text in clean.warnings)
    network.xyz[5] += 0.002 * np.cross(UP, network.xyz[5])
    wrong = gpa.adjust(replace(network, sigma=0.001).ties(), **keys)
    assert "S2" in wrong.findings[0].scans and "control-noisy" not in [each.code for each in wrong.findings]


def test_setups_place_clouds_that_have_no_ties():
    clouds, poses = room(0)
    marks = gpa.Control(list(poses), [matrix[:3, 3] - 1.2 * UP + UTM for matrix in poses.values()], sigma=0.001)
    result = gpa.register(clouds, poses, control=marks, setups=[(name, name, 1.2) for name in poses], threads=1)
    for name, matrix in poses.items():
        assert result.transforms[name].matrix == pytest.approx(pose([0, 0, 0], UTM) @ matrix, abs=0.003, rel=0)


def test_a_levels_jacobian_holds_for_a_scan_that_leans_far():
    rotation, axes = rotation_from_vector(np.array([[[0.7, -0.4, 2.0]], [[0.1, 0.2, 0.3]]]))
    poses, points = Poses(rotation, np.ones((1, 3)), np.zeros((1, 3)), Rigid()), np.zeros((0, 3))
    rows = Levels((Groups(np.zeros(1, np.intp), 1),), (), np.eye(2)[None], axes)
    falls = [
        rows.whitened(poses.stepped(-step[None]), points) - rows.whitened(poses.stepped(step[None]), points)
        for step in 1e-6 * np.eye(6)
    ]
    assert rows.scan_jacobians(poses, points)[0][0] == pytest.approx(np.vstack(falls).T / 2e-6, abs=1e-8)
