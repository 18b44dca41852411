"""The points on their way out: moved, merged, thinned, and with one set of fields."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import COLOURS, Cloud, NoReturns, StoredScan
from gpa.formats.clouds.conversions import LAS, Conventions
from gpa.formats.clouds.glance import Glance, sample_stride
from gpa.formats.clouds.meaning import FieldRange, Range
from gpa.formats.clouds.summary import Summary
from gpa.geometry.arrays import Floats, squared
from gpa.geometry.delivery import Delivery
from gpa.geometry.grids import EARTH_RADIUS
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES
from gpa.geometry.voxels import VoxelFilter

SCAN_FIELD, IS_VALID = "scan", "is valid"
_AT_LEAST_ONE = ("return_number", "number_of_returns")


@dataclass(frozen=True)
class Placed:
    name: str
    scan: StoredScan
    transform: Transform  # into the frame, for the stored points once they are in metres
    summary: Summary | None = None  # if it has been read already
    glance: Glance | None = None  # likewise

    @property
    def points(self) -> int:
        """Zero where only reading would tell."""
        return self.summary.points if self.summary else self.scan.records or 0

    @property
    def from_file(self) -> Transform:
        return self.transform @ (self.scan.units or METRES).to_metres


@dataclass(frozen=True)
class Export:
    """One file to write. It holds no points, so it can be sent to a worker."""

    scans: tuple[Placed, ...]
    path: Path
    merge: bool = False
    voxel: float | None = None
    delivery: Delivery = field(default_factory=Delivery)
    sample_size: int = 0  # about how many points of each scan to bring back
    intensity: Range | None = None  # the job's scale, where its scans have different ones
    may_copy_records: bool = True
    offset: tuple[float, float, float] | None = None  # PLY and PCD are then float32 about it
    keeps_stored_names: bool = False
    may_keep_stored_crs: bool = True  # not in a part of a file whose other scans have another


@dataclass(frozen=True)
class Outlet:
    """What a writer draws its points from, and where it says what it has written. All is by scan."""

    job: Export
    family: str
    notes: list[str]
    streams: dict[str, "Stream"] = field(default_factory=dict)  # by their first scan; a second try replaces the first
    written: dict[str, int] = field(default_factory=dict)
    samples: dict[str, Floats] = field(default_factory=dict)  # in the frame
    kept: dict[str, set[str]] = field(default_factory=dict)  # which of a scan's extras; the others are reported

    def stream(
        self,
        scans: Sequence[Placed] = (),
        *,
        hold: bool = False,
        from_headers: bool = False,
        then: Transform | None = None,
    ) -> "Stream":
        """`then` moves the delivered points once more."""
        scans = scans or self.job.scans
        self.streams[scans[0].name] = Stream(self, tuple(scans), hold, from_headers, then)
        return self.streams[scans[0].name]


class Sampler:
    """An even sample of a scan as it goes by."""

    def __init__(self, job: Export, placed: Placed, points: int) -> None:
        self._job, self._placed, self._parts = job, placed, list[Floats]()
        self._stride = sample_stride(points, job.sample_size)

    def take(self, chunk: Cloud) -> None:
        if self._job.sample_size and len(chunk):
            self._parts.append(chunk.xyz[:: self._stride].copy())
            if self._job.delivery.linear_map is None:  # where a matrix will err most
                self._parts.append(chunk.xyz[[np.argmax(squared(chunk.xyz - np.median(self._parts[0][:99], axis=0)))]])

    @property
    def samples(self) -> dict[str, Floats]:
        return {self._placed.name: self._placed.from_file.apply(np.concatenate(self._parts))} if self._parts else {}


def empty_cloud(scan: StoredScan) -> InputError:
    return InputError(f"{scan.path}: the cloud is empty (it has no valid point); export it again, or leave it out")


class Stream:
    """Colour is given as 16 bits, whatever it was stored as, except where LAS records pass straight into LAS."""

    def __init__(
        self, outlet: Outlet, scans: tuple[Placed, ...], hold: bool, from_headers: bool, then: Transform | None
    ) -> None:
        """With `hold` each scan is read once and kept; with `from_headers` LAS headers stand in for a first pass."""
        job, notes, self._outlet = outlet.job, outlet.notes, outlet
        self.scans, self.notes, self.voxel, self.from_headers = scans, notes, job.voxel, from_headers
        self.delivery, self._then = job.delivery, then
        self._held = [list(self._read(placed, notes)) for placed in scans] if hold else None
        self._own = [self._summarised(index) for index in range(len(scans))]
        self.conventions = Conventions.of(outlet.family, job.intensity, [each.scan for each in scans], self._own)
        self._plans, self.summary, self.has_colour = [], Summary(), False
        for placed, own in zip(scans, self._own, strict=True):
            if not own.points:
                raise empty_cloud(placed.scan)
            self._plans.append(plan := self.conventions.conversions(placed.scan, own, notes))
            self.has_colour |= COLOURS[0] in plan and plan[COLOURS[0]].dtype is not None
            low, high = self._box(placed, own)
            fields = {name: each.of_range(own.fields[each.source]) for name, each in plan.items()}
            self.summary.include(replace(own, low=low, high=high, fields=fields))
        self._fill_gaps()
        self.scan_field = None
        if job.merge:
            self.scan_field = SCAN_FIELD
            while self.scan_field in self.summary.fields:
                self.scan_field = f"merged_{self.scan_field}"
            kind = np.dtype("u2" if len(scans) <= 1 << 16 else "i4")
            self.summary.fields[self.scan_field] = FieldRange(kind, 0, len(scans) - 1, True)

    @property
    def written(self) -> int:
        return sum(self._outlet.written[placed.name] for placed in self.scans)

    def _read(self, placed: Placed, notes: list[str] | None = None) -> Iterator[Cloud]:
        # A withheld point must not stand for a voxel.
        return placed.scan.chunks(notes, with_withheld=self._outlet.family == LAS and self.voxel is None)

    def _box(self, placed: Placed, own: Summary) -> tuple[Floats, Floats]:
        corners = np.array(list(product(*zip(own.low, own.high, strict=True))))
        delivered, bulge = self._delivered(Cloud(corners), placed).xyz, np.zeros(3)
        if self.delivery.linear_map is None:
            bulge += (
                squared(np.ptp(placed.from_file.apply(corners), axis=0)) / EARTH_RADIUS / self.delivery.metres_per_unit
            )
        return delivered.min(axis=0) - bulge, delivered.max(axis=0) + bulge

    def _delivered(self, chunk: Cloud, placed: Placed) -> Cloud:
        chunk = chunk.delivered(self.delivery, placed.transform, placed.scan.units or METRES)
        return chunk if self._then is None else chunk.moved(self._then)

    def _summarised(self, index: int) -> Summary:
        placed = self.scans[index]
        if not self.from_headers:
            return placed.summary or Summary.of(self._held[index] if self._held else self._read(placed))
        header = placed.scan.las_header
        first = next(self._read(placed), Cloud(np.zeros((0, 3))))
        low, high = np.sort(np.nan_to_num([header.mins, header.maxs]), axis=0)
        return Summary(header.point_count, low, high, {}, first.normals is not None)

    def _fill_gaps(self) -> None:
        for placed, own, plan in zip(self.scans, self._own, self._plans, strict=True):
            missing = [name for name in self.summary.fields if name not in plan]
            for name in missing:
                self.summary.fields[name] |= replace(self.summary.fields[name], low=0, high=int(name in _AT_LEAST_ONE))
            missing = [name for name in missing if name not in _AT_LEAST_ONE]
            if missing := missing + ["normals"] * (self.summary.has_normals and not own.has_normals):
                self.notes.append(
                    f"{placed.scan.path}: has no {listing(missing)}, which the merged cloud holds as zero for it"
                )

    def chunks(self, *, with_empty_cells: bool = False) -> Iterator[Cloud]:
        """With the empty cells of a grid, the field IS_VALID tells them from the points."""
        voxels, written = None if self.voxel is None else VoxelFilter(self.voxel), self._outlet.written
        for index, placed in enumerate(self.scans):
            sampler, written[placed.name] = Sampler(self._outlet.job, placed, self._own[index].points), 0
            chunks = _cells(placed.scan) if with_empty_cells else self._read(placed, self.notes)
            for chunk in self._held[index] if self._held else chunks:
                sampler.take(points := chunk.only(chunk.fields[IS_VALID]) if with_empty_cells else chunk)
                if voxels is not None:
                    points = chunk = chunk.only(voxels.new(placed.from_file.apply(chunk.xyz)))
                if len(chunk):
                    written[placed.name] += len(points)
                    yield self._uniform(self._delivered(chunk, placed), index)
            self._outlet.samples.update(sampler.samples)

    def _uniform(self, chunk: Cloud, index: int) -> Cloud:
        added: dict[str, NDArray] = {}
        for name, found in self.summary.fields.items():
            if name == self.scan_field:
                added[name] = np.full(len(chunk), index, found.dtype)
            elif conversion := self._plans[index].get(name):
                added[name] = conversion.of(chunk.fields).astype(found.dtype, copy=False)
            else:
                added[name] = np.full(len(chunk), name in _AT_LEAST_ONE, found.dtype)
        normals = np.zeros((len(chunk), 3)) if chunk.normals is None and self.summary.has_normals else chunk.normals
        return replace(chunk, fields=ChainMap(added, chunk.fields), normals=normals)  # type: ignore[arg-type]

    def eight_bit_fields(self) -> dict[str, FieldRange]:
        """The fields for a format whose colour has 8 bits. Finer colour goes into three more fields."""
        fields = dict(self.summary.fields)
        if self.has_colour:
            if not all(fields[name].eight_bit for name in COLOURS):
                fields |= {f"{name}_16": fields[name] for name in COLOURS}
            fields |= dict.fromkeys(COLOURS, FieldRange(np.dtype("u1"), 0, 255, True))
        return fields

    def eight_bit_chunks(self, *, with_empty_cells: bool = False) -> Iterator[Cloud]:
        wanted = [*self.eight_bit_fields(), *[IS_VALID] * with_empty_cells]
        for chunk in self.chunks(with_empty_cells=with_empty_cells):
            fields = {name: chunk.fields[name] for name in wanted if name in chunk.fields}
            for name in COLOURS if self.has_colour else ():
                fields |= {f"{name}_16": fields[name], name: (fields[name] >> 8).astype("u1")}
            yield replace(chunk, fields={name: fields[name] for name in wanted})


def _cells(scan: StoredScan) -> Iterator[Cloud]:
    no_returns = NoReturns()
    for chunk in scan.read():
        valid = no_returns.valid(chunk.xyz)
        yield replace(chunk, xyz=np.where(valid[:, None], chunk.xyz, 0.0), fields={**chunk.fields, IS_VALID: valid})
