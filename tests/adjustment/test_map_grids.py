"""Control in a CRS or a scaled grid, against truth that pyproj alone has made on the ellipsoid."""

import numpy as np
import pyproj
import pytest

import gpa
from gpa.adjustment import reductions
from tests.earth import GRIDS, Earth, east_north_up, site
from tests.helpers import moved, pose

FOUR = ["transverse Mercator", "Lambert in US feet", "oblique stereographic", "Krovak"]


def adjust(made, ties=None, control=None, **keys):
    keys = {"crs": made.earth.code, "model": "levelled"} | keys
    return gpa.adjust(ties or made.ties(), control=control or made.fixed_control(), **keys)


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize(("size", "height"), [(100, 2000), (2000, 0), (20_000, 1700)])
@pytest.mark.parametrize("grid", FOUR)
def test_faultless_input_gives_back_the_truth(grid, size, height):
    for model, tilt in (("levelled", 0), ("rigid", 3)):
        made = site(grid, size, height, tilt=tilt)
        result = adjust(made, model=model)
        assert made.error(result) < 0.01 and not result.rejected and result.verdict == "pass"


@pytest.mark.parametrize("grid", [grid for grid in GRIDS if grid not in FOUR])
def test_other_kinds_of_crs(grid):
    made = site(grid, 2000, geoid_height=47.3 * (grid != "geocentric"))
    assert made.error(adjust(made, geoid_height=made.earth.geoid_height)) < 0.01


@pytest.mark.parametrize("size", [100, 2000, 20_000])
@pytest.mark.parametrize("grid", FOUR)
def test_noisy_input_has_a_sigma0_near_one_and_loses_no_control(grid, size):
    made = site(grid, size, 2000, seed=size)
    result = adjust(made, made.ties(0.002, seed=len(grid), sigma=0.002))
    assert result.sigma0 == pytest.approx(1, abs=0.15) and not result.rejected


def test_a_geoid_height_that_is_left_out_shows_as_a_scale():
    made = site("transverse Mercator", 20_000, geoid_height=47.3)
    (finding,) = adjust(made, made.ties(0.002, sigma=0.002)).findings
    assert finding.code == "common-scale" and "geoid_height" in finding
    assert float(finding.split("scale of ")[1].split()[0]) == pytest.approx(-47.3 / 6.38, abs=0.7)


def test_krovak_is_taken_in_either_order_and_given_back_in_it():
    made = site("Krovak", 2000)
    result = adjust(made, control=gpa.Control(made.control, made.truth(made.control)[:, [1, 0, 2]]))
    assert np.array(list(map(result.points.get, made.points))) == pytest.approx(made.truth()[:, [1, 0, 2]], abs=1e-5)
    assert [axis.direction for axis in pyproj.CRS(result.crs).axis_info] == ["west", "south"]


def test_control_in_degrees_is_delivered_in_a_projection_of_its_datum():
    made = site("geographic", 2000)
    result = adjust(made, output_crs="EPSG:25832")
    made.earth = Earth("EPSG:25832")
    assert made.error(result) < 0.01 and result.crs == "EPSG:25832"


def test_benchmarks_and_positions_far_from_the_middle_and_a_check_point():
    made = site("transverse Mercator", 20_000)
    names = [*made.control, "T2", "T33", "T20"]
    given = made.truth(names)
    given[:2, :2], given[2:4, 2], given[-1, 2] = np.nan, np.nan, given[-1, 2] + 0.05
    result = adjust(made, control=gpa.Control(names, given), check=["T20"])
    assert made.error(result) < 0.01 and result.check["T20"] == pytest.approx([0, 0, 0.05], abs=1e-4)


def test_the_procrustes_solver_keeps_each_scan_on_its_vertical():
    made = site("transverse Mercator", 2000)
    assert made.error(adjust(made, made.ties(1e-7), solver="procrustes", blunders="keep")) < 0.01


def test_the_combined_scale_factor_is_the_projections_times_the_heights():
    made = site("transverse Mercator", 100, 2000)
    projection = pyproj.Proj(25832).get_factors(11.4, 47.3).meridional_scale
    assert adjust(made).scale_factor.value == pytest.approx(projection * 6.379e6 / (6.379e6 + 2002.5), abs=3e-7)


