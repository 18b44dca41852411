"""Between readings of a pattern that fit alike, the clouds choose: all but one must put surface into open space."""

from collections.abc import Callable, Sequence

import numpy as np

from gpa.clouds.scans import Scans
from gpa.clouds.verify import check
from gpa.geometry.arrays import Floats

_LEAST_OVERLAP = 0.1
# A reading that nothing contradicts is still refuted if its clouds lie on each other this many times less.
_FAR_LESS = 3.0


def by_the_clouds(
    prepared: Callable[[], Scans], names: Sequence[str], first: dict[int, Floats], ways: list[dict[int, Floats]]
) -> int | None:
    """A `Judge`, once it has the clouds and the names of the scans that it is asked about."""
    scans, overlaps = prepared(), []
    number = {name: scan for scan, name in enumerate(scans.names)}
    for way in ways:
        matrices, side = scans.from_centres.copy(), np.zeros(len(scans), int)
        for sign, poses in ((1, first), (-1, way)):
            for scan, pose in poses.items():
                if (own := number.get(names[scan])) is not None:
                    matrices[own], side[own] = pose @ matrices[own], sign
        checked = check(scans, matrices, np.where(side != 0, len(scans), np.arange(len(scans))))
        across = side[checked.first] != side[checked.second]
        overlaps.append(checked.overlap[:, across].max(initial=0.0) * (not checked.is_contradicted[across].any()))
    best = int(np.argmax(overlaps))
    return (
        best if overlaps[best] > max(_LEAST_OVERLAP, _FAR_LESS * np.delete(overlaps, best).max(initial=0.0)) else None
    )
