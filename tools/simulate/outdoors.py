"""Sites out of doors and underground, in metres."""

from collections.abc import Callable

import numpy as np

from gpa.geometry.arrays import Floats
from tools.simulate.parts import Place, car
from tools.simulate.shapes import Box, Cylinder, Ellipsoid, Rod, Shape, Surface
from tools.simulate.sites import Site

_STEP, _HALF_STREET = 14.0, 7.0


def _waves(random: np.random.Generator, shortest: float, longest: float, slope: float) -> Callable[[Floats], Floats]:
    """A smooth unevenness at (3, n) points that never repeats."""
    directions, wavelengths = random.normal(size=(8, 3)), np.geomspace(shortest, longest, 8)
    numbers = 2 * np.pi * directions / (np.linalg.norm(directions, axis=1) * wavelengths)[:, None]
    phases, heights = random.uniform(0, 2 * np.pi, (8, 1)), slope * wavelengths / (2 * np.pi)
    k, phase, height = (each.astype(np.float32) for each in (numbers, phases, heights))  # as a Surface's points are
    return lambda xyz: height @ np.sin(k @ xyz + phase)


def tunnel(random: np.random.Generator, *, ribbed: bool = False) -> Site:
    """A gentle bend in rough rock, or in a smooth lining with ribs, with a niche every 15 to 25 m."""
    bend, radius, rib_pitch = random.uniform(120, 300), random.uniform(2.4, 3.2), random.uniform(1.2, 1.8)
    rough, floor = _waves(random, 0.7, 5, 0.01 if ribbed else 0.14), _waves(random, 1, 6, 0.015)
    niche_pitch, niche_seed = random.uniform(15, 25), random.uniform(1, 100)

    def clearance(xyz: Floats) -> Floats:
        x, y, z = xyz
        along, across = bend * np.arctan2(x, bend - y), bend - np.sqrt(x**2 + (bend - y) ** 2)
        lining = radius - np.sqrt(across**2 + (z - 1) ** 2)
        if ribbed:
            lining -= np.clip(0.6 * np.cos(2 * np.pi / rib_pitch * along) - 0.4, 0, 0.12)
        # Each stretch has one niche, whose place and side follow from the stretch's number.
        stretch = np.floor(along / niche_pitch)
        chance = np.sin(niche_seed * stretch + 1)
        middle, depth = (stretch + 0.5 + 0.3 * chance) * niche_pitch, across * np.sign(np.sin(50 * chance))
        niche = np.minimum(np.minimum(1 - np.abs(along - middle), 2.1 - z), np.minimum(depth, radius + 1.2 - depth))
        return np.minimum(np.maximum(lining, niche) + rough(xyz), z + floor(xyz))

    def on_axis(along: float) -> Place:
        return Place(bend * np.sin(along / bend), bend * (1 - np.cos(along / bend)), 0, np.degrees(along / bend))

    site = Site((4 * rib_pitch, 0, 0), reach=40, shapes=[Surface(clearance, 40)])
    for along in np.cumsum(random.uniform(6, 9, random.integers(8, 12))):
        site.stations.append(on_axis(along).point(0, random.uniform(-0.6, 0.6), random.uniform(1.4, 1.65)))
    tubs = (on_axis(along).box((0, 1.1, 0), (1.8, 1.9, 1.1)) for along in random.uniform(5, 60, 4))
    site.movables.append([[tub] for tub in tubs])
    return site


def forest(random: np.random.Generator) -> Site:
    """A plot on uneven ground, walked to and fro in rows about 9 m apart."""
    uneven, columns = _waves(random, 1.5, 45, 0.06), int(random.integers(3, 5))

    def ground(x: float, y: float) -> float:
        return float(uneven(np.array([[x], [y], [0.0]]))[0])

    def clearance(xyz: Floats) -> Floats:
        return xyz[2] - uneven(xyz * np.array([[1], [1], [0]], np.float32))

    site = Site((9, 0, 0), reach=30, sky=0.15, shapes=[Surface(clearance, 30, top=1.3)])
    for row in range(3):
        for column in range(columns)[:: -1 if row % 2 else 1]:
            x, y = 9 * np.array([column, row]) + random.uniform(-1.5, 1.5, 2)
            site.stations.append((x, y, ground(x, y) + 1.5))
    for x, y in random.uniform([-20, -20], [9 * columns + 11, 38], (random.integers(200, 300), 2)):
        room = min(np.hypot(x - station[0], y - station[1]) for station in site.stations)
        if random.random() < 0.6:
            if room > 1.2:
                site.shapes += _tree(Place(x, y, ground(x, y)), random.uniform(12, 22), random)
        elif room > 2.2:
            u, v, w = random.uniform(0.5, 1.4, 3)
            # The wind sways a shrub.
            centres = np.array([x, y, ground(x, y) + 0.6 * w]) + random.normal(0, 0.08, (3, 3))
            site.movables.append([[Ellipsoid(tuple(centre), (u, v, w), 0.6)] for centre in centres])
    return site


