"""Blocks: the named vectors that make up a design, such as its sample times, and their limits.

A block of n free times has two kinds of limit. Each time may have a window, which bounds the time
itself. And each of the n + 1 gaps that lead from time 0 through the times to the horizon has a
least and a most length.
"""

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

LIMIT_TOLERANCE = 1e-6
"""The largest excess over a limit that is put down to rounding."""

_TOLERATED_SHARE = 1e-4
"""Nor may that excess be above this share of the limit, which matters for limits near zero."""

_SUM_ROUNDING = 1e-12  # relative; three pieces of 10 / 3 must fit a horizon of 10


def control_keys(name: str) -> tuple[Key, Key]:
    """The keys of a control's levels and of its switch times."""
    return ("controls", name, "levels"), ("controls", name, "switch_times")


def dose_key(index: int, part: str) -> Key:
    """The key of the amount, duration or lag of dose `index`. The key counts doses from 1."""
    return "doses", str(index + 1), part


def is_sample_key(key: Key) -> bool:
    """`SAMPLES` holds times for all responses, and ("sample_times", name) those of one."""
    return key[0] == SAMPLES[0]


def is_switch_key(key: Key) -> bool:
    return key[0] == "controls" and key[-1] == "switch_times"


def switch_times(values: Values) -> list[Tensor]:
    """The (B, size) switch times of each control."""
    return [times for key, times in values.items() if is_switch_key(key)]


class Breach(NamedTuple):
    """A broken limit: by how much, and in words."""

    excess: float
    text: str
    is_significant: bool = True  # False if it is put down to rounding


@dataclass(frozen=True)
class Block:
    """The limits on one vector of a design. An entry with equal bounds is fixed."""

    key: Key
    lower: tuple[float, ...]  # for free samples, `lower` and `upper` are the ends of the windows
    upper: tuple[float, ...]
    start: tuple[float, ...] | None = None  # the user's starting values, if any
    gaps: tuple[tuple[float, float], ...] = ()  # (least, most) of each gap; only for free times

    @classmethod
    def of_times(cls, key: Key, gaps: Sequence[tuple[float, float]]) -> Block:
        """A block of free times that only their gaps limit."""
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
        """Whether these are free times, of which at least one has a window."""
        return bool(self.gaps) and (any(self.lower) or any(map(math.isfinite, self.upper)))

    @cached_property
    def windows(self) -> list[tuple[float, float]]:
        """The bounds of each entry, narrowed to what the gaps and the others' windows leave."""
        windows = list(zip(self.lower, self.upper, strict=True))
        if not (self.windowed and self.ordered):
            return windows
        # Forwards from time 0: each time must be one gap after some time in the window before it.
        earliest = latest = 0.0
        for index, (least, most) in enumerate(self.gaps[:-1]):
            windows[index] = _intersection(windows[index], earliest + least, latest + most)
            earliest, latest = windows[index]
        # Backwards: each time must also leave a gap to some time in the window after it.
        for index in range(len(windows) - 1, 0, -1):
            earliest, latest = windows[index]
            least, most = self.gaps[index]
            windows[index - 1] = _intersection(windows[index - 1], earliest - most, latest - least)
        return windows

    def by_window(self, times: Sequence[float]) -> list[float]:
        """Assign `times` to the windows, which may overlap or nest: entry i is that of window i.

        This is the greedy matching of points to intervals. The window that closes first takes the
        earliest time in it, which gives every window a time of its own if any assignment does.
        """
        if not self.windowed or self.ordered or len(times) != len(self):
            return list(times)
        remaining = sorted(times)
        assigned = [0.0] * len(self)
        for index in sorted(range(len(self)), key=self.upper.__getitem__):
            first_after_opening = bisect_left(remaining, self.lower[index] - LIMIT_TOLERANCE)
            choice = min(first_after_opening, len(remaining) - 1)
            if choice > 0 and remaining[choice] > self.upper[index] + LIMIT_TOLERANCE:
                choice -= 1  # no time is in this window; leave the later one to a later window
            assigned[index] = remaining.pop(choice)
        return assigned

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
        """Every limit of this block that `numbers`, a design's values for it, break."""
        if len(numbers) != len(self):
            excess = abs(len(numbers) - len(self))
            text = f"{self.name} has {len(numbers)} entries; the experiment has {len(self)}"
            yield Breach(excess, text)
        elif self.windowed or not self.gaps:
            assigned = self.by_window(numbers)
            for index, limits in enumerate(zip(self.lower, self.upper, strict=True)):
                entry = self.name if len(self) == 1 else f"entry {index + 1} of {self.name}"
                yield from outside(entry, assigned[index], *limits)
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
            # All gaps but the last have the same limits, so this also serves a wrong count.
            limits = self.gaps[-1 if index == len(times) else 0]
            yield from outside(f"{what} ({before:.8g} to {after:.8g})", after - before, *limits)


def _intersection(window: tuple[float, float], first: float, last: float) -> tuple[float, float]:
    """The part of `window` between `first` and `last`; an error if there is none."""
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
    size = max((abs(limit) for limit in (lower, upper) if math.isfinite(limit)), default=0.0)
    tolerated = min(LIMIT_TOLERANCE, _TOLERATED_SHARE * size) if size else LIMIT_TOLERANCE
    yield Breach(excess, f"{what} is {value:.8g}, {how}", excess > tolerated)


def horizon_range(horizon: Block, blocks: Sequence[Block]) -> tuple[float, float]:
    """The (shortest, longest) horizon that every block of times can fit; an error if none does."""
    shortest, longest = horizon.lower[0], horizon.upper[0]
    for block in blocks:
        if not block.is_times:
            continue
        least, most = _horizons_for(block)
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
        # Both are clamped to the range so far, which they may have missed by rounding.
        shortest, longest = min(max(shortest, least), longest), max(min(longest, most), shortest)
    return shortest, longest


def _horizons_for(block: Block) -> tuple[float, float]:
    """The shortest and the longest horizon that one block of times can fit."""
    if not block.gaps:  # the times are fixed
        return max(block.upper, default=0.0), math.inf
    least, most = block.span()
    if block.windowed:
        least = max(earliest for earliest, _ in block.windows)
    return least, most
