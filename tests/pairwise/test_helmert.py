"""Pairwise fits with at most one scale."""

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group

import gpa
from tests.helpers import PUBLISHED, cli, moved, pose, write_points

METHODS = ["svd", "eigen"]
STUTTGART = np.array([4157066.0, 671429.0, 4774879.0])


def fitted(folder, source="source.csv", target="target.csv", *flags):
    return cli("fit", folder / source, folder / target, "--json", *flags).json


def values(document, convention="coordinate_frame"):
    found = document["parameters"][convention]["values"]
    return [found[f"t{axis}"] for axis in "xyz"], np.array([found[f"r{axis}"] for axis in "xyz"]), found.get("s")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("target", "shift", "scale", "sigma0"),
    [
        ("target.csv", (641.8805, 68.6551, 416.3982), 1.000005583, 0.0773),
        ("target-weighted.csv", (641.8395, 68.4729, 416.2156), 1.000005611, 0.1140),
    ],
)
def test_zengs_seven_stations(method, target, shift, scale, sigma0):
    found = fitted(PUBLISHED / "seven-stations", "source.csv", target, "--method", method)
    assert values(found)[0] == pytest.approx(shift, abs=3e-4)
    assert found["scales"][0] == pytest.approx(scale, abs=1e-9)
    assert found["sigma0"] == pytest.approx(sigma0, abs=1e-4)
    if target == "target.csv":
        assert values(found)[1] == pytest.approx([-0.998496121, 0.893693325, 0.993086229], abs=1e-5)