def test_covariances_are_east_north_and_up_whatever_the_crs():
    made = site("geocentric", tilt=3)
    ties, sigma = made.ties(0.001, sigma=0.001), [0.002, 0.01, 0.03]
    local = np.array([made.points[name] for name in made.control]) @ east_north_up(11.4, 47.3)
    expected = gpa.adjust(ties, control=gpa.Control(made.control, local - local[0], sigma=sigma))
    found = adjust(made, ties, gpa.Control(made.control, made.truth(made.control), sigma=sigma), model="rigid")
    for own, theirs in (
        (found.precision.points, expected.precision.points),
        (found.precision.scans, expected.precision.scans),
    ):
        for name in own:
            assert own[name] == pytest.approx(theirs[name], abs=1e-3 * np.abs(theirs[name]).max())


def test_a_given_deflection_tilts_every_levelled_scan():
    made = site("Krovak", 2000, xi=12, eta=-7)
    assert (
        made.error(adjust(made, deflection={"xi": 12, "eta": -7}))
        < 0.01
        < 5
        < made.error(adjust(made, blunders="keep"))
    )


def test_an_estimated_deflection_is_right_and_its_sigmas_are_its_errors():
    made = site("Lambert in US feet", 300, xi=12, eta=-7)
    exact = adjust(made, deflection="estimate")
    assert (exact.deflection.xi, exact.deflection.eta) == pytest.approx((12, -7), abs=0.002) and made.error(
        exact
    ) < 0.01
    assert exact.redundancy == adjust(made, blunders="keep").redundancy - 2
    found = [
        adjust(made, made.ties(0.002, seed, sigma=0.002), deflection="estimate", blunders="keep") for seed in range(30)
    ]
    errors = [
        ((each.deflection.xi - 12) / each.deflection.sigma_xi, (each.deflection.eta + 7) / each.deflection.sigma_eta)
        for each in found
    ]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)


def flat_grid(factor, relief=0.05, size=300):
    """A site whose plan is scaled; its truth, and its control."""
    made = site("geocentric", size, tilt=2, relief=relief)
    local = np.array(list(made.points.values())) @ east_north_up(11.4, 47.3)
    truth = dict(zip(made.points, (local - local[0]) * [factor, factor, 1] + [5e5, 5.4e6, 400], strict=True))
    return made, truth, gpa.Control(made.control, [truth[name] for name in made.control])


@pytest.mark.parametrize("relief", [0.05, 1.0])
@pytest.mark.parametrize("key", [0.99957, "estimate"])
def test_a_scale_factor_scales_the_plan_and_leaves_the_heights(key, relief):
    made, truth, control = flat_grid(0.99957, relief)
    result = gpa.adjust(made.ties(), control=control, scale_factor=key)
    assert result.points == {name: pytest.approx(xyz, abs=1e-5) for name, xyz in truth.items()}
    assert result.scale_factor.value == pytest.approx(0.99957, abs=1e-8) and result.verdict == "pass"
    scan, point, xyz = made.rows[40]
    assert result.transforms[scan].apply(xyz) == pytest.approx(truth[point], abs=1e-5)


def test_an_estimated_scale_agrees_with_a_dense_adjustment_covariances_and_redundancies_included():
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    made, truth, control = flat_grid(0.99957, relief=0.002)
    ties = made.ties(0.002, sigma=0.002)
    result = gpa.adjust(ties, control=control, scale_factor="estimate")
    free, origin = [name for name in ties.points if name not in made.control], truth["T14"]
    turns = Rotation.from_matrix([result.transforms[name].linear for name in ties.scans])
    stations = np.array([result.transforms[name].translation - origin for name in ties.scans])

    def residuals(unknowns):
        points = {name: xyz - origin for name, xyz in truth.items()}
        points |= {name: points[name] + move for name, move in zip(free, unknowns[55:].reshape(-1, 3), strict=True)}
        steps, levers = unknowns[1:55].reshape(9, 6), np.array(list(map(points.get, ties.points)))[ties.point]
        levers = (levers - (stations + steps[:, :3])[ties.scan]) / [1 + unknowns[0], 1 + unknowns[0], 1]
        return ((Rotation.from_rotvec(steps[:, 3:]) * turns)[ties.scan].inv().apply(levers) - ties.xyz).ravel() / 0.002

    dense = least_squares(residuals, np.zeros(55 + 3 * len(free)), method="lm", xtol=1e-14)
    cofactor = np.linalg.inv(dense.jac.T @ dense.jac)
    assert result.redundancy == len(dense.fun) - len(dense.x) and result.sum_of_squares == pytest.approx(2 * dense.cost)
    assert result.scale_factor.value == pytest.approx(1 + dense.x[0], abs=2e-8)
    assert result.scale_factor.sigma == pytest.approx(result.sigma0 * cofactor[0, 0] ** 0.5, rel=0.003)
    assert result.precision.points[free[0]] == pytest.approx(result.sigma0**2 * cofactor[55:58, 55:58], abs=5e-9)
    shares = 3 - np.einsum("ij,jk,ik->i", dense.jac, cofactor, dense.jac).reshape(-1, 3).sum(axis=1)
    assert result.tests.redundancy[: len(ties)] == pytest.approx(shares, abs=0.002)


