"""A job's tie tables and its control, with the sigmas that the config gives them."""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpa.errors import InputError, composed, listing
from gpa.findings import Finding
from gpa.formats.tables.read import Measured, Table, read_ties
from gpa.geometry.weights import Instrument, Sigma, covariances
from gpa.job.config import Config, InstrumentSigma, Route, ScanEntry, SigmaEntry, TableEntry
from gpa.job.paths import Finder
from gpa.network.ties import Control, Ties
from gpa.targets.naming import Labels

_HIGHEST_TRIPOD = 10.0  # metres
SIGMA_IN_METRES = "the ties were converted to metres, but the config's sigma is not; it must be in metres"
TieTables = list[tuple[Table, list[str]]]  # each with its rows' scans


def tie_tables(finder: Finder, entry: TableEntry, route: Route) -> TieTables:
    """A row's scan is in the scan column, or else is its file's stem."""
    one_table = not isinstance(finder.file.tree.plain()["ties"], list) and not glob.has_magic(entry.file)
    tables = [read_ties(spec, finder.notes, needs_scans=one_table) for spec in finder.specs(entry, route)]
    stems = [table.path.stem for table in tables if table.scans is None]
    if len(set(stems)) < len(stems):
        twins = listing(table.path for table in tables if stems.count(table.path.stem) > 1)
        raise finder.file.error(route, f"{twins} would name the same scan; list them under scans, each with a name")
    return [(table, table.scans or [composed(table.path.stem)] * len(table.points)) for table in tables]


def as_sigma(entry: SigmaEntry) -> Sigma:
    return (
        Instrument(**dict(entry))
        if isinstance(entry, InstrumentSigma)
        else np.resize(entry, 3)
        if np.ndim(entry)
        else entry
    )


def labels_of(tables: TieTables, match_points: str) -> Labels:
    """A column `kind` or `type` says which points can be one."""
    kinds: list[str] = []
    for table, _ in tables:
        own = (cells for title, cells in table.others.items() if title.casefold() in ("kind", "type"))
        kinds += [cell.casefold() for cell in next(own, [""] * len(table.points))]
    return Labels(np.full(len(kinds), match_points == "names"), kinds, np.zeros(len(kinds), bool))


def join_ties(finder: Finder, tables: TieTables, entries: dict[str, ScanEntry]) -> Ties:
    """A row's own sigma or weight overrides its scan's, which overrides the job's."""
    dimension = _dimension([table for table, _ in tables]) if tables else 3
    for key, given in [("sigma", finder.file.config.sigma), *(("scans", each.sigma) for each in entries.values())]:
        if isinstance(given, list) and len(given) < dimension:
            raise finder.file.error((key,), f"{given} should be three numbers, as in [0.002, 0.002, 0.005]")
    if not tables:
        return Ties([], [], np.zeros((0, 3)))
    config, scans = finder.file.config, [name for _, names in tables for name in names]
    xyz, covariance, weight, height = (
        np.concatenate([getattr(table, name) for table, _ in tables])
        for name in ("xyz", "covariance", "weight", "height")
    )
    weighted, (names, scan) = ~np.isnan(weight), np.unique(scans, return_inverse=True)
    sigmas, on_ground = [], np.zeros(len(xyz), bool)
    stating: list[tuple[str | None, ScanEntry | Config]] = [*entries.items(), (None, config)]
    for name, entry in stating:
        key = "scans" if name else "sigma" if entry.sigma else "ground_sigma"
        if entry.sigma and entry.ground_sigma:
            raise finder.file.error((key,), f"{name or 'the job'} has both sigma and ground_sigma; remove one of them")
        if sigma := entry.sigma or entry.ground_sigma:
            sigmas.append((sigma, (names == name)[scan] | (name is None), key, entry.sigma is None))
    for sigma, own, key, is_on_ground in sigmas:
        rows = own & np.isnan(covariance[:, 0, 0]) & ~weighted
        on_ground[rows] = is_on_ground
        try:
            covariance[rows] = covariances(xyz[rows], "the ties", sigma=as_sigma(sigma))
        except InputError as error:
            raise finder.file.error((key,), error) from None
    if config.sigma is not None and weighted.any():
        finder.notes.append("rows with a weight do not use the config's sigma: a weight counts as 1 / sigma²")
    stated = ~np.isnan(covariance[:, 0, 0])
    if stated.any() and (bare := ~stated & ~weighted).any():
        place = [f"{table.path}, line {line}" for table, _ in tables for line in table.lines][int(np.argmax(bare))]
        raise InputError(
            f"{place}: no sigma for this row, though others have one; give it one, or set sigma in the config"
        )
    covariance[~stated] = np.eye(3)
    if any(table.conversion for table, _ in tables) and sigmas:
        finder.notes.append(SIGMA_IN_METRES)
    points = [name for table, _ in tables for name in table.points]
    weights = np.where(weighted, weight, 1.0) if weighted.any() else None
    axes = slice(dimension)
    known = covariance[:, axes, axes] if stated.any() else None
    ties = Ties(scans, points, xyz[:, axes], covariance=known, weight=weights, height=height)
    ties.on_ground = on_ground
    return ties


