"""The control among points that have no names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.adjustment.placing import frame_for
from gpa.adjustment.stations import fixed_scans
from gpa.errors import ControlError, listing
from gpa.geometry.arrays import Ints, rms
from gpa.geometry.transform import moved
from gpa.geometry.weights import mean_variance
from gpa.pairwise.slips import SWAPPED_REMEDY
from gpa.targets.constellations import ANY_KIND, Constellation, may_be_one, triangles_by_their_edges
from gpa.targets.readings import CERTAIN, Choice, Reading, choose, readings_from
from gpa.targets.tracks import Tracks

# Control may be worse than it says, and a map grid that nobody has named scales it by some 100 ppm.
# Each try allows a sigma in metres, and another as a share of the control's size.
_TRIES = ((0.002, 5e-5), (0.01, 3e-4))
_WORK, _MOST_POINTS = 1e9, 5000
_NEAR_MISS = 0.5  # metres


def control_names(tracks: Tracks, observed: Observed, own: Mapping[int, str]) -> tuple[dict[int, str], list[str]]:
    """By track, and notes. `own` are the names that some tracks have already."""
    control, options, scans = observed.control, observed.options, observed.scans
    assert control is not None
    frees = dict(zip(scans, options.models_of(scans).frees, strict=True))
    xyz = frame_for(options, control, frees, fixed_scans(options, scans), []).placed(control.xyz)
    has_a_name = np.isin(control.points, [*own.values(), *(str(cells[1]) for cells in observed.setups.values())])
    xyz, is_whole = np.nan_to_num(xyz), control.known[:, : options.dimension].all(axis=1)
    rows = np.flatnonzero(is_whole & (np.isin(control.points, list(own.values())) | ~has_a_name))
    kind_of = {name: int(tracks.unnamed.kind[track]) for track, name in own.items()}
    kinds = np.array([kind_of.get(control.points[row], ANY_KIND) for row in rows], np.intp)
    variance = mean_variance(control.covariance[rows]) * control.has_sigmas
    known = Constellation(xyz[rows] - xyz[rows][:1], variance, kinds, np.array([0.0, 0.0, 1.0]), is_level=True)

    names, is_ambiguous = dict[int, str](), False
    groups = sorted(tracks.members.values(), key=len, reverse=True)
    needed = CERTAIN + np.log(len(groups))
    for members in groups:
        union, points = tracks.union(members)
        choice = _choice(union, known, needed, _WORK / len(groups))
        if members is groups[0] and (count := len(choice.best) if choice else 0) < len(known):
            # Any three points match their own mirror image, turned over.
            mirrored = _choice(union, replace(known, xyz=known.xyz[:, [1, 0, 2]]), needed, _WORK / 3)
            if mirrored and len(mirrored.best) > count:
                raise ControlError(f"the control matches the points only when mirrored: {SWAPPED_REMEDY}")
        if choice:
            is_ambiguous |= not choice.is_clear
            names |= {
                int(points[a]): control.points[rows[b]]
                for a, b in _with_near_misses(union, known, choice.best)
                if choice.is_clear
            }
    partial = np.array(control.points)[~is_whole & ~has_a_name]
    notes = [f"{listing(partial)} cannot be matched by geometry without all three coordinates"] * bool(len(partial))
    if names or has_a_name.any():
        return names, notes
    if is_ambiguous:
        fault = "the control fits the points in more than one way, since its pattern is regular"
        raise ControlError(f"{fault}; add a control point that breaks the pattern")
    fault = f"too few of its {len(rows)} whole points match the scans' points beyond chance, by their distances"
    raise ControlError(f"{fault}; at least 3, and better 4, must be targets that were seen. Check its unit and its crs")


def _with_near_misses(union: Constellation, known: Constellation, reading: Reading) -> Ints:
    """A control point that is wrong by decimetres still takes its target, so that the tests can name it."""
    distances, nearest = union.tree.query(moved(reading.first_from_second, known.xyz), 2)
    is_near = (distances[:, 0] < _NEAR_MISS) & (5 * distances[:, 0] < distances[:, 1])
    is_near &= may_be_one(union.kind[nearest[:, 0]], known.kind) & ~np.isin(nearest[:, 0], reading.pairs[:, 0])
    is_near[reading.pairs[:, 1]] = False
    return np.vstack([reading.pairs, np.column_stack([nearest[is_near, 0], np.flatnonzero(is_near)])])


def _choice(union: Constellation, known: Constellation, needed: float, work: float) -> Choice | None:
    if min(len(union), len(known)) < 3 or len(union) > _MOST_POINTS:
        return None
    size, found = rms(known.xyz - known.xyz.mean(axis=0)), list[Choice]()
    for sigma, share in _TRIES:
        loose = replace(known, variance=known.variance + sigma**2 + (share * size) ** 2)
        readings = readings_from(union, loose, triangles_by_their_edges(union, loose, work))
        found += filter(None, [choose(readings, needed, stands_upright=True)])
        if found and len(found[-1].best) == len(known):
            break
    return max(found, key=lambda choice: len(choice.best), default=None)
