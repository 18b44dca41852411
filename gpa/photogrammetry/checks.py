"""The models in the adjusted block: their figures, the images that are not the same, and the models that are bent."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.errors import counted, in_figures, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, rms, squared, times, transposed
from gpa.geometry.transform import moved
from gpa.geometry.weights import inverse_root
from gpa.pairwise.snooping import f_critical
from gpa.photogrammetry.block import ModelBlock
from gpa.photogrammetry.overlap import Version
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.photogrammetry.ties import ATTITUDE, CENTRE, MARK, OTHER_PLACE, POINT, turn_alike

_POOR = 0.01  # of a model's size, as for any scan
_MANY_REJECTED = 0.25
_FAR_WORSE = 10.0  # times the models' own reprojection errors; a margin for good models, whose poses differ a little
_BEND_CHANCE = 1e-3  # that a job without a bent model is said to have one
_BEND_SHARE = 0.5  # of the misfits' squares; every real model is a little bent
_OF_A_BEND = "so no similarity fits it, and its sigmas are too small"


@dataclass(frozen=True)
class ModelSummary:
    """Lengths are in the adjustment's frame."""

    name: str
    images: int
    points: int
    shared_images: int
    tie_points: int
    marks: int
    rejected_images: list[str]
    rejected_points: int
    pixel_sigma: float
    level: float  # how many times larger its ties' sigmas are than its rays give
    scale: float
    scale_sigma: float
    rms: float
    size: float


