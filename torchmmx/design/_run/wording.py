"""Designs and errors as lines of text, for the summaries."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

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


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(error: float, value: float) -> str:
    """A relative standard error; a value of zero has none."""
    share = 100 * error / abs(value) if value else math.inf
    return f"{float(f'{share:.3g}'):g}%" if math.isfinite(share) else "-"


def correlation_lines(names: Sequence[str], covariance: Tensor) -> Iterator[str]:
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
    header, columns = [*design.points, "weight"], [*design.points.values(), design.weights]
    if experiment.runs:
        header, columns = [*header, "runs"], [*columns, design.counts(experiment.runs)]
    rows = [[f"{v:.6g}" for v in row] for row in torch.stack(columns, 1).tolist()]
    return table([header, *rows])


def _dynamic_lines(experiment: Experiment, design: Design) -> Iterator[str]:
    clock = Clock(experiment, design)
    if experiment.subjects > 1:
        yield f"subjects: {experiment.subjects}"
    if design.initial:
        yield "initial: " + ", ".join(f"{name} = {v:.6g}" for name, v in design.initial.items())
    for dose in dosages(experiment, design):
        words = [f"dose: {_size(dose.amount, 'an amount')} into {dose.state}"]
        words += [f"over {_size(dose.duration, 'a time')}"] * bool(dose.duration)
        words += [f"at {', '.join(map(clock, dose.times))}"]
        yield " ".join(words) + f"; it acts after {_size(dose.lag, 'a lag')}" * bool(dose.lag)
    for name, taken in replicates(design).items():
        times = (clock(time) + f" ({count} replicates)" * (count > 1) for time, count in taken)
        yield f"samples{'' if name is None else f' of {name}'}: {', '.join(times)}"
    for name, profile in design.controls.items():
        levels = ", ".join(f"{level:.6g}" for level in profile["levels"].tolist())
        switches = ", ".join(map(clock, profile["switch_times"].tolist()))
        yield f"{name}: {levels}" + f"; switches at {switches}" * bool(switches)
    yield f"horizon: {clock(design.horizon or 0.0)}"


def _size(number: float, what: str) -> str:
    return f"{what} that depends on theta" if math.isnan(number) else f"{number:.6g}"


# A time may be rounded by this share of the wait since the last change of the inputs, and by this
# share of the way to the next event, which keeps their order.
_OF_WAIT, _OF_GAP = 2e-4, 0.3
_TYPED_DIGITS, _MOST_DIGITS = 6, 12  # a time that is this short was chosen; beyond, it is rounding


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
        delay, lag = (lag, 0.0) if isinstance(dose.lag, Free) else (0.0, lag)
        yield Dosage(dose.state, [time + delay for time in dose.times], amount, duration, lag)


def replicates(design: Design) -> dict[str | None, list[tuple[float, int]]]:
    """Each distinct sample time with its count: by response, or under None if all share them."""
    given = design.sample_times
    lists = given.items() if isinstance(given, Mapping) else [(None, given)]
    return {name: list(Counter(map(_exact, times.tolist())).items()) for name, times in lists}


class Clock:
    """Writes the times of one design."""

    def __init__(self, experiment: Experiment, design: Design) -> None:
        changes = [time for p in design.controls.values() for time in p["switch_times"].tolist()]
        changes += [time for dosage in dosages(experiment, design) for time in dosage.times]
        self.changes = sorted({0.0, *map(_exact, changes)})
        taken = [time for each in replicates(design).values() for time, _ in each]
        self._events = sorted({*self.changes, *taken, _exact(design.horizon or 0.0)})

    def __call__(self, time: float) -> str:
        time = _exact(time)
        place = bisect_left(self._events, time)
        gaps = [abs(other - time) for other in self._events[max(0, place - 1) : place + 2]]
        wait = time - self.changes[max(0, bisect_left(self.changes, time) - 1)]
        allowed = min(_OF_WAIT * wait, _OF_GAP * min(filter(None, gaps), default=math.inf))
        if float(f"{time:.{_TYPED_DIGITS}g}") != time:
            shorter = (float(f"{time:.{digits}g}") for digits in range(1, _MOST_DIGITS))
            time = next((each for each in shorter if abs(each - time) <= allowed), time)
        return f"{time:.{_MOST_DIGITS}g}"


def _exact(time: float) -> float:
    return float(f"{time:.{_MOST_DIGITS}g}")
