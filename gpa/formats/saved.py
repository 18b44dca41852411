"""A saved transform with what is known of it: its unit, its grid, and how the run that wrote it read its files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from gpa.errors import InputError
from gpa.formats.output_folder import RESULT
from gpa.formats.poses import as_pose, is_result, poses_in, read_json, read_matrix
from gpa.geometry.delivery import Delivery
from gpa.geometry.transform import Transform
from gpa.geometry.units import Units


@dataclass(frozen=True)
class Saved:
    path: Path
    as_written: dict[str, Transform]
    transforms: dict[str, Transform]  # in metres and into the frame, once the delivery is known
    delivery: Delivery | None = None  # None where the file states no unit
    stored_poses: str | None = None  # how the run that wrote them took stored poses, if a run did
    run_folder: Path | None = None
    converted_from: dict[str, str] = field(default_factory=dict)  # the units of its source and target tables
    warnings: tuple[str, ...] = ()  # a fit's, or a run's findings
    input_units: Units | None = None  # the run's, for files that state none
    cloud_units: dict[str, Units] = field(default_factory=dict)  # by scan, as the run read them

    def assuming(self, units: Units) -> "Saved":
        if self.delivery is not None:
            return self
        transforms = {name: units.pose_in_metres(pose) for name, pose in self.transforms.items()}
        return replace(self, transforms=transforms, delivery=Delivery(units=units))


def read_saved(path: Path) -> Saved:
    return read_all_saved([path])[0]


def read_all_saved(paths: Sequence[Path]) -> list[Saved]:
    """A matrix file that lies in a run's folder, and is that run's, comes with all that the run knows."""
    runs, found = dict[Path, Saved | None](), []
    for path in paths:
        if path.suffix.lower() == ".json":
            found.append(saved_in(read_json(path), path))
            continue
        if (result := path.resolve().parent.parent / RESULT) not in runs:
            runs[result] = None
            with suppress(InputError):
                runs[result] = saved_in(read_json(result), result)
        found.append(_of_a_run(path, read_matrix(path), runs[result]))
    return found


def _of_a_run(path: Path, matrix: Transform, run: Saved | None) -> Saved:
    own, written = {path.stem: matrix}, run.as_written if run else {}
    name = next((name for name in chain([path.stem], written) if written.get(name) == matrix), None)
    if run is None or name is None:
        return Saved(path, own, own)
    units = {path.stem: run.cloud_units[name]} if name in run.cloud_units else {}
    return replace(run, path=path, as_written=own, transforms={path.stem: run.transforms[name]}, cloud_units=units)


def saved_in(document: Any, path: Path) -> Saved:
    written = poses_in(document, path)
    is_described = is_result(document) or (isinstance(document, dict) and "matrix" in document)
    try:
        return _described(Saved(path, written, written), document) if is_described else Saved(path, written, written)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: its units or its frame were edited ({error!r}); run the job again") from None


def _described(saved: Saved, document: dict[str, Any]) -> Saved:
    converted = document.get("converted_from")
    saved = replace(saved, converted_from=converted if isinstance(converted, dict) else {})
    doubts = document.get("findings" if is_result(document) else "warnings")
    saved = replace(saved, warnings=tuple(map(str, doubts)) if isinstance(doubts, list) else ())
    if saved.converted_from or document.get("units"):
        saved = replace(saved, delivery=Delivery())
    if not is_result(document):
        return saved
    saved = replace(saved, stored_poses=document.get("stored_poses", "start"), run_folder=saved.path.resolve().parent)
    if not (frame := document.get("frame")):
        return saved
    exact = {name: as_pose(matrix, saved.path) for name, matrix in frame["frame_from_scan"].items()}
    return replace(
        saved,
        transforms=exact or saved.transforms,
        delivery=Delivery.from_description(frame),
        input_units=frame["input_units"] and Units.from_description(frame["input_units"]),
        cloud_units={name: Units.from_description(units) for name, units in frame["cloud_units"].items()},
    )
