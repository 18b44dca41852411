"""Every code is raised by its fault and not without it; one cause gives one finding; all outputs agree."""

import ast
import copy
import pickle
import re
from dataclasses import FrozenInstanceError, astuple, replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import chi2

import gpa
from gpa.findings import one_for_each_cause
from gpa.runtime.cache import Cache
from tests import faults
from tests.clouds import faults as cloud_faults
from tests.faults import QUIET, SIGMA, block, hanging, in_a_row, length, seeing, spoil, with_control
from tests.helpers import ROOT, cli, config, result_of, write_ties
from tests.photogrammetry import faults as model_faults
from tests.report.reading import Page, numbers, text
from tools.simulate import networks

SEEDS = range(4)
ALL_SCANS, ALL_POINTS = "S0 S1 S2 S3 S4", "P0 P1 P2 P3 P4 P5 P6 P7 P8 P9"

# The code, a job that raises it, and the scans and the points that it must name.
CASES = [
    ("scans-unregistered", faults.too_few_points, "S4", ""),
    ("not-converged", faults.slow_solver, "", ""),
    ("tolerance-exceeded", faults.tolerance_too_tight, "", ""),
    ("tolerance-without-scale", faults.tolerance_for_models_of_any_size, "", ""),
    ("too-large-to-test", faults.too_little_memory, "", ""),
    ("heights-all-zero", faults.plane_survey_with_a_z_column, "", ""),
    ("may-be-mirrored", faults.planar_scans_that_meet_along_a_line, "S3 S4", ""),
    ("marks-miss", model_faults.mark_on_the_wrong_spot, "", "G2"),
    ("images-differ", model_faults.another_photograph_of_that_name, "part4", ""),
    ("model-bent", model_faults.domed_model, "part2", ""),
    ("models-fit-poorly", model_faults.model_full_of_outliers, "part3", ""),
    ("singular", faults.failing_factorisation, "", ""),
    ("lookalike-names", faults.misspelt_scan, "S1 s1", ""),
    ("lookalike-names", faults.misspelt_point, ALL_SCANS, "P3 p3"),
    ("control-half-position", faults.control_without_a_y, "", "P1"),
    ("control-ambiguous", faults.two_control_points_and_a_height, "", "P0 P1 P2"),
    ("control-may-be-swapped", faults.two_control_points, "", "P0 P1"),
    ("ties-without-sigma", faults.sigmas_on_the_control_alone, "", "P0 P1 P2 P4 P5"),
    ("datum-partial", faults.one_control_point, "S0", ""),
    ("fixed-contradicted", faults.fixed_scan_that_has_moved, "S1", ""),
    ("fixed-contradicted", faults.control_beside_the_fixed_scans, "", ""),
    ("fixed-contradicted", cloud_faults.fixed_scan_beside_its_cloud, "S1", ""),
    ("labels-reused", faults.labels_of_each_scans_own, "S0 S1", ALL_POINTS),
    ("spheres-of-another-size", faults.spheres_smaller_than_stated, "", ""),
    ("scans-upside-down", faults.swapped_labels_on_a_symmetric_link, "S4", ""),
    ("control-from-a-run", faults.points_of_a_run_as_control, "", ""),
    ("measurements-unused", faults.distance_in_a_lost_scan, "S4", "P8 P9"),
    ("check-points-unseen", faults.unseen_check_point, "", "P7"),
    ("check-points-unseen", faults.check_point_in_a_lost_scan, "S4", "P7"),
    ("poses-unused", faults.poses_of_other_scans, "", ""),
    ("reference-pose-changed", faults.tilted_reference_pose, "S1", ""),
    ("ties-off-cloud", cloud_faults.cloud_in_millimetres, "S1", ""),
    ("blunders-rejected", faults.blunder, "S2", "P3"),
    ("blunders-rejected", faults.wrong_control_point, "", "P1"),
    ("blunders-rejected", faults.wrong_distance, "", "P2 P3"),
    ("blunders-ambiguous", faults.blunder_on_a_point_seen_twice, "S1 S2", "P3"),
    ("blunders-needed", faults.small_blunder_that_a_scan_needs, "S4", "P2"),
    ("blunders-kept", faults.kept_blunder, "S2", "P3"),
    ("blunders-hidden", faults.blunder_under_sigmas_in_millimetres, "S2", "P3"),
    ("many-rejected", faults.many_blunders, ALL_SCANS, "P0 P1 P2 P3 P4 P5"),
    ("scan-mostly-rejected", faults.shuffled_labels, "S2", ""),
    ("global-test", faults.sigmas_too_small, "", ""),
    ("poor-fit", faults.scan_of_another_scale, "S2", ""),
    ("check-points-off", faults.wrong_check_point, "", "P7"),
    ("unit-ambiguous", faults.control_in_either_foot, "", ""),
    ("sigma-not-on-ground", faults.sigma_meant_for_the_ground, "S2", ""),
    ("common-scale", faults.control_in_a_map_grid, "", ""),
    ("earth-curvature", faults.control_on_a_curved_earth, "", ""),
    ("heights-in-another-unit", faults.heights_in_feet, "", ""),
    ("target-moved", faults.target_that_was_knocked, "S4 S5", "P3"),
    ("control-tilted", faults.control_out_of_level, "", ""),
    ("control-noisy", faults.control_noisier_than_the_scans, "", ""),
    ("single-scan", faults.one_scan, "S0", ""),
    ("no-redundancy", faults.just_enough_points, "", ""),
    ("unchecked", faults.three_targets_for_one_scan, "S4", "P0 P1 P2"),
    ("datum-unchecked", faults.one_scale_bar, "", "P0 P1"),
    ("bridge", faults.open_traverse, "S2 S3", ""),
    ("thin-geometry", faults.targets_nearly_in_a_row, "S4", ""),
    ("weak-attitude", faults.targets_nearly_in_a_row, "S4", ""),
    ("links-contradicted", cloud_faults.cloud_too_large_for_its_targets, "S0 S1 S2", ""),
    ("clouds-off-targets", cloud_faults.cloud_beside_its_targets, "S2", ""),
    ("links-strained", cloud_faults.cloud_of_another_scale, "S0 S1 S2", ""),
    ("links-unsettled", cloud_faults.refinement_cut_short, "S0 S1", ""),
    ("poses-overruled", cloud_faults.starting_pose_turned, "S1", ""),
    ("clouds-against-targets", cloud_faults.cloud_beside_its_targets, "", ""),
    ("clouds-copied", cloud_faults.copied_file, "S1 S2", ""),
]

