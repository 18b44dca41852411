"""`gpa.orient`: a theodolite's orientation and the deflection of the vertical, by partial Procrustes (Awange).

The instrument's frame is R3(Σ) R2(90° − Φ) R3(Λ) of the geocentric one (eq. 3.1): before Σ its axes point south,
east and up, and horizontal readings run counter-clockwise from the first axis.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError, choice, listing
from gpa.geometry.arrays import Floats, as_floats, as_points, gram, lengths, rms, times, transposed
from gpa.geometry.moments import spanned
from gpa.geometry.transform import nearest_rotation, rotation_from_vector, skew
from gpa.geometry.weights import ARCSECOND
from gpa.pairwise.slips import FAR_BETTER
from gpa.pairwise.snooping import Snooping

RADIANS = {"gon": np.pi / 200, "deg": np.pi / 180}
# The largest deflections on Earth are near 100″.
_LARGEST_DEFLECTION = 300 * ARCSECOND
_POOR_FIT = np.radians(0.1)
_NEAR_THE_SURFACE = 1e5


@dataclass(frozen=True)
class Orientation:
    """Angles in degrees; the deflection, the sigmas and the residuals in arc-seconds."""

    longitude: float  # astronomical
    latitude: float
    orientation: float  # Σ: the zero direction, counter-clockwise from south
    azimuth: float  # the same direction, clockwise from north
    xi: float  # astronomical minus geodetic latitude
    eta: float  # astronomical minus geodetic longitude, times the cosine of the latitude
    sigmas: dict[str, float]
    geodetic_longitude: float
    geodetic_latitude: float
    rotation: Floats  # instrument from geocentric
    names: list[str]
    residuals: Floats  # (n, 2): reading minus computed, horizontal and vertical, in the readings' own sense
    statistics: Floats
    blunders: list[str]  # the worst first
    warnings: list[str]


@dataclass(frozen=True)
class _Sights:
    vectors: Floats  # from the station, geocentric
    horizontal: Floats  # radians, counter-clockwise
    vertical: Floats

    @property
    def frames(self) -> Floats:
        """(n, 3, 3): rows along the sight, across it, and above it."""
        cos, sin = np.cos(self.vertical), np.sin(self.vertical)
        along = np.stack([cos * np.cos(self.horizontal), cos * np.sin(self.horizontal), sin], axis=1)
        across = np.stack([-np.sin(self.horizontal), np.cos(self.horizontal), 0 * sin], axis=1)
        return np.stack([along, across, np.cross(along, across)], axis=1)

    def procrustes(self, weight: Floats) -> Floats:
        """Eq. 1.11. The paper scales each sight by its distance, so its weight is the distance squared."""
        return nearest_rotation((self.frames[:, 0].T * weight) @ self.units)

    @property
    def units(self) -> Floats:
        return self.vectors / lengths(self.vectors)[:, None]

    def misfit(self, rotation: Floats) -> float:
        return rms(self.frames[:, 0] - self.units @ rotation.T)

    def linearised(self, rotation: Floats) -> tuple[Floats, Floats]:
        """Residual arcs across and above each sight (n, 2), and their design (n, 2, 3) for a turn of the Earth."""
        computed, sideways = self.units @ rotation.T, self.frames[:, 1:]
        return -times(sideways, computed), -sideways @ skew(computed)

    def adjusted(self, root_weight: Floats) -> Floats:
        rotation = self.procrustes((root_weight**2).mean(axis=1))
        for _ in range(20):
            residuals, design = self.linearised(rotation)
            whitened = (design * root_weight[:, :, None]).reshape(-1, 3)
            turn = np.linalg.lstsq(whitened, (residuals * root_weight).ravel())[0]
            rotation = rotation_from_vector(turn) @ rotation
        return rotation


def orient(
    station: ArrayLike,
    targets: ArrayLike,
    horizontal: ArrayLike,
    vertical: ArrayLike,
    *,
    angles: str,
    zenith: bool = False,
    clockwise: bool = False,
    sigma_horizontal: ArrayLike | None = None,
    sigma_vertical: ArrayLike | None = None,
    weighting: str = "distance",
    ellipsoid: str = "WGS84",
    names: Iterable[object] | None = None,
) -> Orientation:
    """`station` (3,) and `targets` (n, 3) are geocentric metres. Readings and their sigmas are in `angles`: gon or deg.

    With `zenith`, `vertical` holds zenith angles. `weighting` is `distance`, as in the paper, or `sigma`.
    """
    unit = RADIANS[choice("angles", angles, tuple(RADIANS))]
    choice("weighting", weighting, ("distance", "sigma"))
    origin = as_points(np.reshape(as_floats(station, "the station"), (1, -1)), "the station")[0]
    vectors = as_points(targets, "the targets") - origin
    labels = [str(name) for name in (range(len(vectors)) if names is None else names)]
    geodetic = _geodetic(origin, ellipsoid)
    sights = _checked_sights(vectors, horizontal, vertical, labels, unit, zenith, clockwise)
    sigmas = _arc_sigmas(sights, sigma_horizontal, sigma_vertical, unit)
    if weighting == "sigma" and sigmas is None:
        raise InputError("weighting by sigma needs sigma_horizontal and sigma_vertical for every reading; add them")
    _check_sense(sights, origin, clockwise)

    spread = np.ones((len(vectors), 2)) if sigmas is None else sigmas
    best = sights.adjusted(1 / spread)
    root_weight = 1 / spread if weighting == "sigma" else np.repeat(lengths(vectors)[:, None], 2, axis=1)
    rotation = best if weighting == "sigma" else sights.procrustes(lengths(vectors) ** 2)
    residuals, _ = sights.linearised(rotation)
    tests = _tested(sights, best, spread, sigmas is not None)
    covariance = _turn_covariance(sights, rotation, root_weight, spread) * tests.sum_of_squares / tests.redundancy

    (longitude, latitude, orientation), change = _angles_of(rotation)
    deviations = np.sqrt(np.diag(change @ covariance @ change.T)) / ARCSECOND
    cosine = np.cos(geodetic[1])
    xi, eta = latitude - geodetic[1], ((longitude - geodetic[0] + np.pi) % (2 * np.pi) - np.pi) * cosine
    order = np.argsort(-tests.statistic)
    blunders = [labels[row] for row in order if tests.failed[row]]
    signs = np.array([-1.0 if clockwise else 1.0, -1.0 if zenith else 1.0])
    stated = dict(zip(("longitude", "latitude", "orientation"), deviations.tolist(), strict=True))
    stated |= {"xi": stated["latitude"], "eta": float(stated["longitude"] * cosine)}
    return Orientation(
        longitude=float(np.degrees(longitude)),
        latitude=float(np.degrees(latitude)),
        orientation=float(np.degrees(orientation) % 360),
        azimuth=float((180 - np.degrees(orientation)) % 360),
        xi=float(xi / ARCSECOND),
        eta=float(eta / ARCSECOND),
        sigmas=stated,
        geodetic_longitude=float(np.degrees(geodetic[0])),
        geodetic_latitude=float(np.degrees(geodetic[1])),
        rotation=rotation,
        names=labels,
        residuals=residuals / _arc_per_angle(sights) * signs / ARCSECOND,
        statistics=tests.statistic,
        blunders=blunders,
        warnings=_warnings(blunders, sights.misfit(rotation), float(np.hypot(xi, eta)), angles),
    )


def _geodetic(origin: Floats, ellipsoid: str) -> tuple[float, float]:
    import pyproj

    known = {name.casefold(): name for name in pyproj.get_ellps_map()}
    if ellipsoid.casefold() not in known:
        raise InputError(
            f"unknown ellipsoid {ellipsoid!r}; choose one of {', '.join(sorted(known.values(), key=str.casefold))}"
        )
    to_geocentric = pyproj.Transformer.from_pipeline(f"+proj=cart +ellps={known[ellipsoid.casefold()]}")
    x, y, z = origin.tolist()
    longitude, latitude, height = to_geocentric.transform(x, y, z, direction="INVERSE", radians=True)
    if not abs(height) < _NEAR_THE_SURFACE:
        raise InputError(
            f"the station would lie {height / 1000:,.0f} km from the Earth's surface; give geocentric X, Y, Z in metres"
        )
    return longitude, latitude


def _by_sight(values: ArrayLike, what: str, count: int) -> Floats:
    array = as_floats(values, what)
    if array.shape not in ((), (count,)) or not np.isfinite(array).all():
        raise InputError(f"{what} must be {count} finite numbers, one a target")
    return np.broadcast_to(array, count)


def _checked_sights(
    vectors: Floats,
    horizontal: ArrayLike,
    vertical: ArrayLike,
    labels: list[str],
    unit: float,
    zenith: bool,
    clockwise: bool,
) -> _Sights:
    if len(labels) != len(vectors):
        raise InputError(f"{len(labels)} names for {len(vectors)} targets; give one name a target")
    if on_station := [labels[row] for row in np.flatnonzero(lengths(vectors) == 0)]:
        raise InputError(f"the target {listing(on_station)} lies on the station; remove that reading")
    turns = unit * _by_sight(horizontal, "horizontal", len(vectors))
    rises = unit * _by_sight(vertical, "vertical", len(vectors))
    rises = np.pi / 2 - rises if zenith else (rises + np.pi) % (2 * np.pi) - np.pi
    sights = _Sights(vectors, -turns if clockwise else turns, rises)
    if len(vectors) < 2 or spanned(sights.units.T @ sights.units, 0.0) < 2:
        raise InputError("the targets lie on one line through the station; sight at least two in different directions")
    return sights


def _arc_per_angle(sights: _Sights) -> Floats:
    cos = np.cos(sights.vertical)
    return np.column_stack([np.copysign(np.maximum(np.abs(cos), 0.01), cos), np.ones(len(cos))])


def _arc_sigmas(
    sights: _Sights, horizontal: ArrayLike | None, vertical: ArrayLike | None, unit: float
) -> Floats | None:
    if horizontal is None and vertical is None:
        return None
    if horizontal is None or vertical is None:
        raise InputError("only one of sigma_horizontal and sigma_vertical is given; give both")
    sigmas = np.column_stack(
        [_by_sight(values, "a reading's sigma", len(sights.vertical)) for values in (horizontal, vertical)]
    )
    if not (sigmas > 0).all():
        raise InputError("a reading's sigma is negative or zero; give positive sigmas")
    return unit * sigmas * np.abs(_arc_per_angle(sights))


def _check_sense(sights: _Sights, origin: Floats, clockwise: bool) -> None:
    """The wrong sense fits badly or, with level sights, fits an instrument that hangs upside down."""
    sense = "counter-clockwise; drop --clockwise" if clockwise else "clockwise; add --clockwise"
    reversed_turns = _Sights(sights.vectors, -sights.horizontal, sights.vertical)
    other_zero = _Sights(sights.vectors, sights.horizontal, np.pi / 2 - sights.vertical)
    readings = {
        f"the readings run {sense}": reversed_turns,
        "the vertical readings are of the other kind; give --zenith for zenith angles only": other_zero,
    }

    def badness(each: _Sights) -> float:
        rotation = each.procrustes(np.ones(len(each.vectors)))
        return each.misfit(rotation) + float(rotation[2] @ origin < 0)

    for remedy, other in readings.items():
        if badness(sights) > FAR_BETTER * badness(other) + 1e-9:
            raise InputError(f"another reading of the angles fits far better: {remedy}")


def _tested(sights: _Sights, rotation: Floats, spread: Floats, has_sigmas: bool) -> Snooping:
    residuals, design = sights.linearised(rotation)
    residuals, design = residuals / spread, design / spread[:, :, None]
    cofactor = np.eye(2) - design @ np.linalg.inv(gram(design, design).sum(axis=0)) @ transposed(design)
    everything = np.ones(len(spread), bool)
    floor = float((1e-10 / np.median(spread)) ** 2)
    return Snooping(residuals, cofactor, everything, float((residuals**2).sum()), residuals.size - 3, has_sigmas, floor)


def _turn_covariance(sights: _Sights, rotation: Floats, root_weight: Floats, spread: Floats) -> Floats:
    """The readings' errors carried through the estimator, which holds though distance is not their true weight."""
    design = sights.linearised(rotation)[1] * root_weight[:, :, None]
    estimator = np.linalg.pinv(design.reshape(-1, 3)) * (root_weight * spread).ravel()
    return estimator @ estimator.T


