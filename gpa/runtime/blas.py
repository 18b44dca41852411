"""How many threads the adjustment's matrix products get.

BLAS threads wait for one another by spinning. On small matrices they gain little, and cost ten times the work itself
as soon as another program holds a core.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_SCANS_WORTH_THREADS = 5_000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")


def threads_for(scans: int) -> AbstractContextManager[object]:
    return nullcontext() if scans >= _SCANS_WORTH_THREADS else one_thread()
