"""What one pass over a cloud can tell: its box, and the range of each field."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from gpa.formats.clouds.cloud import COLOURS, Cloud
from gpa.geometry.arrays import Floats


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
        extent = min(self.low, other.low), max(self.high, other.high)
        traits = self.whole and other.whole, self.eight_bit and other.eight_bit, self.finite and other.finite
        return FieldRange(np.promote_types(self.dtype, other.dtype), *extent, *traits)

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
