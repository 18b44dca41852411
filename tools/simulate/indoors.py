"""Sites inside buildings, in metres."""

from itertools import pairwise

import numpy as np

from tools.simulate.parts import Place, chair, desk, shelves, slabs, wall
from tools.simulate.shapes import Box, Cylinder, Rod
from tools.simulate.sites import Site

_DOOR_WIDTH, _DOOR_HEIGHT, _WALL, _CEILING = 0.9, 2.05, 0.15, 2.8


def offices(random: np.random.Generator, *, identical: bool = False) -> Site:
    """Four to eight rooms on both sides of a corridor. A room's one station sees the corridor's through the door."""
    rooms, half = int(random.integers(4, 9)), random.uniform(0.9, 1.15)
    count = (rooms + 1) // 2
    pitches = np.full(count + 1, random.uniform(4.4, 5.5)) if identical else random.uniform(4.2, 6, count + 1)
    marks = np.cumsum([0, *pitches])  # the corridor's stations are at the inner ones
    site, length, shared_seed = Site((pitches[1], 0, 0)), marks[-1], random.integers(2**32)
    site.shapes += slabs(Place(), (-1, -half), (length + 1, half), _CEILING)
    site.shapes += [Box((x, -half, 0), (x + _WALL, half, _CEILING)) for x in (-1 - _WALL, length + 1)]
    # A room begins just past its corridor station, on either side, so the station looks in at a slant and sees little.
    partitions = marks + np.array([[0.7], [-0.7]]) + (0 if identical else random.uniform(-0.25, 0.25, (2, count + 2)))
    built = ((partitions[0, 1], partitions[0, -1]), (partitions[1, 0], partitions[1, rooms // 2]))
    for y, (start, end) in zip((half, -half - _WALL), built, strict=True):
        site.shapes += [Box((x, y, 0), (to, y + _WALL, _CEILING)) for x, to in ((-1, start), (end, length + 1))]
    for index in range(1, count + 1):
        x, y = marks[index] + random.uniform(-0.15, 0.15), random.uniform(-0.1, 0.1)
        site.stations.append((x, y, random.uniform(1.4, 1.65)))
        for side, sign in enumerate((1, -1)[: rooms - 2 * (index - 1)]):
            start, end = partitions[side, index], partitions[side, index + sign]
            place, width = Place(start, sign * half, 0, 180 * side), abs(end - start)
            layout = np.random.default_rng(shared_seed) if identical else random
            door = layout.uniform(0.7, 1.0)
            _office(site, place, width, door, layout)
            # Carry the line from the corridor's station on through the doorway.
            slope = (abs(start - x) + door) / (half - sign * y)
            aside = min(random.uniform(1.9, 2.4), 2 * slope, width - door - 1)
            site.stations.append(place.point(door + aside, aside / slope, random.uniform(1.4, 1.65)))
    return site


def _office(site: Site, place: Place, width: float, door: float, random: np.random.Generator) -> None:
    """The corridor runs along u, and the middle of the doorway is at u = `door`."""
    depth, hinge = random.uniform(3.8, 6.2), door - _DOOR_WIDTH / 2
    windows = [(u - 0.55, u + 0.55, 0.9, 2.2) for u in width * np.array([0.27, 0.73])]
    site.shapes += [
        *slabs(place, (0, 0), (width, depth + 0.3), _CEILING),
        *wall(place, (width, _WALL, _CEILING), [(hinge, hinge + _DOOR_WIDTH, 0, _DOOR_HEIGHT)]),
        *wall(place.at(0, depth), (width, 0.3, _CEILING), windows),
        *(place.box((u, 0, 0), (u + _WALL / 2, depth, _CEILING)) for u in (0, width - _WALL / 2)),
        *(place.box((width / 2 - 0.6, v, 2.72), (width / 2 + 0.6, v + 0.3, _CEILING)) for v in (1.2, depth - 1.3)),
    ]
    leaves = (place.at(hinge, _WALL, turn=angle) for angle in (random.uniform(80, 100), 55, 70, 100))
    site.movables.append([[leaf.box((0, 0, 0), (_DOOR_WIDTH, 0.04, _DOOR_HEIGHT))] for leaf in leaves])
    # The side walls stay bare where the door swings, and beside the station in a narrow room.
    left, right = 1.4, 0.4 if width > 5.3 else 2.5
    _furnish(site, place.at(width - _WALL / 2, right, turn=90), depth - right - 0.8, random)
    _furnish(site, place.at(width - 0.1, depth, turn=180), width - 0.2, random)
    _furnish(site, place.at(_WALL / 2, depth - 0.8, turn=-90), depth - left - 0.8, random)
    if depth > 5.2:
        site.shapes += desk(place.at(width / 2 - 0.6, 3.0, turn=random.uniform(-15, 15)), 1.2)


def _furnish(site: Site, place: Place, length: float, random: np.random.Generator) -> None:
    """A row of furniture along one wall."""
    u = random.uniform(0, 0.6)
    while u + (width := random.uniform(0.8, 1.7)) < length:
        kind, spot = random.choice(["desk", "shelves", "cabinet"]), place.at(u, 0)
        if kind == "desk":
            site.shapes += desk(spot, width)
            seats = random.uniform([0.2, 0.75, -60], [width - 0.2, 1.0, 60], (3, 3))
            site.movables.append([chair(spot.at(along, out, turn=turn)) for along, out, turn in seats])
        elif kind == "shelves":
            site.shapes += shelves(spot, width, random)
        else:
            site.shapes.append(spot.box((0, 0, 0), (width, random.uniform(0.4, 0.6), random.uniform(0.8, 2.1))))
        u += width + random.uniform(0.05, 0.9)


def guest_rooms(random: np.random.Generator, *, identical: bool = False) -> Site:
    """Rooms of one size with alike doors, along one side of a corridor. A room has up to two stations, anywhere."""
    count, (width, depth, passage) = int(random.integers(3, 6)), random.uniform([3.6, 4.4, 1.6], [4.6, 5.8, 2.2])
    site, length, shared_seed = Site((width, 0, 0)), count * width, random.integers(2**32)
    door, starts = random.uniform(0.4, 0.8), width * np.arange(count)
    site.shapes += slabs(Place(), (-0.3, -passage - 0.3), (length + 0.3, depth + 0.3), _CEILING)
    site.shapes += wall(Place(y=-passage - _WALL), (length, _WALL, _CEILING))
    site.shapes += [Box((x, -passage, 0), (x + _WALL, depth, _CEILING)) for x in (-_WALL, length)]
    for start in starts:
        place, layout = Place(start), np.random.default_rng(shared_seed) if identical else random
        site.shapes += wall(place, (width, _WALL, _CEILING), [(door, door + _DOOR_WIDTH, 0, _DOOR_HEIGHT)])
        site.shapes += wall(place.at(0, depth), (width, 0.3, _CEILING), [(1.2, width - 1.2, 0.9, 2.2)])
        site.shapes.append(place.box((-_WALL / 2, 0, 0), (_WALL / 2, depth, _CEILING)))
        along, aside, deep, high, turn = layout.uniform([0.5, 1.8, 0.5, 1, 0], [depth - 2, depth - 1.4, 1, 2, 90])
        site.shapes += desk(place.at(width - 0.1, along, turn=90), 1.6)
        site.shapes.append(place.box((0.1, aside, 0), (deep, aside + 1.2, high)))
        site.movables.append([chair(place.at(width - 1.2, along + step, turn=turn)) for step in (0.7, 1.1)])
        if random.random() < 0.8:
            site.stations.append(place.point(*random.uniform([0.5, 0.5 - passage, 1.4], [3, -0.5, 1.65])))
        for _ in range(random.integers(3)):
            site.stations.append(place.point(*random.uniform([1.3, 0.7, 1.3], [width - 1.7, depth - 0.7, 1.7])))
    if len(site.stations) < 4:
        return guest_rooms(random, identical=identical)
    return site


def corridors(random: np.random.Generator) -> Site:
    """Three or four legs at right angles, with a station at each corner and about every 5 m."""
    legs, half, pitch = int(random.integers(3, 5)), random.uniform(0.9, 1.3), random.uniform(3.5, 4.5)
    # Every second turn undoes the one before, so the corridor never meets itself.
    first, third = random.choice([-1, 1], 2)
    turns = [0, *[first, -first, third][: legs - 1], 0]  # 1 is to the left
    site, place = Site((pitch, 0, 0)), Place()
    site.shapes.append(place.box((-half - 0.3, -half, 0), (-half, half, _CEILING)))
    for before, after in pairwise(turns):
        place, length = place.at(0, 0, turn=90 * before), random.uniform(9, 16)
        site.shapes += slabs(place, (-half - 0.4, -half - 0.4), (length + half + 0.4, half + 0.4), _CEILING)
        for side in (1, -1):
            # The wall on the inside of a corner stops short of it.
            start, end = half if before == side else -half, length + (-half if after == side else half)
            face = place.at(start, half) if side == 1 else place.at(end, -half, turn=180)
            _corridor_wall(site, face, end - start, pitch, random)
        for u in np.arange(2, length - 1, 3.0):
            site.shapes.append(place.box((u, -0.15, 2.72), (u + 1.2, 0.15, _CEILING)))
        for u in np.linspace(0, length, round(length / 5), endpoint=False):
            site.stations.append(place.point(*random.uniform([u - 0.3, -0.2, 1.4], [u + 0.3, 0.2, 1.65])))
        place = place.at(length, 0)
    site.shapes.append(place.box((half, -half, 0), (half + 0.3, half, _CEILING)))
    site.stations.append(place.point(-0.5, 0, 1.5))
    return site


def _corridor_wall(site: Site, face: Place, length: float, pitch: float, random: np.random.Generator) -> None:
    doors = [u for u in np.arange(random.uniform(0.6, 2.5), length - 2.5, pitch) if random.random() < 0.8]
    site.shapes += wall(face, (length, 0.3, _CEILING), [(u, u + _DOOR_WIDTH, 0, _DOOR_HEIGHT) for u in doors])
    for u in doors:
        leaves = (face.at(u, 0.2, turn=angle) for angle in (0, 0, 60))
        site.movables.append([[leaf.box((0, 0, 0), (_DOOR_WIDTH, 0.04, _DOOR_HEIGHT))] for leaf in leaves])
        if random.random() < 0.35:  # a radiator, a hose reel or a notice board
            width, depth, low, height = random.uniform([0.3, 0.04, 0.1, 0.4], [1.0, 0.25, 1.2, 0.9])
            site.shapes.append(face.box((u + 1.3, -depth, low), (u + 1.3 + width, 0, low + height)))
    if random.random() < 0.4:
        site.movables.append([chair(face.at(u, -0.3)) for u in random.uniform(0.5, length - 0.5, 3)])


def stairwell(random: np.random.Generator) -> Site:
    """Two flights a floor, with a station on every landing. Only a fitting or two tells the floors apart."""
    storeys, rise = int(random.integers(3, 6)), random.uniform(2.9, 3.4)
    width, landing, run = random.uniform(2.7, 3.3), random.uniform(1.6, 2.1), 8 * 0.28
    length, site = 2 * landing + run, Site((0, 0, rise))
    top = (storeys + 1) * rise
    site.shapes += slabs(Place(), (-0.3, 0), (length + 0.3, width), top)
    site.shapes += [Box((-0.3, y, 0), (length + 0.3, y + 0.2, top)) for y in (-0.2, width)]
    for storey in range(storeys + 1):
        floor, half = Place(z=storey * rise), Place(length, width, (storey + 0.5) * rise, 180)
        site.shapes += wall(floor.at(0, 0, turn=90), (width, 0.3, rise), [(0.5, 0.5 + _DOOR_WIDTH, 0, _DOOR_HEIGHT)])
        site.shapes += wall(
            floor.at(length, width, turn=-90), (width, 0.3, rise), [(0.8, width - 0.8, 2.3, rise - 0.1)]
        )
        leaves = (floor.at(-0.2, 0.5, turn=angle) for angle in (90, 90, 150))
        site.movables.append([[leaf.box((0, 0, 0), (_DOOR_WIDTH, 0.04, _DOOR_HEIGHT))] for leaf in leaves])
        if random.random() < 0.5:
            u, w = random.uniform([0.2, 0.3], [1.0, 1.3])
            site.shapes.append(floor.box((u, width - 0.18, w), (u + 0.4, width, w + 0.6)))
        for level in (floor, half) if storey < storeys else (floor,):
            site.shapes.append(level.box((0, 0, -0.2), (landing, width, 0)))
            u, v, w = random.uniform([landing - 0.8, -0.3, 1.4], [landing - 0.4, 0.3, 1.65])
            site.stations.append(level.point(u, width / 2 + v, w))
            if storey < storeys:
                _flight(site, level.at(landing, 0), width / 2 - 0.15, run, rise / 2)
    return site


def _flight(site: Site, place: Place, width: float, run: float, rise: float) -> None:
    """Eight treads and nine risers, with a railing on the open side."""
    for step in range(8):
        u, w = step * run / 8, (step + 1) * rise / 9
        site.shapes.append(place.box((u, 0, w - 0.35), (u + run / 8, width, w)))
        site.shapes.append(Rod(place.point(u, width, w), place.point(u, width, w + 0.9), 0.012))
    site.shapes.append(Rod(place.point(0, width, rise / 9 + 0.9), place.point(run, width, rise + 0.9), 0.025))


def hall(random: np.random.Generator) -> Site:
    """Bays that repeat exactly, with columns, roof beams and windows, and a few crates."""
    bays, pitch = int(random.integers(8, 13)), random.uniform(5, 7)
    width, height, round_columns = random.uniform(16, 22), random.uniform(6, 8), random.random() < 0.5
    length, site = bays * pitch, Site((pitch, 0, 0), reach=40)
    windows = [((bay + 0.25) * pitch, (bay + 0.75) * pitch, 2.5, 4.5) for bay in range(bays)]
    site.shapes += slabs(Place(), (0, -0.3), (length, width + 0.3), height)
    site.shapes += [Box((x, 0, 0), (x + 0.3, width, height)) for x in (-0.3, length)]
    for y in (-0.3, width):
        site.shapes += wall(Place(y=y), (length, 0.3, height), windows)
    for x in pitch * np.arange(1, bays):
        site.shapes.append(Box((x - 0.15, 0, height - 0.8), (x + 0.15, width, height)))
        site.shapes += [Box((x - 0.25, y - 0.3, 0), (x + 0.25, y + 0.3, height)) for y in (0, width)]
        for y in (0.3 * width, 0.7 * width):
            square = Box((x - 0.25, y - 0.25, 0), (x + 0.25, y + 0.25, height))
            site.shapes.append(Cylinder((x, y), 0.3, height) if round_columns else square)
    for bay in range(bays):
        site.stations.append(((bay + random.uniform(0.25, 0.75)) * pitch, width * random.uniform(0.35, 0.65), 1.6))
        if random.random() < 0.6:  # in the side aisles, clear of the stations
            x, y = (bay + random.random()) * pitch, width * (random.uniform(0.1, 0.2) + 0.7 * random.integers(2))
            u, v, w = random.uniform([0.8, 0.6, 0.6], [2.0, 1.2, 2.2])
            spots = (Place(x + random.uniform(-2, 2), y, 0, random.uniform(-20, 20)) for _ in range(2))
            site.movables.append([[spot.box((0, 0, 0), (u, v, w))] for spot in spots])
    return site
