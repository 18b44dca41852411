"""report.html in a real browser."""

import shutil

import numpy as np
import pytest

import gpa
from tests.clouds.faults import room, sightings, write_job
from tests.conftest import require
from tests.helpers import ROOT, config, read_rows, result_of, write_rows, write_ties
from tests.report.reading import Page, path_places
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
    assert page.locator("#clouds img").evaluate_all("all => all.map(image => image.naturalWidth)") == [960] * 4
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


def test_the_page_opens_with_the_tolerance_and_can_be_signed(show, tmp_path):
    heading = {"title": "Hall 3", "client": HOSTILE[0], "surveyor": "the survey office", "instrument": "a scanner"}
    keys = {"ties": ROOT / "scans/yard/ties.csv", "control": ROOT / "scans/yard/control-utm.csv", "check": ["T08"]}
    gpa.run(config(tmp_path, **keys, crs="EPSG:25832", sigma=0.001, tolerance=0.001, report=heading))
    page = show(tmp_path / "out")
    assert all(words in page.inner_text("header") for words in (*heading.values(), "UTM zone 32N", "0.9995"))
    assert page.locator("h2").first.inner_text().startswith("Fail")
    assert set(column(page, "tolerance", "Required (mm)")) == {"1.00"} and "T08" in column(page, "tolerance", "Where")
    parts = ["tolerance", "signature", "control", "check", "plan", "scans", "appendix", "convergence"]
    tops = [page.locator(f"#{part}").bounding_box()["y"] for part in parts]
    assert tops == sorted(tops) and page.locator(".north").get_attribute("aria-label") == "North"


def test_labels_do_not_collide_at_any_zoom(show, tmp_path):
    write_ties(tmp_path / "ties.csv", networks.grid(400))
    gpa.run(config(tmp_path, ties="ties.csv"))
    page, counts = show(tmp_path / "out"), []
    edges = "all => all.map(each => each.getBoundingClientRect()).map(r => [r.left, r.top, r.right, r.bottom])"
    for _ in range(3):
        boxes = np.array(page.locator(".plan .labels text").evaluate_all(edges))
        boxes = boxes[boxes[:, 2] > boxes[:, 0]]
        shared = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(boxes[:, None, :2], boxes[:, :2])
        assert (shared > 1).all(axis=2).sum() == len(boxes)
        counts.append(len(boxes))
        page.click("[data-zoom='2']")
    assert 100 < counts[0] < counts[-1] == 400


def test_a_double_wall_shows_in_the_enlarged_section_and_on_the_plan(show, tmp_path):
    clouds, poses = room(0, rays=12_000)
    clouds["S2"] = clouds["S2"] + np.linalg.solve(poses["S2"][:3, :3], [0.03, 0.03, 0.03])
    write_rows(
        tmp_path / "ties.csv", "scan,point,x,y,z", [(scan, point, *xyz) for scan, point, xyz in sightings(poses)]
    )
    gpa.run(write_job(tmp_path, clouds, ties="ties.csv", sigma=0.001, tolerance=0.005))
    worst = show(tmp_path / "out").locator("#details figure").first
    heights = "all => all.map(each => each.getBBox()).map(box => box.y + box.height / 2)"
    bands, ticks = (worst.locator(kind).evaluate_all(heights) for kind in (".dots", ".grid"))
    step = float(worst.locator("svg text").last.text_content().split()[0])
    assert "S2" in worst.inner_text() and np.ptp(bands) / np.ptp(ticks) * 2 * step == pytest.approx(30, abs=4)
    plan = Page(tmp_path / "out/report.html").section("plan")
    assert len(path_places(plan.find(".//path[@class='cloud within']"), 4)) == 1
