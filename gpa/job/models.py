"""A job's photogrammetric models: finding and reading them, and writing the block back."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.errors import composed, counted, listing
from gpa.findings import Finding
from gpa.formats.clouds.cloud import COLOURS, Cloud, StoredScan
from gpa.formats.clouds.meaning import BYTE, Meaning
from gpa.formats.colmap.folder import files_of, is_model, read_model, write_model
from gpa.formats.files import file_stems
from gpa.formats.output_folder import MERGED_MODEL, MODELS
from gpa.formats.tables.marks import Marked, read_marks
from gpa.geometry.arrays import lengths
from gpa.geometry.crs import Crs
from gpa.geometry.transform import Transform, moved
from gpa.geometry.units import METRES
from gpa.job.config import ConfigFile
from gpa.job.paths import Finder
from gpa.network.ties import Control
from gpa.pairwise.fitting import fit
from gpa.photogrammetry.checks import AdjustedBlock
from gpa.photogrammetry.merging import merged
from gpa.photogrammetry.overlap import overlap_of
from gpa.photogrammetry.reconstruction import Reconstruction
from gpa.photogrammetry.ties import POINT


@dataclass(frozen=True)
class FoundModel:
    model: Reconstruction
    cloud: StoredScan  # its sparse points


def read_models(finder: Finder) -> dict[str, FoundModel]:
    folders = list[Path]()
    for index, pattern in enumerate(finder.file.config.reconstructions):
        matches = finder.folders(pattern, route := ("reconstructions", index))
        if not any(map(is_model, matches)):
            inner = f"; did you mean {pattern}/*?" * any(
                is_model(each) for match in matches for each in match.iterdir()
            )
            raise finder.file.error(
                route, f"{listing(matches, 3)} holds no COLMAP model (cameras, images, points3D){inner}"
            )
        folders += filter(is_model, matches)
        if others := [each for each in matches if not is_model(each)]:
            finder.notes.append(f"no COLMAP model is in {listing(others)}")
    found = {}
    folders = list(dict.fromkeys(folders))
    notes: list[list[str]] = [[] for _ in folders]
    with ThreadPoolExecutor(2) as readers:
        models = list(readers.map(read_model, folders, notes))
    finder.notes += chain(*notes)
    for name, files, model in zip(_names(folders), map(files_of, folders), models, strict=True):
        finder.inputs += files
        cloud = Cloud(model.points.xyz, dict(zip(COLOURS, model.points.colours.T, strict=True)))
        meaning = Meaning(colours=(BYTE, BYTE, BYTE))
        found[name] = FoundModel(
            model, StoredScan(files[2], partial(iter, [cloud]), len(cloud), meaning=meaning, units=METRES)
        )
    return found


def _names(folders: list[Path]) -> list[str]:
    """Each folder's own; or, as for a/sparse/0 and b/sparse/0, the parts of their paths that differ."""
    if len({folder.resolve().name for folder in folders}) == len(folders):
        return [composed(folder.resolve().name) for folder in folders]
    paths = [folder.absolute().parts for folder in folders]
    common = set(paths[0]).intersection(*paths)
    names = [composed("-".join(part for part in path if part not in common) or path[-1]) for path in paths]
    return names if len(set(names)) == len(names) else [composed("-".join(path[1:])) for path in paths]


def read_image_points(finder: Finder) -> Marked:
    if (entry := finder.file.config.image_points) is None:
        return Marked([])
    if not finder.file.config.reconstructions:
        raise finder.file.error(("image_points",), "marks need models to be intersected in; add reconstructions")
    every = [read_marks(spec, finder.notes) for spec in finder.specs(entry, ("image_points",))]
    if len(every) > 1 and any(each.crs for each in every):
        raise finder.file.error(("image_points",), f"matches {len(every)} files; put a gcp_list's marks in one")
    return replace(every[0], marks=[mark for each in every for mark in each.marks])


def with_the_lists_crs(file: ConfigFile, marked: Marked) -> ConfigFile:
    if marked.crs is None:
        return file
    with file.locating([]):
        own = Crs.named(marked.crs)
        given = Crs.named(file.config.crs or marked.crs)
    if not given.is_the_same_as(own):
        raise file.error(
            ("crs",), f"{given.name} is not the {marked.crs} of the image_points; remove it, or use output.crs"
        )
    return replace(file, config=file.config.model_copy(update={"crs": file.config.crs or marked.crs}))


