"""E57's tree of nodes: building it from plain values, and copying it from one file into another."""

import uuid
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpa.formats.clouds.cloud import CHUNK
from gpa.geometry.transform import Transform

_BLOB_BLOCK = 1 << 22


def new_guid() -> str:
    return f"{{{uuid.uuid4()}}}"


def children(node: Any) -> Iterator[tuple[str, Any]]:
    for index in range(node.childCount()):
        yield node[index].elementName(), node[index]


def number(node: Any) -> float:
    return float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())


def pose_in(node: Any) -> Transform | None:
    from scipy.spatial.transform import Rotation

    if not node.isDefined("pose"):
        return None
    pose = node["pose"]
    quaternion = [number(pose["rotation"][part]) for part in "xyzw"] if pose.isDefined("rotation") else [0]
    shift = [number(pose["translation"][part]) for part in "xyz"] if pose.isDefined("translation") else [0, 0, 0]
    # Some writers leave the quaternion all zero to mean no rotation.
    return Transform.from_parts(Rotation.from_quat(quaternion).as_matrix() if any(quaternion) else np.eye(3), shift)


def pose_entry(pose: Transform) -> dict[str, Any]:
    from scipy.spatial.transform import Rotation

    quaternion = np.roll(Rotation.from_matrix(pose.linear.copy()).as_quat(), 1).tolist()
    return {
        "rotation": dict(zip("wxyz", quaternion, strict=True)),
        "translation": dict(zip("xyz", pose.translation.tolist(), strict=True)),
    }


def limits(ranges: Mapping[str, Any]) -> dict[str, Any]:
    """E57's pairs of bounds, from (lowest, highest) by name."""
    return {name + end: ends[high] for name, ends in ranges.items() for high, end in enumerate(("Minimum", "Maximum"))}


def filled(node: Any, entries: Mapping[str, Any], file: Any) -> Any:
    """A list is a vector of strings."""
    from pye57 import libe57

    makers = {str: libe57.StringNode, int: libe57.IntegerNode, float: libe57.FloatNode}
    for key, value in entries.items():
        if isinstance(value, dict):
            value = filled(libe57.StructureNode(file), value, file)
        elif isinstance(value, list):
            texts, value = value, libe57.VectorNode(file, False)
            for text in texts:
                value.append(libe57.StringNode(file, text))
        node.set(key, makers[type(value)](file, value) if type(value) in makers else value)
    return node


def leaf_like(node: Any, file: Any) -> Any:
    """None for a node that has children."""
    from pye57 import libe57

    if isinstance(node, libe57.StringNode):
        return libe57.StringNode(file, node.value())
    if isinstance(node, libe57.IntegerNode):
        return libe57.IntegerNode(file, node.value(), node.minimum(), node.maximum())
    if isinstance(node, libe57.FloatNode):
        return libe57.FloatNode(file, node.value(), node.precision(), node.minimum(), node.maximum())
    if isinstance(node, libe57.ScaledIntegerNode):
        raw = node.rawValue(), node.minimum(), node.maximum()
        return libe57.ScaledIntegerNode(file, *raw, node.scale(), node.offset())
    return None


def copy_into(parent: Any, name: str, node: Any, file: Any) -> None:
    """`parent` is attached to the file, as it must be before a blob or records can be written."""
    from pye57 import libe57

    def attached(new: Any) -> Any:
        parent.append(new) if isinstance(parent, libe57.VectorNode) else parent.set(name, new)
        return new

    if (leaf := leaf_like(node, file)) is not None:
        attached(leaf)
    elif isinstance(node, libe57.BlobNode):
        blob = attached(libe57.BlobNode(file, node.byteCount()))
        for start in range(0, node.byteCount(), _BLOB_BLOCK):
            block = np.empty(min(_BLOB_BLOCK, node.byteCount() - start), np.uint8)
            node.read(block, start, len(block))
            blob.write(block, start, len(block))
    elif isinstance(node, libe57.CompressedVectorNode):
        with RecordWriter(attached(records_like(node, file)), list(numeric_fields(node)), file) as writer:
            for columns in records_of(node):
                writer.write(columns)
    else:
        is_vector = isinstance(node, libe57.VectorNode)
        copy = attached(
            libe57.VectorNode(file, node.allowHeteroChildren()) if is_vector else libe57.StructureNode(file)
        )
        for own, child in children(node):
            copy_into(copy, own, child, file)


def numeric_fields(records: Any) -> dict[str, Any]:
    from pye57 import libe57

    kinds = libe57.IntegerNode | libe57.FloatNode | libe57.ScaledIntegerNode
    return {name: node for name, node in children(libe57.StructureNode(records.prototype())) if isinstance(node, kinds)}


def empty_records(prototype: Mapping[str, Any], file: Any) -> Any:
    from pye57 import libe57

    return libe57.CompressedVectorNode(
        file, filled(libe57.StructureNode(file), prototype, file), libe57.VectorNode(file, True)
    )


def records_like(records: Any, file: Any) -> Any:
    """Empty, with the same numeric fields."""
    return empty_records({name: leaf_like(node, file) for name, node in numeric_fields(records).items()}, file)


def declare_extensions(file: Any, source: Any) -> None:
    known = {file.extensionsPrefix(index) for index in range(file.extensionsCount())}
    taken = {file.extensionsUri(index) for index in range(file.extensionsCount())}
    for index in range(source.extensionsCount()):
        prefix, uri = source.extensionsPrefix(index), source.extensionsUri(index)
        if prefix not in known:
            file.extensionsAdd(prefix, uri if uri not in taken else f"{uri}#{prefix}")


def _buffers(arrays: Mapping[str, NDArray], file: Any) -> Any:
    from pye57 import libe57

    buffers = libe57.VectorSourceDestBuffer()
    for name, array in arrays.items():
        buffers.append(libe57.SourceDestBuffer(file, name, array, len(array), True, True))
    return buffers


def records_of(records: Any) -> Generator[dict[str, NDArray], None, None]:
    """Every numeric field as float64. The arrays are used again for the next chunk."""
    if not (count := records.childCount()):
        return
    arrays = {name: np.empty(min(CHUNK, count)) for name in numeric_fields(records)}
    reader = records.reader(_buffers(arrays, records.destImageFile()))
    try:
        while count > 0 and (found := reader.read()):
            count -= found
            yield {name: array[:found] for name, array in arrays.items()}
    finally:
        reader.close()


class RecordWriter:
    def __init__(self, records: Any, names: list[str], file: Any) -> None:
        self._arrays = {name: np.zeros(CHUNK) for name in names}
        self._writer = records.writer(_buffers(self._arrays, file))

    def __enter__(self) -> "RecordWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def write(self, columns: Mapping[str, NDArray]) -> None:
        """A field that is not given keeps its values."""
        count = len(next(iter(columns.values())))
        for start in range(0, count, CHUNK):
            for name, values in columns.items():
                self._arrays[name][: min(CHUNK, count - start)] = values[start : start + CHUNK]
            self._writer.write(min(CHUNK, count - start))
