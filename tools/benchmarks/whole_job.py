"""From ten large E57 files to the report, with found targets and checked clouds; beside pye57 moving the same data."""

import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pye57

import gpa
from gpa.geometry.arrays import lengths
from gpa.geometry.transform import Transform, rotation_from_vector
from gpa.runtime.executor import default_threads
from tools.benchmarks.measure import apart, markdown, peak_mebibytes
from tools.simulate import target_sites
from tools.simulate.raster import RasterScanner, raster
from tools.simulate.scanner import Scene

_SCANS, _POINTS = 10, 20e6
_FIELDS = ("cartesianX", "cartesianY", "cartesianZ", "intensity")


def write_scan(path: Path, scene: Scene, pose: Transform, points: float) -> None:
    random, rays = np.random.default_rng(int(1e3 * pose.translation[0])), raster(_step(points))
    scanner = RasterScanner(beam=(0.0, 0.0))
    scans = (scanner.scan(scene, pose, part, random) for part in np.array_split(rays, int(points // 500_000)))
    values = np.vstack([np.column_stack([scan.xyz, scan.intensity]).astype(np.float32) for scan in scans])
    with pye57.E57(str(path), mode="w") as file:
        file.write_scan_raw(dict(zip(_FIELDS, values.T, strict=True)), name=path.stem)


def _step(points: float) -> float:
    return float(np.sqrt(2 * np.pi * 5 * np.pi / 6 / points))


def _poses() -> list[Transform]:
    """The workshop's five stations, and five beside them."""
    stations = np.array(target_sites.workshop(np.random.default_rng(0)).stations)
    stations = np.vstack([stations, stations + np.array([0.9, -0.7, 0.1])])
    return [
        Transform.from_parts(rotation_from_vector(np.array([0, 0, 0.6 * number])), station)
        for number, station in enumerate(stations)
    ]


def _on_every_core() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(default_threads(), multiprocessing.get_context("spawn"))


def write_scans(folder: Path) -> None:
    scene = target_sites.workshop(np.random.default_rng(0)).scene
    paths = [folder / f"S{number:02}.e57" for number in range(_SCANS)]
    with _on_every_core() as pool:
        list(pool.map(write_scan, paths, [scene] * _SCANS, _poses(), [_POINTS] * _SCANS))


def _read_twice_and_write(path: Path, copy: Path) -> float:
    for _ in range(2):
        with pye57.E57(str(path)) as file:
            data = file.read_scan_raw(0)
    with pye57.E57(str(copy), mode="w") as file:
        file.write_scan_raw(data)
    return peak_mebibytes()


def theirs(folder: Path) -> tuple[float, float]:
    paths, began = sorted(folder.glob("*.e57")), perf_counter()
    with TemporaryDirectory() as copies, _on_every_core() as pool:
        peak = max(pool.map(_read_twice_and_write, paths, [Path(copies) / path.name for path in paths]))
        return perf_counter() - began, peak * default_threads()


def ours(folder: Path, form: str) -> tuple[float, float, str]:
    shutil.rmtree(folder / "out", ignore_errors=True)
    job = folder / "job.yaml"
    job.write_text(f"scans: '*.e57'\ntargets: {{spheres: 0.145, checkerboards: true}}\noutput: {{format: {form}}}\n")
    began = perf_counter()
    result = gpa.run(job)
    seconds, poses = perf_counter() - began, _poses()
    errors = [
        lengths(own.translation - (poses[0].inverse() @ poses[int(name[1:])]).translation)
        for name, own in result.transforms.items()
    ]
    outcome = f"`{result.verdict}`; {len(errors)} scans within {1000 * max(errors):.2f} mm"
    return seconds, peak_mebibytes(), outcome


def table() -> str:
    with TemporaryDirectory() as name:
        write_scans(folder := Path(name))
        return measured(folder)


def measured(folder: Path) -> str:
    peer, memory = theirs(folder)
    rows: list[list[object]] = [
        ["pye57, reading twice and writing once", f"{peer:.1f} s", "1", f"{memory:,.0f} MiB", ""]
    ]
    for form in ("e57", "las"):
        seconds, memory, outcome = apart(ours, folder, form)
        rows.append([f"gpa, into `{form}`", f"{seconds:.1f} s", f"{seconds / peer:.2f}", f"{memory:,.0f} MiB", outcome])
    return markdown("program | time | against pye57 | peak memory | result", rows)
