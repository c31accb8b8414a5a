"""Levenberg and Marquardt's method within bounds, from a batch of starts at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import poll

Linearization = Callable[[Tensor], Tensor]
"""From θ, (B, p), to [J | r], (B, N, p + 1): a step δ leaves about the residuals r − J δ."""

_MOST_ITERATIONS = 1000  # a curved valley, such as that of NIST's MGH10, takes hundreds
_OFFSET = 1e-9  # at a minimum, the share of the residuals' length that a full step would remove
_ROUNDING = 1e-14  # of a sum of squares: a step that fails to gain even this much ends the descent
_RANK = 1e-8  # singular values below this, with columns of unit length, are integration error
_LEAST_DAMPING, _FASTEST_FALL = 1e-30, 0.2
_FAR_DAMPING, _NEAR_DAMPING = 1e-2, 1e-8
_LARGEST_EXPONENT = 3  # of a step in ln θ: a parameter that moves further is near zero by chance
_MEMORY = 0.7  # of a column's earlier length, which holds back a parameter that has lost its effect

# Every so many iterations, a start is given up if so many more such periods would leave it behind.
_PERIOD, _PERIODS_LEFT = 8, 10


class Bounds(NamedTuple):
    lower: Tensor
    upper: Tensor

    def blocked(self, theta: Tensor, system: Tensor) -> Tensor:
        """The parameters that a bound keeps from going downhill."""
        downhill = (system[..., :-1] * system[..., -1:]).sum(-2)
        return ((theta <= self.lower) & (downhill <= 0)) | ((theta >= self.upper) & (downhill >= 0))


def reduced(system: Tensor) -> Tensor:
    """A triangle with the same sums of squares for every step; infinite where not finite."""
    failed = ~system.square().sum((1, 2)).isfinite()[:, None, None]
    padded = torch.constant_pad_nd(system.masked_fill(failed, 0), (0, 0, 0, system.shape[2]))
    return torch.linalg.qr(padded, mode="r").R.masked_fill(failed, math.inf)


def squares(system: Tensor) -> Tensor:
    return system[..., -1].square().sum(-1)


def offset(theta: Tensor, system: Tensor, bounds: Bounds) -> Tensor:
    """The length of the Gauss-Newton step, in standard errors: (B,)."""
    jacobian = system[..., :-1] * ~bounds.blocked(theta, system)[:, None]
    left, singular, _ = torch.linalg.svd(_scaled(jacobian, jacobian.norm(dim=1)), False)
    return ((left * system[..., -1:]).sum(1) * (singular > _RANK)).norm(dim=1)


def gauss_newton(theta: Tensor, system: Tensor, bounds: Bounds) -> Tensor:
    """The full step, (B, p), but for the directions that the readings do not see."""
    damping, lengths = torch.full_like(theta[:, 0], _RANK**1.5), system[..., :-1].norm(dim=1)
    return _step(system, bounds.blocked(theta, system), lengths, damping)


def descend(
    linearize: Linearization, starts: Tensor, bounds: Bounds, near: bool = False
) -> tuple[Tensor, Tensor]:
    """The θ reached from each start, and its sum of squares, which is infinite if it has none.

    The first start is the user's, and is followed to its end however far behind it falls.
    Unless the starts are `near` a minimum, the first steps are also kept in proportion to θ: a
    parameter with little effect would otherwise be thrown to where it has none.
    """
    theta, system = starts.clone(), linearize(starts)
    cost = squares(system)
    damping = torch.full_like(cost, _NEAR_DAMPING if near else _FAR_DAMPING)
    growth, lengths, earlier = torch.full_like(cost, 2), torch.zeros_like(theta), cost.clone()
    moving = cost.isfinite().nonzero()[:, 0]
    for iteration in range(1, _MOST_ITERATIONS + 1):
        at, own, before = theta[moving], system[moving], cost[moving]
        unfinished = offset(at, own, bounds) > _OFFSET * before.sqrt()
        moving, at, own, before = (each[unfinished] for each in (moving, at, own, before))
        if not len(moving):
            break
        poll()
        scale = lengths[moving] = own[..., :-1].norm(dim=1).maximum(_MEMORY * lengths[moving])
        if not near:
            size = at.abs().maximum(starts[moving].abs())
            scale = scale.maximum((before.sqrt()[:, None] / size).nan_to_num(0, 0))
        step = _step(own, bounds.blocked(at, own), scale, damping[moving])
        trial, reached = _better_path(linearize, at, step, bounds)
        change = (own[..., :-1] @ ((at + step).clamp(*bounds) - at)[..., None])[..., 0]
        promised = (change * (2 * own[..., -1] - change)).sum(1)
        gained = before - squares(reached)
        better = gained > 0
        won = moving[better]
        theta[won], system[won], cost[won] = (
            trial[better],
            reached[better],
            squares(reached)[better],
        )
        # Nielsen's rule: smooth in the gain after a success, and ever faster after failures.
        fall = (1 - (2 * gained / promised.abs() - 1) ** 3).clamp_min(_FASTEST_FALL)
        damping[moving] *= torch.where(better, fall, growth[moving])
        damping.clamp_min_(_LEAST_DAMPING)
        growth[moving] = torch.where(better, 2, 2 * growth[moving])
        moving = moving[better | (promised.abs() > _ROUNDING * before)]
        if iteration % _PERIOD == 0:
            hope = cost - _PERIODS_LEFT * (earlier - cost)
            hopeful = (hope[moving] <= cost.min()) | (moving == 0)
            moving, earlier = moving[hopeful], cost.clone()
    return theta, cost


def _better_path(
    linearize: Linearization, theta: Tensor, step: Tensor, bounds: Bounds
) -> tuple[Tensor, Tensor]:
    """The step taken in θ or in ln θ, whichever ends lower, and the system there. A valley that
    curves in one, as that of a factor and its exponent does, is often straight in the other."""
    logarithmic = theta * (step / theta).exp()
    near = (step / theta).abs() < _LARGEST_EXPONENT
    trials = torch.cat([theta + step, logarithmic.where(near, theta + step)]).clamp(*bounds)
    systems = linearize(trials)
    lower = squares(systems).view(2, -1).argmin(0) * len(theta)
    chosen = lower + torch.arange(len(theta), device=theta.device)
    return trials[chosen], systems[chosen]


def _step(system: Tensor, blocked: Tensor, scale: Tensor, damping: Tensor) -> Tensor:
    """The δ that minimises ‖r − J δ‖² + damping ‖scale δ‖², and is zero where blocked."""
    jacobian = _scaled(system[..., :-1] * ~blocked[:, None], scale)
    left, singular, right = torch.linalg.svd(jacobian, full_matrices=False)
    along = (left * system[..., -1:]).sum(1) * singular / (singular.square() + damping[:, None])
    return _scaled(along[:, None] @ right, scale)[:, 0] * ~blocked


def _scaled(matrices: Tensor, scale: Tensor) -> Tensor:
    return matrices / scale.where(scale > 0, math.inf)[:, None]
