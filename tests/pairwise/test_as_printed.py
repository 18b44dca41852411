"""The papers' equations, evaluated as they stand; and that a result names the method that ran."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import gpa
from tests.helpers import cli, write_points

TURN = Rotation.from_rotvec([0.3, -0.8, 1.1]).as_matrix()


def correlated(seed, count=12, k=3, scale=1.3):
    random = np.random.default_rng(seed)
    source = random.uniform(-10, 10, (count, k))
    cofactor = np.exp(-np.linalg.norm(source[:, None] - source, axis=2) / 15) + 0.05 * np.eye(count)
    noise = 0.01 * np.linalg.cholesky(cofactor) @ random.normal(size=(count, k))
    turn = np.linalg.qr(random.normal(size=(k, k)))[0]
    turn[0] *= np.linalg.det(turn)
    return source, scale * source @ turn.T + 100 + noise, np.linalg.inv(cofactor)


@pytest.mark.parametrize("method", ["svd", "eigen"])
@pytest.mark.parametrize("k", [2, 3, 5])
def test_akcas_full_weight_matrix(k, method):
    a, b, weight = correlated(0, k=k)
    q = np.linalg.cholesky(weight).T  # eq. 46
    aw, bw, jw = q @ a, q @ b, q @ np.ones((len(a), 1))
    centring = np.eye(len(a)) - jw @ jw.T / (jw.T @ jw)
    v, _, wt = np.linalg.svd(aw.T @ centring @ bw)  # eq. 51
    turn = v @ wt
    c = np.trace(turn.T @ aw.T @ centring @ bw) / np.trace(aw.T @ centring @ aw)  # eq. 53
    t = (bw - c * aw @ turn).T @ jw / (jw.T @ jw)  # eq. 54
    misfit = c * a @ turn + t.T - b
    fit = gpa.fit(a, b, weight=weight, method=method)
    assert fit.transform.linear == pytest.approx(c * turn.T, abs=1e-12)
    assert fit.translation == pytest.approx(t.ravel(), abs=1e-10)
    assert fit.sum_of_squares == pytest.approx(np.trace(misfit.T @ weight @ misfit))  # eq. 44


@pytest.mark.parametrize("model", ["similarity", "affine"])
def test_both_of_akcas_weight_matrices(model):
    a, b, weight = correlated(1)
    axes = 1e-4 * np.array([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 9]])
    whiten = np.kron(np.linalg.cholesky(weight).T, np.linalg.cholesky(np.linalg.inv(axes)).T)
    start = Rotation.align_vectors(b - b.mean(axis=0), a - a.mean(axis=0))[0]
    dense = least_squares(
        lambda x: whiten @ (b - (Rotation.from_rotvec(x[3:6]) * start).apply(a) * x[6:] - x[:3]).ravel(),
        [100, 100, 100, 0, 0, 0, *[1.3] * (3 if model == "affine" else 1)],
        jac="3-point",
        xtol=1e-15,
        ftol=1e-15,
    )
    fit = gpa.fit(a, b, model, weight=weight, covariance=axes)
    assert fit.sum_of_squares == pytest.approx(2 * dense.cost, rel=1e-9)
    sigmas = fit.sigma0 * np.sqrt(np.linalg.inv(dense.jac.T @ dense.jac).diagonal())
    assert fit.parameters().sigmas[:3] == pytest.approx(sigmas[:3], rel=1e-5)


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_a_correlated_points_statistic_is_what_leaving_it_out_gains(error):
    a, b, weight = correlated(2)
    b[4, 0] += error
    fit, rest = gpa.fit(a, b, weight=weight, sigma=0.012), np.arange(12) != 4
    without = gpa.fit(a[rest], b[rest], weight=np.linalg.inv(np.linalg.inv(weight)[rest][:, rest]), sigma=0.012)
    assert 3 * fit.statistics[4] ** 2 == pytest.approx(fit.sum_of_squares - without.sum_of_squares, rel=1e-2)
    assert fit.blunders == ["4"] * bool(error)


@pytest.mark.parametrize("weight", [np.ones((12, 12)), np.triu(np.ones((12, 12))), np.eye(3)])
def test_a_weight_matrix_that_is_none_is_refused(weight):
    with pytest.raises(gpa.InputError, match="weight"):
        gpa.fit(*correlated(0)[:2], weight=weight)


@pytest.mark.parametrize("origin", [0.0, 40.0])
def test_abc_as_printed(origin):
    random = np.random.default_rng(0)
    big = random.uniform(-10, 10, (20, 3)) + origin  # the paper's XYZ
    small = big @ TURN.T * [1.01, 1.0, 0.98] + 5 + random.normal(0, 0.01, (20, 3))
    a0, b0 = small.mean(axis=0), big.mean(axis=0)
    u, _, vt = np.linalg.svd((big - b0).T @ (small - a0))  # eq. 30
    r = u @ vt
    s = np.diag(np.diag(np.linalg.inv(r.T @ (big - b0).T @ (big - b0) @ r) @ r.T @ (big - b0).T @ (small - a0)))
    for _ in range(3000):
        w = small - big @ r @ s - (a0 - b0 @ r @ s)  # eq. 33
        s = s + np.diag(np.diag(np.linalg.inv(r.T @ big.T @ big @ r) @ r.T @ big.T @ w))  # eqs. 34 and 35
    fit = gpa.fit(big, small, "affine", method="abc-printed")
    assert fit.scales == pytest.approx(np.diag(s), abs=1e-10)
    assert fit.translation == pytest.approx(a0 - b0 @ r @ s, abs=1e-8)  # eq. 37
    assert gpa.fit(big, small, "affine", method="abc").sum_of_squares < fit.sum_of_squares


def test_cayley_parameters_give_the_rotation_by_equation_16(tmp_path):
    source = correlated(0)[0]
    for name, xyz in (("a", source), ("b", 2 * source @ TURN.T)):
        write_points(tmp_path / f"{name}.csv", range(12), xyz)
    a, b, c = cli("fit", tmp_path / "a.csv", tmp_path / "b.csv", "--json").json["cayley"]
    skew = np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]])  # eq. 18
    assert np.linalg.inv(np.eye(3) - skew) @ (np.eye(3) + skew) == pytest.approx(TURN, abs=1e-12)
    assert f"a {a:.12g}" in cli("fit", tmp_path / "a.csv", tmp_path / "b.csv").out
    assert gpa.fit(source, source * [-1, -1, 1]).cayley is None


@pytest.mark.parametrize(
    ("keys", "ran", "idle"),
    [
        ({"method": "eigen"}, "eigen", None),
        ({"method": "eigen", "sigma": [1, 1, 3]}, "least-squares", "eigen"),
        ({"sigma": [1, 1, 3]}, "least-squares", None),
        ({"method": "svd", "source_sigma": 1}, "least-squares", "svd"),
        ({"method": "eigen", "model": "translation"}, "least-squares", "eigen"),
        ({"start": "abc-first-pass", "model": "affine"}, "least-squares", "start"),
        ({"start": "unit", "model": "affine", "method": "pz", "scale_axes": "source"}, "pz", None),
        ({"scale_axes": "source"}, "svd", "scale_axes"),
    ],
)
def test_the_result_says_what_ran_and_what_had_no_effect(keys, ran, idle):
    fit = gpa.fit(*correlated(3)[:2], **keys)
    assert fit.method == ran
    assert [idle in each for each in fit.warnings if "no effect" in each] == [True] * bool(idle)
