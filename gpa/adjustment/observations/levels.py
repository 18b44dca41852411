"""A scan's compensator: its z axis is the vertical at its station, within a sigma."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.base import Linearised, Observations
from gpa.geometry.arrays import Floats, padded, times, transposed
from gpa.geometry.models.model import TILTS
from gpa.geometry.poses import Poses
from gpa.geometry.transform import skew
from gpa.geometry.units import Unit
from gpa.geometry.weights import ARCSECOND


@dataclass(frozen=True, eq=False)
class Levels(Observations):
    """The tilt is taken as 2 tan(θ / 2), which keeps growing until the scan is upside down."""

    name, title, key, fixes, is_angular = "level", "Levels", "levels", TILTS, True

    axes: Floats  # (rows, 3, 3): two level directions and the vertical, as columns

    def _z_axes(self, poses: Poses) -> tuple[Floats, Floats]:
        """In the frame, and along the level axes."""
        z = poses.rotation[self.scans[0].index, :, 2]
        return z, times(transposed(self.axes), z)

    def whitened(self, poses: Poses, points: Floats) -> Floats:
        z = self._z_axes(poses)[1]
        return times(self.whiten, -2 * z[:, :2] / np.maximum(1 + z[:, 2:], 1e-9))

    def scan_jacobians(self, poses: Poses, points: Floats) -> list[Floats]:
        in_frame, z = self._z_axes(poses)
        by_turn, above = transposed(self.axes) @ -skew(in_frame), np.maximum(1 + z[:, 2, None, None], 1e-9)
        jacobian = np.zeros((len(self), 2, 9))
        jacobian[:, :, 3:6] = 2 * (by_turn[:, :2] - z[:, :2, None] * by_turn[:, 2:] / above) / above
        return [self.whiten @ jacobian[:, :, poses.model.terms]]

    def at(self, poses: Poses, points: Floats) -> Linearised:
        return _Tilts(self, poses, points)

    def label(self, *names: str) -> str:
        return f"the level of {names[0]}"

    def details(self, unit: Unit) -> dict[str, Sequence[str]]:
        return {"σ (″)": [f"{sigma:.3g}" for sigma in (self.weight**-0.5 / ARCSECOND).tolist()]}

    def datum_change(self, points: Floats) -> Floats:
        return np.eye(3)

    def loosened(self, weight: float) -> "Levels":
        """As a sighting a metre away, so that a compensator that was off cannot push its error onto the sightings."""
        return self.weighted(np.minimum(weight / np.maximum(self.weight, 1e-300), 1.0))


class _Tilts(Linearised):
    @cached_property
    def unwhiten(self) -> Floats:
        return padded(np.linalg.pinv(self.rows.whiten), 3, 2)

    @property
    def residuals(self) -> Floats:
        """In radians: the vertical minus the scan's z axis, along x and y."""
        return times(self.unwhiten, self.whitened) + np.array([0.0, 0.0, np.nan])

    @cached_property
    def offsets(self) -> Floats:
        return np.zeros((len(self.rows), 3))

    @property
    def sensitivity(self) -> float:
        return float(self.rows.weight.sum())
