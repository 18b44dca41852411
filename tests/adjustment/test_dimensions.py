"""Networks in the plane and beyond three dimensions, against the truth and a dense adjustment of their own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import gpa
from gpa.formats.run_folder import SavedRun
from tests.helpers import cli, config, read_rows, result_of, write_ply, write_rows
from tools.simulate import networks

UNKNOWNS = {"translation": 2, "rigid": 3, "levelled": 3, "similarity": 4, "plan": 4, "affine": 5}


def planar(model="rigid", seed=0, like=None):
    return networks.in_dimensions(like or networks.grid(9, sightings=12, seed=seed), 2, model, 0.002, seed)


def held(network):
    return {"reference": "S0", "poses": {"S0": network.poses["S0"]}}


def write(path, network, header="scan,point,x,y", *more):
    rows = zip(network.scan_names, network.point_names, *network.xyz.T, strict=True)
    return write_rows(path, header, [(*row, *more) for row in rows])


@pytest.mark.parametrize("solver", ["newton", "procrustes"])
@pytest.mark.parametrize("model", UNKNOWNS)
def test_the_optimum_and_its_precision_are_those_of_a_dense_planar_adjustment(model, solver):
    network, count = planar(model, like=networks.complete(3, 7)), UNKNOWNS[model]
    sigma = [0.002, 0.003] if solver == "newton" else 0.002
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=sigma)
    result = gpa.adjust(ties, model=model, control=network.control(range(3)), solver=solver, blunders="keep")

    def whitened(unknowns):
        x, y, turn, scale, stretch = np.pad(unknowns[:-8].reshape(3, count), [(0, 0), (0, 5 - count)]).T
        turns = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]).transpose(2, 0, 1)
        true = network.world_from_scan
        linear = turns @ true[:, :2, :2] * np.exp([scale + stretch, scale - stretch]).T[:, None]
        points = np.vstack([network.points[:3], network.points[3:] + unknowns[-8:].reshape(4, 2)])
        levers = points[network.point] - (true[:, :2, 2] + np.column_stack([x, y]))[network.scan]
        return ((network.xyz - np.einsum("nij,nj->ni", np.linalg.inv(linear)[network.scan], levers)) / sigma).ravel()

    dense = least_squares(whitened, np.zeros(3 * count + 8), jac="3-point", xtol=1e-15, ftol=1e-15)
    redundancy = 42 - len(dense.x)
    covariance = np.linalg.inv(dense.jac.T @ dense.jac) * 2 * dense.cost / redundancy
    assert (result.model, result.redundancy) == (model, redundancy)
    assert result.tests.redundancy.sum() == pytest.approx(redundancy)
    assert result.sum_of_squares == pytest.approx(2 * dense.cost, rel=1e-8)
    assert result.precision.points["P6"] == pytest.approx(covariance[-2:, -2:], rel=1e-4, abs=1e-12)
    assert result.precision.scans["S0"].shape == (count, count) == (len(result.precision.parameters),) * 2
    assert result.precision.scans["S0"][:2, :2] == pytest.approx(covariance[:2, :2], rel=1e-4, abs=1e-12)
    seen = result.transforms["S2"].inverse().apply(result.points["P6"])
    assert result.residuals.vector[20] == pytest.approx(network.xyz[20] - seen, abs=1e-10)


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
def test_sigma0_is_one_and_the_ellipses_hold_95_percent(model):
    inside, variances, passes = [], [], 0
    for seed in range(40):
        network = planar(model, seed, networks.complete(4, 12))
        result = gpa.adjust(network.ties(), model=model, **held(network))
        semi_axes, directions = result.precision.ellipsoids()
        along = np.einsum("nij,nj->ni", directions, network.errors(result)) / semi_axes
        inside += list((along**2).sum(axis=1) < 1)
        variances.append(result.sigma0**2)
        passes += result.verdict == "pass"
    assert np.mean(variances) == pytest.approx(1, abs=0.08)
    assert np.mean(inside) == pytest.approx(0.95, abs=0.025)
    assert passes >= 36


@pytest.mark.parametrize("size", [0.03, 5.0])
@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_blunders_are_found_in_the_plane(model, size):
    network = planar(model)
    row = int(np.argmax(np.bincount(network.point)[network.point]))
    network.xyz[row, 1] += size
    given = np.flatnonzero(np.bincount(network.point) > 2)[::2]
    control = network.control(given, 0.001)
    control.xyz[1, 0] += 3 * size
    rejected = gpa.adjust(network.ties(), model=model, control=control).rejected
    expected = {(network.scan_names[row], network.point_names[row]), (None, f"P{given[1]}")}
    assert {(each.scan, each.point) for each in rejected} == expected


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
@pytest.mark.parametrize("scan", [0, 2])
@pytest.mark.parametrize("control", [0, 4])
def test_a_mirrored_scan_is_named_and_not_turned_over(model, scan, control):
    network = planar(model, like=networks.complete(4, 8))
    control = network.control(range(control)) if control else None
    network.xyz[network.scan == scan] = network.xyz[network.scan == scan, ::-1]
    ((name, reason),) = gpa.adjust(network.ties(), model=model, control=control).unregistered.items()
    assert name == f"S{scan}" and "mirrored" in reason


def test_mirrored_control_is_refused_and_a_common_scale_is_named():
    network = planar()
    given = np.unique(network.point)[::4]
    with pytest.raises(gpa.InputError, match="mirrored"):
        gpa.adjust(network.ties(), control=replace(network, points=network.points[:, ::-1]).control(given))
    control = replace(network, points=network.points * 1.002).control(given, 0.001)
    assert gpa.adjust(network.ties(), control=control).findings[0].code == "common-scale"
    scale = gpa.adjust(network.ties(), control=control, scale_factor="estimate").scale_factor
    assert scale.value == pytest.approx(1.002, abs=3 * scale.sigma)


def test_a_planar_job_from_tables(tmp_path):
    network, given = planar("similarity"), np.unique(planar().point)[::4]
    write(tmp_path / "ties.csv", network, "scan,point,x,y,sx,sy", 0.002, 0.002)
    write_rows(tmp_path / "control.csv", "point,x,y,z", [(f"P{n}", *network.points[n], 50 + n) for n in given])
    keys = {"ties": "ties.csv", "control": "control.csv", "check": f"P{given[2]}", "model": "similarity"}
    ran, stored = cli("run", config(tmp_path, **keys)), result_of(tmp_path / "out")
    assert (ran.status, stored["dimension"], stored["scans"]["S1"]["model"]) == (0, 2, "similarity")
    assert SavedRun(tmp_path / "out").residuals.shape == (len(network.xyz), 3)
    assert "vz" not in ran.out and "vz" not in (tmp_path / "out/report.html").read_text()
    matrix = np.array(stored["scans"]["S1"]["matrix"])
    assert matrix[np.ix_([0, 1, 3], [0, 1, 3])] == pytest.approx(network.poses["S1"], abs=0.01)
    assert matrix[2].tolist() == [0, 0, 1, 0]
    assert list(read_rows(tmp_path / "out/points.csv")[0])[:6] == ["point", "x", "y", "cxx", "cxy", "cyy"]
    assert cli("apply", tmp_path / "out/result.json", tmp_path / "ties.csv", tmp_path / "moved.csv").status == 0
    row = read_rows(tmp_path / "moved.csv")[0]
    assert "z" not in row and [float(row[axis]) for axis in "xy"] == pytest.approx(
        network.points[network.point[0]], abs=0.02
    )
    again = gpa.run(
        config(
            tmp_path,
            ties="ties.csv",
            model="similarity",
            poses="out/result.json",
            sigma=[0.002, 0.003],
            fixed=["S1", "S5"],
            output="b",
        )
    )
    assert again.transforms["S0"].matrix == pytest.approx(network.poses["S0"], abs=0.02)


def test_what_needs_heights_is_refused_in_the_plane(tmp_path):
    write(tmp_path / "ties.csv", planar())
    write_ply(tmp_path / "S0.ply", np.eye(3))
    for keys in ({"crs": "EPSG:25832"}, {"level_arcsec": 5}, {"scans": "S0.ply"}):
        cli("run", config(tmp_path, ties="ties.csv", **keys)).refused(*keys, "only x and y")
    write(tmp_path / "other.csv", planar(), "scan,point,x,y,z", 1.5)
    cli("run", config(tmp_path, ties=["ties.csv", "other.csv"])).refused("ties.csv", "no z")
    write(tmp_path / "ties.csv", planar(), "scan,point,x,y,hgt", 1.5)
    cli("run", config(tmp_path, ties="ties.csv")).refused("no z column")


@pytest.mark.parametrize("model", ["translation", "rigid", "similarity", "affine"])
@pytest.mark.parametrize("k", [4, 6])
def test_more_dimensions_return_the_truth(k, model):
    like = networks.ring(8, sightings=30, seen_by=3)
    network = networks.in_dimensions(like, k, model, 0.0)
    in_first = np.linalg.inv(first := network.poses["S0"])
    if model == "affine":  # the reference's frame is the world's, so it must not be stretched
        network.xyz[network.scan == 0] = gpa.Transform(first).apply(network.xyz[network.scan == 0])
        in_first = np.eye(k + 1)
    result = gpa.adjust(network.ties(), model=model, reference="S0")
    assert result.converged and result.verdict == "pass"
    assert result.transforms["S5"].matrix == pytest.approx(in_first @ network.poses["S5"], abs=1e-9)
    assert result.points["P7"] == pytest.approx(gpa.Transform(in_first).apply(network.points[7]), abs=1e-9)


@pytest.mark.parametrize("k", [4, 6])
def test_sigma0_and_the_optimum_in_more_dimensions(k):
    network = networks.in_dimensions(networks.complete(12, 30), k, "rigid", 0.5)
    result = gpa.adjust(network.ties())
    assert result.redundancy == 11 * (30 * k - k * (k + 1) // 2) and result.sigma0 == pytest.approx(1, abs=0.05)
    shapes = network.xyz.reshape(12, 30, k)
    shapes = shapes - shapes.mean(axis=1, keepdims=True)
    for _ in range(30):  # Gower's (1975) iteration
        left, _, right = np.linalg.svd(shapes.transpose(0, 2, 1) @ (shapes[0] if _ == 0 else shapes.mean(axis=0)))
        shapes = shapes @ left @ right
    assert result.sum_of_squares == pytest.approx(((shapes - shapes.mean(axis=0)) ** 2).sum() / 0.25, rel=1e-10)


def test_more_dimensions_say_what_they_cannot_do():
    network = networks.in_dimensions(networks.complete(4, 9), 4, "rigid", 0.002)
    network.xyz[network.scan == 1, 0] *= -1
    result = gpa.adjust(network.rows((network.scan != 2) | (network.point < 3)).ties(), solver="procrustes")
    assert "mirrored" in result.unregistered["S1"] and "needs 4" in result.unregistered["S2"]
    assert result.solver == "newton" and "no effect" in result.warnings[-1]
    with pytest.raises(gpa.GpaError, match="two or three"):
        _ = result.precision
    with pytest.raises(gpa.InputError, match="control"):
        gpa.adjust(network.ties(), control=network.control(range(5)))
