"""What Windows brings, staged here: no METIS, and files that cannot be replaced while they are open."""

import sys
from pathlib import Path
from unittest import mock

import pytest
from scipy.sparse.linalg import splu

import gpa
from tests.helpers import cli, config, result_of, write_ties
from tools.simulate import networks


def test_without_metis_the_result_is_the_same():
    ties = networks.grid(150).ties()
    expected = gpa.adjust(ties)
    with mock.patch.dict(sys.modules, pymetis=None), mock.patch("scipy.sparse.linalg.splu", wraps=splu) as spy:
        result = gpa.adjust(ties)
        assert result.precision.point_covariances == pytest.approx(expected.precision.point_covariances, abs=1e-13)
    assert spy.called and result.sum_of_squares == pytest.approx(expected.sum_of_squares, rel=1e-10)


def test_a_result_that_is_open_elsewhere_is_named_and_both_runs_are_kept(tmp_path):
    write_ties(tmp_path / "ties.csv", networks.complete(3, 6))
    gpa.run(config(tmp_path, ties="ties.csv"))
    rename = Path.rename

    def refuse(path, target):
        if path == tmp_path / "out" / "points.csv":
            raise PermissionError(13, "in use", str(path))
        return rename(path, target)

    with mock.patch.object(Path, "rename", refuse):
        cli("run", config(tmp_path, ties="ties.csv", model="similarity")).refused("points.csv", "Excel", "new-results")
    assert [result_of(tmp_path / each)["model"] for each in ("out", "out/new-results")] == ["rigid", "similarity"]


def test_a_second_run_into_a_folder_in_use_is_refused(tmp_path):
    write_ties(tmp_path / "ties.csv", networks.complete(3, 6))
    job, seconds = config(tmp_path, ties="ties.csv"), []
    gpa.run(job, progress=lambda step, *_: step == "Seeding" and seconds.append(cli("run", job)))
    seconds[0].refused("another run is writing")
    assert result_of(tmp_path / "out")["converged"] and not list((tmp_path / "out").glob(".gpa-*"))
