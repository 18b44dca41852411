"""What a surveyor wants to be told of the datum: which part is whose, what is unchecked, and how a traverse closes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gpa.errors import counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, lengths
from gpa.geometry.models.model import TILTS
from gpa.network.partial import terms_in_words

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

_FEWEST_CONTROL_POINTS = 3
# A scanner that stands upright leans by less than this, in degrees; and this share of a job's scans must do so, or
# hang from the ceiling, for an odd one to stand out.
_UPRIGHT, _MOST_OF_THEM = 10.0, 0.8


def doubts_about_the_datum(adjustment: "Adjustment") -> Iterator[Finding]:
    held = adjustment.block.seed.from_reference
    if held and 0 not in held:  # heights alone leave coordinates that nobody takes for a grid's
        remedy = "add control, or give that scan a starting pose that is right"
        yield Finding("datum-partial", _partial_datum(adjustment), remedy, [str(adjustment.reference)])
    yield from _upside_down(adjustment)


def notes_on_the_datum(adjustment: "Adjustment") -> Iterator[str]:
    block = adjustment.block
    if block.seed.from_reference and 0 in block.seed.from_reference:
        yield _partial_datum(adjustment)
    if adjustment.options.reference is not None and block.reference is None:
        datum = "control is" if block.is_datum.any() else "the fixed scans are"
        yield f"{datum} the datum, so the reference scan {adjustment.options.reference} is not held"
    if (rows := barely_controlled(adjustment)).any():
        points = listing(dict.fromkeys(block.concerning(np.flatnonzero(rows).tolist())["points"]))
        yield f"with so little control, some errors in {points} would not show; one more point would check them"
    if not (block.is_datum.any() or block.is_fixed.any()) or block.survey.clouds:
        return
    if closed := [pair for pair in adjustment.network.bridges() if pair not in adjustment.open_bridges]:
        yield _traverse(adjustment, closed[len(closed) // 2])


def _partial_datum(adjustment: "Adjustment") -> str:
    block = adjustment.block
    held, is_levelled = block.seed.from_reference or (), bool(any(rows.fixes == TILTS for rows in block.observations))
    given = tuple(
        term for term in block.models.common.frees if term not in held and not (is_levelled and term in TILTS)
    )
    return (
        f"the control fixes only {terms_in_words(given)}; "
        f"the reference scan {adjustment.reference} gives {terms_in_words(held)}"
    )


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


def _traverse(adjustment: "Adjustment", link: tuple[int, int]) -> str:
    import networkx as nx

    from gpa.adjustment.statistics.blunders import adjust_kept, needed_rows
    from gpa.runtime.progress import silent

    block, graph = adjustment.block, adjustment.network.graph.copy()
    graph.remove_edge(*link)
    beyond = np.isin(block.by_scan.index, list(nx.node_connected_component(graph, link[1])))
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
    links = counted(len(adjustment.network.bridges()) - len(adjustment.open_bridges), "link")
    return f"a traverse of {links} is closed on control: {misclosure}, and {weakest}"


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
    said_so = {name for name, pose in poses.items() if pose.linear[2, 2] < 0} | matched
    if names := [adjustment.scans[scan] for scan in np.flatnonzero(is_down) if adjustment.scans[scan] not in said_so]:
        fault = f"{listing(names)} ended upside down among upright scans"
        remedy = "look for swapped labels where they join the others; if a scanner did hang so, give it a starting pose"
        yield Finding("scans-upside-down", fault, remedy, names)
