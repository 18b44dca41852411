"""Encoding E57 is slow, and one file has one writer. So a large one is written in parts, whose records are joined."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from gpa.errors import listing
from gpa.formats.clouds import e57_tree as tree
from gpa.formats.clouds.e57 import opened, root_extras
from gpa.formats.clouds.e57_pages import Records, fill_with_records, movable_records
from gpa.formats.clouds.stream import Export
from gpa.formats.clouds.write import Exported, crs_that_still_holds
from gpa.formats.clouds.write_e57 import created, is_only_posed
from gpa.formats.files import PARTIAL, written_whole

_WORTH_PARTS = 5_000_000  # points; fewer are encoded in a second or two
_LISTS = ("data3D", "images2D")


def in_parts(job: Export) -> list[Export]:
    """One for each input file, which keeps its images with it. Empty where that gains nothing or changes the order."""
    by_file = [tuple(scans) for _, scans in groupby(job.scans, lambda placed: placed.scan.path)]
    is_quick = sum(each.points for each in job.scans) <= _WORTH_PARTS or all(
        is_only_posed(job, each) for each in job.scans
    )
    if job.merge or is_quick or not 1 < len(by_file) == len({each.scan.path for each in job.scans}):
        return []
    job = replace(job, may_keep_stored_crs=crs_that_still_holds(job) is not None)
    return [
        replace(job, scans=scans, path=job.path.with_name(f"{PARTIAL}{number}{job.path.suffix}"))
        for number, scans in enumerate(by_file)
    ]


def join(path: Path, parts: Sequence[Export], exported: Sequence[Exported]) -> Exported:
    notes, to_fill = [note for each in exported for note in each.notes], dict[int, tuple[Path, Records]]()
    with written_whole(path) as partial:
        with created(partial) as file:
            for part in parts:
                if lost := _append(file, part.path, to_fill):
                    source = part.scans[0].scan.path
                    notes.append(f"{source}: not carried over, since they belong to no one scan: {listing(lost)}")
        fill_with_records(partial, to_fill)
    names, points = [name for each in exported for name in each.scans], sum(each.points for each in exported)
    samples = {name: xyz for each in exported for name, xyz in each.samples.items()}
    return Exported(path.name, names, points, list(dict.fromkeys(notes)), samples, None)


def _append(file: Any, path: Path, to_fill: dict[int, tuple[Path, Records]]) -> list[str]:
    """All of a part but its records. Returns what an earlier part has said already of the whole file."""
    from pye57 import libe57

    with opened(path) as source:
        tree.declare_extensions(file, source)
        root, old = file.root(), source.root()
        lost = [key for key, _ in root_extras(old) if root.isDefined(key)]
        for key, node in tree.children(old):
            if not root.isDefined(key):
                root.set(key, libe57.VectorNode(file, True)) if key in _LISTS else tree.copy_into(root, key, node, file)
        for index, (_, scan) in enumerate(tree.children(old["data3D"])):
            root["data3D"].append(new := libe57.StructureNode(file))
            for key, node in tree.children(scan):
                if key == "points" and (records := movable_records(path, index)):
                    new.set(key, tree.records_like(node, file))
                    to_fill[len(root["data3D"]) - 1] = path, records
                else:
                    tree.copy_into(new, key, node, file)
        for key, image in tree.children(old["images2D"]):
            tree.copy_into(root["images2D"], key, image, file)
    return lost
