"""Switches that depend on the states: where they flip, and the sensitivities across them.

A scan without gradients finds one crossing after another, by integrating the states with the modes
held on ever finer grids. The engine then solves from crossing to crossing, and between two solves

    S⁺ = S⁻ + (f⁻ − f⁺) dτ/dθ,      dτ/dθ = −(∂g/∂y S⁻ + ∂g/∂θ) / ġ,

for the level g that crosses. A place on the course is a segment and a share of it, or their sum.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._model import with_sensitivities
from ..engine import FASTEST, Engine, make_engine
from .clock import Clocked, Course, ascending, pick
from .crossings import Crossings, delay, one_by_one, with_partials
from .switches import Switches, refusal

Solve = Callable[[Tensor, Tensor, Course], Tensor]
"""From θ and [y | S] or y alone, (B, n, ·), to the same at every edge."""

_CELLS = 128  # of each grid; a finer one costs little next to the call
_SHARPNESS = 1e-2  # of the tolerance: the width of the last cell, relative to its share
_ROUNDING = 1e-14  # of a place, and of the witness
_WITNESS = 0.1  # of the tolerance: its growth in one cell, too little for the steps to notice
_NEAREST_FAILURE = 1e-5  # of a segment: a solution that fails this soon fails for good
# Where a level is flat, as a clamped state is past zero, its slope is taken this far to one side:
# in tolerances of the segment's length.
_ASIDE = (-1, 1, -100, 100)
_SLIDING = 1e-6  # a level that turns back at a smaller share of its speed is at rest
_MOST_CROSSINGS, _MOST_SCANS = 2000, 200  # for one member; the scans between two crossings
_SMOOTH_IT = "Write it as a steep but smooth step, such as torch.sigmoid((y - limit) / width)."


class Thresholds:
    def __init__(self, switches: Switches, model: Clocked, engine: Engine) -> None:
        self._switches, self._model, self._engine = switches, model, engine
        self._scanner = make_engine(FASTEST, self._witnessed)
        self._count = len(switches.columns) - switches.timed

    def solve(self, solve: Solve, theta: Tensor, z: Tensor, course: Course) -> Tensor:
        """`solve`, for a course whose controls lack the modes of these switches."""
        with torch.no_grad(), self._scanner.unchanged():
            crossings, first, failed = self._scan(theta, z[..., 0], course)
        count = course.u_start.shape[1]
        end = theta.new_tensor([count - 1, 1]).expand(len(theta), -1)
        where, column, modes = crossings.by_member(first, end)
        where = torch.cat([where, end[:, None]], dim=1)
        segments = where[..., 0].long()
        times = _time(course, segments, where[..., 1])
        edges = torch.arange(count + 1, device=theta.device)
        solution = z[:, None].expand(-1, count + 1, -1, -1)
        segment, time = torch.zeros_like(segments[:, :1]), course.edges[:, :1]
        for index in range(where.shape[1]):
            stop = segments[:, index, None], times[:, index, None]
            piece = _between(course, segment, time, *stop).with_controls(modes[:, index])
            found = solve(theta, z, piece)
            local = (edges - segment).clamp(0, found.shape[1] - 1)
            solution = torch.where((local > 0)[..., None, None], pick(found, local), solution)
            z, (segment, time) = found[:, -1], stop
            if index < column.shape[1]:
                crossing = column[:, index], modes[:, index], modes[:, index + 1]
                z, time = self._across(theta, z, course, segment, time, *crossing)
        if failed.any():
            self._engine.failure = self._scanner.failure or "a switch could not be located"
        failed = failed | solution[:, -1, 0, 0].isnan()
        return solution.masked_fill(failed[:, None, None, None], torch.nan)

    def _levels(self, y: Tensor, controls: Tensor, theta: Tensor, held: Tensor | None) -> Tensor:
        """Of all switches. The controls end with the modes of the timed ones."""
        modes = controls[:, controls.shape[1] - self._switches.timed :]
        modes = modes if held is None else torch.cat([modes, held], dim=1)
        t, u = self._model.arguments(controls)
        return self._switches.levels(t, y, u, theta, modes)

    def _modes(self, y: Tensor, controls: Tensor, theta: Tensor, held: Tensor | None) -> Tensor:
        return self._switches.modes(self._levels(y, controls, theta, held))[:, -self._count :]

    def _witnessed(self, s: Tensor, y: Tensor, controls: Tensor, theta: Tensor) -> Tensor:
        """The model with one more state, which grows wherever a held mode is wrong. It shows a
        crossing that is undone between two points of a grid, if any of the steps saw it."""
        y, gain, controls = y[:, :-1], controls[:, -1:], controls[:, :-1]
        own, held = controls[:, : -self._count], controls[:, -self._count :]
        wrong = (self._modes(y, own, theta, held) != held).to(y.dtype).amax(1, keepdim=True)
        return torch.cat([self._model(s, y, controls, theta), gain * wrong], dim=1)

    def _motion(
        self,
        theta: Tensor,
        y: Tensor,
        course: Course,
        segment: Tensor,
        time: Tensor,
        column: Tensor,
        *modes: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor], list[Tensor]]:
        """The level that crosses, its derivatives in y and θ, and in each of the modes f and ġ."""
        controls = course.controls(segment, time)[:, 0]
        rates = [self._model(time[:, 0], y, torch.cat([controls, m], 1), theta) for m in modes]
        length = pick(course.edges.diff(dim=1), segment)
        ramp = pick(course.u_end - course.u_start, segment)[:, 0] / length.where(length > 0, 1.0)
        aside = torch.zeros_like(time)
        for further in (*_ASIDE, 0):
            level, by_y, by_controls, by_theta = with_partials(
                lambda y, u, theta: self._levels(y, u, theta, modes[0])[:, -self._count :],
                column,
                y + aside * rates[0].detach(),
                controls + aside * ramp.detach(),
                theta,
            )
            speeds = [(by_controls * ramp).sum(1) + (by_y * f).sum(1) for f in rates]
            if not (flat := (speeds[0] == 0) & (column >= 0)).any():
                break
            aside = (further * self._engine.tolerance * length.detach()).where(flat[:, None], aside)
        return level, by_y, by_theta, rates, speeds

    def _across(
        self,
        theta: Tensor,
        z: Tensor,
        course: Course,
        segment: Tensor,
        time: Tensor,
        column: Tensor,
        before: Tensor,
        after: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """z after a crossing, and its time, both with the gradient of a root of the level."""
        if torch.is_grad_enabled() and z.requires_grad:
            level, _, _, (rate,), (speed,) = self._motion(
                theta, z[..., 0], course, segment, time, column, before
            )
            slope = rate.detach()[..., None]
            if z.shape[2] > 1:
                with torch.no_grad():
                    drive = torch.cat([time, course.controls(segment, time)[:, 0], before], dim=1)
                    point = (x.detach().movedim(0, -1) for x in (z, theta, drive))
                    slope = with_sensitivities(self._model, *point).movedim(-1, 0)
            step = delay(level - level.detach(), speed.detach())[:, None]  # of no length
            z, time = z + slope.nan_to_num(0, 0, 0) * step[..., None], time + step
        if z.shape[2] == 1:
            return z, time
        _, by_y, by_theta, rates, speeds = self._motion(
            theta, z[..., 0], course, segment, time, column, before, after
        )
        shift = delay((by_y[:, None] @ z[..., 1:])[:, 0] + by_theta, speeds[0][:, None])
        jump = (rates[0] - rates[1])[..., None] * shift[:, None]
        return z + torch.constant_pad_nd(jump, (1, 0)), time

    def _scan(self, theta: Tensor, y: Tensor, course: Course) -> tuple[Crossings, Tensor, Tensor]:
        """The crossings, the modes at first, and which members could not be followed."""
        self._scanner.tolerance = self._engine.tolerance
        last = course.u_start.shape[1]
        first = self._modes(y, course.u_start[:, 0], theta, None)
        y, modes, low = y.clone(), first.clone(), torch.zeros_like(y[:, 0])
        # Each member scans from `low` to `high`; with its modes held, it fails before `wall`.
        high, wall = torch.full_like(low, last), torch.full_like(low, torch.inf)
        scans, crossed, failed = torch.zeros_like(low), torch.zeros_like(low), low > 0
        none = torch.zeros_like(low[:0], dtype=torch.long)
        found = [Crossings(none, y.new_zeros(0, 2), none, first[:0])]
        while len(some := ((low < last) & ~failed).nonzero()[:, 0]):
            part = Course(*(x[some] for x in course))
            ends, states, segment, lost, seen = self._first_cell(
                theta[some], y[some], part, modes[some], low[some], high[some]
            )
            share = ends[:, 1] - segment
            width = (_SHARPNESS * self._engine.tolerance * share).clamp_min(_ROUNDING * last)
            sharp = seen & (ends[:, 1] - ends[:, 0] <= width)
            passed = sharp | ~seen
            wall[some] = torch.where(lost, high[some], wall[some])
            reached = torch.where(lost, low[some], torch.where(passed, ends[:, 1], ends[:, 0]))
            moved = torch.where(passed[:, None], states[:, 1], states[:, 0])
            y[some], low[some] = torch.where(lost[:, None], y[some], moved), reached
            scans[some] += 1
            if (sharp := sharp & ~lost).any():
                who, where = some[sharp], torch.stack([segment, share], dim=1)[sharp]
                at_edge = (ends[:, 0] == ends[:, 1])[sharp]
                new, modes[who] = self._flip(who, theta, y, course, modes, where, at_edge)
                found.append(new)
                crossed[new.member] += 1
                scans[new.member], wall[new.member] = 0, torch.inf
                if crossed.max() > _MOST_CROSSINGS:
                    why = f"that comes over {_MOST_CROSSINGS:,} times"
                    raise refusal(self._name(int(new.column.max())), why, _SMOOTH_IT)
            onward = ((reached + wall[some]) / 2).clamp_max(last)
            high[some] = torch.where(passed | lost, onward, ends[:, 1])
            failed = (low < last) & ((wall - low < _NEAREST_FAILURE) | (scans > _MOST_SCANS))
        return Crossings(*map(torch.cat, zip(*found, strict=True))), first, failed

    def _first_cell(
        self, theta: Tensor, y: Tensor, course: Course, modes: Tensor, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The first cell of a grid in which a held mode is wrong, or else the last.

        Returns its two places, y at them and its segment; who failed; and who has such a cell.
        A cell that is wrong from its start, where the controls jump, is cut to no length.
        """
        shares = torch.linspace(0, 1, _CELLS + 1, dtype=y.dtype, device=y.device)
        edges = low.floor()[:, None] + 1
        edges = edges + torch.arange(int((high.ceil() - low.floor()).max()) - 1, device=y.device)
        places = [torch.lerp(low[:, None], high[:, None], shares), edges.minimum(high[:, None])]
        grid = torch.cat(places, dim=1).sort(dim=1).values
        # A cell of no length at the start belongs to the segment ahead, and any other behind.
        segment = (grid[:, 1:].ceil() - 1).maximum(low.floor()[:, None]).long()
        times = [_time(course, segment, side - segment) for side in (grid[:, :-1], grid[:, 1:])]
        sides = [course.controls(segment, each) for each in times]
        cuts = ascending(torch.cat([times[0][:, :1], times[1]], dim=1))
        lengths = cuts.diff(dim=1)[..., None]
        gain = torch.where(lengths > 0, _WITNESS * self._engine.tolerance / lengths, 0.0)
        held = modes[:, None].expand(-1, segment.shape[1], -1)
        self._scanner.forget()
        states = self._scanner.states(
            theta,
            torch.constant_pad_nd(y, (0, 1), 1.0),
            cuts,
            *(torch.cat([side, held, gain], dim=2) for side in sides),
        )
        states, witness = states[..., :-1], states[..., -1]
        points = torch.cat([states[:, :-1], states[:, 1:]]).flatten(0, 1)
        thetas = theta.repeat(2, 1).repeat_interleave(segment.shape[1], dim=0)
        held = held.repeat(2, 1, 1).flatten(0, 1)
        wrong = self._modes(points, torch.cat(sides).flatten(0, 1), thetas, held) != held
        at_start, at_end = wrong.any(1).view(2, *segment.shape)
        marked = at_start | at_end | (witness.diff(dim=1).abs() > _ROUNDING)
        seen = marked.any(1)
        cell = torch.where(seen, marked.int().argmax(1), segment.shape[1] - 1)[:, None]
        index = torch.cat([cell, cell + ~pick(at_start, cell)], dim=1)
        lost = witness[:, -1].isnan()
        return pick(grid, index), pick(states, index), pick(segment, cell)[:, 0], lost, seen

    def _flip(
        self,
        who: Tensor,
        theta: Tensor,
        y: Tensor,
        course: Course,
        modes: Tensor,
        where: Tensor,
        at_edge: Tensor,
    ) -> tuple[Crossings, Tensor]:
        """The crossings of the members `who`, if they have any there, and their new modes."""
        theta, y, before, course = theta[who], y[who], modes[who], Course(*(x[who] for x in course))
        segment = where[:, :1].long()
        time = _time(course, segment, where[:, 1:])
        controls = course.controls(segment, time)[:, 0]
        after = self._modes(y, controls, theta, None)
        crossed = (self._modes(y, controls, theta, before) != before) & ~at_edge[:, None]
        column = torch.where(crossed.any(1), crossed.int().argmax(1), -1)
        arrives, leaves = self._motion(theta, y, course, segment, time, column, before, after)[-1]
        if (sliding := arrives * leaves < -_SLIDING * arrives.square()).any():
            row = int(sliding.int().argmax())
            moment = float(self._model.arguments(controls)[0][row])
            point = ", ".join(f"{value:.6g}" for value in theta[row].tolist())
            why = (
                f"on which the solution is caught at t = {moment:.6g} for theta = ({point}): "
                "the rates on both sides drive it back to the threshold"
            )
            raise refusal(self._name(int(column[row])), why, _SMOOTH_IT)
        return one_by_one(who, where, before, after, crossed), after

    def _name(self, column: int) -> str:
        return self._switches.columns[self._switches.timed + max(column, 0)].name


def _time(course: Course, segment: Tensor, share: Tensor) -> Tensor:
    return torch.lerp(pick(course.edges, segment), pick(course.edges, segment + 1), share)


def _between(course: Course, first: Tensor, start: Tensor, last: Tensor, stop: Tensor) -> Course:
    """The course from time `start` in segment `first` to `stop` in `last`, all (B, 1)."""
    segment = first + torch.arange(int((last - first).max()) + 1, device=first.device)
    ends = pick(course.edges, segment.minimum(last) + 1)
    edges = ascending(torch.cat([start, torch.where(segment < last, ends, stop)], dim=1))
    segment = segment.minimum(last)
    return Course(edges, *(course.controls(segment, t) for t in (edges[:, :-1], edges[:, 1:])))
