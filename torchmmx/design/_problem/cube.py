"""The designs that keep their limits, as the image of a unit cube.

Each time is placed as a fraction of the room that the times before it leave. Any point of the
cube is then a valid design, so many designs can be drawn or improved at once with nothing but a
clamp.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._describe import HORIZON, WEIGHTS
from .layout import TINY, Layout, Slot

_LEAST_WEIGHT = 1e-30  # weights that are all zero become equal ones


def from_cube(layout: Layout, z: Tensor) -> Tensor:
    """The designs x, (B, n), at the points z of the cube, (B, n)."""
    fractions = z.new_zeros(len(z), len(layout.lower)).index_copy(1, layout.free, z)
    plain = layout.lower + fractions * (layout.upper - layout.lower)
    parts = list(plain.split_with_sizes(layout.sizes, dim=1))
    horizons = {
        slot.experiment: part
        for slot, part in zip(layout.slots, parts, strict=True)
        if slot.block.key == HORIZON
    }
    for index, shares in enumerate(fractions.split_with_sizes(layout.sizes, dim=1)):
        slot = layout.slots[index]
        if slot.block.key == WEIGHTS:
            parts[index] = _shares(parts[index])
        elif slot.block.ordered:
            parts[index] = _Times.apply(shares, horizons[slot.experiment], slot)
        elif slot.block.windowed:
            parts[index] = torch.lerp(*_window(layout, slot, horizons[slot.experiment]), shares)
        elif slot.block.gaps:
            parts[index] = shares * horizons[slot.experiment]
    return torch.cat(parts, dim=1)[:, layout.free]


def to_cube(layout: Layout, x: Tensor) -> Tensor:
    """The points of the cube that give x, or a design near x if x breaks a limit."""
    full = layout.full(x)
    plain = _fraction(full, layout.lower, layout.upper)
    parts = []
    for slot in layout.slots:
        part = plain[:, slot.where]
        horizon = full[:, slot.horizon].clamp(
            layout.lower[slot.horizon], layout.upper[slot.horizon]
        )
        if slot.block.ordered:
            times = full[:, slot.where].sort(dim=1).values.T
            _, room = _place_times(slot, horizon, times, _nearest)
            part = _fraction(times, *room.unbind(1)).T
        elif slot.block.windowed:
            part = _fraction(full[:, slot.where], *_window(layout, slot, horizon[:, None]))
        elif slot.block.gaps:
            part = (full[:, slot.where] / horizon[:, None]).clamp(0, 1)
        parts.append(part)
    return torch.cat(parts, dim=1)[:, layout.free]


def repair(layout: Layout, x: Tensor) -> Tensor:
    """Designs near x that keep the limits: those of a round trip through the cube."""
    given = layout.full(x)
    full = given.clamp(layout.lower, layout.upper)
    for slot in layout.slots:
        part, horizon = full[:, slot.where], full[:, slot.horizon]
        if slot.block.key == WEIGHTS:
            part.copy_(_shares(part))
        elif slot.block.ordered:
            times = given[:, slot.where].sort(dim=1).values.T
            part.copy_(_place_times(slot, horizon, times, _nearest)[0].T)
        elif slot.block.gaps:
            part.clamp_max_(horizon[:, None])
    return full[:, layout.free]


def in_order(layout: Layout, x: Tensor) -> Tensor:
    """The same designs with samples and static points sorted, so that equal designs look equal."""
    full = layout.full(x)
    orders: dict[int, Tensor] = {}  # by each static experiment's first input
    for slot in layout.slots:
        part = full[:, slot.where]
        if slot.block.is_samples and not slot.block.windowed:
            full[:, slot.where] = part.sort(dim=1).values
        elif slot.block.key == WEIGHTS or slot.block.is_points:
            order = orders.setdefault(slot.experiment, part.argsort(dim=1, stable=True))
            full[:, slot.where] = part.gather(1, order)
    return full[:, layout.free]


def _window(layout: Layout, slot: Slot, horizon: Tensor) -> tuple[Tensor, Tensor]:
    """Where samples with windows and no gaps may lie, both (B, N)."""
    last = layout.upper[slot.where].minimum(horizon)
    return layout.lower[slot.where].expand_as(last), last


def _place_times(
    slot: Slot, horizon: Tensor, given: Tensor, place: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Place N times from first to last, each at `place(earliest, latest, given)` within the room
    that its gaps allow. Returns the times, (N, B), and the two ends of each room, (N, 2, B)."""
    time, times, rooms = torch.zeros_like(horizon), [], []
    # The earliest and the latest times from which the later gaps can end at the horizon.
    reach = horizon - slot.rest[:, 1], horizon - slot.rest[:, 0]
    if slot.windows is not None:
        reach = reach[0].maximum(slot.windows[:, 0]), reach[1].minimum(slot.windows[:, 1])
    for gap, first, last, entry in zip(slot.gaps, *reach, given, strict=True):
        rooms.append((time + gap).clamp_(first, last))
        earliest, latest = rooms[-1].unbind()
        times.append(time := place(earliest, latest, entry))
    return torch.stack(times), torch.stack(rooms)


class _Times(torch.autograd.Function):
    """Fractions, (B, N), as times. Autograd through the loop would cost more than the loop."""

    @staticmethod
    def forward(ctx: Any, fractions: Tensor, horizon: Tensor, slot: Slot) -> Tensor:
        times, room = _place_times(slot, horizon[:, 0], fractions.T, torch.lerp)
        ctx.slot = slot
        ctx.save_for_backward(fractions.T, times, room)
        return times.T

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None]:
        fractions, times, room = ctx.saved_tensors
        # Each end of a time's room moves either with the time before it, or with the horizon.
        follows = room == torch.constant_pad_nd(times[:-1], (0, 0, 1, 0))[:, None] + ctx.slot.gaps
        early, late = follows.to(times.dtype).unbind(1)
        carried = torch.lerp(early, late, fractions)
        totals = weights.T.clone(memory_format=torch.contiguous_format)
        each, shares = totals.unbind(), carried.unbind()
        for index in range(len(each) - 1, 0, -1):
            each[index - 1].addcmul_(each[index], shares[index])
        dragged = 1 - carried
        if (windows := ctx.slot.windows) is not None:  # an end that a window sets stays put
            still = ~follows & ((room == windows[:, :1]) | (room == windows[:, 1:]))
            early, late = still.to(times.dtype).unbind(1)
            dragged = dragged - torch.lerp(early, late, fractions)
        by_horizon = (totals * dragged).sum(0)[:, None]
        return (totals * (room[:, 1] - room[:, 0])).T, by_horizon, None


def _nearest(earliest: Tensor, latest: Tensor, time: Tensor) -> Tensor:
    return time.clamp(earliest, latest)


def _shares(weights: Tensor) -> Tensor:
    return (weights + _LEAST_WEIGHT) / (weights + _LEAST_WEIGHT).sum(1, keepdim=True)


def _fraction(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return ((value - lower) / (upper - lower).clamp_min(TINY)).clamp(0, 1)
