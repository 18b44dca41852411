"""Tables of points, sightings and directions, checked and in metres. Longitudes and latitudes stay degrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from gpa.errors import InputError, composed, counted, listing
from gpa.formats.tables import headings
from gpa.formats.tables.cells import Cells, numbers_in, read_cells
from gpa.formats.tables.headings import AXES, COVARIANCES, PLAN_SIGMA, SIGMAS, TARGET_HEIGHT, UNIT_COLUMNS
from gpa.formats.tables.layout import Kind, Layout, TableSpec, find_layout
from gpa.formats.tables.numbers import parse_columns
from gpa.formats.tables.units import TableUnits, units_of
from gpa.formats.tables.write import unguarded
from gpa.geometry.arrays import Bools, Floats, all_in_row, any_in_row
from gpa.geometry.units import LENGTHS, METRES, Units, unit_named
from gpa.geometry.weights import positive_definite, without_exact_axes

TIES = Kind(headings.TIE_WORDS, ("scan", "point"), AXES)
TIES_OF_ONE_SCAN = Kind(headings.TIE_WORDS, ("point",), AXES)
TIES_IN_PLAN, TIES_OF_ONE_SCAN_IN_PLAN = (replace(kind, values=AXES[:2]) for kind in (TIES, TIES_OF_ONE_SCAN))
POINTS = Kind(headings.POINT_WORDS, ("point",), AXES)
POSITIONS, HEIGHTS = (Kind(headings.POINT_WORDS, ("point",), axes) for axes in (AXES[:2], AXES[2:]))
DIRECTIONS = Kind(headings.DIRECTION_WORDS, ("point",), ("horizontal", "vertical"), has_lengths=False)
_SYMMETRIC = [0, 1, 2, 1, 3, 4, 2, 4, 5]


@dataclass(frozen=True)
class Columns:
    """A table's columns by role, before any meaning is checked."""

    cells: Cells
    layout: Layout
    names: dict[str, list[str]]
    numbers: dict[str, Floats]

    @property
    def others(self) -> dict[str, list[str]]:
        layout, found = self.layout, {}
        for index in sorted(set(range(max(map(len, layout.rows)))) - set(layout.columns.values())):
            cells = [row[index] if index < len(row) else "" for row in layout.rows]
            title = layout.titles[index] if index < len(layout.titles) else ""
            if any(cells):
                found[title if title and title not in found else f"column {index + 1}"] = cells
        return found

    def only(self, rows: Bools) -> "Columns":
        layout = replace(
            self.layout, rows=list(compress(self.layout.rows, rows)), lines=list(compress(self.layout.lines, rows))
        )
        names = {role: list(compress(own, rows)) for role, own in self.names.items()}
        return Columns(self.cells, layout, names, {role: values[rows] for role, values in self.numbers.items()})

    def refuse(self, bad: Bools, problem: str) -> None:
        if bad.any():
            raise InputError(f"{self.cells.place(self.layout.lines[int(np.argmax(bad))])}: {problem}")


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]
    scans: list[str] | None
    points: list[str]
    xyz: Floats  # NaN where a control coordinate is unknown
    covariance: Floats  # (n, 3, 3); NaN where a row states no sigma
    weight: Floats  # NaN where a row states none
    height: Floats  # of each target above its point
    units: TableUnits  # what the coordinates were converted from
    others: dict[str, list[str]]  # the columns without a role, by heading
    dimension: int = 3  # ties in the plane have a z of 0

    @property
    def has_sigma(self) -> Bools:
        return ~np.isnan(self.covariance[:, 0, 0])

    @property
    def conversion(self) -> list[str]:
        """A note, unless the table was in metres."""
        is_converted = (self.units.coordinates.sizes != 1).any()
        return [f"{self.path}: converted from {self.units.coordinates} to metres"] * bool(is_converted)

    def read_as(self, units: Units) -> "Table":
        """Had its coordinates been taken to be in other units."""
        before = self.units.coordinates
        sigmas = units.length_sizes / before.length_sizes if self.units.sigmas_follow else np.ones(3)
        xyz, covariance = self.xyz * (units.sizes / before.sizes), self.covariance * np.outer(sigmas, sigmas)
        height = self.height * (
            1.0 if TARGET_HEIGHT in self.units.headed else units.vertical.size / before.vertical.size
        )
        return replace(
            self, xyz=xyz, covariance=covariance, height=height, units=replace(self.units, coordinates=units)
        )

    def rows(self, chosen: Bools) -> "Table":
        def pick(values: list) -> list:
            return list(compress(values, chosen))

        scans = None if self.scans is None else pick(self.scans)
        arrays = {name: getattr(self, name)[chosen] for name in ("xyz", "covariance", "weight", "height")}
        others = {title: pick(cells) for title, cells in self.others.items()}
        return replace(self, lines=pick(self.lines), scans=scans, points=pick(self.points), others=others, **arrays)


