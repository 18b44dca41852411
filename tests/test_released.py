"""What each release promised still holds: its interface, and the job that it stored in ../shared/released."""

import inspect
import json
import re
import shutil
from operator import attrgetter

import laspy
import numpy as np
import pytest
import yaml
from PIL import Image

import gpa
from tests.conftest import require
from tests.helpers import ROOT, cli, config, moved, process, read_points, read_rows, result_of

RELEASED = ROOT.parent / "shared" / "released"
RELEASES = sorted(folder.name for folder in RELEASED.glob("*") if folder.is_dir())


@pytest.fixture(scope="module", params=RELEASES or ["none"])
def release(request):
    require(RELEASES, "the folder of releases, ../shared/released,")
    return RELEASED / request.param


def writable_copy(release, folder):
    shutil.copytree(release / "job", folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    for path in (folder, *folder.rglob("*/")):
        path.chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    """The job as the release left it."""
    return writable_copy(release, tmp_path_factory.mktemp("stored"))


@pytest.fixture(scope="module")
def rerun(release, tmp_path_factory):
    """The job run again, over the release's own output folder."""
    folder = writable_copy(release, tmp_path_factory.mktemp("rerun"))
    before = (folder / "out/result.json").stat().st_mtime_ns
    result = gpa.run(folder / "job.yaml")
    assert (folder / "out/result.json").stat().st_mtime_ns != before
    return folder, result


@pytest.fixture(scope="module")
def objects(rerun):
    """What the first word of an attribute's line stands for."""
    source = np.random.default_rng(0).normal(size=(6, 3))
    fit = gpa.fit(source, 2 * source + np.random.default_rng(1).normal(5, 0.01, source.shape))
    return {"result": rerun[1], "fit": fit, "transform": next(iter(rerun[1].transforms.values()))}


def holds(line, objects):
    if found := re.fullmatch(r"gpa (\w+) (--[\w-]+)", line):
        # The options are parsed before --help acts. The 1 is the flag's value, or else an argument.
        ran = cli(found[1], found[2], "1", "--help")
        return ran.status == 0 and f"gpa {found[1]}" in ran.out
    if found := re.fullmatch(r"gpa\.(\w+)", line):
        return found[1] in gpa.__all__ and hasattr(gpa, found[1])
    if found := re.fullmatch(r"gpa\.(\w+)\((\w+)(?: at (\d+))?\)", line):
        parameters = inspect.signature(getattr(gpa, found[1])).parameters
        if (parameter := parameters.get(found[2])) is None:
            return False
        if found[3] is None:
            return parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        return parameter.kind is parameter.POSITIONAL_OR_KEYWORD and list(parameters).index(found[2]) == int(found[3])
    if (found := re.fullmatch(r"(\w+)\.([\w.]+)", line)) and found[1] in objects:
        try:
            attrgetter(found[2])(objects[found[1]])
        except AttributeError:
            return False
        return True
    return False


def test_every_line_of_the_interface_holds(release, objects):
    lines = (release / "interface.txt").read_text(encoding="utf-8").splitlines()
    assert lines and not [line for line in lines if not holds(line, objects)]


def test_a_line_that_is_untrue_or_not_understood_does_not_hold(objects):
    untrue = ["gpa run --pear", "gpa pear --help", "gpa.pear", "gpa.fit(pear)", "gpa.fit(source at 1)"]
    untrue += ["gpa.adjust(model at 1)", "result.tests.pear", "pear.matrix", "gpa.fit -> Fit", ""]
    assert not [line for line in untrue if holds(line, objects)]


def test_no_new_argument_is_required(release):
    text = (release / "interface.txt").read_text(encoding="utf-8")
    released = set(re.findall(r"^gpa\.(\w+)\((\w+)", text, re.MULTILINE))
    for name in {name for name, _ in released}:
        inspect.signature(getattr(gpa, name)).bind(**{argument: None for owner, argument in released if owner == name})


def matrices_of(folder):
    return {name: np.array(scan["matrix"]) for name, scan in result_of(folder)["scans"].items()}


def assert_same_matrices(found, expected):
    assert found.keys() == expected.keys()
    for name, matrix in expected.items():
        assert found[name][:, :3] == pytest.approx(matrix[:, :3], rel=0, abs=1e-8), name
        assert found[name][:, 3] == pytest.approx(matrix[:, 3], rel=0, abs=1e-7), name


def test_the_config_runs_to_the_stored_matrices(stored, rerun):
    folder, expected = rerun[0] / "out", matrices_of(stored / "out")
    assert_same_matrices(matrices_of(folder), expected)
    files = {name: scan["transform"] for name, scan in result_of(stored / "out")["scans"].items()}
    assert_same_matrices({name: np.loadtxt(folder / file) for name, file in files.items()}, expected)


def test_the_resolved_config_runs_to_the_stored_matrices(stored, tmp_path):
    ran = cli("run", stored / "out/config.resolved.yaml", "--out", tmp_path / "again")
    assert ran.status == 0, ran.err
    assert_same_matrices(matrices_of(tmp_path / "again"), matrices_of(stored / "out"))


def within_rounding(values):
    """World coordinates to a micrometre; anything else to five digits of the largest of its kind."""
    values = np.array(values, dtype=float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return pytest.approx(values, rel=0, abs=1e-6 if largest > 1e4 else 1e-5 * largest, nan_ok=True)


def is_numeric(value):
    return bool(value) and all(map(is_numeric, value)) if isinstance(value, list) else isinstance(value, float)


def assert_still_written(found, expected, where):
    """Mappings may have gained keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where}/{key}"
            assert_still_written(found[key], value, f"{where}/{key}")
    elif where.endswith("ellipsoid_directions"):  # each may point either way
        assert np.abs(np.array(found) @ np.transpose(expected)) == pytest.approx(np.eye(3), abs=1e-4), where
    elif is_numeric(expected):
        assert np.array(found, dtype=float) == within_rounding(expected), where
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, value in enumerate(expected):
            assert_still_written(found[index], value, f"{where}/{index}")
    else:
        assert found == expected, where


def test_every_key_of_result_json_keeps_its_value(stored, rerun):
    expected = result_of(stored / "out") | {"version": gpa.__version__}
    written = result_of(rerun[0] / "out")
    if not expected["links"]:  # clouds that are not matched are checked, and those links use no matches
        assert not any(link["matches"] for link in written["links"])
        del expected["links"]
    assert_still_written(written, expected, "result.json")


@pytest.mark.parametrize("name", ["points.csv", "residuals.csv"])
def test_every_column_of_a_table_keeps_its_place_and_its_values(stored, rerun, name):
    found, expected = read_rows(rerun[0] / "out" / name), read_rows(stored / "out" / name)
    assert list(found[0])[: len(expected[0])] == list(expected[0])
    for heading in expected[0]:
        now, then = ([row[heading] for row in rows] for rows in (found, expected))
        if heading in ("scan", "point", "role", "status", "kind", "to"):
            assert now == then, heading
        else:
            now, then = (np.array([float(cell or "nan") for cell in cells]) for cells in (now, then))
            assert now == within_rounding(then), heading


@pytest.mark.parametrize("file", ["out/result.json", "out/transforms/S02.txt", "fit.json"])
def test_apply_takes_the_stored_transforms(stored, tmp_path, file):
    flags = ["--scan", "S02"] if file == "out/result.json" else []
    if file.endswith(".txt"):
        matrix = np.loadtxt(stored / file)
    else:
        document = json.loads((stored / file).read_text(encoding="utf-8"))
        matrix = (document["scans"]["S02"] if flags else document)["matrix"]
    there, back, source = tmp_path / "there.csv", tmp_path / "back.csv", read_points(stored / "s02.csv")
    assert cli("apply", stored / file, stored / "s02.csv", there, *flags).status == 0
    assert cli("apply", stored / file, there, back, "--inverse", *flags).status == 0
    assert read_points(there) == {name: pytest.approx(moved(matrix, xyz), abs=1e-8) for name, xyz in source.items()}
    assert read_points(back) == {name: pytest.approx(xyz, abs=1e-8) for name, xyz in source.items()}


def test_apply_finds_a_clouds_scan_in_the_stored_result_by_its_name(stored, tmp_path):
    assert cli("apply", stored / "out/result.json", stored / "S03.ply", tmp_path / "S03.xyz").status == 0
    exported = laspy.read(stored / "out" / result_of(stored / "out")["scans"]["S03"]["cloud"]["file"]).xyz
    assert np.loadtxt(tmp_path / "S03.xyz", usecols=(0, 1, 2)) == pytest.approx(exported, abs=1e-4)


def run_ties(stored, folder, **keys):
    sigma = yaml.safe_load((stored / "job.yaml").read_text(encoding="utf-8"))["sigma"]
    return gpa.run(config(folder, ties=stored / "ties.csv", sigma=sigma, **keys))


@pytest.mark.parametrize("poses", ["out/result.json", "out/transforms/*.txt"])
def test_poses_takes_the_stored_transforms(stored, tmp_path, poses):
    result, expected = run_ties(stored, tmp_path, poses=stored / poses), matrices_of(stored / "out")
    starts = {name: np.array(scan["starting_pose"]) for name, scan in result_of(tmp_path / "out")["scans"].items()}
    assert_same_matrices(starts, expected)
    assert result.transforms[result.reference].matrix == pytest.approx(expected[result.reference], abs=1e-7)


def test_control_takes_the_stored_points_with_their_covariances(stored, tmp_path):
    result, given = (
        run_ties(stored, tmp_path, control=stored / "out/points.csv"),
        read_points(stored / "out/points.csv"),
    )
    assert result_of(tmp_path / "out")["control"].keys() == given.keys() and not result.rejected
    assert "control" in result.precision.variance_components  # weighted, not fixed
    assert result.points == {name: pytest.approx(xyz, abs=5e-4) for name, xyz in given.items()}
    for name, matrix in matrices_of(stored / "out").items():
        assert result.transforms[name].translation == pytest.approx(matrix[:3, 3], abs=5e-4)


def test_view_opens_the_stored_folder(stored, screen, tmp_path):
    ran = process("-m", "gpa", "view", stored / "out", "--screenshot", tmp_path / "view.png", env=screen)
    assert ran.status == 0, ran.err
    pixels = np.asarray(Image.open(tmp_path / "view.png").convert("RGB"), dtype=int).reshape(-1, 3)
    _, counts = np.unique(pixels[np.ptp(pixels, axis=1) > 50], axis=0, return_counts=True)
    assert (counts > 300).sum() >= len(result_of(stored / "out")["scans"])  # a colour for each scan
