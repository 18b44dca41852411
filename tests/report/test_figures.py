"""Every number on report.html and in the terminal, against the independent adjustment."""

import re
from dataclasses import dataclass
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import cKDTree

from tests.helpers import cli, config, moved, pose, result_of, write_ply
from tests.independent import BIAS_TOLERANCE, CONTROL, JOBS, SCANS, SEEN, adjusted, length, rms_length
from tests.report.reading import Page, numbers, numerals, path_places, terminal_tables, text

ARCSECONDS = 3600 * 180 / np.pi
UNITS = {"mm": 1e-3, "m": 1.0, "km": 1e3}
# The columns that name a row.
NAMES = ("Scan", "Other scan", "Point")


@dataclass
class Figure:
    """Equal to a text that is this value, correctly rounded to `decimals` places or more."""

    value: float | None  # None where nothing defines it, so that any text will do
    decimals: int = 2
    tolerance: float = 1e-6

    def __eq__(self, printed):
        if self.value is None or not np.isfinite(self.value):
            return self.value is None or printed == ("–" if np.isnan(self.value) else "∞")
        if numerals(printed) != [printed]:
            return False
        exact = Decimal(printed.replace(",", ""))
        step = 10.0 ** min(exact.as_tuple().exponent, -self.decimals)
        return abs(float(exact) - self.value) <= 0.501 * step + self.tolerance * abs(self.value)


def mm(metres, **how):
    return Figure(None if metres is None else 1000 * metres, **how)


def digits(value, count):
    return Figure(value, count - 1 - int(np.floor(np.log10(value))))


def by_axis(heading, values, form):
    return {heading.format(axis): form(value) for axis, value in zip("xyz", values, strict=True)}


def coordinates(xyz):
    return by_axis("{} (m)", xyz, lambda value: Figure(value, 4, tolerance=0))


def name_of(row):
    return tuple(row[heading] for heading in NAMES if heading in row)


def assert_rows(table, expected):
    """Each row is an expected one, and each of its numbers has an expected value."""
    assert len(set(map(name_of, table.rows))) == len(table.rows)
    for row in table.rows:
        own = expected[name_of(row)]
        assert table.numeric <= own.keys(), "a column has no expected value"
        headings = row.keys() & own.keys()
        assert {key: row[key] for key in headings} == {key: own[key] for key in headings}, name_of(row)


def run(job):
    ran, out = cli("run", job), job.parent / "out"
    assert ran.status == 0, ran.err
    return SimpleNamespace(page=Page(out / "report.html"), terminal=ran.out, result=result_of(out), folder=out)


@pytest.fixture(scope="module", params=list(JOBS))
def job(request, tmp_path_factory):
    own = adjusted(request.param)
    return SimpleNamespace(own=own, **vars(run(own.survey.write(tmp_path_factory.mktemp("job")))))


def scan_rows(own):
    rows = {}
    for scan in SCANS:
        seen, variances = [each for each in own.sightings if each.scan == scan], np.diag(own.station_covariance(scan))
        turns = [name.startswith("r") for name in own.parameters]
        scales = np.linalg.norm(own.matrix(scan)[:3, :3], axis=0)
        rows[scan,] = {
            "Sightings": str(len(seen)),
            "Rejected": str(sum(not each.kept for each in seen)),
            "RMS (mm)": mm(own.rms(scan)),
            "Worst (mm)": mm(max(length(each.offset) for each in seen if each.kept)),
            "σ position (mm)": mm(np.sqrt(variances[:3].sum())),
            "σ rotation (″)": Figure(ARCSECONDS * np.sqrt(variances[turns].sum()), 1),
            **coordinates(own.station(scan)),
        }
        if own.design.model == "similarity":
            rows[scan,]["Scale"] = Figure(scales[0], 7, tolerance=0)
        if own.design.model == "affine":
            rows[scan,] |= by_axis("Scale {}", scales, lambda value: Figure(value, 7, tolerance=0))
    return rows


