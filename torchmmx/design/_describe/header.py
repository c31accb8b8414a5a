"""The header of a table of readings: where it is, and what each column holds.

The file states neither its encoding, nor its separator, nor the row of its header. All three are
found together, as the combination in which a row names most of the experiment's columns.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torchmmx._text import printable

from .spreadsheet import SEPARATORS, decodings, plain, quoted, rows_of

TIME = "time"
SUBJECT = "subject"

HEADER_LINES = 200  # the header is sought in these first lines, which leaves room for any title
HEADER_WIDTH = 20_000  # characters of each such line that are split, to keep the search quick

_MOST_LISTED = 12  # headings in a message
_LONGEST_HEADING = 300  # characters; on a longer heading the two patterns below would be slow
_REPLICATE = re.compile(r"(.+?)[ .#(]+(?:rep(?:licate)?[ .]*)?\d{1,3}\)?")  # "urine (rep 2)"
_UNIT = re.compile(r"(.+?) ?(?:[(\[].*[)\]]|(?:/| in ).+)")  # "time (h)", "time/h", "time in h"

# The standard columns of NONMEM, Monolix, nlmixr and PEtab, each with its headings, the best first.
# A name of the experiment's own takes precedence over all of them.
_READING_ROLES = {
    "ID": ("id",),
    "DV": ("dv", "measurement"),
    "DVID": ("dvid", "observableid", "observation id", "ytype"),
    "MDV": ("mdv",),
    "CENS": ("cens", "censoring"),
    "BLQ": ("blq", "bql", "bloq"),
    "LLOQ": ("lloq", "loq"),
    "LIMIT": ("limit",),
    "IGNORE": ("ignore", "ignored line"),
    "simulationConditionId": ("simulationconditionid", "experimentid"),
    "preequilibrationConditionId": ("preequilibrationconditionid",),
    "observableParameters": ("observableparameters",),
    "noiseParameters": ("noiseparameters",),
}
_EVENT_ROLES = {
    "AMT": ("amt",),
    "EVID": ("evid", "event id"),
    "CMT": ("cmt",),
    "SS": ("ss", "steady state"),
}
# Ordinary tables use these words too, so they count only in a table with DV, AMT or EVID.
_DOSING_ROLES = {
    "AMT": ("amt", "amount"),
    "RATE": ("rate", "infusion rate"),
    "DUR": ("dur", "tinf", "infusion duration"),
    "II": ("ii", "interdose interval"),
    "ADDL": ("addl", "additional doses"),
    "ADM": ("adm", "administration id"),
    "OCC": ("occ", "occasion"),
    "DATE": ("date", "dat1", "dat2", "dat3"),
    "C": ("c",),
}
_ROW_NAMES = ("rownames", "row.names", "unnamed: 0")  # as R and pandas head them

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""


class Columns(NamedTuple):
    """The columns that an experiment's file has."""

    settings: Mapping[str, float | None]  # the time or the inputs, each with its value if fixed
    responses: Sequence[str]
    unnamed: bool = False  # the one response has no name of the user's, so any heading will do
    states: Sequence[str] = ()  # of a dynamic experiment, which CMT may name or count

    @property
    def free_settings(self) -> list[str]:
        """The settings that a file must give, since the experiment does not fix them."""
        return [name for name, fixed in self.settings.items() if fixed is None]


class Header(NamedTuple):
    """A row that may be the header, under one choice of encoding and separator."""

    row: int
    separator: str
    cells: list[str]
    indices: dict[str, list[int]]  # of the columns of each name that was found
    roles: dict[str, int]  # the index of each standard column, such as AMT
    text: str  # of the whole file

    def indices_of(self, *names: str) -> list[int]:
        return [index for name in names for index in self.indices.get(name, [])]

    def unknown_indices(self) -> list[int]:
        """The columns that have a heading, but neither one of the experiment's nor a role."""
        known = {*self.indices_of(*self.indices), *self.roles.values()}
        unknown = [index for index, cell in enumerate(self.cells) if cell and index not in known]
        return [index for index in unknown if plain(self.cells[index]) not in _ROW_NAMES]

    def lacking(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.indices]


def find_header(data: bytes, columns: Columns) -> Header:
    """The file's header; an error if no row names enough of the columns."""
    if shared := set(columns.settings) & set(columns.responses):
        raise ValueError(f"{shared.pop()!r} names two columns; give the response another name")
    header = _best_candidate(data, columns)
    if columns.unnamed and header.lacking(columns.responses):
        header = _with_unnamed_response(header, columns)
    if not _is_usable(header, columns):
        lacking = header.lacking(columns.free_settings)
        what = listed(lacking) if lacking else f"any of {listed(columns.responses)}"
        raise ValueError(
            f"no header has a column for {what}; row {header.row} has {listed(header.cells)}. "
            f"Head the columns {listed([*columns.free_settings, *columns.responses])}"
        )
    return header


def _with_unnamed_response(header: Header, columns: Columns) -> Header:
    """The one column that is left holds the response. If it is the only one beside the settings,
    it does so even under a standard heading, such as "amt"."""
    for each in [header._replace(roles={}), header]:
        if len(unknown := each.unknown_indices()) == 1 and "DV" not in each.roles:
            return each._replace(indices=each.indices | {columns.responses[0]: unknown})
    return header


