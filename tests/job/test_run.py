"""gpa run: the config, the output folder and the exit status."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpa
from gpa.job.config import read_config
from tests.helpers import (
    ROOT,
    cli,
    config,
    moved,
    process,
    read_rows,
    read_with_open3d,
    result_of,
    write_ply,
    write_points,
    write_rows,
    write_ties,
)
from tools.simulate import demo, networks


@pytest.fixture
def network(tmp_path):
    made = networks.complete(3, 7)
    write_ties(tmp_path / "ties.csv", made)
    return made


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_demo_lands_on_its_simulated_truth(tmp_path):
    ran = cli("run", ROOT / "configs/demo.yaml", "--out", tmp_path)
    assert ran.status == 0
    for words in (
        "Registered 6 of 6",
        "σ0",
        "RMS (mm)",
        "Worst residuals",
        "Check points",
        "Pass",
        str(tmp_path / "report.html"),
    ):
        assert words in ran.out
    for name, truth in json.loads((ROOT / "scans/workshop/truth.json").read_text()).items():
        given, exported = (
            read_with_open3d(ROOT / f"scans/workshop/{name}.ply"),
            read_with_open3d(tmp_path / f"clouds/{name}.ply"),
        )
        assert (
            np.abs(
                exported["positions"] - moved(result_of(tmp_path)["scans"][name]["matrix"], given["positions"])
            ).max()
            < 1e-8
        )
        assert np.abs(exported["positions"] - moved(truth, given["positions"])).max() < 0.005
        assert (exported["colors"] == given["colors"]).all() and (exported["intensity"] == given["intensity"]).all()


def test_the_simulated_tables_are_what_the_simulator_writes(tmp_path):
    demo.write_workshop(tmp_path / "workshop")
    demo.write_block(tmp_path / "block")
    for name in ("workshop/ties.csv", "workshop/control.csv", "block/ties.csv", "block/control.csv"):
        assert read_rows(tmp_path / name) == read_rows(ROOT / "scans" / name)
    assert gpa.run(ROOT / "configs/block.yaml", tmp_path / "out").precision.global_test.passed


def test_the_results_agree_with_each_other_and_the_resolved_config_runs_again(tmp_path, network):
    result = gpa.run(config(tmp_path, ties="ties.csv", sigma=0.002))
    out, stored = tmp_path / "out", result_of(tmp_path / "out")
    assert {
        "format": 1,
        "model": "rigid",
        "converged": True,
        "unregistered": {},
        "rejected": [],
        "warnings": [],
    }.items() <= stored.items()
    assert stored["sigma0"] == pytest.approx(np.sqrt(stored["sum_of_squares"] / stored["redundancy"]))
    for name, transform in result.transforms.items():
        assert (np.loadtxt(out / f"transforms/{name}.txt") == transform.matrix).all() and stored["scans"][name][
            "matrix"
        ] == transform.matrix.tolist()
    for row, xyz in zip(read_rows(out / "residuals.csv"), network.xyz, strict=True):
        expected = xyz - moved(
            np.linalg.inv(stored["scans"][row["scan"]]["matrix"]), np.array(stored["points"][row["point"]]["xyz"])
        )
        assert [float(row[key]) for key in ("vx", "vy", "vz")] == pytest.approx(expected, abs=1e-12)
    assert all(
        float(row["czz"]) == stored["points"][row["point"]]["covariance"][2][2] for row in read_rows(out / "points.csv")
    )
    assert gpa.run(out / "config.resolved.yaml", tmp_path / "again").sum_of_squares == result.sum_of_squares


def test_a_job_without_clouds_never_imports_open3d(tmp_path, network):
    script = "import sys, gpa; gpa.run(sys.argv[1]); print('open3d' in sys.modules)"
    assert process("-c", script, config(tmp_path, ties="ties.csv")).out.strip() == "False"


def test_one_table_a_scan_and_sigmas_by_row_scan_and_job(tmp_path, network):
    for scan in range(3):
        rows = [
            (f"P{point}", *xyz, 0.004 if point == 0 else "")
            for point, xyz in enumerate(network.xyz[network.scan == scan].tolist())
        ]
        write_rows(tmp_path / f"S{scan}.txt", "point,x,y,z,sigma", rows)
    sigma = np.where(network.point == 0, 0.004, np.where(network.scan == 1, 0.003, 0.002))
    expected = gpa.adjust(gpa.Ties(network.scan, network.point, network.xyz, sigma=sigma)).sum_of_squares
    by_glob = config(tmp_path, ties="S*.txt", sigma=0.002, scans=[{"name": "S1", "sigma": 0.003}])
    assert gpa.run(by_glob).sum_of_squares == pytest.approx(expected)
    entries = [{"ties": "S0.txt"}, {"name": "middle", "ties": "S1.txt", "sigma": 0.003}, {"ties": "S2.txt"}]
    listed = gpa.run(config(tmp_path, scans=entries, sigma=0.002))
    assert listed.sum_of_squares == pytest.approx(expected) and list(listed.transforms) == ["S0", "middle", "S2"]
    cli("run", config(tmp_path, ties="S*.txt")).refused("S0.txt, line 3", "no sigma")


@pytest.mark.parametrize("form", ["json", "result", "glob", "inline"])
def test_the_reference_keeps_its_starting_pose(tmp_path, network, form):
    poses = {name: matrix.tolist() for name, matrix in network.poses.items()}
    (tmp_path / "rough.json").write_text(json.dumps(poses))
    gpa.run(config(tmp_path, ties="ties.csv", poses="rough.json", reference="S1"), tmp_path / "first")
    given = {"json": "rough.json", "result": "first/result.json", "glob": "first/transforms/*.txt", "inline": poses}[
        form
    ]
    assert (
        gpa.run(config(tmp_path, ties="ties.csv", poses=given, reference="S1")).transforms["S1"].matrix.tolist()
        == poses["S1"]
    )


def test_names_in_a_config_stay_text(tmp_path, network):
    names = {"S0": "NO", "S1": "010", "S2": "1e3"}
    write_rows(
        tmp_path / "ties.csv",
        "scan,point,x,y,z",
        zip(map(names.get, network.scan_names), network.point_names, *network.xyz.T, strict=True),
    )
    for name in names.values():
        (tmp_path / "job.yaml").write_text(f"ties: ties.csv\nreference: {name}\nsigma: 2e-3\n")
        assert gpa.run(tmp_path / "job.yaml").reference == name
        assert gpa.run(tmp_path / "out/config.resolved.yaml", tmp_path / "again").reference == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(tmp_path, network, encoding):
    (tmp_path / "Straße").mkdir()
    shutil.move(tmp_path / "ties.csv", tmp_path / "Straße")
    (tmp_path / "job.yaml").write_bytes(
        "ties: Straße\\ties.csv\r\noutput:\r\n  directory: results\\one\r\n".encode(encoding)
    )
    assert cli("run", tmp_path / "job.yaml").status == 0 and (tmp_path / "results/one/result.json").exists()


ALIASES = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ties: ties.csv\nmodle: rigid\n", ["line 2", "modle", "did you mean model"]),
        ("ties: ties.csv\noutput:\n  formt: ply\n", ["line 3", "output.formt", "did you mean format"]),
        ("ties: ties.csv\nmodel: rigid\nmodel: affine\n", ["line 3", "repeated"]),
        ("ties: tie.csv\n", ["line 1", "no such file", "tie.csv"]),
        ("ties: ties.csv\nscans: clouds/*.ply\n", ["line 2", "no file matches"]),
        ("ties: ties.csv\nmodel: helmert\n", ["line 2", "'similarity'"]),
        ("ties: ties.csv\nsigma: small\n", ["line 2", "not a number"]),
        ("ties: ties.csv\nsigma: nan\n", ["line 2", "not a number"]),
        ("ties: ties.csv\nsigma: 0,002\n", ["line 2", "decimal point"]),
        ("ties: ties.csv\nsigma: [0.1, -0.1, 0.1]\n", ["line 2", "sigma[2]", "negative"]),
        ("ties: ties.csv\nsigma: [0.1, 0.1]\n", ["line 2", "three numbers"]),
        ("ties: ties.csv\nsigma: {range: 0.001}\n", ["line 2", "angle_arcsec is missing"]),
        ("ties: {file: ties.csv, units: cubits}\n", ["line 1", "us-ft"]),
        ("ties: ties.csv\nreference: S9\n", ["line 2", "S0, S1, S2"]),
        ("ties: ties.csv\ncheck: [P1]\n", ["line 2", "control"]),
        ("ties: ties.csv\nscans: [{name: S9, sigma: 1}]\n", ["line 2", "no scan is named 'S9'"]),
        ("ties: ties.csv\noutput: {crs: EPSG:4326}\n", ["line 2", "degrees"]),
        ("scans: *.ply\n", ["line 1", "quotation marks"]),
        ("ties: ties.csv\noutput:\n\tformat: ply\n", ["line 3", "tabs"]),
        ('ties: "data\\ties.csv"\n', ["line 1", "backslash"]),
        ("model: rigid\n", ["neither ties nor scans"]),
        ("", ["not a config"]),
        (ALIASES, ["expands to more than"]),
        ("ties: " + "[" * 5000, ["nested more than"]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_config_gets_one_line_and_nothing_is_written(tmp_path, network, text, words):
    (tmp_path / "job.yaml").write_text(text)
    cli("run", tmp_path / "job.yaml").refused("job.yaml", *words)
    assert not (tmp_path / "out").exists()


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_config_gives_an_error_or_a_config(tmp_path, drawn):
    content = (ROOT / "configs/demo.yaml").read_bytes()
    place = drawn.draw(st.integers(0, len(content) - 1))
    damage = drawn.draw(
        st.none() | st.binary(max_size=2) | st.sampled_from([each.encode() for each in "[{&*!|'\":\n?-"])
    )
    (tmp_path / "job.yaml").write_bytes(content[:place] + (b"" if damage is None else damage + content[place + 1 :]))
    try:
        found = read_config(tmp_path / "job.yaml", []).config
    except gpa.InputError as error:
        assert "job.yaml" in str(error)
    else:
        assert found.ties or found.scans


def test_poor_control_is_refused_by_its_file(tmp_path, network):
    write_points(tmp_path / "control.csv", ["P0", "P1"], network.points[:2])
    cli("run", config(tmp_path, ties="ties.csv", control="control.csv")).refused("control.csv", "too little control")


def test_a_scan_that_cannot_be_placed_gives_status_3_and_the_rest(tmp_path, network):
    write_ties(tmp_path / "ties.csv", network.rows((network.scan < 2) | (network.point < 2)))
    ran = cli("run", config(tmp_path, ties="ties.csv"))
    assert ran.status == 3 and "S2: shares only 2 points" in ran.out
    assert (list(result_of(tmp_path / "out")["scans"]), list(result_of(tmp_path / "out")["unregistered"])) == (
        ["S0", "S1"],
        ["S2"],
    )


def test_names_that_differ_by_case_or_blanks_draw_a_warning(tmp_path, network):
    (tmp_path / "ties.csv").write_text((tmp_path / "ties.csv").read_text().replace("S2,P6", "S2,p 6"))
    assert "'P6' and 'p 6'" in gpa.run(config(tmp_path, ties="ties.csv")).warnings[0]


@pytest.fixture
def with_clouds(tmp_path, network):
    (tmp_path / "clouds").mkdir()
    for scan in range(3):
        write_ply(tmp_path / f"clouds/S{scan}.ply", network.xyz[network.scan == scan])
    return lambda **output: config(tmp_path, ties="ties.csv", scans="clouds/*.ply", output={"format": "xyz", **output})


def test_inputs_and_foreign_files_are_never_overwritten(tmp_path, with_clouds):
    job = with_clouds(directory=".")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/points.csv").write_text("my own")
    before = snapshot(tmp_path)
    cli("run", job).refused("S0.ply", "would be overwritten")
    cli("run", job, "--out", tmp_path / "mine").refused("points.csv", "no earlier run")
    cli("run", job, "--out", tmp_path / "ties.csv").refused("in the way")
    assert snapshot(tmp_path) == before


def test_a_new_run_leaves_none_of_the_old_clouds_and_loses_none_of_the_users_files(tmp_path, with_clouds):
    gpa.run(with_clouds())
    for name in ("notes.txt", "clouds/edited.ply"):
        (tmp_path / "out" / name).write_text("mine")
    result = gpa.run(with_clouds(merge=True))
    assert [path.name for path in (tmp_path / "out/clouds").iterdir()] == ["merged.xyz"]
    assert (tmp_path / "out/notes.txt").exists() and (tmp_path / "out/set-aside/clouds/edited.ply").exists()
    assert any("edited.ply" in warning for warning in result.warnings)


@pytest.mark.parametrize("renames", range(17))
def test_an_interruption_at_any_rename_leaves_the_earlier_results_whole(tmp_path, with_clouds, monkeypatch, renames):
    gpa.run(with_clouds())
    before, left, rename = snapshot(tmp_path / "out"), [renames], Path.rename

    def interrupting(*arguments):
        left[0] -= 1
        if left[0] == -1:
            raise KeyboardInterrupt
        return rename(*arguments)

    monkeypatch.setattr(Path, "rename", interrupting)
    status = cli("run", with_clouds(format="csv")).status
    assert (status, snapshot(tmp_path / "out") == before) == ((130, True) if renames < 14 else (0, False))


def test_a_cloud_that_fails_halfway_leaves_the_earlier_results_whole(tmp_path, with_clouds):
    gpa.run(with_clouds())
    before = snapshot(tmp_path / "out")
    (tmp_path / "clouds/S2.ply").write_text(
        "ply\nformat ascii 1.0\nelement vertex 1\nproperty float x\nproperty "
        "float y\nproperty float z\nend_header\n1 two 3\n"
    )
    cli("run", with_clouds()).refused("S2.ply, line 8")
    assert snapshot(tmp_path / "out") == before


def test_scan_names_cannot_leave_their_folder_or_collide(tmp_path):
    names = ["../x", "/etc/x", "a", "A", "con", "..", "x" * 400, "[red]b\x1b[2J"]
    made = networks.complete(len(names), 5)
    write_rows(
        tmp_path / "ties.csv",
        "scan,point,x,y,z",
        zip([names[scan] for scan in made.scan], made.point, *made.xyz.T, strict=True),
    )
    ran = cli("run", config(tmp_path, ties="ties.csv"))
    scans = result_of(tmp_path / "out")["scans"]
    assert list(scans) == names and "[red]b\\x1b[2J" in ran.out
    assert len({path.name.casefold() for path in (tmp_path / "out/transforms").iterdir()}) == len(names)
    assert all(
        np.loadtxt(tmp_path / "out" / entry["transform"]).tolist() == entry["matrix"] for entry in scans.values()
    )


@pytest.mark.parametrize("one_table_a_scan", [False, True])
def test_init_writes_a_config_that_runs(tmp_path, network, with_clouds, one_table_a_scan):
    write_points(tmp_path / "gcp.csv", ["P0", "P1", "P2", "P3"], network.points[:4])
    if one_table_a_scan:
        (tmp_path / "ties.csv").unlink()
        for scan in range(3):
            write_points(
                tmp_path / f"clouds/S{scan}.csv", [f"P{point}" for point in range(7)], network.xyz[network.scan == scan]
            )
    assert cli("init", tmp_path).status == 0
    result = gpa.run(tmp_path / "gpa.yaml")
    assert np.abs(network.errors(result)).max() < 0.02 and len(list((tmp_path / "out/clouds").iterdir())) == 3
    cli("init", tmp_path).refused("exists already")
