"""Pictures of the registered clouds: in plan, in thin sections, and enlarged across the surfaces of the worst links."""

import base64
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.geometry.arrays import Floats, lengths, transposed
from gpa.report.sheet import WIDTH, Sheet, css_colour, length_in_words, round_below, scan_colour
from gpa.report.words import millimetres

Samples = Mapping[str, Floats]  # by scan, in the adjustment's frame
_IN_A_SECTION = 0.03  # of the points; a thinner slice of a sample leaves holes in the walls
_MOST_DETAILS, _DETAIL = 4, (460, 200)
_PROBES, _NEIGHBOURS = 1500, 40
_FLAT = 2.5  # times the usual roughness; a rougher patch is an edge
_WORST_PLACE = 0.95  # the quantile that is shown, since the very worst is often a thing that moved


@dataclass(frozen=True)
class Picture:
    title: str
    png: str
    sheet: Sheet
    remark: str


@dataclass(frozen=True)
class Detail:
    title: str
    dots: list[tuple[str, str, str]]  # each scan's name, colour and path
    ticks: list[tuple[float, str]]
    remark: str
    size: tuple[int, int] = _DETAIL


def png_of(pixels: np.ndarray) -> str:
    from PIL import Image

    Image.fromarray(pixels.astype(np.uint8)).save(picture := io.BytesIO(), "PNG")
    return base64.b64encode(picture.getvalue()).decode()


