"""The pairwise solvers: against SciPy, and against one another."""

from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import gpa
from gpa.geometry.arrays import Floats
from tools.benchmarks.measure import markdown, timed
from tools.simulate.pairs import MILD, STRONG, national_network


def affine_speed() -> str:
    source, target = national_network(STRONG, 100_000)

    def with_scipy() -> float:
        """Centred, so that it has six unknowns, and from a start that is in the right valley."""
        here, there = source - source.mean(axis=0), target - target.mean(axis=0)

        def residuals(unknowns: Floats) -> Floats:
            return (there - here @ (Rotation.from_rotvec(unknowns[:3]).as_matrix().T * unknowns[3:])).ravel()

        return 2 * least_squares(residuals, [0, 0, 0, 1, 1, 1]).cost

    (ours, our_sum), (theirs, their_sum) = (
        timed(lambda: gpa.fit(source, target, "affine").sum_of_squares),
        timed(with_scipy),
    )
    rows: list[list[object]] = [
        ["`scipy.optimize.least_squares`", theirs.seconds, "1", f"{their_sum:.3f}"],
        ["`gpa.fit`", ours.seconds, f"{ours.best / theirs.best:.3f}", f"{our_sum:.3f}"],
    ]
    return markdown("program | time | against SciPy | sum of squares", rows)


def methods() -> str:
    rows: list[list[object]] = []
    for model, method in (
        ("similarity", "svd"),
        *(("affine", each) for each in ("abc", "pz", "spaeth", "least-squares")),
    ):
        mild, strong = (
            timed(partial(gpa.fit, *national_network(case), model, method=method)) for case in (MILD, STRONG)
        )
        scales = ", ".join(f"{scale:.4f}" for scale in np.unique(strong[1].scales))
        name = "Helmert" if model == "similarity" else f"`{method}`"
        rows.append(
            [
                name,
                f"{mild[1].sum_of_squares:.4f}",
                f"{strong[1].sum_of_squares:.5g}",
                scales,
                f"{1000 * strong[0].best:.1f} ms",
            ]
        )
    return markdown("method | mild: sum of squares (m²) | strong: sum of squares (m²) | strong: scales | time", rows)
