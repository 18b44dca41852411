"""The one-call entry points."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.any_dimension import superpose
from gpa.adjustment.apart import adjust_groups_apart
from gpa.adjustment.given import GroundSigma, in_metres, with_ground_sigma
from gpa.adjustment.measured import Rows, measurements_in, rows_by_place
from gpa.adjustment.observed import Observed
from gpa.adjustment.options import Options
from gpa.adjustment.planar import in_its_dimension
from gpa.errors import InputError, choice, counted
from gpa.formats.clouds.cloud import CHUNK, Cloud
from gpa.geometry.arrays import Floats, as_points, squared
from gpa.geometry.frame import Placing
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES, Units
from gpa.network.ties import Control, Ties
from gpa.pairwise.snooping import SIGNIFICANCE
from gpa.result import Result, ResultInAnyDimension
from gpa.runtime.blas import threads_for
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress, silent
from gpa.targets.find import find_targets
from gpa.targets.naming import MATCH_POINTS, Labels, name_by_geometry
from gpa.targets.reused import without_reused_labels
from gpa.targets.sighted import with_targets
from gpa.targets.target import Sought

StartingPoses = Mapping[str, ArrayLike | Transform]
_IN_ANY_DIMENSION = ("ties", "model", "reference", "solver", "blunders", "progress", "tables")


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
    return Result(run_job(job, progress), {name: cloud.whole for name, cloud in job.clouds.items()}, job.heading)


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
    units: str | None = None,
    output_units: str | None = None,
    crs: str | int | None = None,
    output_crs: str | int | None = None,
    geoid_height: float = 0.0,
    deflection: Mapping[str, float] | str | None = None,
    scale_factor: float | str | None = None,
    ground_sigma: GroundSigma | None = None,
    level_arcsec: float | Mapping[str, float] | None = None,
    fixed: Iterable[str] | None = None,
    setups: Rows | None = None,
    match_points: str = "names",
    tolerance: float | None = None,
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
    if ties.dimension > 3:
        _require_the_defaults(locals() | tables, ties.dimension)
        options = Options.of(model=model, reference=reference, solver=solver, blunders=blunders)
        return ResultInAnyDimension(superpose(ties, options), options)
    frame = {
        "dimension": ties.dimension,
        "reference": reference,
        "poses": poses,
        "datum": datum,
        "sigma_frame": sigma_frame,
    }
    tests = {"check": check, "blunders": blunders, "significance": significance, "tolerance": tolerance}
    placing = Placing.of(crs, geoid_height, deflection, scale_factor, output_crs, output_units)
    options = Options.of(
        model=model,
        scan_models=scan_models,
        solver=solver,
        placing=placing,
        **frame,
        **tests,
        **_of_stations(level_arcsec, fixed),
    )
    with threads_for(len(ties.scans)):
        observed = _observed(ties, control, options, _units(units), ground_sigma, setups, tables)
        if not (labels := _labels(ties, match_points)).persist.all():
            observed = name_by_geometry(observed, labels)
        adjustment = without_reused_labels(adjust_survey(observed.survey, progress))
        return Result(adjust_groups_apart(observed.survey, adjustment))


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
    units: str | None = None,
    output_units: str | None = None,
    crs: str | int | None = None,
    output_crs: str | int | None = None,
    geoid_height: float = 0.0,
    deflection: Mapping[str, float] | str | None = None,
    scale_factor: float | str | None = None,
    ground_sigma: GroundSigma | None = None,
    level_arcsec: float | Mapping[str, float] | None = None,
    fixed: Iterable[str] | None = None,
    setups: Rows | None = None,
    match_points: str = "names",
    tolerance: float | None = None,
    targets: Mapping[str, object] | None = None,
    progress: Progress = silent,
    **tables: Rows | None,
) -> Result:
    """Register (n, 3) clouds by their overlaps. Poses are optional, for all scans or some; so are ties and control."""
    from gpa.clouds.delivery import verify_delivery
    from gpa.clouds.register import match_clouds
    from gpa.clouds.scans import Scans, Source
    from gpa.clouds.settings import Matching
    from gpa.targets.clouds_decide import by_the_clouds

    if not isinstance(clouds, Mapping) or not clouds:
        raise InputError("give the clouds as a mapping from names to (n, 3) arrays, with at least one scan")
    points = {str(name): as_points(xyz, f"the cloud {name}", gaps=True) for name, xyz in clouds.items()}
    notes, own_units = [], _units(units)
    for name, xyz in points.items():
        if np.isnan(xyz).any():
            points[name] = xyz[~np.isnan(xyz).any(axis=1)]
            notes.append(f"{name}: {counted(len(xyz) - len(points[name]), 'NaN point')} left out")
        if not len(points[name]):
            raise InputError(f"the cloud {name} is empty; leave it out")
        if own_units != METRES:
            points[name] = points[name] * own_units.sizes
    placing = Placing.of(crs, geoid_height, deflection, scale_factor, output_crs, output_units)
    options = Options.of(
        model=model,
        reference=reference,
        poses=poses,
        blunders=blunders,
        tolerance=tolerance,
        placing=placing,
        **_of_stations(level_arcsec, fixed),
    )
    ties = Ties([], [], np.zeros((0, 3))) if ties is None else ties
    if ties.dimension != 3:
        raise InputError(f"ties: they have {ties.dimension} coordinates a point, and clouds have 3; give x, y and z")
    observed = _observed(ties, control, options, own_units, ground_sigma, setups, tables, list(points))
    labels, sought = _labels(ties, match_points), None if targets is None else Sought.of(targets)
    if sought and sought.checkerboards:
        raise InputError("targets: checkerboards need an intensity, which these arrays lack; run a config on the files")
    sources = {name: Source(partial(_chunks, xyz)) for name, xyz in points.items()}
    with Executor(threads, progress) as executor:
        settings = Matching.of(matching or {})
        scans = Scans.prepare(observed.scans, options.models_of(observed.scans), sources, settings, executor, Cache())
        if sought:
            tasks = [(partial(_without_brightness, xyz), sought, np.zeros(3)) for xyz in points.values()]
            found = dict(zip(points, executor.map("Finding targets", find_targets, tasks), strict=True))
            observed, labels = with_targets(observed, labels, found)
        if not labels.persist.all():
            observed = name_by_geometry(observed, labels, partial(by_the_clouds, lambda: scans, observed.ties.scans))
        survey = match_clouds(observed.survey, scans)
        adjustment = adjust_groups_apart(survey, replace(adjust_survey(survey, progress), file_notes=tuple(notes)))
        apart = tuple(verify_delivery(group, scans) for group in adjustment.apart)
        adjustment = verify_delivery(replace(adjustment, apart=apart), scans)
    if survey.frame.grid.linear_map is None:
        placed = (name for name in adjustment.scans if name in points)
        adjustment = replace(
            adjustment, outlines={name: adjustment.transforms[name].apply(_outline(points[name])) for name in placed}
        )
    return Result(adjustment, {name: partial(Cloud, xyz) for name, xyz in points.items()})


def _require_the_defaults(arguments: Mapping[str, object], dimension: int) -> None:
    for key, value in arguments.items():
        if key not in _IN_ANY_DIMENSION and np.any(value != (adjust.__kwdefaults__ or {}).get(key)):
            raise InputError(f"{key}: it is for two or three dimensions, and the ties have {dimension}; leave it out")


def _of_stations(level: float | Mapping[str, float] | None, fixed: Iterable[str] | None) -> dict[str, object]:
    return {"scan_levels" if isinstance(level, Mapping) else "level_arcsec": level, "fixed": fixed}


def _units(given: str | None) -> Units:
    return METRES if given is None else Units.named(given)


def _labels(ties: Ties, match_points: str) -> Labels:
    persist = np.full(len(ties), choice("match_points", match_points, MATCH_POINTS) == "names")
    return replace(Labels.meaningless(len(ties)), persist=persist)


def _observed(
    ties: Ties,
    control: Control | None,
    options: Options,
    units: Units,
    ground_sigma: GroundSigma | None,
    setups: Rows | None,
    tables: Mapping[str, Rows | None],
    more_scans: Sequence[str] = (),
) -> Observed:
    ties = in_metres(ties, units) if ground_sigma is None else with_ground_sigma(in_metres(ties, units), ground_sigma)
    control = None if control is None else in_metres(control, crs.units if (crs := options.placing.crs) else units)
    options = replace(options, poses={name: units.pose_in_metres(pose) for name, pose in options.poses.items()})
    rows = rows_by_place("setups", setups, "(scan, point, height)")
    return in_its_dimension(Observed(ties, control, options, more_scans, rows, measurements_in(tables), units))


def _outline(xyz: Floats) -> Floats:
    """A sample, and the point that is furthest from its middle."""
    sample = xyz[:: len(xyz) // 10_000 + 1]
    return np.vstack([sample, xyz[np.argmax(squared(xyz - np.median(sample, axis=0)))]])


def _chunks(xyz: Floats) -> list[Floats]:
    return [xyz[start : start + CHUNK] for start in range(0, len(xyz), CHUNK)]


def _without_brightness(xyz: Floats) -> list[tuple[Floats, None]]:
    return [(chunk, None) for chunk in _chunks(xyz)]
