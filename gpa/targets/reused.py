"""Labels that mean another target from scan to scan, in a job that takes them for names."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.adjustment import Adjustment
from gpa.errors import ControlError, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Ints, lengths
from gpa.geometry.models.model import SCALE
from gpa.pairwise.robust import GROSS
from gpa.targets.matching import match
from gpa.targets.naming import Labels, unnamed_from
from gpa.targets.tracks import Unnamed

_REMEDY = "set match_points: geometry"
_FEWEST = 3  # sightings; two swapped labels are a blunder, and are rejected as one
_A_FEW, _A_SHARE = 4, 0.08  # scans that are tried first, and how many of their sightings must be labelled oddly
_MOST_TARGETS, _MOST_SIGHTINGS = 60, 50_000  # nobody carries more targets than that from one setup to the next


def without_reused_labels(adjustment: Adjustment) -> Adjustment:
    """Only a job that fits badly is looked into. Scans that its labels would misplace are left out."""
    block, survey = adjustment.block, adjustment.block.survey
    ties, is_poor = survey.ties, adjustment.rms > GROSS / 2 * block.radii
    rejected = np.flatnonzero(~adjustment.kept)
    reliability = adjustment.reliability if len(rejected) else None
    gross = (reliability.ground_sizes(rejected) > GROSS * block.radius).sum() if reliability else 0
    is_suspect = is_poor.any() or adjustment.severed or gross >= _FEWEST
    if not is_suspect or survey.matches or survey.models.widest.has(SCALE) or not 0 < ties.sightings <= _MOST_SIGHTINGS:
        return adjustment
    scan, label = ties.scan[: ties.sightings], ties.point[: ties.sightings]
    unnamed = unnamed_from(ties, survey.options, Labels.meaningless(ties.sightings))
    lost = np.flatnonzero(~block.seed.placed[: scan.max() + 1] & bool(adjustment.severed))
    astray = block.by_scan.sum(lengths(adjustment.offsets[block.sighted])) / np.maximum(block.by_scan.counts, 1)
    if not _shows_between_a_few(unnamed, label, int([*lost, block.scans[np.argmax(astray)]][0])):
        return adjustment
    tracks = match(unnamed).tracks
    is_odd = _is_odd(label, track := tracks.track)
    concerned = np.unique(scan[is_odd])
    is_lost = ~block.seed.placed[concerned]
    if not (is_poor.any() or is_lost.any() or (len(concerned) > 1 and is_odd.mean() > 2 * _A_SHARE)):
        return adjustment

    labels = [ties.points[point] for point in np.unique(label[is_odd]).tolist()]
    fault = f"by their geometry, the labels {listing(labels)} mean different targets in different scans"
    doubt = Finding("labels-reused", fault, _REMEDY, [ties.scans[each] for each in concerned.tolist()], labels)
    reason = f"its labels mean other targets than in the registered scans; {_REMEDY}"
    if not is_poor.any():
        reasons = block.seed.unplaced | dict.fromkeys(concerned[is_lost].tolist(), reason)
        block = replace(block, seed=replace(block.seed, unplaced=reasons))
        return replace(adjustment, block=block, file_doubts=(*adjustment.file_doubts, doubt))
    first = block.seed.reference if survey.options.reference else max(tracks.members.values(), key=len)[0]
    barred = _inconsistent(scan, label, track, tracks.group, first or 0)
    survey = replace(survey, barred=barred, reasons=dict.fromkeys(barred, reason), doubts=(*survey.doubts, doubt))
    try:
        return replace(adjust_survey(survey), file_notes=adjustment.file_notes)
    except ControlError:
        raise ControlError(f"it cannot be used, since {doubt}") from None


def _shows_between_a_few(unnamed: Unnamed, label: Ints, worst: int) -> bool:
    """Whether the worst scan, and those that share most labels with it, fit each other closely under other labels."""
    shared = np.bincount(unnamed.scan, np.isin(label, label[unnamed.scan == worst]))
    apart = np.abs(np.arange(len(shared)) - worst)
    few = np.sort(np.lexsort((apart, -shared))[:_A_FEW])
    rows = np.flatnonzero(np.isin(unnamed.scan, few))
    if len(rows) > _A_FEW * _MOST_TARGETS:
        return False
    own = np.searchsorted(few, unnamed.scan[rows]), unnamed.xyz[rows], unnamed.variance[rows], unnamed.kind[rows]
    track = match(Unnamed(*own, unnamed.is_level[few], {})).tracks.track
    return bool(_is_odd(label[rows], track).sum() >= max(_FEWEST, _A_SHARE * len(rows)))


def _is_odd(label: Ints, track: Ints) -> Bools:
    """By row: matched, but not as most rows of its label are."""
    return (np.bincount(track)[track] > 1) & ((_usual(label, track) != track) | (_usual(track, label) != label))


def _usual(keys: Ints, values: Ints) -> Ints:
    """By row: the commonest value among the rows of its key."""
    pairs, counts = np.unique(np.column_stack([keys, values]), axis=0, return_counts=True)
    usual = np.zeros(keys.max() + 1, np.intp)
    for key, value in pairs[np.argsort(counts, kind="stable")].tolist():
        usual[key] = value
    return usual[keys]


def _inconsistent(scan: Ints, label: Ints, track: Ints, group: Ints, first: int) -> tuple[int, ...]:
    """All but the first scan, and those of its group whose labels agree with the scans before them."""
    meaning, barred = dict[int, int](), []
    for each in sorted(range(len(group)), key=lambda other: (other != first, other)):
        own = dict(zip(label[scan == each].tolist(), track[scan == each].tolist(), strict=True))
        if group[each] == group[first] and all(meaning.get(name, point) == point for name, point in own.items()):
            meaning |= own
        else:
            barred.append(each)
    return tuple(barred)
