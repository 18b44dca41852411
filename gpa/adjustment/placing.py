"""The frame of a job, from what places it on the Earth: its control, or else its starting poses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpa.adjustment.options import Options
from gpa.errors import InputError
from gpa.geometry.arrays import Bools
from gpa.geometry.frame import Frame, crs_of_control
from gpa.geometry.grids import MapGrid
from gpa.geometry.models.model import SCALE, TILTS
from gpa.network.ties import Control


def frame_for(
    options: Options, control: Control | None, frees: Mapping[str, Bools], is_fixed: Bools, notes: list[str]
) -> Frame:
    """`frees` are the terms of each scan's model."""
    placing, all_have = options.placing, (np.array(list(frees.values())) | is_fixed[:, None]).all(axis=0)
    _require_the_earlier_grid(options, [name for name, fixed in zip(frees, is_fixed, strict=True) if fixed], control)
    for key, terms, is_given, wanted in (
        ("scale_factor", SCALE, placing.scale_factor != 1, "scans of true scale, such as rigid or levelled ones"),
        ("deflection", TILTS, any(placing.deflection), "levelled scans without level_arcsec"),
    ):
        is_estimated = terms[0] in placing.estimated
        if control is None and ((is_given and not is_fixed.any()) or is_estimated):
            raise InputError(f"{key}: it relates the scans to control, and there is none; add control, or remove it")
        if is_estimated and all_have[terms[0]]:
            raise InputError(f"{key}: it can be estimated only from {wanted}; change the model, or remove this key")
        if is_estimated and options.solver == "procrustes":
            raise InputError(f"{key}: the procrustes solver cannot estimate it; use solver: newton")
    if any(placing.deflection) and all_have[TILTS[0]] and not (options.level_arcsec or options.scan_levels):
        notes.append("deflection has no effect, since no scan is levelled")
    anchors = [name for name, fixed in zip(frees, is_fixed, strict=True) if fixed] or list(frees)
    if (given := placing.crs) is None:
        stations = [_station_in_the_grid(options, name) for name in anchors] if is_fixed.any() else []
        return Frame.around(np.reshape(stations, (-1, 3)) if control is None else control.xyz, placing)

    if control is not None:
        crs = crs_of_control(given, control.points, control.xyz, notes)
        frame = Frame.around(control.xyz, replace(placing, crs=crs))
    else:
        known = np.array([_station_in_the_grid(options, name) for name in anchors])
        is_placed = not np.isnan(known).any() and given.covers(known).all()
        earlier = [grid.geoid_height for grid in options.pose_grids.values() if isinstance(grid, MapGrid)]
        if is_placed and earlier and earlier[0] and not placing.geoid_height:
            placing = replace(placing, geoid_height=earlier[0])
            notes.append(f"the geoid_height of {earlier[0]:g} m is taken from the run that the poses come from")
        frame = Frame.around(known if is_placed else known[:0], placing)
    if frame.grid.linear_map is not None:
        if not given.is_projected or placing.output_crs not in (None, given):
            raise InputError(f"crs: nothing says where in {given.name} the job lies; add control, or remove crs")
        notes.append(
            "neither control nor every scan's pose lies in the crs, so it labels the results and scales nothing"
        )
    return frame


def _require_the_earlier_grid(options: Options, fixed: list[str], control: Control | None) -> None:
    """Scans that were delivered in a grid do not fit new ones that are taken at the scale of the ground."""
    grid, placing = (
        next((options.pose_grids[name] for name in fixed if name in options.pose_grids), None),
        options.placing,
    )
    if grid is None or placing.crs or placing.scale_factor != 1 or (SCALE[0] in placing.estimated and control):
        return
    if isinstance(grid, MapGrid):
        raise InputError(f"fixed: the poses come from a run in {grid.crs.name}; give this job the same crs")
    raise InputError(f"fixed: the poses come from a run in a scaled grid; set scale_factor: {grid.scale_factor:.10g}")


def _station_in_the_grid(options: Options, name: str) -> np.ndarray:
    if name not in options.poses:
        return np.full(3, np.nan)
    station, grid = options.poses[name].translation, options.pose_grids.get(name)
    return station if grid is None else grid.from_frame(station[None])[0]
