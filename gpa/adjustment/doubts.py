"""Findings that need no statistics: whatever in the input, the solver or the network could flatter a result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.datum_notes import doubts_about_fixed_scans, doubts_about_the_datum
from gpa.adjustment.solvers.newton import distance_to_optimum
from gpa.adjustment.stations import POSE_ROUNDING
from gpa.adjustment.statistics.rejections import concerning
from gpa.adjustment.survey import Survey
from gpa.errors import counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Groups
from gpa.geometry.models import Models
from gpa.geometry.models.model import HEADING
from gpa.geometry.models.planar import PlanarAffine
from gpa.geometry.moments import Moments
from gpa.network.bodies import Bodies
from gpa.network.ties import Ties, lookalikes
from gpa.network.union import sequential_union

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

_MANY_REJECTED = 0.1


def doubts_about(adjustment: "Adjustment") -> Iterator[Finding]:
    block = adjustment.block
    yield from _convergence(adjustment)
    yield from (*block.seed.doubts, *block.survey.doubts)
    yield from _starting_poses(block.survey, block.seed.reference)
    yield from _tables(block.survey)
    yield from doubts_about_the_datum(adjustment)
    yield from _blunders(adjustment)
    yield from _unplaced_measurements(block)
    if not any(len(rows) and len(rows.scans) > 1 for rows in block.observations):  # these hold what the ties do not
        yield from _network(adjustment)
    if block.dimension == 2:
        yield from _mirror_images(adjustment)


def scans_seeing(ties: Ties, points: Sequence[str]) -> list[str]:
    """Registered or not."""
    return [ties.scans[scan] for scan in ties.scan[np.isin(ties.points, points)[ties.point]]]


def _convergence(adjustment: "Adjustment") -> Iterator[Finding]:
    if not adjustment.converged:
        solver, remaining = adjustment.solver, distance_to_optimum(adjustment.state)
        distance = f" and is still about {remaining:.3g} from the optimum" if np.isfinite(remaining) else ""
        fault = f"the {solver} solver did not converge in {counted(adjustment.iterations, 'iteration')}{distance}"
        remedy = "use solver: newton" if solver == "procrustes" else "look for gross errors and barely determined scans"
        yield Finding("not-converged", fault, remedy)


def _starting_poses(survey: Survey, reference: int | None) -> Iterator[Finding]:
    given = survey.options.poses
    if given and not survey.starting_poses:
        yield Finding("poses-unused", f"no starting pose belongs to a scan: the poses are named {listing(given)}")
    if reference is not None and reference in survey.starting_poses:
        name = survey.names.scans[reference]
        if np.abs(survey.starting_poses[reference] - given[name].matrix).max() > POSE_ROUNDING:
            fault = f"the starting pose of the reference {name} is not {survey.models[reference].name}"
            yield Finding("reference-pose-changed", fault, "it keeps the nearest pose that is", [name])


def _tables(survey: Survey) -> Iterator[Finding]:
    ties, control = survey.ties, survey.control
    yield from lookalikes("scan", survey.names.scans)
    if (
        survey.options.dimension == 3
        and ties.sightings > 1
        and not (np.ptp(ties.xyz[: ties.sightings, 2]) or survey.clouds)
    ):
        fault = f"every z of the ties is {ties.xyz[0, 2]:g}, and counts as measured, so σ0 and all sigmas are too small"
        yield Finding("heights-all-zero", fault, "drop the z column, and the network is adjusted in the plane")
    for found in lookalikes("point", [*ties.points, *(control.points if control else ())]):
        yield replace(found, scans=scans_seeing(ties, found.points))
    # Height-only and plan-only control are usual. An x without its y is more often a slip.
    if control and (half := [control.points[row] for row in np.flatnonzero(np.diff(control.known)[:, 0])]):
        fault = f"the control has only one of x and y for {listing(half)}"
        yield Finding("control-half-position", fault, "the other is taken as unknown", points=half)


def _blunders(adjustment: "Adjustment") -> Iterator[Finding]:
    block, kept = adjustment.block, adjustment.kept
    if needed := np.flatnonzero(adjustment.needed).tolist():
        fault = "kept although it fails the blunder test, because scans need it to stay connected or in the datum: "
        yield Finding("blunders-needed", fault + listing(map(block.label, needed)), **block.concerning(needed))
    if unsure := [each for each in adjustment.blunders if each.rivals]:
        names = listing((f"{each.label} {each.remark}" for each in unsure), 4)
        fault = f"rejected, but the wrong one may have been kept: {names}"
        yield Finding("blunders-ambiguous", fault, **concerning(unsure))
    if (~(given := kept[~block.is_derived])).sum() > _MANY_REJECTED * len(given):
        fault = f"{(~given).mean():.0%} of the observations were rejected"
        remedy = "the weights probably do not describe the errors"
        yield Finding("many-rejected", fault, remedy, **block.concerning(np.flatnonzero(~kept & ~block.is_derived)))
    lost, shared = (block.by_scan.sum(each[block.sighted]) for each in (~kept, block.on_site(kept | True) > 1))
    is_thinned = (lost > 1) & (2 * lost >= shared)
    yield from doubts_about_fixed_scans(adjustment, is_thinned)
    if thinned := [block.scan_names[scan] for scan in np.flatnonzero(is_thinned & ~block.is_fixed)]:
        fault = f"half or more of the sightings of {listing(thinned)} were rejected"
        yield Finding("scan-mostly-rejected", fault, "the rest may agree by chance, so check the point names", thinned)


def _unplaced_measurements(block: Block) -> Iterator[Finding]:
    """Without any of them, a datum that they were to fix is the reference scan's."""
    for given, placed in zip(block.survey.observations, block.observations, strict=True):
        if given.fixes and given.points and not len(placed):
            points = [block.survey.names.points[point] for end in given.points for point in end.index]
            fault = f"no {given.name} is used, since no registered scan sees both ends of one"
            scans = scans_seeing(block.survey.ties, points)
            yield Finding("measurements-unused", fault, "the result owes nothing to them", scans, points)