# A job with one fault; the code of its one finding; and signs that must stand under it.
SINGLE_FAULTS = [
    (faults.blunder, "blunders-rejected", ""),
    (faults.many_blunders, "blunders-rejected", "many-rejected"),
    (faults.kept_blunder_with_check_points, "blunders-kept", "global-test check-points-off"),
    (faults.blunder_on_a_point_seen_twice, "blunders-ambiguous", "blunders-rejected"),
    (faults.gross_blunder_that_costs_a_scan, "scans-unregistered", "blunders-rejected"),
    (faults.small_blunder_that_a_scan_needs, "blunders-needed", "global-test unchecked"),
    (faults.shuffled_labels, "scan-mostly-rejected", "blunders-rejected"),
    (faults.all_labels_shuffled, "scans-unregistered", "blunders-rejected"),
    (faults.targets_nearly_in_a_row, "thin-geometry", "unchecked weak-attitude"),
    (faults.misspelt_point_that_a_scan_needs, "scans-unregistered", "lookalike-names"),
    (faults.distance_in_a_lost_scan, "scans-unregistered", "measurements-unused"),
    (faults.check_point_in_a_lost_scan, "scans-unregistered", "check-points-unseen"),
    (faults.tilted_scans, "poor-fit", "global-test"),
    (faults.steeply_tilted_scans_with_check_points, "poor-fit", "global-test"),
    (faults.one_tilted_scan, "scan-mostly-rejected", "blunders-rejected"),
    (faults.scan_of_another_scale, "poor-fit", "blunders-kept"),
    (faults.sigmas_too_small_with_check_points, "global-test", ""),
    (faults.wrong_control_point, "blunders-rejected", ""),
    (faults.kept_wrong_control_point, "blunders-kept", "global-test check-points-off"),
    (faults.one_wrong_of_four_control_points, "blunders-rejected", "unchecked"),
    (faults.two_control_points, "control-may-be-swapped", "unchecked"),
    (faults.two_control_points_and_a_height, "control-ambiguous", "control-may-be-swapped"),
    (faults.just_enough_points, "no-redundancy", ""),
    (faults.wrong_distance, "blunders-rejected", ""),
    (faults.control_in_a_map_grid, "common-scale", "global-test"),
    (faults.target_that_was_knocked, "target-moved", "blunders-rejected"),
    (faults.control_out_of_level, "control-tilted", "global-test"),
    (faults.control_noisier_than_the_scans, "control-noisy", "global-test"),
    (cloud_faults.tilted_clouds, "links-strained", "reference-pose-changed"),
    (cloud_faults.cloud_of_another_scale, "links-strained", ""),
    (cloud_faults.cloud_beside_its_targets, "clouds-off-targets", "clouds-against-targets global-test"),
]


