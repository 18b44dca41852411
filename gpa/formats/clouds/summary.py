"""What one pass over a cloud can tell: its box, and the range of each field."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from gpa.formats.clouds.cloud import COLOURS, Cloud
from gpa.formats.clouds.meaning import BYTE, UNIT, WORD, FieldRange, Meaning, Range
from gpa.geometry.arrays import Floats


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


def colour_ranges(summary: Summary, meaning: Meaning) -> tuple[Range, Range, Range] | None:
    """Where the file does not say, its values must. So too in LAS, since many such files hold 8-bit colour."""
    if not all(name in summary.fields for name in COLOURS):
        return None
    every = summary.fields["red"] | summary.fields["green"] | summary.fields["blue"]
    if meaning.colours or every.low < 0 or every.high > WORD[1]:
        return meaning.colours
    depth = UNIT if every.dtype.kind == "f" and every.high <= 1 else BYTE if every.high <= BYTE[1] else WORD
    return depth, depth, depth