def _tree(place: Place, height: float, random: np.random.Generator) -> list[Shape]:
    (u, v), radius = random.normal(0, 0.03 * height, 2), height * random.uniform(0.007, 0.016)
    fork, crown = place.point(u / 2, v / 2, 0.45 * height), random.uniform(1.6, 2.8)
    return [
        Rod(place.point(0, 0, -0.5), fork, radius),
        Rod(fork, place.point(u, v, 0.85 * height), 0.75 * radius),
        Ellipsoid(place.point(u, v, 0.75 * height), (crown, crown, 0.27 * height), 3.0),
    ]


def street(random: np.random.Generator, stations: int | None = None) -> Site:
    """Straight, and running on beyond the scanner's reach at both ends."""
    count, pitch = int(random.integers(7, 11)), random.uniform(2.8, 3.6)
    count = stations or count
    site, length = _paved(pitch), (count - 1) * _STEP + 100
    _frontage(site, Place(-50, _HALF_STREET), length, pitch, random)
    _frontage(site, Place(length - 50, -_HALF_STREET, 0, 180), length, pitch, random)
    _walk(site, Place(), count, random)
    return site


def block(random: np.random.Generator) -> Site:
    """Four streets round a block. The last station is 14 m from the first."""
    pitch, place = random.uniform(2.8, 3.6), Place()
    site = _paved(pitch)
    for count in (int(random.integers(3, 5)), 3) * 2:
        length = count * _STEP
        _frontage(site, place.at(_HALF_STREET, _HALF_STREET), length - 2 * _HALF_STREET, pitch, random)
        _frontage(
            site, place.at(length + _HALF_STREET, -_HALF_STREET, turn=180), length + 2 * _HALF_STREET, pitch, random
        )
        _walk(site, place, count, random)
        place = place.at(length, 0, turn=90)
    return site


def _paved(pitch: float) -> Site:
    return Site((2 * pitch, 0, 0), reach=50, sky=0.2, shapes=[Box((-300, -300, -1), (3000, 300, 0), (90, 90, 95))])


def _walk(site: Site, place: Place, count: int, random: np.random.Generator) -> None:
    for u in _STEP * np.arange(count):
        site.stations.append(place.point(*random.uniform([u - 0.5, -1.5, 1.5], [u + 0.5, 1.5, 1.7])))


def _frontage(site: Site, place: Place, length: float, pitch: float, random: np.random.Generator) -> None:
    """One side of a street: houses at v > 0, and before them a pavement, lamp posts, trees and parked cars."""
    houses = max(round(length / 20), 1)
    ends = np.linspace(0, length, houses + 1) + np.pad(random.uniform(-4, 4, houses - 1), 1)
    for index in range(houses):
        site.shapes += _house(place.at(ends[index], 0), ends[index + 1] - ends[index], pitch, random)
    site.shapes.append(place.box((-2.2, -2.2, 0), (length + 2.2, 0, 0.12)))
    for u in np.arange(random.uniform(3, 15), length - 3, 22):
        site.shapes.append(Cylinder(place.point(u, -1.9)[:2], 0.07, 6.0))
        site.shapes.append(place.box((u - 0.1, -3.0, 5.9), (u + 0.1, -1.8, 6.05)))
    for u in random.uniform(3, length - 3, round(length / 25)):
        site.shapes += _tree(place.at(u, -1.8), random.uniform(7, 10), random)
    for u in np.arange(4, length - 9, 6.0):
        if random.random() < 0.45:
            size = random.uniform([3.8, 1.4], [4.8, 1.9])
            parked = [car(place.at(u + random.uniform(0, 1.1), -3.3), *size) for _ in range(2)]
            site.movables.append([*parked, []] if random.random() < 0.5 else parked[:1])


def _house(place: Place, width: float, pitch: float, random: np.random.Generator) -> list[Shape]:
    """Piers and bands before a plain body leave the windows, and one door, as recesses."""
    storeys, storey, recess = int(random.integers(2, 6)), random.uniform(2.9, 3.4), random.uniform(0.15, 0.3)
    height, count = storeys * storey + 0.9, int(width // pitch)
    middles = width / 2 + pitch * (np.arange(count) - (count - 1) / 2)
    edges = np.array([0, *np.add.outer(middles, [-0.65, 0.65]).ravel(), width]).reshape(-1, 2)
    door = random.choice(middles)
    return [
        place.box((0.3, recess, 0), (width - 0.3, 8, height)),
        *(place.box((start, 0, 0), (end, 0.5, height)) for start, end in edges),
        *(place.box((start, 0, 0), (end, 0.5, 0.9)) for start, end in ((0, door - 0.65), (door + 0.65, width))),
        *(place.box((0, 0, w - 0.7), (width, 0.5, w + 0.9)) for w in storey * np.arange(1, storeys + 1)),
    ]
