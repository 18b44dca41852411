"""The command line. Each command imports its own code, so that --help is quick."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpa import __version__
from gpa.errors import GpaError, printable

if TYPE_CHECKING:
    from gpa.formats.tables.layout import TableSpec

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
    from gpa.cli.terminal import print_summary, progress_bars
    from gpa.pipeline import run_job

    with progress_bars() as progress:
        done = run_job(config, out, progress)
    print_summary(done.outcome, done.findings, done.job.folder.path, done.cloud_files)
    if done.outcome.unregistered or not done.outcome.adjustment.solved.converged:
        raise typer.Exit(INCOMPLETE)


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="The folder that holds the clouds and tables.")]) -> None:
    """Write a commented config for the files in a folder."""
    from gpa.cli.init import write_config

    write_config(folder)


@app.command()
def view(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's output folder.")],
    screenshot: Annotated[Path | None, typer.Option(metavar="PNG", help="Save a picture and close the window.")] = None,
    budget: Annotated[int, typer.Option(min=1, help="The most points to draw.")] = 3_000_000,
    cut: Annotated[bool, typer.Option("--cut", help="Start with the top cut off, to see under a ceiling.")] = False,
) -> None:
    """Show a result in Open3D."""
    from gpa.report import viewer

    viewer.view(folder, screenshot, budget, cut)


@app.command()
def apply(
    transform: Annotated[Path, typer.Argument(help="A 4×4 text file, a result.json, or the JSON of gpa fit.")],
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A cloud or a table of points.")],
    output: Annotated[Path, typer.Argument(help="The file to write; its suffix is its format.")],
    scan: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose transform to use. Default: the input's name.")
    ] = None,
    inverse: Annotated[bool, typer.Option("--inverse", help="Apply the inverse.")] = False,
    stored_poses: Annotated[
        str | None,
        typer.Option(metavar="apply|ignore", help="Default: as the transform's run took them, or else apply."),
    ] = None,
    crs: Annotated[str | None, typer.Option(help="The CRS to write into LAS, LAZ or E57.")] = None,
    columns: Columns = None,
    units: Units = None,
) -> None:
    """Move a cloud or a table with a saved transform."""
    from gpa.cli.apply import apply_file

    apply_file(
        transform,
        _table(source, columns, units),
        output,
        scan=scan,
        inverse=inverse,
        stored_poses=stored_poses,
        crs=crs,
    )


@app.command()
def info(
    file: Annotated[Path, typer.Argument(help="A cloud or a table of points.")],
    as_json: AsJson = False,
    columns: Columns = None,
    units: Units = None,
) -> None:
    """Count a file's points; show its box, scans, fields and CRS."""
    from gpa.cli.info import show_info

    show_info(_table(file, columns, units), as_json)


@app.command()
def fit(
    source: Annotated[Path, typer.Argument(help="A table of point,x,y,z.")],
    target: Annotated[Path, typer.Argument(help="The same points in the other system.")],
    model: Annotated[str, typer.Option(help="orthogonal, levelled, rigid, similarity or affine.")] = "similarity",
    method: Annotated[
        str | None, typer.Option(help="svd (default) or eigen; for affine: least-squares (default), abc, pz or spaeth.")
    ] = None,
    start: Annotated[
        str, typer.Option(help="For pz: unit, albertz-kreiling, abc-first-pass or abc.")
    ] = "abc-first-pass",
    scale_axes: Annotated[
        str, typer.Option(metavar="target|source", help="Whose axes the three scales lie along.")
    ] = "target",
    blunders: Annotated[
        str, typer.Option(metavar="keep|reject", help="Only flag blunders, or fit without them.")
    ] = "keep",
    as_json: AsJson = False,
    source_columns: Columns = None,
    target_columns: Columns = None,
    source_units: Units = None,
    target_units: Units = None,
) -> None:
    """Fit the transform between two tables of points."""
    from gpa.cli.fit import fit_files

    tables = (
        _table(source, source_columns, source_units, "--source-columns"),
        _table(target, target_columns, target_units, "--target-columns"),
    )
    options = {"model": model, "method": method, "start": start, "scale_axes": scale_axes, "blunders": blunders}
    if not fit_files(*tables, options, as_json):
        raise typer.Exit(INCOMPLETE)


@app.command()
def orient(
    stations: Annotated[Path, typer.Argument(help="Geocentric point,x,y,z of the station and its targets.")],
    directions: Annotated[
        Path, typer.Argument(help="point,horizontal,vertical and optionally sigma_horizontal,sigma_vertical.")
    ],
    station: Annotated[str, typer.Option(metavar="NAME", help="Where the instrument stands.")],
    angles: Annotated[str, typer.Option(metavar="gon|deg", help="The unit of the readings.")],
    zenith: Annotated[bool, typer.Option("--zenith", help="The vertical readings are zenith angles.")] = False,
    clockwise: Annotated[
        bool, typer.Option("--clockwise", help="The horizontal readings run clockwise, as on most instruments.")
    ] = False,
    weighting: Annotated[str, typer.Option(metavar="distance|sigma", help="How the sights are weighted.")] = "distance",
    ellipsoid: Annotated[str, typer.Option(help="A PROJ ellipsoid, such as GRS80 or bessel.")] = "WGS84",
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A target to leave out; may be repeated.")
    ] = None,
    as_json: AsJson = False,
    stations_columns: Columns = None,
    directions_columns: Columns = None,
) -> None:
    """Find a theodolite's orientation and the deflection of the vertical."""
    from gpa.cli.orient import orient_files

    tables = (
        _table(stations, stations_columns, None, "--stations-columns"),
        _table(directions, directions_columns, None, "--directions-columns"),
    )
    options = {
        "angles": angles,
        "zenith": zenith,
        "clockwise": clockwise,
        "weighting": weighting,
        "ellipsoid": ellipsoid,
    }
    orient_files(*tables, station, exclude or [], options, as_json)


def _table(path: Path, columns: str | None, units: str | None, flag: str = "--columns") -> "TableSpec":
    from gpa.formats.tables.headings import length_unit
    from gpa.formats.tables.layout import TableSpec

    names = None if columns is None else tuple(name.strip() for name in columns.strip("[]").split(","))
    return TableSpec(path, names, None if units is None else length_unit(units), columns_flag=flag)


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
