"""What a user leaves open in an experiment: a number, a control, a dose, the sampling times.

Each of these is checked when it is made, and turned into the blocks that hold its limits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmmx._arguments import as_number, as_numbers, as_range, refuse_over, whole

from .blocks import SAMPLES, Block, Key, control_keys, dose_key

DOSE_PARTS = ("amount", "duration", "lag")

# The largest problems that are accepted. Each limit is far above what a lab can carry out.
MOST_FREE_TIMES = 2_000
"""Free samples, or pieces of a control. Their gaps are dense rows of the solver's system."""

MOST_ENTRIES = 10_000
"""Fixed times, levels or static points: the longest list that design.json may hold."""

MOST_PARAMETERS = 500
"""Entries of θ. Every member of a batch factorises a matrix of this order."""


@dataclass(frozen=True)
class Free:
    """A number that the design chooses between `lower` and `upper`, optionally from `start`."""

    lower: float
    upper: float
    start: float | None = None

    def __post_init__(self) -> None:
        lower, upper = as_number(self.lower, "Free: lower"), as_number(self.upper, "Free: upper")
        as_range((lower, upper), "Free")
        if self.start is not None and not lower <= as_number(self.start, "Free: start") <= upper:
            raise ValueError(f"Free: start must lie in [{lower:g}, {upper:g}], not {self.start}")


@dataclass(frozen=True)
class Samples:
    """`count` free sampling times. `gap` limits each wait, the first one counted from time 0.

    `within` lists a window (earliest, latest) for each sample, or is one window for them all.
    """

    count: int
    gap: tuple[float | None, float | None] | None = None
    within: Sequence[tuple[float | None, float | None]] | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        count = whole(self.count, "Samples: count", 1)
        refuse_over(count, "Samples: count", MOST_FREE_TIMES, "take fewer, or list fixed times")
        if self.gap is not None:
            as_range(self.gap, "Samples: gap", floor=0.0)
        _windows(self)


def _windows(samples: Samples) -> list[tuple[float, float]]:
    """The (earliest, latest) time of each sample."""
    given: Any = (None, None) if samples.within is None else samples.within
    given = given.tolist() if hasattr(given, "tolist") else given
    is_list = isinstance(given, (list, tuple))
    if not (is_list and any(isinstance(window, (list, tuple)) for window in given)):  # one for all
        given = [given] * samples.count
    if len(given) != samples.count:
        raise ValueError(
            f"Samples: within has {len(given)} windows for {samples.count} samples; "
            "give one (earliest, latest) for each sample, or one for them all"
        )
    return [as_range(window, "Samples: within", floor=0.0) for window in given]


@dataclass(frozen=True)
class Dose:
    """Adds `amount` to `state` at each of `times` plus `lag`: at once, or evenly over `duration`.

    `amount`, `duration` and `lag` are each a number, a `Free`, or a function of theta, and hold
    for all the times. A sample at the moment of a bolus is taken before it.
    """

    state: str
    amount: float | Free | Callable[[Tensor], Tensor]
    times: Sequence[float] = (0.0,)
    duration: float | Free | Callable[[Tensor], Tensor] | None = None
    lag: float | Free | Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.state, str):
            raise TypeError(f"Dose: state must be the name of a state, not {self.state!r}")
        if not (times := _as_times(self.times, "Dose: times")):
            raise ValueError("Dose: times is empty; give at least one time")
        refuse_over(len(times), "the length of Dose: times", MOST_ENTRIES, "give fewer doses")
        object.__setattr__(self, "times", tuple(sorted(times)))
        for part in DOSE_PARTS:
            given = getattr(self, part)
            if callable(given) or (given is None and part != "amount"):
                continue
            least = as_number(given.lower if isinstance(given, Free) else given, f"Dose: {part}")
            if least < 0 and part != "amount":
                raise ValueError(f"Dose: {part} cannot be negative; got {given}")


