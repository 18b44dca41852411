"""Why a scan could not be placed, in a surveyor's words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpa.errors import counted, listing
from gpa.geometry.arrays import Bools, Floats, Groups, Ints
from gpa.geometry.models.model import STRETCHES, Model
from gpa.geometry.moments import Moments
from gpa.geometry.transform import moved
from gpa.network.bodies import Bodies
from gpa.network.graph import ScanNetwork
from gpa.network.union import Union
from gpa.pairwise.slips import looks_mirrored, looks_rescaled, looks_turned


@dataclass(frozen=True)
class Names:
    scans: Sequence[str]
    points: Sequence[str]

    def of_points(self, points: Iterable[int]) -> str:
        return listing(self.points[point] for point in points)

    def of_scans(self, scans: Iterable[int]) -> str:
        return listing(self.scans[scan] for scan in scans)


def explain_unplaced(
    sightings: Bodies,
    union: Union,
    world_from_scan: Floats,
    placed: Bools,
    control_failures: dict[int, str],
    names: Names,
) -> dict[int, str]:
    if placed.all():
        return {}
    network = ScanNetwork(sightings.body, sightings.point, len(placed), sightings.point_count)
    island_of = {scan: island for island in network.islands() for scan in island}
    rows = placed[sightings.body]
    in_network = Groups(sightings.point[rows], sightings.point_count)
    world = in_network.mean(moved(world_from_scan[sightings.body[rows]], sightings.xyz[rows]))
    consensus = union.consensus
    members, by_group = Groups(union.group, len(consensus.models)), Groups(consensus.body, len(consensus.models))

    reasons = {}
    for group in np.unique(union.group[~placed]).tolist():
        scans, own = members.rows_of(group), by_group.rows_of(group)
        own = own[in_network.counts[consensus.point[own]] > 0]
        shared, model = consensus.point[own], consensus.models[group]
        island = island_of[int(scans[0])]
        subject = f"its group of {len(scans)} scans ({names.of_scans(scans)}) " if len(scans) > 1 else ""
        if len(shared):
            moments = Moments.of(consensus.xyz[own], world[shared])
            reason = subject + _poorly_tied(shared, moments, model, names)
        elif len(island) == 1:
            reason = f"shares no point with any other scan; needs {model.points_needed}: check its point names"
        elif placed[island].any():
            reason = f"{subject}shares points only with scans that are themselves unregistered"
        else:
            place = f"is on an island of {len(island)} scans ({names.of_scans(island)})"
            reason = f"{place} that shares no point with the network; needs {model.points_needed}"
        if group in control_failures:
            reason += f". Counting control, it sees {control_failures[group]}"
        reasons.update(dict.fromkeys(scans.tolist(), reason))
    return dict(sorted(reasons.items()))


def _poorly_tied(shared: Ints, moments: Moments, model: Model, names: Names) -> str:
    points = f"{counted(len(shared), 'point')} with the network ({names.of_points(shared)})"
    if len(shared) < model.points_needed:
        return f"shares only {points}; needs {model.points_needed}"
    # Noise alone decides the handedness of an affine fit to a flat set.
    is_flat = model.has(STRETCHES) and not model.is_fixed_by(moments.target, np.inf)
    if len(shared) > model.points_needed and not is_flat and looks_mirrored(moments, model):
        return f"shares {points}, but fits them only when mirrored; two of its axes are probably swapped"
    if looks_turned(moments, model):
        return f"shares {points}, but fits them only when turned; use the levelled or the rigid model"
    if looks_rescaled(moments, model):
        remedy = "check its unit, or use the similarity model"
        return f"shares {points}, but fits them only at a scale of {float(moments.size_ratio):.4g}; {remedy}"
    remedy = f"needs {model.points_needed} well spread"
    return f"shares {points}, but they are {model.degenerate_shape} or contradict it; {remedy}"
