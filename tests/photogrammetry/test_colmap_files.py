"""COLMAP's files and camera models, against pycolmap."""

import shutil

import numpy as np
import pycolmap
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpa
from gpa.formats.colmap.folder import read_model, write_model
from gpa.photogrammetry.cameras import CAMERA_MODELS, Camera
from tests.helpers import cli, config, pose


def synthetic(folder, binary, points=30):
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=2, num_frames_per_rig=2, num_points3D=points
    )
    pycolmap.set_random_seed(0)
    model = pycolmap.synthesize_dataset(options)
    folder.mkdir(parents=True)
    (model.write_binary if binary else model.write_text)(folder)
    return model


@pytest.mark.parametrize("name", CAMERA_MODELS)
def test_cameras_project_as_colmaps_do(name):
    random, terms = np.random.default_rng(0), CAMERA_MODELS[name][1].split()
    usual = {"f": 900, "fx": 900, "fy": 880, "cx": 510, "cy": 370, "omega": 0.6}
    parameters = tuple(usual.get(term, random.normal(0, 0.02)) for term in terms)
    theirs = pycolmap.Camera(model=name, width=1000, height=750, params=parameters)
    rays = np.column_stack([random.uniform(-0.5, 0.5, (20, 2)), np.ones(20)])
    ours = Camera(name, 1000, 750, parameters)
    assert int(theirs.model) == CAMERA_MODELS[name][0]
    assert ours.pixels(rays) == pytest.approx(theirs.img_from_cam(rays), abs=1e-8)
    assert ours.rays(theirs.img_from_cam(rays)) == pytest.approx(
        rays / np.linalg.norm(rays, axis=1)[:, None], abs=1e-10
    )


@pytest.mark.parametrize("binary", [False, True])
def test_a_model_with_rigs_is_moved_as_colmap_moves_it(tmp_path, binary):
    expected, matrix = synthetic(tmp_path / "in", binary), pose([20, -50, 110], [5, 6, 7], 2.5)
    write_model(tmp_path / "out", read_model(tmp_path / "in", []).moved(gpa.Transform(matrix)))
    expected.transform(pycolmap.Sim3d(matrix[:3]))
    ours = pycolmap.Reconstruction(tmp_path / "out")
    assert (ours.num_rigs(), ours.num_frames(), ours.num_points3D()) == (2, 4, 30)
    for number, image in expected.images.items():
        assert ours.images[number].name == image.name
        assert ours.images[number].cam_from_world().matrix() == pytest.approx(image.cam_from_world().matrix(), abs=1e-9)
        assert [(*each.xy, each.point3D_id) for each in ours.images[number].points2D] == [
            (*each.xy, each.point3D_id) for each in image.points2D
        ]
    for number, point in expected.points3D.items():
        assert ours.points3D[number].xyz == pytest.approx(point.xyz, abs=1e-12)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("stem", ["cameras", "images", "points3D"])
def test_a_file_that_is_missing_or_cut_short_is_named(tmp_path, stem, binary):
    synthetic(tmp_path / "m", binary)
    path, job = tmp_path / "m" / f"{stem}.{'bin' if binary else 'txt'}", config(tmp_path, reconstructions="m")
    data = path.read_bytes()
    for end in (len(data) * 3 // 4, data.rindex(b"\n", 0, len(data) * 3 // 4) + 1 if not binary else 3):
        path.write_bytes(data[:end])
        cli("run", job).refused(path.name, "cut short")
    path.unlink()
    cli("run", job).refused("lacks", path.name)


def test_an_unknown_camera_and_a_folder_of_models_are_named(tmp_path):
    synthetic(tmp_path / "sparse/0", False)
    cli("run", config(tmp_path, reconstructions="sparse")).refused("did you mean sparse/*")
    cameras = tmp_path / "sparse/0/cameras.txt"
    cameras.write_text(cameras.read_text().replace("SIMPLE_RADIAL", "SPHERE"))
    cli("run", config(tmp_path, reconstructions="sparse/*")).refused("cameras.txt, line 4", "'SPHERE' is not known")


@pytest.fixture(scope="module")
def both_forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    for binary in (0, 1):
        synthetic(folder / str(binary), binary, 5)
    return folder


@settings(max_examples=150)
@given(st.integers(0, 1), st.integers(0, 4), st.floats(0, 1), st.binary(min_size=1, max_size=8))
def test_a_damaged_file_gives_a_model_or_a_clear_error(both_forms, binary, file, place, damage):
    folder = shutil.copytree(both_forms / str(binary), both_forms / "damaged", dirs_exist_ok=True)
    path = sorted(folder.iterdir())[file]
    start = int(place * len(data := path.read_bytes()))
    path.write_bytes(data[:start] + damage + data[start + len(damage) :])
    try:
        assert np.isfinite(read_model(folder, []).images.centres).all()
    except gpa.InputError as error:
        assert str(folder) in str(error)
    finally:
        shutil.rmtree(folder)
