"""The surveys under networks/, against the values that their README gives."""

from itertools import product

import numpy as np
import pytest

import gpa
from tests.helpers import cli, config, distances_after_fit, read_points, read_rows, result_of, rms, write_rows


@pytest.fixture
def run(data, tmp_path):
    def run(network, ties="ties.csv", control=False, **keys):
        folder = data / "networks" / network
        keys = {"blunders": "keep", **keys, **({"control": folder / "control.csv"} if control else {})}
        return gpa.run(config(tmp_path, ties=folder / ties, **keys))

    return run


def against(result, path):
    expected = read_points(path)
    return np.array([result.points[name] for name in expected]), np.array(list(expected.values()))


@pytest.mark.parametrize("solver", ["newton", "procrustes"])
def test_hall(run, data, solver):
    result = run("hall", solver=solver)
    assert result.converged
    assert result.sum_of_squares == pytest.approx(5.060755779e-05, rel=1e-9)
    assert result.redundancy == 243
    assert rms(distances_after_fit(*against(result, data / "networks/hall/expected.csv"))) == pytest.approx(
        0.00051, abs=5e-6
    )
    worst = np.argmax(result.residuals.length)
    assert (result.residuals.scan[worst], result.residuals.point[worst]) == ("HLLST0005", "HLLPI0451")


def test_the_sighting_that_the_surveyors_switched_off_heads_the_rejections(run, tmp_path):
    run("hall", blunders="reject")
    first = result_of(tmp_path / "out")["rejected"][0]
    assert (first["scan"], first["point"]) == ("HLLST0005", "HLLPI0451")


@pytest.mark.parametrize("solver", ["newton", "procrustes"])
def test_metro_agrees_with_gnu_gama(run, data, solver):
    result = run("metro", "ties-covariance.csv", control=True, model="levelled", solver=solver)
    assert result.sum_of_squares == pytest.approx(117.07, abs=0.005)
    assert result.redundancy == 114
    for name, xyz in read_points(data / "networks/metro/expected.csv").items():
        ours = result.transforms[name].translation if name.startswith("49") else result.points[name]
        assert np.abs(ours - xyz).max() < 1e-6


@pytest.mark.parametrize(("control", "expected"), [(False, 7.969723997e-03), (True, 1.673086781e-02)])
@pytest.mark.parametrize("solver", ["newton", "procrustes"])
def test_railway(run, control, expected, solver):
    result = run("railway", control=control, model="levelled", solver=solver)
    assert result.converged and not result.unregistered
    assert result.sum_of_squares == pytest.approx(expected, rel=1e-9)


def test_procrustes_does_not_call_creeping_convergence(data, tmp_path, monkeypatch):
    monkeypatch.setattr("gpa.adjustment.solvers.procrustes.MOST_ROUNDS", 10)
    ran = cli(
        "run",
        config(
            tmp_path, ties=data / "networks/railway/ties.csv", model="levelled", solver="procrustes", blunders="keep"
        ),
    )
    result = result_of(tmp_path / "out")
    assert (ran.status, result["converged"]) == (3, False)
    assert result["sum_of_squares"] > 7.969723997e-03 * 1.0001
    assert "from the optimum" in result["warnings"][0]


def test_swapped_railway_control_is_named_as_mirrored(data, tmp_path):
    folder = data / "networks/railway"
    control = {"file": folder / "control.csv", "columns": ["point", "y", "x", "z"]}
    for model in ("levelled", "rigid"):
        cli("run", config(tmp_path, ties=folder / "ties.csv", control=control, model=model)).refused(
            "control.csv", "mirrored"
        )


@pytest.mark.parametrize(("ties", "expected"), [("ties.csv", 0.73), ("ties-covariance.csv", 0.08)])
def test_stereo_strip(run, data, ties, expected):
    last = read_rows(data / "networks/stereo-strip/reference-poses.csv")[-1]
    ours = run("stereo-strip", ties).transforms[last["scan"]].translation
    assert np.linalg.norm(ours - [float(last[key]) for key in ("tx", "ty", "tz")]) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("network", "ties"),
    [
        ("hall", "ties-covariance.csv"),
        ("metro", "ties.csv"),
        *product(["stereo-strip"], ["ties.csv", "ties-covariance.csv"]),
    ],
)
def test_procrustes_reaches_newtons_sum(run, network, ties):
    ours = run(network, ties, solver="procrustes")
    assert ours.converged and ours.sum_of_squares == pytest.approx(run(network, ties).sum_of_squares, rel=1e-9)


def test_the_skulls_as_a_planar_table_give_the_mean_of_r_shapes(data, tmp_path):
    folder = data / "networks/gorilla-skulls"
    rows = [[row[key] for key in ("scan", "point", "x", "y")] for row in read_rows(folder / "ties.csv")]
    result = gpa.run(config(tmp_path, ties=write_rows(tmp_path / "t.csv", "scan,point,x,y", rows), blunders="keep"))
    assert result.sum_of_squares == pytest.approx(4383.666495, abs=1e-6)
    assert result.redundancy == 30 * 8 * 2 - 8 * 2 - 29 * 3
    ours, theirs = against(result, folder / "expected-rigid.csv")
    assert distances_after_fit(np.pad(ours, [(0, 0), (0, 1)]), theirs).max() < 1e-5


@pytest.mark.parametrize("solver", ["newton", "procrustes"])
@pytest.mark.parametrize(("name", "expected"), [("gorilla-skulls", 4383.666495), ("brains", 18184.186298)])
def test_landmark_means_agree_with_r_shapes(run, data, name, expected, solver):
    folder = data / "networks" / name
    rigid = run(name, solver=solver)
    assert rigid.sum_of_squares == pytest.approx(expected, abs=1e-6)
    assert distances_after_fit(*against(rigid, folder / "expected-rigid.csv")).max() < 1e-5

    specimens = {}
    for row in read_rows(folder / "ties.csv"):
        specimens.setdefault(row["scan"], []).append([float(row[axis]) for axis in "xyz"])
    sizes = [
        {"name": scan, "sigma": float(np.linalg.norm(xyz - np.mean(xyz, axis=0)))} for scan, xyz in specimens.items()
    ]
    scaled = run(name, model="similarity", scans=sizes, solver=solver)
    assert distances_after_fit(*against(scaled, folder / "expected-similarity.csv"), scale=True).max() < 1e-5
