"""Each case runs in a process of its own, so that its peak memory is its own."""

import multiprocessing
import re
import resource
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")
_REPEAT_FOR, _MOST_REPEATS = 4.0, 7


@dataclass(frozen=True)
class Timing:
    best: float
    first: float  # with the imports that the call itself brings
    value: Any = None
    mebibytes: float = 0.0

    @property
    def seconds(self) -> str:
        return f"{self.best:.3g} s"

    @property
    def memory(self) -> str:
        return f"{self.mebibytes:,.0f} MiB"


def timed(call: Callable[[], T], at_least: int = 1) -> tuple[Timing, T]:
    """The best of as many runs as fit in a few seconds."""
    times: list[float] = []
    while len(times) < at_least or (sum(times) < _REPEAT_FOR and len(times) < _MOST_REPEATS):
        result = None
        began = perf_counter()
        result = call()
        times.append(perf_counter() - began)
    return Timing(min(times), times[0], mebibytes=peak_mebibytes()), result  # type: ignore[return-value]


def peak_mebibytes() -> float:
    status = Path("/proc/self/status")
    # ru_maxrss is inherited from the parent on Linux; VmHWM is not.
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


@contextmanager
def watching_memory() -> Iterator[list[float]]:
    """Fills a list with the MiB of this process and all its descendants together, ten times a second."""
    import psutil

    sizes, done = list[float](), threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            total = 0
            for process in (own := psutil.Process(), *own.children(recursive=True)):
                with suppress(psutil.Error):
                    total += process.memory_info().rss
            sizes.append(total / 2**20)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()


def apart(case: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(case, *arguments).result()


def markdown(headings: str, rows: list[list[object]]) -> str:
    names = headings.split(" | ")
    lines: list[Sequence[object]] = [names, ["---"] * len(names), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
