"""From a config to a job: its patterns expanded, its tables read, its clouds opened and named."""

import glob
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpa.adjustment.options import Options
from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import StoredScan
from gpa.formats.clouds.read import open_scans, require_cartesian, scan_names
from gpa.formats.clouds.write import crs_as_wkt
from gpa.formats.files import natural_order
from gpa.formats.output_folder import OutputFolder
from gpa.formats.poses import as_pose, read_poses
from gpa.formats.sniff import is_table
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import Table, converted_units, read_points, read_ties
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Model, Transform
from gpa.geometry.weights import Instrument, Sigma, covariances
from gpa.job.config import Config, ConfigFile, InstrumentSigma, ScanEntry, TableEntry, read_config
from gpa.network.ties import Control, Ties

Route = tuple[int | str, ...]


@dataclass(frozen=True)
class ScanCloud:
    stored: StoredScan
    scan_from_stored: Transform  # the stored pose if it is applied on reading, or else the identity


@dataclass
class Job:
    file: ConfigFile
    folder: OutputFolder
    notes: list[str]
    inputs: list[Path] = field(default_factory=list)
    clouds: dict[str, ScanCloud] = field(default_factory=dict)
    entries: dict[str, ScanEntry] = field(default_factory=dict)
    ties: Ties = field(default_factory=lambda: Ties([], [], np.zeros((0, 3))))
    control: Control | None = None
    control_path: Path | None = None
    options: Options = field(default_factory=Options)
    crs: str | None = None
    converted_from: dict[str, str] = field(default_factory=dict)  # the units of the source (ties) and target (control)

    @property
    def matches_clouds(self) -> bool:
        wanted = self.file.config.match_clouds
        return not len(self.ties) if wanted is None else wanted

    def paths(self, pattern: str, route: Route) -> list[Path]:
        """The files that a name or a pattern stands for, in natural order (S2 before S10)."""
        base = self.file.path.parent
        if re.search(r"[\x00-\x1f]", pattern):
            raise self.file.error(
                route, "a backslash in double quotes is an escape; write the path with / or in single quotes"
            )
        found = [base / pattern] if _exists(base / pattern) else []
        pattern = _portable(pattern)
        if not found and glob.has_magic(pattern):
            matches = (base / match for match in glob.iglob(pattern, root_dir=base, recursive=True))  # noqa: PTH207
            found = [path for path in matches if path.is_file() and not ("**" in pattern and self.folder.owns(path))]
            found = sorted(
                (path for path in found if not (self.control_path and path.samefile(self.control_path))),
                key=natural_order,
            )
            if not found:
                raise self.file.error(
                    route, f"no file matches {pattern} in {base.resolve()}; paths are relative to the config"
                )
        elif not found:
            if not _exists(base / pattern):
                raise self.file.error(route, f"no such file: {base / pattern}; paths are relative to the config")
            found = [base / pattern]
        # A cluster's workers have another working folder.
        found = [_shortened(path.absolute() if self.file.config.cluster else path) for path in found]
        self.inputs += found
        return found

    def base_of(self, pattern: str) -> Path:
        """A name or pattern of the config, joined to the config's folder."""
        base = self.file.path.parent
        return base / pattern if _exists(base / pattern) else base / _portable(pattern)

    def locate(self, error: InputError) -> InputError:
        """Give the config's line to an error that starts with a key."""
        key, _, problem = str(error).partition(": ")
        return self.file.error((key,), problem) if key in Config.model_fields else self.file.error((), error)

    def specs(self, entry: TableEntry, route: Route) -> list[TableSpec]:
        columns = None if entry.columns is None else tuple(entry.columns)
        return [TableSpec(path, columns, entry.units, entry.sheet) for path in self.paths(entry.file, route)]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _portable(path: str) -> str:
    path = path.replace("\\", "/")
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def _shortened(path: Path) -> Path:
    """Without its `..` steps, unless a link makes them matter."""
    short = Path(os.path.normpath(path))
    return short if short.resolve() == path.resolve() else path


