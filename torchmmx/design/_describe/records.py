"""Tables with one record a row, as NONMEM, Monolix, nlmixr and PEtab keep them.

A record is a dose, a reading, or neither. `sort_records` tells them apart, and rewrites the
readings as those of an ordinary table: a column for each response, and "<0.05" where one is
censored. Whatever else would change the meaning of a row is refused by the name of its column.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .header import Columns, Header, Row, heading_key, listed
from .spreadsheet import (
    Cell,
    is_missing,
    is_unquantified,
    is_words,
    plain,
    split_limit,
    values_of,
)
from .variables import MOST_ENTRIES

_BOLUS_EVIDS = range(101, 10_000, 100)  # nlmixr's older code: 100 times the compartment, plus 1
_MODELLED_DURATION = -2  # as a RATE

# Columns that must be empty or zero, with what they ask for and the remedy.
_UNSUPPORTED = {
    "SS": "asks for a steady state; list the doses that lead to it, with ADDL and II",
    "IGNORE": "marks a row to ignore; delete such rows",
    "preequilibrationConditionId": "asks for a steady state; give it as the initial state",
}
# Columns that must be the same for all readings of a response, with the remedy.
_UNIFORM = {
    "simulationConditionId": "give fit a file and an experiment for each condition",
    "observableParameters": "give these readings a response of their own",
    "noiseParameters": "give these readings a response of their own, or delete the column",
}


class DoseRecord(NamedTuple):
    """One dose that a table lists."""

    row: int
    subject: str | None
    time: float
    amount: float
    duration: float | None  # 0 for a bolus; None if the table leaves it to the experiment
    state: str | None  # None if the table leaves it to the experiment
    is_additional: bool = False  # it comes from ADDL, so no row has its time
    is_infusion: bool = False  # the table says so, even if it gives no duration


class Record(NamedTuple):
    """One row, whose cells are looked up by their role."""

    header: Header
    row: int
    cells: list[str]

    def cell(self, role: str) -> Cell:
        index = self.header.roles[role]
        return Cell(self.row, self.header.cells[index], self.cells[index])

    def has(self, role: str) -> bool:
        return role in self.header.roles and not is_missing(self.cell(role).text)

    def label(self, role: str) -> str:
        """The cell as a name, or "" if it is missing. A whole number has one spelling."""
        if not self.has(role):
            return ""
        text = self.cell(role).text
        return (
            text if is_words(text) or not _is_number(self.cell(role)) else f"{self.code(role):.15g}"
        )

    def code(self, role: str) -> float:
        """A flag or a count, which has no thousands separator; 0 if it is missing."""
        if not self.has(role):
            return 0
        truth = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(plain(self.cell(role).text))
        return min(values_of(self.cell(role)).values(), key=abs) if truth is None else truth


def _is_number(cell: Cell) -> bool:
    try:
        return bool(values_of(cell))
    except ValueError:
        return False


class Sorted(NamedTuple):
    header: Header  # with a column for each response that was read
    readings: list[Record]  # they may still lack a value
    doses: list[Record]
    notes: list[str]


def sort_records(header: Header, rows: Sequence[Row], columns: Columns) -> Sorted:
    """The readings and the doses among `rows`. An ordinary table holds readings alone."""
    values = [header.roles["DV"]] if "DV" in header.roles else header.indices_of(*columns.responses)
    header = _without_noted_amounts(header, rows, values)
    records = [Record(header, *row) for row in rows]
    records = [each for each in records if each.label("C").casefold() != "c"]  # NONMEM's comments
    readings, doses, masked = [], [], 0
    for record in records:
        _refuse_unsupported(record)
        if _is_dose(record, values):
            doses.append(record)
        elif record.code("EVID") or record.code("MDV"):
            masked += bool(record.code("CENS") or record.code("BLQ"))
        else:
            readings.append(_with_limits(record, values))
    if doses:
        _check_dosing(records, doses)
    notes = [f"MDV leaves out {masked} censored readings, which biases the fit"] if masked else []
    taken = [each for each in readings if not all(is_missing(each.cells[i]) for i in values)]
    _check_uniform(taken)
    if "DV" in header.roles or len(columns.responses) == len(values) == 1:
        return _by_response(Sorted(header, readings, doses, notes), values[0], columns)
    if len({each.label("DVID") for each in taken}) > 1 and len(columns.responses) == 1:
        raise taken[0].cell("DVID").fault("needs one reading a row; put replicates in rows")
    return Sorted(header, readings, doses, notes)


def _refuse_unsupported(record: Record) -> None:
    for role, cause in _UNSUPPORTED.items():
        if record.label(role) not in ("", "0"):
            raise record.cell(role).fault(f"is not supported: it {cause}")
    if record.label("CMT").startswith("-"):
        raise record.cell("CMT").fault("turns a compartment off, which is not supported")
    event = record.code("EVID")
    if event not in (0, 1, 2) and event not in _BOLUS_EVIDS:
        raise record.cell("EVID").fault(
            "is not supported: use 0 for a reading, 1 for a dose and 2 for neither, and after a "
            "reset go on under a new ID"
        )


def _without_noted_amounts(header: Header, rows: Sequence[Row], values: Sequence[int]) -> Header:
    """An ordinary table may note the dose beside every reading. That column lists no doses."""
    if "AMT" not in header.roles or {"DV", "EVID", "MDV"} & header.roles.keys():
        return header
    records = (Record(header, *row) for row in rows)
    readings = [each for each in records if not all(is_missing(each.cells[i]) for i in values)]
    if not all(each.label("AMT") not in ("", "0") for each in readings):
        return header
    return header._replace(roles={role: i for role, i in header.roles.items() if role != "AMT"})


def _is_dose(record: Record, values: Sequence[int]) -> bool:
    """EVID decides. Without it, an amount makes a dose, whose reading must be empty or zero."""
    event = record.code("EVID")
    if event not in (0, 2):
        return True
    if not record.code("AMT"):
        return False
    if record.has("EVID"):
        raise record.cell("AMT").fault(f"is a dose, but EVID is {event:g}; correct one of them")
    cells = [Cell(record.row, record.header.cells[i], record.cells[i]) for i in values]
    if not record.code("MDV") and any(
        not is_missing(cell.text) and any(values_of(cell).values()) for cell in cells
    ):
        raise record.cell("AMT").fault(
            "is a dose, but the row has a reading too; give each a row of its own, or rename the "
            "column if it holds no doses"
        )
    return True


def _with_limits(record: Record, values: Sequence[int]) -> Record:
    """The record with each censored reading written as a limit, such as "<0.05"."""
    for role, allowed in (("CENS", (-1, 0, 1)), ("BLQ", (0, 1))):
        if record.code(role) not in allowed:
            raise record.cell(role).fault(f"must be one of {allowed}")
        if record.code(role) and len(values) > 1:
            raise record.cell(role).fault("does not say of which reading; write that as <0.05")
    cells = list(record.cells)
    for index in values:
        cells[index] = _as_limit(record, cells[index])
        if split_limit(cells[index])[0] and record.has("LIMIT"):
            raise record.cell("LIMIT").fault(
                "is not supported: a censored reading has one limit, in its own cell or in a "
                "column LLOQ; delete this column"
            )
    return record._replace(cells=cells)


def _as_limit(record: Record, text: str) -> str:
    if split_limit(text)[0]:
        return text
    side = record.code("CENS")
    if side and not (is_missing(text) or is_unquantified(text)):
        return ("<" if side > 0 else ">") + text
    if side >= 0 and record.has("LLOQ") and (side or record.code("BLQ") or is_unquantified(text)):
        return "<" + record.cell("LLOQ").text
    if side or record.code("BLQ"):
        raise record.cell("CENS" if side else "BLQ").fault(
            "marks a censored reading without a limit; write it as <0.05, or add a column LLOQ"
        )
    return text


def _check_dosing(records: Sequence[Record], doses: Sequence[Record]) -> None:
    """Refuse the columns that would put the doses in another place, or on another clock."""
    header = doses[0].header
    if "AMT" not in header.roles:
        raise doses[0].cell("EVID").fault("marks a dose, but the table has no column AMT")
    if dated := next((each for each in records if each.has("DATE")), None):
        raise dated.cell("DATE").fault(
            "is not supported: give times since the subject's start, and delete this column"
        )
    if "CMT" not in header.roles and len({each.label("ADM") for each in doses}) > 1:
        raise doses[0].cell("ADM").fault("is not supported: name each dose's state in a column CMT")


def _check_uniform(readings: Sequence[Record]) -> None:
    for role, remedy in _UNIFORM.items():
        first: dict[str, Record] = {}
        for each in readings:
            response = "" if role == "simulationConditionId" else each.label("DVID")
            other = first.setdefault(response, each)
            if each.label(role) != other.label(role):
                raise each.cell(role).fault(
                    f"differs from row {other.row}, which is not supported; {remedy}"
                )


def _by_response(table: Sorted, value: int, columns: Columns) -> Sorted:
    """Move each reading from the column `value` to a new one for its response."""
    header, names = table.header, list(columns.responses)
    taken = [each for each in table.readings if not is_missing(each.cells[value])]
    role = "DVID" if any(each.has("DVID") for each in taken) else "CMT"
    counts = Counter(each.label(role) for each in taken)
    responses = {label: _response(label, role, columns) for label in counts}
    if len(counts) == len(names) == 1 and _may_be_the_response(
        next(iter(counts)), role, header, columns
    ):
        responses = dict.fromkeys(counts, names[0])
    others = [label for label, name in responses.items() if name is None]
    # Another response may be left out only if it cannot be one of ours, misspelt or numbered.
    has_all = set(names) <= set(responses.values())
    if others and not (has_all and all(label and is_words(label) for label in others)):
        raise _unknown_response(next(r for r in taken if r.label(role) in others), role, names)
    notes = [f"not read: {counts[label]} readings of {listed([label])}" for label in others]

    width = len(header.cells)
    readings = []
    for each in table.readings:
        name = responses.get(each.label(role))
        if name is not None or is_missing(each.cells[value]):
            moved = [each.cells[value] if name == other else "" for other in names]
            readings.append(each._replace(cells=(each.cells + [""] * width)[:width] + moved))
    wide = header._replace(
        cells=header.cells + [header.cells[value]] * len(names),
        indices=header.indices | {name: [width + i] for i, name in enumerate(names)},
        roles=header.roles | {"DV": value},
    )
    return Sorted(wide, readings, table.doses, table.notes + notes)


def _may_be_the_response(label: str, role: str, header: Header, columns: Columns) -> bool:
    """Whether a table's only label may stand for the only response, which it does not name."""
    if role == "CMT":
        (response,) = columns.responses
        return response not in columns.states or _named(label, columns.states) in (None, response)
    return not label or not is_words(label) or columns.unnamed or "DV" not in header.roles


