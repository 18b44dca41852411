"""result.json, the CSV tables and the transform files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpa import __version__
from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.statistics.rejections import Rejection
from gpa.findings import Finding
from gpa.formats.clouds.write import Exported
from gpa.formats.columns import point_columns, residual_columns
from gpa.formats.files import file_stems
from gpa.formats.output_folder import (
    CLOUDS,
    MERGED_MODEL,
    MODELS,
    POINTS,
    RESIDUALS,
    RESULT,
    TARGETS,
    TRANSFORMS,
    folders_apart,
)
from gpa.formats.poses import RESULT_FORMAT, write_matrix
from gpa.formats.tables.headings import COVARIANCES
from gpa.formats.tables.write import write_csv
from gpa.geometry.units import Units
from gpa.photogrammetry.checks import AdjustedBlock
from gpa.targets.sighted import Sighted


@dataclass(frozen=True)
class Provenance:
    """Where a result came from, and which files went with it."""

    checksums: dict[str, str]
    stored_poses: str
    converted_from: dict[str, str]
    input_units: Units | None  # the config's
    cloud_units: dict[str, Units]  # by scan, if not metres
    exported: list[Exported]
    sighted: list[Sighted]  # the targets that were found in the clouds
    models: AdjustedBlock | None = None


def write_results(folder: Path, adjustment: Adjustment, provenance: Provenance) -> None:
    """result.json comes last and lists every file in the folder."""
    stems = file_stems(adjustment.scans)
    (folder / TRANSFORMS).mkdir()
    for name, transform in adjustment.delivered.transforms.items():
        write_matrix(folder / TRANSFORMS / f"{stems[name]}.txt", transform)
    write_csv(folder / POINTS, point_columns(adjustment))
    write_csv(folder / RESIDUALS, residual_columns(adjustment))
    if provenance.sighted:
        end = provenance.models.block.first_row if provenance.models else adjustment.block.survey.ties.sightings
        _write_targets(folder / TARGETS, adjustment, provenance.sighted, end)
    files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    _write_json(folder / RESULT, _document(adjustment, provenance, stems) | {"files": files})


def _write_targets(path: Path, adjustment: Adjustment, sighted: list[Sighted], end: int) -> None:
    """A tie table, with the covariances that were used. They are the last sightings before `end`."""
    survey = adjustment.block.survey
    rows = slice(end - len(sighted), end)
    columns: dict[str, Any] = {"scan": [each.scan for each in sighted]}
    columns["point"] = [each.point for each in survey.matches[-len(sighted) :]]
    values = [*survey.ties.xyz[rows].T, *survey.ties.covariance[rows][:, *np.triu_indices(3)].T]
    columns |= dict(zip(("x [m]", "y [m]", "z [m]", *COVARIANCES), values, strict=True))
    write_csv(path, columns | {"kind": [each.target.kind for each in sighted]})


def _targets(adjustment: Adjustment, sighted: list[Sighted]) -> list[dict[str, Any]]:
    matches = adjustment.block.survey.matches[-len(sighted) :] if sighted else ()
    unit = adjustment.delivered.units.length.size
    return [
        asdict(match) | {"kind": own.kind, "size": own.size / unit, "points": own.points, "rms": own.rms / unit}
        for match, own in zip(matches, (each.target for each in sighted), strict=True)
    ]


def _reconstructions(adjustment: Adjustment, block: AdjustedBlock | None) -> dict[str, Any]:
    if block is None:
        return {}
    unit, stems, models = adjustment.delivered.units.length.size, file_stems(block.block.names), {}
    for each in block.summaries:
        in_the_unit = {
            key: plain(np.array(getattr(each, key) / unit)) for key in ("scale", "scale_sigma", "rms", "size")
        }
        models[each.name] = asdict(each) | in_the_unit | {"folder": f"{MODELS}/{stems[each.name]}"}
    names, scans, centres, axes = block.cameras
    cameras = {"scan": scans, "centre": adjustment.delivered.delivery.apply(centres), "axis": axes}
    return {"reconstructions": models, "merged_model": MERGED_MODEL, "cameras": _records(names, cameras)}


def plain(values: np.ndarray) -> Any:
    """Nested lists, with null for what is not finite."""
    finite = np.isfinite(values)
    return (values if finite.all() else np.where(finite, values, None)).tolist()  # type: ignore[call-overload]


def _records(names: list[str], columns: dict[str, Any]) -> dict[str, dict[str, Any]]:
    lists = [plain(values) if isinstance(values, np.ndarray) else values for values in columns.values()]
    return {name: dict(zip(columns, row, strict=True)) for name, *row in zip(names, *lists, strict=True)}


def _rejection(rejection: Rejection) -> dict[str, Any]:
    return asdict(rejection) | {"rivals": [{"scan": scan, "point": point} for scan, point in rejection.rivals]}


def _finding(finding: Finding) -> dict[str, Any]:
    details = {key: getattr(finding, key) for key in ("code", "severity", "scans", "points", "message", "remedy")}
    return details | {"related": list(map(_finding, finding.related))}


def _document(adjustment: Adjustment, provenance: Provenance, stems: dict[str, str]) -> dict[str, Any]:
    block, options, delivered = adjustment.block, adjustment.options, adjustment.delivered
    models = [block.models[scan].name for scan in range(len(block.scans))]
    if block.dimension == 2:
        models = [options.scan_models.get(name, options.model).name for name in adjustment.scans]
    scans: dict[str, Any] = {"matrix": delivered.matrices, "model": models}
    scans |= {"station": delivered.stations, "rms": delivered.rms, "matrix_error": delivered.matrix_errors}
    points: dict[str, Any] = {"xyz": delivered.xyz, "covariance": delivered.point_covariances}
    points |= {"sightings": adjustment.seen, "role": adjustment.roles}
    statistics: dict[str, Any] = {"global_test": None, "variance_components": {}}
    if adjustment.reliability:
        precision = delivered.precision
        scans["covariance"] = precision.scan_covariances
        points |= dict(zip(("ellipsoid_semi_axes", "ellipsoid_directions"), precision.ellipsoids(), strict=True))
        points["scatter"] = precision.scatter
        statistics = {
            "global_test": precision.global_test and asdict(precision.global_test),
            "variance_components": precision.variance_components,
            "scan_parameters": precision.parameters,
        }
    scans["transform"] = [f"{TRANSFORMS}/{stems[name]}.txt" for name in adjustment.scans]
    places = {
        name: {"file": f"{CLOUDS}/{each.file}", "index": index, "field": each.scan_field}
        for each in provenance.exported
        for index, name in enumerate(each.scans)
    }
    scans["cloud"] = list(map(places.get, adjustment.scans))
    scans["starting_pose"] = [None if pose is None else pose.tolist() for pose in delivered.starting_poses]
    check, residuals, datum = delivered.check, delivered.residuals, np.flatnonzero(block.is_datum)
    control = {"residual": residuals.vector, "statistic": adjustment.tests.statistic, "kept": residuals.kept}
    control = {key: values[datum] for key, values in control.items()}
    control["misfit"] = adjustment.control_misfits / delivered.units.length.size
    return {
        "format": RESULT_FORMAT,
        "version": __version__,
        "model": options.model.name,
        "dimension": block.dimension,
        "solver": adjustment.solver,
        "converged": adjustment.converged,
        "iterations": adjustment.iterations,
        "sum_of_squares": adjustment.state.cost,
        "redundancy": adjustment.redundancy,
        "sigma0": adjustment.sigma0,
        "verdict": adjustment.verdict,
        "tolerance": [asdict(each) | {"met": each.is_met} for each in delivered.criteria],
        "findings": adjustment.findings,
        "finding_details": list(map(_finding, adjustment.findings)),
        "reference": adjustment.reference,
        "datum": "control" if block.is_datum.any() else "fixed" if block.is_fixed.any() else options.datum,
        "fixed": [name for name, is_fixed in zip(adjustment.scans, block.is_fixed, strict=True) if is_fixed],
        "stored_poses": provenance.stored_poses,
        "converted_from": provenance.converted_from,
        "units": delivered.units.length.name,
        "vertical_units": delivered.units.vertical.name,
        "crs": delivered.crs,
        "scale_factor": delivered.scale_factor and asdict(delivered.scale_factor),
        "deflection": delivered.deflection and asdict(delivered.deflection),
        **statistics,
        "unregistered": adjustment.unregistered,
        "apart": [
            {"folder": folder, "scans": group.scans, "verdict": group.verdict}
            for folder, group in folders_apart(adjustment).items()
        ],
        "rejected": [_rejection(each) for each in delivered.rejected],
        "warnings": adjustment.warnings,
        "scans": _records(adjustment.scans, scans),
        "points": _records(adjustment.points, points),
        "control": _records([str(residuals.point[row]) for row in datum], control),
        "check": {"points": _records(check.names, {"residual": check.residuals}), "rmse": plain(check.rmse)},
        "matches": list(map(asdict, block.survey.matches)),
        "targets": _targets(adjustment, provenance.sighted),
        **_reconstructions(adjustment, provenance.models),
        "links": [asdict(link) for link in delivered.links],
        "scanners_unknown": adjustment.scanners_unknown,
        "frame": _frame(adjustment, provenance),
        "history": adjustment.history,
        "inputs": provenance.checksums,
    }


def _frame(adjustment: Adjustment, provenance: Provenance) -> dict[str, Any]:
    """All that `gpa apply` needs to repeat the export."""
    delivery, inputs = adjustment.delivered.delivery, provenance.input_units
    exact = {} if delivery.is_the_frame else dict(zip(adjustment.scans, adjustment.matrices.tolist(), strict=True))
    clouds = {name: units.described() for name, units in provenance.cloud_units.items()}
    return delivery.described() | {
        "input_units": inputs and inputs.described(),
        "cloud_units": clouds,
        "frame_from_scan": exact,
    }


def _write_json(path: Path, document: dict[str, Any]) -> None:
    """One line for each scan, point or warning: short enough to read, and quick to write."""
    encode = json.JSONEncoder(allow_nan=False).encode
    with path.open("w", encoding="ascii", newline="\n") as file:
        for index, (key, value) in enumerate(document.items()):
            file.write(f"{',' if index else '{'}\n {encode(key)}: ")
            if isinstance(value, dict) and value:
                entries = (f"{encode(name)}: {encode(entry)}" for name, entry in value.items())
                file.write("{\n  " + ",\n  ".join(entries) + "\n }")
            elif isinstance(value, list) and value and isinstance(value[0], dict | str):
                file.write("[\n  " + ",\n  ".join(map(encode, value)) + "\n ]")
            else:
                file.write(encode(value))
        file.write("\n}\n")
