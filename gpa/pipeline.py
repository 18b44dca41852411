"""The main job, as a short list of steps: load, register, export, write."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.outcome import Outcome
from gpa.adjustment.survey import Survey
from gpa.errors import ControlError, InputError, listing
from gpa.formats.clouds.cloud import Cloud
from gpa.formats.clouds.stream import Placed
from gpa.formats.clouds.write import Export, export
from gpa.formats.files import PARTIAL, file_stems, sha256
from gpa.formats.output_folder import CACHE, CLOUDS, CONFIG, REPORT
from gpa.formats.results import Provenance, write_results
from gpa.geometry.arrays import Floats, lengths
from gpa.job.load import Job, ScanCloud, load_job
from gpa.report.page import write_report
from gpa.report.verdict import findings
from gpa.result import Result
from gpa.runtime.cache import Cache
from gpa.runtime.cluster import ClusterExecutor
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress, silent

_POINTS_IN_THE_PICTURE = 1_500_000
_STREAMED = (".las", ".laz", ".e57", ".xyz", ".txt", ".csv")


@dataclass(frozen=True)
class Run:
    job: Job
    outcome: Outcome
    findings: list[str]
    cloud_files: list[str]


def run(
    config: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, progress: Progress = silent
) -> Result:
    """Do the job that a config describes, and write its results to `out` or to the config's `output.directory`."""
    if not isinstance(config, str | os.PathLike):
        raise InputError("give the path of a YAML config; for data in memory, use gpa.adjust or gpa.register")
    done = run_job(Path(config), None if out is None else Path(out), progress)
    return Result(done.outcome, {name: partial(_whole, cloud) for name, cloud in done.job.clouds.items()})


def _whole(cloud: ScanCloud) -> Cloud:
    return cloud.stored.whole().moved(cloud.scan_from_stored)


def run_job(config: Path, out: Path | None, progress: Progress) -> Run:
    progress("Reading", 0, None)
    job = load_job(config, out)
    job.notes += job.folder.check(job.inputs)
    with ExitStack() as stack:
        try:
            executor = stack.enter_context(_executor(job, progress))
        except InputError as error:
            raise job.locate(error) from None
        checksums = _checksums(job, executor)
        folder = stack.enter_context(job.folder.building())
        outcome = _register(job, checksums, executor)
        stems = file_stems(outcome.scans)
        clouds, samples = _export(job, outcome, stems, folder, executor)
        outcome.doubts.extend(_ties_off_their_clouds(outcome, samples))
        outcome.notes += _grouped(job.notes, job.inputs)
        progress("Statistics and report", 0, None)
        found = findings(outcome)
        settings = _resolved_config(job, outcome)
        named = {_relative(path, config.parent): digest for path, digest in checksums.items()}
        provenance = Provenance(
            config.stem, settings, named, job.file.config.stored_poses, stems, clouds, job.converted_from
        )
        (folder / CONFIG).write_text(settings, encoding="utf-8")
        write_report(folder / REPORT, outcome, found, provenance, samples)
        write_results(folder, outcome, found, provenance)
    return Run(job, outcome, found, sorted({entry["file"] for entry in clouds.values()}))


def _executor(job: Job, progress: Progress) -> Executor:
    config = job.file.config
    if config.cluster is None:
        return Executor(config.threads, progress)
    return ClusterExecutor(config.cluster.address, config.cluster.timeout, progress)


def _checksums(job: Job, executor: Executor) -> dict[Path, str]:
    """Workers take the clouds. The config and the tables need not be on shared storage."""
    clouds = list(dict.fromkeys(cloud.stored.path for cloud in job.clouds.values()))
    digests = dict(zip(clouds, executor.map("Checksums", sha256, [(path,) for path in clouds]), strict=True))
    return {path: digests.get(path) or sha256(path) for path in job.inputs}


def _relative(path: Path, base: Path) -> str:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, base.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def _points(cloud: ScanCloud) -> Iterator[Floats]:
    return (cloud.scan_from_stored.apply(chunk.xyz) for chunk in cloud.stored.chunks())


def _register(job: Job, checksums: dict[Path, str], executor: Executor) -> Outcome:
    config = job.file.config
    try:
        survey = Survey(job.ties, job.control, job.options, list(job.clouds))
        if job.matches_clouds:
            from gpa.clouds.register import Source, match_clouds
            from gpa.clouds.settings import Matching

            sources = {
                name: Source(
                    partial(_points, cloud),
                    f"{checksums[cloud.stored.path]} {cloud.stored.path.suffix} "
                    f"{cloud.stored.index} {cloud.scan_from_stored}",
                )
                for name, cloud in job.clouds.items()
            }
            settings = Matching.of(config.matching.model_dump(exclude_none=True) if config.matching else {})
            cache = Cache((job.folder.path / CACHE).resolve() if config.cache else None)
            survey.clouds = match_clouds(survey, sources, settings, executor, cache)
        return Outcome(adjust_survey(survey, executor.progress))
    except ControlError as error:
        raise ControlError(f"{job.control_path}: {error}") from None
    except InputError as error:
        raise (error if str(error).startswith(tuple(map(str, job.inputs))) else job.locate(error)) from None