def observation_row(each):
    return {
        **by_axis("v{} (mm)", each.offset, mm),
        "Length (mm)": mm(length(each.offset)),
        "Off the others (mm)": mm(each.misfit),
        "Redundancy": Figure(each.redundancy),
        "Statistic": Figure(each.statistic if each.rank else np.nan),
        "MDB (mm)": mm(each.detectable_bias(in_world=True), tolerance=BIAS_TOLERANCE),
        "Status": each.status,
    }


def sighting_rows(own):
    return {(each.scan, each.point): observation_row(each) for each in own.sightings}


def control_rows(own):
    extents = {"xyz": "", "xy": ", plan", "z": ", height"}
    kinds = {point: kind + extents[axes] for point, (kind, axes) in CONTROL.items()}
    rows = {}
    for each in own.control:
        misfit = each.offset - np.mean(list(own.offsets_at(each.point).values()), axis=0)
        rows[each.point,] = {key: value for key, value in observation_row(each).items() if key[0] != "v"}
        rows[each.point,] |= by_axis("d{} (mm)", misfit, mm)
        rows[each.point,] |= {"Length (mm)": mm(length(misfit)), "Kind": kinds[each.point]}
    return rows


def check_rows(own):
    return {
        (point,): by_axis("d{} (mm)", residual, mm) | {"Length (mm)": mm(length(residual))}
        for point, residual in own.check.items()
    }


def rejection_rows(own):
    return {
        (each.scan or "(control)", each.point): {
            "Size (mm)": mm(each.misfit),
            "Statistic": Figure(each.statistic),
            "Critical": Figure(each.critical),
        }
        for each in own.rejected
    }


def link_rows(own):
    return {
        pair: {"Shared points": str(len(differences)), "RMS difference (mm)": mm(rms_length(differences))}
        for pair, differences in own.links.items()
    }


def point_rows(own):
    return {
        (point,): {
            "Role": own.role(point),
            "Sightings": str(len(own.offsets_at(point))),
            **coordinates(own.xyz(point)),
            **by_axis("σ{} (mm)", np.sqrt(np.diag(own.covariance_of(point))), mm),
            "95% semi-major (mm)": mm(own.semi_axes(point)[0]),
            "Scatter (mm)": mm(rms_length(own.offsets_at(point).values())),
        }
        for point in SEEN
    }


TABLES = {
    "scans": scan_rows,
    "sightings": sighting_rows,
    "control": control_rows,
    "check": check_rows,
    "rejections": rejection_rows,
    "links": link_rows,
    "points": point_rows,
}


def in_either_order(table, expected):
    """A link may name either of its scans first."""
    listed = set(map(name_of, table.rows))
    return {pair if pair in listed else pair[::-1]: row for pair, row in expected.items()}


def test_the_page_has_no_table_without_expected_values(job):
    assert job.page.tables.keys() == {name for name, rows in TABLES.items() if rows(job.own)}


@pytest.mark.parametrize("name", list(TABLES))
def test_every_cell_of_a_table(job, name):
    if not (expected := TABLES[name](job.own)):
        assert name not in job.page.tables
        return
    table = job.page.tables[name]
    expected = in_either_order(table, expected) if name == "links" else expected
    assert_rows(table, expected)
    assert expected.keys() == set(map(name_of, table.rows))
    assert next(iter(expected.values())).keys() <= table.rows[0].keys()


def sigma0_figure(own):
    return digits(own.sigma0, 4) if own.design.sigmas else digits(1000 * own.sigma0, 3)


def bounds_figures(own):
    return [Figure(bound, 3) for bound in own.bounds] if own.design.sigmas else []


def global_test_words(own):
    lower, upper = own.bounds
    words = "worse" if own.sigma0 > upper else "better" if own.sigma0 < lower else "passed"
    return words if own.design.sigmas else "no sigmas"


def datum_figures(own):
    return [str(sum(each.kept for each in own.control))] if own.control else []


