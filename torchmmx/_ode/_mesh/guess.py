"""A rough sequential solution, for members that have no usable warm start.

Every member takes steps of its own length with the Rosenbrock method RODAS3 (Sandu et al. 1997),
which is L-stable and needs no iteration. It supplies only Newton's first guess and first mesh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model import AnyField, jacobian, rate
from ..interrupts import poll
from .linalg import gather_last
from .path import MeshBatch, Path

_MOST_STEPS = 20_000  # attempts, after which every member that is left counts as stuck
_STEPS_BETWEEN_CHECKS = 4  # each check reads flags on the host
_DIFFERENCE = 1 / 64  # of a step, for ∂f/∂t by a finite difference
_FIRST_STEP = 1e-3  # of the whole experiment; the error control soon corrects it
_LONGEST_STEP = 1 / 8  # of the whole experiment, so that a quiet start does not hide what follows
_STRETCH = 1.1  # a step is made longer by up to this factor, if it then reaches the edge
_FLOOR = 1e-3  # of a state's peak, under which its error is no longer relative
_NEGLIGIBLE = 1e-2  # of the tolerance: a state that small, relative to a peak, counts as zero
_ONSET = 1e-2  # a state's first step from zero counts as if it ran for this much of the longest
_ORDER = 3  # the error estimate falls as the step's length to this power
_SAFETY = 0.85  # of the step length that would just meet the tolerance, so that few are rejected
_MOST_GROWTH = 5  # of the length from one step to the next; the estimate is only local
_MOST_SHRINKING = 0.1  # likewise
_JUMP_ERROR = 4  # tolerances that a jump across zero counts as, which about halves the step
# A member is stuck if its position in a segment grows by less than this factor between two reviews.
_LEAST_ADVANCE = 1.01
# Checks between two reviews, at a tolerance of 1. They scale as the number of steps does, and allow
# about three times the steps that one sharp front takes.
_CHECKS_PER_REVIEW = 25


def _rodas3_step(
    field: AnyField, y: Tensor, theta: Tensor, drive: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """The states after one step across `change`, and an estimate of their error: both (n, B).

    With γ = ½, each stage solves (I - γhJ) kᵢ = γh f(y + Σ aᵢⱼ kⱼ) + γ Σ cᵢⱼ kⱼ + γ γᵢ h² ∂f/∂t.
    """
    n = len(y)
    gamma_h = change[0] / 2
    linear = field(jacobian, y, theta, drive)
    matrix = (linear[:, :n].nan_to_num(0, 0, 0) * -gamma_h).permute(2, 0, 1)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    inverse = torch.linalg.inv_ex(matrix).inverse.permute(1, 2, 0).contiguous()

    def solve(right: Tensor) -> Tensor:
        return (inverse * right).sum(1)

    at_start = linear[:, n] * gamma_h
    just_after = field(rate, y, theta, drive.add(change, alpha=_DIFFERENCE)) * gamma_h
    time_term = (just_after - at_start) / _DIFFERENCE  # γh² ∂f/∂t
    k1 = solve(at_start.add(time_term, alpha=0.5))
    k2 = solve(at_start.add(time_term, alpha=1.5).add_(k1, alpha=2))

    end = drive + change
    y = y.add(k1, alpha=2)
    earlier = (k1 - k2) / 2
    k3 = solve(torch.addcmul(earlier, field(rate, y, theta, end), gamma_h))
    y = y + k3
    earlier = earlier.sub(k3, alpha=4 / 3)
    k4 = solve(torch.addcmul(earlier, field(rate, y, theta, end), gamma_h))
    return y + k4, k4


def _jumps_zero(
    field: AnyField, y: Tensor, after: Tensor, theta: Tensor, drive: Tensor, negligible: Tensor
) -> Tensor:
    """Which members crossed zero in a state that the model itself keeps on one side.

    A substrate that falls steadily to exhaustion shows no error until it is far past zero.
    """
    crossed = (y * after < 0) & (after.abs() > negligible)
    if not crossed.any():
        return crossed[0]
    at_zero = field(rate, after.masked_fill(crossed, 0), theta, drive)
    return (crossed & (at_zero * y >= 0)).any(0)


class _Marching(NamedTuple):
    """How far each member that is still being followed has come. Members are the last dimension."""

    member: Tensor  # its index in the batch
    segment: Tensor  # its current one, among all of the batch
    position: Tensor  # the fraction of that segment that is done
    y: Tensor
    peak: Tensor  # the largest |y| so far
    length: Tensor  # of the next step
    longest: Tensor  # that a step may be
    unscaled: Tensor  # 1 for a state that starts at zero, and so has no scale of its own
    running: Tensor  # False once it has reached its last edge
    reviewed_segment: Tensor  # where it stood at the last review
    reviewed_position: Tensor


def _at_start(batch: MeshBatch, members: Tensor) -> _Marching:
    y = batch.initial[:, 0, members]
    horizon = batch.change[0].view(batch.size, -1).sum(1)[members] + torch.finfo(y.dtype).tiny
    return _Marching(
        member=members,
        segment=members * batch.segments,
        position=torch.zeros_like(horizon),
        y=y,
        peak=y.abs(),
        length=horizon * _FIRST_STEP,
        longest=horizon * _LONGEST_STEP,
        unscaled=(y == 0).to(y.dtype),
        running=torch.ones_like(members, dtype=torch.bool),
        reviewed_segment=members * batch.segments,
        reviewed_position=torch.zeros_like(horizon),
    )


def _advance(
    field: AnyField, batch: MeshBatch, state: _Marching, tolerance: float
) -> tuple[_Marching, Tensor]:
    """Try one step for every member. Returns the new state, and whose step was accepted."""
    theta = gather_last(batch.theta, state.member)
    segment_change = gather_last(batch.change, state.segment)
    rest = 1 - state.position
    width = state.length / segment_change[0]
    reaches_edge = width * _STRETCH >= rest
    width = torch.where(reaches_edge, rest, width)
    drive = torch.addcmul(gather_last(batch.drive, state.segment), segment_change, state.position)
    change = segment_change * width
    h = change[0]
    after, error = _rodas3_step(field, state.y, theta, drive, change)

    ratio, peak = _error_ratio(state, after, error, h, tolerance)
    negligible = _NEGLIGIBLE * tolerance * state.peak
    jumps = _jumps_zero(field, state.y, after, theta, drive + change, negligible)
    ratio = torch.maximum(ratio, _JUMP_ERROR * jumps)
    accepted = (ratio <= 1) & state.running

    at_edge = reaches_edge & accepted
    in_last_segment = state.segment == (state.member + 1) * batch.segments - 1
    running = state.running & ~(at_edge & in_last_segment)
    length = h * (_SAFETY * ratio ** (-1 / _ORDER)).clamp_(_MOST_SHRINKING, _MOST_GROWTH)
    # A step cut short by an edge says little about the next one.
    length = torch.maximum(length, state.length * at_edge)
    state = state._replace(
        segment=state.segment + (at_edge & running),
        position=torch.addcmul(state.position, width, accepted).masked_fill_(at_edge, 0),
        y=torch.where(accepted, after, state.y),
        peak=torch.where(accepted, peak, state.peak),
        length=length.minimum(state.longest).add_(torch.finfo(h.dtype).tiny),
        running=running,
    )
    return state, accepted


def _error_ratio(
    state: _Marching, after: Tensor, error: Tensor, h: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Each member's largest error over the allowed one, and the states' peaks with this step."""
    info = torch.finfo(after.dtype)
    size = torch.maximum(state.y.abs(), after.abs())
    peak = torch.maximum(size, state.peak)
    scale = size.add_(state.peak, alpha=_FLOOR)
    # A state that starts at zero borrows a scale from the member's largest.
    scale.addcmul_(state.unscaled, peak.amax(0), value=_NEGLIGIBLE * tolerance)
    # A state that leaves zero like a power of t has the same relative error on every scale.
    extrapolated = peak * (state.peak == 0) * state.longest / h
    scale.add_(extrapolated.nan_to_num_(0), alpha=_ONSET)
    return (error.abs_() / scale.add_(info.tiny)).amax(0).nan_to_num_(info.max) / tolerance, peak


