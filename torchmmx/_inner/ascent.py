"""Local ascent of many points at once, each with its own step length and curvature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot, vector_norm

from torchmmx._sets import Chart, Face

from .cases import SAME, Cases

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
_MAX_BLUR = 0.02
_WORTH_SHEDDING = 2**14  # entries from which it pays to go on without the points that are done


@dataclass(frozen=True)
class Goal:
    """When a point has climbed enough."""

    tolerance: float  # a promised gain below this is not worth a call of f
    slack: float  # nor one below this fraction of the point's distance from the top
    steps: int
    noise: float  # a loss below this may be rounding
    ceiling: float = torch.inf  # all stop once one value is above this
    floor: float = -torch.inf  # the top counts as at least this high


def climb(
    slopes: Slopes, chart: Chart, cases: Cases, gradient: Tensor, radius: float, goal: Goal
) -> Cases:
    """Move every point uphill by projected limited-memory BFGS steps within a trust radius."""
    party = _Party(cases.u, cases.value, cases.memory, torch.full_like(cases.value, radius))
    top = cases.value.max().clamp_min(goal.floor)
    party, blur, doubt = _ascend(slopes, chart, party, _usable(gradient), goal, top)
    return replace(
        cases,
        u=party.u,
        value=party.value,
        peak=torch.ones_like(cases.peak),
        blur=(3 * blur).clamp(SAME, _MAX_BLUR),
        doubt=doubt.nan_to_num(0),
        memory=party.memory,
    )


class _Party(NamedTuple):
    u: Tensor
    value: Tensor
    memory: Tensor
    radius: Tensor


def _ascend(
    slopes: Slopes, chart: Chart, party: _Party, gradient: Tensor, goal: Goal, top: Tensor
) -> tuple[_Party, Tensor, Tensor]:
    """The party at the end, and the length and the gain of the step that each did not take."""
    face = chart.face(party.u, gradient)
    for step in range(goal.steps + 1):
        trial, gain = _propose(party, face)
        lost = gain.isnan()  # the step could not be brought back into the set
        trial = torch.where(lost[:, None], party.u, trial)
        top = torch.maximum(top, party.value.max())
        live = gain > torch.add(goal.tolerance, top - party.value, alpha=goal.slack)
        live |= lost & (party.radius > SAME)
        index = live.nonzero()[:, 0]
        if step == goal.steps or not len(index) or float(top) > goal.ceiling:
            break
        if party.memory.numel() > _WORTH_SHEDDING and 2 * len(index) <= len(live):
            rest, left = _Party(*(t[index] for t in party)), replace(goal, steps=goal.steps - step)
            rest, length, promise = _ascend(slopes, chart, rest, face.gradient[index], left, top)
            party = _Party(*(a.index_copy(0, index, b) for a, b in zip(party, rest, strict=True)))
            lengths = vector_norm(trial - party.u, dim=1).index_copy(0, index, length)
            return party, lengths, gain.index_copy(0, index, promise)
        value, gradient = slopes(trial[index])
        trial = torch.where(live[:, None], trial, party.u)
        there = chart.face(trial, face.gradient.index_copy(0, index, _usable(gradient)))
        value = party.value.index_copy(0, index, value)
        party, better = _judge(party, trial, value, there.bending(face), live, gain, goal.noise)
        if not torch.equal(better, live):
            there = chart.face(party.u, there.gradient.where(better[:, None], face.gradient))
        face = there
    return party, vector_norm(trial - party.u, dim=1), gain


def _judge(
    party: _Party, u: Tensor, value: Tensor, bend: Tensor, live: Tensor, gain: Tensor, noise: float
) -> tuple[_Party, Tensor]:
    """The party after trying the points u, and who moved."""
    move, rise = u - party.u, value - party.value
    sound = live & ((rise + gain).abs() < torch.inf)
    better = sound & (rise >= 1e-4 * gain - noise)
    length = torch.where(gain.isnan(), party.radius, vector_norm(move, dim=1))
    radius = torch.where(better & (rise > 0), 4 * party.radius, 0.4 * length).clamp_max(1e12)
    return _Party(
        u.where(better[:, None], party.u),
        value.where(better, party.value),
        _remember(party.memory, move, bend, sound),
        radius.where(live, party.radius),
    ), better


def _usable(gradient: Tensor) -> Tensor:
    """A root at zero has an infinite slope and a norm there has none; neither may stop the rest."""
    return gradient.nan_to_num(0, 1e15, -1e15)


def _propose(party: _Party, face: Face) -> tuple[Tensor, Tensor]:
    """The next point of each climber, and the first-order gain on the way there."""
    u, memory, radii = party.u, party.memory, party.radius[:, None]
    slope = face.restrict(face.gradient[:, None])[:, 0]
    steepness = vector_norm(slope, dim=1, keepdim=True)
    if not steepness.any():
        return u, steepness[:, 0]
    longest = radii / steepness.clamp_min(1e-30)
    newton, scale = _quasi_newton(slope, face, memory, longest)
    newton *= (radii / vector_norm(newton, dim=1, keepdim=True)).clamp_max(1)
    bold = face.retract(u + newton.nan_to_num(0, 0, 0))
    safe = face.retract(u.addcmul(torch.minimum(scale, longest), slope))
    bold_gain, safe_gain = vecdot(slope, bold - u), vecdot(slope, safe - u)
    # A bound in the way can turn the quasi-Newton step downhill, but never the gradient step.
    use_bold = bold_gain > 0.2 * safe_gain.nan_to_num(0)
    return torch.where(use_bold[:, None], bold, safe), torch.where(use_bold, bold_gain, safe_gain)


def _quasi_newton(
    slope: Tensor, face: Face, memory: Tensor, longest: Tensor
) -> tuple[Tensor, Tensor]:
    """The L-BFGS step along the face, in compact form, and its scalar inverse curvature."""
    s, y = face.restrict(memory.flatten(1, 2)).chunk(2, 1)
    sy, yy = vecdot(s, y), vecdot(y, y)
    curved = sy > 1e-6 * (yy * vecdot(s, s)).sqrt()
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


def _remember(memory: Tensor, move: Tensor, change: Tensor, sound: Tensor) -> Tensor:
    """Append the pair where f bends down along it. Where f does not, the old pairs mislead."""
    appended = torch.cat([memory[:, :, 1:], torch.stack([move, change], 1)[:, :, None]], 2)
    concave = vecdot(move, change) > 0
    return torch.where(sound[:, None, None, None], appended * concave[:, None, None, None], memory)
