"""Points whose errors are correlated: Akca's (2003) full p × p weight matrix, eqs. 44 to 46."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.errors import InputError
from gpa.geometry.arrays import Bools, Floats
from gpa.geometry.moments import Moments


@dataclass(frozen=True, eq=False)
class PointWeights:
    matrix: Floats  # W_P

    @classmethod
    def of(cls, given: Floats, points: int) -> "PointWeights":
        if given.shape != (points, points):
            shapes = f"({points},) or ({points}, {points})"
            raise InputError(f"the weights have shape {given.shape}; give one a point, or a matrix: {shapes}")
        if not np.isfinite(given).all() or np.abs(given - given.T).max() > 1e-9 * np.abs(given).max():
            raise InputError("the weight matrix is not symmetric and finite; check its terms")
        values = np.linalg.eigvalsh(given)
        if not values[0] > 1e-14 * values[-1]:
            raise InputError(
                "the weight matrix is not positive definite; check its terms, and leave out unwanted points"
            )
        return cls((given + given.T) / 2)

    @cached_property
    def root(self) -> Floats:
        """Q, with W_P = Qᵀ Q (eq. 46)."""
        return np.linalg.cholesky(self.matrix).T

    @cached_property
    def cofactor(self) -> Floats:
        return np.linalg.inv(self.matrix)

    def only(self, rows: Bools) -> "PointWeights":
        """The others' covariances stay as they are, so their weights do not."""
        return self if rows.all() else PointWeights(np.linalg.inv(self.cofactor[np.ix_(rows, rows)]))

    def moments(self, source: Floats, target: Floats, variance: float, *, translate: bool) -> Moments:
        """Those of eqs. 51 to 54."""
        both, total = np.hstack([source, target]), self.matrix.sum()
        first = both[0] * translate  # offsets from it keep the means exact at Earth-sized coordinates
        mean = self.matrix.sum(axis=0) @ (both - first) / total * translate
        whitened = self.root @ (both - first - mean)
        return Moments.from_joined(np.asarray(total / variance), first + mean, whitened.T @ whitened / total)

    def surprises(self, kept: Bools) -> Floats:
        """(p, p): from the residuals to each one's part that the other kept points do not predict, at unit weight."""
        weight, mixing = self.only(kept).matrix, np.eye(len(kept))
        mixing[np.ix_(kept, kept)] = weight
        mixing[np.ix_(~kept, kept)] = -self.cofactor[np.ix_(~kept, kept)] @ weight
        return mixing / np.sqrt(((mixing @ self.cofactor) * mixing).sum(axis=1))[:, None]
