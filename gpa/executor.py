"""The one seam for independent tasks: a function and a list of arguments, on threads or on a cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from gpa.progress import Progress, silent

T = TypeVar("T")
# Each thread may hold a whole scan, so more of them cost memory long before they stop gaining time.
_MOST_THREADS_BY_DEFAULT = 8


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS_BY_DEFAULT)


class Executor:
    """Runs tasks on local threads. Results come in the order of the tasks, so no result depends on the timing."""

    def __init__(self, threads: int | None = None, progress: Progress = silent) -> None:
        self.threads = threads or default_threads()
        self.progress = progress

    def map(
        self, step: str, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], *, heavy: bool = False
    ) -> list[T]:
        """`function(*task)` for each task. A `heavy` task holds a whole scan, so one machine runs them one by one."""
        results: list[T] = []
        self.progress(step, 0, len(tasks))
        for result in self._results(function, tasks, heavy):
            results.append(result)
            self.progress(step, len(results), len(tasks))
        return results

    def _results(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], heavy: bool) -> Iterator[T]:
        if heavy or self.threads == 1 or len(tasks) < 2:
            yield from (function(*task) for task in tasks)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(lambda task: function(*task), tasks)
        finally:
            pool.shutdown(cancel_futures=True)
