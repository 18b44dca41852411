"""The network in plan, as the parts of an SVG drawing, and the clouds in plan, as a picture."""

import base64
import colorsys
import io
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.geometry.arrays import Floats, Ints, lengths

WIDTH = 960
_TALLEST, _LOWEST, _MARGIN = 720, 260, 50
_MOST_LINKS, _MOST_POINTS, _MOST_SYMBOLS = 20_000, 20_000, 3_000
_LABEL_HEIGHT, _LETTER_WIDTH, _LONGEST_LABEL = 13, 6.5, 24


def round_below(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is not above the value."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(max(step * power for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)))


def length_in_words(metres: float) -> str:
    return f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m" if metres >= 1 else f"{metres * 1000:g} mm"


def scan_colour(index: int) -> tuple[float, float, float]:
    """Steps of the golden angle keep neighbouring scans apart, however many there are."""
    return colorsys.hsv_to_rgb((0.58 + 0.381966 * index) % 1, 0.75 - 0.2 * (index % 2), 0.85 - 0.15 * (index // 2 % 2))


@dataclass(frozen=True)
class Sheet:
    """From the world to the drawing."""

    axes: list[int]
    centre: Floats
    scale: float
    height: int

    @classmethod
    def fitting(cls, xyz: Floats) -> "Sheet":
        low, high = xyz.min(axis=0), xyz.max(axis=0)
        extent = high - low
        # A frame whose z is not the vertical, such as a camera's, is drawn across its two widest axes.
        axes = [0, 1] if extent[2] <= 2 * extent[:2].min() else sorted(np.argsort(-extent)[:2].tolist())
        wide, tall = np.maximum(extent[axes], 1e-9 + 1e-6 * extent.max())
        scale = float(min((WIDTH - 2 * _MARGIN) / wide, (_TALLEST - 2 * _MARGIN) / tall))
        return cls(axes, (low + high)[axes] / 2, scale, max(round(tall * scale) + 2 * _MARGIN, _LOWEST))

    def place(self, xyz: Floats) -> Floats:
        return (xyz[:, self.axes] - self.centre) * [self.scale, -self.scale] + [WIDTH / 2, self.height / 2]

    @property
    def bar(self) -> tuple[float, str]:
        length = round_below(160 / self.scale)
        return length * self.scale, length_in_words(length)

    @property
    def view(self) -> str:
        return f"{'xyz'[self.axes[0]]} to the right, {'xyz'[self.axes[1]]} up"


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
    sheet = Sheet.fitting(np.concatenate([adjustment.stations, centres, checked, cameras]))
    stations, points = sheet.place(adjustment.stations), sheet.place(adjustment.xyz)
    roles, links = np.array(adjustment.roles), adjustment.network.links
    strongest = _largest(links.shared.astype(float), _MOST_LINKS)

    block = np.nan_to_num(adjustment.point_covariances[:, sheet.axes][:, :, sheet.axes])
    variances, directions = np.linalg.eigh(block)
    factor = adjustment.precision.confidence_factor(2) if adjustment.reliability else 0
    semi_axes = factor * np.sqrt(np.maximum(variances, 0))
    offsets = np.concatenate([adjustment.offsets[shared], np.nan_to_num(adjustment.check.residuals)])[:, sheet.axes]
    anchors = points[np.concatenate([point[shared], adjustment.check.points])]
    # Symbols are sized to the room between points, each kind by a round factor that the legend states.
    room = float(np.clip(0.5 * np.sqrt(WIDTH * sheet.height / max(len(points), 1)), 5, 26))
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
        "links": _lines(stations[links.first[strongest]], stations[links.second[strongest]]),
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
        "labels": _labels(names, np.concatenate([stations, points[is_named]])),
        "shortened": shortened,
    }


def _cloud_links(adjustment: Adjustment, stations: Floats) -> dict[str, str]:
    index = {name: number for number, name in enumerate(adjustment.scans)}
    ends: dict[str, list[tuple[int, int]]] = {"cloud": [], "sliding": [], "refused": []}
    for link in adjustment.placed_links[:_MOST_LINKS]:
        kind = "refused" if link.rejected or link.is_contradicted else "sliding" if link.sliding else "cloud"
        ends[kind].append((index[link.first], index[link.second]))
    return {kind: _lines(*stations[np.transpose(pairs)]) for kind, pairs in ends.items() if pairs}


def _exaggeration(sizes: Floats, room: float, sheet: Sheet) -> tuple[float, float, float, str]:
    """Drawing units a metre, the factor against the plan, and a bar's length and label."""
    typical = float(np.quantile(sizes, 0.9)) if len(sizes) else 1.0
    factor = round_below(room / max(typical, 1e-7) / sheet.scale)
    bar = round_below(70 / (factor * sheet.scale))
    return factor * sheet.scale, factor, bar * factor * sheet.scale, length_in_words(bar)


def _labels(names: list[str], places: Floats) -> list[tuple[str, float, float, bool]]:
    """Every name, and whether it has room before the reader zooms in."""
    taken: set[tuple[int, int]] = set()
    labels = []
    for name, (x, y) in zip(names[:_MOST_SYMBOLS], places.tolist(), strict=False):
        text = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
        columns = range(int(x // _LETTER_WIDTH) - 1, int(x // _LETTER_WIDTH) + len(text) + 3)
        cells = {(column, int(y // _LABEL_HEIGHT) + row) for column in columns for row in (0, 1)}
        if has_room := not cells & taken:
            taken |= cells
        labels.append((text, round(x, 2), round(y, 2), has_room))
    return labels


def cloud_plan(adjustment: Adjustment, samples: dict[str, Floats]) -> dict | None:
    """A colour for each scan, darker where more points fall, so that walls stand out from floors."""
    if not samples:
        return None
    from PIL import Image

    every = np.concatenate(list(samples.values()))
    sheet = Sheet.fitting(np.quantile(every, [0.0005, 0.9995], axis=0))
    sums, counts = np.zeros((sheet.height * WIDTH, 3)), np.zeros(sheet.height * WIDTH)
    index_of = {name: index for index, name in enumerate(adjustment.scans)}
    for name, xyz in samples.items():
        x, y = np.floor(sheet.place(xyz)).T
        inside = (x >= 0) & (x < WIDTH) & (y >= 0) & (y < sheet.height)
        pixels, hits = np.unique((y[inside] * WIDTH + x[inside]).astype(np.intp), return_counts=True)
        sums[pixels] += hits[:, None] * scan_colour(index_of[name])
        counts[pixels] += hits
    darkest = max(np.quantile(counts[counts > 0], 0.99), 4)
    shade = 1 - 0.55 * np.minimum(np.log(np.maximum(counts, 1)) / np.log(darkest), 1)
    colours = np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None] * shade[:, None], 1.0)
    picture = io.BytesIO()
    Image.fromarray((255 * colours).astype(np.uint8).reshape(sheet.height, WIDTH, 3)).save(picture, "PNG")
    legend = [(name, "#" + bytes(round(255 * part) for part in scan_colour(index_of[name])).hex()) for name in samples]
    png = base64.b64encode(picture.getvalue()).decode()
    return {"sheet": sheet, "width": WIDTH, "png": png, "legend": legend[:60], "points": len(every)}