@dataclass(frozen=True)
class Piecewise:
    """A control made of `pieces` pieces, with levels between `lower` and `upper`.

    The pieces are constant, one level each, or with `linear=True` join `pieces + 1` levels by
    straight lines. `lower` and `upper` are numbers, or one number per level. The times between
    pieces are free, each piece lasting `duration=(least, most)`, unless `switch_times` fixes them.
    """

    lower: float | Sequence[float]
    upper: float | Sequence[float]
    pieces: int | None = None
    duration: tuple[float | None, float | None] | None = None
    switch_times: Sequence[float] | None = None
    linear: bool = False

    def __post_init__(self) -> None:
        if self.switch_times is not None:
            self._check_switches()
        elif self.pieces is None:
            raise TypeError("Piecewise needs pieces=N, or switch_times=[...] to fix the switches")
        else:
            pieces = whole(self.pieces, "Piecewise: pieces", 1)
            refuse_over(pieces, "Piecewise: pieces", MOST_FREE_TIMES, "fix the switch_times")
        if self.duration is not None:
            as_range(self.duration, "Piecewise: duration", floor=0.0)
        for limits in zip(*level_bounds(self), strict=True):
            as_range(limits, "Piecewise: (lower, upper)")

    @classmethod
    def fixed(
        cls, levels: Sequence[float], switch_times: Sequence[float], linear: bool = False
    ) -> Piecewise:
        """A known input, such as a dosing schedule: nothing in it is left to the design."""
        return cls(levels, levels, switch_times=switch_times, linear=linear)

    def _check_switches(self) -> None:
        times = _as_times(self.switch_times, "Piecewise: switch_times")
        if list(times) != sorted(times):
            raise ValueError(f"Piecewise: switch_times must ascend; got {list(times)}")
        if self.duration is not None:
            raise ValueError("Piecewise: switch_times already fixes each duration; give only one")
        if self.pieces not in (None, len(times) + 1):
            raise ValueError(
                f"Piecewise: {len(times)} switch_times make {len(times) + 1} pieces, not "
                f"{self.pieces}; list only the times between pieces, without 0 and the horizon"
            )
        object.__setattr__(self, "pieces", len(times) + 1)


def level_bounds(control: Piecewise) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The lower and the upper bound of each level. Linear pieces have one level more."""
    count = whole(control.pieces, "Piecewise: pieces", 1) + control.linear
    return (
        as_numbers(control.lower, "Piecewise: lower", count),
        as_numbers(control.upper, "Piecewise: upper", count),
    )


def number_block(key: Key, value: float | Free, count: int = 1) -> Block:
    """A block of `count` entries that are all this fixed number, or all free in this range."""
    if not isinstance(value, Free):
        fixed = (as_number(value, ".".join(key)),) * count
        return Block(key, fixed, fixed)
    start = None if value.start is None else (float(value.start),) * count
    return Block(key, (float(value.lower),) * count, (float(value.upper),) * count, start)


def dose_blocks(index: int, dose: Dose) -> Iterator[Block]:
    """A block for each part of a dose that is given, and is not a function of θ."""
    for part in DOSE_PARTS:
        if (given := getattr(dose, part)) is not None and not callable(given):
            yield number_block(dose_key(index, part), given)


def sample_blocks(samples: object) -> list[Block]:
    if isinstance(samples, Mapping):
        return [_sample_block((*SAMPLES, name), each) for name, each in samples.items()]
    return [_sample_block(SAMPLES, samples)]


def _sample_block(key: Key, samples: object) -> Block:
    if isinstance(samples, Samples):
        gap = as_range(samples.gap or (None, None), "gap", floor=0.0)
        lower, upper = zip(*_windows(samples), strict=True)
        to_horizon = (0.0, math.inf)
        return Block(key, lower, upper, gaps=(*[gap] * samples.count, to_horizon))
    if isinstance(samples, int):
        raise TypeError(f"samples must be design.Samples({samples}), or a list of fixed times")
    times = tuple(sorted(_as_times(samples, "samples")))
    if not times:
        raise ValueError("samples is empty; give at least one time")
    return Block(key, times, times)


def control_blocks(name: str, control: Piecewise | Free | float) -> list[Block]:
    """The blocks of a control's levels and switch times. A constant has no switch times."""
    levels, switches = control_keys(name)
    if not isinstance(control, Piecewise):
        return [number_block(levels, control), Block(switches, (), ())]
    if control.switch_times is None:
        duration = as_range(control.duration or (None, None), "duration", floor=0.0)
        timing = Block.of_times(switches, [duration] * whole(control.pieces, "pieces", 1))
    else:
        times = _as_times(control.switch_times, "switch_times")
        timing = Block(switches, times, times)
    return [Block(levels, *level_bounds(control)), timing]


def _as_times(value: object, name: str) -> tuple[float, ...]:
    times = as_numbers(value, name)
    if any(time < 0 for time in times):
        raise ValueError(f"{name} cannot be negative: an experiment starts at time 0")
    return times
