"""Guesses at a pose from two scans' layout. Built places are mostly flat, and flat parts all have one descriptor."""

from itertools import combinations, permutations, product

import numpy as np
from scipy import fft

from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats
from gpa.geometry.models.model import TILTS, Model
from gpa.geometry.transform import homogeneous, nearest_heading, nearest_rotation, rotation_from_vector

LEVEL = _SAME_DIRECTION = np.cos(np.radians(10))
_PEAKS = 3
_HEADINGS, _CELLS, _BEST_HEADINGS = 72, 96, 12
# The plan covers this many scan radii to either side, and is padded by half as much again.
_PLAN_REACH = 1.9
# A scan has a ground if this share of it faces one way.
_GROUND = 0.2


def main_directions(sketch: Sketch) -> Floats:
    """Up to four directions that large flat parts of the scan face, the largest first. Few for a natural shape."""
    normals, found = sketch.normals[sketch.even[:800]], list[Floats]()
    total = len(normals)
    while len(found) < 4 and len(normals):
        alike = np.abs(normals[:80] @ normals.T) > _SAME_DIRECTION
        members = normals[alike[np.argmax(alike.sum(axis=1))]]
        if len(members) < (0.08 if len(found) < 2 else 0.025) * total:
            break
        found.append(np.linalg.eigh(members.T @ members)[1][:, -1])
        normals = normals[np.abs(normals @ found[-1]) < np.cos(np.radians(25))]
    return np.reshape(found, (-1, 3))


def from_planes(target: Sketch, source: Sketch, model: Model) -> Floats:
    """Every way of laying the source's main planes on the target's, which includes each symmetry of a room."""
    there, here = main_directions(target), main_directions(source)
    rotations = _rotations(there, here, model)
    if not len(rotations):
        return np.zeros((0, 4, 4))
    third = [each for each in there[2:] if abs(np.linalg.det([there[0], there[1], each])) > 0.4]
    across = np.cross(there[0], there[1])
    axes = np.array([there[0], there[1], third[0] if third else across / np.linalg.norm(across)])
    profiles = [_profile(target, axis, target.spacing / 2) for axis in axes]
    known: dict[tuple, Floats] = {}
    guesses = []
    for rotation in rotations:
        shifts = []
        for index, axis in enumerate(axes):
            key = (index, *np.rint(axis @ rotation * 12).astype(int).tolist())
            if key not in known:
                known[key] = (
                    _best_shifts(profiles[index], _profile(source, axis @ rotation, target.spacing / 2))
                    * target.spacing
                    / 2
                )
            shifts.append(known[key])
        translations = np.linalg.solve(axes, np.array(list(product(*shifts))).T).T
        guesses.append(homogeneous(np.broadcast_to(rotation, (len(translations), 3, 3)), translations))
    return np.concatenate(guesses)


def _rotations(there: Floats, here: Floats, model: Model) -> Floats:
    crosses = []
    for (a, b), (c, d), (first, second) in product(
        combinations(there[:3], 2), permutations(here[:3], 2), product((1, -1), repeat=2)
    ):
        if abs(a @ b - first * second * (c @ d)) < 0.12 and abs(a @ b) < 0.87:
            crosses.append(first * np.outer(a, c) + second * np.outer(b, d))
    if not crosses:
        return np.zeros((0, 3, 3))
    rotations = nearest_rotation(np.array(crosses))
    if not model.has(TILTS):
        rotations = nearest_heading(rotations[rotations[:, 2, 2] > _SAME_DIRECTION])
    flat = rotations.reshape(-1, 9)
    return rotations[~np.tril(flat @ flat.T > 1 + 2 * np.cos(np.radians(6)), -1).any(axis=1)]


def _profile(sketch: Sketch, axis: Floats, step: float) -> tuple[int, Floats]:
    """How much surface faces the axis at each offset along it, (2, offsets) by the side that it was seen from."""
    facing = np.abs(sketch.normals @ axis) > 0.9
    offsets = sketch.points[facing] @ axis / step if facing.any() else np.zeros(1)
    bins = np.rint(np.clip(offsets, -2000, 2000)).astype(np.intp)
    start = int(bins.min()) - 1
    profile = np.sqrt(np.convolve(np.bincount(bins - start, minlength=bins.max() - start + 2), [0.5, 1, 0.5], "same"))
    if sketch.scanner is None:
        return start, np.array([profile, profile])
    beyond = start + np.arange(len(profile)) > sketch.scanner @ axis / step
    return start, np.array([profile * beyond, profile * ~beyond])