@pytest.mark.parametrize("model", ["levelled", "rigid"])
@pytest.mark.parametrize("size", [100, 500, 2000])
def test_without_those_keys_the_common_scale_is_named_and_no_control_is_lost(size, model):
    made = site("transverse Mercator", size, 2000, relief=0.01)
    ties = made.ties(0.002 if size < 2000 else 0.02, sigma=0.002 if size < 2000 else 0.02)
    result = adjust(made, ties, crs=None, model=model)
    assert not result.rejected and codes(result) == ["common-scale"]
    proposed = float(result.findings[0].split("scale_factor: ")[1])
    assert proposed == pytest.approx(adjust(made).scale_factor.value, abs=4e-5)


def test_a_common_scale_hides_neither_a_wrong_control_point_nor_a_wrong_sighting():
    made, _, control = flat_grid(0.99957)
    ties = made.ties(0.002, sigma=0.002)
    row = next(row for row, (_, point, _) in enumerate(made.rows) if point == "T15")
    control.xyz[1, 0] += 0.3
    ties.xyz[row, 2] += 0.05
    result = gpa.adjust(ties, control=control)
    assert {each.label for each in result.rejected} == {"control point T5", f"{made.rows[row][0]} to T15"}
    assert "common-scale" in codes(result)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"crs": "EPSG:99999"}, "crs: the CRS 'EPSG:99999' is not known"),
        ({"crs": "EPSG:5703"}, "does not place points"),
        ({"crs": "EPSG:2263"}, "outside the area of use of NAD83 / New York"),
        ({"scale_factor": 0.9996}, "remove one of the two"),
        ({"output_units": "us-ft"}, "us-ft contradicts ETRS89 / UTM zone 32N"),
        ({"output_crs": "EPSG:31468"}, "another datum"),
        ({"output_crs": "EPSG:25836"}, "outside the area of use"),
        ({"crs": None, "geoid_height": 47}, "add crs"),
        ({"crs": None, "scale_factor": 460}, "between 0.5 and 2"),
        ({"crs": None, "scale_factor": "estimate", "model": "similarity"}, "only from scans of true scale"),
        ({"deflection": "estimate", "model": "rigid"}, "only from levelled scans"),
        ({"deflection": 3}, "xi: 3"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(gpa.InputError, match=words):
        adjust(site("transverse Mercator"), **keys)


def test_swapped_control_and_one_stray_point_are_named():
    made = site("transverse Mercator")
    given = made.truth(made.control)
    with pytest.raises(gpa.InputError, match="x and y seem swapped"):
        adjust(made, control=gpa.Control(made.control, given[:, [1, 0, 2]]))
    given[2, 1] /= 10
    with pytest.raises(gpa.InputError, match="T30 lies outside"):
        adjust(made, control=gpa.Control(made.control, given))


def test_the_reductions_settle_in_a_few_passes(monkeypatch):
    passes, has_settled = [], reductions._has_settled
    monkeypatch.setattr(reductions, "_has_settled", lambda *state: passes.append(has_settled(*state)) or passes[-1])
    adjust(site("transverse Mercator", 2000, 500))
    assert passes[-1] and len(passes) <= 3


def test_a_tangent_is_exact_at_its_place_and_the_frame_reaches_only_its_own_site():
    made = site("transverse Mercator", 2000, 500)
    frame = adjust(made)._adjustment.block.survey.frame
    matrix, place = pose([3, -2, 40], [100, 200, 5]), np.array([[700.0, -400, 30]])
    tangent = frame.delivery.tangents(matrix[None], place)[0]
    near = place + np.vstack([np.zeros(3), np.eye(3)])
    assert moved(tangent, near) == pytest.approx(frame.delivery.apply(moved(matrix, near)), rel=0, abs=1e-5)
    known = made.fixed_control().xyz[0]
    assert frame.reaches(known) and not frame.reaches(known * [1, -1, 1])
