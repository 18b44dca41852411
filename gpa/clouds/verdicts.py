"""Judging the refined links: which to use, which slide, and which scans they hold together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink, CloudLinks, relative, twist_change
from gpa.clouds.agreement import Agreement, agreement
from gpa.clouds.matching import both_ways, weakest_directions
from gpa.clouds.refine import Refined
from gpa.clouds.scans import Scans, components
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, transposed

# A motion slides if less than this share of it, squared, goes across the surfaces.
SLIDING = 0.003
_FEWEST_MATCHES = 30
# Surfaces that merely cross have a median gap of about half a sample spacing.
_GAP_IN_SPACINGS, _GAP_IN_NOISES = 0.25, 3.0
# A gap this many times the job's usual one is wrong too, however small.
_GAP_IN_USUAL_GAPS = 15.0
# A link is strained if a motion of its own would remove this share of its sum of squares.
_STRAINED = 0.75


@dataclass
class Verdicts:
    scans: Scans
    refined: Refined
    earlier: "Verdicts | None" = None  # of a refinement that included scans which were then cut off

    def __post_init__(self) -> None:
        scans, refined, evidence = self.scans, self.refined, self.refined.evidence
        self.first, self.second, self.model = refined.first, refined.second, scans.models.widest
        self.between = relative(refined.poses, self.first, self.second)
        self.across, self.whole = (both_ways(evidence.holding[:, part], self.between) for part in (0, 1))
        self.shares, self.twists = weakest_directions(self.across, self.whole, self.model)
        self.sliding: Bools = self.shares[:, 0] < SLIDING
        scale = refined.poses.scale[[self.first, self.second], 0]
        self.overlap = evidence.overlap.reshape(2, -1)[::-1]  # of the first scan, and of the second
        self.gap = (evidence.gap.reshape(2, -1) * scale * self.overlap[::-1]).sum(axis=0) / np.maximum(
            self.overlap.sum(axis=0), 1e-9
        )
        self.count = evidence.matches.count.reshape(2, -1).sum(axis=0)
        spacing, noise = (
            (each[[self.first, self.second]] * scale).max(axis=0) for each in (scans.spacings, scans.noises)
        )
        usual = max(float(np.median(self.gap)), 1e-3 * float(np.median(spacing)))
        limit = np.maximum(np.minimum(_GAP_IN_SPACINGS * spacing, _GAP_IN_USUAL_GAPS * usual), _GAP_IN_NOISES * noise)
        if scans.settings.max_gap is not None:
            limit[:] = scans.settings.max_gap
        self.reasons: dict[int, str] = {}
        for link in np.flatnonzero(self.gap > limit).tolist():
            self.reasons[link] = f"the surfaces do not meet (gap {self.gap[link]:.3g}, limit {limit[link]:.3g})"
        self.slight = (self.overlap.max(axis=0) < scans.settings.min_overlap) | (self.count < _FEWEST_MATCHES)
        for link in np.flatnonzero(self.slight).tolist():
            self.reasons[link] = (
                f"too little overlap ({self.overlap[:, link].max():.0%}, {self.count[link]:.0f} matches)"
            )
        self._above_the_noise = self.gap > np.maximum(_GAP_IN_NOISES * noise, 1e-3 * spacing)
        self._clean: list[int] = []
        self.strict, self.groups, self.weak = self._bonded()

    @property
    def used(self) -> Bools:
        return ~np.isin(np.arange(len(self.first)), list(self.reasons))

    @property
    def upheld(self) -> Ints:
        """Groups within which nothing speaks against the poses, though some may slide."""
        return components(len(self.scans), self.first[self._clean], self.second[self._clean])

    @property
    def strained(self) -> Ints:
        """Used links, the widest first, whose gap is not noise but a tilt, scale or shift that the job forbids."""
        links = np.flatnonzero(self.used & self._above_the_noise)
        moments = both_ways(self.refined.evidence.matches.moments, self.between)[links]
        normal, pull = moments[:, :7, :7], moments[:, :7, 7:]
        normal = normal + np.eye(7) * (1e-9 * np.einsum("nii->ni", normal) + 1e-100)[:, None]
        removed = (transposed(pull) @ np.linalg.solve(normal, pull))[:, 0, 0]
        links = links[removed > _STRAINED * moments[:, 7, 7]]
        return links[np.argsort(-self.gap[links], kind="stable")]

    def _checked(self, link: int) -> Agreement:
        """Look at a link's empty space and near misses, and reject it if they are too many."""
        sketches = self.scans.sketches
        evidence = agreement(
            sketches[self.first[link]], sketches[self.second[link]], self.between[link][None], self.model
        )[0]
        if evidence.is_uncontradicted:
            self._clean.append(link)
        elif not evidence.is_tolerable:
            self.reasons[link] = f"the scans contradict each other ({evidence.in_words})"
        return evidence

    def _bonded(self) -> tuple[Ints, Ints, dict[int, Agreement]]:
        """Groups held by links that nothing contradicts; groups held by any usable link; and the links in between.

        Empty space is checked only for the links that join groups, the firmest first.
        """
        groups, weak = np.arange(len(self.scans)), {}
        order = np.argsort(-self.shares[:, 0] * self.overlap.sum(axis=0), kind="stable")
        for link in order[(self.used & ~self.sliding)[order]].tolist():
            if groups[self.first[link]] == groups[self.second[link]]:
                continue
            evidence = self._checked(link)
            if evidence.is_beyond_doubt:
                groups[groups == groups[self.second[link]]] = groups[self.first[link]]
            elif evidence.is_tolerable:
                weak[link] = evidence
        strict, needed = groups.copy(), {}
        for link, evidence in weak.items():
            if groups[self.first[link]] != groups[self.second[link]]:
                groups[groups == groups[self.second[link]]], needed[link] = groups[self.first[link]], evidence
        return strict, self._with_sliding_links(groups), needed

    def _with_sliding_links(self, groups: Ints) -> Ints:
        """Links that each slide may hold together, if they slide different ways."""
        for link in np.flatnonzero(self.used & self.sliding & (groups[self.first] != groups[self.second])).tolist():
            self._checked(link)
        while True:
            ends = np.sort([groups[self.first], groups[self.second]], axis=0)
            open_links = self.used & (ends[0] != ends[1])
            firm = []
            for pair in np.unique(ends[:, open_links], axis=1).T:
                links = np.flatnonzero(open_links & (ends == pair[:, None]).all(axis=0))
                change = twist_change(
                    relative(self.refined.poses, self.first[links], self.first[links[:1]].repeat(len(links)))
                )
                across, whole = (
                    (transposed(change) @ each[links] @ change).sum(axis=0)[None] for each in (self.across, self.whole)
                )
                if len(links) > 1 and weakest_directions(across, whole, self.model)[0][0, 0] >= SLIDING:
                    firm.append(pair)
            if not firm:
                return groups
            groups = components(len(groups), *np.transpose(firm))[groups]

    @cached_property
    def terms(self) -> CloudLinks:
        """The used links. Matches count as their residuals and their correlation allow; a slide counts for nothing."""
        evidence, terms = self.refined.evidence, self.model.terms
        moments = evidence.matches.moments
        variance = np.maximum(moments[:, 7, 7] / np.maximum(evidence.matches.count, 1), 1e-2) * evidence.correlation
        moments = both_ways(moments / variance[:, None, None], self.between)
        firm = self.shares >= SLIDING
        basis = self.twists * firm[:, None, :]
        normal = transposed(basis) @ moments[:, :7, :7] @ basis
        normal += np.eye(len(terms)) * (~firm + 1e-12 * np.einsum("nii->ni", normal) + 1e-100)[:, None, :]
        lower = np.linalg.cholesky(normal)
        root, goal = np.zeros((len(firm), 7, 7)), np.zeros((len(firm), 7))
        root[:, : len(terms), terms] = transposed(lower) @ np.linalg.inv(self.twists[:, terms]) * firm[:, :, None]
        goal[:, : len(terms)] = np.linalg.solve(lower, transposed(basis) @ moments[:, :7, 7:])[:, :, 0]
        ends = Groups(self.first, len(self.scans)), Groups(self.second, len(self.scans))
        centres = self.scans.centres[np.transpose([self.first, self.second])]
        return CloudLinks(ends, (), root, np.linalg.inv(self.between), goal, centres).only(self.used & firm.any(axis=1))

    def described(self, names: list[str]) -> list[CloudLink]:
        links = []
        independent = (
            (self.refined.evidence.matches.count / self.refined.evidence.correlation).reshape(2, -1).sum(axis=0)
        )
        for link, (first, second) in enumerate(zip(self.first.tolist(), self.second.tolist(), strict=True)):
            kind, direction = _motion(self.twists[link, :, 0], self.whole[link])
            links.append(
                CloudLink(
                    names[first],
                    names[second],
                    overlap=(float(self.overlap[0, link]), float(self.overlap[1, link])),
                    gap=float(self.gap[link]),
                    matches=int(self.count[link]),
                    independent_matches=round(float(independent[link])),
                    weakest_motion=kind,
                    weakest_direction=direction,
                    weakest_hold=float(np.sqrt(max(self.shares[link, 0], 0.0))),
                    sliding=bool(self.sliding[link]) and link not in self.reasons,
                    rejected=self.reasons.get(link),
                    is_contradicted=link in self.reasons and not self.slight[link],
                )
            )
        if self.earlier is not None:
            apart = self.groups[self.earlier.first] != self.groups[self.earlier.second]
            known = {(link.first, link.second) for link in links}
            earlier = zip(self.earlier.described(names), apart, strict=True)
            links += [link for link, cut_off in earlier if cut_off and (link.first, link.second) not in known]
        return links


def _motion(twist: Floats, whole: Floats) -> tuple[str, tuple[float, float, float]]:
    """Whether a twist of unit displacement is mostly a shift, a turn or a growth of the overlap, and its axis."""
    shift = whole[:3] @ twist / max(whole[0, 0], 1e-100)  # of the overlap's centre
    shifting = whole[0, 0] * (shift @ shift)
    growing = twist[6] ** 2 * (whole[6, 6] - whole[6, :3] @ whole[6, :3] / max(whole[0, 0], 1e-100))
    kind, axis = (
        ("shift", shift) if shifting > 0.4 else ("scale", np.zeros(3)) if growing > 0.3 else ("turn", twist[3:6])
    )
    x, y, z = (axis / (float(lengths(axis)) or 1.0)).tolist()
    return kind, (x, y, z)
