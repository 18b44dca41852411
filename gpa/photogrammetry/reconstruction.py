"""One photogrammetric model: its cameras, its images with their keypoints, and its points with their tracks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.geometry.arrays import Floats, Groups, Ints, lengths, ranges, times, transposed
from gpa.geometry.transform import Transform
from gpa.photogrammetry.cameras import Camera

_SAMPLE = 2000  # points that stand for a model's size and its noise
# In pixels. No detector is better than the first, and beyond the second the keypoints are not those of the points.
_NOISE_LIMITS = (0.05, 3.0)
_MEDIAN_OF_TWO_AXES = 1.1774  # the median length of a normal error in a plane, in its sigmas


def rotations_of(quaternions: Floats) -> Floats:
    """From (n, 4), with the scalar first as in COLMAP."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat(quaternions[:, [1, 2, 3, 0]]).as_matrix() if len(quaternions) else np.zeros((0, 3, 3))


def quaternions_of(rotations: Floats) -> Floats:
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(rotations).as_quat()[:, [3, 0, 1, 2]] if len(rotations) else np.zeros((0, 4))


@dataclass(frozen=True, eq=False)
class Images:
    ids: Ints
    names: list[str]
    camera_ids: Ints
    rotation: Floats  # camera_from_model
    translation: Floats
    keypoint_counts: Ints
    pixels: Floats  # (keypoints, 2), image after image

    @cached_property
    def centres(self) -> Floats:
        return -times(transposed(self.rotation), self.translation)

    @cached_property
    def starts(self) -> Ints:
        return np.append(0, np.cumsum(self.keypoint_counts))

    def keypoints_of(self, image: int) -> slice:
        return slice(self.starts[image], self.starts[image + 1])


@dataclass(frozen=True, eq=False)
class Points:
    ids: Ints
    xyz: Floats
    colours: NDArray[np.uint8]
    errors: Floats  # the mean reprojection error, as stored
    track_lengths: Ints
    # By observation, point after point: the image's row, and the keypoint's row among all the model's.
    image: NDArray[np.int32]
    keypoint: NDArray[np.int32]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.track_lengths) - self.track_lengths

    def observations_of(self, points: Ints) -> tuple[Ints, Groups]:
        """Their rows, and these by the given points."""
        counts = self.track_lengths[points]
        return ranges(self.starts[points], counts), Groups(np.repeat(np.arange(len(points)), counts), len(points))


@dataclass(frozen=True)
class Rig:
    id: int
    sensors: list[tuple[int, int, Floats | None]]  # type, id and sensor_from_rig as 7 numbers; the reference is first


@dataclass(frozen=True)
class Frame:
    id: int
    rig: int
    pose: Floats  # rig_from_model as 7 numbers
    data: list[tuple[Any, ...]]  # the sensor's type and id, and the image's id


@dataclass(frozen=True, eq=False)
class Reconstruction:
    cameras: dict[int, Camera]
    images: Images
    points: Points
    is_binary: bool = False
    rigs: tuple[Rig, ...] = ()
    frames: tuple[Frame, ...] = ()

    def camera_of(self, image: int) -> Camera:
        return self.cameras[int(self.images.camera_ids[image])]

    @cached_property
    def focal_lengths(self) -> Floats:
        return np.array([self.camera_of(image).focal_length for image in range(len(self.images.ids))])

    @cached_property
    def _sample(self) -> Ints:
        return np.arange(0, len(self.points.ids), len(self.points.ids) // _SAMPLE + 1)

    @cached_property
    def depth(self) -> float:
        """How far its points usually are from their cameras; without points, how far the cameras are apart."""
        rows, by_point = self.points.observations_of(self._sample)
        rays = self.points.xyz[self._sample[by_point.index]] - self.images.centres[self.points.image[rows]]
        return (
            float(np.median(lengths(rays if len(rays) else self.images.centres - self.images.centres.mean(0)))) or 1.0
        )

    @cached_property
    def size(self) -> float:
        """Its depth, or the spread of its cameras if that is more."""
        centres = self.images.centres
        return max(self.depth, float(np.median(lengths(centres - np.median(centres, axis=0)))))

    @cached_property
    def pixel_sigma(self) -> float:
        """Of a keypoint's coordinate, from the reprojection errors."""
        errors, by_point = self.reprojection_errors(self._sample)
        counts = by_point.counts[by_point.index]
        errors = (errors * np.sqrt(2 * counts / np.maximum(2 * counts - 3, 1)))[counts > 1]
        return float(np.clip(np.median(errors) / _MEDIAN_OF_TWO_AXES, *_NOISE_LIMITS)) if len(errors) else 1.0

    @property
    def mean_error(self) -> float:
        """Of reprojection, in pixels, on a sample."""
        return float(errors.mean()) if len(errors := self.reprojection_errors(self._sample)[0]) else 0.0

    def reprojection_errors(self, points: Ints) -> tuple[Floats, Groups]:
        """In pixels, for each observation of the points."""
        rows, by_point = self.points.observations_of(points)
        by_image, errors = Groups(self.points.image[rows].astype(np.intp), len(self.images.ids)), np.empty(len(rows))
        for image in np.flatnonzero(by_image.counts).tolist():
            own = by_image.rows_of(image)
            rays = (self.points.xyz[points[by_point.index[own]]] - self.images.centres[image]) @ self.images.rotation[
                image
            ].T
            errors[own] = lengths(
                self.camera_of(image).pixels(rays) - self.images.pixels[self.points.keypoint[rows[own]]]
            )
        return errors, by_point

    def moved(self, similarity: Transform) -> "Reconstruction":
        """Every point still falls on the same pixels."""
        scale = float(np.cbrt(np.linalg.det(similarity.linear)))

        def poses(rotation: Floats, translation: Floats) -> tuple[Floats, Floats]:
            turned = rotation @ similarity.linear.T / scale
            return turned, scale * translation - turned @ similarity.translation

        rotation, translation = poses(self.images.rotation, self.images.translation)
        of_rigs = np.reshape([frame.pose for frame in self.frames], (-1, 7))
        turned, shifted = poses(rotations_of(of_rigs[:, :4]), of_rigs[:, 4:])
        frames = zip(self.frames, np.hstack([quaternions_of(turned), shifted]), strict=True)
        growth = np.repeat([1.0, scale], [4, 3])
        return replace(
            self,
            images=replace(self.images, rotation=rotation, translation=translation),
            points=replace(self.points, xyz=similarity.apply(self.points.xyz)),
            rigs=tuple(
                Rig(rig.id, [(kind, id_, None if pose is None else pose * growth) for kind, id_, pose in rig.sensors])
                for rig in self.rigs
            ),
            frames=tuple(replace(frame, pose=pose) for frame, pose in frames),
        )
