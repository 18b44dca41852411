"""Groups of scans with the joins that made them, and what a further fit means to them."""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from gpa.clouds.guesses import separation
from gpa.clouds.pairs import SAME
from gpa.clouds.scans import Placement, Scans, components
from gpa.clouds.witnesses import STRONG, Case, Fit, Witnesses
from gpa.geometry.arrays import Ints, lengths
from gpa.geometry.transform import moved

_WITNESSES = 6
# Only scans within this many joins of a fit are its witnesses, since a longer chain may have drifted.
_NEAR_JOINS = 5
_DRIFT = 0.03  # of a chain's length; odometry by lidar drifts by about 1%


@dataclass
class Assembly:
    placement: Placement
    joins: nx.Graph  # an edge has its `length`, and the `score` of the join
    two_places: dict[int, tuple[Fit, Fit]] = field(default_factory=dict)  # by scan

    def strongly_held(self, suspects: set[int]) -> Ints:
        ends = [(a, b) for a, b, score in self.joins.edges(data="score") if score >= STRONG and not suspects & {a, b}]
        return components(len(self.joins), *np.reshape(ends, (-1, 2)).T.astype(np.intp))


def agrees(scans: Scans, assembly: Assembly, placement: Placement, fit: Fit, across: Fit | None = None) -> bool:
    """Whether a placement has a fit's two scans as the fit does, up to the drift of the chain between them."""
    implied, source = placement.between(fit.first, fit.second), scans.sketches[fit.second]
    apart = separation(fit.first_from_second[None], implied[None], source)[0, 0] - SAME * scans.spacings[fit.first]
    if apart <= 0:
        return True
    legs = [(fit.first, fit.second)]
    if across is not None:
        frames = assembly.placement.frames
        ends = (across.first, across.second)[:: 1 if frames[across.first] == frames[fit.first] else -1]
        legs = [(fit.first, ends[0]), (fit.second, ends[1])]
    return bool(apart < _DRIFT * sum(nx.shortest_path_length(assembly.joins, *leg, weight="length") for leg in legs))


def near(assembly: Assembly, scan: int) -> list[int]:
    return list(nx.single_source_shortest_path_length(assembly.joins, scan, _NEAR_JOINS))


def case_with_witnesses(witnesses: Witnesses, assembly: Assembly, fit: Fit, *, alone: bool = False) -> Case:
    """A fit with the nearest other pairs that it brings together. If `alone`, its second scan leaves its group."""
    matrices, middles = assembly.placement.matrices, witnesses.scans.middles
    one = np.array([scan for scan in near(assembly, fit.first) if scan != fit.second])
    other = np.array([fit.second] if alone else near(assembly, fit.second))
    brought = matrices[fit.first] @ fit.first_from_second @ np.linalg.inv(matrices[fit.second]) @ matrices[other]
    distances = lengths(moved(matrices[one], middles[one])[:, None] - moved(brought, middles[other]))
    distances[0, 0] = np.inf  # the fit itself
    nearest = np.argsort(distances, axis=None, kind="stable")[: min(_WITNESSES, distances.size - 1)]
    merits = (
        witnesses.merit(int(one[row]), int(other[column]), np.linalg.solve(matrices[one[row]], brought[column]))
        for row, column in zip(*np.divmod(nearest, len(other)), strict=True)
    )
    return witnesses.case(fit, merits)
