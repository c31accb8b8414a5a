"""A design in the terms of the lab: samples and doses, at times with the digits that matter."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .._describe import Design, Experiment, Free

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
