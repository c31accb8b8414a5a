"""Events at known times, inside one integration: the clock stops while they happen.

The engines integrate, in a variable s of which time t is a control,

    dy/ds = (c + w·δ) f(t, y, u, θ) + r + R δ,      δ = θ − θ₀.

On an ordinary segment c = 1, and r holds the rates of the infusions. An event adds short segments
with c = 0, on which r delivers a bolus. The control θ₀ equals θ, so δ is zero and moves no state,
but its derivative is not: such a segment adds f wᵀ + R to the sensitivities. An event at a time
τ(θ) needs S⁺ = S⁻ + (f⁻ − f⁺) dτ/dθ, which is one segment with w = dτ/dθ before it and one with
the opposite after it. Every engine thus gives exact jumps, and their gradients, in a single call.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The length in s of a segment on which the clock stops, as a fraction of the whole course. Any
# length is exact; a short one keeps the digits of the times after it.
_STOP_LENGTH = 2.0**-10
# Events are sorted as if they were later by this factor. A reading at 0.8 then comes before a dose
# at 0.7 + 0.1, although that sum rounds to less.
_EVENT_DELAY = 1 + 8 * sys.float_info.epsilon
# The relative error of a time that was computed in float32, as torch.arange does by default.
_FLOAT32_ROUNDING = 2 * torch.finfo(torch.float32).eps
_FLOAT32_DIGITS = 6  # a float32 that has no more decimal digits, such as 24 or 0.5, is exact

Rate = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
"""f(t, y, u, theta, modes), with the model's switches held in the given modes."""


class Course(NamedTuple):
    """The segments of an integration, and the controls, which run linearly across each.

    If the controls are constant on every segment, `u_start` and `u_end` are the same object.
    """

    edges: Tensor  # (B, S + 1), ascending
    u_start: Tensor  # (B, S, q)
    u_end: Tensor  # (B, S, q)

    def controls(self, segment: Tensor, times: Tensor) -> Tensor:
        """The controls, (B, N, q), at `times` that lie in the given segments, both (B, N)."""
        start = pick(self.u_start, segment)
        if self.u_end is self.u_start:
            return start
        begin = pick(self.edges, segment)
        length = pick(self.edges.diff(dim=1), segment)
        fraction = (times - begin) / torch.where(length > 0, length, 1.0)
        return start + fraction[..., None] * (pick(self.u_end, segment) - start)

    def with_controls(self, extra: Tensor) -> Course:
        """The course with more controls, (B, k), that keep their values throughout."""
        extra = extra[:, None].expand(-1, self.u_start.shape[1], -1)
        return Course(self.edges, *(torch.cat([u, extra], 2) for u in (self.u_start, self.u_end)))

    def with_edges(self, times: Tensor) -> tuple[Course, Tensor]:
        """The same course with more edges, (B, K), and the indices of its own, (B, S + 1).

        The times may come in any order. One outside the course is moved to its nearer end.
        """
        first, last = self.edges[:, :1], self.edges[:, -1:]
        times = torch.where(times > first, torch.where(times < last, times, last), first)
        edges, order = torch.cat([self.edges, times], dim=1).sort(dim=1, stable=True)
        count = self.edges.shape[1]
        segment = ((order < count).cumsum(1)[:, :-1] - 1).clamp(0, count - 2)
        u_start = u_end = self.controls(segment, edges[:, :-1])
        if self.u_end is not self.u_start:
            u_end = self.controls(segment, edges[:, 1:])
        # Sorting must not hide edges that are out of order, for which the engines fail a member.
        ill_posed = (self.edges.diff(dim=1) < 0).any(1, keepdim=True)
        edges = edges.masked_fill(ill_posed, torch.nan)
        return Course(edges, u_start, u_end), order.argsort(dim=1)[:, :count]

    def select(self, members: Tensor) -> Course:
        """The course of the members at these indices."""
        u_start = self.u_start[members]
        u_end = u_start if self.u_end is self.u_start else self.u_end[members]
        return Course(self.edges[members], u_start, u_end)


def pick(series: Tensor, index: Tensor) -> Tensor:
    """Each member's entries of `series`, (B, S, ...), at its own `index`, (B, N)."""
    index = index.view(*index.shape, *[1] * (series.ndim - 2))
    return series.gather(1, index.expand(-1, -1, *series.shape[2:]))


def ascending(times: Tensor) -> Tensor:
    """Times (B, N) that ascend but for rounding, put right with their gradients unchanged."""
    return times.detach().cummax(1).values + (times - times.detach())


