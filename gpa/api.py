"""The one-call entry points."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.apart import adjust_groups_apart
from gpa.adjustment.measured import Rows, with_tables
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, counted
from gpa.formats.clouds.cloud import CHUNK, Cloud
from gpa.geometry.arrays import Floats, as_points
from gpa.geometry.transform import Transform
from gpa.network.ties import Control, Ties
from gpa.pairwise.snooping import SIGNIFICANCE
from gpa.result import Result
from gpa.runtime.blas import threads_for
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress, silent

StartingPoses = Mapping[str, ArrayLike | Transform]


def run(
    config: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, progress: Progress = silent
) -> Result:
    """Do the job that a config describes, and write its results to `out` or to the config's `output.directory`."""
    from gpa.job.load import load_job
    from gpa.pipeline import run_job

    if not isinstance(config, str | os.PathLike):
        raise InputError("give the path of a YAML config; for data in memory, use gpa.adjust or gpa.register")
    progress("Reading", 0, None)
    job = load_job(Path(config), None if out is None else Path(out))
    return Result(run_job(job, progress), {name: cloud.whole for name, cloud in job.clouds.items()})


def adjust(
    ties: Ties,
    *,
    model: str = "rigid",
    control: Control | None = None,
    check: Iterable[str] = (),
    scan_models: Mapping[str, str] | None = None,
    sigma_frame: str = "scan",
    reference: str | None = None,
    poses: StartingPoses | None = None,
    solver: str = "newton",
    blunders: str = "reject",
    significance: float = SIGNIFICANCE,
    datum: str = "reference",
    progress: Progress = silent,
    **tables: Rows | None,
) -> Result:
    """Register all scans from their tie points. The arguments mean what the config keys of the same names do.

    `tables` are measurements, such as `distances=[("A", "B", 2.5, 0.001)]`: a list of rows, each as in the table.
    """
    if not isinstance(ties, Ties) or not isinstance(control, Control | None):
        raise InputError(
            "give the ties as gpa.Ties(scan_names, point_names, xyz) and the control as gpa.Control(names, xyz)"
        )
    frame = {"reference": reference, "poses": poses, "datum": datum, "sigma_frame": sigma_frame}
    tests = {"check": check, "blunders": blunders, "significance": significance}
    options = Options.of(model=model, scan_models=scan_models, solver=solver, **frame, **tests)
    with threads_for(len(ties.scans)):
        survey = with_tables(Survey.of(ties, control, options), tables)
        return Result(adjust_groups_apart(survey, adjust_survey(survey, progress)))


def register(
    clouds: Mapping[str, ArrayLike],
    poses: StartingPoses | None = None,
    *,
    model: str = "rigid",
    ties: Ties | None = None,
    control: Control | None = None,
    reference: str | None = None,
    blunders: str = "reject",
    matching: Mapping[str, float] | None = None,
    threads: int | None = None,
    progress: Progress = silent,
    **tables: Rows | None,
) -> Result:
    """Register (n, 3) clouds by their overlaps. Poses are optional, for all scans or some; so are ties and control."""
    from gpa.clouds.delivery import verify_delivery
    from gpa.clouds.register import match_clouds
    from gpa.clouds.scans import Scans, Source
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
    options = Options.of(model=model, reference=reference, poses=poses, blunders=blunders)
    survey = Survey.of(Ties([], [], np.zeros((0, 3))) if ties is None else ties, control, options, list(points))
    survey = with_tables(survey, tables)
    sources = {name: Source(partial(_chunks, xyz)) for name, xyz in points.items()}
    with Executor(threads, progress) as executor:
        scans = Scans.prepare(survey, sources, Matching.of(matching or {}), executor, Cache())
        survey = match_clouds(survey, scans)
        adjustment = adjust_groups_apart(survey, replace(adjust_survey(survey, progress), file_notes=tuple(notes)))
        apart = tuple(verify_delivery(group, scans) for group in adjustment.apart)
        adjustment = verify_delivery(replace(adjustment, apart=apart), scans)
    return Result(adjustment, {name: partial(Cloud, xyz) for name, xyz in points.items()})


def _chunks(xyz: Floats) -> list[Floats]:
    return [xyz[start : start + CHUNK] for start in range(0, len(xyz), CHUNK)]
