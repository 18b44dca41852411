"""The command line. Only the command that is called is imported, so that --help is quick."""

import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from gpa import __version__
from gpa.errors import GpaError, printable

BAD_INPUT, INCOMPLETE, INTERRUPTED = 2, 3, 130
# Each is the function of its name in the module of its name.
_COMMANDS = {
    "run": "Register the scans that a config names.",
    "init": "Write a commented config for the files in a folder.",
    "view": "Show a result in Open3D.",
    "apply": "Move a cloud or a table with a saved transform.",
    "info": "Count a file's points; show its box, scans, fields and CRS.",
    "targets": "Find the spheres and checkerboards in a cloud.",
    "fit": "Fit the transform between two tables of points.",
    "orient": "Find a theodolite's orientation and the deflection of the vertical.",
}


def _version(wanted: bool) -> None:
    if wanted:
        print(f"gpa {__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Register many scans into one frame, and prove how good the result is.

    Exit status: 0 done; 2 bad input, nothing written; 3 results written, but a scan is unregistered or the solver
    did not converge.
    """


def _app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_overview)
    for name, summary in _COMMANDS.items():
        command = getattr(import_module(f"gpa.cli.{name}"), name) if name in sys.argv[1:3] else lambda: None
        app.command(name, help=summary)(command)
    return app


def main() -> None:
    # A polite kill cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _app()(prog_name="gpa")
    except (GpaError, MemoryError) as error:
        no_memory = "out of memory; use a streamed output format, or fewer threads"
        message = str(error) if isinstance(error, GpaError) else no_memory
        print(f"gpa: error: {printable(message)}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
