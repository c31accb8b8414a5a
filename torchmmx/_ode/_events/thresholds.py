"""Switches that depend on the states: where they cross, and the sensitivities across them.

A scan without gradients finds one crossing after another, by integrating the states with the modes
held on ever finer grids. The engine then solves from crossing to crossing, and between two solves

    S⁺ = S⁻ + (f⁻ − f⁺) dτ/dθ,      dτ/dθ = −(∂g/∂y S⁻ + ∂g/∂θ) / ġ,

for the event function g that crosses at τ. The model here is a `ClockedModel`, so "time" is its
variable s. A *position* on the course is the index of a segment plus a fraction of that segment.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import with_sensitivities
from ..engine import FASTEST, Engine
from .clock import ClockedModel, Course, ascending, pick
from .crossings import Crossings, delay, separate_crossings, with_partials
from .switches import Switches, jump_error

Integrate = Callable[[Tensor, Tensor, Course], Tensor]
"""From θ and z at the first edge, which is [y | S] or y alone, (B, n, ·), to z at every edge."""

_CELLS = 128  # of each grid; so many cost little next to the call of the engine itself
# A crossing is located once its cell's width, over its distance from the segment's start, is this
# fraction of the tolerance.
_LOCATION_ERROR = 1e-2
_ROUNDING = 1e-14  # the relative noise of a position, and of the detector state
# The detector state grows by at most this fraction of the tolerance in a cell, which is too little
# for the error control to shorten a step.
_DETECTOR_GROWTH = 0.1
_NEAREST_FAILURE = 1e-5  # of a segment: a member whose solution fails this soon has failed for good
# Where g is flat, as a clamped state is past zero, its derivatives are taken this far along the
# solution instead. The offsets are tried in turn, in tolerances times the segment's length.
_OFFSETS = (-1, 1, -100, 100)
_SLIDING = 1e-6  # if g turns back at under this fraction of its speed, it has only come to rest
_MOST_CROSSINGS = 2000  # for one member; each costs several integrations
_MOST_SCANS = 200  # between two crossings of a member, where a handful is usual
_REMEDY = "Write it as a steep but smooth step, such as torch.sigmoid((y - limit) / width)."


class _Moment(NamedTuple):
    """One moment of each member's course, and the switch that crosses there."""

    course: Course
    segment: Tensor  # (B, 1)
    time: Tensor  # (B, 1)
    column: Tensor  # (B,): among the switches on the states, or −1 if none crosses

    def controls(self) -> Tensor:
        return self.course.controls(self.segment, self.time)[:, 0]


class _Motion(NamedTuple):
    """The event function that crosses at a moment, and how it moves in each of some modes."""

    g: Tensor  # (B,)
    by_y: Tensor  # (B, n): ∂g/∂y
    by_theta: Tensor  # (B, p): ∂g/∂θ
    rates: list[Tensor]  # f, each (B, n)
    speeds: list[Tensor]  # ġ, each (B,)


class _GridCell(NamedTuple):
    """The first cell of each member's grid in which a held mode is wrong, or else its last cell.

    A cell that is wrong from its start, where the controls jump, is cut to no length.
    """

    start: Tensor  # (B,): a position
    end: Tensor
    y_start: Tensor  # (B, n)
    y_end: Tensor
    segment: Tensor  # (B,)
    has_crossing: Tensor  # (B,): whether a mode is wrong in it
    failed: Tensor  # (B,): whether the integration failed, which makes the rest meaningless


