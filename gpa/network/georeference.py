"""Fit a group of scans to known world coordinates, some of which may be heights or plan positions only."""

from dataclasses import dataclass

import numpy as np

from gpa.errors import ControlError
from gpa.findings import Finding
from gpa.geometry.arrays import Floats, lengths, rms
from gpa.geometry.models.model import SCALE, STRETCHES, TILTS, Model
from gpa.geometry.moments import Moments
from gpa.geometry.transform import Transform, rotation_from_vector
from gpa.pairwise.robust import agreeing
from gpa.pairwise.slips import FAR_BETTER, SWAPPED_REMEDY, Swap, looks_rescaled

_EASTING_AND_NORTHING_SWAPPED = [1, 0, 2]
_WEAKEST_DIRECTION = 1e-3


class Undetermined(Exception):
    """The known coordinates leave the group free to move. The text says how."""


@dataclass(frozen=True)
class Georeference:
    world_from_group: Transform
    gross_errors: bool
    doubts: list[Finding]


@dataclass(frozen=True)
class _Fit:
    transform: Transform
    misfit: float  # RMS over all points
    typical_misfit: float  # the upper quartile, which a gross error leaves alone
    gross_errors: bool = False
    rivals: int = 0


@dataclass(frozen=True)
class Attitude:
    """The mean upward axis of the group's scans, in the group's frame and, if starting poses tell, in the world."""

    in_group: Floats
    in_world: Floats | None

    def uprightness(self, world_from_group: Transform) -> float:
        turned = world_from_group.linear @ self.in_group / np.cbrt(abs(np.linalg.det(world_from_group.linear)))
        return float(turned[2] if self.in_world is None else turned @ self.in_world)


def georeference(
    source: Floats, target: Floats, model: Model, noise: float, attitude: Attitude, *, check_mirror: bool
) -> Georeference:
    """`source` (n, 3) is in the group's frame, with the given noise; `target` has NaN where it is unknown."""
    fit = _fit(source, target, model, noise, attitude)
    doubts = []
    if fit.rivals:
        fault = "the control fits the scans in more than one position, and the most upright one was taken"
        doubts.append(Finding("control-ambiguous", fault, "add a control point with all three coordinates"))
    if check_mirror:
        doubts += filter(None, [_check_mirror(fit, source, target, model, noise, attitude)])
        _check_unit(source, target, model)
    if np.linalg.det(fit.transform.linear) <= 0:
        raise Undetermined("they fit only as a mirror image")
    return Georeference(fit.transform, fit.gross_errors, doubts)


def _check_unit(source: Floats, target: Floats, model: Model) -> None:
    full = ~np.isnan(target).any(axis=1)
    if full.sum() >= 2 and looks_rescaled(moments := Moments.of(source[full], target[full]), model):
        raise ControlError(
            f"the control is {float(moments.size_ratio):.4g} times the size that the scans measure; "
            "state its unit (units: mm, ft or us-ft), or use model: similarity"
        )


def _check_mirror(
    fit: _Fit, source: Floats, target: Floats, model: Model, noise: float, attitude: Attitude
) -> Finding | None:
    remedy = f"{SWAPPED_REMEDY}, or give columns: [point, y, x, z]"
    if model.has(STRETCHES):
        if np.linalg.det(fit.transform.linear) < 0:
            raise ControlError(f"the control is mirrored against the scans: {remedy}")
        return None
    try:
        mirror = _fit(source, target[:, _EASTING_AND_NORTHING_SWAPPED], model, noise, attitude)
    except Undetermined:
        return None
    floor = max(noise * float(np.cbrt(np.linalg.det(fit.transform.linear))), 1e-9 * float(np.nanstd(target)))
    evidence = [(fit.misfit, mirror.misfit)]
    if len(source) >= 8:
        evidence.append((fit.typical_misfit, mirror.typical_misfit))
    for given, swapped in evidence:
        if given > FAR_BETTER * max(swapped, floor):
            raise ControlError(
                f"the control is mirrored against the scans (misfit {given:.3g} "
                f"as given, {swapped:.3g} mirrored): {remedy}"
            )
    uprightness = attitude.uprightness(fit.transform), attitude.uprightness(mirror.transform)
    swap = Swap.judged((fit.misfit, mirror.misfit), uprightness, floor)
    if swap is Swap.TURNS_IT_OVER:
        raise ControlError(
            f"the control seems mirrored against the scans, which it turns upside down: {remedy}. "
            "If the scans' z axes do point down, or the cameras up, say so with a starting pose (poses)"
        )
    if swap is Swap.UNDECIDED and not fit.gross_errors:
        fault = "the control would fit as well with easting and northing swapped"
        return Finding("control-may-be-swapped", fault, "a point off its line or plane would tell")
    return None


