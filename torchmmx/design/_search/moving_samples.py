"""Moving whole samples from one time to another, which no gradient step can do.

Most local optima differ in how many samples each informative moment gets. One integration gives
the information of every time on a grid, and after that trying a sample elsewhere is only algebra:
a sum of two small matrices, and an elimination that runs over all the trials at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import torch
from torch import Generator, Tensor

from torchmmx._sets import shuffled

from .._describe import HORIZON, SAMPLES, Block, Dose, Values, is_sample_key, switch_times
from .._measure import Criterion, Dynamics, covariance_root, triangle
from .._problem import GAP_ROUNDING, Score, Slot

EVEN_TIMES, EARLY_TIMES = 40, 8  # of the grid; the early ones halve towards 0, for fast models
DOSE_TIMES, AFTER_DOSE = 16, 1e-4  # that join the grid, each again this share of the horizon later
MOST_MOVES = 16  # each sample moves twice, unless that would take more moves than this

FLOOR = 1e-13
"""The least pivot of a trial's matrix, relative to the whole grid's: smaller ones are rounding."""

ENTRIES = 2**19
"""The trials' matrices of one group of designs hold about this many numbers, to fit in a cache."""


def exchange_samples(
    score: Score, x: Tensor, y: Tensor, soft_min: Callable[[Tensor], Tensor], generator: Generator
) -> Tensor:
    """Designs x, (B, n), with better sample times for their scenarios y, (B, K, m).

    `soft_min` turns scores (..., K) into one rating.
    """
    study, layout = score.study, score.study.layout
    full = layout.full(x)
    # A sample with both a window and gaps has its place among the others fixed.
    slots = [s for s in layout.slots if s.block.is_samples and s.block.gaps]
    if not (slots := [s for s in slots if not (s.block.windowed and s.block.ordered)]):
        return x
    scenarios = y.flatten(0, 1)
    theta, offset = (
        scenarios[:, : len(study.names)],
        score.reference_score(scenarios).view(y.shape[:2]),
    )
    for slot in slots:
        values = layout.split(full.repeat_interleave(y.shape[1], dim=0))
        dynamics = score.sensitivities.simulations[slot.experiment]
        assert isinstance(dynamics, Dynamics)
        grid = _grid(values[slot.experiment], slot.block, dynamics.experiment.doses)
        rows, rest = _on_grid(score, values, slot, grid, theta)
        criterion, jacobian = _with_effects(study.criterion, theta, rows.shape[-1] - theta.shape[1])
        rows, rest, jacobian = (each.unflatten(0, y.shape[:2]) for each in (rows, rest, jacobian))
        grid, horizon = grid[:: y.shape[1]], full[:, slot.horizon]
        order = shuffled(torch.arange(len(slot.block), device="cpu"), generator).tolist()
        group = max(1, ENTRIES // (y.shape[1] * grid.shape[1] * rows.shape[-1] ** 2))
        for some in (slice(first, first + group) for first in range(0, len(x), group)):
            trials = Trials(criterion, rows[some], rest[some], offset[some], jacobian[some])
            full[some, slot.where] = _exchanged(
                grid[some], trials, slot.block, horizon[some], soft_min, (2 * order)[:MOST_MOVES]
            )
    return full[:, layout.free]


def _on_grid(
    score: Score, values: list[Values], slot: Slot, grid: Tensor, theta: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows of each time of the grid, (B, G, r, k + p), and all other rows, (B, ·, k + p).

    A subject's samples add up only while its k random effects count as further parameters, which
    come first, and have a standard normal prior.
    """
    dynamics, design = score.sensitivities.simulations[slot.experiment], values[slot.experiment]
    assert isinstance(dynamics, Dynamics)
    rows = dynamics.readings(design | {slot.block.key: grid}, theta)
    known = rows.isfinite().all(2, keepdim=True)  # noise in proportion is zero before a dose
    rows = rows.where(known | ~known.any(1, keepdim=True), 0.0)
    effects, weight = dynamics.effects(theta), dynamics.experiment.subjects**0.5
    count, scaled = effects.shape[2], rows * theta[:, None] if score.study.relative else rows
    rows = weight * torch.cat([rows @ effects, scaled], dim=2)
    prior = weight * torch.diag_embed(torch.ones_like(rows[:, 0]))[:, :count]
    rest = [
        prior,
        torch.constant_pad_nd(score.sensitivities(values, theta, slot.experiment), (count, 0)),
    ]
    if slot.block.key != SAMPLES:
        earlier = takewhile(slot.block.key.__ne__, filter(is_sample_key, design))
        first = sum(design[key].shape[1] for key in earlier)
        before, rows, after = rows.tensor_split([first, first + grid.shape[1]], dim=1)
        rest += [before, after]
    return rows.unflatten(1, (grid.shape[1], -1)), torch.cat(rest, dim=1)


def _with_effects(criterion: Criterion, theta: Tensor, count: int) -> tuple[Criterion, Tensor]:
    """The criterion behind `count` more parameters, and the slopes of its target if it has one."""
    if criterion.target is None:
        return replace(criterion, subset=tuple(count + i for i in criterion.subset)), theta[:, :0]
    return criterion, torch.constant_pad_nd(criterion.target.jacobian(theta), (count, 0))


class Trials:
    """Scores of sets of samples from a grid of G times, for B designs with K scenarios each.
    `rows`, (B, K, G, r, p), are the grid's; `rest`, (B, K, ·, p), other experiments' and a prior's;
    `slopes`, (B, K, k, p), a target's.

    Adding matrices squares the condition number, so the parameters are first changed to ones in
    which the whole grid's matrix is the identity. The change is triangular, which keeps the
    subset's block apart. Matrices have their batch last, (p, p, B, K, G).
    """

    def __init__(
        self,
        criterion: Criterion,
        rows: Tensor,
        rest: Tensor,
        offset: Tensor,
        jacobian: Tensor | None = None,
    ) -> None:
        self.name, self.targeted = criterion.name, criterion.target is not None
        self.size = rows.shape[-1] if self.targeted else len(criterion.subset)
        stacked = criterion.subset_last(torch.cat([rows.flatten(2, 3), rest], dim=2))
        root = covariance_root(*triangle(stacked.flatten(0, 1))).unflatten(0, rows.shape[:2])
        own, others = (stacked @ root).tensor_split([rows.shape[2] * rows.shape[3]], dim=2)
        own = own.unflatten(2, rows.shape[2:4]).permute(3, 4, 0, 1, 2).contiguous()
        self.each = own[0, :, None] * own[0]
        for response in own[1:]:
            self.each.addcmul_(response[:, None], response)
        self.rest = (others.mT @ others).permute(2, 3, 0, 1)[..., None]
        if self.targeted and jacobian is not None:
            root = jacobian @ root
        self.root = root[..., -len(criterion.subset) :, -self.size :].permute(3, 2, 0, 1)[..., None]
        self.offset = offset[..., None]
        if self.name == "D" and not self.targeted:
            self.offset = self.offset + 2 * self.root.diagonal().abs().log().sum(-1)

    def scores(self, kept: Tensor) -> Tensor:
        """Of the samples `kept`, (B, N), joined by each time of the grid in turn: (B, K, G)."""
        index = kept[:, None].expand(*self.each.shape[:-1], -1)
        matrix = self.each + (self.each.gather(4, index).sum(4, keepdim=True) + self.rest)
        for k in range(len(matrix)):  # M = Uᵀ diag(pivots)⁻¹ U, with U left in the upper triangle
            pivot, row = matrix[k, k].clamp_min_(FLOOR), matrix[k, k + 1 :]
            matrix[k + 1 :, k + 1 :].addcmul_(row[:, None], row / pivot, value=-1)
        block = matrix[-self.size :, -self.size :]
        if self.name == "D" and not self.targeted:
            return block.diagonal().movedim(-1, 0).log().sum(0) - self.offset
        return -self._variance(block).log() - self.offset

    def _variance(self, block: Tensor) -> Tensor:
        """The determinant, trace or largest eigenvalue of the covariance of interest."""
        root = self.root.expand(-1, -1, *block.shape[2:]).contiguous()
        for k in range(self.size):
            root[k + 1 :].addcmul_((block[k, k + 1 :] / block[k, k])[:, None], root[k], value=-1)
            root[k] *= block[k, k].rsqrt()
        trace = root.square().sum((0, 1))
        if self.name == "A":
            return trace
        root = (root / trace.sqrt()).nan_to_num(0, 0, 0).permute(2, 3, 4, 0, 1)
        if self.name == "D":
            return trace ** root.shape[-1] * torch.linalg.det(root.mT @ root).clamp_min(FLOOR**2)
        return trace * torch.linalg.eigvalsh(root.mT @ root)[..., -1]


def _grid(values: Values, block: Block, doses: Sequence[Dose]) -> Tensor:
    """The present samples first; then their neighbours, the switches, and a spread of times."""
    times, horizon = values[block.key], values[HORIZON]
    even = [step / EVEN_TIMES for step in range(EVEN_TIMES + 1)]
    early = [0.5**step / EVEN_TIMES for step in range(1, EARLY_TIMES + 1)]
    least = block.gaps[0][0]
    neighbours = [times - least, times + least] if least else []
    switches = switch_times(values)
    spread = horizon * times.new_tensor(even if least else even + early)
    given = sorted({time for dose in doses for time in dose.times})
    given = given[:: 1 + len(given) // DOSE_TIMES]
    troughs = times.new_tensor(given).expand(len(times), -1)
    marks = [*switches, troughs, troughs + AFTER_DOSE * horizon]
    if block.windowed:
        marks.append(times.new_tensor(sorted({*block.lower, *block.upper})).expand(len(times), -1))
    return torch.cat([times, *neighbours, *marks, spread], dim=1).clamp_min(0).minimum(horizon)


def _exchanged(
    grid: Tensor,
    trials: Trials,
    block: Block,
    horizon: Tensor,
    soft_min: Callable[[Tensor], Tensor],
    moves: list[int],
) -> Tensor:
    """Give one sample after another its best place."""
    taken = torch.arange(len(block), device=grid.device).repeat(len(grid), 1)
    for moved in moves:
        others = torch.cat([taken[:, :moved], taken[:, moved + 1 :]], dim=1)
        ratings = soft_min(trials.scores(others).mT)
        if block.windowed:
            allowed = (grid >= block.lower[moved]) & (grid <= block.upper[moved])
        else:
            allowed = _allowed(grid, others, block, horizon)
        best = ratings.masked_fill(~allowed, -math.inf).max(1)
        taken[:, moved] = torch.where(best.values.isfinite(), best.indices, taken[:, moved])
    times = grid.gather(1, taken)
    return times if block.windowed else times.sort(dim=1).values


def _allowed(grid: Tensor, others: Tensor, block: Block, horizon: Tensor) -> Tensor:
    """Whether each time of the grid, joined to the other samples, keeps the gaps: (B, G)."""
    (least, most), rounding = block.gaps[0], GAP_ROUNDING * horizon[:, None]

    def broken(gaps: Tensor) -> Tensor:
        return (gaps < least - rounding) | (gaps > most + rounding)

    fixed = torch.constant_pad_nd(grid.gather(1, others).sort(dim=1).values, (1, 0))
    before = torch.searchsorted(fixed, grid.contiguous(), right=True).sub_(1).clamp_min_(0)
    last = before == others.shape[1]
    after = fixed.gather(1, before + ~last)
    # A time splits one gap in two, so it can mend that gap and no other.
    faults = torch.constant_pad_nd(broken(fixed.diff(dim=1)), (0, 1))
    mended = faults.sum(1, keepdim=True) == faults.gather(1, before)
    return mended & ~broken(grid - fixed.gather(1, before)) & (last | ~broken(after - grid))