def test_the_headline_figures(job):
    own, largest = job.own, [job.own.semi_axes(point)[0] for point in SEEN]
    expected = {
        "Scans registered": (["5", "5"], datum_figures(own)),
        "σ0": ([sigma0_figure(own)], [*bounds_figures(own), str(own.redundancy)]),
        "RMS residual": ([mm(own.rms(*SCANS))], [str(len(each)) for each in (own.sightings, SEEN, own.rejected)]),
        "Point precision, 95%": ([mm(np.median([each for each in largest if each > 1e-9]))], [mm(max(largest))]),
    }
    if own.control:
        components = own.variance_components.values()
        expected["Check RMSE x / y / z, mm"] = (list(map(mm, own.check_rmse)), [str(len(own.check))])
        expected["σ0 of ties / control"] = (
            [digits(each["sigma0"], 3) for each in components],
            [Figure(each["redundancy"], 1) for each in components],
        )
    assert {label: tuple(map(numerals, texts)) for label, texts in job.page.figures.items()} == expected
    value, remark = job.page.figures["σ0"]
    assert value.endswith(" mm") != own.design.sigmas and global_test_words(own) in remark


def test_the_figures_in_the_pages_sentences(job):
    own, verdict = job.own, text(job.page.section("verdict"))
    if own.check:
        assert numerals(job.page.tables["check"].note) == list(map(mm, own.check_rmse))
    if own.rejected:
        assert f"{len(own.rejected)} observation" in verdict
    for row in job.page.tables["rejections"].rows if own.rejected else ():
        assert f"{row['Point']} ({row['Size (mm)']} mm)" in verdict
    failed = re.search(r"global test fails: (.*?);", verdict)
    assert bool(failed) == (global_test_words(own) == "worse")
    if failed:
        assert numerals(failed[1]) == [sigma0_figure(own), bounds_figures(own)[1]]
    if suspects := [each for each in own.judged.values() if each.status == "suspect"]:
        assert re.search(rf"\b{len(suspects)} observations? kept, though failing", verdict)
    blind = [each for each in own.shared if each.error is None]
    assert re.findall(r"(\d+) observations? that the result rests on", verdict) == [str(len(blind))] * bool(blind)
    assert numbers(text(job.page.section("solver"))) == [job.result["iterations"]]
    assert numerals(text(job.page.section("convergence").findall("p")[-1])) == [
        digits(job.result["history"][0], 6),
        digits(own.sum_of_squares, 6),
    ]
    assert f"a {100 * own.design.significance:g}% chance" in text(job.page.section("definitions"))


def test_the_terminal(job):
    own, tables, lines = job.own, terminal_tables(job.terminal), job.terminal.splitlines()
    assert numerals(lines[0]) == ["5", "5", *datum_figures(own)]
    assert numerals(lines[1]) == [sigma0_figure(own), str(own.redundancy), *bounds_figures(own)]
    assert global_test_words(own) in lines[1] and numbers(lines[2]) == [job.result["iterations"]]

    worst = tables.pop("Worst residuals")
    assert_rows(worst, sighting_rows(own))
    kept = sorted((each for each in own.sightings if each.kept), key=lambda each: -length(each.offset))
    shown = [name for name in map(name_of, worst.rows) if own.judged[name].kept]
    assert shown and set(shown) == {(each.scan, each.point) for each in kept[: len(shown)]}
    assert numbers(worst.title) in ([len(worst.rows), len(kept)], [len(worst.rows), len(own.sightings)])

    whole = {"Scans": "scans", "Check points": "check", "Rejected observations": "rejections"}
    whole["Control, worst first"] = "control"
    assert max(map(len, lines)) <= 100 or str(job.folder) in max(lines, key=len)
    assert tables.keys() == {title for title, name in whole.items() if TABLES[name](own)}
    for title, table in tables.items():
        expected = TABLES[whole[title]](own)
        assert_rows(table, expected)
        assert len(table.rows) == len(expected)
        assert numerals(table.note) == (list(map(mm, own.check_rmse)) if title == "Check points" else [])


