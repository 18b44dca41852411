"""gpa apply: move a cloud or a table with a saved transform."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gpa.cli.arguments import ColumnsFlag, UnitsFlag, table_spec
from gpa.cli.terminal import Terminal
from gpa.errors import InputError, choice, composed, counted, listing
from gpa.formats.clouds.cloud import Cloud, StoredScan, scan_names
from gpa.formats.clouds.crs import require_cartesian, stored_crs
from gpa.formats.clouds.one_scale import on_one_scale
from gpa.formats.clouds.stream import Export, Placed
from gpa.formats.clouds.write import export
from gpa.formats.columns import unit_column
from gpa.formats.files import written_whole
from gpa.formats.output_folder import CLOUDS, RESULT
from gpa.formats.registry import open_scans, output_format
from gpa.formats.saved import Saved, read_saved
from gpa.formats.sniff import is_table
from gpa.formats.tables.ambiguity import doubts_about_units
from gpa.formats.tables.headings import COVARIANCES
from gpa.formats.tables.layout import Assumed, TableSpec
from gpa.formats.tables.read import read_table
from gpa.formats.tables.write import write_csv
from gpa.geometry.arrays import Floats, sandwich, transposed
from gpa.geometry.crs import Crs
from gpa.geometry.delivery import Delivery
from gpa.geometry.frame import Placing
from gpa.geometry.grids import MapGrid
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES, Units


@dataclass(frozen=True)
class Move:
    """A saved transform, and what the flags ask of it."""

    saved: Saved
    wanted: str | None  # the scan that the user named
    inverse: bool
    output: Placing  # its CRS and its unit
    has_output_units: bool
    offset: tuple[float, float, float] | None

    def scan_for(self, name: str) -> str:
        known = self.saved.transforms
        chosen = self.wanted or (next(iter(known)) if len(known) == 1 else name)
        if chosen not in known:
            raise InputError(
                f"{self.saved.path}: no transform for {chosen!r}; choose one of {listing(known)} with --scan"
            )
        return chosen

    def transform_for(self, name: str) -> Transform:
        transform = self.saved.transforms[self.scan_for(name)]
        return transform.inverse() if self.inverse else transform

    def own_scan(self, present: Collection[str], path: Path, notes: list[str]) -> str | None:
        """The one scan of several in a file that a run's transform belongs to, if it is that of one scan."""
        if self.saved.run_folder is None or len(present) < 2 or not (self.wanted or len(self.saved.transforms) == 1):
            return None
        name = self.wanted or next(iter(self.saved.transforms))
        if name not in present:
            raise InputError(
                f"{path}: holds the scans {listing(present)}, and the transform is that of {name!r}; "
                "give the run's result.json"
            )
        notes.append(f"only the scan {name} is written, since the transform is its own")
        return name

    def assuming(self, units: Units, notes: list[str]) -> "Move":
        if self.saved.delivery is None and units != METRES:
            notes.append(f"the transform states no unit, so it is taken to be in {units}; see --transform-units")
        return replace(self, saved=self.saved.assuming(units))

    @property
    def world(self) -> Delivery:
        """What the transform leads to."""
        return self.saved.delivery or Delivery()

    def delivery(self, scan_units: Units) -> Delivery:
        """What is written. The inverse leads back to a scan's own unit."""
        delivery, crs = Delivery(units=scan_units) if self.inverse else self.world, self.output.output_crs
        if crs is None and not self.has_output_units:
            return delivery
        if crs is None and delivery.crs is not None and self.output.output_units != delivery.units:
            fault = f"{self.output.output_units} contradicts {delivery.crs.name}, which is in {delivery.units}"
            raise InputError(f"--output-units: {fault}; give a CRS in that unit with --crs")
        delivery = delivery if crs is None else _in_crs(delivery, crs, "--crs")
        return replace(delivery, units=self.output.output_units, crs=crs or delivery.crs)


def _in_crs(delivery: Delivery, crs: Crs, place: object) -> Delivery:
    """Only a run that was adjusted in a CRS knows the way to another."""
    if not isinstance(grid := delivery.grid, MapGrid):
        if delivery.crs is not None and not delivery.crs.is_the_same_as(crs):
            fault = f"the transform leads to {delivery.crs.name}, not to {crs.name}"
            raise InputError(f"{place}: {fault}; to change between them, run the job with the key crs")
        return delivery
    if grid.crs.differs_in_datum_from(crs):
        raise InputError(f"{place}: {crs.name} has another datum than {grid.crs.name}, and gpa changes no datum")
    return replace(delivery, grid=grid.in_crs(crs, grid.geoid_height))


