"""Which rows of a table are data, and which column is what. Where that is ambiguous, it is asked, not guessed."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpa.errors import InputError, counted, listing
from gpa.formats.tables.cells import BLANKS, COMMENT_MARKS, NUMBER, SEPARATORS, Cells, numbers_in, split
from gpa.formats.tables.headings import (
    AXES,
    PLAN_SIGMA,
    SKIP,
    TARGET_HEIGHT,
    UNIT_COLUMNS,
    Heading,
    Vocabulary,
    heading,
)
from gpa.geometry.units import METRES, Unit, Units, unit_named

_DEEPEST_HEADER = 200
_MICMAC = {"N": "point", "Ix": "sx", "Iy": "sy", "Iz": "sz", "S": SKIP}
_GEOGRAPHIC_CRS = re.compile(
    r"\bEPSG:\s*4\d{3}\b|\+proj=(longlat|latlon)|^\W*GEOG(CS|CRS)|CoordinateSystem: GEOG", re.IGNORECASE
)


@dataclass(frozen=True)
class Assumed:
    """What the rest of a job says of a table's units, for the columns that state none."""

    units: Units = METRES
    is_certain: bool = False  # so a unit on the height column is not taken for that of the plan too
    foot: Unit | None = None  # what a bare `ft` means
    is_the_crs: bool = False


@dataclass(frozen=True)
class TableSpec:
    """A table and what the user has said about it."""

    path: Path
    columns: tuple[str, ...] | None = None
    units: str | None = None
    sheet: str | None = None
    columns_flag: str | None = None  # the command-line flag that stands for `columns`, where there is no config
    assumed: Assumed = Assumed()

    def advice(self, columns: list[str]) -> str:
        if self.columns_flag:
            return f"{self.columns_flag} {','.join(columns)}"
        name = (
            self.path.name
            if re.fullmatch(r"[\w. -]+", self.path.name)
            else json.dumps(self.path.name, ensure_ascii=False)
        )
        return f"{{file: {name}, columns: [{', '.join(columns)}]}}"


@dataclass(frozen=True)
class Kind:
    words: Vocabulary
    names: tuple[str, ...]
    values: tuple[str, ...]
    has_lengths: bool = True

    @property
    def lengths(self) -> list[str]:
        """The columns whose unit must be understood."""
        return list(self.values) if self.has_lengths else []

    @property
    def usual(self) -> list[str]:
        return [*self.names, *self.values]

    def missing(self, roles: set[str]) -> list[str]:
        return [role for role in self.usual if role not in roles and not (role == "vertical" and "zenith" in roles)]


@dataclass
class Layout:
    columns: dict[str, int]
    rows: list[list[str]]
    lines: list[int]
    units: dict[str, str] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)
    geographic: bool = False  # a title line names a CRS in degrees


