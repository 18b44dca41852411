"""How often a clean job loses an observation, and how often one error is blamed on the observation that has it."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np

import gpa
from gpa.geometry.arrays import Floats
from tools.simulate import networks

SIGMA, ERROR = 0.001, 20.0  # of a sighting; and the planted error, in the sigmas of what it is planted in
NOISES = (0.0, 0.002, 0.02)
# A search over single omissions can tell, if the true one fits by this much better in χ² than any other, or none.
_TELLS = 9.0, 25.0


@dataclass(frozen=True)
class Trial:
    seed: int
    model: str
    noise: float  # of the control
    is_weighted: bool
    error_in: str | None  # control or sighting

    def run(self) -> str:
        """clean or lost, for a job without an error; else alone, missed, rivals, silent or unseen."""
        random = np.random.default_rng([self.seed, 1])
        network = networks.grid(6, sightings=9, seen_by=3, model="levelled", sigma=SIGMA, seed=self.seed)
        points = random.choice(np.flatnonzero(np.bincount(network.point) > 1), 4 + self.seed % 5, replace=False)
        given = network.points[points] + random.normal(0, self.noise, (len(points), 3))
        direction = random.normal(size=3) if self.seed % 3 else np.array([0.0, 0.0, 1.0])
        direction *= ERROR / np.linalg.norm(direction)
        row = int(random.choice(np.flatnonzero(np.bincount(network.point)[network.point] > 1)))
        if self.error_in == "control":
            given[0] += direction * max(self.noise, SIGMA)
        elif self.error_in:
            network.xyz[row] += direction * SIGMA
        sigma = max(self.noise, SIGMA / 2) if self.is_weighted else None
        control = gpa.Control([f"P{point}" for point in points], given, sigma=sigma)
        result = gpa.adjust(network.ties(), control=control, model=self.model)
        rejected = [(each.scan, each.point) for each in result.rejected]
        if not self.error_in:
            return "lost" if rejected or (result.unregistered and not _is_loose(network, self.model)) else "clean"

        is_control = self.error_in == "control"
        wrong = (None, f"P{points[0]}") if is_control else (network.scan_names[row], network.point_names[row])
        gains = _gains(network, self.model, points, given, sigma or self.noise)
        true = len(network.xyz) if is_control else row
        if gains[true] < _TELLS[1]:
            return "unseen"
        if gains[true] - np.delete(gains, true).max() > _TELLS[0]:
            return "alone" if rejected == [wrong] else "missed"
        is_named = any(wrong[1] in each for finding in result.findings for each in (finding, *finding.related))
        return "rivals" if is_named or rejected == [wrong] else "silent"


def _is_loose(network: networks.Network, model: str) -> bool:
    return bool(gpa.adjust(network.ties(), model=model, blunders="keep").unregistered)


def _gains(network: networks.Network, model: str, points: np.ndarray, given: Floats, noise: float) -> Floats:
    """What leaving out each sighting, and then each control point, gains: dense and linear, about the truth."""
    count, scans = len(network.xyz), len(network.world_from_scan)
    poses = network.world_from_scan[network.scan]
    levers = np.einsum("nij,nj->ni", poses[:, :3, :3], network.xyz)
    misfits = np.vstack([levers + poses[:, :3, 3] - network.points[network.point], given - network.points[points]])
    by_scan, by_point = np.zeros((len(misfits), 3, scans, 6)), np.zeros((len(misfits), 3, len(network.points), 3))
    turns = np.cross(np.eye(3), levers[:, None]).transpose(0, 2, 1) * ([0, 0, 1] if model == "levelled" else 1)
    by_scan[np.arange(count), :, network.scan] = np.concatenate([np.tile(np.eye(3), (count, 1, 1)), turns], axis=2)
    by_point[np.arange(len(misfits)), :, np.concatenate([network.point, points])] = np.eye(3)
    sigmas = np.repeat([SIGMA, max(noise, SIGMA / 100)], [3 * count, 3 * len(points)])
    design = np.hstack([each.reshape(misfits.size, -1) for each in (by_scan, by_point)]) / sigmas[:, None]
    cofactor = np.eye(misfits.size) - design @ np.linalg.pinv(design, rcond=1e-9)
    residuals = (cofactor @ (misfits.ravel() / sigmas)).reshape(-1, 3)
    values, axes = np.linalg.eigh(np.einsum("iaib->iab", cofactor.reshape(len(misfits), 3, -1, 3)))
    return (np.einsum("nab,na->nb", axes, residuals) ** 2 / np.where(values > 1e-9, values, np.inf)).sum(axis=1)


def outcomes(seeds: range, noise: float, is_weighted: bool) -> Counter[str]:
    cases = product(seeds, ("levelled", "rigid"), (None, "control", "sighting"))
    trials = {Trial(seed, model, noise, is_weighted, error_in) for seed, model, error_in in cases}
    return Counter(trial.run() for trial in trials)


def table(seeds: range = range(1000, 1100)) -> str:
    def share(part: int, rest: int) -> str:
        return f"{part} of {part + rest} ({100 * part / max(part + rest, 1):.1f}%)"

    lines = [
        "| control | its noise | clean jobs that lose anything | blamed alone | rivals named |",
        "| --- " * 5 + "|",
    ]
    for is_weighted, noise in product((False, True), NOISES):
        found = outcomes(seeds, noise, is_weighted)
        pairs = ("lost", "clean"), ("alone", "missed"), ("rivals", "silent")
        cells = ["weighted" if is_weighted else "fixed", f"{1000 * noise:g} mm"]
        lines.append("| " + " | ".join(cells + [share(found[part], found[rest]) for part, rest in pairs]) + " |")
    return "\n".join(lines)