def apply(
    transform: Annotated[Path, Argument(help="A 4×4 text file, a result.json, or the JSON of gpa fit.")],
    source: Annotated[Path, Argument(metavar="INPUT", help="A cloud or a table of points.")],
    output: Annotated[Path, Argument(help="The file to write; its suffix is its format.")],
    scan: Annotated[
        str | None, Option(metavar="NAME", help="Whose transform to use. Default: the input's name.")
    ] = None,
    inverse: Annotated[bool, Option("--inverse", help="Apply the inverse.")] = False,
    stored_poses: Annotated[
        str | None,
        Option(metavar="apply|ignore", help="Default: as the transform's run took them, or else apply."),
    ] = None,
    crs: Annotated[str | None, Option(help="The output's CRS, which also gives its unit. Default: the run's.")] = None,
    columns: ColumnsFlag = None,
    units: UnitsFlag = None,
    transform_units: Annotated[
        str | None, Option(metavar="UNIT", help="Of a bare matrix. Default: the cloud's, or metres for a table.")
    ] = None,
    output_units: Annotated[str | None, Option(metavar="UNIT", help="Default: the transform's.")] = None,
    offset: Annotated[str | None, Option(metavar="X,Y,Z", help="Write PLY or PCD as float32 about this.")] = None,
) -> None:
    spec, saved = table_spec(source, columns, units), read_saved(transform)
    try:
        asked = Placing.of(output_crs=crs, output_units=output_units)
    except InputError as error:
        raise InputError(str(error).replace("output.crs", "--crs").replace("output.units", "--output-units")) from None
    saved = saved.assuming(Units.named(transform_units)) if transform_units else saved
    move = Move(saved, scan and composed(scan), inverse, asked, output_units is not None, _offset(offset))
    for given in (transform, spec.path):
        if output.exists() and given.exists() and output.samefile(given):
            raise InputError(f"{output}: this is an input and would be overwritten; give the output another name")

    if spec.columns or is_table(spec.path):
        count, notes = _move_table(spec, output, move)
    else:
        is_registered = spec.path.parent.name == CLOUDS and (spec.path.parent.parent / RESULT).exists()
        if is_registered and not inverse and spec.path.resolve().parent.parent == saved.run_folder:
            raise InputError(
                f"{spec.path}: this run has moved it already; give the original cloud, or --inverse to move it back"
            )
        # A run's matrix already holds the stored pose, unless the run applied that on reading.
        default = "apply" if inverse or saved.stored_poses in (None, "apply") else "ignore"
        posed = choice("--stored-poses", stored_poses or default, ("apply", "ignore")) == "apply"
        count, notes = _move_cloud(spec, output, move, posed)
        if is_registered and not inverse and saved.run_folder:
            notes.append("the input is a registered cloud of another run, so it has now been moved twice")
    terminal = Terminal()
    terminal.line(f"Wrote {counted(count, 'point')} to {output}")
    terminal.items("Notes", dict.fromkeys(notes))
    terminal.items(f"Warnings that came with {transform}", saved.warnings, "bold yellow")


def _offset(given: str | None) -> tuple[float, float, float] | None:
    if given is None:
        return None
    with suppress(ValueError):
        x, y, z = map(float, given.strip("[]").split(","))
        if np.isfinite([x, y, z]).all():
            return x, y, z
    raise InputError(f"--offset: {given!r} will not do; give three numbers, as in 500000,5800000,0")


def _move_cloud(spec: TableSpec, output: Path, move: Move, posed: bool) -> tuple[int, list[str]]:
    scans, notes = open_scans(spec.path), list[str]()
    if not scans:
        raise InputError(f"{spec.path}: the cloud is empty; export it again")
    named = dict(zip(scan_names(scans), scans, strict=True))
    if name := move.own_scan(named, spec.path, notes):
        named = {name: named[name]}
    stated, flagged = scans[0].units, Units.named(spec.units) if spec.units else None
    if stated and flagged and stated != flagged and not (stated.foot and flagged.foot and not scans[0].crs):
        raise InputError(f"{spec.path}: the file says {stated}, but --units says {flagged}; remove the flag")
    if move.saved.delivery is None:
        move = move.assuming(flagged or stated or move.output.output_units, notes)
    placed, of_the_scan = [], METRES
    for name, scan in named.items():
        of_the_scan = move.saved.cloud_units.get(move.scan_for(name), move.saved.input_units or METRES)
        of_the_scan = of_the_scan if move.saved.run_folder else move.world.units
        scan = replace(scan, units=flagged or stated or (move.world.units if move.inverse else of_the_scan))
        world = _in_crs(move.world, own, spec.path) if move.inverse and (own := stored_crs(scan.crs)) else move.world
        if move.inverse and not world.grid.is_the_frame:
            scan = _back_in_the_frame(scan, world, posed)
        require_cartesian(scan)
        transform, pose = move.transform_for(name), scan.pose_in_metres
        placed.append(Placed(name, scan, transform @ pose if posed and pose else transform))
    if any(scan.pose not in (None, Transform.identity()) for scan in named.values()):
        how = "applied first" if posed else "not applied: the transform takes their place"
        notes.append(f"the stored poses were {how}")
    read_in, delivery = flagged or stated or placed[0].scan.units, move.delivery(of_the_scan)
    if read_in != delivery.units:
        notes.append(f"{spec.path}: converted from {read_in} to {delivery.units}")
    if (unit := move.saved.converted_from.get("target" if move.inverse else "source")) and not (stated or flagged):
        notes.append(
            f"the transform was found from tables in {unit}; the cloud states no unit, and was read in {read_in}"
        )
    merge = len(placed) > 1 and not output_format(output).holds_scans
    job = Export(tuple(placed), output, merge, delivery=delivery, offset=move.offset, keeps_stored_names=True)
    done = export(on_one_scale([job])[0])
    return done.points, notes + done.notes


