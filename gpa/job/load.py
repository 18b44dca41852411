"""From a config to a job: its patterns expanded, its tables read, its clouds opened and named."""

import glob
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpa.adjustment.measured import with_table
from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.observations.registry import MEASUREMENTS
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import StoredScan, scan_names
from gpa.formats.clouds.crs import crs_as_wkt, require_cartesian
from gpa.formats.output_folder import OutputFolder
from gpa.formats.poses import as_pose, read_poses
from gpa.formats.registry import open_scans
from gpa.formats.sniff import is_table
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import Table, converted_units, read_measurements, read_points, read_ties
from gpa.geometry.transform import Transform
from gpa.geometry.weights import Instrument, covariances
from gpa.job.config import ConfigFile, InstrumentSigma, Route, ScanEntry, TableEntry, read_config
from gpa.job.job import Job, ScanCloud
from gpa.job.paths import Finder, portable, shortened
from gpa.network.ties import Control, Ties

TieTables = list[tuple[Table, list[str]]]  # each with its rows' scans


def load_job(path: Path, out: Path | None) -> Job:
    notes: list[str] = []
    file = read_config(path, notes)
    config = file.config
    folder = OutputFolder(out or shortened(path.parent / portable(config.output.directory)))
    finder = Finder(file, folder, notes, [path])
    try:
        crs = None if config.output.crs is None else crs_as_wkt(config.output.crs)
    except InputError as error:
        raise file.error(("output", "crs"), error) from None
    measured = {kind: _read_measurements(finder, kind) for kind in MEASUREMENTS if getattr(config, kind.key)}
    control, control_units = (None, {}) if config.control is None else _read_control(finder)
    tables = [each for index, entry in enumerate(config.ties) for each in _tie_tables(finder, entry, ("ties", index))]
    entries, clouds, own_tables = _read_scans(finder, {name for _, scans in tables for name in scans})
    ties, units = _join_ties(finder, tables + own_tables, entries, bool(clouds))
    matches_clouds = not len(ties) if config.match_clouds is None else config.match_clouds
    if matches_clouds and not clouds:
        raise file.error(("match_clouds",), "there are no clouds to match; name them under scans")
    if not matches_clouds and not len(ties):
        fault = "there are no ties, so the clouds must be matched; add ties, or remove this key"
        raise file.error(("match_clouds",), fault)
    if config.matching is not None and not matches_clouds:
        notes.append("matching has no effect without match_clouds: true")
    poses, models = _starting_poses(finder, clouds), {name: each.model for name, each in entries.items() if each.model}
    with file.locating(finder.inputs, finder.control_path):
        settings = config.model_dump(include={each.name for each in fields(Options)} - {"poses"})
        survey = Survey.of(ties, control, Options.of(**settings, scan_models=models, poses=poses), list(clouds))
    for kind, (source, rows) in measured.items():
        survey = with_table(survey, kind, rows, source)
    inputs, units = tuple(finder.inputs), control_units | units
    notes += folder.check(inputs)
    return Job(file, folder, inputs, survey, clouds, matches_clouds, finder.control_path, crs, units, tuple(notes))


def _one_table(finder: Finder, key: str) -> TableSpec:
    specs = finder.specs(getattr(finder.file.config, key), (key,))
    if len(specs) > 1:
        raise finder.file.error((key,), f"matches {len(specs)} files; put the {key} in one table")
    finder.claimed.append(specs[0].path)
    return specs[0]


def _read_measurements(finder: Finder, kind: type[Measurements]) -> tuple[Path, dict[str, Sequence[Any]]]:
    spec = _one_table(finder, kind.key)
    return spec.path, read_measurements(spec, kind.columns(), finder.notes)


def _read_control(finder: Finder) -> tuple[Control, dict[str, str]]:
    table = read_points(_one_table(finder, "control"), finder.notes, is_control=True)
    weighted = ~np.isnan(table.weight)
    unstated = np.eye(3) * weighted[:, None, None]  # a row with neither sigma nor weight is fixed
    covariance = np.where(table.has_sigma[:, None, None], table.covariance, unstated)
    control = Control(table.points, table.xyz, covariance=covariance, weight=np.where(weighted, table.weight, 1.0))
    control.has_sigmas, finder.control_path = bool(table.has_sigma.any()), table.path
    return control, converted_units(target=[table])


def _tie_tables(finder: Finder, entry: TableEntry, route: Route) -> TieTables:
    """A row's scan is in the scan column, or else is its file's stem."""
    one_table = len(finder.file.config.ties) == 1 and not glob.has_magic(entry.file)
    tables = [read_ties(spec, finder.notes, needs_scans=one_table) for spec in finder.specs(entry, route)]
    stems = [table.path.stem for table in tables if table.scans is None]
    if len(set(stems)) < len(stems):
        twins = listing(table.path for table in tables if stems.count(table.path.stem) > 1)
        raise finder.file.error(route, f"{twins} would name the same scan; list them under scans, each with a name")
    return [(table, table.scans or [table.path.stem] * len(table.points)) for table in tables]


