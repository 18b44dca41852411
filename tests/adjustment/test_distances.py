"""Scale bars and taped lengths, against simulated truth and a dense adjustment."""

import numpy as np
import pytest

import gpa
from tests.adjustment.dense import TERMS, Dense
from tests.helpers import UTM, cli, config, read_rows, result_of, write_rows, write_ties
from tests.independent import noncentrality
from tests.report.reading import Page
from tools.simulate import networks

PAIRS = [(0, 1), (2, 7), (7, 3), (9, 4), (1, 0)]


def measured(network, pairs=PAIRS, sigma=0.001, seed=0):
    random = np.random.default_rng(seed)
    return [
        (f"P{a}", f"P{b}", np.linalg.norm(network.points[a] - network.points[b]) + random.normal(0, sigma), sigma)
        for a, b in pairs
    ]


def wrong(distances, row, error):
    return [(a, b, length + error * (index == row), *rest) for index, (a, b, length, *rest) in enumerate(distances)]


def scale_errors(network, result):
    return np.array(
        [
            np.cbrt(np.linalg.det(each.linear) / np.linalg.det(network.poses[name])) - 1
            for name, each in result.transforms.items()
        ]
    )


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("model", ["similarity", "plan"])
@pytest.mark.parametrize("with_sigma", [True, False])
def test_a_free_block_takes_its_scale_from_the_distances(model, unit, with_sigma):
    network = networks.complete(4, 10, model=model)
    ties = gpa.Ties(
        network.scan_names, network.point_names, network.xyz * unit, sigma=0.002 * unit if with_sigma else None
    )
    result = gpa.adjust(ties, model=model, distances=measured(network))
    assert result.verdict == "pass"
    assert np.abs((1 + scale_errors(network, result)) * unit - 1).max() < 4e-4
    reference = result.transforms[result.reference]
    assert reference.matrix == pytest.approx(np.diag([reference.matrix[0, 0]] * 3 + [1]), abs=1e-9)


@pytest.mark.parametrize("solver", ["newton", "procrustes"])
@pytest.mark.parametrize("model", ["translation", "rigid", "plan", "similarity"])
@pytest.mark.parametrize("control", [None, "fixed", "weighted"])
def test_the_optimum_and_its_precision_match_a_dense_adjustment(model, control, solver):
    network = networks.grid(9, sightings=14, model=model)
    seen = np.unique(network.point)
    distances = measured(network, seen[np.array(PAIRS) * 2])
    control = control and network.control(seen[[0, 4, 9, 13, 20]], 0.003 if control == "weighted" else None)
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=[0.002, 0.001, 0.003])
    result = gpa.adjust(ties, model=model, control=control, distances=distances, solver=solver, blunders="keep")
    dense = Dense(ties, result, control, distances=distances)
    assert result.converged and dense.optimum() == pytest.approx(result.sum_of_squares, rel=1e-9)
    design = dense.jacobian()
    cofactor = np.linalg.inv(design.T @ design)
    assert result.redundancy == len(design) - dense.size
    scans, points = dense.blocks(cofactor * result.sigma0**2)
    assert result.precision.point_covariances == pytest.approx(points, rel=1e-5, abs=1e-12)
    assert result.precision.scan_covariances == pytest.approx(
        scans[:, TERMS[model]][:, :, TERMS[model]], rel=1e-4, abs=1e-12
    )
    shares = (1 - ((design @ cofactor) * design).sum(axis=1))[-5:]
    assert result.tests.redundancy[-5:] == pytest.approx(shares, abs=1e-6)
    assert result.tests.redundancy.sum() == pytest.approx(result.redundancy, abs=1e-6)
    residuals = dense.residuals(np.zeros(dense.size))[-5:]
    assert result.residuals.length[-5:] == pytest.approx(0.001 * np.abs(residuals), abs=1e-9)
    assert result.precision.variance_components["distances"] == pytest.approx(
        {"sigma0": np.sqrt((residuals**2).sum() / shares.sum()), "redundancy": shares.sum()}, rel=1e-4
    )


def test_the_minimum_trace_datum_leaves_the_scale_to_the_distances():
    network = networks.complete(3, 10, model="similarity")
    ties, distances = network.ties(), measured(network)
    result = gpa.adjust(ties, model="similarity", distances=distances, datum="minimum-trace")
    dense = Dense(ties, result, hold_reference=False, distances=distances)
    normal = dense.jacobian().T @ dense.jacobian()
    gauge = np.linalg.eigh(normal)[1][:, :6]
    gauge[: dense.free_scans.sum()] = 0
    cofactor = np.linalg.inv(np.block([[normal, gauge], [gauge.T, np.zeros((6, 6))]]))[:-6, :-6]
    assert result.precision.point_covariances == pytest.approx(
        dense.blocks(cofactor * result.sigma0**2)[1], rel=1e-4, abs=1e-12
    )


