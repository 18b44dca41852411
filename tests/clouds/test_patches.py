"""The dense refinement: every point counts, and the stated sigmas are those of the true errors."""

import numpy as np
import pytest

import gpa
from gpa.clouds.thinning import thinned_stream
from tests.clouds.faults import room


def errors_and_sigmas(seed, rays):
    clouds, poses = room(seed, rays=rays)
    result = gpa.register(clouds, poses)
    names = [name for name in clouds if name != result.reference]
    errors = [result.transforms[name].translation - poses[name][:3, 3] for name in names]
    return errors, [np.sqrt(np.diag(result.precision.scans[name])[:3]) for name in names]


def test_many_times_the_points_give_a_fraction_of_the_error():
    sparse, dense = (np.array([errors_and_sigmas(seed, rays) for seed in range(3)]) for rays in (6_000, 150_000))
    errors, sigmas = (np.sqrt([(each[:, part] ** 2).mean() for each in (sparse, dense)]) for part in (0, 1))
    assert errors[1] < errors[0] / 3  # by √25 if all of it were noise
    assert errors / sigmas == pytest.approx([1, 1], abs=0.6)


def test_thinning_keeps_the_mean_of_what_it_leaves_out():
    random = np.random.default_rng(0)
    chunks = [random.uniform(0, 1, (500_000, 3)) * [1, 1, 0] + random.normal(0, 0.001, (500_000, 3)) for _ in range(4)]
    first, cloud, _ = thinned_stream(chunks, 0.05)
    full = cloud.counts > np.median(cloud.counts)
    assert cloud.counts.sum() > 0.8 * 2_000_000
    assert (cloud.points + first)[full, 2].std() == pytest.approx(0.001, rel=0.2)
    assert (cloud.means + first)[full, 2].std() < 0.0002
