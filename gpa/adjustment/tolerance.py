"""A job against its tolerance: for each kind of evidence, the worst figure and where it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpa.findings import Finding
from gpa.geometry.arrays import Floats, lengths

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import Adjustment

# A tolerance may be meant in millimetres from 0.1 on, since nobody asks for fewer. It is doubted beyond a tenth of a
# scan's radius, at which the scan would simply be misplaced, or at a hundred times what the job achieves.
_FINEST_IN_MM, _OF_A_RADIUS, _TIMES_ACHIEVED = 0.1, 0.1, 100


@dataclass(frozen=True)
class Criterion:
    name: str
    required: float
    achieved: float | None  # the worst; None where the job cannot show it, which does not meet a tolerance
    where: str
    tested: int
    exceeding: tuple[str, ...]  # the worst first

    @property
    def is_met(self) -> bool:
        return not self.exceeding


def criteria(adjustment: "Adjustment") -> list[Criterion]:
    """In metres, for the kinds that the job has."""
    if (required := adjustment.options.tolerance) is None:
        return []
    found = []
    for name, places, sizes in _evidence(adjustment):
        if len(order := np.argsort(-np.nan_to_num(sizes, nan=np.inf), kind="stable")):
            worst = None if np.isnan(sizes[order[0]]) else float(sizes[order[0]])
            exceeding = tuple(places[row] for row in order[~(sizes[order] <= required)].tolist())
            found.append(Criterion(name, required, worst, places[order[0]], len(order), exceeding))
    return found


def _evidence(adjustment: "Adjustment") -> Iterator[tuple[str, Sequence[str], Floats]]:
    block, points = adjustment.block, np.array(adjustment.points, object)
    yield "check points", adjustment.check.names, lengths(np.nan_to_num(adjustment.check.residuals))
    # Control that was rejected is no part of the result, and has a finding of its own.
    used = adjustment.kept[block.is_datum]
    misfits = lengths(np.nan_to_num(adjustment.control_misfits))
    yield "control misfits", points[block.row_ends[1, block.is_datum]][used].tolist(), misfits[used]
    links = [link for link in adjustment.placed_links if link.beyond_noise is not None]
    pairs = [f"{link.first}–{link.second}" for link in links]
    yield "cloud gaps beyond the noise", pairs, np.array([link.beyond_noise for link in links], float)
    yield "95% precision of the stations", adjustment.scans, adjustment.station_semi_axes
    # What gpa found itself, and no second scan bears out, is not a point of the survey.
    is_meant = ~np.isin(points, list(block.survey.derived))
    is_meant &= (adjustment.seen > 1) | ~np.isin(points, [each.point for each in block.survey.matches])
    yield "95% precision of the points", points[is_meant].tolist(), adjustment.semi_axes[is_meant, 0]


def tolerance_findings(adjustment: "Adjustment") -> Iterator[Finding]:
    if missed := [each for each in adjustment.criteria if not each.is_met]:
        words = "; ".join(
            f"the {each.name} "
            + ("is unknown" if each.achieved is None else f"at {each.where}, with {1000 * each.achieved:.2f} mm")
            for each in missed
        )
        fault = f"the tolerance of {1000 * missed[0].required:g} mm is not met ({words})"
        is_weak = all("precision" in each.name for each in missed)
        remedy = "add targets, loops or control there" if is_weak else "look for an error there"
        yield Finding("tolerance-exceeded", fault, remedy)
    if (given := adjustment.options.tolerance) is None:
        return
    block = adjustment.block
    achieved = max((each.achieved or 0.0 for each in adjustment.criteria), default=0.0)
    limits = [each for each in (_OF_A_RADIUS * block.radius, _TIMES_ACHIEVED * achieved) if each > 0]
    if given >= _FINEST_IN_MM and block.has_a_scale and given > min(limits, default=given):
        fault = f"the tolerance is {given:g} m, which is too loose to test this job by"
        yield Finding("unit-ambiguous", fault, f"give it in metres: {given:g} mm is {given / 1000:g}")
    if adjustment.criteria and not adjustment.block.has_a_scale:
        fault = f"nothing gives the job a scale, so the tolerance holds only if {adjustment.reference} is true to scale"
        yield Finding("tolerance-without-scale", fault, "add control or distances")
