"""The network in plan, as the parts of an SVG drawing."""

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.geometry.arrays import Floats, Ints, lengths
from gpa.report.labels import labels
from gpa.report.matrix import grade, grade_of
from gpa.report.sheet import WIDTH, Sheet, length_in_words, round_below
from gpa.report.tables import link_differences

_MOST_LINKS, _MOST_POINTS, _MOST_SYMBOLS = 20_000, 20_000, 3_000


def _dots(places: Floats) -> str:
    return "".join(f"M{x:.2f} {y:.2f}h0" for x, y in places.tolist())


def _lines(starts: Floats, ends: Floats) -> str:
    return "".join(f"M{x:.2f} {y:.2f}L{u:.2f} {v:.2f}" for x, y, u, v in np.hstack([starts, ends]).tolist())


def _largest(sizes: Floats, most: int) -> Ints:
    order = np.argsort(-sizes, kind="stable")[:most]
    return order[sizes[order] > 0]


def network_plan(adjustment: Adjustment, cameras: Floats) -> dict:
    # A stray point that only one scan saw must not squeeze the network into a corner.
    point = adjustment.block.row_ends[1]
    shared = adjustment.shared & (point >= 0)
    checked = adjustment.xyz[point[shared]] if shared.any() else adjustment.xyz
    centres = adjustment.state.poses.position + adjustment.block.origin
    sheet = Sheet.fitting(np.concatenate([adjustment.stations, centres, checked, cameras]), adjustment)
    stations, points = sheet.place(adjustment.stations), sheet.place(adjustment.xyz)
    roles, links = np.array(adjustment.roles), adjustment.network.links

    block = np.nan_to_num(adjustment.point_covariances[:, sheet.axes][:, :, sheet.axes])
    variances, directions = np.linalg.eigh(block)
    factor = adjustment.precision.confidence_factor(2) if adjustment.reliability else 0
    is_given = ~np.isin(adjustment.points, list(adjustment.block.survey.derived))
    semi_axes = factor * np.sqrt(np.maximum(variances, 0)) * is_given[:, None]
    shared &= ~adjustment.block.is_derived
    offsets = np.concatenate([adjustment.offsets[shared], np.nan_to_num(adjustment.check.residuals)])[:, sheet.axes]
    anchors = points[np.concatenate([point[shared], adjustment.check.points])]
    # Symbols are sized to the room between points, each kind by a round factor that the legend states.
    room = float(np.clip(0.5 * np.sqrt(WIDTH * sheet.height / max(is_given.sum(), 1)), 5, 26))
    ellipses, vectors = _largest(semi_axes[:, 1], _MOST_SYMBOLS), _largest(lengths(offsets), _MOST_SYMBOLS)
    ellipse_scale = _exaggeration(semi_axes[ellipses, 1], 0.7 * room, sheet)
    vector_scale = _exaggeration(lengths(offsets[vectors]), room, sheet)
    turns = -np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    shortened = len(links.shared) > _MOST_LINKS or len(points) > _MOST_SYMBOLS or len(offsets) > _MOST_SYMBOLS
    with_rejection = np.setdiff1d(adjustment.block.row_ends[1:, ~adjustment.kept & ~adjustment.block.is_derived], -1)
    is_named = np.union1d(np.flatnonzero(roles != "tie"), with_rejection)
    names = [*adjustment.scans, *(adjustment.points[point] for point in is_named)]
    return {
        "sheet": sheet,
        "width": WIDTH,
        "dense": len(stations) > 150,
        "grid": sheet.grid(adjustment.delivered.delivery),
        "north": sheet.north(adjustment.delivered.delivery),
        "links": _tie_links(adjustment, stations),
        "cloud_links": _cloud_links(adjustment, stations),
        "stations": _dots(stations),
        "ties": _dots(points[roles == "tie"][:: len(points) // _MOST_POINTS + 1]),
        "cameras": _dots(sheet.place(cameras)),
        "control": _dots(points[np.isin(roles, ["control", "rejected control"])]),
        "check": _dots(points[roles == "check"]),
        "rejected": _dots(points[with_rejection]),
        "ellipses": np.column_stack([points, semi_axes[:, ::-1] * ellipse_scale[0], turns])[ellipses].round(2).tolist(),
        "vectors": _lines(anchors[vectors], anchors[vectors] + offsets[vectors] * [1, -1] * vector_scale[0]),
        "ellipse_scale": ellipse_scale,
        "vector_scale": vector_scale,
        "labels": labels(names, np.concatenate([stations, points[is_named]])),
        "shortened": shortened,
    }


def _tie_links(adjustment: Adjustment, stations: Floats) -> dict[str, str]:
    """By their class."""
    links, tolerance = adjustment.network.links, adjustment.options.tolerance
    kinds = np.full(len(links.shared), "link", object)
    if tolerance is not None and len(kinds) and not adjustment.block.survey.derived:
        kinds[:] = [f"link {grade(size, tolerance)}" for size in link_differences(adjustment).tolist()]
    drawn = _largest(links.shared + 1e6 * (kinds == "link over"), _MOST_LINKS)
    by_kind = {kind: drawn[kinds[drawn] == kind] for kind in ("link", "link within", "link near", "link over")}
    return {
        kind: _lines(stations[links.first[own]], stations[links.second[own]])
        for kind, own in by_kind.items()
        if len(own)
    }


def _cloud_links(adjustment: Adjustment, stations: Floats) -> dict[str, str]:
    index, tolerance = {name: number for number, name in enumerate(adjustment.scans)}, adjustment.options.tolerance
    kinds = "cloud", "sliding", "cloud within", "cloud near", "cloud over", "refused"
    ends: dict[str, list[tuple[int, int]]] = {kind: [] for kind in kinds}
    for link in adjustment.placed_links[:_MOST_LINKS]:
        kind = "sliding" if link.sliding else "cloud"
        if link.rejected or link.is_contradicted:
            kind = "refused"
        elif (own := grade_of(link, tolerance)) != "plain":
            kind = f"cloud {own}"
        ends[kind].append((index[link.first], index[link.second]))
    return {kind: _lines(*stations[np.transpose(pairs)]) for kind, pairs in ends.items() if pairs}


def _exaggeration(sizes: Floats, room: float, sheet: Sheet) -> tuple[float, float, float, str]:
    """Drawing units a metre, the factor against the plan, and a bar's length and label."""
    typical = float(np.quantile(sizes, 0.9)) if len(sizes) else 1.0
    factor = round_below(room / max(typical, 1e-7) / sheet.scale)
    bar = round_below(70 / (factor * sheet.scale))
    return factor * sheet.scale, factor, bar * factor * sheet.scale, length_in_words(bar)
