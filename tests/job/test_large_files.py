"""What a job does differently when its files are large, staged on small ones."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pye57
import pyproj
import pytest

import gpa
from gpa.formats.clouds import e57, join_e57, write_records
from gpa.formats.files import sha256
from gpa.runtime.executor import Executor
from tests.formats.peers import e57_pose, e57_records, read_cloud, write_las, write_plain_e57
from tests.helpers import ROOT, config, moved, process, read_with_open3d, result_of, write_ties
from tools.simulate import networks

AXES = ("cartesianX", "cartesianY", "cartesianZ")
TARGETS = {"spheres": 0.145, "checkerboards": True}


@pytest.fixture(scope="module")
def demo():
    return {path.stem: read_with_open3d(path) for path in sorted((ROOT / "scans/targets").glob("*.ply"))[:3]}


def write_demo(folder, demo):
    for name, cloud in demo.items():
        columns = dict(zip(AXES, cloud["positions"].T, strict=True)) | {"intensity": cloud["intensity"][:, 0] * 1.0}
        write_plain_e57(folder / f"{name}.e57", [{"guid": name, "points": columns}])


@pytest.mark.parametrize("form", ["las", "ply", "pcd"])
def test_a_scan_is_decoded_once_for_its_targets_and_once_for_its_export(tmp_path, monkeypatch, demo, form):
    write_demo(tmp_path, demo)
    decoded, records_of = [], e57.records_of
    monkeypatch.setattr(e57, "records_of", lambda points: decoded.append(1) or records_of(points))
    monkeypatch.setattr(write_records, "_MOST_TO_HOLD", 1000)
    monkeypatch.setattr(write_records, "open3d", None)
    job = config(tmp_path, scans="*.e57", targets=TARGETS, output={"format": form})
    for times in (2, 3):  # the second run has the targets and the summary from the cache
        result = gpa.run(job)
        assert len(decoded) == times * len(demo)
        for name, cloud in demo.items():
            xyz = read_cloud(tmp_path / f"out/clouds/{name}.{form}")[0]
            assert np.abs(xyz - moved(result.transforms[name].matrix, cloud["positions"])).max() < 6e-5


def test_a_script_without_a_main_guard_gets_the_same_result_from_processes(tmp_path, demo):
    write_demo(tmp_path, demo)
    job = config(tmp_path, scans="*.e57", targets=TARGETS, match_clouds=True, threads=2, output={"format": "las"})
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, gpa, gpa.job.job\ngpa.job.job._WORTH_PROCESSES = 0\n"
        f"print(gpa.run({str(job)!r}, {str(tmp_path / 'apart')!r}).verdict, 'loky' in sys.modules)"
    )
    ran = process(script)
    assert (ran.out, ran.err) == ("pass True\n", "")
    for name, transform in gpa.run(job).transforms.items():
        assert np.array_equal(result_of(tmp_path / "apart")["scans"][name]["matrix"], transform.matrix)


def test_a_process_reports_bad_input_and_its_own_death(tmp_path):
    with Executor(2, reads_apart=True) as executor:
        assert os.getpid() not in executor.map("", os.getpid, [(), ()], reads=True)
        with pytest.raises(gpa.InputError, match=r"missing\.e57: no such file"):
            executor.map("", sha256, [(tmp_path / "missing.e57",)] * 2, reads=True)
        with pytest.raises(gpa.GpaError, match="want of memory"):
            executor.map("", os._exit, [(1,), (1,)], reads=True)


def test_an_e57_that_is_written_in_parts_has_every_scan_and_image_in_its_place(tmp_path, monkeypatch):
    network = networks.grid(4, model="similarity", sigma=0.0)
    write_ties(tmp_path / "ties.csv", network)
    entries = []
    for file, own in {"a": [0, 1], "b": [2], "c": [3]}.items():
        scans, images = [], []
        for scan in own:
            columns = dict(zip(AXES, network.xyz[network.scan == scan].T, strict=True))
            scans.append({"guid": f"g{scan}", "name": f"S{scan}", "sensorModel": f"m{scan}", "points": columns})
            images.append({"guid": f"i{scan}", "associatedData3DGuid": f"g{scan}", "sphericalRepresentation": {"n": 8}})
        entries.append(write_plain_e57(tmp_path / f"{file if len(own) > 1 else f'S{own[0]}'}.e57", scans, images).name)
    monkeypatch.setattr(join_e57, "_WORTH_PARTS", 0)
    steps, control = set(), tmp_path / "control.csv"
    control.write_text("point,x,y,z\n" + "".join(f"P{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(network.points)))
    job = config(
        tmp_path, ties="ties.csv", scans=entries, control=control, model="similarity", output={"format": "e57"}
    )
    gpa.run(job, progress=lambda step, *_: steps.add(step))

    assert "Joining clouds" in steps and [path.name for path in (tmp_path / "out/clouds").iterdir()] == ["scans.e57"]
    stored = result_of(tmp_path / "out")["scans"]
    with pye57.E57(str(tmp_path / "out/clouds/scans.e57")) as file:
        images = {each["guid"].value(): each for each in (file.root["images2D"][n] for n in range(4))}
        assert file.scan_count == len(file.root["images2D"]) == 4
        for scan in range(4):
            node = file.root["data3D"][index := stored[f"S{scan}"]["cloud"]["index"]]
            truth = network.points[network.point[network.scan == scan]]
            assert e57_records(file, index)[0] == pytest.approx(truth, abs=1e-5)
            assert (node["sensorModel"].value(), node["originalGuids"][0].value()) == (f"m{scan}", f"g{scan}")
            assert images[f"i{scan}"]["associatedData3DGuid"].value() == node["guid"].value()
            assert e57_pose(images[f"i{scan}"])[:3, 3] == pytest.approx(network.world_from_scan[scan, :3, 3], abs=1e-5)


@pytest.mark.parametrize("moves", [False, True])
def test_the_parts_of_an_e57_keep_their_stored_crs_only_if_none_of_them_moves(tmp_path, monkeypatch, moves):
    monkeypatch.setattr(join_e57, "_WORTH_PARTS", 0)
    network = networks.grid(4, sigma=0.0)
    network.xyz[:] = network.points[network.point] + (network.scan * moves)[:, None]
    write_ties(tmp_path / "ties.csv", network)
    for scan in range(4):
        write_las(tmp_path / f"S{scan}.las", network.xyz[network.scan == scan], crs=pyproj.CRS(25832))
    still = {} if moves else {"poses": {name: np.eye(4).tolist() for name in network.poses}, "fixed": "posed"}
    gpa.run(config(tmp_path, ties="ties.csv", scans="*.las", output={"format": "e57"}, **still))
    with pye57.E57(str(tmp_path / "out/clouds/scans.e57")) as file:
        assert ("UTM zone 32N" in file.root["coordinateMetadata"].value()) != moves


@pytest.mark.skipif(sys.platform != "linux", reason="it needs process groups")
@pytest.mark.parametrize("kill", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
def test_no_worker_outlives_its_run_or_prints_a_traceback(tmp_path, kill):
    script = (
        "import signal, time\nfrom gpa.runtime.executor import Executor\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a shell's background jobs ignore it
        "def work(): print(flush=True); time.sleep(600)\n"
        "try:\n with Executor(2, reads_apart=True) as executor: executor.map('', work, [(), ()], reads=True)\n"
        "except KeyboardInterrupt: pass"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes) as run:
        run.stdout.readline()
        (os.killpg if kill == signal.SIGINT else os.kill)(run.pid, kill)
        try:  # the pipes close only when the last process that holds them has ended
            assert b"Traceback" not in run.communicate(timeout=60)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
