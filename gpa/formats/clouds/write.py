"""Writing one output file from one or more placed scans. Whatever cannot be carried over is noted."""

from dataclasses import dataclass, replace

import numpy as np

from gpa.errors import listing
from gpa.formats.clouds.crs import crs_name, stored_crs
from gpa.formats.clouds.stream import Export, Outlet
from gpa.formats.files import written_whole
from gpa.formats.registry import CloudFormat, delivery_to, output_format
from gpa.geometry.arrays import Floats
from gpa.geometry.crs import Crs
from gpa.geometry.delivery import Delivery
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES


@dataclass(frozen=True)
class Exported:
    file: str
    scans: list[str]
    points: int
    notes: list[str]
    samples: dict[str, Floats]  # in the adjustment's frame
    scan_field: str | None  # the field of a merged cloud that holds each point's scan


def export(job: Export) -> Exported:
    form, notes = output_format(job.path), [note for placed in job.scans for note in placed.scan.notes]
    outlet = Outlet(replace(job, delivery=_labelled(job, form, notes)), form.family, notes)
    assert form.write is not None
    if job.offset is not None and not form.writes_whole:
        notes.append(f"the offset is for PLY and PCD, and has no effect on {job.path.suffix}")
    with written_whole(job.path) as partial:
        form.write(outlet, partial)
    streams, names = list(outlet.streams.values()), [placed.name for placed in job.scans]
    for placed in job.scans:
        if lost := [each for each in placed.scan.extras if each not in outlet.kept.get(placed.name, ())]:
            notes.append(f"{placed.scan.path}: not carried over into {job.path.suffix}: {listing(lost, 40)}")
    if not form.holds_scans:  # whose boxes are local
        notes += outlet.job.delivery.doubts_about(np.array([streams[0].summary.low, streams[0].summary.high]))
    points, scan_field = sum(outlet.written.values()), streams[0].scan_field if streams else None
    return Exported(job.path.name, names, points, list(dict.fromkeys(notes)), outlet.samples, scan_field)


def crs_that_still_holds(job: Export) -> Crs | None:
    """The one that all the scans are stored in, if none of them moves."""
    is_unmoved = all(placed.transform == (placed.scan.pose_in_metres or Transform.identity()) for placed in job.scans)
    own = {placed.scan.crs for placed in job.scans}
    if not (job.may_keep_stored_crs and is_unmoved and job.delivery.grid.is_the_frame and len(own) == 1):
        return None
    return crs if (crs := stored_crs(own.pop())) is not None and not crs.is_geographic else None


def _labelled(job: Export, form: CloudFormat, notes: list[str]) -> Delivery:
    """With the CRS that was asked for; or with the files' own in the delivered unit, but only if no point moves."""
    delivery, suffix = delivery_to(job.path, job.delivery), job.path.suffix
    if delivery.units != job.delivery.units:
        notes.append(f"{suffix} files are always in metres, so the clouds are not in {job.delivery.units}")
    if delivery.crs is None and form.holds_crs and (crs := crs_that_still_holds(job)) is not None:
        return replace(delivery, crs=crs.in_units(delivery.units))
    if delivery.crs is None:
        for scan in (placed.scan for placed in job.scans if placed.scan.crs):
            notes.append(f"{scan.path}: its CRS ({crs_name(scan.crs)}) is not carried over; give the output's with crs")
    elif not form.holds_crs:
        notes.append(f"{suffix} files hold no CRS, so {delivery.crs.name} is not written; LAS, LAZ and E57 do")
    for placed in job.scans if delivery.crs and delivery.grid.is_the_frame else ():
        is_as_stored = placed.transform == (placed.scan.pose_in_metres or Transform.identity())
        if (
            is_as_stored
            and delivery.crs
            and (crs := stored_crs(placed.scan.crs))
            and not crs.is_the_same_as(delivery.crs)
        ):
            notes.append(
                f"{placed.scan.path}: it is in {crs.name}, and is labelled {delivery.crs.name} but not reprojected"
            )
    if delivery.units != METRES and not form.may_be_table and not (form.holds_crs and delivery.crs):
        notes.append(f"the clouds are in {delivery.units}, which their {suffix} files do not state")
    return delivery
