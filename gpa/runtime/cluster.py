"""The executor on a Dask cluster. Workers open the files themselves, so all must see the same paths."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Self

from gpa.errors import GpaError, InputError
from gpa.runtime.cache import code_digest
from gpa.runtime.executor import Executor, T
from gpa.runtime.progress import Progress, silent

_OTHER_CODE = "a worker has another version of gpa, or none; install the same one on every machine"


def _with_this_code(digest: str, function: Callable[..., T], *arguments: Any) -> T:
    """A worker may join after the others were checked."""
    if code_digest() != digest:
        raise GpaError(_OTHER_CODE)
    return function(*arguments)


class ClusterExecutor(Executor):
    """Dask runs a task again if its worker dies, and with it any kept result that the worker held."""

    def __init__(self, address: str, timeout: float, progress: Progress = silent) -> None:
        super().__init__(1, progress)
        self.address, self.timeout = address, timeout

    def __enter__(self) -> Self:
        try:
            import distributed
        except ImportError:
            raise InputError('cluster: Dask is not installed; run pip install ".[cluster]" in the gpa folder') from None
        try:
            self._client = distributed.Client(self.address, timeout=self.timeout, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"cluster: no Dask scheduler answers at {self.address} within {self.timeout:g} s; "
                "start one with `dask scheduler`, correct the address, or remove the key to run here"
            ) from None
        self._exits.callback(self._client.close)
        try:
            self._check_workers()
        except BaseException:
            self._exits.close()
            raise
        return super().__enter__()

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=self.timeout)
        except TimeoutError:
            raise InputError(
                f"cluster: the scheduler at {self.address} has no worker; start some with `dask worker {self.address}`"
            ) from None
        try:
            alike = set(self._client.run(code_digest).values()) <= {code_digest()}
        except ImportError:
            alike = False
        if not alike:
            raise InputError(f"cluster: {_OTHER_CODE}")

    @contextmanager
    def _watching(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise GpaError(
                "a task killed every worker that tried it, probably for want of memory; give the workers more"
            ) from None
        except (CancelledError, CommClosedError):
            raise GpaError(
                f"the Dask scheduler at {self.address} went away; start it again, and the run resumes from its cache"
            ) from None

    def keep(
        self, step: str, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], *, reads: bool = False
    ) -> list[Any]:
        self.progress(step, 0, len(tasks))
        with self._watching():
            futures = [
                self._client.submit(_with_this_code, code_digest(), function, *task, pure=False) for task in tasks
            ]
            self._wait(futures, partial(self.progress, step))
        return futures

    def _wait(self, futures: list[Any], progress: Callable[[int, int], None]) -> None:
        """Dask itself would wait for ever for a worker to come back."""
        finished, last_seen, done = SimpleQueue[Any](), time.monotonic(), 0
        for future in futures:
            future.add_done_callback(finished.put)
        while done < len(futures):
            try:
                if (future := finished.get(timeout=min(self.timeout / 4, 1.0))).status in ("error", "cancelled"):
                    future.result()
                progress(done := done + 1, len(futures))
            except Empty:
                if not self._client.nthreads():
                    if time.monotonic() - last_seen < self.timeout:
                        continue
                    fault = f"the cluster at {self.address} has had no worker for {self.timeout:g} s"
                    raise GpaError(f"{fault}; start some again, and the run resumes from its cache") from None
            last_seen = time.monotonic()

    def fetch(self, kept: list[Any]) -> list[Any]:
        with self._watching():
            self._wait(kept, lambda *_: None)
            return self._client.gather(kept)

    def map(
        self,
        step: str,
        function: Callable[..., T],
        tasks: Sequence[tuple[Any, ...]],
        *,
        heavy: bool = False,
        reads: bool = False,
    ) -> list[T]:
        return self.fetch(self.keep(step, function, tasks))
