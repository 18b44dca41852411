"""The sum that is minimised: Σ rᵀ Σ⁻¹ r over the rows of every kind of observation.

Given the poses, the best points are weighted means (Akca 2003, eqs. 74 and 80). A State always holds those,
so the solvers move the poses alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.base import Linearised, Observations
from gpa.adjustment.sparse.cholesky import factorise
from gpa.adjustment.sparse.structure import Structure
from gpa.geometry.arrays import Bools, Floats, gram, on_axes, padded, times
from gpa.geometry.models import Models
from gpa.geometry.poses import Poses
from gpa.geometry.weights import inverse_root, inverse_root_on

_ROUNDING = 4 * np.finfo(float).eps
# A round gains as many digits as a row between points is longer than its residual, so only a gross error needs more.
_MOST_POINT_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows of the tested kinds are numbered through, kind after kind."""

    observations: tuple[Observations, ...]
    models: Models
    free: Bools  # (scans, terms of the widest model): which are unknown
    structure: Structure
    # (scans, terms, unknowns): held terms in which many scans step together, such as a scale that they share
    shared: Floats | None = field(default=None, kw_only=True)
    dimension: int = field(default=3, kw_only=True)  # in the plane, every z is held at zero

    @classmethod
    def of_scans(cls, rows: Observations, models: Models, held: Sequence[int] | np.ndarray) -> "Problem":
        """Without points; the `held` scans stay where they are."""
        free = models.frees[:, models.widest.terms]
        free[held] = False
        return cls((rows,), models, free, Structure((rows,), free, 0))

    @cached_property
    def held(self) -> Floats:
        """(points, 3): the coordinates that are fixed; NaN elsewhere."""
        held = np.full((self.structure.points, 3), np.nan)
        for points, xyz in filter(None, (rows.held() for rows in self.observations)):
            held[points] = xyz
        held[:, self.dimension :] = 0.0
        return held

    @cached_property
    def free_axes(self) -> Bools:
        return np.isnan(self.held)

    @property
    def redundancy(self) -> int:
        unknowns = self.free.sum() + self.free_axes.sum() + (0 if self.shared is None else self.shared.shape[2])
        return int(sum(rows.components.sum() for rows in self.observations) - unknowns)

    @cached_property
    def moving(self) -> Bools:
        """The terms that a step may change."""
        return self.free if self.shared is None else self.free | self.shared.any(axis=2)

    def weighted(self, factor: Floats | Bools) -> "Problem":
        """Each row's weight multiplied; zero leaves it out."""
        by_kind = zip(self.observations, split_by_kind(self.observations, factor), strict=True)
        return self._with([rows if (own == 1).all() else rows.weighted(own) for rows, own in by_kind])

    def loosened(self, weight: float) -> "Problem":
        return self._with([rows.loosened(weight) for rows in self.observations])

    def _with(self, observations: list[Observations]) -> "Problem":
        unknowns = self.models, self.free, self.structure
        return Problem(tuple(observations), *unknowns, shared=self.shared, dimension=self.dimension)


def split_by_kind(observations: Sequence[Observations], values: np.ndarray) -> list[np.ndarray]:
    """One value a row, as an array for each kind. A kind that is not tested has no numbered rows."""
    return np.split(values, np.cumsum([len(rows) * rows.is_tested for rows in observations])[:-1])


def point_information(kinds: Sequence[Linearised]) -> Floats:
    """(points, 3, 3): each point's normal matrix, were all else exact."""
    shares = [each.point_information() for each in kinds if each.rows.points]
    matrices = [np.eye(3) * share[:, None, None] if share.ndim == 1 else share for share in shares]
    return sum(matrices[1:], matrices[0]) if matrices else np.zeros((0, 3, 3))


def normal_times(kinds: Sequence[Linearised], scans: Floats, points: Floats) -> tuple[Floats, Floats]:
    """JᵀJ δ over some kinds, for steps (scans, terms, columns) and moves (points, 3, columns)."""
    product = np.zeros(scans.shape), np.zeros(points.shape)
    for each in kinds:
        each.spread(each.change(scans, points), *product)
    return product


