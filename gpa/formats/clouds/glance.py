"""What one reading of a scan shows that its export needs, so that records which are only copied need no second."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpa.formats.clouds.cloud import MARKED_INVALID, Cloud, NoReturns, StoredScan
from gpa.geometry.arrays import Floats


@dataclass(frozen=True)
class Glance:
    valid: int
    has_unmarked: bool  # whether any point is invalid though the file does not say so
    sample: Floats  # as stored


def sample_stride(points: int, sample_size: int) -> int:
    """Odd, so that it does not keep to a few rows of a grid."""
    return max(points // max(sample_size, 1), 1) | 1


class Watched:
    """`scan` reads like the given one. Once it has been read through, there is a `glance`."""

    def __init__(self, scan: StoredScan, sample_size: int) -> None:
        self._read, self._stride = scan.read, sample_stride(scan.records or 0, sample_size)
        self.scan = replace(scan, read=self._watching)
        self.glance: Glance | None = None

    def _watching(self) -> Iterator[Cloud]:
        no_returns, valid, has_unmarked, parts = NoReturns(), 0, False, list[Floats]([np.zeros((0, 3))])
        for chunk in self._read():
            rows = np.flatnonzero(is_valid := no_returns.valid(chunk.xyz))
            has_unmarked |= len(rows) < len(chunk) and bool((chunk.xyz[~is_valid, 0] != MARKED_INVALID).any())
            parts.append(chunk.xyz[rows[:: self._stride]])
            valid += len(rows)
            yield chunk
        self.glance = Glance(valid, has_unmarked, np.concatenate(parts))


def glance_at(scan: StoredScan, sample_size: int) -> Glance | None:
    for _ in (watched := Watched(scan, sample_size)).scan.read():
        pass
    return watched.glance
