"""A scan as the search for targets wants it: points in metres, each with how bright it is."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from gpa.formats.clouds.cloud import COLOURS, StoredScan, plain_name
from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform

_INTENSITIES = ("intensity", "i", "reflectance", "amplitude")


def with_brightness(scan: StoredScan, from_file: Transform) -> Iterator[tuple[Floats, NDArray | None]]:
    """The intensity, or else the colour. A field that is one value throughout its first points is only padding."""
    fields, is_plain = None, from_file == Transform.identity()
    for chunk in scan.chunks():
        if not fields:
            varying = [name for name, values in chunk.fields.items() if _is_wanted(name) and np.ptp(values) != 0]
            fields = [name for name in varying if name not in COLOURS][:1] or varying
        xyz = chunk.xyz if is_plain else from_file.apply(chunk.xyz)
        values = [np.asarray(chunk.fields[name], np.float32) for name in fields]
        yield xyz, reduce(np.add, values) if values else None


def _is_wanted(name: str) -> bool:
    return name in COLOURS or plain_name(name) in _INTENSITIES
