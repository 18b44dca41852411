"""Writing one output file from one or more placed scans. Whatever cannot be carried over is noted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from gpa.errors import InputError
from gpa.formats.clouds.read import crs_name
from gpa.formats.clouds.stream import Placed, Stream
from gpa.formats.clouds.write_e57 import split_pose, write_e57
from gpa.formats.clouds.write_las import OutsideTheBox, same_records, write_las
from gpa.formats.clouds.write_records import write_streamed, write_text, write_with_open3d
from gpa.formats.files import written_whole
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform

OUTPUT_SUFFIXES = (".ply", ".pcd", ".las", ".laz", ".e57", ".xyz", ".txt", ".csv", ".asc")
_WITH_CRS = (".las", ".laz", ".e57")


@dataclass(frozen=True)
class Export:
    """One file to write. It holds no points, so it can be sent to a worker."""

    scans: tuple[Placed, ...]
    path: Path
    merge: bool = False
    voxel: float | None = None
    crs: str | None = None  # as WKT
    sample_size: int = 0  # about how many points of each scan to bring back


@dataclass(frozen=True)
class Exported:
    points: int
    notes: list[str]
    samples: dict[str, Floats]  # in the world frame
    scan_field: str | None  # the field of a merged cloud that holds each point's scan


def crs_as_wkt(text: str) -> str:
    import pyproj

    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"the CRS {text[:60]!r} is not known; give an EPSG code such as EPSG:25832, or WKT") from None
    if crs.is_geographic:
        raise InputError(f"the CRS {crs.name} is in degrees, not Cartesian; give a projected or geocentric one")
    return crs.to_wkt()


def export(job: Export) -> Exported:
    suffix = job.path.suffix.lower()
    if suffix not in OUTPUT_SUFFIXES:
        raise InputError(f"{job.path}: not a cloud format that is written; use one of {', '.join(OUTPUT_SUFFIXES)}")
    notes = [note for placed in job.scans for note in placed.scan.notes]
    crs = _crs(job, notes)
    streams: list[Stream] = []
    poses: dict[str, Transform] = {}

    def stream(scans: tuple[Placed, ...], **how: bool) -> Stream:
        streams.append(Stream(scans, notes, merge=job.merge, voxel=job.voxel, sample_size=job.sample_size, **how))
        return streams[-1]

    def posed_scans() -> Iterator[tuple[str, Transform, Stream]]:
        for placed in job.scans:
            poses[placed.name], local = split_pose(placed.transform)
            if local != Transform.identity():
                notes.append("E57 poses are rigid, so each scan's scale is applied to its local points")
            yield placed.name, poses[placed.name], stream((replace(placed, transform=local),))

    with written_whole(job.path) as partial:
        if suffix == ".e57":
            write_e57(
                [(job.path.stem, Transform.identity(), stream(job.scans))] if job.merge else posed_scans(), partial, crs
            )
        elif suffix in (".las", ".laz"):
            try:
                write_las(
                    stream(job.scans, from_headers=same_records([each.scan.las_header for each in job.scans])),
                    partial,
                    crs,
                )
            except OutsideTheBox:
                streams.clear()
                write_las(stream(job.scans), partial, crs)
        elif suffix not in (".ply", ".pcd"):
            write_text(stream(job.scans), partial)
        elif job.merge:
            write_streamed(stream(job.scans), partial)
        else:
            write_with_open3d(stream(job.scans, hold=True), partial)
    samples = {name: poses[name].apply(xyz) if poses else xyz for each in streams for name, xyz in each.samples.items()}
    return Exported(sum(each.written for each in streams), list(dict.fromkeys(notes)), samples, streams[0].scan_field)


def _crs(job: Export, notes: list[str]) -> str | None:
    """The one that was asked for; or the files' own, but only if no point moves."""
    holds_crs = job.path.suffix.lower() in _WITH_CRS
    if job.crs is not None:
        if not holds_crs:
            notes.append(
                f"{job.path.suffix} files hold no CRS, so {crs_name(job.crs)} is not written; LAS, LAZ and E57 do"
            )
        return job.crs
    own = {placed.scan.crs for placed in job.scans}
    unmoved = all(placed.transform == (placed.scan.pose or Transform.identity()) for placed in job.scans)
    if holds_crs and unmoved and len(own) == 1 and (only := next(iter(own))) is not None:
        try:
            return crs_as_wkt(only)
        except InputError:
            pass
    for placed in job.scans:
        if placed.scan.crs is not None:
            notes.append(
                f"{placed.scan.path}: its CRS ({crs_name(placed.scan.crs)}) is not carried over; "
                "give the output's with crs"
            )
    return None
