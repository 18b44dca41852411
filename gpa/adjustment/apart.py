"""Groups of scans that could not be joined to the rest. Each is adjusted in a frame of its own, so no work is lost."""

from dataclasses import replace

import numpy as np

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.control import ControlPoints
from gpa.adjustment.observations.measurements import Measurements
from gpa.adjustment.survey import Survey
from gpa.errors import InputError, listing
from gpa.geometry.arrays import Groups
from gpa.network.seed import seed_on_reference
from gpa.network.union import sequential_union


def adjust_groups_apart(survey: Survey, main: Adjustment) -> Adjustment:
    """Their scans stay unregistered in the main result."""
    if len(main.unregistered) < 2 or main.block.survey.barred:
        return main
    names = survey.names.scans
    union = sequential_union(
        survey.bodies(survey.every_row, models := survey.levelled(survey.every_row)),
        survey.cloud_groups if survey.clouds else None,
    )
    members, groups, notes = Groups(union.group, len(union.consensus.models)), [], list(main.file_notes)
    for group in np.argsort(-members.counts, kind="stable")[: (members.counts > 1).sum()].tolist():
        scans = members.rows_of(group)
        own = [names[scan] for scan in scans.tolist()]
        if not main.unregistered.keys() >= set(own):
            continue
        reference = int(scans[np.argmin(models.unknowns[scans])])
        seed = seed_on_reference(union, models, reference, np.eye(4))
        try:
            groups.append(adjust_survey(_free_survey(survey, set(own), names[reference]), seed=seed))
        except InputError as error:
            notes.append(f"{listing(own)} could not be registered among themselves either: {error}")
    return replace(main, apart=tuple(groups), file_notes=tuple(notes))


def _free_survey(survey: Survey, scans: set[str], reference: str) -> Survey:
    """Without control or starting poses, so that the group does not seem to lie in the world."""
    clouds = survey.clouds and replace(
        survey.clouds, described=[link for link in survey.clouds.described if {link.first, link.second} <= scans]
    )
    is_own = np.isin(survey.ties.scans, list(scans))[survey.ties.scan]
    is_seen = np.bincount(survey.ties.point, is_own, len(survey.ties.points)) > 0
    observations = [
        rows.only(np.any([is_seen[end.index] for end in rows.points], axis=0))
        if isinstance(rows, Measurements)
        else rows
        for rows in survey.observations
        if not isinstance(rows, ControlPoints)
    ]
    return replace(
        survey,
        control=None,
        fixed=(),
        frame=survey.frame.in_no_datum,
        options=replace(survey.options, reference=reference, check=(), poses={}),
        observations=(observations[0], *filter(len, observations[1:])),
        clouds=clouds,
        doubts=tuple(doubt for doubt in survey.doubts if scans.intersection(doubt.scans)),
        notes=(f"this group is in the frame of {reference}, which is not that of the main result",),
    )
