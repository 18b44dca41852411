"""SciPy's BLAS and LAPACK for compiled code: in place, and on parts of a larger matrix.

Matrices are views whose rows are contiguous, and only the lower triangle of a symmetric or triangular one counts.
Fortran sees each transposed, so its sides and triangles are the opposite ones.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from gpa.adjustment.sparse.compiled import helper
from gpa.geometry.arrays import Floats

PLAIN, TRANSPOSED, _UPPER, _RIGHT = b"NTUR"


def _routine(library: str, name: str, arguments: int) -> Any:
    """By name, since code that holds an address cannot be kept on disk."""
    add_symbol(f"gpa_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"gpa_{name}", types.void(*[types.voidptr] * arguments))


_gemm, _symm, _syrk = _routine("blas", "dgemm", 13), _routine("blas", "dsymm", 12), _routine("blas", "dsyrk", 10)
_potrf, _trtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)


@helper
def _ref(value: Any) -> Any:
    """Fortran takes all by reference. On a little-endian machine, 64 bits also serve for a letter or for 32."""
    return np.full(1, value).ctypes


@helper
def _lead(matrix: Floats) -> Any:
    return _ref(matrix.strides[0] // matrix.itemsize)


@helper
def multiply(result: Floats, kept: float, sign: float, a: Floats, a_is: int, b: Floats, b_is: int) -> None:
    """The result becomes `kept` times itself ± A B, where each of the two is PLAIN or TRANSPOSED."""
    m, n, k = _ref(result.shape[1]), _ref(result.shape[0]), _ref(a.shape[1] if a_is == PLAIN else a.shape[0])
    x, y, c = b.ctypes, a.ctypes, result.ctypes
    _gemm(_ref(b_is), _ref(a_is), m, n, k, _ref(sign), x, _lead(b), y, _lead(a), _ref(kept), c, _lead(result))


@helper
def multiply_symmetric(result: Floats, s: Floats, b: Floats) -> None:
    """The result becomes S B."""
    m, n, c = _ref(b.shape[1]), _ref(b.shape[0]), result.ctypes
    _symm(
        _ref(_RIGHT), _ref(_UPPER), m, n, _ref(1.0), s.ctypes, _lead(s), b.ctypes, _lead(b), _ref(0.0), c, _lead(result)
    )


@helper
def subtract_outer(s: Floats, a: Floats) -> None:
    """S becomes S − A Aᵀ."""
    n, k = _ref(a.shape[0]), _ref(a.shape[1])
    _syrk(_ref(_UPPER), _ref(TRANSPOSED), n, k, _ref(-1.0), a.ctypes, _lead(a), _ref(1.0), s.ctypes, _lead(s))


@helper
def invert_root(s: Floats) -> bool:
    """L Lᵀ becomes L⁻¹. False unless it is positive definite."""
    n, failed = _ref(len(s)), np.full(1, 0)
    _potrf(_ref(_UPPER), n, s.ctypes, _lead(s), failed.ctypes)
    if failed[0] == 0:
        _trtri(_ref(_UPPER), _ref(PLAIN), n, s.ctypes, _lead(s), failed.ctypes)
    return bool(failed[0] == 0)