@dataclass
class _Scan:
    """How far the search for crossings has come. Each tensor has a row for each member."""

    y: Tensor  # the states at `low`
    modes: Tensor  # those that hold from `low` on
    low: Tensor  # the next grid runs from this position
    high: Tensor  # to this one
    fails_before: Tensor  # a position that the solution with these modes does not reach, or ∞
    scans: Tensor  # grids since the last crossing
    crossings: Tensor  # so far

    @classmethod
    def at_start(cls, y: Tensor, modes: Tensor, segments: int) -> _Scan:
        zero = torch.zeros_like(y[:, 0])
        return cls(
            y=y.clone(),
            modes=modes.clone(),
            low=zero.clone(),
            high=torch.full_like(zero, segments),
            fails_before=torch.full_like(zero, torch.inf),
            scans=zero.clone(),
            crossings=zero.clone(),
        )

    def advance(self, members: Tensor, cell: _GridCell, past_cell: Tensor) -> None:
        """Move to the end of the cell where `past_cell`, and to its start elsewhere.

        A member whose integration failed stays where it is.
        """
        low = torch.where(past_cell, cell.end, cell.start)
        y = torch.where(past_cell[:, None], cell.y_end, cell.y_start)
        self.low[members] = torch.where(cell.failed, self.low[members], low)
        self.y[members] = torch.where(cell.failed[:, None], self.y[members], y)
        self.fails_before[members] = torch.where(
            cell.failed, self.high[members], self.fails_before[members]
        )
        self.scans[members] += 1

    def restart(self, members: Tensor) -> None:
        """After a crossing, the failures that were met in the old modes no longer count."""
        self.crossings[members] += 1
        self.scans[members] = 0
        self.fails_before[members] = torch.inf