ZENG_TABLE_4 = {
    1: ((30.000215, 30.000014, 9.999992), (70.998025, 77.999873, 73.001648), 1.000012, 0.000315),
    2: ((29.997125, 29.999418, 10.000804), (70.994443, 77.996704, 73.000253), 1.000049, 0.000197),
    3: ((29.999564, 30.000156, 9.999562), (70.999494, 77.999588, 73.000571), 1.000025, 0.000313),
    4: ((29.999778, 30.000191, 9.999647), (71.000802, 78.000742, 72.999769), 1.000028, 0.000294),
    5: ((30.000278, 30.000389, 10.000083), (None, None, None), 1.000016, 0.000296),
    6: (
        (30.000000, 30.000333, 10.000333),
        (None, 77.998588, 72.998563),
        1.000008,
        0.000408,
    ),  # printed as 0.000407; by hand, √(2e-6 / 6 / 2)
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("number", list(ZENG_TABLE_4))
def test_zengs_spatial_planar_and_collinear_sets(number, method):
    shift, angles, scale, sigma0 = ZENG_TABLE_4[number]
    found = fitted(PUBLISHED / "zeng", f"set{number}-source.csv", f"set{number}-target.csv", "--method", method)
    assert values(found)[0] == pytest.approx(shift, abs=1e-6)
    assert (found["scales"][0], found["sigma0"]) == pytest.approx((scale, sigma0), abs=1e-6)
    sigmas = found["parameters"]["coordinate_frame"]["sigmas"]
    for axis, ours, theirs in zip("xyz", values(found)[1] / 3600, angles, strict=True):
        assert sigmas[f"r{axis}"] is None if theirs is None else ours == pytest.approx(theirs, abs=2e-6)
    assert sigmas["tx"] > 0 and found["determined"] == (number < 5)
    assert any("collinear" in warning for warning in found["warnings"]) == (number >= 5)


@pytest.mark.parametrize("method", METHODS)
def test_the_real_pairs(data, method):
    shift, angles, ppm = values(fitted(data / "pairs/sweden", "source.csv", "target.csv", "--method", method))
    assert [*shift, *angles, ppm] == pytest.approx(
        [-419.5684, -99.2460, -591.4559, 0.8502, 1.8141, -7.8535, 1.0237], abs=1e-4
    )
    both = fitted(data / "pairs/both-sigmas", "source.csv", "target.csv", "--method", method)
    assert both["scales"][0] == pytest.approx(0.9499549354, abs=1e-9)
    change = fitted(data / "pairs/frame-change", "source.csv", "target.csv", "--model", "rigid", "--method", method)
    assert values(change)[0] == pytest.approx([-0.39441, -5.78392, -0.39836], abs=3e-5)
    assert change["sigma0"] == pytest.approx(1.683, abs=1e-3)
    plain = [
        np.loadtxt(data / f"pairs/both-sigmas/{name}.csv", delimiter=",", skiprows=1)[:, 1:4]
        for name in ("source", "target")
    ]
    assert gpa.fit(*plain, method=method).scales[0] == pytest.approx(0.9499569402, abs=1e-9)


@given(
    st.integers(0, 10_000),
    st.integers(2, 6),
    st.sampled_from(METHODS),
    st.sampled_from([1.0, 1e-3, 0.0]),
    st.booleans(),
)
def test_exact_data_in_any_dimension_even_flat_or_minimal(seed, k, method, thickness, minimal):
    random = np.random.default_rng(seed)
    source = random.normal(size=(k if minimal else 12, k)) * [*[1.0] * (k - 1), thickness]
    rotation, shift = special_ortho_group.rvs(k, random_state=seed), random.normal(size=k)
    result = gpa.fit(
        source, 1.7 * source @ rotation.T + shift, method=method, weight=random.uniform(0.5, 2, len(source))
    )
    assert result.rotation == pytest.approx(rotation, abs=1e-8)
    assert [*result.scales, *result.translation] == pytest.approx([*[1.7] * k, *shift], abs=1e-8)
    assert not result.blunders


@pytest.mark.parametrize("method", METHODS)
def test_perpendicular_planes_where_zengs_equation_37_divides_by_zero(method):
    source = np.array([[0, 0, 0], [4, 0, 0], [0, 3, 0], [5, 5, 0.0]])
    matrix = pose([90, 0, 0], [1, 2, 3])
    assert gpa.fit(source, moved(matrix, source), "rigid", method=method).matrix == pytest.approx(matrix, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_mirror_image_gets_a_rotation_and_a_warning(method):
    source = np.random.default_rng(0).normal(size=(9, 3))
    result = gpa.fit(source, source[:, [1, 0, 2]], "rigid", method=method)
    centred = source - source.mean(axis=0)
    assert result.rotation == pytest.approx(
        Rotation.align_vectors(centred[:, [1, 0, 2]], centred)[0].as_matrix(), abs=1e-9
    )
    assert "mirror" in result.warnings[0]


def test_orthogonal_procrustes_has_no_translation():
    source, target = np.random.default_rng(0).normal(2, 1, size=(2, 9, 3))
    result = gpa.fit(source, target, "orthogonal")
    assert result.rotation == pytest.approx(Rotation.align_vectors(target, source)[0].as_matrix())
    assert not result.translation.any() and result.redundancy == 24


def covariance_of(random, count, largest):
    roots = (
        Rotation.random(count, random_state=random).as_matrix() * largest * 10 ** random.uniform(-2, 0, (count, 1, 3))
    )
    return roots @ roots.transpose(0, 2, 1)


@pytest.mark.parametrize("model", ["levelled", "rigid", "similarity", "affine"])
@pytest.mark.parametrize("noisy", ["target", "source", "both"])
def test_full_covariances_reach_the_optimum_and_give_its_precision(model, noisy):
    random, count = np.random.default_rng(1), 8
    truth = pose([0, 0, 130] if model == "levelled" else [70, -40, 130], [5, 6, 7]).T
    scales = {"similarity": 1.6, "affine": [0.7, 1.2, 2.0]}.get(model, 1.0)
    source = random.uniform(-10, 10, (count, 3))
    target = source @ truth[:3, :3] * scales + truth[3, :3]
    errors = {side: covariance_of(random, count, 0.3) for side in ("source", "target") if noisy in (side, "both")}
    for side, points in (("source", source), ("target", target)):
        if side in errors:
            points += (np.linalg.cholesky(errors[side]) @ random.normal(size=(count, 3, 1)))[:, :, 0]
    result = gpa.fit(source, target, model, covariance=errors.get("target"), source_covariance=errors.get("source"))
    ours = result.parameters()

    def whitened(unknowns):
        """The true source points are unknowns too, where both systems have errors."""
        named = dict(zip(ours.names, unknowns, strict=False))
        linear = Rotation.from_euler(
            "XYZ", [named.get(f"r{axis}", 0) / 3600 for axis in "xyz"], degrees=True
        ).as_matrix()
        linear = linear * (1 + 1e-6 * np.array([named.get(f"s{axis}", named.get("s", 0)) for axis in "xyz"]))[:, None]
        true = {"target": source, "source": (target - unknowns[:3]) @ np.linalg.inv(linear).T}.get(noisy)
        true = unknowns[len(named) :].reshape(-1, 3) if true is None else true
        misfits = {"source": source - true, "target": target - true @ linear.T - unknowns[:3]}
        return np.concatenate(
            [np.linalg.solve(np.linalg.cholesky(errors[side]), misfits[side][:, :, None]).ravel() for side in errors]
        )

    start = np.concatenate([ours.values + ours.sigmas, source.ravel() if noisy == "both" else []])
    theirs = least_squares(whitened, start, jac="3-point", x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=None)
    size = len(ours.names)
    assert result.sum_of_squares == pytest.approx(2 * theirs.cost, rel=1e-8)
    assert np.abs((ours.values - theirs.x[:size]) / ours.sigmas).max() < 1e-3
    covariance = result.sigma0**2 * np.linalg.inv(theirs.jac.T @ theirs.jac)[:size, :size]
    assert np.abs((ours.covariance - covariance) / np.outer(ours.sigmas, ours.sigmas)).max() < 1e-3


@pytest.mark.parametrize("model", ["similarity", "affine"])
@pytest.mark.parametrize("angles", [[20 / 3600, -20 / 3600, 20 / 3600], [40, -40, 40], [10, 90, 30]])
def test_proj_reproduces_the_matrix_at_earth_radius(model, angles):
    source = STUTTGART + np.random.default_rng(0).uniform(-3e5, 3e5, (10, 3))
    result = gpa.fit(
        source,
        moved(pose(angles, [600, 70, 400], 1.00001), source) * ([1, 1.00002, 0.9999] if model == "affine" else 1),
        model,
    )
    theirs = np.transpose(pyproj.Transformer.from_pipeline(result.proj).transform(*source.T))
    assert np.abs(theirs - result.transform.apply(source)).max() < 1e-7


@pytest.mark.parametrize("convention", ["position_vector", "coordinate_frame"])
@pytest.mark.parametrize("about_centroid", [False, True])
def test_each_stated_form_is_the_same_map_to_proj(convention, about_centroid):
    source = STUTTGART + np.random.default_rng(0).uniform(-3e4, 3e4, (10, 3))
    result = gpa.fit(source, moved(pose([40, -25, 70], [600, 70, 400], 1.00001), source))
    stated = result.parameters(convention, about_centroid=about_centroid)
    terms = [f"+{name.removeprefix('t')}={stated[name]!r}" for name in stated.names]
    terms += (
        [f"+p{axis}={value!r}" for axis, value in zip("xyz", stated.centroid.tolist(), strict=True)]
        if about_centroid
        else []
    )
    pipeline = (
        f"+proj={'molobadekas' if about_centroid else 'helmert'} {' '.join(terms)} +convention={convention} +exact"
    )
    assert (
        np.abs(
            np.transpose(pyproj.Transformer.from_pipeline(pipeline).transform(*source.T))
            - result.transform.apply(source)
        ).max()
        < 1e-7
    )


@pytest.mark.parametrize("model", ["rigid", "affine"])
@pytest.mark.parametrize("size", [0.05, 500])
def test_blunders_are_flagged_and_on_request_left_out(model, size):
    random = np.random.default_rng(0)
    source = random.uniform(-20, 20, (20, 3))
    target = moved(pose([10, 20, 30], [1, 2, 3]), source) + random.normal(0, 0.002, source.shape)
    target[[4, 11], [0, 2]] += size
    flagged, cleaned = gpa.fit(source, target, model), gpa.fit(source, target, model, blunders="reject")
    assert sorted(flagged.blunders) == ["11", "4"] and flagged.kept.all()
    assert cleaned.matrix == pytest.approx(
        gpa.fit(np.delete(source, [4, 11], 0), np.delete(target, [4, 11], 0), model).matrix
    )


def test_the_command_names_conventions_residuals_and_unmatched_points(tmp_path):
    source = np.random.default_rng(0).uniform(-20, 20, (9, 3))
    target = source + np.random.default_rng(1).normal(0, 0.002, source.shape)
    target[3] += 0.1
    files = write_points(tmp_path / "a.csv", "ABCDEFGHX", source), write_points(tmp_path / "b.csv", "ABCDEFGHY", target)
    text, document = cli("fit", *files).out, cli("fit", *files, "--json").json
    for words in (
        "Position vector",
        "Coordinate frame",
        "Molodensky-Badekas",
        "ppm",
        "Correlations",
        "+proj=helmert",
        "only in the source, not used: X",
    ):
        assert words in text
    assert document["unmatched"] == {"source": ["X"], "target": ["Y"]} and document["blunders"] == ["D"]
    assert [row["length"] for row in document["residuals"]] == sorted(
        (row["length"] for row in document["residuals"]), reverse=True
    )
    cli("fit", *files, "--method", "abc").refused("svd, eigen or least-squares")
    cli("fit", files[0], write_points(tmp_path / "c.csv", "123456789", target)).refused("share 0 point names")


@pytest.mark.parametrize("convention", ["position_vector", "coordinate_frame"])
def test_the_angles_sigmas_are_those_of_their_derivatives_by_the_target(convention):
    random = np.random.default_rng(0)
    source = random.uniform(-1, 1, (6, 3)) * [100, 20, 3]
    target = moved(pose([40, -25, 70], [6, 7, 4]), source) + random.normal(0, 0.001, (6, 3))

    def angles(xyz):
        stated = gpa.fit(source, xyz).parameters(convention)
        return np.array([stated[name] for name in ("rx", "ry", "rz")])

    steps = 1e-5 * np.eye(18).reshape(18, 6, 3)
    derivatives = np.array([angles(target + step) - angles(target - step) for step in steps]) / 2e-5
    result = gpa.fit(source, target)
    stated = result.parameters(convention)
    sigmas = [stated.sigmas[stated.names.index(name)] for name in ("rx", "ry", "rz")]
    assert sigmas == pytest.approx(result.sigma0 * np.linalg.norm(derivatives, axis=0), rel=0.01)
