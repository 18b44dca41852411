"""Generalized Procrustes analysis in more than three dimensions: the transforms, the consensus and σ0.

The sum is that of every other network, Σ rᵀ Σ⁻¹ r with r = x − (A Z + t), where A = diag(s) R is scan_from_world. It
is seeded by a sequential union and solved by damped Gauss-Newton. Nothing is tested for blunders.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpa.adjustment.options import Options
from gpa.adjustment.solvers.newton import MOST_ITERATIONS, TOLERANCE
from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Floats, Groups, Ints, squared, times
from gpa.geometry.models.model import HEADING, STRETCHES, TILTS
from gpa.geometry.moments import spanned
from gpa.geometry.transform import Transform
from gpa.geometry.weights import inverse_root
from gpa.network.ties import Ties
from gpa.pairwise.quadratic import Family
from gpa.pairwise.slips import looks_mirrored
from gpa.pairwise.snooping import GlobalTest
from gpa.pairwise.solve import Pair, solve

_DAMPINGS = (0.0, 1e-6, 1e-3, 1.0, 1e3)
_POOR_FIT = 0.2  # of the points' spread; such data are often shapes, whose differences are the point of the study


@dataclass(frozen=True)
class Superposition:
    transforms: dict[str, Transform]
    points: dict[str, Floats]
    unregistered: dict[str, str]
    reference: str
    converged: bool
    iterations: int
    sum_of_squares: float
    redundancy: int
    sigma0: float | None
    findings: list[Finding]


@dataclass(frozen=True)
class _Unknowns:
    rotation: Floats
    scales: Floats
    shift: Floats
    points: Floats


def superpose(ties: Ties, options: Options) -> Superposition:
    k, model = ties.dimension, options.model
    if model.has(HEADING) and not model.has(TILTS):
        raise InputError(f"model: {model.name} is for two or three dimensions; use rigid, similarity or affine")
    options.check_names(ties.scans)
    family, by_scan = Family(model, k), Groups(ties.scan, len(ties.scans))
    reference = ties.scans.index(options.reference) if options.reference else int(np.argmax(by_scan.counts))
    centres = by_scan.mean(ties.xyz)
    xyz = ties.xyz - centres[ties.scan]
    found, placed, reasons = _seed(xyz, ties.point, by_scan, family, reference)

    rows = by_scan.rows(placed)
    seen, point = np.unique(ties.point[rows], return_inverse=True)
    scan, whiten = np.repeat(np.arange(len(placed)), by_scan.counts[placed]), inverse_root(ties.covariance[rows])
    found = _Unknowns(found.rotation[placed], found.scales[placed], found.shift[placed], found.points[seen])
    found, history, converged = _minimise(found, family, scan, point, xyz[rows], whiten)

    linear, origin = np.linalg.inv(family.linear(found.rotation, found.scales)), centres[reference]
    matrices = map(Transform.from_parts, linear, origin - times(linear, found.shift + centres[placed]))
    transforms = {ties.scans[own]: matrix for own, matrix in sorted(zip(placed.tolist(), matrices, strict=True))}
    redundancy = k * (len(rows) - len(seen)) - (len(placed) - 1) * (k + len(family.turns) + len(family.stretches))
    sigma0 = float(np.sqrt(history[-1] / redundancy)) if redundancy > 0 else None
    points = {ties.points[own]: xyz + origin for own, xyz in zip(seen.tolist(), found.points, strict=True)}
    lost = {ties.scans[own]: reason for own, reason in reasons.items()}
    findings = [Finding("scans-unregistered", f"could not be registered: {listing(lost)}", scans=list(lost))] * bool(
        lost
    )
    findings += [Finding("not-converged", "the newton solver did not converge", "look for gross errors")] * (
        not converged
    )
    if sigma0 is None:
        findings.append(Finding("no-redundancy", "the network has no redundancy, so nothing checks it", "add points"))
    elif ties.has_sigmas and sigma0 > (upper := GlobalTest.of(sigma0, redundancy).upper):
        findings.append(Finding("global-test", f"the global test fails: σ0 is {sigma0:.4g}, above {upper:.3f}"))
    elif history[-1] > _POOR_FIT**2 * squared(times(whiten, xyz[rows])).sum():
        findings.append(Finding("poor-fit", f"the residuals are over {_POOR_FIT:.0%} of the scans' size"))
    figures = converged, len(history) - 1, history[-1], redundancy, sigma0
    return Superposition(transforms, points, lost, ties.scans[reference], *figures, findings)


def _seed(
    xyz: Floats, point: Ints, by_scan: Groups, family: Family, first: int
) -> tuple[_Unknowns, Ints, dict[int, str]]:
    """Also the scans in the order that they joined, and why the others did not."""
    count, k, model = by_scan.size, family.dimension, family.model
    rotation, scales, shift = np.tile(np.eye(k), (count, 1, 1)), np.ones((count, k)), np.zeros((count, k))
    sums, sightings = np.zeros((point.max() + 1, k)), np.zeros(point.max() + 1)
    placed, reasons, tried = list[int](), dict[int, str](), np.full(count, -1.0)
    span = k if model.has(STRETCHES) else (k - 1) * model.has(HEADING)
    while (waiting := (shared := by_scan.sum(sightings[point] > 0)) > tried).any():
        scan = int(np.argmax(np.where(waiting, shared, -1))) if placed else first
        rows, tried[scan] = by_scan.rows_of(scan), shared[scan]
        if placed:
            known = rows[sightings[point[rows]] > 0]
            pair = Pair(sums[point[known]] / sightings[point[known], None], xyz[known], None, None, family)
            if len(known) <= span or spanned(pair.moments.source, 0.0) < span:
                reasons[scan] = f"shares {counted(len(known), 'point')} with the network; needs {span + 1} well spread"
                continue
            if len(known) > k and looks_mirrored(pair.moments, model):
                reasons[scan] = "fits the network only when mirrored; two of its axes are probably swapped"
                continue
            try:
                solved = solve(pair, "least-squares", "unit")
            except InputError as error:
                reasons[scan] = str(error)
                continue
            rotation[scan], scales[scan] = solved.solution.rotation, solved.solution.scales
            shift[scan] = solved.transform.translation
        np.add.at(sums, point[rows], (xyz[rows] - shift[scan]) / scales[scan] @ rotation[scan])
        np.add.at(sightings, point[rows], 1)
        placed.append(scan)
        tried[scan] = np.inf
        reasons.pop(scan, None)
    return _Unknowns(rotation, scales, shift, sums / np.maximum(sightings, 1)[:, None]), np.array(placed), reasons


def _minimise(
    now: _Unknowns, family: Family, scan: Ints, point: Ints, xyz: Floats, whiten: Floats
) -> tuple[_Unknowns, list[float], bool]:
    """The first scan is held."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    def whitened(at: _Unknowns) -> Floats:
        predicted = times(family.linear(at.rotation, at.scales)[scan], at.points[point]) + at.shift[scan]
        return times(whiten, xyz - predicted).ravel()

    history, rounding = [float(squared(whitened(now)))], 1e-30 * float(squared(times(whiten, xyz)).sum())
    for _ in range(MOST_ITERATIONS):
        jacobian = _jacobian(now, family, scan, point, whiten)
        normal, right_hand_side = (jacobian.T @ jacobian).tocsc(), jacobian.T @ whitened(now)
        for damping in _DAMPINGS:
            damped = (normal + diags_array(damping * normal.diagonal())).tocsc()
            step = splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(right_hand_side)
            if not damping and abs(step @ right_hand_side) <= TOLERANCE * history[-1] + 100 * rounding:
                return now, history, True
            cost = float(squared(whitened(ahead := _stepped(now, family, step))))
            if cost <= history[-1] * (1 + TOLERANCE) + np.sqrt(rounding * history[-1]):
                now, history = ahead, [*history, cost]
                break
        else:
            break
    return now, history, False


