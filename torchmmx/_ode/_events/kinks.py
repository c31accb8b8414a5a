"""Kinks: moments at which the rates are continuous and their derivatives jump, as in `minimum`.

The states and sensitivities do not jump at a kink, so no mode is held there. It only becomes an
edge of the course, for two reasons. No step passes over an edge, so a narrow dip in the rates is
seen. And the rate F of the sensitivities jumps at a kink, which adds (F⁻ − F⁺) dτ to their gradient
as its time τ moves. The engines stretch their steps with the edges, so an edge that moves with τ
gives that term. A kink that is missed here is left to `differences`, which is slower.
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

States = Callable[[Tensor, Tensor, Course, Sequence[Doses], float], Tensor]
"""From θ, z at the first edge, the course, the doses and a tolerance to y at every edge."""

_CELLS = 64  # of the first grid; more would cost as much as the solution itself
_SUBDIVISIONS = 8  # of a cell that may hold a crossing
# A crossing also gets points on both sides of its estimated time, at these fractions of its cell.
# The estimate's error is about the square of the cell's width, so three grids usually do.
_OFFSETS = (8.0**-2, 8.0**-3, 8.0**-4, 8.0**-5)
_MOST_GRIDS = 9  # even where the estimates fail, the last has cells of 1e-9 of the course
# On this many grids, cells are also divided if a crossing and its return could hide in them. Noise
# can make every cell look so, which rules out more.
_WARY_GRIDS = 3
_UNRESOLVED = 0.25  # of its peak: a state that changes more across a cell may do anything inside
# A crossing's last cell, over its time, unless the error of integration moves it further than that
# from grid to grid. dτ has about this relative error.
_NARROW = 1e-6
_FINEST = 1e-12  # of the course; near time 0, no cell would be narrow relative to its time
_HALVINGS = 24  # of a crossing's cell, along the line between its ends, to bring τ near rounding
_SWITCHES_PER_SCAN = 1024  # of all members that are scanned together, which bounds the memory
_LEAST_MEMBERS = 8  # in a scan; the compiled engine integrates as many at the cost of one
_LOOSEST = 1e-6  # tolerance of a scan; a looser one would merge the kinks of a narrow dip
_TIGHTER = 1e-2  # the factor on the tolerance for dτ, whose error is dg's over a ġ that may be slow
_TIGHTEST = 1e-11  # tolerance for dτ, whose ġ is limited by rounding
_LEAST_SPEED = 1e-3  # of its cell's slope; a slower ġ at a crossing is not what made it
_NOISE = 10  # the error of a state may be this many times what the tolerance allows in one step


class _Cells(NamedTuple):
    """E cells of a grid, in each of which an event function crosses a threshold."""

    member: Tensor  # (E,), ascending
    cell: Tensor  # (E,)
    column: Tensor  # (E,): the switch
    time: Tensor  # (E,): that of the crossing, if g is linear in the cell
    speed: Tensor  # (E,): ġ, as the slope across the cell

    def select(self, which: Tensor) -> _Cells:
        return _Cells(*(part[which] for part in self))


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

        The edges are the same whether or not a gradient may be asked for.
        """
        times = course.edges[:, :0]
        if self._timed is not None:
            times = self._timed.flips(theta, course.edges[:, -1].detach()).times
            if self._timed_by_theta:
                times = _on_both_sides(times, course.edges, tolerance)
        if self._on_states.sites:
            known, _ = course.with_edges(times)
            found = self._in_parts(theta, z[..., 0], known, doses, min(tolerance, _LOOSEST))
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
            found = self._scan(theta, y0, course, doses, tolerance)
        if not len(found.member) or not _needs_gradient(theta, y0, course, doses):
            return found.member, found.time
        return found.member, self._moving_times(theta, y0, course, doses, found, tolerance)

    def _moving_times(
        self,
        theta: Tensor,
        y0: Tensor,
        course: Course,
        doses: Sequence[Doses],
        found: _Cells,
        tolerance: float,
    ) -> Tensor:
        """The times of the crossings, (E,), with their gradients dτ = −dg / ġ.

        The terms of two close kinks are large and nearly cancel, so dτ must be accurate. Both dg
        and ġ change fast between such kinks, while their ratio does not. They are therefore read
        at the same moment, just before the crossing, in one more integration.
        """
        member, end = found.member, course.edges[:, -1].detach()
        instant = torch.finfo(end.dtype).eps ** 0.5 * found.time  # a shorter one is all rounding
        error = tolerance * found.time
        moments = (found.time - error)[:, None] - torch.stack([instant, 0 * instant], dim=1)
        points = torch.cat([moments, (found.time + KINK_MARGIN * error)[:, None]], dim=1)
        grid, _ = course.with_edges(_by_member(member, points, end))
        # Error control of S makes the steps very short at a kink, which the gradient of y needs.
        z = torch.constant_pad_nd(y0[..., None], (0, theta.shape[1]))
        y = self._states(theta, z, grid, doses, max(_TIGHTER * tolerance, _TIGHTEST))
        u = torch.cat([grid.u_start, grid.u_end[:, -1:]], dim=1)
        at = member[:, None], torch.searchsorted(grid.edges.detach()[member], moments)
        g = self._event_values(moments, y[at], u[at], theta[member, None].expand(-1, 2, -1))
        g = g.take_along_dim(found.column[:, None, None], dim=2)[..., 0]
        speed = (g.diff(dim=1) / moments.diff(dim=1))[:, 0].detach()
        # Where a bolus makes the crossing, only the cell's slope shows that the time stays put.
        speed = torch.where(speed / found.speed > _LEAST_SPEED, speed, found.speed)
        # A Newton step of zero length gives the time the gradient of a root of g.
        return found.time + delay((g - g.detach()).mean(1), speed)

    def _scan(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> _Cells:
        """The narrow cells that hold the crossings.

        The model is continuous, so one integration shows all its crossings. Each grid divides the
        cells of the one before that hold any. A member leaves once it has none to divide.
        """
        start, end = course.edges[:, 0], course.edges[:, -1]
        points = _inner_points(start, end, _CELLS)
        for each in doses:  # a bolus may carry a state over a kink at once
            moments = each.moments[0]
            reach = _narrow_width(moments, end[:, None], tolerance) / 3
            points = torch.cat([points, moments - reach, moments + reach], dim=1)
        rows = torch.arange(len(theta), device=theta.device)
        settled = []
        for count in range(1, _MOST_GRIDS + 1):
            grid, _ = course.with_edges(points)
            y = self._states(theta, y0[..., None], grid, doses, tolerance)
            g_low, g_high = self._at_cell_ends(theta, y, grid)
            found = self._crossings(theta, y, grid, g_low, g_high, tolerance)

            low, high = grid.edges[:, :-1], grid.edges[:, 1:]
            divide = torch.zeros_like(low, dtype=torch.bool)
            if count <= _WARY_GRIDS:
                divide = self._may_hide_crossings(y, torch.cat([g_low, g_high[:, -1:]], dim=1))
            divide[found.member, found.cell] = True
            divide &= high - low > _narrow_width(high, end[:, None], tolerance)
            goes_on = divide.any(1) & (count < _MOST_GRIDS)
            settled.append(found._replace(member=rows[found.member]).select(~goes_on[found.member]))
            if not goes_on.any():
                break
            added = _dividing_points(grid.edges, divide, found, tolerance)
            # The padding sorts to the back, where it is cut off.
            points = torch.cat([points, added], dim=1).sort(dim=1).values
            points = points[:, : int((points < end[:, None])[goes_on].sum(1).max())]
            rows, theta, y0, end, points = (x[goes_on] for x in (rows, theta, y0, end, points))
            course, doses = course.select(goes_on), [each.select(goes_on) for each in doses]
        found = _Cells(*map(torch.cat, zip(*settled, strict=True)))
        return found.select(found.member.argsort(stable=True))

    def _at_cell_ends(self, theta: Tensor, y: Tensor, grid: Course) -> tuple[Tensor, Tensor]:
        """g at the start and at the end of every cell, both (B, N, m), from y at the edges."""
        thetas = theta[:, None].expand(-1, y.shape[1], -1)
        u = torch.cat([grid.u_start, grid.u_end[:, -1:]], dim=1)
        g = self._event_values(grid.edges, y, u, thetas)
        # A cell ends with the g that the next starts with, unless the controls jump between them.
        g_high = g[:, 1:].clone()
        if (jumps := (grid.u_end != u[:, 1:]).any(2)).any():
            ends = grid.edges[:, 1:], y[:, 1:], grid.u_end, thetas[:, 1:]
            g_high[jumps] = self._event_values(*(x[jumps] for x in ends))
        return g[:, :-1], g_high

    def _crossings(
        self,
        theta: Tensor,
        y: Tensor,
        grid: Course,
        g_low: Tensor,
        g_high: Tensor,
        tolerance: float,
    ) -> _Cells:
        """From y at the grid's edges, and g at the start and end of its cells."""
        changed = self._on_states.modes(g_low) != self._on_states.modes(g_high)
        # A state that starts on its threshold, as an empty one does under `relu`, crosses nothing.
        changed &= (g_low != 0).cumsum(1) > 0
        member, cell, column = changed.nonzero().unbind(1)
        at = member, cell
        start, width = grid.edges[at], grid.edges.diff(dim=1)[at]
        time = start + width * self._fraction(g_low[at], g_high[at], column)
        speed = (g_high[*at, column] - g_low[*at, column]) / width
        cells = _Cells(member, cell, column, time, speed)
        if not len(member):
            return cells

        # Nor does one that has come to rest there, and moves by the error of integration alone.
        def event_values(y: Tensor) -> Tensor:
            return self._event_values(grid.edges[at], y, grid.u_start[at], theta[member])

        _, by_y = with_partials(event_values, column, y[at])
        size = y.abs() + STATE_FLOOR * y.abs().cummax(1).values
        noise = _NOISE * tolerance * (by_y.abs() * size[at]).sum(1)
        moves = speed.isfinite() & (speed.abs() * grid.edges[member, -1] > noise)
        return cells.select(moves)

    def _fraction(self, first: Tensor, last: Tensor, column: Tensor) -> Tensor:
        """Where each row's switch crosses, (E,), as g runs from `first` to `last`, both (E, m)."""
        column = column[:, None]
        if all(site.binary for site in self._on_states.sites):  # whose thresholds are at g = 0
            return (first / (first - last)).gather(1, column)[:, 0]
        first_mode = self._on_states.modes(first).gather(1, column)
        fraction = torch.zeros_like(first_mode)
        for halving in range(1, _HALVINGS + 1):
            further = fraction + 0.5**halving
            mode = self._on_states.modes(torch.lerp(first, last, further)).gather(1, column)
            fraction = torch.where(mode == first_mode, further, fraction)
        return fraction[:, 0]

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


def _narrow_width(time: Tensor, end: Tensor, tolerance: float) -> Tensor:
    """The width at which a cell at this time is divided no further."""
    least = torch.finfo(end.dtype).eps ** 0.5  # or ġ would be all rounding
    return max(_NARROW, KINK_MARGIN * tolerance, least) * time + _FINEST * end


def _dividing_points(edges: Tensor, divide: Tensor, found: _Cells, tolerance: float) -> Tensor:
    """Even points in the cells of the mask `divide`, and points about the crossings among them.

    They are (B, ·), padded with each member's last edge.
    """
    end, widths = edges[:, -1], edges.diff(dim=1)
    even = _inner_points(edges[:, :-1][divide], edges[:, 1:][divide], _SUBDIVISIONS)
    at = found.member, found.cell
    member, time, width = (x[divide[at]] for x in (found.member, found.time, widths[at]))
    least = _narrow_width(time, end[member], tolerance) / 3
    offsets = width[:, None] * edges.new_tensor(_OFFSETS) + least[:, None]
    about = time[:, None] + torch.cat([-offsets, offsets], dim=1)
    owners = divide.nonzero()[:, 0]
    return torch.cat([_by_member(owners, even, end), _by_member(member, about, end)], dim=1)


def _inner_points(low: Tensor, high: Tensor, parts: int) -> Tensor:
    """The points, (N, parts − 1), that divide each of N intervals evenly."""
    fractions = torch.arange(1, parts, dtype=low.dtype, device=low.device) / parts
    return torch.lerp(low[:, None], high[:, None], fractions)


def _by_member(member: Tensor, times: Tensor, end: Tensor) -> Tensor:
    """Times (E, ...) of the ascending `member` as (B, K), padded with each one's `end`, (B,)."""
    counts = member.bincount(minlength=len(end)) * times.shape[1:].numel()
    real = torch.arange(int(counts.max()), device=end.device) < counts[:, None]
    return end[:, None].expand_as(real).masked_scatter(real, times)
