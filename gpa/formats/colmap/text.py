"""COLMAP's text files. The counts in their comments are often wrong, and are not used."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpa.errors import InputError
from gpa.formats.colmap.parts import (
    ReadImages,
    ReadPoints,
    images_to_write,
    incomplete,
    points_to_write,
    unknown_camera,
)
from gpa.geometry.arrays import Floats, Ints, ranges
from gpa.photogrammetry.cameras import CAMERA_MODELS, Camera
from gpa.photogrammetry.reconstruction import Frame, Reconstruction, Rig

_SENSORS = ("CAMERA", "IMU")


def _lines(path: Path) -> list[tuple[int, bytes]]:
    """With their numbers. Empty ones stay, since an image without keypoints has one."""
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if not line.startswith(b"#")]


@contextmanager
def _at(path: Path, line: int, what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError, StopIteration, OverflowError):
        raise incomplete(f"{path}, line {line}", f"this is not a whole {what}") from None


def _numbers(path: Path, lines: list[tuple[int, bytes]], what: str, fewest: int, step: int) -> tuple[Floats, Ints]:
    """All of them, and how many each line has: `fewest`, and then any multiple of `step`."""
    import pyarrow
    from pyarrow import compute

    counts, has_any = np.zeros(len(lines), np.intp), np.array([bool(line) for _, line in lines], bool)
    try:
        words = compute.ascii_split_whitespace(
            pyarrow.array([line for _, line in lines if line], pyarrow.large_string())
        )
        values, counts[has_any] = words.flatten().cast(pyarrow.float64()).to_numpy(), np.diff(words.offsets)
    except pyarrow.ArrowInvalid:
        for number, line in lines:
            with _at(path, number, what):
                np.array(line.split(), float)
        raise incomplete(path, "it holds something that is not a number") from None
    if (is_odd := (counts < fewest) | ((counts - fewest) % step != 0)).any():
        raise incomplete(f"{path}, line {lines[np.argmax(is_odd)][0]}", f"this is not a whole {what}")
    return values, counts


def _whole(values: Floats) -> Ints:
    """COLMAP's largest number stands for none."""
    return np.where(np.abs(values) < 2.0**63, values, -1).astype(np.intp)


def read_cameras(path: Path) -> dict[int, Camera]:
    cameras = {}
    for number, line in filter(lambda each: each[1], _lines(path)):
        with _at(path, number, "camera"):
            camera, model, width, height, *parameters = line.decode().split()
            if model not in CAMERA_MODELS:
                raise unknown_camera(f"{path}, line {number}", repr(model[:40]))
            values = [float(value) for value, _ in zip(parameters, CAMERA_MODELS[model][1].split(), strict=True)]
            cameras[int(camera)] = Camera(model, int(float(width)), int(float(height)), tuple(values))
    return cameras


