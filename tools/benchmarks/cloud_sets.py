"""The real scan sets, and the measures by which a registration of them is judged. Nothing here uses gpa's matching."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from gpa.formats.registry import open_scans
from gpa.geometry.arrays import Floats

DATA = Path(__file__).parents[3] / "shared" / "data"
Poses = dict[str, Floats]
_OVERLAPPING, _SPACINGS, _PLACED = 0.25, 3, 0.1


def moved(matrix: Floats, xyz: Floats) -> Floats:
    return xyz @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass
class CloudSet:
    clouds: dict[str, Floats]
    reference: Poses
    most_probes: int = 10**9  # fewer make the gap quicker to measure, and a little noisier

    @classmethod
    def named(cls, name: str, most_probes: int = 10**9) -> "CloudSet":
        folder = DATA / "scans" / name
        reference = {
            scan: np.array(matrix) for scan, matrix in json.loads((folder / "reference.json").read_text()).items()
        }
        return cls(
            {scan: open_scans(next(folder.glob(f"{scan}.*")))[0].whole().xyz for scan in reference},
            reference,
            most_probes,
        )

    @cached_property
    def radius(self) -> float:
        """The median over the scans of the RMS distance from the centroid."""
        return float(np.median([np.sqrt(xyz.var(axis=0).sum()) for xyz in self.clouds.values()]))

    def rough_poses(self, seed: int = 0, degrees: float = 3.0, share: float = 0.03) -> Poses:
        """Each reference pose turned about its scan's centroid and shifted, in random directions."""
        random, poses = np.random.default_rng(seed), Poses()
        for name, matrix in self.reference.items():
            axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
            centroid, error = moved(matrix, self.clouds[name].mean(axis=0)), np.eye(4)
            error[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()
            error[:3, 3] = centroid - error[:3, :3] @ centroid + share * self.radius * direction
            poses[name] = error @ matrix
        return poses

    def shuffled(self, seed: int = 0) -> dict[str, Floats]:
        names = list(self.clouds)
        return {
            names[index]: self.clouds[names[index]] for index in np.random.default_rng(seed).permutation(len(names))
        }

    def errors(self, poses: Poses) -> dict[str, float]:
        """Each scan's RMS distance from its reference place, after one rigid fit of the whole set."""
        names = [name for name in self.clouds if name in poses]
        ours, theirs = (
            [moved(each[name], self.clouds[name][::20]) for name in names] for each in (poses, self.reference)
        )
        centres = np.concatenate(ours).mean(axis=0), np.concatenate(theirs).mean(axis=0)
        turn = Rotation.align_vectors(np.concatenate(theirs) - centres[1], np.concatenate(ours) - centres[0])[0]
        offsets = (turn.apply(one - centres[0]) + centres[1] - other for one, other in zip(ours, theirs, strict=True))
        return {
            name: float(np.sqrt((offset**2).sum(axis=1).mean())) for name, offset in zip(names, offsets, strict=True)
        }

    def placed(self, poses: Poses) -> int:
        return sum(error < _PLACED * self.radius for error in self.errors(poses).values())

    @cached_property
    def _surfaces(self) -> dict[str, tuple[cKDTree, Floats, float]]:
        """Each cloud's tree, its 10-neighbour normals and its point spacing."""
        surfaces = {}
        for name, xyz in self.clouds.items():
            tree = cKDTree(xyz)
            distances, near = tree.query(xyz, 10, workers=-1)
            offsets = xyz[near] - xyz[near].mean(axis=1, keepdims=True)
            surfaces[name] = (
                tree,
                np.linalg.eigh(offsets.transpose(0, 2, 1) @ offsets)[1][:, :, 0],
                float(np.median(distances[:, 1])),
            )
        return surfaces

    @cached_property
    def _reach(self) -> float:
        return _SPACINGS * float(np.median([spacing for _, _, spacing in self._surfaces.values()]))

    @cached_property
    def _overlaps(self) -> list[tuple[str, str, Floats]]:
        """The pairs that overlap at the reference poses, with the first scan's points that do."""
        found = []
        for source, target in combinations(self.clouds, 2):
            matrix, xyz = np.linalg.inv(self.reference[target]) @ self.reference[source], self.clouds[source]
            for probes in (xyz[:: len(xyz) // 300 + 1], xyz[:: len(xyz) // self.most_probes + 1]):
                near = np.isfinite(
                    self._surfaces[target][0].query(moved(matrix, probes), distance_upper_bound=self._reach)[0]
                )
                if near.mean() < _OVERLAPPING / 2:
                    break
            if near.mean() >= _OVERLAPPING:
                found.append((source, target, probes[near]))
        return found

    def gap(self, poses: Poses) -> float:
        """The median point-to-plane distance of each overlap, averaged over the pairs."""
        medians = []
        for source, target, xyz in self._overlaps:
            if source in poses and target in poses:
                tree, normals, _ = self._surfaces[target]
                placed = moved(np.linalg.inv(poses[target]) @ poses[source], xyz)
                near = tree.query(placed, workers=-1)[1]
                medians.append(np.median(np.abs(((placed - tree.data[near]) * normals[near]).sum(axis=1))))
        return float(np.mean(medians)) if medians else float("nan")