def find_layout(cells: Cells, spec: TableSpec, kind: Kind, notes: list[str]) -> Layout:
    found = _header(cells, kind, spec.columns is not None)
    start = 0
    if found:
        header_line, titles = found
        start = sum(line <= header_line for line in cells.lines[: _DEEPEST_HEADER + 1])
    else:
        header_line, titles, start = 0, [], _first_data_row(cells, spec, kind)
    headings = _headings(titles, kind)
    if spec.assumed.units.horizontal.is_angle:  # degrees, and their own heights, then come before a grid's columns
        headings = [replace(each, rank=-each.rank) if each.role in AXES else each for each in headings]
    if found and start < len(cells.rows) and (units := _units_row(cells.rows[start], headings, kind)):
        headings = [_with_unit(each, units.get(index, "")) for index, each in enumerate(headings)]
        start += 1
    elif found and start < len(cells.rows):  # a units row may have # under the names
        below = (text for line, text in cells.comments if header_line < line < cells.lines[start])
        for units in (_units_row(["", *split(text, cells.separator or "\t")[1:]], headings, kind) for text in below):
            headings = [_with_unit(each, units.get(index, "")) for index, each in enumerate(headings)]
    data = [(row, line) for row, line in zip(cells.rows[start:], cells.lines[start:], strict=True) if row != titles]
    if not data:
        raise InputError(f"{cells.path}: the table is empty; it needs rows of {', '.join(kind.usual)}")
    layout = Layout({}, [row for row, _ in data], [line for _, line in data], titles=titles)
    above = [" ".join(row) for row in cells.rows[:start]]
    above += [text for line, text in cells.comments if line < layout.lines[0]]
    layout.geographic = any(_GEOGRAPHIC_CRS.search(text) for text in above)
    if not found and start:
        notes.append(
            f"{cells.path}: {counted(start, 'line')} above the first row of numbers taken as a title: {above[0][:60]!r}"
        )

    if spec.columns is not None:
        layout.columns, width = _given(spec, kind), len(spec.columns)
    elif found:
        layout.columns, width = _from_header(cells.place(header_line), layout, headings, spec, kind, notes), len(titles)
    else:
        layout.columns = _guessed(cells, layout, spec, kind)
        width = len(layout.columns)
    for role, index in layout.columns.items():
        if index < len(headings) and (unit := headings[index].unit):
            layout.units[role] = unit
    _check_widths(cells, layout, width, spec, notes)
    _note_commented_rows(cells, layout, header_line, kind, notes)
    return layout


def _headings(titles: Sequence[str], kind: Kind) -> list[Heading]:
    found = [heading(title, kind.words) for title in titles]
    if sum(each.role == "sz" for each in found) > 1:  # beside VRMS, the H of HRMS is for horizontal
        is_h = [bool(re.match(r"(?i)h[ _]?(rms|s)|(rms|s[a-z]*)[ _]?h\b", title)) for title in titles]
        found = [
            replace(each, role=PLAN_SIGMA) if each.role == "sz" and own else each
            for each, own in zip(found, is_h, strict=True)
        ]
    firsts = [re.split(r"[\W_]", title.strip().casefold())[0] for title in titles]
    has_a_z = any(each.role == "z" and first != "height" for first, each in zip(firsts, found, strict=True))
    if not has_a_z or heading(TARGET_HEIGHT, kind.words).role is None:
        return found
    is_height = [first == "height" and each.role == "z" for first, each in zip(firsts, found, strict=True)]
    return [replace(each, role=TARGET_HEIGHT) if own else each for each, own in zip(found, is_height, strict=True)]


def _header(cells: Cells, kind: Kind, any_words: bool) -> tuple[int, list[str]] | None:
    """The last line above the data that names enough columns. It may be a comment."""
    top = enumerate(cells.rows[:_DEEPEST_HEADER])
    first_numbers = next((index for index, row in top if numbers_in(row) > 1), _DEEPEST_HEADER)
    limit = cells.lines[first_numbers] if first_numbers < len(cells.lines) else float("inf")
    width = len(_trimmed(cells.rows[first_numbers])) if first_numbers < len(cells.rows) else 0
    candidates = [(line, row, False) for line, row in zip(cells.lines[:first_numbers], cells.rows, strict=False)]
    for line, text in cells.comments:
        if line < limit:
            text = text.lstrip("".join(COMMENT_MARKS) + " ")
            if of_micmac := re.fullmatch(r"F\s*=\s*(.*\bX\b.*)", text):
                text = " ".join(_MICMAC.get(word, word) for word in of_micmac[1].split())
            candidates += [(line, split(text, each), True) for each in (cells.separator or "\t", *SEPARATORS)]
    best: tuple[tuple[bool, bool, int, int], list[str]] | None = None
    for line, row, commented in candidates:
        row = _units_rejoined(row, kind) if cells.separator == BLANKS or commented else row
        roles = {role for title in row if (role := heading(title, kind.words).role)}
        complete = not kind.missing(roles)
        unknown_words = any_words and not commented and len(_trimmed(row)) >= width > 0 and not numbers_in(row)
        if complete or unknown_words or (len(roles & set(kind.values)) >= 2 and len(_trimmed(row)) >= width):
            merit = (complete, not commented, len(roles), line if commented else -line)
            best = max(best or (merit, row), (merit, row), key=lambda each: each[0])
    return None if best is None else (abs(best[0][3]), best[1])


