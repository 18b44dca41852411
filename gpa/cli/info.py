"""gpa info: what a cloud or a table holds."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument

from gpa.cli.arguments import AsJson, ColumnsFlag, UnitsFlag, table_spec
from gpa.cli.terminal import Terminal
from gpa.errors import counted
from gpa.formats.clouds.cloud import scan_names
from gpa.formats.clouds.crs import crs_name
from gpa.formats.clouds.summary import Summary
from gpa.formats.registry import open_scans
from gpa.formats.sniff import is_table
from gpa.formats.tables.ambiguity import doubts_about_units
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import read_table
from gpa.geometry.units import Units


def _box(summary: Summary) -> dict[str, Any]:
    corners = (summary.low.tolist(), summary.high.tolist()) if summary.points else (None, None)
    return {"points": summary.points, "min": corners[0], "max": corners[1]}


def cloud_info(path: Path, units: str | None = None) -> dict[str, Any]:
    scans, total, described = open_scans(path), Summary(), []
    scans = [scan.assuming(Units.named(units)) if units else scan for scan in scans]
    notes = [note for scan in scans for note in scan.notes]
    for name, scan in zip(scan_names(scans), scans, strict=True):
        summary = Summary.of(
            chunk.moved(scan.pose) if scan.pose else chunk for chunk in scan.chunks(notes, with_withheld=True)
        )
        total.include(summary)
        pose = None if scan.pose is None else scan.pose.matrix.tolist()
        names = {"name": name, "stored_name": scan.name}
        described.append(names | _box(summary) | {"records": scan.records, "pose": pose})
    crs = next((scan.crs for scan in scans if scan.crs), None)
    return {
        "kind": "cloud",
        **_box(total),
        "scans": described,
        "fields": [*total.fields, *(("nx", "ny", "nz") if total.has_normals else ())],
        "also_holds": list(dict.fromkeys(each for scan in scans for each in scan.extras)),
        "crs": crs and crs_name(crs),
        "units": next((scan.units.name for scan in scans if scan.units), None),
        "warnings": list(dict.fromkeys(notes)),
    }


def table_info(spec: TableSpec) -> dict[str, Any]:
    notes: list[str] = []
    table = read_table(spec, notes, gaps=True)
    axes = [axis[~np.isnan(axis)].tolist() for axis in table.xyz.T]
    corners = [[extreme(axis, default=None) for axis in axes] for extreme in (min, max)]
    counts = np.unique(table.scans or [], return_counts=True)
    return {
        "kind": "table",
        "points": len(table.points),
        "min": corners[0],
        "max": corners[1],
        "scans": [{"name": str(name), "points": int(count)} for name, count in zip(*counts, strict=True)],
        "fields": [
            "point",
            *["covariance"] * bool(table.has_sigma.any()),
            *["weight"] * (not np.isnan(table.weight).all()),
        ],
        "crs": None,
        "units": table.units.coordinates.name if table.units.is_stated else None,
        "warnings": [*notes, *table.conversion, *doubts_about_units(table)],
    }


def info(
    file: Annotated[Path, Argument(help="A cloud or a table of points.")],
    as_json: AsJson = False,
    columns: ColumnsFlag = None,
    units: UnitsFlag = None,
) -> None:
    spec = table_spec(file, columns, units)
    found = table_info(spec) if spec.columns or is_table(spec.path) else cloud_info(spec.path, spec.units)
    if as_json:
        print(json.dumps({"file": str(spec.path), "empty": not found["points"], **found}, indent=1))
        return
    terminal = Terminal()
    if found["points"]:
        terminal.line(f"{spec.path}: a {found['kind']} of {counted(found['points'], 'point')}", "bold")
        for key in ("min", "max"):
            terminal.line(f"  {key:7}" + " ".join("–" if value is None else f"{value:.10g}" for value in found[key]))
        terminal.line(f"  fields {', '.join(found['fields']) or 'none'}")
        shown = " (shown above in metres)" * (found["kind"] == "table" and found["units"] not in (None, "m"))
        terminal.line(f"  units  {found['units'] or 'not stated'}{shown}")
        terminal.line(f"  CRS    {found['crs'] or 'none'}")
        if found.get("also_holds"):
            terminal.line(f"  also   {', '.join(found['also_holds'])}")
    else:
        terminal.line(f"{spec.path}: empty (no valid points)", "bold")
    if len(found["scans"]) > 1 or any(scan.get("pose") for scan in found["scans"]):
        posed = ", with a stored pose (applied above)"
        scans = [
            f"{each['name']}: {counted(each['points'], 'point')}{posed * bool(each.get('pose'))}"
            for each in found["scans"]
        ]
        terminal.items("Scans", scans)
    terminal.items("Notes", found["warnings"])
