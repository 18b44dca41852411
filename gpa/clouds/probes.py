"""The samples with which a scan is checked. None of them is used to place it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from gpa.clouds.planes import WALL, fit_planes, plane_numbers
from gpa.clouds.thinning import chance_of, one_a_voxel
from gpa.geometry.arrays import Bools, Floats

PROBES = 1200
_NEIGHBOURS = 16


@dataclass(frozen=True)
class Probes:
    """Spread evenly over the surface, in a random order. Measured from the scan's centre, in its unit."""

    points: Floats
    normals: Floats
    roughness: Floats  # the RMS distance of its neighbours from its plane
    reach: Floats  # how far those are
    is_flat: Bools  # no edge, and no foliage
    is_wall: Bools
    scanner: Floats | None

    @classmethod
    def of(cls, tree: cKDTree, spacing: float, scanner: Floats | None) -> "Probes":
        rows = one_a_voxel(tree.data[::-1], 1.3 * spacing, 4 * PROBES)
        points = tree.data[::-1][rows]
        points = points[np.argsort(chance_of(points, spacing), kind="stable")[:PROBES]]
        distances, near = tree.query(points, _NEIGHBOURS)
        planes, reach = fit_planes(tree.data[near]), distances[:, -1]
        is_flat = (planes.thickness < 0.2 * planes.width) & (planes.width > 0.1 * reach) & (reach < 3 * spacing)
        plane = plane_numbers(points, planes.normals, np.arange(len(points)), spacing)
        is_wall = np.bincount(plane)[plane] > WALL * len(points)
        return cls(points, planes.normals, planes.thickness, reach, is_flat, is_wall, scanner)