def _units_rejoined(row: list[str], kind: Kind) -> list[str]:
    """`X [m]` and `Target ID` are one heading each, though blanks cut them in two."""
    joined: list[str] = []
    for cell in row:
        two_words = joined and cell.isalpha() and heading(joined[-1] + cell, kind.words).role in kind.names
        if joined and (cell.startswith(("[", "(")) or two_words):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _units_row(row: list[str], headings: list[Heading], kind: Kind) -> dict[int, str]:
    """By column. It has no numbers, and under every value a unit, or something in brackets."""
    if len(row) == len(headings) - len(kind.names):  # between blanks, the names have no cells
        row = [""] * len(kind.names) + row
    cells = {index: cell for index, cell in enumerate(row[: len(headings)]) if cell}
    values = [cells.get(index, "") for index, each in enumerate(headings) if each.role in kind.values]
    is_unit = [
        bool(unit_named(cell.strip("[]()")) or cell.startswith(("[", "(")) or (cell == "-" and not row[0]))
        for cell in values
    ]
    return cells if sum(is_unit) >= min(2, len(kind.values)) and not numbers_in(row) else {}


def _with_unit(found: Heading, cell: str) -> Heading:
    if unit := unit_named(re.sub(r"(\^?2|²)$", "", cell.strip("[]()"))):
        return Heading(found.role, found.rank, unit)
    return replace(found, strange_unit=cell) if cell.strip("[]()-") else found


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _first_data_row(cells: Cells, spec: TableSpec, kind: Kind) -> int:
    """Rows above it are titles. One with numbers in a data row's places is data, however faulty."""
    width = Counter(len(row) for row in cells.rows[:1000]).most_common(1)[0][0] if cells.rows else 0
    for index, row in enumerate(cells.rows):
        if numbers_in(row) >= len(kind.values) or (numbers_in(row) and len(row) == width):
            if index and len(_trimmed(cells.rows[index - 1])) == len(_trimmed(row)) and cells.separator != BLANKS:
                titles = listing(map(repr, cells.rows[index - 1]))
                guess = _likely_columns(cells.rows[index:], kind)[0]
                named = f", or check and use {spec.advice(guess)}" * (not kind.missing(set(guess)))
                fault = f"the headings {titles} are not known"
                raise InputError(f"{cells.place(cells.lines[index - 1])}: {fault}; rename them{named}")
            return index
    if cells.rows:
        raise InputError(f"{cells.path}: no rows of numbers were found; it needs rows of {', '.join(kind.usual)}")
    return 0


def _given(spec: TableSpec, kind: Kind) -> dict[str, int]:
    columns: dict[str, int] = {}
    allowed = list(dict.fromkeys(role for role, _ in kind.words.values()))
    for index, (name, each) in enumerate(zip(spec.columns or (), _headings(spec.columns or (), kind), strict=True)):
        role = name if name in allowed else each.role
        if role is None and name.casefold() in (SKIP, "ignore", "-", "_", ""):
            continue
        if role is None or role in columns:
            fault = "is not known" if role is None else "is given twice"
            raise InputError(f"{spec.path}: the column {name!r} {fault}; use {', '.join(allowed)} or {SKIP}")
        columns[role] = index
    if missing := [role for role in kind.missing(set(columns)) if role != "point" or len(kind.names) > 1]:
        raise InputError(f"{spec.path}: columns lacks {listing(missing)}; it needs {', '.join(kind.usual)}")
    return columns


