"""The check of what is delivered: the clouds at the adjusted poses, whether these came from clouds or from ties."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.clouds.overlap import worth_matching
from gpa.clouds.scans import Scans
from gpa.clouds.verify import Checked, best_twist, check
from gpa.errors import listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, lengths, rms, times, transposed
from gpa.geometry.moments import trace
from gpa.geometry.transform import Transform

_FEWEST_PROBES = 60  # for a pair's offset; it has seven unknowns
# A cloud is off its targets beyond this many of their sigmas, which is more than a pose from them errs.
_TIE_SIGMAS = 3.0
_FEWEST_TARGETS = 3
_BEYOND_CHANCE = 3.0  # sigmas
_FIRM = 0.02  # the share of the surfaces that must face a direction; fewer may be one thing that moved
_MEDIAN_OF_NOISE = 0.6745  # of a normal error's size, in its sigmas
# Times the job's usual distance from a target to the nearest sample, or times their spacing if that is more.
_FAR_FROM_A_TARGET = 5.0
# A cloud is in place, wherever its targets lie, if this share of it is small things that another cloud has too.
_BORNE_OUT = 0.01


def verify_delivery(adjustment: Adjustment, scans: Scans) -> Adjustment:
    """Every gap and overlap is measured anew, and pairs that contradict each other are named."""
    is_placed = np.array([name in adjustment.transforms for name in scans.names], bool)
    if is_placed.sum() < 2:
        return adjustment
    number, poses = {name: scan for scan, name in enumerate(scans.names)}, adjustment.transforms
    matrices = np.array([poses.get(name, Transform.identity()).matrix for name in scans.names]) @ scans.from_centres
    matrices[:, :3, 3] -= matrices[is_placed, :3, 3].mean(axis=0)
    matched = {(number[link.first], number[link.second]): link for link in adjustment.placed_links}
    usual_gap = float(np.median([link.gap for link in matched.values() if link.gap is not None] or [0.0]))
    checked = check(scans, matrices, np.where(is_placed, len(scans), np.arange(len(scans))), usual_gap, matched)

    is_off, offsets = np.zeros(len(checked.first), bool), _offsets(scans, checked)
    if has_targets := len(adjustment.block.observations[0]) > 0:
        is_off = offsets > _allowance(adjustment, scans, checked)
    # A median hides a shift that only one wall shows, and one motion cannot remove a scanner's distortion.
    apart = _motions(scans, checked), offsets * is_off, checked.gap - _MEDIAN_OF_NOISE * _noise(scans, checked)
    is_bad, beyond_noise = checked.is_contradicted | is_off, np.max(apart, axis=0)
    is_listed = is_bad.copy()
    if not matched:
        overlap, least = checked.overlap.max(axis=0), scans.settings.min_overlap
        is_listed[worth_matching(checked.first, checked.second, overlap, len(scans), least)] = True
    links = {(link.first, link.second): link for link in adjustment.cloud_links}
    for pair, (first, second) in enumerate(zip(checked.first.tolist(), checked.second.tolist(), strict=True)):
        if (first, second) in matched or is_listed[pair]:
            names = scans.names[first], scans.names[second]
            links[names] = _measured(
                links.get(names, CloudLink(*names)), checked, pair, bool(is_bad[pair]), float(beyond_noise[pair])
            )
    doubts = list(adjustment.file_doubts)
    if has_targets:
        is_borne_out = ~is_bad & (checked.both.things_agreeing.mean(axis=0) > _BORNE_OUT)
        sound = {*checked.first[is_borne_out].tolist(), *checked.second[is_borne_out].tolist()}
        astray = {scan: size for scan, size in _far_from_their_targets(adjustment, scans).items() if scan not in sound}
        culprits = _culprits(checked, is_bad, is_off, len(scans))
        if sizes := astray | {
            scan: _size_in_words(scans, checked, scan, culprits) for scan in culprits if scan not in astray
        }:
            doubts.append(_finding({scans.names[scan]: sizes[scan] for scan in sorted(sizes)}))
    unknown = [scans.names[scan] for scan in np.flatnonzero(is_placed) if scans.sketches[scan].scanner is None]
    measured = tuple(links.values())
    return replace(adjustment, measured_links=measured, scanners_unknown=tuple(unknown), file_doubts=tuple(doubts))


def _measured(link: CloudLink, checked: Checked, pair: int, is_contradicted: bool, beyond_noise: float) -> CloudLink:
    return replace(
        link,
        overlap=(float(checked.overlap[0, pair]), float(checked.overlap[1, pair])),
        gap=float(checked.gap[pair]) if checked.both.count[:, pair].any() else None,
        seen_through=float(checked.seen_through[pair]),
        is_contradicted=is_contradicted,
        beyond_noise=beyond_noise if checked.both.count[:, pair].sum() >= _FEWEST_PROBES else None,
    )


def _offsets(scans: Scans, checked: Checked) -> Floats:
    """By pair: the RMS distance between the surfaces that one motion would remove. Noise leaves it near zero."""
    moments = checked.both.moments
    removed = (best_twist(moments, scans.radii[[checked.first, checked.second]]) * moments[..., :7, 7]).sum(axis=-1)
    weight = trace(moments[..., :3, :3]).sum(axis=0)
    offsets = np.sqrt(np.maximum((removed * checked.scale**2).sum(axis=0), 0.0) / np.maximum(weight, 1.0))
    return np.where(weight >= _FEWEST_PROBES, offsets, 0.0)


def _motions(scans: Scans, checked: Checked) -> Floats:
    """By pair: the size of that motion itself, in the directions that the surfaces show beyond chance.

    Floors and ceilings do not show a shift in plan, so they would more than halve its RMS distance.
    """
    moments, radii = checked.both.moments, scans.radii[[checked.first, checked.second]]
    levers = np.where(np.arange(7) < 3, 1.0, radii[..., None])
    holds, directions = np.linalg.eigh(moments[..., :7, :7] / levers[..., None] / levers[..., None, :])
    weight = trace(moments[..., :3, :3])
    holds = np.where(holds > np.maximum(_FIRM * weight, _FEWEST_PROBES / 7)[..., None], holds, np.inf)
    sizes = np.abs(times(transposed(directions), moments[..., :7, 7] / levers)) / holds * checked.scale[..., None]
    sizes = lengths(sizes * (sizes > _BEYOND_CHANCE * _noise(scans, checked)[:, None] / np.sqrt(holds)))
    return (sizes * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1.0)


def _noise(scans: Scans, checked: Checked) -> Floats:
    return np.hypot(*scans.noises[[checked.first, checked.second]] * checked.scale)


def _allowance(adjustment: Adjustment, scans: Scans, checked: Checked) -> Floats:
    """An offset that explains little of the gap is the chance of a sparse cloud."""
    sigma0 = adjustment.sigma0 or 0.0
    tie_sigma = max(sigma0, adjustment.block.survey.ties.has_sigmas) / np.sqrt(adjustment.block.world_weight)
    return np.maximum(np.hypot(_noise(scans, checked), _TIE_SIGMAS * tie_sigma), checked.gap / 2)


def _far_from_their_targets(adjustment: Adjustment, scans: Scans) -> dict[int, str]:
    """A cloud may be so far off that it meets no other. But if the others' targets lie on them, so should its own."""
    number, distances = {name: scan for scan, name in enumerate(scans.names)}, {}
    for index, name in enumerate(adjustment.scans):
        if name in number and len(ties := adjustment.block.ties_of(index)) >= _FEWEST_TARGETS:
            sketch, scale = scans.sketches[number[name]], np.cbrt(np.linalg.det(adjustment.matrices[index]))
            distances[number[name]] = (
                np.array([np.median(sketch.tree.query(ties - sketch.centre)[0]), sketch.spacing]) * scale
            )
    usual = np.median([distance / spacing for distance, spacing in distances.values()] or [np.inf])
    return {
        scan: f"its targets lie {distance:.3g} m from it"
        for scan, (distance, spacing) in distances.items()
        if distance > _FAR_FROM_A_TARGET * max(usual, 1.0) * spacing
    }


