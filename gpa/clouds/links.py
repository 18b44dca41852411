"""The refined links: which to use, which slide, and which scans they hold together."""

from collections import Counter
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink, CloudLinks, relative, twist_change
from gpa.clouds.matching import both_ways, weakest_directions
from gpa.clouds.patches import DenseLinks
from gpa.clouds.refine import Refined
from gpa.clouds.scans import Scans
from gpa.clouds.verify import Checked
from gpa.clouds.witnesses import Case, cases_of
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
# Near an edge a sample's nearest point is often on the other face, always to one side. On simulated rooms, poses from
# samples alone err by two to five times what their residuals promise.
_SAMPLES_ERR = 4.0
# So many sound links outvote one pair that contradicts itself, as where a lorry has left between two scans.
_OUTVOTING = 4


@dataclass
class Links:
    scans: Scans
    refined: Refined
    checked: Checked
    earlier: "Links | None" = None  # of a refinement that included scans which were then cut off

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
        slight = (self.overlap.max(axis=0) < scans.settings.min_overlap) | (self.count < _FEWEST_MATCHES)
        for link in np.flatnonzero(slight).tolist():
            self.reasons[link] = (
                f"too little overlap ({self.overlap[:, link].max():.0%}, {self.count[link]:.0f} matches)"
            )
        self._above_the_noise = self.gap > np.maximum(_GAP_IN_NOISES * noise, 1e-3 * spacing)
        checked = self.checked
        ends = np.transpose([checked.first, checked.second])[checked.is_contradicted]
        self.contradicted = dict(
            zip(map(tuple, ends.tolist()), checked.seen_through[checked.is_contradicted], strict=True)
        )
        for link, pair in enumerate(self.pairs):
            if pair in self.contradicted:
                self.reasons[link] = _contradiction(self.contradicted[pair])
        cases = self._score_the_backbone()
        self.doubtful = [(case.fit.first, case.fit.second) for case in cases if case.is_suspect or case.is_refuted]
        self.doubtful += self.contradicted
        self.groups = self._held_together(self.used)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(zip(self.first.tolist(), self.second.tolist(), strict=True))

    def _score_the_backbone(self) -> list[Case]:
        """The fewest links that connect what all do. One that more speaks against than for gives way to the next."""
        graph, cases = nx.Graph(), dict[int, Case]()
        for link in np.flatnonzero(self.used).tolist():
            graph.add_edge(*self.pairs[link], weight=self.overlap[:, link].sum(), link=link)
        while links := [link for *_, edge in nx.maximum_spanning_edges(graph) if (link := edge["link"]) not in cases]:
            found = cases_of(self.scans, [self.pairs[link] for link in links], self.between[links])
            for link, case in zip(links, found, strict=True):
                cases[link] = case
                if case.is_refuted:
                    self.reasons[link] = "more of their surface disagrees than agrees"
                    graph.remove_edge(*self.pairs[link])
        return list(cases.values())

    @property
    def beyond_doubt(self) -> Ints:
        """The groups without the doubtful pairs' scans. What parted a group may be drift, which leaves none whole."""
        has_parted = any(self.groups[first] != self.groups[second] for first, second in self.contradicted)
        is_clear = ~np.isin([self.first, self.second], self.doubtful).any(axis=0)
        return self._held_together(self.used & is_clear & (not has_parted))

    @property
    def doubted(self) -> set[int]:
        """Of each doubtful pair, the scan that is in more of them, or else both."""
        counts = Counter(scan for pair in set(self.doubtful) for scan in pair)
        return {scan for pair in self.doubtful for scan in pair if counts[scan] == max(counts[end] for end in pair)}

    def all_cut(self) -> "Links":
        """For the record, once no two of its scans are in one frame any more."""
        cut = copy(self)
        cut.reasons = (
            dict.fromkeys(np.flatnonzero(~self.sliding).tolist(), "the search did not bear it out") | self.reasons
        )
        cut.groups = np.arange(len(self.scans))
        return cut

    @property
    def used(self) -> Bools:
        return ~np.isin(np.arange(len(self.first)), list(self.reasons))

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

    def _held_together(self, used: Bools) -> Ints:
        """Groups joined by the firmest links first, so that a contradiction parts them at the weakest."""
        groups = np.arange(len(self.scans))
        against = np.reshape(list(self.contradicted), (-1, 2)).T.astype(np.intp)
        order = np.argsort(-self.shares[:, 0] * self.overlap.sum(axis=0), kind="stable")
        count = 0
        while count != (count := len(np.unique(groups))):
            for link in order[used[order]].tolist():
                one, other = sorted(groups[[self.first[link], self.second[link]]])
                if one == other:
                    continue
                across, opposed = (
                    np.flatnonzero((np.sort(groups[ends], axis=0) == [[one], [other]]).all(axis=0))
                    for ends in (np.array([self.first, self.second]), against)
                )
                across = across[used[across]]
                if len(across) > _OUTVOTING * len(opposed) and self._are_firm(across):
                    groups[groups == other] = one
        return groups

    def _are_firm(self, links: Ints) -> bool:
        """Links that each slide may hold together, if they slide different ways."""
        if not self.sliding[links].all() or len(links) == 1:
            return not self.sliding[links].all()
        change = twist_change(relative(self.refined.poses, self.first[links], self.first[links[:1]].repeat(len(links))))
        across, whole = (
            (transposed(change) @ each[links] @ change).sum(axis=0)[None] for each in (self.across, self.whole)
        )
        return bool(weakest_directions(across, whole, self.model)[0][0, 0] >= SLIDING)

    @cached_property
    def moments(self) -> Floats:
        """Of the samples. They count as their residuals and their correlation allow."""
        evidence = self.refined.evidence
        moments = evidence.matches.moments
        variance = np.maximum(moments[:, 7, 7] / np.maximum(evidence.matches.count, 1), 1e-2) * evidence.correlation
        variance *= _SAMPLES_ERR**2
        return both_ways(moments / variance[:, None, None], self.between)

    def terms(self, dense: DenseLinks) -> CloudLinks:
        """The used links, from their samples and their patches. A slide counts for nothing."""
        moments, terms = self.moments + dense.moments, self.model.terms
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

    def described(self, dense: DenseLinks | None = None) -> list[CloudLink]:
        links, names = [], self.scans.names
        independent = (
            (self.refined.evidence.matches.count / self.refined.evidence.correlation).reshape(2, -1).sum(axis=0)
        )
        count = self.count
        if dense is not None:
            count, independent = count + dense.count, independent + dense.count / dense.correlation
        for link, (first, second) in enumerate(self.pairs):
            kind, direction = _motion(self.twists[link, :, 0], self.whole[link])
            links.append(
                CloudLink(
                    names[first],
                    names[second],
                    overlap=(float(self.overlap[0, link]), float(self.overlap[1, link])),
                    gap=float(self.gap[link]),
                    matches=int(count[link]),
                    independent_matches=round(float(independent[link])),
                    weakest_motion=kind,
                    weakest_direction=direction,
                    weakest_hold=float(np.sqrt(max(self.shares[link, 0], 0.0))),
                    sliding=bool(self.sliding[link]) and link not in self.reasons,
                    rejected=self.reasons.get(link),
                    is_contradicted=(first, second) in self.contradicted,
                )
            )
        known = {(link.first, link.second) for link in links}
        for (first, second), share in self.contradicted.items():
            if (pair := (names[first], names[second])) not in known:
                links.append(CloudLink(*pair, rejected=_contradiction(share), is_contradicted=True))
        # The links of scans that have been cut off since stay on record.
        known, group = {(link.first, link.second) for link in links}, dict(zip(names, self.groups, strict=True))
        earlier = self.earlier.described() if self.earlier else []
        return links + [
            link
            for link in earlier
            if group[link.first] != group[link.second] and (link.first, link.second) not in known
        ]


def _contradiction(share: float) -> str:
    return f"{share:.1%} of the surface lies where the other scan saw through"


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
