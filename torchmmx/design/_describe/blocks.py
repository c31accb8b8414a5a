"""Blocks: the named vectors that make up a design, such as its sample times, and their limits."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

Key = tuple[str, ...]
"""The path of a block in design.json, such as ("controls", "u1", "levels")."""

Values = dict[Key, Tensor]
"""A batch of designs for one experiment: each block as a (B, size) tensor."""

HORIZON: Key = ("horizon",)
SAMPLES: Key = ("sample_times",)
WEIGHTS: Key = ("weights",)

# An excess is put down to rounding if it is under both this number and this share of the limits.
LIMIT_TOLERANCE, _TOLERATED_SHARE = 1e-6, 1e-4

_SUM_ROUNDING = 1e-12  # relative; three pieces of 10 / 3 must fit a horizon of 10


def control_keys(name: str) -> tuple[Key, Key]:
    return ("controls", name, "levels"), ("controls", name, "switch_times")


def dose_key(index: int, part: str) -> Key:
    """Of the amount, duration or lag of an experiment's dose. Messages count doses from 1."""
    return "doses", str(index + 1), part


def is_sample_key(key: Key) -> bool:
    """`SAMPLES` holds times for all responses, and ("sample_times", name) those of one."""
    return key[0] == SAMPLES[0]


def is_switch_key(key: Key) -> bool:
    return key[0] == "controls" and key[-1] == "switch_times"


def switch_times(values: Values) -> list[Tensor]:
    return [times for key, times in values.items() if is_switch_key(key)]


class Breach(NamedTuple):
    """A broken limit: by how much, and in words."""

    excess: float
    text: str
    counts: bool = True  # False if it is put down to rounding


@dataclass(frozen=True)
class Block:
    """Bounds on each entry and, for n free times, the range of each of the n + 1 gaps that
    lead from time 0 through them to the horizon. The bounds of free samples are their windows."""

    key: Key
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    start: tuple[float, ...] | None = None
    gaps: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of_times(cls, key: Key, gaps: Sequence[tuple[float, float]]) -> Block:
        count = len(gaps) - 1
        return cls(key, (0.0,) * count, (math.inf,) * count, gaps=tuple(gaps))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def name(self) -> str:
        return ".".join(self.key)

    @property
    def is_levels(self) -> bool:
        return self.key[0] == "controls" and not self.is_switches

    @property
    def is_switches(self) -> bool:
        return is_switch_key(self.key)

    @property
    def is_points(self) -> bool:
        return self.key[0] == "points"

    @property
    def is_samples(self) -> bool:
        return is_sample_key(self.key)

    @property
    def is_times(self) -> bool:
        return self.is_samples or self.is_switches

    @cached_property
    def windowed(self) -> bool:
        return bool(self.gaps) and (any(self.lower) or any(map(math.isfinite, self.upper)))

    @cached_property
    def windows(self) -> list[tuple[float, float]]:
        """The bounds of each entry, narrowed to what the gaps and the others' windows leave."""
        ranges = list(zip(self.lower, self.upper, strict=True))
        if not (self.windowed and self.ordered):
            return ranges
        first = last = 0.0
        for index, (least, most) in enumerate(self.gaps[:-1]):
            first, last = ranges[index] = _common(ranges[index], first + least, last + most)
        for index in range(len(ranges) - 1, 0, -1):
            (first, last), (least, most) = ranges[index], self.gaps[index]
            ranges[index - 1] = _common(ranges[index - 1], first - most, last - least)
        return ranges

    def by_window(self, times: Sequence[float]) -> list[float]:
        """Ascending times in the order of their windows, which may overlap or nest. The window
        that closes first takes the earliest time that it can, which fills all if any way does."""
        if not self.windowed or self.ordered or len(times) != len(self):
            return list(times)
        left, placed = sorted(times), [0.0] * len(self)
        for index in sorted(range(len(self)), key=self.upper.__getitem__):
            place = min(bisect_left(left, self.lower[index] - LIMIT_TOLERANCE), len(left) - 1)
            missed = place > 0 and left[place] > self.upper[index] + LIMIT_TOLERANCE
            placed[index] = left.pop(place - missed)
        return placed

    @property
    def ordered(self) -> bool:
        """Whether there are free times that must keep their order. Samples without a gap may
        pass each other: ordering them would add a degenerate constraint at every replicate."""
        unlimited = all(gap == (0.0, math.inf) for gap in self.gaps)
        return len(self.gaps) > 1 and not (self.is_samples and unlimited)

    def span(self, first: int = 0, last: int | None = None) -> tuple[float, float]:
        """The least and the most time that the gaps from `first` up to `last` take together."""
        gaps = self.gaps[first:last]
        return math.fsum(gap[0] for gap in gaps), math.fsum(gap[1] for gap in gaps)

    def broken(self, numbers: Sequence[float], horizon: float) -> Iterator[Breach]:
        if len(numbers) != len(self):
            excess = abs(len(numbers) - len(self))
            text = f"{self.name} has {len(numbers)} entries; the experiment has {len(self)}"
            yield Breach(excess, text)
        elif self.windowed or not self.gaps:
            placed = self.by_window(numbers)
            for index, limits in enumerate(zip(self.lower, self.upper, strict=True)):
                entry = self.name if len(self) == 1 else f"entry {index + 1} of {self.name}"
                yield from outside(entry, placed[index], *limits)
        if self.gaps:
            yield from self._broken_gaps(sorted(numbers) if self.windowed else numbers, horizon)

    def _broken_gaps(self, times: Sequence[float], horizon: float) -> Iterator[Breach]:
        knots = [0.0, *times, horizon]
        for index in range(len(times) + 1):
            before, after = knots[index : index + 2]
            if not self.is_samples:
                what = f"the duration of piece {index + 1} of control {self.key[1]}"
            elif index < len(times):
                what = f"the gap before sample {index + 1} in {self.name}"
            else:
                what = f"the time from the last of {self.name} to the horizon"
            limits = self.gaps[-1 if index == len(times) else 0]
            yield from outside(f"{what} ({before:.8g} to {after:.8g})", after - before, *limits)


