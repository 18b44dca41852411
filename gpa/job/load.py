"""From a config to a job: its patterns expanded, its tables read, its clouds opened and named."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.observations.registry import MEASUREMENTS
from gpa.adjustment.observed import Observed
from gpa.adjustment.options import Options
from gpa.adjustment.planar import in_its_dimension
from gpa.adjustment.stations import SETUP_COLUMNS
from gpa.errors import InputError, listing
from gpa.formats.clouds.cloud import StoredScan
from gpa.formats.output_folder import OutputFolder
from gpa.formats.registry import delivery_to
from gpa.formats.tables.ambiguity import doubts_about_units
from gpa.formats.tables.layout import Assumed, TableSpec
from gpa.formats.tables.marks import Marked
from gpa.formats.tables.read import converted_units, read_measurements, read_points
from gpa.geometry.delivery import Delivery
from gpa.geometry.frame import Placing
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES
from gpa.job.config import read_config
from gpa.job.job import Job, ScanCloud
from gpa.job.models import read_image_points, read_models, with_the_lists_control, with_the_lists_crs
from gpa.job.paths import Finder, portable, shortened
from gpa.job.scans import read_scans, starting_poses
from gpa.job.tables import (
    SIGMA_IN_METRES,
    control_of,
    doubts_about_reuse,
    doubts_about_setups,
    join_ties,
    labels_of,
    tie_tables,
)
from gpa.job.units import (
    assumed_for_control,
    assumed_for_scans,
    cloud_as_meant,
    control_as_meant,
    lies_in,
    ties_as_meant,
    wholly_in,
)
from gpa.targets.target import Sought


def load_job(path: Path, out: Path | None) -> Job:
    notes: list[str] = []
    file = read_config(path, notes)
    folder = OutputFolder(out or shortened(path.parent / portable(file.config.output.directory)))
    marked = read_image_points(Finder(file, folder, notes, inputs := [path], Assumed()))
    file = with_the_lists_crs(file, marked)
    config = file.config
    with file.locating([]):
        keys = config.model_dump(include={"crs", "geoid_height", "deflection", "scale_factor"})
        placing = Placing.of(**keys, output_crs=config.output.crs, output_units=config.output.units)
    finder = Finder(file, folder, list(notes), list(inputs), assumed_for_scans(config, placing))
    job, states_units = _load(finder, placing, marked)
    unit, given = placing.output_units.horizontal, job.observed.control or job.observed.ties
    if states_units or not placing.output_crs or not unit.is_a_foot or placing.output_units.vertical != unit:
        return job
    if lies_in(placing.output_crs, given.xyz) and not lies_in(placing.output_crs, given.xyz * unit.size):
        return job
    notes.append(f"nothing states a unit, so all is taken to be in the {unit.name} of output.crs, the sigmas too")
    notes += ["the tolerance is in metres even so"] * (config.tolerance is not None)
    file = replace(file, config=wholly_in(config, unit))
    job, _ = _load(Finder(file, folder, notes, inputs, assumed_for_scans(file.config, placing)), placing, marked)
    return replace(job, notes=tuple(note for note in job.notes if note != SIGMA_IN_METRES))


def _load(finder: Finder, placing: Placing, marked: Marked) -> tuple[Job, bool]:
    """The job; and whether its config or any of its files states a unit."""
    file, config, notes = finder.file, finder.file.config, finder.notes
    measured = {kind: _read_measurements(finder, kind) for kind in MEASUREMENTS if getattr(config, kind.key)}
    setups = config.setups and read_measurements(_one_table(finder, "setups"), SETUP_COLUMNS, notes)
    given = None
    if config.control is not None:
        spec = _one_table(finder, "control", assumed_for_control(file, placing))
        given, finder.control_path = read_points(spec, notes, is_control=True), spec.path
    tables = [each for index, entry in enumerate(config.ties) for each in tie_tables(finder, entry, ("ties", index))]
    found_models = read_models(finder)
    entries, stored, own_tables = read_scans(
        finder, {name for _, scans in tables for name in scans} | found_models.keys()
    )
    # A model's own unit is unknown, and so is that of its dense cloud.
    stored |= {name: replace(stored[name], units=METRES) for name in found_models if name in stored}
    clouds = {name: _as_read(finder, scan) for name, scan in stored.items()}
    has_scans = bool(tables or own_tables or clouds.keys() - found_models.keys())
    if found_models and not has_scans and "model" not in config.model_fields_set:
        finder.file = file = replace(file, config=(config := config.model_copy(update={"model": "similarity"})))
    has_ties = bool(tables or own_tables or config.targets or (found_models and not has_scans))
    clouds |= {
        name: ScanCloud(each.cloud, Transform.identity(), True)
        for name, each in found_models.items()
        if name not in clouds and each.cloud.records
    }
    tables = [(ties_as_meant(table, scans, clouds, finder.assumed), scans) for table, scans in tables + own_tables]
    ties, matches_clouds = (
        join_ties(finder, tables, entries),
        _matches_clouds(finder, has_ties, bool(clouds)),
    )
    every, poses = [table for table, _ in tables], starting_poses(finder, clouds, matches_clouds)
    stated = [table.units.coordinates for table in every if table.units.is_stated and not table.units.has_a_bare_foot]
    stated += [scan.units for scan in stored.values() if scan.units]
    states_units = bool(stated or config.units or config.crs or config.output.units or poses.state_units)
    states_units |= any(table.units.is_stated for table in [*every, *filter(None, [given])])
    with file.locating(finder.inputs, finder.control_path):
        settings = config.model_dump(include={each.name for each in fields(Options)} - {"poses"})
        models = dict.fromkeys(found_models, "similarity" if has_scans else config.model)
        models |= {name: each.model for name, each in entries.items() if each.model}
        if stretched := [name for name in found_models if models[name] == "affine"]:
            raise InputError(
                f"model: cameras cannot be stretched, so {listing(stretched)} cannot be affine; use similarity"
            )
        settings["scan_levels"] = {name: each.level_arcsec for name, each in entries.items() if each.level_arcsec}
        settings["dimension"] = ties.dimension
        options = Options.of(**settings, scan_models=models, poses=poses.poses, pose_grids=poses.grids, placing=placing)
        if given is not None and states_units:
            given = control_as_meant(given, ties, options, stated)
        control = control_of(given, config.control.sigma, notes) if given and config.control else None
        control = with_the_lists_control(
            control, marked, placing.crs, config.image_points and config.image_points.control_sigma
        )
        sought = Sought.of(config.targets.model_dump()) if config.targets else None
        if sought and not clouds:
            raise file.error(("targets",), "there are no clouds to find them in; name them under scans")
    targets = [given] if given else []
    doubts = [doubt for table in targets + every[:1] for doubt in doubts_about_units(table)]
    doubts += [doubt for table in targets for doubt in doubts_about_reuse(table)]
    doubts += doubts_about_setups(setups, targets + every, bool(config.units)) if setups else ()
    notes += [note for table in targets + every for note in table.conversion]
    notes += [
        f"{each.stored.path}: converted from {each.units} to metres" for each in clouds.values() if each.units != METRES
    ]
    inputs, units = tuple(finder.inputs), converted_units(target=targets, source=every)
    notes += finder.folder.check(inputs)
    measurements = [(kind, rows, source) for kind, (source, rows) in measured.items()]
    rows, labels = setups.rows if setups else {}, labels_of(tables, config.match_points)
    observed = Observed(ties, control, options, list(clouds | found_models), rows, measurements, doubts=tuple(doubts))
    with file.locating(inputs, finder.control_path):
        observed = in_its_dimension(observed)
        if not (sought or found_models) and labels.persist.all():
            delivery_to(Path(f"cloud.{config.output.format}"), observed.survey.frame.delivery if clouds else Delivery())
    sigmas = {
        name: entries[name].sigma or entries[name].ground_sigma or config.sigma or config.ground_sigma
        for name in stored
    }
    tie_units = {name: table.units.coordinates for table, scans in tables for name in set(scans)}
    found = (
        observed,
        labels,
        sought,
        sigmas,
        clouds,
        matches_clouds,
        finder.control_path,
        units,
        tie_units,
        tuple(notes),
    )
    return Job(
        file, finder.folder, inputs, *found, {name: each.model for name, each in found_models.items()}, marked.marks
    ), states_units


def _matches_clouds(finder: Finder, has_ties: bool, has_clouds: bool) -> bool:
    config, error = finder.file.config, finder.file.error
    matches_clouds = not has_ties if config.match_clouds is None else config.match_clouds
    if matches_clouds and not has_clouds:
        raise error(("match_clouds",), "there are no clouds to match; name them under scans")
    if not matches_clouds and not has_ties:
        raise error(("match_clouds",), "there are no ties, so the clouds must be matched; add ties, or remove this key")
    if config.matching is not None and not matches_clouds:
        finder.notes.append("matching has no effect without match_clouds: true")
    return matches_clouds


def _as_read(finder: Finder, scan: StoredScan) -> ScanCloud:
    scan = cloud_as_meant(scan, finder.assumed)
    applied = scan.pose_in_metres if finder.file.config.stored_poses == "apply" else None
    return ScanCloud(scan, applied or Transform.identity())


def _one_table(finder: Finder, key: str, assumed: Assumed | None = None) -> TableSpec:
    specs = finder.specs(getattr(finder.file.config, key), (key,), assumed)
    if len(specs) > 1:
        raise finder.file.error((key,), f"matches {len(specs)} files; put the {key} in one table")
    finder.claimed.append(specs[0].path)
    return specs[0]


def _read_measurements(finder: Finder, kind: type[Measurements]) -> tuple[Path, dict[str, Sequence[Any]]]:
    spec = _one_table(finder, kind.key)
    return spec.path, read_measurements(spec, kind.columns(), finder.notes).rows
