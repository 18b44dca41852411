"""Which scans can be placed, and what is said of those that cannot."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import gpa
from tests.helpers import UTM
from tools.simulate import networks


def seeing(*seen, model="rigid", sigma=0.001, points=None):
    random = np.random.default_rng(3)
    scan, point = np.array([(scan, point) for scan, each in enumerate(seen) for point in each]).T
    scattered = random.uniform(-20, 20, (point.max() + 1, 3))
    for index, xyz in (points or {}).items():
        scattered[index] = xyz
    return networks.observe(random.uniform(-20, 20, (len(seen), 3)), scattered, scan, point, model, sigma, random)


def test_a_scan_joins_the_union_though_it_shares_too_little_with_any_one_scan():
    network = seeing([0, 1, 2, 3, 4], [0, 1, 2, 5, 6], [3, 4, 5, 6])
    assert np.abs(network.errors(gpa.adjust(network.ties(), poses=network.poses))).max() < 0.02


def test_a_group_joins_where_none_of_its_scans_could():
    network = seeing([0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5], [0, 1, 6, 7, 8], [2, 3, 6, 7, 8])
    result = gpa.adjust(network.ties(), poses=network.poses)
    assert not result.unregistered and np.abs(network.errors(result)).max() < 0.02


def test_too_few_points_are_explained():
    result = gpa.adjust(seeing([0, 1, 2, 3, 4], [0, 1, 2, 3, 4], [3, 4, 5, 6], [7, 8, 9]).ties())
    assert result.unregistered["S2"] == "shares only 2 points with the network (P3, P4); needs 3"
    assert "no point with any other scan" in result.unregistered["S3"]
    assert set(result.transforms) == {"S0", "S1"} and "P5" not in result.points


@pytest.mark.parametrize("with_sigma", [True, False])
def test_points_that_are_collinear_within_their_noise_place_no_scan(with_sigma):
    line = {index: [3.0 * index, 1.0 * index, 2.0] for index in range(4)}
    network = seeing([0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5], [0, 1, 2, 3], points=line)
    assert "collinear" in gpa.adjust(network.ties(with_sigma=with_sigma)).unregistered["S2"]


def test_nearly_collinear_points_draw_a_warning():
    line = {0: [0, 0, 0], 1: [10, 0.1, 0], 2: [20, 0, 0]}
    result = gpa.adjust(seeing([0, 1, 2, 4, 5], [0, 1, 2, 4, 5], [0, 1, 2], points=line).ties())
    assert any("S2 are nearly collinear" in warning for warning in result.warnings)


def test_two_points_place_a_levelled_scan_unless_one_is_above_the_other():
    network = seeing([0, 1, 2, 3], [2, 3], [0, 1], model="levelled", points={0: [1, 2, 0], 1: [1, 2, 5]})
    result = gpa.adjust(network.ties(), model="levelled")
    assert set(result.transforms) == {"S0", "S1"} and "plumb line" in result.unregistered["S2"]


ISLANDS = ([0, 1, 2, 3], [0, 1, 2, 3], [4, 5, 6, 7], [4, 5, 6, 7], [4, 5, 6, 7])


def test_the_reference_is_the_first_scan_of_the_largest_group():
    result = gpa.adjust(seeing(*ISLANDS).ties())
    assert result.reference == "S2" and (result.transforms["S2"].matrix == np.eye(4)).all()
    assert "island of 2 scans (S0, S1)" in result.unregistered["S0"]
    assert set(gpa.adjust(seeing(*ISLANDS).ties(), reference="S1").transforms) == {"S0", "S1"}


def test_islands_are_registered_where_they_hold_enough_control():
    network = seeing(*ISLANDS)
    both = gpa.adjust(network.ties(), control=network.control([0, 1, 2, 4, 5, 6]))
    assert not both.unregistered and np.abs(network.errors(both)).max() < 0.02
    one = gpa.adjust(network.ties(), control=network.control([0, 1, 2, 4, 5]))
    assert set(one.unregistered) == {"S2", "S3", "S4"} and "2 points of known position" in one.unregistered["S2"]


def test_control_and_ties_together_place_a_scan():
    network = seeing([0, 1, 2, 3, 4], [3, 4, 5])
    assert not gpa.adjust(network.ties(), control=network.control([0, 1, 2, 5])).unregistered


def test_the_graph_and_the_link_that_would_split_it():
    result = gpa.adjust(seeing(*[[0, 1, 2, 3]] * 2, [0, 1, 2, 3, 4, 5, 6], [4, 5, 6, 7, 8, 9], *[[7, 8, 9]] * 2).ties())
    assert isinstance(result.network, nx.Graph) and result.network["S2"]["S3"]["weight"] == 3
    assert next(warning for warning in result.warnings if "split" in warning).endswith("S2–S3")


@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize(
    ("change", "words"), [(lambda xyz: xyz[:, [1, 0, 2]], "mirrored"), (lambda xyz: 1000 * xyz, "scale of 0.001")]
)
def test_a_mirrored_scan_or_one_in_another_unit_is_left_out(odd, change, words):
    network = seeing(*[range(8)] * 3)
    network.xyz[network.scan == odd] = change(network.xyz[network.scan == odd])
    result = gpa.adjust(network.ties())
    assert list(result.unregistered) == [f"S{odd}"] and words in result.unregistered[f"S{odd}"]


@pytest.mark.parametrize(
    ("chosen", "points", "words"),
    [([0, 1], {}, "too little control"), ([0, 1, 2], {0: [0, 0, 0], 1: [5, 5, 1], 2: [10, 10, 2]}, "collinear")],
)
def test_control_that_leaves_the_datum_free_is_refused(chosen, points, words):
    network = seeing(range(6), range(6), points=points)
    with pytest.raises(gpa.InputError, match=words):
        gpa.adjust(network.ties(), control=network.control(chosen))


def test_control_in_feet_is_refused():
    network = seeing(range(6), range(6))
    with pytest.raises(gpa.InputError, match=r"3\.281 times"):
        gpa.adjust(network.ties(), control=replace(network, points=network.points / 0.3048).control(list(range(6))))


@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "affine", "translation", "plan"])
def test_swapped_easting_and_northing_is_named(model):
    network = seeing(range(8), range(8), model=model)
    swapped = replace(network, points=(network.points + UTM)[:, [1, 0, 2]])
    with pytest.raises(gpa.InputError, match="mirrored"):
        gpa.adjust(network.ties(), control=swapped.control(list(range(6))), model=model)


def test_three_swapped_control_points_would_fit_upside_down_and_are_refused():
    network = seeing(range(8), range(8), model="levelled", points={0: [0, 0, 0], 1: [20, 0, 0.5], 2: [5, 15, 1]})
    control = replace(network, points=network.points[:, [1, 0, 2]]).control([0, 1, 2])
    with pytest.raises(gpa.InputError, match="upside down"):
        gpa.adjust(network.ties(), control=control)
    hanging = gpa.adjust(network.ties(), control=control, poses={"S0": np.diag([1, -1, -1, 1])})
    assert hanging.transforms["S0"].linear[2, 2] < -0.9


def test_minimal_control_takes_the_upright_solution_and_says_that_there_is_another():
    network = seeing(range(8), range(8), model="levelled", points={0: [0, 0, 0], 1: [20, 0, 0.5], 2: [5, 15, 1]})
    xyz = network.points[:3].copy()
    xyz[2, :2] = np.nan
    result = gpa.adjust(network.ties(), control=gpa.Control(["P0", "P1", "P2"], xyz), model="similarity")
    assert np.abs(network.errors(result)).max() < 0.03
    assert any("more than one position" in warning for warning in result.warnings)
