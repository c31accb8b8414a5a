"""Peaks that are narrower than the spacing of a pool, on a line or a plane.

A resonance can lie between two samples, and yet its tails show in them: their values and gradients
do not fit a smooth f. So the samples are joined into a path. Each segment that fails the trapezoid
rule is divided, and on a plane so is a line across it. The roughest of the pieces is divided again,
until f looks smooth there or the piece can no longer hide a worst case. The highest points met on
the way are starts for ascents. A smooth f, a kink or a jump gets no rougher by division, but the
side of a narrow peak does. So those pieces go first when not all can be divided.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmmx._numerics import TINY32
from torchmmx._sets import Chart

from .ascent import ValueAndGradient
from .cases import undefined_as_lowest
from .effort import REFINED_LEVELS, REFINED_PIECES

# The trapezoid rule errs by a term of third order. On a smooth f that is far below the term of
# second order, but beside a pole it is a quarter of it.
_SMOOTH = 0.03
_HIDDEN = 1e6  # a peak may rise this many times higher than the roughness that its tails cause
_THINNING = 4  # each level may divide this many times fewer pieces, as most soon turn out smooth
_ROUGHER = 2  # a piece this many times rougher than its first segment is on the side of a peak
_SAG = 1 / 8  # a parabola rises above its chord by this share of (change of slope) · length
_ACROSS = 2  # the length of the line across a segment, in lengths of that segment


class _Paths(NamedTuple):
    """P paths of L points each, whose neighbours are joined by straight segments."""

    u: Tensor  # (P, L, m)
    value: Tensor  # (P, L)
    gradient: Tensor  # (P, L, m)

    @staticmethod
    def through(evaluate: ValueAndGradient, u: Tensor) -> "_Paths":
        value, gradient = evaluate(u.flatten(0, 1))
        return _Paths(u, value.reshape(u.shape[:2]), gradient.reshape(u.shape))


class Summits(NamedTuple):
    """For each segment that was divided, the highest point met that tops a line through it."""

    u: Tensor  # (S, m)
    value: Tensor  # (S,)
    spacing: Tensor  # (S,) of the points on that line


def refine(
    evaluate: ValueAndGradient, chart: Chart, u: Tensor, count: int, top: float, noise: float
) -> tuple[Summits, bool]:
    """Divide the segments between the points u that might hide a value above `top`.

    The deepest levels divide at most `count` pieces. A roughness below `noise` is rounding. Also
    returns whether the work is complete: no piece was left that had been getting rougher.
    """
    axes = chart.moving()
    u, joined = _path_through(chart, axes, u)
    path = _Paths.through(evaluate, u[None])
    roughness = _roughness(path, top, noise)[0] * joined
    first = roughness.nonzero()[:, 0]
    start, end = u[first], u[first + 1]
    first_roughness = roughness[first]
    # Terms may cancel in f, and leave more rounding than `noise`, which also grows by chance.
    faint = torch.finfo(chart.place.dtype).eps ** 0.5 * path.value.nan_to_num(0, 0, 0).abs().max()
    alarming = (_ROUGHER * first_roughness).clamp_min(faint)
    complete = True

    unmet = u.new_full((len(first),), -torch.inf)
    summits = Summits(start.clone(), unmet, torch.zeros_like(unmet))
    live = torch.arange(len(first), device=u.device)  # the summit of each segment
    for level in range(1, REFINED_LEVELS + 1):
        if not len(live):
            break
        lines = _Paths.through(evaluate, _lines(chart, axes, start, end))
        _raise_summits(summits, live, lines)
        roughness, piece = _roughness(lines, top, noise).view(len(live), -1).max(1)
        room = max(count, len(u) // _THINNING**level) if level < REFINED_LEVELS else 0
        growth = roughness / first_roughness[live]
        rough = growth.topk(min(room, int(roughness.count_nonzero()))).indices
        complete &= not (roughness > alarming[live]).index_fill(0, rough, False).any()
        line = rough * len(axes) + piece[rough] // REFINED_PIECES
        first = piece[rough] % REFINED_PIECES
        live, start, end = live[rough], lines.u[line, first], lines.u[line, first + 1]
    met = summits.value > -torch.inf
    return Summits(*(field[met] for field in summits)), complete


def _path_through(chart: Chart, axes: list[int], u: Tensor) -> tuple[Tensor, Tensor]:
    """The points in an order that keeps neighbours together, and a mask of the true segments.

    A plane is cut into strips as wide as the points' spacing, and the path runs along each in turn.
    It is broken between strips, and between discrete choices.
    """
    *across, along = axes
    u = u[u[:, along].argsort(stable=True)]
    lane = chart.choice_of(u)
    if across:
        strips = math.isqrt(len(u) // chart.choices) + 1
        side = u[:, across[0]] - u[:, across[0]].min()
        strip = (side / side.max().clamp_min(TINY32) * strips).long().clamp_max(strips - 1)
        lane = lane * strips + strip
    lane, order = lane.sort(stable=True)
    return u[order], lane.diff() == 0


def _roughness(paths: _Paths, top: float, noise: float) -> Tensor:
    """For each segment, (P, L - 1), about how far f leaves the chord; 0 if it needs no division."""
    step = paths.u.diff(dim=1)
    before, after = vecdot(paths.gradient[:, :-1], step), vecdot(paths.gradient[:, 1:], step)
    third_order = (paths.value.diff(dim=1) - (before + after) / 2).abs()
    second_order = (after - before).abs()
    fails = third_order > _SMOOTH * second_order + noise
    # A peak in the very middle of a segment passes by symmetry, but the segments beside it fail.
    padded = torch.constant_pad_nd(fails, (1, 1), False)
    suspect = fails | padded[:, :-2] | padded[:, 2:]
    roughness = (third_order + _SAG * second_order).nan_to_num(0, 0)
    may_matter = paths.value[:, 1:] + _HIDDEN * roughness > top
    return roughness * (suspect & may_matter)


def _lines(chart: Chart, axes: list[int], start: Tensor, end: Tensor) -> Tensor:
    """Evenly spaced points along each segment, and on a plane also across its middle.

    The shape is (segments · len(axes), pieces + 1, m), with each segment's lines together.
    """
    steps = [end - start]
    if len(axes) == 2:
        across = torch.zeros_like(start)
        across[:, axes[0]], across[:, axes[1]] = -steps[0][:, axes[1]], steps[0][:, axes[0]]
        steps.append(_ACROSS * across)
    shares = torch.linspace(-0.5, 0.5, REFINED_PIECES + 1, dtype=start.dtype, device=start.device)
    aims = (start + end)[:, None, None] / 2 + shares[:, None] * torch.stack(steps, 1)[:, :, None]
    origin = start[:, None, None].expand_as(aims).flatten(0, 2)
    return chart.step_to(origin, aims.flatten(0, 2)).view(-1, len(shares), chart.dim)


def _raise_summits(summits: Summits, live: Tensor, lines: _Paths) -> None:
    """Move each of the summits `live` to the highest point of its lines, if that is no lower.

    A line counts only if it is higher inside than at both ends, which a mere slope is not.
    """
    value = undefined_as_lowest(lines.value)
    has_top = value.amax(1) > torch.maximum(value[:, 0], value[:, -1])
    value, place = value.masked_fill(~has_top[:, None], -torch.inf).view(len(live), -1).max(1)
    higher = ((value >= summits.value[live]) & value.isfinite()).nonzero()[:, 0]
    u = lines.u.view(len(live), -1, lines.u.shape[2])
    own, place = live[higher], place[higher]
    summits.u[own] = u[higher, place]
    summits.value[own] = value[higher]
    summits.spacing[own] = (u[higher, place] - u[higher, place - 1]).norm(dim=1)
