"""Points that are marked in the images, intersected in each model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import PurePosixPath

import numpy as np

from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, lengths, times
from gpa.pairwise.snooping import SIGNIFICANCE, f_critical
from gpa.photogrammetry.overlap import Overlap
from gpa.photogrammetry.rays import information, intersection, inverted
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.photogrammetry.ties import MARK, Rows

# Until the marks show otherwise, they are taken to be good to a pixel, with this much redundancy.
_USUAL_SIGMA, _PRIOR = 1.0, 4
_MOST_PAIRS = 60
_WORST_SIGMA = 10.0  # pixels; marks that agree no better are of different things, or in other images


@dataclass(frozen=True)
class Mark:
    place: str  # in its file
    image: str
    point: str
    pixel: tuple[float, float]


@dataclass(frozen=True)
class Intersected:
    rows: Rows
    sigma: float  # of a mark, in pixels
    notes: list[str]
    doubts: list[Finding]


@dataclass(frozen=True)
class _Bundle:
    """The marks of one point in one model."""

    model: int
    marks: list[Mark]
    centres: Floats
    directions: Floats
    focal_lengths: Floats

    def point(self, used: Bools | list[int]) -> Floats:
        return intersection(self.centres[used], self.directions[used], self.focal_lengths[used])

    def misses(self, used: Bools | list[int]) -> Floats:
        """Of every mark, in pixels; also for a point behind its camera."""
        rays = self.point(used) - self.centres
        return self.focal_lengths * lengths(rays / (lengths(rays)[:, None] + 1e-300) - self.directions)

    def agreeing(self, limit: float) -> Bools:
        """The most marks that meet within the limit; none where two sets are as many."""
        every = np.ones(len(self.marks), bool)
        if self.misses(every).max() < limit / 2:
            return every
        pairs = islice(sorted(combinations(range(len(every)), 2), key=lambda pair: pair[0] - pair[1]), _MOST_PAIRS)
        found = [own for pair in pairs if (own := self.misses(list(pair)) < limit).sum() > 1]
        found = [own for own in (self.misses(each) < limit for each in found) if own.sum() > 1]
        most = {own.tobytes(): own for own in found if own.sum() == max(map(np.sum, found))}
        if len(most) > 1 and min(map(np.sum, most.values())) > 2:
            return min(most.values(), key=lambda own: float(self.misses(own)[own].sum()))
        return next(iter(most.values())) if len(most) == 1 else ~every


def images_named(wanted: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """By what is wanted: the image of that name; or the only one with it for its file's name, in any case, or stem."""
    spellings: dict[str, set[str]] = {}
    for name in (names := set(names)):
        path = PurePosixPath(name.replace("\\", "/").casefold())
        for spelling in (str(path), path.name, *[path.stem] * (not path.stem.isdigit())):
            spellings.setdefault(spelling, set()).add(name)
    found = {name: {name} if name in names else spellings.get(name.casefold(), set()) for name in wanted}
    return {name: next(iter(images)) for name, images in found.items() if len(images) == 1}


