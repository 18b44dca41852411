"""The parts of the choice among fits, each at poses that are known."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import gpa
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.clouds.scans import Placement, Scans, Source
from gpa.clouds.score import agreement
from gpa.clouds.search import _close_loops
from gpa.clouds.settings import Matching
from gpa.clouds.witnesses import Fit, Merit, Witnesses
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor
from tests.clouds.test_wrong_scans import rooms_off_a_corridor
from tests.helpers import pose


@pytest.fixture(scope="module")
def rooms():
    """Two scans of the first room, one of the second, and one of the corridor; and their poses."""
    made = rooms_off_a_corridor([(2.0, 3.6), (1.6, 1.8), (6.2, 3.0), (1.0, -1.0)], identical=False)
    survey = Survey.of(gpa.Ties([], [], np.zeros((0, 3))), None, Options.of(), list(made.clouds))
    sources = {name: Source(partial(list, [xyz])) for name, xyz in made.clouds.items()}
    with Executor(1) as executor:
        scans = Scans.prepare(survey.names.scans, survey.models, sources, Matching(), executor, Cache())
    return scans, np.array(list(made.reference.values())) @ scans.from_centres


def fit_of(rooms, first, second, shift=0.0):
    scans, truth = rooms
    matrix = np.linalg.solve(truth[first], pose([0, 0, 0], [shift, 0, 0]) @ truth[second])
    found = agreement(scans.sketches[first], scans.sketches[second], matrix[None], scans.model_of(first, second))[0]
    return Fit(first, second, matrix, Witnesses(scans).remember(first, second, matrix, found))


def test_a_view_through_a_door_outscores_a_larger_overlap_with_a_wall_in_empty_space(rooms):
    through_the_door, pushed_through_the_wall = fit_of(rooms, 0, 3), fit_of(rooms, 0, 1, shift=0.8)
    assert pushed_through_the_wall.merit.support > through_the_door.merit.support
    assert pushed_through_the_wall.score < 0 < through_the_door.score


def test_a_room_with_its_furniture_elsewhere_is_another_place(rooms):
    witnesses, laid_on_the_first = Witnesses(rooms[0]), fit_of(rooms, 1, 2, shift=-4.0)
    however_strong = replace(laid_on_the_first, merit=replace(laid_on_the_first.merit, score=300.0))
    assert laid_on_the_first.merit.support > 300 and witnesses.is_another_place(however_strong)
    assert not witnesses.is_another_place(fit_of(rooms, 0, 1))


def test_a_loop_shares_its_misclosure_among_its_fits(rooms):
    scans, truth = rooms
    placement, merit = Placement(truth, np.zeros(4, np.intp)), Merit(200.0, 200.0, 0.0, 0.0, 0.0, False)
    fits = [Fit(a, b, placement.between(a, b), merit) for a, b in ((0, 1), (1, 2), (2, 3))]
    fits.append(Fit(0, 3, np.linalg.solve(truth[0], pose([0, 0, 0], [0, 0, 0.4]) @ truth[3]), merit))
    closed = _close_loops(scans, placement, Placement(truth, np.arange(4)), fits)
    left = [(fit.first_from_second - closed.between(fit.first, fit.second))[2, 3] for fit in fits]
    assert np.abs(left).min() > 0.01 and np.abs(left).sum() == pytest.approx(0.4, abs=0.15) and left[3] < 0.3
