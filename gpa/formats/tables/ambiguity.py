"""Headings that can be read in two ways: a bare `ft`, and a unit on the height column alone."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpa.findings import Finding
from gpa.formats.tables.read import Table
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.models.model import Similarity
from gpa.geometry.moments import Moments
from gpa.geometry.units import FOOT, US_FOOT, Unit, Units
from gpa.pairwise.slips import FAR_BETTER

_NOTICEABLE = 0.001  # metres
_TRUE_SCALE = 0.02  # a model of unknown scale is hardly ever this near to 1 by chance


def with_foot(table: Table, foot: Unit | None) -> Table:
    if foot is None or not table.units.has_a_bare_foot:
        return table
    own = table.units.coordinates
    meant = Units(*(foot if unit == FOOT else unit for unit in (own.horizontal, own.vertical)))
    return replace(read := table.read_as(meant), units=replace(read.units, has_a_bare_foot=False))


def with_plan_unit(table: Table, unit: Unit) -> Table:
    read = table.read_as(replace(table.units.coordinates, horizontal=unit))
    return replace(read, units=replace(read.units, plan_follows_height=False))


def by_its_points(table: Table, measured: Mapping[str, Floats]) -> Table:
    """Whether the plan is in the height's unit or in metres, by the shape of the same points or else by their size."""
    rows = [row for row, name in enumerate(table.points) if name in measured and not np.isnan(table.xyz[row]).any()]
    if not _is_open(table) or len(rows) < 2:
        return table
    source = np.array([measured[table.points[row]] for row in rows])
    readings = [with_plan_unit(table, unit) for unit in (table.units.coordinates.horizontal, Units().horizontal)]
    moments = [Moments.of(source, each.xyz[rows]) for each in readings]
    misfits = [
        float(each.mean_square_misfit(Similarity().seeding_fit(each)) / np.trace(each.target)) for each in moments
    ]
    is_true = [abs(float(each.size_ratio) - 1) < _TRUE_SCALE for each in moments]
    if len(rows) > 3 and max(misfits) > FAR_BETTER**2 * max(min(misfits), 1e-14):
        return readings[int(np.argmin(misfits))]
    return readings[is_true.index(True)] if sum(is_true) == 1 else table


def _is_open(table: Table) -> bool:
    return table.units.plan_follows_height and table.units.coordinates.horizontal.size != 1


def doubts_about_units(table: Table) -> Iterator[Finding]:
    """What is still open, with the shift that the other reading would cause."""
    if _is_open(table):
        unit, shift = table.units.coordinates.vertical, _shift(table, with_plan_unit(table, Units().horizontal))
        fault = (
            f"only the height column of {table.path.name} states a unit, and {unit.name} was taken for x and y too; "
            f"if they are metres, the result is {shift:,.0f} m off"
        )
        yield Finding("unit-ambiguous", fault, "state the unit of x and y, in their headings or with units")
    if (shift := _shift(table, with_foot(table, US_FOOT))) > _NOTICEABLE:
        fault = (
            f"the ft of {table.path.name} was taken for the international foot; "
            f"if it is the US survey foot, the result is {shift:.3g} m off"
        )
        yield Finding("unit-ambiguous", fault, "say which with units: us-ft or units: ft, or give the crs")


def _shift(one: Table, other: Table) -> float:
    return float(lengths(np.nan_to_num(one.xyz - other.xyz)).max())
