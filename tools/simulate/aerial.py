"""An aerial block that was reconstructed in overlapping parts, each in a frame and at a scale of its own."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from gpa.formats.colmap.folder import write_model
from gpa.formats.tables.write import write_csv
from gpa.geometry.arrays import Floats, Groups, Ints, lengths, times, transposed
from gpa.geometry.transform import Transform
from gpa.photogrammetry.cameras import Camera
from gpa.photogrammetry.reconstruction import Images, Points, Reconstruction
from tools.simulate.networks import random_poses

CAMERA = Camera("SIMPLE_RADIAL", 4000, 3000, (3000.0, 2000.0, 1500.0, -0.02))
HEIGHT, BASE = 60.0, 18.0  # metres above the ground, and between images; a pixel is 20 mm on the ground
KEYPOINT_SIGMA, MARK_SIGMA = 0.4, 0.7  # pixels
_POSE_SIGMAS = (0.003, 5e-5)  # metres and radians: what each part gets wrong of a camera
_TRACK = 5


@dataclass(frozen=True)
class Flight:
    models: dict[str, Reconstruction]
    world_from_model: dict[str, Floats]
    names: list[str]
    centres: Floats
    rotations: Floats
    extent: Floats

    def ground(self, shares: Floats) -> Floats:
        """At shares of the flight's extent."""
        return _terrain(shares * self.extent)

    def marks(self, points: dict[str, Floats], random: np.random.Generator) -> list[tuple[str, str, float, float]]:
        point, image, pixels = _seen(np.array(list(points.values())), self.centres, self.rotations, 9)
        pixels = (pixels + random.normal(0, MARK_SIGMA, pixels.shape)).round(2)
        return [(self.names[i], list(points)[p], *uv) for p, i, uv in zip(point, image, pixels.tolist(), strict=True)]

    def write(self, folder: Path, *, binary: bool = True) -> None:
        for name, model in self.models.items():
            write_model(folder / name, replace(model, is_binary=binary))


def _terrain(plan: Floats) -> Floats:
    return np.column_stack([plan, 4 * np.sin(plan[:, 0] / 23) * np.cos(plan[:, 1] / 31)])


def _seen(xyz: Floats, centres: Floats, rotations: Floats, most: int) -> tuple[Ints, Ints, Floats]:
    """Each point in the images that are nearest to it."""
    image = cKDTree(centres[:, :2]).query(xyz[:, :2], most)[1].ravel()
    point = np.arange(len(image)) // most
    pixels = CAMERA.pixels(times(rotations[image], xyz[point] - centres[image]))
    is_in = (np.abs(pixels / [CAMERA.width, CAMERA.height] - 0.5) < 0.495).all(axis=1)
    return point[is_in], image[is_in], pixels[is_in]