def _dimension(tables: list[Table]) -> int:
    fewest, most = (pick(tables, key=lambda table: table.dimension) for pick in (min, max))
    if fewest.dimension != most.dimension:
        raise InputError(f"{fewest.path}: it has no z, though {most.path.name} has; give all the ties one, or none")
    return most.dimension


def control_of(table: Table, sigma: float | list[float] | None, notes: list[str]) -> Control:
    """A row's own sigma or weight overrides the config's."""
    weighted = ~np.isnan(table.weight)
    if sigma is not None:
        is_bare = ~table.has_sigma & ~weighted
        table = replace(
            table, covariance=np.where(is_bare[:, None, None], np.eye(3) * np.square(sigma), table.covariance)
        )
        notes += [f"{table.path}: every row has a sigma or a weight, so control.sigma has no effect"] * (
            not is_bare.any()
        )
    if table.has_sigma.any() and (is_fixed := ~table.has_sigma & ~weighted).any():
        names = listing(np.array(table.points)[is_fixed])
        notes.append(f"{table.path}: control without a sigma is held exactly, though the rest has one: {names}")
    unstated = np.eye(3) * weighted[:, None, None]  # a row with neither sigma nor weight is fixed
    covariance = np.where(table.has_sigma[:, None, None], table.covariance, unstated)
    control = Control(table.points, table.xyz, covariance=covariance, weight=np.where(weighted, table.weight, 1.0))
    control.has_sigmas = bool(table.has_sigma.any())
    return control


def doubts_about_setups(setups: Measured, others: Sequence[Table], has_units_key: bool) -> Iterator[Finding]:
    """Nothing may be there to contradict an instrument height, which moves the whole job."""
    own, highest = setups.units.coordinates.vertical, max(abs(row[2]) for row in setups.rows.values())
    units = sorted({table.units.coordinates.vertical.name for table in others} - {own.name})
    remedy = "state their unit in the heading, as in height [m]"
    if setups.units.is_stated:
        return
    if units and not has_units_key:
        fault = f"the heights in {setups.path.name} are read in {own.name}, though other tables are in {listing(units)}"
        yield Finding("unit-ambiguous", fault, remedy)
    elif highest > _HIGHEST_TRIPOD:
        yield Finding("unit-ambiguous", f"{setups.path.name} has an instrument height of {highest:g} m", remedy)


def doubts_about_reuse(table: Table) -> Iterator[Finding]:
    """The points of one adjustment share most of their errors, but control is taken to be independent."""
    if {"sightings", "role"} <= table.others.keys() and table.has_sigma.any():
        fault = (
            f"{table.path.name} is the points.csv of an earlier run; as control its points lose their correlations, "
            "so the precision here is overstated, often five times, and the points do not stay where they were"
        )
        remedy = "adjust all scans together, or keep the earlier ones with poses: its result.json and fixed: posed"
        yield Finding("control-from-a-run", fault, remedy)
