"""A site is a place to scan with its stations, and with what may change while it is being scanned."""

from dataclasses import dataclass, field

import numpy as np

from tools.simulate.scanner import Scan, Scanner, Scene
from tools.simulate.shapes import Ellipsoid, Point, Rod, Shape

Movable = list[list[Shape]]  # one object in each of the places where it may be found, the usual one first


@dataclass
class Site:
    repeat: Point  # the shift that takes a scan to the most alike place: a bay, a room, a floor
    reach: float = 60.0
    sky: float = 0.0  # about this share of the rays gives no return, so more are sent
    shapes: list[Shape] = field(default_factory=list)
    movables: list[Movable] = field(default_factory=list)
    stations: list[Point] = field(default_factory=list)  # in the order taken

    def scans(self, random: np.random.Generator, points: int = 80_000, *, busy: bool = False) -> list[Scan]:
        """One from each station. On a `busy` site things are moved between the scans, and people stand about."""
        scanner = Scanner(rays=round(points / (1 - self.sky)), reach=self.reach)
        scans, places = [], [0] * len(self.movables)
        for station in self.stations:
            shapes = list(self.shapes)
            for index, movable in enumerate(self.movables):
                if busy and random.random() < 0.4:
                    places[index] = int(random.integers(len(movable)))
                shapes += movable[places[index]]
            if busy:
                shapes += _people(Scene(shapes), station, random)
            scans.append(scanner.scan(Scene(shapes), station, random))
        return scans


def _people(scene: Scene, station: Point, random: np.random.Generator) -> list[Shape]:
    """Up to four, each in sight of the scanner and standing on whatever is below."""
    origin, shapes = np.array(station), list[Shape]()
    for angle in random.uniform(-np.pi, np.pi, random.integers(2, 5)):
        ray = np.array([np.cos(angle), np.sin(angle), 0])
        room = min(scene.cast(origin, ray[None])[0][0] - 0.4, 7)
        if room > 0.9:
            spot = origin + ray * random.uniform(0.9, room)
            drop = scene.cast(spot, np.array([[0.0, 0.0, -1.0]]))[0][0]
            if 1.0 < drop < 3.0:  # neither on a desk nor over a void
                shapes += _person(spot[0], spot[1], spot[2] - drop)
    return shapes


def _person(x: float, y: float, z: float) -> list[Shape]:
    return [
        *(Rod((x + side, y, z), (x + side, y, z + 1.0), 0.08) for side in (-0.1, 0.1)),
        Ellipsoid((x, y, z + 1.17), (0.26, 0.18, 0.42), colour=(220, 120, 30)),
        Ellipsoid((x, y, z + 1.66), (0.09, 0.1, 0.12), colour=(210, 170, 140)),
    ]
