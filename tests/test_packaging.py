"""A built wheel, and an install from a git URL, run the demo from outside the checkout."""

import os
import shutil
import subprocess

import pytest

from tests.conftest import require
from tests.helpers import ROOT, process, result_of


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(tmp_path, source):
    copy = tmp_path / "copy"
    shutil.copytree(ROOT / "gpa", copy / "gpa", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        assert process("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, copy).status == 0
        (package,) = tmp_path.glob("gpa-*-py3-none-any.whl")
    else:
        require(shutil.which("git"), "git")
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "copy"],
        ):
            subprocess.run(["git", *command], cwd=copy, check=True, capture_output=True)
        package = f"git+{copy.as_uri()}"
    installed = process(
        "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site", package
    )
    assert installed.status == 0, installed.err
    where = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path / "site") in process("-c", "import gpa; print(gpa.__file__)", **where).out
    assert process("-m", "gpa", "run", ROOT / "configs/demo.yaml", "--out", "out", **where).status == 0
    assert result_of(tmp_path / "out")["verdict"] == "pass" and (tmp_path / "out/clouds/S06.ply").exists()
