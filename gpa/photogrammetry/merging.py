"""One model of the whole block: each image once, and the points that models share fused."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, squared, times
from gpa.geometry.weights import inverse_root
from gpa.photogrammetry.cameras import Camera
from gpa.photogrammetry.overlap import Overlap
from gpa.photogrammetry.rays import inverted, point_information
from gpa.photogrammetry.reconstruction import Images, Points, Reconstruction

_AGREE = 50.0  # χ² of a point against the fused one; the tails of real points are heavy
_AT_A_TIME = 100_000  # points


def merged(models: Sequence[Reconstruction], levels: Floats, overlap: Overlap) -> Reconstruction:
    """The models are in one frame. An image keeps the pose and the camera of the model that observed it best."""
    cameras, images = _images(models, overlap)
    fused, xyz = _fused(models, overlap, levels)
    owner = np.full(len(images.pixels) + 1, -1, np.int32)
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

    def measure(start: int) -> None:
        errors, by_point = whole.reprojection_errors(np.arange(start, min(start + _AT_A_TIME, len(ids))))
        points.errors[start : start + _AT_A_TIME] = by_point.mean(errors)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(measure, range(0, len(ids), _AT_A_TIME)))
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
    xyz, same = np.concatenate([model.points.xyz for model in models]), overlap.same
    fused = np.arange(len(xyz))

    def by_model(points: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        """Each model, with its rows among the points, and its own numbers for them."""
        groups = Groups(overlap.model_of(points), len(models))
        for index in np.flatnonzero(groups.counts).tolist():
            yield index, groups.rows_of(index), points[groups.rows_of(index)] - overlap.point_starts[index]

    def fuse(start: int) -> None:
        rows = same.rows(np.arange(start, min(start + _AT_A_TIME, same.size)))
        members, groups = overlap.shared[rows], Groups(same.index[rows] - start, min(_AT_A_TIME, same.size - start))
        weight, misfit = np.empty((len(rows), 3, 3)), np.zeros(len(rows))
        for index, own, points in by_model(members):
            weight[own] = point_information(models[index], points) / levels[index]
        covariance = inverted(weight)

        def agreeing(leaders: Ints) -> Bools:
            its = leaders[groups.index]
            return squared(times(inverse_root(covariance + covariance[its]), xyz[members] - xyz[members[its]])) < _AGREE

        # Where some disagree, the one that fits its own rays best leads, and those that differ from it are wild.
        in_doubt = np.flatnonzero(groups.sum(~agreeing(groups.starts))[groups.index])
        for index, own, points in by_model(members[in_doubt]):
            errors, by_point = models[index].reprojection_errors(points)
            misfit[in_doubt[own]] = by_point.mean(errors) / models[index].pixel_sigma
        agrees = agreeing(leaders := np.lexsort((misfit, groups.index))[groups.starts])
        weight *= agrees[:, None, None]
        offsets = xyz[members] - xyz[members[leaders]][groups.index]
        xyz[members[leaders]] += times(inverted(groups.sum(weight)), groups.sum(times(weight, offsets)))
        fused[members] = np.where(agrees, members[leaders][groups.index], -1)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fuse, range(0, same.size, _AT_A_TIME)))
    return fused, xyz
