"""gpa apply: move a cloud or a table with a saved transform."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gpa.cli.arguments import ColumnsFlag, UnitsFlag, table_spec
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, choice, counted, listing
from gpa.formats.clouds.cloud import scan_names
from gpa.formats.clouds.crs import crs_as_wkt, require_cartesian
from gpa.formats.clouds.stream import Export, Placed
from gpa.formats.clouds.write import export
from gpa.formats.files import written_whole
from gpa.formats.output_folder import CLOUDS, RESULT
from gpa.formats.poses import is_result, poses_in, read_json, read_matrix
from gpa.formats.registry import open_scans, output_format
from gpa.formats.sniff import is_table
from gpa.formats.tables.headings import COVARIANCES
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import read_table
from gpa.formats.tables.write import write_csv
from gpa.geometry.transform import Transform


@dataclass(frozen=True)
class Saved:
    path: Path
    transforms: dict[str, Transform]
    stored_poses: str | None  # how the run that wrote them took stored poses, if a run did
    converted_from: dict[str, str] = field(default_factory=dict)  # the units of its source and target tables
    run_folder: Path | None = None
    wanted: str | None = None  # the scan that the user named
    inverse: bool = False

    def transform_for(self, name: str) -> Transform:
        chosen = self.wanted or (next(iter(self.transforms)) if len(self.transforms) == 1 else name)
        if chosen not in self.transforms:
            remedy = f"choose one of {listing(self.transforms)} with --scan"
            raise InputError(f"{self.path}: no transform for {chosen!r}; {remedy}")
        return self.transforms[chosen].inverse() if self.inverse else self.transforms[chosen]

    def own_scan(self, present: Collection[str], path: Path, notes: list[str]) -> str | None:
        """The one scan of several in a file that a run's transform belongs to, if it is that of one scan."""
        if self.run_folder is None or len(present) < 2 or not (self.wanted or len(self.transforms) == 1):
            return None
        name = self.wanted or next(iter(self.transforms))
        if name not in present:
            raise InputError(
                f"{path}: holds the scans {listing(present)}, and the transform is that of {name!r}; "
                "give the run's result.json"
            )
        notes.append(f"only the scan {name} is written, since the transform is its own")
        return name


def read_saved(path: Path) -> Saved:
    if path.suffix.lower() == ".json":
        document = read_json(path)
        transforms = poses_in(document, path)
        units = document.get("converted_from") if isinstance(document, dict) else None
        saved = Saved(path, transforms, None, units if isinstance(units, dict) else {})
        if not is_result(document):
            return saved
        return replace(saved, stored_poses=document.get("stored_poses", "start"), run_folder=path.resolve().parent)
    transform = read_matrix(path)
    with suppress(InputError):
        run = read_saved(path.resolve().parent.parent / RESULT)
        if transform in run.transforms.values():
            return replace(run, path=path, transforms={path.stem: transform})
    return Saved(path, {path.stem: transform}, None)


def apply(
    transform: Annotated[Path, Argument(help="A 4×4 text file, a result.json, or the JSON of gpa fit.")],
    source: Annotated[Path, Argument(metavar="INPUT", help="A cloud or a table of points.")],
    output: Annotated[Path, Argument(help="The file to write; its suffix is its format.")],
    scan: Annotated[
        str | None, Option(metavar="NAME", help="Whose transform to use. Default: the input's name.")
    ] = None,
    inverse: Annotated[bool, Option("--inverse", help="Apply the inverse.")] = False,
    stored_poses: Annotated[
        str | None,
        Option(metavar="apply|ignore", help="Default: as the transform's run took them, or else apply."),
    ] = None,
    crs: Annotated[str | None, Option(help="The CRS to write into LAS, LAZ or E57.")] = None,
    columns: ColumnsFlag = None,
    units: UnitsFlag = None,
) -> None:
    spec = table_spec(source, columns, units)
    saved = replace(read_saved(transform), wanted=scan, inverse=inverse)
    for given in (transform, spec.path):
        if output.exists() and given.exists() and output.samefile(given):
            raise InputError(f"{output}: this is an input and would be overwritten; give the output another name")

    unit = saved.converted_from.get("target" if inverse else "source")
    if spec.columns or is_table(spec.path):
        count, notes = _move_table(spec, output, saved, unit)
    else:
        is_registered = spec.path.parent.name == CLOUDS and (spec.path.parent.parent / RESULT).exists()
        if is_registered and not inverse and spec.path.resolve().parent.parent == saved.run_folder:
            raise InputError(
                f"{spec.path}: this run has moved it already; give the original cloud, or --inverse to move it back"
            )
        # A run's matrix already holds the stored pose, unless the run applied that on reading.
        default = "apply" if inverse or saved.stored_poses in (None, "apply") else "ignore"
        posed = choice("--stored-poses", stored_poses or default, ("apply", "ignore")) == "apply"
        count, notes = _move_cloud(spec.path, output, saved, posed, crs and crs_as_wkt(crs))
        if is_registered and not inverse and saved.run_folder:
            notes.append("the input is a registered cloud of another run, so it has now been moved twice")
        if unit:
            notes.append(
                f"the transform was found from tables in {unit}, but is in metres; the cloud must be in metres"
            )
    terminal = Terminal()
    terminal.line(f"Wrote {counted(count, 'point')} to {output}")
    terminal.items("Notes", notes)