class Thresholds:
    """Integrates a model across the crossings of its switches on the states.

    `engine` is the one that the caller solves with. The scan follows its tolerance, and reports a
    failure through it.
    """

    def __init__(self, switches: Switches, model: ClockedModel, engine: Engine) -> None:
        self._switches = switches
        self._model = model
        self._engine = engine
        self._scanner = Engine(FASTEST, self._with_detector)
        self._count = switches.threshold_count

    def solve(self, integrate: Integrate, theta: Tensor, z: Tensor, course: Course) -> Tensor:
        """What `integrate` gives, for a course whose controls lack the modes of these switches."""
        with torch.no_grad(), self._scanner.fixed_model():
            crossings, first_modes, failed = self._scan(theta, z[..., 0], course)
        count = course.u_start.shape[1]
        # Piece k of a member runs up to its k-th crossing, and the last piece to the end.
        end = theta.new_tensor([count - 1, 1]).expand(len(theta), -1)
        location, column, modes = crossings.by_member(first_modes, end)
        location = torch.cat([location, end[:, None]], dim=1)
        end_segments = location[..., 0].long()
        end_times = _time(course, end_segments, location[..., 1])

        edges = torch.arange(count + 1, device=theta.device)
        solution = z[:, None].expand(-1, count + 1, -1, -1)
        segment, time = torch.zeros_like(end_segments[:, :1]), course.edges[:, :1]
        for k in range(location.shape[1]):
            end_segment, end_time = end_segments[:, k, None], end_times[:, k, None]
            piece = _between(course, segment, time, end_segment, end_time)
            on_piece = integrate(theta, z, piece.with_controls(modes[:, k]))
            # All edges after the piece's start are written. Later pieces overwrite their own.
            in_piece = (edges - segment).clamp(0, on_piece.shape[1] - 1)
            is_ahead = (in_piece > 0)[..., None, None]
            solution = torch.where(is_ahead, pick(on_piece, in_piece), solution)
            z, segment, time = on_piece[:, -1], end_segment, end_time
            if k < column.shape[1]:
                moment = _Moment(course, segment, time, column[:, k])
                z, time = self._across(theta, z, moment, modes[:, k], modes[:, k + 1])

        if failed.any():
            self._engine.failure = self._scanner.failure or "a switch could not be located"
        failed = failed | solution[:, -1, 0, 0].isnan()
        return solution.masked_fill(failed[:, None, None, None], torch.nan)

    def _event_values(
        self, y: Tensor, controls: Tensor, theta: Tensor, held: Tensor | None
    ) -> Tensor:
        """g of all switches. The controls end with the timed modes, and `held` has the others."""
        modes = controls[:, controls.shape[1] - self._switches.timed_count :]
        if held is not None:
            modes = torch.cat([modes, held], dim=1)
        t, u = self._model.time_and_controls(controls)
        return self._switches.event_values(t, y, u, theta, modes)

    def _modes(self, y: Tensor, controls: Tensor, theta: Tensor, held: Tensor | None) -> Tensor:
        """The modes that the switches on the states should have at this point."""
        return self._switches.modes(self._event_values(y, controls, theta, held))[:, -self._count :]

    # Across one crossing

    def _across(
        self, theta: Tensor, z: Tensor, moment: _Moment, before: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor]:
        """z after a crossing from the modes `before` to `after`, and the crossing's time."""
        if torch.is_grad_enabled() and z.requires_grad:
            z, moment = self._follow_root(theta, z, moment, before)
        if z.shape[2] == 1:
            return z, moment.time
        motion = self._motion(theta, z[..., 0], moment, before, after)
        total_by_theta = (motion.by_y[:, None] @ z[..., 1:])[:, 0] + motion.by_theta
        time_gradient = delay(total_by_theta, motion.speeds[0][:, None])
        jump = (motion.rates[0] - motion.rates[1])[..., None] * time_gradient[:, None]
        return z + torch.constant_pad_nd(jump, (1, 0)), moment.time

    def _follow_root(
        self, theta: Tensor, z: Tensor, moment: _Moment, modes: Tensor
    ) -> tuple[Tensor, _Moment]:
        """The same z and moment, with the gradients that they have as g = 0 moves with the inputs.

        The scan's time is a constant to autograd. A Newton step of zero length attaches it.
        """
        motion = self._motion(theta, z[..., 0], moment, modes)
        z_rate = motion.rates[0].detach()[..., None]
        if z.shape[2] > 1:
            with torch.no_grad():
                drive = torch.cat([moment.time, moment.controls(), modes], dim=1)
                components_first = (x.detach().movedim(0, -1) for x in (z, theta, drive))
                z_rate = with_sensitivities(self._model, *components_first).movedim(-1, 0)
        step = delay(motion.g - motion.g.detach(), motion.speeds[0].detach())[:, None]
        z = z + z_rate.nan_to_num(0, 0, 0) * step[..., None]
        return z, moment._replace(time=moment.time + step)

    def _motion(self, theta: Tensor, y: Tensor, moment: _Moment, *modes: Tensor) -> _Motion:
        """ġ = ∂g/∂u u̇ + ∂g/∂y f in each of the modes. g itself is read in the first of them."""
        course, segment, time, column = moment
        controls = moment.controls()
        rates = [self._model(time[:, 0], y, torch.cat([controls, m], 1), theta) for m in modes]
        length = pick(course.edges.diff(dim=1), segment)
        control_change = pick(course.u_end - course.u_start, segment)[:, 0]
        control_rate = control_change / length.where(length > 0, 1.0)

        def event_values(y: Tensor, controls: Tensor, theta: Tensor) -> Tensor:
            return self._event_values(y, controls, theta, modes[0])[:, -self._count :]

        offset = torch.zeros_like(time)
        for next_offset in (*_OFFSETS, 0):  # the last entry is never tried
            g, by_y, by_controls, by_theta = with_partials(
                event_values,
                column,
                y + offset * rates[0].detach(),
                controls + offset * control_rate.detach(),
                theta,
            )
            speeds = [(by_controls * control_rate).sum(1) + (by_y * f).sum(1) for f in rates]
            flat = (speeds[0] == 0) & (column >= 0)
            if not flat.any():
                break
            further = next_offset * self._engine.tolerance * length.detach()
            offset = torch.where(flat[:, None], further, offset)
        return _Motion(g, by_y, by_theta, rates, speeds)

    # The scan

    def _scan(self, theta: Tensor, y: Tensor, course: Course) -> tuple[Crossings, Tensor, Tensor]:
        """The crossings, the modes at the start, (B, ·), and who could not be followed, (B,).

        A member's first grid covers the rest of its course, and each next one the first cell with a
        wrong mode. Held modes may make the solution fail beyond a crossing, so after a failure the
        grid is halved.
        """
        tolerance = self._scanner.tolerance = self._engine.tolerance
        last = course.u_start.shape[1]  # the position of the end
        first_modes = self._modes(y, course.u_start[:, 0], theta, None)
        scan = _Scan.at_start(y, first_modes, last)
        failed = torch.zeros_like(scan.low, dtype=torch.bool)
        empty = torch.zeros_like(scan.low[:0], dtype=torch.long)
        found = [Crossings(empty, y.new_zeros(0, 2), empty, first_modes[:0])]
        while len(active := ((scan.low < last) & ~failed).nonzero()[:, 0]):
            cell = self._first_cell(theta[active], course.select(active), scan, active)
            fraction = cell.end - cell.segment
            narrow = (_LOCATION_ERROR * tolerance * fraction).clamp_min(_ROUNDING * last)
            located = cell.has_crossing & (cell.end - cell.start <= narrow)
            past_cell = located | ~cell.has_crossing
            scan.advance(active, cell, past_cell)

            located = located & ~cell.failed
            if located.any():
                location = torch.stack([cell.segment, fraction], dim=1)[located]
                at_edge = (cell.start == cell.end)[located]
                found.append(self._flip(theta, course, scan, active[located], location, at_edge))

            # This is the end of the course, unless a failure is known to lie ahead.
            onward = ((scan.low[active] + scan.fails_before[active]) / 2).clamp_max(last)
            scan.high[active] = torch.where(past_cell | cell.failed, onward, cell.end)
            stuck = (scan.fails_before - scan.low < _NEAREST_FAILURE) | (scan.scans > _MOST_SCANS)
            failed = (scan.low < last) & stuck
        return Crossings(*map(torch.cat, zip(*found, strict=True))), first_modes, failed

    def _first_cell(self, theta: Tensor, course: Course, scan: _Scan, members: Tensor) -> _GridCell:
        """Integrate the `members`, whose θ and course these are, over their next grid."""
        grid, segment = _grid(scan.low[members], scan.high[members])
        cells = segment.shape[1]
        start_times = _time(course, segment, grid[:, :-1] - segment)
        end_times = _time(course, segment, grid[:, 1:] - segment)
        u_start, u_end = course.controls(segment, start_times), course.controls(segment, end_times)
        edges = ascending(torch.cat([start_times[:, :1], end_times], dim=1))
        lengths = edges.diff(dim=1)[..., None]
        growth = torch.where(lengths > 0, _DETECTOR_GROWTH * self._engine.tolerance / lengths, 0.0)
        held = scan.modes[members][:, None].expand(-1, cells, -1)
        self._scanner.clear_warm_starts()
        states = self._scanner.states(
            theta,
            torch.constant_pad_nd(scan.y[members], (0, 1), 1.0),  # the detector starts at 1
            edges,
            torch.cat([u_start, held, growth], dim=2),
            torch.cat([u_end, held, growth], dim=2),
        )
        y, detector = states[..., :-1], states[..., -1]

        # The modes at the start of every cell, and then at its end, from one call of the model.
        points = torch.cat([y[:, :-1], y[:, 1:]]).flatten(0, 1)
        controls = torch.cat([u_start, u_end]).flatten(0, 1)
        thetas = theta.repeat(2, 1).repeat_interleave(cells, dim=0)
        held = held.repeat(2, 1, 1).flatten(0, 1)
        wrong = self._modes(points, controls, thetas, held) != held
        wrong_at_start, wrong_at_end = wrong.any(1).view(2, *segment.shape)
        wrong_inside = detector.diff(dim=1).abs() > _ROUNDING
        marked = wrong_at_start | wrong_at_end | wrong_inside

        has_crossing = marked.any(1)
        cell = torch.where(has_crossing, marked.int().argmax(1), cells - 1)[:, None]
        ends = torch.cat([cell, cell + ~pick(wrong_at_start, cell)], dim=1)
        start, end = pick(grid, ends).unbind(1)
        y_start, y_end = pick(y, ends).unbind(1)
        failed = detector[:, -1].isnan()
        return _GridCell(
            start, end, y_start, y_end, pick(segment, cell)[:, 0], has_crossing, failed
        )

    def _with_detector(self, s: Tensor, y: Tensor, controls: Tensor, theta: Tensor) -> Tensor:
        """The model with one more state, the detector, which grows wherever a held mode is wrong.

        It shows a crossing that is undone between two points of a grid, if any step saw it. One
        more control gives its rate of growth.
        """
        y, growth, controls = y[:, :-1], controls[:, -1:], controls[:, :-1]
        others, held = controls[:, : -self._count], controls[:, -self._count :]
        wrong = (self._modes(y, others, theta, held) != held).to(y.dtype).amax(1, keepdim=True)
        return torch.cat([self._model(s, y, controls, theta), growth * wrong], dim=1)

    def _flip(
        self,
        theta: Tensor,
        course: Course,
        scan: _Scan,
        members: Tensor,
        location: Tensor,
        at_edge: Tensor,
    ) -> Crossings:
        """Give the `members` the modes that they should have at `location`, where the scan stands.

        Returns their crossings there, if any. `at_edge` marks the members whose modes change by a
        jump of the controls, whose time no event function decides.
        """
        theta, course = theta[members], course.select(members)
        y, before = scan.y[members], scan.modes[members]
        segment = location[:, :1].long()
        time = _time(course, segment, location[:, 1:])
        controls = course.controls(segment, time)[:, 0]
        after = self._modes(y, controls, theta, None)
        crossed = (self._modes(y, controls, theta, before) != before) & ~at_edge[:, None]
        column = torch.where(crossed.any(1), crossed.int().argmax(1), -1)
        self._refuse_sliding(theta, y, _Moment(course, segment, time, column), before, after)

        crossings = separate_crossings(members, location, before, after, crossed)
        scan.modes[members] = after
        scan.restart(crossings.member)
        if scan.crossings.max() > _MOST_CROSSINGS:
            why = f"that comes over {_MOST_CROSSINGS:,} times"
            raise jump_error(self._name(int(crossings.column.max())), why, _REMEDY)
        return crossings

    def _refuse_sliding(
        self, theta: Tensor, y: Tensor, moment: _Moment, before: Tensor, after: Tensor
    ) -> None:
        """Raises ValueError if the new modes drive g straight back, which is a sliding mode."""
        arriving, leaving = self._motion(theta, y, moment, before, after).speeds
        sliding = arriving * leaving < -_SLIDING * arriving.square()
        if not sliding.any():
            return
        row = int(sliding.int().argmax())
        t, _ = self._model.time_and_controls(moment.controls())
        point = ", ".join(f"{value:.6g}" for value in theta[row].tolist())
        why = (
            f"on which the solution is caught at t = {float(t[row]):.6g} for theta = ({point}): "
            "the rates on both sides drive it back to the threshold"
        )
        raise jump_error(self._name(int(moment.column[row])), why, _REMEDY)

    def _name(self, column: int) -> str:
        return self._switches.columns[self._switches.timed_count + max(column, 0)].name


