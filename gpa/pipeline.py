"""The run, as its steps. Each takes values and returns one."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.apart import adjust_groups_apart
from gpa.formats.output_folder import folders_apart
from gpa.job.clouds import add_cloud_links, check_clouds, check_files, export_clouds, prepare_clouds
from gpa.job.job import Job
from gpa.job.models import write_block
from gpa.job.record import Record, write_config, write_record
from gpa.job.targets import find_in_clouds, name_points
from gpa.photogrammetry.block import with_models
from gpa.photogrammetry.checks import AdjustedBlock
from gpa.runtime.executor import Executor
from gpa.runtime.progress import Progress
from gpa.targets.reused import without_reused_labels
from gpa.targets.sighted import sightings_of

if TYPE_CHECKING:
    from gpa.clouds.scans import Scans


def run_job(job: Job, progress: Progress) -> Adjustment:
    with job.executor(progress) as executor, job.folder.building() as folder:
        with job.file.locating(job.inputs, job.control_path):
            job, found, checksums = find_in_clouds(job, executor)
            prepared = cache(partial(prepare_clouds, job, checksums, executor))
            observed, models = name_points(job, found, prepared, executor), None
            if job.models:
                progress("Tying the models", 0, None)
                observed, models = with_models(observed, job.models, job.marks)
            survey = observed.survey
            scans = prepared() if job.matches_clouds else None
            survey = add_cloud_links(survey, scans)
            adjustment = adjust_groups_apart(survey, without_reused_labels(adjust_survey(survey, progress)))
        record = Record(job, write_config(job, adjustment, folder), checksums, sightings_of(found), models)
        deliver = partial(_deliver, record, scans, executor, progress)
        apart = [deliver(group, folder / name) for name, group in folders_apart(adjustment).items()]
        adjustment = replace(adjustment, apart=tuple(apart), file_notes=(*job.notes, *adjustment.file_notes))
        return deliver(adjustment, folder)


def _deliver(
    record: Record, scans: "Scans | None", executor: Executor, progress: Progress, adjustment: Adjustment, folder: Path
) -> Adjustment:
    exported = export_clouds(record.job, adjustment, folder, executor)
    adjustment = check_files(record.job, adjustment, exported)
    adjustment = check_clouds(record.job, adjustment, scans, exported, executor)
    if block := AdjustedBlock(record.models, adjustment) if record.models else None:
        progress("Writing the models", 0, None)
        notes, doubts = write_block(block, folder)
        adjustment = replace(
            adjustment,
            file_notes=(*adjustment.file_notes, *block.notes, *notes),
            file_doubts=(*adjustment.file_doubts, *block.findings, *doubts),
            models=tuple(block.summaries),
        )
    progress("Statistics and report", 0, None)
    write_record(record, adjustment, exported, block, folder)
    return adjustment
