"""Networks in the plane. They are adjusted in space with every z held at zero, and are given back without it."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.delivered import Delivered
from gpa.adjustment.observed import Observed
from gpa.adjustment.statistics.precision import Precision
from gpa.errors import ControlError, InputError
from gpa.geometry.arrays import Floats, on_axes
from gpa.geometry.models.model import TILTS
from gpa.geometry.transform import Transform
from gpa.network.ties import Control

if TYPE_CHECKING:
    from gpa.adjustment.adjustment import CheckPoints, Residuals
    from gpa.adjustment.statistics.rejections import Rejection

_OF_THE_PLANE = [0, 1, 3]  # rows and columns of a 4 × 4 matrix


def in_its_dimension(observed: Observed) -> Observed:
    """Where the ties have no z, the heights of everything else are set aside."""
    options, placing, control = observed.options, observed.options.placing, observed.control
    if control is not None and control.xyz.shape[1] > 3:
        raise InputError(f"control: it has {control.xyz.shape[1]} coordinates a point, and the ties have fewer")
    if options.dimension == 3:
        return observed
    for key, is_given, remedy in (
        ("scans", observed.more_scans, "leave the clouds out, and move them afterwards with gpa apply"),
        ("crs", placing.crs, "give the grid's scale_factor, or set that to estimate"),
        ("deflection", any(placing.deflection) or TILTS[0] in placing.estimated, "remove this key"),
        ("level_arcsec", options.level_arcsec or options.scan_levels, "remove this key"),
    ):
        if is_given:
            raise InputError(f"{key}: this needs heights, and the ties have only x and y; give them a z, or {remedy}")
    notes = ["the ties have no z, so the network is adjusted in the plane, and its matrices leave heights as they are"]
    if (control and control.known[:, 2].any()) or observed.ties.height.any() or observed.setups:
        notes.append("heights have no effect in the plane, so those that are given are not used")
    return replace(observed, control=control and _without_heights(control), notes=(*observed.notes, *notes))


def _without_heights(control: Control) -> Control:
    known = control.known & [True, True, False]
    if not (rows := known.any(axis=1)).any():
        raise ControlError("it has only heights, and the ties have none; give the control x and y, or leave it out")
    flat = copy(control)
    flat.points, flat.known = np.array(control.points, object)[rows].tolist(), known[rows]
    flat.xyz, flat.fixed = np.where(known, control.xyz, np.nan)[rows], (control.fixed & known)[rows]
    flat.covariance = (control.covariance * on_axes(known))[rows]
    return flat


class PlanarPrecision(Precision):
    @cached_property
    def point_covariances(self) -> Floats:
        return super().point_covariances[:, :2, :2]

    @cached_property
    def scatter(self) -> Floats:
        return super().scatter[:, :2, :2]

    @cached_property
    def _in_the_plane(self) -> list[int]:
        return [place for place, name in enumerate(super().parameters) if name not in ("tz", "sz")]

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(np.take(super().parameters, self._in_the_plane).tolist())

    def covariances_at(self, places: Floats) -> Floats:
        return super().covariances_at(places)[:, self._in_the_plane][:, :, self._in_the_plane]

    def ellipsoids(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        semi_axes, directions = super().ellipsoids(confidence)
        is_flat = semi_axes[:, 1] == 0  # a fixed point's directions are any
        second = directions[:, 0, 1::-1] * [-1, 1]
        directions = np.where(
            is_flat[:, None, None], np.stack([directions[:, 0, :2], second], 1), directions[:, :2, :2]
        )
        return semi_axes[:, :2], np.where(semi_axes[:, :1, None] > 0, directions, np.eye(2))


class InThePlane(Delivered):
    """What Python's callers get. The files keep their 4 × 4 matrices, which apply to clouds too."""

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        matrices = self.matrices[:, _OF_THE_PLANE][:, :, _OF_THE_PLANE]
        return dict(zip(self._adjustment.scans, map(Transform, matrices), strict=True))

    @cached_property
    def xyz(self) -> Floats:
        return super().xyz[:, :2]

    @cached_property
    def residuals(self) -> "Residuals":
        return replace(own := super().residuals, vector=own.vector[:, :2])

    @cached_property
    def check(self) -> "CheckPoints":
        return replace(own := super().check, residuals=own.residuals[:, :2], covariance=own.covariance[:, :2, :2])

    @cached_property
    def rejected(self) -> "list[Rejection]":
        return [replace(each, error=each.error[:2]) for each in super().rejected]

    @cached_property
    def precision(self) -> Precision:
        return PlanarPrecision(super().precision.reliability, self.units)
