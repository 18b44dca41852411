"""Reading a run's folder back, for the viewer: in the frame of its adjustment, and in metres."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpa.errors import InputError
from gpa.formats.files import read_text
from gpa.formats.output_folder import RESIDUALS, RESULT
from gpa.formats.poses import as_pose, checked_result, read_json
from gpa.formats.registry import delivery_to, open_scans
from gpa.formats.saved import saved_in
from gpa.formats.tables.cells import LARGEST_TABLE
from gpa.formats.tables.write import unguarded
from gpa.geometry.arrays import Floats, times
from gpa.geometry.delivery import Delivery
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES


class SavedRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.parent if folder.name == RESULT else folder
        path = self.folder / RESULT
        document = checked_result(read_json(path), path)
        saved = saved_in(document, path).assuming(METRES)
        self.transforms, self._delivery = saved.transforms, saved.delivery or Delivery()
        self.scans, self.units = list(self.transforms), self._delivery.units
        try:
            self._entries = document["scans"]
            self.stations = np.array([entry["station"] for entry in self._entries.values()], dtype=float)
            self.points = np.array([entry["xyz"] for entry in document["points"].values()], dtype=float).reshape(-1, 3)
            self.stations, self.points = (self._delivery.undo(each) for each in (self.stations, self.points))
            self.is_control = np.array([entry["role"] != "tie" for entry in document["points"].values()], dtype=bool)
            kinds = {each["point"]: each["kind"] for each in document.get("targets", [])}
            self.kinds = np.array([kinds.get(name, "") for name in document["points"]], dtype=str)
            cameras = list(document.get("cameras", {}).values())
            self.camera_scans, self.camera_axes = (
                [each["scan"] for each in cameras],
                np.array([each["axis"] for each in cameras]),
            )
            self.cameras = (
                self._delivery.undo(np.array([each["centre"] for each in cameras])) if cameras else np.zeros((0, 3))
            )
            self._read_residuals({name: index for index, name in enumerate(document["points"])})
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.folder}: its results are incomplete or were edited ({error!r}); run the job again"
            ) from None
        starts = {name: entry.get("starting_pose") for name, entry in self._entries.items()}
        self._starts = {name: self._in_the_frame(as_pose(pose, path)) for name, pose in starts.items() if pose}
        anchor = document.get("reference") or self.scans[0]
        self._start_to_world = self.transforms[anchor] @ self._starts.get(anchor, Transform.identity()).inverse()

    def _in_the_frame(self, delivered: Transform) -> Transform:
        station = self._delivery.undo(delivered.translation[None])
        jacobian = self._delivery.grid.jacobians(station)[0] / self._delivery.units.sizes[:, None]
        return Transform.from_parts(
            np.linalg.solve(jacobian, delivered.linear) / self._delivery.units.length.size, station[0]
        )

    def _read_residuals(self, points: dict[str, int]) -> None:
        scans = {name: index for index, name in enumerate(self.scans)}
        lines = read_text(self.folder / RESIDUALS, LARGEST_TABLE).splitlines(keepends=True)
        rows = [row for row in csv.DictReader(lines) if row["scan"] and row["point"] and row["status"] != "rejected"]
        self.sighting_scans = np.array([scans[unguarded(row["scan"])] for row in rows], np.intp)
        self.sighting_points = np.array([points[unguarded(row["point"])] for row in rows], np.intp)
        in_scans = np.array([[row["vx"], row["vy"], row.get("vz", 0)] for row in rows], dtype=float).reshape(-1, 3)
        linear = np.array([each.linear for each in self.transforms.values()])
        self.residuals = times(linear[self.sighting_scans], in_scans) * self._delivery.units.length.size

    def before_from_after(self, name: str) -> Transform:
        """Back to the scan's starting pose, or to its own frame, with the first scan left where it is."""
        return self._start_to_world @ self._starts.get(name, Transform.identity()) @ self.transforms[name].inverse()

    def clouds(self, budget: int) -> dict[str, Floats]:
        """The exported clouds, evenly thinned to at most `budget` points in all."""
        files: dict[str, dict[int, str]] = {}
        fields: dict[str, str | None] = {}
        for name, entry in self._entries.items():
            if place := entry.get("cloud"):
                files.setdefault(place["file"], {})[place["index"]] = name
                fields[place["file"]] = place["field"]
        share = max(budget // max(sum(map(len, files.values())), 1), 1)
        parts: dict[str, list[Floats]] = {}
        steps: dict[str, int] = {}
        for file, names in files.items():
            for name, xyz in self._pieces(self.folder / file, names, fields[file]):
                parts.setdefault(name, []).append(xyz[:: steps.setdefault(name, 1)].copy())
                while sum(map(len, parts[name])) > 2 * share:
                    parts[name], steps[name] = [np.concatenate(parts[name])[::2]], 2 * steps[name]
        whole = {name: np.concatenate(pieces) for name, pieces in parts.items()}
        return {
            name: xyz[np.linspace(0, len(xyz) - 1, min(share, len(xyz))).astype(np.intp)] for name, xyz in whole.items()
        }

    def _pieces(self, path: Path, names: dict[int, str], field: str | None) -> Iterator[tuple[str, Floats]]:
        delivery = delivery_to(path, self._delivery)
        for scan in open_scans(path):
            for chunk in scan.chunks():
                xyz = delivery.undo(chunk.xyz if scan.pose is None else scan.pose.apply(chunk.xyz))
                if field is None:
                    yield names[scan.index], xyz
                else:
                    for index in np.unique(chunk.fields[field]).tolist():
                        yield names[int(index)], xyz[chunk.fields[field] == index]
