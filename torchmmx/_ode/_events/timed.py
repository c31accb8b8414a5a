"""Locates the crossings of switches that depend on t and θ alone, without integrating.

Their modes are read on a grid, and each cell in which one changes is divided again and again. So
is a cell near which an event function turns round close to its threshold, since a pulse may hide
there. A crossing at τ moves with θ as dτ/dθ = −(∂g/∂θ) / (∂g/∂t).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..interrupts import poll
from .clock import Flips
from .crossings import Crossings, close_turns, delay, separate_crossings, with_partials
from .switches import Switches, jump_error

# The resolution of a grid is the number of its cells in the whole span of time.
_MEMBER_RESOLUTION = 2**9  # of the first grid, where each member needs its own in every call
_SHARED_RESOLUTION = 2**14  # of the first grid, where one serves all members and all calls
_SUBDIVISIONS = 2**5  # of a cell; from either first grid, this leads exactly to the last
_LAST_RESOLUTION = 2**49  # its cells are a few rounding errors wide
_TURN_RESOLUTION = 2**24  # on a finer grid, a smooth turn of g is lost in rounding
_MOST_CELLS = 100_000  # being divided, for one member; a crossing accounts for up to three
_VALUES_PER_CALL = 2**18  # of event functions in one call of the model, which bounds the memory


class TimedSwitches:
    """Finds the `Flips` of a model's timed switches.

    `y` and `u`, for a batch of one, fill the model's arguments on which these do not depend.
    """

    def __init__(self, switches: Switches, y: Tensor, u: Tensor) -> None:
        self._switches = switches
        self._y = y
        self._u = u
        # By the grid's span: the time up to which it was searched, and the results of `_locate`.
        self._searched: dict[float, tuple[float, Crossings, Tensor]] = {}

    def flips(self, theta: Tensor, end: Tensor) -> Flips:
        """Those from time 0 to `end`, (B,). Their times and dτ/dθ are differentiable in θ."""
        with torch.no_grad():
            end = end.nan_to_num(0, 0, 0)
            if not self._switches.timed_by_theta:
                return self._shared_flips(theta, end)
            crossings, first_modes = self._locate(theta.detach(), end, _MEMBER_RESOLUTION)
            location, column, modes = crossings.by_member(first_modes, end[:, None])
        count = column.shape[1]
        if not count:
            return Flips(location[..., 0], theta.new_zeros(len(theta), 0, theta.shape[1]), modes)

        # From here on, a row is one crossing of one member.
        times, column = location.flatten(), column.flatten()
        thetas = theta.repeat_interleave(count, dim=0)
        modes_before = modes[:, :-1].flatten(0, 1)

        def partials(t: Tensor) -> tuple[Tensor, ...]:
            """g, ∂g/∂t and ∂g/∂θ."""
            return with_partials(
                lambda t, theta: self._event_values(t, theta, modes_before), column, t, thetas
            )

        back = torch.zeros_like(times)
        g, speed, by_theta = partials(times - back)
        if (at_rest := (speed == 0) & (column >= 0)).any():
            # A clamped g is flat past its threshold, so its derivatives are taken two cells back.
            back = at_rest * (2 * _span(end) / _LAST_RESOLUTION).repeat_interleave(count)
            g, speed, by_theta = partials(times - back)
        if g.requires_grad:
            # A Newton step of zero length leaves each time as it is, but gives it the gradient of
            # a root of g.
            times = times + delay(g - g.detach(), speed.detach())
            _, speed, by_theta = partials(times - back)
        time_gradients = delay(by_theta, speed[:, None])
        return Flips(times.view(-1, count), time_gradients.unflatten(0, (-1, count)), modes)

    def _shared_flips(self, theta: Tensor, end: Tensor) -> Flips:
        """For switches of t alone, where one search serves every member and later calls too."""
        latest = end.max()
        last, span = float(latest), float(_span(latest))
        if span not in self._searched or self._searched[span][0] < last:
            self._searched[span] = last, *self._locate(theta[:1], latest[None], _SHARED_RESOLUTION)
        _, crossings, first_modes = self._searched[span]
        in_range = crossings.location[:, 0] <= last
        modes = torch.cat([first_modes, crossings.modes[in_range]]).expand(len(theta), -1, -1)
        return Flips(crossings.location[in_range, 0].expand(len(theta), -1), None, modes)

    def _event_values(self, t: Tensor, theta: Tensor, held: Tensor | None = None) -> Tensor:
        y, u = (x.expand(len(t), -1) for x in (self._y, self._u))
        held = theta[:, :0] if held is None else held
        return self._switches.event_values(t, y, u, theta, held, timed_only=True)

    def _modes(self, t: Tensor, theta: Tensor, held: Tensor | None = None) -> Tensor:
        return self._switches.modes(self._event_values(t, theta, held))

    def _locate(self, theta: Tensor, end: Tensor, resolution: int) -> tuple[Crossings, Tensor]:
        """The crossings, and each member's modes before its first, (B, m)."""
        size, span = len(theta), _span(end)
        member, low = self._narrow_down(theta, end, resolution)
        # Each member gets one more cell, which ends at time 0. A lag of 0 has a gradient too, so
        # where θ moves the switches that cell starts just before 0.
        start = -span / _LAST_RESOLUTION * self._switches.timed_by_theta
        member = torch.cat([torch.arange(size, device=theta.device), member])
        low = torch.cat([start, low])
        high = (low + span[member] / _LAST_RESOLUTION).minimum(end[member])
        high[:size] = 0

        theta = theta[member]
        before, after = self._modes(low, theta), self._modes(high, theta)
        crossed = self._modes(high, theta, held=before) != before
        return separate_crossings(member, high[:, None], before, after, crossed), before[:size]

    def _narrow_down(self, theta: Tensor, end: Tensor, parts: int) -> tuple[Tensor, Tensor]:
        """The member and the start of each cell of the last grid in which a mode changes.

        The first grid has `parts` cells.
        """
        span = _span(end)
        member = torch.arange(len(theta), device=theta.device)
        low = torch.zeros_like(end)
        resolution = 1
        while resolution < _LAST_RESOLUTION and len(member):
            resolution *= parts
            seek_turns = resolution <= _TURN_RESOLUTION
            points = torch.arange(-1, parts + 2, dtype=end.dtype, device=end.device)
            chunk = max(1, _VALUES_PER_CALL // (parts * self._switches.timed_count))
            found = []
            for owner, start in zip(member.split(chunk), low.split(chunk), strict=True):
                times = start[:, None] + span[owner, None] / resolution * points
                clamped = times.clamp_min(0).minimum(end[owner, None])
                row, cell = self._to_divide(clamped, theta[owner], seek_turns).nonzero().unbind(1)
                found.append((owner[row], times[row, cell + 1]))
            member, low = map(torch.cat, zip(*found, strict=True))
            parts = _SUBDIVISIONS
            if len(member) and member.bincount().max() > _MOST_CELLS:
                raise jump_error(
                    self._switches.sites[0].name,
                    "that comes too often to be followed",
                    "Use the mean of so fast an input.",
                )
        return member, low

    def _to_divide(self, times: Tensor, theta: Tensor, seek_turns: bool) -> Tensor:
        """Which cells may hold a crossing, (N, k).

        A row of `times`, (N, k + 3), has the ends of k cells, and one more point on each side.
        """
        poll()
        thetas = theta.repeat_interleave(times.shape[1], dim=0)
        g = self._event_values(times.flatten(), thetas).unflatten(0, times.shape)
        modes = self._switches.modes(g[:, 1:-1])
        divide = (modes[:, :-1] != modes[:, 1:]).any(2)
        if seek_turns:
            close_turn = close_turns(self._switches, g)
            divide |= close_turn[:, :-1] | close_turn[:, 1:]
        return divide


def _span(end: Tensor) -> Tensor:
    """`end` rounded up to a power of two, so that grid points are exact and stay as `end` moves."""
    return torch.where(end > 0, end, 1.0).log2().ceil().exp2()
