"""Cloud matches as terms of the adjustment.

All the point-to-plane matches of two scans are linear in one small motion of the second scan within the first one's
frame: a twist of shift (3), turn (3) and growth (1). Their normal equations, as a 7×7 root, stand in for them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpa.adjustment.observations.base import Observations
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, times, transposed
from gpa.geometry.poses import Poses
from gpa.geometry.transform import homogeneous, skew

# The (7, 3, 4) matrices by which each part of a twist moves a homogeneous point, and the way back from a motion.
_GENERATORS = np.zeros((7, 3, 4))
_GENERATORS[:3, :, 3], _GENERATORS[3:6, :, :3], _GENERATORS[6, :, :3] = np.eye(3), skew(np.eye(3)), np.eye(3)
_TO_TWIST = np.linalg.pinv(_GENERATORS.reshape(7, 12))


def twist_change(first_from_second: Floats) -> Floats:
    """(n, 7, 7): from a twist in the second frame to the same motion in the first."""
    linear, shift = first_from_second[:, :3, :3], first_from_second[:, :3, 3]
    rotation = linear / np.cbrt(np.linalg.det(linear))[:, None, None]
    change = np.zeros((len(linear), 7, 7))
    change[:, :3, :3], change[:, :3, 3:6], change[:, :3, 6] = linear, skew(shift) @ rotation, -shift
    change[:, 3:6, 3:6], change[:, 6, 6] = rotation, 1.0
    return change


def relative(poses: Poses, first: Ints, second: Ints) -> Floats:
    """(n, 4, 4) first_from_second."""
    inverse = poses.inverse_linear[first]
    return homogeneous(inverse @ poses.linear[second], times(inverse, poses.position[second] - poses.position[first]))


@dataclass(frozen=True, eq=False)
class CloudLinks(Observations):
    """`whiten` has a row of zeros for each direction that a link leaves free. The clouds judge their own links."""

    name, title, key, is_tested = "cloud link", "Cloud links", "clouds", False

    second_from_first: Floats  # (links, 4, 4) when the matches were made, between the scans' centres
    whitened_twist: Floats  # (links, 7), of the twist that suits the matches best
    centres: Floats  # (links, 2, 3): the places in the two scans from which all this is measured

    @classmethod
    def between(cls, first: Ints, second: Ints, scans: int) -> "CloudLinks":
        """Links that have no matches yet."""
        ends, count = (Groups(first, scans), Groups(second, scans)), len(first)
        shapes = (7, 7), (4, 4), (7,), (2, 3)
        return cls(ends, (), *(np.zeros((count, *shape)) for shape in shapes))

    @property
    def first(self) -> Ints:
        return self.scans[0].index

    @property
    def second(self) -> Ints:
        return self.scans[1].index

    def centred(self, centres: Floats, origin: Floats) -> Self:
        new = centres[np.transpose([self.first, self.second])]
        old_from_new = homogeneous(np.tile(np.eye(3), (len(self), 2, 1, 1)), new - self.centres)
        second_from_first = np.linalg.solve(old_from_new[:, 1], self.second_from_first @ old_from_new[:, 0])
        whiten = self.whiten @ twist_change(old_from_new[:, 0])
        return replace(self, whiten=whiten, second_from_first=second_from_first, centres=new)

    def weighted(self, factor: Floats | Bools) -> Self:
        return replace(super().weighted(factor), whitened_twist=self.whitened_twist * np.sqrt(factor)[:, None])

    def _motion(self, poses: Poses) -> Floats:
        return relative(poses, self.first, self.second) @ self.second_from_first

    def whitened(self, poses: Poses, points: Floats) -> Floats:
        twist = (self._motion(poses) - np.eye(4))[:, :3].reshape(-1, 12) @ _TO_TWIST
        return self.whitened_twist - times(self.whiten, twist)

    def scan_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        by_twist = self.whiten @ transposed((_GENERATORS @ self._motion(poses)[:, None]).reshape(-1, 7, 12) @ _TO_TWIST)
        inverse, jacobians = poses.inverse_linear[self.first], list[Floats]()
        for scans, sign in ((self.first, -1.0), (self.second, 1.0)):
            # A step is a twist about the scan's centre, along the world's axes.
            first_from_step = homogeneous(inverse, times(inverse, poses.position[scans] - poses.position[self.first]))
            jacobians.append(sign * (by_twist @ twist_change(first_from_step)).take(poses.model.terms, axis=2))
        return jacobians


@dataclass(frozen=True)
class CloudLink:
    """What is known of two scans' overlap. Lengths are in the world's unit."""

    first: str
    second: str
    overlap: tuple[float, float] | None = None  # the share of the first scan that lies on the second, and the reverse
    gap: float | None = None  # the median distance between the two surfaces
    matches: int = 0
    independent_matches: int = 0  # what they are worth, since neighbouring matches share their errors
    weakest_motion: str | None = None  # shift, turn or scale
    weakest_direction: tuple[float, float, float] | None = None  # in a result, along the world's axes
    weakest_hold: float | None = None  # the share of that motion that goes across the surfaces
    sliding: bool = False
    rejected: str | None = None  # the reason
    is_contradicted: bool = False  # one has a wall where the other saw through, or their targets hold them apart
    beyond_noise: float | None = None  # how far the surfaces lie apart, less what the scans' noise accounts for
    seen_through: float | None = None  # the share of their surface that lies so


@dataclass(frozen=True)
class CloudTerms:
    """What the clouds bring to a survey. Scans are numbered as in the survey."""

    scans: Ints
    centres: Floats
    radii: Floats
    noise: float
    group: Ints  # the same for scans that the links hold together
    group_from_scan: Floats
    links: CloudLinks
    described: list[CloudLink]
    reasons: dict[int, str]  # by scan: why it is apart, should it stay so
    doubts: list[Finding]

    @classmethod
    def none(cls, reasons: dict[int, str]) -> "CloudTerms":
        scans = np.zeros(0, np.intp)
        links = CloudLinks.between(scans, scans, 0)
        return cls(scans, np.zeros((0, 3)), np.zeros(0), 0.0, scans, np.zeros((0, 4, 4)), links, [], reasons, [])
