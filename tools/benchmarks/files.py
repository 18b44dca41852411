"""Large files: against laspy's copy, and against Open3D's reader."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import laspy
import numpy as np

import gpa
from gpa.clouds.settings import Matching
from gpa.clouds.surface import prepare
from gpa.formats.clouds.open3d_io import open3d
from gpa.formats.registry import open_scans
from gpa.formats.tables.write import write_csv
from gpa.runtime.cache import Cache
from tools.benchmarks.measure import Timing, apart, markdown, timed
from tools.simulate.demo import write_ply
from tools.simulate.scanner import Scan, Scanner
from tools.simulate.scenes import workshop

_CHUNK, _CHUNKS = 1_000_000, 20
_TEXT = "%.5f %.5f %.5f %.4f %d %d %d"


def _scans() -> dict[str, Scan]:
    random = np.random.default_rng(0)
    scene, stations = workshop(random)
    return {
        name: Scanner(rays=_CHUNK).scan(scene, station, random) for name, station in zip("ab", stations, strict=False)
    }


def _write_inputs(folder: Path) -> None:
    scans, random = _scans(), np.random.default_rng(0)
    for name, scan in scans.items():
        header = laspy.LasHeader(version="1.4", point_format=7)
        header.scales = np.full(3, 1e-4)
        with laspy.open(folder / f"{name}.las", "w", header=header) as writer:
            for _ in range(_CHUNKS):
                points = laspy.ScaleAwarePointRecord.zeros(len(scan.xyz), header=header)
                points.x, points.y, points.z = (scan.xyz + random.normal(0, 0.001, scan.xyz.shape)).T
                points.intensity = (65535 * scan.intensity).astype("u2")
                writer.write_points(points)
    rows = [(name, target, xyz) for name, scan in scans.items() for target, xyz in scan.targets.items()]
    names, targets, xyz = zip(*rows, strict=True)
    write_csv(
        folder / "ties.csv", {"scan": names, "point": targets, **dict(zip("xyz", np.transpose(xyz), strict=True))}
    )
    scan = scans["a"]
    fivefold: dict[str, Any] = {
        name: np.concatenate([getattr(scan, name)] * 5) for name in ("xyz", "normals", "colours", "intensity")
    }
    write_ply(folder / "a.ply", replace(scan, **fivefold))
    np.savetxt(folder / "a.xyz", np.column_stack([fivefold["xyz"], fivefold["intensity"], fivefold["colours"]]), _TEXT)


def _copy_with_laspy(folder: Path) -> Timing:
    def copy() -> None:
        for name in "ab":
            with (
                laspy.open(folder / f"{name}.las") as reader,
                laspy.open(folder / f"copy-{name}.las", "w", header=reader.header) as writer,
            ):
                for points in reader.chunk_iterator(_CHUNK):
                    writer.write_points(points)

    return timed(copy)[0]


def _run(folder: Path, merge: bool) -> Timing:
    (folder / "job.yaml").write_text(
        f"ties: ties.csv\nscans: [a.las, b.las]\noutput: {{format: las, merge: {merge}}}\n"
    )
    return timed(partial(gpa.run, folder / "job.yaml"))[0]


def _run_in_a_map_grid(folder: Path) -> Timing:
    points = gpa.run(folder / "job.yaml").points
    xyz = np.array(list(points.values())) + np.array([650_000, 5_240_000, 600])
    write_csv(folder / "control.csv", {"point": points, **dict(zip("xyz", xyz.T, strict=True))})
    (folder / "job.yaml").write_text(
        "ties: ties.csv\nscans: [a.las, b.las]\ncontrol: control.csv\ncrs: EPSG:25832\noutput: {format: las}\n"
    )
    return timed(partial(gpa.run, folder / "job.yaml"))[0]


def _read_ply(path: Path, reader: str) -> Timing:
    if reader == "gpa":
        return timed(lambda: open_scans(path)[0].whole())[0]
    return timed(partial(open3d().t.io.read_point_cloud, str(path)))[0]


def _read_text(path: Path, reader: str) -> Timing:
    from pyarrow import csv

    if reader == "gpa":  # in chunks, as Arrow's table is
        return timed(lambda: list(open_scans(path)[0].chunks()))[0]
    return timed(
        partial(csv.read_csv, path, csv.ReadOptions(autogenerate_column_names=True), csv.ParseOptions(delimiter=" "))
    )[0]


def _thin(path: Path) -> Timing:
    return timed(
        lambda: prepare(lambda: (chunk.xyz for chunk in open_scans(path)[0].chunks()), Matching(), Cache(), "")
    )[0]


def files() -> str:
    with TemporaryDirectory() as name:
        folder = Path(name)
        apart(_write_inputs, folder)
        copy, theirs = apart(_copy_with_laspy, folder), apart(_read_ply, folder / "a.ply", "open3d")
        arrow = apart(_read_text, folder / "a.xyz", "arrow")
        found = [
            ("two LAS files of 20 million points", "laspy, copying", copy, copy),
            ("", "`gpa.run`: checksums, export and report", apart(_run, folder, False), copy),
            ("", "the same, merged", apart(_run, folder, True), copy),
            ("", "the same, unmerged and projected into a `crs`", apart(_run_in_a_map_grid, folder), copy),
            ("a binary PLY of 5 million points", "Open3D, reading", theirs, theirs),
            ("", "gpa, reading", apart(_read_ply, folder / "a.ply", "gpa"), theirs),
            ("the same as text, in seven columns", "Arrow, reading", arrow, arrow),
            ("", "gpa, reading", apart(_read_text, folder / "a.xyz", "gpa"), arrow),
            (
                "one LAS file of 20 million points",
                "gpa, thinning it for matching",
                apart(_thin, folder / "a.las"),
                None,
            ),
        ]
    rows: list[list[object]] = [
        [task, who, each.seconds, f"{each.best / peer.best:.2f}" if peer else "", each.memory]
        for task, who, each, peer in found
    ]
    return markdown("input | program | time | against the peer | peak memory", rows)
