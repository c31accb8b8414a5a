"""Lists of crossings, and the derivatives that say how a crossing moves with the inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import gradients
from .switches import Switches


class Crossings(NamedTuple):
    """E changes of mode in a batch. Those of one member come in the order of time."""

    member: Tensor  # (E,)
    location: Tensor  # (E, 1) for a time, or (E, 2) for a segment and a fraction of it
    # (E,): the switch whose event function crosses a threshold. It is −1 if none does, as where the
    # modes change because a control jumps.
    column: Tensor
    modes: Tensor  # (E, m): afterwards

    def by_member(self, first_modes: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`location` as (B, K, ·), `column` as (B, K), and the modes as (B, K + 1, m).

        The modes start with `first_modes`, (B, m). A member with fewer than K crossings is padded
        with ones that change nothing, at its location `end`, (B, ·).
        """
        counts = self.member.bincount(minlength=len(first_modes))
        rank = torch.arange(int(counts.max()), device=counts.device)
        real = rank < counts[:, None]
        # The padding repeats the member's last crossing, and so keeps its modes.
        place = (counts.cumsum(0) - counts)[:, None] + rank.minimum(counts[:, None] - 1)
        index = self.member.argsort(stable=True)[place.clamp_min(0)]
        modes = torch.where(counts[:, None, None] > 0, self.modes[index], first_modes[:, None])
        return (
            torch.where(real[..., None], self.location[index], end[:, None]),
            torch.where(real, self.column[index], -1),
            torch.cat([first_modes[:, None], modes], dim=1),
        )


def separate_crossings(
    member: Tensor, location: Tensor, before: Tensor, after: Tensor, crossed: Tensor
) -> Crossings:
    """The crossings at N moments at which the modes go from `before` to `after`, both (N, m).

    `crossed`, (N, m), marks the switches that would change even with all other modes held. Each
    gets a crossing of its own, since each has its own dτ/dθ: two equal lags part as soon as θ
    moves. Any other switch changes because an earlier one did, and shares that one's crossing.
    """
    changed = before != after
    causes = crossed & changed
    uncaused = changed.any(1) & ~causes.any(1)
    moment, column = torch.cat([uncaused[:, None], causes], dim=1).nonzero().unbind(1)
    column = column - 1
    # From the moment's next cause on, the switches still have their old modes.
    is_later = torch.arange(before.shape[1], device=before.device) > column[:, None]
    waiting = (causes[moment] & is_later).cumsum(1) > 0
    modes = torch.where(waiting, before[moment], after[moment])
    return Crossings(member[moment], location[moment], column, modes)


def close_turns(switches: Switches, g: Tensor) -> Tensor:
    """Where an event function turns round so close to a threshold that it may cross it unseen.

    `g` is (N, k + 2, m), on N grids. The result is (N, k), for their inner points.
    """
    rises = g.diff(dim=1)
    into, out = rises[:, :-1], rises[:, 1:]
    # The true extreme of g near a turn lies between the points. Allow it to go further by twice the
    # second difference.
    at_extreme = switches.modes(g[:, 1:-1] + 2 * (into - out))
    return ((into * out <= 0) & (at_extreme != switches.modes(g[:, 1:-1]))).any(2)


def with_partials(
    event_values: Callable[..., Tensor], column: Tensor, *inputs: Tensor
) -> tuple[Tensor, ...]:
    """g = event_values(*inputs) in each row's `column`, (N,), and its derivative in each input.

    All stay differentiable. A derivative is zero if the column is −1, or if it is not finite.
    """
    tracked = torch.is_grad_enabled()
    with torch.enable_grad():
        shifts = [torch.zeros_like(x, requires_grad=True) for x in inputs]
        g = event_values(*map(torch.add, inputs, shifts)).gather(1, column.clamp_min(0)[:, None])
        g = torch.where(column >= 0, g[:, 0], 0.0)
        partials = gradients(g.sum(), shifts, tracked)
    return g if tracked else g.detach(), *(x.nan_to_num(0, 0, 0) for x in partials)


def delay(change: Tensor, speed: Tensor) -> Tensor:
    """Δτ = −Δg / ġ: how much later a crossing comes for a `change` of g. It is 0 where ġ is."""
    return torch.where(speed != 0, -change / torch.where(speed != 0, speed, 1.0), 0.0)
