"""What the seed is made from: bodies that see points, and the test of whether a fit places one."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Bools, Floats, Groups, Ints
from gpa.geometry.models import Models
from gpa.geometry.models.model import Model
from gpa.geometry.moments import Moments
from gpa.geometry.transform import moved
from gpa.pairwise.robust import GROSS

# A misfit up to this share of the points' spread is no sign of a mirror, a wrong unit or a wrong model.
SLIGHT = GROSS / 5


@dataclass(frozen=True)
class Bodies:
    """Rows of (body, point). A body is a scan, or a group of scans that already share a frame."""

    body: Ints
    point: Ints
    xyz: Floats
    weight: Floats
    models: Models  # by body: what its frame leaves free
    point_count: int
    weights_are_absolute: bool = False

    def merged(self, group: Ints, group_from_body: Floats, weight: Floats) -> "Bodies":
        """One row for each point of each group, at the weighted mean of its sightings."""
        return self.averaged(group, moved(group_from_body.take(self.body, axis=0), self.xyz), weight)[0]

    def averaged(self, group: Ints, placed: Floats, weight: Floats) -> tuple["Bodies", Ints]:
        """The same from rows that are in their groups' frames; with the new row of each old one."""
        keys, row = np.unique(group[self.body] * self.point_count + self.point, return_inverse=True)
        rows = Groups(row, len(keys))
        total = rows.sum(weight)
        xyz = rows.sum(placed * weight[:, None]) / total[:, None]
        models = self.models.common_to(Groups(group, int(group.max()) + 1))
        body, point = np.divmod(keys, max(self.point_count, 1))
        return Bodies(body, point, xyz, total, models, self.point_count, self.weights_are_absolute), row

    def are_determined(self, rows: Ints, by_body: Groups, moments: Moments, linear: Floats, model: Model) -> Bools:
        """Whether the points that some bodies were fitted by are spread widely enough for their noise."""
        noise = np.sqrt(moments.mean_square_misfit(linear))
        own_noise = noise / np.maximum(moments.size_ratio, 1e-100)
        if self.weights_are_absolute:
            own_noise = np.maximum(own_noise, by_body.reduce(np.maximum, self.weight[rows]) ** -0.5)
        is_fixed = model.is_fixed_by(moments.source, own_noise) & model.is_fixed_by(moments.target, noise)
        return is_fixed & (np.linalg.det(linear) > 0)
