"""Local ascent of many points at once, each with its own step length and curvature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot, vector_norm

from torchmmx._sets import TINY, Chart, Face

from .cases import SAME, Cases

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (B, m) to the values (B,) and gradients (B, m) of f."""

_ARMIJO = 1e-4  # the share of its predicted gain that a step must achieve
_GROW, _SHRINK = 4, 0.4  # the trust radius after a gain; after a failure, times the step's length
_MAX_RADIUS, _MAX_SLOPE = 1e12, 1e15  # keep products of the two finite in float32
_MIN_CURVATURE = 1e-6  # the cosine between s and y below which a pair is ignored
_CAUCHY_SHARE = 0.2  # of the gradient step's gain, which the quasi-Newton step must exceed
_BLUR_STEPS = 3  # a maximiser is taken to lie within this many lengths of the next step
_MAX_BLUR = 0.02  # so that an unconverged point is not merged with a distinct peak
_WORTH_COMPACTING = 2**14  # entries of memory from which it pays to drop the converged points


@dataclass(frozen=True)
class Goal:
    """When the ascent of a point stops. The top is the highest value among all the points."""

    tolerance: float  # a predicted gain below this is not worth a call of f
    slack: float  # nor one below this fraction of the point's distance from the top
    steps: int
    noise: float  # a loss below this may be rounding
    ceiling: float = torch.inf  # all stop once one value is above this
    floor: float = -torch.inf  # the top counts as at least this high


def climb(
    slopes: Slopes, chart: Chart, cases: Cases, gradient: Tensor, radius: float, goal: Goal
) -> Cases:
    """Move every point uphill by projected limited-memory BFGS steps within a trust radius."""
    points = _Iterates(cases.u, cases.value, cases.memory, torch.full_like(cases.value, radius))
    top = cases.value.max().clamp_min(goal.floor)
    points, next_length, next_gain = _ascend(slopes, chart, points, _usable(gradient), goal, top)
    return replace(
        cases,
        u=points.u,
        value=points.value,
        peak=torch.ones_like(cases.peak),
        blur=(_BLUR_STEPS * next_length).clamp(SAME, _MAX_BLUR),
        doubt=next_gain.nan_to_num(0),
        memory=points.memory,
    )


class _Iterates(NamedTuple):
    u: Tensor
    value: Tensor
    memory: Tensor  # the L-BFGS pairs, as in `Cases`
    radius: Tensor  # of the trust region


def _ascend(
    slopes: Slopes, chart: Chart, points: _Iterates, gradient: Tensor, goal: Goal, top: Tensor
) -> tuple[_Iterates, Tensor, Tensor]:
    """The last iterates, and the length and predicted gain of the step each would take next."""
    face = chart.face(points.u, gradient)
    for step in range(goal.steps + 1):
        trial, gain = _propose(points, face)
        infeasible = gain.isnan()  # the step could not be brought back into the set
        trial = torch.where(infeasible[:, None], points.u, trial)
        top = torch.maximum(top, points.value.max())
        live = gain > torch.add(goal.tolerance, top - points.value, alpha=goal.slack)
        live |= infeasible & (points.radius > SAME)
        index = live.nonzero()[:, 0]
        if step == goal.steps or not len(index) or float(top) > goal.ceiling:
            break
        if points.memory.numel() > _WORTH_COMPACTING and 2 * len(index) <= len(live):
            rest, left = (
                _Iterates(*(t[index] for t in points)),
                replace(goal, steps=goal.steps - step),
            )
            rest, length, rest_gain = _ascend(slopes, chart, rest, face.gradient[index], left, top)
            points = _Iterates(
                *(a.index_copy(0, index, b) for a, b in zip(points, rest, strict=True))
            )
            lengths = vector_norm(trial - points.u, dim=1).index_copy(0, index, length)
            return points, lengths, gain.index_copy(0, index, rest_gain)
        value, gradient = slopes(trial[index])
        trial = torch.where(live[:, None], trial, points.u)
        there = chart.face(trial, face.gradient.index_copy(0, index, _usable(gradient)))
        value = points.value.index_copy(0, index, value)
        points, better = _accept_or_reject(
            points, trial, value, there.gradient_change(face), live, gain, goal.noise
        )
        if not torch.equal(better, live):
            there = chart.face(points.u, there.gradient.where(better[:, None], face.gradient))
        face = there
    return points, vector_norm(trial - points.u, dim=1), gain


