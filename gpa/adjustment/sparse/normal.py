"""The normal equations, with the points eliminated (Schur complement).

[ U   W ] [scans ]   [a]
[ Wᵀ  V ] [points] = [b]        S = U − W V⁻¹ Wᵀ
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpa.adjustment.observations.base import Linearised
from gpa.adjustment.problem import State, normal_times, point_information
from gpa.adjustment.sparse.cholesky import factorise
from gpa.geometry.arrays import Floats, Ints, all_in_row, gram, on_axes, padded, transposed


class Cofactors(NamedTuple):
    """The blocks of the inverse normal matrix that lie on its own pattern."""

    scans: Floats  # (scans, terms, terms)
    points: Floats  # (points, 3, 3)
    between: dict[tuple[int, int, int], Floats]  # row by row, for each kind and each two of its ends
    yielding: Floats  # (points, 3, 3): Wᵀ Q W, how far the scans give way to a point; not for retained points


class Normal:
    """The factorised normal equations at one state. Raises LinAlgError where they are singular."""

    def __init__(self, state: State, damping: float = 0.0) -> None:
        self.state, self.structure = state, state.problem.structure
        structure, free, terms = self.structure, state.problem.free, state.problem.free.shape[1]
        self.coupling = structure.sights.blocks(state.kinds)  # of Wᵀ
        held = np.flatnonzero(~all_in_row(free)[structure.scan])
        self.coupling[held] *= free[structure.scan[held], None, :]

        self._free = np.concatenate([free, padded(state.problem.free_axes[structure.retained], terms)])
        retained = padded(state.point_information[structure.retained], terms, terms)
        diagonal = np.concatenate([state.scan_information * (1 + damping * np.eye(terms)), retained])
        edges = [self.coupling[structure.retained_sights], structure.links.blocks(state.kinds)]
        edges.append(structure.spans.blocks(state.kinds))
        plain = structure.eliminated_sights
        self.factor = factorise(
            structure.pattern,
            np.where(on_axes(self._free), diagonal, np.eye(terms)),
            self._on_free_terms(np.concatenate([padded(each, terms, terms) for each in edges])),
            state.point_root.take(structure.point[plain], axis=0) @ self.coupling[plain],
        )

    def _on_free_terms(self, edges: Floats) -> Floats:
        rows, columns = self.structure.edges
        edges *= self._free[rows, :, None] & self._free[columns, None, :]
        return edges

    def step(self, right_hand_side: Floats) -> Floats:
        """The scans' Gauss-Newton step, (scans, terms), where the points are already at their best."""
        on_points = np.zeros((len(self.structure.retained), right_hand_side.shape[1]))
        return self.factor.solve(np.concatenate([right_hand_side, on_points]))[: len(right_hand_side)]

    def solve(self, on_scans: Floats, on_points: Floats) -> tuple[Floats, Floats]:
        """The whole system, for right-hand sides (scans, terms, columns) and (points, 3, columns)."""
        structure, cofactor = self.structure, self.state.point_cofactor
        eliminated = (cofactor @ on_points) * ~structure.is_retained[:, None, None]
        reduced = on_scans - structure.by_scan.sum(gram(self.coupling, eliminated[structure.point]))
        on_nodes = np.concatenate([reduced, padded(on_points[structure.retained], *on_scans.shape[1:])])
        scans, retained = np.split(self.factor.solve(on_nodes * self._free[:, :, None]), [structure.scans])
        points = cofactor @ (on_points - structure.by_point.sum(self.coupling @ scans[structure.scan]))
        points[structure.retained] = retained[:, :3]
        return scans, points

    @cached_property
    def cofactors(self) -> Cofactors:
        structure, alone = self.structure, self.state.point_cofactor
        diagonal, edges, product = self.factor.selected_inverse(self.coupling[structure.eliminated_sights])
        reach = np.zeros(self.coupling.shape)
        reach[structure.eliminated_sights] = product
        yielding = structure.by_point.sum(reach @ np.ascontiguousarray(transposed(self.coupling)))
        yielding = (yielding + transposed(yielding)) / 2
        points = alone + alone @ yielding @ alone
        sights = -alone.take(structure.point, axis=0) @ reach

        scans, retained = np.split(diagonal * on_axes(self._free), [structure.scans])
        counts = np.cumsum([len(structure.retained_sights), len(structure.links.first)])
        of_retained, links, spans = np.split(self._on_free_terms(edges), counts)
        points[structure.retained], sights[structure.retained_sights] = retained[:, :3, :3], of_retained[:, :3]
        between = structure.sights.by_row(sights) | structure.links.by_row(links)
        return Cofactors(scans, points, between | structure.spans.by_row(spans[:, :3, :3]), yielding)

    def propagated(self, kind: int, linearised: Linearised) -> Floats:
        """J Q Jᵀ: the cofactor of each row's prediction."""
        cofactors, rows, jacobians = self.cofactors, linearised.rows, linearised.jacobians
        own = [(cofactors.scans / 2).take(end.index, axis=0) for end in rows.scans]
        own += [(cofactors.points / 2).take(end.index, axis=0) for end in rows.points]
        half = np.zeros(rows.whiten.shape)  # it and its transpose make the whole
        for a, (jacobian, cofactor) in enumerate(zip(jacobians, own, strict=True)):
            left = jacobian @ cofactor
            for b in range(a + 1, len(jacobians)):
                left += jacobians[b] @ cofactors.between[kind, a, b]
            half += left @ np.ascontiguousarray(transposed(jacobian))
        return half + transposed(half)

    def pull_cofactor(self, kinds: list[Linearised], points: Ints) -> Floats:
        """Of Jᵀr at some points, over the kinds that join them to other unknowns: N − (its rows of N) Q (the same)ᵀ."""
        own, yielding = point_information(kinds)[points], self.cofactors.yielding[points]
        mixed = yielding @ self.state.point_cofactor[points] @ own
        explained = yielding - mixed - transposed(mixed) + own @ self.cofactors.points[points] @ own
        for index in np.flatnonzero(self.structure.is_retained[points]).tolist():
            moves = np.zeros((self.structure.points, 3, 3))
            moves[points[index]] = np.eye(3)
            loads = normal_times(kinds, np.zeros((*self.state.problem.free.shape, 3)), moves)
            explained[index] = sum(gram(*each).sum(axis=0) for each in zip(loads, self.solve(*loads), strict=True))
        return own - explained
