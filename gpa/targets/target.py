"""What is sought in a cloud, and what is found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError
from gpa.geometry.arrays import Floats

SPHERE, CHECKERBOARD = "sphere", "checkerboard"
# In metres. Spheres are sold from 1.5 inches, which trackers use, to under a metre.
_DIAMETERS = (0.01, 2.0)
PICTURE = 40  # pixels a side


@dataclass(frozen=True)
class Sought:
    spheres: tuple[float, ...] = ()  # diameters, in metres
    checkerboards: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any], key: str = "targets.spheres") -> "Sought":
        if not isinstance(given, Mapping) or given.keys() - {"spheres", "checkerboards"}:
            raise InputError("targets: give them as in {'spheres': 0.145, 'checkerboards': True}")
        try:
            diameters = np.ravel(np.array([] if given.get("spheres") is None else given["spheres"], float)).tolist()
        except (TypeError, ValueError):
            raise InputError(f"{key}: give a diameter in metres, or a list of them") from None
        for diameter in diameters:
            if diameter > _DIAMETERS[1]:
                fault = f"a diameter of {diameter:g} looks like millimetres"
                raise InputError(f"{key}: {fault}; give it in metres, as {diameter / 1000:g}")
            if not diameter >= _DIAMETERS[0]:
                raise InputError(f"{key}: a diameter of {diameter:g} is too small; give it in metres, as in 0.145")
        if not diameters and not given.get("checkerboards"):
            raise InputError("targets: nothing is sought; give the spheres' diameter, or checkerboards, or both")
        return cls(tuple(sorted(set(diameters))), bool(given.get("checkerboards")))


@dataclass(frozen=True)
class Target:
    kind: str
    xyz: Floats
    covariance: Floats  # from the scatter of its own points; the scanner's calibration is not in it
    points: int
    size: float  # a sphere's diameter, or the width of a checkerboard's pattern that was used
    rms: float
    picture: NDArray[np.uint8]  # from the front, with the centre in the middle; 0 where there is no point
    free_size: tuple[float, float] | None = None  # a sphere's diameter from a free fit, and its sigma


def picture_of(across: Floats, shades: Floats, half_width: float) -> NDArray[np.uint8]:
    """`across` is (n, 2), to the right and up. Each pixel shows the nearest point, if one is near."""
    from scipy.spatial import cKDTree

    steps = (np.arange(PICTURE) + 0.5) * 2 * half_width / PICTURE - half_width
    tree = cKDTree(across)
    reach = 1.5 * max(float(np.median(tree.query(across[:: len(across) // 50 + 1], 4)[0][:, -1])), steps[1] - steps[0])
    distances, nearest = tree.query(np.stack(np.meshgrid(steps, -steps), axis=-1), distance_upper_bound=reach)
    low, high = np.quantile(shades, [0.02, 0.98])
    grey = 30 + 225 * np.clip((np.append(shades, low)[nearest] - low) / max(high - low, 1e-30), 0, 1)
    return np.where(np.isfinite(distances), grey, 0).astype(np.uint8)


def facing(towards: Floats) -> Floats:
    """Axes as rows: to the right and up for someone who looks from that direction, and towards them."""
    right = np.cross([0.0, 0.0, 1.0] if abs(towards[2]) < 0.99 else [0.0, 1.0, 0.0], towards)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])
