"""The errors that gpa raises on purpose. Each reads as one line: the place, the fault, the remedy."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


class GpaError(Exception):
    """Base of every error that gpa raises on purpose."""


class InputError(GpaError, ValueError):
    """The input cannot be used as given."""


class ControlError(InputError):
    """The control cannot serve as the datum."""


def listing(names: Iterable[object], most: int = 6) -> str:
    """Names for a message: the first few, and how many more there are."""
    every = [str(name) for name in names]
    shown = ", ".join(every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def natural_order(name: object) -> list[str]:
    """A sort key that puts S2 before S10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """Text on one line, with nothing that a terminal would act on."""
    return text if text.isprintable() else "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def choice(what: str, given: str, choices: Sequence[str]) -> str:
    if given not in choices:
        raise InputError(f"{what} cannot be {given!r}; choose {', '.join(choices[:-1])} or {choices[-1]}")
    return given


def in_figures(value: float, figures: int = 2) -> str:
    """At least so many significant figures, and never an exponent."""
    return f"{value:.0f}" if abs(value) >= 10 ** (figures - 1) else f"{round(value, 4):.{figures}g}"


def composed(name: str) -> str:
    """macOS writes the ü of a file's name as u and two dots, and a table as one letter."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)
