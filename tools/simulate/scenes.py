"""Places to scan. Each function gives a scene and its stations."""

from itertools import pairwise

import numpy as np

from tools.simulate.scanner import Scene
from tools.simulate.shapes import Box, Cylinder

Stations = list[tuple[float, float, float]]


def workshop(random: np.random.Generator) -> tuple[Scene, Stations]:
    """A 30 × 18 m hall with an office, columns, machines and targets on its walls; and six stations in it."""
    shapes: list[Box | Cylinder] = [
        Box((0, 0, 0), (30, 18, 6)),
        Box((22, 12, 0), (30.5, 18.5, 3.2), (215, 190, 150)),
        Box((-0.5, -0.5, 0), (4, 3, 6.5), (185, 175, 170)),
        Box((9, 13.5, 0), (15, 15.5, 2.2), (70, 120, 170), 8),
        Box((12.5, 2, 0), (15.5, 4.5, 1.6), (200, 120, 50), -25),
        Box((25, 2, 0), (28, 4, 2.6), (80, 140, 90), 35),
        Box((2, 10, 0), (3.6, 16, 2.8), (160, 70, 60)),
        Box((17, -0.5, 4.6), (18, 18.5, 5.3), (220, 190, 40)),
        Cylinder((19.5, 15.5), 1.2, 6.0, (120, 130, 140)),
        *(Cylinder((x, 8.0), 0.3, 6.0) for x in (7.0, 14.0, 23.0)),
    ]
    spots = [(x, y) for x in (6, 11, 16, 20.5) for y in (0, 18)] + [
        (25, 0),
        (29, 0),
        (24, 12),
        (28, 12),
        (22, 14),
        (2, 3),
    ]
    spots += [(0, 5), (0, 9), (30, 6), (30, 10)]
    targets = {
        f"T{number:02}": np.array([x, y, random.uniform(0.6, 3.0 if y in (12, 14) else 5.0)])
        for number, (x, y) in enumerate(spots, 1)
    }
    stations = [
        (5.5, 5.5, 1.6),
        (6.5, 12.0, 1.5),
        (12.0, 10.5, 1.7),
        (18.5, 4.5, 1.6),
        (19.0, 11.5, 1.5),
        (26.0, 8.0, 1.6),
    ]
    return Scene(shapes, targets), stations


def _clutter(
    random: np.random.Generator,
    low: tuple[float, float],
    high: tuple[float, float],
    count: int,
    stations: Stations,
    size: float = 1.0,
) -> list[Box | Cylinder]:
    """Furniture or sheds, standing clear of the stations."""
    shapes: list[Box | Cylinder] = []
    while len(shapes) < count:
        (x, y), (width, depth, height) = (
            random.uniform(low, high),
            size * random.uniform([0.2, 0.2, 0.5], [0.8, 0.5, 2.0]),
        )
        if all(np.hypot(x - station[0], y - station[1]) > 1.4 * size for station in stations):
            round_one = random.random() < 0.2
            box = Box((x - width, y - depth, 0), (x + width, y + depth, height), heading=random.uniform(0, 180))
            shapes.append(Cylinder((x, y), depth, height) if round_one else box)
    return shapes


def room(random: np.random.Generator, furniture: int = 8) -> tuple[Scene, Stations]:
    """Without furniture it looks the same turned half round, or upside down."""
    stations = [(2.0, 2.0, 1.4), (6.5, 3.5, 1.6), (4.0, 4.5, 1.2)]
    return Scene([Box((0, 0, 0), (9, 6, 3)), *_clutter(random, (0.5, 0.5), (8.5, 5.5), furniture, stations)]), stations


def corridor(random: np.random.Generator) -> tuple[Scene, Stations]:
    """Longer than the scanner's reach, and bare: nothing says how far along it a scan is."""
    return Scene([Box((-500, 0, 0), (500, 3, 2.8))]), [(3.0 * step, random.uniform(1, 2), 1.5) for step in range(3)]


def flat(random: np.random.Generator, rooms: int = 4) -> tuple[Scene, Stations]:
    """Furnished rooms in a row, with thin walls between them, and a station in each room and by each door."""
    ends = np.cumsum([0, *random.uniform(4, 7, rooms)]).tolist()
    shapes: list[Box | Cylinder] = [Box((0, 0, 0), (ends[-1], 5.5, 2.8))]
    stations: Stations = []
    for start, end in pairwise(ends):
        stations.append(((start + end) / 2, random.uniform(2, 3.5), 1.5))
        if end < ends[-1]:
            door = random.uniform(1, 3.5)
            spans = (((-1, -1), (door, 4)), ((door + 1.1, -1), (7, 4)), ((door, 2.1), (door + 1.1, 4)))
            shapes += [Box((end - 0.07, *low), (end + 0.07, *high)) for low, high in spans]
            stations.append((end + random.uniform(-0.2, 0.2), door + 0.55, 1.4))
    return Scene([*shapes, *_clutter(random, (0.3, 0.3), (ends[-1] - 0.3, 5.2), 6 * rooms, stations, 0.8)]), stations


def loop(random: np.random.Generator, count: int = 16) -> tuple[Scene, Stations]:
    """A walk out of doors round a building, between sheds and poles."""
    angles = 2 * np.pi * np.arange(count) / count
    stations = [(26 * np.cos(angle), 20 * np.sin(angle), 1.6) for angle in angles]
    shapes: list[Box | Cylinder] = [Box((-200, -200, -1), (200, 200, 0)), Box((-14, -8, 0), (14, 8, 9), heading=10)]
    return Scene([*shapes, *_clutter(random, (-38, -32), (38, 32), 70, stations, 2.5)]), stations
