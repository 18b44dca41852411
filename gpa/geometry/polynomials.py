"""A smooth and costly function of position, at very many points: a polynomial over their box stands in for it."""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from gpa.geometry.arrays import Floats

# A map projection departs from a quadratic by about d³/R², or 1 µm at 350 m, and from a cubic by as much at 4 km.
_HIGHEST_DEGREE = 3


def _monomials(columns: Floats, degree: int) -> Floats:
    """(terms, n) from (3, n). The first three rows are a copy of the columns, and the constant is left out."""
    powers = [each for order in range(1, degree + 1) for each in combinations_with_replacement(range(3), order)]
    rows = np.empty((len(powers), columns.shape[1]))
    rows[:3] = columns
    for row, axes in enumerate(powers[3:], 3):
        np.multiply(rows[powers.index(axes[:-1])], rows[axes[-1]], out=rows[row])
    return rows


@cache
def _design(degree: int) -> tuple[Floats, Floats, Floats]:
    """Nodes in the cube ±1, more than the polynomial needs so that its misfit shows; its design there; the inverse."""
    nodes = np.array(list(product(np.linspace(-1, 1, degree + 2), repeat=3)))
    design = np.vstack([np.ones(len(nodes)), _monomials(nodes.T, degree)]).T
    return nodes, design, np.linalg.pinv(design)


def evaluated(function: Callable[[Floats], Floats], xyz: Floats, tolerance: Floats | float) -> Floats:
    """`function(xyz)` within the tolerance. Where no polynomial is that good, it is the function itself."""
    if len(xyz) <= len(_design(_HIGHEST_DEGREE)[0]):
        return function(xyz)
    columns = np.ascontiguousarray(xyz.T)
    low, high = columns.min(axis=1), columns.max(axis=1)
    centre, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-12)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        nodes, design, inverse = _design(degree)
        values = function(centre + nodes * half)
        if not np.isfinite(values).all():
            break
        values, first = values - values[0], values[0]
        coefficients = inverse @ values
        if (np.abs(design @ coefficients - values) <= tolerance).all():
            in_the_cube = coefficients[1:] / _monomials(half[:, None], degree)
            result = in_the_cube.T @ _monomials(columns - centre[:, None], degree)
            result += (coefficients[0] + first)[:, None]
            return result.T
    return function(xyz)
