"""Critical values of the χ² and F distributions."""

from functools import lru_cache


@lru_cache(maxsize=256)
def chi_square_critical(freedom: int, tail: float) -> float:
    """The value that χ² exceeds with probability `tail`."""
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))


@lru_cache(maxsize=256)
def f_critical(numerator: int, denominator: int, tail: float) -> float:
    """The value that F exceeds with probability `tail`."""
    from scipy.special import betaincinv

    return float((1 / betaincinv(denominator / 2, numerator / 2, tail) - 1) * denominator / numerator)