class AdjustedBlock:
    def __init__(self, block: ModelBlock, adjustment: Adjustment) -> None:
        self.block, self.adjustment = block, adjustment
        number = {name: scan for scan, name in enumerate(adjustment.scans)}
        self.scans = {index: number[name] for index, name in enumerate(block.names) if name in number}
        # By row of the models' ties: its row in the adjustment, or −1.
        place = np.full(max(len(adjustment.block.survey.every_row), block.first_row + len(block.rows.xyz)), -1)
        place[adjustment.block.rows] = np.arange(len(adjustment.block.rows))
        self._row: Ints = place[block.first_row :][: len(block.rows.xyz)]
        self._kept: Bools = np.append(adjustment.kept, False)[self._row]

    def matrix(self, model: int) -> Floats:
        return self.adjustment.matrices[self.scans[model]]

    def scale(self, model: int) -> float:
        return float(self.adjustment.state.poses.scale[self.scans[model], 0])

    def pose_of(self, version: Version) -> tuple[Floats, Floats]:
        """An image's centre, and world_from_camera."""
        images, matrix = self.block.models[version[0]].images, self.matrix(version[0])
        return moved(matrix, images.centres[version[1]]), matrix[:3, :3] @ images.rotation[version[1]].T / self.scale(
            version[0]
        )

    @cached_property
    def strangers(self) -> set[Version]:
        """Versions of an image that cannot be the photograph which most of the others are."""
        found = set()
        for versions in self.block.overlap.versions.values():
            if len(versions := [each for each in versions if each[0] in self.scans]) > 1:
                centres, turns = map(np.array, zip(*map(self.pose_of, versions), strict=True))
                size = np.mean([self.block.models[model].size * self.scale(model) for model, _ in versions])
                is_alike = turn_alike(turns)
                is_alike &= lengths(centres[:, None] - centres) < OTHER_PLACE * size
                found |= {
                    each for each, own in zip(versions, is_alike[np.argmax(is_alike.sum(1))], strict=True) if not own
                }
        return found

    @cached_property
    def cameras(self) -> tuple[list[str], list[str], Floats, Floats]:
        """Each image once: its name, the model that gives its pose, its centre, and the direction that it looks in."""
        usable = self.block.overlap.versions.items()
        found = {
            name: own
            for name, every in usable
            for own in every[::-1]
            if own[0] in self.scans and own not in self.strangers
        }
        poses = [self.pose_of(version) for version in found.values()]
        centres, axes = (
            np.reshape(each, (-1, 3)) for each in ([own for own, _ in poses], [turn[:, 2] for _, turn in poses])
        )
        return list(found), [self.block.names[model] for model, _ in found.values()], centres, axes

    @cached_property
    def summaries(self) -> list[ModelSummary]:
        block, adjustment, found = self.block, self.adjustment, []
        rows, is_shared = block.rows, np.append(adjustment.shared, False)[self._row]
        variances = adjustment.precision.scan_covariances[:, -1, -1] if adjustment.reliability else None
        for index, scan in self.scans.items():
            model, own = block.models[index], rows.model == index
            centres, points, marks = (own & (rows.kind == kind) for kind in (CENTRE, POINT, MARK))
            is_free = "scale" in adjustment.block.models[scan].parameters
            sigma = np.nan if variances is None else self.scale(index) * float(np.sqrt(variances[scan])) * is_free
            found.append(
                ModelSummary(
                    name=block.names[index],
                    images=len(model.images.ids),
                    points=len(model.points.ids),
                    shared_images=int(centres.sum()),
                    tie_points=int(points.sum()),
                    marks=int(marks.sum()),
                    rejected_images=rows.name[centres & ~self._kept].tolist(),
                    rejected_points=int((points & ~self._kept).sum()),
                    pixel_sigma=model.pixel_sigma,
                    level=float(np.sqrt(block.levels[index, POINT if points.any() else CENTRE])),
                    scale=self.scale(index),
                    scale_sigma=sigma,
                    rms=rms(adjustment.offsets[self._row[own & is_shared & (rows.kind != ATTITUDE)]]),
                    size=model.size * self.scale(index),
                )
            )
        return found

    @property
    def notes(self) -> list[str]:
        counts = ((each.name, len(each.rejected_images), each.rejected_points) for each in self.summaries)
        words = [
            f"{' and '.join(counted(*each) for each in ((images, 'image'), (points, 'point')) if each[0])} in {name}"
            for name, images, points in counts
            if images or points
        ]
        return [f"outliers among the models' own ties were rejected: {listing(words, 8)}"] * bool(words)

    @property
    def findings(self) -> Iterator[Finding]:
        names = self.block.names
        if strangers := sorted(self.strangers):
            words = listing(
                f"{self.block.models[model].images.names[image]} in {names[model]}" for model, image in strangers
            )
            fault = f"images of one name are different photographs, or are badly placed in one of their models: {words}"
            remedy = "they are left out of the merged model; give different photographs different names"
            yield Finding("images-differ", fault, remedy, [names[model] for model, _ in strangers])
        yield from self._bends()
        poor = {
            each.name: f"{each.rms / each.size:.1%} of its size"
            + f", with {lost:.0%} of its ties rejected" * (lost > 0.005)
            for each in self.summaries
            for lost in [
                (len(each.rejected_images) + each.rejected_points) / max(each.shared_images + each.tie_points, 1)
            ]
            if each.rms > _POOR * each.size or lost > _MANY_REJECTED
        }
        if poor:
            fault = f"models fit the others poorly: {listing(f'{name} (to {words})' for name, words in poor.items())}"
            yield Finding(
                "models-fit-poorly", fault, "use the merged model only to start a bundle adjustment", list(poor)
            )

    def doubts_about(self, merged: Reconstruction) -> list[Finding]:
        """Ties are weighted by how well they fit, so only the images can show that they all fit badly."""
        own = max(max(model.mean_error, model.pixel_sigma) for model in map(self.block.models.__getitem__, self.scans))
        error = float(merged.points.errors.mean()) if len(merged.points.ids) else 0.0
        fault = f"the merged model misses its keypoints by {error:.0f} pixels, and each model by {own:.1f} or less"
        remedy = "check that images of one name are one photograph; if so, use it only to start a bundle adjustment"
        return [Finding("models-fit-poorly", fault, remedy)] * (error > _FAR_WORSE * own)

    def _bends(self) -> Iterator[Finding]:
        """A bend shows between two models, or between one and the control. The fewest that explain them are named."""
        overlaps = list(self._misfits())
        sizes = {ends: _bend(*misfits, _BEND_CHANCE / len(overlaps)) for ends, misfits in overlaps}
        bent = {ends: size for ends, size in sizes.items() if size}
        if whole_bend := bent.pop((), 0.0) * (not bent):
            fault = f"the whole block is bent against the control by up to {in_figures(1000 * whole_bend, 3)} mm, "
            yield Finding("model-bent", fault + _OF_A_BEND, "reconstruct it with a better calibration")
        while bent:
            # A model that fits another neighbour well is the less likely one.
            score = {
                model: sum((model in ends) * (1 if ends in bent else -0.1) for ends in sizes)
                for ends in bent
                for model in ends
            }
            worst = max(score, key=score.__getitem__)
            own = {ends: bent.pop(ends) for ends in list(bent) if worst in ends}
            rivals = [model for model in score if score[model] == score[worst] and all(model in ends for ends in own)]
            named = [self.block.names[model] for model in rivals]
            bend, whole = max(own.values()), self.block.models[worst].size * self.scale(worst)
            size = f"{in_figures(1000 * bend, 3)} mm ({bend / whole:.2%} of its size)"
            against = "the control" if (worst,) in own else "its neighbours" if len(named) == 1 else "the other"
            fault = f"the model {' or '.join(named)} is bent against {against} by up to {size}, "
            fault += _OF_A_BEND
            yield Finding("model-bent", fault, "reconstruct it with a better calibration, or in smaller parts", named)

    def _misfits(self) -> Iterator[tuple[tuple[int, ...], tuple[Floats, Floats, Floats]]]:
        """For two models, or one or all () and the control: their common points' places, misfits and covariances."""
        rows, adjustment = self.block.rows, self.adjustment
        placed = np.flatnonzero(self._row >= 0)
        scan, point, _ = adjustment.block.row_ends[:, self._row[placed]]
        linear, xyz = adjustment.matrices[scan, :3, :3], moved(adjustment.matrices[scan], rows.xyz[placed])
        covariance, model = linear @ rows.covariance[placed] @ transposed(linear), rows.model[placed]
        by_point, pairs = Groups(point, len(adjustment.points)), dict[tuple[int, int], list[tuple[int, int]]]()
        for own in map(by_point.rows_of, np.flatnonzero(by_point.counts > 1).tolist()):
            for first, second in combinations(
                own[self._kept[placed[own]] & (rows.kind[placed[own]] != ATTITUDE)].tolist(), 2
            ):
                pairs.setdefault((int(model[first]), int(model[second])), []).append((first, second))
        for ends, both in pairs.items():
            one, other = np.transpose(both)
            yield ends, (xyz[one], xyz[one] - xyz[other], covariance[one] + covariance[other])
        if (known := adjustment.block.survey.known(adjustment.block.survey.every_row)) is not None:
            given = known[adjustment.block.points[point]]
            given[np.isin(point, adjustment.check.points)] = np.nan
            tested: dict[tuple[int, ...], Bools] = {(index,): model == index for index in self.scans}
            if len(tested) > 1:  # models of one camera bend alike, and each may see too little control to show it
                tested[()] = np.isin(np.arange(len(point)), np.unique(point, return_index=True)[1])
            for which, is_own in tested.items():
                if (own := is_own & ~np.isnan(given).any(axis=1)).any():
                    # Whatever the control states, its own noise may be as large as the misfits.
                    noise = np.eye(3) * np.median(squared(misfits := xyz[own] - given[own])) / 3
                    yield which, (xyz[own], misfits, covariance[own] + noise)