def _best_candidate(data: bytes, columns: Columns) -> Header:
    """A usable row before any other, then the one that names most columns, then the first."""

    def merit(header: Header) -> tuple[bool, int]:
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


def _is_usable(header: Header, columns: Columns) -> bool:
    """Whether it has every free setting, and at least one response."""
    has_response = "DV" in header.roles or any(name in header.indices for name in columns.responses)
    return has_response and not header.lacking(columns.free_settings)


def _candidates(text: str, columns: Columns) -> Iterator[Header]:
    """Each line near the top that mentions a column's name, split at each separator. The first
    line that is not blank is always a candidate, so that an error has a row to quote."""
    names_by_key = _names_by_key(columns)
    is_first = True
    for row, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        if not line.strip():
            continue
        unquoted = heading_key(line[:HEADER_WIDTH].replace('"', ""))
        if not is_first and not any(key.replace('"', "") in unquoted for key in names_by_key):
            continue
        is_first = False
        for separator in SEPARATORS:
            try:
                ((_, cells),) = rows_of(line[:HEADER_WIDTH], separator)
            except ValueError:
                cells = [line]
            indices = _column_indices(cells, names_by_key)
            yield Header(row, separator, cells, indices, _roles(cells, indices, columns), text)


def _roles(
    cells: Sequence[str], indices: Mapping[str, list[int]], columns: Columns
) -> dict[str, int]:
    """The standard columns, among those that the experiment does not name."""
    named = {index for each in indices.values() for index in each}
    keys = {index: heading_key(cell) for index, cell in enumerate(cells) if index not in named}
    with_unit = {match[1]: i for i, key in keys.items() if (match := _unit_match(key))}
    by_heading = with_unit | {key: index for index, key in keys.items()}

    def found(roles: Mapping[str, Sequence[str]]) -> dict[str, int]:
        pairs = [(role, name) for role, names in roles.items() for name in reversed(names)]
        return {role: by_heading[name] for role, name in pairs if name in by_heading}

    roles = found(_READING_ROLES | _EVENT_ROLES if columns.states else _READING_ROLES)
    if "ID" in roles:
        roles = found({"DV": ("y", "observation")}) | roles  # as Monolix heads it
    if any(name in indices for name in columns.responses):
        roles.pop("DV", None)
    has_dv = "DV" in roles or "dv" in map(heading_key, cells)
    if columns.states and (has_dv or "AMT" in roles or "EVID" in roles):
        roles |= found(_DOSING_ROLES)
    return roles


def _unit_match(key: str) -> re.Match[str] | None:
    """A heading with a unit in brackets. One such as AMT/WT is another quantity."""
    is_bracketed = len(key) <= _LONGEST_HEADING and key.endswith((")", "]"))
    return _UNIT.fullmatch(key) if is_bracketed else None


def heading_key(heading: str) -> str:
    """The form in which headings and names are compared."""
    return " ".join(plain(heading).replace("_", " ").lstrip("#").split())


def _names_by_key(columns: Columns) -> dict[str, list[str]]:
    """The names that a heading may stand for. Names such as x and X share a key."""
    names = [*columns.settings, *columns.responses]
    if all(heading_key(name) != SUBJECT for name in names):
        names.append(SUBJECT)
    names_by_key: dict[str, list[str]] = {}
    for name in names:
        names_by_key.setdefault(heading_key(printable(name)), []).append(name)
    return names_by_key


def _column_indices(
    cells: Sequence[str], names_by_key: Mapping[str, list[str]]
) -> dict[str, list[int]]:
    """The columns of each name. A heading is a name, or a name and a replicate's number. A name
    with a unit counts only if no heading has that name in one of those two forms."""
    without_unit: dict[str, list[int]] = {}
    with_unit: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        for stem, has_unit in _stems(heading_key(cell)):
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


def check_repeats(header: Header, columns: Columns) -> None:
    """Only a response may have several columns. They are replicates, unless their units differ."""
    keys_in_row = [heading_key(cell) for cell in header.cells]
    for role, index in header.roles.items():
        if role != "ID" and keys_in_row.count(keys_in_row[index]) > 1:
            raise ValueError(f"row {header.row}: two columns stand for {role}; keep one")
    for name, indices in header.indices.items():
        headings = [header.cells[index] for index in indices]
        keys = set(map(heading_key, headings))
        numbered = all(_REPLICATE.fullmatch(key) or key == heading_key(name) for key in keys)
        are_replicates = name in columns.responses and (len(keys) == 1 or numbered)
        if len(indices) > 1 and not are_replicates:
            raise ValueError(
                f"row {header.row}: the columns {listed(headings)} all stand for {name!r}; "
                "keep one, and put replicates in rows of their own"
            )


def listed(names: Sequence[str]) -> str:
    listed = ", ".join(map(quoted, names[:_MOST_LISTED]))
    return f"{listed}, ..." if len(names) > _MOST_LISTED else listed
