"""From ten large E57 files to the report, with found targets and checked clouds; beside pye57 moving the same data."""

import multiprocessing
import os
import resource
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
from tools.benchmarks.measure import apart, markdown, watching_memory
from tools.simulate import target_sites
from tools.simulate.raster import RasterScanner, raster
from tools.simulate.scanner import Scene

_SCANS, _POINTS = 10, 20e6
_FIELDS = ("cartesianX", "cartesianY", "cartesianZ", "intensity")
_UTM, _UTM_SCALE = np.array([500_000, 5_500_000, 0]), 0.9996  # on the central meridian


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


def _read_twice_and_write(path: Path, copy: Path) -> None:
    for _ in range(2):
        with pye57.E57(str(path)) as file:
            data = file.read_scan_raw(0)
    with pye57.E57(str(copy), mode="w") as file:
        file.write_scan_raw(data)


def theirs(folder: Path) -> tuple[float, float]:
    paths = sorted(folder.glob("*.e57"))
    with TemporaryDirectory() as copies, watching_memory() as sizes, _on_every_core() as pool:
        began = perf_counter()
        list(pool.map(_read_twice_and_write, paths, [Path(copies) / path.name for path in paths]))
        return perf_counter() - began, max(sizes)


def _job(folder: Path, form: str, in_a_grid: bool = False) -> Path:
    shutil.rmtree(folder / "out", ignore_errors=True)
    os.sync()  # so that no run waits for the writing of the one before
    lines = ["scans: '*.e57'", "targets: {spheres: 0.145, checkerboards: true}", f"output: {{format: {form}}}"]
    if in_a_grid:
        targets = target_sites.workshop(np.random.default_rng(0)).scene.targets
        control = np.array(list(targets.values())) * [_UTM_SCALE, _UTM_SCALE, 1] + _UTM
        rows = (f"C{number},{x},{y},{z}\n" for number, (x, y, z) in enumerate(control))
        (folder / "control.csv").write_text("point,x,y,z\n" + "".join(rows))
        lines += ["control: {file: control.csv, sigma: 0.001}", "crs: EPSG:25832"]
    (job := folder / "job.yaml").write_text("\n".join(lines))
    return job


def ours(job: Path) -> tuple[float, float, str]:
    with watching_memory() as sizes:
        began = perf_counter()
        result = gpa.run(job)
        seconds = perf_counter() - began
    poses, first = _poses(), result.transforms["S00"].inverse()
    errors = [
        lengths((first @ own).translation - (poses[0].inverse() @ poses[int(name[1:])]).translation)
        for name, own in result.transforms.items()
    ]
    return seconds, max(sizes), f"`{result.verdict}`; {len(errors)} scans within {1000 * max(errors):.2f} mm"


def times_from_storage(job: Path) -> float:
    """How often the scans are read if the page cache forgets them each time that a step of the run begins."""
    paths, steps = list(job.parent.glob("*.e57")), set[str]()

    def forget(step: str, done: int, total: int | None) -> None:
        for path in paths * (step not in steps):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        steps.add(step)

    gpa.run(job, progress=forget)
    blocks = sum(resource.getrusage(who).ru_inblock for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return 512 * blocks / sum(path.stat().st_size for path in paths)


def table() -> str:
    with TemporaryDirectory() as name:
        write_scans(folder := Path(name))
        return measured(folder)


def measured(folder: Path) -> str:
    os.sync()
    peer, memory = apart(theirs, folder)
    rows: list[list[object]] = [
        ["pye57, reading twice and writing once", f"{peer:.1f} s", "1", f"{memory:,.0f} MiB", ""]
    ]
    for form, in_a_grid in (("ply", False), ("las", False), ("e57", False), ("las", True), ("e57", True)):
        seconds, memory, outcome = apart(ours, _job(folder, form, in_a_grid))
        name = f"gpa, into `{form}`" + ", with control and a `crs`" * in_a_grid
        rows.append([name, f"{seconds:.1f} s", f"{seconds / peer:.2f}", f"{memory:,.0f} MiB", outcome])
    for form in ("las", "e57"):
        times = apart(times_from_storage, _job(folder, form))
        rows.append(
            [f"gpa, into `{form}`, emptying the page cache", "", "", "", f"each file is read {times:.2f} times"]
        )
    return markdown("program | time | against pye57 | peak memory | result", rows)
