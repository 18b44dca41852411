"""The peers for tie networks and landmark sets."""

from contextlib import redirect_stdout
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from gpa.geometry.arrays import Floats
from tools.simulate.networks import Network


@dataclass(frozen=True)
class GtsamRun:
    seconds: float  # to build and solve, and for the marginals if they were asked for
    world_from_scan: Floats
    points: Floats
    point_covariances: Floats | None


def gtsam_adjustment(network: Network, start: Floats, *, marginals: bool = False) -> GtsamRun:
    """Bearing-range factors weighted to gpa's objective, from starting poses that GTSAM is given for nothing."""
    import gtsam
    from gtsam.symbol_shorthand import L, X

    seen, number = np.unique(network.point, return_inverse=True)
    sighted = np.einsum("nij,nj->ni", start[network.scan, :3, :3], network.xyz) + start[network.scan, :3, 3]
    points = np.array([np.bincount(number, axis) for axis in sighted.T]).T / np.bincount(number)[:, None]
    ranges = np.linalg.norm(network.xyz, axis=1)
    sigmas = network.sigma / np.column_stack([ranges, ranges, np.ones(len(ranges))])

    began = perf_counter()
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(gtsam.NonlinearEqualityPose3(X(0), gtsam.Pose3(start[0])))
    for scan, point, xyz, distance, sigma in zip(
        network.scan.tolist(), network.point.tolist(), network.xyz, ranges.tolist(), sigmas, strict=True
    ):
        graph.add(
            gtsam.BearingRangeFactor3D(
                X(scan), L(point), gtsam.Unit3(xyz), distance, gtsam.noiseModel.Diagonal.Sigmas(sigma)
            )
        )
    for scan, matrix in enumerate(start):
        values.insert(X(scan), gtsam.Pose3(matrix))
    for point, xyz in zip(seen.tolist(), points, strict=True):
        values.insert(L(point), xyz)
    solved = gtsam.GaussNewtonOptimizer(graph, values).optimize()
    covariances = None
    if marginals:
        found = gtsam.Marginals(graph, solved)
        covariances = np.array([found.marginalCovariance(L(point)) for point in seen.tolist()])
        for scan in range(len(start)):
            found.marginalCovariance(X(scan))
    seconds = perf_counter() - began
    matrices = np.array([solved.atPose3(X(scan)).matrix() for scan in range(len(start))])
    return GtsamRun(seconds, matrices, np.array([solved.atPoint3(L(point)) for point in seen.tolist()]), covariances)


def sum_of_squares(network: Network, world_from_scan: Floats, points: Floats) -> float:
    """gpa's objective, for anyone's rigid solution. `points` are the seen ones, in order."""
    offsets = points[np.unique(network.point, return_inverse=True)[1]] - world_from_scan[network.scan, :3, 3]
    return float(
        ((network.xyz - np.einsum("nji,nj->ni", world_from_scan[network.scan, :3, :3], offsets)) ** 2).sum()
        / network.sigma**2
    )


def morphops_adjustment(network: Network) -> float:
    """The sum of squares that morphops reaches on a complete set."""
    import morphops

    landmarks = network.xyz.reshape(len(network.world_from_scan), -1, 3)
    with redirect_stdout(None):
        found = morphops.gpa(landmarks, do_scaling=False, no_reflect=True, tol=1e-6)
    aligned = found["aligned"] / found["b"][:, None, None]  # it always works at unit size
    return float(((aligned - aligned.mean(axis=0)) ** 2).sum() / network.sigma**2)
