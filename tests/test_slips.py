"""Slips of unit, scan and file that would give a plausible wrong result."""

import json
import shutil

import numpy as np
import pytest

import gpa
from tests.helpers import ROOT, UTM, cli, config, read_rows, read_with_open3d, write_points, write_rows
from tools.simulate import networks

WORKSHOP = ROOT / "scans" / "workshop"
TIES = [line.split(",") for line in (WORKSHOP / "ties.csv").read_text().splitlines()[2:]]
CUBE = np.random.default_rng(0).uniform(0, 100, (8, 3))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert cli("run", ROOT / "configs" / "demo.yaml", "--out", folder).status == 0
    return folder


def test_a_sigma_in_the_tables_unit_cannot_hide_a_blunder(tmp_path):
    rows = [[scan, point, *(1000 * float(each) for each in xyz)] for scan, point, *xyz in TIES]
    rows[30][2] += 500
    write_rows(tmp_path / "ties.csv", "scan,point,x,y,z", rows)
    cli("run", config(tmp_path, ties={"file": "ties.csv", "units": "mm"}, sigma=1))
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert f"hides probable blunders: {rows[30][0]} to {rows[30][1]}" in result["findings"][0]
    assert any("sigma is not; it must be in metres" in each for each in result["warnings"])
    cli("apply", tmp_path / "out" / "result.json", tmp_path / "ties.csv", tmp_path / "o.csv").refused("--units mm")


def test_apply_asks_for_the_unit_that_the_fit_was_given(tmp_path):
    source, target, saved, moved = (tmp_path / name for name in ("s.csv", "t.csv", "fit.json", "moved.csv"))
    write_points(source, list("abcdefgh"), CUBE / 0.3048)
    write_points(target, list("abcdefgh"), CUBE + 1000)
    assert "0.3048 times the size" in cli("fit", source, target, "--model", "rigid", "--json").json["warnings"][0]
    saved.write_text(cli("fit", source, target, "--source-units", "ft", "--json").out)
    cli("apply", saved, source, moved).refused("--units ft")
    assert cli("apply", saved, source, moved, "--units", "ft").status == 0
    assert np.allclose([[float(row[axis]) for axis in "xyz"] for row in read_rows(moved)], CUBE + 1000)


def test_one_scans_transform_moves_only_its_rows(run, tmp_path):
    done = cli("apply", run / "result.json", WORKSHOP / "ties.csv", tmp_path / "o.csv", "--scan", "S02")
    assert "only the scan S02" in done.out
    rows, points = read_rows(tmp_path / "o.csv"), json.loads((run / "result.json").read_text())["points"]
    assert len(rows) == sum(row[0] == "S02" for row in TIES)
    assert all(abs(float(row["x"]) - points[row["point"]]["xyz"][0]) < 0.01 for row in rows)


def test_a_registered_cloud_is_not_moved_again(run, tmp_path):
    for saved in ("result.json", "transforms/S02.txt"):
        cli("apply", run / saved, run / "clouds" / "S02.ply", tmp_path / "o.ply").refused("moved it already")


def test_init_knows_control_by_its_coordinates(tmp_path):
    for scan in ("S01", "S02"):
        write_rows(tmp_path / f"{scan}.csv", "point,x,y,z", [row[1:] for row in TIES if row[0] == scan])
    shutil.copy(WORKSHOP / "control.csv", tmp_path / "survey.csv")
    assert "taken for the control" in " ".join(cli("init", tmp_path).out.split())
    result = gpa.run(tmp_path / "gpa.yaml")
    assert list(result.transforms) == ["S01", "S02"] and result.reference is None


def test_an_entry_amends_one_scan_of_a_pattern(tmp_path):
    scans = [str(WORKSHOP / "S0[12].ply"), {"name": "S02", "model": "similarity"}]
    assert cli("run", config(tmp_path, ties=str(WORKSHOP / "ties.csv"), scans=scans)).status == 0
    found = json.loads((tmp_path / "out" / "result.json").read_text())["scans"]
    assert (found["S01"]["model"], found["S02"]["model"]) == ("rigid", "similarity") and found["S02"]["cloud"]


