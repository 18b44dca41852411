"""Starting values for the whole job: the sequential union, put into the datum."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from gpa.errors import ControlError, counted
from gpa.findings import Finding
from gpa.geometry.arrays import Bools, Floats, Groups, Ints, lengths, rms, times
from gpa.geometry.models import Models
from gpa.geometry.models.model import SCALE, STRETCHES, TILTS, Similarity
from gpa.geometry.models.translation import Translation
from gpa.geometry.moments import Moments
from gpa.geometry.transform import homogeneous, moved
from gpa.network.bodies import Bodies
from gpa.network.explain import Names, explain_unplaced
from gpa.network.georeference import Attitude, Undetermined, georeference
from gpa.network.hinges import close_loops
from gpa.network.partial import partial_datum
from gpa.network.union import Union, sequential_union
from gpa.pairwise.optimum import nine_parameter_fits
from gpa.pairwise.slips import SWAPPED_REMEDY, looks_mirrored, looks_rescaled, looks_turned

# A scan's origin counts as its station if it lies within this many radii of its points.
STATION_REACH = 30.0
_UP = np.array([0.0, 0.0, 1.0])
_TWO_POSITIONS = "with its neighbours it fits in two positions; add a point, or give starting poses"


@dataclass(frozen=True)
class Datum:
    """What fixes the world frame: control and fixed scans if there are any, or else the reference scan."""

    known: Floats | None  # (points, 3), NaN where unknown
    reference: int | None = None
    poses: dict[int, Floats] = field(default_factory=dict)  # starting poses, by scan
    fixed: Collection[int] = ()
    up_axes: dict[int, Floats] = field(default_factory=dict)  # by scan, where it is not z; shorter if it is less sure


@dataclass(frozen=True)
class Seed:
    world_from_scan: Floats  # (scans, 4, 4)
    placed: Bools
    reference: int | None
    gross_errors: bool
    unplaced: dict[int, str]  # the reason, by scan
    doubts: list[Finding]
    from_reference: tuple[int, ...] | None = None  # the terms that it holds, where control fixes the others


def seed(sightings: Bodies, datum: Datum, names: Names, groups: tuple[Ints, Floats] | None = None) -> Seed:
    union, ambiguous = _with_loops_closed(sightings, sequential_union(sightings, groups), datum)
    if datum.known is not None or datum.fixed:
        found, failures, more = _Anchoring(sightings, union, datum, names).place_all()
        ambiguous |= more
    else:
        reference, failures = _reference(sightings, union, datum), {}
        found = seed_on_reference(union, sightings.models, reference, datum.poses.get(reference, np.eye(4)))
    reasons = explain_unplaced(sightings, union, found.world_from_scan, found.placed, failures, names)
    reasons |= {scan: f"{reason}; {_TWO_POSITIONS}" for scan, reason in reasons.items() if scan in ambiguous}
    return replace(found, unplaced=reasons, world_from_scan=_in_nine_parameters(found, sightings, datum))


def _in_nine_parameters(found: Seed, sightings: Bodies, datum: Datum) -> Floats:
    """The matrices, with each affine scan fitted anew to where the union has put its points in the world."""
    matrices, is_free = found.world_from_scan.copy(), found.placed.copy()
    is_free[[*datum.fixed, *([] if found.reference is None else [found.reference])]] = False
    for model, own in sightings.models.each():
        if model.has(STRETCHES) and (rows := (own & is_free)[sightings.body]).any():
            scans, index = np.unique(sightings.body[rows], return_inverse=True)
            placed = moved(matrices[sightings.body[rows]], sightings.xyz[rows])
            moments = Moments.by_group(sightings.xyz[rows], placed, sightings.weight[rows], Groups(index, len(scans)))
            linear = nine_parameter_fits(moments, model)
            is_sound = model.is_fixed_by(moments.source) & (np.linalg.det(linear) > 0)
            matrices[scans[is_sound]] = homogeneous(linear, moments.translation(linear))[is_sound]
    return matrices


def _largest_first(union: Union) -> Ints:
    members = Groups(union.group, len(union.consensus.models))
    return np.lexsort((members.order[members.starts], -members.counts))


def _reference(sightings: Bodies, union: Union, datum: Datum, group: int | None = None) -> int:
    """The given one, or else the most constrained scan of the largest group."""
    if datum.reference is not None and group in (None, union.group[datum.reference]):
        return datum.reference
    candidates = np.flatnonzero(union.group == (_largest_first(union)[0] if group is None else group))
    return int(candidates[np.argmin(sightings.models.unknowns[candidates])])


def _with_loops_closed(sightings: Bodies, union: Union, datum: Datum) -> tuple[Union, set[int]]:
    """The reference's group, with all that is stiff together with it; and the scans that fit in two positions."""
    while len((bodies := union.consensus).models) > 2:
        root = _reference(sightings, union, datum)
        main, known = union.group[root], np.full((bodies.point_count, 3), np.nan)
        known[bodies.point[bodies.body == main]] = bodies.xyz[bodies.body == main]
        posed = [scan for scan in datum.poses if union.group[scan] == main][:1]
        hints = (
            {}
            if not posed
            else _hints(union, datum, union.group_from_scan[posed[0]] @ np.linalg.inv(datum.poses[posed[0]]))
        )
        is_open, up = np.arange(len(bodies.models)) != main, union.group_from_scan[root, :3, 2]
        closed = close_loops(
            bodies, is_open, known, bodies.models[main], hints, up / lengths(up), _noise(sightings, union)
        )
        if not closed.placed:
            return union, set(np.flatnonzero(np.isin(union.group, list(closed.in_two_places))).tolist())
        group, matrices = union.group.copy(), union.group_from_scan.copy()
        for other, main_from_other in closed.placed.items():
            own = union.group == other
            group[own], matrices[own] = main, main_from_other @ matrices[own]
        matrices[group == main] = _levelling(sightings.models, matrices, group == main) @ matrices[group == main]
        joined = sequential_union(sightings, (np.unique(group, return_inverse=True)[1], matrices))
        union = replace(joined, gross_errors=joined.gross_errors or union.gross_errors)
    return union, set()


