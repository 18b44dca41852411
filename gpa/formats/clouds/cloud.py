"""A cloud, or a chunk of one, and a scan as it lies in a file."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError, composed, counted
from gpa.formats.clouds.meaning import Meaning
from gpa.geometry.arrays import LARGEST_COORDINATE, Bools, Floats, all_in_row
from gpa.geometry.delivery import Delivery
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES, Units

# Small enough to stay in the processor's cache while it is moved.
CHUNK = 100_000
MARKED_INVALID = np.inf  # the x of a point that its file marks so
COLOURS = ("red", "green", "blue")
NORMALS = ("nx", "ny", "nz")

# The other spellings of the fields that every format treats in its own way.
_SPELLINGS = {
    "x": "x",
    "y": "y",
    "z": "z",
    "red": "red r diffusered colorred",
    "green": "green g diffusegreen colorgreen",
    "blue": "blue b diffuseblue colorblue",
    "nx": "nx normalx",
    "ny": "ny normaly",
    "nz": "nz normalz",
    "intensity": "intensity",
    "classification": "classification",
    "gps_time": "gpstime time timestamp",
}
_USUAL_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()).removeprefix("scalar")


def usual_name(name: str) -> str | None:
    return _USUAL_NAMES.get(plain_name(name))


def find_fields(names: list[str], wanted: tuple[str, ...]) -> list[str] | None:
    """The names under which a file has all of the wanted fields."""
    found = {usual_name(name): name for name in reversed(names)} | {name: name for name in names}
    return [found[name] for name in wanted] if all(name in found for name in wanted) else None


@dataclass(frozen=True)
class Cloud:
    xyz: Floats
    fields: Mapping[str, NDArray] = field(default_factory=dict)  # (n,) each; colour is red, green, blue, unsigned
    normals: Floats | None = None
    las_records: Any = None  # the records that `fields` come from, which LAS output can copy whole
    meaning: Meaning = field(default_factory=Meaning)  # given only with a whole scan

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray], path: Path, origin: Floats | None = None) -> "Cloud":
        rest = dict(columns)

        def taken(wanted: tuple[str, ...]) -> list[NDArray] | None:
            names = find_fields(list(rest), wanted)
            return None if names is None else [rest.pop(name) for name in names]

        xyz, normals, colours = taken(("x", "y", "z")), taken(NORMALS), taken(COLOURS)
        if xyz is None:
            raise InputError(
                f"{path}: has no x, y and z among its fields ({', '.join(columns)}); export it with coordinates"
            )
        if colours is not None:
            rest = dict(zip(COLOURS, colours, strict=True)) | rest
        return cls(
            stacked(xyz) if origin is None else stacked(xyz) + origin,
            rest,
            None if normals is None else stacked(normals),
        )

    @classmethod
    def joined(cls, chunks: list["Cloud"]) -> "Cloud":
        if len(chunks) <= 1:
            return chunks[0] if chunks else cls(np.zeros((0, 3)))
        normals = [chunk.normals for chunk in chunks if chunk.normals is not None]
        return cls(
            np.concatenate([chunk.xyz for chunk in chunks]),
            {name: np.concatenate([chunk.fields[name] for chunk in chunks]) for name in chunks[0].fields},
            np.concatenate(normals) if normals else None,
        )

    def __len__(self) -> int:
        return len(self.xyz)

    def moved(self, transform: Transform, units: Units = METRES) -> "Cloud":
        """From these units to metres first. Normals are true directions in any units."""
        normals = None if self.normals is None else transform.apply_to_normals(self.normals)
        return replace(self, xyz=(transform @ units.to_metres).apply(self.xyz), normals=normals)

    def delivered(self, delivery: Delivery, transform: Transform, units: Units = METRES) -> "Cloud":
        """Moved into the frame as above, and from there into the delivered coordinates."""
        normals = None if self.normals is None else delivery.turn(transform, self.xyz * units.sizes, self.normals)
        return replace(self, xyz=delivery.move(transform @ units.to_metres, self.xyz), normals=normals)

    def only(self, rows: Bools | slice) -> "Cloud":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        fields = {name: values[rows] for name, values in self.fields.items()}
        records = None if self.las_records is None else self.las_records[rows]
        return Cloud(self.xyz[rows], fields, None if self.normals is None else self.normals[rows], records)


def stacked(columns: list[NDArray]) -> Floats:
    values = np.empty((len(columns), len(columns[0]))).T
    with np.errstate(invalid="ignore"):
        for axis, column in enumerate(columns):
            values[:, axis] = column
    return values


@dataclass(frozen=True)
class StoredScan:
    """One scan of a file, as its header describes it. It holds no points, so it can be sent to a worker."""

    path: Path
    read: Callable[[], Iterator[Cloud]]  # every record, in the scan's own frame; invalid points are NaN
    records: int | None  # None where only reading tells
    name: str | None = None
    index: int = 0
    pose: Transform | None = None
    crs: str | None = None
    notes: tuple[str, ...] = ()  # what is odd about the file, or will not be carried over
    las_header: Any = None
    units: Units | None = None  # of its points and its pose, if the file states them
    meaning: Meaning = field(default_factory=Meaning)
    extras: tuple[str, ...] = ()  # what its file holds beside the points, in words; a writer says which it keeps
    is_e57: bool = False  # so its nodes can be copied

    def assuming(self, units: Units) -> "StoredScan":
        return replace(self, units=self.units or units)

    @property
    def pose_in_metres(self) -> Transform | None:
        return self.pose and (self.units or METRES).pose_in_metres(self.pose)

    def chunks(self, notes: list[str] | None = None, *, with_withheld: bool = False) -> Iterator[Cloud]:
        """The valid points. How many others there were is added to `notes` at the end."""
        invalid, withheld, no_returns = 0, 0, NoReturns()
        for chunk in self.read():
            if not (valid := no_returns.valid(chunk.xyz)).all():
                invalid, chunk = invalid + len(chunk) - int(valid.sum()), chunk.only(valid)
            if chunk.las_records is not None and not with_withheld and (flags := chunk.fields["withheld"]).any():
                withheld, chunk = withheld + int(np.count_nonzero(flags)), chunk.only(flags == 0)
            if len(chunk):
                yield chunk
        if notes is not None and invalid:
            notes.append(f"{self.path}: {counted(invalid, 'invalid point')} (NaN, or without a return) left out")
        if notes is not None and withheld:
            notes.append(
                f"{self.path}: {counted(withheld, 'withheld point')} left out, since LAS counts them as deleted"
            )

    def whole(self, notes: list[str] | None = None) -> Cloud:
        return replace(Cloud.joined(list(self.chunks(notes))), meaning=self.meaning)


class NoReturns:
    """Many programs write a beam that met nothing as 0, 0, 0. One such point alone may be a real one."""

    def __init__(self) -> None:
        self._at_the_origin = 0

    def valid(self, xyz: Floats) -> Bools:
        """For each chunk in turn."""
        is_sound = not len(xyz) or (xyz.min() >= -LARGEST_COORDINATE and xyz.max() <= LARGEST_COORDINATE)  # not NaN
        valid = np.ones(len(xyz), bool) if is_sound else all_in_row(np.abs(xyz) <= LARGEST_COORDINATE)
        zeros = np.flatnonzero(xyz[:, 0] == 0)
        zeros = zeros[~xyz[zeros].any(axis=1)]
        self._at_the_origin += len(zeros)
        valid[zeros] = self._at_the_origin < 2
        return valid


def scan_names(scans: list[StoredScan]) -> list[str]:
    """A file's stem for its only scan. Several keep their stored names if these differ, or else are numbered."""
    if len(scans) == 1:
        return [composed(scans[0].path.stem)]
    stored = [composed(scan.name) for scan in scans if scan.name]
    return (
        stored if len(set(stored)) == len(scans) else [f"{composed(scan.path.stem)}_{scan.index + 1}" for scan in scans]
    )


def cut_short(path: Path, expected: int, found: int | str, what: str = "points") -> InputError:
    found = found if isinstance(found, str) else f"only {found}"
    remedy = "it is cut short or damaged, so copy or export it again"
    return InputError(f"{path}: the header promises {expected} {what}, but the file holds {found}; {remedy}")


def damaged(path: Path, fault: str, line: int | None = None) -> InputError:
    place = path if line is None else f"{path}, line {line}"
    return InputError(f"{place}: {fault}; the file is damaged or not of this format, so copy or export it again")
