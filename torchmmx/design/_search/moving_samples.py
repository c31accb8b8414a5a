"""Moving whole samples from one time to another, which no gradient step can do.

Most local optima differ in how many samples each informative moment gets. This is an exchange
algorithm: one sample after another goes to the best time of a grid. One integration gives the
information of every time on the grid, and after that trying a sample elsewhere is only algebra:
a sum of two small matrices, and an elimination that runs over all the trials at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchmmx._sets import shuffled

from .._describe import HORIZON, SAMPLES, Block, Dose, Values, is_sample_key, switch_times
from .._measure import Criterion, DOptimality, Dynamics, covariance_root, scaled_qr_factor
from .._problem import GAP_ROUNDING, Score, Slot

EVEN_TIMES = 40  # equal steps of the grid over the horizon
EARLY_TIMES = 8  # further times, which halve the first step towards 0, for fast models
DOSE_TIMES = 16  # the most times of doses that join the grid; more are thinned out
AFTER_DOSE = 1e-4  # each joins again this share of the horizon later, to see the bolus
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
    layout = score.study.layout
    slots = [slot for slot in layout.slots if _can_move(slot.block)]
    if not slots:
        return x
    full = layout.full(x)
    offset = score.reference_score(y.flatten(0, 1)).view(y.shape[:2])
    for slot in slots:
        order = shuffled(torch.arange(len(slot.block), device="cpu"), generator).tolist()
        moves = (2 * order)[:MOST_MOVES]
        for group, grid, trials in _trials_in_groups(score, slot, full, y, offset):
            horizon = full[group, slot.horizon]
            full[group, slot.where] = _exchanged(grid, trials, slot.block, horizon, soft_min, moves)
    return full[:, layout.free]


def _can_move(block: Block) -> bool:
    """Free samples can, unless they have both windows and gaps, which fix their order."""
    return block.is_samples and bool(block.gaps) and not (block.windowed and block.ordered)


def _trials_in_groups(
    score: Score, slot: Slot, full: Tensor, y: Tensor, offset: Tensor
) -> Iterator[tuple[slice, Tensor, Trials]]:
    """Integrate all designs on their grids. Then, group by group: which designs, their grids, and
    their trials. `offset`, (B, K), is subtracted from the scores."""
    study = score.study
    designs, scenarios = offset.shape
    theta = y.flatten(0, 1)[:, : len(study.names)]
    values = study.layout.split(full.repeat_interleave(scenarios, dim=0))
    grid = _grid(values[slot.experiment], slot.block, _dynamics(score, slot).experiment.doses)
    rows, rest = _on_grid(score, values, slot, grid, theta)
    effects = rows.shape[-1] - theta.shape[1]
    criterion, jacobian = _with_effects(study.criterion, theta, effects)
    rows, rest, jacobian = (each.unflatten(0, offset.shape) for each in (rows, rest, jacobian))
    grid = grid[::scenarios]  # the scenarios of a design share its grid
    size = max(1, ENTRIES // (scenarios * grid.shape[1] * rows.shape[-1] ** 2))
    for first in range(0, designs, size):
        group = slice(first, first + size)
        trials = Trials(criterion, rows[group], rest[group], offset[group], jacobian[group])
        yield group, grid[group], trials


def _dynamics(score: Score, slot: Slot) -> Dynamics:
    dynamics = score.sensitivities.simulations[slot.experiment]
    assert isinstance(dynamics, Dynamics)
    return dynamics


def _on_grid(
    score: Score, values: list[Values], slot: Slot, grid: Tensor, theta: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows of each time of the grid, (B, G, r, k + p), and all other rows, (B, ·, k + p).

    The information of a subject's samples adds up only while its k random effects count as further
    parameters. These come first, and have a standard normal prior.
    """
    dynamics = _dynamics(score, slot)
    design = values[slot.experiment]
    rows = dynamics.readings(design | {slot.block.key: grid}, theta)
    # Single readings may be undefined, as before a dose if the noise is in proportion. They count
    # for nothing. A member with no defined reading has failed, and stays NaN.
    defined = rows.isfinite().all(2, keepdim=True)
    failed = ~defined.any(1, keepdim=True)
    rows = rows.where(defined | failed, 0.0)

    effects = dynamics.effects(theta)
    count = effects.shape[2]
    weight = dynamics.experiment.subjects**0.5
    by_theta = rows * theta[:, None] if score.study.relative else rows
    rows = weight * torch.cat([rows @ effects, by_theta], dim=2)
    effects_prior = weight * torch.diag_embed(torch.ones_like(rows[:, 0]))[:, :count]
    elsewhere = score.sensitivities(values, theta, without=slot.experiment)
    rest = [effects_prior, torch.constant_pad_nd(elsewhere, (count, 0))]

    if slot.block.key != SAMPLES:  # the rows include other responses, at their own times
        keys = [key for key in design if is_sample_key(key)]
        first = sum(design[key].shape[1] for key in keys[: keys.index(slot.block.key)])
        before, rows, after = rows.tensor_split([first, first + grid.shape[1]], dim=1)
        rest += [before, after]
    return rows.unflatten(1, (grid.shape[1], -1)), torch.cat(rest, dim=1)


