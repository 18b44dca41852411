"""Where checkerboards may be: among the places with contrast, those where the brightness forms a saddle."""

from typing import Any

import numpy as np

from gpa.geometry.arrays import Bools, Floats, lengths, squared, transposed
from gpa.targets.held import Held, apart, slots

# In metres. The smallest targets in use are 75 mm wide, and a window of the thinned points is about that.
_VOXEL, SPACING, _WIDEST = 0.035, 0.013, 0.1
_NEIGHBOURS = 32
_STEPS_AN_OCTAVE = 32
# Black returns a tenth of what white does. Scanners that compress their scale still leave this ratio above its floor.
_CONTRAST = 1.35
_BATCH = 10_000


def junction_candidates(held: Held) -> Floats:
    """Rough centres, from the held cloud's origin."""
    from scipy.spatial import cKDTree

    held = held.thinned(SPACING)
    seeds = _with_contrast(held).thinned(0.9 * _VOXEL).whole[:3].T.astype(float)
    points = held.near(seeds, _WIDEST / 2).whole.T
    points = points[np.isfinite(points[:, 3])]
    if len(points) < _NEIGHBOURS:
        return np.zeros((0, 3))
    tree, found = cKDTree(points[:, :3], balanced_tree=False, compact_nodes=False), []
    for start in range(0, len(seeds), _BATCH):
        centres = seeds[start : start + _BATCH]
        for least in (0.3, 0.4, 0.5):  # the share of the variance that a saddle explains; it is 0.7 at a centre
            nearest = tree.query(centres, _NEIGHBOURS, distance_upper_bound=_WIDEST)[1]
            centres, is_saddle = _saddles(points[nearest[nearest[:, -1] < tree.n]].astype(float), least)
            centres = centres[is_saddle]
        found.append(centres)
    centres = np.vstack(found)
    return centres[apart(centres, _VOXEL / 2)]


def _with_contrast(held: Held) -> Held:
    """The points of the voxels that hold both bright and dark ones."""
    sample = held.sample(200_000)[3]
    floor, usual = np.quantile(sample[np.isfinite(sample)], [0.0005, 0.75]) if np.isfinite(sample).any() else (0, 0)
    if not usual > floor:
        floor, usual = np.nan_to_num([floor, np.fmax.reduce(sample, initial=0)])
    # The offset keeps the noise of dark surfaces from passing for contrast.
    gain, bits = np.float32(8 / max(usual - floor, 1e-30)), held.bits
    darkest, brightest = np.zeros(1 << bits, np.uint8), np.zeros(1 << bits, np.uint8)  # the first is counted down
    with np.errstate(over="ignore"):
        for block in held.blocks:
            level = np.log2(np.fmin(np.fmax((block[3] - np.float32(floor)) * gain, 0), 240) + 1)
            steps, slot = (_STEPS_AN_OCTAVE * level).astype(np.uint8), slots(block[:3], _VOXEL, bits).astype(np.intp)
            np.maximum.at(darkest, slot, ~steps)
            np.maximum.at(brightest, slot, steps)
    brightest -= np.minimum(np.invert(darkest, out=darkest), brightest, out=darkest)
    has_contrast = brightest > _STEPS_AN_OCTAVE * np.log2(_CONTRAST)
    kept = (block.compress(has_contrast.take(slots(block[:3], _VOXEL, bits)), axis=1) for block in held.blocks)
    return Held(held.origin, list(kept))


def _saddles(windows: Floats, least: float) -> tuple[Floats, Bools]:
    """Of (n, neighbours, 4) windows: where a quadric fitted to the brightness is level, and whether it is a saddle."""
    shades = windows[:, :, 3] - windows[:, :, 3].mean(axis=1, keepdims=True)
    weights = np.where(shades > 0, 1.0, 0.05)[:, :, None]  # black is too noisy to give the plane
    weights /= weights.sum(axis=1, keepdims=True)
    middle = (weights * windows[:, :, :3]).sum(axis=1)
    offsets = windows[:, :, :3] - middle[:, None]
    spreads, axes = np.linalg.eigh(transposed(weights * offsets) @ offsets)
    unit = np.sqrt((spreads[:, 1] + spreads[:, 2]) / 2) + 1e-12
    u, v = np.moveaxis(offsets @ axes[:, :, 1:] / unit[:, None, None], 2, 0)
    design = np.stack([np.ones(u.shape), u, v, u * u - v * v, 2 * u * v], axis=1)
    loads = design @ shades[:, :, None]
    terms: Any = np.linalg.solve(design @ transposed(design) + 1e-6 * np.eye(5), loads)[:, :, 0]
    explained = (terms * loads[:, :, 0]).sum(axis=1) / (squared(shades) + 1e-30)
    _, by_u, by_v, a, b = terms.T
    level = -np.stack([a * by_u + b * by_v, b * by_u - a * by_v], axis=1) / (2 * (a**2 + b**2) + 1e-30)[:, None]
    is_flat = (spreads[:, 0] < 0.5 * spreads[:, 1]) & (spreads[:, 1] > 0.05 * spreads[:, 2])
    centres = middle + (axes[:, :, 1:] @ level[:, :, None])[:, :, 0] * unit[:, None]
    # A straight edge gives a slope and no bend, so its level point lies far outside.
    return centres, is_flat & (explained > least) & (lengths(level) < (1.6 if least < 0.5 else 0.6))
