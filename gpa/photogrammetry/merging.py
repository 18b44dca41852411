"""One model of the whole block: each image once, and the points that models share fused."""

from collections.abc import Collection, Sequence

import numpy as np

from gpa.geometry.arrays import Floats, Groups, Ints, squared, times
from gpa.geometry.weights import inverse_root
from gpa.photogrammetry.cameras import Camera
from gpa.photogrammetry.overlap import Overlap, Version, overlap_of, shared_points
from gpa.photogrammetry.rays import inverted, point_information
from gpa.photogrammetry.reconstruction import Images, Points, Reconstruction

_AGREE = 50.0  # χ² of a point against the fused one; the tails of real points are heavy
_AT_A_TIME = 250_000  # points


def merged(models: Sequence[Reconstruction], levels: Floats, without: Collection[Version]) -> Reconstruction:
    """The models are in one frame. An image keeps the pose and the camera of the model that observed it best."""
    overlap = overlap_of(models, without)
    cameras, images = _images(models, overlap)
    fused, xyz = _fused(models, overlap, levels)
    owner = np.full(overlap.keypoint_count + 1, -1, np.int32)
    for model, numbers, start in zip(models, overlap.keypoints, overlap.point_starts, strict=False):
        point = np.repeat(fused[start : start + len(model.points.ids)], model.points.track_lengths)
        keypoint = numbers[model.points.keypoint]
        owner[keypoint[point >= 0]] = point[point >= 0]
    # A point that has lost its observations to others, or with a strange image, is no point.
    keypoint = np.flatnonzero(owner[:-1] >= 0).astype(np.int32)
    counts = np.bincount(owner[keypoint], minlength=len(fused))
    had = np.concatenate([model.points.track_lengths for model in models])
    is_kept = (fused == np.arange(len(fused))) & (counts >= np.minimum(had, 2))
    keypoint = keypoint[is_kept[owner[keypoint]]]
    keypoint = keypoint[np.argsort(owner[keypoint], kind="stable")]
    image = np.repeat(np.arange(len(images.ids), dtype=np.int32), images.keypoint_counts)[keypoint]
    colours, ids = np.concatenate([model.points.colours for model in models])[is_kept], np.arange(1, is_kept.sum() + 1)
    points = Points(ids, xyz[is_kept], colours, np.zeros(len(ids)), counts[is_kept], image, keypoint)
    whole = Reconstruction(cameras, images, points, any(model.is_binary for model in models))
    for start in range(0, len(ids), _AT_A_TIME):
        errors, by_point = whole.reprojection_errors(np.arange(start, min(start + _AT_A_TIME, len(ids))))
        points.errors[start : start + _AT_A_TIME] = by_point.mean(errors)
    return whole


def _images(models: Sequence[Reconstruction], overlap: Overlap) -> tuple[dict[int, Camera], Images]:
    """Cameras that are equal in every digit are one."""
    leading, numbers = [versions[0] for versions in overlap.versions.values()], dict[Camera, int]()
    ids = [numbers.setdefault(models[index].camera_of(image), len(numbers) + 1) for index, image in leading]
    rotation = np.array([models[index].images.rotation[image] for index, image in leading])
    translation = np.array([models[index].images.translation[image] for index, image in leading])
    keypoints = np.array(list(map(len, overlap.pixels.values()))), np.concatenate(list(overlap.pixels.values()))
    images = Images(
        np.arange(1, len(ids) + 1), list(overlap.versions), np.array(ids), rotation, translation, *keypoints
    )
    return {number: camera for camera, number in numbers.items()}, images


def _fused(models: Sequence[Reconstruction], overlap: Overlap, levels: Floats) -> tuple[Ints, Floats]:
    """For each of all the points, the one that it becomes, or −1 if it is wild; and their places."""
    xyz, (points, same) = np.concatenate([model.points.xyz for model in models]), shared_points(models, overlap)
    fused, weights = np.arange(len(xyz)), np.empty((len(points), 3, 3), np.float32)
    misfits, sizes = np.zeros(len(points)), np.array([model.depth for model in models])
    for index, model in enumerate(models):
        rows = slice(*np.searchsorted(points, overlap.point_starts[index : index + 2]))
        own = points[rows] - overlap.point_starts[index]
        weights[rows] = point_information(model, own) * (sizes[0] ** 2 / levels[index])
        errors, by_point = model.reprojection_errors(own)
        misfits[rows] = by_point.mean(errors) / model.pixel_sigma
    for start in range(0, same.size, _AT_A_TIME):
        rows_of_some = same.rows(np.arange(start, min(start + _AT_A_TIME, same.size)))
        members, groups = (
            points[rows_of_some],
            Groups(same.index[rows_of_some] - start, min(_AT_A_TIME, same.size - start)),
        )
        # Single precision could leave a weight indefinite along its rays.
        weight = weights[rows_of_some].astype(float) / sizes[0] ** 2
        weight += np.eye(3) * (1e-6 * weight.max(axis=(1, 2)))[:, None, None]
        # The one that fits its own rays best leads, and those that do not agree with it are wild.
        leader = np.lexsort((misfits[rows_of_some], groups.index))[groups.starts]
        offsets, covariance = xyz[members] - xyz[members[leader]][groups.index], inverted(weight)
        agrees = squared(times(inverse_root(covariance + covariance[leader][groups.index]), offsets)) < _AGREE
        weight *= agrees[:, None, None]
        xyz[members[leader]] += times(inverted(groups.sum(weight)), groups.sum(times(weight, offsets)))
        fused[members] = np.where(agrees, members[leader][groups.index], -1)
    return fused, xyz
