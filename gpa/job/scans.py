"""A job's scans: their clouds, their names and their starting poses."""

from pathlib import Path
from typing import NamedTuple

from gpa.errors import InputError, composed, listing
from gpa.formats.clouds.cloud import StoredScan, scan_names
from gpa.formats.clouds.crs import require_cartesian
from gpa.formats.poses import as_pose
from gpa.formats.registry import open_scans
from gpa.formats.saved import Saved, read_all_saved
from gpa.formats.sniff import is_table
from gpa.formats.tables.read import read_ties
from gpa.geometry.grids import Grid
from gpa.geometry.transform import Transform
from gpa.geometry.units import METRES
from gpa.job.config import ConfigFile, Route, ScanEntry
from gpa.job.job import ScanCloud
from gpa.job.paths import Finder
from gpa.job.tables import TieTables


def read_scans(finder: Finder, tied: set[str]) -> tuple[dict[str, ScanEntry], dict[str, StoredScan], TieTables]:
    entries, clouds, tables = dict[str, ScanEntry](), dict[str, StoredScan](), TieTables()
    config, error = finder.file.config, finder.file.error
    for index, entry in enumerate(config.scans):
        route = ("scans", index)
        specs = [] if entry.ties is None else finder.specs(entry.ties, (*route, "ties"))
        paths = [] if entry.cloud is None else finder.paths(entry.cloud, (*route, "cloud"))
        stored = [named for path in paths for named in _named_scans(finder.file, path, entry, route, tied)]
        if len(stored) > 1 and (entry.name or specs):
            fault = f"{entry.cloud} holds {len(stored)} scans, which cannot share a name or ties; pick one with index"
            raise error(route, fault)
        if not (stored or specs) and entry.name not in tied and entry.name not in clouds:
            raise error(route, f"no scan is named {entry.name!r}; give it a cloud or ties, or correct the name")
        names = [entry.name] if entry.name else [name for name, _ in stored] or [composed(specs[0].path.stem)]
        for name in names:
            earlier = entries.get(name, ScanEntry())
            if name in entries and ((earlier.cloud is None) == (entry.cloud is None) or (earlier.ties and entry.ties)):
                raise error(route, f"two scans are named {name!r}; list them apart, each as {{name, cloud}}")
            # An entry without a cloud amends the scan of its name, which a pattern may have brought.
            base, amendment = (entry, earlier) if entry.cloud else (earlier, entry)
            entries[name] = base.model_copy(update={key: value for key, value in amendment if value is not None})
        clouds |= {name: scan for name, (_, scan) in zip(names, stored, strict=False)}
        for table in (read_ties(spec, finder.notes, needs_scans=False) for spec in specs):
            if table.scans and len(set(table.scans)) > 1:
                raise error((*route, "ties"), f"{table.path} holds several scans; give it as the top-level ties")
            tables.append((table, names * len(table.points)))
    return entries, clouds, tables


def _named_scans(
    file: ConfigFile, path: Path, entry: ScanEntry, route: Route, tied: set[str]
) -> list[tuple[str, StoredScan]]:
    if is_table(path):
        remedy = "give it as ties, or head its columns x y z"
        raise file.error(route, f"{path} is a table of named or numbered points, not a cloud; {remedy}")
    scans = open_scans(path)
    named = list(zip(scan_names(scans), scans, strict=True))
    if entry.index is not None:
        if entry.index > len(scans):
            raise file.error((*route, "index"), f"{path} holds {len(scans)} scans; count from 1 to that")
        named = [named[entry.index - 1]]
    elif len(named) > 1 and entry.name in dict(named):
        named = [pair for pair in named if pair[0] == entry.name]
    if not named or any(scan.records == 0 for _, scan in named):
        which = "" if len(named) < 2 else f" in {listing(name for name, scan in named if scan.records == 0)}"
        raise InputError(f"{path}: the cloud is empty{which}; export it again, or leave it out")
    for _, scan in named:
        require_cartesian(scan)
    return [(scan.name if name not in tied and scan.name in tied else name, scan) for name, scan in named]


class StartingPoses(NamedTuple):
    poses: dict[str, Transform]  # in metres
    grids: dict[str, Grid]  # for those that are in the frame of an earlier run
    state_units: bool


def starting_poses(finder: Finder, clouds: dict[str, ScanCloud], matches_clouds: bool) -> StartingPoses:
    config, files, poses = finder.file.config, list[Saved](), dict[str, Transform]()
    if config.stored_poses == "start":
        poses = {name: pose for name, cloud in clouds.items() if (pose := cloud.stored.pose_in_metres)}
    # LAS files in one CRS are in one frame already, unless something says otherwise.
    systems = {cloud.stored.crs for cloud in clouds.values() if cloud.stored.las_header is not None} - {None}
    if len(systems) == 1 and matches_clouds and config.poses is None and not poses:
        poses = {name: Transform.identity() for name, cloud in clouds.items() if cloud.stored.crs in systems}
    if isinstance(config.poses, dict):
        place = f"{finder.file.path}, line {finder.file.tree.find(('poses',))[0]}: poses"
        given = {name: as_pose(matrix, f"{place}.{name}") for name, matrix in config.poses.items()}
        files.append(Saved(finder.file.path, given, given))
    elif config.poses is not None:
        files += read_all_saved(finder.paths(config.poses, ("poses",)))
    grids, is_bare = dict[str, Grid](), [saved.delivery is None for saved in files]
    if any(is_bare) and any(cloud.units != METRES for cloud in clouds.values()):
        finder.notes.append(f"the starting poses state no unit, so they are taken to be in {finder.assumed.units}")
    for saved in (each.assuming(finder.assumed.units) for each in files):
        poses |= {composed(name): pose for name, pose in saved.transforms.items()}
        if saved.delivery and not saved.delivery.grid.is_the_frame:
            grids |= dict.fromkeys(map(composed, saved.transforms), saved.delivery.grid)
    return StartingPoses(poses, grids, not all(is_bare))
