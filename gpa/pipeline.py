"""The run, as its steps. Each takes values and returns one."""

from gpa.adjustment.adjust import adjust_survey
from gpa.adjustment.adjustment import Adjustment
from gpa.job.clouds import add_cloud_links, check_files, export_clouds
from gpa.job.job import Job
from gpa.job.record import checksum_inputs, write_record
from gpa.runtime.progress import Progress


def run_job(job: Job, progress: Progress) -> Adjustment:
    with job.executor(progress) as executor, job.folder.building() as folder:
        checksums = checksum_inputs(job, executor)
        with job.file.locating(job.inputs, job.control_path):
            survey = add_cloud_links(job, checksums, executor)
            adjustment = adjust_survey(survey, progress)
        exported = export_clouds(job, adjustment, folder, executor)
        adjustment = check_files(job, adjustment, exported)
        progress("Statistics and report", 0, None)
        write_record(job, adjustment, checksums, exported, folder)
    return adjustment