def _move_cloud(path: Path, output: Path, saved: Saved, posed: bool, crs: str | None) -> tuple[int, list[str]]:
    scans, notes = open_scans(path), list[str]()
    if not scans:
        raise InputError(f"{path}: the cloud is empty; export it again")
    named = dict(zip(scan_names(scans), scans, strict=True))
    if name := saved.own_scan(named, path, notes):
        named = {name: named[name]}
    placed = []
    for name, scan in named.items():
        require_cartesian(scan)
        transform = saved.transform_for(name)
        placed.append(Placed(name, scan, transform @ scan.pose if posed and scan.pose else transform))
    if any(scan.pose not in (None, Transform.identity()) for scan in named.values()):
        how = "applied first" if posed else "not applied: the transform takes their place"
        notes.append(f"the stored poses were {how}")
    merge = len(placed) > 1 and not output_format(output).holds_scans
    done = export(Export(tuple(placed), output, merge=merge, crs=crs))
    return done.points, notes + done.notes


def _move_table(spec: TableSpec, output: Path, saved: Saved, unit: str | None) -> tuple[int, list[str]]:
    if output.suffix.lower() not in (".csv", ".txt"):
        raise InputError(
            f"{output}: {spec.path} is a table of named points, which is written as .csv; change the suffix"
        )
    notes: list[str] = []
    table = read_table(spec, notes, gaps=False)
    scans = np.array(table.scans or [spec.path.stem] * len(table.points))
    if unit and table.unit is None:
        remedy = f"add --units {unit}, or --units m"
        raise InputError(f"{spec.path}: states no unit, and {saved.path} was found from a table in {unit}; {remedy}")
    xyz, covariance = table.xyz.copy(), table.covariance.copy()
    names = np.unique(scans).tolist()
    if own := saved.own_scan(names, spec.path, notes):
        names = [own]
    for name in names:
        rows, transform = scans == name, saved.transform_for(name)
        xyz[rows] = transform.apply(xyz[rows])
        covariance[rows] = transform.linear @ covariance[rows] @ transform.linear.T
    columns: dict[str, Any] = {} if table.scans is None else {"scan": table.scans}
    columns |= {"point": table.points, **dict(zip("xyz", xyz.T, strict=True))}
    if table.has_sigma.any():
        columns |= dict(zip(COVARIANCES, covariance[:, *np.triu_indices(3)].T, strict=True))
    if not np.isnan(table.weight).all():
        columns["weight"] = table.weight
    for title, cells in table.others.items():
        columns[f"{title} (original)" if title in columns else title] = cells
    if table.unit not in (None, "m"):
        notes.append(f"the coordinates were converted from {table.unit} to metres")
    written = np.flatnonzero(np.isin(scans, names))
    for title, cells in columns.items():
        columns[title] = cells[written] if isinstance(cells, np.ndarray) else [cells[row] for row in written]
    with written_whole(output) as partial:
        write_csv(partial, columns)
    return len(written), [note.replace("columns not used", "columns copied unchanged") for note in notes]
