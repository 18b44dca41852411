"""Guesses at a pose from two scans' floor plans: their walls, and the empty space at the scanner's height.

Once up is known, four unknowns are left. The likely headings are tried one by one, and every shift at once by
correlation. A wall scores on a wall that faces the same way, and loses heavily in the other scan's empty space. That
finds a link through a doorway, where little overlaps but almost every other pose is impossible.
"""

from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
from scipy import fft, ndimage

from gpa.clouds.guesses import rough_merit
from gpa.clouds.layouts import axes_under, rises, ups
from gpa.clouds.surface import Sketch
from gpa.geometry.arrays import Floats, Ints
from gpa.geometry.models.model import Model
from gpa.geometry.transform import homogeneous, rotation_from_vector

_CELLS = 192
_REACH = 60  # in cells; the rest of the grid is room for the shift
_CELL = 0.7  # in sample spacings
_AZIMUTHS, _TURNS = 720, 180
_MOST_HEADINGS, _PEAKS_A_HEADING, _HEIGHTS, _AT_OTHER_HEIGHTS = 8, 3, 10, 4
# Against a cell of wall on a wall: one of wall in empty space, and one of empty space that both scans saw.
_CLASHES, _SHARED_SPACE = (2.0, 20.0), 0.01
_STANDING = 0.5  # the largest upward part of a wall's normal


