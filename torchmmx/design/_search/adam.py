"""Adam's steps on many designs at once. They suit a criterion's surface: they cross kinks, and
take levels to a bound at once."""

from __future__ import annotations

import torch
from torch import Tensor

from .._describe import WEIGHTS
from .._problem import Layout, Slot, repair

MOMENTUM, SQUARE_DECAY = 0.7, 0.9  # Adam's β₁ and β₂, short because a round has few steps
SQUARE_GAIN = 0.1  # 1 − β₂
EPSILON = 1e-9  # a coordinate without a gradient takes no step
GAP_ROUNDING = 1e-9  # a gap within this share of the horizon of its limit is on the limit

TIME_SPAN = 0.2
"""A time's range counts as at most this share of the horizon, or it would jump its neighbours."""


class Adam:
    """Turns gradients into steps of about unit size in each coordinate."""

    def __init__(self, momentum: float) -> None:
        self.momentum, self.count = momentum, 0
        self.mean: Tensor | float = 0.0
        self.square: Tensor | float = 0.0

    def __call__(self, gradient: Tensor) -> Tensor:
        self.count += 1
        self.mean = mean = self.momentum * self.mean + (1 - self.momentum) * gradient
        self.square = square = SQUARE_DECAY * self.square + SQUARE_GAIN * gradient.square()
        size = (square / (1 - SQUARE_DECAY**self.count)).sqrt() + EPSILON
        return mean / (1 - self.momentum**self.count) / size


class ProjectedAdam:
    """Moves designs x uphill within their limits.

    The steps are in the times themselves. In the cube, each would shake all the later times, and
    pull apart a sample and a switch that belong together.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.adam = layout, Adam(MOMENTUM)
        self.ordered = [slot for slot in layout.slots if slot.block.ordered]
        self.widths = layout.upper - layout.lower
        for slot in layout.slots:
            if slot.block.gaps:
                self.widths[slot.where].clamp_max_(TIME_SPAN * layout.upper[slot.horizon])
            elif slot.block.key == WEIGHTS:
                self.widths[slot.where] /= len(slot.block)

    def stepped(self, x: Tensor, gradient: Tensor, rate: float) -> Tensor:
        """`rate` is the length of the step, as a fraction of each entry's range."""
        layout, full = self.layout, self.layout.full(x)
        slopes = torch.zeros_like(full).index_copy(1, layout.free, gradient)
        ties = [_tie(slot, full, slopes) for slot in self.ordered]
        step = rate * self.widths * self.adam(slopes * self.widths)
        for slot, leaders in zip(self.ordered, ties, strict=True):
            step[:, slot.where] = step[:, slot.where].gather(1, leaders)
        full += step
        for slot in layout.slots:
            if slot.block.gaps and len(slot.block):  # the last time drags a free horizon along
                last, (least, most) = full[:, slot.where].amax(1), slot.block.gaps[-1]
                full[:, slot.horizon].clamp_(last + least, last + most)
        return repair(layout, full[:, layout.free])


def _tie(slot: Slot, full: Tensor, slopes: Tensor) -> Tensor:
    """Times that press against the limit of a gap move as one, with the first of them as leader.

    Adds the followers' slopes to their leader's, and returns each time's leader, (B, N).
    """
    gaps, rounding = full[:, slot.where].diff(dim=1).T, GAP_ROUNDING * full[:, slot.horizon]
    least, most = slot.gaps[1:].unbind(1)
    # 1 where a gap is at its upper limit, −1 at its lower, else 0.
    active = ((gaps >= most - rounding).to(gaps) - (gaps <= least + rounding).to(gaps)).unbind()
    columns, tied = slopes[:, slot.where].unbind(1), []
    for index in reversed(range(len(active))):
        tied.append(active[index] * columns[index + 1] > 0)
        columns[index].addcmul_(columns[index + 1], tied[-1])
    follows = torch.stack([torch.zeros_like(rounding, dtype=torch.bool), *reversed(tied)], dim=1)
    return (torch.arange(len(columns), device=full.device) * ~follows).cummax(1).values