def _levelling(models: Models, matrices: Floats, members: Bools) -> Floats:
    """The change that makes a group level and true to scale, if any of its scans is."""
    change = np.eye(4)
    for model, own in models.only(members).each():
        linear = (change @ matrices[members][own][0])[:3, :3]
        if not model.has(STRETCHES):
            rotation, scale = model.nearest(linear)
            change = homogeneous(rotation * scale @ np.linalg.inv(linear), np.zeros(3)) @ change
    return change


def _hints(union: Union, datum: Datum, frame_from_world: Floats) -> dict[int, Floats]:
    """By group, the linear part that its scans' starting poses give it."""
    return {
        int(union.group[scan]): (frame_from_world @ pose @ np.linalg.inv(union.group_from_scan[scan]))[:3, :3]
        for scan, pose in datum.poses.items()
    }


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


class _Anchoring:
    """Each group is fitted to the control, and to the points of the groups that were placed before it."""

    def __init__(self, sightings: Bodies, union: Union, datum: Datum, names: Names) -> None:
        self.sightings, self.union, self.datum, self.names = sightings, union, datum, names
        self.consensus, count = union.consensus, len(union.consensus.models)
        self.control = np.full((sightings.point_count, 3), np.nan) if datum.known is None else datum.known
        self.known, self.noise = self.control.copy(), _noise(sightings, union)
        self.by_group, self.members = Groups(self.consensus.body, count), Groups(union.group, count)
        self.world_from_group, self.done = np.tile(np.eye(4), (count, 1, 1)), np.zeros(count, bool)
        self.tried, self.failures = np.full(count, -1), dict[int, str]()
        self.doubts, self.gross_errors = list[Finding](), union.gross_errors

    def place_all(self) -> tuple[Seed, dict[int, str], set[int]]:
        """The seed; why control could not place the other groups; and the scans that fit in two positions."""
        union, datum, reference, held = self.union, self.datum, None, None
        for scan in datum.fixed:
            if not self.done[union.group[scan]]:
                self._place(union.group[scan], datum.poses[scan] @ np.linalg.inv(union.group_from_scan[scan]))
        if datum.fixed:
            self._require_one_frame()
        while True:
            while sum(self._fit(group) for group in _largest_first(union).tolist() if not self.done[group]):
                pass
            if self.done.all():
                closed = None
                break
            hints = _hints(union, datum, np.eye(4))
            closed = close_loops(self.consensus, ~self.done, self.known, Translation(), hints, _UP, self.noise)
            if not closed.placed:
                break
            for group, matrix in closed.placed.items():
                self._place(group, matrix)
        ambiguous = set(np.flatnonzero(np.isin(union.group, list(closed.in_two_places if closed else ()))).tolist())
        if not self.done.any():
            reference, held = self._place_in_part(is_ambiguous=bool(ambiguous))
        world_from_scan = self.world_from_group[union.group] @ union.group_from_scan
        for scan in datum.fixed:
            world_from_scan[scan] = datum.poses[scan]
        found = Seed(world_from_scan, self.done[union.group], reference, self.gross_errors, {}, self.doubts, held)
        return found, self.failures, ambiguous

    def _require_one_frame(self) -> None:
        """Of the control and the groups of the fixed scans."""
        rows = self.done[self.consensus.body]
        placed = moved(self.world_from_group[self.consensus.body[rows]], self.consensus.xyz[rows])
        misfits = self.control[self.consensus.point[rows]] - placed
        apart = lengths(np.nan_to_num(misfits[~np.isnan(misfits).all(axis=1)]))
        if len(apart) and np.median(apart) > max(rms(placed - placed.mean(axis=0)) / 4, 1.0):
            fault = f"the control lies {np.median(apart):,.1f} m from where the fixed scans put it"
            raise ControlError(f"{fault}; give their poses in the control's frame, or leave one of the two out")

    def _place(self, group: int, world_from_group: Floats) -> None:
        rows = self.by_group.rows_of(group)
        points, placed = self.consensus.point[rows], moved(world_from_group, self.consensus.xyz[rows])
        self.known[points] = np.where(np.isnan(self.known[points]), placed, self.known[points])
        self.world_from_group[group], self.done[group] = world_from_group, True

    def _fit(self, group: int) -> bool:
        rows = self.by_group.rows_of(group)
        points = self.consensus.point[rows]
        given = ~np.isnan(self.known[points])
        if given.sum() <= self.tried[group]:
            return False
        self.tried[group], usable = given.sum(), given.any(axis=1)
        model, attitude = self.consensus.models[group], _attitude(self.members.rows_of(group), self.union, self.datum)
        source, target = self.consensus.xyz[rows[usable]], self.known[points[usable]]
        is_control = np.array_equal(self.known[points], self.control[points], equal_nan=True)
        whole = ~np.isnan(target).any(axis=1)
        if self.done.any() and whole.sum() >= model.points_needed:
            # The groups placed so far bear the control out, so such a slip is this group's own.
            moments = Moments.of(source[whole], target[whole])
            if whole.sum() > model.points_needed and looks_mirrored(moments, model):
                self.failures[group] = "points of known position, but fits them only when mirrored"
                return False
            if looks_rescaled(moments, model) or looks_turned(moments, model):
                self.failures[group] = "points of known position, but fits them only when scaled or turned"
                return False
        try:
            fit = georeference(source, target, model, self.noise, attitude, check_mirror=is_control)
        except Undetermined as reason:
            seen = f" ({self.names.of_points(points[usable])})" if usable.any() else ""
            self.failures[group] = f"{counted(int(usable.sum()), 'point')} of known position{seen}; {reason}"
            return False
        self._place(group, fit.world_from_group.matrix)
        self.gross_errors |= fit.gross_errors
        used = [self.names.points[point] for point in points[usable]]
        self.doubts += [replace(doubt, points=used) for doubt in fit.doubts if doubt not in self.doubts]
        return True

    def _place_in_part(self, *, is_ambiguous: bool) -> tuple[int, tuple[int, ...]]:
        """The largest group, with a reference scan for what the control leaves free. Returns both of those."""
        union, datum = self.union, self.datum
        group = int(_largest_first(union)[0] if datum.reference is None else union.group[datum.reference])
        rows, model = self.by_group.rows_of(group), self.consensus.models[group]
        target = self.control[self.consensus.point[rows]]
        is_known = ~np.isnan(target)
        # A turn about a line of points lies along no axis, so nobody could say what the reference has given.
        leaves_a_skew_turn = model.has(TILTS) and is_known.all(axis=1).sum() > 1
        if not is_known.any() or leaves_a_skew_turn or is_ambiguous or model.has(STRETCHES):
            sees = f"{self.failures[group]}; {_TWO_POSITIONS}" if is_ambiguous else self.failures[group]
            level = ", say that the scans are level (level_arcsec)" * (leaves_a_skew_turn and not datum.up_axes)
            raise ControlError(
                f"too little control to fix the datum: the largest group of scans sees {sees}. "
                f"Add well-spread control points, check that their names match the ties{level}, or run without control"
            )
        reference = _reference(self.sightings, union, datum, group)
        alone = seed_on_reference(union, self.sightings.models, reference, datum.poses.get(reference, np.eye(4)))
        world_from_group = alone.world_from_scan[reference] @ np.linalg.inv(union.group_from_scan[reference])
        source, usable = moved(world_from_group, self.consensus.xyz[rows]), is_known.any(axis=1)
        _refuse_a_mirrored_plan(source, target)
        own = self.sightings.xyz[self.sightings.body == reference]
        own = own if len(own) else np.zeros((1, 3))
        middle = own.mean(axis=0) * (lengths(own.mean(axis=0)) > STATION_REACH * rms(own - own.mean(axis=0)) > 0)
        station, size = moved(alone.world_from_scan[reference], middle), rms(source - source.mean(axis=0))
        found = partial_datum(source[usable], target[usable], station, size, model)
        self._place(group, found.change @ world_from_group)
        return reference, found.from_reference


