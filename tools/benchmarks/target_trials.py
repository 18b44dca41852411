"""Simulated targets and decoys, each scanned alone against a wall and a floor, and what the search makes of them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from gpa.targets.find import find_targets
from gpa.targets.target import Sought, Target
from tools.simulate import targets
from tools.simulate.raster import RasterScanner, raster
from tools.simulate.scanner import Scene, directions
from tools.simulate.shapes import Box, Shape

DIAMETER = 0.145
SOUGHT = Sought((DIAMETER,), checkerboards=True)
FEWEST = {"sphere": 100, "checkerboard": 400, "decoy": 100}


@dataclass(frozen=True)
class Trial:
    truth: Floats
    found: list[Target]

    @property
    def hit(self) -> Target | None:
        return next((each for each in self.found if lengths(each.xyz - self.truth) < 0.02), None)


def trial(kind: str, seed: int, scanner: RasterScanner | None = None, world: Transform | None = None) -> Trial:
    """With from the fewest points to ten times as many, at 2 to 30 m. `world` moves the cloud off its scanner."""
    random = np.random.default_rng([seed, len(kind)])
    ray = directions(*random.uniform([[-np.pi], [-0.3]], [[np.pi], [0.5]]))[0]
    centre, incidence = ray * random.uniform(2, 30), np.radians(random.uniform(0, 60))
    turn = Rotation.from_rotvec(incidence * targets.plate_axes(ray, random.uniform(0, 360))[0])
    axes = targets.plate_axes(turn.apply(-ray), random.choice([0.0, 45.0, *random.uniform(0, 90, 2)]))
    size, is_round = random.uniform(0.1, 0.3), bool(seed % 2)
    area = np.pi * DIAMETER**2 / 4
    if kind == "checkerboard":
        shapes, area = targets.checkerboard(centre, axes, size, is_round=is_round), size**2 * np.cos(incidence)
        area *= np.pi / 4 if is_round else 1
        if seed % 3:  # on a wall, and not on a pole
            shade = (int(random.uniform(60, 235)),) * 3
            quarters = ((1, 1), (1, -1), (-1, 1), (-1, -1))
            shapes.append(targets.Quadrants(centre - 0.001 * axes[2], axes, 1.0, False, quarters, shade))
    else:
        shapes = targets.sphere(centre, DIAMETER) if kind == "sphere" else targets.decoy(seed, centre, axes, DIAMETER)
    step = np.sqrt(area / FEWEST[kind] / 10 ** random.uniform(0, 1)) / lengths(centre)
    clear = random.uniform(0.11, 0.6, 3) + (size if kind != "sphere" else 0)
    low, high = (sign * np.maximum(sign * centre + clear, 1.0) for sign in (-1, 1))
    room: Shape = Box(targets.as_point(low), targets.as_point(high))
    angles = raster(step, centre, 0.35 / lengths(centre))
    scan = (scanner or RasterScanner()).scan(Scene([*shapes, room]), Transform.identity(), angles, random)
    world = world or Transform.identity()
    found = find_targets(lambda: [(world.apply(scan.xyz), scan.intensity)], SOUGHT, np.zeros(3))
    return Trial(world.apply(centre), found.targets)


def figures(trials: list[Trial]) -> tuple[float, float, float, int]:
    """The share found, their RMS error, the share of 95% ellipsoids that hold the truth, and the false targets."""
    hits = [(each.hit.xyz - each.truth, each.hit.covariance) for each in trials if each.hit]
    false = sum(len(each.found) for each in trials) - len(hits)
    inside = [error @ np.linalg.solve(covariance, error) < 7.815 for error, covariance in hits]
    rms = np.sqrt(np.mean([error @ error for error, _ in hits])) if hits else np.nan
    return len(hits) / len(trials), float(rms), int(np.count_nonzero(inside)) / max(len(hits), 1), false
