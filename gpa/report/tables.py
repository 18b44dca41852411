"""The result as tables of text, for the page and the terminal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.outcome import Outcome
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.geometry.weights import ARCSECOND
from gpa.report.words import NONE, millimetres, number

# A heading, the values, and how a value becomes text. Columns without that are names.
Column = tuple[str, Sequence | np.ndarray, Callable[[float], str] | None]


@dataclass(frozen=True)
class Table:
    key: str
    title: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    total: int
    note: str = ""

    def only(self, *headings: str) -> "Table":
        keep = [self.headings.index(heading) for heading in headings if heading in self.headings]
        rows = [[row[index] for index in keep] for row in self.rows]
        return Table(
            self.key, self.title, [self.headings[i] for i in keep], [self.numeric[i] for i in keep], rows, self.total
        )


def table(
    key: str, title: str, columns: list[Column], order: Ints | None = None, most: int | None = None, note: str = ""
) -> Table:
    order = np.arange(len(columns[0][1])) if order is None else order
    shown = order[:most]
    cells = [
        [values[row] for row in shown.tolist()] if form is None else list(map(form, np.asarray(values)[shown].tolist()))
        for _, values, form in columns
    ]
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Table(
        key,
        title,
        [column[0] for column in columns],
        [column[2] is not None for column in columns],
        rows,
        len(order),
        note,
    )


def count(value: float) -> str:
    return str(int(value))


def metres(value: float) -> str:
    return number(value, 4)


def worst_first(values: Floats) -> Ints:
    return np.argsort(-np.nan_to_num(values, nan=-1.0), kind="stable")


def by_axis(heading: str, values: Floats, form: Callable[[float], str]) -> list[Column]:
    return [(heading.format(axis), column, form) for axis, column in zip("xyz", values.T, strict=True)]


def scans(outcome: Outcome, most: int) -> Table:
    by_scan, sightings = outcome.block.problem.by_scan, slice(outcome.sightings)
    worst = by_scan.reduce(np.maximum, (lengths(outcome.offsets) * outcome.kept)[sightings], np.nan)
    columns: list[Column] = [("Scan", outcome.scans, None)]
    badness = outcome.rms
    if outcome.sightings:
        columns += [
            ("Sightings", by_scan.counts, count),
            ("Rejected", by_scan.sum(~outcome.kept[sightings]), count),
            ("RMS (mm)", outcome.rms, millimetres),
            ("Worst (mm)", worst, millimetres),
        ]
    if outcome.cloud_links:
        gaps: dict[str, list[float]] = {name: [] for name in outcome.scans}
        for link in used_links(outcome):
            gaps[link.first].append(link.gap or 0.0)
            gaps[link.second].append(link.gap or 0.0)
        mean_gaps = np.array([np.mean(own) if own else np.nan for own in gaps.values()])
        columns += [("Cloud links", list(map(len, gaps.values())), count), ("Gap (mm)", mean_gaps, millimetres)]
        badness = np.fmax(badness, mean_gaps)
    columns += [
        ("σ position (mm)", outcome.station_sigmas[:, 0], millimetres),
        ("σ rotation (″)", outcome.station_sigmas[:, 1] / ARCSECOND, lambda value: number(value, 1)),
        *by_axis("{} (m)", outcome.stations, metres),
    ]
    if (scales := outcome.state.poses.scale).std() > 0 or scales[0, 0] != 1:
        uniform = not np.ptp(scales, axis=1).any()
        columns += (
            [("Scale", scales[:, 0], "{:.7f}".format)] if uniform else by_axis("Scale {}", scales, "{:.7f}".format)
        )
    return table("scans", "Scans", columns, worst_first(badness) if len(outcome.scans) > most else None, most)


def links(outcome: Outcome, most: int) -> Table:
    found = outcome.network.links
    columns: list[Column] = [
        ("Scan", [outcome.scans[scan] for scan in found.first.tolist()], None),
        ("Other scan", [outcome.scans[scan] for scan in found.second.tolist()], None),
        ("Shared points", found.shared, count),
        ("RMS difference (mm)", _link_differences(outcome), millimetres),
    ]
    note = "" if found.complete else "Points seen by very many scans link each of them to a few others only."
    return table("links", "Tie links", columns, worst_first(np.asarray(columns[3][1])), most, note)


def used_links(outcome: Outcome) -> list[CloudLink]:
    placed = outcome.transforms
    return [
        link for link in outcome.cloud_links if not link.rejected and link.first in placed and link.second in placed
    ]


def cloud_links(outcome: Outcome, most: int) -> Table:
    found = outcome.cloud_links

    def weakest(link: CloudLink) -> str:
        axis = ", ".join(number(value) for value in link.weakest_direction or ())
        return {"shift": f"shift along {axis}", "turn": f"turn about {axis}", "scale": "scale"}.get(
            link.weakest_motion or "", NONE
        )

    def percent(share: float) -> str:
        return number(100 * share, 0)

    overlaps = np.reshape([link.overlap or (np.nan, np.nan) for link in found], (-1, 2))
    gaps = np.array([link.gap for link in found], dtype=float)
    columns: list[Column] = [
        ("Scan", [link.first for link in found], None),
        ("Other scan", [link.second for link in found], None),
        ("Overlap (%)", overlaps[:, 0], percent),
        ("Overlap of the other (%)", overlaps[:, 1], percent),
        ("Gap (mm)", gaps, millimetres),
        ("Matches", [link.matches for link in found], count),
        ("Worth", [link.independent_matches for link in found], count),
        ("Weakest direction", [weakest(link) for link in found], None),
        ("Hold (%)", np.array([link.weakest_hold for link in found], dtype=float), percent),
        (
            "Status",
            [f"rejected: {link.rejected}" if link.rejected else "sliding" if link.sliding else "ok" for link in found],
            None,
        ),
    ]
    order = np.lexsort((-np.nan_to_num(gaps), [not (link.rejected or link.sliding) for link in found]))
    return table("cloud-links", "Cloud links", columns, order, most)


def _link_differences(outcome: Outcome) -> Floats:
    """How far apart the two scans of each link put their shared points."""
    network, problem = outcome.network, outcome.block.problem
    kept = outcome.kept[: outcome.sightings]
    pair = np.searchsorted(
        network.scan * len(outcome.points) + network.point, (problem.scan * len(outcome.points) + problem.point)[kept]
    )
    offsets = np.zeros((len(network.scan), 3))
    np.add.at(offsets, pair, outcome.state.offsets[kept])
    offsets /= np.bincount(pair, minlength=len(offsets))[:, None]
    first, second, link = network.shared_sightings
    squares = np.bincount(link, lengths(offsets[first] - offsets[second]) ** 2, len(network.links.shared))
    return np.sqrt(squares / network.links.shared)


def points(outcome: Outcome, most: int) -> Table:
    sigmas = np.sqrt(np.maximum(np.einsum("nii->ni", outcome.point_covariances), 0.0))
    columns: list[Column] = [
        ("Point", outcome.points, None),
        ("Role", outcome.roles, None),
        ("Sightings", outcome.seen, count),
        *by_axis("{} (m)", outcome.xyz, metres),
        *by_axis("σ{} (mm)", sigmas, millimetres),
        ("95% semi-major (mm)", outcome.semi_axes[:, 0], millimetres),
    ]
    if outcome.has_precision:
        columns.append(("Scatter (mm)", np.sqrt(np.einsum("nii->n", outcome.precision.scatter)), millimetres))
    return table("points", "Points", columns, worst_first(outcome.semi_axes[:, 0]), most)


def _observations(outcome: Outcome) -> list[Column]:
    residuals, tests = outcome.residuals, outcome.tests
    return [
        ("Point", residuals.point, None),
        *by_axis("v{} (mm)", np.where(np.isnan(residuals.vector), np.nan, outcome.offsets), millimetres),
        ("Length (mm)", lengths(outcome.offsets), millimetres),
        ("Redundancy", tests.redundancy, number),
        ("Statistic", np.where(tests.unchecked, np.nan, tests.statistic), number),
        ("MDB (mm)", tests.detectable_bias, millimetres),
        ("Status", outcome.status(), None),
    ]


def sightings(outcome: Outcome, most: int) -> Table:
    kept = np.flatnonzero(outcome.kept[: outcome.sightings])
    order = kept[worst_first(lengths(outcome.offsets[kept]))]
    return table(
        "sightings",
        "Residuals of the kept sightings",
        [("Scan", outcome.residuals.scan, None), *_observations(outcome)],
        order,
        most,
    )


def control(outcome: Outcome, most: int) -> Table:
    terms = outcome.block.problem.control
    extents = {(True, True, True): "", (True, True, False): ", plan", (False, False, True): ", height"}
    kinds = [
        ("weighted" if weighted.any() else "fixed") + extents.get(tuple(known.tolist()), ", partial")
        for weighted, known in zip(terms.weighted, terms.known, strict=True)
    ]
    rows = outcome.sightings + np.arange(len(kinds))
    columns = _observations(outcome)
    misfit = np.full(len(outcome.kept), np.nan)
    if outcome.has_precision:
        reliability = outcome.reliability
        misfit[rows] = lengths((reliability.unwhiten[rows] @ reliability.tests.error(rows)[:, :, None])[:, :, 0])
    columns[1:1] = [("Kind", [""] * outcome.sightings + kinds, None)]
    columns[6:6] = [("Misfit if freed (mm)", misfit, millimetres)]
    return table("control", "Control", columns, rows[worst_first(outcome.tests.statistic[rows])], most)


def check_points(outcome: Outcome, most: int) -> Table:
    check = outcome.check
    size = lengths(np.nan_to_num(check.residuals))
    columns: list[Column] = [
        ("Point", check.names, None),
        *by_axis("d{} (mm)", check.residuals, millimetres),
        ("Length (mm)", size, millimetres),
    ]
    note = (
        "RMSE: "
        + ", ".join(f"{axis} {millimetres(value)}" for axis, value in zip("xyz", check.rmse, strict=True))
        + " mm"
    )
    return table("check", "Check points", columns, worst_first(size), most, note)


def rejections(outcome: Outcome, most: int) -> Table:
    rejected = outcome.adjustment.rejected
    columns: list[Column] = [
        ("Scan", ["(control)" if each.scan is None else each.scan for each in rejected], None),
        ("Point", [each.point for each in rejected], None),
        ("Size (mm)", [each.size for each in rejected], millimetres),
        ("Statistic", [each.statistic for each in rejected], number),
        ("Critical", [each.critical for each in rejected], number),
        ("Remark", [each.remark or NONE for each in rejected], None),
    ]
    return table("rejections", "Rejected observations", columns, None, most)


def unregistered(outcome: Outcome, most: int) -> Table:
    columns: list[Column] = [
        ("Scan", list(outcome.unregistered), None),
        ("Reason", list(outcome.unregistered.values()), None),
    ]
    return table("unregistered", "Scans left out", columns, None, most)