def read_images(path: Path) -> ReadImages:
    lines, heads, names, keypoints = iter(_lines(path)), [], [], []
    for number, line in filter(lambda each: each[1], lines):
        with _at(path, number, "image"):
            words = line.split(maxsplit=9)
            names.append(words[9].decode(errors="surrogateescape"))
            heads.append(list(map(float, words[:9])))
        keypoints.append(next(lines, (number, b"")))
    (values, counts), table = _numbers(path, keypoints, "list of keypoints", 0, 3), np.reshape(heads, (-1, 9))
    pixels, points = values.reshape(-1, 3)[:, :2].copy(), _whole(values[2::3])
    return ReadImages(_whole(table[:, 0]), names, _whole(table[:, 8]), table[:, 1:8], counts // 3, pixels, points)


def read_points(path: Path) -> ReadPoints:
    values, counts = _numbers(path, [each for each in _lines(path) if each[1]], "point", 8, 2)
    starts = np.cumsum(counts) - counts
    heads, tracks = (
        values[starts[:, None] + np.arange(8)],
        _whole(values[ranges(starts + 8, counts - 8)]).reshape(-1, 2),
    )
    colours = np.nan_to_num(heads[:, 4:7]).clip(0, 255).astype(np.uint8)
    return ReadPoints(_whole(heads[:, 0]), heads[:, 1:4].copy(), colours, heads[:, 7].copy(), counts // 2 - 4, tracks)


def read_rigs(path: Path) -> tuple[Rig, ...]:
    rigs = []
    for number, line in filter(lambda each: each[1], _lines(path)):
        with _at(path, number, "rig"):
            rig = Rig(int(next(words := iter(line.decode().split()))), [])
            for sensor in range(int(next(words))):
                kind, own, has_pose = _SENSORS.index(next(words)), int(next(words)), sensor and int(next(words))
                rig.sensors.append((kind, own, np.array([float(next(words)) for _ in range(7)]) if has_pose else None))
            rigs.append(rig)
    return tuple(rigs)


def read_frames(path: Path) -> tuple[Frame, ...]:
    frames = []
    for number, line in filter(lambda each: each[1], _lines(path)):
        with _at(path, number, "frame"):
            words = line.decode().split()
            starts = range(10, 10 + 3 * int(words[9]), 3)
            data = [(_SENSORS.index(words[start]), int(words[start + 1]), int(words[start + 2])) for start in starts]
            frames.append(Frame(int(words[0]), int(words[1]), np.array(words[2:9], float), data))
    return tuple(frames)


def _write(file: BinaryIO, *words: object) -> None:
    file.write(" ".join(map(str, words)).encode(errors="surrogateescape") + b"\n")


def _joined(*columns: np.ndarray, counts: Ints | None = None) -> Any:
    """Arrow's texts, with every digit: one for each row, or one for each run of `counts` rows."""
    import pyarrow
    from pyarrow import compute

    rows = compute.binary_join_element_wise(*(pyarrow.array(each).cast(pyarrow.string()) for each in columns), " ")
    return (
        rows
        if counts is None
        else compute.binary_join(pyarrow.ListArray.from_arrays(np.append(0, np.cumsum(counts)), rows), " ")
    )


def write_cameras(file: BinaryIO, model: Reconstruction) -> None:
    _write(file, "# CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]")
    for number, camera in model.cameras.items():
        _write(file, number, camera.model, camera.width, camera.height, *camera.parameters)


def write_images(file: BinaryIO, model: Reconstruction) -> None:
    _write(file, "# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n# POINTS2D[] as (X, Y, POINT3D_ID)")
    for number, pose, camera, name, pixels, points in images_to_write(model):
        _write(file, number, *pose, camera, name)
        _write(file, _joined(*pixels.T, points, counts=np.array([len(points)]))[0].as_py())


def write_points(file: BinaryIO, model: Reconstruction) -> None:
    _write(file, "# POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[] as (IMAGE_ID, POINT2D_IDX)")
    for some in points_to_write(model):
        heads, tracks = (
            _joined(some.ids, *some.xyz.T, *some.colours.T, some.errors),
            _joined(*some.tracks.T, counts=some.lengths),
        )
        _write(file, "\n".join(map(str.rstrip, map(" ".join, zip(heads.to_pylist(), tracks.to_pylist(), strict=True)))))


def write_rigs(file: BinaryIO, model: Reconstruction) -> None:
    _write(file, "# RIG_ID, NUM_SENSORS, REF_SENSOR_TYPE, REF_SENSOR_ID, SENSORS[]")
    for rig in model.rigs:
        words: list[object] = [rig.id, len(rig.sensors)]
        for sensor, (kind, number, pose) in enumerate(rig.sensors):
            words += [_SENSORS[kind], number, *([] if not sensor else [0] if pose is None else [1, *pose.tolist()])]
        _write(file, *words)


def write_frames(file: BinaryIO, model: Reconstruction) -> None:
    _write(file, "# FRAME_ID, RIG_ID, RIG_FROM_WORLD, NUM_DATA_IDS, DATA_IDS[]")
    for frame in model.frames:
        data = [word for kind, *numbers in frame.data for word in (_SENSORS[kind], *numbers)]
        _write(file, frame.id, frame.rig, *frame.pose.tolist(), len(frame.data), *data)
