"""What a surveyor wants to be told of the datum: which part is whose, what is unchecked, and how a traverse closes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gpa.errors import counted, in_figures, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, lengths, rms
from gpa.geometry.models.model import STRETCHES, TILTS
from gpa.geometry.transform import moved
from gpa.network.partial import terms_in_words

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

_FEWEST_CONTROL_POINTS = 3
_NOISES = 4.0  # a fixed scan may be this many times the noise from its ties or clouds, as a pose from targets can be
# A scanner that stands upright leans by less than this, in degrees; and this share of a job's scans must do so, or
# hang from the ceiling, for an odd one to stand out.
_UPRIGHT, _MOST_OF_THEM = 10.0, 0.8


def doubts_about_the_datum(adjustment: "Adjustment") -> Iterator[Finding]:
    held = adjustment.block.seed.from_reference
    if held and 0 not in held:  # heights alone leave coordinates that nobody takes for a grid's
        remedy = "add control, or give that scan a starting pose that is right"
        yield Finding("datum-partial", _partial_datum(adjustment), remedy, [str(adjustment.reference)])
    yield from _upside_down(adjustment)


def doubts_about_fixed_scans(adjustment: "Adjustment", is_mostly_rejected: Bools) -> Iterator[Finding]:
    block, sizes = adjustment.block, dict[int, float]()
    for scan in np.flatnonzero(block.is_fixed).tolist():
        rows = block.sighted[block.by_scan.rows_of(scan)]
        if len(rows := rows[adjustment.shared[rows] | ~adjustment.kept[rows]]) > 2:
            size, sigma = float(np.median(lengths(adjustment.offsets[rows]))), block.world_weight**-0.5
            if is_mostly_rejected[scan] or (block.survey.ties.has_sigmas and size > _NOISES * sigma):
                sizes[scan] = size
    # One that is off pulls the points, and so the others, a part of the way.
    sizes = {scan: size for scan, size in sizes.items() if size > 0.75 * max(sizes.values()) and not adjustment.causes}
    sizes |= _fixed_off_their_clouds(adjustment)
    if sizes:
        shown = listing(f"{adjustment.scans[scan]} (by {in_figures(1000 * size)} mm)" for scan, size in sizes.items())
        fault = f"fixed scans lie elsewhere than their ties or clouds put them: {shown}"
        remedy = "check their poses, or take them out of fixed"
        yield Finding("fixed-contradicted", fault, remedy, [adjustment.scans[scan] for scan in sizes])


def _fixed_off_their_clouds(adjustment: "Adjustment") -> dict[int, float]:
    """How far each is from its place among the matched clouds, seen from most of the other fixed scans."""
    block, sizes = adjustment.block, dict[int, float]()
    if not (clouds := block.survey.clouds):
        return sizes
    group, group_from_scan = (each[block.scans] for each in block.survey.cloud_groups)
    world_from_group, axes = adjustment.matrices @ np.linalg.inv(group_from_scan), np.vstack([np.eye(3), -np.eye(3)])
    for scan in np.flatnonzero(block.is_fixed).tolist():
        others = block.is_fixed & (group == group[scan]) & (np.arange(len(group)) != scan)
        probes = moved(group_from_scan[scan], block.centres[scan] + block.radii[scan] / 2 * axes)
        apart = [
            rms(moved(other, probes) - moved(world_from_group[scan], probes)) for other in world_from_group[others]
        ]
        if apart and (size := float(np.quantile(apart, 0.5, method="lower"))) > _NOISES * clouds.noise:
            sizes[scan] = size
    return sizes


def notes_on_the_datum(adjustment: "Adjustment") -> Iterator[str]:
    block = adjustment.block
    if block.seed.from_reference and 0 in block.seed.from_reference:
        yield _partial_datum(adjustment)
    if block.reference is not None and block.models.common.has(STRETCHES) and len(block.scans) > 1:
        yield f"the reference {adjustment.reference} fixes this affine network's shape, so it must not be stretched"
    if adjustment.options.reference is not None and block.reference is None:
        datum = "control is" if block.is_datum.any() else "the fixed scans are"
        yield f"{datum} the datum, so the reference scan {adjustment.options.reference} is not held"
    yield from note_on_little_control(adjustment)
    if not (block.is_datum.any() or block.is_fixed.any()) or block.survey.clouds:
        return
    if len(closed := [pair for pair in adjustment.network.bridges() if pair not in adjustment.open_bridges]) > 1:
        yield _traverse(adjustment, _beyond(adjustment, closed[len(closed) // 2]), len(closed))
    elif block.survey.ties.sightings < len(block.survey.ties) and (far := _far_end_of_a_chain(adjustment)):
        yield _traverse(adjustment, far, len(adjustment.scans) - 1)


def _partial_datum(adjustment: "Adjustment") -> str:
    block = adjustment.block
    held, is_levelled = block.seed.from_reference or (), bool(any(rows.fixes == TILTS for rows in block.observations))
    given = tuple(
        term for term in block.models.common.frees if term not in held and not (is_levelled and term in TILTS)
    )
    given = tuple(term for term in given if term not in block.models.common.held_in(block.dimension))
    return (
        f"the control fixes only {terms_in_words(given)}; "
        f"the reference scan {adjustment.reference} gives {terms_in_words(held)}"
    )


def note_on_little_control(adjustment: "Adjustment") -> Iterator[str]:
    if (rows := barely_controlled(adjustment)).any():
        points = listing(dict.fromkeys(adjustment.block.concerning(np.flatnonzero(rows).tolist())["points"]))
        yield f"with so little control, some errors in {points} would not show; one more point would check them"


def barely_controlled(adjustment: "Adjustment") -> Bools:
    """By row: those at control points that three points, the usual fewest, cannot check in every direction."""
    block = adjustment.block
    control = adjustment.kept[block.is_datum]
    if (
        len(control) < _FEWEST_CONTROL_POINTS
        or not control.all()
        or not adjustment.reliability
        or adjustment.redundancy <= 0
    ):
        return np.zeros(len(block.rows), bool)
    is_blind = adjustment.shared & np.isinf(adjustment.tests.detectable_bias)
    return is_blind & (block.on_site(block.is_datum & is_blind) > 0)


def _beyond(adjustment: "Adjustment", link: tuple[int, int]) -> list[int]:
    import networkx as nx

    graph = adjustment.network.graph.copy()
    graph.remove_edge(*link)
    return list(nx.node_connected_component(graph, link[1]))


def _far_end_of_a_chain(adjustment: "Adjustment") -> list[int]:
    """Of scans that see no more than a backsight and a foresight, if both ends have control."""
    import networkx as nx

    block = adjustment.block
    if len(block.scans) < 3 or np.median(block.by_scan.counts) > 3:
        return []
    on_control = block.by_scan.index[(block.on_site(block.is_datum & adjustment.kept) > 0)[block.sighted]].tolist()
    if not on_control:
        return []
    steps = nx.single_source_shortest_path_length(adjustment.network.graph, on_control[0])
    furthest = max(steps.get(scan, 0) for scan in on_control)
    return [scan for scan, count in steps.items() if count == furthest > 1]


def _traverse(adjustment: "Adjustment", far_scans: list[int], links: int) -> str:
    from gpa.adjustment.statistics.blunders import adjust_kept, needed_rows
    from gpa.runtime.progress import silent

    block = adjustment.block
    beyond = np.isin(block.by_scan.index, far_scans)
    at_the_end = block.is_datum & adjustment.kept & np.isin(block.row_ends[1], block.by_point.index[beyond])
    kept = adjustment.kept & ~at_the_end
    if at_the_end.any() and not needed_rows(block, kept).any():
        opened = adjust_kept(block, kept, adjustment.state.poses, silent)
        misclosure = f"its misclosure is {1000 * lengths(opened.offsets[at_the_end].mean(axis=0)):.1f} mm"
    elif adjustment.reliability and block.is_datum.any():
        sizes = adjustment.reliability.ground_sizes(np.flatnonzero(block.is_datum & adjustment.kept))
        misclosure = f"its misclosure is {1000 * sizes.max():.1f} mm, as far as that control can tell"
    else:
        misclosure = f"its residuals are up to {1000 * lengths(adjustment.offsets[adjustment.kept]).max():.1f} mm"
    sigmas = np.nan_to_num(adjustment.station_sigmas[:, 0])
    weakest = (
        f"its weakest station is {adjustment.scans[int(np.argmax(sigmas))]}, with a σ of {1000 * sigmas.max():.1f} mm"
    )
    return f"a traverse of {counted(links, 'link')} is closed on control: {misclosure}, and {weakest}"


def _upside_down(adjustment: "Adjustment") -> Iterator[Finding]:
    """Labels that are swapped in a symmetric pattern of targets turn scans over, and fit perfectly."""
    block, z_axes = adjustment.block, adjustment.state.poses.rotation[:, :, 2]
    is_in_the_world = block.reference is None and np.median(np.abs(z_axes[:, 2])) > np.cos(np.radians(_UPRIGHT))
    along = z_axes[:, 2] if is_in_the_world else z_axes @ z_axes[block.reference or 0]
    is_up, is_down = (sign * along > np.cos(np.radians(_UPRIGHT)) for sign in (1, -1))
    if is_down.sum() > is_up.sum() and not is_in_the_world:
        is_up, is_down = is_down, is_up
    if not is_up.any() or (is_up | is_down).mean() < _MOST_OF_THEM:
        return
    poses, matched = (
        adjustment.options.poses,
        {name for link in adjustment.placed_links if link.matches for name in (link.first, link.second)},
    )
    said_so = {name for name, pose in poses.items() if pose.linear[2, 2] < 0} | matched | block.survey.up_axes.keys()
    if names := [adjustment.scans[scan] for scan in np.flatnonzero(is_down) if adjustment.scans[scan] not in said_so]:
        fault = f"{listing(names)} ended upside down among upright scans"
        remedy = "look for swapped labels where they join the others; if a scanner did hang so, give it a starting pose"
        yield Finding("scans-upside-down", fault, remedy, names)