def flight(
    parts: tuple[int, int] = (2, 2), points: int = 1500, *, side: int = 5, wild: float = 0.02, seed: int = 0
) -> Flight:
    """Each part has side × side images, two rows of which it shares with each neighbour, and about so many points."""
    random, shape = np.random.default_rng(seed), np.array(parts) * (side - 2) + 2
    cells = np.indices(tuple(shape)).reshape(2, -1).T
    centres = np.column_stack([cells * BASE, np.full(len(cells), HEIGHT)]) + random.normal(0, 1.0, (len(cells), 3))
    rotations = Rotation.from_rotvec(random.normal(0, 0.03, (len(cells), 3))).as_matrix() * [1, -1, -1]
    xyz = _terrain(random.uniform(-BASE / 2, (shape - 0.5) * BASE, (points * len(cells) // side**2, 2)))
    point, image, pixels = _seen(xyz, centres, rotations, _TRACK)
    pixels = pixels + random.normal(0, KEYPOINT_SIGMA, pixels.shape)
    by_image, names = Groups(image, len(cells)), [f"IMG_{number:04}.JPG" for number in range(1, len(cells) + 1)]
    models, truth = {}, {}
    for number, corner in enumerate(np.indices(parts).reshape(2, -1).T * (side - 2), 1):
        own = random.permutation(np.flatnonzero(((cells >= corner) & (cells < corner + side)).all(axis=1)))
        turns = Rotation.from_rotvec(random.normal(0, _POSE_SIGMAS[1], (len(own), 3))).as_matrix() @ rotations[own]
        shifts = -times(turns, centres[own] + random.normal(0, _POSE_SIGMAS[0], (len(own), 3)))
        ids, rows = np.arange(1, len(own) + 1), by_image.rows(own)
        images = Images(
            ids, [names[each] for each in own], ids * 0 + 1, turns, shifts, by_image.counts[own], pixels[rows]
        )
        model = Reconstruction({1: CAMERA}, images, _triangulated(images, point[rows], wild, random))
        matrix = random_poses(centres[own].mean(axis=0)[None], "similarity", random)[0] * [10, 10, 10, 1]
        models[f"part{number}"], truth[f"part{number}"] = model.moved(Transform(matrix).inverse()), matrix
    return Flight(models, truth, names, centres, rotations, (shape - 1) * BASE)


def _triangulated(images: Images, point: Ints, wild: float, random: np.random.Generator) -> Points:
    """`point` is by keypoint."""
    image, (_, index, counts) = (
        np.arange(len(images.ids)).repeat(images.keypoint_counts),
        np.unique(point, return_inverse=True, return_counts=True),
    )
    keypoint = np.flatnonzero(counts[index] > 1)
    keypoint = keypoint[np.argsort(index[keypoint], kind="stable")]
    counts, image = counts[counts > 1], image[keypoint]
    flat = (images.pixels[keypoint] - CAMERA.parameters[1:3]) / CAMERA.focal_length
    straight = flat
    for _ in range(6):
        straight = flat / (1 + CAMERA.parameters[3] * lengths(straight)[:, None] ** 2)
    rays = times(transposed(images.rotation)[image], np.column_stack([straight, np.ones(len(flat))]))
    across = np.eye(3) - np.einsum("ni,nj->nij", rays, rays) / lengths(rays)[:, None, None] ** 2
    by_point = Groups(np.arange(len(counts)).repeat(counts), len(counts))
    xyz = np.linalg.solve(by_point.sum(across), by_point.sum(times(across, images.centres[image]))[:, :, None])[:, :, 0]
    colours = np.clip(128 + xyz[:, 2:] * [20, 10, -15], 0, 255).astype(np.uint8)
    xyz += (random.random((len(xyz), 1)) < wild) * random.normal(0, 3.0, xyz.shape)
    ids = random.permutation(len(xyz)) + 1
    return Points(ids, xyz, colours, np.zeros(len(xyz)), counts, image.astype(np.int32), keypoint.astype(np.int32))


def with_ground_control(
    folder: Path, block: Flight, checks: int, random: np.random.Generator, origin: Floats
) -> dict[str, Floats]:
    """Writes marks.csv and control.csv, with G1 to G8 around the edge and C1 and so on inside. Returns the truth."""
    edge = [(x, y) for x in (0.05, 0.5, 0.95) for y in (0.05, 0.5, 0.95) if (x, y) != (0.5, 0.5)]
    names = [f"G{number}" for number in range(1, 9)] + [f"C{number}" for number in range(1, checks + 1)]
    points = dict(zip(names, block.ground(np.vstack([edge, random.uniform(0.1, 0.9, (checks, 2))])), strict=True))
    images, marked, u, v = zip(*block.marks(points, random), strict=True)
    write_csv(folder / "marks.csv", {"image": list(images), "point": list(marked), "u": np.array(u), "v": np.array(v)})
    xyz = (np.array(list(points.values())) + origin + random.normal(0, 0.005, (len(names), 3))).round(4)
    write_csv(
        folder / "control.csv",
        {"point": names, **dict(zip("xyz", xyz.T, strict=True)), "sigma": np.full(len(names), 0.005)},
    )
    return {name: own + origin for name, own in points.items()}
