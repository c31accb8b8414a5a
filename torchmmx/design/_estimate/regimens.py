"""The doses that a table lists for its subjects, and the integrations that predict their readings.

A *regimen* is all the doses of one subject; subjects with equal doses share it. Regimens that
differ only in amounts and durations form a `Cohort`, which is integrated as one batch.

In the shapes, B counts values of θ, G a cohort's regimens, K the times of each, and D its `Dose`s.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._describe import (
    DOSE_PARTS,
    SUBJECT,
    Dose,
    DoseRecord,
    Experiment,
    Numbers,
    Readings,
    dose_key,
)
from .._measure import TIGHT, Dynamics

Regimen = tuple[Dose, ...]


class Cohort:
    """Regimens with the same times of dosing, and the rows of the file that belong to them.

    Attributes:
        rows: the indices of those rows, among the readings.
        members: for each of them, the index of its regimen.
    """

    def __init__(
        self, simulation: Dynamics, numbers: Numbers, rows: Sequence[_Reading], like: Tensor
    ) -> None:
        self.simulation = simulation
        # For each regimen, the place of each moment at which it is read.
        places: dict[Regimen, dict[tuple[float, ...], int]] = {}
        for each in rows:
            own = places.setdefault(each.regimen, {})
            own.setdefault(each.moment, len(own))
        members = {regimen: index for index, regimen in enumerate(places)}
        self.rows = [each.position for each in rows]
        self.members = [members[each.regimen] for each in rows]
        self._places = [places[each.regimen][each.moment] for each in rows]
        longest = max(map(len, places.values()))
        padded = [[*own, *[next(iter(own))] * (longest - len(own))] for own in places.values()]
        self._moments = like.new_tensor(padded)  # (G, K, 1 + D)
        designs = [_design(numbers, regimen) for regimen in places]
        self._design = {key: like.new_tensor([each[key] for each in designs]) for key in designs[0]}

    def predict(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The responses at the cohort's rows, (B, rows, r), and their Jacobian, (B, rows, r, p)."""
        responses, jacobian = self._responses(theta, self._moments)
        return responses[:, self.members, self._places], jacobian[:, self.members, self._places]

    def curves(self, theta: Tensor, times: Tensor) -> Tensor:
        """Each regimen's responses at one θ, (p,), and at `times`, (K,): (G, K, r)."""
        count, _, width = self._moments.shape
        moments = torch.constant_pad_nd(times[:, None], (0, width - 1))
        return self._responses(theta[None], moments.expand(count, -1, -1))[0][0]

    def _responses(self, theta: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        shape = len(theta), len(moments)
        design = {key: rows.repeat(len(theta), 1) for key, rows in self._design.items()}
        at = moments.repeat(len(theta), 1, 1)
        responses, jacobian = self.simulation.resolved_responses(
            design, theta.repeat_interleave(len(moments), 0), at[..., 0], at[..., 1:]
        )
        return responses.unflatten(0, shape), jacobian.unflatten(0, shape)


class _Reading(NamedTuple):
    position: int  # among the file's readings
    regimen: Regimen
    moment: tuple[float, ...]  # its time, then for each `Dose` how many have just been given


def cohorts_of(
    experiment: Experiment, numbers: Numbers, readings: Readings, engine: str, like: Tensor
) -> tuple[list[Cohort], list[str]]:
    """The cohorts of a table that lists doses, and notes for the fit's message. There are none if
    the table only repeats what the experiment has as its initial state."""
    records = [_in_its_state(record, experiment) for record in readings.doses]
    if _are_initial_state(records, experiment, numbers, readings):
        return [], []
    states = dict.fromkeys(str(record.state) for record in records)
    patterns = {state: _pattern(state, records, experiment, numbers) for state in states}
    by_subject: dict[str | None, list[DoseRecord]] = {}
    for record in records:
        by_subject.setdefault(record.subject, []).append(record)
    histories = {subject: _History(own, patterns) for subject, own in by_subject.items()}
    undosed = _History([], patterns)

    by_schedule: dict[Regimen, list[_Reading]] = {}
    subjects: Sequence[str | None] = readings.subjects or [None] * len(readings.rows)
    for position, (subject, row) in enumerate(zip(subjects, readings.rows, strict=True)):
        if subject == "":
            raise ValueError(f"row {row} has a reading but no {SUBJECT}; give it in every row")
        history = histories.get(subject, undosed)
        moment = history.moment(readings.settings[position][0], row)
        reading = _Reading(position, history.regimen, moment)
        by_schedule.setdefault(history.schedule, []).append(reading)
    cohorts = [
        Cohort(Dynamics(replace(experiment, doses=doses), like, engine, TIGHT), numbers, rows, like)
        for doses, rows in by_schedule.items()
    ]
    notes = [f"the doses are those of the table, into {', '.join(map(repr, states))}"]
    notes += [
        f"the experiment's function of theta stands for the amount of each dose into {state!r}"
        for state, pattern in patterns.items()
        if callable(pattern.amount)
    ]
    if without := [each for each in dict.fromkeys(subjects) if each not in histories]:
        notes.append(f"{len(without)} subjects have no dose, the first being {without[0]!r}")
    return cohorts, notes


class _History:
    """One subject's doses.

    Attributes:
        regimen: a `Dose` for each set of doses that differ only in their time.
        schedule: the same with all amounts and durations that are numbers set to 1.
    """

    def __init__(self, records: Sequence[DoseRecord], patterns: dict[str, Dose]) -> None:
        alike: dict[Dose, list[DoseRecord]] = {}
        for record in sorted(records, key=lambda record: record.time):
            alike.setdefault(_as_dose(record, patterns[str(record.state)]), []).append(record)
        self._records = list(alike.values())
        self.regimen = tuple(
            replace(dose, times=[each.time for each in own]) for dose, own in alike.items()
        )
        self.schedule = tuple(
            replace(dose, amount=_unit(dose.amount), duration=_unit(dose.duration))
            for dose in self.regimen
        )
        self._times = {record.time for record in records}

    def moment(self, time: float, row: int) -> tuple[float, ...]:
        """A reading at the time of a dose is taken after it if its row is, as in NONMEM."""
        counts = Counter(
            index
            for index, own in enumerate(self._records if time in self._times else ())
            for each in own
            if each.time == time and each.row < row and not each.is_additional
        )
        return time, *(counts[index] for index in range(len(self._records)))


def _unit(part: Any) -> Any:
    return part if part is None or callable(part) else 1.0


def _as_dose(record: DoseRecord, pattern: Dose) -> Dose:
    duration = pattern.duration if record.duration is None else record.duration
    if record.is_infusion and not duration:
        raise ValueError(
            f"row {record.row} has the RATE -2, which leaves the duration to the model; give the "
            f"experiment a Dose into {record.state!r} with a duration"
        )
    amount = pattern.amount if callable(pattern.amount) else record.amount
    return replace(pattern, amount=amount, duration=duration or None)


def _in_its_state(record: DoseRecord, experiment: Experiment) -> DoseRecord:
    """Without CMT, a dose goes where those of the experiment do, or else into the first state."""
    if record.state is not None:
        return record
    dosed = list(dict.fromkeys(dose.state for dose in experiment.doses))
    if len(dosed) > 1:
        raise ValueError(
            f"row {record.row} has a dose for any of {dosed}; say which in a column CMT"
        )
    return record._replace(state=next(iter(dosed or experiment.initial)))


def _are_initial_state(
    records: Sequence[DoseRecord], experiment: Experiment, numbers: Numbers, readings: Readings
) -> bool:
    """Whether each subject has one bolus, at time 0, which the experiment has as initial state."""
    dosed = Counter(record.subject for record in records)
    once_each = set(dosed.values()) == {1} and set(readings.subjects or ()) <= set(dosed)
    return (once_each and not experiment.doses) and all(
        each.time == 0
        and not (each.duration or each.is_infusion)
        and numbers.get(("initial", str(each.state))) == [each.amount]
        for each in records
    )


def _pattern(
    state: str, records: Sequence[DoseRecord], experiment: Experiment, numbers: Numbers
) -> Dose:
    """What the experiment says of doses into `state`, and a table cannot: their lag, and a
    duration or an amount that depends on θ."""
    patterns = set()
    for index, dose in enumerate(experiment.doses):
        if dose.state == state:
            lag, duration = (
                numbers.get(dose_key(index, part), [getattr(dose, part)])[0]
                for part in ("lag", "duration")
            )
            patterns.add(Dose(state, _unit(dose.amount), duration=duration, lag=lag))
    if len(patterns) > 1:
        raise ValueError(
            f"the experiment's doses into {state!r} differ in lag, duration or function of theta, "
            "and the table's could follow any of them; keep one Dose for that state"
        )
    if not patterns and numbers.get(("initial", state)) != [0]:
        raise ValueError(
            f"the table has doses into {state!r}, whose initial value may stand for one of them; "
            f"start it at 0, or give the experiment a Dose into {state!r} to have both"
        )
    pattern = patterns.pop() if patterns else Dose(state, 1.0)
    if callable(pattern.amount) and len({r.amount for r in records if r.state == state}) > 1:
        raise ValueError(
            f"the doses into {state!r} differ in AMT, but the experiment's amount is one function "
            "of theta; give that Dose a number, and put the bioavailability in the model"
        )
    return pattern


def _design(numbers: Numbers, regimen: Regimen) -> Numbers:
    """The design that was run, with the doses of this regimen in place of its own."""
    design = {key: row for key, row in numbers.items() if key[0] != "doses"}
    for index, dose in enumerate(regimen):
        for part in DOSE_PARTS:
            if (given := getattr(dose, part)) is not None and not callable(given):
                design[dose_key(index, part)] = [given]
    return design
