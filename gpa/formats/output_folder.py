"""The run's folder. Results are built aside and swapped in whole; inputs and the user's own files are never lost."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from gpa.errors import GpaError, InputError, counted, listing
from gpa.formats.files import cannot_write, file_stems
from gpa.formats.poses import is_result, read_json

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

RESULT = "result.json"
REPORT = "report.html"
POINTS = "points.csv"
RESIDUALS = "residuals.csv"
TARGETS = "found-targets.csv"
CONFIG = "config.resolved.yaml"
TRANSFORMS = "transforms"
CLOUDS = "clouds"
APART = "apart"
MODELS, MERGED_MODEL = "moved-models", "merged-model"
_FOLDERS = (TRANSFORMS, CLOUDS, APART, MODELS, MERGED_MODEL)
# result.json leaves first and arrives last, so that it never stands beside another run's files.
OWN = (RESULT, REPORT, POINTS, RESIDUALS, TARGETS, CONFIG, *_FOLDERS)
SET_ASIDE = "set-aside"
CACHE = ".gpa-cache"
_BUILDING = ".gpa-building-"
_PREVIOUS, _LOCK = ".gpa-previous", ".gpa-lock"
WAITING = "new-results"


def folders_apart(adjustment: "Adjustment") -> "dict[str, Adjustment]":
    """The groups that are apart, by their folders within the run's. Each is named after its reference scan."""
    stems = file_stems([str(group.reference) for group in adjustment.apart]).values()
    return {f"{APART}/{stem}": group for stem, group in zip(stems, adjustment.apart, strict=True)}


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._places = [place for name in OWN for place in (path.resolve() / name, (path / name).resolve())]

    def owns(self, file: Path) -> bool:
        """Whether a run would replace this file."""
        spellings = (file.resolve(), file.parent.resolve() / file.name)
        return any(spelling.is_relative_to(place) for spelling in spellings for place in self._places)

    def check(self, inputs: Iterable[Path]) -> list[str]:
        """Refuse to replace anything but an earlier run. Returns warnings."""
        remedy = "choose another folder with --out or output.directory"
        places = (self.path, *self.path.parents)
        if blocker := next((each for each in places if each.exists() and not each.is_dir()), None):
            raise InputError(f"{blocker}: a file is in the way of the output folder; {remedy}")
        for file in inputs:
            if self.owns(file):
                raise InputError(f"{file}: this input would be overwritten by the results in {self.path}; {remedy}")
        if (self.path / _PREVIOUS).is_dir():
            with self._locked():
                self._undo_broken_swap()
        present = [name for name in OWN if os.path.lexists(self.path / name)]
        earlier = None
        if RESULT in present:
            with suppress(InputError):
                earlier = read_json(self.path / RESULT)
        if present and not is_result(earlier) and CONFIG not in present:
            raise InputError(
                f"{self.path}: holds {listing(present)}, which no earlier "
                f"run wrote and this one would replace; {remedy}"
            )
        known = set(earlier.get("files", [])) if earlier is not None and is_result(earlier) else set()
        found = [file for name in _FOLDERS for file in sorted((self.path / name).rglob("*"))]
        files = [file for file in found if not file.is_dir()]
        self._strangers = [file for file in files if file.relative_to(self.path).as_posix() not in known]
        if not self._strangers:
            return []
        names = listing(file.name for file in self._strangers)
        strangers = counted(len(self._strangers), "file")
        return [f"{strangers} that the last run did not write moved to {self.path / SET_ASIDE}: {names}"]

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The system frees the lock when its process ends, however that happens."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            fault = "another run is writing into this folder"
            raise GpaError(f"{self.path}: {fault}; wait for it, or choose another with --out") from None
        try:
            yield
        finally:
            with suppress(OSError):
                (self.path / _LOCK).unlink()
            lock.release()

    @contextmanager
    def building(self) -> Iterator[Path]:
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        staging = self.path / f"{_BUILDING}{os.getpid()}"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self._locked():
                try:
                    for stale in self.path.glob(f"{_BUILDING}*"):
                        shutil.rmtree(stale, ignore_errors=True)
                    staging.mkdir()
                    yield staging
                    self._swap_or_keep(staging)
                    created = []
                finally:
                    shutil.rmtree(staging, ignore_errors=True)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        except InputError:
            if created:  # bad input leaves nothing behind; a stopped run keeps its cache, to resume from
                shutil.rmtree(self.path / CACHE, ignore_errors=True)
            raise
        finally:
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()

    def _swap_or_keep(self, staging: Path) -> None:
        """Windows moves no file that another program has open, nor its folder."""
        try:
            self._swap(staging)
        except PermissionError as error:
            if not (staging / RESULT).exists():
                raise
            places = (self.path / (WAITING + f"-{number}" * (number > 1)) for number in count(1))
            kept = staging.rename(next(place for place in places if not os.path.lexists(place)))
            fault = "it is open in another program, such as Excel, or is protected, so it cannot be replaced"
            raise GpaError(
                f"{error.filename}: {fault}; the new results are in {kept}. Close it and run again"
            ) from None

    def _swap(self, staging: Path) -> None:
        for file in self._strangers:
            place = self.path / SET_ASIDE / file.relative_to(self.path)
            while os.path.lexists(place):
                place = place.with_name(f"_{place.name}")
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(file, place)
        previous = self.path / _PREVIOUS
        previous.mkdir()
        try:
            for name in OWN:
                if os.path.lexists(self.path / name):
                    (self.path / name).rename(previous / name)
            (previous / _PREVIOUS).touch()
            for name in reversed(OWN):
                if (staging / name).exists():
                    (staging / name).rename(self.path / name)
        finally:
            self._undo_broken_swap()

    def _undo_broken_swap(self) -> None:
        """Bring back the earlier results unless the new ones arrived whole. A marker says that all the old had left."""
        previous = self.path / _PREVIOUS
        if not previous.is_dir():
            return
        all_left = (previous / _PREVIOUS).exists()
        if not (all_left and (self.path / RESULT).exists()):
            for name in OWN if all_left else ():
                if (self.path / name).exists():
                    (self.path / name).rename(previous / f"new-{name}")
            (previous / _PREVIOUS).unlink(missing_ok=True)
            for name in reversed(OWN):
                if os.path.lexists(previous / name):
                    (previous / name).rename(self.path / name)
        shutil.rmtree(previous)
