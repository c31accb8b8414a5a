"""readings.csv: the measurements of one experiment, as they come back from a spreadsheet.

The rows under the header are read strictly: a cell that could be a mistyped reading is refused, not
skipped.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from torchmmx._text import printable

from .header import SUBJECT, TIME, Columns, Header, Row, check_repeats, find_header, listed
from .records import DoseRecord, Record, Sorted, doses_of, sort_records
from .spreadsheet import Cell, is_missing, is_words, numbers, plain, rows_of, split_limit, values_of

MAX_BYTES = 4_000_000  # far above any lab's table, and read in seconds
MAX_ROWS = 100_000  # likewise
_COMMENT = re.compile(r"#(?![A-Z])")  # unlike a spreadsheet's #N/A or #VALUE!
_NOT_APPLIED = ("observableParameters", "noiseParameters")  # the experiment states these
_DOSE_NUMBERS = ("AMT", "RATE", "DUR", "II")

_Numbers = dict[int, float]
"""The numbers in a row, by column. Missing ones are left out."""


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
    # The defaults also serve the pickles of releases that lack these fields.
    sides: list[list[int]] | None = None  # 1 if the truth is below the value, −1 if above, else 0
    doses: Sequence[DoseRecord] = ()
    notes: Sequence[str] = ()


def read_readings(path: str | os.PathLike[str], columns: Columns) -> Readings:
    """Raises ValueError, naming the file, the row and the cause, for what cannot be read."""
    name = os.fspath(path)
    try:
        return _read(name, find_header(_content(name), columns), columns)
    except ValueError as error:
        raise ValueError(printable(f"{name}: {error}")) from None


def is_unfilled(path: str | os.PathLike[str], columns: Columns) -> bool:
    """Whether a file is certain to hold nothing but the plan of such an experiment."""
    try:
        header = find_header(_content(path), columns)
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


def _read(path: str, header: Header, columns: Columns) -> Readings:
    check_repeats(header, columns)
    all_rows = _data_rows(header, columns)
    table = sort_records(header, all_rows, columns)
    header = table.header
    rows = _with_readings(table, columns)
    if not rows:
        raise ValueError(f"there is no reading under the header in row {header.row}; fill them in")
    parsed, parsed_doses = _parse_cells(header, columns, rows, table.doses)
    subject_column = _subject_column(header, columns)

    def subject_of(record: Record) -> str | None:
        # A spreadsheet may write the label 3 as 3.0.
        if subject_column is None:
            return None
        return plain(record.cells[subject_column]).removesuffix(".0")

    numbers_in_file, settings, values, sides, subjects = [], [], [], [], []
    for record, numbers_in_row in zip(rows, parsed, strict=True):
        at = _settings(header, columns, record.row, numbers_in_row)
        filled = [
            [i for i in header.indices_of(n) if i in numbers_in_row] for n in columns.responses
        ]
        for indices in zip_longest(*filled):  # one replicate of each response
            numbers_in_file.append(record.row)
            settings.append(at)
            values.append([numbers_in_row.get(index, math.nan) for index in indices])
            sides.append([0 if i is None else split_limit(record.cells[i])[0] for i in indices])
            subjects.append(subject_of(record) or "")
    doses: list[DoseRecord] = []
    for record, numbers_in_row in zip(table.doses, parsed_doses, strict=True):
        doses += _doses(record, subject_of(record), numbers_in_row, columns)
        if len(doses) > MAX_ROWS:
            raise ValueError(f"the file has more than {MAX_ROWS:,} doses; fit fewer subjects")
    if doses and "OCC" in header.roles:
        _check_one_clock(header, [*rows, *table.doses], [*parsed, *parsed_doses], subject_of)
    return Readings(
        path,
        columns.responses,
        numbers_in_file,
        settings,
        values,
        subjects=None if subject_column is None else subjects,
        ignored=_ignored(header, all_rows, columns),
        sides=sides if any(map(any, sides)) else None,
        doses=doses,
        notes=table.notes,
    )


def _subject_column(header: Header, columns: Columns) -> int | None:
    """A response or an input may itself be called "subject"."""
    used = header.indices_of(*columns.settings, *columns.responses)
    return next((i for i in header.indices_of(SUBJECT) if i not in used), header.roles.get("ID"))


def _parse_cells(
    header: Header, columns: Columns, readings: Sequence[Record], doses: Sequence[Record]
) -> tuple[list[_Numbers], list[_Numbers]]:
    """The numbers of each reading's row, and of each dose's; of a censored reading, its limit.
    All are parsed together, since one cell's decimal mark may follow from the others'."""
    settings = header.indices_of(*columns.settings)
    responses = header.indices_of(*columns.responses)
    dosing = [header.roles[role] for role in _DOSE_NUMBERS if role in header.roles]
    cells = {}
    for position, record in enumerate([*readings, *doses]):
        for index in settings + (responses if position < len(readings) else dosing):
            if not is_missing(text := record.cells[index]):
                text = split_limit(text)[1] if index in responses else text
                cells[position, index] = Cell(record.row, header.cells[index], text)
    values = numbers(list(cells.values()), header.separator)
    parsed: list[_Numbers] = [{} for _ in range(len(readings) + len(doses))]
    for (position, index), value in zip(cells, values, strict=True):
        parsed[position][index] = value
    return parsed[: len(readings)], parsed[len(readings) :]


def _numbers_of(name: str, header: Header, parsed: Mapping[int, float]) -> list[float]:
    """What one row has in the columns of `name`."""
    return [parsed[index] for index in header.indices_of(name) if index in parsed]


def _doses(
    record: Record, subject: str | None, parsed: _Numbers, columns: Columns
) -> list[DoseRecord]:
    times = _numbers_of(TIME, record.header, parsed)
    if not times or subject == "":
        lacking = SUBJECT if times else TIME
        raise ValueError(f"row {record.row} has a dose but no {lacking}; give it in every row")
    given = {role: parsed[i] for role, i in record.header.roles.items() if i in parsed}
    return doses_of(record, subject, times[0], given, columns)


def _check_one_clock(
    header: Header,
    records: Sequence[Record],
    parsed: Sequence[_Numbers],
    subject_of: Callable[[Record], str | None],
) -> None:
    """Occasions that overlap in time each start afresh, so their doses must not be added up."""
    spans: dict[str | None, dict[str, list[float]]] = {}
    for record, numbers_in_row in zip(records, parsed, strict=True):
        times = spans.setdefault(subject_of(record), {}).setdefault(record.label("OCC"), [])
        times += _numbers_of(TIME, header, numbers_in_row)
    for subject, occasions in spans.items():
        ordered = sorted((min(times), max(times)) for times in occasions.values())
        if any(later[0] < earlier[1] for earlier, later in pairwise(ordered)):
            raise ValueError(
                f"the occasions (OCC) of subject {subject} overlap in time, which is not "
                "supported; give each occasion an ID of its own"
            )


def _settings(
    header: Header, columns: Columns, row: int, parsed: Mapping[int, float]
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


def _data_rows(header: Header, columns: Columns) -> list[Row]:
    """The rows under the header, each at least as wide, without remarks and a row of units."""
    values = [header.roles["DV"]] if "DV" in header.roles else header.indices_of(*columns.responses)
    settings = header.indices_of(*columns.settings)
    has_events = "AMT" in header.roles or "EVID" in header.roles
    rows: list[Row] = []
    has_begun = False
    for row, cells in _table_rows(header, may_have_comments=has_events or 0 in settings + values):
        has_value = not all(is_missing(cells[index]) for index in values)
        if all(map(is_words, cells)) and (not has_value or (settings and not has_begun)):
            continue
        has_begun |= has_value
        rows.append((row, cells))
    return rows


def _with_readings(table: Sorted, columns: Columns) -> list[Record]:
    """The records that hold a value."""
    responses = table.header.indices_of(*columns.responses)
    settings = table.header.indices_of(*columns.settings)
    kept = []
    for record in table.readings:
        if all(is_missing(record.cells[index]) for index in responses):
            _check_row_without_reading(table.header, record.row, record.cells, settings)
        else:
            kept.append(record)
    if len(kept) > MAX_ROWS:
        raise ValueError(f"the file has more than {MAX_ROWS:,} rows; thin the readings out")
    return kept


def _table_rows(header: Header, may_have_comments: bool) -> Iterator[Row]:
    """The rows under the header, padded to its width, but for blank rows, comments and repeats of
    the header. A leading # marks a comment only in a column of numbers: a label may begin so."""
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    below = "".join(header.text.split("\n", header.row)[header.row :])
    rows = [row for row in rows_of(below, header.separator, header.row + 1) if any(row[1])]
    if _has_row_names(below, rows, width):
        rows = [(row, cells[1:]) for row, cells in rows]
    for row, cells in rows:
        if cells[:width] == header.cells[:width]:
            continue
        if may_have_comments and _COMMENT.match(cells[0]):
            continue
        if _is_misaligned(cells, width, header.separator):
            raise ValueError(
                f"row {row} has {len(cells)} cells, but the header has {width}; give each column "
                "a heading, and with decimal commas separate the cells by semicolons"
            )
        yield row, cells + [""] * (width - len(cells))


