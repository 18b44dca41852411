"""Cloud registration: against Open3D's multiway recipe and small_gicp, and as the job grows."""

from dataclasses import replace
from functools import partial
from time import process_time

import numpy as np

import gpa
from gpa.formats.clouds.open3d_io import open3d
from gpa.runtime.executor import default_threads
from tools.benchmarks.cloud_peers import VOXELS, open3d_multiway, small_gicp_pairs
from tools.benchmarks.cloud_sets import CloudSet, Poses
from tools.benchmarks.measure import Timing, apart, markdown, timed
from tools.simulate.outdoors import street

_GAP_PROBES, _STREET_POINTS = 5000, 50_000


def _with_gpa(clouds: dict, poses: Poses | None) -> Poses:
    return {name: transform.matrix for name, transform in gpa.register(clouds, poses).transforms.items()}


def _case(name: str, program: str, posed: bool) -> Timing:
    scans = CloudSet.named(name)
    clouds = scans.clouds if posed else scans.shuffled()
    poses = scans.reference if name == "campus" else scans.rough_poses() if posed else None
    if program == "gpa":
        call = partial(_with_gpa, clouds, poses)
    elif program == "Open3D":
        call = partial(open3d_multiway, clouds, poses, VOXELS[name], scans.radius)
    else:
        call = partial(small_gicp_pairs, clouds, poses or {}, VOXELS[name], default_threads())
    if program != "gpa":
        open3d()  # its import is not the peer's work
    timing, found = timed(call)
    return replace(timing, value=found)


def clouds() -> str:
    rows: list[list[object]] = []
    for name in (*VOXELS, "campus"):
        scans = CloudSet.named(name, _GAP_PROBES)
        rows.append(
            [f"`{name}`", "reference poses", "", "", "", "", "", "", f"{1000 * scans.gap(scans.reference):.4g}"]
        )
        starts = {"rough poses": ("Open3D", "small_gicp", "gpa"), "no poses": ("Open3D", "gpa")}
        for start, programs in ({"reference poses": ("gpa",)} if name == "campus" else starts).items():
            found = {program: apart(_case, name, program, start != "no poses") for program in programs}
            for program, each in found.items():
                speed = f"{found['Open3D'].best / each.best:.1f}" if "Open3D" in found else ""
                placed, gap = (
                    f"{scans.placed(each.value)} of {len(scans.clouds)}",
                    f"{1000 * scans.gap(each.value):.4g}",
                )
                rows.append(["", start, program, each.seconds, f"{each.first:.3g} s", speed, each.memory, placed, gap])
    return markdown(
        "set | start | program | time | first call | speed, Open3D = 1 | peak memory | placed | gap (mm)", rows
    )


def _growing(stations: int, posed: bool) -> list[object]:
    random = np.random.default_rng(0)
    made = {f"S{index}": scan for index, scan in enumerate(street(random, stations).scans(random, _STREET_POINTS))}
    scans = CloudSet(
        {name: scan.xyz for name, scan in made.items()},
        {name: scan.world_from_scan.matrix for name, scan in made.items()},
    )
    busy: list[float] = []

    def register() -> Poses:
        began = process_time()
        found = _with_gpa(scans.clouds, scans.rough_poses(0, 0.5, 0.003)) if posed else _with_gpa(scans.clouds, None)
        busy.append(process_time() - began)
        return found

    timing, found = timed(register)
    placed = f"{scans.placed(found)} of {len(made)}"
    return [
        "good poses" if posed else "no poses",
        placed,
        timing.seconds,
        f"{1000 * timing.best / len(made):.0f} ms",
        f"{min(busy) / timing.best:.1f}",
    ]


def growth() -> str:
    rows = [apart(_growing, stations, posed) for posed in (True, False) for stations in (6, 60)]
    return markdown("start | scans placed | time | time a scan | cores busy", rows)
