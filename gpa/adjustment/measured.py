"""From the rows of a user's table of measurements to observations of a survey."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.observations.registry import MEASUREMENTS
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import LARGEST_COORDINATE, Groups, all_in_row

Rows = Iterable[Sequence[Any]]  # each is its names, its value and perhaps its sigma


def with_tables(survey: Survey, tables: Mapping[str, Rows | None]) -> Survey:
    """The tables that are given as arguments, by their kinds' keys."""
    for key in tables.keys() - {kind.key for kind in MEASUREMENTS}:
        raise TypeError(f"unexpected keyword argument {key!r}")
    for kind in MEASUREMENTS:
        if (given := tables.get(kind.key)) is None:
            continue
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"give {kind.key} as a list of rows, each {_form(kind)}")
        survey = with_table(
            survey, kind, {f"{kind.key}, row {row}": cells for row, cells in enumerate(given)}, kind.key
        )
    return survey


def with_table(survey: Survey, kind: type[Measurements], rows: Mapping[str, Sequence[Any]], source: object) -> Survey:
    """`rows` are by their places in the `source`."""
    if not rows:
        return survey
    names, values, sigmas = zip(*(_checked(kind, place, cells) for place, cells in rows.items()), strict=True)
    is_bare = np.isnan(sigmas)
    if is_bare.any() and not is_bare.all():
        raise InputError(
            f"{list(rows)[np.argmax(is_bare)]}: no sigma for this row, though others have one; give it one"
        )

    scans = len(kind.scan_columns)
    known = [survey.names.scans] * scans + [survey.names.points] * len(kind.point_columns)
    ends = []
    for among, column in zip(known, zip(*names, strict=True), strict=True):
        number = {name: index for index, name in enumerate(among)}
        ends.append(Groups(np.array([number.get(name, -1) for name in column], np.intp), len(among)))
    is_known = np.array([end.index >= 0 for end in ends]).T
    unknown = list(dict.fromkeys(np.array(names, object)[~is_known]))
    used = all_in_row(is_known)
    if not used.any():
        fault = f"no row can be used, since the ties do not have {listing(unknown)}"
        raise InputError(f"{source}: {fault}; they have {listing(survey.names.points)}. Make the names match")
    doubts = []
    if unknown:
        fault = f"{counted(int((~used).sum()), kind.name)} left out, since the ties do not have {listing(unknown)}"
        doubts.append(Finding("measurements-unused", fault, "check the names", points=unknown))
    whiten = np.eye(kind.size) / np.clip(np.nan_to_num(sigmas, nan=1.0), 1e-30, None)[:, None, None]
    measured = kind(tuple(ends[:scans]), tuple(ends[scans:]), whiten, np.array(values), not is_bare.any())
    return survey.adding(measured.only(used), doubts)


def _form(kind: type[Measurements]) -> str:
    return f"({', '.join(kind.columns())}) with an optional sigma"


def _checked(kind: type[Measurements], place: str, cells: Sequence[Any]) -> tuple[list[str], float, float]:
    """The row's names, its value, and its sigma or NaN."""
    count = len(kind.scan_columns) + len(kind.point_columns)
    try:
        names, numbers = (
            list(map(str, cells[:count])),
            [np.nan if each is None else float(each) for each in cells[count:]],
        )
    except (TypeError, ValueError, KeyError):
        numbers = []
    if isinstance(cells, str) or len(numbers) not in (1, 2):
        raise InputError(f"{place}: {str(cells)[:60]} is not {_form(kind)}; correct the row")
    value, sigma = [*numbers, np.nan][:2]
    if not abs(value) <= LARGEST_COORDINATE:
        raise InputError(f"{place}: the {[*kind.columns()][-1]} is empty or not finite; give it, or remove the row")
    if sigma < 0 or sigma > LARGEST_COORDINATE:
        raise InputError(f"{place}: a sigma is {sigma:g}; give a positive standard deviation")
    if fault := kind.fault_in(names, value):
        raise InputError(f"{place}: {fault}")
    return names, value, sigma
