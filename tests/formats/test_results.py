"""Every number in points.csv, residuals.csv, result.json and transforms/, against the independent adjustment."""

import hashlib
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import cli, read_rows, result_of
from tests.independent import BIAS_TOLERANCE, COVARIANCE_COLUMNS, JOBS, SCANS, SEEN, adjusted, length


@pytest.fixture(scope="module", params=list(JOBS))
def job(request, tmp_path_factory):
    folder, own = tmp_path_factory.mktemp("job"), adjusted(request.param)
    ran = cli("run", own.survey.write(folder))
    assert ran.status == 0, ran.err
    return SimpleNamespace(own=own, out=folder / "out", result=result_of(folder / "out"))


def metres(values):
    return pytest.approx(values, rel=0, abs=2e-8, nan_ok=True)


def figure(value):
    return pytest.approx(value, rel=1e-5, abs=1e-5)


def matrix(values):
    """Each term to a small share of its row's and column's sigmas, since their units may differ."""
    sigmas = np.sqrt(np.diag(values))
    return [
        [
            pytest.approx(value, rel=0, abs=1e-5 * first * second + 1e-15)
            for value, second in zip(row, sigmas, strict=True)
        ]
        for row, first in zip(values, sigmas, strict=True)
    ]


def with_nulls(vector):
    return [None if np.isnan(value) else metres(value) for value in vector]


def assert_holds(found, expected):
    """Later versions may add keys."""
    assert {key: found[key] for key in expected} == expected


def parsed(row):
    def value(cell):
        try:
            return float(cell or "nan")
        except ValueError:
            return cell

    return {heading: value(cell) for heading, cell in row.items() if heading not in ("scan", "point", "kind", "to")}


def test_points_csv(job):
    own, rows = job.own, read_rows(job.out / "points.csv")
    assert sorted(row["point"] for row in rows) == list(SEEN)
    for row in rows:
        point = row["point"]
        covariance = matrix(own.covariance_of(point))
        assert parsed(row) == {
            **dict(zip("xyz", map(metres, own.xyz(point)), strict=True)),
            **{heading: covariance[first][second] for heading, (first, second) in COVARIANCE_COLUMNS.items()},
            "sightings": len(own.offsets_at(point)),
            "role": own.role(point),
        }, point


def test_residuals_csv(job):
    rows = read_rows(job.out / "residuals.csv")
    by_name = {(row["scan"] or None, row["point"]): row for row in rows}
    assert len(rows) == len(by_name) and by_name.keys() == job.own.judged.keys()
    for key, each in job.own.judged.items():
        assert parsed(by_name[key]) == {
            **dict(zip(("vx", "vy", "vz"), map(metres, each.residual), strict=True)),
            "length": metres(length(each.to_world @ np.nan_to_num(each.residual))),
            "redundancy": figure(each.redundancy),
            "statistic": figure(each.statistic),
            "critical": figure(each.critical),
            "detectable_bias": pytest.approx(each.detectable_bias(in_world=True), rel=BIAS_TOLERANCE, nan_ok=True),
            "status": each.status,
        }, key


def test_the_fit_in_result_json(job):
    own, (lower, upper) = job.own, job.own.bounds
    test = {"lower": figure(lower), "upper": figure(upper), "passed": lower <= own.sigma0 <= upper}
    expected = {
        "sum_of_squares": pytest.approx(own.sum_of_squares, rel=1e-6),
        "redundancy": own.redundancy,
        "sigma0": pytest.approx(own.sigma0, rel=1e-6),
        "global_test": test if own.design.sigmas else None,
        "variance_components": {
            name: pytest.approx(component, rel=1e-5) for name, component in own.variance_components.items()
        },
        "scan_parameters": own.parameters,
    }
    assert_holds(job.result, expected)
    assert job.result["history"][-1] == expected["sum_of_squares"]


def test_the_scans_in_result_json_and_their_transform_files(job):
    own = job.own
    assert sorted(job.result["scans"]) == SCANS
    for scan, found in job.result["scans"].items():
        expected = {
            "matrix": [metres(row) for row in own.matrix(scan)],
            "station": metres(own.station(scan)),
            "rms": metres(own.rms(scan)),
            "covariance": matrix(own.matrix_covariance(scan)),
        }
        assert_holds(found, expected)
        assert np.loadtxt(job.out / found["transform"]).tolist() == expected["matrix"]


def test_the_points_in_result_json(job):
    own = job.own
    assert sorted(job.result["points"]) == list(SEEN)
    for point, found in job.result["points"].items():
        expected = {
            "xyz": metres(own.xyz(point)),
            "covariance": matrix(own.covariance_of(point)),
            "sightings": len(own.offsets_at(point)),
            "role": own.role(point),
            "ellipsoid_semi_axes": metres(own.semi_axes(point)),
            "scatter": matrix(own.scatter(point)),
        }
        assert_holds(found, expected)
        # A direction's sign is free, so the directions are checked by the covariance that they rebuild.
        directions = np.array(found["ellipsoid_directions"])
        variances = (own.semi_axes(point) / own.confidence_factor(3)) ** 2
        assert directions @ directions.T == pytest.approx(np.eye(3), abs=1e-9)
        assert (directions.T * variances @ directions).tolist() == expected["covariance"]


def test_the_control_and_the_check_points_in_result_json(job):
    own, control, check = job.own, job.result["control"], job.result["check"]
    assert sorted(control) == [each.point for each in own.control] and sorted(check["points"]) == list(own.check)
    for each in own.control:
        expected = {"residual": with_nulls(each.residual), "statistic": figure(each.statistic), "kept": each.kept}
        assert_holds(control[each.point], expected)
    for point, residual in own.check.items():
        assert check["points"][point]["residual"] == with_nulls(residual)
    assert check["rmse"] == (metres(own.check_rmse) if own.check else [None] * 3)


def test_the_rejections_in_result_json(job):
    strongest_first = sorted(job.own.rejected, key=lambda each: -each.statistic)
    for found, each in zip(job.result["rejected"], strongest_first, strict=True):
        expected = {
            "scan": each.scan,
            "point": each.point,
            "kind": "sighting" if each.scan else "control",
            "error": metres(each.error),
            "size": metres(each.misfit),
            "statistic": figure(each.statistic),
            "critical": figure(each.critical),
        }
        assert_holds(found, expected)


def test_the_checksums_are_those_of_the_inputs(job):
    inputs = [path for path in job.out.parent.iterdir() if path.is_file()]
    assert job.result["inputs"] == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in inputs}