class Plan:
    """The drawing, with its scale and place found from the labelled stations."""

    def __init__(self, page, stations):
        self.section = page.section("plan")
        self.svg = self.section.find(".//svg")
        labels = {text(label): [float(label.get(axis)) for axis in "xy"] for label in self.svg.iter("text")}
        drawn, world = np.array([labels[name] for name in stations]), np.array(list(stations.values()))[:, :2]
        self._centres = world.mean(axis=0), drawn.mean(axis=0)
        self.scale = np.linalg.norm(drawn - self._centres[1]) / np.linalg.norm(world - self._centres[0])
        assert self.place(world) == pytest.approx(drawn, abs=0.02)
        assert "x to the right, y up" in text(self.section)

    def place(self, xyz):
        return self.drawn(np.asarray(xyz)[..., :2] - self._centres[0]) + self._centres[1]

    def drawn(self, vector):
        return np.asarray(vector)[..., :2] * [self.scale, -self.scale]

    def marks(self, kind, width=2):
        return path_places(self.svg.find(f"path[@class='{kind}']"), width)

    def exaggeration(self, kind):
        """The factor that the legend states, once its bar is seen to be as long as it says."""
        entry = self.section.find(f".//i[@class='bar {kind}']/..")
        value, unit, factor = re.fullmatch(r"([\d.]+) (\w+)(?:.*×(.+)\))?", text(entry)).groups("1")
        drawn = numbers(entry.find("i").get("style"))[0] * numbers(self.svg.get("viewbox"))[2]
        assert drawn == pytest.approx(float(value) * UNITS[unit] * float(factor) * self.scale, rel=1e-3)
        return float(factor)


def assert_same_marks(drawn, expected):
    """In any order, to the drawing's rounding."""
    assert len(drawn) == len(expected)
    if len(drawn):
        assert max(cKDTree(drawn).query(expected)[0].max(), cKDTree(expected).query(drawn)[0].max()) < 0.05


def assert_same_lines(drawn, expected):
    def both_ways(lines):
        return np.vstack([lines, np.roll(lines, 2, axis=1)])

    assert_same_marks(both_ways(drawn), both_ways(np.reshape(expected, (-1, 4))))


@pytest.fixture(scope="module")
def plan(job):
    return Plan(job.page, {scan: job.own.station(scan) for scan in SCANS})


def test_the_plan_has_everything_in_its_place(job, plan):
    own = job.own
    assert plan.exaggeration("map") == 1
    assert_same_marks(plan.marks("dot stations"), [plan.place(own.station(scan)) for scan in SCANS])
    for kind, role in (("ties", "tie"), ("control", "control"), ("check", "check")):
        places = [plan.place(own.xyz(point)) for point in SEEN if own.role(point).endswith(role)]
        assert_same_marks(plan.marks(f"dot {kind}"), places)
    assert_same_marks(plan.marks("dot rejected"), [plan.place(own.xyz(each.point)) for each in own.rejected])
    assert_same_lines(plan.marks("link", 4), [plan.place(list(map(own.station, pair))) for pair in own.links])


def test_the_plans_ellipses_are_the_95_percent_ones_at_the_stated_exaggeration(job, plan):
    own, drawn, expected = job.own, [], []
    for ellipse in plan.svg.iter("ellipse"):
        x, y, first, second = (float(ellipse.get(key)) for key in ("cx", "cy", "rx", "ry"))
        turn, *pivot = numbers(ellipse.get("transform"))
        axes = pose([0, 0, turn], 0)[:2, :2]
        assert pivot == [x, y]
        drawn.append([x, y, *(axes * [first, second] @ axes.T).ravel()])
    # An ellipse is compared as the symmetric matrix that makes it of the unit circle.
    to_drawing = np.diag(plan.drawn([1, 1])) * plan.exaggeration("ellipse") * own.confidence_factor(2)
    for point in SEEN:
        squares, axes = np.linalg.eigh(to_drawing @ own.covariance_of(point)[:2, :2] @ to_drawing)
        if squares.any():
            expected.append([*plan.place(own.xyz(point)), *(axes * np.sqrt(squares) @ axes.T).ravel()])
    assert np.median(np.abs(expected)[:, 2]) > 3  # large enough for an error to show
    assert_same_marks(drawn, expected)


