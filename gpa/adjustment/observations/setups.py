"""A scan's origin stands a height above a point: it sees that point at its origin, from that height above."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.residual_test import ScaledTest
from gpa.adjustment.observations.sightings import Sightings
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.units import Unit


class _SetupTest(ScaledTest):
    @cached_property
    def _gain(self) -> Floats:
        rows = self.full.rows
        return np.sqrt(np.where(self.kept, rows.weight / rows.softened().weight, 1.0))[:, None]


@dataclass(frozen=True, eq=False)
class Setups(Sightings):
    name, title, key, test = "setup", "Setups", "setups", _SetupTest

    usual_weight: float  # of a sighting

    def label(self, *names: str) -> str:
        return f"the setup of {names[0]} over {names[1]}"

    def details(self, unit: Unit) -> dict[str, Sequence[str]]:
        lift = np.zeros((len(self), 3)) if self.lift is None else self.lift
        return {
            f"Height ({unit.name})": [
                f"{height / unit.size:.4f}" for height in (lengths(lift) * np.sign(lift[:, 2])).tolist()
            ]
        }

    def softened(self) -> "Setups":
        return self.loosened(self.usual_weight)

    def loosened(self, weight: float) -> "Setups":
        return self.weighted(np.minimum(max(weight, self.usual_weight) / np.maximum(self.weight, 1e-300), 1.0))
