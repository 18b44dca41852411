"""A job's models, and the rows that they add to its tie table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.errors import InputError, counted, listing
from gpa.network.ties import Ties
from gpa.photogrammetry.levels import levels_of
from gpa.photogrammetry.marks import Mark, images_named, intersect
from gpa.photogrammetry.overlap import Overlap, overlap_of
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.photogrammetry.ties import MARK, POINT, Rows, ties_between


@dataclass(frozen=True, eq=False)
class ModelBlock:
    names: list[str]
    models: list[Reconstruction]
    overlap: Overlap
    rows: Rows  # with their final covariances
    first_row: int  # of them in the tie table
    levels: np.ndarray  # (models, kinds)
    positioned: dict[str, str]  # the control's name for each image that it has


def with_models(
    observed: Observed, by_name: Mapping[str, Reconstruction], marks: Sequence[Mark]
) -> tuple[Observed, ModelBlock]:
    names, models, ties, control = list(by_name), list(by_name.values()), observed.ties, observed.control
    if len(ties) and not ties.has_sigmas:
        raise InputError("reconstructions: their ties have sigmas, and the others have none; give the job a sigma")
    overlap, taken = overlap_of(models), {*ties.points, *(mark.point for mark in marks)}
    known = [name for name in (control.points if control else ()) if name not in taken]
    positioned = {image: name for name, image in images_named(known, overlap.versions).items()}
    rows = ties_between(models, names, overlap, positioned)
    levels = levels_of(rows, models)
    rows = replace(rows, covariance=rows.covariance * levels[rows.model, rows.kind, None, None])
    notes, doubts = [f"the control gives the positions of {counted(len(positioned), 'camera')}"] * bool(positioned), []
    if marks:
        marked = intersect(marks, models, overlap, levels[:, POINT])
        notes += [*marked.notes, f"the marks agree to a σ of {marked.sigma:.2f} pixels"]
        rows, doubts = Rows.joined([rows, marked.rows]), marked.doubts
    if not (control or observed.measurements or len(ties) or observed.options.poses):
        notes.append("nothing gives the models a scale, so every length is in the reference model's own unit")

    joined = Ties(
        [*np.array(ties.scans, object)[ties.scan], *np.array(names, object)[rows.model]],
        [*np.array(ties.points, object)[ties.point], *rows.name],
        np.vstack([ties.xyz, rows.xyz]),
        covariance=np.concatenate([ties.covariance, rows.covariance]),
        height=np.append(ties.height, np.zeros(len(rows.xyz))),
    )
    joined.on_ground[: len(ties)] = ties.on_ground
    observed = replace(
        observed,
        ties=joined,
        derived=frozenset(rows.name[rows.kind != MARK]) - set(positioned.values()) - taken,
        self_weighted=tuple(names),
        # Cameras that all look one way mostly look down, and hardly ever up.
        up_axes={name: -model.images.rotation[:, 2].mean(axis=0) for name, model in by_name.items()},
        unmatched={**observed.unmatched, **_reasons(names, overlap, rows)},
        notes=(*observed.notes, *notes),
        doubts=(*observed.doubts, *doubts),
    )
    return observed, ModelBlock(names, models, overlap, rows, len(ties), levels, positioned)


def _reasons(names: list[str], overlap: Overlap, rows: Rows) -> dict[str, str]:
    """For the models that have too little to go by, should they be left out."""
    shared: list[list[str]] = [[] for _ in names]
    for image, versions in overlap.versions.items():
        for index, _ in versions if len(versions) > 1 else ():
            shared[index].append(image)
    reasons, remedy = {}, "reconstruct it with more of its neighbours' images, or mark three common points in it"
    for index in np.flatnonzero(np.bincount(rows.model, minlength=len(names)) < 3).tolist():
        images = f"only {listing(shared[index])}" if shared[index] else "no image, by its name,"
        if len(shared[index]) > 1 + (rows.model == index).sum():
            images = f"the names {listing(shared[index], 3)}, which cannot be of the same photographs,"
        marks = counted(int(((rows.model == index) & (rows.kind == MARK)).sum()), "marked point")
        reasons[names[index]] = f"shares {images} with the other models, and has {marks}; {remedy}"
    return reasons
