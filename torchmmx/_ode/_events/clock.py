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
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Course(NamedTuple):
    """Inside a segment the controls run linearly. They are one tensor if they are constant."""

    edges: Tensor  # (B, S + 1), ascending
    u_start: Tensor  # (B, S, q)
    u_end: Tensor  # (B, S, q)

    def controls(self, segment: Tensor, times: Tensor) -> Tensor:
        """At times (B, N) in the given segments: (B, N, q)."""
        start = pick(self.u_start, segment)
        if self.u_end is self.u_start:
            return start
        begin, length = pick(self.edges, segment), pick(self.edges.diff(dim=1), segment)
        share = (times - begin) / torch.where(length > 0, length, 1.0)
        return start + share[..., None] * (pick(self.u_end, segment) - start)

    def with_controls(self, extra: Tensor) -> Course:
        """With more controls, (B, k), that keep their values throughout."""
        extra = extra[:, None].expand(-1, self.u_start.shape[1], -1)
        return Course(self.edges, *(torch.cat([u, extra], 2) for u in self[1:]))


def pick(series: Tensor, index: Tensor) -> Tensor:
    """Each member's entries of `series`, (B, S, ...), at its own `index`, (B, N)."""
    index = index.view(*index.shape, *[1] * (series.ndim - 2))
    return series.gather(1, index.expand(-1, -1, *series.shape[2:]))


def ascending(times: Tensor) -> Tensor:
    """Times (B, N) that ascend but for rounding, put right with their gradients unchanged."""
    return times.detach().cummax(1).values + (times - times.detach())


# The length in s of a stop, as a share of the whole course. Any is exact; a short one keeps the
# digits of the times after it.
_STOP = 2.0**-10
# A reading at 0.8 comes before a dose at 0.7 + 0.1, which rounds to less.
_LATER = 1 + 8 * sys.float_info.epsilon

Rate = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
"""f(t, y, u, theta, modes), with the model's switches held in the given modes."""


class Doses(NamedTuple):
    """Equal doses at several times. A quantity is (B, 1), or (B, 1 + p) with its slope in θ."""

    state: int
    times: Tensor  # (K,)
    amount: Tensor
    lag: Tensor
    duration: Tensor | None  # None for a bolus

    @property
    def varies(self) -> bool:
        return any(x is not None and x.shape[1] > 1 for x in (self.amount, self.lag, self.duration))

    @property
    def moments(self) -> list[Tensor]:
        """When each dose starts, and when it ends: both (B, K)."""
        start = self.times + self.lag[:, :1]
        return [start, start if self.duration is None else start + self.duration[:, :1]]


class Flips(NamedTuple):
    """The moments at which switches of the model change their modes, in order."""

    times: Tensor  # (B, K)
    slopes: Tensor | None  # (B, K, p): dτ/dθ, unless it is always zero
    modes: Tensor  # (B, K + 1, m): at first, and after each


