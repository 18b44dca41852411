"""The observations: sightings of tie points, and control."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Ints, as_floats, as_points, padded
from gpa.geometry.weights import Sigma, covariances, mean_variance
from gpa.runtime.optional import data_frame


def index_names(names: Iterable[object], what: str, rows: int) -> tuple[list[str], Ints]:
    """The distinct names as text, in order of appearance, and each row's index among them."""
    every = names.tolist() if isinstance(names, np.ndarray) else list(names)
    if len(every) != rows:
        raise InputError(f"{len(every)} {what} names for {rows} rows of coordinates; give one name a row")
    distinct: dict[str, int] = {}
    place = {name: distinct.setdefault(str(name), len(distinct)) for name in dict.fromkeys(every)}
    return list(distinct), np.fromiter(map(place.__getitem__, every), np.intp, rows)


class Ties:
    """One long table: in row i, scan `scan_names[i]` sees point `point_names[i]` at `xyz[i]`, in its own frame.

    A missing point is an absent row. Precision is optional: `sigma` (a number, (3,) by axis, (n,) by row, (n, 3),
    an Instrument, or a mapping from every scan's name to one of these) or `covariance` (n, 3, 3). A `weight` (n,)
    divides it, or stands alone as a relative weight. `height` (n,) is each target's height above its point.
    `xyz` may have two columns, or more than three; the sigmas then have as many.
    """

    def __init__(
        self,
        scan_names: Iterable[object],
        point_names: Iterable[object],
        xyz: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        sigma: Sigma | Mapping[str, Sigma] | None = None,
        covariance: ArrayLike | None = None,
        height: ArrayLike = 0.0,
    ) -> None:
        self.xyz = as_points(xyz, "the tie table", None).copy()
        self.dimension = k = self.xyz.shape[1]
        self.sightings = len(self.xyz)  # how many of the rows; any after them are setups
        heights = as_floats(height, "the heights")
        if heights.shape not in ((), (len(self),)) or not np.isfinite(heights).all():
            raise InputError(f"the heights of the tie table will not do; give a finite one a row, shape ({len(self)},)")
        self.height: Floats = np.broadcast_to(heights, len(self)).copy()
        self.scans, self.scan = index_names(scan_names, "scan", len(self.xyz))
        self.points, self.point = index_names(point_names, "point", len(self.xyz))
        # Relative weights say nothing of the noise's size, so it must then be estimated.
        self.has_sigmas = sigma is not None or covariance is not None
        if isinstance(sigma, Mapping):
            if covariance is not None:
                raise InputError("the tie table has both sigma and covariance; give one of them")
            covariance, sigma = self._covariances_by_scan(sigma), None
        stated = covariances(self.xyz, "the tie table", weight=weight, sigma=sigma, covariance=covariance)
        self.has_weights = stated is not None
        self.covariance: Floats = np.broadcast_to(np.eye(k), (len(self), k, k)) if stated is None else stated
        if k == 2:  # with a z as good as x and y, weights that are isotropic stay so
            on_z = np.diag([0.0, 0.0, 1.0]) * mean_variance(self.covariance)[:, None, None]
            self.xyz, self.covariance = padded(self.xyz, 3), padded(self.covariance, 3, 3) + on_z
        self.on_ground: Bools = np.zeros(len(self), bool)  # rows whose covariance is not in their scan's own unit

    def __len__(self) -> int:
        return len(self.xyz)

    def __repr__(self) -> str:
        size = f"{counted(len(self), 'sighting')} of {counted(len(self.points), 'point')}"
        size += f" in {counted(len(self.scans), 'scan')}"
        weights = "with sigmas" if self.has_sigmas else "with weights" if self.has_weights else "unit weights"
        return f"<gpa.Ties: {size}; {self.dimension}-D, {weights}>"

    def to_pandas(self) -> Any:
        names = {"scan": np.array(self.scans, object)[self.scan], "point": np.array(self.points, object)[self.point]}
        return data_frame(
            names | _columns(self.xyz[:, : self.dimension], self.covariance if self.has_weights else None)
        )

    def _covariances_by_scan(self, sigmas: Mapping[str, Sigma]) -> Floats:
        if missing := [name for name in self.scans if name not in sigmas]:
            raise InputError(f"no sigma for the scans {listing(missing)}; give one for every scan")
        result = np.empty((len(self), self.dimension, self.dimension))
        for index, name in enumerate(self.scans):
            rows = self.scan == index
            result[rows] = covariances(self.xyz[rows], f"scan {name}", sigma=sigmas[name])
        return result


