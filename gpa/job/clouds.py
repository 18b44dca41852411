"""The steps that work on a job's clouds: matching them, and exporting them."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.survey import Survey
from gpa.errors import listing
from gpa.findings import Finding
from gpa.formats.clouds.join_e57 import in_parts, join
from gpa.formats.clouds.one_scale import on_one_scale
from gpa.formats.clouds.stream import Export, Placed
from gpa.formats.clouds.write import Exported, export
from gpa.formats.clouds.write_records import is_streamed
from gpa.formats.files import PARTIAL, file_stems
from gpa.formats.output_folder import CLOUDS
from gpa.formats.registry import CLOUD_FORMATS
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import moved
from gpa.geometry.units import METRES
from gpa.job.job import Job
from gpa.pairwise.slips import FAR_BETTER
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.runtime.cache import Cache
from gpa.runtime.executor import Executor

if TYPE_CHECKING:
    from gpa.clouds.scans import Scans

_POINTS_IN_THE_PICTURE = 1_500_000
# For the check of a scan: fewer leave its range image too coarse to see a wall's edge.
_FEWEST_SAMPLES = 25_000
_OFF_ITS_MODEL = 0.1  # of the depth of its images


def prepare_clouds(job: Job, checksums: dict[Path, str], executor: Executor) -> "Scans":
    """A job that neither matches its clouds nor needs them to decide on a pattern reads them only to export them."""
    from gpa.clouds.scans import Scans, Source
    from gpa.clouds.settings import Matching

    settings = Matching.of(job.config.matching.model_dump(exclude_none=True) if job.config.matching else {})
    sources = {name: Source(cloud.points, cloud.key(checksums)) for name, cloud in job.clouds.items()}
    names = job.observed.scans
    return Scans.prepare(names, job.observed.options.models_of(names), sources, settings, executor, job.cache)


def add_cloud_links(survey: Survey, scans: "Scans | None") -> Survey:
    if scans is None:
        return survey
    from gpa.clouds.register import match_clouds

    return match_clouds(survey, scans)


def check_clouds(
    job: Job, adjustment: Adjustment, scans: "Scans | None", exported: list[Exported], executor: Executor
) -> Adjustment:
    """At the delivered poses. Clouds that were not matched are known by the samples that their export took."""
    samples = {name: xyz for each in exported for name, xyz in each.samples.items()}
    samples = {name: xyz for name, xyz in samples.items() if scans or not job.clouds[name].is_sparse}
    if len(samples) < 2:
        return adjustment
    from gpa.clouds.delivery import verify_delivery
    from gpa.clouds.scans import Scans, Source
    from gpa.clouds.settings import Matching

    if scans is None:
        survey = adjustment.block.survey
        sources = {
            name: Source(partial(list, [adjustment.transforms[name].inverse().apply(xyz)]))
            for name, xyz in samples.items()
        }
        scans = Scans.prepare(survey.names.scans, survey.models, sources, Matching(), executor, Cache())
    return verify_delivery(adjustment, scans)


def export_clouds(job: Job, adjustment: Adjustment, folder: Path, executor: Executor) -> list[Exported]:
    output, clouds = job.config.output, job.clouds
    placed = [
        Placed(name, cloud.stored, adjustment.transforms[name] @ cloud.scan_from_stored, cloud.summary, cloud.glance)
        for name in adjustment.scans
        if (cloud := clouds.get(name))
    ]
    if not placed:
        return []
    form, stems = CLOUD_FORMATS[f".{output.format}"], file_stems(adjustment.scans)
    if output.merge or form.holds_scans:
        files = {"merged" if output.merge else "scans": placed}
    else:
        files = {_not_copc(stems[each.name], stems.values()): [each] for each in placed}
    how = (
        output.merge,
        output.voxel,
        adjustment.block.survey.frame.delivery,
        sample_size(job, len(placed)),
    )
    clouds_folder = (folder / CLOUDS).resolve()
    offset = None if output.offset is None else (output.offset[0], output.offset[1], output.offset[2])
    exports = [
        Export(tuple(scans), clouds_folder / f"{stem}.{output.format}", *how, offset=offset)
        for stem, scans in files.items()
    ]
    exports = on_one_scale(exports, partial(executor.map, "Reading clouds", reads=True))
    parts = in_parts(exports[0]) if form.holds_scans else []
    heavy = (form.writes_whole and not all(map(is_streamed, exports))) or any(
        CLOUD_FORMATS[each.scan.path.suffix.lower()].reads_whole for each in placed if not clouds[each.name].is_sparse
    )
    exported = executor.map("Exporting clouds", export, [(each,) for each in parts or exports], heavy=heavy, reads=True)
    if parts:
        exported = executor.map("Joining clouds", join, [(exports[0].path, parts, exported)])
    for leftover in (folder / CLOUDS).glob(f"{PARTIAL}*"):  # the parts, and those of a worker that died while writing
        leftover.unlink()
    return exported


def sample_size(job: Job, scans: int) -> int:
    return max(_POINTS_IN_THE_PICTURE // scans + 1, _FEWEST_SAMPLES * (not job.matches_clouds))


def _not_copc(stem: str, taken: Collection[str]) -> str:
    """Programs take a name that ends in .copc.laz for a promise of that layout."""
    if not stem.lower().endswith(".copc"):
        return stem
    return stem[:-5] if stem[:-5].casefold() not in map(str.casefold, taken) else f"{stem[:-5]}_copc"


def check_files(job: Job, adjustment: Adjustment, exported: list[Exported]) -> Adjustment:
    """The adjustment, with what reading and writing its files has shown."""
    notes = list(adjustment.file_notes)
    if exported and (bare := [name for name in adjustment.scans if name not in job.clouds]):
        notes.append(f"no cloud is named for the scans {listing(bare)}, so none is exported for them")
    notes += [note for each in exported for note in each.notes]
    samples = {name: xyz for each in exported for name, xyz in each.samples.items()}
    doubts = tuple(_ties_off_their_clouds(job, adjustment, samples))
    return replace(adjustment, outlines=samples, file_doubts=doubts, file_notes=tuple(_grouped(notes, job.inputs)))


def _ties_off_their_clouds(job: Job, adjustment: Adjustment, samples: dict[str, Floats]) -> Iterator[Finding]:
    """Ties in another frame or unit than their cloud give a perfect adjustment and a wrong cloud."""
    astray, remedy = list[str](), "check that both have one unit and one frame (stored_poses)"
    for scan, name in enumerate(adjustment.scans):
        if name in job.models:
            astray += [name] * (
                name in samples
                and not job.clouds[name].is_sparse
                and _is_off_its_model(job.models[name], adjustment.matrices[scan], samples[name])
            )
        elif len(samples.get(name, ())) > 1 and len(ties := adjustment.block.ties_of(scan)) > 1:
            of_ties, of_cloud = job.tie_units.get(name, job.clouds[name].units), job.clouds[name].units
            ties, alike = (moved(adjustment.matrices[scan], ties * by) for by in (1.0, of_cloud.sizes / of_ties.sizes))
            if of_ties != of_cloud and FAR_BETTER * _distance(alike, samples[name]) < _distance(ties, samples[name]):
                read = f"they were read in {of_ties} and the cloud in {of_cloud}, but they fit if both have one unit"
                astray, remedy = (
                    [*astray, name],
                    f"{read}: state it, as in units: {max(of_ties, of_cloud, key=METRES.__ne__).name}",
                )
                continue
            low, high = samples[name].min(axis=0), samples[name].max(axis=0)
            outside, size = np.median(lengths(ties - np.clip(ties, low, high))), lengths(high - low)
            if outside > size or size > 300 * lengths(np.ptp(ties, axis=0)):
                astray.append(name)
    if astray:
        fault = f"the ties of {listing(astray)} do not lie on the scan's cloud"
        yield Finding("ties-off-cloud", fault, remedy, astray)


def _is_off_its_model(model: Reconstruction, matrix: Floats, samples: Floats) -> bool:
    """A dense cloud must be in its model's own frame. It may show only a part of the model."""
    xyz, depth = (
        moved(matrix, model.points.xyz[:: len(model.points.ids) // 20_000 + 1]),
        model.depth * float(lengths(matrix[:3, 0])),
    )
    return bool(len(xyz)) and min(_distance(samples, xyz), _distance(xyz, samples)) > _OFF_ITS_MODEL * depth


def _distance(ties: Floats, samples: Floats) -> float:
    from scipy.spatial import cKDTree

    return float(np.median(cKDTree(samples, balanced_tree=False).query(ties)[0]))


def _grouped(notes: list[str], inputs: tuple[Path, ...]) -> list[str]:
    """One line for a remark that many files share."""
    namesakes = Counter(path.name for path in set(inputs))
    names = {str(path): namesakes[path.name] for path in inputs}
    files: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        place, _, remark = note.partition(": ")
        if place in names:
            files.setdefault(remark, []).append(
                Path(place).name if names[place] == 1 else "/".join(Path(place).parts[-2:])
            )
        else:
            files[note] = []
    return [f"{listing(places, 3)}: {remark}" if places else remark for remark, places in files.items()]
