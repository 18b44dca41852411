"""The ties that models give each other: shared perspective centres, their attitudes, and shared points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gpa.geometry.arrays import Bools, Floats, Groups, Ints, halved, lengths, transposed
from gpa.geometry.moments import trace
from gpa.geometry.weights import mean_variance
from gpa.photogrammetry.overlap import Overlap
from gpa.photogrammetry.rays import centre_covariances, inverted, point_information
from gpa.photogrammetry.reconstruction import Reconstruction

CENTRE, ATTITUDE, POINT, MARK = KINDS = range(4)
# Neighbouring points share their errors, so more of them would only flatter the result.
_POINTS_IN_ALL, _POINTS_A_PAIR = 12_000, (32, 256)
_CANDIDATES, _MOST_PARTNERS = 8, 4  # for each point that is chosen; and of one point, among the models that have it
_ENOUGH_POINTS, _ENOUGH_CENTRES = 10, 4
_ON_A_LINE = 0.2  # the centres' width against their length, or against the depth if that is less
_MOST_ATTITUDES = 6
# Two models do not disagree so far about one photograph: in degrees, and as a share of a model's size.
_OTHER_ATTITUDE, OTHER_PLACE = 10.0, 0.2
_TWO_RAYS = np.array([[0.6, 0, 0.8], [-0.6, 0, 0.8]])  # in the camera's frame; about the edges of a usual image


@dataclass(frozen=True)
class Rows:
    model: Ints
    name: NDArray[np.object_]
    kind: Ints
    xyz: Floats
    covariance: Floats

    @classmethod
    def of(cls, model: int, names: Sequence[str], kind: int, xyz: Floats, covariance: Floats) -> "Rows":
        return cls(np.full(len(xyz), model), np.array(names, object), np.full(len(xyz), kind), xyz, covariance)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        parts = [cls.of(0, [], CENTRE, np.zeros((0, 3)), np.zeros((0, 3, 3))), *parts]
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))


def ties_between(
    models: Sequence[Reconstruction], names: Sequence[str], overlap: Overlap, positioned: Mapping[str, str]
) -> Rows:
    """`positioned` are the images that the control names, with its names for them."""
    points, counts = _points(models, names, overlap)
    in_common: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for versions in overlap.versions.values():
        for (first, one), (second, other) in combinations(sorted(versions), 2):
            in_common.setdefault((first, second), []).append((one, other))
    alike = {pair: _alike(models, pair, np.transpose(images)) for pair, images in in_common.items()}
    wanted = [{image for image, name in enumerate(model.images.names) if name in positioned} for model in models]
    for pair, images_of_both in in_common.items():
        if alike[pair].size or counts.get(pair, 0) >= _ENOUGH_POINTS:
            for index, own_images in zip(pair, zip(*images_of_both, strict=True), strict=True):
                wanted[index].update(own_images)
    parts, sigmas = [], []
    for index, (model, images) in enumerate(
        zip(models, (np.array(sorted(own), np.intp) for own in wanted), strict=True)
    ):
        own = [positioned.get(name := model.images.names[image], name) for image in images]
        parts.append(Rows.of(index, own, CENTRE, model.images.centres[images], centre_covariances(model, images)))
        sigmas.append(float(np.sqrt(np.median(mean_variance(parts[-1].covariance)))) if own else 0.0)
    for pair, images in alike.items():
        if counts.get(pair, 0) < _ENOUGH_POINTS:
            parts += _attitudes(models, names, pair, images, sigmas)
    return Rows.joined([*parts, *points])


def turn_alike(rotations: Floats) -> Bools:
    """For each two of them."""
    return np.einsum("aij,bij->ab", rotations, rotations) > 1 + 2 * np.cos(np.radians(_OTHER_ATTITUDE))


def _alike(models: Sequence[Reconstruction], pair: tuple[int, int], images: Ints) -> Ints:
    """Of two models' (2, n) shared images, the most that agree on the turn between the models.

    None if they are few and no majority, or stand otherwise in the two: they then have only their names in common.
    """
    first, second = (models[index].images.rotation[own] for index, own in zip(pair, images, strict=True))
    is_alike = turn_alike(transposed(first) @ second)
    most = is_alike[np.argmax(is_alike.sum(axis=1))]
    most &= most.sum() >= _ENOUGH_CENTRES or most.mean() > 0.5
    if most.sum() >= _ENOUGH_CENTRES:  # the images of any two flights all look down
        one, other = (models[index].images.centres[own[most]] for index, own in zip(pair, images, strict=True))
        other = other @ (transposed(second) @ first)[most].mean(axis=0)
        one, other = one - np.median(one, axis=0), other - np.median(other, axis=0)
        misfits = one - other * np.median(lengths(one)) / (np.median(lengths(other)) + 1e-300)
        most &= np.median(lengths(misfits - np.median(misfits, axis=0))) < OTHER_PLACE * models[pair[0]].size
    return images[:, most]


def _points(
    models: Sequence[Reconstruction], names: Sequence[str], overlap: Overlap
) -> tuple[list[Rows], dict[tuple[int, int], int]]:
    """For each pair of models, the best intersected point in each part of their overlap; and how many they share."""
    points, label = overlap.shared[overlap.same.order], overlap.same.index[overlap.same.order]
    model = overlap.model_of(points)
    # Where a model has two points for one of another's, there is no telling which is meant.
    is_clear = ~np.isin(label, label[1:][(np.diff(label) == 0) & (np.diff(model) == 0)], kind="table")
    points, label, model = points[is_clear], label[is_clear], model[is_clear]
    own = points - overlap.point_starts[model]
    firsts = [np.flatnonzero(label[step:] == label[:-step]) for step in range(1, _MOST_PARTNERS + 1)]
    first, second = np.concatenate(firsts), np.concatenate([rows + step for step, rows in enumerate(firsts, 1)])
    keys, pair = np.unique(model[first] * len(models) + model[second], return_inverse=True)
    by_pair, most = Groups(pair, len(keys)), int(np.clip(_POINTS_IN_ALL // max(len(keys), 1), *_POINTS_A_PAIR))
    chosen, counts = [label[:0]], {}
    for number, (one, other) in enumerate(divmod(key, len(models)) for key in keys.tolist()):
        rows = by_pair.rows_of(number)
        counts[one, other], rows = len(rows), rows[:: len(rows) // (_CANDIDATES * most) + 1]
        ends = (models[one], own[first[rows]]), (models[other], own[second[rows]])
        variance = np.add(*(trace(inverted(point_information(each, its))) / each.depth**2 for each, its in ends))
        parts = halved(models[one].points.xyz[ends[0][1]], 2 ** int(np.log2(most)))
        chosen.append(label[first[rows[np.lexsort((variance, parts.index))[parts.starts[parts.counts > 0]]]]])

    rows = np.flatnonzero(np.isin(label, np.concatenate(chosen)))
    leaders = np.searchsorted(label, label[rows])
    titles = np.array([f"{names[model[row]]} #{models[model[row]].points.ids[own[row]]}" for row in leaders], object)
    found = []
    for index, each in enumerate(models):
        its = own[rows[is_its := model[rows] == index]]
        covariance = inverted(point_information(each, its))
        found.append(Rows.of(index, titles[is_its].tolist(), POINT, each.points.xyz[its], covariance))
    return found, counts


def _attitudes(
    models: Sequence[Reconstruction], names: Sequence[str], pair: tuple[int, int], images: Ints, sigmas: list[float]
) -> Iterator[Rows]:
    """As two points for each image, along its rays and at the depth of the scene.

    All the rays start from the middle of the centres, and are loose in length, so that they say nothing of the scale.
    """
    if (count := images.shape[1]) < 2:
        return
    centres = [models[index].images.centres[own] for index, own in zip(pair, images, strict=True)]
    depth = models[pair[0]].depth
    spread = np.linalg.svd(centres[0] - centres[0].mean(axis=0), compute_uv=False) / np.sqrt(count)
    if count >= _ENOUGH_CENTRES and spread[1] > _ON_A_LINE * min(spread[0], depth):
        return
    bases = [lengths(own[:, None] - own)[np.triu_indices(count, 1)] for own in centres]
    if not (is_apart := (bases[0] > 10 * sigmas[pair[0]]) & (bases[1] > 10 * sigmas[pair[1]])).any():
        return
    depths = depth, depth * float(np.median(bases[1][is_apart] / bases[0][is_apart]))
    chosen = images[:, np.unique(np.linspace(0, count - 1, _MOST_ATTITUDES).round().astype(np.intp))]
    both = f"{names[pair[0]]}, {names[pair[1]]}"
    titles = [f"{models[pair[0]].images.names[image]} ray {ray} ({both})" for image in chosen[0] for ray in (1, 2)]
    longer = max(depth / float(spread[0]) * np.sqrt(len(titles)), 1.0)
    for index, own, reach, shared in zip(pair, chosen, depths, centres, strict=True):
        rays = (_TWO_RAYS @ models[index].images.rotation[own]).reshape(-1, 3)
        covariance = sigmas[index] ** 2 * (np.eye(3) + (longer**2 - 1) * np.einsum("ni,nj->nij", rays, rays))
        yield Rows.of(index, titles, ATTITUDE, shared.mean(axis=0) + reach * rays, covariance)
