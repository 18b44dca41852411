"""Writing one output file from one or more placed scans. Whatever cannot be carried over is noted."""

from contextlib import suppress
from dataclasses import dataclass

from gpa.errors import InputError
from gpa.formats.clouds.crs import crs_as_wkt, crs_name
from gpa.formats.clouds.stream import Export, Outlet
from gpa.formats.files import written_whole
from gpa.formats.registry import output_format
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform


@dataclass(frozen=True)
class Exported:
    file: str
    scans: list[str]
    points: int
    notes: list[str]
    samples: dict[str, Floats]  # in the world frame
    scan_field: str | None  # the field of a merged cloud that holds each point's scan


def export(job: Export) -> Exported:
    form, notes = output_format(job.path), [note for placed in job.scans for note in placed.scan.notes]
    outlet = Outlet(job, _crs(job, form.holds_crs, notes), notes)
    assert form.write is not None
    with written_whole(job.path) as partial:
        form.write(outlet, partial)
    streams, names = list(outlet.streams.values()), [placed.name for placed in job.scans]
    samples = {name: xyz for each in streams for name, xyz in each.samples.items()}
    points = sum(each.written for each in streams)
    return Exported(job.path.name, names, points, list(dict.fromkeys(notes)), samples, streams[0].scan_field)


def _crs(job: Export, holds_crs: bool, notes: list[str]) -> str | None:
    """The one that was asked for; or the files' own, but only if no point moves."""
    if job.crs is not None:
        if not holds_crs:
            notes.append(
                f"{job.path.suffix} files hold no CRS, so {crs_name(job.crs)} is not written; LAS, LAZ and E57 do"
            )
        return job.crs
    own = {placed.scan.crs for placed in job.scans}
    unmoved = all(placed.transform == (placed.scan.pose or Transform.identity()) for placed in job.scans)
    if holds_crs and unmoved and len(own) == 1 and (only := next(iter(own))) is not None:
        with suppress(InputError):
            return crs_as_wkt(only)
    for placed in job.scans:
        if placed.scan.crs is not None:
            remedy = "give the output's with crs"
            notes.append(f"{placed.scan.path}: its CRS ({crs_name(placed.scan.crs)}) is not carried over; {remedy}")
    return None
