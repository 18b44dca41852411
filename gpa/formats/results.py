"""result.json, the CSV tables and the transform files."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpa import __version__
from gpa.adjustment.outcome import Outcome
from gpa.adjustment.statistics.rejections import Rejection
from gpa.formats.output_folder import POINTS, RESIDUALS, RESULT, TRANSFORMS
from gpa.formats.poses import RESULT_FORMAT, write_matrix
from gpa.formats.tables.headings import COVARIANCES
from gpa.formats.tables.write import write_csv


@dataclass(frozen=True)
class Provenance:
    """Where a result came from, and which files went with it."""

    title: str
    settings: str  # the resolved config
    checksums: dict[str, str]
    stored_poses: str = "start"
    stems: dict[str, str] = field(default_factory=dict)  # by scan
    clouds: dict[str, dict[str, Any]] = field(default_factory=dict)  # by scan: its file, and its place in that
    converted_from: dict[str, str] = field(default_factory=dict)


def write_results(folder: Path, outcome: Outcome, findings: list[str], provenance: Provenance) -> None:
    """result.json comes last and lists every file in the folder."""
    (folder / TRANSFORMS).mkdir()
    for name, transform in outcome.transforms.items():
        write_matrix(folder / TRANSFORMS / f"{provenance.stems[name]}.txt", transform)
    _write_points(folder / POINTS, outcome)
    _write_residuals(folder / RESIDUALS, outcome)
    files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    _write_json(folder / RESULT, _document(outcome, findings, provenance) | {"files": files})


def _write_points(path: Path, outcome: Outcome) -> None:
    upper = outcome.point_covariances[:, *np.triu_indices(3)]
    columns = {
        "point": outcome.points,
        **dict(zip("xyz", outcome.xyz.T, strict=True)),
        **dict(zip(COVARIANCES, upper.T, strict=True)),
    }
    write_csv(path, columns | {"sightings": outcome.seen, "role": outcome.roles})


def _write_residuals(path: Path, outcome: Outcome) -> None:
    residuals, tests = outcome.residuals, outcome.tests
    columns: dict[str, Any] = {"scan": residuals.scan, "point": residuals.point}
    columns |= dict(zip(("vx", "vy", "vz"), residuals.vector.T, strict=True)) | {"length": residuals.length}
    columns |= {"redundancy": tests.redundancy, "statistic": tests.statistic, "critical": tests.critical}
    write_csv(path, columns | {"detectable_bias": tests.detectable_bias, "status": outcome.status()})


def plain(values: np.ndarray) -> Any:
    """Nested lists, with null for what is not finite."""
    finite = np.isfinite(values)
    return (values if finite.all() else np.where(finite, values, None)).tolist()  # type: ignore[call-overload]


def _records(names: list[str], columns: dict[str, Any]) -> dict[str, dict[str, Any]]:
    lists = [plain(values) if isinstance(values, np.ndarray) else values for values in columns.values()]
    return {name: dict(zip(columns, row, strict=True)) for name, *row in zip(names, *lists, strict=True)}


def _rejection(rejection: Rejection) -> dict[str, Any]:
    rivals = [{"scan": scan, "point": point} for scan, point in rejection.rivals]
    return asdict(rejection) | {"rivals": rivals, "kind": "control" if rejection.scan is None else "sighting"}


def _document(outcome: Outcome, findings: list[str], provenance: Provenance) -> dict[str, Any]:
    solved, options = outcome.adjustment.solved, outcome.options
    scans: dict[str, Any] = {
        "matrix": outcome.matrices,
        "model": outcome.models,
        "station": outcome.stations,
        "rms": outcome.rms,
    }
    points: dict[str, Any] = {
        "xyz": outcome.xyz,
        "covariance": outcome.point_covariances,
        "sightings": outcome.seen,
        "role": outcome.roles,
    }
    statistics: dict[str, Any] = {"global_test": None, "variance_components": {}}
    if outcome.has_precision:
        precision = outcome.precision
        scans["covariance"] = precision.scan_covariances
        points |= dict(zip(("ellipsoid_semi_axes", "ellipsoid_directions"), precision.ellipsoids(), strict=True))
        points["scatter"] = precision.scatter
        statistics = {
            "global_test": precision.global_test and asdict(precision.global_test),
            "variance_components": precision.variance_components,
            "scan_parameters": precision.parameters,
        }
    scans["transform"] = [f"{TRANSFORMS}/{provenance.stems[name]}.txt" for name in outcome.scans]
    scans["cloud"] = [provenance.clouds.get(name) for name in outcome.scans]
    scans["starting_pose"] = [
        pose.matrix.tolist() if (pose := options.poses.get(name)) else None for name in outcome.scans
    ]
    check, control = outcome.check, slice(outcome.sightings, None)
    return {
        "format": RESULT_FORMAT,
        "version": __version__,
        "model": options.model.name,
        "solver": options.solver,
        "converged": solved.converged,
        "iterations": solved.iterations,
        "sum_of_squares": outcome.state.cost,
        "redundancy": outcome.redundancy,
        "sigma0": outcome.sigma0,
        "verdict": "look" if findings else "pass",
        "findings": findings,
        "reference": outcome.reference,
        "datum": "control" if outcome.reference is None else options.datum,
        "stored_poses": provenance.stored_poses,
        "converted_from": provenance.converted_from,
        **statistics,
        "unregistered": outcome.unregistered,
        "rejected": [_rejection(each) for each in outcome.adjustment.rejected],
        "warnings": outcome.warnings,
        "scans": _records(outcome.scans, scans),
        "points": _records(outcome.points, points),
        "control": _records(
            outcome.residuals.point[control],
            {
                "residual": outcome.residuals.vector[control],
                "statistic": outcome.tests.statistic[control],
                "kept": outcome.kept[control].tolist(),
            },
        ),
        "check": {"points": _records(check.names, {"residual": check.residuals}), "rmse": plain(check.rmse)},
        "links": [asdict(link) for link in outcome.cloud_links],
        "history": solved.history,
        "inputs": provenance.checksums,
    }


def _write_json(path: Path, document: dict[str, Any]) -> None:
    """One line for each scan, point or warning: short enough to read, and quick to write."""
    encode = json.JSONEncoder(allow_nan=False).encode
    with path.open("w", encoding="ascii", newline="\n") as file:
        for index, (key, value) in enumerate(document.items()):
            file.write(f"{',' if index else '{'}\n {encode(key)}: ")
            if isinstance(value, dict) and value:
                file.write(
                    "{\n  " + ",\n  ".join(f"{encode(name)}: {encode(entry)}" for name, entry in value.items()) + "\n }"
                )
            elif isinstance(value, list) and value and isinstance(value[0], dict | str):
                file.write("[\n  " + ",\n  ".join(map(encode, value)) + "\n ]")
            else:
                file.write(encode(value))
        file.write("\n}\n")
