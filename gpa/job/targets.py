"""The steps that give a job its ties: finding the targets in its clouds, and matching points by their geometry."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.observed import Observed
from gpa.formats.clouds.brightness import with_brightness
from gpa.formats.clouds.glance import Glance, Watched
from gpa.formats.files import sha256
from gpa.geometry.arrays import Floats
from gpa.geometry.weights import covariances
from gpa.job.clouds import sample_size
from gpa.job.job import Job, ScanCloud
from gpa.job.record import checksum_inputs
from gpa.job.tables import as_sigma
from gpa.runtime import memory
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from gpa.targets.find import Found, find_targets
from gpa.targets.naming import name_by_geometry
from gpa.targets.sighted import Sighted, sightings_of, with_targets
from gpa.targets.target import Sought

if TYPE_CHECKING:
    from gpa.clouds.scans import Scans

_BYTES_A_POINT = 40  # while a scan is searched; it is held at 16


def find_in_clouds(job: Job, executor: Executor) -> tuple[Job, dict[str, Found], dict[Path, str]]:
    """The job with what the search has seen of its clouds; the targets; and the checksums of the inputs.

    A file of one scan gets its checksum just before it is searched, so that storage delivers it once for both.
    """
    if job.sought is None:
        return job, {}, checksum_inputs(job, executor)
    clouds = {name: cloud for name, cloud in job.clouds.items() if name not in job.models}  # whose scale is unknown
    scans_in = Counter(cloud.stored.path for cloud in clouds.values())
    checksums = checksum_inputs(job, executor, but={path for path, count in scans_in.items() if count == 1})
    tasks = [
        (cloud, job.sought, sample_size(job, len(clouds)), job.cache, checksums[cloud.stored.path])
        for cloud in clouds.values()
    ]
    largest = max((cloud.stored.records or 0 for cloud in clouds.values()), default=0)
    heavy = executor.threads * largest * _BYTES_A_POINT > memory.most_bytes()
    found, seen = {}, dict(job.clouds)
    for name, (own, glance, checksum) in zip(
        clouds, executor.map("Finding targets", _find, tasks, heavy=heavy, reads=True), strict=True
    ):
        found[name], seen[name], checksums[seen[name].stored.path] = own, replace(seen[name], glance=glance), checksum
    return replace(job, clouds=seen), found, checksums


def _find(
    cloud: ScanCloud, sought: Sought, samples: int, cache: Cache, checksum: str
) -> tuple[Found, Glance | None, str]:
    key = cloud.key({cloud.stored.path: (checksum := checksum or sha256(cloud.stored.path))})
    return *cache.call((key, sought, samples), _targets, cloud, sought, samples), checksum


def _targets(cloud: ScanCloud, sought: Sought, samples: int) -> tuple[Found, Glance | None]:
    watched = Watched(cloud.stored, samples)
    # LAS has its box in its header, and its withheld points count in some exports and not in others.
    chunks = partial(with_brightness, cloud.stored if cloud.stored.las_header else watched.scan, cloud.scan_from_file)
    return find_targets(chunks, sought, cloud.scan_from_stored.translation), watched.glance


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
