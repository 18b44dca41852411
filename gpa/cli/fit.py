"""gpa fit: two point tables, matched by name."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from gpa.cli import INCOMPLETE
from gpa.cli.arguments import AsJson, ColumnsFlag, UnitsFlag, table_spec
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, choice, counted, listing
from gpa.formats.results import plain
from gpa.formats.tables.ambiguity import by_its_points, doubts_about_units, with_foot
from gpa.formats.tables.read import Table, converted_units, read_points
from gpa.geometry.arrays import Floats, lengths
from gpa.network.ties import lookalikes
from gpa.pairwise import fitting
from gpa.pairwise.fitting import FIT_MODELS, Fit, fewest_points
from gpa.pairwise.parameters import Parameters
from gpa.report import tables
from gpa.report.words import millimetres, number

_MOST_RESIDUALS = 40


def fit(
    source_file: Annotated[Path, Argument(metavar="SOURCE", help="A table of point,x,y,z, or of point,x,y.")],
    target_file: Annotated[Path, Argument(metavar="TARGET", help="The same points in the other system.")],
    model: Annotated[str, Option(help=f"One of {', '.join(FIT_MODELS)}.")] = "similarity",
    method: Annotated[
        str | None,
        Option(help="svd (default) or eigen; for affine: least-squares (default), abc, abc-printed, pz or spaeth."),
    ] = None,
    start: Annotated[
        str | None, Option(help="For pz: unit, albertz-kreiling, abc-first-pass (default) or abc.")
    ] = None,
    scale_axes: Annotated[
        str, Option(metavar="target|source", help="Whose axes the three scales lie along.")
    ] = "target",
    blunders: Annotated[str, Option(metavar="keep|reject", help="Only flag blunders, or fit without them.")] = "keep",
    as_json: AsJson = False,
    source_columns: ColumnsFlag = None,
    target_columns: ColumnsFlag = None,
    source_units: UnitsFlag = None,
    target_units: UnitsFlag = None,
) -> None:
    notes: list[str] = []
    source = read_points(
        table_spec(source_file, source_columns, source_units, "--source-columns"), notes, may_be_plane=True
    )
    target = read_points(
        table_spec(target_file, target_columns, target_units, "--target-columns"), notes, may_be_plane=True
    )
    source, target = _as_meant(source, target), _as_meant(target, source)
    notes += [note for table in (source, target) for note in (*doubts_about_units(table), *table.conversion)]
    in_source, in_target = ({name: row for row, name in enumerate(table.points)} for table in (source, target))
    names = [name for name in source.points if name in in_target]
    unmatched = {"source": [name for name in source.points if name not in in_target]}
    unmatched["target"] = [name for name in target.points if name not in in_source]
    notes += lookalikes("point", [*source.points, *target.points])
    if len(names) < fewest_points(choice("model", model, FIT_MODELS)):
        fault = f"{source.path} and {target.path} share {counted(len(names), 'point name')}"
        examples = f"one has {listing(source.points, 3)}; the other {listing(target.points, 3)}"
        raise InputError(f"{fault} ({examples}); make the names match")
    source_rows, target_rows = [in_source[name] for name in names], [in_target[name] for name in names]
    options: dict[str, Any] = {"method": method, "start": start, "scale_axes": scale_axes, "blunders": blunders}
    plane = [table.path.name for table in (source, target) if np.isnan(table.xyz[:, 2]).all()]
    notes += [f"there is no z in {listing(plane)}, so the fit is in plan and leaves heights as they are"] * bool(plane)
    axes = slice(2 if plane else 3)
    try:
        options |= _precision(source, source_rows, target, target_rows, axes)
        points = source.xyz[source_rows, axes], target.xyz[target_rows, axes]
        result = fitting.fit(*points, model, names=names, **options)
    except InputError as error:
        raise InputError(f"{source.path} to {target.path}: {error}") from None
    warnings = [*result.warnings, *notes]
    if as_json:
        units = converted_units(source=[source], target=[target])
        inputs = {
            "units": "m" if source.units.is_stated or target.units.is_stated else None,
            "converted_from": units,
            "unmatched": unmatched,
            "warnings": warnings,
        }
        print(json.dumps(_document(result, scale_axes) | inputs, indent=1, allow_nan=False))
    else:
        only = [f"only in the {side}, not used: {listing(found, 20)}" for side, found in unmatched.items() if found]
        _print(result, scale_axes, [*only, *warnings])
    if not result.converged:
        raise Exit(INCOMPLETE)


def _as_meant(table: Table, other: Table) -> Table:
    """The other table decides what this one's headings leave open, unless its own do too."""
    if not other.units.has_a_bare_foot:
        table = with_foot(table, other.units.coordinates.foot)
    return (
        table
        if other.units.plan_follows_height
        else by_its_points(table, dict(zip(other.points, other.xyz, strict=True)))
    )


def _stated(table: Table, rows: list[int], axes: slice) -> tuple[Floats | None, Floats | None]:
    """Covariances and weights, each for all the rows or for none."""
    covariance, weight = table.covariance[rows, axes, axes], table.weight[rows]
    for what, missing in (("sigma", ~table.has_sigma[rows]), ("weight", np.isnan(weight))):
        if missing.any() and not missing.all():
            raise InputError(
                f"line {table.lines[rows[int(np.argmax(missing))]]} of {table.path.name} "
                f"has no {what}, though others do; give it one"
            )
    return covariance if table.has_sigma[rows].all() else None, None if np.isnan(weight).any() else weight


