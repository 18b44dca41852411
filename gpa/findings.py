"""What a user should look at before trusting a result. docs/findings.md explains every code."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

# The result is incomplete. Every other finding is a warning.
_ERRORS = ("singular", "not-converged", "scans-unregistered")


@dataclass(frozen=True, eq=False)
class Finding(str):
    """A finding is also its own sentence, so it prints, joins and compares as text."""

    code: str
    fault: str
    remedy: str = ""
    scans: Sequence[str] = ()
    points: Sequence[str] = ()
    related: tuple["Finding", ...] = ()  # the other signs of the same cause
    size: float | None = None  # of the error, in the world's unit, where it has one

    def __new__(cls, code: str, fault: str, remedy: str = "", *_: Any, **__: Any) -> Self:
        return super().__new__(cls, f"{fault}; {remedy}" if remedy else fault)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.fault, self.remedy

    def __post_init__(self) -> None:
        for names in ("scans", "points"):
            object.__setattr__(self, names, tuple(dict.fromkeys(getattr(self, names))))

    @property
    def message(self) -> str:
        return str(self)

    @property
    def severity(self) -> str:
        return "error" if self.code in _ERRORS else "warning"


_MISFIT = ("global-test", "poor-fit", "blunders-kept", "blunders-needed")
_WEAKNESS = ("unchecked", "weak-attitude", "bridge")
_REJECTION = ("blunders-rejected", "blunders-ambiguous", "many-rejected")
_OF_LINKS = ("links-strained", "links-unsettled", "links-contradicted")
_OF_THE_CONTROL = (*_MISFIT, "check-points-off", "clouds-against-targets", "clouds-off-targets")
# What each cause brings with it, the deepest causes first. Check points are judged by a precision that already holds
# a larger σ0, so the global test does not explain them.
_SIGNS = {
    "singular": ("not-converged", "thin-geometry"),
    "not-converged": (*_MISFIT, "check-points-off"),
    "scans-upside-down": _WEAKNESS,
    "labels-reused": ("scans-unregistered", "scan-mostly-rejected", "target-moved", *_REJECTION, *_MISFIT),
    "lookalike-names": ("scans-unregistered", *_WEAKNESS),
    "scans-unregistered": (*_REJECTION, "blunders-needed", "measurements-unused", "check-points-unseen"),
    "fixed-contradicted": (*_OF_THE_CONTROL, *_REJECTION, *_OF_LINKS),
    "model-bent": (*_OF_THE_CONTROL, *_REJECTION, "control-noisy", "earth-curvature"),
    "models-fit-poorly": ("models-fit-poorly",),
    "common-scale": _OF_THE_CONTROL,
    "earth-curvature": _OF_THE_CONTROL,
    "heights-in-another-unit": _OF_THE_CONTROL,
    "control-tilted": _OF_THE_CONTROL,
    "control-noisy": _OF_THE_CONTROL,
    "sigma-not-on-ground": (*_REJECTION, *_MISFIT, "scan-mostly-rejected", "blunders-hidden", "weak-attitude"),
    "ties-without-sigma": _REJECTION,
    "poor-fit": (*_MISFIT, *_REJECTION, "check-points-off"),
    "scan-mostly-rejected": _REJECTION + _WEAKNESS + _MISFIT,
    "blunders-needed": _MISFIT + _WEAKNESS,
    "blunders-kept": (*_MISFIT, "check-points-off"),
    "target-moved": (*_REJECTION, *_WEAKNESS),
    "blunders-ambiguous": (*_REJECTION, *_WEAKNESS, "datum-unchecked"),
    "blunders-rejected": _REJECTION + _WEAKNESS,
    "ties-off-cloud": ("clouds-off-targets", *_OF_LINKS),
    "clouds-off-targets": ("clouds-against-targets", "global-test", *_OF_LINKS),
    "clouds-against-targets": ("global-test",),
    "global-test": _MISFIT,
    "control-ambiguous": ("control-may-be-swapped", "unchecked"),
    "control-may-be-swapped": ("unchecked",),
    "may-be-mirrored": _WEAKNESS,
    "no-redundancy": (*_WEAKNESS, "datum-unchecked"),
    "thin-geometry": _WEAKNESS,
    "links-strained": (*_OF_LINKS, "reference-pose-changed"),
}


def _explains(cause: Finding, sign: Finding) -> bool:
    """An error spreads, so its signs need only touch it. A weakness elsewhere, though, has a cause of its own."""
    if sign.code not in _SIGNS.get(cause.code, ()):
        return False
    if cause.size is not None and sign.size is not None and sign.size > cause.size:
        return False
    names = [(set(own), its) for own, its in ((sign.scans, cause.scans), (sign.points, cause.points)) if own and its]
    # A finding that names nothing is of the whole job. Control and measurements, which have no scan, act together.
    if not (cause.scans or cause.points) or not (sign.scans or sign.points) or not (cause.scans or sign.scans):
        return True
    if not names:  # one is of scans and the other of control or measurements, and only a misfit reaches so far
        return cause.code in _MISFIT or sign.code in _MISFIT
    is_local = sign.code in _WEAKNESS or cause.code == "scans-unregistered"
    return any(own <= set(its) if is_local else own & set(its) for own, its in names)


def one_for_each_cause(findings: Iterable[Finding]) -> list[Finding]:
    """The signs of one cause stand under the gravest of them, or else under the deepest. Errors come first."""
    groups: list[list[Finding]] = []
    for new in findings:
        joined = [group for group in groups if any(_explains(new, old) or _explains(old, new) for old in group)]
        groups = [group for group in groups if group not in joined] + [[*chain(*joined), new]]
    depth = [*_ERRORS, *_SIGNS]
    ranked = (sorted(group, key=lambda each: [*depth, each.code].index(each.code)) for group in groups)
    return sorted((replace(first, related=tuple(rest)) for first, *rest in ranked), key=lambda each: each.severity)
