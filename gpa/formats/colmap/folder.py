"""A model's folder: which files it must have, and the checks that hold for both of their forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpa.errors import InputError, composed, listing
from gpa.formats.colmap import binary, text
from gpa.formats.colmap.parts import ReadImages, ReadPoints, incomplete
from gpa.formats.files import size_of
from gpa.geometry.arrays import LARGEST_COORDINATE, Groups, Ints
from gpa.photogrammetry.reconstruction import Images, Points, Reconstruction, rotations_of

_NEEDED, _OF_RIGS = ("cameras", "images", "points3D"), ("rigs", "frames")


def is_model(folder: Path) -> bool:
    """Even one that lacks a file."""
    return any((folder / f"{stem}{suffix}").is_file() for stem in _NEEDED for suffix in (".bin", ".txt"))


def files_of(folder: Path) -> list[Path]:
    """The points' file is the third. As in COLMAP, binary files come before text."""
    forms = [[folder / f"{stem}{suffix}" for stem in (*_NEEDED, *_OF_RIGS)] for suffix in (".bin", ".txt")]
    files = max(forms, key=lambda form: sum(path.is_file() for path in form[:3]))
    if missing := [path.name for path in files[:3] if not path.is_file()]:
        raise InputError(f"{folder}: this model lacks {listing(missing)}; copy all of its files, or export it again")
    return files if all(path.is_file() for path in files) else files[:3]


def read_model(folder: Path, notes: list[str]) -> Reconstruction:
    files = files_of(folder)
    form = binary if files[0].suffix == ".bin" else text
    for path in files:
        size_of(path)
    cameras, images, points = form.read_cameras(files[0]), form.read_images(files[1]), form.read_points(files[2])
    rigs = (form.read_rigs(files[3]), form.read_frames(files[4])) if len(files) > 3 else ((), ())
    for number, camera in cameras.items():
        if not (np.isfinite(camera.parameters).all() and min(camera.focal_length, camera.width, camera.height) > 0):
            raise InputError(f"{files[0]}: the camera {number} has no size or no focal length; export the model again")
    if unknown := set(images.camera_ids.tolist()) - cameras.keys():
        raise incomplete(files[0], f"it lacks the camera {listing(sorted(unknown))}, which {files[1].name} uses")
    checked = _checked_images(images, files[1])
    return Reconstruction(
        cameras, checked, _checked_points(points, images, checked, files, notes), form is binary, *rigs
    )


def write_model(folder: Path, model: Reconstruction) -> None:
    form, suffix = (binary, ".bin") if model.is_binary else (text, ".txt")
    folder.mkdir(parents=True)
    writers = form.write_cameras, form.write_images, form.write_points, form.write_rigs, form.write_frames
    for stem, write in zip((*_NEEDED, *_OF_RIGS * bool(model.rigs)), writers, strict=False):
        with (folder / f"{stem}{suffix}").open("wb") as file:
            write(file, model)


def _checked_images(images: ReadImages, path: Path) -> Images:
    names = list(map(composed, images.names))
    if not names:
        raise InputError(f"{path}: the model has no image; leave it out")
    if len(set(names)) < len(names) or len(set(images.ids.tolist())) < len(names):
        raise InputError(f"{path}: two images have one name or one number; export the model again")
    is_sound = (np.abs(images.poses) <= LARGEST_COORDINATE).all(axis=1) & images.poses[:, :4].any(axis=1)
    if not is_sound.all() or not (np.abs(images.pixels) <= LARGEST_COORDINATE).all():
        raise InputError(f"{path}: the pose of {names[np.argmin(is_sound)]}, or a keypoint, is not finite; remove it")
    poses = rotations_of(images.poses[:, :4]), images.poses[:, 4:]
    return Images(images.ids, names, images.camera_ids, *poses, images.counts, images.pixels)


def _rows_of(wanted: Ints, ids: Ints) -> Ints:
    """Some row, for one that is not there."""
    order = np.argsort(ids)
    return order[np.searchsorted(ids, wanted, sorter=order).clip(max=len(ids) - 1)]


def _checked_points(
    points: ReadPoints, read: ReadImages, images: Images, files: list[Path], notes: list[str]
) -> Points:
    """Text that is cut at the end of a line shows only in that the two files disagree."""
    if not (is_finite := (np.abs(points.xyz) <= LARGEST_COORDINATE).all(axis=1)).all():
        raise InputError(f"{files[2]}: the point {points.ids[np.argmin(is_finite)]} is not finite; remove it")
    image, index = _rows_of(points.tracks[:, 0], images.ids), points.tracks[:, 1]
    is_there = (images.ids[image] == points.tracks[:, 0]) & (index >= 0) & (index < images.keypoint_counts[image])
    if not is_there.all():
        wanted, keypoint = points.tracks[np.argmin(is_there)].tolist()
        raise incomplete(
            files[1], f"it lacks the keypoint {keypoint} of the image {wanted}, which {files[2].name} uses"
        )
    keypoint = (images.starts[image] + index).astype(np.int32)
    found = Points(
        points.ids, points.xyz, points.colours, points.errors, points.lengths, image.astype(np.int32), keypoint
    )
    used = np.flatnonzero(read.point_ids >= 0)
    agree = read.point_ids[keypoint] == np.repeat(points.ids, points.lengths)
    if agree.all() and len(used) == len(keypoint):
        return found
    if len(lost := np.setdiff1d(read.point_ids[used], points.ids)):
        raise incomplete(files[2], f"it lacks the point {lost[0]}, which {files[1].name} uses")
    if not len(used):
        return found
    # Some programs write 0 for every keypoint of a track.
    notes.append(f"{files[2]}: its tracks contradict the keypoints of {files[1].name}, which are used in their place")
    by_point = Groups(_rows_of(read.point_ids[used], points.ids), len(points.ids))
    keypoint = used[by_point.order].astype(np.int32)
    image = np.searchsorted(images.starts, keypoint, side="right") - 1
    return replace(found, track_lengths=by_point.counts, image=image.astype(np.int32), keypoint=keypoint)
