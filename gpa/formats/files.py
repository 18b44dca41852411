"""Reading text as people save it, and writing so that no half-written file gets a final name."""

import codecs
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpa.errors import GpaError, InputError

MEBIBYTE = 1 << 20
PARTIAL = ".partial-"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNSAFE_IN_A_NAME = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|%]|^[.]|[. ]$')
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_STEM = 200


def size_of(path: Path) -> int:
    """The size of an input file, or an error that says why it cannot be read."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; name a file")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not an ordinary file; name one that is")
        with path.open("rb") as file:
            return os.fstat(file.fileno()).st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the name and its permissions") from None


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if len(odd) > 1 and odd.count(0) > 0.6 * len(odd) and not even.count(0):
        return "utf-16-le"
    if len(odd) > 1 and even.count(0) > 0.6 * len(even) and not odd.count(0):
        return "utf-16-be"
    return None


def read_text(path: Path, most_bytes: int, notes: list[str] | None = None) -> str:
    size = size_of(path)
    if size > most_bytes:
        fault = f"{size / MEBIBYTE:,.0f} MiB is over the limit of {most_bytes // MEBIBYTE:,} MiB for this kind of file"
        raise InputError(f"{path}: {fault}; check that it is the right file")
    data = path.read_bytes()
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        try:
            text = data.decode(encoding or "cp1252")
        except UnicodeDecodeError:
            raise InputError(f"{path}, line {line}: not UTF-8, UTF-16 or Windows-1252 text; save it as UTF-8") from None
        if notes is not None:
            notes.append(f"{path}, line {line}: not UTF-8, so the file was read as Windows-1252")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; check that it is the right file, and save it as UTF-8")
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def sha256(path: Path) -> str:
    size_of(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name a distinct stem that is safe on every file system. Ordinary names stay as they are."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        stem = _UNSAFE_IN_A_NAME.sub(lambda found: f"%{ord(found[0]):02X}", name) or "%"
        if _RESERVED_ON_WINDOWS.match(stem):
            stem = f"%{ord(stem[0]):02X}{stem[1:]}"
        encoded = stem.encode(errors="surrogateescape")
        if len(encoded) > _LONGEST_STEM or stem.casefold() in taken:
            digest = hashlib.sha256(encoded).hexdigest()[:8]
            stem = f"{encoded[:_LONGEST_STEM].decode(errors='ignore')}~{digest}"
        taken.add(stem.casefold())
        stems[name] = stem
    return stems


def cannot_write(path: Path, error: OSError) -> GpaError:
    return GpaError(f"{path}: cannot be written ({error.strerror or error}); check the free space and the permissions")


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which takes the final name only if the block succeeds."""
    partial = path.with_name(f"{PARTIAL}{os.getpid()}-{os.urandom(4).hex()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if partial.exists():
            partial.unlink()
