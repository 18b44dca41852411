"""The run, as its steps. Each takes values and returns one."""

from dataclasses import replace
from pathlib import Path

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.apart import adjust_groups_apart
from gpa.formats.output_folder import folders_apart
from gpa.job.clouds import add_cloud_links, check_clouds, check_files, export_clouds, prepare_clouds
from gpa.job.job import Job
from gpa.job.record import checksum_inputs, write_config, write_record
from gpa.runtime.progress import Progress


def run_job(job: Job, progress: Progress) -> Adjustment:
    with job.executor(progress) as executor, job.folder.building() as folder:
        checksums = checksum_inputs(job, executor)
        with job.file.locating(job.inputs, job.control_path):
            scans = prepare_clouds(job, checksums, executor)
            survey = add_cloud_links(job.survey, scans)
            adjustment = adjust_groups_apart(survey, adjust_survey(survey, progress))
        settings = write_config(job, adjustment, folder)

        def deliver(job: Job, adjustment: Adjustment, folder: Path) -> Adjustment:
            exported = export_clouds(job, adjustment, folder, executor)
            adjustment = check_files(job, adjustment, exported)
            adjustment = check_clouds(adjustment, scans, exported, executor)
            progress("Statistics and report", 0, None)
            write_record(job, adjustment, settings, checksums, exported, folder)
            return adjustment

        apart = [deliver(job.in_no_datum, group, folder / name) for name, group in folders_apart(adjustment).items()]
        return deliver(job, replace(adjustment, apart=tuple(apart)), folder)
