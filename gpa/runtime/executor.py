"""The one seam for independent tasks: a function and a list of arguments, on threads or on a cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from gpa.errors import InputError
from gpa.runtime.processes import can_start_processes, in_processes
from gpa.runtime.progress import Progress, silent

T = TypeVar("T")
# Each thread may hold a whole scan, so more of them cost memory long before they stop gaining time.
_MOST_THREADS_BY_DEFAULT = 8


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS_BY_DEFAULT)


class Executor:
    """Runs tasks on local threads. Results come in the order of the tasks, so no result depends on the timing."""

    def __init__(self, threads: int | None = None, progress: Progress = silent, *, reads_apart: bool = False) -> None:
        """With `reads_apart`, the tasks that read clouds get processes in place of threads."""
        if threads is not None and not (isinstance(threads, int) and threads > 0):
            raise InputError(f"threads is {threads!r}; give a positive whole number")
        self.threads = threads or default_threads()
        self.progress, self._reads_apart = progress, reads_apart and can_start_processes()
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.threads)
        self._exits.callback(self._pool.shutdown, cancel_futures=True)
        # The tasks fill the cores, and BLAS on one thread gives the same sums on every machine size.
        self._exits.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def map(
        self,
        step: str,
        function: Callable[..., T],
        tasks: Sequence[tuple[Any, ...]],
        *,
        heavy: bool = False,
        reads: bool = False,
    ) -> list[T]:
        """`function(*task)` for each task. A `heavy` task holds a whole scan, so one machine runs them one by one."""
        results: list[T] = []
        self.progress(step, 0, len(tasks))
        for result in self._results(function, tasks, heavy, reads):
            results.append(result)
            self.progress(step, len(results), len(tasks))
        return results

    def keep(
        self, step: str, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], *, reads: bool = False
    ) -> list[Any]:
        """As `map`, but the results stay where they were made. They can be a later task's arguments, or be fetched."""
        return self.map(step, function, tasks, reads=reads)

    def fetch(self, kept: list[Any]) -> list[Any]:
        return kept

    def _results(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], heavy: bool, reads: bool
    ) -> Iterator[T]:
        if heavy or self.threads == 1 or len(tasks) < 2:
            yield from (function(*task) for task in tasks)
        elif reads and self._reads_apart:
            # Closed with the executor, so that no worker writes on after a failure.
            yield from self._exits.enter_context(closing(in_processes(function, tasks, self.threads)))
        else:
            yield from self._pool.map(lambda task: function(*task), tasks)