def _refuse_a_mirrored_plan(source: Floats, target: Floats) -> None:
    """Without heights, swapped control fits perfectly: with all scans upside down."""
    in_plan = ~np.isnan(target[:, :2]).any(axis=1)
    if in_plan.sum() > 2 and looks_mirrored(Moments.of(source[in_plan, :2], target[in_plan, :2]), Similarity()):
        raise ControlError(f"the control is mirrored against the scans: {SWAPPED_REMEDY}")


def _attitude(scans: Ints, union: Union, datum: Datum) -> Attitude:
    def mean_of(axes: Floats, matrices: Floats) -> Floats:
        return times(matrices[:, :3, :3] / lengths(matrices[:, :3, 2])[:, None, None], axes).mean(axis=0)

    axes = np.tile([0.0, 0.0, 1.0], (len(scans), 1))
    if posed := [scan for scan in scans.tolist() if scan in datum.poses]:
        own, given = union.group_from_scan[posed[:1]], datum.poses[posed[0]][None]
        return Attitude(mean_of(axes[:1], own), mean_of(axes[:1], given))
    if datum.up_axes:
        axes = np.array([datum.up_axes.get(scan, axes[0]) for scan in scans.tolist()])
    return Attitude(mean_of(axes, union.group_from_scan[scans]), None)


def _noise(sightings: Bodies, union: Union) -> float:
    """A typical sighting's error, from the stated sigmas or from the scatter about the consensus."""
    if not len(sightings.body):
        return 0.0
    consensus = union.consensus
    keys = union.group[sightings.body] * consensus.point_count + sightings.point
    rows = np.searchsorted(consensus.body * consensus.point_count + consensus.point, keys)
    scatter = lengths(moved(union.group_from_scan[sightings.body], sightings.xyz) - consensus.xyz[rows])
    repeated = np.bincount(rows)[rows] > 1
    stated = float(np.median(sightings.weight)) ** -0.5 if sightings.weights_are_absolute else 0.0
    return max(stated, float(np.median(scatter[repeated])) if repeated.any() else 0.0)
