"""Tie networks of several shapes, without clouds."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import gpa
from gpa.geometry.arrays import Floats, Ints
from gpa.geometry.transform import homogeneous

SPACING = 10.0
_SCALED = ("plan", "similarity", "affine")


@dataclass(frozen=True)
class Network:
    scan: Ints
    point: Ints
    xyz: Floats  # as seen, with noise
    world_from_scan: Floats  # the truth, (scans, 4, 4)
    points: Floats  # the truth
    sigma: float

    @property
    def scan_names(self) -> list[str]:
        return [f"S{scan}" for scan in self.scan.tolist()]

    @property
    def point_names(self) -> list[str]:
        return [f"P{point}" for point in self.point.tolist()]

    def ties(self, *, with_sigma: bool = True) -> gpa.Ties:
        sigma = self.sigma if with_sigma and self.sigma else None
        return gpa.Ties(self.scan_names, self.point_names, self.xyz, sigma=sigma)

    def rows(self, chosen: np.ndarray) -> "Network":
        return replace(self, scan=self.scan[chosen], point=self.point[chosen], xyz=self.xyz[chosen])

    def control(self, points: Ints | list[int], sigma: float | None = None) -> gpa.Control:
        return gpa.Control([f"P{point}" for point in points], self.points[points], sigma=sigma)

    @property
    def poses(self) -> dict[str, Floats]:
        return {f"S{scan}": matrix for scan, matrix in enumerate(self.world_from_scan)}

    def errors(self, result: gpa.Result) -> Floats:
        """Adjusted minus true points. Meaningful with control, or with the reference at its true pose."""
        return np.array([xyz - self.points[int(name[1:])] for name, xyz in result.points.items()])


def random_poses(stations: Floats, model: str, random: np.random.Generator) -> Floats:
    count = len(stations)
    if model == "translation":
        linear = np.tile(np.eye(3), (count, 1, 1))
    elif model in ("levelled", "plan"):
        linear = Rotation.from_rotvec(np.outer(random.uniform(-np.pi, np.pi, count), [0, 0, 1])).as_matrix()
    else:
        linear = Rotation.from_quat(random.normal(size=(count, 4))).as_matrix()
    scales = {"plan": 1, "similarity": 1, "affine": 3}.get(model)
    matrices = np.tile(np.eye(4), (count, 1, 1))
    matrices[:, :3, :3] = linear * np.exp(random.uniform(-0.7, 0.7, (count, 1, scales))) if scales else linear
    matrices[:, :3, 3] = stations
    return matrices


def observe(
    stations: Floats, points: Floats, scan: Ints, point: Ints, model: str, sigma: float, random: np.random.Generator
) -> Network:
    world_from_scan = random_poses(stations, model, random)
    xyz = np.einsum("nij,nj->ni", np.linalg.inv(world_from_scan[:, :3, :3])[scan], points[point] - stations[scan])
    return Network(scan, point, xyz + random.normal(0, sigma, xyz.shape), world_from_scan, points, sigma)


def _nearest(stations: Floats, targets_a_scan: int, sightings: int, model: str, sigma: float, seed: int) -> Network:
    """Targets scattered about the stations; each scan sees those nearest to it."""
    random = np.random.default_rng(seed)
    points = np.repeat(stations, targets_a_scan, axis=0)
    points += random.uniform([-SPACING / 2, -SPACING / 2, -1.5], [SPACING / 2, SPACING / 2, 4], points.shape)
    _, nearest = cKDTree(points).query(stations, sightings)
    return observe(
        stations, points, np.repeat(np.arange(len(stations)), sightings), nearest.ravel(), model, sigma, random
    )


def grid(
    scans: int, *, sightings: int = 24, seen_by: int = 4, model: str = "rigid", sigma: float = 0.002, seed: int = 0
) -> Network:
    """Stations on a square grid. A target is seen by `seen_by` scans on average."""
    row, column = np.divmod(np.arange(scans), int(np.ceil(np.sqrt(scans))))
    stations = SPACING * np.column_stack([column, row, np.zeros(scans)])
    return _nearest(stations, sightings // seen_by, sightings, model, sigma, seed)


def strip(
    scans: int, *, sightings: int = 24, seen_by: int = 3, model: str = "rigid", sigma: float = 0.002, seed: int = 0
) -> Network:
    return _nearest(
        SPACING * np.outer(np.arange(scans), [1.0, 0, 0]), sightings // seen_by, sightings, model, sigma, seed
    )


def ring(
    scans: int, *, sightings: int = 24, seen_by: int = 3, model: str = "rigid", sigma: float = 0.002, seed: int = 0
) -> Network:
    angle = 2 * np.pi * np.arange(scans) / scans
    stations = SPACING * scans / (2 * np.pi) * np.column_stack([np.cos(angle), np.sin(angle), np.zeros(scans)])
    return _nearest(stations, sightings // seen_by, sightings, model, sigma, seed)


def complete(scans: int, points: int, *, model: str = "rigid", sigma: float = 0.002, seed: int = 0) -> Network:
    """Every scan sees every point."""
    random = np.random.default_rng(seed)
    scan, point = np.divmod(np.arange(scans * points), points)
    stations, targets = (random.uniform(-SPACING, SPACING, (count, 3)) for count in (scans, points))
    return observe(stations, targets, scan, point, model, sigma, random)


def in_dimensions(like: Network, k: int, model: str, sigma: float, seed: int = 0) -> Network:
    """The same sightings, of points with fewer or more coordinates."""
    from scipy.stats import special_ortho_group

    random, scans = np.random.default_rng([seed, k]), len(like.world_from_scan)
    points = np.hstack([like.points, random.uniform(-5, 5, (len(like.points), k))])[:, :k]
    linear = special_ortho_group.rvs(k, scans, random) if model != "translation" else np.tile(np.eye(k), (scans, 1, 1))
    linear *= np.exp(random.uniform(-0.7, 0.7, (scans, 1, k if model == "affine" else 1)) * (model in _SCALED))
    stations = np.pad(like.world_from_scan[:, :3, 3], [(0, 0), (0, k)])[:, :k]
    xyz = np.einsum("nij,nj->ni", np.linalg.inv(linear)[like.scan], points[like.point] - stations[like.scan])
    xyz += random.normal(0, sigma, xyz.shape)
    return Network(like.scan, like.point, xyz, homogeneous(linear, stations), points, sigma)


def at_random(scans: int, *, sightings: int = 12, seen_by: int = 4, seed: int = 0) -> Network:
    """Each scan shares many points with its neighbours in a ring, and the others with scans from anywhere."""
    random = np.random.default_rng(seed)
    near = ring(scans, sightings=sightings, seen_by=seen_by, seed=seed)
    far = len(near.points) + random.permutation(scans * seen_by) // seen_by
    points = np.vstack([near.points, random.uniform(-SPACING, SPACING, (scans, 3))])
    # All stand on one site, as the models of one object do.
    points[: len(near.points)] = random.uniform(-SPACING, SPACING, near.points.shape)
    scan, point = np.append(near.scan, np.arange(len(far)) // seen_by), np.append(near.point, far)
    return observe(random.uniform(-SPACING, SPACING, (scans, 3)), points, scan, point, "rigid", near.sigma, random)


def with_blunders(network: Network, share: float, seed: int = 0) -> tuple[Network, Ints]:
    """Errors from 10σ to 30 m, even in their logarithm, on points seen four times or more; and their rows."""
    random = np.random.default_rng(seed)
    candidates = np.flatnonzero(np.bincount(network.point)[network.point] >= 4)
    rows = random.choice(candidates, round(share * len(network.xyz)), replace=False)
    directions = random.normal(size=(len(rows), 3))
    sizes = np.exp(random.uniform(np.log(10 * network.sigma), np.log(30), len(rows)))
    xyz = network.xyz.copy()
    xyz[rows] += directions * (sizes / np.linalg.norm(directions, axis=1))[:, None]
    return replace(network, xyz=xyz), rows


def without_names(network: Network, false_share: float, seed: int = 0) -> tuple[gpa.Ties, dict[tuple[str, str], int]]:
    """Shuffled, with false targets and with labels that mean nothing; and each label's point, negative if false."""
    random, count = np.random.default_rng([seed, 3]), round(false_share * len(network.xyz))
    like = random.choice(len(network.xyz), count)
    xyz = np.vstack([network.xyz, network.xyz[like] + random.uniform(-3, 3, (count, 3))])
    scan, point = np.append(network.scan, network.scan[like]), np.append(network.point, -1 - np.arange(count))
    order = random.permutation(len(scan))
    scans = [f"S{own}" for own in scan[order].tolist()]
    labels = [f"L{number}" for number in np.argsort(np.argsort(scan[order], kind="stable")) % np.bincount(scan).max()]
    ties = gpa.Ties(scans, labels, xyz[order], sigma=network.sigma or None)
    return ties, dict(zip(zip(scans, labels, strict=True), point[order].tolist(), strict=True))
