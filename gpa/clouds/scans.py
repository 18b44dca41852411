"""The prepared scans of one job."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpa.clouds.probes import Probes
from gpa.clouds.settings import Matching
from gpa.clouds.surface import Chunks, Sketch, prepare, probes_of, sketch_of
from gpa.errors import natural_order
from gpa.geometry.arrays import Floats, Ints
from gpa.geometry.models import Models
from gpa.geometry.models.model import Model
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor


@dataclass(frozen=True)
class Source:
    chunks: Chunks
    key: str = ""  # names its content, for the cache; only a file has one


@dataclass(frozen=True)
class Scans:
    """`surfaces` and `sketch_handles` are for tasks only: on a cluster they stand for what the workers hold."""

    names: list[str]
    without_surface: list[str]  # these have no other entry
    sketches: list[Sketch]
    probes: list[Probes]
    surfaces: list[Any]
    sketch_handles: list[Any]
    keys: list[str]  # name each scan's content and settings, for the cache
    models: Models
    settings: Matching
    executor: Executor
    cache: Cache

    @classmethod
    def prepare(
        cls,
        every: Sequence[str],
        models: Models,
        sources: Mapping[str, Source],
        settings: Matching,
        executor: Executor,
        cache: Cache,
    ) -> "Scans":
        numbers = [scan for scan, name in enumerate(every) if name in sources]
        names, step = [every[scan] for scan in numbers], "Preparing clouds"
        surfaces = executor.keep(
            step,
            prepare,
            [(sources[name].chunks, settings, cache, sources[name].key) for name in names],
            reads=all(sources[name].key for name in names),
        )
        handles = executor.keep(step, sketch_of, [(surface,) for surface in surfaces])
        sketches = executor.fetch(handles)
        usable = [index for index, sketch in enumerate(sketches) if sketch is not None]
        without = [name for name, sketch in zip(names, sketches, strict=True) if sketch is None]
        names, numbers = [names[index] for index in usable], [numbers[index] for index in usable]
        sketches, surfaces, handles = ([each[index] for index in usable] for each in (sketches, surfaces, handles))
        probes = executor.map(step, probes_of, [(surface,) for surface in surfaces])
        keys, models = (
            [f"{sources[name].key} {astuple(settings)}" for name in names],
            models.only(np.array(numbers, np.intp)),
        )
        return cls(names, without, sketches, probes, surfaces, handles, keys, models, settings, executor, cache)

    def numbers_in(self, names: Sequence[str]) -> Ints:
        number = {name: scan for scan, name in enumerate(names)}
        return np.array([number[name] for name in self.names], np.intp)

    @cached_property
    def steps_apart(self) -> Ints:
        """(scans, scans): how far apart two are in the order given or in the order of their names, if nearer."""
        by_name = np.argsort(sorted(range(len(self)), key=lambda scan: natural_order(self.names[scan])))
        return np.minimum(*(np.abs(order[:, None] - order) for order in (np.arange(len(self)), by_name)))

    @cached_property
    def from_centres(self) -> Floats:
        """(scans, 4, 4): to the files' own coordinates."""
        return homogeneous(np.tile(np.eye(3), (len(self), 1, 1)), self.centres)

    def __len__(self) -> int:
        return len(self.sketches)

    def model_of(self, first: int, second: int) -> Model:
        return self.models.only([first, second]).widest

    @cached_property
    def radii(self) -> Floats:
        return np.array([sketch.radius for sketch in self.sketches])

    @cached_property
    def spacings(self) -> Floats:
        return np.array([sketch.spacing for sketch in self.sketches])

    @cached_property
    def noises(self) -> Floats:
        return np.array([sketch.noise for sketch in self.sketches])

    @cached_property
    def centres(self) -> Floats:
        return np.array([sketch.centre for sketch in self.sketches])

    @cached_property
    def middles(self) -> Floats:
        """The middle of each scan's surface, measured from its centre."""
        return np.array([sketch.points.mean(axis=0) for sketch in self.sketches])


@dataclass(frozen=True)
class Placement:
    """Each scan's pose in the frame of its group. Poses of different frames say nothing about each other."""

    matrices: Floats
    frames: Ints

    @classmethod
    def of(cls, poses: Poses, frames: Ints) -> "Placement":
        return cls(homogeneous(poses.linear, poses.position), frames)

    def anchors(self, models: Models) -> Ints:
        """The most constrained scan of each frame."""
        order = np.lexsort((models.unknowns, self.frames))
        return order[np.unique(self.frames[order], return_index=True)[1]]

    def poses(self, models: Models) -> Poses:
        """Each frame is taken from its anchor, which keeps it level, to scale and near its origin."""
        frame = np.unique(self.frames, return_inverse=True)[1]
        matrices = np.linalg.inv(self.matrices[self.anchors(models)])[frame] @ self.matrices
        return Poses.nearest(matrices[:, :3, :3], matrices[:, :3, 3], models)

    def between(self, first: int, second: int) -> Floats:
        return np.linalg.solve(self.matrices[first], self.matrices[second])

    def joined(self, first: int, second: int, first_from_second: Floats) -> "Placement":
        """The second scan's group, brought into the first one's frame."""
        moving, matrices = self.frames == self.frames[second], self.matrices.copy()
        matrices[moving] = (
            self.matrices[first] @ first_from_second @ np.linalg.inv(self.matrices[second]) @ matrices[moving]
        )
        return Placement(matrices, np.where(moving, self.frames[first], self.frames))

    def merged_with(self, other: "Placement") -> "Placement":
        """Groups that the other placement has in one frame are joined as it has them."""
        merged, firsts = self, dict[int, int]()
        for scan, frame in enumerate(other.frames.tolist()):
            first = firsts.setdefault(frame, scan)
            if merged.frames[first] != merged.frames[scan]:
                merged = merged.joined(first, scan, other.between(first, scan))
        return merged


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each node, the same for those that the links connect."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(
        csr_array((np.ones(len(first)), (first, second)), shape=(count, count)), directed=False
    )[1].astype(np.intp)