def _grid(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly spaced positions from `low` to `high`, both (B,), with every edge between them added.

    Returns the positions, (B, k + 1), and the segment of each cell, (B, k).
    """
    fractions = torch.linspace(0, 1, _CELLS + 1, dtype=low.dtype, device=low.device)
    even = torch.lerp(low[:, None], high[:, None], fractions)
    first_segment = low.floor()[:, None]
    most_edges = int((high.ceil() - low.floor()).max()) - 1
    edges = first_segment + 1 + torch.arange(most_edges, device=low.device)
    grid = torch.cat([even, edges.minimum(high[:, None])], dim=1).sort(dim=1).values
    # A cell of no length on an edge belongs to the segment behind it, unless the grid starts there.
    return grid, (grid[:, 1:].ceil() - 1).maximum(first_segment).long()


def _time(course: Course, segment: Tensor, fraction: Tensor) -> Tensor:
    return torch.lerp(pick(course.edges, segment), pick(course.edges, segment + 1), fraction)


def _between(course: Course, first: Tensor, start: Tensor, last: Tensor, stop: Tensor) -> Course:
    """The course from time `start` in segment `first` to `stop` in `last`, all (B, 1).

    Members that need fewer segments than others get some of no length at the end.
    """
    segment = first + torch.arange(int((last - first).max()) + 1, device=first.device)
    ends = pick(course.edges, segment.minimum(last) + 1)
    edges = ascending(torch.cat([start, torch.where(segment < last, ends, stop)], dim=1))
    segment = segment.minimum(last)
    return Course(edges, *(course.controls(segment, t) for t in (edges[:, :-1], edges[:, 1:])))
