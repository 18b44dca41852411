"""A datum from too little control: it fixes what it determines, and the reference scan keeps the rest."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Floats, rms
from gpa.geometry.models.model import HEADING, SCALE, SHIFTS, TILTS, Model
from gpa.geometry.moments import THIN
from gpa.geometry.transform import homogeneous, rotation_from_vector

_TERMS = ("x", "y", "the height", "the tilt about x", "the tilt about y", "the heading", "the scale")
_TOGETHER = {(0, 1): "the position in plan", (3, 4): "the tilt"}


@dataclass(frozen=True)
class PartialDatum:
    change: Floats  # (4, 4): from where the reference scan alone would put the group
    from_reference: tuple[int, ...]  # terms


def partial_datum(source: Floats, target: Floats, station: Floats, size: float, model: Model) -> PartialDatum:
    """`source` is where the reference, at `station`, puts the points. `target` has NaN where it is unknown."""
    from scipy.optimize import least_squares

    known, size = ~np.isnan(target), max(rms(source - source.mean(axis=0)), size, 1e-100)
    levers = (source - station) / size
    goal = target - station
    offset = np.array([np.mean(own) if len(own := axis[~np.isnan(axis)]) else 0.0 for axis in (target - source).T])
    goal = (goal - offset) / size
    free = _determined(model.motion(levers, np.eye(3)[None])[known], model)

    def mapping(unknowns: Floats) -> tuple[Floats, Floats]:
        every = np.zeros(7)
        every[free] = unknowns
        turn = rotation_from_vector(every[3:6] * [1, 1, 0]) @ rotation_from_vector(every[3:6] * [0, 0, 1])
        return np.exp(np.clip(every[6], -30, 30)) * turn, every[:3]

    def residuals(unknowns: Floats) -> Floats:
        linear, shift = mapping(unknowns)
        return (levers @ linear.T + shift - goal)[known]

    headings = np.arange(4) * np.pi / 2 if HEADING[0] in free else [0.0]
    starts = [(np.array(free) == HEADING[0]) * heading for heading in headings]
    found = [least_squares(residuals, start, loss="soft_l1", f_scale=THIN, xtol=1e-14, gtol=1e-14) for start in starts]
    upright = [each for each in found if mapping(each.x)[0][2, 2] > 0] or found
    linear, shift = mapping(min(upright, key=lambda each: each.cost).x)
    held = tuple(term for term in model.frees if term not in free)
    return PartialDatum(homogeneous(linear, station + offset + size * shift - linear @ station), held)


def _determined(jacobian: Floats, model: Model) -> list[int]:
    """Terms are taken in turn while the coordinates still tell them from those before. Of two tilts, the clearer."""
    columns, free = dict(zip(model.frees, jacobian.T, strict=True)), list[int]()
    for group in (SHIFTS, HEADING, TILTS, SCALE):
        waiting = [term for term in group if term in columns]
        while waiting:
            term = max(waiting, key=lambda term: float(np.linalg.norm(columns[term])))
            waiting.remove(term)
            if (length := float(np.linalg.norm(columns[term]))) > THIN * (1 if group == TILTS else 2.5):
                free.append(term)
                along = columns[term] / length
                columns = {other: own - along * (along @ own) for other, own in columns.items()}
    return sorted(free)


def terms_in_words(terms: tuple[int, ...]) -> str:
    words = [_TERMS[term] for term in terms]
    for (first, second), together in _TOGETHER.items():
        if {first, second} <= set(terms):
            words = [together if word == _TERMS[first] else word for word in words if word != _TERMS[second]]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)