def test_the_plans_vectors_are_the_residuals_at_the_stated_exaggeration(job, plan):
    own, factor = job.own, plan.exaggeration("vector")
    vectors = [*((each.point, each.offset) for each in own.shared), *own.check.items()]
    expected = np.array(
        [plan.place([own.xyz(point), own.xyz(point) + factor * np.nan_to_num(each)]).ravel() for point, each in vectors]
    )

    def visible(lines):
        return lines[np.linalg.norm(lines[:, 2:] - lines[:, :2], axis=1) > 1e-3]

    assert np.median(np.linalg.norm(expected[:, 2:] - expected[:, :2], axis=1)) > 2
    assert_same_marks(visible(plan.marks("vector", 4)), visible(expected))


def chart_axes(svg):
    """From the drawing to the values that the ticks state: across, and up."""
    ticks = [label for label in svg.iter("text") if numerals(text(label))]
    across = [(float(tick.get("x")), float(text(tick))) for tick in ticks if tick.get("text-anchor") == "middle"]
    grid = [path_places(line, 3)[0, 1] for line in svg.findall("path[@class='grid']")]
    up = list(zip(grid, (float(text(tick)) for tick in ticks if tick.get("text-anchor") == "end"), strict=True))
    return np.array(across), np.array(up)


def line_through(ticks):
    line = np.polynomial.Polynomial.fit(*ticks.T, 1)
    assert line(ticks[:, 0]) == pytest.approx(ticks[:, 1], abs=0.001 * np.ptp(ticks[:, 1]))
    return line


def curve_of(svg):
    return np.array(re.split("[ ,]", svg.find("polyline").get("points")), dtype=float).reshape(-1, 2).T


def test_the_histogram_counts_the_standardised_residuals(job):
    section, values = job.page.section("histogram"), job.own.standardised_residuals
    svg = section.find("svg")
    across, up = map(line_through, chart_axes(svg))
    left, top, height = np.array([[bar.get(key) for key in ("x", "y", "height")] for bar in svg.iter("rect")], float).T
    counts, edges = np.histogram(np.clip(values, -5, 5), len(left), (-5, 5))
    assert across(left) == pytest.approx(edges[:-1], abs=0.01)
    assert up(top) == pytest.approx(counts, abs=0.05) and up(top + height) == pytest.approx(0 * counts, abs=0.05)
    x, y = curve_of(svg)
    assert up(y) == pytest.approx(len(values) * (edges[1] - edges[0]) * stats.norm.pdf(across(x)), abs=0.1)
    beyond = (np.abs(values) > 5).sum()
    assert numbers(text(section.find("p"))) == [len(values), *([beyond, 5] if beyond else [])]


def test_the_convergence_curve_is_the_history_in_result_json(job):
    svg, history = job.page.section("convergence").find("svg"), np.array(job.result["history"])
    (across, up), (x, y) = chart_axes(svg), curve_of(svg)
    up[:, 1] = np.log10(up[:, 1])
    assert line_through(across)(x) == pytest.approx(np.arange(len(history)), abs=0.01)
    excess = np.maximum((history - history[-1]) / history[-1], 1e-14)
    assert line_through(up)(y) == pytest.approx(np.log10(excess), abs=0.02)


ROOM = np.array([9.0, 6.0, 4.0])
# By scan: its noise, and the heights that it sees. "low" and "high" share walls only, so they slide along z.
CLOUDS = {"all": (0.001, 0, 4), "low": (0.002, 0, 2.8), "high": (0.004, 1.2, 4), "most": (0.003, 0, 3.4)}


