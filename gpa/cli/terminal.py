"""What the commands print. Names are the user's text, so nothing here is read as markup."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from gpa.adjustment.outcome import Outcome
from gpa.errors import counted, printable
from gpa.report import tables
from gpa.report.words import datum_in_words, global_test_in_words, sigma0_in_words
from gpa.runtime.progress import Progress, silent

_MOST_SCANS, _MOST_ROWS, _WORST_RESIDUALS = 30, 10, 5
_PIPED_WIDTH = 160


class Terminal:
    def __init__(self) -> None:
        self._console = Console(highlight=False, width=None if sys.stdout.isatty() else _PIPED_WIDTH)

    def line(self, text: str = "", style: str = "") -> None:
        self._console.print(Text(printable(text), style), soft_wrap=True)

    def items(self, title: str, texts: Iterable[str], style: str = "bold") -> None:
        if texts := list(texts):
            self.line()
            self.line(title, style)
            for text in texts:
                self.line(f"  - {text}")

    def table(self, table: tables.Table, title: str | None = None) -> None:
        if not table.rows:
            return
        self.line()
        more = f" ({len(table.rows)} of {table.total:,})" if table.total > len(table.rows) else ""
        self.line((title or table.title) + more, "bold")
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, header_style="")
        for heading, numeric in zip(table.headings, table.numeric, strict=True):
            grid.add_column(Text(heading), justify="right" if numeric else "left", overflow="fold")
        for row in table.rows:
            grid.add_row(*(Text(printable(cell)) for cell in row))
        with self._console.capture() as captured:
            self._console.print(grid)
        self._console.file.write(re.sub(r" +\n", "\n", captured.get()))
        if table.note:
            self.line(f" {table.note}")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar for the step under way, on a terminal only."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress as parts

    columns = (
        parts.SpinnerColumn(),
        parts.TextColumn("{task.description}"),
        parts.BarColumn(),
        parts.MofNCompleteColumn(),
        parts.TimeElapsedColumn(),
    )
    with parts.Progress(*columns, console=Console(stderr=True), transient=True) as bars:

        def show(step: str, done: int, total: int | None) -> None:
            if not bars.tasks or bars.tasks[0].description != step:
                for task in bars.task_ids:
                    bars.remove_task(task)
                bars.add_task(step, total=total)
            bars.update(bars.task_ids[0], completed=done)

        yield show


def print_summary(outcome: Outcome, findings: list[str], folder: Path, clouds: list[str]) -> None:
    terminal, solved = Terminal(), outcome.adjustment.solved
    total = len(outcome.scans) + len(outcome.unregistered)
    terminal.line(
        f"Registered {len(outcome.scans):,} of {counted(total, 'scan')} ({outcome.options.model.name}); "
        f"datum: {datum_in_words(outcome)}",
        "bold",
    )
    terminal.line(f"σ0 {sigma0_in_words(outcome)}, redundancy {outcome.redundancy:,}; {global_test_in_words(outcome)}")
    state = "Converged" if solved.converged else "Not converged"
    terminal.line(
        f"{state} after {counted(solved.iterations, 'iteration')} "
        f"({outcome.options.solver}). Coordinates are taken to be metres."
    )

    scans = tables.scans(outcome, _MOST_SCANS).only(
        "Scan", "Sightings", "Rejected", "RMS (mm)", "Worst (mm)", "Cloud links", "Gap (mm)", "σ position (mm)"
    )
    terminal.table(scans, "Scans, worst first" if scans.total > len(scans.rows) else None)
    worst = tables.sightings(outcome, _WORST_RESIDUALS).only(
        "Scan", "Point", "vx (mm)", "vy (mm)", "vz (mm)", "Length (mm)", "Statistic"
    )
    terminal.table(worst, "Worst residuals")
    links = tables.cloud_links(outcome, _WORST_RESIDUALS).only(
        "Scan", "Other scan", "Overlap (%)", "Gap (mm)", "Hold (%)", "Status"
    )
    terminal.table(links, "Cloud links, worst first")
    terminal.table(tables.check_points(outcome, _MOST_ROWS))
    terminal.table(tables.rejections(outcome, _MOST_ROWS))
    left_out = [f"{name}: {reason}" for name, reason in outcome.unregistered.items()]
    more = [f"and {len(left_out) - _MOST_SCANS:,} more, listed in result.json"] * (len(left_out) > _MOST_SCANS)
    terminal.items("Scans left out", left_out[:_MOST_SCANS] + more, "bold red")
    terminal.items("Notes", outcome.notes)
    if findings:
        terminal.items("Look at this", findings, "bold yellow")
    else:
        terminal.line()
        terminal.line("Pass: no test found a fault", "bold green")
    terminal.line()
    written = f", clouds/ ({counted(len(clouds), 'file')})" if clouds else ""
    terminal.line(f"Report   {folder / 'report.html'}")
    terminal.line(f"Results  {folder}: result.json, points.csv, residuals.csv, transforms/{written}")
