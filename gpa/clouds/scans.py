"""The prepared scans of one job."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpa.clouds.settings import Matching
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats, Ints
from gpa.geometry.models import Models
from gpa.geometry.models.model import Model
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor


@dataclass(frozen=True)
class Scans:
    """`surfaces` and `sketch_handles` are for tasks only: on a cluster they stand for what the workers hold."""

    sketches: list[Sketch]
    surfaces: list[Any]
    sketch_handles: list[Any]
    keys: list[str]  # name each scan's content and settings, for the cache
    models: Models
    settings: Matching
    executor: Executor
    cache: Cache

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

    def poses(self, models: Models) -> Poses:
        """Each frame is taken from its most constrained scan, which keeps it level, to scale and near its origin."""
        order = np.lexsort((models.unknowns, self.frames))
        labels, starts = np.unique(self.frames[order], return_index=True)
        matrices = np.linalg.inv(self.matrices[order[starts]])[np.searchsorted(labels, self.frames)] @ self.matrices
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
