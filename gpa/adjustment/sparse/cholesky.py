"""S = L Lᵀ for a matrix of a `Pattern`: as one dense matrix where that is small or full, or else front by front."""

from typing import Protocol

from gpa.adjustment.sparse.dense import DenseFactor
from gpa.adjustment.sparse.pattern import Pattern
from gpa.geometry.arrays import Floats


class Factor(Protocol):
    def solve(self, right: Floats) -> Floats:
        """S⁻¹ right, for (nodes, block) or (nodes, block, columns)."""

    def selected_inverse(self, coupling: Floats) -> tuple[Floats, Floats, Floats]:
        """The blocks of S⁻¹ on the diagonal and at the links, and those of Wᵀ S⁻¹ where Wᵀ has its own.

        `coupling` holds the blocks of Wᵀ, shaped like those of Yᵀ.
        """


def factorise(pattern: Pattern, diagonal: Floats, links: Floats, downdates: Floats) -> Factor:
    """`downdates` are the blocks of Yᵀ, (sightings, 3, block). Raises LinAlgError unless S is positive definite."""
    if pattern.is_dense:
        return DenseFactor(pattern, diagonal, links, downdates)
    from gpa.adjustment.sparse.multifrontal import MultifrontalFactor  # its compiler takes half a second to load

    return MultifrontalFactor(pattern, diagonal, links, downdates)
