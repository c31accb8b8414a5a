"""Local ascent of many points at once, each with its own step length and curvature.

The method is projected L-BFGS within a trust radius. A step is taken on the face of the set that
the point presses against, brought back into the set, and accepted by Armijo's test. One call of f
serves all the points.

For most f a step costs what torch takes to dispatch its operations, whatever their size. So numbers
that belong to a point are kept as columns (B, 1), which broadcast without a further operation, and
work that only some steps need is behind a test.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot, vector_norm

from torchmmx._numerics import TINY32
from torchmmx._sets import Chart, Face

from .cases import SAME, Cases

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (B, m) to the values (B,) and gradients (B, m) of f."""

_ARMIJO = 1e-4  # the share of its predicted gain that a step must achieve
_GROW = 4  # the factor on the trust radius after a gain, which soon undoes too small a start
_SHRINK = 0.4  # after a failure, the radius is this share of the step's length
_MAX_RADIUS = 1e12  # keeps the radius times the gradient finite in float32
_MAX_GRADIENT = 1e15  # stands for an infinite entry of the gradient; float32 holds its square
_MIN_CURVATURE = 1e-6  # the cosine between s and y below which a pair is ignored
_CAUCHY_SHARE = 0.2  # of the gradient step's gain, which the quasi-Newton step must exceed
_ERROR_STEPS = 3  # a maximiser is taken to lie within this many lengths of the next step
_MAX_POSITION_ERROR = 0.02  # so that an unconverged point is not merged with a distinct peak
_WORTH_COMPACTING = 2**14  # entries of memory from which it pays to drop the converged points


@dataclass(frozen=True)
class AscentGoal:
    """When the ascent of a point stops. The top is the highest value among all the points."""

    tolerance: float  # a predicted gain below this is not worth a call of f
    slack: float  # nor one below this fraction of the point's distance from the top
    steps: int  # at most, but for `extra_steps`
    noise: float  # a loss below this may be rounding
    ceiling: float = torch.inf  # all stop once one value is above this
    floor: float = -torch.inf  # the top counts as at least this high
    extra_steps: int = 0  # after `steps`, for points that promise to pass the top by `lag`
    lag: float = torch.inf


def climb(
    evaluate: ValueAndGradient,
    chart: Chart,
    cases: Cases,
    gradient: Tensor,
    radius: float | Tensor,
    goal: AscentGoal,
) -> Cases:
    """The peaks to which `cases` ascend, in the same order and with the same weights.

    `gradient` (B, m) is that of f at the starts. `radius` is the first trust radius: one number,
    or one for each point. A peak's errors come from the step that it would have taken next.
    """
    value = cases.value.unsqueeze(1)
    radii = radius.unsqueeze(1) if isinstance(radius, Tensor) else torch.full_like(value, radius)
    points = _Iterates(cases.u, value, cases.memory, radii)
    # Inference mode makes each operation cheaper. A slow chart may call the user's `ineq`, which
    # needs autograd. Tensors that were made in that mode are copied as they leave it.
    with nullcontext() if chart.slow else torch.inference_mode():
        points, length, gain = _ascend(_outside(evaluate), chart, points, _usable(gradient), goal)
    return Cases(
        points.u.clone(),
        points.value.squeeze(1).clone(),
        weight=cases.weight,
        peak=torch.ones_like(cases.peak),
        idle=cases.idle,
        position_error=(_ERROR_STEPS * length).nan_to_num_(0).clamp_(SAME, _MAX_POSITION_ERROR),
        value_error=gain.squeeze(1).nan_to_num(0),
        memory=points.memory.clone(),
    )


