"""How long steps tell their caller where they are. The library itself never prints."""

from collections.abc import Callable

# Called with the step's name, the work done, and the total (None where it is not known beforehand).
Progress = Callable[[str, int, int | None], None]


def silent(step: str, done: int, total: int | None) -> None:
    """The default: nobody is watching."""
