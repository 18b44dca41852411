"""Networks as surveyors lay them out: scans that stand nearly level, along a road or over known marks."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.weights import ARCSECOND
from tools.simulate import networks
from tools.simulate.networks import Network


def out_of_level(network: Network, arcseconds: float, seed: int = 0) -> Network:
    """Each scan is tilted at random, by this sigma about each level axis, and sees what it then would."""
    count = len(network.world_from_scan)
    angles = np.random.default_rng([seed, 2]).normal(0, arcseconds * ARCSECOND, (count, 3)) * [1, 1, 0]
    turns, matrices = Rotation.from_rotvec(angles).as_matrix(), network.world_from_scan.copy()
    matrices[:, :3, :3] = matrices[:, :3, :3] @ turns
    return replace(network, xyz=np.einsum("nji,nj->ni", turns[network.scan], network.xyz), world_from_scan=matrices)


def road(scans: int = 12, arcseconds: float = 10.0, sigma: float = 0.001, seed: int = 0) -> tuple[Network, list[int]]:
    """Scans 25 m apart, with targets on both verges. Also the nails in the centre line, which are the control."""
    random, along = np.random.default_rng(seed), 25.0 * np.arange(scans)
    between = np.append(along, along[-1] + 25) - 12.5
    across = [(side, random.uniform(0.3, 2.5, len(between))) for side in (-9.0, -6.0, 7.0, 10.0)] + [(0.0, 0.0)]
    points = np.vstack([np.stack(np.broadcast_arrays(between, side, up), axis=1) for side, up in across])
    points += random.normal(0, 1, points.shape) * [2, 0.02, 0.02]
    scan, gap = np.repeat(np.arange(scans), 2 * len(across)), np.tile([0, 1], scans * len(across))
    point = scan + gap + len(between) * np.tile(np.repeat(np.arange(len(across)), 2), scans)
    stations = np.column_stack([along, np.full(scans, 3.0), np.full(scans, 1.6)])
    network = networks.observe(stations, points, scan, point, "levelled", sigma, random)
    return out_of_level(network, arcseconds, seed), list(range(len(points) - len(between), len(points), 3))


def traverse(stations: int = 6, arcseconds: float = 0.0, sigma: float = 0.001, seed: int = 0) -> Network:
    """Scan i stands over point i + 1, and sees only points i and i + 2."""
    random = np.random.default_rng(seed)
    points = np.cumsum(random.uniform([15, -20, -1], [40, 20, 1], (stations + 2, 3)), axis=0)
    places = points[1:-1] + np.outer(random.uniform(1.3, 1.8, stations), [0, 0, 1])
    scan = np.repeat(np.arange(stations), 2)
    network = networks.observe(places, points, scan, scan + np.tile([0, 2], stations), "levelled", sigma, random)
    return out_of_level(network, arcseconds, seed)


def setups_of(network: Network, *sigma: float) -> list[tuple[object, ...]]:
    """Those of a traverse."""
    heights = network.world_from_scan[:, 2, 3] - network.points[1:-1, 2]
    return [(f"S{scan}", f"P{scan + 1}", height, *sigma) for scan, height in enumerate(heights.tolist())]