def _culprits(checked: Checked, is_bad: Bools, is_off: Bools, count: int) -> list[int]:
    """The fewest scans that account for the bad pairs. Of two that see only each other, both.

    A scan that most of its neighbours bear out is not to blame for something that has moved.
    """
    ends, culprits = np.array([checked.first, checked.second]), list[int]()
    is_open = is_bad | (checked.both.count.sum(axis=0) >= _FEWEST_PROBES)
    while True:
        bad, off, every = (
            np.bincount(ends[:, is_open & each].ravel(), minlength=count) for each in (is_bad, is_off, True)
        )
        blame = bad**2 / np.maximum(every, 1) * ((off > 0) | (2 * bad >= every))
        if not blame.any():
            return culprits
        worst = np.flatnonzero(blame == blame.max()).tolist()
        culprits += worst
        is_open &= ~np.isin(ends, worst).any(axis=0)


def _finding(sizes: dict[str, str]) -> Finding:
    shown = listing(f"{name} ({size})" for name, size in sizes.items())
    fault = f"where the targets put them, these clouds do not lie on the others: {shown}"
    remedy = "check that each file is the right one, and whether the scanner moved after its targets were scanned"
    return Finding("clouds-off-targets", fault, remedy, list(sizes))


def _size_in_words(scans: Scans, checked: Checked, scan: int, culprits: list[int]) -> str:
    ends = np.array([checked.first, checked.second])
    own = (ends == scan) & ~np.isin(ends[::-1], culprits)  # as the target, against sound neighbours if it has any
    own = own if own.any() else ends == scan
    if checked.is_contradicted[pairs := (ends == scan).any(axis=0)].any():
        return f"up to {checked.seen_through[pairs].max():.0%} of the surface lies where the other saw through"
    twist, points = best_twist(checked.both.moments[own].sum(axis=0), scans.radii[scan]), scans.probes[scan].points
    size = rms(twist[:3] + np.cross(twist[3:6], points) + twist[6] * points) * checked.scale[own][0]
    return f"off by {1000 * size:.3g} mm"
