"""The gradient of the sensitivities by differences, for members whose engine cannot give it.

An engine differentiates its steps, which keep their places. That is wrong where a kink that was not
located moves across them, however it is written, and on a mesh also where a sharp front does. It is
inaccurate where the large terms of close kinks cancel. Each engine sees this in its backward pass,
and makes the member's gradient in θ NaN.

The gradient of the states is right there. So for such a member, column j of S is replaced by

    (y(θ + hⱼ eⱼ) − y(θ − hⱼ eⱼ)) / 2hⱼ,

whose gradient needs only that of the states, in 2p accurate solutions. The differences must
match the S of those solutions. If they do for no choice of h, the gradient stays NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ._model import Model
from .accuracy import Accuracy

_STEP = 1e-4  # relative; the error of the differences is about its square
_SHORT_STEP = 1e-6  # for a solution that changes very fast with θ
# A parameter near zero says nothing of its scale. That is then taken as the change in it that would
# move a state by this share of its peak, up to 1.
_LEAST_EFFECT = 1e-2
_TOLERANCE = 1e-11  # of the solutions, whose error the differences divide by the step
_AGREEMENT = 1e-4  # relative, between the differences and S, in what they add to the loss
_NOISE = 1e-3  # of the change of S over the shortest step; more would show in the gradient
_MOST_SOLUTIONS = 256  # at a time, which bounds the memory, unless a single member needs more


class Inputs(NamedTuple):
    """The arguments of `Engine.at_edges`."""

    theta: Tensor
    initial: Tensor
    edges: Tensor
    u_start: Tensor
    u_end: Tensor


Integrate = Callable[[Accuracy, Inputs], Tensor]
"""Gives z at every edge, (B, S + 1, n, columns)."""


def with_speed(model: Model) -> Model:
    """The model with one more parameter, which scales its rates, time and controls. It is set to 1.

    The gradient of the states is accurate only if steps are very short at each kink. Error control
    makes them so where the rate of a sensitivity jumps. The rate of the sensitivity to this
    parameter jumps at every kink, even one that θ does not move.
    """

    def faster(t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        speed = theta[:, -1:]
        return speed * model(speed[:, 0] * t, y, speed * u + (speed - 1), theta[:, :-1])

    return faster


def with_fallback(
    integrate: Integrate, reference: Integrate, accuracy: Accuracy, inputs: Inputs
) -> Tensor:
    """What `integrate` gives. Its NaN gradients are replaced, by differences of `reference`.

    That must integrate the model `with_speed`.
    """
    has_sensitivities = inputs.initial.shape[2] > 1
    if not (has_sensitivities and torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return integrate(accuracy, inputs)
    fallback = _Fallback(reference, accuracy._replace(tolerance=_TOLERANCE))
    solution = integrate(accuracy, Inputs(*_ReplaceGradients.apply(fallback, *inputs)))
    fallback.solution = solution.detach()
    solution.register_hook(fallback.keep_weights)
    return solution


@dataclass
class _Fallback:
    """What the differences need of one call, and of the backward pass through it."""

    integrate: Integrate
    accuracy: Accuracy
    solution: Tensor | None = None
    weights: Tensor | None = None  # the loss's gradient in the solution

    def keep_weights(self, weights: Tensor) -> None:
        self.weights = weights

    def replace(self, inputs: Inputs, gradients: Inputs) -> Inputs:
        """The gradients, with those that are not finite taken again, if their weights are."""
        assert self.solution is not None and self.weights is not None
        gradients = Inputs(*(x.clone() for x in gradients))
        has_weights = self.weights.isfinite().flatten(1).all(1)
        size = max(1, _MOST_SOLUTIONS // (2 * inputs.theta.shape[1]))
        choices = _steps(inputs.theta, self.solution)
        for steps in choices:
            lost = has_weights & ~gradients.theta.isfinite().all(1)
            if not lost.any():
                break
            for rows in lost.nonzero()[:, 0].split(size):
                part = Inputs(*(x[rows] for x in inputs))
                found = self._by_differences(part, steps[rows], self.weights[rows])
                if steps is choices[-1]:  # the shortest, which magnifies the error of S most
                    noisy = ~self._is_steady(part, steps[rows], self.weights[rows])
                    for replacement in found:
                        replacement[noisy] = torch.nan
                for gradient, replacement in zip(gradients, found, strict=True):
                    gradient[rows] = replacement
        return gradients

    @torch.enable_grad()
    def _by_differences(self, inputs: Inputs, steps: Tensor, weights: Tensor) -> list[Tensor]:
        """The gradients of ⟨weights, z⟩ for the steps h, (B, p); NaN where the check fails."""
        count, p = steps.shape
        leaves = [x.detach().double().requires_grad_() for x in inputs]
        shifts = torch.diag_embed(steps.double())
        solutions = self._shifted(Inputs(*leaves), torch.cat([shifts, -shifts], dim=1))

        # Both are (B, S + 1, n, p).
        ahead, behind = solutions[..., 0].unflatten(0, (count, 2, p)).permute(1, 0, 3, 4, 2)
        states = (ahead + behind).mean(3, keepdim=True) / 2
        z = torch.cat([states, (ahead - behind) / (2 * steps[:, None, None])], dim=3)
        gradients = torch.autograd.grad((weights * z).sum(), leaves)

        integrated = solutions.detach().unflatten(0, (count, 2 * p)).mean(1)
        error, size = ((weights * x).abs().sum((1, 2, 3)) for x in (z - integrated, integrated))
        agrees = error <= _AGREEMENT * size
        for gradient in gradients:
            gradient[~agrees] = torch.nan
        return [gradient.to(weights) for gradient in gradients]

    def _is_steady(self, inputs: Inputs, steps: Tensor, weights: Tensor) -> Tensor:
        """(B,): whether z is linear over each step, and so not noisy, on at least one side of θ.

        The other side may have a true kink, where one of the model passes a sample.
        """
        count, p = steps.shape
        shifts = torch.diag_embed(steps.double())
        shifts = torch.cat([k * shifts for k in (1, -1, 0.5, -0.5)], dim=1)
        shifts = torch.constant_pad_nd(shifts, (0, 0, 1, 0))
        z = self._shifted(Inputs(*(x.double() for x in inputs)), shifts).unflatten(0, (count, -1))
        z = (weights[:, None] * z).flatten(2)
        whole, half = (z[:, 1:] - z[:, :1]).unflatten(1, (2, 2, p)).unbind(1)  # (B, side, p, ·)
        noise = (whole - 2 * half).abs().sum(3).amin(1).sum(1)
        change = whole.abs().sum(3).mean(1).sum(1) + _SHORT_STEP * z[:, 0].abs().sum(1)
        return noise <= _NOISE * change

    def _shifted(self, inputs: Inputs, shifts: Tensor) -> Tensor:
        """z for each member's k `shifts` of θ, (B, k, p), as (B k, S + 1, n, 1 + p)."""
        theta, initial, *course = (x.repeat_interleave(shifts.shape[1], dim=0) for x in inputs)
        shifts = shifts.flatten(0, 1)
        y0 = initial[..., :1] + initial[..., 1:] @ shifts[..., None]
        initial = torch.cat([y0, initial[..., 1:].detach(), torch.zeros_like(y0)], dim=2)
        theta = torch.constant_pad_nd(theta + shifts, (0, 1), 1.0)
        return self.integrate(self.accuracy, Inputs(theta, initial, *course))[..., :-1]


def _steps(theta: Tensor, solution: Tensor) -> list[Tensor]:
    """The choices of h, each (B, p), in the order in which they are tried."""
    peaks = solution.abs().amax(1)
    effect = (peaks[..., 1:] / peaks[..., :1]).nan_to_num(0, 0, 0).amax(1)  # of a unit of θ
    by_effect = (_LEAST_EFFECT / effect).clamp_max(1)
    size = torch.where(theta != 0, theta.abs(), by_effect)
    return [_STEP * size, _STEP * size.maximum(by_effect), _SHORT_STEP * size]


class _ReplaceGradients(torch.autograd.Function):
    """Passes the inputs on as they are, and their gradients back through a `_Fallback`."""

    @staticmethod
    def forward(ctx: Any, fallback: _Fallback, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.fallback = fallback
        ctx.inputs = Inputs(*inputs)
        return tuple(map(Tensor.detach, inputs))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if math.isfinite(gradients[0].sum()):
            return None, *gradients
        return None, *ctx.fallback.replace(ctx.inputs, Inputs(*gradients))
