"""Every format of file, by its suffix. A new cloud format is a module and a line here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from gpa.errors import InputError
from gpa.formats.clouds.cloud import StoredScan
from gpa.formats.clouds.conversions import E57, LAS, TEXT
from gpa.formats.clouds.e57 import open_e57
from gpa.formats.clouds.las import open_las
from gpa.formats.clouds.pcd import open_pcd
from gpa.formats.clouds.ply import open_ply
from gpa.formats.clouds.stream import Outlet
from gpa.formats.clouds.text import open_pts, open_ptx, open_text
from gpa.formats.clouds.write_e57 import write_e57
from gpa.formats.clouds.write_las import write_las
from gpa.formats.clouds.write_records import write_ply_or_pcd, write_text
from gpa.formats.files import size_of
from gpa.geometry.delivery import Delivery


@dataclass(frozen=True)
class CloudFormat:
    suffixes: tuple[str, ...]
    open: Callable[[Path, int], list[StoredScan]]  # from the file and its size
    write: Callable[[Outlet, Path], None] | None = None
    family: str = ""  # whose conventions for fields it follows
    holds_crs: bool = False
    holds_metres_only: bool = False
    holds_scans: bool = False  # several in one file, each with its pose
    may_be_table: bool = False
    # Whether a whole scan is in memory meanwhile, so that one machine should take one at a time.
    reads_whole: bool = False
    writes_whole: bool = False


_CLOUD_FORMATS = (
    CloudFormat((".ply",), open_ply, write_ply_or_pcd, writes_whole=True),
    CloudFormat((".pcd",), open_pcd, write_ply_or_pcd, reads_whole=True, writes_whole=True),
    CloudFormat((".las", ".laz"), open_las, write_las, LAS, holds_crs=True),
    CloudFormat((".e57",), open_e57, write_e57, E57, holds_crs=True, holds_metres_only=True, holds_scans=True),
    CloudFormat((".xyz", ".txt", ".csv", ".asc"), open_text, write_text, TEXT, may_be_table=True),
    CloudFormat((".xyzn", ".xyzrgb", ".xyzi"), open_text, may_be_table=True),
    CloudFormat((".pts",), open_pts),
    CloudFormat((".ptx",), open_ptx),
)
TABLE_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods", ".tsv", ".tab", ".cor", ".dat", ".pnt")

CLOUD_FORMATS = {suffix: each for each in _CLOUD_FORMATS for suffix in each.suffixes}
OUTPUT_SUFFIXES = tuple(suffix for suffix, each in CLOUD_FORMATS.items() if each.write)


def delivery_to(path: Path, delivery: Delivery) -> Delivery:
    """What a file of this format can hold of it."""
    return delivery.in_metres() if output_format(path).holds_metres_only else delivery


def open_scans(path: Path) -> list[StoredScan]:
    """The file's scans. Its length is checked against its header; no points are held."""
    size = size_of(path)
    if path.suffix.lower() not in CLOUD_FORMATS:
        raise InputError(f"{path}: not a cloud format that is read; export it as one of {', '.join(CLOUD_FORMATS)}")
    return CLOUD_FORMATS[path.suffix.lower()].open(path, size) if size else []


def output_format(path: Path) -> CloudFormat:
    if path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{path}: not a cloud format that is written; use one of {', '.join(OUTPUT_SUFFIXES)}")
    if path.name.lower().endswith(".copc.laz"):
        raise InputError(f"{path}: gpa writes plain LAZ, which a reader of COPC would refuse; leave out .copc")
    return CLOUD_FORMATS[path.suffix.lower()]