def _with_effects(criterion: Criterion, theta: Tensor, count: int) -> tuple[Criterion, Tensor]:
    """The criterion behind `count` more parameters, and its target's Jacobian if it has one."""
    if criterion.target is None:
        return replace(criterion, subset=tuple(count + i for i in criterion.subset)), theta[:, :0]
    return criterion, torch.constant_pad_nd(criterion.target.jacobian(theta), (count, 0))


class Trials:
    """Scores of sets of samples from a grid of G times, for B designs with K scenarios each.

    Args:
        rows: (B, K, G, r, p), those of each time of the grid.
        rest: (B, K, ·, p), those that no move changes, such as other experiments' and a prior's.
        offset: (B, K), which is subtracted from the scores.
        jacobian: (B, K, k, p), that of the criterion's target if it has one.

    Adding matrices squares the condition number, so the parameters are first changed to ones in
    which the whole grid's matrix is the identity. A subset is put last, and the change is
    triangular, so the subset depends on the last new parameters alone. Matrices have their batch
    last, (p, p, B, K, G), so that each step of an elimination runs over all the trials at once.
    """

    def __init__(
        self,
        criterion: Criterion,
        rows: Tensor,
        rest: Tensor,
        offset: Tensor,
        jacobian: Tensor | None = None,
    ) -> None:
        self.optimality = criterion.optimality
        stacked = torch.cat([rows.flatten(2, 3), rest], dim=2)
        if criterion.target is None:
            stacked = _subset_last(stacked, criterion.subset)
        change = covariance_root(*scaled_qr_factor(stacked.flatten(0, 1))).unflatten(
            0, rows.shape[:2]
        )
        on_grid, others = (stacked @ change).tensor_split([rows.shape[2] * rows.shape[3]], dim=2)
        self.each = _gram_matrices(on_grid.unflatten(2, rows.shape[2:4]))
        self.rest = (others.mT @ others).permute(2, 3, 0, 1)[..., None]

        if criterion.target is None:
            size = len(criterion.subset)
            jacobian = change[..., -size:, -size:]
        else:
            assert jacobian is not None
            jacobian = jacobian @ change
        # Transposed, in the new parameters on which anything of interest depends: (·, k, B, K, 1).
        self.jacobian = jacobian.permute(3, 2, 0, 1)[..., None]
        self.offset = offset[..., None]
        # With a triangular Jacobian, a determinant needs only the pivots, which saves a solve.
        self.from_pivots = isinstance(self.optimality, DOptimality) and criterion.target is None
        if self.from_pivots:
            self.offset = self.offset + 2 * self.jacobian.diagonal().abs().log().sum(-1)

    def scores(self, kept: Tensor) -> Tensor:
        """Of the samples `kept`, (B, N), joined by each time of the grid in turn: (B, K, G)."""
        index = kept[:, None].expand(*self.each.shape[:-1], -1)
        matrix = self.each + (self.each.gather(4, index).sum(4, keepdim=True) + self.rest)
        for k in range(len(matrix)):  # M = Uᵀ diag(pivots)⁻¹ U, with U left in the upper triangle
            pivot = matrix[k, k].clamp_min_(FLOOR)
            row = matrix[k, k + 1 :]
            matrix[k + 1 :, k + 1 :].addcmul_(row[:, None], row / pivot, value=-1)
        size = len(self.jacobian)
        factor = matrix[-size:, -size:]  # that of the Schur complement of the last parameters
        if self.from_pivots:
            return factor.diagonal().movedim(-1, 0).log().sum(0) - self.offset
        return self.optimality.score(self._covariance_root(factor)) - self.offset

    def _covariance_root(self, factor: Tensor) -> Tensor:
        """H = Jacobian · U⁻¹ diag(pivots)^(1/2), by forward substitution: (B, K, G, k, ·)."""
        root = self.jacobian.expand(-1, -1, *factor.shape[2:])
        root = root.clone(memory_format=torch.contiguous_format)
        for k in range(len(root)):
            root[k + 1 :].addcmul_((factor[k, k + 1 :] / factor[k, k])[:, None], root[k], value=-1)
            root[k] *= factor[k, k].rsqrt()
        return root.permute(2, 3, 4, 1, 0)


