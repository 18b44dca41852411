"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gpa.formats.tables.layout import TableSpec
from gpa.geometry.units import Units

AsJson = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
ColumnsFlag = Annotated[str | None, Option(metavar="NAMES", help="The table's columns, as in point,y,x,z,skip.")]
UnitsFlag = Annotated[
    str | None, Option(metavar="UNIT", help="The file's unit, if it states none: m, mm, ft or us-ft; or as m,us-ft.")
]


def table_spec(path: Path, columns: str | None, units: str | None, flag: str = "--columns") -> TableSpec:
    names = None if columns is None else tuple(name.strip() for name in columns.strip("[]").split(","))
    return TableSpec(path, names, None if units is None else Units.named(units).name, columns_flag=flag)
