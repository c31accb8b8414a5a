"""The designs that keep their limits, as the image of a unit cube.

Most entries are a fraction of the range between their bounds. A time is a fraction of its "room":
the interval that its gaps, its window, the horizon and the times before it leave. Weights are
scaled to add up to 1. Any point z of the cube is then a valid design, so many designs can be drawn
or improved at once with nothing but a clamp.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmmx._numerics import TINY

from .._describe import HORIZON, WEIGHTS
from .layout import Layout, Slot

_LEAST_WEIGHT = 1e-30  # weights that are all zero become equal ones


def from_cube(layout: Layout, z: Tensor) -> Tensor:
    """The designs x, (B, n), at the points z of the cube, (B, n)."""
    fractions = z.new_zeros(len(z), len(layout.lower)).index_copy(1, layout.free, z)
    within_bounds = layout.lower + fractions * (layout.upper - layout.lower)
    parts = list(within_bounds.split_with_sizes(layout.sizes, dim=1))
    horizons = {
        slot.experiment: part
        for slot, part in zip(layout.slots, parts, strict=True)
        if slot.block.key == HORIZON
    }
    for index, shares in enumerate(fractions.split_with_sizes(layout.sizes, dim=1)):
        slot = layout.slots[index]
        if slot.block.key == WEIGHTS:
            parts[index] = _normalized(parts[index])
        elif slot.block.ordered:
            parts[index] = _OrderedTimes.apply(shares, horizons[slot.experiment], slot)
        elif slot.block.windowed:
            parts[index] = torch.lerp(*_window(layout, slot, horizons[slot.experiment]), shares)
        elif slot.block.gaps:  # free samples, anywhere up to the horizon
            parts[index] = shares * horizons[slot.experiment]
    return torch.cat(parts, dim=1)[:, layout.free]


def to_cube(layout: Layout, x: Tensor) -> Tensor:
    """The points of the cube that give x, or a design near x if x breaks a limit."""
    full = layout.full(x)
    of_bounds = _fraction(full, layout.lower, layout.upper)
    parts = []
    for slot in layout.slots:
        part = of_bounds[:, slot.where]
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
            part.copy_(_normalized(part))
        elif slot.block.ordered:
            times = given[:, slot.where].sort(dim=1).values.T
            placed, _ = _place_times(slot, horizon, times, _nearest)
            part.copy_(placed.T)
        elif slot.block.gaps:
            part.clamp_max_(horizon[:, None])
    return full[:, layout.free]


def in_order(layout: Layout, x: Tensor) -> Tensor:
    """The same designs with samples and static points sorted, so that equal designs look equal."""
    full = layout.full(x)
    orders: dict[int, Tensor] = {}  # for each static experiment, the order of its first input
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
    """Place N ordered times from first to last, each at `place(earliest, latest, given[i])`.

    `horizon` is (B,) and `given` is (N, B). Returns the times, (N, B), and the earliest and the
    latest end of each one's room, (N, 2, B).
    """
    # Each time must lie between these two, or the later gaps could not end at the horizon.
    floors = horizon - slot.rest[:, 1]
    ceilings = horizon - slot.rest[:, 0]
    if slot.windows is not None:
        floors = floors.maximum(slot.windows[:, 0])
        ceilings = ceilings.minimum(slot.windows[:, 1])
    times, rooms = [], []
    time = torch.zeros_like(horizon)
    for gap, floor, ceiling, entry in zip(slot.gaps, floors, ceilings, given, strict=True):
        room = (time + gap).clamp_(floor, ceiling)
        earliest, latest = room.unbind()
        time = place(earliest, latest, entry)
        rooms.append(room)
        times.append(time)
    return torch.stack(times), torch.stack(rooms)


class _OrderedTimes(torch.autograd.Function):
    """Fractions s, (B, N), as the times tᵢ = (1 − sᵢ) earliestᵢ + sᵢ latestᵢ.

    Each end of a room moves one for one with tᵢ₋₁ or with the horizon, or is held by a window.
    The backward pass uses that, since autograd through the loop would cost more than the loop.
    """

    @staticmethod
    def forward(ctx: Any, fractions: Tensor, horizon: Tensor, slot: Slot) -> Tensor:
        times, room = _place_times(slot, horizon[:, 0], fractions.T, torch.lerp)
        ctx.slot = slot
        ctx.save_for_backward(fractions.T, times, room)
        return times.T

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_times: Tensor) -> tuple[Tensor, Tensor, None]:
        fractions, times, room = ctx.saved_tensors

        def share_on(ends: Tensor) -> Tensor:
            """The weight that each time gives to the marked ends of its room: (N, B)."""
            earliest, latest = ends.to(times.dtype).unbind(1)
            return torch.lerp(earliest, latest, fractions)

        previous = torch.constant_pad_nd(times[:-1], (0, 0, 1, 0))
        follows_previous = room == previous[:, None] + ctx.slot.gaps
        with_previous = share_on(follows_previous)  # ∂tᵢ/∂tᵢ₋₁
        with_horizon = 1 - with_previous  # ∂tᵢ/∂horizon
        if (windows := ctx.slot.windows) is not None:
            on_window = (room == windows[:, :1]) | (room == windows[:, 1:])
            with_horizon = with_horizon - share_on(~follows_previous & on_window)

        # The total gradient in a time includes its effect on all the later ones.
        totals = by_times.T.clone(memory_format=torch.contiguous_format)
        rows, factors = totals.unbind(), with_previous.unbind()
        for index in range(len(rows) - 1, 0, -1):
            rows[index - 1].addcmul_(rows[index], factors[index])
        by_fractions = (totals * (room[:, 1] - room[:, 0])).T
        by_horizon = (totals * with_horizon).sum(0)[:, None]
        return by_fractions, by_horizon, None


def _nearest(earliest: Tensor, latest: Tensor, time: Tensor) -> Tensor:
    return time.clamp(earliest, latest)


def _normalized(weights: Tensor) -> Tensor:
    return (weights + _LEAST_WEIGHT) / (weights + _LEAST_WEIGHT).sum(1, keepdim=True)


def _fraction(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return ((value - lower) / (upper - lower).clamp_min(TINY)).clamp(0, 1)
