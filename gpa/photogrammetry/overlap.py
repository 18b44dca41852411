"""What models have in common: images, by their names; keypoints, by their pixels; and so points, by their tracks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpa.geometry.arrays import Floats, Groups, Ints
from gpa.photogrammetry.reconstruction import Reconstruction

Version = tuple[int, int]  # of an image: a model, and its row there
_SAME_PIXEL = 0.02  # older text models round a pixel to 0.005
_BEYOND_CHANCE = 3  # keypoints; of thousands in two unrelated lists, one may share a pixel


@dataclass(frozen=True, eq=False)
class Overlap:
    versions: dict[str, list[Version]]  # by name; the first is the largest and the best observed, and leads
    pixels: dict[str, Floats]  # by name: the first version's keypoints, and then those that the others add
    keypoints: list[NDArray[np.int32]]  # by model: each keypoint's number among all the images'; −1 for none
    point_starts: Ints  # where each model's points begin among all the models'
    shared: Ints  # the points that share a keypoint with another, among all the models'
    same: Groups  # of those, the ones that are one

    def model_of(self, points: Ints) -> Ints:
        return np.searchsorted(self.point_starts, points, side="right") - 1


def overlap_of(models: Sequence[Reconstruction], without: Collection[Version] = ()) -> Overlap:
    versions: dict[str, list[Version]] = {}
    for index, model in enumerate(models):
        for image, name in enumerate(model.images.names):
            if (index, image) not in without:
                versions.setdefault(name, []).append((index, image))
    seen = [np.bincount(model.points.image, minlength=len(model.images.ids)) for model in models]
    is_used = [np.bincount(model.points.keypoint, minlength=len(model.images.pixels)) > 0 for model in models]
    keypoints, pixels, start = [np.full(len(own), -1, np.int32) for own in is_used], {}, 0
    for name, own in versions.items():
        own.sort(key=lambda each: (-models[each[0]].camera_of(each[1]).width, -seen[each[0]][each[1]]))
        known: Floats = np.zeros((0, 2))
        leading = models[own[0][0]].camera_of(own[0][1])
        for index, image in own:
            rows, camera = models[index].images.keypoints_of(image), models[index].camera_of(image)
            given = models[index].images.pixels[rows]
            if (camera.width, camera.height) != (leading.width, leading.height):  # a resized copy
                given = leading.pixels(camera.rays(given))
            numbers, known = _among(known, given, is_used[index][rows])
            keypoints[index][rows] = np.where(numbers < 0, -1, start + numbers)
        pixels[name], start = known, start + len(known)
    starts = np.cumsum([0, *(len(model.points.ids) for model in models)])
    return Overlap(versions, pixels, keypoints, starts, *_shared_points(models, keypoints, start, starts))


def _among(known: Floats, given: Floats, is_used: NDArray[np.bool_]) -> tuple[Ints, Floats]:
    """Each keypoint's row among the known ones, to which those that are new and in use are added."""
    from scipy.spatial import cKDTree

    if not len(known):
        return np.arange(len(given)), given
    numbers, common = np.full(len(given), -1), min(len(given), len(known))
    apart = np.abs(given[:common] - known[:common])
    numbers[:common] = np.where(np.maximum(apart[:, 0], apart[:, 1]) < _SAME_PIXEL, np.arange(common), -1)
    if not len(rest := np.flatnonzero(is_used & (numbers < 0))):
        return numbers, known
    nearest = cKDTree(known, balanced_tree=False).query(given[rest], distance_upper_bound=_SAME_PIXEL)[1]
    if (is_known := nearest < len(known)).sum() >= _BEYOND_CHANCE:
        numbers[rest[is_known]], rest = nearest[is_known], rest[~is_known]
    numbers[rest] = len(known) + np.arange(len(rest))
    return numbers, np.vstack([known, given[rest]])


def _shared_points(
    models: Sequence[Reconstruction], keypoints: list[NDArray[np.int32]], count: int, starts: Ints
) -> tuple[Ints, Groups]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    owner, edges = np.full(count + 1, -1, np.int32), []
    for model, numbers, start in zip(models, keypoints, starts, strict=False):
        point = np.repeat(np.arange(start, start + len(model.points.ids), dtype=np.int32), model.points.track_lengths)
        keypoint = numbers[model.points.keypoint]
        owner[-1] = -1
        earlier = owner[keypoint]
        is_new = (earlier >= 0) & ((np.diff(earlier, prepend=-1) != 0) | (np.diff(point, prepend=-1) != 0))
        edges.append(np.stack([point[is_new], earlier[is_new]]))
        owner[keypoint] = point
    first, second = np.hstack(edges)
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(starts[-1],) * 2)
    label = connected_components(graph, directed=False)[1]
    points = np.flatnonzero((is_shared := np.bincount(label) > 1)[label])
    return points, Groups((np.cumsum(is_shared) - 1)[label[points]], int(is_shared.sum()))
