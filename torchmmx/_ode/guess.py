"""A rough sequential solution, for members that have no usable warm start.

Every member takes steps of its own length with the Rosenbrock method RODAS3 (Sandu et al. 1997),
which is L-stable and needs no iteration. It supplies only Newton's first guess and first mesh.
"""

import torch
from torch import Tensor

from .batch import Batch
from .field import Field
from .path import Path
from .rates import jacobian, rate

_MOST_STEPS = 20_000
_STEPS_BETWEEN_CHECKS = 4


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
    at_zero = field(rate, after.masked_fill(crossed, 0), theta, drive)
    return (crossed & (at_zero * y >= 0)).any(0)


def march(field: Field, batch: Batch, members: Tensor, tolerance: float) -> tuple[Path, Tensor]:
    """Paths of the members, given by index, and for the batch the time where each stuck, or NaN."""
    theta, y = batch.theta[:, members], batch.initial[:, 0, members]
    segment, last = members * batch.segments, (members + 1) * batch.segments - 1
    horizon = batch.change[0].view(batch.size, -1).sum(1)[members]
    info = torch.finfo(y.dtype)
    # A state that starts at zero has no scale of its own yet, and borrows one from the largest.
    borrowed, peak = (y == 0).to(y.dtype) * (1e-2 * tolerance), y.abs()
    start, length, longest = torch.zeros_like(horizon), horizon * 1e-3 + info.tiny, horizon / 8
    running, stuck = (
        torch.ones_like(last, dtype=torch.bool),
        torch.zeros_like(last, dtype=torch.bool),
    )
    history = []
    for count in range(1, _MOST_STEPS + 1):
        change, left = batch.change[:, segment], 1 - start
        width = length / change[0]
        closes = width * 1.1 >= left
        width = torch.where(closes, left, width)
        drive = torch.addcmul(batch.drive[:, segment], change, start)
        change = change * width
        after, error = _step(field, y, theta, drive, change)

        size = torch.maximum(y.abs(), after.abs())
        scale = size.add(peak, alpha=1e-3).addcmul_(borrowed, torch.maximum(size, peak).amax(0))
        ratio = (error.abs_() / scale.add_(info.tiny)).amax(0).nan_to_num_(info.max) / tolerance
        ratio = torch.maximum(
            ratio, 4 * _jumps_zero(field, y, after, theta, drive + change, 1e-2 * tolerance * peak)
        )
        accepted = (ratio <= 1) & running
        history.append((accepted, segment, start, y, after))

        closes &= accepted
        proposed = change[0] * (0.85 * ratio ** (-1 / 3)).clamp_(0.1, 5)
        # A step cut short by an edge says little about the next one.
        length = torch.maximum(proposed, length * closes).minimum(longest).add_(info.tiny)
        y = torch.where(accepted, after, y)
        peak = torch.maximum(peak, y.abs())
        start = torch.where(accepted, start + width, start).masked_fill_(closes, 0)
        running = running & ~(closes & (segment == last))
        segment = segment + (closes & running)
        if count % _STEPS_BETWEEN_CHECKS == 0:
            stuck |= running & ~accepted & (width < 8 * info.eps * start + info.eps**2)
            stuck |= running & (width < info.eps * start) & (start > 0) & (left > 16 * info.eps)
            running = running & ~stuck
            if not running.any():
                break
    stuck |= running
    times = torch.addcmul(batch.drive[0, segment], batch.change[0, segment], start)
    stuck_at = times.new_full((batch.size,), torch.nan)
    stuck_at[members] = times.masked_fill_(~stuck, torch.nan)
    return _collect(history, ~stuck, batch), stuck_at


def _collect(history: list, finished: Tensor, batch: Batch) -> Path:
    accepted, segment, start, before, after = (
        torch.stack(column, -1).flatten(-2) for column in zip(*history, strict=True)
    )
    kept = (accepted.view(len(finished), -1) & finished[:, None]).flatten().nonzero().squeeze(1)
    values = torch.stack([before[:, kept], after[:, kept]], 1)
    return Path(segment[kept], start[kept], values, (0.0, 1.0), batch.segments, batch.size)