def _accept_or_reject(
    points: _Iterates,
    u: Tensor,
    value: Tensor,
    change: Tensor,
    live: Tensor,
    gain: Tensor,
    noise: float,
) -> tuple[_Iterates, Tensor]:
    """Armijo's test of the trial points u: the updated iterates, and which of them moved."""
    move, rise = u - points.u, value - points.value
    finite = live & ((rise + gain).abs() < torch.inf)
    better = finite & (rise >= _ARMIJO * gain - noise)
    length = torch.where(gain.isnan(), points.radius, vector_norm(move, dim=1))
    radius = torch.where(better & (rise > 0), _GROW * points.radius, _SHRINK * length)
    return _Iterates(
        u.where(better[:, None], points.u),
        value.where(better, points.value),
        _remember(points.memory, move, change, finite),
        radius.clamp_max(_MAX_RADIUS).where(live, points.radius),
    ), better


def _usable(gradient: Tensor) -> Tensor:
    """A finite gradient: at zero, that of a square root is infinite and that of a norm NaN."""
    return gradient.nan_to_num(0, _MAX_SLOPE, -_MAX_SLOPE)


def _propose(points: _Iterates, face: Face) -> tuple[Tensor, Tensor]:
    """The trial point of each iterate, and the first-order gain on the way there."""
    u, memory, radii = points.u, points.memory, points.radius[:, None]
    slope = face.restrict(face.gradient[:, None])[:, 0]
    steepness = vector_norm(slope, dim=1, keepdim=True)
    if not steepness.any():
        return u, steepness[:, 0]
    longest = radii / steepness.clamp_min(TINY)
    newton, scale = _quasi_newton(slope, face, memory, longest)
    newton *= (radii / vector_norm(newton, dim=1, keepdim=True)).clamp_max(1)
    newton = face.retract(u + newton.nan_to_num(0, 0, 0))
    cauchy = face.retract(u.addcmul(torch.minimum(scale, longest), slope))
    newton_gain, cauchy_gain = vecdot(slope, newton - u), vecdot(slope, cauchy - u)
    # A bound in the way can turn the quasi-Newton step downhill, but never the gradient step.
    use_newton = newton_gain > _CAUCHY_SHARE * cauchy_gain.nan_to_num(0)
    trial = torch.where(use_newton[:, None], newton, cauchy)
    return trial, torch.where(use_newton, newton_gain, cauchy_gain)


def _quasi_newton(
    slope: Tensor, face: Face, memory: Tensor, longest: Tensor
) -> tuple[Tensor, Tensor]:
    """The L-BFGS step along the face, in compact form, and its scalar inverse curvature."""
    s, y = face.restrict(memory.flatten(1, 2)).chunk(2, 1)
    sy, yy = vecdot(s, y), vecdot(y, y)
    curved = sy > _MIN_CURVATURE * (yy * vecdot(s, s)).sqrt()
    scale = torch.where(curved, sy / yy, longest)[:, -1:]
    if s.shape[1] == 1:
        return scale * slope, scale
    s, y = s * curved[..., None], y * curved[..., None]
    upper = s.bmm(y.mT) + torch.diag_embed(~curved)
    column = slope[..., None]
    first = solve_triangular(upper, s.bmm(column), upper=True)
    bent = scale[..., None] * (column - y.mT.bmm(first))
    second = solve_triangular(upper.mT, sy[..., None] * first - y.bmm(bent), upper=False)
    return (bent + s.mT.bmm(second))[..., 0], scale


def _remember(memory: Tensor, move: Tensor, change: Tensor, finite: Tensor) -> Tensor:
    """Append the L-BFGS pair where f is concave along the move; elsewhere clear the memory."""
    appended = torch.cat([memory[:, :, 1:], torch.stack([move, change], 1)[:, :, None]], 2)
    concave = vecdot(move, change) > 0
    return torch.where(finite[:, None, None, None], appended * concave[:, None, None, None], memory)
