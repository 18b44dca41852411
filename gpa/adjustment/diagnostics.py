"""Warnings about a finished adjustment: whatever could make it look better than it is."""

import numpy as np

from gpa.adjustment.adjust import Adjustment
from gpa.adjustment.solvers.newton import distance_to_optimum
from gpa.adjustment.statistics.rejections import label
from gpa.errors import counted, listing
from gpa.geometry.arrays import Groups
from gpa.geometry.moments import Moments
from gpa.geometry.transform import Model
from gpa.network.graph import ScanNetwork
from gpa.network.ties import Control, lookalikes
from gpa.pairwise.procrustes import degenerate_shape, spans_enough

_MANY_REJECTED = 0.1


def warnings_about(adjustment: Adjustment, network: ScanNetwork) -> list[str]:
    block = adjustment.block
    return [
        *_convergence(adjustment),
        *block.seed.warnings,
        *block.survey.warnings,
        *(block.survey.clouds.warnings if block.survey.clouds else ()),
        *block.survey.pose_warnings(block.seed.reference),
        *lookalikes("scan", list(block.survey.names.scans)),
        *lookalikes(
            "point", [*block.survey.names.points, *(block.survey.control.points if block.survey.control else [])]
        ),
        *_half_positions(block.survey.control),
        *_blunders(adjustment),
        *_geometry(adjustment, network),
    ]


def _convergence(adjustment: Adjustment) -> list[str]:
    solved, solver = adjustment.solved, adjustment.block.survey.options.solver
    if solved.converged:
        return []
    remedy = "use solver: newton" if solver == "procrustes" else "look for gross errors and barely determined scans"
    remaining = distance_to_optimum(adjustment.block.structure, solved.state)
    distance = f" and is still about {remaining:.3g} from the optimum" if np.isfinite(remaining) else ""
    return [f"the {solver} solver did not converge in {counted(solved.iterations, 'iteration')}{distance}; {remedy}"]


def _half_positions(control: Control | None) -> list[str]:
    """Height-only and plan-only control are usual. An x without its y is more often a slip."""
    if control is None or not len(half := np.flatnonzero(control.known[:, 0] != control.known[:, 1])):
        return []
    names = listing(control.points[row] for row in half)
    return [f"the control has only one of x and y for {names}; the other is taken as unknown"]


def _blunders(adjustment: Adjustment) -> list[str]:
    block, kept = adjustment.block, adjustment.kept
    found = []
    if adjustment.needed.any():
        names = listing(label(*block.names_of(row)) for row in np.flatnonzero(adjustment.needed).tolist())
        found.append(
            f"kept although it fails the blunder test, because scans need it to stay connected or in the datum: {names}"
        )
    if unsure := [f"{each.label} {each.remark}" for each in adjustment.rejected if each.rivals]:
        found.append(f"rejected, but the wrong one may have been kept: {listing(unsure, 4)}")
    if (~kept).sum() > _MANY_REJECTED * len(kept):
        found.append(
            f"{(~kept).mean():.0%} of the observations were rejected; the weights probably do not describe the errors"
        )
    problem, count = block.problem, len(block.rows)
    shared = np.bincount(block.point_of)[problem.point] > 1
    lost = problem.by_scan.sum(~kept[:count])
    if doubtful := np.flatnonzero((lost > 1) & (2 * lost >= problem.by_scan.sum(shared))).tolist():
        found.append(
            f"half or more of the sightings of {listing(map(block.scan_name, doubtful))} were rejected; "
            "the rest may agree by chance, so check the point names"
        )
    return found


def _geometry(adjustment: Adjustment, network: ScanNetwork) -> list[str]:
    block, problem = adjustment.block, adjustment.block.problem
    if problem.links:
        return []  # the cloud links check and hold what the ties do not
    found = []
    if len(block.survey.names.scans) == 1 and not len(block.controls):
        found.append("there is one scan and no control, so nothing was adjusted or checked; add scans or control")
    elif (len(block.scans) > 1 or len(block.controls)) and adjustment.solved.state.problem.redundancy <= 0:
        found.append("the network has no redundancy, so nothing checks it; add points")
    if len(block.scans) > 2 and (bridges := network.bridges()):
        names = listing(f"{block.scan_name(first)}–{block.scan_name(second)}" for first, second in bridges)
        found.append(f"losing one link would split the network, so no loop checks it: {names}")
    shared = np.bincount(block.point_of[adjustment.kept], minlength=len(block.points))[problem.point] > 1
    shared &= adjustment.kept[: len(block.rows)]
    tied = problem.by_scan.sum(shared) > 0
    rows = shared & tied[problem.scan]
    if rows.any():
        groups = Groups((np.cumsum(tied) - 1)[problem.scan[rows]], int(tied.sum()))
        scatter = Moments.by_group(problem.xyz[rows], problem.xyz[rows], np.ones(rows.sum()), groups).source
        for model in map(Model, set(problem.models.tolist())):
            thin = np.flatnonzero(tied)[~spans_enough(scatter, model, np.inf) & (problem.models[tied] == model)]
            if len(thin):
                found.append(
                    f"the shared points of {listing(map(block.scan_name, thin))} are nearly {degenerate_shape(model)}, "
                    "so small errors turn the scan a long way; add a point well away from them"
                )
    return found
