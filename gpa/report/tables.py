"""The result as tables of text, for the page and the terminal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.cloud_links import CloudLink
from gpa.adjustment.observations.setups import Setups
from gpa.adjustment.statistics.rejections import Rejection
from gpa.errors import listing
from gpa.formats.output_folder import folders_apart
from gpa.geometry.arrays import Floats, Groups, Ints, lengths
from gpa.geometry.models.model import SCALE
from gpa.geometry.weights import ARCSECOND
from gpa.report.words import NONE, direction_letters, millimetres, number, weaker_check_in_words

# A heading, the values, and how a value becomes text. Columns without that are names.
Column = tuple[str, Sequence | np.ndarray, Callable[[float], str] | None]
_ROWS_IN_PRINT = 300  # as in report.js; a table that is cut short must begin with its worst rows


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
        titles, numeric = [self.headings[index] for index in keep], [self.numeric[index] for index in keep]
        return Table(self.key, self.title, titles, numeric, rows, self.total)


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
    headings, numeric = [column[0] for column in columns], [column[2] is not None for column in columns]
    return Table(key, title, headings, numeric, rows, len(order), note)


def count(value: float) -> str:
    return str(int(value))


def metres(value: float) -> str:
    return number(value, 4)


def arcseconds(radians: float) -> str:
    return number(radians / ARCSECOND, 1)


def worst_first(values: Floats) -> Ints:
    return np.argsort(-np.nan_to_num(values, nan=-1.0), kind="stable")


def by_axis(heading: str, values: Floats, form: Callable[[float], str], letters: str = "xyz") -> list[Column]:
    return [(heading.format(axis), column, form) for axis, column in zip(letters, values.T, strict=False)]


def coordinates(xyz: Floats, adjustment: Adjustment) -> list[Column]:
    units = adjustment.delivered.units
    by_axis = zip(
        "xyz"[: adjustment.block.dimension], xyz.T, (units.horizontal, units.horizontal, units.vertical), strict=False
    )
    return [
        (f"{axis} ({unit.name})", own, partial(number, decimals=9 if unit.is_angle else 4))
        for axis, own, unit in by_axis
    ]


def scans(adjustment: Adjustment, most: int) -> Table:
    by_scan, sightings = adjustment.block.by_scan, adjustment.block.sighted
    worst = by_scan.reduce(np.maximum, (lengths(adjustment.offsets) * adjustment.kept)[sightings], np.nan)
    columns: list[Column] = [("Scan", adjustment.scans, None)]
    badness = adjustment.rms
    if len(sightings):
        columns += [
            ("Sightings", by_scan.counts, count),
            ("Rejected", by_scan.sum(~adjustment.kept[sightings]), count),
            ("RMS (mm)", adjustment.rms, millimetres),
            ("Worst (mm)", worst, millimetres),
        ]
    if adjustment.cloud_links:
        gaps: dict[str, list[float]] = {name: [] for name in adjustment.scans}
        for link in used_links(adjustment):
            gaps[link.first].append(link.gap or 0.0)
            gaps[link.second].append(link.gap or 0.0)
        mean_gaps = np.array([np.mean(own) if own else np.nan for own in gaps.values()])
        columns += [("Cloud links", list(map(len, gaps.values())), count), ("Gap (mm)", mean_gaps, millimetres)]
        badness = np.fmax(badness, mean_gaps)
    columns += [
        ("σ position (mm)", adjustment.station_sigmas[:, 0], millimetres),
        ("σ rotation (″)", adjustment.station_sigmas[:, 1], arcseconds),
        *coordinates(adjustment.delivered.stations, adjustment),
    ]
    if adjustment.delivered.delivery.linear_map is None:
        errors = adjustment.delivered.matrix_errors * adjustment.delivered.units.length.size
        columns.append(("Matrix error (mm)", errors, millimetres))
    scales = adjustment.state.poses.scale
    if adjustment.block.models.widest.has(SCALE) and (scales != 1).any():
        uniform = not np.ptp(scales, axis=1).any()
        columns += by_axis("Scale" if uniform else "Scale {}", scales, "{:.7f}".format)[
            : 1 if uniform else adjustment.block.dimension
        ]
    if adjustment.criteria and (adjustment.station_semi_axes > adjustment.criteria[0].required).any():
        badness = adjustment.station_semi_axes
    order = worst_first(badness) if len(adjustment.scans) > min(most, _ROWS_IN_PRINT) else None
    return table("scans", "Scans", columns, order, most)


def models(adjustment: Adjustment, most: int) -> Table:
    found, unit = adjustment.models, adjustment.delivered.units.length.size
    columns: list[Column] = [
        ("Model", [each.name for each in found], None),
        ("Images", [each.images for each in found], count),
        ("Shared", [each.shared_images for each in found], count),
        ("Tie points", [each.tie_points for each in found], count),
        ("Marked", [each.marks for each in found], count),
        ("Rejected", [len(each.rejected_images) + each.rejected_points for each in found], count),
        ("σ (pixels)", [each.pixel_sigma for each in found], number),
        ("Level", [each.level for each in found], partial(number, decimals=1)),
        ("Scale", [each.scale / unit for each in found], "{:.7g}".format),
        ("σ scale (ppm)", [1e6 * each.scale_sigma / each.scale for each in found], partial(number, decimals=0)),
    ]
    note = "The level says how many times larger a model's sigmas are than its rays alone would give."
    return table("models", "Photogrammetric models", columns, None, most, note)


def links(adjustment: Adjustment, most: int) -> Table:
    found = adjustment.network.links
    columns: list[Column] = [
        ("Scan", [adjustment.scans[scan] for scan in found.first.tolist()], None),
        ("Other scan", [adjustment.scans[scan] for scan in found.second.tolist()], None),
        ("Shared points", found.shared, count),
        ("RMS difference (mm)", link_differences(adjustment), millimetres),
    ]
    note = "" if found.complete else "Points seen by very many scans link each of them to a few others only."
    return table("links", "Tie links", columns, worst_first(np.asarray(columns[3][1])), most, note)


def used_links(adjustment: Adjustment) -> list[CloudLink]:
    return [link for link in adjustment.placed_links if not link.rejected]


def cloud_links(adjustment: Adjustment, most: int) -> Table:
    found = adjustment.cloud_links

    def weakest(link: CloudLink) -> str:
        axis = ", ".join(number(value) for value in link.weakest_direction or ())
        motions = {"shift": f"shift along {axis}", "turn": f"turn about {axis}", "scale": "scale"}
        return motions.get(link.weakest_motion or "", NONE)

    def percent(share: float) -> str:
        return number(100 * share, 0)

    overlaps = np.reshape([link.overlap or (np.nan, np.nan) for link in found], (-1, 2))
    gaps = np.array([link.gap for link in found], dtype=float)
    through = np.array([link.seen_through for link in found], dtype=float)
    columns: list[Column] = [
        ("Scan", [link.first for link in found], None),
        ("Other scan", [link.second for link in found], None),
        ("Overlap (%)", overlaps[:, 0], percent),
        ("Overlap of the other (%)", overlaps[:, 1], percent),
        ("Gap (mm)", gaps, millimetres),
        ("Beyond noise (mm)", np.array([link.beyond_noise for link in found], dtype=float), millimetres),
        ("Seen through (%)", through, lambda share: number(100 * share, 1)),
        ("Matches", [link.matches for link in found], count),
        ("Worth", [link.independent_matches for link in found], count),
        ("Weakest direction", [weakest(link) for link in found], None),
        ("Hold (%)", np.array([link.weakest_hold for link in found], dtype=float), percent),
        ("Status", list(map(_link_status, found)), None),
    ]
    if not any(link.matches for link in found):  # the clouds were only checked
        columns = columns[:7] + columns[-1:]
    is_sound = [not (link.rejected or link.sliding or link.is_contradicted) for link in found]
    order, note = np.lexsort((-np.nan_to_num(gaps), is_sound)), weaker_check_in_words(adjustment)
    return table("cloud-links", "Cloud links", columns, order, most, note)


def _link_status(link: CloudLink) -> str:
    if link.rejected:
        return f"rejected: {link.rejected}"
    return "contradicted" if link.is_contradicted else "sliding" if link.sliding else "ok"


def link_differences(adjustment: Adjustment) -> Floats:
    """How far apart the two scans of each link put their shared points."""
    network, block, size = adjustment.network, adjustment.block, len(adjustment.points)
    rows = block.sighted[adjustment.kept[block.sighted]]
    scan, point, _ = block.row_ends[:, rows]
    pair = np.searchsorted(network.scan * size + network.point, scan * size + point)
    offsets = Groups(pair, len(network.scan)).mean(adjustment.offsets[rows])
    first, second, link = network.shared_sightings
    squares = np.bincount(link, lengths(offsets[first] - offsets[second]) ** 2, len(network.links.shared))
    return np.sqrt(squares / network.links.shared)


def points(adjustment: Adjustment, most: int) -> Table:
    sigmas = np.sqrt(np.maximum(np.einsum("nii->ni", adjustment.point_covariances), 0.0))
    columns: list[Column] = [
        ("Point", adjustment.points, None),
        ("Role", adjustment.roles, None),
        ("Sightings", adjustment.seen, count),
        *coordinates(adjustment.delivered.xyz, adjustment),
        *by_axis("σ{} (mm)", sigmas[:, : adjustment.block.dimension], millimetres, direction_letters(adjustment)),
        ("95% semi-major (mm)", adjustment.semi_axes[:, 0], millimetres),
    ]
    if adjustment.reliability:
        columns.append(("Scatter (mm)", np.sqrt(np.einsum("nii->n", adjustment.precision.scatter)), millimetres))
    return table("points", "Points", columns, worst_first(adjustment.semi_axes[:, 0]), most)


def observations(adjustment: Adjustment, kind: int, most: int) -> Table:
    """The rows of one kind: the kept ones first, by the length of their residuals and then by their tests."""
    own, residuals, tests = adjustment.block.observations[kind], adjustment.residuals, adjustment.tests
    rows = np.flatnonzero(adjustment.block.row_kind == kind)
    offsets, size = adjustment.offsets[rows], lengths(adjustment.offsets[rows])
    misfit = bias = np.full(len(rows), np.nan)
    if reliability := adjustment.reliability:
        misfit, bias = reliability.ground_sizes(rows), reliability.detectable_bias[rows]
    form: Callable[[float], str] = millimetres
    unchecked, unit = tests.unchecked[rows], "mm"
    if own.is_angular:
        offsets, size, unit, form = residuals.vector[rows], residuals.length[rows], "″", arcseconds
    letter, vectors = "v", np.where(np.isnan(residuals.vector[rows]), np.nan, offsets)
    if own.is_datum:  # whose residuals are zero if it is fixed
        letter, vectors, size = "d", adjustment.control_misfits, lengths(np.nan_to_num(adjustment.control_misfits))
    letters = "xyz" if own.is_angular else direction_letters(adjustment)
    ends: list[tuple[str, object]] = [("Scan", residuals.scan)] * bool(own.scans)
    ends += [("Point", residuals.point), ("To", residuals.to)][: len(own.points)]
    columns: list[Column] = [
        *((heading, np.array(names, object)[rows], None) for heading, names in ends),
        *((heading, texts, None) for heading, texts in own.details(adjustment.delivered.units.length).items()),
        *by_axis(f"{letter}{{}} ({unit})", vectors, form, letters)[
            : 2 if own.is_angular else adjustment.block.dimension
        ],
        ("Tilt (″)" if own.is_angular else "Length (mm)", size, form),
        (f"Off the others ({unit})", np.where(unchecked, np.nan, misfit), form),
        ("Redundancy", tests.redundancy[rows], number),
        ("Statistic", np.where(unchecked, np.nan, tests.statistic[rows]), number),
        (f"MDB ({unit})", bias, form),
        ("Status", np.array(adjustment.status, object)[rows], None),
    ]
    order = np.lexsort((-tests.statistic[rows], -size, ~adjustment.kept[rows] & (not own.is_datum)))
    note = "Each d is the given coordinate less the mean of where the scans put the point." * own.is_datum
    return table(own.title.lower(), own.title, columns, order, most, note)


def control(adjustment: Adjustment, most: int) -> list[Table]:
    kinds = enumerate(adjustment.block.observations)
    return [observations(adjustment, kind, most) for kind, own in kinds if own.is_datum]


def tolerance(adjustment: Adjustment) -> Table:
    found = adjustment.criteria
    columns: list[Column] = [
        ("Held against it", [each.name for each in found], None),
        ("Required (mm)", [each.required for each in found], millimetres),
        ("Achieved (mm)", np.array([each.achieved for each in found], float), millimetres),
        ("Where", [each.where for each in found], None),
        (
            "Result",
            ["met" if each.is_met else f"not met by {len(each.exceeding):,} of {each.tested:,}" for each in found],
            None,
        ),
    ]
    return table("tolerance", "Tolerance", columns)


def by_kind(adjustment: Adjustment, most: int, *, of_scans: bool) -> list[Table]:
    """For the kinds that scans observe, or for the others but control."""
    wanted = [
        own.is_tested and not own.is_datum and bool(own.scans) == of_scans for own in adjustment.block.observations
    ]
    return [observations(adjustment, kind, most) for kind in np.flatnonzero(wanted).tolist()]


def check_points(adjustment: Adjustment, most: int) -> Table:
    check = replace(adjustment.check, residuals=adjustment.check.residuals[:, : adjustment.block.dimension])
    size, letters = lengths(np.nan_to_num(check.residuals)), direction_letters(adjustment)
    columns: list[Column] = [
        ("Point", check.names, None),
        *by_axis("d{} (mm)", check.residuals, millimetres, letters),
        ("Length (mm)", size, millimetres),
    ]
    rmse = ", ".join(f"{axis} {millimetres(value)}" for axis, value in zip(letters, check.rmse, strict=False))
    return table("check", "Check points", columns, worst_first(size), most, f"RMSE: {rmse} mm")


def rejections(adjustment: Adjustment, most: int) -> Table:
    rejected = adjustment.blunders
    columns: list[Column] = [
        ("Scan", [f"({each.kind})" if each.scan is None else each.scan for each in rejected], None),
        ("Point", [_observed(each) for each in rejected], None),
        ("Size (mm)", [np.nan if each.is_angular else each.size for each in rejected], millimetres),
        ("Statistic", [each.statistic for each in rejected], number),
        ("Critical", [each.critical for each in rejected], number),
        ("Remark", [each.remark or NONE for each in rejected], None),
    ]
    return table("rejections", "Rejected observations", columns, None, most)


def _observed(rejection: Rejection) -> str:
    if rejection.point is None:
        return f"({rejection.kind}: {rejection.size_in_words})"
    setup = f" ({rejection.kind})" * (rejection.kind == Setups.name)
    return rejection.point + setup if rejection.to is None else f"{rejection.point}–{rejection.to}"


def unregistered(adjustment: Adjustment, most: int) -> Table:
    lost = adjustment.unregistered
    columns: list[Column] = [("Scan", list(lost), None), ("Reason", list(lost.values()), None)]
    return table("unregistered", "Scans left out", columns, None, most)


def groups_apart(adjustment: Adjustment, most: int) -> Table:
    groups = folders_apart(adjustment)
    columns: list[Column] = [
        ("Folder", list(groups), None),
        ("Scans", [listing(group.scans, 8) for group in groups.values()], None),
        ("Verdict", [group.verdict for group in groups.values()], None),
    ]
    return table("apart", "Groups registered apart, each in a frame of its own", columns, None, most)