def load_job(path: Path, out: Path | None) -> Job:
    notes: list[str] = []
    file = read_config(path, notes)
    config = file.config
    job = Job(file, OutputFolder(out or _shortened(path.parent / _portable(config.output.directory))), notes, [path])
    if config.output.crs is not None:
        try:
            job.crs = crs_as_wkt(config.output.crs)
        except InputError as error:
            raise file.error(("output", "crs"), error) from None
    if config.control is not None:
        _load_control(job, config.control)
    tables = [each for index, entry in enumerate(config.ties) for each in _tie_tables(job, entry, ("ties", index))]
    tied = {name for _, scans in tables for name in scans}
    for index, entry in enumerate(config.scans):
        tables += _load_scan(job, entry, ("scans", index), tied)
    _join_ties(job, tables)
    if job.matches_clouds and not job.clouds:
        raise file.error(("match_clouds",), "there are no clouds to match; name them under scans")
    if not job.matches_clouds and not len(job.ties):
        raise file.error(
            ("match_clouds",), "there are no ties, so the clouds must be matched; add ties, or remove this key"
        )
    if config.matching is not None and not job.matches_clouds:
        job.notes.append("matching has no effect without match_clouds: true")
    poses = _starting_poses(job)
    try:
        job.options = Options(
            Model.named(config.model),
            {name: Model.named(entry.model) for name, entry in job.entries.items() if entry.model},
            config.sigma_frame,
            config.reference,
            poses,
            config.check,
            config.solver,
            config.blunders,
            config.significance,
            config.datum,
        )
    except InputError as error:
        raise job.locate(error) from None
    return job


def _load_control(job: Job, entry: TableEntry) -> None:
    specs = job.specs(entry, ("control",))
    if len(specs) > 1:
        raise job.file.error(("control",), f"matches {len(specs)} files; put the control in one table")
    table = read_points(specs[0], job.notes, is_control=True)
    weighted = ~np.isnan(table.weight)
    unstated = np.eye(3) * weighted[:, None, None]  # a row with neither sigma nor weight is fixed
    covariance = np.where(table.has_sigma[:, None, None], table.covariance, unstated)
    job.control = Control(table.points, table.xyz, covariance=covariance, weight=np.where(weighted, table.weight, 1.0))
    job.control.has_sigmas, job.control_path = bool(table.has_sigma.any()), table.path
    job.converted_from |= converted_units(target=[table])


def _tie_tables(job: Job, entry: TableEntry, route: Route) -> list[tuple[Table, list[str]]]:
    """Each table with its rows' scans: its scan column, or else its file's stem."""
    one_table = len(job.file.config.ties) == 1 and not glob.has_magic(entry.file)
    tables = [read_ties(spec, job.notes, needs_scans=one_table) for spec in job.specs(entry, route)]
    stems = [table.path.stem for table in tables if table.scans is None]
    if len(set(stems)) < len(stems):
        twins = listing(table.path for table in tables if stems.count(table.path.stem) > 1)
        raise job.file.error(route, f"{twins} would name the same scan; list them under scans, each with a name")
    return [(table, table.scans or [table.path.stem] * len(table.points)) for table in tables]


def _load_scan(job: Job, entry: ScanEntry, route: Route, tied: set[str]) -> list[tuple[Table, list[str]]]:
    specs = [] if entry.ties is None else job.specs(entry.ties, (*route, "ties"))
    clouds = (
        []
        if entry.cloud is None
        else [
            named
            for path in job.paths(entry.cloud, (*route, "cloud"))
            for named in _named_scans(job, path, entry, route, tied)
        ]
    )
    if len(clouds) > 1 and (entry.name or specs):
        raise job.file.error(
            route, f"{entry.cloud} holds {len(clouds)} scans, which cannot share a name or ties; pick one with index"
        )
    if not (clouds or specs) and entry.name not in tied and entry.name not in job.clouds:
        raise job.file.error(route, f"no scan is named {entry.name!r}; give it a cloud or ties, or correct the name")
    names = [entry.name] if entry.name else [name for name, _ in clouds] or [specs[0].path.stem]
    for name in names:
        earlier = job.entries.get(name, ScanEntry())
        if name in job.entries and ((earlier.cloud is None) == (entry.cloud is None) or (earlier.ties and entry.ties)):
            raise job.file.error(route, f"two scans are named {name!r}; list them apart, each as {{name, cloud}}")
        # An entry without a cloud amends the scan of its name, which a pattern may have brought.
        base, amendment = (entry, earlier) if entry.cloud else (earlier, entry)
        job.entries[name] = base.model_copy(update={key: value for key, value in amendment if value is not None})
    applied = job.file.config.stored_poses == "apply"
    for name, (_, stored) in zip(names, clouds, strict=False):
        job.clouds[name] = ScanCloud(stored, stored.pose if applied and stored.pose else Transform.identity())
    tables = [read_ties(spec, job.notes, needs_scans=False) for spec in specs]
    for table in tables:
        if table.scans and len(set(table.scans)) > 1:
            raise job.file.error((*route, "ties"), f"{table.path} holds several scans; give it as the top-level ties")
    return [(table, names * len(table.points)) for table in tables]


