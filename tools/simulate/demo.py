"""Write the simulated examples: python -m tools.simulate.demo [FOLDER]."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from gpa.geometry.arrays import Floats
from gpa.geometry.transform import Transform
from tools.simulate import aerial, target_sites
from tools.simulate.block import photogrammetric_block
from tools.simulate.scanner import Scan, Scanner
from tools.simulate.scenes import workshop
from tools.simulate.yard import write_table, write_yard

# Somewhere in a UTM zone, so that the demo has coordinates that float32 would ruin.
GRID_FROM_SITE = Transform.from_parts(
    np.array([[0.96, -0.28, 0], [0.28, 0.96, 0], [0, 0, 1]]), [500_120, 5_800_340, 85]
)
CONTROL_SIGMA = 0.001


def write_ply(path: Path, scan: Scan) -> None:
    floats = {"x": scan.xyz[:, 0], "y": scan.xyz[:, 1], "z": scan.xyz[:, 2], "intensity": scan.intensity}
    colours = dict(zip(("red", "green", "blue"), scan.colours.T, strict=True))
    records = np.rec.fromarrays([*(each.astype("<f4") for each in floats.values()), *colours.values()])
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment simulated, not measured",
        f"element vertex {len(records)}",
    ]
    header += [f"property float {name}" for name in floats] + [f"property uchar {name}" for name in colours]
    path.write_bytes("\n".join([*header, "end_header\n"]).encode() + records.tobytes())


def _write_truth(path: Path, poses: dict[str, Floats]) -> None:
    lines = [f" {json.dumps(name)}: {json.dumps(matrix.tolist())}" for name, matrix in poses.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_workshop(folder: Path) -> None:
    random = np.random.default_rng(1)
    scene, stations = workshop(random)
    scans = {
        f"S{number:02}": Scanner(rays=36_000).scan(scene, station, random) for number, station in enumerate(stations, 1)
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, scan in scans.items():
        write_ply(folder / f"{name}.ply", scan)
    rows = [(name, target, xyz) for name, scan in scans.items() for target, xyz in scan.targets.items()]
    write_table(
        folder / "ties.csv",
        {"scan": [row[0] for row in rows], "point": [row[1] for row in rows]},
        np.array([row[2] for row in rows]),
    )
    known = ["T01", "T02", "T05", "T08", "T09", "T12", "T16"]
    xyz = GRID_FROM_SITE.apply([scene.targets[name] for name in known]) + random.normal(
        0, CONTROL_SIGMA, (len(known), 3)
    )
    write_table(folder / "control.csv", {"point": known}, xyz, sigma=np.full(len(known), CONTROL_SIGMA))
    _write_truth(
        folder / "truth.json", {name: (GRID_FROM_SITE @ scan.world_from_scan).matrix for name, scan in scans.items()}
    )


def write_targets(folder: Path) -> None:
    random = np.random.default_rng(2)
    site = target_sites.workshop(random)
    scans = site.scans(random)
    folder.mkdir(parents=True, exist_ok=True)
    for name, scan in scans.items():
        write_ply(folder / f"{name}.ply", scan)
    known = ["B1", "B2", "B3", "B4", "B6"]
    xyz = GRID_FROM_SITE.apply([site.scene.targets[name] for name in known])
    xyz += random.normal(0, CONTROL_SIGMA, xyz.shape)
    write_table(folder / "control.csv", {"point": known}, xyz, sigma=np.full(len(known), CONTROL_SIGMA))
    _write_truth(
        folder / "truth.json", {name: (GRID_FROM_SITE @ scan.world_from_scan).matrix for name, scan in scans.items()}
    )


def write_block(folder: Path) -> None:
    block, control = photogrammetric_block()
    folder.mkdir(parents=True, exist_ok=True)
    models, points = [f"M{scan + 1}" for scan in block.scan], [f"{point + 1:03}" for point in block.point]
    write_table(folder / "ties.csv", {"scan": models, "point": points}, block.xyz)
    write_table(folder / "control.csv", {"point": [f"{point + 1:03}" for point in control]}, block.points[control])
    _write_truth(folder / "truth.json", {f"M{scan + 1}": matrix for scan, matrix in enumerate(block.world_from_scan)})


def write_aerial(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    block, origin = aerial.flight(points=500, seed=1), np.array([2000.0, 5000, 100])
    block.write(folder / "sparse")
    aerial.with_ground_control(folder, block, 4, np.random.default_rng(1), origin)
    shift = Transform.from_parts(np.eye(3), origin).matrix
    _write_truth(folder / "truth.json", {name: shift @ matrix for name, matrix in block.world_from_model.items()})


if __name__ == "__main__":
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "scans"
    write_workshop(root / "workshop")
    write_targets(root / "targets")
    write_block(root / "block")
    write_aerial(root / "aerial")
    write_yard(root / "yard")
