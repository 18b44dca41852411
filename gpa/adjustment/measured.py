"""From the rows of a user's table of measurements to observations of a survey, weighed against its ties."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.block import Block
from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.observations.registry import MEASUREMENTS
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import LARGEST_COORDINATE, Groups, all_in_row
from gpa.network.seed import Seed
from gpa.pairwise.slips import OTHER_UNIT

Rows = Iterable[Sequence[Any]]  # each is its names, its value and perhaps its sigma
# Of a sighting's sigma to a measurement's. Beyond it the result changes by a ten-thousandth of a misfit at most, while
# the measurement's redundancy drowns in rounding. Its square bounds the other side, where the datum would.
_WIDEST_RATIO = 100.0


def measurements_in(
    tables: Mapping[str, Rows | None],
) -> list[tuple[type[Measurements], dict[str, Sequence[Any]], str]]:
    """The tables that are given as arguments, by their kinds' keys."""
    for key in tables.keys() - {kind.key for kind in MEASUREMENTS}:
        raise TypeError(f"unexpected keyword argument {key!r}")
    return [(kind, rows_by_place(kind.key, tables.get(kind.key), _form(kind)), kind.key) for kind in MEASUREMENTS]


def rows_by_place(key: str, given: Rows | None, form: str) -> dict[str, Sequence[Any]]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable | None):
        raise InputError(f"give {key} as a list of rows, each {form}")
    return {f"{key}, row {row}": cells for row, cells in enumerate(() if given is None else given)}


def with_table(
    survey: Survey, kind: type[Measurements], rows: Mapping[str, Sequence[Any]], source: object, unit: float = 1.0
) -> Survey:
    """`rows` are by their places in the `source`."""
    if not rows:
        return survey
    if not len(survey.ties):
        raise InputError(
            f"{source}: {kind.key} need ties, which say where their points lie in the scans; add a tie table"
        )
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
    if not is_known.all():
        place, unknown = list(rows)[np.argmin(all_in_row(is_known))], dict.fromkeys(np.array(names, object)[~is_known])
        fault = f"the ties do not have {listing(unknown)}; they have {listing(survey.names.points)}"
        raise InputError(f"{place}: {fault}. Make the names match, or remove the row")
    notes = []
    # A row that is written twice would seem to check itself.
    first: dict[object, int] = {}
    keys = zip(map(frozenset, names), values, np.nan_to_num(sigmas), strict=True)
    is_repeat = np.array([first.setdefault(key, row) != row for row, key in enumerate(keys)])
    if is_repeat.any():
        places = listing(np.array(list(rows))[is_repeat], 3)
        notes.append(f"{counted(int(is_repeat.sum()), kind.name)} repeating an earlier one, counted once: {places}")
    whiten = np.eye(kind.size) / np.clip(np.nan_to_num(sigmas, nan=1.0) * unit, 1e-30, None)[:, None, None]
    measured = kind(tuple(ends[:scans]), tuple(ends[scans:]), whiten, unit * np.array(values), not is_bare.any())
    return survey.adding(measured.only(~is_repeat), notes=notes)


def weigh_measurements(survey: Survey, seed: Seed, adjust: Callable[[Survey], Adjustment]) -> Survey:
    """Bring the measurements to the ties' unit of variance, and say how."""
    measured = {kind: rows for kind, rows in enumerate(survey.observations) if isinstance(rows, Measurements)}
    if not measured:
        return survey
    block, variance = Block.of(survey, seed, survey.every_row), 1.0
    sighting, doubts, notes = block.world_weight, list(survey.doubts), list(survey.notes)
    stated = listing(rows.key for rows in measured.values() if rows.has_sigmas)
    if (
        survey.ties.has_sigmas
        and not survey.ties.on_ground.any()
        and abs(np.median(block.start.scale) - 1) > OTHER_UNIT
    ):
        notes.append(
            f"the ties' sigma is in the scans' own unit; on the ground it is {1000 / np.sqrt(sighting):.3g} mm"
        )
    elif stated and not survey.ties.has_sigmas:
        others = tuple(rows for rows in survey.observations if not isinstance(rows, Measurements))
        alone = adjust(replace(survey, observations=others, options=replace(survey.options, solver="newton")))
        variance = (alone.sigma0 or 0.0) ** 2
        if alone.sigma0 is None:
            fault = f"the {stated} have sigmas but the ties have none, and no redundancy to estimate one from"
            doubts.append(Finding("ties-without-sigma", fault, "give the ties a sigma, in the scans' own unit"))
        else:
            estimate = f"their own residuals gave one ({1000 * np.sqrt(variance / sighting):.3g} mm)"
            notes.append(f"the ties have no sigma, so {estimate} to weigh them against the {stated}")
    observations = list(survey.observations)
    for kind, rows in measured.items():
        weight = np.full(len(rows), sighting)
        if not rows.has_sigmas:
            notes.append(f"the {rows.key} have no sigma, so each counts as much as one coordinate of a sighting")
        elif variance:
            weight = np.clip(variance * rows.weight, sighting / _WIDEST_RATIO**4, sighting * _WIDEST_RATIO**2)
            if (weight < variance * rows.weight).any():
                notes.append(f"a {rows.name}'s sigma counts as no less than {1 / _WIDEST_RATIO:.0%} of a sighting's")
        observations[kind] = rows.weighted(weight / rows.weight)
    return replace(survey, observations=tuple(observations), doubts=tuple(doubts), notes=tuple(notes))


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
