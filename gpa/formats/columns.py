"""A result's tables by column, in the delivered unit: for the CSV files, and for pandas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.errors import choice
from gpa.formats.tables.headings import AXES, UNIT_COLUMN
from gpa.geometry.arrays import Floats
from gpa.geometry.units import METRES, Units


def unit_column(units: Units, rows: int) -> dict[str, list[str]]:
    """So that the table is read back rightly."""
    return {} if units == METRES else {UNIT_COLUMN: [units.name] * rows}


def point_columns(adjustment: Adjustment) -> dict[str, Any]:
    delivered = adjustment.delivered
    rows, across = np.triu_indices(dimension := adjustment.block.dimension)
    upper = delivered.point_covariances[:, rows, across]
    columns: dict[str, Any] = {"point": adjustment.points}
    columns |= dict(zip(AXES[:dimension], delivered.xyz.T, strict=False))
    columns |= {f"c{AXES[row]}{AXES[other]}": own for row, other, own in zip(rows, across, upper.T, strict=True)}
    return columns | {"sightings": adjustment.seen, "role": adjustment.roles} | unit_column(delivered.units, len(upper))


def residual_columns(adjustment: Adjustment) -> dict[str, Any]:
    residuals, tests = adjustment.delivered.residuals, adjustment.delivered.tests
    columns: dict[str, Any] = {"scan": residuals.scan, "point": residuals.point}
    columns |= dict(zip(("vx", "vy", "vz")[: adjustment.block.dimension], residuals.vector.T, strict=False))
    columns |= {"length": residuals.length}
    columns |= {"redundancy": tests.redundancy, "statistic": tests.statistic, "critical": tests.critical}
    columns |= {"detectable_bias": tests.detectable_bias, "status": adjustment.status}
    return columns | {"kind": residuals.kind, "to": residuals.to}


def _by_axis(prefix: str, values: Floats, adjustment: Adjustment) -> dict[str, Any]:
    return {prefix + axis: own for axis, own in zip(AXES[: adjustment.block.dimension], values.T, strict=False)}


def _scans(adjustment: Adjustment) -> dict[str, Any]:
    delivered, (position, rotation) = adjustment.delivered, adjustment.station_sigmas.T
    sigmas = {"sigma_position": position / delivered.units.length.size, "sigma_rotation": rotation}
    return {"scan": adjustment.scans, **_by_axis("", delivered.stations, adjustment), "rms": delivered.rms, **sigmas}


def _control(adjustment: Adjustment) -> dict[str, Any]:
    block, misfits = adjustment.block, adjustment.control_misfits / adjustment.delivered.units.length.size
    names = [adjustment.points[point] for point in block.row_ends[1, block.is_datum]]
    return {"point": names, **_by_axis("d", misfits, adjustment), "kept": adjustment.kept[block.is_datum]}


def _check(adjustment: Adjustment) -> dict[str, Any]:
    return {"point": adjustment.check.names, **_by_axis("d", adjustment.delivered.check.residuals, adjustment)}


def _of_records(records: Sequence[Any], names: str) -> dict[str, Any]:
    return {name: [getattr(each, name) for each in records] for name in names.split()}


def _tolerance(adjustment: Adjustment) -> dict[str, Any]:
    found = adjustment.delivered.criteria
    return _of_records(found, "name required achieved where") | {"met": [each.is_met for each in found]}


def columns_of(name: str, adjustment: Adjustment) -> dict[str, Any]:
    columns = TABLES[choice("the table", name, list(TABLES))](adjustment)
    return columns | unit_column(adjustment.delivered.units, len(next(iter(columns.values()))))


TABLES: dict[str, Callable[[Adjustment], dict[str, Any]]] = {
    "points": point_columns,
    "scans": _scans,
    "residuals": residual_columns,
    "control": _control,
    "check": _check,
    "rejected": lambda own: _of_records(own.delivered.rejected, "kind scan point to size statistic critical remark"),
    "links": lambda own: _of_records(
        own.delivered.links, "first second gap beyond_noise seen_through matches rejected"
    ),
    "tolerance": _tolerance,
}
