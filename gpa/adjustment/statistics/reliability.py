"""How well the observations check one another: redundancies, test statistics, detectable biases."""

from functools import cached_property

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.observations.residual_test import ResidualTest
from gpa.adjustment.problem import State
from gpa.adjustment.sparse.bordered import normal_equations
from gpa.geometry.arrays import Bools, Floats, Ints, lengths, padded, squared, times, transposed
from gpa.geometry.models.model import SCALE
from gpa.geometry.moments import trace
from gpa.pairwise.explanations import RIVAL_MARGIN
from gpa.pairwise.snooping import Snooping, pseudo_inverse_root
from gpa.runtime.blas import threads_for

# Finding rivals takes a solve for each rejection; this bounds rejections × observations.
_RIVAL_WORK = 2_000_000


class Reliability:
    """For every row of a block, whether kept or left out of `state`. Raises LinAlgError where that is singular."""

    def __init__(self, block: Block, state: State, kept: Bools) -> None:
        self.block, self.state, self.kept = block, state, kept
        with threads_for(len(block.scans)):
            self.normal = normal_equations(state)
            self.cofactors = self.normal.cofactors
        self.unreduced = state.weighed_by(block)
        self.kinds: list[ResidualTest] = []
        for kind, rows in enumerate(block.observations):
            own = kept[block.row_kind == kind] if rows.is_tested else np.ones(len(rows), bool)
            self.kinds.append(rows.test(self.normal, self.unreduced, kind, own))
        self._tested = [each for each in self.kinds if each.full.rows.is_tested]

    @cached_property
    def unwhiten(self) -> Floats:
        """(rows, 3, 3): from the tests' vectors back to lengths."""
        return np.concatenate([padded(each.unwhiten, 3, 3) for each in self._tested])

    @cached_property
    def redundancies(self) -> Floats:
        """Between 0 and 3 a row; fixed and rejected ones have none."""
        return np.concatenate([each.redundancy for each in self._tested])

    @cached_property
    def _flat(self) -> bool:
        """A plane survey written with z = 0. Its heights are no observations and must not dilute the tests."""
        block = self.block
        xyz = block.survey.ties.xyz[block.rows[block.sighted]]
        if (
            not len(block.observations[0])
            or block.survey.ties.height.any()
            or (xyz[:, 2] != block.centres[block.by_scan.index, 2]).any()
        ):
            return False
        return bool(np.abs(self.state.whitened[block.sighted, 2]).max() ** 2 <= 1e4 * block.least_variance)

    @cached_property
    def tests(self) -> Snooping:
        block, cost, redundancy = self.block, self.state.cost, self.state.problem.redundancy
        vector = np.concatenate([padded(each.vector, 3) for each in self._tested])
        cofactor = np.concatenate([padded(each.cofactor, 3, 3) for each in self._tested])
        if block.control_is_faint:
            redundancy = round(sum(each.redundancy.sum() for each in self.kinds if not each.full.rows.is_datum))
            cost, cofactor[block.is_datum] = cost - float(squared(self.state.whitened[block.is_datum]).sum()), 0.0
        if self._flat:
            redundancy -= round(float(cofactor[block.sighted, 2, 2] @ self.kept[block.sighted]))
            cofactor[:, 2, :] = cofactor[:, :, 2] = 0.0
        has_sigmas, significance = (
            block.survey.ties.has_sigmas or not len(block.sighted),
            block.survey.options.significance,
        )
        return Snooping(vector, cofactor, self.kept, cost, redundancy, has_sigmas, block.least_variance, significance)

    @cached_property
    def _to_ground(self) -> Floats:
        """As `unwhiten`, but to the world's axes and unit."""
        rows, unwhiten = self.block.sighted, self.unwhiten.copy()
        unwhiten[rows] = self.state.poses.linear[self.block.by_scan.index] @ unwhiten[rows]
        return unwhiten

    @cached_property
    def _axes(self) -> Ints:
        return np.concatenate([each.axes[:, : 2 if self._flat else 3].sum(axis=1) for each in self._tested])

    @cached_property
    def detectable_bias(self) -> Floats:
        """On the ground."""
        is_scaled = self.state.poses.model.has(SCALE)
        return self.tests.detectable_bias(self._to_ground if is_scaled else self.unwhiten, self._axes)

    def errors(self, rows: Ints) -> Floats:
        """Of some rows, as all the others see them, in the frames that they were measured in."""
        return times(self.unwhiten[rows], self.tests.error(rows))

    def ground_sizes(self, rows: Ints) -> Floats:
        """The lengths of their errors in the world's unit."""
        return lengths(times(self._to_ground[rows], self.tests.error(rows)))

    def test_of(self, row: int) -> tuple[ResidualTest, int]:
        """A row's kind, and its number there."""
        kind = self.block.row_kind[row]
        return self.kinds[kind], row - int(np.searchsorted(self.block.row_kind, kind))

    def rivals(self) -> dict[int, list[int]]:
        """For each rejected row, the kept ones whose rejection would explain the misfit about as well."""
        site, rejected = self.block.row_site, np.flatnonzero(~self.kept)
        last = np.zeros(site.max() + 1, np.intp)
        last[site[self.kept]] = np.flatnonzero(self.kept)
        alone = self.block.on_site(self.kept)[rejected] == 1
        found = {int(row): [int(last[site[row]])] for row in rejected[alone]}
        # The worse the others can predict an observation, the likelier that one of them is its rival.
        others = rejected[~alone & ~self.block.is_derived[rejected]]
        others = others[np.argsort(-trace(self.tests.cofactor[others]), kind="stable")]
        for row in others[: max(_RIVAL_WORK // len(self.kept), 8)].tolist():
            found[row] = self._rivals_of(row)
        return found

    def _rivals_of(self, row: int) -> list[int]:
        """Put the row back, by a rank-three update, and see whose test then fails as badly as its own."""
        (test, index), tests = self.test_of(row), self.tests
        on_scans, on_points = np.zeros((*self.block.free.shape, 3)), np.zeros((len(self.state.points), 3, 3))
        rows, jacobians = test.full.rows, test.full.scan_jacobians + test.point_jacobians
        for place, (end, jacobian) in enumerate(zip(rows.scans + rows.points, jacobians, strict=True)):
            loads = on_scans if place < len(rows.scans) else on_points
            loads[end.index[index], :, : jacobian.shape[1]] = jacobian[index].T
        response = self.normal.solve(on_scans, on_points)
        effect = np.concatenate([padded(each.change(*response, on_points), 3, 3) for each in self._tested])

        root = pseudo_inverse_root(tests.cofactor[row : row + 1])[0][0]
        effect = effect @ root.T
        touched = np.flatnonzero(self.kept & (squared(effect.reshape(-1, 9)) > 1e-5))
        effect = effect[touched]
        vector = tests.vector[touched] - effect @ (root @ tests.vector[row])
        roots, _ = pseudo_inverse_root(tests.cofactor[touched] + effect @ transposed(effect))
        gain = squared(times(roots, vector))
        alike = gain >= tests.gain[row] * (1 - 1e-9) - RIVAL_MARGIN * tests.variance
        alike &= gain > 2 * tests.gain[touched]  # not one that merely has an error of its own
        return touched[alike][np.argsort(-gain[alike])].tolist()


def assess(block: Block, state: State, kept: Bools) -> Reliability | None:
    """None where the normal equations are singular, or do not fit in memory."""
    try:
        return Reliability(block, state, kept) if block.structure.fits_in_memory else None
    except np.linalg.LinAlgError:
        return None
