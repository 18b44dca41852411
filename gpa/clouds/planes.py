"""Planes fitted to small neighbourhoods."""

from dataclasses import dataclass

import numpy as np

from gpa.clouds.thinning import slots
from gpa.geometry.arrays import Floats, Ints

PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_PLANE_SEEDS, _COPLANAR = 100, 0.95
# A plane is a wall, a floor or a facade if it holds this share of a scan's surface. A wardrobe or a van holds less.
WALL = 0.025


@dataclass(frozen=True)
class Planes:
    centres: Floats
    normals: Floats  # unit, of either sign
    thickness: Floats  # RMS distance from the plane
    width: Floats  # RMS spread along its narrower axis


def fit_planes(neighbours: Floats) -> Planes:
    """For (n, k, 3) points."""
    centres = np.full(neighbours.shape[1], 1 / neighbours.shape[1]) @ neighbours
    offsets = np.ascontiguousarray((neighbours - centres[:, None]).transpose(2, 0, 1))
    sums = np.array([np.einsum("nk,nk->n", offsets[a], offsets[b]) for a, b in PRODUCTS])
    return planes_from_scatter(centres, sums / neighbours.shape[1])


def planes_from_scatter(centres: Floats, scatter: Floats) -> Planes:
    """From (6, n) means of `PRODUCTS`. Smith's (1961) closed form is ten times quicker than LAPACK."""
    xx, yy, zz, xy, xz, yz = scatter
    size = np.maximum((xx + yy + zz) / 3, 1e-200)
    xx, yy, zz, xy, xz, yz = xx / size - 1, yy / size - 1, zz / size - 1, xy / size, xz / size, yz / size
    spread = np.sqrt(np.maximum((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6, 1e-30))
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / (2 * spread**3), -1, 1)) / 3
    least, most = 2 * spread * np.cos(angle + 2 * np.pi / 3), 2 * spread * np.cos(angle)

    # Each column of the adjugate of (C − λI) lies along the eigenvector; the one with the largest diagonal is surest.
    xx, yy, zz = xx - least, yy - least, zz - least
    across = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - yz * xx
    diagonal = np.array([yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2])
    adjugate = np.array(
        [[diagonal[0], across[0], across[1]], [across[0], diagonal[1], across[2]], [across[1], across[2], diagonal[2]]]
    )
    normals = adjugate[diagonal.argmax(axis=0), :, np.arange(len(size))]
    length = np.sqrt(np.einsum("ni,ni->n", normals, normals))[:, None]
    normals = np.where(length > 1e-20, normals / np.maximum(length, 1e-20), [0.0, 0.0, 1.0])
    thickness, width = (np.sqrt(np.maximum(value + 1, 0.0) * size) for value in (least, -least - most))
    return Planes(centres, normals, thickness, width)


def plane_numbers(points: Floats, normals: Floats, even: Ints, spacing: float) -> Ints:
    """A number for each large plane, and for each small neighbourhood of the rest. `even` is a random order."""
    seeds = even[:_PLANE_SEEDS]
    heights = normals[seeds] @ points.T - (normals[seeds] * points[seeds]).sum(axis=1, keepdims=True)
    on_plane = (np.abs(heights) < spacing) & (np.abs(normals[seeds] @ normals.T) > _COPLANAR)
    label = _PLANE_SEEDS + slots(points, 3 * spacing, 20)
    free = np.ones(len(points), bool)
    for seed in np.argsort(-on_plane.sum(axis=1), kind="stable").tolist():
        if free[seeds[seed]]:
            label[on_plane[seed] & free] = seed
            free &= ~on_plane[seed]
    return np.unique(label, return_inverse=True)[1]