def read_columns(spec: TableSpec, kind: Kind, notes: list[str]) -> Columns:
    cells = read_cells(spec.path, spec.sheet, notes)
    return _columns(cells, find_layout(cells, spec, kind, notes), kind, notes)


def _columns(cells: Cells, layout: Layout, kind: Kind, notes: list[str]) -> Columns:
    text = {role: [row[index] for row in layout.rows] for role, index in layout.columns.items()}
    roles = [role for role in dict.fromkeys(("scan", "point", *kind.names)) if role in text]
    for role in roles if cells.shown else ():
        text[role] = [
            cells.shown.get((line, layout.columns[role]), own)
            for line, own in zip(layout.lines, text[role], strict=True)
        ]
    names = {role: [composed(unguarded(name)) for name in text.pop(role)] for role in roles}
    names.setdefault("point", [str(number + 1) for number in range(len(layout.rows))])

    def place(role: str, row: int) -> str:
        return f"{cells.place(layout.lines[row])}, column {role}"

    columns = Columns(cells, layout, names, parse_columns(text, place, cells.separator, notes))
    for role, values in names.items():
        if "" in values:
            columns.refuse(np.array(values) == "", f"the {role} has no name; give it one")
    return columns


def read_ties(spec: TableSpec, notes: list[str], *, needs_scans: bool) -> Table:
    kinds = (TIES, TIES_IN_PLAN) if needs_scans else (TIES_OF_ONE_SCAN, TIES, TIES_OF_ONE_SCAN_IN_PLAN, TIES_IN_PLAN)
    table = _table(_as_one_of(spec, kinds, notes), spec, notes, is_control=False)
    return _without_repeats(table, notes, may_differ=True)


def read_points(spec: TableSpec, notes: list[str], *, is_control: bool = False, may_be_plane: bool = False) -> Table:
    """Control may have only positions, or only heights. A plane table has NaN for z."""
    partial_kinds = (POSITIONS, HEIGHTS) if is_control else (POSITIONS,) * may_be_plane
    columns = _as_one_of(spec, (POINTS, *partial_kinds), notes)
    table = _cartesian(columns, spec, notes, is_control or "z" not in columns.layout.columns)
    return _without_repeats(table, notes, may_differ=False)


def _as_one_of(spec: TableSpec, kinds: Sequence[Kind], notes: list[str]) -> Columns:
    """The first kind that the table can be. If it is none, the error is that of the first whose headings it has."""
    cells, errors = read_cells(spec.path, spec.sheet, notes), list[tuple[bool, InputError]]()
    for kind in kinds:
        layout = None
        try:
            layout = find_layout(cells, spec, kind, own_notes := list[str]())
            columns = _columns(cells, layout, kind, own_notes)
        except InputError as error:
            errors.append((bool(layout and layout.titles), error))
            continue
        # An axis may be absent only where the columns are named, and none that is passed over could be that axis.
        is_named = spec.columns or (columns.layout.titles and not any(map(numbers_in, columns.others.values())))
        if kind.values == AXES or (is_named and set(AXES) & columns.numbers.keys() == set(kind.values)):
            notes += own_notes
            return _with_all_axes(columns)
    raise max(errors, key=lambda each: each[0])[1]