def _angles_of(rotation: Floats) -> tuple[tuple[float, float, float], Floats]:
    """Λ, Φ, Σ, and their change for a small turn in the instrument's frame."""
    up = rotation[2]
    longitude, latitude = np.arctan2(up[1], up[0]), np.arctan2(up[2], np.hypot(up[0], up[1]))
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    orientation = np.arctan2(rotation[0] @ east, rotation[0] @ np.cross(east, up))
    axes = np.column_stack([-rotation[:, 2], rotation @ east, [0.0, 0.0, -1.0]])
    return (longitude, latitude, orientation), np.linalg.pinv(axes)


def _warnings(blunders: list[str], misfit: float, deflection: float, angles: str) -> list[str]:
    found = []
    if blunders:
        found.append(
            f"{blunders[0]} does not fit the other targets: check its coordinates and its readings, or exclude it"
        )
    if misfit > _POOR_FIT:
        remedy = f"check the station, the names, and that the angles are in {angles}"
        found.append(f"the sights miss by {np.degrees(misfit):.2g}° RMS; {remedy}")
    elif deflection > _LARGEST_DEFLECTION:
        remedy = "check the levelling and the instrument and target heights"
        found.append(f"a deflection of {deflection / ARCSECOND:.0f}″ is beyond any on Earth; {remedy}")
    return found
