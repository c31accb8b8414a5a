"""readings.csv: the measurements of one experiment, as they come back from a spreadsheet."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchmmx._text import printable

from .spreadsheet import (
    SEPARATORS,
    Cell,
    decodings,
    is_missing,
    is_words,
    numbers,
    plain,
    quoted,
    rows_of,
    values_of,
)

TIME, SUBJECT = "time", "subject"

MAX_BYTES, MAX_ROWS = 4_000_000, 100_000  # far above any lab's table, and read in seconds
HEADER_LINES, HEADER_WIDTH = 200, 20_000  # where the header is sought, in lines and characters

_MOST_LISTED = 12  # headings in a message
_LONGEST_HEADING = 300  # characters up to which a heading is searched for a suffix
_REPLICATE = re.compile(r"(.+?)[ .#(]+(?:rep(?:licate)?[ .]*)?\d{1,3}\)?")
_UNIT = re.compile(r"(.+?) ?(?:[(\[].*[)\]]|(?:/| in ).+)")


class Columns(NamedTuple):
    """The columns that an experiment's file has."""

    settings: Mapping[str, float | None]  # the time or the inputs, each with its value if fixed
    responses: Sequence[str]
    unnamed: bool = False  # the one response has no name of the user's, so any heading will do


@dataclass(frozen=True)
class Readings:
    """One entry for each row that holds a reading; a missing reading is NaN."""

    path: str
    names: Sequence[str]  # of the responses
    rows: list[int]
    settings: list[list[float]]
    values: list[list[float]]
    subjects: list[str] | None
    ignored: list[str]  # the headings of other columns that hold numbers


class _Header(NamedTuple):
    row: int
    separator: str
    cells: list[str]
    places: dict[str, list[int]]  # of each name's columns
    text: str  # of the whole file


def read_readings(path: str | os.PathLike[str], columns: Columns) -> Readings:
    """Raises ValueError, naming the file, the row and the cause, for what cannot be read."""
    name = os.fspath(path)
    try:
        return _read(name, _find_header(_content(name), columns), columns)
    except ValueError as error:
        raise ValueError(printable(f"{name}: {error}")) from None


def is_unfilled(path: str | os.PathLike[str], columns: Columns) -> bool:
    """Whether a file is certain to hold nothing but the plan of such an experiment."""
    try:
        header = _find_header(_content(path), columns)
        planned = {index for name in (*columns.settings, SUBJECT) for index in _at(header, name)}
        rows = [cells for _, cells in rows_of(header.text, header.separator)]
    except (ValueError, OSError):
        return False
    return all(not cell or i in planned for cells in rows[1:] for i, cell in enumerate(cells))


