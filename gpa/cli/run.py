"""gpa run: do a job, and sum it up."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpa.adjustment.adjustment import Adjustment
from gpa.adjustment.observations.measurements import Measurements
from gpa.cli import INCOMPLETE
from gpa.cli.terminal import Terminal, progress_bars
from gpa.errors import counted
from gpa.formats.output_folder import CLOUDS, MERGED_MODEL, MODELS
from gpa.job.load import load_job
from gpa.pipeline import run_job
from gpa.report import tables
from gpa.report.words import (
    coordinates_in_words,
    datum_in_words,
    global_test_in_words,
    sigma0_in_words,
    weaker_check_in_words,
)

_MOST_SCANS, _MOST_ROWS, _WORST_RESIDUALS = 30, 10, 5
_OF_SCANS = "Scan", "Sightings", "Rejected", "RMS (mm)", "Worst (mm)", "Cloud links", "Gap (mm)", "σ position (mm)"
_OF_RESIDUALS = "Scan", "Point", *(f"v{axis} (mm)" for axis in "xyzENU"), "Length (mm)", "Tilt (″)", "Statistic"
_OF_MEASUREMENTS = "Scan", "Point", "To", "Length (mm)", "Off the others (mm)", "Statistic", "Status"
_OF_CONTROL = "Point", "Kind", *(f"d{axis} (mm)" for axis in "xyzENU"), "Length (mm)", "Statistic", "Status"
_OF_MODELS = "Model", "Images", "Shared", "Tie points", "Marked", "Rejected", "Level", "Scale", "σ scale (ppm)"
_OF_LINKS = "Scan", "Other scan", "Overlap (%)", "Gap (mm)", "Seen through (%)", "Hold (%)", "Status"
_VERDICTS = {
    "pass": ("Pass: no test found a fault", "bold green"),
    "look": ("Look at this", "bold yellow"),
    "fail": ("Fail: the tolerance is not met", "bold red"),
}


def run(
    config: Annotated[Path, Argument(help="The job's YAML file.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where the results go, instead of output.directory.")
    ] = None,
) -> None:
    with progress_bars() as progress:
        progress("Reading", 0, None)
        job = load_job(config, out)
        adjustment = run_job(job, progress)
    _print_summary(adjustment, job.folder.path)
    if adjustment.unregistered or not adjustment.converged:
        raise Exit(INCOMPLETE)


def _print_summary(adjustment: Adjustment, folder: Path) -> None:
    terminal = Terminal()
    total = len(adjustment.scans) + len(adjustment.unregistered)
    registered = f"Registered {len(adjustment.scans):,} of {counted(total, 'scan')} ({adjustment.options.model.name})"
    terminal.line(f"{registered}; datum: {datum_in_words(adjustment)}", "bold")
    fit = f"σ0 {sigma0_in_words(adjustment)}, redundancy {adjustment.redundancy:,}"
    terminal.line(f"{fit}; {global_test_in_words(adjustment)}")
    state = "Converged" if adjustment.converged else "Not converged"
    steps = f"{counted(adjustment.iterations, 'iteration')} ({adjustment.solver})"
    terminal.line(f"{state} after {steps}.")
    for sentence in coordinates_in_words(adjustment):
        terminal.line(sentence)

    for control in tables.control(adjustment, _MOST_ROWS):
        terminal.table(control.only(*_OF_CONTROL), "Control, worst first")
    terminal.table(tables.check_points(adjustment, _MOST_ROWS))
    scans = tables.scans(adjustment, _MOST_SCANS).only(*_OF_SCANS)
    terminal.table(scans, "Scans, worst first" if scans.total > len(scans.rows) else None)
    terminal.table(tables.models(adjustment, _MOST_SCANS).only(*_OF_MODELS))
    for worst in tables.by_kind(adjustment, _WORST_RESIDUALS, of_scans=True):
        terminal.table(worst.only(*_OF_RESIDUALS), "Worst residuals" + f" of {worst.key}" * (worst.key != "sightings"))
    for kind, rows in enumerate(adjustment.block.observations):
        if isinstance(rows, Measurements):
            terminal.table(tables.observations(adjustment, kind, _MOST_ROWS).only(*_OF_MEASUREMENTS))
    links = tables.cloud_links(adjustment, _WORST_RESIDUALS).only(*_OF_LINKS)
    terminal.table(links, "Cloud links, worst first")
    terminal.table(tables.rejections(adjustment, _MOST_ROWS))
    left_out = [f"{name}: {reason}" for name, reason in adjustment.unregistered.items()]
    more = [f"and {len(left_out) - _MOST_SCANS:,} more, listed in result.json"] * (len(left_out) > _MOST_SCANS)
    terminal.items("Scans left out", left_out[:_MOST_SCANS] + more, "bold red")
    terminal.table(tables.groups_apart(adjustment, _MOST_ROWS))
    terminal.items("Notes", filter(None, [*adjustment.notes, weaker_check_in_words(adjustment)]))
    terminal.table(tables.tolerance(adjustment))
    terminal.line()
    terminal.line(*_VERDICTS[adjustment.verdict])
    for finding in adjustment.findings:
        terminal.line(f"  - {finding} [{finding.code}]")
        for sign in finding.related:
            terminal.line(f"      with it: {sign}", "dim")
    terminal.line()
    clouds = list((folder / CLOUDS).glob("*"))
    written = f", clouds/ ({counted(len(clouds), 'file')})" if clouds else ""
    written += f", {MODELS}/, {MERGED_MODEL}/" * bool(adjustment.models)
    terminal.line(f"Report   {folder / 'report.html'}", whole=True)
    terminal.line(f"Results  {folder}", whole=True)
    terminal.line(f"         result.json, points.csv, residuals.csv, transforms/{written}")
