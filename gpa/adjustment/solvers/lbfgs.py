"""A rough step, improved by what the steps before it have shown (L-BFGS; Nocedal 1980).

The rough step need not come from a matrix: its change over each earlier step stands in for one (De Sterck and Howse
2018). The two loops are written as products with one triangular matrix, so that a long memory costs little.
"""

import numpy as np

from gpa.geometry.arrays import Floats


class Lbfgs:
    def __init__(self, unknowns: int, memory: int) -> None:
        self.age = 0  # the number of pairs
        # By pair: the step, and how far the right-hand side and the rough step fell over it.
        self._pairs = np.empty((3, memory, unknowns))
        self._curvatures = np.empty(memory)
        self._inverse = np.zeros((memory, memory))  # of the upper triangle of steps × falls
        self._last: tuple[Floats, Floats] = np.zeros(unknowns), np.zeros(unknowns)

    def step(self, right_hand_side: Floats, rough: Floats) -> Floats:
        """At the start, and once after each `update`."""
        age, (steps, falls, rough_falls) = self.age, self._pairs[:, : self.age]
        rough_falls[-1:] = self._last[1] - rough.ravel()
        self._last, inverse = (right_hand_side.ravel(), rough.ravel()), self._inverse[:age, :age]
        shares = inverse @ (steps @ right_hand_side.ravel())
        result = rough.ravel() - shares @ rough_falls
        result += ((self._curvatures[:age] * shares - falls @ result) @ inverse) @ steps
        return result.reshape(rough.shape)

    def update(self, step: Floats, right_hand_side: Floats) -> bool:
        """With the step that was taken, and where it led. False if that makes no sense for a minimum."""
        fall = self._last[0] - right_hand_side.ravel()
        if not (curvature := float(step.ravel() @ fall)) > 0:
            return False
        if self.age == len(self._curvatures):
            self._forget(self.age // 2)
        age, inverse = self.age, self._inverse
        inverse[:age, age] = inverse[:age, :age] @ (self._pairs[0, :age] @ fall) / -curvature
        inverse[age, age], self._curvatures[age] = 1 / curvature, curvature
        self._pairs[0, age], self._pairs[1, age] = step.ravel(), fall
        self.age += 1
        return True

    def _forget(self, oldest: int) -> None:
        self.age -= oldest
        self._pairs[:, : self.age], self._curvatures[: self.age] = self._pairs[:, oldest:], self._curvatures[oldest:]
        self._inverse[: self.age, : self.age] = self._inverse[oldest:, oldest:].copy()