def _with_all_axes(columns: Columns) -> Columns:
    """Those that it lacks are unknown, with their sigmas."""
    given, absent = columns.numbers.keys(), {axis for axis in AXES if axis not in columns.numbers}
    roles = [role for roles in (AXES, SIGMAS, COVARIANCES) if given & {*roles} for role in roles if absent & {*role}]
    return replace(
        columns, numbers={role: np.full(len(columns.layout.rows), np.nan) for role in roles} | columns.numbers
    )


def read_table(spec: TableSpec, notes: list[str], *, gaps: bool) -> Table:
    """Ties or points, row for row. With `gaps`, coordinates may be unknown."""
    kinds = (TIES, TIES_OF_ONE_SCAN, POINTS, TIES_IN_PLAN, TIES_OF_ONE_SCAN_IN_PLAN, *[HEIGHTS] * gaps)
    return _cartesian(_as_one_of(spec, kinds, notes), spec, notes, gaps)


def _cartesian(columns: Columns, spec: TableSpec, notes: list[str], is_control: bool) -> Table:
    table = _table(columns, spec, notes, is_control=is_control)
    may_be_degrees = not (table.units.is_stated or table.units.coordinates.horizontal.is_angle)
    if may_be_degrees and (columns.layout.geographic or _look_like_degrees(table.xyz)):
        raise _not_cartesian(spec, "If they are lengths after all, state their unit")
    return table


def _not_cartesian(spec: TableSpec, more: str = "") -> InputError:
    return InputError(
        f"{spec.path}: the coordinates are longitude and latitude in degrees, not Cartesian; "
        f"for control give their crs, such as EPSG:4326, or else convert them (to UTM, for example). {more}".strip()
    )


def _look_like_degrees(xyz: Floats) -> bool:
    """In range, and a cluster that is tiny against its distance from the origin or against its heights."""
    plan = xyz[~np.isnan(xyz[:, :2]).any(axis=1), :2]
    if len(plan) < 2 or np.abs(plan).max() > 360 or np.abs(plan).max(axis=0).min() > 90:
        return False
    extent, heights = np.ptp(plan, axis=0).max(), xyz[~np.isnan(xyz[:, 2]), 2]
    distance = np.abs(plan).max()
    tall = len(heights) > 0 and np.ptp(heights) > 50 * extent and distance > 10 * extent
    return bool(0 < extent < 2 and distance > 1 and (extent < 1e-3 * distance or tall))


@dataclass(frozen=True)
class Measured:
    path: Path
    rows: dict[str, Sequence[Any]]  # by their places: names, a length and perhaps its sigma
    units: TableUnits


def read_measurements(spec: TableSpec, spellings: dict[str, str], notes: list[str]) -> Measured:
    """`spellings` are by heading, the length's last."""
    *names, value = spellings
    words = {role: [role, others] for role, others in spellings.items()} | {
        "sigma": [headings.SIGMA_SPELLINGS, "accuracy"]
    }
    columns = read_columns(spec, Kind(headings.vocabulary(words), tuple(names), (value,)), notes)
    if odd := set(columns.layout.units.values()) - LENGTHS.keys():
        raise InputError(f"{spec.path}: its header says {listing(odd)}, which is no unit of length; correct it")
    stated = units_of(spec, columns.layout.units, [value])
    unit = stated.coordinates.horizontal
    # Nothing may be there to contradict these lengths, so a column that changes their meaning cannot be passed over.
    for title, cells in columns.others.items():
        if units := {name for cell in cells if (name := unit_named(cell)) and LENGTHS.get(name) != unit}:
            remedy = f"state one unit in the heading, as in {value} [mm], or with units"
            raise InputError(f"{spec.path}: the column {title!r} says {listing(units)}, which is not read; {remedy}")
        if headings.heading(title, headings.POINT_WORDS).role == "weight":
            raise InputError(f"{spec.path}: weights are not taken here; give a sigma column, and remove unwanted rows")
    if unit.size != 1:
        notes.append(f"{spec.path}: converted from {unit.name} to metres")
    numbers = [
        (values * stated.size_of(role)).tolist()
        for role in (value, "sigma")
        if (values := columns.numbers.get(role)) is not None
    ]
    rows = zip(*(columns.names[role] for role in names), *numbers, strict=True)
    return Measured(spec.path, dict(zip(map(columns.cells.place, columns.layout.lines), rows, strict=True)), stated)


