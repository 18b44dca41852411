"""What the fits themselves show of a site that repeats.

No search finds every fit. Where places look alike, the lack of a rival therefore proves nothing, and a join must
show more than elsewhere.
"""

from dataclasses import dataclass
from itertools import combinations

from gpa.clouds.guesses import separation
from gpa.clouds.pairs import SAME
from gpa.clouds.witnesses import AS_GOOD, LEAST_SCORE, STRONG, Case, Fit, Witnesses


@dataclass(frozen=True)
class Repeats:
    twins: set[int]  # scans that fit one of another place as if both were taken from one spot
    similar: set[int]  # scans that fit another well in two ways
    alike: set[int]  # scans of places that cannot be told apart at all

    @classmethod
    def among(cls, witnesses: Witnesses, fits: list[Fit]) -> "Repeats":
        scans, by_pair = witnesses.scans, dict[tuple[int, int], list[Case]]()
        for fit in fits:
            if fit.merit.support >= STRONG and fit.score >= LEAST_SCORE and fit.holds:
                by_pair.setdefault((fit.first, fit.second), []).append(witnesses.case(fit))
        twins, similar, alike = set[int](), set[int](), set[int]()
        for (first, second), cases in by_pair.items():
            if any(case.shares_a_spot and case.is_flawed for case in cases):
                twins |= {first, second}
            for both in combinations(cases, 2):
                one, other = (case.fit.first_from_second[None] for case in both)
                if separation(one, other, scans.sketches[second])[0, 0] > SAME * scans.spacings[first]:
                    similar |= {first, second}
                    low, high = sorted(case.score for case in both)
                    if low > max(STRONG, AS_GOOD * high) and all(case.cleanness > AS_GOOD for case in both):
                        alike |= {first, second}
        # What holds for a scan holds for those that look like it.
        looking_alike = [pair for pair, cases in by_pair.items() if any(case.shares_a_spot for case in cases)]
        return cls(*(own.union(*(pair for pair in looking_alike if own & {*pair})) for own in (twins, similar, alike)))

    def concern(self, fit: Fit) -> bool:
        return bool(self.similar & {fit.first, fit.second})

    def forbid(self, case: Case) -> bool:
        """Whether a join may be one with a twin. Only starting poses can say that it is not."""
        fit = case.fit
        if fit.is_as_posed:
            return False
        if self.concern(fit):
            return case.is_suspect or {fit.first, fit.second} <= self.alike
        if fit.merit.shares_a_spot:
            return bool(self.twins & {fit.first, fit.second})
        return case.is_flawed and case.score < STRONG
