"""Opening a cloud file of any format, and what one pass over it can tell."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpa.errors import InputError
from gpa.formats.clouds.cloud import COLOURS, Cloud, StoredScan
from gpa.formats.clouds.e57 import open_e57
from gpa.formats.clouds.las import open_las
from gpa.formats.clouds.pcd import open_pcd
from gpa.formats.clouds.ply import open_ply
from gpa.formats.clouds.text import open_pts, open_ptx, open_text
from gpa.formats.files import size_of
from gpa.geometry.arrays import Floats

TEXT_SUFFIXES = (".xyz", ".txt", ".csv", ".asc", ".xyzn", ".xyzrgb", ".xyzi")
_OPENERS = {
    ".e57": open_e57,
    ".las": open_las,
    ".laz": open_las,
    ".ply": open_ply,
    ".pcd": open_pcd,
    ".pts": open_pts,
    ".ptx": open_ptx,
    **dict.fromkeys(TEXT_SUFFIXES, open_text),
}
CLOUD_SUFFIXES = tuple(_OPENERS)


def open_scans(path: Path) -> list[StoredScan]:
    """The file's scans. Its length is checked against its header; no points are held."""
    size = size_of(path)
    if path.suffix.lower() not in _OPENERS:
        raise InputError(f"{path}: not a cloud format that is read; export it as one of {', '.join(CLOUD_SUFFIXES)}")
    return _OPENERS[path.suffix.lower()](path, size) if size else []


def crs_name(crs: str) -> str:
    import pyproj

    try:
        return pyproj.CRS(crs).name
    except pyproj.exceptions.CRSError:
        return crs[:80]


def require_cartesian(scan: StoredScan) -> None:
    # E57 coordinates are metres whatever its metadata says.
    if scan.crs is not None and scan.las_header is not None and scan.crs.startswith("GEOG"):
        raise InputError(
            f"{scan.path}: its coordinates are degrees ({crs_name(scan.crs)}), not Cartesian; "
            "reproject it, to UTM for example"
        )


@dataclass(frozen=True)
class FieldRange:
    dtype: np.dtype
    low: float
    high: float
    whole: bool  # every value is a whole number
    eight_bit: bool = False  # the values could be 8-bit colour, spread over 16 bits or over 0..1
    finite: bool = True

    @classmethod
    def of(cls, values: np.ndarray) -> "FieldRange":
        whole = values.dtype.kind != "f" or bool((values == np.floor(values)).all() and np.isfinite(values).all())
        finite = values if whole else values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
        if low < 0 or high > 65535:
            eight_bit = False
        elif values.dtype.kind == "f" and high <= 1:
            eight_bit = bool((np.abs(finite * 255 - np.rint(finite * 255)) < 0.01).all())
        else:
            eight_bit = values.itemsize > 1 and not ((finite % 257).any() and (finite % 256).any())
        return cls(values.dtype, low, high, whole, eight_bit, len(finite) == len(values))

    def __or__(self, other: "FieldRange") -> "FieldRange":
        return FieldRange(
            np.promote_types(self.dtype, other.dtype),
            min(self.low, other.low),
            max(self.high, other.high),
            self.whole and other.whole,
            self.eight_bit and other.eight_bit,
            self.finite and other.finite,
        )

    def fits(self, low: float, high: float) -> bool:
        return self.whole and low <= self.low and self.high <= high


@dataclass
class Summary:
    points: int = 0
    low: Floats = field(default_factory=lambda: np.full(3, np.inf))
    high: Floats = field(default_factory=lambda: np.full(3, -np.inf))
    fields: dict[str, FieldRange] = field(default_factory=dict)
    has_normals: bool = False

    @classmethod
    def of(cls, chunks: Iterable[Cloud]) -> "Summary":
        summary = cls()
        for chunk in chunks:
            ranges = {name: FieldRange.of(values) for name, values in chunk.fields.items()}
            low, high = (np.array([extreme(axis) for axis in chunk.xyz.T]) for extreme in (np.min, np.max))
            summary.include(cls(len(chunk), low, high, ranges, chunk.normals is not None))
        return summary

    def include(self, other: "Summary") -> None:
        self.points += other.points
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        self.has_normals |= other.has_normals
        for name, found in other.fields.items():
            self.fields[name] = self.fields.get(name, found) | found


def colour_gain(summary: Summary) -> int | None:
    """What brings a scan's colour to 16 bits. Its values tell, since many LAS files hold 8-bit colour."""
    if not all(name in summary.fields for name in COLOURS):
        return None
    every = summary.fields["red"] | summary.fields["green"] | summary.fields["blue"]
    if every.low < 0 or every.high > 65535:
        return None
    return 65535 if every.dtype.kind == "f" and every.high <= 1 else 257 if every.high <= 255 else 1


def scan_names(scans: list[StoredScan]) -> list[str]:
    """A file's stem for its only scan. Several keep their stored names if these differ, or else are numbered."""
    if len(scans) == 1:
        return [scans[0].path.stem]
    stored = [scan.name for scan in scans if scan.name]
    return stored if len(set(stored)) == len(scans) else [f"{scan.path.stem}_{scan.index + 1}" for scan in scans]
