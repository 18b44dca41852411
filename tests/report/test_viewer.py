"""gpa view, in a real window under Xvfb."""

import os
import queue
import subprocess
import sys
import threading

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import cKDTree

import gpa
from gpa.formats.run_folder import SavedRun
from gpa.report.sheet import scan_colour
from tests.helpers import ROOT, config, process, read_with_open3d

WORKSHOP = ROOT / "scans/workshop"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    gpa.run(ROOT / "configs/demo.yaml", folder)
    return folder


def test_the_screenshot_shows_every_scan_in_its_colour(demo, screen, tmp_path):
    assert process("-m", "gpa", "view", demo, "--screenshot", tmp_path / "a.png", env=screen).status == 0
    pixels = np.asarray(Image.open(tmp_path / "a.png").convert("RGB")).reshape(-1, 3) / 255
    for scan in range(6):
        assert (np.abs(pixels - scan_colour(scan)).max(axis=1) < 0.02).sum() > 2000


def test_the_screenshot_has_the_stations_names(screen, tmp_path):
    ink = []
    for name in ("S", "A long name "):
        (tmp_path / "ties.csv").write_text((WORKSHOP / "ties.csv").read_text().replace("S0", name))
        gpa.run(config(tmp_path, ties="ties.csv"))
        assert (
            process("-m", "gpa", "view", tmp_path / "out", "--screenshot", tmp_path / "a.png", env=screen).status == 0
        )
        ink.append((np.asarray(Image.open(tmp_path / "a.png").convert("L")) < 200).sum())
    assert ink[1] > ink[0] + 2000


def test_the_keys(demo, screen):
    with subprocess.Popen(
        [sys.executable, "-m", "gpa", "view", demo, "--budget", "20000"], env=screen, stdout=subprocess.PIPE, text=True
    ) as viewer:
        lines = queue.Queue()
        threading.Thread(target=lambda: list(map(lines.put, viewer.stdout)), daemon=True).start()
        try:
            assert "19,998 points" in lines.get(timeout=90) and "B: before" in lines.get(timeout=30)
            subprocess.run(
                ["xdotool", "search", "--name", "^gpa", "windowfocus", "--sync"], env=screen, check=True, timeout=30
            )
            for key, caption in (
                ("b", "Before registration: all scans"),
                ("n", "Before registration: S01"),
                ("b", "After registration: S01"),
                ("j", "After registration: S06"),
                ("a", "After registration: all scans"),
            ):
                subprocess.run(["xdotool", "key", key], env=screen, check=True, timeout=30)
                assert lines.get(timeout=30).strip() == caption
            subprocess.run(["xdotool", "key", "q"], env=screen, check=True, timeout=30)
            assert viewer.wait(30) == 0
        finally:
            viewer.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_it_says_so_in_one_line(demo):
    bare = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    process("-m", "gpa", "view", demo, env=bare).refused("no display")


@pytest.mark.parametrize("output", [{"format": "e57"}, {"format": "laz", "merge": True}])
def test_before_puts_each_scan_back_in_its_own_frame_within_the_budget(tmp_path, output):
    gpa.run(config(tmp_path, ties=WORKSHOP / "ties.csv", scans=WORKSHOP / "*.ply", output=output))
    run = SavedRun(tmp_path / "out")
    clouds = run.clouds(6000)
    assert [len(xyz) for xyz in clouds.values()] == [1000] * 6
    distances, _ = cKDTree(read_with_open3d(WORKSHOP / "S04.ply")["positions"]).query(
        run.before_from_after("S04").apply(clouds["S04"])
    )
    assert distances.max() < 1e-4
