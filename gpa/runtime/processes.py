"""Tasks in processes of their own, for work in a library that holds Python's lock and so uses one core in all."""

import multiprocessing
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from gpa.errors import GpaError

T = TypeVar("T")
_ONE_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_IDLE = 5.0  # seconds after which a worker ends itself, so that none outlives a run that was killed


def can_start_processes() -> bool:
    """A worker of `multiprocessing.Pool` cannot."""
    return not multiprocessing.current_process().daemon


def in_processes(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], workers: int
) -> Generator[T, None, None]:
    """By loky, since the standard library's workers would run the caller's script again."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(min(workers, len(tasks)), timeout=_IDLE, env=_ONE_THREAD)
    is_done = False
    try:
        for future in [pool.submit(function, *task) for task in tasks]:
            yield future.result()
        is_done = True
    except BrokenProcessPool:
        raise GpaError(
            "a process that read a cloud was ended, probably for want of memory; use fewer threads"
        ) from None
    finally:
        pool.shutdown(kill_workers=not is_done)
