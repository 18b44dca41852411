"""From the names and patterns of a config to files."""

import glob
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from gpa.errors import natural_order
from gpa.formats.output_folder import OutputFolder
from gpa.formats.tables.layout import Assumed, TableSpec
from gpa.job.config import ConfigFile, Route, TableEntry


@dataclass
class Finder:
    """Remembers every file that it has found, and what was noted while reading them."""

    file: ConfigFile
    folder: OutputFolder
    notes: list[str]
    inputs: list[Path]
    assumed: Assumed  # of the files that state no unit
    claimed: list[Path] = field(default_factory=list)  # tables with a key of their own, which no pattern is to match
    control_path: Path | None = None

    def paths(self, pattern: str, route: Route) -> list[Path]:
        """The files that a name or a pattern stands for, in natural order (S2 before S10)."""
        if re.search(r"[\x00-\x1f]", pattern):
            fault = "a backslash in double quotes is an escape; write the path with / or in single quotes"
            raise self.file.error(route, fault)
        base = self.file.path.parent
        found, pattern = [joined(base, pattern)], portable(pattern)
        if not _exists(found[0]):
            if not glob.has_magic(pattern):
                raise self.file.error(route, f"no such file: {found[0]}; paths are relative to the config")
            root, rest = _below_its_folders(base, pattern)
            matches = (root / match for match in glob.iglob(rest, root_dir=root, recursive=True))  # noqa: PTH207
            found = [path for path in matches if path.is_file() and not ("**" in pattern and self.folder.owns(path))]
            found = [path for path in found if not any(map(path.samefile, self.claimed))]
        if not found:
            raise self.file.error(
                route, f"no file matches {pattern} in {base.resolve()}; paths are relative to the config"
            )
        found.sort(key=natural_order)
        # A cluster's workers have another working folder.
        found = [shortened(path.absolute() if self.file.config.cluster else path) for path in found]
        self.inputs += found
        return found

    def folders(self, pattern: str, route: Route) -> list[Path]:
        base = self.file.path.parent
        found = [joined(base, pattern)]
        if not _exists(found[0]):
            root, rest = _below_its_folders(base, portable(pattern))
            found = [root / match for match in glob.iglob(rest, root_dir=root, recursive=True)]  # noqa: PTH207
            found = [path for path in found if not self.folder.owns(path)]
        if not (found := [shortened(path) for path in found if path.is_dir()]):
            raise self.file.error(
                route, f"no folder matches {pattern} in {base.resolve()}; paths are relative to the config"
            )
        return sorted(found, key=natural_order)

    def specs(self, entry: TableEntry, route: Route, assumed: Assumed | None = None) -> list[TableSpec]:
        columns = None if entry.columns is None else tuple(entry.columns)
        stated = columns, entry.units, entry.sheet
        return [TableSpec(path, *stated, assumed=assumed or self.assumed) for path in self.paths(entry.file, route)]


def _below_its_folders(base: Path, pattern: str) -> tuple[Path, str]:
    """The folders that exist as they are written are no pattern, though their names hold brackets."""
    *folders, name = Path(pattern).parts
    while folders and _exists(base / folders[0]):
        base /= folders.pop(0)
    return base, "/".join([*folders, name])


def joined(base: Path, pattern: str) -> Path:
    return base / pattern if _exists(base / pattern) else base / portable(pattern)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def portable(path: str) -> str:
    path = path.replace("\\", "/")
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def shortened(path: Path) -> Path:
    """Without its `..` steps, unless a link makes them matter."""
    short = Path(os.path.normpath(path))
    return short if short.resolve() == path.resolve() else path


def relative_path(path: Path, base: Path) -> str:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, base.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()