class Doses(NamedTuple):
    """Equal doses into one state, at several times.

    The amount, the lag and the duration are each (B, 1), or (B, 1 + p) if they depend on θ: the
    value, and then its gradient in θ.
    """

    state: int
    times: Tensor  # (K,)
    amount: Tensor
    lag: Tensor
    duration: Tensor | None  # None for a bolus

    @property
    def depends_on_theta(self) -> bool:
        return any(x is not None and x.shape[1] > 1 for x in (self.amount, self.lag, self.duration))

    @property
    def moments(self) -> list[Tensor]:
        """When each dose starts, and when it ends: both (B, K)."""
        start = self.times + self.lag[:, :1]
        return [start, start if self.duration is None else start + self.duration[:, :1]]

    def map(self, function: Callable[[Tensor], Tensor]) -> Doses:
        """With the function applied to the amount, the lag and the duration."""
        duration = None if self.duration is None else function(self.duration)
        return self._replace(
            amount=function(self.amount), lag=function(self.lag), duration=duration
        )

    def select(self, members: Tensor) -> Doses:
        return self.map(lambda quantity: quantity[members])


class Flips(NamedTuple):
    """The moments τ at which the m timed switches of the model change their modes, in order."""

    times: Tensor  # (B, K)
    time_gradients: Tensor | None  # (B, K, p): dτ/dθ, or None if it is always zero
    modes: Tensor  # (B, K + 1, m): at the start, and after each moment


