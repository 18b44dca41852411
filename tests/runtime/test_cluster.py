"""The cache, and a real Dask cluster on loopback."""

import os
import shutil
import signal
import socket
from unittest import mock

import pytest
from distributed import LocalCluster

import gpa
from gpa.runtime.cluster import ClusterExecutor
from tests.helpers import ROOT, cli, config, result_of

WORKSHOP = ROOT / "scans/workshop"
pytestmark = pytest.mark.filterwarnings("default::RuntimeWarning")


def steps_of(job, out=None, stop_at=None):
    steps = set()

    def watch(step, done, total):
        steps.add(step)
        if step == stop_at:
            raise KeyboardInterrupt

    return gpa.run(job, out, progress=watch), steps


def test_a_changed_control_file_does_not_match_the_clouds_again(tmp_path):
    shutil.copy(WORKSHOP / "control.csv", tmp_path)
    keys = {
        "ties": WORKSHOP / "ties.csv",
        "scans": WORKSHOP / "*.ply",
        "control": "control.csv",
        "sigma": 0.001,
        "match_clouds": True,
    }
    first, steps = steps_of(config(tmp_path, **keys))
    assert "Matching clouds" in steps
    (tmp_path / "control.csv").write_text((tmp_path / "control.csv").read_text().replace(",5001", ",6001"))
    with mock.patch("gpa.clouds.surface.thinned_stream", side_effect=AssertionError("the clouds were read again")):
        second, steps = steps_of(config(tmp_path, **keys))
    assert "Matching clouds" not in steps
    assert second.transforms["S03"].translation - first.transforms["S03"].translation == pytest.approx(
        [1e5, 0, 0], abs=1e-7
    )
    assert "Matching clouds" in steps_of(config(tmp_path, **keys, matching={"min_overlap": 0.1}))[1]


def test_a_stopped_run_resumes_and_the_cache_follows_content(tmp_path, monkeypatch):
    for name in ("S01", "S02", "S03"):
        shutil.copy(WORKSHOP / f"{name}.ply", tmp_path)
    job = config(tmp_path, scans="*.ply")
    fresh = gpa.run(job, tmp_path / "fresh")
    with pytest.raises(KeyboardInterrupt):
        steps_of(job, stop_at="Matching clouds")
    with monkeypatch.context() as patch:
        patch.setattr("gpa.clouds.surface.thinned_stream", None)
        patch.setattr("gpa.clouds.guesses.correspondences", None)
        assert gpa.run(job).transforms == fresh.transforms
    for entry in (tmp_path / "out/.gpa-cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:200])
    assert gpa.run(job).transforms == fresh.transforms
    shutil.copy(WORKSHOP / "S04.ply", tmp_path / "S03.ply")
    assert gpa.run(job).transforms["S03"] != fresh.transforms["S03"]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running


@pytest.mark.parametrize("kill_in", [None, "Searching for overlaps", "Exporting clouds"])
def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(tmp_path, cluster, kill_in):
    keys = {"scans": WORKSHOP / "S0[1-4].ply", "cache": False, "output": {"format": "las"}}
    local, killed = gpa.run(config(tmp_path, **keys), tmp_path / "local"), []

    def kill_halfway(step, done, total):
        if step == kill_in and done == 1 and not killed:
            killed.append(os.kill(cluster.workers[0].pid, signal.SIGKILL))

    remote = gpa.run(config(tmp_path, **keys, cluster=cluster.scheduler_address), progress=kill_halfway)
    assert bool(killed) == bool(kill_in)
    assert remote.transforms == local.transforms and remote.links == local.links
    assert result_of(tmp_path / "out")["files"] == result_of(tmp_path / "local")["files"]
    for cloud in (tmp_path / "local/clouds").iterdir():
        assert (tmp_path / "out/clouds" / cloud.name).read_bytes()[400:] == cloud.read_bytes()[400:]


def test_a_workers_input_error_comes_back_as_one_line(tmp_path, cluster):
    (tmp_path / "bad.xyz").write_text("1 2 3\n" * 300 + "1 2 three\n")
    cli("run", config(tmp_path, scans="bad.xyz", cluster=cluster.scheduler_address)).refused("bad.xyz, line 301")


def test_a_scheduler_that_does_not_answer(tmp_path):
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        ran = cli("run", config(tmp_path, scans=WORKSHOP / "S01.ply", cluster={"address": address, "timeout": 1}))
    ran.refused("job.yaml, line 1", address, "dask scheduler")
    assert not (tmp_path / "out").exists()


def test_with_every_worker_lost_the_run_stops_and_a_late_worker_with_other_code_is_refused():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50, "processes": False}
    with (
        LocalCluster(n_workers=1, protocol="tcp://", **options) as own,
        ClusterExecutor(own.scheduler_address, 1.0) as executor,
    ):
        digests = iter(["ours", "theirs"])
        with (
            mock.patch("gpa.runtime.cluster.code_digest", lambda: next(digests)),
            pytest.raises(gpa.GpaError, match="another version"),
        ):
            executor.map("", abs, [(-1,)])
        own.scale(0)
        own.sync(own._correct_state)
        with pytest.raises(gpa.GpaError, match="no worker for 1 s"):
            executor.map("", abs, [(-1,)])
