"""The worst case of an f that is affine in y, from one gradient.

On a convex set it is the point that lies farthest along the gradient, which most charts know in
closed form. Nothing is taken on trust: the gradient there must be the same again, and that is the
condition for a maximum. Values must also change as the gradient predicts, since it shows no jump.
An f may be affine for each discrete choice, with a gradient of its own.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmmx._sets import Chart

from .ascent import ValueAndGradient
from .cases import SAME, Cases

_ROUNDING_ULPS = 100  # of a gradient's largest entry: what another place in the batch may change
_MAX_CHOICES = 2**62  # their numbers have to fit in an integer tensor


def may_be_affine(chart: Chart, u: Tensor, value: Tensor, gradient: Tensor) -> bool:
    """Whether one plane fits the values and gradients at all points u that make the same choice."""
    if chart.choices == 1:
        equal = _are_equal(chart, gradient, gradient[:1])
        return equal and _is_predicted(chart, value, gradient, u - u[:1], value[:1])
    if chart.choices > _MAX_CHOICES:
        return False
    choice, order = chart.choice_of(u).sort()
    pairs = (choice.diff() == 0).nonzero()[:, 0]
    a, b = order[pairs], order[pairs + 1]
    equal = _are_equal(chart, gradient[a], gradient[b])
    return equal and _is_predicted(chart, value[a], gradient[a], u[a] - u[b], value[b])


def affine_peaks(
    evaluate: ValueAndGradient, chart: Chart, cases: Cases, gradient: Tensor
) -> Cases | None:
    """What `climb` would reach, in one call of f. None if f or the set turns out not to suit."""
    u = chart.support(cases.u, gradient) if len(cases) else None
    if u is None:
        return None
    value, gradient_there = evaluate(u)
    equal = _are_equal(chart, gradient_there, gradient)
    if not (equal and _is_predicted(chart, value, gradient, u - cases.u, cases.value)):
        return None
    return replace(
        cases,
        u=u,
        value=value,
        peak=torch.ones_like(cases.peak),
        position_error=torch.full_like(value, SAME),
        value_error=torch.zeros_like(value),
    )


def prediction_error(chart: Chart, value: Tensor, gradient: Tensor) -> Tensor:
    """For each row, how far rounding may take an affine f from its tangent plane.

    Terms far larger than the value may cancel in f, so only half the digits of a change count.
    """
    eps = torch.finfo(chart.place.dtype).eps
    return _ROUNDING_ULPS * eps * value.abs() + eps**0.5 * gradient.abs().sum(1)


def _is_predicted(
    chart: Chart, value: Tensor, gradient: Tensor, step: Tensor, before: Tensor
) -> bool:
    """Whether each `step` has led from the value `before` to `value`, as `gradient` predicts."""
    if not len(value):
        return True
    miss = (value - before - vecdot(gradient, step)).abs_().max()
    return bool(miss - prediction_error(chart, value, gradient).max() <= 0)  # false for inf too


def _are_equal(chart: Chart, a: Tensor, b: Tensor) -> bool:
    """Whether all the rows agree to rounding. Those that are not finite do not."""
    rounding = _ROUNDING_ULPS * torch.finfo(chart.place.dtype).eps
    return bool(((a - b).abs_() / rounding - b.abs().amax(1, keepdim=True) <= 0).all())
