"""Finding targets and matching them: how well on simulated truth, and how fast beside reading the file."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gpa
from gpa.formats.clouds.brightness import with_brightness
from gpa.formats.registry import open_scans
from gpa.geometry.transform import Transform
from gpa.targets.find import find_targets
from tools.benchmarks.measure import Timing, apart, markdown, timed
from tools.benchmarks.target_trials import SOUGHT, figures, trial
from tools.benchmarks.whole_job import write_scan
from tools.simulate import networks, target_sites
from tools.simulate.raster import RasterScanner
from tools.simulate.shapes import Ellipsoid

_TRIALS = range(1000, 1200)
_SETTINGS = {
    "a beam of 4 to 13 mm": (None, None),
    "the same, moved into UTM": (None, Transform.from_parts(np.eye(3), [500_000, 5_800_000, 100])),
    "a beam of no width": (RasterScanner(beam=(0.0, 0.0)), None),
}


def accuracy() -> str:
    rows: list[list[object]] = []
    for kind in ("sphere", "checkerboard", "decoy"):
        for name, setting in _SETTINGS.items():
            found, rms, inside, false = figures([trial(kind, seed, *setting) for seed in _TRIALS])
            if kind == "decoy":
                rows.append([kind, name, "", "", "", false + round(found * len(_TRIALS))])
            else:
                rows.append([kind, name, f"{found:.1%}", f"{1000 * rms:.2f} mm", f"{inside:.1%}", false])
    return markdown("target | scanned with | found | RMS error | truth in the 95% ellipsoid | false targets", rows)


def write_large_scan(path: Path) -> None:
    """The workshop, with six bushes in it, since foliage is what costs most."""
    random = np.random.default_rng(0)
    site = target_sites.workshop(random)
    bushes = [Ellipsoid((x, y, 1.2), (1.0, 1.0, 1.2), 0.3) for x in (5.0, 18.0, 27.0) for y in (4.0, 15.0)]
    scene, pose = (
        replace(site.scene, shapes=[*site.scene.shapes, *bushes]),
        Transform.from_parts(np.eye(3), (12, 9, 1.6)),
    )
    write_scan(path, scene, pose, 40e6)


def _read(path: Path) -> tuple[Timing, str]:
    timing, count = timed(lambda: sum(len(chunk) for chunk in open_scans(path)[0].chunks()))
    return timing, f"{count:,} points"


def _find(path: Path) -> tuple[Timing, str]:
    chunks = partial(with_brightness, open_scans(path)[0], Transform.identity())
    timing, found = timed(partial(find_targets, chunks, SOUGHT, np.zeros(3)))
    return timing, f"{len(found.targets)} targets"


def _match(match_points: str) -> tuple[Timing, str]:
    network = networks.grid(1000)
    ties = networks.without_names(network, 0.2)[0] if match_points == "geometry" else network.ties()
    timing, result = timed(partial(gpa.adjust, ties, match_points=match_points))
    return timing, f"{len(result.transforms):,} scans registered"


def speed() -> str:
    with TemporaryDirectory() as name:
        apart(write_large_scan, path := Path(name) / "scan.e57")
        read, found = apart(_read, path), apart(_find, path)
    named, unnamed = apart(_match, "names"), apart(_match, "geometry")
    tasks = [
        ("reading an E57 scan", read, read),
        ("reading it, and finding spheres and checkerboards", found, read),
        ("adjusting 1,000 scans with named points", named, named),
        ("the same without names, and with 20% false targets", unnamed, named),
    ]
    rows: list[list[object]] = [
        [task, said, each.seconds, f"{each.best / peer.best:.1f}", each.memory]
        for task, (each, said), (peer, _) in tasks
    ]
    return markdown("task | gives | time | against the first of the two | peak memory", rows)
