"""The search for targets in one scan, and why it found none."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpa.errors import counted
from gpa.geometry.arrays import Floats
from gpa.targets import checkerboards, junction_search, sphere_search, spheres
from gpa.targets.held import Chunk, Held, apart
from gpa.targets.target import Sought, Target

_USUAL_BOARD = 0.15  # metres
_OTHER_SIZE = 0.015  # beams that enter plastic account for less; the usual 139 and 145 mm differ by 0.04


@dataclass(frozen=True)
class Found:
    targets: list[Target]
    notes: list[str]  # each names a cause, and its remedy
    is_bad_input: bool = False  # the notes say why nothing could be found


def find_targets(chunks: Callable[[], Iterable[Chunk]], sought: Sought, scanner: Floats) -> Found:
    """`scanner` is where it would be if the cloud is in its own frame; each target tests that for itself."""
    held, notes, is_bad_input = Held.of(chunks()), list[str](), False
    spacings = [sphere_search.SPACING * diameter / 2 for diameter in sought.spheres]
    thinned = held.thinned(min(spacings + [junction_search.SPACING] * sought.checkerboards))
    found = [each for diameter in sought.spheres for each in spheres.find_spheres(held, thinned, diameter, scanner)]
    found.sort(key=lambda each: each.rms)  # of two diameters that are nearly alike, the one that fits better
    found = [
        found[row] for row in apart(np.reshape([each.xyz for each in found], (-1, 3)), min(sought.spheres or [1]) / 2)
    ]
    for diameter in sought.spheres * (not found):
        if larger := list(spheres.find_spheres(held, thinned, 2 * diameter, scanner)):
            fault = f"no sphere has a diameter of {diameter:g}, but {counted(len(larger), 'sphere')} of that radius"
            notes.append(f"{fault} can be seen; give the diameter, {2 * diameter:g}")
            is_bad_input = True
    if sought.checkerboards:
        shades = held.sample(10_000)[3]
        if len(np.unique(shades[np.isfinite(shades)])) > 1:
            found += checkerboards.find_checkerboards(held, thinned, scanner)
        else:
            notes.append("it has no intensity or colour to show checkerboards by; export it with its intensity")
            is_bad_input |= not sought.spheres
    notes += filter(None, [other_size(found)])
    if not found and not notes:
        notes += _too_coarse(held, sought)
    found = [replace(each, covariance=(each.covariance + each.covariance.T) / 2) for each in found]
    by_bearing = sorted(found, key=lambda each: np.arctan2(*(each.xyz - scanner)[1::-1]))
    return Found(by_bearing, notes, is_bad_input and not found)


def other_size(found: Sequence[Target]) -> str | None:
    """One sphere says little of its size, but all of them together say much."""
    for size in sorted({each.size for each in found if each.free_size}):
        free, sigmas = np.transpose([each.free_size for each in found if each.free_size and each.size == size])
        mean, sigma = np.average(free, weights=sigmas**-2), (sigmas**-2).sum() ** -0.5
        if abs(mean - size) > _OTHER_SIZE * size + 2 * sigma:
            fault = f"the spheres of {1000 * size:g} mm measure {1000 * mean:.1f} mm (σ {1000 * sigma:.1f} mm)"
            return f"{fault}, which moves their centres along each sight; check the diameter"
    return None


def _too_coarse(held: Held, sought: Sought) -> list[str]:
    """Judged where the scan's surfaces are, and not where most of its points are."""
    size = max([*sought.spheres, *[_USUAL_BOARD] * sought.checkerboards])
    places = held.thinned(size).sample(100)[:3].T
    counts = [len(points) for points in held.around(places, size / 2)]
    fewest = 2 * (spheres.FEWEST_POINTS if size in sought.spheres else checkerboards.FEWEST_POINTS)
    if not counts or np.median(counts) >= fewest:
        return []
    fault = f"it is too coarse: a target of {1000 * size:g} mm would mostly get about {np.median(counts):.0f} points"
    return [f"{fault}, and needs {fewest}; scan more finely, put the targets nearer, or use the cloud before thinning"]
