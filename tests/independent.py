"""Small simulated jobs, and every figure of their adjustment from dense NumPy and SciPy.

Nothing here uses gpa or its results. The solution starts from the simulation's truth, and each observation is judged
by solving again without it.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import optimize, stats
from scipy.linalg import block_diag, null_space
from scipy.spatial.transform import Rotation

from tests.helpers import UTM, config, moved, pose, write_rows

COVARIANCE_COLUMNS = {"cxx": (0, 0), "cxy": (0, 1), "cxz": (0, 2), "cyy": (1, 1), "cyz": (1, 2), "czz": (2, 2)}
RIGID = ["tx", "ty", "tz", "rx", "ry", "rz"]
PARAMETERS = {
    "levelled": ["tx", "ty", "tz", "rz"],
    "rigid": RIGID,
    "similarity": [*RIGID, "scale"],
    "affine": [*RIGID, "sx", "sy", "sz"],
}
# gpa takes the noncentral χ² for normal, which puts a detectable bias this close to the exact one.
BIAS_TOLERANCE = 0.005


@dataclass(frozen=True)
class Design:
    seed: int
    model: str = "rigid"
    control: bool = True
    sigmas: bool = True
    noise: float = 1.0  # in the stated sigmas
    planted: tuple = ()  # blunders, as (scan, point); no scan means control
    blunders: str = "reject"
    datum: str = "reference"
    significance: float = 0.01
    false_origin: tuple = (0, 0, 0)  # added to every sighting in the table


JOBS = {
    "rigid": Design(1, planted=(("S2", "P03"), (None, "P04"))),
    "similarity, worse than its sigmas": Design(2, "similarity", noise=1.7, planted=(("S4", "P01"),)),
    "affine, better than its sigmas": Design(3, "affine", noise=0.6, significance=0.05),
    "free, unit weights, blunder kept": Design(
        4, control=False, sigmas=False, planted=(("S3", "P02"),), blunders="keep"
    ),
    "levelled, minimum trace": Design(5, "levelled", control=False, datum="minimum-trace"),
    "far from the scans' origins": Design(6, false_origin=(1000, 2000, 100)),
}
SCANS = ["S1", "S2", "S3", "S4", "S5"]
# By point, how many scans see it. One is seen once, and one once but with a known height.
SEEN = {f"P{number:02}": count for number, count in enumerate([5, 5, 5, 5, 5, 4, 4, 4, 3, 4, 3, 4, 2, 3, 4, 1, 1])}
CONTROL = {
    "P00": ("fixed", "xyz"),
    "P01": ("weighted", "xyz"),
    "P02": ("weighted", "xyz"),
    "P04": ("weighted", "xyz"),
    "P05": ("weighted", "xy"),
    "P06": ("weighted", "z"),
    "P07": ("fixed", "z"),
    "P14": ("weighted", "xyz"),
    "P16": ("weighted", "z"),
}
CHECK = {"P08": "xyz", "P09": "xyz", "P10": "xy", "P11": "xyz", "P12": "xy"}


@dataclass(frozen=True, eq=False)
class Observation:
    scan: str | None  # None for control
    point: str
    xyz: np.ndarray  # NaN where unknown
    covariance: np.ndarray  # zero for fixed control

    @property
    def key(self):
        return self.scan, self.point

    @cached_property
    def known(self):
        return ~np.isnan(self.xyz)

    @cached_property
    def noise(self):
        """The covariance of the known axes."""
        return self.covariance[np.ix_(self.known, self.known)]

    @cached_property
    def fixed(self):
        return not self.covariance.any()

    @cached_property
    def whiten(self):
        return np.linalg.inv(np.linalg.cholesky(self.noise))

    def padded(self, values):
        full = np.full(3, np.nan)
        full[self.known] = values
        return full


class Survey:
    """The truth, and what was observed of it. World coordinates are less `origin`."""

    def __init__(self, design):
        self.design, self.random = design, np.random.default_rng(design.seed)
        self.origin = UTM if design.control else np.zeros(3)
        self.poses = {scan: self._pose() for scan in SCANS}
        if not design.control:
            self.poses["S1"] = np.eye(4)
        self.points = {point: self.random.uniform([-25, -15, -3], [25, 15, 9]) for point in SEEN}
        self.observations = [
            self._observed(scan, point)
            for point, count in SEEN.items()
            for scan in self.random.permutation(SCANS)[:count].tolist()
        ]
        self.check = []
        if design.control:
            self.observations += [self._observed(None, point, *how) for point, how in CONTROL.items()]
            self.check = [self._observed(None, point, "weighted", axes) for point, axes in CHECK.items()]

    def _pose(self):
        model, random = self.design.model, self.random
        tilt = 0 if model == "levelled" else 35
        scales = random.uniform(0.5, 2, {"similarity": 1, "affine": 3}.get(model, 0))
        angles, station = random.uniform(-1, 1, (2, 3)) * [[tilt, tilt, 180], [20, 12, 2]]
        return pose(angles, station, scales if len(scales) else 1.0)

    def _observed(self, scan, point, kind="weighted", axes="xyz"):
        design, random = self.design, self.random
        root = Rotation.random(random_state=random).as_matrix() * random.uniform([1, 2, 3], [2, 3, 5]) / 1000
        root = root * (kind != "fixed") if design.sigmas else 0.002 * np.eye(3)
        xyz = self.points[point] if scan is None else moved(np.linalg.inv(self.poses[scan]), self.points[point])
        xyz = xyz + design.noise * root @ random.normal(size=3)
        if (scan, point) in design.planted:
            xyz += random.uniform(0.04, 0.09, 3) * [1, -1, 1]
        xyz = np.where([axis in axes for axis in "xyz"], xyz.round(5), np.nan)
        return Observation(scan, point, xyz, root @ root.T if design.sigmas else np.eye(3))

    def write(self, folder):
        """The tables, and the config that names them."""
        design, columns = self.design, COVARIANCE_COLUMNS if self.design.sigmas else {}
        header = ",".join(["point", *"xyz", *columns])

        def cells(each, origin):
            xyz = ["" if np.isnan(value) else f"{value:.5f}" for value in each.xyz + origin]
            return [each.point, *xyz, *(each.covariance[index] for index in columns.values())]

        ties = [[each.scan, *cells(each, design.false_origin)] for each in self.observations if each.scan]
        keys = {"ties": write_rows(folder / "ties.csv", f"scan,{header}", ties).name}
        if design.control:
            given = [cells(each, self.origin) for each in self.observations + self.check if not each.scan]
            keys |= {"control": write_rows(folder / "control.csv", header, given).name, "check": list(CHECK)}
        else:
            keys |= {"reference": "S1", "datum": design.datum}
        return config(folder, model=design.model, blunders=design.blunders, significance=design.significance, **keys)


@dataclass
class Solution:
    step: np.ndarray
    cofactor: np.ndarray
    sum_of_squares: float
    redundancy: int


@dataclass
class Judged:
    """One observation against all the others. Vectors are in its own frame, and NaN on an unknown axis."""

    scan: str | None
    point: str
    kept: bool
    to_world: np.ndarray
    residual: np.ndarray
    redundancy: float
    rank: int
    error: np.ndarray | None  # None where the others do not determine it
    error_cofactor: np.ndarray | None
    statistic: float
    critical: float
    noncentrality: float  # at which the test fails four times in five, times the variance factor

    @property
    def offset(self):
        """The residual in the world."""
        return self.residual if self.scan is None else self.to_world @ self.residual

    @property
    def misfit(self):
        """How far it lies, in the world, from where the others put it."""
        return None if self.error is None else length(self.to_world @ np.nan_to_num(self.error))

    def detectable_bias(self, in_world=False):
        if not self.kept:
            return np.nan
        if self.error is None:
            return np.inf
        linear = (self.to_world if in_world else np.eye(3))[:, ~np.isnan(self.error)]
        return np.sqrt(self.noncentrality * np.linalg.eigvalsh(linear @ self.error_cofactor @ linear.T).max())

    @property
    def status(self):
        if not self.kept:
            return "rejected"
        if self.statistic > self.critical:
            return "suspect"
        return "unchecked" if self.rank == 0 else "partly checked" if self.error is None else "ok"


def length(vector):
    return float(np.sqrt(np.nansum(np.square(vector))))


def rms_length(vectors):
    return float(np.sqrt(np.mean([length(vector) ** 2 for vector in vectors])))


@cache
def noncentrality(rank, level):
    limit = stats.chi2.isf(level, rank)
    return optimize.brentq(lambda shift: stats.ncx2.sf(limit, rank, shift) - 0.8, 1, 200)


class Adjustment:
    """Gauss-Newton on the objective of docs/conventions.md. The unknowns are steps of the scans, then of the points."""

    def __init__(self, survey):
        self.survey, self.design, self.observations = survey, survey.design, survey.observations
        self.parameters = PARAMETERS[self.design.model]
        rejected = self.design.planted if self.design.blunders == "reject" else ()
        self.kept = [each for each in self.observations if each.key not in rejected]
        ends = np.cumsum([len(self.parameters)] * len(SCANS) + [3] * len(SEEN))
        self.size = ends[-1]
        self.columns = dict(zip([*SCANS, *SEEN], np.split(np.arange(self.size), ends[:-1]), strict=True))
        self.poses, self.points = dict(survey.poses), dict(survey.points)
        for _ in range(6):
            self._linearise()
            step = self._solved(self.kept).step
            self.poses = {scan: self._stepped(self.poses[scan], step[self.columns[scan]]) for scan in SCANS}
            self.points = {point: xyz + step[self.columns[point]] for point, xyz in self.points.items()}
        self._linearise()
        self.solution = self._solved(self.kept)
        assert np.abs(self.solution.step).max() < 1e-9
        self.sum_of_squares, self.redundancy = self.solution.sum_of_squares, self.solution.redundancy
        self.sigma0 = np.sqrt(self.sum_of_squares / self.redundancy)

    def _stepped(self, matrix, step):
        by_name = dict(zip(self.parameters, step, strict=True))
        shift, turn, logs = (np.array([by_name.get(kind + axis, 0.0) for axis in "xyz"]) for kind in "trs")
        stepped = matrix.copy()
        stepped[:3, :3] = Rotation.from_rotvec(turn).as_matrix() @ matrix[:3, :3]
        stepped[:3, :3] *= np.exp(logs + by_name.get("scale", 0.0))
        stepped[:3, 3] += shift
        return stepped

    def _linearise(self):
        """For each observation, observed minus computed, and how the computed value moves with the unknowns."""
        inverse = {scan: np.linalg.inv(matrix) for scan, matrix in self.poses.items()} | {None: np.eye(4)}
        slopes = {
            scan: [
                (np.linalg.inv(self._stepped(matrix, step)) - np.linalg.inv(self._stepped(matrix, -step))) / 2e-5
                for step in 1e-5 * np.eye(len(self.parameters))
            ]
            for scan, matrix in self.poses.items()
        }
        self.residuals, self.rows = {}, {}
        for each in self.observations:
            point, rows = self.points[each.point], np.zeros((3, self.size))
            rows[:, self.columns[each.point]] = inverse[each.scan][:3, :3]
            if each.scan:
                rows[:, self.columns[each.scan]] = np.transpose([moved(slope, point) for slope in slopes[each.scan]])
            self.residuals[each] = (each.xyz - moved(inverse[each.scan], point))[each.known]
            self.rows[each] = rows[each.known]

    def _whitened(self, observations):
        weighted = [each for each in observations if not each.fixed]
        return (
            np.vstack([each.whiten @ self.rows[each] for each in weighted]),
            np.concatenate([each.whiten @ self.residuals[each] for each in weighted]),
        )

    def _solved(self, observations):
        """Linear least squares from some of the observations."""
        free = np.ones(self.size, bool)
        free[self.columns["S1"]] = self.design.control
        for each in observations:
            if each.fixed:
                free[self.columns[each.point][each.known]] = False
        design, residuals = self._whitened(observations)
        values, vectors = np.linalg.eigh(design[:, free].T @ design[:, free])
        determined = values > 1e-11 * values.max()
        cofactor = np.zeros((self.size, self.size))
        cofactor[np.ix_(free, free)] = vectors[:, determined] / values[determined] @ vectors[:, determined].T
        step = cofactor @ design.T @ residuals
        # Fixed control holds its point at the given place, which the truth misses by the table's rounding.
        for each in observations:
            if each.fixed:
                shift = self.rows[each].T @ self.residuals[each]
                step += shift - cofactor @ design.T @ design @ shift
        squares = float(np.sum((residuals - design @ step) ** 2))
        return Solution(step, cofactor, squares, int(len(residuals) - determined.sum()))

    @cached_property
    def covariance(self):
        cofactor = self.solution.cofactor
        if self.design.datum == "minimum-trace":
            design, _ = self._whitened(self.kept)
            inner = null_space(design, rcond=1e-8)
            inner[: self.columns["P00"][0]] = 0
            bordered = block_diag(design.T @ design, np.zeros((inner.shape[1],) * 2))
            bordered[: self.size, self.size :], bordered[self.size :, : self.size] = inner, inner.T
            cofactor = np.linalg.inv(bordered)[: self.size, : self.size]
        return self.sigma0**2 * cofactor

    def covariance_of(self, name):
        return self.covariance[np.ix_(self.columns[name], self.columns[name])]

    def matrix(self, scan):
        shifts = pose([0, 0, 0], self.survey.origin), pose([0, 0, 0], np.negative(self.design.false_origin))
        return shifts[0] @ self.poses[scan] @ shifts[1]

    def _station_in(self, scan):
        """The scan's origin or, where that is far away, the median of its sightings."""
        if not any(self.design.false_origin):
            return np.zeros(3)
        return np.median([each.xyz for each in self.observations if each.scan == scan], axis=0)

    def station(self, scan):
        return moved(self.poses[scan], self._station_in(scan)) + self.survey.origin

    def _covariance_at(self, scan, place):
        """Of a scan's parameters, with its shift taken at a place in its frame."""
        matrix, change = self.poses[scan], np.eye(len(self.parameters))
        for column, step in enumerate(1e-5 * np.eye(len(change))):
            change[:3, column] = moved(self._stepped(matrix, step) - self._stepped(matrix, -step), place) / 2e-5
        return change @ self.covariance_of(scan) @ change.T

    def matrix_covariance(self, scan):
        return self._covariance_at(scan, np.negative(self.design.false_origin))

    def station_covariance(self, scan):
        return self._covariance_at(scan, self._station_in(scan))

    def xyz(self, point):
        return self.points[point] + self.survey.origin

    def confidence_factor(self, dimensions):
        return np.sqrt(dimensions * stats.f.ppf(0.95, dimensions, self.redundancy))

    def semi_axes(self, point):
        """Of the 95% ellipsoid, the longest first."""
        return self.confidence_factor(3) * np.sqrt(np.linalg.svd(self.covariance_of(point), compute_uv=False))

    @property
    def bounds(self):
        """Of σ0 in the global test."""
        return np.sqrt(stats.chi2.ppf([0.025, 0.975], self.redundancy) / self.redundancy)

    def _sigmas_hold(self, solution):
        return self.design.sigmas and solution.sum_of_squares <= stats.chi2.ppf(0.975, solution.redundancy)

    def _residual_cofactor(self, each):
        """Of a kept observation's whitened residual."""
        rows = each.whiten @ self.rows[each]
        return np.eye(len(rows)) - rows @ self.solution.cofactor @ rows.T

    @cached_property
    def judged(self):
        """By (scan, point)."""
        pairs = {}
        for each in self.observations:
            if each in self.kept:
                pairs[each] = self.solution, self._solved([other for other in self.kept if other is not each])
            else:
                pairs[each] = self._solved([*self.kept, each]), self.solution
        tests = sum(together.redundancy > others.redundancy for together, others in pairs.values())
        level = 1 - (1 - self.design.significance) ** (1 / tests)
        return {each.key: self._judged(each, *pair, level) for each, pair in pairs.items()}

    def _judged(self, each, together, others, level):
        kept, rows, rank = each in self.kept, self.rows[each], together.redundancy - others.redundancy
        gain, determined = together.sum_of_squares - others.sum_of_squares, rank == len(rows)
        if rank == 0:
            statistic, critical = 0.0, np.inf
        elif self._sigmas_hold(others):
            statistic, critical = np.sqrt(gain / rank), np.sqrt(stats.chi2.isf(level, rank) / rank)
        else:
            statistic = np.sqrt(gain / rank / (others.sum_of_squares / others.redundancy))
            critical = np.sqrt(stats.f.isf(level, rank, others.redundancy))
        variance = 1.0 if self._sigmas_hold(self.solution) else self.sigma0**2
        return Judged(
            each.scan,
            each.point,
            kept,
            to_world=self.poses[each.scan][:3, :3] if each.scan else np.eye(3),
            residual=each.padded(self.residuals[each]),
            redundancy=np.trace(self._residual_cofactor(each)) if kept and not each.fixed else 0.0,
            rank=rank,
            error=each.padded(self.residuals[each] - rows @ others.step) if determined else None,
            error_cofactor=each.noise + rows @ others.cofactor @ rows.T if determined else None,
            statistic=statistic,
            critical=critical,
            noncentrality=variance * noncentrality(rank, level) if rank else np.nan,
        )

    @property
    def sightings(self):
        return [each for each in self.judged.values() if each.scan]

    @property
    def control(self):
        return [each for each in self.judged.values() if not each.scan]

    @property
    def rejected(self):
        return [each for each in self.judged.values() if not each.kept]

    @cached_property
    def shared(self):
        """The kept observations of points that something else fixes too."""
        points = [each.point for each in self.kept]
        return [each for each in self.judged.values() if each.kept and points.count(each.point) > 1]

    def rms(self, *scans):
        return rms_length([each.offset for each in self.shared if each.scan in scans])

    def offsets_at(self, point):
        """The world residuals of a point's kept sightings, by scan."""
        return {each.scan: each.offset for each in self.sightings if each.kept and each.point == point}

    def scatter(self, point):
        return np.mean([np.outer(offset, offset) for offset in self.offsets_at(point).values()], axis=0)

    def role(self, point):
        if (None, point) in self.judged:
            return "control" if self.judged[None, point].kept else "rejected control"
        return "check" if point in self.check else "tie"

    @cached_property
    def links(self):
        """For each two scans, the differences between their positions for the points that they share."""
        placed = {each.key: moved(self.poses[each.scan], each.xyz) for each in self.kept if each.scan}
        return {
            (first, second): [
                placed[first, point] - placed[second, point]
                for point in SEEN
                if (first, point) in placed and (second, point) in placed
            ]
            for first, second in combinations(SCANS, 2)
        }

    @cached_property
    def check(self):
        return {each.point: each.xyz - self.points[each.point] for each in self.survey.check}

    @property
    def check_rmse(self):
        return np.sqrt(np.nanmean(np.square(list(self.check.values())), axis=0))

    @property
    def variance_components(self):
        components = {}
        for name, is_control in (("ties", False), ("control", True)):
            if group := [each for each in self.kept if (each.scan is None) == is_control]:
                share = sum(self.judged[each.key].redundancy for each in group)
                squares = np.sum(self._whitened(group)[1] ** 2)
                components[name] = {"sigma0": np.sqrt(squares / share), "redundancy": share}
        return components

    @property
    def standardised_residuals(self):
        """Each checked component of each kept residual, over its own standard deviation.

        Correlated axes have no components of their own, so these are gpa's: those of the lower Cholesky factor of the
        observation's covariance. For control, that includes the covariance of the mean of its sightings.
        """
        values = []
        for each in self.kept:
            if each.scan:
                vector, cofactor = each.whiten @ self.residuals[each], self._residual_cofactor(each)
            else:
                own = [other for other in self.observations if other.scan and other.point == each.point]
                rows, judged = self._whitened(own)[0][:, self.columns[each.point]], self.judged[each.key]
                root = np.linalg.cholesky(each.noise + np.linalg.inv(rows.T @ rows)[np.ix_(each.known, each.known)])
                weighted = root.T @ np.linalg.inv(judged.error_cofactor)
                vector, cofactor = weighted @ judged.error[each.known], weighted @ root
            checked = np.diag(cofactor) > 1e-3
            values += list(vector[checked] / np.sqrt(np.diag(cofactor)[checked]) / self.sigma0)
        return np.array(values)


@cache
def adjusted(job):
    return Adjustment(Survey(JOBS[job]))
