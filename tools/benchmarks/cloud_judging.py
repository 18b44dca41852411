"""Which registered scans are wrong. Nothing here uses gpa's matching."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats
from tools.benchmarks.cloud_jobs import Job
from tools.benchmarks.cloud_sets import CloudSet, Poses, moved

_METRES, _SHARE_OF_RADIUS = 0.5, 0.04
_PROBES, _NEIGHBOURS = 2000, 3


@dataclass(frozen=True)
class Judgement:
    """Every registered scan is in one of the two, with its RMS distance from the reference."""

    right: dict[str, float]
    wrong: dict[str, float]


def judge(job: Job, truth: CloudSet, poses: Poses) -> Judgement:
    """`poses` holds world_from_scan for the registered scans, in any frame."""
    # The reference of campus drifts, so it is trusted only between neighbours in the sequence.
    if job.family == "campus":
        return by_neighbours(truth, poses)
    return in_common_frame(truth, poses, _SHARE_OF_RADIUS * truth.radius if job.small_object else _METRES)


def in_common_frame(truth: CloudSet, poses: Poses, limit: float = _METRES) -> Judgement:
    """Each scan proposes a frame, which is then fitted to the scans that agree with it. The most agreed one counts."""
    ours, theirs = _probes(truth, poses), _probes(truth, {name: truth.reference[name] for name in poses})

    def judged(frame: Floats) -> Judgement:
        errors = {name: _rms(moved(frame, ours[name]) - theirs[name]) for name in ours}
        right = {name: error for name, error in errors.items() if error <= limit}
        return Judgement(right, {name: error for name, error in errors.items() if name not in right})

    found = []
    for name in ours:
        # In one scan's frame its own small turn grows with distance, and would condemn the far scans.
        found.append(judged(truth.reference[name] @ np.linalg.inv(poses[name])))
        agreed = 0
        while len(right := found[-1].right) > agreed:
            agreed = len(right)
            found.append(judged(_fit(*(np.concatenate([side[each] for each in right]) for side in (ours, theirs)))))
    return min(
        found,
        key=lambda each: (len(each.wrong), sum(error**2 for error in each.right.values())),
        default=Judgement({}, {}),
    )


def by_neighbours(truth: CloudSet, poses: Poses, limit: float = _METRES) -> Judgement:
    """Registered scans near each other in the sequence are joined where their relative pose is right.

    The largest group so joined is right, so a stretch that has slipped as a whole is wrong as a whole.
    A scan's error is that against the neighbour in this group which suits it best; infinite if it has none.
    """
    ours = _probes(truth, poses)
    names = list(ours)
    if len(names) < 2:
        return Judgement(dict.fromkeys(names, 0.0), {})
    theirs = _probes(truth, {name: truth.reference[name] for name in names})
    errors = np.full((len(names), len(names)), np.inf)
    for row, name in enumerate(names):
        for column, other in enumerate(names):
            if 0 < abs(row - column) <= _NEIGHBOURS:
                frame = truth.reference[other] @ np.linalg.inv(poses[other])
                errors[row, column] = _rms(moved(frame, ours[name]) - theirs[name])
    errors = np.maximum(errors, errors.T)
    groups = connected_components(errors <= limit, directed=False)[1]
    right = groups == np.bincount(groups).argmax()
    least = errors[:, right].min(axis=1)
    if right.sum() == 1:
        least[right] = 0
    return Judgement(*({names[row]: float(least[row]) for row in np.flatnonzero(rows)} for rows in (right, ~right)))


def _probes(truth: CloudSet, poses: Poses) -> dict[str, Floats]:
    """A sample of each posed scan's points in the world, in the order taken."""
    return {
        name: moved(poses[name], xyz[np.random.default_rng(0).integers(len(xyz), size=_PROBES)])
        for name, xyz in truth.clouds.items()
        if name in poses
    }


def _rms(offsets: Floats) -> float:
    return float(np.sqrt((offsets**2).sum() / len(offsets)))


def _fit(source: Floats, target: Floats) -> Floats:
    matrix, start, end = np.eye(4), source.mean(axis=0), target.mean(axis=0)
    matrix[:3, :3] = Rotation.align_vectors(target - end, source - start)[0].as_matrix()
    matrix[:3, 3] = end - matrix[:3, :3] @ start
    return matrix
