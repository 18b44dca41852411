"""The points on their way out: moved, merged, thinned, and with one set of fields."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import COLOURS, Cloud, StoredScan
from gpa.formats.clouds.summary import FieldRange, Summary, colour_gain
from gpa.geometry.arrays import Floats, squared
from gpa.geometry.delivery import Delivery
from gpa.geometry.grids import EARTH_RADIUS
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES
from gpa.geometry.voxels import VoxelFilter

SCAN_FIELD = "scan"


@dataclass(frozen=True)
class Placed:
    name: str
    scan: StoredScan
    transform: Transform  # into the frame, for the stored points once they are in metres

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


@dataclass(frozen=True)
class Outlet:
    """What a writer draws its points from."""

    job: Export
    notes: list[str]
    streams: dict[str, "Stream"] = field(default_factory=dict)  # by their first scan; a second try replaces the first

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
        self.streams[scans[0].name] = Stream(
            replace(self.job, scans=tuple(scans)), self.notes, hold, from_headers, then
        )
        return self.streams[scans[0].name]


def empty_cloud(scan: StoredScan) -> InputError:
    return InputError(f"{scan.path}: the cloud is empty (it has no valid point); export it again, or leave it out")


class Stream:
    """Colour is given as 16 bits, whatever it was stored as, except where LAS records pass straight into LAS."""

    def __init__(self, job: Export, notes: list[str], hold: bool, from_headers: bool, then: Transform | None) -> None:
        """With `hold` each scan is read once and kept; with `from_headers` LAS headers stand in for a first pass."""
        scans = job.scans
        self.scans, self.notes, self.voxel, self.from_headers = scans, notes, job.voxel, from_headers
        self.delivery, self._then = job.delivery, then
        self.samples: dict[str, Floats] = {}  # in the frame
        self.written = 0
        self._sample_size = job.sample_size
        self._held = [list(placed.scan.chunks(notes)) for placed in scans] if hold else None
        self._own = [self._summarised(index) for index in range(len(scans))]
        self._colour_gains = [None if from_headers else colour_gain(own) for own in self._own]
        self.summary = Summary()
        for placed, own, gain in zip(scans, self._own, self._colour_gains, strict=True):
            if not own.points:
                raise empty_cloud(placed.scan)
            colours = {} if gain is None else {name: _as_16_bits(own.fields[name], gain) for name in COLOURS}
            low, high = self._box(placed, own)
            self.summary.include(replace(own, low=low, high=high, fields=own.fields | colours))
        self._fill_gaps()
        self.scan_field = None
        if job.merge:
            self.scan_field = SCAN_FIELD
            while self.scan_field in self.summary.fields:
                self.scan_field = f"merged_{self.scan_field}"
            kind = np.dtype("u2" if len(scans) <= 1 << 16 else "i4")
            self.summary.fields[self.scan_field] = FieldRange(kind, 0, len(scans) - 1, True)

    @property
    def has_colour(self) -> bool:
        return any(gain is not None for gain in self._colour_gains)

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
        scan = self.scans[index].scan
        if not self.from_headers:
            return Summary.of(self._held[index] if self._held else scan.chunks())
        header = scan.las_header
        first = next(scan.chunks(), Cloud(np.zeros((0, 3))))
        low, high = np.sort(np.nan_to_num([header.mins, header.maxs]), axis=0)
        return Summary(header.point_count, low, high, {}, first.normals is not None)

    def _fill_gaps(self) -> None:
        for placed, own in zip(self.scans, self._own, strict=True):
            missing = [name for name in self.summary.fields if name not in own.fields]
            for name in missing:
                self.summary.fields[name] |= replace(self.summary.fields[name], low=0, high=0)
            if missing := missing + ["normals"] * (self.summary.has_normals and not own.has_normals):
                self.notes.append(
                    f"{placed.scan.path}: has no {listing(missing)}, which the merged cloud holds as zero for it"
                )

    def chunks(self) -> Iterator[Cloud]:
        voxels = None if self.voxel is None else VoxelFilter(self.voxel)
        self.written = 0
        for index, placed in enumerate(self.scans):
            stride = max(self._own[index].points // max(self._sample_size, 1), 1) | 1
            sample = []
            for chunk in self._held[index] if self._held else placed.scan.chunks(self.notes):
                if self._sample_size:
                    sample.append(chunk.xyz[::stride].copy())
                if self._sample_size and self.delivery.linear_map is None:  # where a matrix will err most
                    sample.append(chunk.xyz[[np.argmax(squared(chunk.xyz - np.median(sample[0][:99], axis=0)))]])
                if voxels is not None:
                    chunk = chunk.only(voxels.new(placed.from_file.apply(chunk.xyz)))
                if len(chunk):
                    self.written += len(chunk)
                    yield self._uniform(self._delivered(chunk, placed), index)
            if sample:
                self.samples[placed.name] = placed.from_file.apply(np.concatenate(sample))

    def _uniform(self, chunk: Cloud, index: int) -> Cloud:
        added: dict[str, NDArray] = {}
        if self.scan_field is not None:
            added[self.scan_field] = np.full(len(chunk), index, self.summary.fields[self.scan_field].dtype)
        if (gain := self._colour_gains[index]) is not None:
            for name in COLOURS:
                added[name] = np.clip(np.rint(np.nan_to_num(chunk.fields[name]) * float(gain)), 0, 65535).astype("u2")
        for name, found in self.summary.fields.items():
            if name not in added:
                values = chunk.fields[name] if name in chunk.fields else np.zeros(len(chunk), found.dtype)
                added[name] = values.astype(found.dtype, copy=False)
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

    def eight_bit_chunks(self) -> Iterator[Cloud]:
        wanted = self.eight_bit_fields()
        for chunk in self.chunks():
            fields = dict(chunk.fields)
            for name in COLOURS if self.has_colour else ():
                fields |= {f"{name}_16": fields[name], name: (fields[name] >> 8).astype("u1")}
            yield replace(chunk, fields={name: fields[name] for name in wanted})


def _as_16_bits(found: FieldRange, gain: int) -> FieldRange:
    return FieldRange(np.dtype("u2"), 0, 65535, True, found.whole if gain == 257 else found.eight_bit)