def _best_shifts(there: tuple[int, Floats], here: tuple[int, Floats], most: int = _PEAKS) -> Floats:
    score = np.pad(sum(np.correlate(one, other, "full") for one, other in zip(there[1], here[1], strict=True)), 1)
    peaks = np.flatnonzero((score[1:-1] >= score[:-2]) & (score[1:-1] >= score[2:]))
    return (
        peaks[np.argsort(-score[peaks + 1], kind="stable")[:most]] + there[0] - here[0] - (here[1].shape[1] - 1)
    ).astype(float)


def is_level(sketch: Sketch) -> bool:
    """Whether it has a ground, and that lies about across its z axis."""
    return bool((np.abs(sketch.normals[:, 2]) > LEVEL).mean() > _GROUND)


def rises(target: Sketch, source: Sketch, there: Floats, here: Floats, most: int) -> Floats:
    """The likeliest heights of the source's centre above the target's, given each one's up."""
    step = target.spacing / 2
    return step * _best_shifts(_profile(target, there, step), _profile(source, here, step), most)


def ups(sketch: Sketch, model: Model) -> list[Floats]:
    """Which way is up, or may be."""
    if not model.has(TILTS):
        return [np.array([0.0, 0.0, 1.0])]
    grounds = [
        each for each in main_directions(sketch) if (np.abs(sketch.normals @ each) > _SAME_DIRECTION).mean() > _GROUND
    ]
    if not grounds:
        return []
    up = max(grounds, key=lambda each: abs(each[2]) > _SAME_DIRECTION)  # the largest, unless one is about level
    if sketch.scanner is None:
        return [up, -up]
    on_ground = sketch.points[np.abs(sketch.normals @ up) > _SAME_DIRECTION]
    above = float(((sketch.scanner - on_ground) @ up > 0).mean())
    return [up] if above > 0.8 else [-up] if above < 0.2 else [up, -up]


def _plans(sketch: Sketch, axes: Floats, cell: float, headings: Floats) -> Floats:
    """(2, headings, cells, cells): where things stand, and where the ground is bare, seen along the last axis."""
    places = (sketch.points @ (axes[0] + 1j * axes[1]) / cell) * np.exp(1j * headings)[:, None]
    standing = np.abs(sketch.normals @ axes[2]) < 0.7
    rows, columns = (np.rint(part).astype(np.intp) % _CELLS for part in (places.real, places.imag))
    inside = np.abs(places[0]) < _CELLS / 3
    plans = np.zeros((2, len(headings), _CELLS, _CELLS), "f4")
    turn = np.arange(len(headings))[:, None]
    for plan, chosen in zip(plans, (standing & inside, ~standing & inside), strict=True):
        plan[turn, rows[:, chosen], columns[:, chosen]] = 1.0
    plans[1] *= 1 - plans[0]
    return plans


def from_outlines(target: Sketch, source: Sketch, model: Model) -> Floats:
    """Once up is known, four unknowns are left: every heading is tried, and every shift at once by correlation."""
    there, here = ups(target, model), ups(source, model)
    if not there or not here:
        return np.zeros((0, 4, 4))
    cell = max(_PLAN_REACH * max(target.radius, source.radius) / (_CELLS / 3), target.spacing)
    headings = 2 * np.pi * np.arange(_HEADINGS) / _HEADINGS
    fixed = axes_under(there[0])
    standing, bare = _plans(target, fixed, cell, headings[:1])[:, 0]
    near = np.max([np.roll(standing, step, (0, 1)) for step in product((-1, 0, 1), repeat=2)], axis=0)
    # A wall scores on or beside a wall, and loses on bare ground.
    reward = fft.rfft2(standing + 0.5 * near - 0.5 * bare * (1 - near))
    guesses = []
    for up in here if len(there) == 1 else [here[0], -here[0]]:
        moving = axes_under(up)
        scores = fft.irfft2(reward * fft.rfft2(_plans(source, moving, cell, headings)[0]).conj()).reshape(_HEADINGS, -1)
        best, peaks = scores.max(axis=1), scores.argmax(axis=1)
        turns = np.flatnonzero((best >= np.roll(best, 1)) & (best >= np.roll(best, -1)))
        turns = turns[np.argsort(-best[turns], kind="stable")[:_BEST_HEADINGS]]
        shifts = ((np.transpose(np.divmod(peaks[turns], _CELLS)) + _CELLS // 2) % _CELLS - _CELLS // 2) * cell
        rotations = fixed.T @ rotation_from_vector(np.outer(headings[turns], [0.0, 0.0, 1.0])) @ moving
        for rise in rises(target, source, there[0], up, 2):
            guesses.append(homogeneous(rotations, np.column_stack([shifts, np.full(len(turns), rise)]) @ fixed))
    return np.concatenate(guesses)


def axes_under(up: Floats) -> Floats:
    """A right-handed frame, as rows, whose last axis is `up`."""
    first = np.cross(np.eye(3)[np.argmin(np.abs(up))], up)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(up, first), up])