def _jacobian(at: _Unknowns, family: Family, scan: Ints, point: Ints, whiten: Floats) -> Any:
    from scipy.sparse import bsr_array, hstack

    k, rows = family.dimension, np.arange(len(scan) + 1)
    changes = family.derivatives(at.rotation, at.scales).reshape(len(at.shift), -1, k, k)
    by_scan = np.concatenate([whiten, whiten @ np.einsum("npij,nj->nip", changes[scan], at.points[point])], axis=2)
    by_point = whiten @ family.linear(at.rotation, at.scales)[scan]
    both = hstack([bsr_array((by_scan, scan, rows)), bsr_array((by_point, point, rows))], format="csc")
    return both[:, by_scan.shape[2] :]


def _stepped(at: _Unknowns, family: Family, step: Floats) -> _Unknowns:
    k, turns = family.dimension, len(family.turns)
    of_scans = step[: -at.points.size].reshape(len(at.shift) - 1, k + turns + len(family.stretches))
    shift, turn, stretch = np.split(np.pad(of_scans, [(1, 0), (0, 0)]), [k, k + turns], axis=1)
    moved = replace(at, shift=at.shift + shift, points=at.points + step[-at.points.size :].reshape(-1, k))
    return replace(moved, rotation=family.turned(at.rotation, turn), scales=at.scales + stretch @ family.stretches)
