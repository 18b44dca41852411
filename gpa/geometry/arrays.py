"""Array helpers for long tables, whose rows belong to groups (scans or points)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpa.errors import InputError

Floats = NDArray[np.floating]  # always float64; NumPy's own annotations are no narrower
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

# Far beyond any survey in any unit, and small enough that products of coordinates cannot overflow.
LARGEST_COORDINATE = 1e15
_WORTH_A_MATRIX = 1000  # rows; from there a sparse product sums them several times quicker


def as_floats(values: ArrayLike, what: str) -> Floats:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers ({error})") from None


def as_points(values: ArrayLike, what: str, dimension: int | None = 3, *, gaps: bool = False) -> Floats:
    """Checked (n, k) coordinates. With `gaps`, NaN stands for an unknown coordinate."""
    points = as_floats(values, what)
    if points.ndim != 2 or points.shape[1] < 2 or dimension not in (None, points.shape[1]):
        raise InputError(f"{what} has shape {points.shape}; give one row a point, shape (n, {dimension or 'k ≥ 2'})")
    bad = np.abs(points) > LARGEST_COORDINATE if gaps else ~(np.abs(points) <= LARGEST_COORDINATE)
    if bad.any():
        row = int(np.flatnonzero(bad.any(axis=1))[0])
        raise InputError(f"{what}, row {row}: {points[row].tolist()} is not a finite point; correct or remove the row")
    return points


def all_in_row(flags: Bools) -> Bools:
    return np.asarray(flags.all(axis=tuple(range(1, flags.ndim))))


def any_in_row(flags: Bools) -> Bools:
    return ~all_in_row(~flags)


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix (..., a, b) times its vector (..., b)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def gram(left: Floats, right: Floats) -> Floats:
    """leftᵀ right for stacks of small matrices. The copy keeps NumPy on its fast path."""
    return np.ascontiguousarray(transposed(left)) @ right


def sandwich(left: Floats, middle: Floats, right: Floats) -> Floats:
    """left middle rightᵀ, for stacks of small matrices."""
    return left @ middle @ np.ascontiguousarray(transposed(right))


def on_axes(axes: Bools) -> Bools:
    """The (..., k, k) entries of a matrix whose row and column are both among the (..., k) axes."""
    return axes[..., :, None] & axes[..., None, :]


def padded(values: NDArray, *shape: int) -> NDArray:
    """Each row's vector or matrix, filled with zeros up to the shape."""
    if values.shape[1:] == shape:
        return values
    return np.pad(values, [(0, 0), *((0, size - own) for size, own in zip(shape, values.shape[1:], strict=True))])


def squared(vectors: Floats) -> Floats:
    return np.einsum("...i,...i->...", vectors, vectors)


def lengths(vectors: Floats) -> Floats:
    return np.sqrt(squared(vectors))


def rms(values: Floats) -> float:
    """Root mean square of the rows' lengths, for an (n, k) array."""
    return float(np.sqrt(np.mean(squared(values)))) if len(values) else 0.0


def distinct(values: Ints) -> Ints:
    """`np.unique`, by sorting: for integers that is several times quicker than its hash table."""
    ordered = np.sort(values)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])] if len(values) else ordered


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The runs start, start + 1, ... of the given lengths, end to end."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows of a table, grouped by an index in range(size)."""

    index: Ints
    size: int

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.index, minlength=self.size)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def order(self) -> Ints:
        # NumPy sorts 16 bits by radix, in linear time.
        return np.argsort(self.index.astype(np.uint16) if self.size <= 1 << 16 else self.index, kind="stable")

    @cached_property
    def _is_sorted(self) -> bool:
        return bool(np.all(self.index[1:] >= self.index[:-1]))

    def rows(self, groups: Ints) -> Ints:
        """The rows of the given groups, group by group."""
        return self.order[ranges(self.starts[groups], self.counts[groups])]

    def rows_of(self, group: int) -> Ints:
        return self.order[self.starts[group] : self.starts[group] + self.counts[group]]

    def reduce(self, operation: np.ufunc, values: NDArray, empty: float = 0.0) -> Floats:
        total = np.full((self.size, *values.shape[1:]), empty)
        present = self.counts > 0
        if len(values):
            ordered = values if self._is_sorted else values.take(self.order, axis=0)
            total[present] = operation.reduceat(ordered, self.starts[present], axis=0, dtype=np.float64)
        return total

    def sum(self, values: NDArray) -> Floats:
        if values.ndim == 1:
            return np.bincount(self.index, values, self.size).astype(np.float64, copy=False)
        if len(values) < _WORTH_A_MATRIX:
            return self.reduce(np.add, values)
        return (self._adder @ values.reshape(len(values), -1)).reshape(self.size, *values.shape[1:])

    @cached_property
    def _adder(self) -> Any:
        from scipy.sparse import csc_array

        return csc_array((np.ones(rows := len(self.index)), self.index, np.arange(rows + 1)), shape=(self.size, rows))

    def mean(self, values: Floats) -> Floats:
        return self.sum(values) / np.maximum(self.counts, 1).reshape(-1, *[1] * (values.ndim - 1))

    def median(self, values: Floats) -> Floats:
        """The median of each column of (n, k) values; zero for a group without rows."""
        medians = np.zeros((self.size, values.shape[1]))
        # Groups of one size make a table, whose short rows sort quickly.
        for count in distinct(self.counts[self.counts > 0]).tolist():
            groups = np.flatnonzero(self.counts == count)
            table = np.sort(values.take(self.order[self.starts[groups, None] + np.arange(count)], axis=0), axis=1)
            medians[groups] = (table[:, (count - 1) // 2] + table[:, count // 2]) / 2
        return medians


def halved(xyz: Floats, count: int) -> Groups:
    """Points in a power of two of compact parts, by halving each across its longest side. A part may be empty."""
    parts = Groups(np.zeros(len(xyz), np.intp), 1)
    while parts.size < count:
        axis = np.argmax(parts.reduce(np.maximum, xyz) - parts.reduce(np.minimum, xyz), axis=1)[parts.index]
        rank = np.argsort(np.lexsort((xyz[np.arange(len(xyz)), axis], parts.index))) - parts.starts[parts.index]
        parts = Groups(2 * parts.index + (rank < parts.counts[parts.index] // 2), 2 * parts.size)
    return parts
