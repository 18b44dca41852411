"""The fixed list of jobs on which wrong scans are counted. A job is named `set/variation`, as in `hall-3/shuffled`.

Held-out jobs are for the final count: tune nothing on them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from zlib import crc32

import numpy as np

from tools.benchmarks.cloud_sets import CloudSet
from tools.benchmarks.cloud_variations import VARIATIONS, Inputs
from tools.simulate import indoors, outdoors
from tools.simulate.shapes import Point
from tools.simulate.sites import Site

SITES: dict[str, Callable[[np.random.Generator], Site]] = {
    "furnished": indoors.offices,
    "identical": partial(indoors.offices, identical=True),
    "hostel": indoors.guest_rooms,
    "hotel": partial(indoors.guest_rooms, identical=True),
    "corridors": indoors.corridors,
    "stairwell": indoors.stairwell,
    "hall": indoors.hall,
    "tunnel": outdoors.tunnel,
    "forest": outdoors.forest,
    "street": outdoors.street,
    "block": outdoors.block,
}
_SEEDS, _HELD_OUT, _RIBBED = (0, 1, 3, 4, 6, 7), (6, 7), (3, 4, 7)
_POINTS, _QUICK_POINTS, _QUICK_SCANS = 75_000, 40_000, 6
# Even and odd seeds share these out, so that every family meets each in development and held out.
_HALVES = (("ordered", "uneven", "good", "slipped"), ("shuffled", "second", "moved", "turned"))
_EXTRAS: dict[str, dict[str, tuple[int, ...]]] = {
    "drift": {"block": (0, 1, 3, 6, 7), "corridors": (1, 6), "forest": (3,)},
    "far": {"furnished": (1, 6), "street": (0,), "forest": (7,)},
    "good-far": {"corridors": (3,), "hall": (1, 7)},
    "good-moved": {"furnished": (3, 7), "street": (1, 7)},
}
_QUICK = {
    "furnished": "ordered",
    "identical": "shuffled",
    "corridors": "good",
    "stairwell": "turned",
    "hall": "slipped",
    "street": "moved",
}

# Each shared set's variations, and how far a scan of it slips.
_SHARED: dict[str, tuple[str, Point]] = {
    "bunny": ("ordered shuffled second uneven good turned", (0, 0, 0)),
    "ring": ("ordered shuffled second good drift", (0, 0, 0)),
    "facade": ("ordered shuffled uneven far good turned", (0, 0, 0)),
    "bays": ("ordered shuffled second uneven good slipped turned", (6, 0, 0)),
    "offices": ("ordered shuffled good slipped", (4.5, 0, 0)),
}
_CAMPUS = {
    (0, 14): "ordered good",
    (14, 26): "shuffled turned",
    (26, 46): "second drift",
    (46, 62): "ordered slipped",
    (62, 76): "uneven good",
    (76, 94): "ordered second",
    (94, 113): "shuffled good",
}

Source = Callable[[bool], tuple[CloudSet, Point]]  # busy or not -> the scans in the order taken, and the repeat


@dataclass(frozen=True)
class Job:
    name: str
    family: str
    variation: str
    source: Source
    held_out: bool = False
    quick: bool = False  # small enough for the test suite

    @property
    def small_object(self) -> bool:
        return self.family in ("bunny", "ring")

    @property
    def clean(self) -> bool:
        """From good poses with nothing amiss, so the verdict should be `pass`."""
        return self.variation == "good"

    def build(self) -> Inputs:
        """The clouds may be shared with other jobs: leave them unchanged."""
        variation = VARIATIONS[self.variation]
        return variation.of(*self.source(variation.busy), self.small_object, _random(self.name))


def _random(name: str) -> np.random.Generator:
    """Seeded by name, so that adding a job changes no other."""
    return np.random.default_rng(crc32(name.encode()))


def site(family: str, seed: int) -> Site:
    random = _random(f"{family}-{seed}")
    return outdoors.tunnel(random, ribbed=seed in _RIBBED) if family == "tunnel" else SITES[family](random)


@lru_cache(maxsize=8)  # a site's jobs follow one another, and all the sites together would take over a gigabyte
def _simulated(family: str, seed: int, quick: bool, busy: bool) -> tuple[CloudSet, Point]:
    place = site(family, seed)
    if quick:
        del place.stations[_QUICK_SCANS:]
    scans = place.scans(_random(f"{family}-{seed} scans"), _QUICK_POINTS if quick else _POINTS, busy=busy)
    clouds = {str(index): scan.xyz for index, scan in enumerate(scans)}
    return CloudSet(clouds, {str(index): scan.world_from_scan.matrix for index, scan in enumerate(scans)}), place.repeat


_read = cache(CloudSet.named)


def _shared(name: str, repeat: Point, _busy: bool) -> tuple[CloudSet, Point]:
    return _read(name), repeat


def _campus(start: int, end: int, _busy: bool) -> tuple[CloudSet, Point]:
    whole = _read("campus")
    names = sorted(whole.clouds, key=lambda name: int(name[1:]))[start:end]
    return CloudSet({name: whole.clouds[name] for name in names}, {name: whole.reference[name] for name in names}), (
        5,
        0,
        0,
    )


def _jobs() -> Iterator[Job]:
    for name, (variations, repeat) in _SHARED.items():
        for variation in variations.split():
            yield Job(f"{name}/{variation}", name, variation, partial(_shared, name, repeat))
    for (start, end), variations in _CAMPUS.items():
        for variation in variations.split():
            yield Job(f"campus-{start}/{variation}", "campus", variation, partial(_campus, start, end))
    for family in SITES:
        for seed in _SEEDS:
            extras = (variation for variation, seeds in _EXTRAS.items() if seed in seeds.get(family, ()))
            for variation in (*_HALVES[seed % 2], *extras):
                source = partial(_simulated, family, seed, False)
                yield Job(f"{family}-{seed}/{variation}", family, variation, source, held_out=seed in _HELD_OUT)
    for family, variation in _QUICK.items():
        yield Job(f"{family}-quick/{variation}", family, variation, partial(_simulated, family, 0, True), quick=True)


JOBS = {job.name: job for job in _jobs()}
QUICK = [job for job in JOBS.values() if job.quick]
