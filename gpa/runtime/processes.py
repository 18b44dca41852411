"""Tasks in processes of their own, for work in a library that holds Python's lock and so uses one core in all."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from gpa.errors import GpaError

T = TypeVar("T")
_ONE_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_IDLE = 5.0  # seconds after which an idle worker ends; on Windows, nothing else tells it that its run was killed


def can_start_processes() -> bool:
    """A worker of `multiprocessing.Pool` cannot."""
    return not multiprocessing.current_process().daemon


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers that start meanwhile stay so. Their run ends them, without a traceback from each."""
    if threading.current_thread() is not threading.main_thread() or (before := signal.getsignal(signal.SIGINT)) is None:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def in_processes(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], workers: int
) -> Generator[T, None, None]:
    """By loky, since the standard library's workers would run the caller's script again."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        min(workers, len(tasks)), timeout=_IDLE, initializer=_end_with, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    is_done = False
    try:
        with _deaf_to_ctrl_c():
            futures = [pool.submit(function, *tasks[0])]  # which starts them all
        futures += [pool.submit(function, *task) for task in tasks[1:]]
        for future in futures:
            yield future.result()
        is_done = True
    except BrokenProcessPool:
        raise GpaError(
            "a process that read a cloud was ended, probably for want of memory; use fewer threads"
        ) from None
    finally:
        pool.shutdown(kill_workers=not is_done)
