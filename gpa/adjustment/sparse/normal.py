"""The normal equations, with the points eliminated (Schur complement).

    [ U   W ] [scans ]   [a]
    [ Wᵀ  V ] [points] = [b]        S = U − W V⁻¹ Wᵀ

A hub, a point seen by far more scans than those scans see points, would couple them all. Hubs stay in S as nodes
of their own, and the ordering then eliminates the scans first.
"""

from dataclasses import dataclass

import numpy as np

from gpa.adjustment.problem import Problem, State
from gpa.adjustment.sparse.cholesky import Factor, Pattern
from gpa.geometry.arrays import Floats, Groups, gram, transposed

_FEWEST_SCANS_OF_A_HUB = 40


class Structure:
    """Who couples to whom. It does not depend on the weights."""

    def __init__(self, problem: Problem) -> None:
        scans, points = problem.by_scan.size, problem.by_point.size
        # A pair is a scan and a point; repeated sightings add up in it.
        keys, self.pair_of_row = np.unique(problem.scan * points + problem.point, return_inverse=True)
        self.repeats = Groups(self.pair_of_row, len(keys)) if len(keys) < len(problem.scan) else None
        if self.repeats is None:
            self.pair_of_row, self.scan, self.point = np.arange(len(keys)), problem.scan, problem.point
        else:
            self.scan, self.point = np.divmod(keys, max(points, 1))
        self.by_scan, self.by_point = Groups(self.scan, scans), Groups(self.point, points)

        seen_by = self.by_point.counts
        they_see = self.by_point.mean(self.by_scan.counts[self.scan].astype(float))
        self.is_hub = (seen_by >= _FEWEST_SCANS_OF_A_HUB) & (seen_by > 2 * they_see)
        self.hubs = np.flatnonzero(self.is_hub)
        self.hub_pairs = np.flatnonzero(self.is_hub[self.point])
        self.plain_pairs = np.flatnonzero(~self.is_hub[self.point]) if len(self.hubs) else slice(None)
        hub_node = scans + np.searchsorted(self.hubs, self.point[self.hub_pairs])
        ends = np.stack([self.scan[self.hub_pairs], hub_node])
        if problem.links:
            ends = np.hstack([ends, [problem.links.first, problem.links.second]])
        self.pattern = Pattern(
            scans + len(self.hubs),
            problem.terms,
            (ends[0], ends[1]),
            (self.scan[self.plain_pairs], self.point[self.plain_pairs]),
        )


@dataclass(frozen=True)
class Cofactors:
    """The blocks of the inverse normal matrix that lie on its own pattern."""

    scans: Floats  # (scans, terms, terms)
    points: Floats  # (points, 3, 3)
    sightings: Floats  # (sightings, 3, terms): point against scan
    yielding: Floats  # (points, 3, 3): Wᵀ Q W, how far the scans give way to a point; not for hubs


class Normal:
    """The factorised normal equations at one state. Raises LinAlgError where they are singular."""

    def __init__(self, structure: Structure, state: State, damping: float = 0.0) -> None:
        self.structure, self.state = structure, state
        problem, terms, hubs = state.problem, state.problem.terms, structure.hubs
        coupling = gram(state.point_jacobian, state.scan_jacobian)
        self.coupling = coupling if structure.repeats is None else structure.repeats.sum(coupling)  # blocks of Wᵀ

        hub_free = problem.free_axes[hubs]
        hub_normal = np.tile(np.eye(terms), (len(hubs), 1, 1))
        hub_normal[:, :3, :3] = np.where(
            hub_free[:, :, None] & hub_free[:, None, :], state.point_normal[hubs], np.eye(3)
        )
        hub_links = np.zeros((len(structure.hub_pairs), terms, terms))
        hub_links[:, :, :3] = transposed(
            self.coupling[structure.hub_pairs] * problem.free_axes[structure.point[structure.hub_pairs], :, None]
        )
        links = hub_links
        if problem.links:
            links = np.concatenate([links, gram(*(jacobian for _, jacobian in state.link_jacobians))])
        plain = structure.plain_pairs
        self.factor = Factor(
            structure.pattern,
            np.concatenate([state.scan_normal * (1 + damping * np.eye(terms)), hub_normal]),
            links,
            state.point_root.take(structure.point[plain], axis=0) @ self.coupling[plain],
        )

    def step(self, descent: Floats) -> Floats:
        """The scans' Gauss-Newton step, (scans, terms), where the points are already at their best."""
        padding = np.zeros((len(self.structure.hubs), descent.shape[1]))
        return self.factor.solve(np.concatenate([descent, padding]))[: len(descent)]

    def solve(self, on_scans: Floats, on_points: Floats) -> tuple[Floats, Floats]:
        """The whole system, for right-hand sides (scans, terms, columns) and (points, 3, columns)."""
        structure, cofactor = self.structure, self.state.point_cofactor
        on_points = on_points * self.state.problem.free_axes[:, :, None]
        eliminated = (cofactor @ on_points) * ~structure.is_hub[:, None, None]
        reduced = on_scans - structure.by_scan.sum(gram(self.coupling, eliminated[structure.point]))
        on_hubs = np.zeros((len(structure.hubs), *on_scans.shape[1:]))
        on_hubs[:, :3] = on_points[structure.hubs]
        scans = self.factor.solve(np.concatenate([reduced, on_hubs]))[: len(on_scans)]
        return scans, cofactor @ (on_points - structure.by_point.sum(self.coupling @ scans[structure.scan]))

    def cofactors(self) -> Cofactors:
        structure, state = self.structure, self.state
        problem, plain, count = state.problem, structure.plain_pairs, state.problem.by_scan.size
        selected = self.factor.selected_inverse(self.coupling[plain])
        reach = np.zeros(self.coupling.shape)
        reach[plain] = selected.product
        yielding = structure.by_point.sum(reach @ np.ascontiguousarray(transposed(self.coupling)))
        yielding = (yielding + transposed(yielding)) / 2
        alone = state.point_cofactor
        points = alone + alone @ yielding @ alone
        pairs = -alone.take(structure.point, axis=0) @ reach

        free = problem.free_axes[structure.hubs]
        points[structure.hubs] = selected.diagonal[count:, :3, :3] * (free[:, :, None] & free[:, None, :])
        pairs[structure.hub_pairs] = transposed(selected.links[: len(structure.hub_pairs), :, :3])
        scans = selected.diagonal[:count] * (problem.free[:, :, None] & problem.free[:, None, :])
        return Cofactors(scans, points, pairs.take(structure.pair_of_row, axis=0), yielding)
