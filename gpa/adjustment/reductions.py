"""What depends on the solution, so that the adjustment is repeated until it holds still.

That is the vertical at each station, the place of control that has only a height or only a position, the sigmas that
are given on the ground, and an estimated scale factor or deflection. Two passes are usual.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.block import REDUCED_TO, Block, stations_in_scans
from gpa.adjustment.observations.levels import Levels
from gpa.adjustment.survey import Survey
from gpa.errors import ControlError
from gpa.geometry.arrays import Floats, Groups, lengths, times
from gpa.geometry.frame import Frame
from gpa.geometry.models.model import SCALE, TILTS
from gpa.geometry.poses import Poses
from gpa.geometry.transform import moved
from gpa.geometry.weights import ARCSECOND
from gpa.network.seed import Seed

_MOST_PASSES = 8
_SIGMAS_SETTLED = 1e-3  # as a share of them


def with_reductions(survey: Survey, seed: Seed, adjust: Callable[[Survey, Seed], Adjustment]) -> Adjustment:
    is_scaled = survey.models.frees[survey.ties.scan[survey.ties.on_ground], SCALE[0]].any()
    if survey.frame.is_plain and not is_scaled:
        return adjust(survey, seed)
    survey = _from_the_seed(survey, seed)
    if survey.control is not None:
        seed = survey.seed(survey.every_row)
    earlier: tuple[float, float] | None = None
    for _ in range(_MOST_PASSES):
        found = adjust(survey, seed)
        if survey.frame.estimated and found.reliability is None:
            remedy = "add control points that are far apart, or give its value"
            raise ControlError(f"too little control to estimate the scale factor or the deflection; {remedy}")
        frame, left = with_estimates(found), _scale_left(found)
        # The solver's scale is that of the heights too, so on a tall site it goes only a part of the way.
        if earlier and left != earlier[0]:
            frame = frame.rescaled(np.exp(left * (np.clip(earlier[1] / (earlier[0] - left), 1.0, 50.0) - 1)))
        earlier = left, float(np.log(frame.grid.scale_factor / survey.frame.grid.scale_factor))
        before, survey = survey, _reduced(survey, frame, found.block, found.xyz, found.state.poses)
        if _has_settled(found, before, survey):
            break
        matrices = seed.world_from_scan.copy()
        matrices[found.block.scans] = found.matrices
        seed = replace(seed, world_from_scan=matrices)
    return found


def with_estimates(adjustment: Adjustment) -> Frame:
    """The frame, with the scale and the tilt that the scans have taken on together."""
    frame = adjustment.block.survey.frame
    if SCALE[0] in frame.estimated:
        frame = frame.rescaled(float(np.exp(_scale_left(adjustment))))
    if TILTS[0] in frame.estimated:
        stations, ups = _levelled(adjustment)
        lean = (ups - frame.plumb_axes(stations)[:, :, 2])[:, None] @ frame.grid.east_north_up(stations)
        eta, xi, _ = lean.mean(axis=(0, 1)) / ARCSECOND
        frame = replace(frame, deflection=(frame.deflection[0] + float(xi), frame.deflection[1] + float(eta)))
    return frame


def _scale_left(adjustment: Adjustment) -> float:
    is_true = adjustment.block.lacking(SCALE)
    return float(np.log(adjustment.state.poses.scale[is_true, 0][0])) if is_true.any() else 0.0


def _levelled(adjustment: Adjustment) -> tuple[Floats, Floats]:
    """The stations and the z axes of the scans that cannot tilt."""
    is_level = adjustment.block.lacking(TILTS)
    return adjustment.stations[is_level], adjustment.state.poses.rotation[is_level, :, 2]


def _from_the_seed(survey: Survey, seed: Seed) -> Survey:
    block, ties = Block.of(survey, seed, survey.every_row), survey.ties
    rows = block.rows[block.sighted]
    seen = moved(seed.world_from_scan[ties.scan[rows]], ties.xyz[rows])
    points = Groups(block.by_point.index, len(block.points)).median(seen)
    return _reduced(survey, survey.frame, block, points, block.start)


def _reduced(survey: Survey, frame: Frame, block: Block, xyz: Floats, poses: Poses) -> Survey:
    points = np.full((len(survey.ties.points), 3), np.nan)
    scales = np.ones(len(survey.models)) if survey.scales is None else survey.scales.copy()
    points[block.points], scales[block.scans] = xyz, poses.scale.mean(axis=1)
    stations = np.zeros((len(scales), 3))
    levers = stations_in_scans(block.centres, block.radii) - block.centres
    stations[block.scans] = block.origin + poses.position + times(poses.linear, levers)
    return survey.reduced(frame, points, stations, scales)


def _has_settled(found: Adjustment, before: Survey, after: Survey) -> bool:
    assert before.scales is not None and after.scales is not None
    was, now = (survey.known(survey.every_row) for survey in (before, after))
    shifts = np.zeros(1) if was is None or now is None else np.nan_to_num(now - was)
    stations, ups = _levelled(found)
    lean = lengths(ups - before.frame.plumb_axes(stations)[:, :, 2]).max() if len(stations) else 0.0
    for one, other in zip(before.observations, after.observations, strict=True):
        if isinstance(one, Levels) and isinstance(other, Levels):
            lean = max(lean, np.abs(one.axes - other.axes)[:, :, 2].max())
    rescaled = np.abs(after.scales / before.scales - 1).max() * before.ties.on_ground.any()
    return bool(max(np.abs(shifts).max(), lean * found.block.radius) < REDUCED_TO and rescaled < _SIGMAS_SETTLED)