def _outside(evaluate: ValueAndGradient) -> ValueAndGradient:
    """`evaluate`, for calls from inference mode."""

    def call(u: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            return evaluate(u.clone())

    return call


class _Iterates(NamedTuple):
    u: Tensor  # (B, m)
    value: Tensor  # (B, 1)
    memory: Tensor  # the L-BFGS pairs, as in `Cases`
    radius: Tensor  # (B, 1), of the trust region

    def select(self, index: Tensor) -> "_Iterates":
        return _Iterates(*(field.index_select(0, index) for field in self))

    def with_rows(self, index: Tensor, rows: "_Iterates") -> "_Iterates":
        pairs = zip(self, rows, strict=True)
        return _Iterates(*(field.index_copy(0, index, new) for field, new in pairs))


class _StepEnds(NamedTuple):
    """The end of each point's step. A point that is not live stays where it is."""

    u: Tensor  # (B, m)
    value: Tensor  # (B, 1)
    gradient: Tensor  # (B, m)
    gain: Tensor  # (B, 1) as predicted; NaN where the step could not be brought back into the set
    live: Tensor  # (B, 1) bool
    all_live: bool


def _ascend(
    evaluate: ValueAndGradient, chart: Chart, points: _Iterates, gradient: Tensor, goal: AscentGoal
) -> tuple[_Iterates, Tensor, Tensor]:
    """The last iterates, and the length (B,) and predicted gain (B, 1) of each one's next step."""
    face = chart.face(points.u, gradient)
    count = len(gradient)
    top = goal.floor
    last = goal.steps + goal.extra_steps
    for step in range(last + 1):
        u, gain = _propose(points, face)
        top = max(float(points.value.max()), top)
        tolerance, slack = (goal.tolerance, goal.slack) if step < goal.steps else (goal.lag, 1.0)
        live = gain > torch.add(tolerance, torch.sub(top, points.value), alpha=slack)
        if chart.slow:
            # A step that could not be brought back into the set is tried again, shorter.
            lost = gain.isnan()
            u = torch.where(lost, points.u, u)
            live |= lost & (points.radius > SAME)
        index = live.nonzero(as_tuple=True)[0]
        moving = index.shape[0]
        if step == last or not moving or top > goal.ceiling:
            break
        if 2 * moving <= count and points.memory.numel() > _WORTH_COMPACTING:
            # The live points go on as a smaller batch.
            remaining = replace(goal, steps=goal.steps - step, floor=top)
            rest, rest_length, rest_gain = _ascend(
                evaluate, chart, points.select(index), face.gradient[index], remaining
            )
            length = vector_norm(u - points.u, dim=1).index_copy(0, index, rest_length)
            return points.with_rows(index, rest), length, gain.index_copy(0, index, rest_gain)
        if moving == count:
            value, gradient = evaluate(u)
            value, gradient = value.unsqueeze(1), _usable(gradient)
        else:
            value, gradient = evaluate(u.index_select(0, index))
            value = points.value.index_copy(0, index, value.unsqueeze(1))
            gradient = face.gradient.index_copy(0, index, _usable(gradient))
            u = torch.where(live, u, points.u)
        trial = _StepEnds(u, value, gradient, gain, live, all_live=moving == count)
        points, face = _advance(chart, points, face, trial, goal.noise)
    return points, vector_norm(u - points.u, dim=1), gain


def _advance(
    chart: Chart, points: _Iterates, face: Face, trial: _StepEnds, noise: float
) -> tuple[_Iterates, Face]:
    """The next iterates and their face, once each trial point has been accepted or rejected."""
    # Only a curved boundary adds to the change of the gradient, and needs the trial's face.
    if face.curved_normals is None:
        trial_face = None
        change = face.gradient - trial.gradient
    else:
        trial_face = chart.face(trial.u, trial.gradient)
        change = trial_face.gradient_change(face)
    rise = (trial.value - points.value).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
    if torch.equal(rise > _ARMIJO * trial.gain.abs(), trial.live):
        points = _accept_all(points, trial, change)
        return points, trial_face or chart.face(points.u, trial.gradient)
    points, accepted = _accept_or_reject(points, trial, change, rise, noise)
    if trial_face is not None and torch.equal(accepted, trial.live):
        return points, trial_face
    return points, chart.face(points.u, trial.gradient.where(accepted, face.gradient))


def _accept_all(points: _Iterates, trial: _StepEnds, change: Tensor) -> _Iterates:
    """`_accept_or_reject` in fewer operations, for when every live point has gained enough."""
    radius = (_GROW * points.radius).clamp_max_(_MAX_RADIUS)
    live = None if trial.all_live else trial.live
    if live is not None:
        radius = radius.where(live, points.radius)
    memory = _remember(points.memory, trial.u - points.u, change, live)
    return _Iterates(trial.u, trial.value, memory, radius)


def _accept_or_reject(
    points: _Iterates, trial: _StepEnds, change: Tensor, rise: Tensor, noise: float
) -> tuple[_Iterates, Tensor]:
    """Armijo's test of the trial points: the updated iterates, and which of them moved.

    `change` is y of the L-BFGS pair, which a rejected step supplies too. `rise` is the actual
    gain, and -inf where f is not finite.
    """
    move = trial.u - points.u
    finite = trial.live & (rise + trial.gain > -torch.inf)
    accepted = finite & (rise >= _ARMIJO * trial.gain - noise)
    length = torch.where(trial.gain.isnan(), points.radius, vector_norm(move, dim=1, keepdim=True))
    radius = torch.where(accepted & (rise > 0), _GROW * points.radius, _SHRINK * length)
    updated = _Iterates(
        trial.u.where(accepted, points.u),
        trial.value.where(accepted, points.value),
        _remember(points.memory, move, change, finite),
        radius.clamp_max_(_MAX_RADIUS).where(trial.live, points.radius),
    )
    return updated, accepted


def _usable(gradient: Tensor) -> Tensor:
    """A finite gradient: at zero, that of a square root is infinite and that of a norm NaN."""
    return gradient.nan_to_num(0, _MAX_GRADIENT, -_MAX_GRADIENT)


def _propose(points: _Iterates, face: Face) -> tuple[Tensor, Tensor]:
    """The trial point of each iterate, and the first-order gain (B, 1) on the way there.

    There are two candidates within the trust radius. The Cauchy step follows the projected
    gradient, with Barzilai and Borwein's length s·y / y·y from the newest pair. The quasi-Newton
    step uses all the pairs, and is taken unless it gains much less.
    """
    u, _, memory, radius = points
    gradient = face.projected_gradient()
    norm = vector_norm(gradient, dim=1, keepdim=True)
    if not norm.any():
        return u, norm
    longest = radius / norm.clamp_min_(TINY32)  # the multiple of the gradient that fills the radius
    pairs = face.restrict(memory.flatten(1, 2))
    s, y = pairs.chunk(2, 1)
    sy = vecdot(s, y)
    ss, yy = vecdot(pairs, pairs).chunk(2, 1)
    curved = sy > _MIN_CURVATURE * (yy * ss).sqrt_()
    scale = torch.where(curved, sy / yy, longest)  # the inverse curvature along each pair
    several_pairs = memory.shape[2] > 1
    if several_pairs:
        scale = scale[:, -1:]
    cauchy = face.retract(u.addcmul(torch.minimum(scale, longest), gradient))
    cauchy_gain = (gradient * (cauchy - u)).sum(1, keepdim=True)
    if not several_pairs:  # one dimension, where the Cauchy step is the secant method's
        return cauchy, cauchy_gain
    newton = _quasi_newton(gradient, s, y, sy, curved, scale)
    newton *= (radius / vector_norm(newton, dim=1, keepdim=True)).clamp_max_(1)
    newton = face.retract(u + newton.nan_to_num_(0, 0, 0))
    newton_gain = (gradient * (newton - u)).sum(1, keepdim=True)
    # A bound in the way can turn the quasi-Newton step downhill, but never the gradient step.
    use_newton = newton_gain > _CAUCHY_SHARE * cauchy_gain.nan_to_num(0)
    return newton.where(use_newton, cauchy), newton_gain.where(use_newton, cauchy_gain)


def _quasi_newton(
    gradient: Tensor, s: Tensor, y: Tensor, sy: Tensor, curved: Tensor, scale: Tensor
) -> Tensor:
    """The L-BFGS step H g, shape (B, m), from the pairs (B, pairs, m) that are `curved`.

    This is the two-loop recursion as two triangular solves (the compact form of Byrd, Nocedal and
    Schnabel, 1994). With R = S Yᵀ, of which only the upper triangle is read:

        a = R⁻¹ S g,   r = scale (g - Yᵀ a),   H g = r + Sᵀ R⁻ᵀ (diag(sy) a - Y r).
    """
    g = gradient.unsqueeze(2)
    y_transposed = y.mT
    # A pair that is not curved gets s = 0 and a 1 on the diagonal, and so has no effect.
    s = s * curved.unsqueeze(2)
    upper = s.bmm(y_transposed)
    upper.diagonal(0, 1, 2).add_(~curved)
    a = solve_triangular(upper, s.bmm(g), upper=True)
    r = scale.unsqueeze(2) * (g - y_transposed.bmm(a))
    correction = solve_triangular(upper.mT, sy.unsqueeze(2) * a - y.bmm(r), upper=False)
    return (r + s.mT.bmm(correction)).squeeze(2)


def _remember(memory: Tensor, move: Tensor, change: Tensor, rows: Tensor | None) -> Tensor:
    """Append the L-BFGS pair where f is concave along the move; elsewhere clear the memory.

    The oldest pair makes room. A mask `rows` leaves the other points' memory as it is.
    """
    appended = torch.cat([move, change], 1).view(len(move), 2, 1, -1)
    if memory.shape[2] > 1:
        appended = torch.cat([memory.narrow(2, 1, memory.shape[2] - 1), appended], 2)
    appended *= (vecdot(move, change) > 0).view(-1, 1, 1, 1)
    return appended if rows is None else appended.where(rows.view(-1, 1, 1, 1), memory)
