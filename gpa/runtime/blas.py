"""How many threads the adjustment's matrix products get.

BLAS threads wait for one another by spinning. On small matrices they gain little, and cost ten times the work itself
as soon as another program holds a core.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_SCANS_WORTH_THREADS = 5_000


@cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """It knows only the libraries that are loaded, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


class _OneThread:
    """The limit is the whole process's, so it is lifted only when the last of its callers has left."""

    def __init__(self) -> None:
        self._lock, self._callers, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._limits.enter_context(_controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limits.close()


one_thread = _OneThread()


def threads_for(scans: int) -> AbstractContextManager[object]:
    return nullcontext() if scans >= _SCANS_WORTH_THREADS else one_thread()