def _named_scans(job: Job, path: Path, entry: ScanEntry, route: Route, tied: set[str]) -> list[tuple[str, StoredScan]]:
    if is_table(path):
        raise job.file.error(
            route,
            f"{path} is a table of named or numbered points, not a cloud; give it as ties, or head its columns x y z",
        )
    scans = open_scans(path)
    named = list(zip(scan_names(scans), scans, strict=True))
    if entry.index is not None:
        if entry.index > len(scans):
            raise job.file.error((*route, "index"), f"{path} holds {len(scans)} scans; count from 1 to that")
        named = [named[entry.index - 1]]
    elif len(named) > 1 and entry.name in dict(named):
        named = [pair for pair in named if pair[0] == entry.name]
    if not named or any(scan.records == 0 for _, scan in named):
        which = "" if len(named) < 2 else f" in {listing(name for name, scan in named if scan.records == 0)}"
        raise InputError(f"{path}: the cloud is empty{which}; export it again, or leave it out")
    for _, scan in named:
        require_cartesian(scan)
    return [(scan.name if name not in tied and scan.name in tied else name, scan) for name, scan in named]


def _sigma(given: float | list[float] | InstrumentSigma) -> Sigma:
    return Instrument(given.range, given.angle_arcsec, given.ppm) if isinstance(given, InstrumentSigma) else given


def _join_ties(job: Job, tables: list[tuple[Table, list[str]]]) -> None:
    """A row's own sigma or weight overrides its scan's, which overrides the job's."""
    if not tables:
        return
    config = job.file.config
    scans = [name for _, names in tables for name in names]
    xyz, covariance, weight = (
        np.concatenate([getattr(table, name) for table, _ in tables]) for name in ("xyz", "covariance", "weight")
    )
    weighted = ~np.isnan(weight)
    names, scan = np.unique(scans, return_inverse=True)
    own = {name: entry.sigma for name, entry in job.entries.items() if entry.sigma is not None}
    open_rows = np.isnan(covariance[:, 0, 0]) & ~weighted
    for name, sigma in own.items():
        _fill(job, covariance, xyz, open_rows & (names == name)[scan], _sigma(sigma), ("scans",))
    if config.sigma is not None:
        _fill(job, covariance, xyz, np.isnan(covariance[:, 0, 0]) & ~weighted, _sigma(config.sigma), ("sigma",))
        if weighted.any():
            job.notes.append("rows with a weight do not use the config's sigma: a weight counts as 1 / sigma²")
    stated = ~np.isnan(covariance[:, 0, 0])
    if stated.any() and (bare := ~stated & ~weighted).any():
        places = [f"{table.path}, line {line}" for table, _ in tables for line in table.lines]
        raise InputError(
            f"{places[int(np.argmax(bare))]}: no sigma for this row, though others have one; "
            "give it one, or set sigma in the config"
        )
    if stated.any():
        covariance[~stated] = np.eye(3)
    points = [name for table, _ in tables for name in table.points]
    weights = np.where(weighted, weight, 1.0) if weighted.any() else None
    job.ties = Ties(scans, points, xyz, covariance=covariance if stated.any() else None, weight=weights)
    job.converted_from |= converted_units(source=[table for table, _ in tables])
    if units := job.converted_from.get("source"):
        converted = f"the ties were converted from {units} to metres, but"
        if job.clouds:
            job.notes.append(f"{converted} clouds are never converted; they must be in metres")
        if config.sigma is not None or own:
            job.notes.append(f"{converted} the config's sigma is not; it must be in metres")


def _fill(job: Job, covariance: Floats, xyz: Floats, rows: np.ndarray, sigma: Sigma, route: Route) -> None:
    try:
        covariance[rows] = covariances(xyz[rows], "the ties", sigma=sigma)
    except InputError as error:
        raise job.file.error(route, error) from None


def _starting_poses(job: Job) -> dict[str, Transform]:
    config = job.file.config
    poses: dict[str, Transform] = {}
    if config.stored_poses == "start":
        poses = {name: cloud.stored.pose for name, cloud in job.clouds.items() if cloud.stored.pose is not None}
    if isinstance(config.poses, dict):
        line = job.file.tree.find(("poses",))[0]
        return poses | {
            name: as_pose(matrix, f"{job.file.path}, line {line}: poses.{name}")
            for name, matrix in config.poses.items()
        }
    for path in [] if config.poses is None else job.paths(config.poses, ("poses",)):
        poses |= read_poses(path)
    return poses