def _back_in_the_frame(scan: StoredScan, world: Delivery, posed: bool) -> StoredScan:
    """A cloud that is in a run's grid."""
    pose = scan.pose if posed and scan.pose else Transform.identity()
    read = partial(_unprojected, scan, pose, replace(world, units=scan.units or world.units))
    return replace(scan, read=read, pose=None, las_header=None, units=METRES, is_e57=False)


def _unprojected(scan: StoredScan, pose: Transform, world: Delivery) -> Iterator[Cloud]:
    for chunk in (each.moved(pose) for each in scan.chunks()):
        xyz = world.undo(chunk.xyz)
        normals = None if chunk.normals is None else world.turn_back(xyz, chunk.normals)
        yield replace(chunk, xyz=xyz, normals=normals)


def _move_table(spec: TableSpec, output: Path, move: Move) -> tuple[int, list[str]]:
    if output.suffix.lower() not in (".csv", ".txt"):
        raise InputError(
            f"{output}: {spec.path} is a table of named points, which is written as .csv; change the suffix"
        )
    notes: list[str] = []
    saved, world = move.saved, move.world
    own = world.units if move.inverse and world.units != METRES else None if move.inverse else saved.input_units
    own = own or (None if saved.run_folder or world.units == METRES else world.units)
    assumed = Assumed(own or METRES, own is not None, world.units.foot or (own or METRES).foot)
    table = read_table(replace(spec, assumed=assumed), notes, gaps=False)
    unit = saved.converted_from.get("target" if move.inverse else "source")
    if unit and own is None and not table.units.is_stated:
        remedy = f"add --units {unit}, or --units m"
        raise InputError(f"{spec.path}: states no unit, and {saved.path} was found from a table in {unit}; {remedy}")
    scans = np.array(table.scans or [composed(spec.path.stem)] * len(table.points))
    names = np.unique(scans).tolist()
    if only := move.own_scan(names, spec.path, notes):
        names = [only]
    xyz, covariance, delivery = table.xyz.copy(), table.covariance.copy(), move.delivery(saved.input_units or METRES)
    if move.inverse:
        xyz = world.grid.to_frame(xyz)
        covariance = _turned(world.grid.east_north_up(xyz), covariance)
    for name in names:
        rows, transform = scans == name, move.transform_for(name)
        if table.dimension == 2 and (transform.linear[:2, 2].any() or delivery.linear_map is None):
            raise InputError(f"{spec.path}: it has no z, on which this transform's x and y depend; add the heights")
        xyz[rows], covariance[rows] = transform.apply(xyz[rows]), _turned(transform.linear, covariance[rows])
    covariance = _turned(
        transposed(delivery.grid.east_north_up(xyz)) / delivery.units.length_sizes[:, None], covariance
    )
    columns: dict[str, Any] = {} if table.scans is None else {"scan": table.scans}
    columns |= {"point": table.points, **dict(zip("xyz"[: table.dimension], delivery.apply(xyz).T, strict=False))}
    if table.has_sigma.any():
        columns |= dict(zip(COVARIANCES, covariance[:, *np.triu_indices(3)].T, strict=True))
        columns = {title: cells for title, cells in columns.items() if table.dimension == 3 or "z" not in title}
    if not np.isnan(table.weight).all():
        columns["weight"] = table.weight
    if table.height.any():
        columns["height"] = table.height / delivery.units.vertical.size
    for title, cells in table.others.items():
        columns[f"{title} (original)" if title in columns else title] = cells
    columns |= unit_column(delivery.units, len(xyz))
    notes += doubts_about_units(table)
    if saved.delivery is None and table.units.coordinates != METRES:
        notes.append("the transform states no unit, so it is taken to be in metres; see --transform-units")
    notes += delivery.doubts_about(delivery.apply(xyz))
    if table.units.coordinates != delivery.units:
        notes.append(f"the coordinates were converted from {table.units.coordinates} to {delivery.units}")
    written = np.flatnonzero(np.isin(scans, names))
    for title, cells in columns.items():
        columns[title] = cells[written] if isinstance(cells, np.ndarray) else [cells[row] for row in written]
    with written_whole(output) as path:
        write_csv(path, columns)
    return len(written), [note.replace("columns not used", "columns copied unchanged") for note in notes]


def _turned(linear: Floats, covariance: Floats) -> Floats:
    return sandwich(linear, covariance, linear)