class ClockedModel:
    """The right-hand side dy/ds above, as a model that an engine can integrate.

    Its controls are u, t, c and r; then θ₀, w and R if any event depends on θ; and then the modes
    of the switches. r and R have a row for each of `dosed_states`.
    """

    def __init__(
        self, rate: Rate, q: int, n: int, doses: Sequence[Doses], depends_on_theta: bool
    ) -> None:
        self._rate = rate
        self._q = q
        self.depends_on_theta = depends_on_theta
        self.dosed_states = sorted({each.state for each in doses})
        # Row k of this matrix sends the k-th inflow to its state.
        self._routing = [[float(i == state) for i in range(n)] for state in self.dosed_states]

    def __call__(self, s: Tensor, y: Tensor, controls: Tensor, theta: Tensor) -> Tensor:
        dosed = len(self.dosed_states)
        p = theta.shape[1] if self.depends_on_theta else 0
        sizes = [self._q, 1, 1, dosed, p, p, dosed * p]
        parts = controls.split_with_sizes([*sizes, controls.shape[1] - sum(sizes)], dim=1)
        u, t, clock_speed, inflow, theta0, time_gradient, inflow_jacobian, modes = parts
        if self.depends_on_theta:
            delta = theta - theta0
            clock_speed = clock_speed + (time_gradient * delta).sum(1, keepdim=True)
            if dosed:
                inflow = inflow + (inflow_jacobian.unflatten(1, (dosed, p)) * delta[:, None]).sum(2)
        rate = clock_speed * self._rate(t[:, 0], y, u, theta, modes)
        return rate + inflow @ y.new_tensor(self._routing) if dosed else rate

    def time_and_controls(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The user's own t and u, out of this model's controls."""
        return controls[:, self._q], controls[:, : self._q]


class _Phase(NamedTuple):
    """One segment of an event. The first runs the clock up to the event, and the others stop it."""

    time_gradient: Tensor | None = None  # (B, K or 1, p): the integral of w over the segment
    impulse: Tensor | None = None  # (B, columns): what it adds to the dosed state's row of z
    new_infusions: int = 0  # 1 if an infusion starts after it, and -1 if one ends
    new_modes: int = 0  # 1 if the next modes hold after it


class _Series(NamedTuple):
    """K events that have the same phases."""

    times: Tensor  # (B, K)
    phases: list[_Phase]
    dose: int | None = None  # the index of the `Doses` that they deliver


class _Segments:
    """The N segments in s, one for each phase of each event, in each member's order of time.

    The first series must be the original edges. A *kind* of segment is one phase of one series: its
    K segments do the same, except that each may have its own dτ/dθ.
    """

    def __init__(self, series: Sequence[_Series], course: Course) -> None:
        count = course.edges.shape[1] - 1
        end = course.edges[:, -1:].detach()
        times = torch.cat([s.times.repeat_interleave(len(s.phases), dim=1) for s in series], dim=1)
        keys = torch.cat([times[:, :count], times[:, count:] * _EVENT_DELAY], dim=1).detach()
        # (B, N): where each segment stands in the list of all series, event by event. The sort is
        # stable, so the phases of an event stay together.
        self.order = keys.argsort(dim=1, stable=True)
        times = pick(torch.where(times > end, end, times), self.order)
        self.times = ascending(torch.cat([course.edges[:, :1], times], 1))  # (B, N + 1): t

        self.kinds: list[tuple[int | None, _Phase]] = []  # the dose and the phase of each kind
        self._stops: list[bool] = []  # whether each kind stops the clock
        unsorted: list[int] = []
        for each in series:
            first = len(self.kinds)
            self.kinds += [(each.dose, phase) for phase in each.phases]
            self._stops += [place > 0 for place in range(len(each.phases))]
            unsorted += [*range(first, len(self.kinds))] * each.times.shape[1]
        self.kind = self.order.new_tensor(unsorted)[self.order]  # (B, N)

        # (B, 1). It is a power of two, so that dividing by it is exact.
        self.stop_length = torch.where(end > 0, _STOP_LENGTH * end, 1.0).log2().floor().exp2()

    def stopped(self, like: Tensor) -> Tensor:
        """(B, N): 1 where the clock stands still, and 0 where it runs."""
        return like.new_tensor(self._stops)[self.kind]

    def total_before(self, changes: Sequence[int]) -> Tensor:
        """(B, N): the sum over all earlier segments of `changes`, which has one for each kind."""
        each = self.order.new_tensor(changes)[self.kind]
        return each.cumsum(1) - each


def lay_out(
    model: ClockedModel, course: Course, theta: Tensor, doses: Sequence[Doses], flips: Flips | None
) -> tuple[Course, Tensor]:
    """The course in s on which `model` goes through the doses and flips of a course in t.

    Also returns the indices of its edges, (B, S + 1), that stand for the original ones.
    """
    count = course.edges.shape[1] - 1
    columns = 1 + theta.shape[1] if model.depends_on_theta else 1
    series = _all_series(course, doses, flips, columns)
    segments = _Segments(series, course)
    times, stop_length = segments.times, segments.stop_length
    stopped = segments.stopped(theta)
    edges = times + stop_length * torch.constant_pad_nd(stopped.cumsum(1), (1, 0))

    inflow = theta.new_zeros(*stopped.shape, len(model.dosed_states), columns)  # [r | R]
    for index, each in enumerate(doses):
        flow = _inflow(segments, each, index, theta.new_zeros(len(theta), columns))
        inflow[:, :, model.dosed_states.index(each.state)] += flow

    # The controls after u and t, in the model's order. They are constant on each segment.
    constant = [1 - stopped[..., None], inflow[..., 0]]
    if model.depends_on_theta:
        time_gradients = torch.cat([_time_gradients(each, theta) for each in series], dim=1)
        constant.append(theta[:, None].expand(-1, stopped.shape[1], -1))
        constant.append(pick(time_gradients, segments.order) / stop_length[..., None])
        constant.append(inflow[..., 1:].flatten(2))
    if flips is not None:
        flipped = segments.total_before([phase.new_modes for _, phase in segments.kinds])
        constant.append(pick(flips.modes, flipped))

    # Only segments of the first kind end at an original edge.
    edges_passed = segments.total_before([1] + [0] * (len(segments.kinds) - 1))
    original_segment = edges_passed.clamp_max(count - 1)
    u_start, u_end = (
        torch.cat([course.controls(original_segment, t), t[..., None], *constant], dim=2)
        for t in (times[:, :-1], times[:, 1:])
    )
    original_edges = torch.constant_pad_nd(segments.order.argsort(dim=1)[:, :count] + 1, (1, 0))
    return Course(edges, u_start, u_end), original_edges


def _all_series(
    course: Course, doses: Sequence[Doses], flips: Flips | None, columns: int
) -> list[_Series]:
    """The original edges, at which nothing happens, then the doses, and then the flips."""
    series = [_Series(course.edges[:, 1:], [_Phase()])]
    for index, each in enumerate(doses):
        if each.duration is None:
            series.append(_boluses(each, index, columns, course.edges))
        else:
            series += _infusions(each, index, columns)
    if flips is not None:
        phases = [_Phase(new_modes=1)]
        if (gradients := flips.time_gradients) is not None:
            phases = [_Phase(), _Phase(gradients, new_modes=1), _Phase(-gradients)]
        series.append(_Series(flips.times, phases))
    return series


def _boluses(doses: Doses, index: int, columns: int, edges: Tensor) -> _Series:
    start = bolus_times(doses.times, doses.lag[:, :1], edges)
    lag = _widened(doses.lag, columns)
    phases = [_Phase(impulse=_widened(doses.amount, columns))]
    if doses.lag.shape[1] > 1:
        phases = [_Phase(lag[:, None, 1:]), *phases, _Phase(-lag[:, None, 1:])]
    return _Series(start, [_Phase(), *phases], index)


def bolus_times(times: Tensor, lag: Tensor, edges: Tensor) -> Tensor:
    """`times` + `lag`, each put off to the last edge that it meets up to the rounding of either.

    A sample at 0.7 is then taken before a bolus at float32's 0.7, which is 0.69999999. The times
    are (K,), the lag (B, 1), and the result (B, K).
    """
    start = times + lag
    latest = start.detach() + _rounding(times) + _rounding(lag)
    earliest = (edges.detach() - _rounding(edges)).flip(1).cummin(1).values.flip(1)
    last_met = (torch.searchsorted(earliest, latest, right=True) - 1).clamp_min(0)
    return start.detach().maximum(pick(edges.detach(), last_met)) + (start - start.detach())


def _rounding(times: Tensor) -> Tensor:
    """How far each time may be from what was meant, if its digits show that it was a float32."""
    values = times.detach().to("cpu", torch.float64).numpy()
    with np.errstate(all="ignore"):
        digits = values * 10 ** (_FLOAT32_DIGITS - 1 - np.floor(np.log10(values)))
        rounded = (values == values.astype(np.float32)) & (digits != np.rint(digits))
    return times.new_tensor(np.where(rounded, _FLOAT32_ROUNDING * values, 0))


def _infusions(doses: Doses, index: int, columns: int) -> list[_Series]:
    """The starts of the infusions, and their ends.

    There f⁻ − f⁺ is ∓ the infusion's rate, so a single impulse gives the jump of S.
    """
    assert doses.duration is not None
    start, end = doses.moments
    start_delay = _widened(doses.lag, columns)
    rate = _infusion_rate(doses, columns)[:, :1]
    end_delay = start_delay + _widened(doses.duration, columns)
    start_moves = doses.lag.shape[1] > 1
    end_moves = start_moves or doses.duration.shape[1] > 1

    def series(times: Tensor, delay: Tensor, change: int, moves_with_theta: bool) -> _Series:
        phases = [_Phase(new_infusions=change)]
        if moves_with_theta:
            impulse = torch.constant_pad_nd(-change * rate * delay[:, 1:], (1, 0))
            phases.append(_Phase(impulse=impulse))
        return _Series(times, phases, index)

    return [series(start, start_delay, 1, start_moves), series(end, end_delay, -1, end_moves)]


def _inflow(segments: _Segments, doses: Doses, index: int, zero: Tensor) -> Tensor:
    """[r | R] of the index-th doses on each segment, (B, N, columns). `zero` is (B, columns)."""
    own = [phase if dose == index else _Phase() for dose, phase in segments.kinds]
    impulses = [zero if phase.impulse is None else phase.impulse for phase in own]
    flow = pick(torch.stack(impulses, dim=1), segments.kind) / segments.stop_length[..., None]
    if doses.duration is None:
        return flow
    under_way = segments.total_before([phase.new_infusions for phase in own])
    flowing = under_way * (1 - segments.stopped(zero))
    return flow + flowing[..., None] * _infusion_rate(doses, zero.shape[1])[:, None]


def _infusion_rate(doses: Doses, columns: int) -> Tensor:
    """amount / duration, and then its gradient in θ: (B, columns)."""
    assert doses.duration is not None
    amount, duration = _widened(doses.amount, columns), _widened(doses.duration, columns)
    rate = amount[:, :1] / duration[:, :1]
    return torch.cat([rate, (amount[:, 1:] - rate * duration[:, 1:]) / duration[:, :1]], dim=1)


def _widened(quantity: Tensor, columns: int) -> Tensor:
    """A quantity of `Doses` as (B, columns), with a zero gradient if it has none."""
    return torch.constant_pad_nd(quantity, (0, columns - quantity.shape[1]))


def _time_gradients(series: _Series, theta: Tensor) -> Tensor:
    """That of each phase of each event in turn, or else zero: (B, K · phases, p)."""
    zero = theta.new_zeros(*series.times.shape, theta.shape[1])
    each = [
        zero if phase.time_gradient is None else phase.time_gradient.expand_as(zero)
        for phase in series.phases
    ]
    return torch.stack(each, dim=2).flatten(1, 2)
