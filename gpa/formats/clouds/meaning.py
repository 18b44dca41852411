"""What a scan's fields mean, and how they are converted so that one value means one thing throughout a job."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Range = tuple[float, float]
UNIT, BYTE, LEICA, WORD = (0.0, 1.0), (0.0, 255.0), (-2048.0, 2047.0), (0.0, 65535.0)
ADJUSTED_GPS_TIME = 1e9  # what LAS takes off the seconds since the GPS epoch


@dataclass(frozen=True)
class Meaning:
    """From the file's header or its format. None where neither says."""

    intensity: Range | None = None
    colours: tuple[Range, Range, Range] | None = None
    time_origin: float | None = None  # in seconds since the GPS epoch
    grid: tuple[int, int] | None = None  # rows and columns, which `row_index` and `column_index` count from 0


def range_of_type(dtype: np.dtype) -> Range | None:
    return {"u1": BYTE, "u2": WORD}.get(dtype.str[1:])


def usual_range(low: float, high: float) -> Range:
    """For values whose file does not say: the narrowest scale in use that holds them all."""
    own = (min(low, 0.0), high) if high > min(low, 0.0) else (low, low + 1.0)
    return next((each for each in (UNIT, BYTE, LEICA, WORD) if _holds(each, low, high)), own)


def _holds(scale: Range, low: float, high: float) -> bool:
    return scale[0] <= low and high <= scale[1] and (scale != LEICA or low < 0)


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

    @property
    def is_zero(self) -> bool:
        return self.finite and self.low == self.high == 0


@dataclass(frozen=True)
class Conversion:
    """A field of the output, as gain × a field of the input + offset. Whole types are rounded and clipped."""

    source: str
    gain: float = 1.0
    offset: float = 0.0
    dtype: str | None = None  # None: as it is

    @classmethod
    def between(cls, source: str, own: Range, wanted: Range, dtype: str) -> "Conversion":
        gain = (wanted[1] - wanted[0]) / (own[1] - own[0])
        return cls(source, gain, wanted[0] - gain * own[0], dtype)

    def of(self, fields: Mapping[str, NDArray]) -> NDArray:
        values = fields[self.source]
        if self.dtype is None or (values.dtype == self.dtype and (self.gain, self.offset) == (1, 0)):
            return values
        values = values * np.float64(self.gain) + self.offset
        if np.dtype(self.dtype).kind != "f":
            values = np.clip(np.rint(np.nan_to_num(values)), 0, np.iinfo(self.dtype).max)
        return values.astype(self.dtype)

    def of_range(self, found: FieldRange) -> FieldRange:
        if self.dtype is None:
            return found
        low, high = self.of({self.source: np.array([found.low, found.high])}).tolist()
        is_whole = np.dtype(self.dtype).kind != "f"
        # Colour that was 8 bits deep stays so only if it is spread evenly.
        eight_bit = found.whole if self.gain == 257 else found.eight_bit and self.gain in (1, 65535)
        return replace(
            FieldRange(np.dtype(self.dtype), low, high, is_whole, eight_bit), finite=found.finite or is_whole
        )
