"""The Procrustes rotation by eigen-decomposition (Zeng 2015), with its planar and collinear branches."""

import numpy as np

from gpa.geometry.arrays import Floats

# Zeng's limit on the condition of DᵀD for the spatial formula.
_WELL_CONDITIONED = 100.0


def eigen_rotation(cross: Floats, rank: int) -> Floats:
    """The rotation R that maximises tr(Rᵀ D), for D = `cross` (eq. 29) of points that span `rank` dimensions."""
    values, vectors = np.linalg.eigh(cross.T @ cross)
    if rank == len(cross) and values[-1] < _WELL_CONDITIONED * values[0] and np.linalg.det(cross) > 0:
        return cross @ (vectors / np.sqrt(values)) @ vectors.T  # eq. 32

    # Eqs. 35 and 40, one direction at a time. DᵀD squares the condition number, so each direction is taken out of D
    # before the next is sought.
    sources, targets, rest = [], [], cross
    for _ in range(min(rank, len(cross) - 1)):
        source = np.linalg.eigh(rest.T @ rest)[1][:, -1]
        target = rest @ source
        if not (length := np.linalg.norm(target)) > 0:
            break
        sources.append(source)
        targets.append(target / length)
        rest = rest - np.outer(target, source)
        rest = rest - np.outer(targets[-1], targets[-1] @ rest)
    return completed_rotation(np.reshape(sources, (-1, len(cross))).T, np.reshape(targets, (-1, len(cross))).T)


def completed_rotation(sources: Floats, targets: Floats) -> Floats:
    """The smallest rotation that takes orthonormal columns (k, rank) to others.

    For a plane this is the one choice that eq. 37 makes, without its division by zero.
    """
    rank = sources.shape[1]
    source_rest, target_rest = (np.linalg.qr(columns, mode="complete")[0][:, rank:] for columns in (sources, targets))
    left, _, right = np.linalg.svd(target_rest.T @ source_rest)
    rotation = targets @ sources.T + target_rest @ left @ right @ source_rest.T
    if np.linalg.det(rotation) < 0:
        left[:, -1] *= -1
        rotation = targets @ sources.T + target_rest @ left @ right @ source_rest.T
    # Rounding in the last directions found is removed by one Newton step towards orthogonality.
    return 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation
