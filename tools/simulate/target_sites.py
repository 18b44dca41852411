"""Places with targets in them, scanned coarsely all round and finely at each target, as many scanners do."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from tools.simulate import scenes, targets
from tools.simulate.raster import RasterScanner, raster
from tools.simulate.scanner import Scan, Scene

_FINE, _WINDOW = 0.008, 0.14  # metres at the target: the spacing, and half the width


@dataclass(frozen=True)
class TargetSite:
    scene: Scene  # its `targets` are the true centres
    stations: scenes.Stations
    decoys: list[Floats]

    def scans(
        self, random: np.random.Generator, step_degrees: float = 1.5, count: int | None = None
    ) -> dict[str, Scan]:
        made = {}
        for number, station in enumerate(self.stations[:count], 1):
            angles = [random.uniform(-180, 180), *random.normal(0, 0.5, 2)]
            pose = Transform.from_parts(Rotation.from_euler("ZYX", angles, degrees=True).as_matrix(), station)
            places = pose.inverse().apply([*self.scene.targets.values(), *self.decoys])
            windows = [raster(_FINE / lengths(place), place, _WINDOW / lengths(place)) for place in places]
            rays = np.vstack([raster(np.radians(step_degrees)), *windows])
            made[f"S{number:02}"] = RasterScanner().scan(self.scene, pose, rays, random)
        return made


def furnished_with(
    place: tuple[Scene, scenes.Stations], spheres: Floats, boards: list[tuple[Floats, Floats]], decoys: list[Floats]
) -> TargetSite:
    """Each board is its centre and its normal. Spheres stand on poles."""
    shapes, centres = list(place[0].shapes), {}
    for number, centre in enumerate(spheres, 1):
        shapes += targets.sphere(centre, foot=centre * [1, 1, 0])
        centres[f"K{number}"] = centre
    for number, (centre, normal) in enumerate(boards, 1):
        centres[f"B{number}"] = centre + 0.003 * normal
        axes = targets.plate_axes(normal, 45.0 * (number % 2))
        shapes += targets.checkerboard(centres[f"B{number}"], axes, 0.2, is_round=number % 3 == 0)
    for kind, centre in enumerate(decoys):
        shapes += targets.decoy(kind, centre, targets.plate_axes(np.array([1.0, 0.3, 0.0]), 0.0))
    return TargetSite(Scene(shapes, centres), place[1], decoys)


def workshop(random: np.random.Generator) -> TargetSite:
    scene, stations = scenes.workshop(random)
    spots = [(3.5, 7.5), (8.5, 2.5), (9.5, 11.0), (11.5, 6.0), (16.5, 12.5), (17.0, 2.0), (21.0, 7.0), (16.0, 7.5)]
    spheres = np.column_stack([spots, random.uniform(0.8, 2.2, len(spots))])
    walls = [((7.0, 0, 2.2), (0, 1, 0)), ((0, 6.5, 3.1), (1, 0, 0)), ((6.5, 18, 3.6), (0, -1, 0))]
    walls += [((19.0, 0, 2.7), (0, 1, 0)), ((13.0, 0, 4.1), (0, 1, 0)), ((15.5, 18, 4.4), (0, -1, 0))]
    boards = [(np.array(centre, float), np.array(normal, float)) for centre, normal in walls]
    decoys = [np.array([10.0, 8.0, 3.5]), np.array([14.5, 11.0, 1.7])]
    return furnished_with((scene, [stations[row] for row in (0, 1, 2, 3, 4)]), spheres, boards, decoys)
