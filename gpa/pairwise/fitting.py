"""`gpa.fit`: the transform between two sets of corresponding points."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from gpa.errors import InputError, choice, listing
from gpa.geometry.arrays import Bools, Floats, as_floats, as_points, lengths, times
from gpa.geometry.models import MODEL_NAMES, model_named
from gpa.geometry.models.model import HEADING, STRETCHES
from gpa.geometry.transform import Transform
from gpa.geometry.weights import covariances
from gpa.pairwise.affine import PZ_STARTS
from gpa.pairwise.blame import Blame, blame, without
from gpa.pairwise.correlated import PointWeights
from gpa.pairwise.outliers import is_plane_survey, screened, tested_without
from gpa.pairwise.parameters import Parameters, cayley, parameters, proj_string
from gpa.pairwise.quadratic import Family
from gpa.pairwise.snooping import SIGNIFICANCE, Snooping
from gpa.pairwise.solve import AFFINE_METHODS, HELMERT_METHODS, LEAST_SQUARES, Pair, Solved, method_that_runs, solve

FIT_MODELS = ("orthogonal", *MODEL_NAMES)


class Fit:
    """target ≈ transform.apply(source). Blunder tests and precision are computed when first asked for."""

    def __init__(
        self,
        pair: Pair,
        model: str,
        method: str,
        start: str,
        names: list[str] | None,
        has_sigmas: bool,
        reject: bool,
        idle: Sequence[str] = (),
    ) -> None:
        """`idle` says which arguments had no effect."""
        self._idle = idle
        self._pair, self._names, self._has_sigmas = pair, names, has_sigmas
        self._solve = partial(solve, method=method, start=start)
        self._solved = self._solve(pair)
        self.kept: Bools = self._tests.kept if reject else np.ones(len(pair.source), bool)
        if not self.kept.all():
            self._solved = self._solve(pair.only(self.kept))
        self.model, self.method = model, method
        self.transform: Transform = self._solved.transform
        self.matrix: Floats = self.transform.matrix
        self.rotation: Floats = self._solved.solution.rotation
        self.scales: Floats = self._solved.solution.scales
        self.translation: Floats = self.transform.translation
        self.converged: bool = bool(self._solved.solution.converged)
        self.sum_of_squares: float = self._solved.sum_of_squares
        # The model's full count of unknowns, as in Zeng's eq. 44, even where collinear points leave one free.
        self.redundancy: int = max(self._solved.pair.source.size - self._solved.unknowns, 0)
        self.sigma0: float | None = float(np.sqrt(self.sum_of_squares / self.redundancy)) if self.redundancy else None

    def __repr__(self) -> str:
        return f"<gpa.Fit: {self.model} by {self.method}, {len(self.kept)} points, sigma0={self.sigma0}>"

    @cached_property
    def names(self) -> list[str]:
        return self._names or [str(row) for row in range(len(self._pair.source))]

    @cached_property
    def residuals(self) -> Floats:
        """(n, k): target − transform.apply(source)."""
        return self._solved.residuals(self._pair)

    @property
    def determined(self) -> bool:
        """False where collinear points leave a turn free; `warnings` says which."""
        return not self._solved.free_turns

    @property
    def proj(self) -> str | None:
        return proj_string(self._solved)

    @property
    def cayley(self) -> Floats | None:
        """The rotation as (I − Ξ)⁻¹ (I + Ξ): a, b and c of Ξ in space, c alone in the plane. None at half a turn."""
        return cayley(self._solved)

    def parameters(self, convention: str = "position_vector", *, about_centroid: bool = False) -> Parameters:
        """With `about_centroid`, the Molodensky-Badekas form."""
        variance = self.sigma0**2 if self.sigma0 is not None else 1.0 if self._has_sigmas else np.nan
        return parameters(self._solved, variance, convention, about_centroid=about_centroid)

    def _optimum(self, pair: Pair) -> Solved:
        """A method that misses the optimum would make good points look bad."""
        return self._solve(pair, method=LEAST_SQUARES) if pair.family.model.has(STRETCHES) else self._solve(pair)

    @cached_property
    def _snooped(self) -> Snooping:
        return screened(self._pair, self._optimum(self._pair), self._optimum, self._has_sigmas, SIGNIFICANCE)

    @cached_property
    def _blame(self) -> Blame:
        return blame(self._pair, self._snooped, self._optimum)

    @cached_property
    def _tests(self) -> Snooping:
        """Against a fit without the points that are blamed, unless it needs them."""
        pair, kept = self._pair, without(self._blame.wrong, len(self._pair.source))
        if np.array_equal(kept, ~self._snooped.failed):
            return self._snooped
        return tested_without(pair, kept, self._optimum, self._snooped, self._solved.free_turns) or self._snooped

    @property
    def statistics(self) -> Floats:
        """Each point's distance from where the other good points put it, in standard deviations."""
        return self._tests.statistic

    @property
    def blunders(self) -> list[str]:
        """The points that fail the test, the worst first."""
        return [self.names[row] for row in sorted(self._blame.wrong, key=lambda row: -self.statistics[row])]

    @property
    def suspects(self) -> list[str]:
        """Points among which there is a blunder, where the fit cannot tell which it is."""
        return [self.names[row] for row in self._blame.suspects]

    @property
    def warnings(self) -> list[str]:
        found = [*self._solved.warnings, *self._idle]
        if not self.converged:
            found.append(f"the method {self.method} did not converge")
        if is_plane_survey(self._pair) and len(self.kept) > 1:
            found.append("every z is the same, and counts as a measurement, so σ0 is too small; drop the z column")
        if not self.redundancy:
            found.append("the fit has no redundancy, so nothing checks it")
        if self.blunders:
            failed = np.array(self._blame.wrong)
            unwhiten = np.linalg.cholesky(self._pair.covariance(self.transform.linear)[failed])
            sizes = lengths(times(unwhiten, self._tests.error(failed)))
            if self._pair.correlated:
                sizes /= self._pair.correlated.surprises(self._tests.kept).diagonal()[failed]
            size = dict(zip((self.names[row] for row in failed), sizes, strict=True))
            names = listing(f"{name} (off by {size[name]:.3g})" for name in self.blunders)
            found.append(f"probable blunders, {'still in the fit' if self.kept.all() else 'left out'}: {names}")
        return [*found, *self._blame.warnings(self.names)]


