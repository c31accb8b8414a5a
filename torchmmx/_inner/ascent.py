"""Local ascent of many points at once, each with its own step length and curvature.

For most f a step costs what torch takes to dispatch its operations, whatever their size. So numbers
that belong to a point are kept as columns, and work that only some steps need is behind a test.
"""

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
class AscentGoal:
    """When the ascent of a point stops. The top is the highest value among all the points."""

    tolerance: float  # a predicted gain below this is not worth a call of f
    slack: float  # nor one below this fraction of the point's distance from the top
    steps: int
    noise: float  # a loss below this may be rounding
    ceiling: float = torch.inf  # all stop once one value is above this
    floor: float = -torch.inf  # the top counts as at least this high


def climb(
    slopes: Slopes,
    chart: Chart,
    cases: Cases,
    gradient: Tensor,
    radius: float | Tensor,
    goal: AscentGoal,
) -> Cases:
    """Move every point uphill by projected limited-memory BFGS steps within a trust radius.

    That starts at `radius`, which is one number, or one for each point.
    """
    value = cases.value.unsqueeze(1)
    radii = radius.unsqueeze(1) if isinstance(radius, Tensor) else torch.full_like(value, radius)
    points = _Iterates(cases.u, value, cases.memory, radii)
    points, length, gain = _ascend(slopes, chart, points, _usable(gradient), goal)
    position_error = (_BLUR_STEPS * length).nan_to_num_(0).clamp_(SAME, _MAX_BLUR)
    value_error = gain.squeeze(1).nan_to_num(0)
    value, peak = points.value.squeeze(1), torch.ones_like(cases.peak)
    return Cases(
        points.u, value, cases.weight, peak, cases.idle, position_error, value_error, points.memory
    )


class _Iterates(NamedTuple):
    u: Tensor
    value: Tensor  # (B, 1)
    memory: Tensor  # the L-BFGS pairs, as in `Cases`
    radius: Tensor  # (B, 1), of the trust region


class _Trial(NamedTuple):
    u: Tensor
    value: Tensor
    rise: Tensor  # over the iterate; -inf where f is not finite
    gain: Tensor  # that was predicted; NaN where the step was lost
    change: Tensor  # of the gradient: y of an L-BFGS pair


def _ascend(
    slopes: Slopes, chart: Chart, points: _Iterates, gradient: Tensor, goal: AscentGoal
) -> tuple[_Iterates, Tensor, Tensor]:
    """The last iterates, and the length and predicted gain of the step each would take next."""
    face, count, top = chart.face(points.u, gradient), len(gradient), goal.floor
    for step in range(goal.steps + 1):
        trial, gain = _propose(points, face)
        top = max(float(points.value.max()), top)
        live = gain > torch.add(goal.tolerance, torch.sub(top, points.value), alpha=goal.slack)
        if chart.slow:
            lost = gain.isnan()  # the step could not be brought back into the set
            trial = torch.where(lost, points.u, trial)
            live |= lost & (points.radius > SAME)
        index = live.nonzero(as_tuple=True)[0]
        moving = index.shape[0]
        if step == goal.steps or not moving or top > goal.ceiling:
            break
        if 2 * moving <= count and points.memory.numel() > _WORTH_COMPACTING:
            rest = _Iterates(*(t.index_select(0, index) for t in points))
            left = replace(goal, steps=goal.steps - step, floor=top)
            rest, length, rest_gain = _ascend(slopes, chart, rest, face.gradient[index], left)
            lengths = vector_norm(trial - points.u, dim=1).index_copy(0, index, length)
            points = _Iterates(
                *(a.index_copy(0, index, b) for a, b in zip(points, rest, strict=True))
            )
            return points, lengths, gain.index_copy(0, index, rest_gain)
        if moving == count:
            value, gradient = slopes(trial)
            value, gradient = value.unsqueeze(1), _usable(gradient)
        else:
            value, gradient = slopes(trial.index_select(0, index))
            value = points.value.index_copy(0, index, value.unsqueeze(1))
            gradient = face.gradient.index_copy(0, index, _usable(gradient))
            trial = torch.where(live, trial, points.u)
        # Only a curved boundary adds to the change of the gradient, and needs the trial's face.
        there = None if face.curved_normals is None else chart.face(trial, gradient)
        change = face.gradient - gradient if there is None else there.gradient_change(face)
        rise = (value - points.value).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        if torch.equal(rise > _ARMIJO * gain.abs(), live):
            points = _accept(points, trial, value, change, None if moving == count else live)
        else:
            reached = _Trial(trial, value, rise, gain, change)
            points, better = _accept_or_reject(points, reached, live, goal.noise)
            if there is None or not torch.equal(better, live):
                there, gradient = None, gradient.where(better, face.gradient)
        face = there or chart.face(points.u, gradient)
    return points, vector_norm(trial - points.u, dim=1), gain