def job_name(value):
    return getattr(value, "__name__", None)


def codes(findings):
    return [finding.code for finding in findings]


@cache
def raised(job, wrong=True):
    """By code, with the related signs."""
    return {each.code: each for finding in job(wrong).findings for each in (finding, *finding.related)}


def documented():
    """The severity of each code."""
    severities = {}
    for section in (ROOT / "docs/findings.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        severity = "error" if section.startswith("Errors") else "warning"
        severities |= dict.fromkeys(re.findall(r"^\| `([^`]+)` \|", section, re.MULTILINE), severity)
    return severities


def codes_in_the_source():
    place_of_code = {"Finding": 0, "about": 0, "_about_rows": 1}
    for path in (ROOT / "gpa").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and (name := getattr(node.func, "id", None)) in place_of_code:
                code = node.args[place_of_code[name]]
                if ast.unparse(code) != "code":  # as the two shorthands hand it on
                    yield ast.literal_eval(code)


def test_the_source_the_docs_and_the_cases_have_the_same_codes():
    assert set(codes_in_the_source()) == set(documented()) == {code for code, *_ in CASES}


@pytest.mark.parametrize(("code", "job", "scans", "points"), CASES, ids=job_name)
def test_a_fault_raises_its_code_and_is_named(code, job, scans, points):
    finding = raised(job)[code]
    assert finding.severity == documented()[code] and finding.message.endswith(finding.remedy)
    assert (sorted(finding.scans), sorted(finding.points)) == (scans.split(), points.split())


@pytest.mark.parametrize(("code", "job"), [case[:2] for case in CASES], ids=job_name)
def test_the_mended_job_does_not_raise_the_code(code, job):
    assert code not in raised(job, wrong=False)


@pytest.mark.parametrize(
    ("code", "job", "figures"),
    [
        ("scans-unregistered", faults.too_few_points, [1]),
        ("blunders-rejected", faults.blunder, [1, 50]),
        ("blunders-rejected", faults.wrong_control_point, [1, 1000]),
        ("blunders-rejected", faults.wrong_distance, [1, 50]),
        ("blunders-rejected", faults.many_blunders, [6, 3200, 1600, 800, 3]),
        ("blunders-kept", faults.kept_blunder, [1]),
        ("many-rejected", faults.many_blunders, [100 * 6 / 50]),
        ("poor-fit", faults.scan_of_another_scale, [1]),
    ],
    ids=job_name,
)
def test_the_counts_and_millimetres_in_a_message_are_those_planted(code, job, figures):
    assert numbers(raised(job)[code]) == pytest.approx(figures, rel=0.04)


def test_the_global_test_gives_how_far_the_sigmas_are_off_and_its_limit():
    sigma0, limit = numbers(raised(faults.sigmas_too_small)["global-test"])
    redundancy = 3 * 50 - 3 * 10 - 6 * 4
    assert sigma0 == pytest.approx(1.5, rel=0.1)
    assert limit == pytest.approx(np.sqrt(chi2.ppf(0.975, redundancy) / redundancy), abs=0.001)


def test_the_global_test_fails_just_above_its_limit_and_never_below():
    network, limit = block(0), numbers(raised(faults.sigmas_too_small)["global-test"])[1]
    noise = SIGMA * gpa.adjust(network.ties()).sigma0
    for sigma0, expected in ((1.01 * limit, ["global-test"]), (0.99 * limit, []), (0.3, [])):
        assert codes(gpa.adjust(replace(network, sigma=noise / sigma0).ties()).findings) == expected


def test_sigmas_that_hide_a_blunder_are_measured_against_the_residuals():
    (times,) = numbers(raised(faults.blunder_under_sigmas_in_millimetres)["blunders-hidden"])
    shown = 0.05**2 * (1 - 1 / 5) * (1 - 2 / 10)  # its point and its scan take up the rest of the blunder
    assert times == pytest.approx(1000 * SIGMA / np.sqrt((QUIET * SIGMA) ** 2 + shown / 96), rel=0.15)


def test_a_weak_attitude_is_the_noise_over_the_lever():
    (degrees,) = numbers(raised(faults.targets_nearly_in_a_row)["weak-attitude"])
    noise, lever = QUIET * SIGMA * np.sqrt(1 + 1 / 4), 0.05 * np.sqrt(2 / 3)
    assert degrees == pytest.approx(np.degrees(noise / lever), rel=0.2)


def test_a_solver_that_stops_short_says_how_far():
    short, optimum = faults.slow_solver(), faults.slow_solver(wrong=False)
    iterations, distance = numbers(short.findings[0])
    furthest = max(np.linalg.norm(xyz - optimum.points[name]) for name, xyz in short.points.items())
    assert iterations == short.iterations and furthest / 2 < distance < 2 * furthest


def test_the_messages_on_clouds_give_the_links_and_the_sizes_of_the_faults():
    strained = raised(cloud_faults.cloud_of_another_scale)["links-strained"]
    contradicted = raised(cloud_faults.cloud_too_large_for_its_targets)["links-contradicted"]
    for finding in (strained, contradicted):
        assert sorted(re.findall(r"S\d–S\d", finding)) == ["S0–S2", "S1–S2"]
    # A scale 1% off moves the surfaces of a room 3 m high and 9 m long by 1% of half of those.
    assert all(0.015 < gap < 0.045 for gap in numbers(strained)) and "model: similarity" in strained.remedy
    assert "model: rigid" in raised(cloud_faults.tilted_clouds)["links-strained"].remedy
    # A 35 mm shift outweighs targets of 1 mm, unless the links count that much less, squared.
    assert numbers(raised(cloud_faults.cloud_beside_its_targets)["clouds-against-targets"])[0] > 35**2


@pytest.mark.parametrize(("job", "code", "signs"), SINGLE_FAULTS, ids=job_name)
def test_one_cause_gives_one_finding(job, code, signs):
    for seed in SEEDS:
        findings = job(seed=seed).findings
        assert codes(findings) == [code] and set(signs.split()) <= set(codes(findings[0].related)), seed


@pytest.mark.parametrize("seed", SEEDS)
def test_a_blunder_and_a_fault_elsewhere_give_two_findings(seed):
    def spoilt():
        return spoil(block(seed), 2, 5, 0.05)

    results = {
        "thin-geometry": gpa.adjust(in_a_row(spoilt(), 0.05).ties()),
        "unchecked": gpa.adjust(hanging(spoilt(), 0.0).ties()),
        "check-points-off": with_control(spoilt(), {7: [0, 0, 0.05]}),
        "scans-unregistered": gpa.adjust(seeing(spoilt(), 4, [8, 9]).ties()),
        "lookalike-names": gpa.adjust(faults.renamed(spoilt(), 1, 3, "p3")),
        "global-test": gpa.adjust(replace(spoilt(), sigma=SIGMA / 3).ties()),
    }
    for code, result in results.items():
        assert sorted(codes(result.findings)) == sorted([code, "blunders-rejected"])


@pytest.mark.parametrize("seed", SEEDS)
def test_wrong_control_or_a_wrong_distance_is_not_put_with_a_scan_that_lacks_points(seed):
    lost = with_control(seeing(block(seed), 4, [8, 9]), {1: [1.0, 0, 0]})
    assert codes(lost.findings) == ["scans-unregistered", "blunders-rejected"]
    network = in_a_row(block(seed), 0.05)
    thin = gpa.adjust(network.ties(), distances=[length(network, 4, 5), length(network, 6, 7, 0.05)])
    assert sorted(codes(thin.findings)) == ["blunders-rejected", "thin-geometry"]


@pytest.mark.parametrize(("sigma", "blunder"), [(0.001, 0.0), (0.002, 0.03)])
def test_a_misfit_does_not_hide_a_check_point_that_is_far_off(sigma, blunder):
    network = networks.complete(5, 10)
    network.xyz[8] += blunder
    control = gpa.Control([f"P{point}" for point in range(6)], network.points[:6] + np.eye(6, 3)[::-1] * [1, 0, 0])
    ties = gpa.Ties(network.scan_names, network.point_names, network.xyz, sigma=sigma)
    found = gpa.adjust(ties, control=control, check=["P5"], blunders="keep").findings
    assert len(found) == 2 and (found[1].code, found[1].points) == ("check-points-off", ("P5",))


def test_blunders_at_the_ends_of_the_only_bar_do_not_hide_that_it_is_unchecked():
    network = networks.complete(5, 10, model="similarity")
    network.xyz[[0, 11]] += 0.2
    found = gpa.adjust(network.ties(), model="similarity", distances=[("P0", "P1", 10.0, 0.001)]).findings
    assert [each.code for each in found] == ["blunders-rejected", "datum-unchecked"]


def test_a_lost_scan_comes_first_and_does_not_explain_a_check_point_that_it_never_saw():
    network = seeing(block(0), 4, [8, 9])
    result = with_control(network.rows(network.point != 7), poses={"nobody": np.eye(4)})
    first, *others = codes(result.findings)
    assert (first, sorted(others)) == ("scans-unregistered", ["check-points-unseen", "poses-unused"])


def test_a_poor_fit_of_the_scans_explains_check_points_that_are_off():
    poor, off = gpa.Finding("poor-fit", "poor", scans=["S1"]), gpa.Finding("check-points-off", "off", points=["P7"])
    assert [(each, each.related) for each in one_for_each_cause([off, poor])] == [(poor, (off,))]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A lost scan, and a kept blunder that fails the global test."""
    folder = tmp_path_factory.mktemp("findings")
    ties = write_ties(folder / "ties.csv", spoil(seeing(block(0), 4, [8, 9]), 2, 3, 0.03))
    path = config(folder, ties=ties, sigma=SIGMA, blunders="keep")
    result = gpa.run(path, folder / "from-python")
    assert [(each.code, codes(each.related)) for each in result.findings] == [
        ("scans-unregistered", []),
        ("blunders-kept", ["global-test"]),
    ]
    return result.findings, cli("run", path), folder / "out"


def details(finding):
    words = {key: getattr(finding, key) for key in ("code", "severity", "message", "remedy")}
    names = {"scans": list(finding.scans), "points": list(finding.points)}
    return words | names | {"related": [details(sign) for sign in finding.related]}


def test_result_json_has_the_findings_of_the_result_as_sentences_and_in_detail(job):
    findings, _, folder = job
    written = result_of(folder)
    assert written["verdict"] == "look" and written["finding_details"] == [details(each) for each in findings]
    assert written["findings"] == [each["message"] for each in written["finding_details"]] == findings


def test_the_terminal_shows_each_code_and_the_related_signs(job):
    (lost, kept), ran, _ = job
    shown = f"- {lost} [scans-unregistered] - {kept} [blunders-kept] with it: {kept.related[0]}"
    assert ran.status == 3 and shown in " ".join(ran.out.split())


def test_the_report_shows_each_code_and_the_related_signs(job):
    findings, _, folder = job
    verdict = Page(folder / "report.html").section("verdict")

    def check(items, findings):
        for item, finding in zip(items, findings, strict=True):
            assert item.text.strip().lower() == f"{finding}.".lower() and text(item.find("code")) == finding.code
            check(item.findall("ul/li"), finding.related)

    assert text(verdict.find("h2")) == "Look at 2 things"
    check(verdict.findall("ul/li"), findings)


def test_a_sound_job_has_no_findings_in_any_output(tmp_path):
    ran = cli("run", config(tmp_path, ties=write_ties(tmp_path / "ties.csv", block(0)), sigma=SIGMA))
    written = result_of(tmp_path / "out")
    assert (ran.status, written["verdict"], written["findings"], written["finding_details"]) == (0, "pass", [], [])
    assert text(Page(tmp_path / "out/report.html").section("verdict").find("h2")) == "Pass"


def test_a_finding_is_frozen_and_is_its_own_sentence():
    finding = gpa.Finding("bridge", "it hangs", "close a loop", ["S1", "S0", "S1"])
    assert finding == "it hangs; close a loop" and finding in {"it hangs; close a loop"}
    assert finding.scans == ("S1", "S0")
    with pytest.raises(FrozenInstanceError):
        finding.code = "unchecked"


def test_a_finding_keeps_all_its_parts_when_pickled_copied_or_cached(tmp_path):
    finding = raised(faults.targets_nearly_in_a_row)["thin-geometry"]
    Cache(tmp_path).call("key", lambda: finding)
    cached = Cache(tmp_path).call("key", lambda: None)
    for again in (pickle.loads(pickle.dumps(finding)), copy.deepcopy(finding), cached):
        assert again is not finding and astuple(again) == astuple(finding) and details(again) == details(finding)


def test_a_cloud_job_gives_the_same_findings_from_its_cache(tmp_path, monkeypatch):
    clouds, poses = cloud_faults.room(0)
    poses = {name: matrix.tolist() for name, matrix in poses.items()}
    path = cloud_faults.write_job(tmp_path, clouds, poses=poses, model="levelled")
    first = gpa.run(path).findings
    monkeypatch.setattr("gpa.clouds.register._place", lambda *_: pytest.fail("the clouds were matched again"))
    assert codes(first) == ["links-strained"]
    assert list(map(details, gpa.run(path).findings)) == list(map(details, first))