def _read_scans(finder: Finder, tied: set[str]) -> tuple[dict[str, ScanEntry], dict[str, ScanCloud], TieTables]:
    entries, clouds, tables = dict[str, ScanEntry](), dict[str, ScanCloud](), TieTables()
    config, error = finder.file.config, finder.file.error
    for index, entry in enumerate(config.scans):
        route = ("scans", index)
        specs = [] if entry.ties is None else finder.specs(entry.ties, (*route, "ties"))
        paths = [] if entry.cloud is None else finder.paths(entry.cloud, (*route, "cloud"))
        stored = [named for path in paths for named in _named_scans(finder.file, path, entry, route, tied)]
        if len(stored) > 1 and (entry.name or specs):
            fault = f"{entry.cloud} holds {len(stored)} scans, which cannot share a name or ties; pick one with index"
            raise error(route, fault)
        if not (stored or specs) and entry.name not in tied and entry.name not in clouds:
            raise error(route, f"no scan is named {entry.name!r}; give it a cloud or ties, or correct the name")
        names = [entry.name] if entry.name else [name for name, _ in stored] or [specs[0].path.stem]
        for name in names:
            earlier = entries.get(name, ScanEntry())
            if name in entries and ((earlier.cloud is None) == (entry.cloud is None) or (earlier.ties and entry.ties)):
                raise error(route, f"two scans are named {name!r}; list them apart, each as {{name, cloud}}")
            # An entry without a cloud amends the scan of its name, which a pattern may have brought.
            base, amendment = (entry, earlier) if entry.cloud else (earlier, entry)
            entries[name] = base.model_copy(update={key: value for key, value in amendment if value is not None})
        for name, (_, scan) in zip(names, stored, strict=False):
            applied = scan.pose if config.stored_poses == "apply" else None
            clouds[name] = ScanCloud(scan, applied or Transform.identity())
        for table in (read_ties(spec, finder.notes, needs_scans=False) for spec in specs):
            if table.scans and len(set(table.scans)) > 1:
                raise error((*route, "ties"), f"{table.path} holds several scans; give it as the top-level ties")
            tables.append((table, names * len(table.points)))
    return entries, clouds, tables


def _named_scans(
    file: ConfigFile, path: Path, entry: ScanEntry, route: Route, tied: set[str]
) -> list[tuple[str, StoredScan]]:
    if is_table(path):
        remedy = "give it as ties, or head its columns x y z"
        raise file.error(route, f"{path} is a table of named or numbered points, not a cloud; {remedy}")
    scans = open_scans(path)
    named = list(zip(scan_names(scans), scans, strict=True))
    if entry.index is not None:
        if entry.index > len(scans):
            raise file.error((*route, "index"), f"{path} holds {len(scans)} scans; count from 1 to that")
        named = [named[entry.index - 1]]
    elif len(named) > 1 and entry.name in dict(named):
        named = [pair for pair in named if pair[0] == entry.name]
    if not named or any(scan.records == 0 for _, scan in named):
        which = "" if len(named) < 2 else f" in {listing(name for name, scan in named if scan.records == 0)}"
        raise InputError(f"{path}: the cloud is empty{which}; export it again, or leave it out")
    for _, scan in named:
        require_cartesian(scan)
    return [(scan.name if name not in tied and scan.name in tied else name, scan) for name, scan in named]


def _join_ties(
    finder: Finder, tables: TieTables, entries: dict[str, ScanEntry], has_clouds: bool
) -> tuple[Ties, dict[str, str]]:
    """A row's own sigma or weight overrides its scan's, which overrides the job's."""
    if not tables:
        return Ties([], [], np.zeros((0, 3))), {}
    config, scans = finder.file.config, [name for _, names in tables for name in names]
    xyz, covariance, weight = (
        np.concatenate([getattr(table, name) for table, _ in tables]) for name in ("xyz", "covariance", "weight")
    )
    weighted, (names, scan) = ~np.isnan(weight), np.unique(scans, return_inverse=True)
    sigmas = [(each.sigma, (names == name)[scan], "scans") for name, each in entries.items() if each.sigma is not None]
    sigmas += [] if config.sigma is None else [(config.sigma, np.ones(len(xyz), bool), "sigma")]
    for sigma, own, key in sigmas:
        rows = own & np.isnan(covariance[:, 0, 0]) & ~weighted
        try:
            given = Instrument(**dict(sigma)) if isinstance(sigma, InstrumentSigma) else sigma
            covariance[rows] = covariances(xyz[rows], "the ties", sigma=given)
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
    units = converted_units(source=[table for table, _ in tables])
    if units:
        converted = f"the ties were converted from {units['source']} to metres, but"
        finder.notes += [f"{converted} clouds are never converted; they must be in metres"] * has_clouds
        finder.notes += [f"{converted} the config's sigma is not; it must be in metres"] * bool(sigmas)
    points = [name for table, _ in tables for name in table.points]
    weights = np.where(weighted, weight, 1.0) if weighted.any() else None
    return Ties(scans, points, xyz, covariance=covariance if stated.any() else None, weight=weights), units


def _starting_poses(finder: Finder, clouds: dict[str, ScanCloud]) -> dict[str, Transform]:
    config, poses = finder.file.config, dict[str, Transform]()
    if config.stored_poses == "start":
        poses = {name: cloud.stored.pose for name, cloud in clouds.items() if cloud.stored.pose is not None}
    if isinstance(config.poses, dict):
        place = f"{finder.file.path}, line {finder.file.tree.find(('poses',))[0]}: poses"
        return poses | {name: as_pose(matrix, f"{place}.{name}") for name, matrix in config.poses.items()}
    for path in [] if config.poses is None else finder.paths(config.poses, ("poses",)):
        poses |= read_poses(path)
    return poses
