"""Reading clouds that are lines of numbers: plain text, PTS and PTX."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpa.errors import InputError
from gpa.formats.clouds.cloud import COLOURS, NORMALS, Cloud, StoredScan, cut_short, damaged, find_fields, usual_name
from gpa.formats.clouds.lines import LONGEST_LINE, Lines, skip_lines, too_long
from gpa.formats.clouds.meaning import BYTE, LEICA, UNIT, Meaning, Range
from gpa.formats.clouds.records import record_type, whole_number
from gpa.formats.files import marked_encoding
from gpa.formats.tables.cells import BLANKS, split
from gpa.formats.tables.headings import AXES, POINT_WORDS, heading
from gpa.geometry.arrays import Floats, lengths
from gpa.geometry.transform import Transform
from gpa.geometry.units import DEGREE, LENGTHS, METRE, Units, unit_named

_DEEPEST_FIRST_ROW = 200
_SAMPLE = 2000
_PTX_HEADER_LINES = 10
# Tried in order, as (separator, decimal comma). None stands for blanks and tabs.
_DIALECTS = ((None, False), (";", False), (";", True), (",", False), (None, True))
_WITH_BLANKS = (
    r"(?i)scalar field( #\d+)?|point source id|return number|number of returns|gps time|scan (angle( rank)?|direction)"
    r"|user data|flightline edge|original cloud index|\S+ (absolute|signed) distances",
    r"\S+( (?![nN]?[xyzrgb]\b)[a-z#]\S*)+",
)
_BY_SUFFIX = {(".xyzrgb", 6): COLOURS, (".xyzn", 6): NORMALS}
_NUMBER = re.compile(r'\s*"?[-+]?(\d+\.?\d*(e[-+]?\d+)?|\.\d+(e[-+]?\d+)?|nan|inf)"?\s*', re.IGNORECASE | re.ASCII)


def open_text(path: Path, size: int) -> list[StoredScan]:
    with path.open("rb") as file:
        encoding = marked_encoding(file.read(400)) or "utf-8"
    with path.open(encoding=encoding, errors="replace") as file:
        start = [file.readline(LONGEST_LINE + 1) for _ in range(_DEEPEST_FIRST_ROW)]
    for number, line in enumerate(start, 1):
        if len(line) > LONGEST_LINE and "\0" not in line:
            raise too_long(path, number)
        for separator, comma in _DIALECTS:
            cells = (line.replace(",", ".") if comma else line).strip().rstrip(separator).split(separator)
            if len(cells) >= 3 and all(map(_NUMBER.fullmatch, cells)):
                above = [text.strip() for text in start[: number - 1] if text.strip()]
                return [_text_scan(Lines(path, 0, number, len(cells), None, separator, comma, encoding), above)]
        numbers = sum(map(bool, map(_NUMBER.fullmatch, re.split(r"[\s,;]+", line))))
        if numbers >= 2 and not line.lstrip().startswith(("#", "//")):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not a row of "
                "numbers that starts with x, y, z; correct or remove it"
            )
    if any("\0" in line or "\ufffd" in line for line in start) or start[-1]:
        raise InputError(
            f"{path}: no rows of x, y, z in its first {_DEEPEST_FIRST_ROW} lines; check that it is a point cloud"
        )
    return [StoredScan(path, partial(_clouds, [], []), 0)]


def _text_scan(lines: Lines, above: list[str]) -> StoredScan:
    path, count = lines.path, None
    if above and above[-1].isascii() and above[-1].isdigit():
        count = whole_number(above.pop(), path, lines.first_line - 1)
    names, units = _header(above, lines)
    notes = []
    if names is None:
        names = _guessed_names(lines)
        if len(names) > 3 and (path.suffix.lower(), lines.width) not in _BY_SUFFIX:
            notes.append(f"{path}: has no header, so its columns were read as {' '.join(names)}")
    return StoredScan(path, partial(_clouds, [lines], names, promised=count), count, notes=tuple(notes), units=units)


def _header(above: list[str], lines: Lines) -> tuple[list[str] | None, Units | None]:
    """The last line that names x, y and z, with any row of units under it."""
    rows, units = [_titles(line, lines) for line in above], [""] * lines.width
    for titles in reversed(rows):
        if len(titles) == lines.width and sum(bool(unit_named(each.strip("[]()"))) for each in titles) >= len(AXES):
            units = [unit_named(each.strip("[]()")) or "" for each in titles]
        elif (found := _header_names(titles, units, lines))[0]:
            return found
    for titles in (titles for titles in rows if len(titles) == lines.width):
        axes = {index: role for index, title in enumerate(titles) if (role := heading(title, POINT_WORDS).role) in AXES}
        if len(axes) > 1 and any(AXES.index(role) != index for index, role in axes.items()):
            raise InputError(
                f"{lines.path}: the headings {' '.join(titles)} lack x, y or z; rename the one that is meant"
            )
    return None, _units({axis: unit for axis, unit in zip(AXES, units, strict=False) if unit}, lines.path)


def _titles(line: str, lines: Lines) -> list[str]:
    line = line.lstrip("#/ ")
    if not line.startswith(("[", "(")):
        line = re.sub(r" +(?=[\[(])", "", line)  # a blank before a unit parts no columns
    titles = [title for title in split(line, lines.separator or BLANKS) if title]
    return _rejoined(titles, lines.width) if lines.separator is None else titles


def _header_names(titles: list[str], units: list[str], lines: Lines) -> tuple[list[str] | None, Units | None]:
    names, stated = [], {}
    for title, unit in zip(titles, chain(units, repeat("")), strict=False):
        found = heading(title, POINT_WORDS)
        is_axis = found.role in AXES and found.role not in names and usual_name(title) in (None, *AXES)
        if is_axis and found.role and (found.unit or unit):
            stated[found.role] = found.unit or unit
        names.append(found.role if is_axis and found.role else title)
    if find_fields(names, AXES) is None:
        return None, None
    if len(names) != lines.width:
        raise InputError(
            f"{lines.path}, line {lines.first_line}: "
            f"{lines.width} values under {len(names)} headings; correct the header"
        )
    record_type([(name, "f8") for name in names], lines.path)
    return names, _units(stated, lines.path)


def _rejoined(words: list[str], width: int) -> list[str]:
    """CloudCompare parts its headings by blanks, and has blanks within them, as in `Scalar field #2`."""
    text = " ".join(words)
    for pattern in _WITH_BLANKS:
        if len(text.split(" ")) > width:
            text = re.sub(pattern, lambda found: found[0].replace(" ", "\t"), text)
    return [title.replace("\t", " ") for title in text.split(" ")] if len(words) > width else words


def _units(stated: dict[str, str], path: Path) -> Units | None:
    if not stated:
        return None
    if len({stated[axis] for axis in "xy" if axis in stated}) != 1:
        raise InputError(f"{path}: its headings give x and y no common unit; state one, as in x[ft] y[ft] z[ft]")
    across = stated.get("x") or stated["y"]
    plan, height = (LENGTHS.get(name, DEGREE) for name in (across, stated.get("z", across)))
    return Units(plan, METRE if height.is_angle else height)


def _sample(lines: Lines) -> Floats:
    return next(lines.blocks(), np.zeros((0, lines.width)))


def _is_eight_bit(values: Floats) -> bool:
    return bool(((values >= 0) & (values <= 255) & (values == np.floor(values))).all())


def _guessed_names(lines: Lines) -> list[str]:
    """Normals must be known for what they are, or they would not be turned."""
    if lines.width == 3:
        return list(AXES)
    if stated := _BY_SUFFIX.get((lines.path.suffix.lower(), lines.width)):
        return [*AXES, *stated]
    sample = _sample(lines)
    step = max(len(sample) // _SAMPLE, 1)
    sample = sample[(np.abs(sample) < 1e100).all(axis=1)][::step]
    names = [*AXES, *[""] * (lines.width - 3)]

    def unit_length(triple: Floats) -> bool:
        length = lengths(triple)
        return bool(length.any() and ((np.abs(length - 1) < 0.02) | (length == 0)).all())

    for wanted, test in ((NORMALS, unit_length), (COLOURS, _is_eight_bit)):
        # From the right, since intensity usually comes before colour.
        for start in range(lines.width - 3, 2, -1):
            if not any(names[start : start + 3]) and test(sample[:, start : start + 3]):
                names[start : start + 3] = wanted
                break
    if names.count("") == 1:
        names[names.index("")] = "intensity"
    return [name or f"column_{index + 1}" for index, name in enumerate(names)]


def _clouds(
    runs: list[Lines], names: list[str], *, promised: int | None = None, rows: int | None = None
) -> Iterator[Cloud]:
    found = 0
    for lines in runs:
        for block in lines.blocks():
            columns = dict(zip(names, block.T, strict=True))
            if rows:  # a grid, column by column
                block[~block[:, :3].any(axis=1), :3] = np.nan
                column, row = np.divmod(np.arange(found, found + len(block), dtype=np.uint32), np.uint32(rows))
                columns |= {"row_index": row, "column_index": column}
            found += len(block)
            yield Cloud.from_columns(columns, lines.path)
    if promised is not None and found < promised:
        raise cut_short(runs[0].path, promised, found)


def _next_words(file: BinaryIO) -> tuple[list[str], int]:
    """The words of the next line that has any, and the lines passed."""
    passed = 0
    while line := file.readline(LONGEST_LINE + 1):
        passed += 1
        if len(line) > LONGEST_LINE:
            raise too_long(Path(file.name))
        if words := line.removeprefix(b"\xef\xbb\xbf").decode(errors="replace").split():
            return words, passed
    return [], passed


def _run(file: BinaryIO, path: Path, line: int, count: int) -> Lines:
    """The next `count` lines, which are passed over."""
    offset = file.tell()
    widths = [len(file.readline(LONGEST_LINE).split()) for _ in range(min(count, _SAMPLE))]
    file.seek(offset)
    if (found := skip_lines(file, count, path)) < count:
        raise cut_short(path, count, found)
    if count and max(widths) < 3:
        raise damaged(path, "a point has fewer than three values", line)
    return Lines(path, offset, line, max(widths, default=3), count)


def _leica_columns(lines: Lines, usual_scale: Range) -> tuple[list[str], Meaning]:
    """Intensity comes before colour, except from CloudCompare. Its scale is the format's unless the values deny it."""
    sample, usual = _sample(lines), {3: [], 4: ["intensity"], 7: ["intensity", *COLOURS]}
    is_usual = lines.width in usual and (_is_eight_bit(sample[:, 4:]) or not _is_eight_bit(sample[:, 3:6]))
    names = [*AXES, *usual[lines.width]] if is_usual else _guessed_names(lines)
    if "intensity" not in names or not len(values := sample[:, names.index("intensity")]):
        return names, Meaning()
    scale = usual_scale if (values == np.floor(values)).all() else UNIT
    is_eight_bit = COLOURS[0] in names and _is_eight_bit(sample[:, [names.index(name) for name in COLOURS]])
    fits = scale[0] <= values.min() and values.max() <= scale[1]
    return names, Meaning(scale if fits else None, (BYTE, BYTE, BYTE) if is_eight_bit else None)


