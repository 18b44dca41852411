"""How well the observations check one another: redundancies, test statistics, detectable biases."""

from functools import cached_property

import numpy as np

from gpa.adjustment.block import Block
from gpa.adjustment.problem import State
from gpa.adjustment.sparse.normal import Cofactors, Normal
from gpa.geometry.arrays import Bools, Floats, Ints, gram, squared, times, transposed
from gpa.geometry.moments import trace
from gpa.geometry.weights import inverse_root_on
from gpa.pairwise.snooping import Snooping, pseudo_inverse_root
from gpa.runtime.blas import threads_for

# Another observation is a rival if blaming it instead is at most e³ = 20 times less likely.
_RIVAL_MARGIN = 6.0
# Finding rivals takes a solve for each rejection; this bounds rejections × observations.
_RIVAL_WORK = 2_000_000


def _sandwich(left: Floats, middle: Floats, right: Floats) -> Floats:
    return left @ middle @ np.ascontiguousarray(transposed(right))


class Reliability:
    """For every observation of a block, sightings then control, whether kept or left out of `state`.

    Fixed control has no residual. It is tested by the pull of its sightings on it, which serves weighted control too.
    """

    def __init__(self, block: Block, state: State, kept: Bools) -> None:
        self.block, self.state, self.kept = block, state, kept
        with threads_for(len(block.scans)):
            self.normal = Normal(block.structure, state)
            self.cofactors: Cofactors = self.normal.cofactors()
        # Every observation at its full weight, against this solution.
        self._all = state if kept.all() else State(block.problem, state.poses, state.points, settle=False)
        self._count = len(block.rows)

    @cached_property
    def _sighting_cofactor(self) -> Floats:
        problem, cofactors = self.block.problem, self.cofactors
        by_scan, by_point = self._all.scan_jacobian, self._all.point_jacobian
        mixed = _sandwich(by_point, cofactors.sightings, by_scan)
        predicted = _sandwich(by_scan, cofactors.scans.take(problem.scan, axis=0), by_scan) + mixed + transposed(mixed)
        predicted += _sandwich(by_point, cofactors.points.take(problem.point, axis=0), by_point)
        return np.eye(3) + np.where(self.kept[: self._count], -1.0, 1.0)[:, None, None] * predicted

    @cached_property
    def _control_whiten(self) -> Floats:
        """Scales a control point's misfit by its own sigma and its sightings' together."""
        control = self.block.problem.control
        sighted = self._sightings_normal(self._all)
        return inverse_root_on(np.linalg.inv(sighted) + control.covariance, control.known)

    def _sightings_normal(self, state: State) -> Floats:
        jacobian = state.point_jacobian
        return self._on_control(gram(jacobian[self._control_rows], jacobian[self._control_rows]))

    @cached_property
    def _control_rows(self) -> Ints:
        problem = self.block.problem
        return problem.by_point.rows(problem.control.point)

    def _on_control(self, values: Floats) -> Floats:
        """Sum values of `_control_rows` by control point."""
        counts = self.block.problem.by_point.counts[self.block.problem.control.point]
        return np.add.reduceat(values, np.cumsum(counts) - counts, axis=0) if len(counts) else values

    @cached_property
    def _pull_cofactor(self) -> Floats:
        points, structure = self.block.problem.control.point, self.block.structure
        yielding = self.cofactors.yielding[points]
        for index in np.flatnonzero(structure.is_hub[points]).tolist():
            pairs = structure.by_point.rows_of(points[index])
            coupling = np.zeros((structure.by_scan.size, self.state.problem.terms, 3))
            coupling[structure.scan[pairs]] = transposed(self.normal.coupling[pairs])
            response, _ = self.normal.solve(coupling, np.zeros((structure.by_point.size, 3, 3)))
            yielding[index] = gram(coupling, response).sum(axis=0)
        normal = self._sightings_normal(self.state)
        mixed = yielding @ self.state.point_cofactor[points] @ normal
        return normal - yielding + mixed + transposed(mixed) - normal @ self.cofactors.points[points] @ normal

    @cached_property
    def unwhiten(self) -> Floats:
        """(observations, 3, 3): from the tests' vectors back to lengths."""
        control = np.linalg.pinv(self._control_whiten)
        return np.concatenate([np.linalg.inv(self.block.problem.whiten), control])

    @cached_property
    def _flat(self) -> bool:
        """A plane survey written with z = 0. Its heights are no observations and must not dilute the tests."""
        problem = self.block.problem
        heights = np.abs(self._all.whitened[self.kept[: self._count], 2])
        return (
            len(problem.xyz) > 0
            and not problem.xyz[:, 2].any()
            and bool(heights.max(initial=0) ** 2 <= 1e4 * self.block.least_variance)
        )

    @cached_property
    def redundancies(self) -> Floats:
        """Between 0 and 3 an observation. They add up to the redundancy; fixed and rejected ones have none."""
        control = trace(self.state.problem.control.covariance * self._known_pairs @ self._pull_cofactor)
        return np.concatenate([trace(self._sighting_cofactor), control]) * self.kept

    @property
    def _known_pairs(self) -> Bools:
        known = self.block.problem.control.known
        return known[:, :, None] & known[:, None, :]

    @property
    def axes(self) -> Ints:
        """How many coordinates of each observation are tested."""
        known = np.concatenate([np.ones((self._count, 3), bool), self.block.problem.control.known])
        return known[:, : 2 if self._flat else 3].sum(axis=1)

    @cached_property
    def tests(self) -> Snooping:
        block, state, control = self.block, self.state, self.block.problem.control
        whiten, rows = self._control_whiten, self._control_rows
        to_tests = transposed(np.linalg.pinv(whiten))
        pull = -self._on_control(times(transposed(state.point_jacobian[rows]), state.whitened[rows]))
        kept = self.kept[self._count :]
        vector = np.where(
            kept[:, None], times(to_tests, pull), times(whiten, control.xyz - state.points[control.point])
        )
        cofactor = np.where(
            kept[:, None, None],
            _sandwich(to_tests, self._pull_cofactor, to_tests),
            _sandwich(whiten, control.covariance + self.cofactors.points[control.point], whiten),
        )
        vector = np.concatenate([self._all.whitened, vector])
        cofactor = np.concatenate([self._sighting_cofactor, cofactor])
        redundancy = state.problem.redundancy
        if self._flat:
            redundancy -= round(float(self._sighting_cofactor[self.kept[: self._count], 2, 2].sum()))
            cofactor[:, 2, :] = cofactor[:, :, 2] = 0.0
        options, has_sigmas = block.survey.options, block.survey.ties.has_sigmas
        return Snooping(
            vector, cofactor, self.kept, state.cost, redundancy, has_sigmas, block.least_variance, options.significance
        )

    @cached_property
    def detectable_bias(self) -> Floats:
        return self.tests.detectable_bias(self.unwhiten, self.axes)

    def sighted(self, row: int) -> tuple[Floats, Floats]:
        """Where an observation puts its point (NaN for partial control), and what whitens an offset from there."""
        if row < self._count:
            return self._all.sighted[row], self._all.point_jacobian[row]
        control, index = self.block.problem.control, row - self._count
        return np.where(control.known[index], control.xyz[index], np.nan), self._control_whiten[index]

    def rivals(self) -> dict[int, list[int]]:
        """For each rejected observation, the kept ones whose rejection would explain the misfit about as well."""
        block, rejected = self.block, np.flatnonzero(~self.kept)
        remaining = np.bincount(block.point_of[self.kept], minlength=len(block.points))
        last = np.zeros(len(block.points), np.intp)
        last[block.point_of[self.kept]] = np.flatnonzero(self.kept)
        alone = remaining[block.point_of[rejected]] == 1
        found = {int(row): [int(last[block.point_of[row]])] for row in rejected[alone]}
        # The worse the others can predict an observation, the likelier that one of them is its rival.
        others = rejected[~alone]
        others = others[np.argsort(-trace(self.tests.cofactor[others]), kind="stable")]
        for row in others[: max(_RIVAL_WORK // len(self.kept), 8)].tolist():
            found[row] = self._rivals_of(row)
        return found

    def _rivals_of(self, row: int) -> list[int]:
        """Put the observation back, by a rank-three update, and see whose test then fails as badly as its own."""
        problem, state, tests, count = self.block.problem, self.state, self.tests, self._count
        on_scans, on_points = np.zeros((*problem.free.shape, 3)), np.zeros((len(state.points), 3, 3))
        if row < count:
            on_scans[problem.scan[row]] = self._all.scan_jacobian[row].T
        own = (self._all.point_jacobian[row] if row < count else self._control_whiten[row - count]).T
        on_points[self.block.point_of[row]] = own
        scans, points = self.normal.solve(on_scans, on_points)
        effect = state.scan_jacobian @ scans[problem.scan] + state.point_jacobian @ points[problem.point]
        rows = self._control_rows
        on_control = on_points[problem.control.point] - self._on_control(gram(state.point_jacobian[rows], effect[rows]))
        effect = np.concatenate([effect, gram(self.unwhiten[count:], on_control)])

        root = pseudo_inverse_root(tests.cofactor[row : row + 1])[0][0]
        effect = effect @ root.T
        touched = np.flatnonzero(self.kept & (squared(effect.reshape(-1, 9)) > 1e-5))
        effect = effect[touched]
        vector = tests.vector[touched] - effect @ (root @ tests.vector[row])
        roots, _ = pseudo_inverse_root(tests.cofactor[touched] + effect @ transposed(effect))
        gain = squared(times(roots, vector))
        alike = gain >= tests.gain[row] * (1 - 1e-9) - _RIVAL_MARGIN * tests.variance
        alike &= gain > 2 * tests.gain[touched]  # not one that merely has an error of its own
        return touched[alike][np.argsort(-gain[alike])].tolist()
