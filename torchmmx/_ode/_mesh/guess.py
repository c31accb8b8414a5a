"""A rough sequential solution, for members that have no usable warm start.

Every member takes steps of its own length with the Rosenbrock method RODAS3 (Sandu et al. 1997),
which is L-stable and needs no iteration. It supplies only Newton's first guess and first mesh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Field, jacobian, rate
from ..interrupts import poll
from .batch import Batch
from .linalg import pick
from .path import Path

_MOST_STEPS = 20_000
_STEPS_BETWEEN_CHECKS = 4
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
    drift = (field(rate, y, theta, drive.add(change, alpha=1 / 64)) * half - slope) * 64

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


class _Front(NamedTuple):
    """How far each member that is still being followed has come."""

    member: Tensor
    segment: Tensor
    start: Tensor  # fraction of the segment
    y: Tensor
    peak: Tensor  # the largest |y| so far
    length: Tensor  # of the next step
    longest: Tensor
    borrows: Tensor  # 1 for a state that starts at zero, and so has no scale of its own
    running: Tensor
    marked_segment: Tensor
    marked_start: Tensor


def _first_front(batch: Batch, members: Tensor) -> _Front:
    y = batch.initial[:, 0, members]
    horizon = batch.change[0].view(batch.size, -1).sum(1)[members] + torch.finfo(y.dtype).tiny
    return _Front(
        members,
        members * batch.segments,
        torch.zeros_like(horizon),
        y,
        y.abs(),
        horizon * 1e-3,
        horizon / 8,
        (y == 0).to(y.dtype),
        torch.ones_like(members, dtype=torch.bool),
        members * batch.segments,
        torch.zeros_like(horizon),
    )


def _advance(field: Field, batch: Batch, front: _Front, tolerance: float) -> tuple[_Front, Tensor]:
    """Try one step for every member. Returns the new front, and whose step was accepted."""
    member, segment, start, y, peak, length, longest, borrows, running, *_ = front
    info, theta = torch.finfo(y.dtype), pick(batch.theta, member)
    change, left = pick(batch.change, segment), 1 - start
    width = length / change[0]
    closes = width * 1.1 >= left
    width = torch.where(closes, left, width)
    drive = torch.addcmul(pick(batch.drive, segment), change, start)
    change = change * width
    after, error = _step(field, y, theta, drive, change)

    size = torch.maximum(y.abs(), after.abs())
    largest = torch.maximum(size, peak)
    scale = size.add_(peak, alpha=1e-3).addcmul_(borrows, largest.amax(0), value=1e-2 * tolerance)
    # A state that leaves zero like a power of t has the same relative error on every scale.
    scale.add_((largest * (peak == 0) * longest / change[0]).nan_to_num_(0), alpha=_ONSET)
    ratio = (error.abs_() / scale.add_(info.tiny)).amax(0).nan_to_num_(info.max) / tolerance
    jumps = _jumps_zero(field, y, after, theta, drive + change, 1e-2 * tolerance * peak)
    ratio = torch.maximum(ratio, 4 * jumps)
    accepted = (ratio <= 1) & running

    closes &= accepted
    proposed = change[0] * (0.85 * ratio ** (-1 / 3)).clamp_(0.1, 5)
    running = running & ~(closes & (segment == (member + 1) * batch.segments - 1))
    return front._replace(
        segment=segment + (closes & running),
        start=torch.addcmul(start, width, accepted).masked_fill_(closes, 0),
        y=torch.where(accepted, after, y),
        peak=torch.where(accepted, largest, peak),
        # A step cut short by an edge says little about the next one.
        length=torch.maximum(proposed, length * closes).minimum(longest).add_(info.tiny),
        running=running,
    ), accepted


def _underflows(batch: Batch, front: _Front) -> Tensor:
    eps = torch.finfo(front.y.dtype).eps
    return front.length <= batch.change[0, front.segment] * eps * (front.start + eps**2)


def _crawls(front: _Front) -> Tensor:
    """Whether a member has all but stopped since its mark, as it does where a model chatters."""
    return (front.segment == front.marked_segment) & (front.start < 1.01 * front.marked_start)


def march(field: Field, batch: Batch, members: Tensor, tolerance: float) -> tuple[Path, Tensor]:
    """Paths of the members, given by index, and for the batch the time where each stuck, or NaN."""
    front, steps = _first_front(batch, members), []
    stuck_at = front.y.new_full((batch.size,), torch.nan)
    # About three times the steps that one sharp front takes at this tolerance.
    patience = _STEPS_BETWEEN_CHECKS * round(25 * tolerance ** (-1 / 3))
    while True:
        poll()
        for _ in range(_STEPS_BETWEEN_CHECKS):
            before, (front, accepted) = front, _advance(field, batch, front, tolerance)
            steps.append((accepted, before.segment, before.start, before.y, front.y))
        stuck = _underflows(batch, front) | (len(steps) >= _MOST_STEPS)
        if len(steps) % patience == 0:
            stuck |= _crawls(front)
            front = front._replace(marked_segment=front.segment, marked_start=front.start)
        stuck &= front.running
        if stuck.any():
            drive, change = batch.drive[0, front.segment], batch.change[0, front.segment]
            stuck_at[front.member[stuck]] = (drive + change * front.start)[stuck]
        index = (front.running & ~stuck).nonzero().squeeze(1)
        if not len(index):
            break
        if len(index) < len(stuck):
            front = _Front(*(pick(x, index) for x in front))
    accepted, segment, start, *ends = (torch.cat(x, -1) for x in zip(*steps, strict=True))
    path = Path(segment, start, torch.stack(ends, 1), (0.0, 1.0), batch.segments, batch.size)
    kept = (accepted & path.spread(stuck_at.isnan())).nonzero().squeeze(1)
    return path.take(kept[segment[kept].argsort(stable=True)]), stuck_at
