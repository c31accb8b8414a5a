"""Designs and errors in the terms of the lab: lines of text, doses, replicates and short times."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import bolus_times

from .._describe import (
    AnyDesign,
    AnyExperiment,
    Design,
    Experiment,
    Free,
    StaticDesign,
    StaticExperiment,
)

CORRELATED = 0.99
"""Beyond this correlation, the summary says that two estimates are hard to tell apart."""

USELESS = 0.5
"""With a larger relative standard error, an estimate does not even tell its parameter's sign."""

# A time is written with fewer digits, as far as that moves it by less than both of these shares.
_OF_WAIT = 2e-4  # of the wait since the last dose or switch, which sets the model's time scale
_OF_GAP = 0.3  # of the distance to the nearest other event; under a half keeps their order

_TYPED_DIGITS = 6  # a time with no more digits was probably typed, and is written as it is
_MOST_DIGITS = 12  # further digits are rounding error


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Lines with the cells in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def joined(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(error: float, value: float) -> str:
    """A relative standard error; a value of zero has none."""
    share = 100 * error / abs(value) if value else math.inf
    return f"{float(f'{share:.3g}'):g}%" if math.isfinite(share) else "-"


def correlation_lines(names: Sequence[str], covariance: Tensor) -> Iterator[str]:
    """A sentence for each pair of estimates that are hard to tell apart."""
    errors = covariance.diagonal().sqrt()
    correlation = (covariance / errors / errors[:, None]).tolist()
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        if abs(correlation[i][j]) > CORRELATED:
            figure = f"correlation {correlation[i][j]:.4f}"
            yield f"{first} and {second} are hard to tell apart ({figure})."


def design_lines(experiment: AnyExperiment, design: AnyDesign) -> Iterator[str]:
    if isinstance(experiment, Experiment):
        assert isinstance(design, Design)
        return _dynamic_lines(experiment, design)
    assert isinstance(design, StaticDesign)
    return _static_lines(experiment, design)


def _static_lines(experiment: StaticExperiment, design: StaticDesign) -> Iterator[str]:
    header = [*design.points, "weight"]
    columns = [*design.points.values(), design.weights]
    if experiment.runs:
        header.append("runs")
        columns.append(design.counts(experiment.runs))
    rows = [[f"{v:.6g}" for v in row] for row in torch.stack(columns, 1).tolist()]
    return table([header, *rows])


def _dynamic_lines(experiment: Experiment, design: Design) -> Iterator[str]:
    clock = Clock(experiment, design)
    if experiment.subjects > 1:
        yield f"subjects: {experiment.subjects}"
    if design.initial:
        yield "initial: " + ", ".join(f"{name} = {v:.6g}" for name, v in design.initial.items())
    for dose in dosages(experiment, design):
        yield _dose_line(dose, clock)
    for name, taken in replicates(design).items():
        yield _samples_line(name, taken, clock)
    for name, profile in design.controls.items():
        yield _control_line(name, profile, clock)
    yield f"horizon: {clock(design.horizon or 0.0)}"


def _dose_line(dose: Dosage, clock: Clock) -> str:
    line = f"dose: {_size(dose.amount, 'an amount')} into {dose.state}"
    if dose.duration:
        line += f" over {_size(dose.duration, 'a time')}"
    line += f" at {', '.join(map(clock, dose.times))}"
    if dose.lag:
        line += f"; it acts after {_size(dose.lag, 'a lag')}"
    return line


def _samples_line(response: str | None, taken: Sequence[tuple[float, int]], clock: Clock) -> str:
    label = "samples" if response is None else f"samples of {response}"
    times = [
        f"{clock(time)} ({count} replicates)" if count > 1 else clock(time) for time, count in taken
    ]
    return f"{label}: {', '.join(times)}"


def _control_line(name: str, profile: Mapping[str, Tensor], clock: Clock) -> str:
    line = f"{name}: " + ", ".join(f"{level:.6g}" for level in profile["levels"].tolist())
    if switches := profile["switch_times"].tolist():
        line += f"; switches at {', '.join(map(clock, switches))}"
    return line


def _size(number: float, what: str) -> str:
    return f"{what} that depends on theta" if math.isnan(number) else f"{number:.6g}"


class Dosage(NamedTuple):
    """One `Dose` of a design. What depends on theta is NaN, and what it lacks is 0."""

    state: str
    times: list[float]  # at which it is given: a lag that the design chose is a later start
    amount: float
    duration: float
    lag: float


def dosages(experiment: Experiment, design: Design) -> Iterator[Dosage]:
    for index, dose in enumerate(experiment.doses):
        chosen = design.doses[index] if index < len(design.doses) else {}
        amount, duration, lag = (
            chosen.get(part, math.nan if callable(getattr(dose, part)) else 0.0)
            for part in ("amount", "duration", "lag")
        )
        delay = 0.0
        if isinstance(dose.lag, Free):
            delay, lag = lag, 0.0
        times = [time + delay for time in dose.times]
        if duration == lag == 0:
            times = _as_scored(dose.times, delay, design)
        yield Dosage(dose.state, times, amount, duration, lag)


def _as_scored(times: Sequence[float], delay: float, design: Design) -> list[float]:
    """The times of boluses. One that meets a sample up to rounding takes that sample's time."""
    samples = sorted({0.0, *(time for each in replicates(design).values() for time, _ in each)})
    arguments = times, [[delay]], [samples]
    tensors = (torch.tensor(x, dtype=torch.float64, device="cpu") for x in arguments)
    return bolus_times(*tensors)[0].tolist()


def replicates(design: Design) -> dict[str | None, list[tuple[float, int]]]:
    """Each distinct sample time with its count: by response, or under None if all share them."""
    given = design.sample_times
    lists = given.items() if isinstance(given, Mapping) else [(None, given)]
    return {name: list(Counter(map(_exact, times.tolist())).items()) for name, times in lists}


class Clock:
    """Writes the times of one design with the digits that matter in the lab."""

    def __init__(self, experiment: Experiment, design: Design) -> None:
        changes = [time for p in design.controls.values() for time in p["switch_times"].tolist()]
        changes += [time for dosage in dosages(experiment, design) for time in dosage.times]
        self.changes = sorted({0.0, *map(_exact, changes)})  # of what goes into the model
        taken = [time for each in replicates(design).values() for time, _ in each]
        self._events = sorted({*self.changes, *taken, _exact(design.horizon or 0.0)})

    def __call__(self, time: float) -> str:
        time = _exact(time)
        if _to_digits(time, _TYPED_DIGITS) != time:
            allowed = self._allowed_shift(time)
            shorter = (_to_digits(time, digits) for digits in range(1, _MOST_DIGITS))
            time = next((each for each in shorter if abs(each - time) <= allowed), time)
        return f"{time:.{_MOST_DIGITS}g}"

    def _allowed_shift(self, time: float) -> float:
        last_change = self.changes[max(0, bisect_left(self.changes, time) - 1)]
        place = bisect_left(self._events, time)
        neighbours = self._events[max(0, place - 1) : place + 2]
        gap = min((abs(other - time) for other in neighbours if other != time), default=math.inf)
        return min(_OF_WAIT * (time - last_change), _OF_GAP * gap)


def _exact(time: float) -> float:
    """The time without its rounding error, so that replicates compare equal."""
    return _to_digits(time, _MOST_DIGITS)


def _to_digits(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")
