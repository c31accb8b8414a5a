"""What the searches for timed switches and for those on the states have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import gradients


class Crossings(NamedTuple):
    """A list of changes of mode, in which each member's come in the order of time."""

    member: Tensor  # (E,)
    where: Tensor  # (E, ·): the time, or a segment and a share of it
    column: Tensor  # (E,): the switch whose level crosses a threshold, or −1 if none does
    modes: Tensor  # (E, m): afterwards

    def by_member(self, first: Tensor, never: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`where` (B, K, ·), `column` (B, K) and the modes (B, K + 1, m) from `first`, (B, m).
        Members with fewer than K get crossings that change nothing, at `never`, (B, ·)."""
        counts = self.member.bincount(minlength=len(first))
        rank = torch.arange(int(counts.max()), device=counts.device)
        real = rank < counts[:, None]
        place = (counts.cumsum(0) - counts)[:, None] + rank.minimum(counts[:, None] - 1)
        index = self.member.argsort(stable=True)[place.clamp_min(0)]
        modes = torch.where(counts[:, None, None] > 0, self.modes[index], first[:, None])
        return (
            torch.where(real[..., None], self.where[index], never[:, None]),
            torch.where(real, self.column[index], -1),
            torch.cat([first[:, None], modes], dim=1),
        )


def one_by_one(
    member: Tensor, where: Tensor, before: Tensor, after: Tensor, crossed: Tensor
) -> Crossings:
    """Moments at which the modes go from `before` to `after`, with a crossing for each switch that
    `crossed` by itself: two equal lags part as soon as θ moves. Other modes change only because
    an earlier one did, and go with it."""
    changed = before != after
    leads = crossed & changed
    unled = changed.any(1) & ~leads.any(1)
    moment, column = torch.cat([unled[:, None], leads], dim=1).nonzero().unbind(1)
    column, columns = column - 1, torch.arange(before.shape[1], device=before.device)
    waiting = (leads[moment] & (columns > column[:, None])).cumsum(1) > 0
    modes = torch.where(waiting, before[moment], after[moment])
    return Crossings(member[moment], where[moment], column, modes)


def with_partials(
    levels: Callable[..., Tensor], column: Tensor, *inputs: Tensor
) -> tuple[Tensor, ...]:
    """The level in each row's `column`, (N,), and its derivative in each input, all of which stay
    differentiable. A derivative is zero if the column is −1, or if it is not finite."""
    tracked = torch.is_grad_enabled()
    with torch.enable_grad():
        shifts = [torch.zeros_like(x, requires_grad=True) for x in inputs]
        level = levels(*map(torch.add, inputs, shifts)).gather(1, column.clamp_min(0)[:, None])
        level = torch.where(column >= 0, level[:, 0], 0.0)
        partials = gradients(level.sum(), shifts, tracked)
    return level if tracked else level.detach(), *(x.nan_to_num(0, 0, 0) for x in partials)


def delay(change: Tensor, speed: Tensor) -> Tensor:
    """How much later a level that moves at `speed` crosses, for a `change` of it."""
    return torch.where(speed != 0, -change / torch.where(speed != 0, speed, 1.0), 0.0)
