"""The command line. Each command imports its own code, so that --help is quick."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from gpa import __version__
from gpa.errors import GpaError, printable

BAD_INPUT, INCOMPLETE, INTERRUPTED = 2, 3, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Columns = Annotated[str | None, typer.Option(metavar="NAMES", help="The table's columns, as in point,y,x,z,skip.")]
Units = Annotated[str | None, typer.Option(metavar="UNIT", help="The table's unit: m, mm, ft or us-ft.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"gpa {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Register many scans into one frame, and prove how good the result is.

    Exit status: 0 done; 2 bad input, nothing written; 3 results written, but a scan is unregistered or the solver
    did not converge.
    """


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="The job's YAML file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the results go, instead of output.directory.")
    ] = None,
) -> None:
    """Register the scans that a config names."""
    from gpa.pipeline import run_job
    from gpa.report.terminal import print_summary, progress_bars

    with progress_bars() as progress:
        done = run_job(config, out, progress)
    print_summary(done.outcome, done.findings, done.job.folder.path, done.cloud_files)
    if done.outcome.unregistered or not done.outcome.adjustment.solved.converged:
        raise typer.Exit(INCOMPLETE)


def main() -> None:
    # A polite kill cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="gpa")
    except (GpaError, MemoryError) as error:
        message = (
            str(error)
            if isinstance(error, GpaError)
            else "out of memory; use a streamed output format, or fewer threads"
        )
        print(f"gpa: error: {printable(message)}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