def pictures(adjustment: Adjustment, samples: Samples) -> Iterator[Picture]:
    """The plan of all the points, and then a slice across each axis, through the station nearest to the middle."""
    if not samples:
        return
    index_of = {name: index for index, name in enumerate(adjustment.scans)}
    every = np.concatenate(list(samples.values()))
    colours = np.array([scan_colour(index_of[name]) for name in samples])
    scan = np.repeat(np.arange(len(samples)), list(map(len, samples.values())))
    box = np.quantile(every[:: len(every) // 200_000 + 1], [0.0005, 0.9995], axis=0)
    sheet = Sheet.fitting(box, adjustment)
    remark = f"{sheet.view}. A sample of {len(every):,} points; darker where more of them fall."
    yield Picture("Plan", _shaded(sheet, every, colours, scan), sheet, remark)
    stations = adjustment.stations[(np.clip(adjustment.stations, *box) == adjustment.stations).all(axis=1)]
    through = np.median(every[:: len(every) // 200_000 + 1], axis=0)
    through = stations[np.argmin(lengths(stations - box.mean(axis=0)))] if len(stations) else through
    for axis, axes, title in ((2, [0, 1], "Horizontal"), (1, [0, 2], "Vertical"), (0, [1, 2], "Vertical")):
        apart = np.abs(every[:, axis] - through[axis])
        thickness = round_below(max(2 * float(np.quantile(apart[:: len(every) // 200_000 + 1], _IN_A_SECTION)), 1e-6))
        inside, sheet = np.flatnonzero(apart <= thickness / 2), Sheet.fitting(box, adjustment, axes)
        remark = f"{sheet.view}. A slice {length_in_words(thickness)} thick."
        yield Picture(
            f"{title} section through ({_place_in_words(adjustment, through)})",
            _dotted(sheet, every[inside], colours[scan[inside]]),
            sheet,
            remark,
        )


def _place_in_words(adjustment: Adjustment, xyz: Floats) -> str:
    x, y, z = adjustment.delivered.delivery.apply(xyz[None])[0]
    decimals = 7 if adjustment.delivered.units.horizontal.is_angle else 2
    return f"{x:.{decimals}f}, {y:.{decimals}f}, {z:.2f}"


def _pixels(sheet: Sheet, xyz: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Which points fall on the sheet, and on which of its pixels."""
    x, y = np.floor(sheet.place(xyz)).T
    inside = (x >= 0) & (x < WIDTH) & (y >= 0) & (y < sheet.height)
    return inside, (y[inside] * WIDTH + x[inside]).astype(np.intp)


def _shaded(sheet: Sheet, xyz: Floats, colours: Floats, scan: np.ndarray) -> str:
    """Darker where more points fall, so that walls stand out from floors."""
    inside, pixels = _pixels(sheet, xyz)
    counts = np.bincount(pixels, minlength=sheet.height * WIDTH)
    sums = np.column_stack([np.bincount(pixels, part[scan[inside]], len(counts)) for part in colours.T])
    darkest = max(np.quantile(counts[counts > 0], 0.99), 4)
    shade = 1 - 0.55 * np.minimum(np.log(np.maximum(counts, 1)) / np.log(darkest), 1)
    mixed = np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None] * shade[:, None], 1.0)
    return png_of(255 * mixed.reshape(sheet.height, WIDTH, 3))


def _dotted(sheet: Sheet, xyz: Floats, colours: Floats) -> str:
    """In a shuffled order, so that no scan hides the others."""
    order = np.random.default_rng(0).permutation(len(xyz))
    (inside, pixels), image = _pixels(sheet, xyz[order]), np.full(((sheet.height + 1) * WIDTH + 1, 3), 255.0)
    for step in (0, 1, WIDTH, WIDTH + 1):
        image[pixels + step] = 255 * colours[order[inside]]
    return png_of(image[: sheet.height * WIDTH].reshape(sheet.height, WIDTH, 3))


def details(adjustment: Adjustment, samples: Samples) -> list[Detail]:
    links = [
        link for link in adjustment.placed_links if link.gap is not None and {link.first, link.second} <= samples.keys()
    ]
    links.sort(key=lambda link: (not link.is_contradicted, -(link.beyond_noise or 0.0), -(link.gap or 0.0)))
    found = (_detail(adjustment, samples, (link.first, link.second)) for link in links[: 2 * _MOST_DETAILS])
    return [each for each, _ in zip(filter(None, found), range(_MOST_DETAILS), strict=False)]


def _planes(patches: Floats) -> tuple[Floats, Floats, Floats]:
    """Of (n, points, 3): their centres, their axes as columns with the normal first, and their spreads along these."""
    centred = patches - (centres := patches.mean(axis=1))[:, None]
    variances, axes = np.linalg.eigh(transposed(centred) @ centred / patches.shape[1])
    return centres, axes, np.sqrt(np.maximum(variances, 0.0))


def _detail(adjustment: Adjustment, samples: Samples, names: tuple[str, str]) -> Detail | None:
    """A flat place that both scans saw, where they lie far apart, seen edge-on."""
    from scipy.spatial import cKDTree

    clouds = [samples[name] for name in names]
    if min(map(len, clouds)) < 10 * _NEIGHBOURS:
        return None
    probes = np.vstack([own[:: len(own) // _PROBES + 1] for own in clouds])
    trees = [cKDTree(own, balanced_tree=False) for own in clouds]
    patches = [own[tree.query(probes, _NEIGHBOURS)[1]] for own, tree in zip(clouds, trees, strict=True)]
    (first, axes, spread), (second, other_axes, other_spread) = map(_planes, patches)
    apart, width = ((second - first) * axes[:, :, 0]).sum(axis=1), np.minimum(spread[:, 1], other_spread[:, 1])
    usable = (np.abs((axes[:, :, 0] * other_axes[:, :, 0]).sum(axis=1)) > 0.99) & (lengths(second - first) < 2 * width)
    for own in (spread, other_spread):
        usable &= (own[:, 0] < _FLAT * np.quantile(own[:, 0], 0.3) + 1e-9) & (own[:, 0] < 0.2 * own[:, 1])
    if not len(rows := np.flatnonzero(usable)):
        return None
    row = rows[np.argsort(np.abs(apart[rows]))[int(_WORST_PLACE * (len(rows) - 1) + 0.5)]]
    normal, centre = axes[row, :, 0], (first[row] + second[row]) / 2
    is_a_wall = abs(normal[2]) < 0.7
    along = np.cross(normal, [0.0, 0, 1] if is_a_wall else [0, 1.0, 0])
    drawn = [(own[row] - centre) @ np.column_stack([along / lengths(along), normal]) for own in patches]
    reach = np.abs(np.vstack(drawn)).max(axis=0) * 1.1 + [1e-9, 5e-4]
    scale, middle = np.array(_DETAIL) / 2 / reach * [1, -1], np.array(_DETAIL) / 2
    dots = [
        (
            name,
            css_colour(adjustment.scans.index(name)),
            "".join(f"M{x:.1f} {y:.1f}h0" for x, y in own * scale + middle),
        )
        for name, own in zip(names, drawn, strict=True)
    ]
    step = round_below(reach[1] * 0.8)
    ticks = [(round(middle[1] + step * each * scale[1], 1), f"{1000 * step * each:g} mm") for each in (-1, 0, 1)]
    place = _place_in_words(adjustment, centre)
    remark = (
        f"A {'horizontal' if is_a_wall else 'vertical'} section, {2 * reach[0]:.2g} m long, at ({place}), stretched "
        f"{-scale[1] / scale[0]:.0f} times across the surface. They lie {millimetres(abs(apart[row]))} mm apart here."
    )
    return Detail(" and ".join(names), dots, ticks, remark)
