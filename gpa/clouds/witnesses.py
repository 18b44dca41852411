"""What speaks for and against putting two scans, or two groups, together in one way."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from operator import add

import numpy as np

from gpa.clouds.guesses import separation
from gpa.clouds.pairs import SAME, tightened
from gpa.clouds.scans import Scans, components
from gpa.clouds.score import CONFLICT, Agreement, agreement
from gpa.geometry.arrays import Floats

# Scores are in the units of `score.py`. Three planes of a hundred samples score 30, and that is a mere corner.
LEAST_SCORE = 30.0
# About half of what two whole views of one room score. Where a building repeats, a twin scores this too.
STRONG = 150.0
WHOLE_VIEW = 2 * STRONG
# Another place is as good as the best if it has this share of its weight.
AS_GOOD = 0.5
# A right pair may have this many times the flaws that are usual in its job, and then about one chair's worth more.
_USUAL_FLAWS, _ONE_THING = 3.0, 4.0
_FLAWED = 0.25  # the cleanness of a pair with three such things too many
_FEWEST_FLAWS = 0.001  # of the support; edges alone give this
# Nobody sets up twice on one spot without a reason, but a scan that is laid on its twin seems to. This
# prior ranks such a fit lower, but cannot decide against it alone.
_TWICE_ON_A_SPOT = 0.6
_BRIEFLY = ((2.0, 150), (1.5, 200))


@dataclass(frozen=True)
class Merit:
    """Of one pair of scans, or the sum over several."""

    score: float
    support: float
    flaws: float  # conflict and offset
    one_sided: float
    two_sided: float
    shares_a_spot: bool
    pairs: int = 1

    def __add__(self, other: "Merit") -> "Merit":
        parts = map(add, astuple(self), astuple(other))
        return replace(Merit(*parts), shares_a_spot=self.shares_a_spot or other.shares_a_spot)


@dataclass(frozen=True, eq=False)
class Fit:
    first: int
    second: int
    first_from_second: Floats
    merit: Merit
    prior: float = 1.0  # what the starting poses, the order of the scans and their levelling make of it
    holds: bool = True  # one that slides joins nothing, but it can be another's rival
    is_as_posed: bool = False

    @property
    def score(self) -> float:
        return self.merit.score

    def follows_the_same_poses(self, other: "Fit") -> bool:
        """Then the two differ by the drift between their scans, and are no rivals."""
        return self.is_as_posed and other.is_as_posed and {self.first, self.second} != {other.first, other.second}

    def onto(self, scan: int) -> "Fit":
        """The same fit, as a place for this scan."""
        if scan == self.second:
            return self
        inverse = np.linalg.inv(self.first_from_second)
        return replace(self, first=self.second, second=self.first, first_from_second=inverse)


@dataclass(frozen=True)
class Case:
    """For one fit, with all its witnesses."""

    fit: Fit
    score: float
    prior: float
    cleanness: float  # 1 if it has no more flaws than a right pose has in this job
    excused: float  # of the score, what a right pose loses by its flaws in this job
    shares_a_spot: bool

    @property
    def is_good(self) -> bool:
        """Starting poses are evidence of their own, so they need only not be refuted."""
        return not self.is_refuted if self.fit.is_as_posed else self.score >= LEAST_SCORE

    @property
    def is_refuted(self) -> bool:
        return self.score + self.excused < 0

    @property
    def can_join(self) -> bool:
        """A view through one door fits another door with up to half of a strong score, so it needs a hint as well."""
        return self.fit.holds and (self.fit.is_as_posed or self.score * self.fit.prior >= STRONG / 2)

    @property
    def is_slight(self) -> bool:
        """No rival to a strong fit: some corner of most scans fits somewhere as well as this."""
        return not self.fit.is_as_posed and (not self.fit.holds or self.fit.score < STRONG / 2)

    @property
    def is_flawed(self) -> bool:
        return self.cleanness < _FLAWED

    @property
    def is_suspect(self) -> bool:
        return self.shares_a_spot or self.is_flawed

    @property
    def weight(self) -> float:
        """Between strong fits it is the flaws that decide, since a twin overlaps more than the true neighbour."""
        return self.prior * (min(self.score, STRONG) + max(self.score - STRONG, 0.0) * self.cleanness**2)


class Witnesses:
    """Merits of pairs at the poses that joins imply. Most are asked for again, so they are kept."""

    def __init__(self, scans: Scans) -> None:
        self.scans, self._known = scans, dict[tuple[int, int], list[tuple[Floats, Merit]]]()
        self.usual_flaws, self._stay = _FEWEST_FLAWS, np.arange(len(scans))

    def share_a_spot(self, first: int, second: int, first_from_second: Floats) -> bool:
        one, other = self.scans.sketches[first], self.scans.sketches[second]
        return self._stay[first] != self._stay[second] and one.shares_a_spot(other, first_from_second)

    def learn_from_poses(self, pairs: Sequence[tuple[int, int]], first_from_second: Iterable[Floats]) -> None:
        """Scans that follow each other on nearly one spot have their reason in a small room, or if it is a habit."""
        stays = [
            pair
            for pair, each in zip(pairs, first_from_second, strict=True)
            if self.scans.steps_apart[pair] == 1 and self.share_a_spot(*pair, each)
        ]
        stays = [pair for pair in stays if len(stays) > 1 or self.scans.sketches[pair[0]].is_in_a_small_room]
        self._stay = components(len(self.scans), *np.reshape(stays, (-1, 2)).T.astype(np.intp))

    def remember(self, first: int, second: int, first_from_second: Floats, found: Agreement) -> Merit:
        shares_a_spot = self.share_a_spot(first, second, first_from_second)
        score = min(float(found.score), STRONG if shares_a_spot else np.inf)
        parts = found.support, found.conflict + found.offset, found.one_sided, found.two_sided
        support, flaws, one_sided, two_sided = map(float, parts)
        merit = Merit(score, support, flaws, one_sided, two_sided, shares_a_spot)
        self._known.setdefault((first, second), []).append((first_from_second, merit))
        return merit

    def learn_from(self, fits: Iterable[Fit]) -> None:
        """How much has moved on this site, or is distorted, by each scan's cleanest fit among its best.

        A scan whose right fit is not known yet has only wrong ones, so the median would be too high.
        """
        strong = sorted((fit for fit in fits if fit.score >= STRONG), key=lambda fit: -fit.score)
        sketches = self.scans.sketches  # two scans without range images can show no conflict
        strong = [fit for fit in strong if sketches[fit.first].images or sketches[fit.second].images] or strong
        best, least = dict[int, float](), dict[int, float]()
        for fit in strong:
            for scan in (fit.first, fit.second):
                if fit.score > best.setdefault(scan, fit.score) / 2:
                    least[scan] = min(least.get(scan, np.inf), fit.merit.flaws / fit.merit.support)
        self.usual_flaws = max(float(np.quantile(list(least.values()) or [0.0], 1 / 3, method="lower")), _FEWEST_FLAWS)

    def case(self, fit: Fit, witnessed: Iterable[Merit] = ()) -> Case:
        merit = sum(witnessed, fit.merit)
        allowed = _USUAL_FLAWS * self.usual_flaws * merit.support
        cleanness = 1 / (1 + max(merit.flaws - allowed, 0.0) / _ONE_THING / float(np.sqrt(merit.pairs)))
        prior = fit.prior * (_TWICE_ON_A_SPOT if merit.shares_a_spot else 1.0)
        return Case(
            fit,
            merit.score,
            prior,
            cleanness,
            min(allowed, merit.flaws) + CONFLICT * merit.one_sided,
            merit.shares_a_spot,
        )

    def is_another_place(self, fit: Fit) -> bool:
        """Whether a slight fit has flaws, or each scan has things that the other lacks, as two rooms of one size do."""
        if fit.score < STRONG and self.case(fit).is_flawed:
            return True
        return fit.merit.two_sided > self.usual_flaws * fit.merit.support + _ONE_THING

    def merit(self, first: int, second: int, implied: Floats) -> Merit:
        if first > second:
            return self.merit(second, first, np.linalg.inv(implied))
        target, source = self.scans.sketches[first], self.scans.sketches[second]
        if known := self._known.get((first, second)):
            apart = separation(np.array([matrix for matrix, _ in known]), implied[None], source)[:, 0]
            if apart.min() < target.spacing / 2:
                return known[int(apart.argmin())][1]
        model = self.scans.model_of(first, second)
        found = agreement(target, source, implied[None], model)[0]
        if found.score < found.support / 2 and found.support > LEAST_SCORE and first != second:
            # Tightening takes up the drift of the chain, unless the pose runs away.
            nearby = tightened(target, source, implied[None], model, _BRIEFLY)
            if separation(nearby, implied[None], source)[0, 0] < SAME * target.spacing:
                found = max(found, agreement(target, source, nearby, model)[0], key=lambda each: float(each.score))
        # A pose that a chain implies is not tight enough for its offset to be a flaw.
        return self.remember(first, second, implied, replace(found, offset=0 * found.offset))


def cases_of(scans: Scans, pairs: list[tuple[int, int]], first_from_second: Floats) -> list[Case]:
    """For pairs that were brought together in some other way, each on its own."""
    handles, witnesses, fits = scans.sketch_handles, Witnesses(scans), []
    tasks = [
        (handles[a], handles[b], each[None], scans.model_of(a, b))
        for (a, b), each in zip(pairs, first_from_second, strict=True)
    ]
    results = scans.executor.map("Checking clouds", agreement, tasks)
    witnesses.learn_from_poses(pairs, first_from_second)
    for pair, matrix, found in zip(pairs, first_from_second, results, strict=True):
        fits.append(Fit(*pair, matrix, witnesses.remember(*pair, matrix, found[0])))
    witnesses.usual_flaws = float(np.median([fit.merit.flaws / max(fit.merit.support, 1.0) for fit in fits] or [0.0]))
    return [witnesses.case(fit) for fit in fits]


def contenders(cases: Iterable[Case]) -> list[Case]:
    """The good ones, the weightiest first. A slight fit is no rival to a sound and strong one."""
    good = sorted((case for case in cases if case.is_good), key=lambda case: -case.weight)
    strong = (case for case in good if case.fit.score >= STRONG or case.fit.merit.shares_a_spot)
    if any(not case.is_slight and not case.is_flawed for case in strong):
        return [case for case in good if not case.is_slight]
    # Nor is one that has flaws of its own and borrows its weight from witnesses that were tightened away from it.
    return [case for case in good if not (case.is_slight and case.is_flawed)]
