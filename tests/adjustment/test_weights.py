"""Sigmas and weights arrive where they count, in the frame that they were given in."""

import numpy as np
import pytest

import gpa
from tests.helpers import cli, config, moved, pose, read_rows, write_rows, write_ties
from tools.simulate import networks


def test_an_instruments_range_sigma_grows_by_its_parts_in_a_million():
    (covariance,) = gpa.Instrument(0.002, 3.0, ppm=10).covariances(np.array([[0.0, 300.0, 0.0]]))
    across = 300 * np.radians(3 / 3600)
    assert covariance == pytest.approx(np.diag([across, 0.002 + 0.003, across]) ** 2, abs=1e-15)


def test_residuals_are_in_the_scans_frame_though_the_sigmas_are_in_the_common_one():
    network = networks.complete(4, 8)
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=[0.001, 0.002, 0.005])
    result = gpa.adjust(ties, sigma_frame="common", blunders="keep")
    names = zip(network.scan_names, network.point_names, strict=True)
    adjusted = [result.transforms[scan].inverse().apply(result.points[point][None])[0] for scan, point in names]
    assert result.residuals.vector == pytest.approx(network.xyz - adjusted, abs=1e-9)


def test_a_control_weight_is_an_inverse_variance(tmp_path):
    network, weights = networks.complete(3, 8), np.array([0.1, 1.0, 10.0, 4.0])
    xyz = network.points[:4] + np.random.default_rng(0).normal(0, 0.002, (4, 3))
    rows = [[f"P{point}", *xyz[point], weights[point]] for point in range(4)]
    write_rows(tmp_path / "control.csv", "point,x,y,z,weight", rows)
    write_ties(tmp_path / "ties.csv", network)
    result = gpa.run(config(tmp_path, ties="ties.csv", control="control.csv", blunders="keep"))
    of_control = np.array([kind == "control" for kind in result.residuals.kind])
    squares = result.residuals.length**2
    assert result.sum_of_squares == pytest.approx(squares[~of_control].sum() + squares[of_control] @ weights)


def test_a_moved_table_takes_its_sigmas_round_with_it(tmp_path):
    matrix, sigmas = pose([20, -35, 50], [1, 2, 3]), np.array([0.001, 0.002, 0.005])
    np.savetxt(tmp_path / "turn.txt", matrix)
    write_rows(tmp_path / "in.csv", "point,x,y,z,sx,sy,sz", [["A", 0, 0, 0, *sigmas]])
    assert cli("apply", tmp_path / "turn.txt", tmp_path / "in.csv", tmp_path / "out.csv").status == 0
    (row,), axes = read_rows(tmp_path / "out.csv"), moved(matrix, np.diag(sigmas)) - [1, 2, 3]
    stated = [float(row[key]) for key in ("cxx", "cxy", "cxz", "cyy", "cyz", "czz")]
    assert stated == pytest.approx((axes.T @ axes)[np.triu_indices(3)], rel=1e-6)


def test_a_blunder_is_stated_in_its_scans_frame_though_the_sigmas_are_in_the_common_one():
    network = networks.complete(4, 8)
    network.xyz[13] += [0.3, 0, -0.1]
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=[0.002, 0.003, 0.005])
    (found,) = gpa.adjust(ties, sigma_frame="common").rejected
    assert found.error == pytest.approx([0.3, 0, -0.1], abs=0.01)