def _network(adjustment: "Adjustment") -> Iterator[Finding]:
    block, names = adjustment.block, adjustment.scans
    has_more = len(block.rows) > len(block.sighted)
    if len(block.survey.names.scans) == 1 and not has_more:
        fault = "there is one scan and no control, so nothing was adjusted or checked"
        yield Finding("single-scan", fault, "add scans or control", names)
    elif (len(names) > 1 or has_more) and adjustment.redundancy <= 0:
        yield Finding("no-redundancy", "the network has no redundancy, so nothing checks it", "add points")
    if len(names) > 2 and (bridges := [(names[a], names[b]) for a, b in adjustment.open_bridges]):
        fault = f"losing one link would split the network, so no loop checks it: {listing(map('–'.join, bridges))}"
        yield Finding("bridge", fault, scans=[name for bridge in bridges for name in bridge])
    shared = adjustment.shared[block.sighted]
    tied, scan = np.unique(block.by_scan.index[shared], return_inverse=True)
    xyz = block.survey.ties.xyz[block.rows[block.sighted[shared]]] - block.centres[tied[scan]]
    scatter = Moments.by_group(xyz, xyz, np.ones(len(xyz)), Groups(scan, len(tied))).source
    for model, own in block.survey.levelled(block.survey.every_row).only(block.scans[tied]).each():
        own = own & ~block.is_fixed[tied]
        if thin := [names[scan] for scan in tied[own & ~model.is_fixed_by(scatter, np.inf)]]:
            shape = f"the shared points of {listing(thin)} are nearly {model.degenerate_shape}"
            fault = f"{shape}, so small errors turn the scan a long way"
            yield Finding("thin-geometry", fault, "add a point well away from them", thin)


def _mirror_images(adjustment: "Adjustment") -> Iterator[Finding]:
    """In the plane, scans that meet the rest along one line would fit it as well with x and y swapped."""
    block, general = adjustment.block, PlanarAffine()
    rows = block.sighted[adjustment.kept[block.sighted]]
    scan, point, _ = block.row_ends[:, rows]
    points, models = adjustment.state.points, Models.of([general] * len(block.scans))
    group = sequential_union(Bodies(scan, point, points[point], np.ones(len(rows)), models, len(points))).group
    sees = np.unique([group[scan], point], axis=1)
    is_shared = np.bincount(sees[1], minlength=len(points)) > 1
    is_shared[block.row_ends[1, adjustment.kept & block.is_datum]] = True
    by_group, unsure = Groups(sees[0], group.max() + 1), list[str]()
    settled = {
        *group[block.is_fixed].tolist(),
        int(group[block.reference] if block.reference is not None else np.argmax(by_group.counts)),
    }
    for own in set(range(by_group.size)) - settled:
        seen = sees[1, by_group.rows_of(own)]
        shared = points[seen[is_shared[seen]]]
        is_on_a_line = not general.is_fixed_by(Moments.of(shared, shared).source, np.inf)
        if is_on_a_line and general.is_fixed_by(Moments.of(points[seen], points[seen]).source):
            unsure += [block.scan_names[each] for each in np.flatnonzero(group == own)]
    if unsure and block.models.widest.has(HEADING):
        fault = f"{listing(unsure)} would fit as well mirrored, since the points shared with the rest lie on one line"
        yield Finding(
            "may-be-mirrored", fault, "check that x and y are not swapped, or add a point off that line", unsure
        )
