"""The nine-parameter solvers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import gpa
from gpa.pairwise.affine import albertz_kreiling
from gpa.pairwise.quadratic import Family
from tests.helpers import PUBLISHED, cli
from tools.simulate.pairs import MILD, STRONG, national_network

STARTS = ["unit", "albertz-kreiling", "abc-first-pass", "abc"]
SPAETH = {
    "exact": (0.0, (2, 6, 0.5), (1, -3, 2)),
    "one-decimal": (0.034, (1.987, 5.985, 0.501), (0.981, -3.001, 1.955)),
    "integers": (3.236, (1.836, 5.856, 0.481), (1.018, -3.072, 1.599)),
    "plus-minus-one": (22.786, (1.727, 5.847, 0.584), (0.745, -3.103, 1.351)),
}


@pytest.mark.parametrize("method", ["spaeth", "least-squares"])
@pytest.mark.parametrize("case", list(SPAETH))
def test_spaeths_four_cases(case, method):
    folder, (half_sum, scales, shift) = PUBLISHED / "spaeth", SPAETH[case]
    found = cli(
        "fit", folder / "source.csv", folder / f"target-{case}.csv", "--model", "affine", "--method", method, "--json"
    ).json
    assert found["sum_of_squares"] / 2 == pytest.approx(half_sum, abs=6e-4)
    assert [*found["scales"], *np.array(found["matrix"])[:3, 3]] == pytest.approx([*scales, *shift], abs=2e-3)


@pytest.mark.parametrize("start", STARTS)
def test_the_papers_ranking_under_strong_anisotropy(start):
    source, target = national_network(STRONG)
    helmert = gpa.fit(source, target)
    abc, pz, best = (
        gpa.fit(source, target, "affine", method=method, start=start if method == "pz" else None)
        for method in ("abc", "pz", "least-squares")
    )
    assert helmert.sum_of_squares > abc.sum_of_squares > 1e6 * pz.sum_of_squares
    assert best.sum_of_squares < pz.sum_of_squares < 1.5 * best.sum_of_squares
    assert pz.scales == pytest.approx(STRONG.scales, abs=1e-4) and best.scales == pytest.approx(STRONG.scales, abs=1e-4)
    assert "too strong for ABC" in abc.warnings[0] and not pz.warnings and not best.warnings


def test_the_albertz_kreiling_start_is_the_targets_spread_over_the_sources():
    """Paláncz et al. 2010, eq. 42. PZ reaches the same scales from any start, so no fit shows this one."""
    source = np.array([[0, 0, 0], [4, 0, 1], [0, 6, 2], [8, 2, 9.0]]) + 100
    target = np.array([[0, 0, 0], [1, 0, 30], [2, 12, 10], [5, 8, 20.0]]) - 50
    centroids = SimpleNamespace(source_mean=source.mean(axis=0), target_mean=target.mean(axis=0))
    by_hand = [
        (2 + 1 + 0 + 3) / (3 + 1 + 3 + 5),
        (5 + 5 + 7 + 3) / (2 + 2 + 4 + 0),
        (15 + 15 + 5 + 5) / (3 + 2 + 1 + 6),
    ]
    assert albertz_kreiling(source, target, centroids) == pytest.approx(by_hand)


def test_under_mild_anisotropy_abc_beats_helmert():
    source, target = national_network(MILD)
    abc = gpa.fit(source, target, "affine", method="abc")
    assert (
        gpa.fit(source, target, "affine").sum_of_squares < abc.sum_of_squares < gpa.fit(source, target).sum_of_squares
    )
    assert not abc.warnings


def multi_start_optimum(source, target, source_axes, random):
    source, target = source - source.mean(axis=0), target - target.mean(axis=0)

    def residuals(unknowns, start):
        rotation, scales = (
            Rotation.from_rotvec(unknowns[:3]).as_matrix() @ start,
            np.exp(np.clip(unknowns[3:], -20, 20)),
        )
        return (target - source @ (rotation * (scales if source_axes else scales[:, None])).T).ravel()

    starts = Rotation.random(5, random_state=random).as_matrix()
    return min(
        2 * least_squares(residuals, np.zeros(6), args=(start,), method="lm", max_nfev=400).cost for start in starts
    )


@pytest.mark.parametrize("batch", range(4))
def test_least_squares_is_never_worse_than_multi_start_scipy(batch):
    for seed in range(50 * batch, 50 * batch + 50):
        random, source_axes = np.random.default_rng(seed), seed % 4 == 0
        size = 10 ** random.uniform(1, 5)
        source = Rotation.random(random_state=random).apply(
            random.normal(size=(random.integers(4, 30), 3)) * size * 10 ** random.uniform(-1.5, 0, 3)
        )
        source += 6.37e6 * Rotation.random(random_state=random).apply([1, 0, 0])
        scales = np.exp(random.uniform(np.log(0.2), np.log(5), 3))
        linear = Rotation.random(random_state=random).as_matrix() * (scales if source_axes else scales[:, None])
        target = (
            source @ linear.T
            + random.normal(0, 1000, 3)
            + random.normal(0, size * 10 ** random.uniform(-7, -2.5), source.shape)
        )
        result = gpa.fit(source, target, "affine", scale_axes="source" if source_axes else "target")
        assert (result.scales > 0).all() and np.linalg.det(result.rotation) == pytest.approx(1)
        assert result.sum_of_squares <= multi_start_optimum(source, target, source_axes, random) * (1 + 1e-7), seed


@pytest.mark.parametrize("method", ["least-squares", "pz", "spaeth"])
@pytest.mark.parametrize("axes", ["target", "source"])
def test_scales_lie_along_the_chosen_axes(method, axes):
    source, rotation, scales = (
        np.random.default_rng(0).normal(size=(10, 3)),
        Rotation.from_rotvec([0.3, -1, 2]).as_matrix(),
        np.diag([0.5, 1, 3]),
    )
    linear = scales @ rotation if axes == "target" else rotation @ scales
    result = gpa.fit(source, source @ linear.T, "affine", method=method, scale_axes=axes)
    assert result.scales == pytest.approx([0.5, 1, 3]) and result.rotation == pytest.approx(rotation, abs=1e-7)


@pytest.mark.parametrize("count", [3, 8])
def test_a_plane_that_holds_no_scale_axis_is_enough(count):
    source = np.random.default_rng(0).normal(size=(count, 3)) * [1, 1, 0]
    target = Rotation.from_rotvec([0.7, -0.6, 2]).apply(source) * [0.5, 1, 3]
    assert gpa.fit(source, target, "affine").scales == pytest.approx([0.5, 1, 3])


@pytest.mark.parametrize("method", ["least-squares", "abc", "pz", "spaeth"])
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize(
    ("shape", "turn", "words"),
    [([1, 1, 0], [0, 0, 1], "coplanar"), ([1, 1, 0], [1, 0, 0], "coplanar"), ([1, 0, 0], [1, 2, 3], "collinear")],
)
def test_points_that_cannot_determine_three_scales_are_refused(shape, turn, words, noise, method):
    random = np.random.default_rng(0)
    source = random.normal(size=(12, 3)) * shape
    target = Rotation.from_rotvec(turn).apply(source) * [0.5, 1, 3]
    with pytest.raises(gpa.InputError, match=words):
        gpa.fit(
            source + random.normal(0, noise, source.shape),
            target + random.normal(0, noise, source.shape),
            "affine",
            method=method,
        )


def test_a_mirror_image_is_refused():
    source = np.random.default_rng(0).normal(size=(12, 3))
    with pytest.raises(gpa.InputError, match="mirror"):
        gpa.fit(source, source[:, [1, 0, 2]] * [1, 2, 3], "affine")


def test_the_descent_stops_at_rounding(monkeypatch):
    steps, derivatives = [], Family.derivatives
    monkeypatch.setattr(Family, "derivatives", lambda *arguments: steps.append(1) or derivatives(*arguments))
    gpa.fit(*national_network(STRONG), "affine")
    assert 0 < len(steps) < 60