@pytest.mark.parametrize("sigma", [0.00003, 0.001, 0.01])
@pytest.mark.parametrize("left_out", ["distance", "control"])
def test_a_statistic_is_what_leaving_the_observation_out_gains(left_out, sigma):
    network = networks.complete(4, 10)
    distances, chosen = measured(network, sigma=sigma), [7, 0, 5, 6]
    full = gpa.adjust(network.ties(), control=network.control(chosen), distances=distances, blunders="keep")
    fewer = {
        "control": network.control(chosen[left_out == "control" :]),
        "distances": distances[: 5 - (left_out == "distance")],
    }
    gain = full.sum_of_squares - gpa.adjust(network.ties(), blunders="keep", **fewer).sum_of_squares
    row, rank = (-1, 1) if left_out == "distance" else (40, 3)
    assert rank * full.tests.statistic[row] ** 2 == pytest.approx(gain, rel=2e-3)


@pytest.mark.parametrize("model", ["rigid", "similarity"])
@pytest.mark.parametrize("sigma", [0.00001, 0.001])
@pytest.mark.parametrize("error", [0.03, -0.9, 9.0, 999.0])
def test_a_wrong_distance_is_rejected_and_measured(model, sigma, error):
    network = networks.complete(4, 10, model=model)
    distances = measured(network, sigma=sigma)
    error *= distances[2][2] if abs(error) > 0.5 else 1.0
    result = gpa.adjust(network.ties(), model=model, distances=wrong(distances, 2, error))
    (found,) = result.rejected
    assert (found.kind, found.scan, found.point, found.to, found.rivals) == ("distance", None, "P7", "P3", ())
    assert found.size == pytest.approx(abs(error), abs=0.008) and np.abs(scale_errors(network, result)).max() < 4e-4
    assert result.residuals.length[42] == pytest.approx(found.size)
    (finding,) = result.findings
    assert (finding.code, finding.points) == ("blunders-rejected", ("P7", "P3")) and "distance P7–P3" in finding


@pytest.mark.parametrize("sigma", [0.00003, 0.001, 0.01])
def test_the_detectable_bias_of_a_distance_is_baardas(sigma):
    network = networks.complete(4, 10)
    result = gpa.adjust(network.ties(), distances=measured(network, sigma=sigma), blunders="keep")
    ratios = result.tests.detectable_bias[-5:] * np.sqrt(result.tests.redundancy[-5:]) / sigma
    assert ratios == pytest.approx(np.sqrt(noncentrality(1, 0.01 / 45)), rel=0.01)


@pytest.mark.parametrize("sigma", [0.00003, 0.001, 0.01])
def test_a_wrong_distance_that_is_kept_is_measured_too(sigma):
    network = networks.complete(4, 10)
    result = gpa.adjust(network.ties(), distances=wrong(measured(network, sigma=sigma), 2, 0.2), blunders="keep")
    (found,) = result.findings
    assert found.size == pytest.approx(0.2, abs=0.005 + 3 * sigma)


def test_a_wrong_sighting_of_a_bars_end_is_not_blamed_on_the_bar():
    network = networks.complete(4, 10, model="similarity")
    network.xyz[7] += 0.1
    result = gpa.adjust(network.ties(), model="similarity", distances=measured(network, sigma=0.00005))
    assert [each.label for each in result.rejected] == ["S0 to P7"]


def test_one_bar_gives_the_scale_but_nothing_checks_it():
    network = networks.complete(4, 10, model="similarity")
    for sigma in (0.0, 0.0001, 0.01):
        distance = (*measured(network, sigma=0.0)[0][:3], sigma)
        result = gpa.adjust(network.ties(), model="similarity", distances=[distance])
        assert np.linalg.norm(result.points["P0"] - result.points["P1"]) == pytest.approx(distance[2], abs=1e-9)
        assert [(each.code, each.points) for each in result.findings] == [("datum-unchecked", ("P0", "P1"))]


@pytest.mark.parametrize("sigma", [0.00001, 0.001])
@pytest.mark.parametrize("error", [0.1, 5.0])
def test_two_bars_that_disagree_cannot_be_told_apart(error, sigma):
    network = networks.complete(4, 10, model="similarity")
    bars = wrong(measured(network, sigma=sigma)[:2], 1, error)
    result = gpa.adjust(network.ties(), model="similarity", distances=bars)
    (finding,) = result.findings
    assert finding.code == "blunders-ambiguous" and "distance P0–P1" in finding and "distance P2–P7" in finding