class State:
    """The problem at given poses, with its best points and each kind linearised there."""

    def __init__(self, problem: Problem, poses: Poses, near: Floats, *, eliminate: bool = True) -> None:
        """`near` (points, 3) are rough points; solving for the offsets from them keeps every digit."""
        self.problem, self.poses = problem, poses
        self.points = np.where(problem.free_axes, near, problem.held) if eliminate else near
        self.kinds = [rows.at(poses, self.points) for rows in problem.observations]
        if eliminate and len(problem.structure.joined):
            self._eliminate_joined_points()
        elif eliminate and len(near):
            self._eliminate_points()

    @classmethod
    def at(cls, problem: Problem, poses: Poses) -> "State":
        sums, weights = map(sum, zip(*(rows.located(poses) for rows in problem.observations), strict=True))
        return cls(problem, poses, np.zeros(problem.held.shape) + sums / np.where(weights > 0, weights, 1.0))

    def moved_to(self, poses: Poses) -> "State":
        return State(self.problem, poses, self.points)

    def under(self, problem: Problem) -> "State":
        """The same poses with other weights."""
        return State(problem, self.poses, self.points)

    def weighed_by(self, problem: Problem) -> "State":
        """The same poses and the same points, to see what other weights make of this solution."""
        is_same = problem.observations == self.problem.observations
        return self if is_same else State(problem, self.poses, self.points, eliminate=False)

    def _eliminate_points(self) -> None:
        on_points = [each for each in self.kinds if each.rows.points]
        right_hand_side = sum((each.point_right_hand_side() for each in on_points), np.zeros(3))
        if len(on_points) == 1 and (weights := on_points[0].point_information()).ndim == 1:
            correction = right_hand_side / weights[:, None]
        else:
            correction = times(self.point_cofactor, right_hand_side)
        self._correct_points(correction)

    def _eliminate_joined_points(self) -> None:
        """Gauss-Newton on the points alone, since a row between two of them need not be linear."""
        structure, free = self.problem.structure, self.problem.free_axes
        joined, spans = structure.joined, structure.spans
        for _ in range(_MOST_POINT_ROUNDS):
            right_hand_side = sum((each.point_right_hand_side() for each in self.kinds), np.zeros(3)) * free
            diagonal = np.where(on_axes(free), point_information(self.kinds), np.eye(3))
            root = inverse_root(diagonal)
            correction = times(gram(root, root), right_hand_side)
            edges = spans.blocks(self.kinds) * (free[spans.second, :, None] & free[spans.first, None, :])
            factor = factorise(structure.joined_pattern, diagonal[joined], edges, edges[:0])
            correction[joined] = factor.solve(right_hand_side[joined])
            self._correct_points(correction)
            if np.abs(correction).max() <= 100 * _ROUNDING * np.abs(self.points).max():
                break

    def _correct_points(self, correction: Floats) -> None:
        self.points = self.points + correction
        self.kinds = [each.with_points(self.points, correction) for each in self.kinds]

    @cached_property
    def cost(self) -> float:
        return sum(each.cost for each in self.kinds)

    @cached_property
    def rounding(self) -> float:
        """The sum of squares that rounding of the coordinates alone would give."""
        return float(_ROUNDING**2 * sum(each.sensitivity for each in self.kinds))

    @cached_property
    def right_hand_side(self) -> Floats:
        """(scans, terms): Jᵀr, half the downhill gradient. The points' part is zero by construction."""
        return sum((each.scan_right_hand_side() for each in self.kinds), np.zeros(1)) * self.problem.moving

    @cached_property
    def scan_information(self) -> Floats:
        """(scans, terms, terms): each scan's normal matrix, were all else exact. Held terms get a one."""
        free = self.problem.free
        return np.where(on_axes(free), sum(each.scan_information() for each in self.kinds), np.eye(free.shape[1]))

    @cached_property
    def point_information(self) -> Floats:
        return point_information(self.kinds)

    @cached_property
    def point_root(self) -> Floats:
        return inverse_root_on(self.point_information, self.problem.free_axes)

    @cached_property
    def point_cofactor(self) -> Floats:
        """Of each point, were all else exact."""
        return gram(self.point_root, self.point_root)

    @cached_property
    def offsets(self) -> Floats:
        """(rows, 3): the residuals along the world's axes."""
        return np.concatenate([each.offsets for each in self.kinds if each.rows.is_tested])

    @property
    def whitened(self) -> Floats:
        """(rows, 3)"""
        return np.concatenate([padded(each.whitened, 3) for each in self.kinds if each.rows.is_tested])
