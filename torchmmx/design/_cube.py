"""The designs that keep their limits, as the image of a unit cube.

Each time is placed as a fraction of the room that the times before it leave. Any point of the
cube is then a valid design, so many designs can be drawn or improved at once with nothing but a
clamp, and a round trip through the cube repairs a design that is slightly outside its limits.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._blocks import SAMPLES, WEIGHTS
from ._layout import Layout, Slot


def from_cube(layout: Layout, z: Tensor) -> Tensor:
    """The designs x, (B, n), at the points z of the cube, (B, n)."""
    fractions = z.new_zeros(len(z), len(layout.lower)).index_copy(1, layout.free, z)
    plain = layout.lower + fractions * (layout.upper - layout.lower)
    parts = []
    for slot in layout.slots:
        part, horizon = plain[:, slot.where], plain[:, slot.horizon]
        if slot.block.key == WEIGHTS:
            part = (part + 1e-30) / (part + 1e-30).sum(1, keepdim=True)
        elif slot.block.ordered:
            part = _walk(slot, horizon, fractions[:, slot.where], inverse=False)
        elif slot.block.gaps:
            part = fractions[:, slot.where] * horizon[:, None]
        parts.append(part)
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
            part = _walk(slot, horizon, full[:, slot.where].sort(dim=1).values, inverse=True)
        elif slot.block.gaps:
            part = (full[:, slot.where] / horizon[:, None]).clamp(0, 1)
        parts.append(part)
    return torch.cat(parts, dim=1)[:, layout.free]


def repair(layout: Layout, x: Tensor) -> Tensor:
    return from_cube(layout, to_cube(layout, x))


def in_order(layout: Layout, x: Tensor) -> Tensor:
    """The same designs with samples and static points sorted, so that equal designs look equal."""
    full = layout.full(x)
    leading = [slot for slot in layout.slots if slot.block.key[0] in (SAMPLES[0], "points")]
    orders = {s.experiment: full[:, s.where].argsort(dim=1, stable=True) for s in leading[::-1]}
    for slot in (slot for slot in layout.slots if slot in leading or slot.block.key == WEIGHTS):
        full[:, slot.where] = full[:, slot.where].gather(1, orders[slot.experiment])
    return full[:, layout.free]


def _walk(slot: Slot, horizon: Tensor, given: Tensor, inverse: bool) -> Tensor:
    """Turn fractions into times, first to last; or with `inverse`, times into fractions."""
    time, columns = torch.zeros_like(horizon), [given[:, :0]]
    for index, (least, most) in enumerate(slot.block.gaps[:-1]):
        rest = slot.block.span(index + 1)
        earliest = torch.maximum(time + least, horizon - rest[1])
        latest = torch.minimum(time + most, horizon - rest[0])
        fraction = _fraction(given[:, index], earliest, latest) if inverse else given[:, index]
        time = earliest + fraction * (latest - earliest)
        columns.append((fraction if inverse else time)[:, None])
    return torch.cat(columns, dim=1)


def _fraction(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return ((value - lower) / (upper - lower).clamp_min(1e-300)).clamp(0, 1)
