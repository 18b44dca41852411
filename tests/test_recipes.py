"""The manual's recipes pass, and give the truth that their data were made from."""

import json
import re
import shutil

import numpy as np
import pytest

import gpa
from tests.helpers import ROOT, pose
from tools.simulate import yard

CONFIGS = dict(re.findall(r"^```yaml\n# (\S+)\.yaml\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.M | re.S))


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "scans", tmp_path / "scans")

    def run(name):
        (tmp_path / f"{name}.yaml").write_text(CONFIGS[name])
        result = gpa.run(tmp_path / f"{name}.yaml")
        assert result.verdict == "pass", result.findings
        return result

    return run


def stations(result):
    return np.array([result.transforms[name].translation for name in sorted(result.transforms)])


@pytest.mark.parametrize(
    ("name", "truth", "within"),
    [
        ("lists", yard.STATIONS, 0.004),
        ("grid", yard.in_grid(yard.STATIONS, yard.GERMANY), 0.004),
        ("feet", yard.in_grid(yard.STATIONS, yard.TEXAS) / [1, 1, yard.US_FOOT], 0.004 / yard.US_FOOT),
    ],
)
def test_the_yards_stations(run, name, truth, within):
    assert stations(run(name)) == pytest.approx(truth, abs=within, rel=0)


@pytest.mark.parametrize(("name", "folder", "within"), [("found", "targets", 0.003), ("aerial", "aerial", 0.05)])
def test_the_stations_of_a_stored_truth(run, name, folder, within):
    truth = np.array(list(json.loads((ROOT / "scans" / folder / "truth.json").read_text()).values()))
    assert stations(run(name)) == pytest.approx(truth[:, :3, 3], abs=within, rel=0)


def test_clouds_alone_are_in_the_frame_of_the_first(run):
    truth = np.array(list(json.loads((ROOT / "scans/workshop/truth.json").read_text()).values()))
    assert stations(run("clouds")) == pytest.approx((np.linalg.inv(truth[0]) @ truth)[:, :3, 3], abs=0.002)


def test_the_marks_of_the_traverse(run):
    points = run("traverse").points
    assert [points[f"M{number}"] for number in range(1, 8)] == pytest.approx(yard.TRAVERSE, abs=0.005, rel=0)


def test_added_scans_leave_the_others_where_they_were(run):
    before, after = stations(run("week1")), stations(run("week2"))
    assert after[:5] == pytest.approx(before, abs=1e-12)
    assert np.linalg.norm(after, axis=1) == pytest.approx(
        np.linalg.norm(yard.STATIONS - yard.STATIONS[0], axis=1), abs=0.003
    )


def test_the_calibration_takes_new_points_into_the_site_grid(run):
    site = gpa.Transform(pose([0, 0, np.degrees(0.4)], [1000, 5000, 100])).apply(yard.STATIONS)
    found = run("calibration").transforms["gnss"].apply(yard.in_grid(yard.STATIONS, yard.GERMANY))
    assert found == pytest.approx(site, abs=0.012, rel=0)