def intersect(marks: Sequence[Mark], models: Sequence[Reconstruction], overlap: Overlap, levels: Floats) -> Intersected:
    """`levels` are those of each model's points: a mark shares whatever they suffer beyond their rays."""
    images = images_named((mark.image for mark in marks), overlap.versions)
    if not images:
        fault = f"no model has the image {marks[0].image!r}, or any other that is marked"
        raise InputError(f"{marks[0].place}: {fault}; theirs are named {listing(overlap.versions, 3)}")
    lost = [mark for mark in marks if mark.image not in images]
    absent = listing(dict.fromkeys(mark.image for mark in lost))
    notes = [
        f"{mark.place}: no model has the image {absent}, so {counted(len(lost), 'mark')} left out" for mark in lost[:1]
    ]
    bundles = _bundles([mark for mark in marks if mark.image in images], images, models, overlap)
    if lone := {mark.point for mark in marks} - {bundle.marks[0].point for bundle in bundles}:
        notes.append(f"no model has two marks of {listing(sorted(lone))}, which therefore cannot be intersected")

    # A first sigma, which marks that miss cannot raise, says which agree; and those give the final one.
    every = [
        bundle.misses(list(range(count := len(bundle.marks)))) * np.sqrt(count / (count - 1.5)) for bundle in bundles
    ]
    sigma = float(np.clip(np.quantile(np.concatenate([[1.0], *every]), 0.4), _USUAL_SIGMA, _WORST_SIGMA))
    freedom = sum(2 * len(bundle.marks) - 3 for bundle in bundles)
    for _ in range(2):
        limit = sigma * np.sqrt(4 * f_critical(2, freedom + _PRIOR, SIGNIFICANCE / len(marks)))
        used = [bundle.agreeing(limit) for bundle in bundles]
        squares = sum(
            (bundle.misses(own)[own] ** 2).sum() for bundle, own in zip(bundles, used, strict=True) if own.any()
        )
        freedom = sum(2 * int(own.sum()) - 3 for own in used if own.any())
        sigma = min(float(np.sqrt((squares + _PRIOR * _USUAL_SIGMA**2) / (freedom + _PRIOR))), _WORST_SIGMA)

    parts = []
    for bundle, own in zip(bundles, used, strict=True):
        if own.any():
            xyz, model = bundle.point(own), models[bundle.model]
            # A mark that serves several models is still one measurement.
            uses = np.array([len(overlap.versions[images[mark.image]]) for mark in bundle.marks])[own]
            sigmas = np.sqrt(sigma**2 * uses + (levels[bundle.model] - 1) * model.pixel_sigma**2)
            weights = information(xyz - bundle.centres[own], bundle.focal_lengths[own] / sigmas, Groups(0 * uses, 1))
            parts.append(Rows.of(bundle.model, [bundle.marks[0].point], MARK, xyz[None], inverted(weights)))
    return Intersected(Rows.joined(parts), sigma, notes, _doubts(bundles, used))


def _bundles(
    marks: list[Mark], images: dict[str, str], models: Sequence[Reconstruction], overlap: Overlap
) -> list[_Bundle]:
    """Those of two marks or more. Where an image was resized for some models, a mark is in the largest copy."""
    found: dict[tuple[int, str], list[tuple[Mark, int, Floats]]] = {}
    for mark in marks:
        versions = overlap.versions[images[mark.image]]
        largest = models[versions[0][0]].camera_of(versions[0][1])
        share = np.divide(mark.pixel, [largest.width, largest.height])
        if np.abs(share - 0.5).max() > 0.5:
            fault = (
                f"the mark lies outside {mark.image}, which has {largest.width} × {largest.height} pixels in the models"
            )
            raise InputError(f"{mark.place}: {fault}; mark the images at the size that they were reconstructed in")
        for index, image in versions:
            camera = models[index].camera_of(image)
            ray = camera.rays(share[None] * [camera.width, camera.height])[0]
            found.setdefault((index, mark.point), []).append((mark, image, ray))
    bundles = []
    for (index, _), own in found.items():
        model, (own_marks, rows, rays) = models[index], map(list, zip(*own, strict=True))
        if len(set(rows)) > 1:
            directions = times(model.images.rotation[rows].transpose(0, 2, 1), np.array(rays))
            bundles.append(_Bundle(index, own_marks, model.images.centres[rows], directions, model.focal_lengths[rows]))
    return bundles


def _doubts(bundles: list[_Bundle], used: list[Bools]) -> list[Finding]:
    missing, unmet = dict[Mark, float](), dict[str, list[str]]()
    for bundle, own in zip(bundles, used, strict=True):
        if own.any():
            missing |= {
                mark: size for mark, size, kept in zip(bundle.marks, bundle.misses(own), own, strict=True) if not kept
            }
    for bundle, own in zip(bundles, used, strict=True):
        if not own.any() and missing.keys().isdisjoint(bundle.marks):
            unmet[bundle.marks[0].point] = [mark.image for mark in bundle.marks]
    words = [f"{mark.point} in {mark.image} (by {size:.0f} pixels)" for mark, size in missing.items()]
    words += [f"{point} in one of {' and '.join(images)}" for point, images in unmet.items()]
    points, fault = [*(mark.point for mark in missing), *unmet], "marks miss their points, and are left out"
    are_most = 2 * len(set(points)) > len({bundle.marks[0].point for bundle in bundles})
    remedy = "check that the images were marked at their full size, and unturned" if are_most else "mark them again"
    return [Finding("marks-miss", f"{fault}: {listing(words, 8)}", remedy, points=points)] * bool(words)