class Clocked:
    """The model in s. Its controls are u, t, c, r, then θ₀, w and R if `varies`, then the modes."""

    def __init__(
        self, rate: Rate, inputs: int, states: int, doses: Sequence[Doses], varies: bool
    ) -> None:
        self.rate, self.inputs, self.varies = rate, inputs, varies
        self.dosed = sorted({each.state for each in doses})
        self._into = [[float(i == state) for i in range(states)] for state in self.dosed]

    def __call__(self, s: Tensor, y: Tensor, controls: Tensor, theta: Tensor) -> Tensor:
        d, p = len(self.dosed), theta.shape[1] * self.varies
        sizes = [self.inputs, 1, 1, d, p, p, d * p]
        u, t, pace, inflow, centre, shift, slope, modes = controls.split_with_sizes(
            [*sizes, controls.shape[1] - sum(sizes)], dim=1
        )
        if self.varies:
            delta = theta - centre
            pace = pace + (shift * delta).sum(1, keepdim=True)
            if d:
                inflow = inflow + (slope.unflatten(1, (d, p)) * delta[:, None]).sum(2)
        rate = pace * self.rate(t[:, 0], y, u, theta, modes)
        return rate + inflow @ y.new_tensor(self._into) if d else rate

    def arguments(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The model's own t and u."""
        return controls[:, self.inputs], controls[:, : self.inputs]


class _Step(NamedTuple):
    """One segment of each of K like events. An event's first step runs the clock up to it."""

    shift: Tensor | None = None  # (B, K or 1, p): w
    kick: Tensor | None = None  # (B, 1 + p): what it adds to [y | S] of the dosed state
    opens: int = 0  # after it, this many more infusions run
    flips: int = 0  # after it, the next modes hold


class _Events(NamedTuple):
    times: Tensor  # (B, K)
    steps: list[_Step]
    source: int | None = None  # the index of their doses


def lay_out(
    model: Clocked, course: Course, theta: Tensor, doses: Sequence[Doses], flips: Flips | None
) -> tuple[Course, Tensor]:
    """The course in s, and the edges of it, (B, S + 1), that stand for those of the given one."""
    width, count = 1 + theta.shape[1] * model.varies, course.edges.shape[1] - 1
    end = course.edges[:, -1:].detach()
    events = [_Events(course.edges[:, 1:], [_Step()])]
    for index, each in enumerate(doses):
        events += _of_doses(each, index, width)
    if flips is not None:
        steps = [_Step(flips=1)]
        if flips.slopes is not None:
            steps = [_Step(), _Step(flips.slopes, flips=1), _Step(-flips.slopes)]
        events.append(_Events(flips.times, steps))

    times = torch.cat([e.times.repeat_interleave(len(e.steps), dim=1) for e in events], dim=1)
    keys = torch.cat([times[:, :count], times[:, count:] * _LATER], dim=1).detach()
    order = keys.argsort(dim=1, stable=True)
    times = torch.cat([course.edges[:, :1], pick(torch.where(times > end, end, times), order)], 1)
    times = ascending(times)

    # All that a step does is the same for its K events, but for the shift.
    kinds = [(e, place, step) for e in events for place, step in enumerate(e.steps)]
    numbers, first = [], 0
    for e in events:
        numbers += [*range(first, first + len(e.steps))] * e.times.shape[1]
        first += len(e.steps)
    kind = order.new_tensor(numbers)[order]

    def before(changes: Sequence[int]) -> Tensor:
        each = order.new_tensor(changes)[kind]
        return each.cumsum(1) - each

    stopped = theta.new_tensor([place > 0 for _, place, _ in kinds])[kind]
    stop = torch.where(end > 0, _STOP * end, 1.0).log2().floor().exp2()
    edges = times + stop * torch.constant_pad_nd(stopped.cumsum(1), (1, 0))
    inflow = theta.new_zeros(*kind.shape, len(model.dosed), width)
    for index, each in enumerate(doses):
        none = theta.new_zeros(len(theta), width)
        kicks = [s.kick if e.source == index and s.kick is not None else none for e, _, s in kinds]
        flow = pick(torch.stack(kicks, dim=1), kind) / stop[..., None]
        if each.duration is not None:
            running = before([s.opens * (e.source == index) for e, _, s in kinds]) * (1 - stopped)
            flow = flow + running[..., None] * _rate(each, width)[:, None]
        inflow[:, :, model.dosed.index(each.state)] += flow

    shared = [1 - stopped[..., None], inflow[..., 0]]
    if model.varies:
        shifts = torch.cat([_shifts(e, theta) for e in events], dim=1)
        shared += [theta[:, None].expand(-1, kind.shape[1], -1)]
        shared += [pick(shifts, order) / stop[..., None], inflow[..., 1:].flatten(2)]
    if flips is not None:
        shared.append(pick(flips.modes, before([step.flips for _, _, step in kinds])))
    segment = before([number == 0 for number in range(len(kinds))]).clamp_max(count - 1)
    u_start, u_end = (
        torch.cat([course.controls(segment, t), t[..., None], *shared], dim=2)
        for t in (times[:, :-1], times[:, 1:])
    )
    given = torch.constant_pad_nd(order.argsort(dim=1)[:, :count] + 1, (1, 0))
    return Course(edges, u_start, u_end), given


def _of_doses(doses: Doses, source: int, width: int) -> Iterator[_Events]:
    start, end = doses.moments
    lag, moves = _widened(doses.lag, width), doses.lag.shape[1] > 1
    if doses.duration is None:
        steps = [_Step(kick=_widened(doses.amount, width))]
        if moves:
            steps = [_Step(lag[:, None, 1:]), *steps, _Step(-lag[:, None, 1:])]
        yield _Events(start, [_Step(), *steps], source)
        return
    # Where an infusion starts or ends, f jumps by its rate alone.
    rate, last = _rate(doses, width)[:, :1], lag + _widened(doses.duration, width)
    ends = (start, lag, 1, moves), (end, last, -1, moves or doses.duration.shape[1] > 1)
    for times, delay, opens, varies in ends:
        kick = torch.constant_pad_nd(-opens * rate * delay[:, 1:], (1, 0))
        yield _Events(times, [_Step(opens=opens), *[_Step(kick=kick)] * varies], source)


def _rate(doses: Doses, width: int) -> Tensor:
    assert doses.duration is not None
    amount, duration = _widened(doses.amount, width), _widened(doses.duration, width)
    rate = amount[:, :1] / duration[:, :1]
    return torch.cat([rate, (amount[:, 1:] - rate * duration[:, 1:]) / duration[:, :1]], dim=1)


def _widened(quantity: Tensor, width: int) -> Tensor:
    return torch.constant_pad_nd(quantity, (0, width - quantity.shape[1]))


def _shifts(events: _Events, theta: Tensor) -> Tensor:
    none = theta.new_zeros(*events.times.shape, theta.shape[1])
    each = [none if step.shift is None else step.shift.expand_as(none) for step in events.steps]
    return torch.stack(each, dim=2).flatten(1, 2)
