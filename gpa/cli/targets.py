"""gpa targets: the spheres and checkerboards in one cloud."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gpa.cli.arguments import AsJson, UnitsFlag
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, counted
from gpa.formats.clouds.brightness import with_brightness
from gpa.formats.clouds.cloud import scan_names
from gpa.formats.clouds.crs import require_cartesian
from gpa.formats.registry import open_scans
from gpa.geometry.units import METRES, Units
from gpa.report import tables
from gpa.report.words import number
from gpa.targets.find import find_targets
from gpa.targets.target import Sought, Target


def targets(
    cloud: Annotated[Path, Argument(help="A cloud at its full resolution.")],
    spheres: Annotated[
        list[float] | None, Option(metavar="DIAMETER", help="In metres. Give it again for another size.")
    ] = None,
    checkerboards: Annotated[bool, Option("--checkerboards", help="Find checkerboards too.")] = False,
    as_json: AsJson = False,
    units: UnitsFlag = None,
) -> None:
    if not spheres and not checkerboards:
        raise InputError("nothing is sought; give --spheres DIAMETER, or --checkerboards, or both")
    sought = Sought.of({"spheres": spheres, "checkerboards": checkerboards}, "--spheres")
    scans = [scan.assuming(Units.named(units) if units else METRES) for scan in open_scans(cloud)]
    if not any(scan.records != 0 for scan in scans):
        raise InputError(f"{cloud}: the cloud is empty; export it again")
    rows, notes, is_bad = list[dict[str, Any]](), list[str](), False
    for name, scan in zip(scan_names(scans), scans, strict=True):
        require_cartesian(scan)
        own = scan.units or METRES
        found = find_targets(partial(with_brightness, scan, own.to_metres), sought, np.zeros(3))
        rows += [{"scan": name} | _described(target, own) for target in found.targets]
        notes += [f"{cloud}{f', {name}' * (len(scans) > 1)}: {note}" for note in found.notes]
        is_bad |= found.is_bad_input
    if is_bad and not rows:
        raise InputError(notes[0])
    if as_json:
        print(json.dumps({"targets": rows, "warnings": notes}, indent=1))
        return
    terminal = Terminal()
    terminal.line(f"{cloud}: {counted(len(rows), 'target')}", "bold")
    if rows:
        sigmas = [1000 * np.sqrt(np.trace(row["covariance"])) * own.length.size for row in rows]
        columns: list[tables.Column] = [
            *((key.capitalize(), [row[key] for row in rows], None) for key in ("scan", "kind")[len(scans) == 1 :]),
            *tables.by_axis("{}", np.array([row["xyz"] for row in rows]), partial(number, decimals=5)),
            ("σ (mm)", np.array(sigmas), number),
            ("Points", np.array([row["points"] for row in rows]), partial(number, decimals=0)),
            ("RMS (mm)", np.array([1000 * row["rms"] * own.length.size for row in rows]), number),
        ]
        terminal.table(tables.table("", "Centres, in the cloud's own coordinates", columns))
    terminal.items("Notes", notes)


def _described(target: Target, units: Units) -> dict[str, Any]:
    return {
        "kind": target.kind,
        "xyz": (target.xyz / units.sizes).tolist(),
        "covariance": (target.covariance / np.outer(units.sizes, units.sizes)).tolist(),
        "points": target.points,
        "size": target.size / units.length.size,
        "rms": target.rms / units.length.size,
    }
