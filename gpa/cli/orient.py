"""gpa orient: geocentric stations and one set-up's directions."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from gpa.cli.terminal import Terminal
from gpa.errors import InputError, listing
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import DIRECTIONS, read_columns, read_points
from gpa.pairwise.orientation import Orientation, orient
from gpa.report import tables
from gpa.report.words import number


def orient_files(
    stations_spec: TableSpec,
    directions_spec: TableSpec,
    station: str,
    exclude: list[str],
    options: dict[str, Any],
    as_json: bool,
) -> None:
    notes: list[str] = []
    stations, directions = read_points(stations_spec, notes), read_columns(directions_spec, DIRECTIONS, notes)
    places = dict(zip(stations.points, stations.xyz, strict=True))
    names, readings = directions.names["point"], directions.numbers
    if station not in places:
        raise InputError(f"{stations.path}: no station {station!r}; choose one of {listing(places, 10)}")
    if unknown := [name for name in exclude if name not in names]:
        raise InputError(
            f"{directions_spec.path}: nothing to exclude is named {listing(unknown)}; choose among {listing(names, 10)}"
        )
    if stated := {"deg" if unit == "degrees" else unit for unit in directions.layout.units.values()} - {
        options["angles"]
    }:
        raise InputError(
            f"{directions_spec.path}: the header says {listing(stated)}, but "
            f"--angles says {options['angles']}; correct one of them"
        )
    for role, values in readings.items():
        directions.refuse(np.isnan(values), f"{role} is empty; give a number, or remove the row")
    if missing := [name for name in names if name not in places]:
        notes.append(f"no coordinates for {listing(missing)}, so those readings are not used")
    rows = [row for row, name in enumerate(names) if name in places and name not in exclude]
    if "vertical" not in readings:
        readings["vertical"], options = readings["zenith"], options | {"zenith": True}
    options = options | {role: values[rows] for role, values in readings.items() if role.startswith("sigma")}
    try:
        result = orient(
            places[station],
            np.reshape([places[names[row]] for row in rows], (-1, 3)),
            readings["horizontal"][rows],
            readings["vertical"][rows],
            names=[names[row] for row in rows],
            **options,
        )
    except InputError as error:
        raise InputError(f"{directions_spec.path} from {station} in {stations.path}: {error}") from None
    if as_json:
        residuals = [
            {
                "point": result.names[row],
                "horizontal": result.residuals[row, 0],
                "vertical": result.residuals[row, 1],
                "statistic": result.statistics[row],
            }
            for row in tables.worst_first(result.statistics)
        ]
        document = {key: value for key, value in asdict(result).items() if key not in ("names", "statistics")}
        print(
            json.dumps(
                document
                | {"rotation": result.rotation.tolist(), "residuals": residuals, "warnings": result.warnings + notes},
                indent=1,
            )
        )
    else:
        _print(result, station, options, notes)


def _sexagesimal(degrees: float) -> str:
    minutes, seconds = divmod(round(abs(degrees) * 3600, 2), 60)
    return f"{'-' * (degrees < 0)}{int(minutes // 60)}° {int(minutes % 60):02}′ {seconds:05.2f}″"


def _print(result: Orientation, station: str, options: dict[str, Any], notes: list[str]) -> None:
    terminal, sigmas = Terminal(), result.sigmas
    terminal.line(
        f"{station}: {len(result.names)} sights, weighted by {options['weighting']}, on {options['ellipsoid']}", "bold"
    )

    def direction(degrees: float) -> str:
        return f"{degrees / 0.9:.6f} gon" if options["angles"] == "gon" else _sexagesimal(degrees)

    rows = [
        ("Astronomical longitude", _sexagesimal(result.longitude), sigmas["longitude"]),
        ("Astronomical latitude", _sexagesimal(result.latitude), sigmas["latitude"]),
        ("Orientation, counter-clockwise from south", direction(result.orientation), sigmas["orientation"]),
        ("Azimuth of the zero direction", direction(result.azimuth), sigmas["orientation"]),
        ("Deflection ξ, north (astronomical − geodetic)", f"{result.xi:.2f}″", sigmas["xi"]),
        ("Deflection η, east", f"{result.eta:.2f}″", sigmas["eta"]),
    ]
    labels, values, deviations = zip(*rows, strict=True)
    terminal.table(
        tables.table("", "Orientation", [("", labels, None), ("Value", values, None), ("σ (″)", deviations, number)])
    )
    columns: list[tables.Column] = [
        ("Target", result.names, None),
        ("Horizontal (″)", result.residuals[:, 0], number),
        ("Vertical (″)", result.residuals[:, 1], number),
        ("Statistic", result.statistics, number),
    ]
    terminal.table(tables.table("", "Residuals, worst first", columns, tables.worst_first(result.statistics)))
    terminal.items("Warnings", result.warnings + notes, "bold yellow")
