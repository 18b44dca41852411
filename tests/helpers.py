"""Shared by the tests. The solvers and readers here are independent of the package's own."""

import contextlib
import csv
import io
import json
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from gpa.cli import main
from gpa.formats.clouds.open3d_io import open3d

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT / "tests" / "published"
UTM = np.array([5e5, 5.8e6, 0.0])


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """One line, status 2, and every given word in it."""
        assert self.status == 2, (self.out, self.err)
        assert len(self.err.strip().splitlines()) == 1, self.err
        for word in words:
            assert word in self.err, self.err


def cli(*arguments):
    out, err = io.StringIO(), io.StringIO()
    status = 0
    with (
        mock.patch.object(sys, "argv", ["gpa", *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Ran(status, out.getvalue(), err.getvalue())


def process(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )
    return Ran(done.returncode, done.stdout, done.stderr)


def config(folder, name="job.yaml", **keys):
    path = Path(folder) / name
    path.write_text(yaml.safe_dump(json.loads(json.dumps(keys, default=str)), allow_unicode=True), encoding="utf-8")
    return path


def result_of(folder):
    return json.loads((Path(folder) / "result.json").read_text())


def read_rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


def read_points(path):
    return {row["point"]: np.array([float(row[axis]) for axis in "xyz"]) for row in read_rows(path)}


def write_rows(path, header, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])
    return path


def write_ties(path, network):
    rows = zip(network.scan_names, network.point_names, *network.xyz.T.tolist(), strict=True)
    return write_rows(path, "scan,point,x,y,z", rows)


def write_points(path, names, xyz):
    return write_rows(path, "point,x,y,z", zip(names, *np.asarray(xyz).T.tolist(), strict=True))


def write_ply(path, xyz, **fields):
    names = {"f8": "double", "f4": "float", "u1": "uchar", "u2": "ushort", "i2": "short", "i4": "int", "u4": "uint"}
    columns = dict(zip("xyz", np.asarray(xyz).T, strict=True)) | fields
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(xyz)}"]
    header += [f"property {names[values.dtype.str[1:]]} {name}" for name, values in columns.items()]
    Path(path).write_bytes(
        "\n".join([*header, "end_header\n"]).encode() + np.rec.fromarrays(list(columns.values())).tobytes()
    )
    return path


def read_with_open3d(path):
    return {name: tensor.numpy() for name, tensor in open3d().t.io.read_point_cloud(str(path)).point.items()}


def moved(matrix, xyz):
    matrix = np.asarray(matrix)
    return xyz @ matrix[:3, :3].T + matrix[:3, 3]


def pose(angles, translation, scales=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("XYZ", angles, degrees=True).as_matrix() * scales
    matrix[:3, 3] = translation
    return matrix


def distances_after_fit(source, target, scale=False):
    source, target = source - source.mean(axis=0), target - target.mean(axis=0)
    turned = Rotation.align_vectors(target, source)[0].apply(source)
    turned *= (turned * target).sum() / (turned**2).sum() if scale else 1.0
    return np.linalg.norm(turned - target, axis=1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