@pytest.mark.parametrize(("tape_sigma", "decides"), [(0.1, False), (0.003, True)])
def test_a_tape_decides_between_two_bars_only_if_it_is_good_enough(tape_sigma, decides):
    network = networks.complete(4, 10, model="similarity")
    tape = (*measured(network, sigma=0.0)[3][:3], tape_sigma)
    bars = wrong(measured(network, sigma=0.00001)[:2], 1, 0.1)
    result = gpa.adjust(network.ties(), model="similarity", distances=[*bars, tape])
    assert len(result.rejected) == 1 and bool(result.rejected[0].rivals) != decides


@pytest.mark.parametrize("columns", [3, 4])
@pytest.mark.parametrize("bars", [2, 3])
def test_one_model_whose_bars_disagree_is_no_pass(bars, columns):
    network = networks.complete(1, 10, model="similarity")
    distances = wrong(wrong(measured(network)[:bars], 1, 3.0), 2, -2.0)
    assert (
        gpa.adjust(
            network.ties(with_sigma=False), model="similarity", distances=[row[:columns] for row in distances]
        ).verdict
        == "look"
    )


@pytest.mark.parametrize("difference", [0.0, 0.0005])
def test_a_bar_that_is_read_twice_does_not_check_itself(difference):
    network = networks.complete(3, 10, model="similarity")
    result = gpa.adjust(
        network.ties(), model="similarity", distances=[("P0", "P1", 5.0, 0.001), ("P1", "P0", 5.0 + difference, 0.001)]
    )
    assert [each.code for each in result.findings] == ["datum-unchecked"]
    assert result.residuals.kind.count("distance") == (2 if difference else 1)
    assert any("counted once" in each for each in result.warnings) == (not difference)


def test_models_of_very_different_sizes_raise_no_alarm():
    network = networks.complete(4, 10)
    unit = np.array([1000, 0.001, 1, 30])[network.scan]
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz * unit[:, None], sigma=0.002 * unit)
    assert gpa.adjust(ties, model="similarity", distances=measured(network)).verdict == "pass"


def test_a_point_that_one_scan_sees_keeps_its_sighting():
    network = networks.complete(3, 10)
    network = network.rows((network.point != 9) | (network.scan == 0))
    assert gpa.adjust(network.ties(), distances=measured(network)).verdict == "pass"
    (found,) = gpa.adjust(network.ties(), distances=wrong(measured(network), 3, 0.2)).rejected
    assert found.label == "distance P9–P4" and found.rivals == (("S0", "P9"),)


@pytest.mark.parametrize("tie_sigma", [True, False])
@pytest.mark.parametrize("sigma", [0.0, 0.00002, 0.01])
def test_clean_jobs_pass_and_their_scale_is_as_good_as_stated(sigma, tie_sigma):
    errors, looks = [], 0
    for seed in range(40):
        network = networks.complete(3, 10, model="similarity", seed=seed)
        result = gpa.adjust(
            network.ties(with_sigma=tie_sigma), model="similarity", distances=measured(network, PAIRS[:4], sigma, seed)
        )
        errors.append(scale_errors(network, result)[0] / np.sqrt(result.precision.scans["S0"][6, 6]))
        looks += result.verdict != "pass"
    assert looks <= 3 and 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.35


def test_distances_without_a_sigma_count_as_a_sighting_and_that_is_said():
    network = networks.complete(3, 10)
    distances = measured(network, sigma=0.002)
    bare = gpa.adjust(network.ties(), distances=[row[:3] for row in distances])
    assert bare.sum_of_squares == pytest.approx(gpa.adjust(network.ties(), distances=distances).sum_of_squares)
    assert "the distances have no sigma" in bare.warnings[0]


def test_a_long_strip_with_bars_all_along_converges():
    network = networks.strip(300, sightings=12, model="similarity")
    distances = measured(network, np.unique(network.point)[:1180].reshape(-1, 2)[::10], 0.0002)
    result = gpa.adjust(network.ties(), model="similarity", distances=distances)
    assert result.converged and result.iterations < 15 and not result.rejected
    assert np.abs(scale_errors(network, result)).max() < 0.005


def test_a_block_far_from_its_origin_grows_about_itself():
    network = networks.complete(3, 10)
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz + UTM, sigma=0.002)
    result = gpa.adjust(ties, model="similarity", distances=measured(network))
    assert np.abs(result.points["P0"] - ties.xyz[0]).max() < 0.02


