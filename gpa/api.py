"""The one-call entry points on arrays."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.options import Options
from gpa.adjustment.outcome import Outcome
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, counted
from gpa.formats.clouds.cloud import CHUNK, Cloud
from gpa.geometry.arrays import Floats, as_points
from gpa.geometry.transform import Model, Transform
from gpa.network.ties import Control, Ties
from gpa.pairwise.snooping import SIGNIFICANCE
from gpa.result import Result
from gpa.runtime.blas import threads_for
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress, silent

Poses = Mapping[str, ArrayLike | Transform]


def adjust(
    ties: Ties,
    *,
    model: str = "rigid",
    control: Control | None = None,
    check: Iterable[str] = (),
    scan_models: Mapping[str, str] | None = None,
    sigma_frame: str = "scan",
    reference: str | None = None,
    poses: Poses | None = None,
    solver: str = "newton",
    blunders: str = "reject",
    significance: float = SIGNIFICANCE,
    datum: str = "reference",
    progress: Progress = silent,
) -> Result:
    """Register all scans from their tie points. The arguments mean what the config keys of the same names do."""
    if not isinstance(ties, Ties) or not isinstance(control, Control | None):
        raise InputError(
            "give the ties as gpa.Ties(scan_names, point_names, xyz) and the control as gpa.Control(names, xyz)"
        )
    options = Options(
        Model.named(model),
        {str(name): Model.named(own) for name, own in (scan_models or {}).items()},
        sigma_frame,
        None if reference is None else str(reference),
        _transforms(poses),
        [check] if isinstance(check, str) else [str(name) for name in check],
        solver,
        blunders,
        significance,
        datum,
    )
    with threads_for(len(ties.scans)):
        return Result(Outcome(adjust_survey(Survey(ties, control, options), progress)))


def register(
    clouds: Mapping[str, ArrayLike],
    poses: Poses | None = None,
    *,
    model: str = "rigid",
    ties: Ties | None = None,
    control: Control | None = None,
    reference: str | None = None,
    blunders: str = "reject",
    matching: Mapping[str, float] | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Register (n, 3) clouds by their overlaps. Poses are optional, for all scans or some; so are ties and control."""
    from gpa.clouds.register import Source, match_clouds
    from gpa.clouds.settings import Matching

    if not isinstance(clouds, Mapping) or not clouds:
        raise InputError("give the clouds as a mapping from names to (n, 3) arrays, with at least one scan")
    points = {str(name): as_points(xyz, f"the cloud {name}", gaps=True) for name, xyz in clouds.items()}
    notes = []
    for name, xyz in points.items():
        if np.isnan(xyz).any():
            points[name] = xyz[~np.isnan(xyz).any(axis=1)]
            notes.append(f"{name}: {counted(len(xyz) - len(points[name]), 'NaN point')} left out")
        if not len(points[name]):
            raise InputError(f"the cloud {name} is empty; leave it out")
    options = Options(
        Model.named(model),
        reference=None if reference is None else str(reference),
        poses=_transforms(poses),
        blunders=blunders,
    )
    survey = Survey(Ties([], [], np.zeros((0, 3))) if ties is None else ties, control, options, list(points))
    sources = {name: Source(partial(_chunks, xyz)) for name, xyz in points.items()}
    with Executor(threads, progress) as executor:
        survey.clouds = match_clouds(survey, sources, Matching.of(matching or {}), executor, Cache())
        outcome = Outcome(adjust_survey(survey, progress))
    outcome.notes += notes
    return Result(outcome, {name: partial(Cloud, xyz) for name, xyz in points.items()})


def _chunks(xyz: Floats) -> list[Floats]:
    return [xyz[start : start + CHUNK] for start in range(0, len(xyz), CHUNK)]


def _transforms(poses: Poses | None) -> dict[str, Transform]:
    transforms = {}
    for name, pose in (poses or {}).items():
        try:
            transforms[str(name)] = Transform(pose)
        except InputError as error:
            raise InputError(f"the starting pose of {name}: {error}") from None
    return transforms