def _table(columns: Columns, spec: TableSpec, notes: list[str], *, is_control: bool) -> Table:
    headed, others = columns.layout.units, columns.others
    if not set(headed.values()) <= LENGTHS.keys() and not spec.assumed.units.horizontal.is_angle:
        raise _not_cartesian(spec)
    stated = [cell for title in list(others) if title.casefold() in UNIT_COLUMNS for cell in others.pop(title)]
    units = units_of(spec, _from_a_column(stated, spec) | headed, AXES)
    in_metres = {role: values * units.size_of(role) for role, values in columns.numbers.items()}
    if PLAN_SIGMA in in_metres and "sx" not in in_metres:
        notes.append(f"{spec.path}: its horizontal sigma is taken to be of x and y together, so each has 0.71 of it")
        in_metres |= dict.fromkeys(SIGMAS[:2], in_metres[PLAN_SIGMA] / np.sqrt(2))

    xyz = np.stack([in_metres[axis] for axis in AXES], axis=1)
    unknown, dimension = np.isnan(xyz), 3 if is_control or "z" in columns.layout.columns else 2
    if is_control:
        columns.refuse(all_in_row(unknown), "no coordinate at all; give one, or remove the row")
    elif (is_unseen := all_in_row(unknown)).any() and not is_unseen.all():
        lines = listing(np.array(columns.layout.lines)[is_unseen])
        notes.append(f"{spec.path}: {counted(int(is_unseen.sum()), 'row')} without coordinates left out: line {lines}")
        return _table(columns.only(~is_unseen), spec, notes, is_control=False)
    else:
        columns.refuse(
            any_in_row(unknown[:, :dimension]), "a coordinate is empty or NaN; give x, y and z, or remove the row"
        )
        xyz[:, dimension:] = 0.0

    covariance = np.full((len(xyz), 3, 3), np.nan)
    for roles in (("sigma",), SIGMAS, COVARIANCES):  # the fuller statement wins in a row that has several
        present = [role for role in roles if role in in_metres]
        if present and len(present) < len(roles):
            raise InputError(
                f"{spec.path}: has {listing(present)} but not {listing(set(roles) - set(present))}; add the rest"
            )
        if present:
            values = np.stack([in_metres[role] for role in roles], axis=1)
            given = any_in_row(~np.isnan(values))
            covariance[given] = _covariances(columns, values, given, unknown, is_control)[given]

    weight = columns.numbers.get("weight", np.full(len(xyz), np.nan))
    columns.refuse(weight < 0, "a weight is negative; give a positive weight")
    height = np.nan_to_num(in_metres[TARGET_HEIGHT]) if TARGET_HEIGHT in columns.numbers else np.zeros(len(xyz))
    scans, points = columns.names.get("scan"), columns.names["point"]
    table = Table(
        spec.path, columns.layout.lines, scans, points, xyz, covariance, weight, height, units, others, dimension
    )
    if (weight == 0).any():
        lines = np.array(table.lines)[weight == 0]
        notes.append(f"{spec.path}: {counted(len(lines), 'row')} with weight 0 left out: line {listing(lines)}")
        table = table.rows(weight != 0)
        if not table.points:
            raise InputError(f"{spec.path}: every weight is 0, so the table is empty; give positive weights")
    return table


