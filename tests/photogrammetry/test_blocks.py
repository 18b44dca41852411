"""Blocks of models: real ones against their README, and simulated ones against the truth."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest

import gpa
from gpa.formats.colmap.folder import read_model, write_model
from gpa.formats.run_folder import SavedRun
from tests.helpers import UTM, cli, config, moved, pose, read_rows, result_of, rms, write_ply, write_rows
from tests.photogrammetry.faults import (
    another_photograph_of_that_name,
    changed,
    domed,
    mark_on_the_wrong_spot,
    run,
    small,
)
from tools.benchmarks.models import chained, misfit
from tools.simulate import aerial


def real(data, tmp_path, name):
    return gpa.run(config(tmp_path, reconstructions=data / "reconstructions" / name / "*", output={"format": "xyz"}))


def scale(result, name):
    return np.cbrt(np.linalg.det(result.transforms[name].linear))


def codes(result):
    return [finding.code for finding in result.findings]


def test_the_palace_closes_better_than_a_chain_of_pairs(data, tmp_path):
    result = real(data, tmp_path, "palace")
    centres = {
        folder.name: dict(zip((images := read_model(folder, []).images).names, images.centres, strict=True))
        for folder in sorted((data / "reconstructions/palace").glob("*/"))
    }
    assert len(result.transforms) == 13 and not any("#" in name for name in result.points)
    assert misfit(centres, result.transforms) < 0.9 * misfit(centres, chained(centres))


def test_the_doors_four_scales(data, tmp_path):
    result = real(data, tmp_path, "door")
    ratios = [scale(result, name) / scale(result, "whole") for name in ("C_1_1", "C_1_2", "C_2_1", "C_2_2")]
    assert ratios == pytest.approx([1.5347, 1.5434, 1.5378, 1.5355], rel=0.005)
    # Their centres are on a line, so only the attitudes can turn them about it; and the parts' images are resized.
    merged = pycolmap.Reconstruction(tmp_path / "out/merged-model")
    merged.update_point_3d_errors()
    assert merged.num_images() == 12 and merged.compute_mean_reprojection_error() < 2


def test_the_video_is_said_to_be_poor(data, tmp_path):
    result = real(data, tmp_path, "video")
    assert [scale(result, "1") / scale(result, name) for name in "469"] == pytest.approx([1.93, 3.66, 1.11], rel=0.04)
    assert {"models-fit-poorly", "images-differ"} <= set(codes(result))


@pytest.mark.parametrize("binary", [False, True])
def test_the_door_cut_into_parts_comes_back(data, tmp_path, binary):
    source, random, truth = data / "reconstructions/door/whole", np.random.default_rng(0), {}
    for name, kept in {"a": range(1, 7), "b": range(4, 10), "c": range(7, 13)}.items():
        part = pycolmap.Reconstruction(source)
        for image in [image for number, image in part.images.items() if number not in kept]:
            part.deregister_frame(image.frame_id)
        truth[name] = pose(random.uniform(-180, 180, 3), random.normal(0, 30, 3), random.uniform(0.2, 5))
        for frame in (part.frames[number] for number in part.reg_frame_ids()):  # the file has six digits
            frame.rig_from_world = pycolmap.Rigid3d(
                pycolmap.Rotation3d((own := frame.rig_from_world).rotation.quat / own.rotation.norm()), own.translation
            )
        part.transform(pycolmap.Sim3d(truth[name][:3]))
        (tmp_path / name).mkdir()
        (part.write_binary if binary else part.write_text)(tmp_path / name)
    result = gpa.run(config(tmp_path, reconstructions=list(truth), reference="a", output={"format": "xyz"}))
    for name, matrix in truth.items():
        assert result.transforms[name].matrix == pytest.approx(truth["a"] @ np.linalg.inv(matrix), abs=1e-9)
    assert not result.rejected
    whole, merged = pycolmap.Reconstruction(source), pycolmap.Reconstruction(tmp_path / "out/merged-model")
    stored = merged.compute_mean_reprojection_error()
    for each in (whole, merged):
        each.update_point_3d_errors()
    assert (merged.num_images(), merged.num_cameras()) == (12, 1) and stored == pytest.approx(
        merged.compute_mean_reprojection_error()
    )
    assert merged.num_points3D() == pytest.approx(whole.num_points3D(), rel=0.02)
    assert stored == pytest.approx(whole.compute_mean_reprojection_error(), rel=0.01)


def test_check_points_are_of_the_size_that_the_covariances_promise():
    squares, verdicts = [], []
    for seed in range(6):
        result, truth = run(aerial.flight(points=600, seed=seed), checks=20, seed=seed)
        errors = {name: result.points[name] - xyz for name, xyz in truth.items() if name[0] == "C"}
        squares += [error @ np.linalg.solve(result.precision.points[name], error) for name, error in errors.items()]
        verdicts.append(result.verdict)
        assert len(result.rejected) > 5 and rms(list(errors.values())) < 0.04
    assert np.sqrt(np.mean(squares) / 3) == pytest.approx(1, abs=0.2)
    assert verdicts.count("pass") >= 5


def test_a_block_is_given_back_with_its_scales_cameras_and_fused_points(tmp_path):
    block = small()
    result, _ = run(block, tmp_path)
    stored, page = result_of(tmp_path / "out"), (tmp_path / "out/report.html").read_text()
    for name, each in stored["reconstructions"].items():
        assert each["scale"] == pytest.approx(
            np.cbrt(np.linalg.det(block.world_from_model[name])), abs=4 * each["scale_sigma"]
        )
        assert 0 < each["scale_sigma"] < 3e-4 * each["scale"] and f"{each['scale']:.7g}" in page
        assert each["rejected_points"] == sum(one.scan == name and "#" in one.point for one in result.rejected)
        image = pycolmap.Reconstruction(tmp_path / "out" / each["folder"]).images[1]
        assert image.projection_center() == pytest.approx(block.centres[block.names.index(image.name)], abs=0.08)
    centres = [stored["cameras"][name]["centre"] for name in block.names]
    assert centres == pytest.approx(block.centres, abs=0.08) and len(SavedRun(tmp_path / "out").cameras) == 64
    merged = pycolmap.Reconstruction(tmp_path / "out/merged-model")
    merged.update_point_3d_errors()
    assert merged.num_points3D() == pytest.approx(300 * 64 / 25, rel=0.02) and merged.num_cameras() == 1
    assert np.median([point.error for point in merged.points3D.values()]) < 0.7
    again = gpa.run(tmp_path / "out/config.resolved.yaml", tmp_path / "again")
    assert again.sum_of_squares == pytest.approx(result.sum_of_squares)


def test_a_shared_index_is_no_tie_unless_it_is_the_same_pixel():
    block = small(parts=(2, 1))
    images = block.models["part2"].images
    result, _ = run(changed(block, "part2", images=replace(images, pixels=images.pixels + 0.3)), control=False)
    assert len(result.transforms) == 2 and not any("#" in name for name in result.points)


def test_faults_are_named_by_their_image():
    assert "G2 in IMG_00" in mark_on_the_wrong_spot().findings[0]
    assert "IMG_0001.JPG" in another_photograph_of_that_name().findings[0]


def test_a_single_model_that_is_domed_against_its_control_is_named():
    result, _ = run(domed(aerial.flight((1, 1), 300, side=7), "part1", 0.6), checks=0)
    assert "model-bent" in [each.code for finding in result.findings for each in (finding, *finding.related)]


@pytest.mark.parametrize("same_names", [False, True])
def test_a_model_that_shares_nothing_is_left_out(same_names):
    block, other = small(parts=(2, 1)), aerial.flight((1, 1), 100, seed=9).models["part1"]
    names = sorted(other.images.names) if same_names else [f"other/{name}" for name in other.images.names]
    turns = gpa.Transform.identity().linear @ np.array([pose([0, 0, 14 * n], [0, 0, 0])[:3, :3] for n in range(25)])
    images = replace(other.images, names=names, rotation=turns @ other.images.rotation)
    result, _ = run(replace(block, models=block.models | {"far": replace(other, images=images)}), control=False)
    assert ("same photographs" if same_names else "no image") in result.unregistered["far"]


@pytest.mark.parametrize("header", ["WGS84 UTM 32N", "EPSG:32632", "+proj=utm +zone=32 +datum=WGS84 +units=m"])
def test_a_gcp_list_brings_its_crs_and_its_control(tmp_path, header):
    block = small()
    block.write(tmp_path / "sparse")
    truth = aerial.with_ground_control(tmp_path, block, 1, np.random.default_rng(0), UTM)
    rows = [
        [*UTM + (truth[row["point"]] - UTM) * [0.9996, 0.9996, 1], row["u"], row["v"], row["image"], row["point"]]
        for row in read_rows(tmp_path / "marks.csv")
    ]
    rows.append([*rows[0][:5], "lost.jpg", "G1"])
    (tmp_path / "gcp_list.txt").write_text("\n".join([header, *(" ".join(map(str, row)) for row in rows)]))
    assert cli("init", tmp_path).status == 0 and "gcp_list.txt" in (tmp_path / "gpa.yaml").read_text()
    result = gpa.run(
        config(tmp_path, reconstructions="sparse/*", image_points="gcp_list.txt", check="C1", output={"format": "xyz"})
    )
    assert result.verdict == "pass" and np.abs(result.check["C1"]).max() < 0.08
    assert result.scale_factor.value == pytest.approx(0.9996, abs=1e-5)
    assert any("no model has the image lost.jpg" in note for note in result.warnings)
    centre = (
        pycolmap.Reconstruction(tmp_path / "out/merged-model").find_image_with_name(block.names[9]).projection_center()
    )
    assert centre == pytest.approx(UTM + 0.9996 * block.centres[9], abs=0.1, rel=0)


def test_control_that_is_named_after_images_gives_their_positions(tmp_path):
    block, random = small(), np.random.default_rng(5)
    rows = [
        (name[:-4], *centre + random.normal(0, 0.03, 3), 0.03)
        for name, centre in zip(block.names, block.centres, strict=True)
    ]
    write_rows(tmp_path / "gnss.csv", "point,x,y,z,sigma", rows)
    block.write(tmp_path / "sparse")
    result = gpa.run(config(tmp_path, reconstructions="sparse/*", control="gnss.csv", output={"format": "xyz"}))
    assert result.verdict == "pass"
    assert result.transforms["part4"].matrix == pytest.approx(block.world_from_model["part4"], abs=0.03)


def test_a_laser_scan_joins_through_marked_points_and_a_dense_cloud_moves_with_its_model(tmp_path):
    block, station = small(), pose([1, 2, 30], [50, 60, 2])
    ground = block.ground(np.random.default_rng(0).uniform(0, 0.5, (500, 2)))
    write_ply(tmp_path / "fused.ply", moved(np.linalg.inv(block.world_from_model["part1"]), ground))
    block.write(tmp_path / "sparse")
    truth = aerial.with_ground_control(tmp_path, block, 4, np.random.default_rng(0), np.zeros(3))
    write_rows(
        tmp_path / "ties.csv",
        "scan,point,x,y,z",
        [("S1", name, *moved(np.linalg.inv(station), xyz)) for name, xyz in truth.items()],
    )
    keys = {
        "reconstructions": "sparse/*",
        "image_points": "marks.csv",
        "ties": "ties.csv",
        "sigma": 0.002,
        "poses": {"S1": station.tolist()},
    }
    result = gpa.run(
        config(tmp_path, scans=[{"name": "part1", "cloud": "fused.ply"}], output={"format": "xyz"}, **keys)
    )
    assert (result.verdict, result.reference) == ("pass", "S1")
    assert np.loadtxt(tmp_path / "out/clouds/part1.xyz", comments=["#", "/", "x"])[:, :3] == pytest.approx(
        ground, abs=0.08
    )
    result = gpa.run(
        config(tmp_path, scans=[{"name": "part2", "cloud": "fused.ply"}], output={"format": "xyz"}, **keys)
    )
    assert codes(result) == ["ties-off-cloud"]


def test_init_knows_models_and_marks(tmp_path):
    block = small(parts=(2, 1))
    for name, model in block.models.items():
        write_model(tmp_path / name / "sparse/0", model)
    aerial.with_ground_control(tmp_path, block, 0, np.random.default_rng(0), UTM)
    assert cli("init", tmp_path).status == 0
    result = gpa.run(tmp_path / "gpa.yaml")
    assert (list(result.transforms), result.model, result.reference) == (["part1", "part2"], "similarity", None)


def every_code(result):
    return [each.code for finding in result.findings for each in (finding, *finding.related)]


@pytest.mark.parametrize("z_is_down", [False, True])
def test_swapped_camera_positions_are_told_by_the_cameras_and_not_by_the_models_axes(tmp_path, z_is_down):
    block = aerial.flight((1, 1), 300, side=7)
    frame = pose([180 * z_is_down, 0, 0], [0, 0, 0], 0.1)
    write_model(tmp_path / "model", block.models["part1"].moved(gpa.Transform(frame @ block.world_from_model["part1"])))

    noisy = block.centres + np.random.default_rng(0).normal(0, 2.0, block.centres.shape)  # so that they seem flat

    def with_axes(order):
        rows = [(name, *centre[order], 2.0) for name, centre in zip(block.names, noisy, strict=True)]
        write_rows(tmp_path / "gnss.csv", "point,x,y,z,sigma", rows)
        return gpa.run(config(tmp_path, reconstructions="model", control="gnss.csv", output={"format": "xyz"}))

    assert with_axes([0, 1, 2]).transforms["model"].linear == pytest.approx(np.linalg.inv(frame)[:3, :3], abs=0.3)
    with pytest.raises(gpa.GpaError, match="swapped"):
        with_axes([1, 0, 2])


def test_two_flights_of_one_pattern_with_the_same_names_do_not_pass():
    block, other = (aerial.flight((1, 1), 200, seed=seed) for seed in (1, 2))
    result, _ = run(replace(block, models=block.models | {"far": other.models["part1"]}), control=False)
    assert "models-fit-poorly" in codes(result)


def test_a_flight_of_another_pattern_with_the_same_names_is_left_out():
    block, other = small(parts=(2, 1)), aerial.flight((1, 1), 200, side=7, seed=2)
    result, _ = run(replace(block, models=block.models | {"far": other.models["part1"]}), control=False)
    assert "same photographs" in result.unregistered["far"]


def test_a_block_that_is_domed_as_a_whole_is_named(tmp_path):
    block, random = small(), np.random.default_rng(0)
    block.write(tmp_path / "sparse")
    truth = aerial.with_ground_control(tmp_path, block, 2, random, np.zeros(3))
    rise = {name: 1e-4 * ((xyz[:2] - block.extent / 2) ** 2).sum() for name, xyz in truth.items()}
    rows = [(name, *xyz[:2], xyz[2] + rise[name], 0.01) for name, xyz in truth.items()]
    write_rows(tmp_path / "control.csv", "point,x,y,z,sigma", rows)
    keys = {"reconstructions": "sparse/*", "image_points": "marks.csv", "control": "control.csv"}
    result = gpa.run(config(tmp_path, output={"format": "xyz"}, **keys))
    assert codes(result) == ["model-bent"] and "whole block" in result.findings[0]


def test_marks_from_smaller_images_are_said_to_be_that():
    result, _ = run(small(), change=lambda rows: [row | {a: float(row[a]) / 2 for a in "uv"} for row in rows])
    assert "full size" in result.findings[0]