def scanned_room(random, noise, lowest, highest, count=16_000):
    """Points spread evenly on the faces of a box, and their normals."""
    areas = ROOM.prod() / ROOM
    normals = np.eye(3)[random.choice(3, count, p=areas / areas.sum())]
    xyz = np.where(normals, random.integers(0, 2, (count, 1)), random.uniform(size=(count, 3))) * ROOM
    seen = (lowest <= xyz[:, 2]) & (xyz[:, 2] <= highest)
    return (xyz + normals * random.normal(0, noise, (count, 1)))[seen], normals[seen]


@pytest.fixture(scope="module")
def clouds(tmp_path_factory):
    folder, random, scans, poses = tmp_path_factory.mktemp("clouds"), np.random.default_rng(0), {}, {}
    for name, how in CLOUDS.items():
        xyz, normals = scanned_room(random, *how)
        matrix = pose(random.uniform(-1, 1, 3) * [25, 25, 180], random.uniform([2, 1.5, 1.5], [7, 4.5, 2.5]))
        scans[name], poses[name] = (moved(np.linalg.inv(matrix), xyz), normals), matrix.tolist()
        write_ply(folder / f"{name}.ply", scans[name][0])
    return SimpleNamespace(scans=scans, **vars(run(config(folder, scans="*.ply", poses=poses, reference="all"))))


def cloud_link_rows(result):
    return {
        (link["first"], link["second"]): {
            "Overlap (%)": Figure(100 * link["overlap"][0], 0),
            "Overlap of the other (%)": Figure(100 * link["overlap"][1], 0),
            "Gap (mm)": mm(link["gap"]),
            "Beyond noise (mm)": mm(link["beyond_noise"]),
            "Seen through (%)": Figure(100 * link["seen_through"]),
            "Matches": str(link["matches"]),
            "Worth": str(link["independent_matches"]),
            "Hold (%)": Figure(100 * link["weakest_hold"], 0),
            "Status": "sliding" if link["sliding"] else "ok",
        }
        for link in result["links"]
    }


def cloud_scan_rows(result):
    rows = {}
    for name, scan in result["scans"].items():
        gaps = [link["gap"] for link in result["links"] if name in (link["first"], link["second"])]
        variances = np.diag(scan["covariance"])
        rows[name,] = {
            "Cloud links": str(len(gaps)),
            "Gap (mm)": mm(np.mean(gaps)),
            "σ position (mm)": mm(np.sqrt(variances[:3].sum())),
            "σ rotation (″)": Figure(ARCSECONDS * np.sqrt(variances[3:].sum()), 1),
            **coordinates(np.array(scan["matrix"])[:3, 3]),
        }
    return rows


def test_the_tables_of_a_cloud_job_agree_with_result_json(clouds):
    page, terminal = clouds.page.tables, terminal_tables(clouds.terminal)
    links, scans = cloud_link_rows(clouds.result), cloud_scan_rows(clouds.result)
    assert page.keys() == {"scans", "cloud-links"} and terminal.keys() == {"Scans", "Cloud links, worst first"}
    assert len(page["cloud-links"].rows) == len(links) == 6 and len(page["scans"].rows) == len(CLOUDS)
    assert numbers(terminal["Cloud links, worst first"].title) == [len(terminal["Cloud links, worst first"].rows), 6]
    for table in (page["cloud-links"], terminal["Cloud links, worst first"]):
        assert_rows(table, links)
    for table in (page["scans"], terminal["Scans"]):
        assert_rows(table, scans)
    directions = {name_of(row): row["Weakest direction"] for row in page["cloud-links"].rows}
    for link in clouds.result["links"]:
        words = directions[link["first"], link["second"]]
        assert words.startswith(link["weakest_motion"])
        assert numerals(words) == list(map(Figure, link["weakest_direction"]))


