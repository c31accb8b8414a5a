"""readings.csv: the measurements of one experiment, as they come back from a spreadsheet.

The file states neither its encoding, nor its separator, nor the row of its header. All three are
found together, as the combination in which a row names most of the experiment's columns. The rows
below it are then read strictly: a cell that could be a mistyped reading is refused, not skipped.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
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

TIME = "time"
SUBJECT = "subject"

MAX_BYTES = 4_000_000  # far above any lab's table, and read in seconds
MAX_ROWS = 100_000  # likewise
HEADER_LINES = 200  # the header is sought in these first lines, which leaves room for any title
HEADER_WIDTH = 20_000  # characters of each such line that are split, to keep the search quick

_MOST_LISTED = 12  # headings in a message
_LONGEST_HEADING = 300  # characters; on a longer heading the two patterns below would be slow
_REPLICATE = re.compile(r"(.+?)[ .#(]+(?:rep(?:licate)?[ .]*)?\d{1,3}\)?")  # "urine (rep 2)"
_UNIT = re.compile(r"(.+?) ?(?:[(\[].*[)\]]|(?:/| in ).+)")  # "time (h)", "time/h", "time in h"
_COMMENT = re.compile(r"#(?![A-Z])")  # unlike a spreadsheet's #N/A or #VALUE!

_Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""


class Columns(NamedTuple):
    """The columns that an experiment's file has."""

    settings: Mapping[str, float | None]  # the time or the inputs, each with its value if fixed
    responses: Sequence[str]
    unnamed: bool = False  # the one response has no name of the user's, so any heading will do

    @property
    def free_settings(self) -> list[str]:
        """The settings that a file must give, since the experiment does not fix them."""
        return [name for name, fixed in self.settings.items() if fixed is None]


@dataclass(frozen=True)
class Readings:
    """A file's readings. `rows`, `settings`, `values` and `subjects` have an entry for each row
    that holds a reading, or several where replicates stand side by side."""

    path: str
    names: Sequence[str]  # of the responses
    rows: list[int]  # numbers in the file, from 1
    settings: list[list[float]]  # the time, or the inputs
    values: list[list[float]]  # one for each response; NaN where it is missing
    subjects: list[str] | None  # None if the file has no such column
    ignored: list[str]  # the headings of other columns that hold numbers


class _Header(NamedTuple):
    """A row that may be the header, under one choice of encoding and separator."""

    row: int
    separator: str
    cells: list[str]
    indices: dict[str, list[int]]  # of the columns of each name that was found
    text: str  # of the whole file

    def indices_of(self, *names: str) -> list[int]:
        return [index for name in names for index in self.indices.get(name, [])]

    def unknown_indices(self) -> list[int]:
        """The columns that have a heading, but none of the experiment's."""
        known = set(self.indices_of(*self.indices))
        return [index for index, cell in enumerate(self.cells) if cell and index not in known]

    def lacking(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.indices]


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
        planned = set(header.indices_of(*columns.settings, SUBJECT))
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
    """The file's header; an error if no row names enough of the columns."""
    if shared := set(columns.settings) & set(columns.responses):
        raise ValueError(f"{shared.pop()!r} names two columns; give the response another name")
    header = _best_candidate(data, columns)
    unknown = header.unknown_indices()
    if columns.unnamed and len(unknown) == 1:
        header.indices.setdefault(columns.responses[0], unknown)
    if not _is_usable(header, columns):
        lacking = header.lacking(columns.free_settings)
        what = _listed(lacking) if lacking else f"any of {_listed(columns.responses)}"
        raise ValueError(
            f"no header has a column for {what}; row {header.row} has {_listed(header.cells)}. "
            f"Head the columns {_listed([*columns.free_settings, *columns.responses])}"
        )
    return header


def _best_candidate(data: bytes, columns: Columns) -> _Header:
    """A usable row before any other, then the one that names most columns, then the first."""

    def merit(header: _Header) -> tuple[bool, int]:
        return _is_usable(header, columns), len(header.indices)

    best = None
    for text in decodings(data):
        for header in _candidates(text, columns):
            if best is None or merit(header) > merit(best):
                best = header
        if best is not None and not best.lacking([*columns.free_settings, *columns.responses]):
            break  # no need to try a less likely encoding
    if best is None:
        raise ValueError("the file is empty")
    return best


def _is_usable(header: _Header, columns: Columns) -> bool:
    """Whether it has every free setting, and at least one response."""
    has_response = any(name in header.indices for name in columns.responses)
    return has_response and not header.lacking(columns.free_settings)


