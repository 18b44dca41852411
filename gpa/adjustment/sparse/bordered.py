"""Normal equations with a few more unknowns that many scans share, such as one scale or one tilt.

Each such unknown has a mode: its own step, less what the other unknowns would do to undo it. With the modes M scaled
to unit weight, the inverse of the whole system is that of the rest plus M Mᵀ, so the sparse factor stays as it is.
"""

from functools import cached_property

import numpy as np

from gpa.adjustment.observations.base import Linearised
from gpa.adjustment.problem import State, normal_times
from gpa.adjustment.sparse.normal import Cofactors, Normal
from gpa.geometry.arrays import Floats, Ints, gram, transposed

_UNDETERMINED = 1e-16  # of the weight that a shared unknown would have if nothing else could move


class Bordered:
    """Raises LinAlgError where the other unknowns can undo a shared one."""

    def __init__(self, normal: Normal, shared: Floats) -> None:
        self._normal, self.state = normal, normal.state
        kinds, at_rest = self.state.kinds, np.zeros((normal.structure.points, 3, shared.shape[2]))
        loads = normal_times(kinds, shared, at_rest)
        scans, points = normal.solve(*loads)
        changes = [each.change(shared - scans, -points) for each in kinds if len(each.rows)]
        information = sum(gram(each, each).sum(axis=0) for each in changes)
        root = np.linalg.inv(np.linalg.cholesky(information))
        self.shared_cofactor: Floats = root.T @ root
        if (self.shared_cofactor.diagonal() * gram(shared, loads[0]).sum(axis=0).diagonal() > 1 / _UNDETERMINED).any():
            raise np.linalg.LinAlgError("a shared unknown is not determined")
        self._scans, self._points = (shared - scans) @ root.T, -points @ root.T

    def step(self, right_hand_side: Floats) -> Floats:
        along = np.einsum("ntk,nt->k", self._scans, right_hand_side)
        return self._normal.step(right_hand_side * self.state.problem.free) + self._scans @ along

    def solve(self, on_scans: Floats, on_points: Floats) -> tuple[Floats, Floats]:
        along = gram(self._scans, on_scans).sum(axis=0) + gram(self._points, on_points).sum(axis=0)
        scans, points = self._normal.solve(on_scans, on_points)
        return scans + self._scans @ along, points + self._points @ along

    @cached_property
    def cofactors(self) -> Cofactors:
        """Only `scans` and `points` are those of the whole system."""
        rest = self._normal.cofactors
        return rest._replace(scans=rest.scans + _outer(self._scans), points=rest.points + _outer(self._points))

    def propagated(self, kind: int, linearised: Linearised) -> Floats:
        return self._normal.propagated(kind, linearised) + _outer(linearised.change(self._scans, self._points))

    def pull_cofactor(self, kinds: list[Linearised], points: Ints) -> Floats:
        pulls = normal_times(kinds, self._scans, self._points)[1][points]
        return self._normal.pull_cofactor(kinds, points) - _outer(pulls)


NormalEquations = Normal | Bordered


def normal_equations(state: State, damping: float = 0.0) -> NormalEquations:
    normal, shared = Normal(state, damping), state.problem.shared
    return normal if shared is None else Bordered(normal, shared)


def _outer(columns: Floats) -> Floats:
    return columns @ transposed(columns)
