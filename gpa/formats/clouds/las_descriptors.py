"""The descriptors of a LAS file's extra bytes (LAS 1.4, table 24). laspy loses their no-data values and limits."""

import struct
from collections.abc import Sequence
from typing import Any, BinaryIO

from numpy.typing import NDArray

_SIZE, _OPTIONS, _NAME = 192, 3, slice(4, 36)
_HAS_LIMITS = 0b110
_RECORD_HEADER = struct.Struct("<2x16sHH32x")


def _structs(header: Any) -> list[Any]:
    return [
        each for record in header.vlrs.get("ExtraBytesVlr") for each in record.extra_bytes_structs if each.data_type
    ]


def no_data_values(header: Any) -> dict[str, NDArray]:
    """By dimension, one for each of its elements, as they are stored."""
    return {each.format_name(): each.no_data for each in _structs(header) if each.no_data is not None}


def restore_descriptors(file: BinaryIO, sources: Sequence[Any], changed: Sequence[str]) -> None:
    """`sources` are the headers whose records were copied. Limits hold only for one file's unchanged values."""
    originals = {bytes(each)[_NAME]: each for each in _structs(sources[0])} if sources else {}
    file.seek(94)
    place, _, count = struct.unpack("<HII", file.read(10))
    for _ in range(count):
        file.seek(place)
        user, kind, length = _RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size))
        place += _RECORD_HEADER.size + length
        for start in range(place - length, place, _SIZE) if (user.rstrip(b"\0"), kind) == (b"LASF_Spec", 4) else ():
            file.seek(start)
            written = file.read(_SIZE)
            original = originals.get(written[_NAME])
            descriptor = bytearray(written if original is None else bytes(original))
            if descriptor[_OPTIONS - 1] and (original is None or len(sources) > 1 or original.format_name() in changed):
                descriptor[_OPTIONS] &= ~_HAS_LIMITS
            file.seek(start)
            file.write(descriptor)
