"""Designs to start from, as points of the unit cube: an even one, random ones and variations."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

from .._describe import WEIGHTS
from .._problem import Layout, Slot, from_cube, to_cube

_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, are spread evenly

# An even design's levels alternate between low and high, as shares of their range. The jitter
# keeps two controls from being proportional.
_LOW_LEVEL, _LEVEL_SWING, _LEVEL_JITTER = 0.15, 0.6, 0.1

_MOST_DECADES = 6  # that random samples or points span, where they are drawn on a log scale
_MOST_STRETCH = 4  # added to the width of a draw of levels, which is then clamped to the bounds
_ENTRIES_PER_CHANGE = 5  # a variation changes up to two entries, and one in this many more
_SHIFTED_ONE_IN = 4  # variations that shift a control, which no change of single entries can do


def even_design(layout: Layout) -> Tensor:
    """Given starts where there are any; else times and points spread evenly, and varied levels.

    Equal levels would leave a model at rest, and the switching times without a gradient.
    """
    fractions = []
    for number, slot in enumerate(layout.slots):
        size = len(slot.block)
        steps = torch.arange(size, dtype=layout.lower.dtype, device=layout.lower.device)
        scattered = (0.5 + _GOLDEN * steps * (1 + number)) % 1
        if slot.block.is_levels and size > 1:
            scattered = _LOW_LEVEL + _LEVEL_SWING * ((steps + 1) % 2) + _LEVEL_JITTER * scattered
        fractions.append((steps + 1) / (size + 1) if slot.block.gaps else scattered)
    full = _spread(layout, torch.cat(fractions)[None])
    for slot in layout.slots:
        if slot.block.start is not None:
            full[:, slot.where] = full.new_tensor(slot.block.start)
        elif slot.block.key == WEIGHTS:
            full[:, slot.where] = 1 / len(slot.block)
    return to_cube(layout, full[:, layout.free])


def random_designs(layout: Layout, count: int, generator: Generator) -> Tensor:
    """Nothing says on which time scale a model moves, or whether extremes or middles inform, so
    the draws differ in how they crowd their times towards 0 and their levels towards the bounds."""
    fractions = []
    for slot in layout.slots:
        draws = uniform(generator, count, len(slot.block) + 1).to(layout.lower)
        fractions.append(_shaped(slot, draws[:, 1:], style=draws[:, :1]))
    return to_cube(layout, _spread(layout, torch.cat(fractions, dim=1))[:, layout.free])


def variations(layout: Layout, parents: Tensor, count: int, generator: Generator) -> Tensor:
    """Designs x from `parents`, each with a few entries drawn afresh or moved to the far side,
    or with the levels of a control one piece earlier or later."""
    parents = parents[torch.arange(count, device=parents.device) % len(parents)]
    fresh = from_cube(layout, random_designs(layout, count, generator))
    mirrored = layout.lower[layout.free] + layout.upper[layout.free] - parents
    draws = uniform(generator, count, layout.size + 2).to(parents)
    changed = 1 + (draws[:, :1] ** 2 * (2 + layout.size / _ENTRIES_PER_CHANGE)).long()
    chosen = draws[:, 2:].argsort(dim=1) < changed
    varied = torch.where(chosen, torch.where(draws[:, 1:2] < 0.5, fresh, mirrored), parents)
    shifted = _shifted(layout, parents[: count // _SHIFTED_ONE_IN], generator)
    return to_cube(layout, torch.cat([shifted, varied[len(shifted) :]]))


def _shifted(layout: Layout, x: Tensor, generator: Generator) -> Tensor:
    """Designs x with one control's levels rolled by a piece; none if no control has several."""
    slots = [s for s in layout.slots if s.block.is_levels and len(s.block) > 1]
    full = layout.full(x)
    for row, (which, way) in zip(full, uniform(generator, len(x), 2).tolist(), strict=True):
        if slots:
            where = slots[int(which * len(slots))].where
            row[where] = row[where].roll(1 if way < 0.5 else -1)
    return full[: len(x) if slots else 0, layout.free]


def _shaped(slot: Slot, draws: Tensor, style: Tensor) -> Tensor:
    """Uniform draws, crowded towards 0 or the bounds the more, the nearer `style` is to 1."""
    if slot.block.key == WEIGHTS:
        return torch.full_like(draws, 1 / len(slot.block))
    if slot.block.gaps and slot.block.is_switches:
        return draws
    if slot.block.gaps or slot.block.is_points:
        decades = (2 * _MOST_DECADES * (style - 0.5)).clamp_min(0)
        return torch.where(decades > 1, 10 ** (-decades * draws), draws)
    return (0.5 + (draws - 0.5) * (1 + _MOST_STRETCH * style**2)).clamp(0, 1)


def _spread(layout: Layout, fractions: Tensor) -> Tensor:
    """Full vectors at fractions of each range, where a time without a window has the horizon."""
    full = layout.lower + fractions * (layout.upper - layout.lower)
    for slot in layout.slots:
        if slot.block.gaps and not slot.block.windowed:
            full[:, slot.where] = fractions[:, slot.where] * full[:, slot.horizon, None]
    return full
