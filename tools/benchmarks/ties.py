"""Tie networks: against GTSAM and morphops, in other shapes, and as whole jobs."""

import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import gpa
from gpa.formats.tables.write import write_csv
from tools.benchmarks import tie_peers
from tools.benchmarks.cloud_sets import DATA
from tools.benchmarks.measure import Timing, apart, markdown, timed
from tools.simulate import networks

_RUNS = 3  # against GTSAM, so that neither is judged by its first call alone


def _network(shape: str, *size: int) -> networks.Network:
    return getattr(networks, shape)(*size)


def _ours(shape: tuple, blunders: str, covariances: bool = False, wrong: float = 0.0, at_least: int = 1) -> Timing:
    network = _network(*shape)
    ties = (networks.with_blunders(network, wrong)[0] if wrong else network).ties()

    def adjust() -> gpa.Result:
        result = gpa.adjust(ties, blunders=blunders)
        if covariances:
            _ = result.precision.point_covariances, result.precision.scan_covariances
        return result

    timing, result = timed(adjust, at_least)
    if not result.converged:
        raise RuntimeError(f"{shape} did not converge")
    return replace(timing, value=(result.sum_of_squares, len(ties), len(result.rejected)))


def _gtsam(scans: int, marginals: bool) -> Timing:
    network = networks.grid(scans)
    start, seconds = network.world_from_scan, list[float]()

    def solve() -> tie_peers.GtsamRun:
        run = tie_peers.gtsam_adjustment(network, start, marginals=marginals)
        seconds.append(run.seconds)
        return run

    timing, run = timed(solve, 1 if marginals else _RUNS)
    return replace(
        timing,
        best=min(seconds),
        first=seconds[0],
        value=tie_peers.sum_of_squares(network, run.world_from_scan, run.points),
    )


def against_gtsam() -> str:
    rows: list[list[object]] = []
    for scans, covariances in ((1_000, False), (10_000, False), (1_000, True)):
        theirs, task = apart(_gtsam, scans, covariances), f"{scans:,} scans" + ", all covariances" * covariances
        rows.append([task, "GTSAM", theirs.seconds, f"{theirs.first:.3g} s", "1", theirs.memory, f"{theirs.value:.2f}"])
        for blunders in ("keep",) if covariances else ("keep", "reject"):
            ours = apart(_ours, ("grid", scans), blunders, covariances, 0.0, _RUNS)
            name = "gpa" if blunders == "keep" else "gpa, testing for blunders too"
            rows.append(
                [
                    "",
                    name,
                    ours.seconds,
                    f"{ours.first:.3g} s",
                    f"{ours.best / theirs.best:.2f}",
                    ours.memory,
                    f"{ours.value[0]:.2f}",
                ]
            )
    return markdown("task | program | time | first call | against GTSAM | peak memory | sum of squares", rows)


def shapes() -> str:
    cases = [
        ("grid, 1,000 scans", ("grid", 1_000)),
        ("grid, 10,000 scans", ("grid", 10_000)),
        ("grid, 100,000 scans", ("grid", 100_000)),
        ("strip, 500 scans", ("strip", 500)),
        ("strip, 5,000 scans", ("strip", 5_000)),
        ("500 scans see the same 50 points", ("complete", 500, 50)),
        ("5,000 scans see the same 50 points", ("complete", 5_000, 50)),
        ("5 scans share 20,000 points", ("complete", 5, 20_000)),
        ("5 scans share 200,000 points", ("complete", 5, 200_000)),
    ]
    found = [(name, apart(_ours, shape, "keep")) for name, shape in cases]
    wrong = apart(_ours, ("grid", 1_000), "reject", False, 0.03)
    found.append((f"grid, 1,000 scans, 720 blunders ({wrong.value[2]} rejected)", wrong))
    return markdown(
        "network | sightings | time | peak memory",
        [[name, f"{each.value[1]:,}", each.seconds, each.memory] for name, each in found],
    )


