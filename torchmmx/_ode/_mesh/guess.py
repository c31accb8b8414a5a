"""A rough sequential solution, for members that have no usable warm start.

Every member takes steps of its own length with the Rosenbrock method RODAS3 (Sandu et al. 1997),
which is L-stable and needs no iteration. It supplies only Newton's first guess and first mesh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Field, jacobian, rate
from ..interrupts import poll
from .linalg import pick
from .path import Batch, Path

_MOST_STEPS = 20_000
_STEPS_BETWEEN_CHECKS = 4  # each check reads flags on the host
_DIFFERENCE = 1 / 64  # of a step, for ∂f/∂t by a finite difference
_FIRST_STEP, _LONGEST_STEP = 1e-3, 1 / 8  # of the whole experiment
_STRETCH = 1.1  # of a step that would stop just short of an edge
_FLOOR = 1e-3  # of a state's peak, under which its error is no longer relative
_NEGLIGIBLE = 1e-2  # of the tolerance: a state that small counts as zero
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH, _ORDER = 0.85, 0.1, 5, 3  # of the step-length rule
_JUMP_ERROR = 4  # tolerances that a jump across zero counts as, which about halves the step
# A member crawls if it gains under 1% in about three times the steps that one sharp front takes.
_CRAWL, _PATIENCE = 1.01, 25
_ONSET = 1e-2  # a state's first step counts as if it went on for this share of the longest one


def _step(
    field: Field, y: Tensor, theta: Tensor, drive: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """The state after one step across `change`, and an estimate of its error."""
    n, half, end = len(y), change[0] / 2, drive + change
    linear = field(jacobian, y, theta, drive)
    shifted = (linear[:, :n].nan_to_num(0, 0, 0) * -half).permute(2, 0, 1)
    shifted.diagonal(dim1=1, dim2=2).add_(1)
    inverse = torch.linalg.inv_ex(shifted).inverse.permute(1, 2, 0).contiguous()
    slope = linear[:, n] * half
    drift = (
        field(rate, y, theta, drive.add(change, alpha=_DIFFERENCE)) * half - slope
    ) / _DIFFERENCE

    k1 = (inverse * slope.add(drift, alpha=0.5)).sum(1)
    k2 = (inverse * slope.add(drift, alpha=1.5).add_(k1, alpha=2)).sum(1)
    y, carried = y.add(k1, alpha=2), (k1 - k2) / 2
    k3 = (inverse * torch.addcmul(carried, field(rate, y, theta, end), half)).sum(1)
    y, carried = y + k3, carried.sub(k3, alpha=4 / 3)
    k4 = (inverse * torch.addcmul(carried, field(rate, y, theta, end), half)).sum(1)
    return y + k4, k4


def _jumps_zero(
    field: Field, y: Tensor, after: Tensor, theta: Tensor, drive: Tensor, negligible: Tensor
) -> Tensor:
    """Which members crossed zero in a state that the model itself keeps on one side.

    A substrate that falls steadily to exhaustion shows no error until it is far past zero.
    """
    crossed = (y * after < 0) & (after.abs() > negligible)
    if not crossed.any():
        return crossed[0]
    at_zero = field(rate, after.masked_fill(crossed, 0), theta, drive)
    return (crossed & (at_zero * y >= 0)).any(0)


class _Progress(NamedTuple):
    """How far each member that is still being followed has come."""

    member: Tensor
    segment: Tensor
    start: Tensor  # fraction of the segment
    y: Tensor
    peak: Tensor  # the largest |y| so far
    length: Tensor  # of the next step
    longest: Tensor
    unscaled: Tensor  # 1 for a state that starts at zero, and so has no scale of its own
    running: Tensor
    marked_segment: Tensor
    marked_start: Tensor


def _at_start(batch: Batch, members: Tensor) -> _Progress:
    y = batch.initial[:, 0, members]
    horizon = batch.change[0].view(batch.size, -1).sum(1)[members] + torch.finfo(y.dtype).tiny
    return _Progress(
        members,
        members * batch.segments,
        torch.zeros_like(horizon),
        y,
        y.abs(),
        horizon * _FIRST_STEP,
        horizon * _LONGEST_STEP,
        (y == 0).to(y.dtype),
        torch.ones_like(members, dtype=torch.bool),
        members * batch.segments,
        torch.zeros_like(horizon),
    )


def _advance(
    field: Field, batch: Batch, progress: _Progress, tolerance: float
) -> tuple[_Progress, Tensor]:
    """Try one step for every member. Returns the new progress, and whose step was accepted."""
    member, segment, start, y, peak, length, longest, unscaled, running, *_ = progress
    info, theta = torch.finfo(y.dtype), pick(batch.theta, member)
    change, left = pick(batch.change, segment), 1 - start
    width = length / change[0]
    closes = width * _STRETCH >= left
    width = torch.where(closes, left, width)
    drive = torch.addcmul(pick(batch.drive, segment), change, start)
    change = change * width
    after, error = _step(field, y, theta, drive, change)

    size = torch.maximum(y.abs(), after.abs())
    largest = torch.maximum(size, peak)
    negligible = _NEGLIGIBLE * tolerance
    scale = size.add_(peak, alpha=_FLOOR).addcmul_(unscaled, largest.amax(0), value=negligible)
    # A state that leaves zero like a power of t has the same relative error on every scale.
    scale.add_((largest * (peak == 0) * longest / change[0]).nan_to_num_(0), alpha=_ONSET)
    ratio = (error.abs_() / scale.add_(info.tiny)).amax(0).nan_to_num_(info.max) / tolerance
    jumps = _jumps_zero(field, y, after, theta, drive + change, negligible * peak)
    ratio = torch.maximum(ratio, _JUMP_ERROR * jumps)
    accepted = (ratio <= 1) & running

    closes &= accepted
    proposed = change[0] * (_SAFETY * ratio ** (-1 / _ORDER)).clamp_(_MOST_SHRINKING, _MOST_GROWTH)
    running = running & ~(closes & (segment == (member + 1) * batch.segments - 1))
    return progress._replace(
        segment=segment + (closes & running),
        start=torch.addcmul(start, width, accepted).masked_fill_(closes, 0),
        y=torch.where(accepted, after, y),
        peak=torch.where(accepted, largest, peak),
        # A step cut short by an edge says little about the next one.
        length=torch.maximum(proposed, length * closes).minimum(longest).add_(info.tiny),
        running=running,
    ), accepted


def _underflows(batch: Batch, progress: _Progress) -> Tensor:
    eps = torch.finfo(progress.y.dtype).eps
    return progress.length <= batch.change[0, progress.segment] * eps * (progress.start + eps**2)


def _crawls(progress: _Progress) -> Tensor:
    """Whether a member has all but stopped since its mark, as it does where a model chatters."""
    return (progress.segment == progress.marked_segment) & (
        progress.start < _CRAWL * progress.marked_start
    )


def march(field: Field, batch: Batch, members: Tensor, tolerance: float) -> tuple[Path, Tensor]:
    """Paths of the members, given by index, and for the batch the time where each stuck, or NaN."""
    progress, steps = _at_start(batch, members), []
    stuck_at = progress.y.new_full((batch.size,), torch.nan)
    patience = _STEPS_BETWEEN_CHECKS * round(_PATIENCE * tolerance ** (-1 / _ORDER))
    while True:
        poll()
        for _ in range(_STEPS_BETWEEN_CHECKS):
            before, (progress, accepted) = progress, _advance(field, batch, progress, tolerance)
            steps.append((accepted, before.segment, before.start, before.y, progress.y))
        stuck = _underflows(batch, progress) | (len(steps) >= _MOST_STEPS)
        if len(steps) % patience == 0:
            stuck |= _crawls(progress)
            progress = progress._replace(
                marked_segment=progress.segment, marked_start=progress.start
            )
        stuck &= progress.running
        if stuck.any():
            drive, change = batch.drive[0, progress.segment], batch.change[0, progress.segment]
            stuck_at[progress.member[stuck]] = (drive + change * progress.start)[stuck]
        index = (progress.running & ~stuck).nonzero().squeeze(1)
        if not len(index):
            break
        if len(index) < len(stuck):
            progress = _Progress(*(pick(x, index) for x in progress))
    accepted, segment, start, *ends = (torch.cat(x, -1) for x in zip(*steps, strict=True))
    path = Path(segment, start, torch.stack(ends, 1), (0.0, 1.0), batch.segments, batch.size)
    kept = (accepted & path.spread(stuck_at.isnan())).nonzero().squeeze(1)
    return path.take(kept[segment[kept].argsort(stable=True)]), stuck_at