def _from_header(
    place: str, layout: Layout, headings: list[Heading], spec: TableSpec, kind: Kind, notes: list[str]
) -> dict[str, int]:
    titles, first_row, columns = layout.titles, layout.rows[0], dict[str, int]()
    # Beside an elevation, a plain height is usually the ellipsoidal one.
    for index, each in sorted(
        enumerate(headings), key=lambda pair: (pair[1].rank, "elev" not in titles[pair[0]].lower())
    ):
        if each.role is not None:
            columns.setdefault(each.role, index)
    roles = {index: role for role, index in columns.items()}
    missing = kind.missing(set(columns))
    suggestion = [roles.get(index, SKIP) for index in range(len(_trimmed(titles)))]
    for role in missing:  # a value can only be where numbers are
        spare = [index for index, own in enumerate(suggestion) if own == SKIP]
        if spare := [index for index in spare if role in kind.names or numbers_in(first_row[index : index + 1])]:
            suggestion[spare[0]] = role
    for index, each in enumerate(headings):
        if each.role is None:
            continue
        chosen = columns[each.role]
        if index != chosen and each.rank == headings[chosen].rank:
            raise InputError(
                f"{place}: both {titles[chosen]!r} and {titles[index]!r} could be {each.role}; "
                + (f"say which with {spec.advice(suggestion)}" if not kind.missing(set(suggestion)) else "remove one")
            )
        if each.strange_unit and each.role in kind.lengths and spec.units is None:
            raise InputError(
                f"{place}: the unit of {titles[index]!r} is not known; state it with units (m, mm, ft, us-ft)"
            )
    if missing:
        named = f", or name the columns with {spec.advice(suggestion)}"
        remedy = "add it" + named * (not kind.missing(set(suggestion)))
        raise InputError(
            f"{place}: no {' or '.join(missing)} column among {listing(map(repr, _trimmed(titles)), 10)}; {remedy}"
        )
    if "z" in columns and headings[columns["z"]].rank > 0:
        _refuse_another_height(place, layout, suggestion, spec)
    numbered = [title or f"number {index + 1}" for index, title in enumerate(_trimmed(titles))]
    if ignored := [
        title
        for index, title in enumerate(numbered)
        if index not in roles and title.casefold() not in (*UNIT_COLUMNS, "kind")
    ]:
        notes.append(f"{spec.path}: columns not used: {listing(ignored, 10)}")
    return columns


def _refuse_another_height(place: str, layout: Layout, roles: list[str], spec: TableSpec) -> None:
    """An ellipsoidal height is tens of metres from the usual one, which may stand under a heading that is not known."""
    for index, (title, role) in enumerate(zip(layout.titles, roles, strict=False)):
        is_a_height = re.search(r"(?i)height|elev|alt|ortho|msl", title) and not re.search(
            r"(?i)ant|geoid|rod|pole", title
        )
        if (
            role == SKIP
            and is_a_height
            and numbers_in(layout.rows[0][index : index + 1])
            and not spec.assumed.units.horizontal.is_angle
        ):
            other = ["z" if place == index else SKIP if own == "z" else own for place, own in enumerate(roles)]
            fault = f"both {layout.titles[roles.index('z')]!r} and {title!r} could be z"
            raise InputError(f"{place}: {fault}; say which, as with {spec.advice(other)}")


def _likely_columns(rows: list[list[str]], kind: Kind) -> tuple[list[str], bool]:
    """A role for each column; and whether they are names and coordinates with nothing else, and so beyond doubt."""
    sample = rows[:1000]
    width = Counter(len(_trimmed(row)) for row in sample if numbers_in(row) >= len(kind.values)).most_common(1)
    count = width[0][0] if width else len(sample[0])
    columns = [[row[index] for row in sample if index < len(row) and row[index]] for index in range(count)]
    numeric = [2 * numbers_in(column) > len(column) for column in columns]
    fractional = [
        is_number and any(NUMBER.fullmatch(cell) and not cell.isdigit() for cell in column)
        for is_number, column in zip(numeric, columns, strict=True)
    ]
    names, values = len(kind.names), len(kind.values)
    if count == names + values:
        if all(numeric[names:]) and not any(fractional[:names]):
            return kind.usual, True
        if names == 1 and all(numeric[:-1]) and not numeric[-1]:
            return [*kind.values, *kind.names], True

    guess, numbers = [SKIP] * count, [index for index in range(count) if numeric[index]]
    starts = [index for index in range(count - values + 1) if all(numeric[index : index + values])]
    first = next((index for index in starts if fractional[index]), starts[-1] if starts else None)
    places = numbers[-values:] if first is None else list(range(first, first + values))
    free = [index for index in range(count) if index not in places]
    before = [index for index in free if places and index < places[0]]
    named = (
        before[-names:] if len(before) >= names else sorted(free, key=lambda index: (numeric[index], -index))[:names]
    )
    for index, role in (
        *zip(places, kind.values, strict=False),
        *zip(sorted(named), kind.names[-len(named) :], strict=False),
    ):
        guess[index] = role
    return guess, False


