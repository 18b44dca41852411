"""report.html in a real browser."""

import shutil

import numpy as np
import pytest

import gpa
from tests.conftest import require
from tests.helpers import ROOT, config, read_rows, result_of, write_rows, write_ties
from tools.simulate import networks

HOSTILE = ["<img src=x>", "=SUM(A1)", "../x", "</script><script>window.hacked=1</script>", "{{ 7 * 7 }}"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    require(chromium, "Chromium")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        yield launched
        launched.close()


@pytest.fixture
def show(browser):
    """Opens a report, and fails on any script error or any request beyond the file itself."""
    context, trouble = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
    page.on(
        "request",
        lambda request: (
            None
            if request.url.startswith("data:") or request.url.endswith("report.html")
            else trouble.append(request.url)
        ),
    )

    def show(folder):
        page.goto((folder / "report.html").as_uri())
        return page

    yield show
    context.close()
    assert not trouble


def column(page, table, heading):
    index = page.locator(f"#{table} th").all_inner_texts().index(heading)
    return page.locator(f"#{table} tbody td:nth-child({index + 1})").all_inner_texts()


def test_the_demo_report(show, tmp_path):
    result = gpa.run(ROOT / "configs/demo.yaml", tmp_path)
    page = show(tmp_path)
    assert page.locator("h2").first.inner_text() == "Pass"
    assert page.locator("svg.plan ellipse").count() == len(result.points)
    assert page.locator("#histogram rect").count() == 30 and page.locator("#convergence polyline").count() == 1
    assert page.locator("#clouds img").evaluate("image => image.naturalWidth") == 960
    assert column(page, "scans", "RMS (mm)") == [f"{1000 * value:.2f}" for value in result.rms.values()]
    assert sorted(column(page, "check", "Point")) == ["T05", "T12"] and "RMSE" in page.inner_text("#check")
    assert all(digest in page.inner_text("#settings") for digest in result_of(tmp_path)["inputs"].values())
    for term in ("σ0", "RMS", "Redundancy", "Statistic", "MDB", "Scatter", "RMSE"):
        assert term in " ".join(page.locator("#definitions dt").all_inner_texts())
    assert page.pdf().startswith(b"%PDF")


def test_the_scale_bar_is_true_at_any_zoom(show, tmp_path):
    result = gpa.run(ROOT / "configs/block.yaml", tmp_path)
    page = show(tmp_path)
    metres = np.ptp([transform.translation[0] for transform in result.transforms.values()])
    for _ in range(2):
        drawn = page.locator("svg.plan .stations").evaluate("path => path.getBBox().width * path.getScreenCTM().a")
        bar = page.locator("#plan .bar.map")
        assert bar.bounding_box()["width"] / float(bar.locator("..").inner_text().split()[0]) == pytest.approx(
            drawn / metres, rel=0.01
        )
        page.get_by_label("Zoom in").click()


def test_a_thousand_scans_with_blunders_stay_usable(show, tmp_path):
    network, _ = networks.with_blunders(networks.grid(1000, sightings=12), 0.002)
    result = gpa.run(config(tmp_path, ties=write_ties(tmp_path / "ties.csv", network), sigma=0.002))
    page = show(tmp_path / "out")
    assert f"{len(result.rejected)} observations rejected" in page.inner_text("#verdict")
    assert page.evaluate("document.querySelectorAll('*').length") < 12_000
    for order in (max, min):
        page.locator("#scans th", has_text="RMS").click()
        assert column(page, "scans", "RMS (mm)")[0] == f"{1000 * order(result.rms.values()):.2f}"
    page.locator("#scans input").fill("s999")
    assert column(page, "scans", "Scan") == ["S999"]


def test_names_stay_text(show, tmp_path):
    made = networks.complete(5, 8)
    made.xyz[0] += 1
    points = [*HOSTILE, "a", "b", "c"]
    write_rows(
        tmp_path / "ties.csv",
        "scan,point,x,y,z",
        zip([HOSTILE[scan] for scan in made.scan], [points[point] for point in made.point], *made.xyz.T, strict=True),
    )
    gpa.run(config(tmp_path, ties="ties.csv"))
    page = show(tmp_path / "out")
    assert column(page, "scans", "Scan") == HOSTILE and "<img src=x> to <img src=x>" in page.inner_text("#verdict")
    page.locator("#scans th").first.click()
    assert sorted(column(page, "scans", "Scan")) == sorted(HOSTILE)
    assert page.locator("img").count() == 0 and page.evaluate("window.hacked") is None
    assert "'=SUM(A1)" in {row["scan"] for row in read_rows(tmp_path / "out/residuals.csv")}


def test_a_job_without_redundancy_still_gets_a_page(show, tmp_path):
    gpa.run(config(tmp_path, ties=write_ties(tmp_path / "ties.csv", networks.complete(1, 3))))
    assert result_of(tmp_path / "out")["sigma0"] is None
    assert "no redundancy" in show(tmp_path / "out").inner_text(".figures")
