"""Which unit each file of a job is in: the one that it states, else the config's, unless the data say otherwise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.errors import InputError
from gpa.formats.clouds.cloud import StoredScan
from gpa.formats.tables.ambiguity import by_its_points, with_foot, with_plan_unit
from gpa.formats.tables.layout import Assumed
from gpa.formats.tables.read import Table
from gpa.geometry.arrays import Floats, Groups
from gpa.geometry.crs import NEAR_ITS_AREA, Crs
from gpa.geometry.frame import Placing
from gpa.geometry.transform import moved
from gpa.geometry.units import FOOT, METRES, Unit, Units
from gpa.job.config import Config, ConfigFile, InstrumentSigma, SigmaEntry
from gpa.job.job import ScanCloud
from gpa.network.ties import Ties


def assumed_for_scans(config: Config, placing: Placing) -> Assumed:
    """For ties, clouds, poses and distances."""
    units = METRES if config.units is None else Units.named(config.units)
    of_the_job = placing.crs.units if placing.crs else METRES, placing.output_units, units
    return Assumed(units, config.units is not None, first_foot(of_the_job))


def assumed_for_control(file: ConfigFile, placing: Placing) -> Assumed:
    assumed, crs, entry = assumed_for_scans(file.config, placing), placing.crs, file.config.control
    if crs is None:
        return assumed
    own = Units.named(entry.units) if entry and entry.units else crs.units
    if own.foot and crs.units.foot not in (None, own.foot):
        fault = f"{own} contradicts {crs.name}, which is in {crs.units}, and the two feet differ"
        raise file.error(("control", "units"), f"{fault}; remove this key, or choose the CRS in that foot")
    return replace(assumed, units=crs.units, is_certain=True, is_the_crs=True)


def first_foot(units: Iterable[Units]) -> Unit | None:
    return next((each.foot for each in units if each.foot), None)


def cloud_as_meant(scan: StoredScan, assumed: Assumed) -> StoredScan:
    """Only a text cloud has a bare `ft`."""
    if scan.units == Units(FOOT, FOOT) and scan.las_header is None and assumed.foot:
        return replace(scan, units=Units(assumed.foot, assumed.foot))
    return scan.assuming(assumed.units)


def ties_as_meant(table: Table, scans: Sequence[str], clouds: Mapping[str, ScanCloud], assumed: Assumed) -> Table:
    """Ties that state no unit are in that of their LAS clouds, if they lie in those clouds' boxes only so."""
    own = [clouds[name].stored for name in dict.fromkeys(scans) if name in clouds]
    table = with_foot(table, first_foot(scan.units for scan in own if scan.units and scan.crs))
    stated = {scan.units for scan in own if scan.las_header is not None and scan.crs}
    if table.units.is_stated or assumed.is_certain or len(stated) != 1 or (units := stated.pop()) in (None, METRES):
        return table

    def share_inside(reading: Table) -> float:
        inside = []
        for name, xyz in zip(scans, reading.xyz / units.sizes, strict=True):
            if name in clouds and (header := clouds[name].stored.las_header) is not None:
                room = np.ptp([header.mins, header.maxs], axis=0).max() / 2
                inside.append((np.abs(xyz - np.clip(xyz, header.mins, header.maxs)) <= room).all())
        return float(np.mean(inside))

    assert units is not None
    return other if share_inside(other := table.read_as(units)) > 0.5 > share_inside(table) else table


def control_as_meant(table: Table, ties: Ties, options: Options, feet: Iterable[Units]) -> Table:
    """The CRS of the output decides by its area of use, and else the ties do. `feet` are what other files state."""
    table, crs = with_foot(table, first_foot(feet)), options.placing.output_crs
    if (
        crs is not None
        and options.placing.crs is None
        and (table.units.plan_follows_height or not table.units.is_stated)
    ):
        readings = [with_plan_unit(table, each.horizontal) for each in (table.units.coordinates, METRES)]
        readings = readings if table.units.is_stated else [table, table.read_as(crs.units)]
        if len(inside := [each for each in readings if lies_in(crs, each.xyz)]) == 1:
            return inside[0]
    return by_its_points(table, _free_points(ties, options)) if table.units.plan_follows_height and len(ties) else table


def lies_in(crs: Crs, xyz: Floats) -> bool:
    try:
        plan = xyz[~np.isnan(xyz[:, :2]).any(axis=1)]
        return bool(len(plan) and crs.covers(np.nan_to_num(plan), NEAR_ITS_AREA).all())
    except InputError:  # a projection that PROJ cannot work out may still label the results
        return False


def _free_points(ties: Ties, options: Options) -> dict[str, Floats]:
    """Roughly, by the sequential union alone."""
    models = {name: model for name, model in options.scan_models.items() if name in ties.scans}
    survey = Survey.of(ties, None, Options(options.model, models))
    seed = survey.seed(survey.every_row)
    rows = seed.placed[ties.scan]
    by_point = Groups(ties.point[rows], len(ties.points))
    xyz = by_point.median(moved(seed.world_from_scan[ties.scan[rows]], ties.xyz[rows]))
    return {name: own for name, own, count in zip(ties.points, xyz, by_point.counts, strict=True) if count}


def wholly_in(config: Config, unit: Unit) -> Config:
    """A job that states no unit at all, but labels its results with a CRS in feet, has its own lengths in feet too.

    Stored configs rely on that. None of them has a tolerance, which is always in metres.
    """

    def in_metres(sigma: SigmaEntry | None) -> SigmaEntry | None:
        if isinstance(sigma, InstrumentSigma):
            return sigma.model_copy(update={"range": sigma.range * unit.size})
        return sigma and (np.array(sigma) * unit.size).tolist()

    scans = [entry.model_copy(update={"sigma": in_metres(entry.sigma)}) for entry in config.scans]
    output = config.output.model_copy(update={"voxel": in_metres(config.output.voxel)})
    matching = config.matching and config.matching.model_copy(
        update={key: in_metres(value) for key, value in config.matching if key != "min_overlap"}
    )
    lengths = {
        "sigma": in_metres(config.sigma),
        "scans": scans,
        "output": output,
        "matching": matching,
    }
    return config.model_copy(update={"units": unit.name, **lengths})