def _bend(xyz: Floats, misfits: Floats, covariance: Floats, chance: float) -> float:
    """Its size, if a shear and a curve explain most of what a similarity leaves; else zero.

    Few points can show only the commonest bend, a dome.
    """
    levers = xyz - xyz.mean(axis=0)
    if len(xyz) < 6 or not (size := rms(levers)):
        return 0.0
    axes = np.linalg.svd(levers, full_matrices=False)[2]
    (u, v, w), one = axes @ levers.T / size, np.ones(len(xyz))
    rigid = [one[:, None] * axis for axis in axes] + [np.cross(axis, levers) / size for axis in axes] + [levers / size]
    if len(xyz) < 20:
        curved = [(u * u + v * v)[:, None] * axes[2]]
    else:
        curved = [term[:, None] * axis for term in (u, v, w, u * u, v * v, w * w, u * v, u * w, v * w) for axis in axes]
    whiten = inverse_root(covariance)
    goal, fits = times(whiten, misfits).ravel(), []
    for columns in (rigid, rigid + curved):
        moves = np.stack(columns, axis=2)
        unknowns, _, rank, _ = np.linalg.lstsq(design := (whiten @ moves).reshape(len(goal), -1), goal, rcond=1e-9)
        fits.append((float(squared(goal - design @ unknowns)), int(rank), moves @ unknowns))
    (before, fewer, plain), (after, more, bent) = fits
    # Misfits within their sigmas are no bend, however smooth they are.
    variance = max(after / (len(goal) - more), 0.1)
    is_certain = more > fewer and before - after > (more - fewer) * variance * f_critical(
        more - fewer, len(goal) - more, chance
    )
    return float(lengths(bent - plain).max()) if is_certain and after < _BEND_SHARE * before else 0.0
