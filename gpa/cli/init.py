"""gpa init: a commented config for the files in a folder."""

import glob
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from typer import Argument

from gpa.adjustment.observations.distances import Distances
from gpa.adjustment.stations import SETUP_COLUMNS
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, counted, natural_order
from gpa.formats.colmap.folder import is_model
from gpa.formats.files import written_whole
from gpa.formats.output_folder import RESULT
from gpa.formats.poses import read_poses
from gpa.formats.registry import CLOUD_FORMATS, OUTPUT_SUFFIXES, TABLE_SUFFIXES, open_scans
from gpa.formats.sniff import is_table
from gpa.formats.tables.layout import TableSpec
from gpa.formats.tables.marks import read_marks
from gpa.formats.tables.read import read_measurements, read_table
from gpa.geometry.models import MODEL_NAMES

CONFIG_NAME = "gpa.yaml"
_DEPTHS = ("*", "*/*", "*/*/*")
_CONTROL_NAME = re.compile(r"control|gcp|fixed|known|festpunkt|passpunkt", re.IGNORECASE)
_MEASUREMENTS = {"setups": ("set.?up", SETUP_COLUMNS), "distances": (r"distance|bars?\b", Distances.columns())}
_BEYOND_A_SCAN = 1e5
_SETTINGS = f"""\
model: rigid             # {" | ".join(MODEL_NAMES)}
# sigma: 0.002           # metres; or [sx, sy, sz]; or {{range: 0.001, angle_arcsec: 8}}. Without it: unit weights
# units: us-ft           # of the files that state none: m, mm, ft, us-ft
# crs: EPSG:25832        # of the control and the results; or scale_factor: estimate, for a grid without a CRS
# targets: {{spheres: 0.145, checkerboards: true}}   # find these in the clouds
# match_points: geometry # if the ties' labels mean nothing from scan to scan
# level_arcsec: 10       # the compensator's sigma, if the scans were levelled
# setups: setups.csv     # scan,point,height[,sigma]: scans that stood over points
# distances: bars.csv    # from,to,distance[,sigma]: scale bars or taped lengths between tie points
# reference: NAME        # the scan that keeps its frame where there is no control
# stored_poses: start    # poses inside E57 or PTX: start | apply (ties were picked on the posed cloud) | ignore
blunders: reject         # reject | keep
output:
  directory: out
  format: ply            # {" | ".join(suffix[1:] for suffix in OUTPUT_SUFFIXES)}
  merge: false           # true: one cloud, with each point's scan
  # voxel: 0.01          # keep one point in each cube of this size
  # units: us-ft         # of all results; by default that of the crs, or metres
"""


@dataclass
class _Found:
    clouds: list[Path] = field(default_factory=list)
    ties: list[Path] = field(default_factory=list)
    point_tables: list[Path] = field(default_factory=list)
    poses: list[Path] = field(default_factory=list)
    measurements: dict[str, list[Path]] = field(default_factory=dict)  # by config key
    models: list[Path] = field(default_factory=list)
    marks: list[Path] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    far_from_origin: list[Path] = field(default_factory=list)


def _look_through(folder: Path) -> _Found:
    files = sorted((path for depth in _DEPTHS for path in folder.glob(depth) if path.is_file()), key=natural_order)
    results = [path.parent for path in files if path.name == RESULT and path.parent != folder]

    def is_the_users(path: Path) -> bool:
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        return not (is_hidden or any(map(path.is_relative_to, results)))

    folders = sorted([folder, *(path for depth in _DEPTHS for path in folder.glob(f"{depth}/"))], key=natural_order)
    found = _Found(
        models=[path for path in folders if is_the_users(path) and any(path.glob("points3D.*")) and is_model(path)]
    )
    for path in filter(is_the_users, files):
        if path.parent in found.models and path.stem in ("cameras", "images", "points3D", "rigs", "frames"):
            continue
        suffix = path.suffix.lower()
        try:
            if suffix == ".json":
                found.poses += [path] if read_poses(path) else []
            elif found.models and _holds_marks(path):
                found.marks.append(path)
            elif key := _measurements_in(path):
                found.measurements.setdefault(key, []).append(path)
            elif suffix in (*CLOUD_FORMATS, *TABLE_SUFFIXES) and is_table(path):
                table = read_table(TableSpec(path), [], gaps=True)
                (found.ties if table.scans else found.point_tables).append(path)
                found.far_from_origin += [path] if (abs(table.xyz) > _BEYOND_A_SCAN).any() else []
            elif suffix in CLOUD_FORMATS:
                if not any(scan.records != 0 for scan in open_scans(path)):
                    raise InputError(f"{path}: holds no points")
                found.clouds.append(path)
        except InputError as error:
            found.passed_over += [] if suffix == ".json" else [str(error)]
    return found


def _holds_marks(path: Path) -> bool:
    with suppress(InputError):
        is_text = path.suffix.lower() in (".csv", ".txt", *TABLE_SUFFIXES)
        return is_text and any(Path(mark.image).suffix for mark in read_marks(TableSpec(path), []).marks)
    return False


