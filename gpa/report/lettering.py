"""Text as triangles, since Open3D's window draws no text of its own."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from gpa.errors import printable
from gpa.geometry.arrays import Floats

_PIXELS = 40  # of a letter's height
_LONGEST = 40


@cache
def _font() -> Any:
    """Pillow's own has no accented letters."""
    from PIL import ImageFont

    for name in ("DejaVuSans.ttf", "arial.ttf", "Arial Unicode.ttf", "LiberationSans-Regular.ttf"):
        with suppress(OSError):
            return ImageFont.truetype(name, _PIXELS)
    return ImageFont.load_default(_PIXELS)


@cache
def _runs(text: str) -> Floats:
    """(n, 3): the start, the end and the height of each run of ink, in heights of a letter from the lower left."""
    from PIL import Image, ImageDraw

    font = _font()
    image = Image.new("L", (int(font.getlength(text)) + 4, 2 * _PIXELS))
    ImageDraw.Draw(image).text((2, 0), text, 255, font, stroke_width=1)
    edges = np.diff((np.asarray(image) > 127).astype(int), axis=1, append=0)
    (rows, starts), ends = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    return np.column_stack([starts, ends, _PIXELS - rows]) / _PIXELS


def lettering(o3d: Any, lines: list[tuple[str, Floats, Any]], right: Floats, up: Floats) -> Any:
    """One mesh of texts, each with its lower left corner and its colour. `right` and `up` are a letter's size."""
    corners, colours = [], []
    for text, place, colour in lines:
        start, end, row = _runs(printable(text)[:_LONGEST]).T
        across, down = np.column_stack([start, end, end, start]), row[:, None] + np.array([0, 0, 1, 1]) / _PIXELS
        corners.append(place + across.reshape(-1, 1) * right + down.reshape(-1, 1) * up)
        colours.append(np.broadcast_to(colour, corners[-1].shape))
        # A white plate just behind it keeps it legible over a cloud.
        plate = np.array([[-0.15, -0.25], [0.15, -0.25], [0.15, 0.9], [-0.15, 0.9]]) + np.outer(
            [0, 1, 1, 0], [end.max(initial=0), 0]
        )
        corners.append(place + plate @ [right, up] - 0.02 * np.cross(right, up) / np.linalg.norm(up))
        colours.append(np.ones((4, 3)))
    vertices = np.concatenate(corners)
    triangles = (np.arange(0, len(vertices), 4)[:, None, None] + [[0, 1, 2], [0, 2, 3]]).reshape(-1, 3).astype(np.int32)
    mesh = o3d.geometry.TriangleMesh(o3d.utility.Vector3dVector(vertices), o3d.utility.Vector3iVector(triangles))
    mesh.vertex_colors = o3d.utility.Vector3dVector(np.concatenate(colours))
    return mesh
