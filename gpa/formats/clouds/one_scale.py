"""What must be settled for a whole job before any of its files is written: the scales of intensity and colour."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import or_
from typing import Any

from gpa.formats.clouds.cloud import COLOURS, StoredScan, usual_name
from gpa.formats.clouds.conversions import E57, LAS
from gpa.formats.clouds.meaning import UNIT, WORD, FieldRange, Range, usual_range
from gpa.formats.clouds.stream import Export, Placed
from gpa.formats.clouds.summary import Summary
from gpa.formats.registry import output_format

Map = Callable[[Callable[..., Any], list[tuple[Any, ...]]], list[Any]]
_CHUNKS_FOR_THE_DEPTH = 10


def one_by_one(function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
    return [function(*task) for task in tasks]


def on_one_scale(exports: Sequence[Export], map_tasks: Map = one_by_one) -> list[Export]:
    """A scan whose file states no range is read for it here, and its summary goes on to its writer."""
    family, scans = output_format(exports[0].path).family, {each.name: each for job in exports for each in job.scans}
    # Many programs write PTS and PTX on a scale of their own. One file that shows it speaks for the others.
    denied = {each.scan.path.suffix.lower() for each in scans.values() if each.scan.meaning.intensity is None}
    for name, each in scans.items():
        if each.scan.path.suffix.lower() in denied & {".pts", ".ptx"}:
            scans[name] = replace(each, scan=replace(each.scan, meaning=replace(each.scan.meaning, intensity=None)))
    stated = {each.scan.meaning.intensity for each in scans.values()}
    unknown = [each for each in scans.values() if each.scan.meaning.intensity is None]
    if unknown and (family in (LAS, E57) or len(stated) > 1):
        read = iter(map_tasks(_summary, [(each.scan,) for each in unknown if each.summary is None]))
        summaries = [each.summary or next(read) for each in unknown]
        found = {
            each.name: own for each, summary in zip(unknown, summaries, strict=True) if (own := _intensity(summary))
        }
        scale = _for_all(reduce(or_, found.values()), family == LAS or WORD in stated) if found else None
        for each, summary in zip(unknown, summaries, strict=True):
            meaning = replace(each.scan.meaning, intensity=scale if each.name in found else None)
            scans[each.name] = replace(each, scan=replace(each.scan, meaning=meaning), summary=summary)
    ranges = {each.scan.meaning.intensity for each in scans.values()} - {None}
    common = None if len(ranges) < 2 else WORD if WORD in ranges else UNIT
    shallow = _of_another_depth(list(scans.values()), map_tasks) if family == LAS else set()
    return [
        replace(
            job,
            scans=tuple(scans[each.name] for each in job.scans),
            intensity=common,
            may_copy_records=shallow.isdisjoint(each.name for each in job.scans),
        )
        for job in exports
    ]


def _summary(scan: StoredScan) -> Summary:
    return Summary.of(scan.chunks())


def _intensity(summary: Summary) -> FieldRange | None:
    return next((found for name, found in summary.fields.items() if usual_name(name) == "intensity"), None)


def _for_all(found: FieldRange, has_las: bool) -> Range:
    """Where the job reads or writes LAS, whole numbers that it can hold are taken to be its own."""
    return WORD if has_las and found.fits(*WORD) and found.high > 1 else usual_range(found.low, found.high)


def _of_another_depth(scans: list[Placed], map_tasks: Map) -> set[str]:
    """LAS files with 8-bit colour, against the specification, in a job where other scans will have 16 bits."""
    coloured = [
        each
        for each in scans
        if each.scan.las_header and COLOURS[0] in each.scan.las_header.point_format.dimension_names
    ]
    if len(scans) < 2 or not coloured:
        return set()
    highest = map_tasks(_highest_colour, [(each.scan,) for each in coloured])
    shallow = {each.name for each, value in zip(coloured, highest, strict=True) if 0 < value <= 255}
    return shallow if len(shallow) < len(scans) else set()


def _highest_colour(scan: StoredScan) -> int:
    highest = 0
    for chunk in islice(scan.chunks(), _CHUNKS_FOR_THE_DEPTH):
        if (highest := max(highest, *(int(chunk.fields[name].max()) for name in COLOURS))) > 255:
            break
    return highest