def _step_underflows(batch: MeshBatch, state: _Marching) -> Tensor:
    """Whether a member's next step would be lost in the rounding of its position."""
    eps = torch.finfo(state.y.dtype).eps
    return state.length <= batch.change[0, state.segment] * eps * (state.position + eps**2)


def _crawls(state: _Marching) -> Tensor:
    """Whether a member has all but stopped since its review, as it does where a model chatters."""
    in_same_segment = state.segment == state.reviewed_segment
    return in_same_segment & (state.position < _LEAST_ADVANCE * state.reviewed_position)


def march(
    field: AnyField, batch: MeshBatch, members: Tensor, tolerance: float
) -> tuple[Path, Tensor]:
    """Step the members, given by index, from their first edge to their last.

    Returns the piecewise-linear paths of those that got there, with an interval for each step, and
    the time at which each member of the batch got stuck, (B,), or NaN if it did not.
    """
    state = _at_start(batch, members)
    steps = []
    stuck_times = state.y.new_full((batch.size,), torch.nan)
    review_period = _STEPS_BETWEEN_CHECKS * round(_CHECKS_PER_REVIEW * tolerance ** (-1 / _ORDER))
    while True:
        poll()
        for _ in range(_STEPS_BETWEEN_CHECKS):
            before = state
            state, accepted = _advance(field, batch, before, tolerance)
            steps.append((accepted, before.segment, before.position, before.y, state.y))
        stuck = _step_underflows(batch, state) | (len(steps) >= _MOST_STEPS)
        if len(steps) % review_period == 0:
            stuck |= _crawls(state)
            state = state._replace(reviewed_segment=state.segment, reviewed_position=state.position)
        stuck &= state.running
        if stuck.any():
            begin, duration = batch.drive[0, state.segment], batch.change[0, state.segment]
            stuck_times[state.member[stuck]] = (begin + duration * state.position)[stuck]
        going_on = (state.running & ~stuck).nonzero().squeeze(1)
        if not len(going_on):
            break
        if len(going_on) < len(state.member):
            state = _Marching(*(gather_last(x, going_on) for x in state))

    accepted, segment, start, *ends = (torch.cat(x, -1) for x in zip(*steps, strict=True))
    attempts = Path(segment, start, torch.stack(ends, 1), (0.0, 1.0), batch.segments, batch.size)
    kept = (accepted & attempts.per_interval(stuck_times.isnan())).nonzero().squeeze(1)
    # A stable sort by segment brings each member's steps together, in their order.
    return attempts.take(kept[segment[kept].argsort(stable=True)]), stuck_times
