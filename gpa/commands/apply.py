"""gpa apply: move a cloud or a table with a saved transform."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpa.errors import InputError, choice, counted, listing
from gpa.formats.clouds.read import open_scans, require_cartesian, scan_names
from gpa.formats.clouds.stream import Placed
from gpa.formats.clouds.write import Export, crs_as_wkt, export
from gpa.formats.files import written_whole
from gpa.formats.output_folder import RESULT
from gpa.formats.poses import is_result, poses_in, read_json, read_matrix
from gpa.formats.sniff import is_table
from gpa.formats.tables.headings import COVARIANCES
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.read import read_table
from gpa.formats.tables.write import write_csv
from gpa.report.terminal import Terminal
from gpa.transform import Transform


@dataclass(frozen=True)
class Saved:
    path: Path
    transforms: dict[str, Transform]
    stored_poses: str | None  # how the run that wrote them took stored poses, if a run did


def read_saved(path: Path) -> Saved:
    if path.suffix.lower() == ".json":
        document = read_json(path)
        return Saved(
            path, poses_in(document, path), document.get("stored_poses", "start") if is_result(document) else None
        )
    transform, stored_poses = read_matrix(path), None
    with suppress(InputError):
        run = read_saved(path.resolve().parent.parent / RESULT)
        stored_poses = run.stored_poses if transform in run.transforms.values() else None
    return Saved(path, {path.stem: transform}, stored_poses)


def apply_file(
    transform: Path,
    spec: TableSpec,
    output: Path,
    *,
    scan: str | None,
    inverse: bool,
    stored_poses: str | None,
    crs: str | None,
) -> None:
    saved = read_saved(transform)
    for given in (transform, spec.path):
        if output.exists() and given.exists() and output.samefile(given):
            raise InputError(f"{output}: this is an input and would be overwritten; give the output another name")

    def transform_for(name: str) -> Transform:
        chosen = scan or (next(iter(saved.transforms)) if len(saved.transforms) == 1 else name)
        if chosen not in saved.transforms:
            raise InputError(
                f"{transform}: no transform for {chosen!r}; choose one of {listing(saved.transforms)} with --scan"
            )
        return saved.transforms[chosen].inverse() if inverse else saved.transforms[chosen]

    if spec.columns or is_table(spec.path):
        count, notes = _move_table(spec, output, transform_for)
    else:
        # A run's matrix already holds the stored pose, unless the run applied that on reading.
        default = "apply" if inverse or saved.stored_poses in (None, "apply") else "ignore"
        posed = choice("--stored-poses", stored_poses or default, ("apply", "ignore")) == "apply"
        count, notes = _move_cloud(spec.path, output, transform_for, posed, crs and crs_as_wkt(crs), saved, scan)
    terminal = Terminal()
    terminal.line(f"Wrote {counted(count, 'point')} to {output}")
    terminal.items("Notes", notes)


def _move_cloud(
    path: Path,
    output: Path,
    transform_for: Callable[[str], Transform],
    posed: bool,
    crs: str | None,
    saved: Saved,
    only: str | None,
) -> tuple[int, list[str]]:
    scans, notes = open_scans(path), []
    if not scans:
        raise InputError(f"{path}: the cloud is empty; export it again")
    named = dict(zip(scan_names(scans), scans, strict=True))
    if saved.stored_poses is not None and len(named) > 1 and (only or len(saved.transforms) == 1):
        name = only or next(iter(saved.transforms))
        if name not in named:
            raise InputError(
                f"{path}: holds the scans {listing(named)}, and the transform is that of {name!r}; "
                "give the run's result.json"
            )
        notes.append(f"only the scan {name} is written, since the transform is its own")
        named = {name: named[name]}
    placed = []
    for name, scan in named.items():
        require_cartesian(scan)
        placed.append(
            Placed(name, scan, transform_for(name) @ scan.pose if posed and scan.pose else transform_for(name))
        )
    if any(scan.pose not in (None, Transform.identity()) for scan in named.values()):
        notes.append(
            "the stored poses were applied first"
            if posed
            else "the stored poses were not applied: the transform takes their place"
        )
    done = export(Export(tuple(placed), output, merge=len(placed) > 1 and output.suffix.lower() != ".e57", crs=crs))
    return done.points, notes + done.notes


def _move_table(spec: TableSpec, output: Path, transform_for: Callable[[str], Transform]) -> tuple[int, list[str]]:
    if output.suffix.lower() not in (".csv", ".txt"):
        raise InputError(
            f"{output}: {spec.path} is a table of named points, which is written as .csv; change the suffix"
        )
    notes: list[str] = []
    table = read_table(spec, notes, gaps=False)
    scans = np.array(table.scans or [spec.path.stem] * len(table.points))
    xyz, covariance = table.xyz.copy(), table.covariance.copy()
    for name in np.unique(scans).tolist():
        rows, transform = scans == name, transform_for(name)
        xyz[rows], covariance[rows] = (
            transform.apply(xyz[rows]),
            transform.linear @ covariance[rows] @ transform.linear.T,
        )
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
    with written_whole(output) as partial:
        write_csv(partial, columns)
    return len(xyz), [note.replace("columns not used", "columns copied unchanged") for note in notes]
