"""Arrays in a caller's unit, brought to metres."""

from collections.abc import Mapping
from copy import copy
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError, listing
from gpa.geometry.units import METRES, Units
from gpa.geometry.weights import covariances
from gpa.network.ties import Control, Ties

Points = TypeVar("Points", Ties, Control)
GroundSigma = ArrayLike | Mapping[str, ArrayLike]


def in_metres(given: Points, units: Units) -> Points:
    """A sigma is in the unit of its coordinates, and a bare weight has none."""
    if units == METRES:
        return given
    converted = copy(given)
    converted.xyz = given.xyz * units.sizes
    if isinstance(converted, Ties):
        converted.height = converted.height * units.vertical.size
    if given.has_sigmas:
        converted.covariance = given.covariance * np.outer(units.length_sizes, units.length_sizes)
    return converted


def with_ground_sigma(ties: Ties, sigma: GroundSigma) -> Ties:
    """In place of the precision of all scans, or of those that a mapping names."""
    by_scan = sigma if isinstance(sigma, Mapping) else dict.fromkeys(ties.scans, sigma)
    if unknown := [name for name in by_scan if name not in ties.scans]:
        raise InputError(f"ground_sigma: there is no scan {listing(unknown)}; the scans are {listing(ties.scans)}")
    if not ties.has_sigmas and (bare := [name for name in ties.scans if name not in by_scan]):
        raise InputError(f"ground_sigma: {listing(bare)} would have no sigma; give the ties one, or name these too")
    changed = copy(ties)
    changed.covariance, changed.on_ground = np.array(ties.covariance), np.isin(ties.scans, list(by_scan))[ties.scan]
    changed.has_sigmas = changed.has_weights = True
    for name, own in by_scan.items():
        own = np.append(own, np.mean(np.asarray(own))) if np.shape(own) == (2,) == (ties.dimension,) else own
        stated = covariances(np.zeros((1, 3)), f"the ground_sigma of {name}", sigma=own)
        changed.covariance[ties.scan == ties.scans.index(name)] = stated
    return changed