def _measurements_in(path: Path) -> str | None:
    """The config key of a table that its name announces, that has no coordinates, and that reads as such."""
    for key, (pattern, columns) in _MEASUREMENTS.items():
        if path.suffix.lower() in (".csv", ".txt", *TABLE_SUFFIXES) and re.search(pattern, path.stem, re.IGNORECASE):
            with suppress(InputError):
                read_table(TableSpec(path), [], gaps=False)
                return None
            with suppress(InputError):
                return key if read_measurements(TableSpec(path), columns, []).rows else None
    return None


def _entry(paths: list[Path], folder: Path) -> str:
    """One pattern if it matches just these files; otherwise a list."""
    names = [path.relative_to(folder).as_posix() for path in paths]
    pattern = (Path(glob.escape(str(Path(names[0]).parent))) / f"*{paths[0].suffix}").as_posix()
    if len(names) > 1 and set(folder.glob(pattern)) == set(paths):
        names = [pattern]
    quoted = [json.dumps(name, ensure_ascii=False) for name in names]
    return f" {quoted[0]}" if len(quoted) == 1 else "".join(f"\n  - {name}" for name in quoted)


def init(folder: Annotated[Path, Argument(help="The folder that holds the clouds and tables.")]) -> None:
    path = folder / CONFIG_NAME
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; name the one that holds the scans and tables")
    if path.exists():
        raise InputError(f"{path}: exists already and is not overwritten; edit it, or remove it first")
    found = _look_through(folder)
    stems = {cloud.stem for cloud in found.clouds}
    unclaimed = [table for table in found.point_tables if table.stem not in stems]
    control, remarks = [table for table in unclaimed if _CONTROL_NAME.search(table.stem)][:1], []
    if not control and len(far := found.far_from_origin) == 1 and far[0] in unclaimed:
        control = far
        remarks.append(f"{far[0]} is taken for the control: no other table has such large coordinates")
    rest = [table for table in found.point_tables if table not in control]
    ties = found.ties[:1] or [table for table in rest if table.stem in stems] or (rest if len(rest) > 1 else [])
    spare = [table for table in (*found.ties, *rest) if table not in ties]
    if not (ties or found.clouds or found.models):
        cause = f" ({found.passed_over[0]})" if found.passed_over else ""
        raise InputError(f"{folder}: no clouds or tie tables found{cause}; put them in this folder")

    lines = ["# Paths are relative to this file. Run it with: gpa run " + CONFIG_NAME]
    no_ties = "# ties: ties.csv         # scan,point,x,y,z. Without ties, the clouds are matched"
    no_clouds = "# scans: clouds/*.laz    # exported in the common frame"
    no_control = "# control: control.csv   # point,x,y,z; or {file: control.csv, columns: [point, y, x, z], units: mm}"
    check = "# check: [P12, P40]      # control points left out of the fit and only compared"
    lines.append(f"ties:{_entry(ties, folder)}" if ties else no_ties)
    lines.append(f"scans:{_entry(found.clouds, folder)}" if found.clouds else no_clouds)
    if found.models:
        lines.append(f"reconstructions:{_entry(found.models, folder)}")
        marks = sorted(found.marks, key=lambda path: "gcp" not in path.name.lower())
        lines.append(
            f"image_points:{_entry(marks[:1], folder)}" if marks else "# image_points: marks.csv   # image,point,u,v"
        )
        found.passed_over += [f"{other}: not used; put all the marks in one table" for other in marks[1:]]
    if has_control := bool(control and (ties or found.models)):
        sigma = "  # sigma: 0.003         # metres; without one, here or in the table, the control is fixed"
        lines += ["control:", f"  file:{_entry(control, folder)}", sigma, check]
    else:
        lines.append(no_control)
    for key, (table, *more) in found.measurements.items():
        lines.append(f"{key}:{_entry([table], folder)}")
        found.passed_over += [f"{other}: not used; put all the {key} in one table" for other in more]
    for each in found.poses:
        lines.append(f"# poses:{_entry([each], folder)}   # starting poses, if that is what this file holds")
    spare += [] if has_control else control
    unused = [f"{table}: a table that is not used; name it as ties or control if it is one" for table in spare]
    settings = _SETTINGS if ties or not found.models else _SETTINGS.replace("model: rigid  ", "# model: rigid")
    with written_whole(path) as partial:
        partial.write_text("\n".join(lines) + "\n" + settings, encoding="utf-8")
    terminal = Terminal()
    used = f"{counted(len(found.clouds), 'cloud file')}, {counted(len(ties), 'tie table')}"
    used += f", {counted(len(found.models), 'COLMAP model')}" * bool(found.models)
    terminal.line(f"Wrote {path}: {used}, {'with' if has_control else 'no'} control")
    terminal.items("Notes", remarks * has_control)
    terminal.items("Passed over", unused + found.passed_over)
    terminal.line(f"Check it, then: gpa run {path}")
