"""What one reading of a scan shows that its export needs, so that the export reads it only once more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpa.formats.clouds.cloud import MARKED_INVALID, Cloud, NoReturns, StoredScan
from gpa.formats.clouds.summary import Summary
from gpa.geometry.arrays import Floats


@dataclass(frozen=True)
class Glance:
    summary: Summary  # of the valid points
    has_unmarked: bool  # whether any point is invalid though the file does not say so
    sample: Floats  # as stored; only of an E57 scan, whose records may be copied without being decoded


def sample_stride(points: int, sample_size: int) -> int:
    """Odd, so that it does not keep to a few rows of a grid."""
    return max(points // max(sample_size, 1), 1) | 1


class Watched:
    """`scan` reads like the given one. Once it has been read through, there is a `glance`."""

    def __init__(self, scan: StoredScan, sample_size: int) -> None:
        self._read, self._stride = scan.read, sample_stride(scan.records or 0, sample_size)
        self._is_sampled = scan.is_e57
        self.scan = replace(scan, read=self._watching)
        self.glance: Glance | None = None

    def _watching(self) -> Iterator[Cloud]:
        no_returns, summary, has_unmarked, parts = NoReturns(), Summary(), False, list[Floats]([np.zeros((0, 3))])
        for chunk in self._read():
            points = chunk.only(is_valid := no_returns.valid(chunk.xyz))
            has_unmarked |= len(points) < len(chunk) and bool((chunk.xyz[~is_valid, 0] != MARKED_INVALID).any())
            if len(points):
                summary.include(Summary.of([points]))
            if self._is_sampled:
                parts.append(points.xyz[:: self._stride].copy())
            yield chunk
        self.glance = Glance(summary, has_unmarked, np.concatenate(parts))


def glance_at(scan: StoredScan, sample_size: int) -> Glance | None:
    for _ in (watched := Watched(scan, sample_size)).scan.read():
        pass
    return watched.glance
