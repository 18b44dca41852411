"""Branches of the tree of fronts do not touch each other, so each core takes some. No sum depends on how many."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpa.geometry.arrays import Ints
from gpa.runtime.blas import one_thread

_WORTH_THREADS = 2e8  # floating-point operations; about ten times what starting the threads costs
_MOST_SPLITS_A_THREAD = 8


@dataclass(frozen=True)
class Schedule:
    """Fronts by their numbers, children first."""

    branches: list[list[int]]  # one list for each thread
    tops: list[int]  # the last front of each branch
    trunk: list[int]

    @classmethod
    def of(cls, children: Sequence[Sequence[int]], costs: Sequence[float], threads: int) -> "Schedule":
        """The largest branch is split for as long as that may shorten the whole."""
        totals, firsts = list(costs), list(range(len(costs)))
        for front, own in enumerate(children):
            totals[front] += sum(totals[child] for child in own)
            firsts[front] = min([front, *(firsts[child] for child in own)])
        tops = sorted(set(range(len(costs))).difference(*children))
        best, shortest, trunk = cls([], [], list(range(len(costs)))), sum(costs), list[int]()
        for _ in range(_MOST_SPLITS_A_THREAD * threads * (threads > 1 and shortest > _WORTH_THREADS)):
            if not tops:
                break
            tops.sort(key=totals.__getitem__, reverse=True)
            loads, branches = [0.0] * threads, [list[int]() for _ in range(threads)]
            for top in tops:
                idle = loads.index(min(loads))
                loads[idle] += totals[top]
                branches[idle] += range(firsts[top], top + 1)
            if (time := max(loads) + sum(costs[front] for front in trunk)) < 0.98 * shortest:
                best, shortest = cls([own for own in branches if own], tops, sorted(trunk)), time
            trunk.append(tops[0])
            tops = [*tops[1:], *children[tops[0]]]
        return best

    def upwards(self, work: Callable[[Ints], None]) -> None:
        _side_by_side(work, self.branches)
        work(np.array(self.trunk, np.intp))

    def downwards(self, work: Callable[[Ints], None]) -> None:
        work(np.array(self.trunk[::-1], np.intp))
        _side_by_side(work, [own[::-1] for own in self.branches])


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A new thread waits some milliseconds for a core of its own, so they are kept. A forked process needs new ones."""
    return ThreadPoolExecutor(thread_name_prefix="gpa-fronts")


def _side_by_side(work: Callable[[Ints], None], branches: list[list[int]]) -> None:
    if not branches:
        return
    with one_thread():
        others = [_helpers(os.getpid()).submit(work, np.array(own)) for own in branches[1:]]
        try:
            work(np.array(branches[0]))
        finally:
            wait(others)
    for each in others:
        each.result()
