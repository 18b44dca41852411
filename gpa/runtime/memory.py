"""How much memory this process may have."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def most_bytes() -> float:
    """The machine's, or its container's if that is less. Infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)