def fewest_points(model: str) -> int:
    """That determine anything but a shift, or all that there is to determine."""
    return 1 if model == "orthogonal" else min(model_named(model).points_needed, 2)


def fit(
    source: ArrayLike,
    target: ArrayLike,
    model: str = "similarity",
    *,
    method: str | None = None,
    weight: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    source_sigma: ArrayLike | None = None,
    source_covariance: ArrayLike | None = None,
    scale_axes: str = "target",
    start: str | None = None,
    blunders: str = "keep",
    names: Iterable[object] | None = None,
) -> Fit:
    """Fit target ≈ A source + t to (n, k) points, k ≥ 2.

    model: `orthogonal` (a rotation about the origin), or any model of a network, such as `rigid`.
    method: `svd` (default), `eigen` or `least-squares`; for `affine`, `least-squares` (default), `abc`, `abc-printed`,
        `pz` or `spaeth`. The result's `method` is the one that ran.
    weight, sigma, covariance: the target's precision, as for Ties. source_sigma, source_covariance: the source's.
        The weight may also be an (n, n) matrix, for points whose errors are correlated.
    scale_axes: `target` for A = diag(s) R, `source` for A = R diag(s).
    start: PZ's first scales: `unit`, `albertz-kreiling`, `abc-first-pass` (default) or `abc`.
    blunders: `keep` only flags them; `reject` fits without them.
    """
    source, target = as_points(source, "the source", None), as_points(target, "the target", None)
    if source.shape != target.shape:
        raise InputError(
            f"the source has shape {source.shape} and the target {target.shape}; give the same points in both"
        )
    choice("model", model, FIT_MODELS)
    if len(source) < fewest_points(model):
        fault = f"too few points for the {model} model ({len(source)})"
        raise InputError(f"{fault}; give at least {model_named(model).points_needed if model in MODEL_NAMES else 2}")
    methods = AFFINE_METHODS if model == "affine" else HELMERT_METHODS
    wanted = choice(f"the method for the {model} model", method or methods[0], methods)
    pz_start = choice("start", start or "abc-first-pass", PZ_STARTS)
    choice("blunders", blunders, ("keep", "reject"))
    labels = None if names is None else [str(name) for name in names]
    if labels is not None and len(labels) != len(source):
        raise InputError(f"{len(labels)} names for {len(source)} points; give one name a point")

    source_errors = covariances(
        source, "the source", sigma=source_sigma, covariance=source_covariance, exact_allowed=True
    )
    has_source_errors = source_errors is not None and bool(source_errors.any())
    correlated = None
    if weight is not None and (matrix := as_floats(weight, "the weights")).ndim == 2:
        correlated, weight = PointWeights.of(matrix, len(source)), None
    target_errors = covariances(
        target, "the target", weight=weight, sigma=sigma, covariance=covariance, exact_allowed=has_source_errors
    )
    source_axes = choice("scale_axes", scale_axes, ("target", "source")) == "source"
    family = Family(model_named("rigid" if model == "orthogonal" else model), source.shape[1], source_axes)
    source_errors = source_errors if has_source_errors else None
    pair = Pair(source, target, source_errors, target_errors, family, model != "orthogonal", correlated)
    if correlated and (has_source_errors or (target_errors is not None and (target_errors != target_errors[0]).any())):
        raise InputError(
            "a weight matrix takes one sigma or covariance for all the target's points, and none of the source's"
        )
    ran = method_that_runs(pair, wanted)
    idle = list(_without_effect(pair, method, ran, start))
    has_sigmas = has_source_errors or sigma is not None or covariance is not None
    try:
        return Fit(pair, model, ran, pz_start, labels, has_sigmas, blunders == "reject", idle)
    except np.linalg.LinAlgError:
        raise InputError(
            "a point has no error in either system along some direction; give it a positive sigma"
        ) from None


def _without_effect(pair: Pair, method: str | None, ran: str, start: str | None) -> Iterator[str]:
    model = pair.family.model
    if method not in (None, ran):
        cause = "takes one weight a point, on the target alone" if model.has(HEADING) else "finds a rotation"
        yield f"the method {method} had no effect, since it {cause}; {ran} ran"
    if start is not None and ran != "pz":
        yield "start had no effect: it is for the method pz"
    if pair.family.source_axes and not model.has(STRETCHES):
        yield "scale_axes had no effect: it is for the affine model"
