"""The steps that give a job its ties: finding the targets in its clouds, and matching points by their geometry."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.formats.clouds.brightness import with_brightness
from gpa.geometry.arrays import Floats
from gpa.geometry.weights import covariances
from gpa.job.job import Job, ScanCloud
from gpa.job.tables import as_sigma
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from gpa.targets.find import Found, find_targets
from gpa.targets.naming import name_by_geometry
from gpa.targets.sighted import Sighted, sightings_of, with_targets
from gpa.targets.target import Sought

if TYPE_CHECKING:
    from gpa.clouds.scans import Scans

_HEAVY = 20_000_000  # points; a scan is held at 16 bytes each


def find_in_clouds(job: Job, checksums: dict[Path, str], executor: Executor) -> dict[str, Found]:
    if job.sought is None:
        return {}
    clouds = {name: cloud for name, cloud in job.clouds.items() if name not in job.models}  # whose scale is unknown
    tasks = [(cloud, job.sought, job.cache, cloud.key(checksums)) for cloud in clouds.values()]
    heavy = any((cloud.stored.records or 0) > _HEAVY for cloud in job.clouds.values())
    return dict(zip(clouds, executor.map("Finding targets", _find, tasks, heavy=heavy), strict=True))


def _find(cloud: ScanCloud, sought: Sought, cache: Cache, key: str) -> Found:
    chunks = partial(with_brightness, cloud.stored, cloud.scan_from_file)
    return cache.call((key, sought), find_targets, chunks, sought, cloud.scan_from_stored.translation)


def name_points(job: Job, found: dict[str, Found], prepared: "Callable[[], Scans]", executor: Executor) -> Observed:
    observed, labels = job.observed, job.labels
    if job.sought:
        observed, labels = with_targets(observed, labels, found, _instrument(job, sightings_of(found)))
    if labels.persist.all():
        return observed
    from gpa.targets.clouds_decide import by_the_clouds

    executor.progress("Matching points", 0, None)
    judge = partial(by_the_clouds, prepared, observed.ties.scans) if len(job.clouds) > 1 else None
    return name_by_geometry(observed, labels, judge)


def _instrument(job: Job, sighted: list[Sighted]) -> Floats:
    """What the config's sigmas add to each target's own covariance."""
    added = np.zeros((len(sighted), 3, 3))
    for row, each in enumerate(sighted):
        if sigma := job.sigmas[each.scan]:
            from_scanner = each.target.xyz - job.clouds[each.scan].scan_from_stored.translation
            added[row : row + 1] = covariances(from_scanner[None], "the targets", sigma=as_sigma(sigma))
    return added
