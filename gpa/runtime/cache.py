"""Costly results kept on disk, by the content and the settings that gave them.

An entry is an .npz of arrays with a JSON outline. Nothing in it is executed: only the package's own dataclasses are
rebuilt. A damaged entry is computed again.
"""

import hashlib
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@lru_cache(maxsize=1)
def code_digest() -> str:
    """Other code may give other results."""
    package = Path(__file__).parents[1]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()


def _outline(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.dtype):
        return {"dtype": value.str}
    if is_dataclass(value):
        parts = [_outline(getattr(value, each.name), arrays) for each in fields(value)]
        return {"class": [type(value).__module__, type(value).__name__], "fields": parts}
    if isinstance(value, dict):
        return {"dict": _outline(list(value.items()), arrays)}
    if isinstance(value, tuple):
        return {"tuple": _outline(list(value), arrays)}
    if isinstance(value, list):
        return [_outline(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(outline: Any, stored: Any) -> Any:
    match outline:
        case {"array": index}:
            return stored[f"arr_{index}"]
        case {"dtype": name}:
            return np.dtype(name)
        case {"class": [module, name], "fields": parts}:
            kind = getattr(sys.modules[module], name)
            if not (module.startswith("gpa.") and isinstance(kind, type) and is_dataclass(kind)):
                raise ValueError(name)
            return kind(*_rebuilt(parts, stored))
        case {"dict": items}:
            return dict(_rebuilt(items, stored))
        case {"tuple": items}:
            return tuple(_rebuilt(items, stored))
        case list():
            return [_rebuilt(item, stored) for item in outline]
    return outline


@dataclass(frozen=True)
class Cache:
    folder: Path | None = None  # None: nothing is kept

    def call(self, key: object, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)`, which `key` must determine."""
        if self.folder is None:
            return function(*arguments)
        arrays: list[np.ndarray] = []
        described = json.dumps([code_digest(), _outline(key, arrays)]).encode()
        digest = hashlib.sha256(described + b"".join(array.tobytes() for array in arrays)).hexdigest()[:32]
        path = self.folder / f"{function.__name__.strip('_')}-{digest}.npz"
        with suppress(Exception), path.open("rb") as file:  # whatever is wrong with an entry, it can be computed again
            stored = np.load(file, allow_pickle=False)
            return _rebuilt(json.loads(stored["outline"].tobytes()), stored)
        result, arrays = function(*arguments), []
        outline = np.frombuffer(json.dumps(_outline(result, arrays)).encode(), np.uint8)
        partial = path.with_name(f".{os.urandom(8).hex()}.npz")
        try:
            with suppress(OSError):  # a cache that cannot be written costs only time
                self.folder.mkdir(parents=True, exist_ok=True)
                np.savez(partial, *arrays, outline=outline)
                partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()
        return result