def _precision(
    source: Table, source_rows: list[int], target: Table, target_rows: list[int], axes: slice
) -> dict[str, Any]:
    source_covariance, source_weight = _stated(source, source_rows, axes)
    covariance, weight = _stated(target, target_rows, axes)
    if source_weight is not None and source_covariance is not None:
        source_covariance = source_covariance / source_weight[:, None, None]
    elif source_weight is not None:
        # A bare weight is relative, so it goes to the point whichever file gives it.
        weight = source_weight if weight is None else 1 / (1 / weight + 1 / source_weight)
    return {"source_covariance": source_covariance, "covariance": covariance, "weight": weight}


def _described(parameters: Parameters) -> dict[str, Any]:
    centroid = {} if parameters.centroid is None else {"centroid": parameters.centroid.tolist()}
    return centroid | {
        "convention": parameters.convention,
        "values": dict(zip(parameters.names, parameters.values.tolist(), strict=True)),
        "sigmas": dict(zip(parameters.names, plain(parameters.sigmas), strict=True)),
        "correlations": plain(parameters.correlations),
    }


def _in_space(matrix: Floats) -> Floats:
    """4 × 4, so that a fit in plan applies to clouds too."""
    whole, own = np.eye(4), [*range(len(matrix) - 1), 3]
    whole[np.ix_(own, own)] = matrix
    return whole


def _document(result: Fit, scale_axes: str) -> dict[str, Any]:
    sizes, blunders = lengths(result.residuals), set(result.blunders)
    return {
        "model": result.model,
        "method": result.method,
        "converged": result.converged,
        "determined": result.determined,
        "matrix": _in_space(result.matrix).tolist(),
        "sum_of_squares": result.sum_of_squares,
        "redundancy": result.redundancy,
        "sigma0": result.sigma0,
        "proj": result.proj,
        "scales": result.scales.tolist(),
        "scale_axes": scale_axes,
        "cayley": None if result.cayley is None else result.cayley.tolist(),
        "parameters": {
            "units": {"t": "m", "r": "arcsec", "s": "ppm"},
            "position_vector": _described(result.parameters()),
            "coordinate_frame": _described(result.parameters("coordinate_frame")),
            "molodensky_badekas": _described(result.parameters(about_centroid=True)),
        },
        "residuals": [
            {
                "point": result.names[row],
                "residual": result.residuals[row].tolist(),
                "length": float(sizes[row]),
                "statistic": float(result.statistics[row]),
                "blunder": result.names[row] in blunders,
                "kept": bool(result.kept[row]),
            }
            for row in tables.worst_first(sizes)
        ],
        "blunders": result.blunders,
        "suspects": result.suspects,
    }


def _print(result: Fit, scale_axes: str, warnings: list[str]) -> None:
    terminal = Terminal()
    along = f", scales along the {scale_axes}'s axes" if result.model == "affine" else ""
    points = counted(int(result.kept.sum()), "point")
    terminal.line(f"{result.model.capitalize()} fit of {points} by {result.method}{along}", "bold")
    sigma0 = "none" if result.sigma0 is None else f"{result.sigma0:.5g}"
    terminal.line(f"σ0 {sigma0}, sum of squares {result.sum_of_squares:.6g}, redundancy {result.redundancy}")

    vector, frame = result.parameters(), result.parameters("coordinate_frame")
    centred = result.parameters(about_centroid=True)
    units = {"t": "m", "r": "″", "s": "ppm"}
    unknown = "undetermined" if not result.determined else "–"

    def sigma(value: float) -> str:
        return unknown if np.isnan(value) else number(value, 5)

    columns: list[tables.Column] = [("", [f"{name} ({units[name[0]]})" for name in vector.names], None)]
    for title, each in (("Position vector", vector), ("Coordinate frame", frame), ("About the centroid", centred)):
        columns += [(title, each.values, partial(number, decimals=5)), ("σ", each.sigmas, sigma)]
    centroid = ", ".join(map(tables.metres, () if centred.centroid is None else centred.centroid))
    note = f"The last pair is the Molodensky-Badekas form (position vector), about {centroid}"
    terminal.table(tables.table("", "Parameters", columns, note=note))
    if result.redundancy:
        columns = [(name, column, number) for name, column in zip(vector.names, vector.correlations, strict=True)]
        terminal.table(tables.table("", "Correlations (position vector)", [("", vector.names, None), *columns]))
    sizes, blunders = lengths(result.residuals), set(result.blunders)
    residuals: list[tables.Column] = [
        ("Point", result.names, None),
        *tables.by_axis("v{} (mm)", result.residuals, millimetres),
        ("Length (mm)", sizes, millimetres),
        ("Statistic", result.statistics, number),
        ("", ["blunder" * (name in blunders) or "suspect" * (name in result.suspects) for name in result.names], None),
    ]
    terminal.table(tables.table("", "Residuals, worst first", residuals, tables.worst_first(sizes), _MOST_RESIDUALS))
    terminal.line()
    terminal.line("Matrix, target from source", "bold")
    for row in _in_space(result.matrix).tolist():
        terminal.line("  " + " ".join(map(repr, row)), whole=True)
    terminal.line()
    if result.cayley is not None and result.model != "translation":
        terms = zip("abc"[-len(result.cayley) :], result.cayley.tolist(), strict=True)
        terminal.line("Cayley parameters of the rotation", "bold")
        terminal.line("  " + ", ".join(f"{name} {value + 0.0:.12g}" for name, value in terms))
        terminal.line()
    terminal.line("PROJ", "bold")
    terminal.line(f"  {result.proj}", whole=True)
    terminal.items("Warnings", warnings, "bold yellow")
