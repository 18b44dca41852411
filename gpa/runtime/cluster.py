"""The executor on a Dask cluster. Workers open the files themselves, so all must see the same paths."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, Self

from gpa.errors import GpaError, InputError
from gpa.runtime.cache import code_digest
from gpa.runtime.executor import Executor, T
from gpa.runtime.progress import Progress, silent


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
            raise InputError(
                "cluster: a worker has another version of gpa, or none; install the same one on every machine"
            )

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

    def keep(self, step: str, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        from distributed import as_completed

        self.progress(step, 0, len(tasks))
        with self._watching():
            futures = [self._client.submit(function, *task, pure=False) for task in tasks]
            for done, future in enumerate(as_completed(futures, loop=self._client.loop), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                self.progress(step, done, len(tasks))
        return futures

    def fetch(self, kept: list[Any]) -> list[Any]:
        with self._watching():
            return self._client.gather(kept)

    def map(
        self, step: str, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], *, heavy: bool = False
    ) -> list[T]:
        return self.fetch(self.keep(step, function, tasks))
