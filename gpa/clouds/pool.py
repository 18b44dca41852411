"""The fits that are known between pairs of scans, and what the hints make of each."""

from collections.abc import Sequence

import numpy as np

from gpa.clouds.features import keypoints, likeness, summary, vocabulary
from gpa.clouds.guesses import separation
from gpa.clouds.layouts import LEVEL, is_level
from gpa.clouds.pairs import SAME, Candidates, candidates, near_pose
from gpa.clouds.refine import FIRST_RADIUS
from gpa.clouds.scans import Placement, Scans
from gpa.clouds.witnesses import LEAST_SCORE, STRONG, Fit, Witnesses
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.models.model import SCALE, TILTS

_FEATURE_SPACING = 1.5  # in sample spacings
# How much likelier a fit is for agreeing with the starting poses, for joining scans that were taken one after the
# other, and for leaving two level scans level. The clouds can overrule each.
_POSED, _IN_ORDER, _LEVEL = 3.0, 1.75, 3.0
# Samples that must resist a fit's weakest motion. A door's two jambs give about ten, and chance up to one or two.
_LEAST_HOLD = 2.5


class Pool:
    """`credible` are the scans whose starting poses are not to be overruled."""

    def __init__(self, scans: Scans, start: Placement, credible: set[int]) -> None:
        self.scans, self.start, self.credible, self.witnesses = scans, start, credible, Witnesses(scans)
        self.fits, self.sliding, self.tried = list[Fit](), list[tuple[int, int]](), set[tuple[int, int]]()
        size = scans.settings.feature_spacing or _FEATURE_SPACING * float(np.median(scans.spacings))
        # Scans with a free scale are compared at sizes in proportion to their own extent.
        scaled, levelled = scans.models.widest.has(SCALE), not scans.models.widest.has(TILTS)
        self.sizes = size * (scans.radii / np.median(scans.radii) if scaled else np.ones(len(scans)))
        tasks = [(each, own, levelled) for each, own in zip(scans.sketch_handles, self.sizes, strict=True)]
        self.features = scans.executor.keep("Describing clouds", keypoints, tasks)
        self.look_alikes: list[Fit] = []  # too flawed to join two scans, but no wall speaks against them
        self.crowded: set[int] = set()  # scans whose starting poses put them on another's spot
        self.is_level = [is_level(sketch) for sketch in scans.sketches]

    def likeness(self) -> Floats:
        run, features = self.scans.executor.map, self.features
        words = run("Describing clouds", vocabulary, [(features[:: len(features) // 50 + 1],)])[0]
        return likeness(run("Describing clouds", summary, [(each, words) for each in features]))

    def try_pairs(self, pairs: Sequence[tuple[int, int]]) -> None:
        scans, tasks = self.scans, []
        for a, b in pairs:
            model = scans.model_of(a, b)
            key = scans.keys[a], scans.keys[b], self.sizes[a], self.sizes[b], model.name, scans.models.widest.name
            ends = scans.sketch_handles[a], scans.sketch_handles[b], self.features[a], self.features[b]
            tasks.append((key, candidates, *ends, model))
        self.tried.update(pairs)
        self._add(pairs, scans.executor.map("Searching for overlaps", scans.cache.call, tasks))

    def try_poses(self, placement: Placement, pairs: Sequence[tuple[int, int]]) -> None:
        handles = self.scans.sketch_handles
        tasks = [(handles[a], handles[b], placement.between(a, b), self.scans.model_of(a, b)) for a, b in pairs]
        self.crowded.update(*(pair for pair in pairs if self.witnesses.share_a_spot(*pair, placement.between(*pair))))
        self._add(pairs, self.scans.executor.map("Searching for overlaps", near_pose, tasks))

    def _add(self, pairs: Sequence[tuple[int, int]], results: list[Candidates]) -> None:
        for (a, b), found in zip(pairs, results, strict=True):
            scores, is_held = found.agreement.score, found.agreement.hold >= _LEAST_HOLD
            if scores.max(initial=0) > STRONG / 3 and not is_held[np.argmax(scores)]:
                self.sliding.append((a, b))
            for row, matrix in enumerate(found.target_from_source):
                merit = self.witnesses.remember(a, b, matrix, found.agreement[row])
                is_as_posed = self.is_as_posed(a, b, matrix)
                # Posed links that each slide may hold together, which the refinement will show.
                holds = bool(is_held[row] or is_as_posed)
                if (merit.support if is_as_posed else merit.score) >= LEAST_SCORE:
                    self.fits.append(Fit(a, b, matrix, merit, self._prior(a, b, matrix), holds, is_as_posed))
                elif merit.score > -STRONG:
                    self.look_alikes.append(Fit(a, b, matrix, merit))

    def is_as_posed(self, first: int, second: int, first_from_second: Floats) -> bool:
        if self.start.frames[first] != self.start.frames[second]:
            return False
        given, scans = self.start.between(first, second)[None], self.scans
        reach = scans.settings.search_radius or max(SAME * scans.spacings[first], FIRST_RADIUS * scans.radii[first])
        return bool(separation(first_from_second[None], given, scans.sketches[second])[0, 0] < reach)

    def has_cleaner_than(self, fit: Fit) -> bool:
        """Whether a fit is flawed, though its two scans fit strongly and cleanly in another way."""
        others = (other for other in self.fits if (other.first, other.second) == (fit.first, fit.second))
        is_sound = (other.score >= STRONG and not self.witnesses.case(other).is_suspect for other in others)
        return self.witnesses.case(fit).is_flawed and any(is_sound)

    def overrules(self, placement: Placement, fit: Fit) -> bool:
        """Whether a join would take two scans from starting poses that nothing speaks against."""
        nearest = []
        for scan in (fit.first, fit.second):
            own = [each for each in sorted(self.credible) if placement.frames[each] == placement.frames[scan]]
            places = placement.matrices[:, :3, 3]
            nearest += sorted(own, key=lambda each: float(lengths(places[each] - places[scan])))[:1]
        if fit.is_as_posed or len(nearest) < 2 or len(set(self.start.frames[nearest])) > 1:
            return False
        joined = placement.joined(fit.first, fit.second, fit.first_from_second)
        return not self.is_as_posed(nearest[0], nearest[1], joined.between(*nearest))

    def _prior(self, first: int, second: int, matrix: Floats) -> float:
        prior = _POSED if self.is_as_posed(first, second, matrix) and not self.crowded & {first, second} else 1.0
        if self.scans.steps_apart[first, second] == 1:
            prior *= _IN_ORDER
        is_tilted = matrix[2, 2] < LEVEL * np.cbrt(np.linalg.det(matrix))
        return prior / _LEVEL if is_tilted and self.is_level[first] and self.is_level[second] else prior
