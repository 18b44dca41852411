"""Datum pairs made from the parameters of Paláncz et al. (2010), whose own points are not published."""

from dataclasses import dataclass

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Case:
    scales: Triple
    degrees: Triple
    shift: Triple
    noise: Triple


STRONG = Case((0.62, 1.30, 1.87), (6.0, 11.1, 16.3), (1345.34, -233.23, 121.11), (0.07, 0.08, 0.10))  # example 2
MILD = Case(
    (1.00000416842, 1.00000310066, 1.00000346943),
    (-0.081 / 3600, -0.436 / 3600, -0.437 / 3600),
    (-112.169, -44.046, 144.312),
    (0.07, 0.08, 0.10),
)  # example 1


def national_network(case: Case, points: int = 81, seed: int = 0) -> tuple[Floats, Floats]:
    """Geocentric points over a country the size of Hungary, and their images."""
    random = np.random.default_rng(seed)
    places = random.uniform([16.2, 45.8, 80], [22.8, 48.5, 900], (points, 3))
    source = np.transpose(pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS67").transform(*places.T))
    target = Rotation.from_euler("XYZ", case.degrees, degrees=True).apply(source) * case.scales + case.shift
    return source, target + random.normal(0, case.noise, source.shape)
