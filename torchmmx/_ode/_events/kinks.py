"""Kinks: moments at which the rates are continuous and their derivatives jump, as in `minimum`.

The states and sensitivities need nothing at a kink, so no mode is held there. It only becomes an
edge of the course, for two reasons. No step passes over an edge, so a short excursion in a table is
seen. And the rate F of the sensitivities jumps at a kink, which adds (F⁻ − F⁺) dτ to their gradient
as its time τ moves. The engines stretch their steps with the edges, so an edge that moves with τ
gives that term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Model
from ..accuracy import KINK_MARGIN, STATE_FLOOR
from .clock import Course, Doses
from .crossings import close_turns, delay, with_partials
from .switches import Site, Switches
from .timed import TimedSwitches

States = Callable[[Tensor, Tensor, Course, Sequence[Doses]], Tensor]
"""From θ, y at the first edge, the course and the doses to y at every edge, (B, S + 1, n)."""

_CELLS = 128  # of the first grid; so many cost little next to the call of the engine itself
_SUBDIVISIONS = 16  # of a cell that may hold a crossing
_MOST_GRIDS = 7  # the last has cells of 5e-10 of the course
# On this many grids, cells are also divided if a crossing and its return could hide in them. Noise
# can make every cell look so, which rules out more.
_WARY_GRIDS = 2
_UNRESOLVED = 0.25  # of its peak: a state that changes more across a cell may do anything inside
_NARROW = 1e-6  # a crossing's last cell, over its time; dτ has about this relative error
_HALVINGS = 24  # of that cell, along the line between its ends, to bring τ near rounding
_SWITCHES_PER_SCAN = 1024  # of all members that are scanned together, which bounds the memory
_LEAST_MEMBERS = 8  # in a scan; the compiled engine integrates as many at the cost of one
_NOISE = 10  # the error of a state may be this many times what the tolerance allows in one step


class _Cells(NamedTuple):
    """E cells of a grid, in each of which an event function crosses a threshold."""

    member: Tensor  # (E,), ascending
    cell: Tensor  # (E,)
    column: Tensor  # (E,): the switch
    speed: Tensor  # (E,): ġ, as the slope across the cell
    g_ends: Tensor  # (E, 2, m): all event functions, at the start and the end of the cell


class Kinks:
    """Finds the times of a model's kinks, at the given sites, and adds them to a course as edges.

    `member` holds the model's arguments (t, y, u, theta) for a batch of one. `states` integrates
    the model, on grids that have nothing in common from one call to the next.
    """

    def __init__(
        self, model: Model, sites: Sequence[Site], member: Sequence[Tensor], states: States
    ) -> None:
        timed = Switches(model, [site for site in sites if site.timed], held=False)
        self._timed = TimedSwitches(timed, *member[1:3]) if timed.sites else None
        self._timed_by_theta = timed.timed_by_theta
        self._on_states = Switches(model, [site for site in sites if not site.timed], held=False)
        self._states = states

    def add_edges(
        self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> tuple[Course, Tensor]:
        """As `Course.with_edges`, for the solution that starts from z = [y | S], or from y alone.

        Kinks on the states are located only if a gradient may be asked for.
        """
        times = course.edges[:, :0]
        if self._timed is not None:
            times = self._timed.flips(theta, course.edges[:, -1].detach()).times
            if self._timed_by_theta:
                times = _on_both_sides(times, course.edges, tolerance)
        if self._on_states.sites and _needs_gradient(theta, z, course, doses):
            known, _ = course.with_edges(times)
            found = self._in_parts(theta, z[..., 0], known, doses, tolerance)
            times = torch.cat([times, _on_both_sides(found, known.edges, tolerance)], dim=1)
        return course.with_edges(times)

    def _in_parts(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> Tensor:
        """The times of the kinks on the states, (B, K), with their gradients. The end pads them."""
        size = max(_LEAST_MEMBERS, _SWITCHES_PER_SCAN // self._on_states.threshold_count)
        members, times = [], []
        for rows in torch.arange(len(theta), device=theta.device).split(size):
            part = theta[rows], y0[rows], course.select(rows), [each.select(rows) for each in doses]
            member, time = self._crossing_times(*part, tolerance)
            members.append(rows[member])
            times.append(time)
        return _by_member(torch.cat(members), torch.cat(times), course.edges[:, -1].detach())

    def _crossing_times(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> tuple[Tensor, Tensor]:
        """The member and the time of each crossing, both (E,)."""
        with torch.no_grad():
            points, found = self._scan(theta, y0, course, doses, tolerance)
        if not len(found.member):
            return found.member, theta.new_zeros(0)
        grid, _ = course.with_edges(points)
        y = self._states(theta, y0, grid, doses)
        at = found.member, found.cell
        g = self._event_values(grid.edges[at], y[at], grid.u_start[at], theta[found.member])
        g = g.gather(1, found.column[:, None])[:, 0]
        # A Newton step of zero length gives the time the gradient of a root of g.
        time = grid.edges[at] + grid.edges.detach().diff(dim=1)[at] * self._fraction(found)
        return found.member, time + delay(g - g.detach(), found.speed)

    def _fraction(self, cells: _Cells) -> Tensor:
        """How far into its cell each crossing lies, if g is linear there."""
        first, last = cells.g_ends.unbind(1)
        column = cells.column[:, None]
        first_mode = self._on_states.modes(first).gather(1, column)
        fraction = torch.zeros_like(first_mode)
        for halving in range(1, _HALVINGS + 1):
            further = fraction + 0.5**halving
            mode = self._on_states.modes(torch.lerp(first, last, further)).gather(1, column)
            fraction = torch.where(mode == first_mode, further, fraction)
        return fraction[:, 0]

    def _scan(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> tuple[Tensor, _Cells]:
        """The points that the last grid adds to the course, (B, N), and its cells with crossings.

        The model is continuous, so one integration shows all its crossings. Each grid divides the
        cells of the one before that hold any.
        """
        start, end = course.edges[:, 0], course.edges[:, -1]
        narrow = max(_NARROW, torch.finfo(end.dtype).eps ** 0.5)  # or ġ would be all rounding
        points, added = course.edges[:, :0], _inner_points(start, end, _CELLS)
        for count in range(_MOST_GRIDS):
            points = torch.cat([points, added], dim=1)
            grid, _ = course.with_edges(points)
            y = self._states(theta, y0, grid, doses)
            low, high = grid.edges[:, :-1], grid.edges[:, 1:]
            thetas = theta[:, None].expand(-1, low.shape[1], -1)
            g_low = self._event_values(low, y[:, :-1], grid.u_start, thetas)
            g_high = self._event_values(high, y[:, 1:], grid.u_end, thetas)
            found = self._crossings(theta, y, grid, g_low, g_high, tolerance)

            divide = torch.zeros_like(low, dtype=torch.bool)
            if count < _WARY_GRIDS:
                divide = self._may_hide_crossings(y, torch.cat([g_low, g_high[:, -1:]], dim=1))
            divide[found.member, found.cell] = True
            divide &= high - low > narrow * high
            if not divide.any():
                break
            inner = _inner_points(low[divide], high[divide], _SUBDIVISIONS)
            member = divide.nonzero()[:, 0].repeat_interleave(inner.shape[1])
            added = _by_member(member, inner.flatten(), end)
        return points, found

    def _crossings(
        self,
        theta: Tensor,
        y: Tensor,
        grid: Course,
        g_low: Tensor,
        g_high: Tensor,
        tolerance: float,
    ) -> _Cells:
        """From y at the grid's edges, and g at the start and end of its cells, both (B, N, m)."""
        changed = self._on_states.modes(g_low) != self._on_states.modes(g_high)
        # A state that starts on its threshold, as an empty one does under `relu`, crosses nothing.
        changed &= (g_low != 0).cumsum(1) > 0
        member, cell, column = changed.nonzero().unbind(1)
        at = member, cell
        speed = (g_high - g_low)[changed] / grid.edges.diff(dim=1)[at]
        cells = _Cells(member, cell, column, speed, torch.stack([g_low[at], g_high[at]], dim=1))
        if not len(member):
            return cells

        # Nor does one that has come to rest there, and moves by the error of integration alone.
        def event_values(y: Tensor) -> Tensor:
            return self._event_values(grid.edges[at], y, grid.u_start[at], theta[member])

        _, by_y = with_partials(event_values, column, y[at])
        size = y.abs() + STATE_FLOOR * y.abs().cummax(1).values
        noise = _NOISE * tolerance * (by_y.abs() * size[at]).sum(1)
        moves = speed.isfinite() & (speed.abs() * grid.edges[member, -1] > noise)
        return _Cells(*(part[moves] for part in cells))

    def _may_hide_crossings(self, y: Tensor, g: Tensor) -> Tensor:
        """For each cell, (B, N), from y and g at the N + 1 edges."""
        unresolved = y.diff(dim=1).abs() > _UNRESOLVED * y.abs().amax(1, keepdim=True)
        turns = torch.constant_pad_nd(close_turns(self._on_states, g), (1, 1))
        return unresolved.any(2) | turns[:, :-1] | turns[:, 1:]

    def _event_values(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        """g of the kinks on the states, (..., m), at times t of any shape."""
        y, u, theta = (x.flatten(0, -2) for x in (y, u, theta))
        g = self._on_states.event_values(t.flatten(), y, u, theta, y[:, :0])
        return g.unflatten(0, t.shape)


def _needs_gradient(theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses]) -> bool:
    inputs = [theta, z, *course, *(part for each in doses for part in each)]
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in inputs)