def with_the_lists_control(control: Control | None, marked: Marked, crs: Crs | None, sigma: object) -> Control | None:
    """A point that the control table has too is taken from there."""
    own = {name: xyz for name, xyz in (marked.control or {}).items() if not control or name not in control.points}
    if not own or crs is None:
        return control
    xyz = np.array(list(own.values())) * crs.units.sizes
    variances = np.square(np.broadcast_to(np.asarray(sigma or 0.0), xyz.shape)) * ~np.isnan(xyz)
    earlier = control or Control([], np.zeros((0, 3)))
    covariance = np.concatenate([earlier.covariance, np.eye(3) * variances[:, None]])
    joined = Control([*earlier.points, *own], np.vstack([earlier.xyz, xyz]), covariance=covariance)
    joined.has_sigmas = earlier.has_sigmas or bool(sigma)
    return joined


def write_block(block: AdjustedBlock, folder: Path) -> tuple[list[str], list[Finding]]:
    """Each registered model, moved, and all of them as one. Returns notes, and doubts about the merged one."""
    if not block.scans:
        return [], []
    delivered, note = _similarity_of_the_delivery(block)
    stems, places = file_stems(block.block.names), {index: place for place, index in enumerate(block.scans)}
    models = [block.block.models[index].moved(delivered @ Transform(block.matrix(index))) for index in places]
    overlap = block.block.overlap
    if block.strangers or len(models) < len(stems):
        overlap = overlap_of(models, {(places[model], image) for model, image in block.strangers})
    with ThreadPoolExecutor(1) as writer:
        written = writer.map(
            write_model, [folder / MODELS / stems[block.block.names[index]] for index in places], models
        )
        write_model(folder / MERGED_MODEL, whole := merged(models, block.block.levels[list(places), POINT], overlap))
        list(written)
    size = f"{counted(len(whole.images.ids), 'image')} and {counted(len(whole.points.ids), 'point')}"
    error = (
        f", with a mean reprojection error of {whole.points.errors.mean():.2f} pixels" if len(whole.points.ids) else ""
    )
    notes = [f"the merged model has {size}{error}", *note]
    if any(len(rig.sensors) > 1 for model in models for rig in model.rigs):
        notes.append("the merged model has no rigs, so each of its images stands alone; the moved models keep theirs")
    return notes, block.doubts_about(whole)


def _similarity_of_the_delivery(block: AdjustedBlock) -> tuple[Transform, list[str]]:
    """A model can be moved only by a similarity, which a map grid is not."""
    adjustment: Adjustment = block.adjustment
    delivery = adjustment.delivered.delivery
    if delivery.grid.is_the_frame and np.ptp(delivery.units.sizes) == 0:
        return Transform.from_parts(np.eye(3) / delivery.units.sizes, np.zeros(3)), []
    if delivery.units.horizontal != delivery.units.vertical:
        fault = f"a COLMAP model cannot be in {delivery.units}"
        return Transform.identity(), [f"{fault}, so the models are written in metres, in the frame of the adjustment"]
    samples = [(index, block.block.models[index]) for index in block.scans]
    xyz = np.vstack(
        [moved(block.matrix(index), own.points.xyz[:: len(own.points.ids) // 200 + 1]) for index, own in samples]
    )
    centres = np.vstack([moved(block.matrix(index), own.images.centres) for index, own in samples])
    xyz = xyz if len(xyz) > 3 else centres
    xyz = xyz[lengths(xyz - np.median(xyz, axis=0)) <= np.quantile(lengths(xyz - np.median(xyz, axis=0)), 0.98)]
    found = fit(xyz, delivery.apply(xyz)).transform
    off = [
        1000 * (lengths(delivery.apply(own) - found.apply(own)).max() * delivery.units.length.size)
        for own in (xyz, centres)
    ]
    fault = "the COLMAP models are moved by the similarity that is nearest to the map grid"
    return found, [
        f"{fault}, and depart from it by up to {off[0]:.1f} mm at their points and {off[1]:.1f} mm at the cameras"
    ]
