"""The ways in which one set of scans is handed to a registration."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats
from tools.benchmarks.cloud_sets import CloudSet, Poses, moved
from tools.simulate.shapes import Point


class Inputs(NamedTuple):
    clouds: dict[str, Floats]  # in the order of their names
    poses: Poses | None
    truth: CloudSet  # under the same names, but always in the order taken


@dataclass(frozen=True)
class Variation:
    start: Literal["good", "slipped", "turned", "drift"] | None = None
    shuffled: bool = False
    step: int = 1
    uneven: bool = False
    busy: bool = False  # for simulated sites only
    far: bool = False

    def of(self, taken: CloudSet, repeat: Point, small_object: bool, random: np.random.Generator) -> Inputs:
        """`taken` lists its scans in the order taken; `repeat` is the shift of a slipped scan."""
        kept = list(taken.clouds)[:: self.step]
        numbers = random.permutation(len(kept)) if self.shuffled else np.arange(len(kept))
        names = {f"S{number:02}": old for number, old in zip(numbers, kept, strict=True)}
        clouds = {name: taken.clouds[old] for name, old in names.items()}
        reference = {name: taken.reference[old] for name, old in names.items()}
        if self.uneven:
            for name in random.choice(list(clouds), max(len(clouds) // 3, 1), replace=False).tolist():
                clouds[name] = clouds[name][random.random(len(clouds[name])) < 1 / random.uniform(4, 10)]
        poses = self._poses(CloudSet(clouds, reference), repeat, small_object, random)
        for name in clouds if self.far else ():
            away = _motion([0, 0, random.uniform(-180, 180)], random.uniform(-1, 1, 3) * [5000, 5000, 300])
            clouds[name] = moved(away, clouds[name])
            for each in filter(None, (reference, poses)):
                each[name] = each[name] @ np.linalg.inv(away)
        # Sorted, so that neither mapping gives away the order of a shuffled job.
        return Inputs(dict(sorted(clouds.items())), poses and dict(sorted(poses.items())), CloudSet(clouds, reference))

    def _poses(self, truth: CloudSet, repeat: Point, small_object: bool, random: np.random.Generator) -> Poses | None:
        if self.start is None:
            return None
        if self.start == "drift":
            return _drifting(truth.reference, random)
        seed = int(random.integers(2**32))
        poses = truth.rough_poses(seed) if small_object else truth.rough_poses(seed, 0.5, 0.05 / truth.radius)
        # Not the first scan, which is likely to be the datum, nor the last, which could slip off the site.
        name = list(poses)[random.integers(1, len(poses) - 1)]
        if self.start == "slipped":
            poses[name] = _motion([0, 0, 0], np.array(repeat)) @ poses[name]
        elif self.start == "turned":
            pivot = moved(poses[name], truth.clouds[name].mean(axis=0)) if small_object else poses[name][:3, 3]
            poses[name] = _motion([0, 0, 180], pivot * [2, 2, 0]) @ poses[name]
        return poses


VARIATIONS = {
    "ordered": Variation(),
    "shuffled": Variation(shuffled=True),
    "second": Variation(step=2),
    "uneven": Variation(uneven=True),
    "moved": Variation(busy=True),
    "far": Variation(far=True),
    "good": Variation("good"),
    "good-moved": Variation("good", busy=True),
    "good-far": Variation("good", far=True),
    "slipped": Variation("slipped"),
    "turned": Variation("turned"),
    "drift": Variation("drift"),
}


def _motion(degrees: list[float], shift: Floats) -> Floats:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift
    return matrix


def _drifting(reference: Poses, random: np.random.Generator) -> Poses:
    """Odometry: each step is nearly right, but the heading is biased, so that a loop ends some 8 degrees out."""
    first = next(iter(reference))
    poses, bias = {first: reference[first]}, random.choice([-8, 8]) / len(reference)
    for last, name in pairwise(reference):
        step = np.linalg.inv(reference[last]) @ reference[name]
        slip = 0.01 * (step[:3, 3] + np.linalg.norm(step[:3, 3]) * random.normal(0, 0.5, 3))
        poses[name] = poses[last] @ _motion(random.normal([0, 0, bias], 0.1).tolist(), slip) @ step
    return poses
