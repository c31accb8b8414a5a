"""What the Taylor models of f and of Y's cuts say about each box."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .rounding import EPS, TINY
from .taylor import Model, exactly, pairs

_SWEEPS = 2  # over the cuts, to choose their multipliers one at a time
_MOST_CUTS = 4  # with a multiplier on one box
_MARGIN = 1e-12  # of a box's radius, far more than the rounding of where it is trimmed


class Bounds(NamedTuple):
    """Each is (boxes,) or (m, boxes), with positions as t in [-1, 1]."""

    upper: Tensor  # inf if f may be undefined on the box, -inf if the box lies outside Y
    peak: Tensor  # where the polynomial is about highest
    kept: tuple[Tensor, Tensor]  # outside this part, f is below the level
    variation: Tensor  # of the polynomial along each coordinate
    error: Tensor


def bounds_of(results: Model, equalities: int, m: int, level: float) -> Bounds:
    """`results` are f, then cuts that are zero on Y, then cuts that are at most zero there."""
    f, cuts = results.moved(lambda x: x[..., 0, :]), results.moved(lambda x: x[..., 1:, :])
    outside = (cuts.lower > 0).any(0) | (cuts.upper[:equalities] < 0).any(0)
    u = _lagrangian(f, cuts, equalities) if len(cuts.center) and f.m else f
    linear, squares, crossed = _terms(u, m)

    # Each coordinate's own parabola is maximised exactly, and the mixed terms by their size.
    inside = linear.abs() < -2 * squares
    peak = torch.where(inside, linear / (-2 * squares), linear.sign())
    heights = torch.where(inside, linear * peak / 2, linear.abs() + squares)
    rounding = (len(u.slopes) + 8) * EPS * (u.size + u.error) + TINY
    top = u.center + u.error + heights.sum(0) + crossed.sum(0) / 2 + rounding
    upper = top.fmin(f.upper).where(~f.upper.isnan(), math.inf).where(~outside, -math.inf)

    # Where f rises along a coordinate, all of the box but the part near its high face goes.
    rest = top - heights + squares.clamp_min(0) + rounding + EPS * abs(level)
    start = ((level - rest) / linear.abs() - _MARGIN).nan_to_num(-1).clamp(-1, 1)
    kept = start.where(linear > 0, -1), (-start).where(linear < 0, 1)
    return Bounds(upper, peak, kept, linear.abs() + squares.abs() + crossed, u.error)


def _terms(u: Model, m: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each coordinate its linear term, its square's, and the size of its mixed terms."""
    zero = u.center.new_zeros(m, *u.center.shape)
    if len(u.slopes) <= m:
        return u.slopes if u.m else zero, zero, zero
    crossed, sizes = zero.clone(), u.slopes[2 * m :].abs()
    for index in pairs(m):
        crossed.index_add_(0, torch.tensor(index, dtype=torch.long, device=zero.device), sizes)
    return u.slopes[:m], u.slopes[m : 2 * m], crossed


def _lagrangian(f: Model, cuts: Model, equalities: int) -> Model:
    """f - Σ λ cut, which on Y is at least f, for λ that make its linear part least on the box.

    Without it a bound near the boundary of Y would close only as fast as the box shrinks.
    """
    m, count = f.m, len(cuts.center)
    signed = (torch.arange(count, device=f.center.device) < equalities)[:, None].expand_as(
        cuts.center
    )
    reach = (cuts.center / cuts.first).nan_to_num(-math.inf).where(~signed, math.inf)
    order = reach.topk(min(count, max(_MOST_CUTS, equalities + 1)), dim=0).indices
    cuts = cuts.moved(lambda x: x.gather(-2, order.expand(*x.shape[:-2], -1, -1)))
    signed, multipliers = signed.gather(0, order), torch.zeros_like(cuts.center)
    normals, offsets = cuts.slopes[:m].nan_to_num(0), cuts.center.nan_to_num(0)
    for k in list(range(len(order))) * (_SWEEPS if len(order) > 1 else 1):
        multipliers[k] = 0
        slope, normal = f.slopes[:m] - (normals * multipliers).sum(1), normals[:, k]
        # The bound is convex and piecewise linear in λ, so it is least where a slope vanishes.
        options = torch.cat([slope[:1] * 0, slope / normal]).nan_to_num(0, 0, 0)
        options = options.where(signed[k] | (options > 0), 0)
        doubt = (cuts.error[k] + cuts.second[k]).nan_to_num(0)
        heights = (slope - options[:, None] * normal).abs().sum(1) - options * offsets[k]
        multipliers[k] = options.gather(0, (heights + options.abs() * doubt).argmin(0)[None])[0]
    for k, multiplier in enumerate(multipliers):
        factor = exactly(multiplier).moved(lambda x: x[..., 0])
        f = f - cuts.moved(lambda x, k=k: x[..., k, :]) * factor  # type: ignore[misc]
    return f