def _solved(shape: tuple, model: str, has_control: bool, solver: str) -> Timing:
    network = getattr(networks, shape[0])(*shape[1:], **({"model": model} if shape[0] == "grid" else {}))
    keys: dict[str, Any] = {"reference": "S0", "poses": {"S0": network.poses["S0"]}}
    keys, ties = (
        {"control": network.control(np.unique(network.point)[::60], 0.002)} if has_control else keys,
        network.ties(),
    )
    timing, result = timed(lambda: gpa.adjust(ties, model=model, blunders="keep", solver=solver, **keys))
    if not result.converged:
        raise RuntimeError(f"{shape} did not converge by {solver}")
    return replace(
        timing, value=result.sum_of_squares if solver == "newton" else (result.sum_of_squares, result.iterations)
    )


def solvers() -> str:
    cases = [(("grid", 100), *each) for each in product(("levelled", "rigid", "similarity", "affine"), (False, True))]
    rows: list[list[object]] = []
    for shape, model, has_control in [
        *cases,
        (("grid", 1_000), "rigid", False),
        (("at_random", 1_000), "rigid", False),
    ]:
        newton, ours = (apart(_solved, shape, model, has_control, solver) for solver in ("newton", "procrustes"))
        name = f"{shape[0].replace('_', ' ')}, {shape[1]:,} scans, {model}" + ", control" * has_control
        ratio, excess = f"{ours.best / newton.best:.2g}", f"{abs(ours.value[0] / newton.value - 1):.0e}"
        rows.append([name, newton.seconds, ours.seconds, ratio, ours.value[1], excess])
    large = apart(_solved, ("at_random", 10_000), "rigid", False, "procrustes")
    rows.append(
        ["at random, 10,000 scans, rigid", "out of memory", f"{large.seconds}, {large.memory}", "", large.value[1], ""]
    )
    return markdown("network | `newton` | `procrustes` | ratio | rounds | difference of the sums", rows)


def _morphops(scans: int, points: int) -> Timing:
    network = networks.complete(scans, points)
    timing, total = timed(lambda: tie_peers.morphops_adjustment(network))
    return replace(timing, value=total)


def landmarks() -> str:
    rows: list[list[object]] = []
    for size in ((58, 24), (1_000, 50), (5, 200_000)):
        ours, theirs = apart(_ours, ("complete", *size), "keep"), apart(_morphops, *size)
        rows.append(["{:,} × {:,}".format(*size), "gpa", ours.seconds, ours.memory, f"{ours.value[0]:.2f}"])
        rows.append(["", "morphops", theirs.seconds, theirs.memory, f"{theirs.value:.2f}"])
    return markdown("specimens × landmarks | program | time | peak memory | sum of squares", rows)


_REPORTING_ITS_PEAK = (
    "import atexit, sys, gpa.cli; from tools.benchmarks.measure import peak_mebibytes; "
    "atexit.register(lambda: print(peak_mebibytes(), file=sys.stderr)); gpa.cli.main()"
)


def command(*arguments: object) -> Timing:
    """The whole process, from its start."""
    line = [sys.executable, "-c", _REPORTING_ITS_PEAK, *map(str, arguments)]
    timing, done = timed(lambda: subprocess.run(line, capture_output=True, text=True, check=True))
    return replace(timing, mebibytes=float(done.stderr.split()[-1]))


def commands() -> str:
    with TemporaryDirectory() as name:
        folder, network = Path(name), networks.grid(10_000)
        write_csv(
            folder / "ties.csv",
            {"scan": network.scan_names, "point": network.point_names, **dict(zip("xyz", network.xyz.T, strict=True))},
        )
        (folder / "grid.yaml").write_text("ties: ties.csv\nsigma: 0.002\n")
        (folder / "hall.yaml").write_text(f"ties: '{DATA / 'networks/hall/ties.csv'}'\noutput: hall\n")
        found = {
            "`gpa --help`": command("--help"),
            "`gpa run`, the hall (7 scans)": command("run", folder / "hall.yaml"),
            "`gpa run`, 10,000 scans, with blunder tests, covariances and the report": command(
                "run", folder / "grid.yaml"
            ),
        }
    return markdown("command | time | peak memory", [[name, each.seconds, each.memory] for name, each in found.items()])
