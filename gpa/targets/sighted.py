"""Targets that were found in clouds, as rows of the tie table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.errors import InputError, counted, listing
from gpa.findings import Finding
from gpa.geometry.arrays import Floats
from gpa.network.ties import Ties
from gpa.targets.find import Found, other_size
from gpa.targets.naming import Labels
from gpa.targets.target import SPHERE, Target


@dataclass(frozen=True)
class Sighted:
    scan: str
    label: str
    target: Target


def sightings_of(found: Mapping[str, Found]) -> list[Sighted]:
    return [
        Sighted(scan, f"{target.kind} {number}", target)
        for scan, own in found.items()
        for number, target in enumerate(own.targets, 1)
    ]


def with_targets(
    observed: Observed, labels: Labels, found: Mapping[str, Found], instrument: Floats | None = None
) -> tuple[Observed, Labels]:
    """`instrument` are covariances for the scanner's own errors, by sighting, if they are stated."""
    sighted, ties = sightings_of(found), observed.ties
    causes: dict[str, list[str]] = {}
    for scan, own in found.items():
        for note in own.notes:
            if note != other_size(own.targets):
                causes.setdefault(note, []).append(scan)
    notes = [f"{listing(scans, 3)}: {note}" for note, scans in causes.items()]
    if not sighted:
        why = notes[0] if notes else "check the diameter, and that the clouds are not thinned"
        if not len(ties) or any(own.is_bad_input for own in found.values()):
            raise InputError(f"targets: none is found in {counted(len(found), 'scan')}; {why}")
        return replace(observed, notes=(*observed.notes, f"no target is found; {why}")), labels
    if len(ties) and not ties.has_sigmas:
        raise InputError("targets: those that are found have sigmas, and the ties have none; give the ties a sigma")

    covariance = np.array([each.target.covariance for each in sighted]) + (0.0 if instrument is None else instrument)
    joined = Ties(
        [*np.array(ties.scans, object)[ties.scan], *(each.scan for each in sighted)],
        [*np.array(ties.points, object)[ties.point], *(each.label for each in sighted)],
        np.vstack([ties.xyz, [each.target.xyz for each in sighted]]),
        covariance=np.concatenate([ties.covariance, covariance]),
        height=np.append(ties.height, np.zeros(len(sighted))),
    )
    kinds = [each.target.kind + f" {each.target.size}" * (each.target.kind == SPHERE) for each in sighted]
    more = np.zeros(len(sighted), bool)
    labels = Labels(np.append(labels.persist, more), [*labels.kinds, *kinds], np.append(labels.is_found, ~more))
    doubts = [
        Finding("spheres-of-another-size", fault)
        for fault in filter(None, [other_size([each.target for each in sighted])])
    ]
    return replace(observed, ties=joined, notes=(*observed.notes, *notes), doubts=(*observed.doubts, *doubts)), labels
