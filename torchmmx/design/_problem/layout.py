"""The free numbers of the experiments as the solver's flat vector x, with its linear limits.

The blocks of all experiments, end to end, make the "full" vector. Its entries whose bounds differ
make x. The gaps between times become linear inequalities, and the weights of each static
experiment an equality.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from torchmmx._solver import Affine

from .._describe import HORIZON, WEIGHTS, Block, Values, horizon_range

GAP_ROUNDING = 1e-9  # a gap within this share of the horizon of its limit is on the limit

# Both are shares of the horizon, which allow for rounding in sums of gaps.
_FIXED_WIDTH = 1e-11  # a time with a narrower range is fixed
_IMPLIED_GAP = 1e-10  # a gap that the bounds keep to within this needs no constraint

Range = tuple[float, float]

GapRow = tuple[list[tuple[int, float]], float]
"""Pairs (index, sign) and a limit, for the inequality Σ sign · full[index] ≤ limit."""


class Constraints(TypedDict, total=False):
    bounds: tuple[Tensor, Tensor]
    ineq: Affine
    eq: Affine


@dataclass(frozen=True, eq=False)
class Slot:
    """Where a block lies in the full vector, with its limits on time as tensors."""

    experiment: int  # an index into the study's experiments
    block: Block
    where: slice
    horizon: int  # where that experiment's horizon lies in the full vector, if it has one
    gaps: Tensor  # (N, 2, 1): the least and the most time before each of N free times
    rest: Tensor  # (N, 2, 1): the same from each of them to the horizon
    windows: Tensor | None  # (N, 2, 1): the earliest and the latest time of each, if it has any


class Layout:
    """Maps between the blocks of all experiments, the full vector and x, always for a batch.

    `lower` and `upper` bound the full vector, and `free` holds the indices of x in it. Pickled
    results name this class and `Slot`, but `Study` builds its layout anew when it is loaded.
    """

    def __init__(self, experiments: Sequence[Sequence[Block]], like: Tensor) -> None:
        self.slots = list(_slots(experiments, like))
        self.sizes = [len(slot.block) for slot in self.slots]
        self.count = len(experiments)
        ranges: list[Range] = []
        for slot in self.slots:
            ranges += _ranges(slot.block, experiments[slot.experiment])
        self.lower, self.upper = like.new_tensor(ranges).unbind(-1)
        free = [index for index, (lower, upper) in enumerate(ranges) if lower < upper]
        self.free = torch.tensor(free, dtype=torch.long, device=like.device)
        self.size = len(free)
        self._gap_rows = [row for slot in self.slots for row in _gap_rows(slot, ranges)]
        self._weights = [
            slot.where for slot in self.slots if slot.block.key == WEIGHTS and len(slot.block) > 1
        ]

    def full(self, x: Tensor) -> Tensor:
        return self.lower.expand(len(x), -1).index_copy(1, self.free, x)

    def split(self, full: Tensor) -> list[Values]:
        """Full vectors as the blocks of each experiment, which are views of them."""
        values: list[Values] = [{} for _ in range(self.count)]
        for slot, part in zip(self.slots, full.split_with_sizes(self.sizes, dim=1), strict=True):
            values[slot.experiment][slot.block.key] = part
        return values

    def unpack(self, x: Tensor) -> list[Values]:
        return self.split(self.full(x))

    def pack(self, values: Sequence[Values]) -> Tensor:
        parts = [values[slot.experiment][slot.block.key] for slot in self.slots]
        return torch.cat(parts, dim=1)[:, self.free]

    def constraints(self) -> Constraints:
        """The limits on x, as keyword arguments of `maximin`."""
        limits: Constraints = {"bounds": (self.lower[self.free], self.upper[self.free])}
        if self._gap_rows:
            matrix = self.lower.new_zeros(len(self._gap_rows), len(self.lower))
            for row, (terms, _) in zip(matrix, self._gap_rows, strict=True):
                for index, sign in terms:
                    row[index] = sign
            offset = self.lower.new_tensor([limit for _, limit in self._gap_rows])
            limits["ineq"] = self._on_free(matrix, offset)
        if self._weights:
            matrix = self.lower.new_zeros(len(self._weights), len(self.lower))
            for row, where in zip(matrix, self._weights, strict=True):
                row[where] = 1
            limits["eq"] = self._on_free(matrix, matrix.new_ones(len(matrix)))
        return limits

    def _on_free(self, matrix: Tensor, limit: Tensor) -> Affine:
        """matrix @ full - limit, as a function of x."""
        fixed = self.lower.index_fill(0, self.free, 0)
        return Affine(matrix[:, self.free], matrix @ fixed - limit)


def _slots(experiments: Sequence[Sequence[Block]], like: Tensor) -> Iterator[Slot]:
    position = 0
    for number, blocks in enumerate(experiments):
        horizon = position  # an experiment that has a horizon lists it first
        for block in blocks:
            gaps = like.new_tensor(block.gaps).view(-1, 2, 1)
            rest = gaps[1:].flip(0).cumsum(0).flip(0)
            where = slice(position, position + len(block))
            windows = like.new_tensor(block.windows)[..., None] if block.windowed else None
            yield Slot(number, block, where, horizon, gaps[:-1], rest, windows)
            position += len(block)


def _ranges(block: Block, siblings: Sequence[Block]) -> list[Range]:
    """The bounds of each entry, narrowed to what the gaps and the horizon leave possible."""
    if block.key != HORIZON and not block.gaps:
        return list(zip(block.lower, block.upper, strict=True))
    shortest, longest = horizon_range(siblings[0], siblings)
    ranges = [(shortest, longest)] if block.key == HORIZON else []
    for index in range(1, len(block.gaps)):
        least_before, most_before = block.span(0, index)
        least_after, most_after = block.span(index)
        opens, closes = block.windows[index - 1]
        earliest = max(least_before, shortest - most_after, opens)
        latest = min(most_before, longest - least_after, closes)
        ranges.append((earliest, latest))
    return [(low, high if high - low > _FIXED_WIDTH * longest else low) for low, high in ranges]


def _gap_rows(slot: Slot, ranges: Sequence[Range]) -> Iterator[GapRow]:
    """The inequalities that keep the gaps of a block, without those that the bounds imply."""
    if not slot.block.gaps:
        return
    times = list(range(slot.where.start, slot.where.stop))
    if slot.block.ordered:  # each time is followed by the next, and the last by the horizon
        pairs = list(zip(times, [*times[1:], slot.horizon], slot.block.gaps[1:], strict=False))
    else:  # each time only has to come before the horizon
        pairs = [(time, slot.horizon, (0.0, math.inf)) for time in times]
    rounding = _IMPLIED_GAP * ranges[slot.horizon][1]
    for early, late, (least, most) in pairs:
        if ranges[late][0] - ranges[early][1] < least - rounding:
            yield [(early, 1.0), (late, -1.0)], -least
        if ranges[late][1] - ranges[early][0] > most + rounding:
            yield [(early, -1.0), (late, 1.0)], most
