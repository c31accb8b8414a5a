"""The worst case of an f that is affine in y, from one gradient.

On a convex set it is the point that lies farthest along the gradient, which most charts know in
closed form. Nothing is taken on trust: the gradient there must be the same again, and that is the
condition for a maximum. An f may be affine for each discrete choice, with a gradient of its own.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmx._sets import Chart

from .ascent import ValueAndGradient
from .cases import SAME, Cases

_ROUNDING_ULPS = 100  # of a gradient's largest entry: what another place in the batch may change
_MAX_CHOICES = 2**62  # their numbers have to fit in an integer tensor


def may_be_affine(chart: Chart, u: Tensor, gradient: Tensor) -> bool:
    """Whether the gradients (B, m) are equal at all the points u that make the same choice."""
    if chart.choices == 1:
        return _are_equal(chart, gradient, gradient[:1])
    if chart.choices > _MAX_CHOICES:
        return False
    choice, order = chart.choice_of(u).sort()
    pairs = (choice.diff() == 0).nonzero()[:, 0]
    return _are_equal(chart, gradient[order[pairs]], gradient[order[pairs + 1]])


def affine_peaks(
    evaluate: ValueAndGradient, chart: Chart, cases: Cases, gradient: Tensor, noise: float
) -> Cases | None:
    """What `climb` would reach, in one call of f. None if f or the set turns out not to suit."""
    u = chart.support(cases.u, gradient) if len(cases) else None
    if u is None:
        return None
    value, gradient_there = evaluate(u)
    if not (_are_equal(chart, gradient_there, gradient) and (value >= cases.value - noise).all()):
        return None
    return replace(
        cases,
        u=u,
        value=value,
        peak=torch.ones_like(cases.peak),
        position_error=torch.full_like(value, SAME),
        value_error=torch.zeros_like(value),
    )


def _are_equal(chart: Chart, a: Tensor, b: Tensor) -> bool:
    """Whether all the rows agree to rounding. Those that are not finite do not."""
    rounding = _ROUNDING_ULPS * torch.finfo(chart.place.dtype).eps
    return bool(((a - b).abs_() / rounding - b.abs().amax(1, keepdim=True) <= 0).all())