def test_distances_in_another_unit_are_refused_where_the_scans_know_the_scale():
    network = networks.complete(3, 10)
    with pytest.raises(gpa.InputError, match="1000 times as long"):
        gpa.adjust(network.ties(), distances=[(a, b, 1000 * length) for a, b, length, _ in measured(network)])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("P0", "P0", 1.0)], "row 0: a distance from P0 to itself"),
        ([("P0", "P1", 1.0), ("P0", "P2", 0.0)], "row 1: the distance is 0"),
        ([("P0", "P1", np.nan)], "empty or not finite"),
        ([("P0", "P1", 1.0, -1)], "positive standard deviation"),
        ([("P0", "P1", 1.0, 0.1), ("P0", "P2", 1.0)], "row 1: no sigma"),
        (("P0", "P1", 1.0), "is not .from, to, distance."),
        ([("A", "B", 1.0)], "the ties do not have A, B"),
        ("bars.csv", "a list of rows"),
    ],
)
def test_bad_rows_are_refused(rows, words):
    with pytest.raises(gpa.InputError, match=words):
        gpa.adjust(networks.complete(2, 4).ties(), distances=rows)


def test_a_misspelt_argument_is_still_a_type_error():
    with pytest.raises(TypeError, match="distance"):
        gpa.adjust(networks.complete(2, 4).ties(), distance=[])


@pytest.mark.parametrize(
    ("header", "factors", "entry"),
    [
        ("from,to,distance,sigma", (1, 1), "bars.csv"),
        ("From,To,Length [mm],SD", (1000, 1000), "bars.csv"),
        ("from,to,distance (ft),sigma (mm)", (1 / 0.3048, 1000), "bars.csv"),
        ("a,b,c,d", (100, 100), {"file": "bars.csv", "units": "cm", "columns": ["from", "to", "distance", "sigma"]}),
    ],
)
def test_a_job_reads_its_table_and_lists_every_distance(tmp_path, header, factors, entry):
    network = networks.complete(3, 10, model="similarity")
    distances = wrong(measured(network), 3, 0.25)
    write_rows(tmp_path / "bars.csv", header, [(a, b, *np.multiply(rest, factors)) for a, b, *rest in distances])
    write_ties(tmp_path / "ties.csv", network)
    ran = cli("run", config(tmp_path, ties="ties.csv", model="similarity", sigma=0.002, distances=entry))
    stored = result_of(tmp_path / "out")
    assert "datum: reference scan S0 and 4 distances" in ran.out and "bars.csv" in stored["inputs"]
    assert [(each["kind"], each["point"], each["to"]) for each in stored["rejected"]] == [("distance", "P9", "P4")]
    rows = [row for row in read_rows(tmp_path / "out/residuals.csv") if row["kind"] == "distance"]
    shown = Page(tmp_path / "out/report.html").tables["distances"].rows
    for row, (first, second, length, _) in zip(rows, distances, strict=True):
        line = np.subtract(*(stored["points"][name]["xyz"] for name in (second, first)))
        residual = length - np.linalg.norm(line)
        assert (row["scan"], row["point"], row["to"]) == ("", first, second)
        assert [float(row[key]) for key in ("vx", "vy", "vz")] == pytest.approx(residual * line / np.linalg.norm(line))
        (cells,) = [each for each in shown if (each["Point"], each["To"]) == (first, second)]
        assert (cells["Distance (m)"], cells["Length (mm)"]) == (f"{length:.5f}", f"{1000 * abs(residual):.2f}")
    assert gpa.run(tmp_path / "out/config.resolved.yaml", tmp_path / "again").sum_of_squares == stored["sum_of_squares"]


def test_a_bad_row_is_named_by_its_line(tmp_path):
    write_ties(tmp_path / "ties.csv", networks.complete(2, 4))
    (tmp_path / "bars.csv").write_text("from,to,distance\nP0,P1,2.5\nP1,P2,-1\n")
    cli("run", config(tmp_path, ties="ties.csv", distances="bars.csv")).refused("bars.csv, line 3", "positive length")


@pytest.mark.parametrize(
    ("column", "cell", "words"), [("Unit", "mm", "says mm"), ("weight", "0", "give a sigma column")]
)
def test_a_column_that_would_change_the_lengths_is_not_passed_over(tmp_path, column, cell, words):
    write_ties(tmp_path / "ties.csv", networks.complete(2, 4))
    (tmp_path / "bars.csv").write_text(f"from,to,distance,{column}\nP0,P1,2500.5,{cell}\n")
    cli("run", config(tmp_path, ties="ties.csv", distances="bars.csv")).refused("bars.csv", words)
