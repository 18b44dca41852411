"""gpa orient: geocentric stations and one set-up's directions."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gpa.cli.arguments import AsJson, ColumnsFlag, table_spec
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, listing
from gpa.formats.tables.read import DIRECTIONS, read_columns, read_points
from gpa.pairwise import orientation
from gpa.pairwise.orientation import Orientation
from gpa.report import tables
from gpa.report.words import number


def orient(
    stations_file: Annotated[
        Path, Argument(metavar="STATIONS", help="Geocentric point,x,y,z of the station and its targets.")
    ],
    directions_file: Annotated[
        Path,
        Argument(
            metavar="DIRECTIONS", help="point,horizontal,vertical and optionally sigma_horizontal,sigma_vertical."
        ),
    ],
    station: Annotated[str, Option(metavar="NAME", help="Where the instrument stands.")],
    angles: Annotated[str, Option(metavar="gon|deg", help="The unit of the readings.")],
    zenith: Annotated[bool, Option("--zenith", help="The vertical readings are zenith angles.")] = False,
    clockwise: Annotated[
        bool, Option("--clockwise", help="The horizontal readings run clockwise, as on most instruments.")
    ] = False,
    weighting: Annotated[str, Option(metavar="distance|sigma", help="How the sights are weighted.")] = "distance",
    ellipsoid: Annotated[str, Option(help="A PROJ ellipsoid, such as GRS80 or bessel.")] = "WGS84",
    exclude: Annotated[list[str] | None, Option(metavar="NAME", help="A target to leave out; may be repeated.")] = None,
    as_json: AsJson = False,
    stations_columns: ColumnsFlag = None,
    directions_columns: ColumnsFlag = None,
) -> None:
    stations_spec = table_spec(stations_file, stations_columns, None, "--stations-columns")
    directions_spec = table_spec(directions_file, directions_columns, None, "--directions-columns")
    exclude = exclude or []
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
    if stated := {"deg" if unit == "degrees" else unit for unit in directions.layout.units.values()} - {angles}:
        fault = f"the header says {listing(stated)}, but --angles says {angles}"
        raise InputError(f"{directions_spec.path}: {fault}; correct one of them")
    for role, values in readings.items():
        directions.refuse(np.isnan(values), f"{role} is empty; give a number, or remove the row")
    if missing := [name for name in names if name not in places]:
        notes.append(f"no coordinates for {listing(missing)}, so those readings are not used")
    rows = [row for row, name in enumerate(names) if name in places and name not in exclude]
    if "vertical" not in readings:
        readings["vertical"], zenith = readings["zenith"], True
    options: dict[str, Any] = {"angles": angles, "weighting": weighting, "ellipsoid": ellipsoid}
    options |= {"zenith": zenith, "clockwise": clockwise}
    options |= {role: values[rows] for role, values in readings.items() if role.startswith("sigma")}
    try:
        targets = np.reshape([places[names[row]] for row in rows], (-1, 3))
        sights = readings["horizontal"][rows], readings["vertical"][rows]
        result = orientation.orient(places[station], targets, *sights, names=[names[row] for row in rows], **options)
    except InputError as error:
        raise InputError(f"{directions_spec.path} from {station} in {stations.path}: {error}") from None
    if as_json:
        horizontal, vertical = result.residuals.T
        columns: dict[str, Any] = {"point": result.names, "horizontal": horizontal, "vertical": vertical}
        columns["statistic"], worst = result.statistics, tables.worst_first(result.statistics)
        residuals = [{key: values[row] for key, values in columns.items()} for row in worst]
        document = {key: value for key, value in asdict(result).items() if key not in ("names", "statistics")}
        document |= {"rotation": result.rotation.tolist(), "residuals": residuals, "warnings": result.warnings + notes}
        print(json.dumps(document, indent=1))
    else:
        _print(result, station, options, notes)


def _sexagesimal(degrees: float) -> str:
    minutes, seconds = divmod(round(abs(degrees) * 3600, 2), 60)
    return f"{'-' * (degrees < 0)}{int(minutes // 60)}° {int(minutes % 60):02}′ {seconds:05.2f}″"


def _print(result: Orientation, station: str, options: dict[str, Any], notes: list[str]) -> None:
    terminal, sigmas = Terminal(), result.sigmas
    how = f"weighted by {options['weighting']}, on {options['ellipsoid']}"
    terminal.line(f"{station}: {len(result.names)} sights, {how}", "bold")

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
    angles: list[tables.Column] = [("", labels, None), ("Value", values, None), ("σ (″)", deviations, number)]
    terminal.table(tables.table("", "Orientation", angles))
    columns: list[tables.Column] = [
        ("Target", result.names, None),
        ("Horizontal (″)", result.residuals[:, 0], number),
        ("Vertical (″)", result.residuals[:, 1], number),
        ("Statistic", result.statistics, number),
    ]
    terminal.table(tables.table("", "Residuals, worst first", columns, tables.worst_first(result.statistics)))
    terminal.items("Warnings", result.warnings + notes, "bold yellow")