def _response(label: str, role: str, columns: Columns) -> str | None:
    """DVID names or counts the responses. CMT names a response, or counts the states."""
    if role == "CMT":
        label = _named(label, columns.states) or label
        if label.isdecimal():
            return None
    return _named(label, columns.responses)


def _named(label: str, names: Sequence[str]) -> str | None:
    """The one of `names` that a label spells, in any case, or counts from 1."""
    if label in names:
        return label
    if label.isdecimal() and 1 <= int(label) <= len(names):
        return names[int(label) - 1]
    alike = [name for name in names if heading_key(name) == heading_key(label)]
    return alike[0] if len(alike) == 1 else None


def _unknown_response(record: Record, role: str, names: Sequence[str]) -> ValueError:
    remedy = f"name or number it in a column DVID, as one of {listed(names)}"
    if role in record.header.roles:
        return record.cell(role).fault(f"is no response of the experiment; {remedy}")
    return ValueError(f"row {record.row} does not say which response it holds; {remedy}")


def doses_of(
    record: Record, subject: str | None, time: float, given: Mapping[str, float], columns: Columns
) -> list[DoseRecord]:
    """The dose of one record, and those that ADDL adds. `given` has its numbers, by role."""
    if "AMT" not in given:
        raise record.cell("AMT").fault("is missing in the row of a dose; give its amount")
    if time < 0:
        raise ValueError(
            f"row {record.row} has the time {time:g}, but an experiment starts at time 0"
        )
    count, interval = record.code("ADDL"), given.get("II", 0)
    if count != int(count) or not 0 <= count < MOST_ENTRIES:
        raise record.cell("ADDL").fault(f"must be a whole number below {MOST_ENTRIES:,}")
    if count and interval <= 0:
        raise record.cell("ADDL").fault("needs the interval between the doses, in a column II")
    first = DoseRecord(
        record.row,
        subject,
        time,
        given["AMT"],
        _duration(record, given),
        _dosed_state(record, columns.states),
        is_infusion=given.get("RATE") == _MODELLED_DURATION,
    )
    later = [time + interval * number for number in range(1, int(count) + 1)]
    return [first, *(first._replace(time=each, is_additional=True) for each in later)]


def _duration(record: Record, given: Mapping[str, float]) -> float | None:
    rate, duration = given.get("RATE", 0), given.get("DUR", 0)
    if rate == _MODELLED_DURATION:
        return None
    if rate < 0:
        raise record.cell("RATE").fault(
            "is not supported: give the rate, or -2 for the duration of the experiment's Dose"
        )
    if duration < 0 or (rate and duration):
        raise record.cell("DUR").fault("must be a positive duration, in a row without a RATE")
    if rate:
        return abs(given["AMT"]) / rate
    return duration if {"RATE", "DUR"} & record.header.roles.keys() else None


def _dosed_state(record: Record, states: Sequence[str]) -> str | None:
    role, label = "CMT", record.label("CMT")
    if label in ("", "0") and record.code("EVID") in _BOLUS_EVIDS:
        role, label = "EVID", f"{record.code('EVID') // 100:g}"
    if label in ("", "0", "(default)"):
        return None
    if (state := _named(label, states)) is None:
        raise record.cell(role).fault(f"is no state; name or count from 1 one of {listed(states)}")
    return state
