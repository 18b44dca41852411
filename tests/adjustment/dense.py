"""The design's objective written out plainly, for SciPy to minimise and NumPy to invert."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

TERMS = {"levelled": [0, 1, 2, 5], "rigid": [0, 1, 2, 3, 4, 5], "similarity": list(range(7)), "affine": list(range(9))}
TERMS |= {"translation": [0, 1, 2], "plan": [0, 1, 2, 5, 6]}


class Dense:
    """Unknowns are changes from a result: each matrix's translation, turns and log-scales, then the points."""

    def __init__(self, ties, result, control=None, *, common=False, models=None, hold_reference=True, distances=()):
        self.ties, self.control, self.common = ties, control, common
        self.matrices = np.array([result.transforms[name].matrix for name in ties.scans])
        self.points = np.array([result.points[name] for name in ties.points])
        self.models = [(models or {}).get(name, result.model) for name in ties.scans]
        self.free_scans = np.zeros((len(ties.scans), 9), bool)
        for scan, model in enumerate(self.models):
            self.free_scans[scan, TERMS[model]] = not (hold_reference and ties.scans[scan] == result.reference)
        self.distances = [(ties.points.index(a), ties.points.index(b), *rest) for a, b, *rest in distances]
        if distances and result.reference and all(6 in TERMS[model] for model in self.models):
            self.free_scans[ties.scans.index(result.reference), 6] = True
        self.free_points = np.ones(self.points.shape, bool)
        if control is not None:
            self.controlled = [ties.points.index(name) for name in control.points]
            self.free_points[self.controlled] = ~control.fixed
        self.whiten = np.linalg.inv(np.linalg.cholesky(ties.covariance))
        self.size = self.free_scans.sum() + self.free_points.sum()

    def split(self, values):
        scans, points = (
            np.zeros((*self.free_scans.shape, *values.shape[1:])),
            np.zeros((*self.points.shape, *values.shape[1:])),
        )
        scans[self.free_scans], points[self.free_points] = np.split(values, [self.free_scans.sum()])
        return scans, points

    def residuals(self, unknowns):
        steps, shifts = self.split(unknowns)
        logs = np.where(np.array(self.models)[:, None] != "affine", steps[:, 6:7], steps[:, 6:])
        linear = Rotation.from_rotvec(steps[:, 3:6]).as_matrix() @ self.matrices[:, :3, :3] * np.exp(logs)[:, None, :]
        points, scan = self.points + shifts, self.ties.scan
        offsets = points[self.ties.point] - (self.matrices[:, :3, 3] + steps[:, :3])[scan]
        residuals = self.ties.xyz - np.einsum("nij,nj->ni", np.linalg.inv(linear)[scan], offsets)
        if self.common:
            residuals = np.einsum(
                "nij,nj->ni", (linear / np.linalg.norm(linear, axis=1, keepdims=True))[scan], residuals
            )
        parts = [np.einsum("nij,nj->ni", self.whiten, residuals).ravel()]
        for row in range(len(self.control or [])):
            axes = self.control.known[row] & ~self.control.fixed[row]
            root = np.linalg.cholesky(self.control.covariance[row][np.ix_(axes, axes)])
            parts.append(np.linalg.solve(root, (self.control.xyz[row] - points[self.controlled[row]])[axes]))
        for first, second, length, sigma in self.distances:
            parts.append([(length - np.linalg.norm(points[first] - points[second])) / sigma])
        return np.concatenate(parts)

    def optimum(self):
        """The lowest sum of squares near the result, from a start that is off it."""
        start = np.random.default_rng(0).normal(0, 1e-3, self.size)
        return 2 * least_squares(self.residuals, start, jac=self.jacobian, xtol=1e-14, ftol=1e-14, gtol=None).cost

    def jacobian(self, at=None):
        at = np.zeros(self.size) if at is None else at
        return np.transpose(
            [(self.residuals(at + step) - self.residuals(at - step)) / 2e-5 for step in 1e-5 * np.eye(self.size)]
        )

    def blocks(self, cofactor):
        """The scans' (9, 9) and the points' (3, 3) diagonal blocks."""
        scans, points = self.split(cofactor)
        picks = self.split(np.eye(self.size))
        return scans @ picks[0].transpose(0, 2, 1), points @ picks[1].transpose(0, 2, 1)