def test_control_that_cannot_act_says_why(tmp_path):
    control = str(WORKSHOP / "control.csv")
    cli("run", config(tmp_path, scans=str(WORKSHOP / "*.ply"), control=control)).refused("control needs ties")
    every = [line.split(",")[0] for line in (WORKSHOP / "control.csv").read_text().splitlines()[2:]]
    job = config(tmp_path, ties=str(WORKSHOP / "ties.csv"), control=control, check=every)
    cli("run", job).refused("only check points")


def test_the_wrong_kind_of_argument_is_an_input_error():
    with pytest.raises(gpa.InputError, match="path of a YAML config"):
        gpa.run({"ties": "ties.csv"})
    with pytest.raises(gpa.InputError, match="rows of 3"):
        gpa.Transform(np.eye(4)).apply([1, 2])


@pytest.mark.parametrize(("model", "targets"), [("rigid", 4), ("rigid", 5), ("similarity", 6), ("affine", 10)])
@pytest.mark.parametrize("mirrored", [0, 2])
def test_a_mirrored_scan_with_few_targets_is_left_out(model, targets, mirrored):
    for seed in range(6):
        network = networks.complete(4, targets, sigma=0.0002, seed=seed)
        xyz = np.where((network.scan == mirrored)[:, None], network.xyz * [1, -1, 1], network.xyz)
        result = gpa.adjust(gpa.Ties(network.scan_names, network.point_names, xyz, sigma=0.0002), model=model)
        (name,) = result.unregistered
        assert name == network.scan_names[np.argmax(network.scan == mirrored)] and not result.rejected
        assert "mirrored" in result.unregistered[name]


def test_flat_targets_are_not_called_mirrored_under_the_affine_model():
    xyz = np.tile(CUBE * [1, 1, 0], (6, 1)) + np.random.default_rng(0).normal(0, 0.002, (48, 3))
    result = gpa.adjust(gpa.Ties(np.repeat(list("abcdef"), 8), list("PQRSTUVW") * 6, xyz, sigma=0.002), model="affine")
    assert len(result.unregistered) == 5 and all("coplanar" in reason for reason in result.unregistered.values())


def test_one_scan_alone_is_no_pass():
    assert "nothing was adjusted" in gpa.adjust(gpa.Ties(["a"] * 8, list("PQRSTUVW"), CUBE)).warnings[0]


def workshop_clouds(*names):
    return {name: read_with_open3d(WORKSHOP / f"{name}.ply")["positions"].astype(float) for name in names}


def test_a_model_that_cannot_close_the_gaps_is_named():
    clouds = workshop_clouds("S01", "S02", "S03")
    assert not gpa.register(clouds).warnings
    assert "use model: rigid" in gpa.register(clouds, model="levelled").warnings[0]
    stretched = {"S01": clouds["S01"], "S02": 1.01 * clouds["S02"]}
    assert "use model: similarity" in gpa.register(stretched).warnings[0]
    assert not gpa.register(stretched, model="similarity").warnings


@pytest.mark.parametrize("row", [0, 1, 20_000])
def test_a_point_at_the_origin_of_a_utm_cloud_does_no_harm(row):
    clouds = workshop_clouds("S01", "S02")
    clean = gpa.register(clouds).transforms["S02"].apply(clouds["S02"])
    found = gpa.register(clouds | {"S02": np.insert(clouds["S02"] + UTM, row, 0, axis=0)}).transforms["S02"]
    assert np.abs(found.apply(clouds["S02"] + UTM) - clean).max() < 0.001


def test_a_copied_cloud_is_no_pass(tmp_path):
    for name in "ab":
        shutil.copy(WORKSHOP / "S01.ply", tmp_path / f"{name}.ply")
    assert any("copies of one another" in each for each in gpa.run(config(tmp_path, scans="*.ply")).warnings)


@pytest.mark.parametrize(("viewpoint", "noted"), [("10 0 0 1 0 0 0", True), ("0.0 0 0 1.00 0 -0 0", False)])
def test_a_pcd_viewpoint_is_noted(tmp_path, viewpoint, noted):
    header = f"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 1\nHEIGHT 1\nVIEWPOINT {viewpoint}\nPOINTS 1\nDATA ascii\n"
    (tmp_path / "a.pcd").write_text(f"VERSION 0.7\n{header}1 2 3\n")
    assert ("VIEWPOINT" in cli("info", tmp_path / "a.pcd").out) == noted