def _subset_last(rows: Tensor, subset: Sequence[int]) -> Tensor:
    others = [index for index in range(rows.shape[-1]) if index not in subset]
    return rows[..., [*others, *subset]] if others else rows


def _gram_matrices(rows: Tensor) -> Tensor:
    """The information of each time of the grid, (p, p, B, K, G), from rows (B, K, G, r, p)."""
    first, *others = rows.permute(3, 4, 0, 1, 2).contiguous()
    matrices = first[:, None] * first
    for response in others:
        matrices.addcmul_(response[:, None], response)
    return matrices


def _grid(values: Values, block: Block, doses: Sequence[Dose]) -> Tensor:
    """The times to try, (B, G). The present samples come first."""
    times, horizon = values[block.key], values[HORIZON]
    least_gap = block.gaps[0][0]

    def for_all(shared: list[float]) -> Tensor:
        return times.new_tensor(shared).expand(len(times), -1)

    parts = [times]
    if least_gap:
        parts += [times - least_gap, times + least_gap]
    parts += switch_times(values)
    dose_times = sorted({time for dose in doses for time in dose.times})
    before_doses = for_all(dose_times[:: 1 + len(dose_times) // DOSE_TIMES])
    parts += [before_doses, before_doses + AFTER_DOSE * horizon]
    if block.windowed:
        parts.append(for_all(sorted({*block.lower, *block.upper})))
    shares = [step / EVEN_TIMES for step in range(EVEN_TIMES + 1)]
    if not least_gap:
        shares += [0.5**step / EVEN_TIMES for step in range(1, EARLY_TIMES + 1)]
    parts.append(horizon * times.new_tensor(shares))
    return torch.cat(parts, dim=1).clamp_min(0).minimum(horizon)


def _exchanged(
    grid: Tensor,
    trials: Trials,
    block: Block,
    horizon: Tensor,
    soft_min: Callable[[Tensor], Tensor],
    moves: list[int],
) -> Tensor:
    """The sample times, (B, N), after each sample in `moves` has taken its best place in turn."""
    # The index of each sample in the grid, which begins with the present ones.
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
    least, most = block.gaps[0]
    rounding = GAP_ROUNDING * horizon[:, None]

    def is_broken(gaps: Tensor) -> Tensor:
        return (gaps < least - rounding) | (gaps > most + rounding)

    fixed = torch.constant_pad_nd(grid.gather(1, others).sort(dim=1).values, (1, 0))  # from 0
    previous = torch.searchsorted(fixed, grid.contiguous(), right=True).sub_(1).clamp_min_(0)
    is_last = previous == others.shape[1]
    keeps_gap_before = ~is_broken(grid - fixed.gather(1, previous))
    keeps_gap_after = is_last | ~is_broken(fixed.gather(1, previous + ~is_last) - grid)
    # A time splits one gap in two, so it can mend that gap and no other.
    broken = torch.constant_pad_nd(is_broken(fixed.diff(dim=1)), (0, 1))
    no_other_broken = broken.sum(1, keepdim=True) == broken.gather(1, previous)
    return no_other_broken & keeps_gap_before & keeps_gap_after
