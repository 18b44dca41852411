"""Starting values for the whole job: the sequential union, put into the datum."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpa.errors import ControlError, counted
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE
from gpa.geometry.transform import homogeneous, moved
from gpa.network.explain import Names, explain_unplaced
from gpa.network.georeference import Attitude, Undetermined, georeference
from gpa.network.union import Bodies, Union, sequential_union


@dataclass(frozen=True)
class Datum:
    """What fixes the world frame: control if there is any, or else the reference scan."""

    known: Floats | None  # (points, 3), NaN where unknown
    reference: int | None = None
    poses: dict[int, Floats] = field(default_factory=dict)  # starting poses, by scan


@dataclass(frozen=True)
class Seed:
    world_from_scan: Floats  # (scans, 4, 4)
    placed: Bools
    reference: int | None
    gross_errors: bool
    unplaced: dict[int, str]  # the reason, by scan
    doubts: list[Finding]


def seed(sightings: Bodies, datum: Datum, names: Names, groups: tuple[Ints, Floats] | None = None) -> Seed:
    union = sequential_union(sightings, groups)
    members = Groups(union.group, len(union.consensus.models))
    first_scans = members.order[members.starts]
    largest_first = np.lexsort((first_scans, -members.counts))
    if datum.known is not None:
        return _on_control(sightings, union, members, largest_first, datum, names)

    reference = datum.reference
    if reference is None:
        candidates = members.rows_of(int(largest_first[0]))
        reference = int(candidates[np.argmin(sightings.models.unknowns[candidates])])
    found = seed_on_reference(union, sightings.models, reference, datum.poses.get(reference, np.eye(4)))
    return replace(found, unplaced=explain_unplaced(sightings, union, found.world_from_scan, found.placed, {}, names))


def seed_on_reference(union: Union, models: Models, reference: int, pose: Floats) -> Seed:
    """The reference scan's group, with that scan at a given pose."""
    placed = union.group == union.group[reference]
    world_from_group = pose @ np.linalg.inv(union.group_from_scan[reference])
    if (common := models.only(placed).common) != models[reference]:
        # The other scans know the vertical or the scale better than the reference does: keep theirs.
        linear = world_from_group[:3, :3]
        linear = common.rotation(linear) * (np.cbrt(np.linalg.det(linear)) if common.has(SCALE) else 1.0)
        world_from_group = homogeneous(linear, pose[:3, 3] - linear @ union.group_from_scan[reference, :3, 3])
    return Seed(world_from_group @ union.group_from_scan, placed, reference, union.gross_errors, {}, [])


def _on_control(
    sightings: Bodies, union: Union, members: Groups, largest_first: Ints, datum: Datum, names: Names
) -> Seed:
    """Fit each group to the control, and to the points of the groups fitted before it."""
    assert datum.known is not None
    known = datum.known.copy()
    consensus = union.consensus
    by_group = Groups(consensus.body, members.size)
    noise = _noise(sightings, union)
    world_from_group = np.tile(np.eye(4), (members.size, 1, 1))
    done = np.zeros(members.size, bool)
    tried = np.full(members.size, -1)
    failures: dict[int, str] = {}
    doubts: list[Finding] = []
    gross_errors, progressing = union.gross_errors, True
    while progressing:
        progressing = False
        for group in largest_first[~done[largest_first]].tolist():
            rows = by_group.rows_of(group)
            points = consensus.point[rows]
            given = ~np.isnan(known[points])
            if given.sum() <= tried[group]:
                continue
            tried[group] = given.sum()
            usable = given.any(axis=1)
            model, attitude = consensus.models[group], _attitude(members.rows_of(group), union, datum)
            source, target = consensus.xyz[rows[usable]], known[points[usable]]
            is_control = np.array_equal(known[points], datum.known[points], equal_nan=True)
            try:
                fit = georeference(source, target, model, noise, attitude, check_mirror=is_control)
            except Undetermined as reason:
                seen = f" ({names.of_points(points[usable])})" if usable.any() else ""
                failures[group] = f"{counted(int(usable.sum()), 'point')} of known position{seen}; {reason}"
                continue
            world_from_group[group] = fit.world_from_group.matrix
            known[points] = np.where(given, known[points], fit.world_from_group.apply(consensus.xyz[rows]))
            done[group] = progressing = True
            gross_errors |= fit.gross_errors
            used = [names.points[point] for point in points[usable]]
            doubts += [replace(doubt, points=used) for doubt in fit.doubts if doubt not in doubts]
    if not done.any():
        raise ControlError(
            f"too little control to fix the datum: the largest group of scans sees {failures[int(largest_first[0])]}. "
            "Add well-spread control points, check that their names match the ties, or run without control"
        )
    placed = done[union.group]
    world_from_scan = world_from_group[union.group] @ union.group_from_scan
    unplaced = explain_unplaced(sightings, union, world_from_scan, placed, failures, names)
    return Seed(world_from_scan, placed, None, gross_errors, unplaced, doubts)


def _attitude(scans: Ints, union: Union, datum: Datum) -> Attitude:
    def mean_z_axis(matrices: Floats) -> Floats:
        return (matrices[:, :3, 2] / lengths(matrices[:, :3, 2])[:, None]).mean(axis=0)

    if posed := [scan for scan in scans.tolist() if scan in datum.poses]:
        return Attitude(mean_z_axis(union.group_from_scan[posed[:1]]), mean_z_axis(datum.poses[posed[0]][None]))
    return Attitude(mean_z_axis(union.group_from_scan[scans]), None)


def _noise(sightings: Bodies, union: Union) -> float:
    """A typical sighting's error, from the stated sigmas or from the scatter about the consensus."""
    consensus = union.consensus
    keys = union.group[sightings.body] * consensus.point_count + sightings.point
    rows = np.searchsorted(consensus.body * consensus.point_count + consensus.point, keys)
    scatter = lengths(moved(union.group_from_scan[sightings.body], sightings.xyz) - consensus.xyz[rows])
    repeated = np.bincount(rows)[rows] > 1
    stated = float(np.median(sightings.weight)) ** -0.5 if sightings.weights_are_absolute else 0.0
    return max(stated, float(np.median(scatter[repeated])) if repeated.any() else 0.0)