@dataclass(frozen=True)
class Plan:
    """About the scanner, as complex numbers in the scan's unit."""

    axes: Floats  # rows: two level axes, and up
    walls: np.ndarray
    facing: np.ndarray  # of unit length, towards the scanner
    horizon: Floats  # by azimuth: how far the view is clear; zero where that is unknown

    @classmethod
    def of(cls, sketch: Sketch, up: Floats) -> "Plan":
        assert sketch.scanner is not None
        axes = axes_under(up)
        standing = np.abs(sketch.normals @ up) < _STANDING
        walls, facing = (
            each[standing] @ (axes[0] + 1j * axes[1]) for each in (sketch.points - sketch.scanner, sketch.normals)
        )
        facing *= np.where((facing * walls.conj()).real > 0, -1.0, 1.0) / np.abs(facing)
        around = np.exp(2j * np.pi * (np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS)
        return cls(axes, walls, facing, sketch.images[0].ranges(np.column_stack([around.real, around.imag]) @ axes[:2]))

    @property
    def directions(self) -> Floats:
        """How much wall faces each way."""
        counts = np.bincount(_sector(self.facing, _TURNS), minlength=_TURNS).astype(float)
        return np.sqrt(ndimage.gaussian_filter1d(counts, 1.0, mode="wrap"))

    def layers(self, cell: float, heading: float, *, blurred: bool) -> np.ndarray:
        """(5, cells, cells): wall, its two components of facing, wall at the scanner's height, and empty space."""
        turn, layers = np.exp(1j * heading), np.zeros((5, _CELLS, _CELLS), "f4")
        near = np.abs(self.walls) < _REACH * cell
        rows, columns = _cells(self.walls[near] * turn / cell)
        facing = self.facing[near] * turn
        layers[:3, rows, columns] = np.ones(len(facing)), facing.real, facing.imag
        if blurred:
            layers[:3] = 3 * ndimage.uniform_filter(layers[:3], (1, 3, 3), mode="wrap")
        horizon = np.roll(self.horizon / cell, round(heading / 2 / np.pi * _AZIMUTHS))
        seen = np.flatnonzero((horizon > 0) & (horizon < _REACH))
        layers[3][_cells(horizon[seen] * np.exp(2j * np.pi * (seen + 0.5) / _AZIMUTHS))] = 1.0
        # Empty space keeps clear of every wall, by more than a guess can be off.
        clear = np.minimum(horizon, _REACH)[_GRID_AZIMUTH] > _GRID_RANGE + 1
        near_wall = ndimage.maximum_filter(layers[3], 3, mode="wrap") > 0
        layers[4] = clear & ~near_wall
        return layers


def _sector(directions: np.ndarray, count: int) -> Ints:
    return np.floor(np.angle(directions) / 2 / np.pi * count).astype(np.intp) % count


def _cells(places: np.ndarray) -> tuple[Ints, Ints]:
    return np.rint(places.real).astype(np.intp) % _CELLS, np.rint(places.imag).astype(np.intp) % _CELLS


_STEPS = fft.fftfreq(_CELLS, 1 / _CELLS)
_GRID = _STEPS[:, None] + 1j * _STEPS
_GRID_AZIMUTH, _GRID_RANGE = _sector(_GRID, _AZIMUTHS), np.abs(_GRID)


def _headings(there: Plan, here: Plan) -> Floats:
    """The turns that bring the most wall into line. A wall seen from its other side is in line too."""
    alike = fft.irfft(fft.rfft(there.directions) * fft.rfft(here.directions).conj(), _TURNS)
    alike += 0.5 * np.roll(alike, _TURNS // 2)
    before, after = np.roll(alike, 1), np.roll(alike, -1)
    peaks = np.flatnonzero((alike > before) & (alike >= after))
    peaks = peaks[np.argsort(-alike[peaks], kind="stable")[:_MOST_HEADINGS]]
    peaks = peaks[alike[peaks] - alike.min() > 0.2 * np.ptp(alike)]
    between = (before - after)[peaks] / (2 * (before + after - 2 * alike)[peaks])
    return 2 * np.pi * (peaks + between) / _TURNS


def _peaks(there: Plan, here: Plan, cell: float, headings: Floats) -> list[list[tuple[float, float, complex]]]:
    """For each price of a clash: the best shifts at every heading, as (score, heading, shift)."""
    wall, east, north, horizon, empty = fft.rfft2(there.layers(cell, 0.0, blurred=True))
    found: list[list[tuple[float, float, complex]]] = [[] for _ in _CLASHES]
    for heading in headings:
        own = fft.rfft2(here.layers(cell, heading, blurred=False)).conj()
        reward = fft.irfft2((wall * own[0] + east * own[1] + north * own[2]) / 2 + _SHARED_SPACE * empty * own[4])
        reward[_GRID_RANGE > _CELLS - 2 * _REACH + _REACH / 3] = 0.0
        clash = fft.irfft2(empty * own[3] + horizon * own[4])
        for price, peaks in zip(_CLASHES, found, strict=True):
            scores = reward - price * clash
            for _ in range(_PEAKS_A_HEADING):
                peak = np.unravel_index(np.argmax(scores), scores.shape)
                peaks += [(scores[peak], heading, _GRID[peak] * cell)] * bool(scores[peak] > 1)
                scores[np.ix_(*((index + np.arange(-5, 6)) % _CELLS for index in peak))] = 0.0
    return found


def from_plans(target: Sketch, source: Sketch, model: Model, most: int) -> Floats:
    """The best few poses, for two scans whose scanners' places are known and that have a ground."""
    choices = [ups(sketch, model) if sketch.scanner is not None else [] for sketch in (target, source)]
    if not all(choices):
        return np.zeros((0, 4, 4))
    assert target.scanner is not None and source.scanner is not None
    there, here = (
        Plan.of(sketch, max(own, key=lambda up: up[2])) for sketch, own in zip((target, source), choices, strict=True)
    )
    if not (len(there.walls) and len(here.walls)):
        return np.zeros((0, 4, 4))
    finest = _CELL * max(target.spacing, source.spacing)
    whole = max(float(np.quantile(np.abs(plan.walls), 0.95)) for plan in (there, here)) / _REACH
    headings, ranked = _headings(there, here), []
    for cell in [finest, min(whole, 3 * finest)][: 1 + (whole > 1.5 * finest)]:
        peaks = _peaks(there, here, cell, headings)
        ranked += [sorted(own, key=lambda each: -each[0]) for own in peaks]
    # Each ranking's best comes before any one's second best.
    found: list[tuple[float, complex]] = []
    for _, heading, shift in filter(None, chain(*zip_longest(*ranked))):
        if len(found) < most and not any(turn == heading and abs(shift - own) < 4 * finest for turn, own in found):
            found.append((heading, shift))
    turns, shifts = np.array([turn for turn, _ in found]), np.array([shift for _, shift in found], complex)
    rotations = there.axes.T @ rotation_from_vector(np.outer(turns, [0.0, 0.0, 1.0])) @ here.axes
    places = target.scanner + np.column_stack([shifts.real, shifts.imag]) @ there.axes[:2] - rotations @ source.scanner
    up = there.axes[2]
    heights = rises(target, source, up, here.axes[2], _HEIGHTS)
    places = places + np.multiply.outer(heights[:, None] - places @ up, up)
    guesses = homogeneous(np.broadcast_to(rotations, (*places.shape, 3)), places)
    # Storeys share one plan, so the best guesses are tried at other heights too.
    others = guesses[1:, :_AT_OTHER_HEIGHTS].reshape(-1, 4, 4)
    if len(others):
        others = others[np.argsort(-rough_merit(target, source, others), kind="stable")[:_AT_OTHER_HEIGHTS]]
    return np.concatenate([guesses[0], others])
