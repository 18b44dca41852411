"""The kinds that users give as tables of their own."""

from gpa.adjustment.observations.distances import Distances
from gpa.adjustment.observations.measurements import Measurements

MEASUREMENTS: tuple[type[Measurements], ...] = (Distances,)
