"""Planes fitted to small neighbourhoods."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Floats


@dataclass(frozen=True)
class Planes:
    centres: Floats
    normals: Floats  # unit, of either sign
    thickness: Floats  # RMS distance from the plane
    width: Floats  # RMS spread along its narrower axis


def fit_planes(neighbours: Floats) -> Planes:
    """For (n, k, 3) points. The eigenvalues are in closed form (Smith 1961): LAPACK takes ten times as long."""
    centres = np.full(neighbours.shape[1], 1 / neighbours.shape[1]) @ neighbours
    x, y, z = np.ascontiguousarray((neighbours - centres[:, None]).transpose(2, 0, 1))
    xx, yy, zz, xy, xz, yz = (
        np.einsum("nk,nk->n", a, b) / x.shape[1] for a, b in ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z))
    )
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