def _fit(source: Floats, target: Floats, model: Model, noise: float, attitude: Attitude) -> _Fit:
    full = ~np.isnan(target).any(axis=1)
    if full.sum() >= model.points_needed:
        for trusted in (agreeing(source[full], target[full], model), np.ones(full.sum(), bool)):
            moments = Moments.of(source[full][trusted], target[full][trusted])
            linear = model.seeding_fit(moments)
            scale = float(moments.size_ratio)
            if model.is_fixed_by(moments.source, noise) and model.is_fixed_by(moments.target, noise * scale):
                transform = Transform.from_parts(linear, moments.translation(linear))
                every = Moments.of(source[full], target[full])
                plain = model.seeding_fit(every)
                misfit = _misfits(Transform.from_parts(plain, every.translation(plain)), source, target)
                typical = float(np.quantile(lengths(_misfits(transform, source, target)), 0.75))
                return _Fit(transform, rms(misfit), typical, not trusted.all())
    if full.all():
        if len(source) < model.points_needed:
            raise Undetermined(f"needs {model.points_needed}")
        raise Undetermined(f"they are {model.degenerate_shape}")
    return _fit_partial(source, target, model, attitude)


def _misfits(transform: Transform, source: Floats, target: Floats) -> Floats:
    return np.nan_to_num(transform.apply(source) - target)


def _fit_partial(source: Floats, target: Floats, model: Model, attitude: Attitude) -> _Fit:
    """No closed form takes single coordinates, so descend from attitudes all round."""
    known = ~np.isnan(target)
    if known.sum() < (unknowns := len(model.terms)) or not known.any(axis=0).all():
        missing = "no height" if not known[:, 2].any() else f"{known.sum()} coordinates"
        if not known[:, :2].any(axis=0).all():
            missing = "no position in plan"
        raise Undetermined(f"they give {missing}, and the {model.name} model needs {unknowns} over plan and height")
    centre, target_centre = source.mean(axis=0), np.nanmean(target, axis=0)
    size = rms(source - centre) or 1.0
    unit, goal = (source - centre) / size, (target - target_centre) / size
    maps = _linear_solution(unit, goal) if model.has(STRETCHES) else _descents(unit, goal, model)

    fits = []
    for linear, shift in maps:
        transform = Transform.from_parts(linear, target_centre + size * shift - linear @ centre)
        misfits = _misfits(transform, source, target)
        fits.append(_Fit(transform, rms(misfits), float(np.quantile(lengths(misfits), 0.75))))
    if not fits:
        raise Undetermined("they leave it free to turn or tilt, as collinear points do")
    limit = 2 * min(fit.misfit for fit in fits) + 1e-7 * size
    good = [fit for fit in fits if fit.misfit <= limit]
    best = max(good, key=lambda fit: attitude.uprightness(fit.transform))
    apart = 1e-3 * np.linalg.norm(best.transform.linear)
    rivals = sum(bool(np.linalg.norm(fit.transform.linear - best.transform.linear) > apart) for fit in good)
    return _Fit(best.transform, best.misfit, best.typical_misfit, rivals=rivals)


def _linear_solution(unit: Floats, goal: Floats) -> list[tuple[Floats, Floats]]:
    rows = []
    for axis in goal.T:
        known = ~np.isnan(axis)
        design = np.column_stack([unit[known], np.ones(known.sum())])
        row, _, rank, _ = np.linalg.lstsq(design, axis[known], rcond=_WEAKEST_DIRECTION)
        if rank < 4:
            raise Undetermined("the affine model needs each coordinate at 4 points that are not coplanar")
        rows.append(row)
    return [(np.array(rows)[:, :3], np.array(rows)[:, 3])]


def _descents(unit: Floats, goal: Floats, model: Model) -> list[tuple[Floats, Floats]]:
    """The best local minima, if the coordinates determine them."""
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    known = ~np.isnan(goal)
    free = model.terms
    scale = max(float(np.sqrt(np.nansum(np.nanvar(goal, axis=0)))), 1e-12) if model.has(SCALE) else 1.0
    headings = rotation_from_vector(np.outer(np.arange(8) * np.pi / 4, [0.0, 0.0, 1.0]))
    starts = Rotation.create_group("O").as_matrix() if model.has(TILTS) else model.rotation(headings)

    def mapping(unknowns: Floats, start: Floats) -> tuple[Floats, Floats]:
        every = np.zeros(7)
        every[free] = unknowns
        return np.exp(np.clip(every[6], -30, 30)) * rotation_from_vector(every[3:6]) @ start, every[:3]

    def residuals(unknowns: Floats, start: Floats) -> Floats:
        linear, shift = mapping(unknowns, start)
        return (unit @ linear.T + shift - goal / scale)[known]

    found = [(least_squares(residuals, np.zeros(len(free)), args=(s,), method="lm", xtol=1e-13), s) for s in starts]
    lowest = min(solution.cost for solution, _ in found)
    maps = []
    for solution, start in found:
        spread = np.linalg.svd(solution.jac, compute_uv=False)
        if solution.cost <= 4 * lowest + 1e-14 and spread[-1] > _WEAKEST_DIRECTION * spread[0]:
            linear, shift = mapping(solution.x, start)
            maps.append((scale * linear, scale * shift))
    return maps
