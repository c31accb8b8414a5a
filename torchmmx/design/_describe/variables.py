"""What a user leaves open in an experiment: a number, a control profile, the sampling times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchmmx._sets import refuse_over, whole

from .blocks import Block, Key
from .sizes import MOST_FREE_TIMES


def as_number(name: str, value: Any) -> float:
    """A finite float, or an error that names the argument."""
    try:
        if isinstance(value, (str, bytes, bool)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def as_numbers(name: str, value: Any, repeat: int | None = None) -> tuple[float, ...]:
    """A sequence of finite floats; with `repeat`, exactly that many, or one that stands for all."""
    entries = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        if repeat is None:
            raise TypeError(f"{name} must be a list of numbers, not {value!r}")
        return (as_number(name, entries),) * repeat
    if repeat is not None and len(entries) != repeat:
        raise ValueError(f"{name} has {len(entries)} entries; give one number, or {repeat}")
    return tuple(as_number(f"each entry of {name}", entry) for entry in entries)


def as_range(name: str, pair: Any, floor: float = -math.inf) -> tuple[float, float]:
    """(least, most), where None or an infinity leaves that side open."""
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (least, most), either may be None; got {pair!r}")
    least = floor if pair[0] in (None, -math.inf) else as_number(name, pair[0])
    most = math.inf if pair[1] in (None, math.inf) else as_number(name, pair[1])
    if least < floor:
        raise ValueError(f"{name} cannot start below {floor:g}; got {pair!r}")
    if least > most:
        raise ValueError(f"{name} is reversed; write it as (least, most), not {pair!r}")
    return least, most


def as_times(name: str, value: Any) -> tuple[float, ...]:
    times = as_numbers(name, value)
    if any(time < 0 for time in times):
        raise ValueError(f"{name} cannot be negative: an experiment starts at time 0")
    return times


@dataclass(frozen=True)
class Free:
    """A number that the design chooses between `lower` and `upper`, optionally from `start`."""

    lower: float
    upper: float
    start: float | None = None

    def __post_init__(self) -> None:
        lower, upper = as_number("Free: lower", self.lower), as_number("Free: upper", self.upper)
        as_range("Free", (lower, upper))
        if self.start is not None and not lower <= as_number("Free: start", self.start) <= upper:
            raise ValueError(f"Free: start must lie in [{lower:g}, {upper:g}], not {self.start}")


@dataclass(frozen=True)
class Samples:
    """`count` free sampling times. `gap` limits each wait, the first one counted from time 0."""

    count: int
    gap: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        count = whole(self.count, "Samples: count", 1)
        refuse_over("Samples: count", count, MOST_FREE_TIMES, "take fewer, or list fixed times")
        if self.gap is not None:
            as_range("Samples: gap", self.gap, floor=0.0)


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
            refuse_over("Piecewise: pieces", pieces, MOST_FREE_TIMES, "fix the switch_times")
        if self.duration is not None:
            as_range("Piecewise: duration", self.duration, floor=0.0)
        for limits in zip(*level_bounds(self), strict=True):
            as_range("Piecewise: (lower, upper)", limits)

    @classmethod
    def fixed(
        cls, levels: Sequence[float], switch_times: Sequence[float], linear: bool = False
    ) -> Piecewise:
        """A known input, such as a dosing schedule: nothing in it is left to the design."""
        return cls(levels, levels, switch_times=switch_times, linear=linear)

    def _check_switches(self) -> None:
        times = as_times("Piecewise: switch_times", self.switch_times)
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
    count = whole(control.pieces, "Piecewise: pieces", 1) + control.linear
    return (
        as_numbers("Piecewise: lower", control.lower, count),
        as_numbers("Piecewise: upper", control.upper, count),
    )


def number_block(key: Key, value: float | Free, count: int = 1) -> Block:
    if not isinstance(value, Free):
        fixed = (as_number(".".join(key), value),) * count
        return Block(key, fixed, fixed)
    start = None if value.start is None else (float(value.start),) * count
    return Block(key, (float(value.lower),) * count, (float(value.upper),) * count, start)


def sample_block(samples: Any) -> Block:
    key = ("sample_times",)
    if isinstance(samples, Samples):
        gap = as_range("gap", samples.gap or (None, None), floor=0.0)
        return Block.of_times(key, [gap] * samples.count + [(0.0, math.inf)])
    if isinstance(samples, int):
        raise TypeError(f"samples must be design.Samples({samples}), or a list of fixed times")
    times = tuple(sorted(as_times("samples", samples)))
    if not times:
        raise ValueError("samples is empty; give at least one time")
    return Block(key, times, times)


def control_blocks(name: str, control: Piecewise | Free | float) -> list[Block]:
    levels, switches = ("controls", name, "levels"), ("controls", name, "switch_times")
    if not isinstance(control, Piecewise):
        return [number_block(levels, control), Block(switches, (), ())]
    if control.switch_times is None:
        duration = as_range("duration", control.duration or (None, None), floor=0.0)
        timing = Block.of_times(switches, [duration] * whole(control.pieces, "pieces", 1))
    else:
        times = as_times("switch_times", control.switch_times)
        timing = Block(switches, times, times)
    return [Block(levels, *level_bounds(control)), timing]
