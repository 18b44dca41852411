"""Blocks of COLMAP models, beside pycolmap's alignment of one pair at a time."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
import numpy as np

import gpa
from gpa.formats.colmap.folder import read_model, write_model
from gpa.geometry.arrays import Floats, rms
from tools.benchmarks.cloud_sets import DATA
from tools.benchmarks.measure import Timing, apart, markdown, timed
from tools.simulate import aerial

Centres = Mapping[str, Mapping[str, Floats]]  # by model and image


def misfit(centres: Centres, transforms: Mapping[str, gpa.Transform]) -> float:
    """The RMS distance of the shared centres from their means, as a share of the spread of all the centres."""
    places: dict[str, list[Floats]] = {}
    for model, transform in transforms.items():
        for image, centre in centres[model].items():
            places.setdefault(image, []).append(transform.apply(centre))
    means = np.array([np.mean(own, axis=0) for own in places.values()])
    apart = [own - mean for own, mean in zip(places.values(), means, strict=True) if len(own) > 1]
    return rms(np.vstack(apart)) / rms(means - means.mean(axis=0))


def _tree(centres: Centres) -> list[tuple[str, str]]:
    """From the first model, along the pairs that share most images."""
    graph = nx.Graph()
    for first in centres:
        shared = ((first, second, len(centres[first].keys() & centres[second].keys())) for second in centres)
        graph.add_weighted_edges_from(each for each in shared if each[1] != first and each[2] > 2)
    return list(nx.bfs_edges(nx.maximum_spanning_tree(graph), next(iter(centres))))


def chained(centres: Centres) -> dict[str, gpa.Transform]:
    transforms = {next(iter(centres)): gpa.Transform.identity()}
    for placed, new in _tree(centres):
        shared = sorted(centres[placed].keys() & centres[new].keys())
        source, target = ([centres[each][name] for name in shared] for each in (new, placed))
        transforms[new] = transforms[placed] @ gpa.fit(source, target).transform
    return transforms


def _centres(folder: Path) -> Centres:
    images = {each.name: read_model(each, []).images for each in sorted(folder.glob("*/"))}
    return {name: dict(zip(own.names, own.centres, strict=True)) for name, own in images.items()}


def _ours(folder: Path, centres: Centres) -> Timing:
    with TemporaryDirectory() as name:
        (job := Path(name) / "job.yaml").write_text(f"reconstructions: '{folder}/*'\n")
        timing, result = timed(lambda: gpa.run(job))
    return replace(timing, value=(len(result.transforms), misfit(centres, result.transforms)))


def _theirs(folder: Path, centres: Centres) -> Timing:
    import pycolmap

    def align() -> dict[str, gpa.Transform]:
        models: dict[str, Any] = {name: pycolmap.Reconstruction(folder / name) for name in centres}
        transforms = {next(iter(centres)): gpa.Transform.identity()}
        for placed, new in _tree(centres):
            limit = 0.05 * rms((own := np.array(list(centres[placed].values()))) - own.mean(axis=0))
            found = pycolmap.align_reconstructions_via_proj_centers(models[new], models[placed], limit)
            if found is not None and placed in transforms:
                transforms[new] = transforms[placed] @ gpa.Transform(np.vstack([found.matrix(), [0, 0, 0, 1]]))
        with TemporaryDirectory() as name:
            for model, transform in transforms.items():
                models[model].transform(pycolmap.Sim3d(transform.matrix[:3]))
                models[model].write_binary(name)
        return transforms

    timing, transforms = timed(align)
    return replace(timing, value=(len(transforms), misfit(centres, transforms)))


def _write_large(folder: Path) -> None:
    aerial.flight((10, 10), 44_500, side=8).write(folder)


def table() -> str:
    rows: list[list[object]] = []
    with TemporaryDirectory() as name:
        apart(_write_large, large := Path(name) / "large")
        for each in (DATA / "reconstructions/palace").glob("*/"):  # pycolmap refuses their tracks as they are
            write_model(Path(name) / "palace" / each.name, read_model(each, []))
        for title, folder in (("`palace`", Path(name) / "palace"), ("100 models of 50,000 points", large)):
            centres = apart(_centres, folder)
            for program, case in (("pycolmap", _theirs), ("gpa", _ours)):
                found = apart(case, folder, centres)
                figures = (
                    f"{found.value[0]} of {len(centres)}",
                    found.seconds,
                    found.memory,
                    f"{1e6 * found.value[1]:,.0f} ppm",
                )
                rows.append([title * (program != "gpa"), program, *figures])
    return markdown("models | program | placed | time | peak memory | misfit", rows)