def _guessed(cells: Cells, layout: Layout, spec: TableSpec, kind: Kind) -> dict[str, int]:
    """Without a header, only names and coordinates, with nothing else, are taken on trust."""
    guess, is_certain = _likely_columns(layout.rows, kind)
    if is_certain:
        return {role: index for index, role in enumerate(guess)}
    place, count = cells.place(layout.lines[0]), len(guess)
    if kind.missing(set(guess)) == list(kind.names) == ["point"]:
        remedy = f"add a name to each row, or number the rows 1, 2, 3 with {spec.advice(guess)}"
        raise InputError(f"{place}: {count} numbers a row and no names; {remedy}")
    if kind.missing(set(guess)):
        raise InputError(f"{place}: {counted(count, 'column')} and no header; the table needs {', '.join(kind.usual)}")
    remedy = f"add a header line, or check and use {spec.advice(guess)}"
    raise InputError(f"{place}: {count} columns and no header, so it is unclear which is which; {remedy}")


def _check_widths(cells: Cells, layout: Layout, width: int, spec: TableSpec, notes: list[str]) -> None:
    fewest = max(layout.columns.values()) + 1
    longer = []
    for row, line in zip(layout.rows, layout.lines, strict=True):
        if len(row) < fewest:
            has_blanks = cells.separator == BLANKS
            blank = "write - for an unknown value" if has_blanks else "keep the separators of empty cells"
            remedy = f"complete the row ({blank}), or start a comment with #"
            raise InputError(f"{cells.place(line)}: {counted(len(row), 'value')} where {fewest} are expected; {remedy}")
        if len(row) > width and any(extra := row[width:]) and not extra[0].startswith(COMMENT_MARKS):
            longer.append(line)
            if spec.columns is None:
                roles = {index: role for role, index in layout.columns.items()}
                cause = "a decimal comma or a comma in a name" if cells.separator == "," else "a separator in a name"
                raise InputError(
                    f"{cells.place(line)}: {len(_trimmed(row))} values where {width} are expected; if {cause} is the "
                    "cause, quote the cell; to ignore the extra values use "
                    f"{spec.advice([roles.get(i, SKIP) for i in range(width)])}"
                )
    if longer:
        notes.append(
            f"{spec.path}: values after column {width} were ignored in {counted(len(longer), 'row')}: {listing(longer)}"
        )


def _note_commented_rows(cells: Cells, layout: Layout, header_line: int, kind: Kind, notes: list[str]) -> None:
    """A name such as #12 looks like a comment."""
    numeric = [index for role, index in layout.columns.items() if role in kind.lengths]
    rows = ((line, split(text, cells.separator or "\t")) for line, text in cells.comments if line > header_line)
    whole = ((line, row) for line, row in rows if numeric and len(row) > max(numeric))
    like_data = [line for line, row in whole if all(NUMBER.fullmatch(row[index]) for index in numeric)]
    if like_data:
        notes.append(
            f"{cells.path}: {counted(len(like_data), 'row')} of numbers "
            f"skipped as comments (line {listing(like_data)}); "
            "if the mark is part of a name, put the name in quotation marks"
        )
