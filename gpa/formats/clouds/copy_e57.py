"""E57 into E57: a scan's pose changes, and all else is copied node by node, its images too."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import counted, listing
from gpa.formats.clouds import e57_tree as tree
from gpa.formats.clouds.cloud import NORMALS, Cloud, NoReturns, cut_short
from gpa.formats.clouds.e57 import CARTESIAN, FIELD_NAMES, SPHERICAL, STATES, cloud_of, opened, root_extras
from gpa.formats.clouds.e57_pages import Records, movable_records
from gpa.formats.clouds.glance import glance_at
from gpa.formats.clouds.stream import Outlet, Placed, Sampler, empty_cloud
from gpa.formats.clouds.summary import Summary
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform, nearest_rotation

_NO_RETURN = 2  # an invalid state: neither the direction nor the range means anything
# pye57 reads a scan without invalid states only on request. Adding them to a larger one takes too long.
_MOST_TO_GIVE_A_STATE = 1_000_000
_NORMALS = [theirs for theirs, ours in FIELD_NAMES.items() if ours in NORMALS]
_ONLY_TO_LOOK_AT = {"visualReferenceRepresentation"}


@dataclass(frozen=True)
class Moved:
    pose: Transform
    change: Callable[[Cloud], Cloud] | None  # of its local points, where a rigid pose cannot say it all


@dataclass
class Copier:
    """Remembers the scans that it has copied, so that their images can follow."""

    outlet: Outlet
    file: Any
    _copied: dict[Path, dict[str, tuple[str, Transform, Moved]]] = field(default_factory=dict)  # by file and old GUID
    to_fill: dict[int, tuple[Path, Records]] = field(default_factory=dict)  # by scan: the records that it still lacks

    def copy_scan(self, placed: Placed, name: str, moved: Moved) -> None:
        from pye57 import libe57

        file = self.file
        with opened(placed.scan.path) as source:
            tree.declare_extensions(file, source)
            old, new = source.root()["data3D"][placed.scan.index], libe57.StructureNode(file)
            file.root()["data3D"].append(new)
            old_guid, guid = old["guid"].value() if old.isDefined("guid") else "", tree.new_guid()
            lineage = (
                [each.value() for _, each in tree.children(old["originalGuids"])]
                if old.isDefined("originalGuids")
                else []
            )
            own = {
                "guid": guid,
                "originalGuids": [*lineage, old_guid],
                "name": name,
                "pose": tree.pose_entry(moved.pose),
            }
            tree.filled(new, own, file)
            stale = ("cartesianBounds", "sphericalBounds") if moved.change else ()
            for key, node in tree.children(old):
                if key not in (*own, *stale, "points"):
                    tree.copy_into(new, key, node, file)
            if "intensity" in tree.numeric_fields(old["points"]) and not old.isDefined("intensityLimits"):
                tree.filled(
                    new,
                    {"intensityLimits": tree.limits({"intensity": placed.scan.meaning.intensity or (0.0, 1.0)})},
                    file,
                )
            if moved.change or not self._leave_the_records_for_later(placed, old["points"], new):
                self._copy_points(placed, old["points"], new, moved)
        self._copied.setdefault(placed.scan.path, {})[old_guid] = guid, placed.scan.pose or Transform.identity(), moved
        self.outlet.kept[placed.name] = set(placed.scan.extras)

    def _leave_the_records_for_later(self, placed: Placed, points: Any, scan: Any) -> bool:
        """If none of them needs a change. They are read once even so, to be checked and sampled."""
        from pye57 import libe57

        fields, records = tree.numeric_fields(points), movable_records(placed.scan.path, placed.scan.index)
        is_plain = len(fields) == libe57.StructureNode(points.prototype()).childCount()
        states = _states_for(fields)
        if not is_plain or len(states) != 1 or records is None:
            return False
        if states[0] not in fields and records.count < _MOST_TO_GIVE_A_STATE:
            return False
        sample_size = self.outlet.job.sample_size
        if (glance := placed.glance or glance_at(placed.scan, sample_size or 1)) is None or glance.has_unmarked:
            return False
        samples = {placed.name: placed.from_file.apply(glance.sample)} if sample_size else {}
        self._count(placed, records.count, glance.summary.points, samples)
        scan.set("points", tree.records_like(points, self.file))
        self.to_fill[len(self.file.root()["data3D"]) - 1] = placed.scan.path, records
        return True

    def _count(self, placed: Placed, read: int, valid: int, samples: dict[str, Floats]) -> None:
        if read < (expected := placed.scan.records or 0):
            raise cut_short(placed.scan.path, expected, read)
        if not valid:
            raise empty_cloud(placed.scan)
        if read > valid:
            kept = f"{counted(read - valid, 'point')} without a return kept, marked as invalid"
            self.outlet.notes.append(f"{placed.scan.path}: {kept}")
        self.outlet.written[placed.name] = valid
        self.outlet.samples.update(samples)

    def _copy_points(self, placed: Placed, points: Any, scan: Any, moved: Moved) -> None:
        from pye57 import libe57

        file, fields, notes = self.file, tree.numeric_fields(points), self.outlet.notes
        if lost := [name for name, _ in tree.children(libe57.StructureNode(points.prototype())) if name not in fields]:
            notes.append(f"{placed.scan.path}: not carried over, since they are no numbers: {listing(lost)}")
        prototype: dict[str, Any] = {name: tree.leaf_like(node, file) for name, node in fields.items()}
        if moved.change:
            prototype = {name: node for name, node in prototype.items() if name not in (*SPHERICAL, STATES[1])}
            prototype |= dict.fromkeys([*CARTESIAN, *(name for name in _NORMALS if name in prototype)], 0.0)
        states = _states_for(prototype)
        prototype |= {state: libe57.IntegerNode(file, 0, 0, _NO_RETURN) for state in states}
        scan.set("points", records := tree.empty_records(prototype, file))

        sampler, no_returns = Sampler(self.outlet.job, placed, points.childCount()), NoReturns()
        read, valid, written = 0, 0, Summary()
        with tree.RecordWriter(records, list(prototype), file) as writer:
            for columns in tree.records_of(points):
                chunk = cloud_of(dict(columns), placed.scan.path)
                is_valid, stated = no_returns.valid(chunk.xyz), columns.get(STATES[CARTESIAN[0] not in columns], 0.0)
                columns |= {
                    state: np.where(is_valid, columns.get(state, 0.0), np.where(stated, stated, _NO_RETURN))
                    for state in states
                }
                read, valid, chunk = read + len(chunk), valid + int(is_valid.sum()), chunk.only(is_valid)
                sampler.take(chunk)
                if moved.change and len(chunk):
                    chunk = moved.change(chunk)
                    written.include(Summary.of([Cloud(chunk.xyz)]))
                columns |= _changed(columns, chunk, is_valid) if moved.change else {}
                writer.write({name: columns[name] for name in prototype})
        self._count(placed, read, valid, sampler.samples)
        if moved.change:
            tree.filled(
                scan,
                {
                    "cartesianBounds": tree.limits(
                        dict(zip("xyz", np.transpose([written.low, written.high]).tolist(), strict=True))
                    )
                },
                file,
            )

    def copy_the_rest(self) -> None:
        """What belongs to the files as a whole. An image moves with its scan, or else with all of its file's."""
        root = self.file.root()
        for path, scans in self._copied.items():
            with opened(path) as source:
                old, lost = source.root(), list[str]()
                for key, node in root_extras(old):
                    lost.append(key) if root.isDefined(key) else tree.copy_into(root, key, node, self.file)
                others = {each["guid"].value() for _, each in tree.children(old["data3D"]) if each.isDefined("guid")}
                for _, image in tree.children(old["images2D"]) if old.isDefined("images2D") else ():
                    owner = image["associatedData3DGuid"].value() if image.isDefined("associatedData3DGuid") else "-"
                    if (owner in scans or owner not in others) and not self._copy_image(image, scans, owner):
                        lost.append(
                            f"the image {image['name'].value() if image.isDefined('name') else image.elementName()}"
                        )
            if lost:
                self.outlet.notes.append(f"{path}: not carried over, since they belong to no one scan: {listing(lost)}")

    def _copy_image(self, image: Any, scans: Mapping[str, tuple[str, Transform, Moved]], owner: str) -> bool:
        from pye57 import libe57

        own: dict[str, Any] = {"associatedData3DGuid": scans[owner][0]} if owner in scans else {}
        kinds = {key for key, _ in tree.children(image) if key.endswith("Representation")}
        if (pose := tree.pose_in(image)) is not None or kinds - _ONLY_TO_LOOK_AT:
            followed = [scans[owner]] if owner in scans else scans.values()
            poses = [_image_pose(pose or Transform.identity(), before, moved) for _, before, moved in followed]
            if not all(np.allclose(each.matrix, poses[0].matrix, rtol=0, atol=1e-6) for each in poses):
                return False
            own["pose"] = tree.pose_entry(poses[0])
        self.file.root()["images2D"].append(new := tree.filled(libe57.StructureNode(self.file), own, self.file))
        for key, node in tree.children(image):
            if key not in own:
                tree.copy_into(new, key, node, self.file)
        return True


def _states_for(fields: Mapping[str, Any]) -> list[str]:
    return [state for state, axes in zip(STATES, (CARTESIAN, SPHERICAL), strict=True) if axes[0] in fields]


def _image_pose(pose: Transform, scan_before: Transform, moved: Moved) -> Transform:
    local = scan_before.inverse() @ pose
    place = moved.change(Cloud(local.translation[None])).xyz[0] if moved.change else local.translation
    return moved.pose @ Transform.from_parts(nearest_rotation(local.linear), place)


def _changed(columns: Mapping[str, NDArray], chunk: Cloud, is_valid: NDArray) -> dict[str, NDArray]:
    """A cell without a range keeps what it had."""
    changed = dict(zip(CARTESIAN, chunk.xyz.T, strict=True))
    if chunk.normals is not None and _NORMALS[0] in columns:
        changed |= dict(zip(_NORMALS, chunk.normals.T, strict=True))
    if is_valid.all():
        return changed
    whole = {name: np.array(columns.get(name, np.zeros(len(is_valid)))) for name in changed}
    for name, values in changed.items():
        whole[name][is_valid] = values
    return whole