def test_the_headline_figures_of_a_cloud_job(clouds):
    result, gaps = clouds.result, [link["gap"] for link in clouds.result["links"]]
    redundancy = sum(5 if link["sliding"] else 6 for link in result["links"]) - 6 * (len(CLOUDS) - 1)
    assert {label: tuple(map(numerals, texts)) for label, texts in clouds.page.figures.items()} == {
        "Scans registered": (["4", "4"], []),
        "σ0": ([digits(np.sqrt(result["sum_of_squares"] / redundancy), 4)], [str(redundancy)]),
        "Surface gap": ([mm(np.mean(gaps))], [str(len(gaps)), mm(max(gaps))]),
    }


def test_scans_that_share_only_walls_slide_along_the_vertical(clouds):
    sliding = [link for link in clouds.result["links"] if link["sliding"]]
    assert {frozenset([link["first"], link["second"]]) for link in sliding} == {
        frozenset(["high", "low"]),
        frozenset(["high", "most"]),
    }
    for link in sliding:
        assert link["weakest_motion"] == "shift" and link["weakest_hold"] < 0.05
        assert np.abs(link["weakest_direction"]) == pytest.approx([0, 0, 1], abs=0.01)


def test_the_gaps_and_overlaps_are_those_of_the_registered_clouds(clouds):
    """gpa measures both on 200 points of each scan, so they are only so close to those of all the points."""
    world = {name: moved(clouds.result["scans"][name]["matrix"], xyz) for name, (xyz, _) in clouds.scans.items()}
    ratios = []
    for link in clouds.result["links"]:
        pair, distances, overlaps = (link["first"], link["second"]), [], []
        for own, other in (pair, pair[::-1]):
            _, lowest, highest = CLOUDS[other]
            heights = world[own][:, 2]
            shared = (lowest - 0.02 < heights) & (heights < highest + 0.02)
            shared &= (clouds.scans[own][1][:, 2] == 0) | np.isin(heights.round(), [lowest, highest])
            offsets = world[other][cKDTree(world[other]).query(world[own][shared])[1]] - world[own][shared]
            distances += np.abs((offsets * clouds.scans[own][1][shared]).sum(axis=1)).tolist()
            overlaps.append(shared.mean())
        ratios.append(link["gap"] / np.median(distances))
        assert link["overlap"] == pytest.approx(overlaps, abs=0.1), pair
    assert ratios == pytest.approx([1] * 6, abs=0.3) and np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_the_plan_of_a_cloud_job_tells_sliding_links_from_firm_ones(clouds):
    stations = {name: np.array(scan["matrix"])[:3, 3] for name, scan in clouds.result["scans"].items()}
    plan = Plan(clouds.page, stations)
    assert plan.exaggeration("map") == 1
    for kind, sliding in (("cloud", False), ("sliding", True)):
        links = [link for link in clouds.result["links"] if link["sliding"] == sliding]
        ends = [plan.place([stations[link["first"]], stations[link["second"]]]) for link in links]
        assert_same_lines(plan.marks(kind, 4), ends)


def test_the_plans_grid_lines_are_at_the_coordinates_that_they_state(job, plan):
    grid, counts = plan.svg.find("g[@class='grid']"), [0, 0]
    for line, label in zip(grid.findall("path"), grid.findall("text"), strict=True):
        if not text(label):  # it would run into another
            continue
        ends, value = path_places(line, 2), numbers(text(label))[-1]
        axis = int(np.argmin(np.ptp(ends, axis=0)))
        assert ends[:, axis] == pytest.approx(plan.place([value, value])[axis], abs=0.1)
        counts[axis] += 1
    assert min(counts) > 1


def test_the_matrix_has_each_pairs_overlap_and_gap(clouds):
    rows = clouds.page.section("matrix").findall(".//tbody/tr")
    names = [text(row[0]).split(". ")[1] for row in rows]
    for link in clouds.result["links"]:
        above, below = sorted(names.index(link[end]) for end in ("first", "second"))
        assert text(rows[above][below + 1]) == Figure(100 * max(link["overlap"]), 0)
        assert text(rows[below][above + 1]) == mm(link["gap"], decimals=1)