def _on_both_sides(times: Tensor, edges: Tensor, tolerance: float) -> Tensor:
    """Edges around each moving kink, so that the steps outside them keep to one side of it.

    They stay well short of the next kink or edge, which moves in a way of its own.
    """
    times = times.sort(dim=1).values
    moments, order = torch.cat([times, edges], dim=1).detach().sort(dim=1, stable=True)
    gaps = torch.constant_pad_nd(moments.diff(dim=1), (1, 1))
    place = order.argsort(dim=1)[:, : times.shape[1]]
    margin = KINK_MARGIN * tolerance * times.detach()
    before, after = (margin.minimum(gaps.gather(1, k) / 3) for k in (place, place + 1))
    return torch.stack([times - before, times + after], dim=2).flatten(1)


def _inner_points(low: Tensor, high: Tensor, parts: int) -> Tensor:
    """The points, (N, parts − 1), that divide each of N intervals evenly."""
    fractions = torch.arange(1, parts, dtype=low.dtype, device=low.device) / parts
    return torch.lerp(low[:, None], high[:, None], fractions)


def _by_member(member: Tensor, times: Tensor, end: Tensor) -> Tensor:
    """Times (E,) of the ascending `member` as (B, K), padded with each member's `end`, (B,)."""
    counts = member.bincount(minlength=len(end))
    real = torch.arange(int(counts.max()), device=end.device) < counts[:, None]
    return end[:, None].expand_as(real).masked_scatter(real, times)