def _candidates(text: str, columns: Columns) -> Iterator[_Header]:
    """Each line near the top that mentions a column's name, split at each separator. The first
    line that is not blank is always a candidate, so that an error has a row to quote."""
    names_by_key = _names_by_key(columns)
    is_first = True
    for row, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        if not line.strip():
            continue
        unquoted = _key(line[:HEADER_WIDTH].replace('"', ""))
        if not is_first and not any(key.replace('"', "") in unquoted for key in names_by_key):
            continue
        is_first = False
        for separator in SEPARATORS:
            try:
                ((_, cells),) = rows_of(line[:HEADER_WIDTH], separator)
            except ValueError:
                cells = [line]
            yield _Header(row, separator, cells, _column_indices(cells, names_by_key), text)


def _key(heading: str) -> str:
    """The form in which headings and names are compared."""
    return " ".join(plain(heading).replace("_", " ").lstrip("#").split())


def _names_by_key(columns: Columns) -> dict[str, list[str]]:
    """The names that a heading may stand for. Names such as x and X share a key."""
    names = [*columns.settings, *columns.responses]
    if all(_key(name) != SUBJECT for name in names):
        names.append(SUBJECT)
    names_by_key: dict[str, list[str]] = {}
    for name in names:
        names_by_key.setdefault(_key(printable(name)), []).append(name)
    return names_by_key


def _column_indices(
    cells: Sequence[str], names_by_key: Mapping[str, list[str]]
) -> dict[str, list[int]]:
    """The columns of each name. A heading is a name, or a name and a replicate's number. A name
    with a unit counts only if no heading has that name in one of those two forms."""
    without_unit: dict[str, list[int]] = {}
    with_unit: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        for stem, has_unit in _stems(_key(cell)):
            names = names_by_key.get(stem, [])
            if len(names) > 1:  # only their case tells them apart
                names = [name for name in names if cell.startswith(name)]
            if names:
                found = with_unit if has_unit else without_unit
                found.setdefault(names[0], []).append(index)
                break
    return with_unit | without_unit


def _stems(key: str) -> Iterator[tuple[str, bool]]:
    """What may be the name in a heading, the likeliest first, and whether the rest is a unit."""
    yield key, False
    if len(key) > _LONGEST_HEADING:
        return
    if match := _REPLICATE.fullmatch(key):
        yield match[1], False
    if match := _UNIT.fullmatch(key):
        yield match[1], True


def _read(path: str, header: _Header, columns: Columns) -> Readings:
    _check_repeats(header, columns)
    rows = _data_rows(header, columns)
    ignored = _ignored(header, rows, columns)
    used = header.indices_of(*columns.settings, *columns.responses)
    # A response or an input may itself be called "subject".
    subject_column = next((i for i in header.indices_of(SUBJECT) if i not in used), None)
    found = Readings(
        path,
        columns.responses,
        rows=[],
        settings=[],
        values=[],
        subjects=None if subject_column is None else [],
        ignored=ignored,
    )
    for (row, cells), parsed in zip(rows, _parse_cells(header, rows, used), strict=True):
        settings = _settings(header, columns, row, parsed)
        replicates = [_numbers_of(name, header, parsed) for name in columns.responses]
        for values in zip_longest(*replicates, fillvalue=math.nan):
            found.rows.append(row)
            found.settings.append(settings)
            found.values.append(list(values))
            if found.subjects is not None and subject_column is not None:
                # A spreadsheet may write the label 3 as 3.0.
                found.subjects.append(plain(cells[subject_column]).removesuffix(".0"))
    if not found.rows:
        raise ValueError(f"there is no reading under the header in row {header.row}; fill them in")
    return found


def _parse_cells(
    header: _Header, rows: Sequence[_Row], used: Sequence[int]
) -> list[dict[int, float]]:
    """For each row, the numbers in its `used` columns, by column; missing ones are left out.
    All are parsed together, since one cell's decimal mark may follow from the others'."""
    cells = {
        (position, index): Cell(row, header.cells[index], texts[index])
        for position, (row, texts) in enumerate(rows)
        for index in used
        if not is_missing(texts[index])
    }
    values = numbers(list(cells.values()), header.separator)
    parsed: list[dict[int, float]] = [{} for _ in rows]
    for (position, index), value in zip(cells, values, strict=True):
        parsed[position][index] = value
    return parsed