def _content(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than {MAX_BYTES:,} bytes; thin the readings out")
    return data


def _find_header(data: bytes, columns: Columns) -> _Header:
    """The row that names most columns, under any encoding and separator; the first of equals."""
    if shared := set(columns.settings) & set(columns.responses):
        raise ValueError(f"{shared.pop()!r} names two columns; give the response another name")
    needed = [name for name, fixed in columns.settings.items() if fixed is None]

    def merit(header: _Header) -> tuple[bool, int]:
        complete = all(name in header.places for name in needed)
        return complete and any(n in header.places for n in columns.responses), len(header.places)

    best = None
    for text in decodings(data):
        for header in _candidates(text, columns):
            if best is None or merit(header) > merit(best):
                best = header
        if best and all(name in best.places for name in (*needed, *columns.responses)):
            break
    if best is None:
        raise ValueError("the file is empty")
    known = {index for places in best.places.values() for index in places}
    others = [index for index, cell in enumerate(best.cells) if cell and index not in known]
    if columns.unnamed and len(others) == 1:
        best.places.setdefault(columns.responses[0], others)
    if not merit(best)[0]:
        lacking = [name for name in needed if name not in best.places]
        what = _listed(lacking) if lacking else f"any of {_listed(columns.responses)}"
        raise ValueError(
            f"no header has a column for {what}; row {best.row} has {_listed(best.cells)}. "
            f"Head the columns {_listed([*needed, *columns.responses])}"
        )
    return best


def _candidates(text: str, columns: Columns) -> Iterator[_Header]:
    """Each line near the top, split at each separator."""
    names = [*columns.settings, *columns.responses]
    names += [SUBJECT] * all(_key(name) != SUBJECT for name in names)
    keys: dict[str, list[str]] = {}
    for name in names:
        keys.setdefault(_key(printable(name)), []).append(name)
    first = True
    for row, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        squeezed = _key(line[:HEADER_WIDTH].replace('"', ""))
        if not line.strip() or not (first or any(k.replace('"', "") in squeezed for k in keys)):
            continue
        first = False
        for separator in SEPARATORS:
            try:
                ((_, cells),) = rows_of(line[:HEADER_WIDTH], separator)
            except ValueError:
                cells = [line]
            yield _Header(row, separator, cells, _places(cells, keys), text)


def _key(heading: str) -> str:
    return " ".join(plain(heading).replace("_", " ").lstrip("#").split())


def _places(cells: Sequence[str], keys: Mapping[str, list[str]]) -> dict[str, list[int]]:
    """A heading is a name, or a name and a replicate's number. Failing those, a name and a unit."""
    places: dict[str, list[int]] = {}
    with_units: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        key = _key(cell)
        forms = [(key, places)]
        for pattern, kind in ((_REPLICATE, places), (_UNIT, with_units)):
            if len(key) <= _LONGEST_HEADING and (match := pattern.fullmatch(key)):
                forms.append((match[1], kind))
        for stem, kind in forms:
            names = keys.get(stem, [])
            if len(names) > 1:  # such as x and X, which only their case tells apart
                names = [name for name in names if cell.startswith(name)]
            if names:
                kind.setdefault(names[0], []).append(index)
                break
    return with_units | places


def _read(path: str, header: _Header, columns: Columns) -> Readings:
    _check_repeats(header, columns)
    rows = list(_data_rows(header, columns))
    ignored = _ignored(header, rows, columns)
    used = [
        index for name in (*columns.settings, *columns.responses) for index in _at(header, name)
    ]
    cells = {
        (row, index): Cell(row, header.cells[index], texts[index])
        for row, texts in rows
        for index in used
        if not is_missing(texts[index])
    }
    value = dict(zip(cells, numbers(list(cells.values()), header.separator), strict=True))
    has_subjects = SUBJECT in header.places and header.places[SUBJECT][0] not in used
    found = Readings(path, columns.responses, [], [], [], [] if has_subjects else None, ignored)
    for row, texts in rows:
        settings = [_setting(header, row, value, *pair) for pair in columns.settings.items()]
        each = [
            [value[row, index] for index in _at(header, name) if (row, index) in value]
            for name in columns.responses
        ]
        for replicate in range(max(map(len, each))):
            found.rows.append(row)
            found.settings.append(settings)
            found.values.append([v[replicate] if replicate < len(v) else math.nan for v in each])
            if found.subjects is not None:
                found.subjects.append(plain(texts[header.places[SUBJECT][0]]).removesuffix(".0"))
    if not found.rows:
        raise ValueError(f"there is no reading under the header in row {header.row}; fill them in")
    return found


def _at(header: _Header, name: str) -> list[int]:
    return header.places.get(name, [])


def _check_repeats(header: _Header, columns: Columns) -> None:
    """Several columns of a response are replicates, unless their units differ."""
    for name, places in header.places.items():
        headings = [header.cells[index] for index in places]
        keys = set(map(_key, headings))
        alike = len(keys) == 1 or all(_REPLICATE.fullmatch(k) or k == _key(name) for k in keys)
        if len(places) > 1 and not (alike and name in columns.responses):
            raise ValueError(
                f"row {header.row}: the columns {_listed(headings)} all stand for {name!r}; "
                "keep one, and put replicates in rows of their own"
            )


def _data_rows(header: _Header, columns: Columns) -> Iterator[tuple[int, list[str]]]:
    """The rows with a reading, as wide as the header."""
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    responses = [index for name in columns.responses for index in _at(header, name)]
    settings = [index for name in columns.settings for index in _at(header, name)]
    count, below = 0, "".join(header.text.split("\n", header.row)[header.row :])
    for row, cells in rows_of(below, header.separator, header.row + 1):
        if not any(cells) or cells[:width] == header.cells[:width]:
            continue
        if re.match(r"#(?![A-Z])", cells[0]) and 0 in settings + responses:
            continue  # a comment, unlike a spreadsheet's #N/A or #VALUE!
        # Without a mark for an empty cell, the later ones would move into the wrong columns.
        short = header.separator == " " and 1 < len(cells) < width
        if not all(map(is_words, cells[width:])) or (short and not all(map(is_words, cells))):
            raise ValueError(
                f"row {row} has {len(cells)} cells, but the header has {width}; give each column "
                "a heading, and with decimal commas separate the cells by semicolons"
            )
        cells += [""] * (width - len(cells))
        if all(is_missing(cells[index]) for index in responses):
            # A lost sample or a remark, unless it is a row that has another separator.
            given = [Cell(row, header.cells[i], cells[i]) for i in settings]
            for cell in (cell for cell in given if not is_words(cell.text)):
                values_of(cell)
            continue
        if not count and settings and all(map(is_words, cells)):
            continue  # the units
        if (count := count + 1) > MAX_ROWS:
            raise ValueError(f"the file has more than {MAX_ROWS:,} rows; thin the readings out")
        yield row, cells


def _ignored(header: _Header, rows: Sequence[tuple[int, list[str]]], columns: Columns) -> list[str]:
    """The other columns of numbers. One of them may be a misspelt name that the file lacks."""
    known = {index for places in header.places.values() for index in places}
    others = [
        heading
        for index, heading in enumerate(header.cells)
        if heading and index not in known and any(not is_words(cells[index]) for _, cells in rows)
    ]
    lacking = [name for name in columns.responses if name not in header.places]
    if others and lacking:
        raise ValueError(
            f"row {header.row}: the experiment has no {_listed(others)}, and the file no "
            f"{_listed(lacking)}; correct the heading, or add an empty column for each response "
            "that was not measured"
        )
    return others


def _setting(
    header: _Header,
    row: int,
    value: Mapping[tuple[int, int], float],
    name: str,
    fixed: float | None,
) -> float:
    number = next((value.get((row, index), fixed) for index in _at(header, name)), fixed)
    if number is None:
        raise ValueError(f"row {row} has a reading but no {name}; give it in every row")
    return number


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