def _common(window: tuple[float, float], first: float, last: float) -> tuple[float, float]:
    first, last = max(window[0], first), min(window[1], last)
    if first > last * (1 + _SUM_ROUNDING):
        raise ValueError(
            f"Samples: the gap cannot be kept in the window {window}; with a gap, list the "
            "windows in the order of time, and leave room for it"
        )
    return min(first, last), last


def outside(what: str, value: float, lower: float, upper: float) -> Iterator[Breach]:
    """The excess of `value` over its limits, with a sentence; nothing if there is none."""
    if lower == upper != value:
        excess, how = abs(value - lower), f"but is fixed at {lower:.8g}"
    elif value < lower:
        excess, how = lower - value, f"below its lower limit {lower:.8g}"
    elif value > upper:
        excess, how = value - upper, f"above its upper limit {upper:.8g}"
    else:
        return
    size = max(abs(limit) for limit in (0, lower, upper) if math.isfinite(limit)) or math.inf
    tolerated = min(LIMIT_TOLERANCE, _TOLERATED_SHARE * size)
    yield Breach(excess, f"{what} is {value:.8g}, {how}", excess > tolerated)


def horizon_range(horizon: Block, blocks: Sequence[Block]) -> tuple[float, float]:
    """The horizons that every block of times can fit; an error if there is none."""
    shortest, longest = horizon.lower[0], horizon.upper[0]
    for block in blocks:
        if not block.is_times:
            continue
        least, most = block.span() if block.gaps else (max(block.upper, default=0.0), math.inf)
        if block.windowed:
            least = max(first for first, _ in block.windows)
        if least > longest * (1 + _SUM_ROUNDING):
            raise ValueError(
                f"{block.name} needs a horizon of at least {least:g}, but it is at most "
                f"{longest:g}; lengthen the horizon, or ask for fewer or closer times"
            )
        if most < shortest * (1 - _SUM_ROUNDING):
            raise ValueError(
                f"the pieces of control {block.key[1]} last {most:g} at most, but the horizon is "
                f"at least {shortest:g}; add pieces or allow a longer duration"
            )
        shortest, longest = min(max(shortest, least), longest), max(min(longest, most), shortest)
    return shortest, longest
