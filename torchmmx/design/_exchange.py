"""Moving whole samples from one time to another, which no gradient step can do.

Most local optima differ in how many samples each informative moment gets. One integration gives
the information of every time on a grid, and after that trying a sample elsewhere is only algebra.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._sets.sampling import shuffled

from ._blocks import HORIZON, SAMPLES, Block, Values
from ._criteria import triangle
from ._objective import Score
from ._simulation import Dynamics

EVEN_TIMES, EARLY_TIMES = 40, 8
MOST_MOVES = 16


def exchange_samples(
    score: Score, x: Tensor, y: Tensor, blend: Callable[[Tensor], Tensor], generator: Generator
) -> Tensor:
    """Designs x, (B, n), with better sample times for their scenarios y, (B, K, m).

    `blend` turns scores (..., K) into one rating.
    """
    study, layout = score.study, score.study.layout
    full = layout.full(x)
    slots = [s for s in layout.slots if s.block.key == SAMPLES and s.block.gaps]
    if not slots:
        return x
    scenarios = y.flatten(0, 1)
    theta, offset = scenarios[:, : len(study.names)], score.offset(scenarios).view(y.shape[:2])
    for slot in slots:
        values = layout.split(full.repeat_interleave(y.shape[1], dim=0))
        grid = _grid(values[slot.experiment], slot.block)
        dynamics = score.own.simulations[slot.experiment]
        assert isinstance(dynamics, Dynamics)
        rows = dynamics.rows(values[slot.experiment] | {SAMPLES: grid}, theta)
        rows = rows * theta[:, None] if study.relative else rows
        rows = rows.unflatten(1, (grid.shape[1], -1)).unflatten(0, y.shape[:2])
        rest = score.own(values, theta, without=slot.experiment).unflatten(0, y.shape[:2])

        def rate(candidates: Tensor) -> Tensor:
            scores = study.criterion.score(candidates.flatten(0, 2)).view(candidates.shape[:3])
            return blend((scores - offset[..., None]).mT)

        grid, horizon = grid[:: y.shape[1]], full[:, slot.horizon]
        full[:, slot.where] = _exchanged(grid, rows, rest, slot.block, horizon, rate, generator)
    return full[:, layout.free]


def _grid(values: Values, block: Block) -> Tensor:
    """The present samples first; then their neighbours, the switches, and a spread of times."""
    times, horizon = values[SAMPLES], values[HORIZON]
    even = [step / EVEN_TIMES for step in range(EVEN_TIMES + 1)]
    early = [0.5**step / EVEN_TIMES for step in range(1, EARLY_TIMES + 1)]
    least = block.gaps[0][0]
    neighbours = [times - least, times + least] if least else []
    switches = [part for key, part in values.items() if key[2:] == ("switch_times",)]
    spread = horizon * times.new_tensor(even + early * (not least))
    return torch.cat([times, *neighbours, *switches, spread], dim=1).clamp_min(0).minimum(horizon)


def _exchanged(
    grid: Tensor,
    rows: Tensor,
    rest: Tensor,
    block: Block,
    horizon: Tensor,
    rate: Callable[[Tensor], Tensor],
    generator: Generator,
) -> Tensor:
    """Give one sample after another its best place. rows is (B, K, G, r, p), rest (B, K, ·, p)."""
    count, size = len(block), grid.shape[1]
    taken = torch.arange(count, device=grid.device).repeat(len(grid), 1)
    order = shuffled(torch.arange(count, device="cpu"), generator).tolist()
    for moved in (2 * order)[:MOST_MOVES]:
        others = torch.cat([taken[:, :moved], taken[:, moved + 1 :]], dim=1)
        kept = rows.take_along_dim(others[:, None, :, None, None], dim=2).flatten(2, 3)
        factor, lengths = triangle(torch.cat([kept, rest], dim=2).flatten(0, 1).nan_to_num(0))
        root = (factor * lengths[:, None]).unflatten(0, rows.shape[:2])
        ratings = rate(torch.cat([root[:, :, None].expand(-1, -1, size, -1, -1), rows], dim=3))
        ratings = ratings.masked_fill(~_allowed(grid, others, block, horizon), -math.inf)
        best = ratings.max(1)
        taken[:, moved] = torch.where(best.values.isfinite(), best.indices, taken[:, moved])
    return grid.gather(1, taken).sort(dim=1).values


def _allowed(grid: Tensor, others: Tensor, block: Block, horizon: Tensor) -> Tensor:
    """Whether each time of the grid, joined to the other samples, keeps the gaps: (B, G)."""
    fixed = torch.cat([torch.zeros_like(grid[:, :1]), grid.gather(1, others)], dim=1)
    joined = torch.cat([fixed[:, None].expand(-1, grid.shape[1], -1), grid[..., None]], dim=2)
    gaps, (least, most) = joined.sort(dim=2).values.diff(dim=2), block.gaps[0]
    rounding = 1e-9 * horizon[:, None, None]
    return ((gaps >= least - rounding) & (gaps <= most + rounding)).all(2)
