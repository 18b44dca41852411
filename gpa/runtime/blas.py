"""How many threads the adjustment's matrix products get.

BLAS threads wait for one another by spinning. On small matrices they gain little, and cost ten times the work itself
as soon as another program holds a core.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_SCANS_WORTH_THREADS = 5_000


@cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """It knows only the libraries that are loaded, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    return _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def threads_for(scans: int) -> AbstractContextManager[object]:
    return nullcontext() if scans >= _SCANS_WORTH_THREADS else one_thread()