def _export(
    job: Job, outcome: Outcome, stems: dict[str, str], folder: Path, executor: Executor
) -> tuple[dict[str, dict[str, Any]], dict[str, Floats]]:
    """Returns where each scan's cloud went, and a sample of it."""
    output = job.file.config.output
    placed = [
        Placed(name, job.clouds[name].stored, transform @ job.clouds[name].scan_from_stored)
        for name, transform in outcome.transforms.items()
        if name in job.clouds
    ]
    if not placed:
        return {}, {}
    if bare := [name for name in outcome.scans if name not in job.clouds]:
        job.notes.append(f"no cloud is named for the scans {listing(bare)}, so none is exported for them")
    if output.merge or output.format == "e57":
        files = {"merged" if output.merge else "scans": placed}
    else:
        files = {stems[each.name]: [each] for each in placed}
    sample_size = _POINTS_IN_THE_PICTURE // len(placed) + 1
    exports = [
        Export(
            tuple(scans),
            (folder / CLOUDS / f"{stem}.{output.format}").resolve(),
            output.merge,
            output.voxel,
            job.crs,
            sample_size,
        )
        for stem, scans in files.items()
    ]
    streamed = f".{output.format}" in _STREAMED and all(each.scan.path.suffix.lower() != ".pcd" for each in placed)
    results = executor.map("Exporting clouds", export, [(each,) for each in exports], heavy=not streamed)
    for leftover in (folder / CLOUDS).glob(f"{PARTIAL}*"):  # of a worker that died while writing
        leftover.unlink()
    job.notes += [note for result in results for note in result.notes]
    places = {
        scan.name: {"file": f"{CLOUDS}/{each.path.name}", "index": index, "field": result.scan_field}
        for each, result in zip(exports, results, strict=True)
        for index, scan in enumerate(each.scans)
    }
    return places, {name: sample for result in results for name, sample in result.samples.items()}


def _ties_off_their_clouds(outcome: Outcome, samples: dict[str, Floats]) -> list[str]:
    """Ties in another frame or unit than their cloud give a perfect adjustment and a wrong cloud."""
    problem, astray = outcome.block.problem, []
    for scan, name in enumerate(outcome.scans):
        ties = outcome.state.sighted[problem.by_scan.rows_of(scan)] + outcome.block.origin
        if name in samples and len(ties) > 1 and len(samples[name]) > 1:
            low, high = samples[name].min(axis=0), samples[name].max(axis=0)
            outside = np.median(lengths(ties - np.clip(ties, low, high)))
            size = lengths(high - low)
            if outside > size or size > 300 * lengths(np.ptp(ties, axis=0)):
                astray.append(name)
    if not astray:
        return []
    return [
        f"the ties of {listing(astray)} do not lie on the scan's cloud; "
        "check that both have one unit and one frame (stored_poses)"
    ]


def _grouped(notes: list[str], inputs: list[Path]) -> list[str]:
    """One line for a remark that many files share."""
    names = {str(path) for path in inputs}
    files: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        place, _, remark = note.partition(": ")
        if place in names:
            files.setdefault(remark, []).append(Path(place).name)
        else:
            files[note] = []
    return [f"{listing(places, 3)}: {remark}" if places else remark for remark, places in files.items()]


def _resolved_config(job: Job, outcome: Outcome) -> str:
    """Every default filled in, and paths that hold from the output folder."""
    settings = job.file.config.model_dump(exclude_none=True)

    def rebase(entry: dict[str, Any], key: str) -> None:
        if isinstance(entry.get(key), str):
            entry[key] = _relative(job.base_of(entry[key]), job.folder.path)

    scans = settings["scans"]
    for table in [*settings["ties"], settings.get("control", {}), *(scan.get("ties", {}) for scan in scans)]:
        rebase(table, "file")
    for scan in scans:
        rebase(scan, "cloud")
    rebase(settings, "poses")
    settings["output"]["directory"] = "."
    settings["match_clouds"] = job.matches_clouds
    if outcome.reference is not None:
        settings["reference"] = outcome.reference
    settings = {key: value for key, value in settings.items() if value != []}
    return yaml.dump(
        settings,
        Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
