"""Precision from geometry. A ray fixes its point across itself, to a pixel's width at that depth, and not along."""

import numpy as np

from gpa.geometry.arrays import Floats, Groups, Ints, gram, lengths, squared, times
from gpa.geometry.transform import skew
from gpa.geometry.weights import inverse_root
from gpa.photogrammetry.reconstruction import Reconstruction

# The points of one image share their errors, so more than this many fix it no better.
_POINTS_OF_AN_IMAGE = 100


def information(rays: Floats, focal_lengths: Floats, by_point: Groups) -> Floats:
    """(points, 3, 3) for a sigma of one pixel. `rays` run from the cameras to the points."""
    squares = np.maximum(squared(rays), 1e-100)
    weights = focal_lengths**2 / squares
    along = rays * np.sqrt(weights / squares)[:, None]
    # Parallel rays leave a depth free; it is then known to about its own size.
    across = by_point.sum(weights + 1 / squares) + 1e-100
    return np.eye(3) * across[:, None, None] - by_point.sum(np.einsum("ni,nj->nij", along, along))


def inverted(matrices: Floats) -> Floats:
    return gram(root := inverse_root(matrices), root)


def point_information(model: Reconstruction, points: Ints) -> Floats:
    rows, by_point = model.points.observations_of(points)
    image = model.points.image[rows]
    rays = model.points.xyz[points[by_point.index]] - model.images.centres[image]
    return information(rays, model.focal_lengths[image], by_point) / model.pixel_sigma**2


def centre_covariances(model: Reconstruction, images: Ints) -> Floats:
    """By resection from each image's points; and then no better than one of those points is across its rays."""
    by_image = Groups(model.points.image.astype(np.intp), len(model.images.ids))
    point, found = np.repeat(np.arange(len(model.points.ids)), model.points.track_lengths), []
    for image in images.tolist():
        rows = by_image.rows_of(image)
        rays = model.points.xyz[point[rows[:: len(rows) // _POINTS_OF_AN_IMAGE + 1]]] - model.images.centres[image]
        across = skew(rays / np.maximum(depths := lengths(rays)[:, None], 1e-100))
        # How each ray turns as the centre moves by the model's depth, and as the camera turns.
        design = np.concatenate([across @ across * (model.depth / depths)[:, :, None], across], axis=2).reshape(-1, 6)
        cofactor = np.linalg.inv(design.T @ design + np.eye(6) / _POINTS_OF_AN_IMAGE)[:3, :3]
        sigma = model.depth * model.pixel_sigma / model.focal_lengths[image]
        found.append(sigma**2 * ((cofactor + cofactor.T) / 2 + np.eye(3)))
    return np.reshape(found, (-1, 3, 3))


def intersection(centres: Floats, directions: Floats, focal_lengths: Floats) -> Floats:
    """The point with the least squared distances from the rays, each in pixels at its own depth."""
    across, xyz = np.eye(3) - np.einsum("ni,nj->nij", directions, directions), centres[0]
    weights = np.ones(len(centres))
    for _ in range(3):
        normal = (across * weights[:, None, None]).sum(axis=0)
        xyz = centres[0] + np.linalg.lstsq(normal, weights @ times(across, centres - centres[0]))[0]
        weights = focal_lengths**2 / np.maximum(squared(xyz - centres), 1e-100)
    return xyz
