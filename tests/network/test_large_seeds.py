"""Networks that are large enough for neighbours to join all at once."""

from dataclasses import replace

import numpy as np
import pytest

import gpa
from gpa.adjustment.options import Options
from gpa.adjustment.survey import Survey
from gpa.network.neighbours import join_neighbours
from tools.simulate import networks

SCANS = 420


def head_start(network, **options):
    survey = Survey.of(network.ties(), None, Options.of(**options))
    bodies = survey.bodies(survey.every_row)
    return join_neighbours(bodies.merged(np.arange(SCANS), np.tile(np.eye(4), (SCANS, 1, 1)), bodies.weight))


@pytest.mark.parametrize("model", ["translation", "levelled", "plan", "rigid", "similarity"])
def test_exact_sightings_join_at_their_true_poses(model):
    network = networks.grid(SCANS, model=model, sigma=0.0)
    group, group_from_scan, _ = head_start(network, model=model)
    world_from_group = network.world_from_scan @ np.linalg.inv(group_from_scan)
    assert not group.any() and np.abs(world_from_group - world_from_group[0]).max() < 1e-8


def test_a_scan_joins_no_neighbour_of_another_model():
    group, *_ = head_start(networks.grid(SCANS, model="levelled"), scan_models={"S7": "levelled"})
    assert (group == group[7]).sum() == 1 and group.max() < 10


def test_a_scan_on_a_line_of_points_joins_nothing():
    network = networks.grid(SCANS)
    line, names = np.outer(np.arange(8.0), [1, 2, 0.5]), len(network.points) + np.arange(8)
    others = network.rows(network.scan != SCANS - 1)
    network = replace(
        network,
        scan=np.concatenate([others.scan, np.repeat([5, SCANS - 1], 8)]),
        point=np.concatenate([others.point, names, names]),
        xyz=np.concatenate([others.xyz, line, line]),
    )
    assert list(gpa.adjust(network.ties(), blunders="keep").unregistered) == [f"S{SCANS - 1}"]


@pytest.mark.parametrize("change", [[1, -1, 1], [1 / 0.3048] * 3])
def test_a_mirrored_scan_or_one_in_feet_is_left_out(change):
    network = networks.grid(SCANS)
    network.xyz[network.scan == 200] *= change
    assert list(gpa.adjust(network.ties()).unregistered) == ["S200"]


def test_one_gross_error_undoes_every_round():
    network = networks.grid(SCANS)
    for row in range(4800, 4824):
        xyz = network.xyz.copy()
        xyz[row] += 20.0
        is_seen_again = (network.point == network.point[row]).sum() > 1
        assert head_start(replace(network, xyz=xyz))[0].max() == (SCANS - 1) * is_seen_again


def test_a_scan_of_slightly_another_size_is_left_to_the_waves():
    network = networks.grid(SCANS)
    network.xyz[network.scan == 200] *= 1.012
    group, *_ = head_start(network)
    assert (group == group[200]).sum() == 1


@pytest.mark.parametrize("change", [[1, -1, 1], [1 / 0.3048] * 3])
@pytest.mark.parametrize("first", range(20, 32))
def test_neighbours_with_one_slip_are_left_out_together_though_there_is_control(change, first):
    network = networks.strip(50, sightings=12, seed=first)
    network.xyz[(network.scan >= first) & (network.scan < first + 6)] *= change
    ends = np.unique(network.point[np.isin(network.scan, [0, 10, 40, 49])])
    result = gpa.adjust(network.ties(), control=network.control(ends[::3], 0.002), blunders="keep")
    assert set(result.unregistered) == {f"S{scan}" for scan in range(first, first + 6)}