def _accept(
    points: _Iterates, u: Tensor, value: Tensor, change: Tensor, live: Tensor | None
) -> _Iterates:
    """`_accept_or_reject` where every step has gained. `live` is None if all the points moved."""
    radius = (_GROW * points.radius).clamp_max_(_MAX_RADIUS)
    memory = _remember(points.memory, u - points.u, change, live)
    return _Iterates(
        u, value, memory, radius if live is None else radius.where(live, points.radius)
    )


def _accept_or_reject(
    points: _Iterates, trial: _Trial, live: Tensor, noise: float
) -> tuple[_Iterates, Tensor]:
    """Armijo's test of the trial points: the updated iterates, and which of them moved."""
    u, value, rise, gain, change = trial
    move, finite = u - points.u, live & (rise + gain > -torch.inf)
    better = finite & (rise >= _ARMIJO * gain - noise)
    length = torch.where(gain.isnan(), points.radius, vector_norm(move, dim=1, keepdim=True))
    radius = torch.where(better & (rise > 0), _GROW * points.radius, _SHRINK * length)
    return _Iterates(
        u.where(better, points.u),
        value.where(better, points.value),
        _remember(points.memory, move, change, finite),
        radius.clamp_max_(_MAX_RADIUS).where(live, points.radius),
    ), better


def _usable(gradient: Tensor) -> Tensor:
    """A finite gradient: at zero, that of a square root is infinite and that of a norm NaN."""
    return gradient.nan_to_num(0, _MAX_SLOPE, -_MAX_SLOPE)


def _propose(points: _Iterates, face: Face) -> tuple[Tensor, Tensor]:
    """The trial point of each iterate, and the first-order gain (B, 1) on the way there."""
    u, _, memory, radius = points
    slope = face.projected_gradient()
    steepness = vector_norm(slope, dim=1, keepdim=True)
    if not steepness.any():
        return u, steepness
    longest = radius / steepness.clamp_min_(TINY)
    pairs = face.restrict(memory.flatten(1, 2))
    s, y = pairs.chunk(2, 1)
    sy, (ss, yy) = vecdot(s, y), vecdot(pairs, pairs).chunk(2, 1)
    curved = sy > _MIN_CURVATURE * (yy * ss).sqrt_()
    scale = torch.where(curved, sy / yy, longest)  # the inverse curvature along each pair
    several = memory.shape[2] > 1
    if several:
        scale = scale[:, -1:]
    cauchy = face.retract(u.addcmul(torch.minimum(scale, longest), slope))
    cauchy_gain = (slope * (cauchy - u)).sum(1, keepdim=True)
    if not several:
        return cauchy, cauchy_gain
    newton = _quasi_newton(slope, s, y, sy, curved, scale)
    newton *= (radius / vector_norm(newton, dim=1, keepdim=True)).clamp_max_(1)
    newton = face.retract(u + newton.nan_to_num_(0, 0, 0))
    newton_gain = (slope * (newton - u)).sum(1, keepdim=True)
    # A bound in the way can turn the quasi-Newton step downhill, but never the gradient step.
    use_newton = newton_gain > _CAUCHY_SHARE * cauchy_gain.nan_to_num(0)
    return newton.where(use_newton, cauchy), newton_gain.where(use_newton, cauchy_gain)


def _quasi_newton(
    slope: Tensor, s: Tensor, y: Tensor, sy: Tensor, curved: Tensor, scale: Tensor
) -> Tensor:
    """The L-BFGS step in compact form, from the pairs that are `curved`."""
    s, across, column = s * curved.unsqueeze(2), y.mT, slope.unsqueeze(2)
    upper = s.bmm(across)
    upper.diagonal(0, 1, 2).add_(~curved)
    first = solve_triangular(upper, s.bmm(column), upper=True)
    bent = scale.unsqueeze(2) * (column - across.bmm(first))
    second = solve_triangular(upper.mT, sy.unsqueeze(2) * first - y.bmm(bent), upper=False)
    return (bent + s.mT.bmm(second)).squeeze(2)


def _remember(memory: Tensor, move: Tensor, change: Tensor, rows: Tensor | None) -> Tensor:
    """Append the L-BFGS pair where f is concave along the move; elsewhere clear the memory.

    A mask `rows` leaves the other points' memory as it is.
    """
    appended = torch.cat([move, change], 1).view(len(move), 2, 1, -1)
    if memory.shape[2] > 1:
        appended = torch.cat([memory.narrow(2, 1, memory.shape[2] - 1), appended], 2)
    appended *= (vecdot(move, change) > 0).view(-1, 1, 1, 1)
    return appended if rows is None else appended.where(rows.view(-1, 1, 1, 1), memory)
