"""A scanner that sweeps a regular raster with a beam of some width, as target scans are made."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from gpa.geometry.weights import ARCSECOND
from tools.simulate.scanner import Scan, Scene, directions

# The beam, as rays at its middle and on two rings, in units of its radius.
_RINGS = [radius * np.exp(2j * np.pi * (np.arange(count) + radius) / count) for radius, count in ((0.5, 5), (0.9, 7))]
_BEAM = np.concatenate([[0], *_RINGS])
_MIXES_WITHIN = 1.0  # metres; returns further apart are told from each other
_WHITE = 235.0


def raster(step: float | Floats, towards: Floats | None = None, half_width: float | Floats = 0.0) -> Floats:
    """(n, 2) azimuths and elevations, column by column: all round, or those of that raster about a direction."""
    low, high = np.array([-np.pi, -np.pi / 3]), np.array([np.pi, np.pi / 2])
    if towards is not None:
        middle = np.array([np.arctan2(towards[1], towards[0]), np.arcsin(towards[2] / lengths(towards))])
        low, high = (middle + sign * half_width / np.array([np.cos(middle[1]), 1.0]) for sign in (-1, 1))
    steps = (np.arange(np.ceil(first / step), last / step) * step for first, last in zip(low, high, strict=True))
    return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class RasterScanner:
    noise: float = 0.001  # in range, on white; it grows as the return weakens, to three times that on black
    angle_arcsec: float = 3.0
    beam: tuple[float, float] = (0.0018, 0.00015)  # its radius at the exit, and how that grows with the range

    def scan(self, scene: Scene, pose: Transform, angles: Floats, random: np.random.Generator) -> Scan:
        ranges, normals, colours = scene.cast(pose.translation, directions(*angles.T) @ pose.linear.T)
        angles, ranges, normals, colours = (each[np.isfinite(ranges)] for each in (angles, ranges, normals, colours))
        returned, weighted = colours.mean(axis=1) / _WHITE, ranges * colours.mean(axis=1) / _WHITE
        spots = _BEAM if any(self.beam) else _BEAM[:1]
        for spot in spots[1:]:
            aside = (self.beam[0] / ranges + self.beam[1]) * spot
            rays = directions(angles[:, 0] + aside.real / np.cos(angles[:, 1]), angles[:, 1] + aside.imag)
            own, _, shades = scene.cast(pose.translation, rays @ pose.linear.T)
            share = shades.mean(axis=1) / _WHITE * (np.abs(own - ranges) < _MIXES_WITHIN)
            returned, weighted = returned + share, weighted + share * np.minimum(own, ranges + _MIXES_WITHIN)
        ranges, returned, normals = weighted / returned, returned / len(spots), normals @ pose.linear
        rays = directions(*(angles + random.normal(0, self.angle_arcsec * ARCSECOND, angles.shape)).T)
        ranges += random.normal(0, self.noise, len(ranges)) / np.sqrt(np.clip(returned, 1 / 9, 1))
        intensity = returned * np.sqrt(np.abs((rays * normals).sum(axis=1))) / (1 + (ranges / 40) ** 2)
        intensity = intensity * random.normal(1, 0.03, len(ranges)) + random.normal(0, 0.004, len(ranges))
        return Scan(pose, rays * ranges[:, None], normals, colours, intensity, {})