def open_pts(path: Path, size: int) -> list[StoredScan]:
    """Blocks of a count and that many points, all in one frame."""
    runs: list[Lines] = []
    notes, line = [], 0
    with path.open("rb") as file:
        if marked_encoding(file.read(400)) not in (None, "utf-8-sig"):
            return open_text(path, size)
        file.seek(0)
        while True:
            words, passed = _next_words(file)
            line += passed
            if len(words) != 1:
                break
            runs.append(_run(file, path, line + 1, whole_number(words[0], path, line)))
            line += runs[-1].count or 0
    if not runs:
        return open_text(path, size)
    count = sum(run.count or 0 for run in runs)
    if words:
        notes.append(
            f"{path}: rows from line {line} on are beyond the {count} that its header counts, and are not read"
        )
    runs = [run for run in runs if run.count]
    if len({run.width for run in runs}) > 1:
        raise damaged(path, "its blocks have different columns")
    names, meaning = _leica_columns(runs[0], LEICA) if runs else ([], Meaning())
    return [StoredScan(path, partial(_clouds, runs, names), count, notes=tuple(notes), meaning=meaning)]


def open_ptx(path: Path, size: int) -> list[StoredScan]:
    """Each scan is a grid with a pose. A cell without a return is 0 0 0."""
    scans: list[StoredScan] = []
    line = 0
    with path.open("rb") as file:
        while True:
            header = []
            for _ in range(_PTX_HEADER_LINES):
                words, passed = _next_words(file)
                header.append(words)
                line += passed
            if not any(header):
                return scans
            if [len(words) for words in header] != [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]:
                raise damaged(path, "a scan's ten header lines are incomplete", line)
            columns, rows = whole_number(header[0][0], path, line - 9), whole_number(header[1][0], path, line - 8)
            count = columns * rows
            try:
                pose = Transform(np.array(header[6:], dtype=float).T)  # PTX acts on row vectors
                pose.inverse()
            except ValueError:
                fault = "a scan's pose is not a 4×4 matrix with its translation in the last row"
                raise damaged(path, fault, line) from None
            run = _run(file, path, line + 1, count)
            names, meaning = _leica_columns(run, UNIT) if count else ([], Meaning())
            read, meaning = partial(_clouds, [run], names, rows=rows), replace(meaning, grid=(rows, columns))
            scans.append(StoredScan(path, read, count, index=len(scans), pose=pose, meaning=meaning))
            line += count
