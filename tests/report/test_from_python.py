"""What a notebook shows, and what it can take away."""

import re
import shutil
import sys

import numpy as np
import pytest

import gpa
from gpa.report.sheet import Sheet
from tests.faults import CHECK, CONTROL, SIGMA, block
from tests.helpers import ROOT, config, write_ties
from tests.report.reading import Page, text


@pytest.fixture(scope="module")
def job():
    network = block(0)
    ties, control = network.ties(), network.control([*CONTROL, *CHECK], SIGMA)
    return network, ties, control, gpa.adjust(ties, control=control, check=["P6", "P7"], tolerance=0.01)


def test_the_reprs_say_what_they_hold(job):
    _, ties, control, result = job
    assert "50 sightings" in repr(ties) and "7 points" in repr(control)
    assert "pass" in repr(result) and "5 scans" in repr(result) and "10 points" in repr(result.precision)


def test_the_tables_go_to_pandas(job):
    network, ties, control, result = job
    points = result.to_pandas().set_index("point").loc[[f"P{point}" for point in range(10)]]
    assert points[["x", "y", "z"]].to_numpy() == pytest.approx(network.points, abs=3 * SIGMA)
    counts = {"scans": 5, "residuals": 55, "control": 5, "check": 2, "rejected": 0, "links": 0, "tolerance": 4}
    assert {name: len(result.to_pandas(name)) for name in counts} == counts
    assert np.array_equal(ties.to_pandas()[["x", "y", "z"]], network.xyz) and len(control.to_pandas()) == 7


def test_pandas_is_not_needed(job, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(job[3].table("scans")["scan"]) == 5
    with pytest.raises(gpa.GpaError, match="pip install pandas"):
        job[3].to_pandas()


def test_a_result_from_arrays_writes_its_report(job, tmp_path):
    job[3].write_report(tmp_path / "yard.html", client="<A & B>")
    page = Page(tmp_path / "yard.html")
    assert "<A & B>" in text(page.section("title-block")) and list(page.tables)[:2] == ["control", "check"]


def test_residuals_in_a_grid_that_points_south_and_west_are_headed_east_and_north(tmp_path):
    network = block(0)
    west_south_up = network.points * [-1, -1, 1] + [10_000, 2_900_000, 0]
    west_south_up[6, 0] += 0.05
    control = gpa.Control([f"P{point}" for point in range(7)], west_south_up[:7], sigma=SIGMA)
    gpa.adjust(network.ties(), control=control, check=["P6"], crs="EPSG:2053").write_report(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert float(page.tables["check"].rows[0]["dE (mm)"]) == pytest.approx(-50, abs=4)
    assert "East to the right, north up" in text(page.section("plan"))


def test_a_sloping_road_is_drawn_in_plan(tmp_path):
    xyz = np.array([[x, 7.0 * (x % 20 > 0), 0.06 * x] for x in range(0, 300, 10)])
    names = [f"P{point}" for point in range(len(xyz))]
    ties = gpa.Ties(["a"] * 30 + ["b"] * 30, names * 2, np.vstack([xyz, xyz - xyz[-1]]))
    gpa.adjust(ties, control=gpa.Control(names, xyz)).write_report(tmp_path / "r.html")
    assert "x to the right, y up" in text(Page(tmp_path / "r.html").section("plan"))


def test_the_report_of_a_run_keeps_the_configs_title_block(tmp_path):
    write_ties(tmp_path / "ties.csv", block(0))
    result = gpa.run(config(tmp_path, ties="ties.csv", report={"client": "Harbour", "surveyor": "Office 1"}))
    result.write_report(tmp_path / "r.html", surveyor="Office 2")
    words = text(Page(tmp_path / "r.html").section("title-block"))
    assert "Harbour" in words and "Office 2" in words and "Office 1" not in words


def test_the_scale_bar_of_a_job_in_feet_is_a_round_number_of_feet(tmp_path):
    result = gpa.adjust(block(0).ties(), output_units="ft")
    result.write_report(tmp_path / "r.html")
    sheet = Sheet.fitting(np.array([[0, 0, 0], [30.0, 10, 1]]), result._adjustment)
    assert sheet.bar == (pytest.approx(3.048 * sheet.scale), "10 ft")
    assert re.search(r"[125]0* ft", text(Page(tmp_path / "r.html").section("plan")))


@pytest.mark.parametrize("points", [3, 5])
def test_the_client_sees_that_three_control_points_check_little(tmp_path, points):
    network = block(0)
    gpa.adjust(network.ties(), control=network.control(CONTROL[:points], SIGMA)).write_report(tmp_path / "r.html")
    before_the_plan = (tmp_path / "r.html").read_text().partition('id="plan"')[0]
    assert ("With so little control" in before_the_plan) == (points == 3)


def test_distances_are_shown_in_the_unit_of_the_coordinates(tmp_path):
    network = block(0)
    length = float(np.linalg.norm(network.points[0] - network.points[1]))
    gpa.adjust(network.ties(), distances=[("P0", "P1", length)], output_units="ft").write_report(tmp_path / "r.html")
    assert Page(tmp_path / "r.html").tables["distances"].rows[0]["Distance (ft)"] == f"{length / 0.3048:.5f}"


def test_the_report_of_a_run_shows_the_clouds_without_reading_them_again(tmp_path):
    shutil.copytree(ROOT / "scans/workshop", tmp_path / "in")
    result = gpa.run(config(tmp_path, ties="in/ties.csv", scans="in/*.ply"))
    shutil.rmtree(tmp_path / "in")
    result.write_report(tmp_path / "r.html")
    assert "Horizontal section" in text(Page(tmp_path / "r.html").section("clouds"))