def _from_a_column(cells: list[str], spec: TableSpec) -> dict[str, str]:
    """The unit of each axis, where every row names it. A name that is not known here may be the CRS's."""
    if len(set(cells)) > 1:
        raise InputError(f"{spec.path}: its rows are in {listing(dict.fromkeys(cells))}; give them all one unit")
    names = [unit_named(text) for text in (cells[0].split(",") if cells else [""])]
    if cells and cells[0] == spec.assumed.units.name:
        return {}
    if cells and not set(names) <= LENGTHS.keys():
        raise InputError(f"{spec.path}: the unit {cells[0]!r} is not known; give its crs, or remove that column")
    return {axis: name for axis, name in zip(AXES, (names[0], names[0], names[-1]), strict=True) if name}


def _covariances(columns: Columns, values: Floats, given: Bools, unknown: Bools, is_control: bool) -> Floats:
    """Control may leave the terms of an unknown axis empty, and may fix an axis with a zero."""
    if values.shape[1] == len(COVARIANCES):
        matrices = values[:, _SYMMETRIC].reshape(-1, 3, 3)
        matrices = np.where(unknown[:, :, None] | unknown[:, None, :], 0.0, matrices)
        columns.refuse(given & np.isnan(matrices).any(axis=(1, 2)), "a covariance term is empty; give all six")
        matrices = np.where(given[:, None, None], matrices, np.eye(3))
        sound = positive_definite(without_exact_axes(matrices) if is_control or unknown.any() else matrices)
        columns.refuse(~sound, f"the covariance is not positive definite; check its terms ({listing(COVARIANCES)})")
        return matrices
    columns.refuse(any_in_row(values < 0), "a sigma is negative; give a positive standard deviation")
    sigmas = np.where(unknown, 0.0, values)
    columns.refuse(given & np.isnan(sigmas).any(axis=1), "a sigma is empty; give one for every coordinate of the row")
    if not is_control:
        columns.refuse(((sigmas**2 == 0) & ~unknown).any(axis=1), "a sigma is zero; give a positive standard deviation")
    return np.eye(3) * sigmas[:, None, :] ** 2


def _without_repeats(table: Table, notes: list[str], *, may_differ: bool) -> Table:
    """A row written twice is one measurement. A point measured twice is two, in a tie table."""
    keys = table.points if table.scans is None else list(zip(table.scans, table.points, strict=True))
    if len(set(keys)) == len(keys):
        return table
    values = np.column_stack([table.xyz, table.covariance.reshape(-1, 9), table.weight, table.height])
    earlier: dict[object, dict[bytes, int]] = {}
    keep, again = np.ones(len(keys), bool), []
    for row, key in enumerate(keys):
        seen = earlier.setdefault(key, {})
        if seen.setdefault(values[row].tobytes(), row) != row:
            keep[row] = False
        elif len(seen) > 1 and may_differ:
            again.append(table.lines[row])
        elif len(seen) > 1:
            raise InputError(
                f"{table.path}, lines {table.lines[min(seen.values())]} and {table.lines[row]}: the point "
                f"{table.points[row]!r} is given twice, with different values; keep one row"
            )
    if not keep.all():
        lines = np.array(table.lines)[~keep]
        notes.append(
            f"{table.path}: {counted(len(lines), 'row')} repeating an earlier one, counted once: line {listing(lines)}"
        )
    if again:
        repeated = counted(len(again), "repeated sighting")
        notes.append(f"{table.path}: {repeated}, each used as a measurement: line {listing(again)}")
    return table.rows(keep)


def converted_units(**sides: list[Table]) -> dict[str, str]:
    """For each side of a transform whose tables were not in metres, what they were in."""
    units = {
        side: sorted({table.units.coordinates.name for table in tables} - {METRES.name})
        for side, tables in sides.items()
    }
    return {side: listing(found) for side, found in units.items() if found}
