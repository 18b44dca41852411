"""COLMAP's binary files. Each starts with a count, and all is little-endian."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpa.formats.colmap.parts import (
    ReadImages,
    ReadPoints,
    images_to_write,
    incomplete,
    points_to_write,
    unknown_camera,
)
from gpa.geometry.arrays import Bools, Ints
from gpa.photogrammetry.cameras import CAMERA_MODELS, Camera
from gpa.photogrammetry.reconstruction import Frame, Reconstruction, Rig

_KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])
_POINT = np.dtype([("id", "<i8"), ("xyz", "<f8", 3), ("colour", "u1", 3), ("error", "<f8"), ("length", "<u8")])
_OBSERVATION = 8  # bytes


class _Cursor:
    def __init__(self, path: Path) -> None:
        self.path, self.data, self.place = path, path.read_bytes(), 0

    def skip(self, size: int) -> int:
        """Returns where it stood."""
        if size < 0 or self.place + size > len(self.data):
            raise incomplete(self.path, f"it ends after {len(self.data):,} bytes, within a record")
        self.place += size
        return self.place - size

    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self.data, self.skip(struct.calcsize(f"<{layout}")))

    def records(self, count: str = "Q") -> range:
        return range(self.take(count)[0])


def read_cameras(path: Path) -> dict[int, Camera]:
    file, cameras, names = _Cursor(path), {}, {number: name for name, (number, _) in CAMERA_MODELS.items()}
    for _ in file.records():
        number, model, width, height = file.take("IiQQ")
        if model not in names:
            raise unknown_camera(path, f"number {model}")
        cameras[number] = Camera(
            names[model], width, height, file.take("d" * len(CAMERA_MODELS[names[model]][1].split()))
        )
    return cameras


def read_images(path: Path) -> ReadImages:
    file, heads, names, keypoints = _Cursor(path), [], [], [np.zeros(0, _KEYPOINT)]
    for _ in file.records():
        heads.append(file.take("I7dI"))
        start = file.skip(file.data.find(b"\0", file.place) - file.place)
        names.append(file.data[start : file.place].decode(errors="surrogateescape"))
        (count,) = file.take("xQ")
        keypoints.append(np.frombuffer(file.data, _KEYPOINT, count, file.skip(count * _KEYPOINT.itemsize)))
    table, counts = np.reshape(heads, (-1, 9)), np.array(list(map(len, keypoints[1:])), np.intp)
    pixels, points = (np.concatenate([own[name] for own in keypoints]) for name in ("pixel", "point"))
    return ReadImages(
        table[:, 0].astype(np.intp), names, table[:, 8].astype(np.intp), table[:, 1:8], counts, pixels, points
    )


def _is_of_a_head(lengths: Ints) -> Bools:
    """By byte of some points' records."""
    sizes = np.column_stack([np.full(len(lengths), _POINT.itemsize), _OBSERVATION * lengths])
    return np.tile([True, False], len(lengths)).repeat(sizes.ravel())


def read_points(path: Path) -> ReadPoints:
    file, lengths, length_at = _Cursor(path), [], struct.Struct("<43xQ").unpack_from
    count, data, place = file.records(), file.data, file.place
    try:
        for _ in count:
            lengths.append(length := length_at(data, place)[0])
            place += 51 + _OBSERVATION * length
    except (struct.error, OverflowError):
        place = len(data) + 1
    body = (
        np.frombuffer(data, np.uint8, place - file.place, file.skip(place - file.place)) if place <= len(data) else None
    )
    if body is None:
        raise incomplete(path, f"it ends within point {len(lengths):,} of its {count.stop:,}")
    is_head = _is_of_a_head(counts := np.array(lengths, np.intp))
    heads, tracks = body[is_head].view(_POINT), body[~is_head].view("<u4").reshape(-1, 2).astype(np.intp)
    ids, xyz, colours, errors = (heads[name].copy() for name in ("id", "xyz", "colour", "error"))
    return ReadPoints(ids, xyz, colours, errors, counts, tracks)


def read_rigs(path: Path) -> tuple[Rig, ...]:
    file, rigs = _Cursor(path), []
    for _ in file.records():
        rig = Rig(file.take("I")[0], [])
        for sensor in file.records("I"):
            kind, number = file.take("iI")
            rig.sensors.append((kind, number, np.array(file.take("7d")) if sensor and file.take("B")[0] else None))
        rigs.append(rig)
    return tuple(rigs)


def read_frames(path: Path) -> tuple[Frame, ...]:
    file, frames = _Cursor(path), []
    for _ in file.records():
        number, rig, *pose = file.take("II7d")
        frames.append(Frame(number, rig, np.array(pose), [file.take("iIQ") for _ in file.records("I")]))
    return tuple(frames)


def write_cameras(file: BinaryIO, model: Reconstruction) -> None:
    file.write(struct.pack("<Q", len(model.cameras)))
    for number, camera in model.cameras.items():
        head = number, CAMERA_MODELS[camera.model][0], camera.width, camera.height
        file.write(struct.pack(f"<IiQQ{len(camera.parameters)}d", *head, *camera.parameters))


def write_images(file: BinaryIO, model: Reconstruction) -> None:
    file.write(struct.pack("<Q", len(model.images.ids)))
    for number, pose, camera, name, pixels, points in images_to_write(model):
        keypoints = np.empty(len(points), _KEYPOINT)
        keypoints["pixel"], keypoints["point"] = pixels, points
        file.write(struct.pack("<I7dI", number, *pose, camera) + name.encode(errors="surrogateescape"))
        file.write(struct.pack("<xQ", len(points)) + keypoints.tobytes())


def write_points(file: BinaryIO, model: Reconstruction) -> None:
    file.write(struct.pack("<Q", len(model.points.ids)))
    for some in points_to_write(model):
        heads, is_head = np.empty(len(some.ids), _POINT), _is_of_a_head(some.lengths)
        for name, values in zip(
            _POINT.names or (), (some.ids, some.xyz, some.colours, some.errors, some.lengths), strict=True
        ):
            heads[name] = values
        body = np.empty(len(is_head), np.uint8)
        body[is_head], body[~is_head] = heads.view(np.uint8), some.tracks.astype("<u4").view(np.uint8).ravel()
        file.write(body.data)


def write_rigs(file: BinaryIO, model: Reconstruction) -> None:
    file.write(struct.pack("<Q", len(model.rigs)))
    for rig in model.rigs:
        file.write(struct.pack("<II", rig.id, len(rig.sensors)))
        for sensor, (kind, number, pose) in enumerate(rig.sensors):
            file.write(struct.pack("<iI", kind, number))
            file.write(b"" if not sensor else b"\0" if pose is None else struct.pack("<B7d", 1, *pose))


def write_frames(file: BinaryIO, model: Reconstruction) -> None:
    file.write(struct.pack("<Q", len(model.frames)))
    for frame in model.frames:
        file.write(struct.pack("<II7dI", frame.id, frame.rig, *frame.pose, len(frame.data)))
        file.writelines(struct.pack("<iIQ", *each) for each in frame.data)