def _has_row_names(text: str, rows: Sequence[Row], width: int) -> bool:
    """Whether the rows begin with names that have no heading, as R's write.table leaves them.
    Only their quotes, which numbers lack, tell them from a column too many at the end."""
    lines = [line for line in text.split("\n") if line.strip()]
    are_quoted = all(line.startswith('"') and line.count('"') <= 2 * width for line in lines)
    are_wider = all(len(cells) == width + 1 and cells[-1] for _, cells in rows)
    return are_quoted and are_wider and len({cells[0] for _, cells in rows}) == len(rows)


def _is_misaligned(cells: Sequence[str], width: int, separator: str) -> bool:
    """Whether a row's numbers may stand under the wrong headings."""
    if separator == " " and 1 < len(cells) < width:
        # Spaces cannot mark an empty cell, so it is not known which one is missing.
        return not all(map(is_words, cells))
    return not all(map(is_words, cells[width:]))


def _check_row_without_reading(
    header: Header, row: int, cells: Sequence[str], settings: Sequence[int]
) -> None:
    """Such a row is a lost sample or a remark. But a row with another separator looks the same,
    with all its numbers in one cell, so a setting that begins as a number must be one."""
    for index in settings:
        if not is_words(cells[index]):
            values_of(Cell(row, header.cells[index], cells[index]))


def _ignored(header: Header, rows: Sequence[Row], columns: Columns) -> list[str]:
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
            f"row {header.row}: the experiment has no {listed(others)}, and the file no "
            f"{listed(lacking)}; correct the heading, or add an empty column for each response "
            "that was not measured"
        )
    unused = [header.roles[role] for role in _NOT_APPLIED if role in header.roles]
    return others + [header.cells[i] for i in unused if any(cells[i] for _, cells in rows)]