@dataclass(frozen=True)
class Match:
    """The point that a scan's own label was found to be."""

    scan: str
    label: str
    point: str


class Control:
    """Known world coordinates of tie points. NaN marks an unknown coordinate (height-only or plan-only control).

    Control is fixed unless it has a `weight`, `sigma` or `covariance`, given as for Ties. A zero sigma fixes that axis.
    """

    def __init__(
        self,
        point_names: Iterable[object],
        xyz: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        self.xyz = as_points(xyz, "the control", None, gaps=True).copy()
        self.points, index = index_names(point_names, "control point", len(self.xyz))
        if len(self.points) < len(index):
            repeated = [self.points[i] for i in np.flatnonzero(np.bincount(index) > 1)]
            raise InputError(f"the control lists {listing(repeated)} more than once; keep one row a point")
        self.known: Bools = ~np.isnan(self.xyz)
        if empty := [self.points[i] for i in np.flatnonzero(~self.known.any(axis=1))]:
            raise InputError(f"the control has no coordinate for {listing(empty)}; give one or remove the row")
        stated = covariances(
            self.xyz, "the control", weight=weight, sigma=sigma, covariance=covariance, exact_allowed=True
        )
        self.has_sigmas = sigma is not None or covariance is not None
        k = self.xyz.shape[1]
        self.covariance: Floats = np.zeros((len(index), k, k)) if stated is None else stated
        if k == 2:
            self.known, self.covariance = padded(self.known, 3), padded(self.covariance, 3, 3)
            self.xyz = np.where(self.known, padded(self.xyz, 3), np.nan)
        self.fixed: Bools = self.known & ~self.covariance.any(axis=2)

    def __len__(self) -> int:
        return len(self.xyz)

    def __repr__(self) -> str:
        fixed, partial = (self.fixed == self.known).all(axis=1).sum(), (~self.known).any(axis=1).sum()
        kinds = f"{fixed:,} fixed, {len(self) - fixed:,} weighted" + f", {partial:,} partial" * bool(partial)
        return f"<gpa.Control: {counted(len(self), 'point')} ({listing(self.points, 4)}); {kinds}>"

    def to_pandas(self) -> Any:
        return data_frame({"point": self.points} | _columns(self.xyz, self.covariance))


def _columns(xyz: Floats, covariance: Floats | None) -> dict[str, Any]:
    axes = "xyz" if xyz.shape[1] <= 3 else [f"x{axis + 1}" for axis in range(xyz.shape[1])]
    columns = dict(zip(axes, xyz.T, strict=False))
    if covariance is None:
        return columns
    return columns | {f"s{axis}": np.sqrt(covariance[:, place, place]) for place, axis in enumerate(columns)}


def lookalikes(what: str, names: Sequence[str]) -> list[Finding]:
    """`what` is scan or point. The finding concerns every spelling."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        spellings.setdefault("".join(name.split()).casefold(), []).append(name)
    if not (alike := [variants for variants in spellings.values() if len(variants) > 1]):
        return []
    shown, every = listing(" and ".join(map(repr, variants)) for variants in alike), list(chain(*alike))
    fault = f"{what} names that differ only by case or blanks are taken as different {what}s: {shown}"
    return [Finding("lookalike-names", fault, scans=every * (what == "scan"), points=every * (what == "point"))]
