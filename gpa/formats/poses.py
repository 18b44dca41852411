"""Saved transforms: 4×4 text files, {name: 4×4} JSON, and the `result.json` of a run."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpa.errors import InputError
from gpa.formats.files import MEBIBYTE, read_text
from gpa.geometry.transform import Transform

RESULT_FORMAT = 1
LARGEST_JSON = 4096 * MEBIBYTE
_LARGEST_MATRIX_FILE = MEBIBYTE


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            keys = [key for key, _ in pairs]
            raise InputError(
                f"{path}: the key {next(key for key in entries if keys.count(key) > 1)!r} is repeated; keep one"
            )
        return entries

    try:
        return json.loads(read_text(path, LARGEST_JSON), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}); correct it or save it again"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a file of poses; check that it is the right file") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error}); correct it or save it again") from None


def is_result(document: Any) -> bool:
    keys = document if isinstance(document, dict) else {}
    return isinstance(keys.get("format"), int) and isinstance(keys.get("scans"), dict)


def checked_result(document: Any, path: Path) -> dict[str, Any]:
    if not is_result(document):
        raise InputError(f"{path}: not the result.json of a gpa run; name the run's output folder")
    if document["format"] > RESULT_FORMAT:
        raise InputError(f"{path}: has format {document['format']}, from a newer gpa; upgrade gpa to read it")
    return document


def as_pose(matrix: Any, place: object) -> Transform:
    try:
        pose = Transform(matrix)
        if pose.matrix.shape != (4, 4):
            raise InputError(f"a transform has shape {pose.matrix.shape}; give a 4×4 matrix")
        pose.inverse()
    except (InputError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from None
    return pose


def read_poses(path: Path) -> dict[str, Transform]:
    """Transforms by name. A file with one matrix gives it the file's stem."""
    if path.suffix.lower() != ".json":
        return {path.stem: read_matrix(path)}
    return poses_in(read_json(path), path)


def poses_in(document: Any, path: Path) -> dict[str, Transform]:
    if is_result(document):
        document = checked_result(document, path)["scans"]
    elif not isinstance(document, dict) or "matrix" in document:
        document = {path.stem: document}
    matrices = {name: entry.get("matrix") if isinstance(entry, dict) else entry for name, entry in document.items()}
    return {name: as_pose(matrix, f"{path}, {name}") for name, matrix in matrices.items()}


def read_matrix(path: Path) -> Transform:
    rows = []
    for number, line in enumerate(read_text(path, _LARGEST_MATRIX_FILE).split("\n"), 1):
        if words := re.findall(r"[^\s,;\[\]]+", line.partition("#")[0]):
            try:
                rows.append([float(word) for word in words])
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: {line.strip()[:60]!r} is not a row of numbers; give a 4×4 matrix"
                ) from None
    shape = [len(row) for row in rows]
    if shape not in ([4] * 4, [16], [4] * 3):
        raise InputError(
            f"{path}: has {sum(shape)} numbers on {len(shape)} lines; give four lines of four, with decimal points"
        )
    matrix = np.reshape(rows, (-1, 4))
    return as_pose(matrix if len(matrix) == 4 else np.vstack([matrix, [0, 0, 0, 1]]), path)


def write_matrix(path: Path, transform: Transform) -> None:
    rows = (transform.matrix + 0.0).tolist()
    path.write_text("".join(" ".join(map(repr, row)) + "\n" for row in rows), encoding="ascii")
