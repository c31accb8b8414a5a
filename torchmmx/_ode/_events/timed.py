"""Locates the switches that depend on t and θ alone, without integrating.

Their modes are read on a grid, and each cell in which one changes is divided again and again. So
is a cell near which a level turns round close to its threshold, since a pulse may hide there.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..interrupts import poll
from .clock import Flips
from .crossings import Crossings, delay, one_by_one, with_partials
from .switches import Switches, refusal

# Cells of the first grid: for each member, and for one that serves all members and all calls.
_OWN_CELLS, _SHARED_CELLS = 2**9, 2**14
_PARTS, _FINEST = 2**5, 2**49  # the last cells are a few roundings wide
_FINEST_TURN = 2**24  # on a finer grid, a smooth turn is lost in rounding
_MOST_CELLS = 100_000  # for one member; a crossing keeps up to three open
_POINTS = 2**18  # in one call of the model


class TimedSwitches:
    def __init__(self, switches: Switches, y: Tensor, u: Tensor) -> None:
        """`y` and `u`, for a batch of one, fill the arguments on which no level depends."""
        self._switches, self._y, self._u = switches, y, u
        self._known: dict[float, tuple[float, Crossings, Tensor]] = {}

    def flips(self, theta: Tensor, end: Tensor) -> Flips:
        """From time 0 to `end`, (B,)."""
        with torch.no_grad():
            end = end.nan_to_num(0, 0, 0)
            if not self._switches.by_theta:
                return self._shared(theta, end)
            crossings, first = self._located(theta.detach(), end, _OWN_CELLS)
            where, column, modes = crossings.by_member(first, end[:, None])
        count = column.shape[1]
        if not count:
            return Flips(where[..., 0], theta.new_zeros(len(theta), 0, theta.shape[1]), modes)
        times, thetas = where.flatten(), theta.repeat_interleave(count, dim=0)

        aside = torch.zeros_like(times)

        def partials(times: Tensor) -> tuple[Tensor, ...]:
            held = modes[:, :-1].flatten(0, 1)
            return with_partials(
                lambda t, theta: self._levels(t, theta, held),
                column.flatten(),
                times - aside,
                thetas,
            )

        level, speed, by_theta = partials(times)
        if (flat := (speed == 0) & (column.flatten() >= 0)).any():
            # A clamped level may have come to rest, so its slope is taken from the cell before.
            aside = flat * (2 * _span(end) / _FINEST).repeat_interleave(count)
            level, speed, by_theta = partials(times)
        if level.requires_grad:  # a Newton step of no length, which has the root's gradient
            times = times + delay(level - level.detach(), speed.detach())
            _, speed, by_theta = partials(times)
        slopes = delay(by_theta, speed[:, None])
        return Flips(times.view(-1, count), slopes.unflatten(0, (-1, count)), modes)

    def _shared(self, theta: Tensor, end: Tensor) -> Flips:
        last, grid = float(end.max()), float(_span(end.max()))
        if self._known.get(grid, (-1,))[0] < last:
            self._known[grid] = last, *self._located(theta[:1], end.max()[None], _SHARED_CELLS)
        _, crossings, first = self._known[grid]
        early = crossings.where[:, 0] <= last
        modes = torch.cat([first, crossings.modes[early]]).expand(len(theta), -1, -1)
        return Flips(crossings.where[early, 0].expand(len(theta), -1), None, modes)

    def _levels(self, t: Tensor, theta: Tensor, held: Tensor | None = None) -> Tensor:
        y, u = (x.expand(len(t), -1) for x in (self._y, self._u))
        held = theta[:, :0] if held is None else held
        return self._switches.levels(t, y, u, theta, held, timed=True)

    def _located(self, theta: Tensor, end: Tensor, cells: int) -> tuple[Crossings, Tensor]:
        """The crossings, and the modes before them."""
        everyone, span = torch.arange(len(theta), device=theta.device), _span(end)
        member, low, fineness, parts = everyone, torch.zeros_like(end), 1, cells
        while fineness < _FINEST and len(member):
            fineness *= parts
            found = []
            for some in torch.arange(len(member), device=end.device).split(_POINTS // parts):
                own, turns = member[some], fineness <= _FINEST_TURN
                steps = torch.arange(-1, parts + 2, dtype=end.dtype, device=end.device)
                times = low[some, None] + span[own, None] / fineness * steps
                clamped = times.clamp_min(0).minimum(end[own, None])
                row, cell = self._unsettled(clamped, theta[own], turns).nonzero().unbind(1)
                found.append((own[row], times[row, cell + 1]))
            member, low = map(torch.cat, zip(*found, strict=True))
            parts = _PARTS
            if len(member) and member.bincount().max() > _MOST_CELLS:
                raise refusal(
                    self._switches.sites[0].name,
                    "that comes too often to be followed",
                    "Use the mean of so fast an input.",
                )
        # A lag of 0 moves its switch too, so the modes start from just before time 0.
        start = -span / _FINEST * self._switches.by_theta
        member, low = torch.cat([everyone, member]), torch.cat([start, low])
        high = (low + span[member] / _FINEST).minimum(end[member])
        high[: len(theta)] = 0
        modes, theta = self._switches.modes, theta[member]
        before, after = modes(self._levels(low, theta)), modes(self._levels(high, theta))
        crossed = modes(self._levels(high, theta, before)) != before
        return one_by_one(member, high[:, None], before, after, crossed), before[: len(everyone)]

    def _unsettled(self, times: Tensor, theta: Tensor, turns: bool) -> Tensor:
        """Which cells to divide, for rows of `times` that have a spare one at each end."""
        poll()
        thetas = theta.repeat_interleave(times.shape[1], dim=0)
        levels = self._levels(times.flatten(), thetas).unflatten(0, times.shape)
        modes = self._switches.modes(levels[:, 1:-1])
        unsettled = (modes[:, :-1] != modes[:, 1:]).any(2)
        if turns:
            rises = levels.diff(dim=1)
            into, out = rises[:, :-1], rises[:, 1:]
            beyond = self._switches.modes(levels[:, 1:-1] + 2 * (into - out))
            close = ((into * out <= 0) & (beyond != modes)).any(2)
            unsettled |= close[:, :-1] | close[:, 1:]
        return unsettled


def _span(end: Tensor) -> Tensor:
    """A power of two, so that the grid's points are exact, and stay put as the end moves."""
    return torch.where(end > 0, end, 1.0).log2().ceil().exp2()
