"""Local ascent of many points at once, each with its own step length and curvature."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._sets.chart import Chart, Face
from .cases import SAME, Cases

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
_MAX_BLUR = 0.02


@dataclass(frozen=True)
class Goal:
    """When a point has climbed enough."""

    tolerance: float  # a promised gain below this is not worth a call of f
    slack: float  # nor one below this fraction of the point's distance from the top
    steps: int
    noise: float  # a loss below this may be rounding
    ceiling: float = torch.inf  # all stop once one value is above this


def climb(
    slopes: Slopes, chart: Chart, cases: Cases, gradient: Tensor, radius: float, goal: Goal
) -> Cases:
    """Move every point uphill by projected limited-memory BFGS steps within a trust radius."""
    u, value, memory = cases.u, cases.value, cases.memory
    gradient = _usable(gradient)
    radii = torch.full_like(value, radius)[:, None]
    face = chart.face(u, gradient)
    for step in range(goal.steps + 1):
        trial, gain = _propose(u, face, memory, radii)
        lost = gain.isnan()
        top = value.max()
        live = (gain > goal.tolerance + goal.slack * (top - value)) | (lost & (radii[:, 0] > SAME))
        moving = live & (top <= goal.ceiling)
        index = moving.nonzero()[:, 0]
        trial = torch.where(lost[:, None], u, trial)
        if step == goal.steps or not len(index):
            break
        found, found_gradient = slopes(trial[index])
        trial = torch.where(moving[:, None], trial, u)
        trial_value = value.index_put((index,), found)
        trial_gradient = gradient.index_put((index,), _usable(found_gradient))
        trial_face = chart.face(trial, trial_gradient)

        move = trial - u
        sound = moving & ~lost & trial_value.isfinite()
        memory = _remember(memory, move, face.tangent - trial_face.tangent, sound)
        rise = trial_value - value
        better = (sound & (rise >= 1e-4 * gain - goal.noise))[:, None]
        length = torch.where(lost[:, None], radii, move.norm(dim=1, keepdim=True))
        grown = torch.where(better & (rise > 0)[:, None], 4 * radii, 0.4 * length)
        radii = torch.where(moving[:, None], grown.clamp_max(1e12), radii)
        u, value = torch.where(better, trial, u), torch.where(better[:, 0], trial_value, value)
        gradient = torch.where(better, trial_gradient, gradient)
        face = chart.face(u, gradient)
    blur = (3 * (trial - u).norm(dim=1)).clamp(SAME, _MAX_BLUR)
    peak = torch.ones_like(cases.peak)
    return replace(cases, u=u, value=value, peak=peak, blur=blur, memory=memory)


def _usable(gradient: Tensor) -> Tensor:
    """A root at zero has an infinite slope and a norm there has none; neither may stop the rest."""
    return gradient.nan_to_num(0, 1e15, -1e15)


def _propose(u: Tensor, face: Face, memory: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """The next point of each climber, and the first-order gain on the way there."""
    slope = face.tangent * face.free
    newton, steepest = _directions(slope, face, memory, radii)
    bold, safe = face.retract(u + newton), face.retract(u + steepest)
    bold_gain, safe_gain = (slope * (bold - u)).sum(1), (slope * (safe - u)).sum(1)
    # A bound in the way can turn the quasi-Newton step downhill, but never the gradient step.
    use_bold = bold_gain > 0.2 * safe_gain.nan_to_num(0)
    return torch.where(use_bold[:, None], bold, safe), torch.where(use_bold, bold_gain, safe_gain)


def _directions(slope: Tensor, face: Face, memory: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """The L-BFGS step along the face, in compact form, and the scaled gradient step."""
    tiny = torch.finfo(slope.dtype).tiny
    s, y = face.restrict(memory.flatten(1, 2)).chunk(2, 1)
    sy, yy = (s * y).sum(2), y.square().sum(2)
    curved = (sy > 0) & (sy.square() > 1e-12 * yy * s.square().sum(2))
    s, y = s * curved[..., None], y * curved[..., None]
    longest = radii / slope.norm(dim=1, keepdim=True).clamp_min(tiny**0.5)
    scale = torch.where(curved[:, -1:], sy[:, -1:] / yy[:, -1:], longest)

    upper = (s @ y.mT).triu() + torch.diag_embed(~curved)
    first = torch.linalg.solve_triangular(upper, s @ slope[..., None], upper=True)
    bent = scale[..., None] * (slope[..., None] - y.mT @ first)
    second = torch.linalg.solve_triangular(upper.mT, sy[..., None] * first - y @ bent, upper=False)
    newton = (bent + s.mT @ second)[..., 0].nan_to_num(0, 0, 0)
    newton = newton * (radii / newton.norm(dim=1, keepdim=True).clamp_min(tiny)).clamp_max(1)
    return newton, torch.minimum(scale, longest) * slope


def _remember(memory: Tensor, move: Tensor, change: Tensor, sound: Tensor) -> Tensor:
    """Append the pair where f bends down along it. Where f does not, the old pairs mislead."""
    appended = torch.cat([memory[:, :, 1:], torch.stack([move, change], 1)[:, :, None]], 2)
    concave = (move * change).sum(1) > 0
    return torch.where(sound[:, None, None, None], appended * concave[:, None, None, None], memory)
