"""The record of a run: what went in, and the results that came out."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gpa.adjustment.adjustment import Adjustment
from gpa.formats.clouds.write import Exported
from gpa.formats.files import sha256
from gpa.formats.output_folder import CONFIG, REPORT
from gpa.formats.results import Provenance, write_results
from gpa.geometry.units import METRES, Units
from gpa.job.job import Job
from gpa.job.paths import joined, relative_path
from gpa.photogrammetry.block import ModelBlock
from gpa.photogrammetry.checks import AdjustedBlock
from gpa.report.page import Sources, write_report
from gpa.runtime.executor import Executor
from gpa.targets.sighted import Sighted


@dataclass(frozen=True)
class Record:
    job: Job
    settings: str  # the resolved config
    checksums: dict[Path, str]
    sighted: list[Sighted]
    models: ModelBlock | None


def checksum_inputs(job: Job, executor: Executor, but: Collection[Path] = ()) -> dict[Path, str]:
    """Workers take the clouds. The config and the tables need not be on shared storage. `but` are left empty."""
    clouds = list(dict.fromkeys(cloud.stored.path for cloud in job.clouds.values() if cloud.stored.path not in but))
    digests = dict(zip(clouds, executor.map("Checksums", sha256, [(path,) for path in clouds]), strict=True))
    return {path: "" if path in but else digests.get(path) or sha256(path) for path in job.inputs}


def write_config(job: Job, adjustment: Adjustment, folder: Path) -> str:
    settings = _resolved_config(job, adjustment.reference)
    (folder / CONFIG).write_text(settings, encoding="utf-8")
    return settings


def write_record(
    record: Record, adjustment: Adjustment, exported: list[Exported], block: AdjustedBlock | None, folder: Path
) -> None:
    job, path = record.job, record.job.file.path
    named = {relative_path(file, path.parent): digest for file, digest in record.checksums.items()}
    clouds = {name: cloud.units for name, cloud in job.clouds.items() if cloud.units != METRES}
    units = job.converted_from, Units.named(job.config.units) if job.config.units else None, clouds
    provenance = Provenance(named, job.config.stored_poses, *units, exported, record.sighted, block)
    folder.mkdir(parents=True, exist_ok=True)
    cameras = block.cameras[2] if block else np.zeros((0, 3))
    write_report(
        folder / REPORT,
        adjustment,
        Sources(job.heading, adjustment.outlines, cameras, record.sighted, record.settings, named),
    )
    write_results(folder, adjustment, provenance)


def _resolved_config(job: Job, reference: str | None) -> str:
    """Every default filled in, and paths that hold from the output folder."""

    def rebased(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: rebased(each, name) for name, each in value.items()}
        if isinstance(value, str) and key in ("file", "cloud", "poses", "reconstructions"):
            return relative_path(joined(job.file.path.parent, value), job.folder.path)
        return [rebased(each, key * (key == "reconstructions")) for each in value] if isinstance(value, list) else value

    settings = {key: value for key, value in rebased(job.config.model_dump(exclude_none=True)).items() if value != []}
    settings["output"]["directory"], settings["match_clouds"] = ".", job.matches_clouds
    if reference is not None:
        settings["reference"] = reference
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(settings, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)
