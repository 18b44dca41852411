"""What the text and the binary files hold alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpa.errors import InputError, listing
from gpa.geometry.arrays import Floats, Ints
from gpa.photogrammetry.cameras import CAMERA_MODELS
from gpa.photogrammetry.reconstruction import Reconstruction, quaternions_of

_AT_A_TIME = 100_000  # points


@dataclass(frozen=True)
class ReadImages:
    ids: Ints
    names: list[str]
    camera_ids: Ints
    poses: Floats  # (images, 7): a quaternion and a translation
    counts: Ints
    pixels: Floats
    point_ids: Ints  # by keypoint; −1 for none


@dataclass(frozen=True)
class ReadPoints:
    ids: Ints
    xyz: Floats
    colours: NDArray[np.uint8]
    errors: Floats
    lengths: Ints
    tracks: Ints  # (observations, 2): an image's id, and the keypoint's row in that image


def incomplete(place: object, fault: str) -> InputError:
    return InputError(f"{place}: {fault}, so it is cut short or damaged; copy it again, or export the model again")


def unknown_camera(place: Path | str, model: object) -> InputError:
    remedy = f"gpa reads {listing(CAMERA_MODELS, 20)}, so undistort the model first"
    return InputError(f"{place}: the camera model {model} is not known; {remedy}")


def images_to_write(model: Reconstruction) -> Iterator[tuple[int, list[float], int, str, Floats, Ints]]:
    """Each one's id, pose, camera, name, pixels and points."""
    images, point_ids = model.images, np.full(len(model.images.pixels), -1)
    point_ids[model.points.keypoint] = np.repeat(model.points.ids, model.points.track_lengths)
    for row, pose in enumerate(np.hstack([quaternions_of(images.rotation), images.translation]).tolist()):
        own = images.keypoints_of(row)
        yield (
            int(images.ids[row]),
            pose,
            int(images.camera_ids[row]),
            images.names[row],
            images.pixels[own],
            point_ids[own],
        )


def points_to_write(model: Reconstruction) -> Iterator[ReadPoints]:
    points, images = model.points, model.images
    for start in range(0, len(points.ids), _AT_A_TIME):
        own = slice(start, start + _AT_A_TIME)
        rows = slice(points.starts[start], points.starts[start] + points.track_lengths[own].sum())
        tracks = np.column_stack(
            [images.ids[image := points.image[rows]], points.keypoint[rows] - images.starts[image]]
        )
        yield ReadPoints(
            points.ids[own], points.xyz[own], points.colours[own], points.errors[own], points.track_lengths[own], tracks
        )
