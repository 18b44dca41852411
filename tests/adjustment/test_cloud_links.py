"""Cloud links as observations, without any clouds."""

import numpy as np
import pytest

from gpa.adjustment.observations.cloud_links import CloudLinks
from gpa.adjustment.problem import Problem, State
from gpa.adjustment.solvers.newton import newton
from gpa.geometry.models import Models, Rigid
from gpa.geometry.poses import Poses
from tests.helpers import pose


def test_one_step_closes_links_whichever_scan_comes_first():
    random, (first, second) = np.random.default_rng(0), np.array([[0, 2, 3, 1], [1, 1, 2, 3]])
    truth = np.array([pose(*random.uniform(-40, 40, (2, 3))) for _ in range(4)])
    links, models = CloudLinks.between(first, second, 4), Models.of([Rigid()] * 4)
    links.second_from_first[:] = np.linalg.solve(truth[second], truth[first])
    links.whiten[:, :6, :6] = np.eye(6) + random.normal(0, 0.2, (4, 6, 6))
    start = truth[:, :3, 3] + random.normal(0, 1e-3, (4, 3)) * [[0], [1], [1], [1]]
    state = State.at(Problem.of_scans(links, models, np.array([0])), Poses.nearest(truth[:, :3, :3], start, models))
    assert newton(state, most_iterations=1).state.poses.position == pytest.approx(truth[:, :3, 3], abs=1e-6)