def _numbers_of(name: str, header: _Header, parsed: Mapping[int, float]) -> list[float]:
    """What one row has in the columns of `name`."""
    return [parsed[index] for index in header.indices_of(name) if index in parsed]


def _settings(
    header: _Header, columns: Columns, row: int, parsed: Mapping[int, float]
) -> list[float]:
    """One row's time or inputs. Where the row gives none, the experiment's fixed value holds."""
    settings = []
    for name, fixed in columns.settings.items():
        given = _numbers_of(name, header, parsed)
        number = given[0] if given else fixed
        if number is None:
            raise ValueError(f"row {row} has a reading but no {name}; give it in every row")
        settings.append(number)
    return settings


def _check_repeats(header: _Header, columns: Columns) -> None:
    """Only a response may have several columns. They are replicates, unless their units differ."""
    for name, indices in header.indices.items():
        headings = [header.cells[index] for index in indices]
        keys = set(map(_key, headings))
        numbered = all(_REPLICATE.fullmatch(key) or key == _key(name) for key in keys)
        are_replicates = name in columns.responses and (len(keys) == 1 or numbered)
        if len(indices) > 1 and not are_replicates:
            raise ValueError(
                f"row {header.row}: the columns {_listed(headings)} all stand for {name!r}; "
                "keep one, and put replicates in rows of their own"
            )


def _data_rows(header: _Header, columns: Columns) -> list[_Row]:
    """The rows that hold a reading, each at least as wide as the header."""
    responses = header.indices_of(*columns.responses)
    settings = header.indices_of(*columns.settings)
    rows: list[_Row] = []
    for row, cells in _table_rows(header, may_have_comments=0 in settings + responses):
        if all(is_missing(cells[index]) for index in responses):
            _check_row_without_reading(header, row, cells, settings)
            continue
        if not rows and settings and all(map(is_words, cells)):
            continue  # a row of units under the header
        if len(rows) == MAX_ROWS:
            raise ValueError(f"the file has more than {MAX_ROWS:,} rows; thin the readings out")
        rows.append((row, cells))
    return rows


def _table_rows(header: _Header, may_have_comments: bool) -> Iterator[_Row]:
    """The rows under the header, padded to its width, but for blank rows, comments and repeats of
    the header. A leading # marks a comment only in a column of numbers: a label may begin so."""
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    below = "".join(header.text.split("\n", header.row)[header.row :])
    for row, cells in rows_of(below, header.separator, header.row + 1):
        if not any(cells) or cells[:width] == header.cells[:width]:
            continue
        if may_have_comments and _COMMENT.match(cells[0]):
            continue
        if _is_misaligned(cells, width, header.separator):
            raise ValueError(
                f"row {row} has {len(cells)} cells, but the header has {width}; give each column "
                "a heading, and with decimal commas separate the cells by semicolons"
            )
        yield row, cells + [""] * (width - len(cells))


def _is_misaligned(cells: Sequence[str], width: int, separator: str) -> bool:
    """Whether a row's numbers may stand under the wrong headings."""
    if separator == " " and 1 < len(cells) < width:
        # Spaces cannot mark an empty cell, so it is not known which one is missing.
        return not all(map(is_words, cells))
    return not all(map(is_words, cells[width:]))


def _check_row_without_reading(
    header: _Header, row: int, cells: Sequence[str], settings: Sequence[int]
) -> None:
    """Such a row is a lost sample or a remark. But a row with another separator looks the same,
    with all its numbers in one cell, so a setting that begins as a number must be one."""
    for index in settings:
        if not is_words(cells[index]):
            values_of(Cell(row, header.cells[index], cells[index]))


def _ignored(header: _Header, rows: Sequence[_Row], columns: Columns) -> list[str]:
    """The headings of the other columns that hold numbers. If a response has no column, one of
    them may be its misspelt name, so the file is refused."""
    others = [
        header.cells[index]
        for index in header.unknown_indices()
        if any(not is_words(cells[index]) for _, cells in rows)
    ]
    lacking = header.lacking(columns.responses)
    if others and lacking:
        raise ValueError(
            f"row {header.row}: the experiment has no {_listed(others)}, and the file no "
            f"{_listed(lacking)}; correct the heading, or add an empty column for each response "
            "that was not measured"
        )
    return others


def _listed(names: Sequence[str]) -> str:
    listed = ", ".join(map(quoted, names[:_MOST_LISTED]))
    return f"{listed}, ..." if len(names) > _MOST_LISTED else listed
