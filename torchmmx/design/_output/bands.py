"""The band that a design's responses sweep out as θ ranges over its set, for the pictures.

The band is found, not proved. It is the envelope of the curves at a sample of the set, and at the
thetas that to first order take some response highest or lowest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem import Study, chart_on, seeded

Predict = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From thetas, (B, p), and a grid, (N,), to the responses, (B, N, r), and their Jacobian in θ."""

_SAMPLED_THETAS = 40  # spread over the set; each costs one run of the model
_CANDIDATES = 256  # thetas from which the extreme ones are sought, which costs no run of the model
_DIRECTIONS = 16  # about this many pairs of a response and a grid point get their extreme thetas
_LONG_STEP = (
    1e3  # in the set's coordinates, so that it ends on the boundary: for a box, in a corner
)
_BATCH_ENTRIES = 2**22  # derivatives in one call of the model: 32 MiB

# The grid is refined where the band is steep, since a spike may have been cut off there.
_STEEP = 0.15  # an interval is steep if an edge of the band changes by this share of its range
_PARTS = 6  # into which a steep interval is split
_MOST_SPLIT = 40  # intervals in one refinement, the steepest first
_REFINEMENTS = 2  # each runs the model again at every theta
_FINEST = 1e-5  # of the grid's range: a change within a shorter interval is a jump


class ResponseBand(NamedTuple):
    grid: list[float]  # N ascending times, or settings of an input
    curves: Tensor  # (K, N, r): at the thetas that get a line of their own
    lower: Tensor  # (N, r)
    upper: Tensor
    complete: bool  # False if the model failed for some theta where it runs for the nominal one


def response_band(
    study: Study, predict: Predict, grid: Tensor, drawn: Tensor, extra: Tensor, refine: bool = True
) -> ResponseBand:
    """The band over the set of θ, on `grid` or on a refinement of it.

    The thetas `drawn`, (K, p), keep their own curves, and the first of them is the nominal one.
    The band also covers the thetas `extra`.
    """
    _, jacobian = predict(drawn[:1], grid)
    thetas = drawn
    if not study.local:
        thetas = torch.cat([drawn, extra, _covering_thetas(study, jacobian[0])])
    chunk_size = max(1, _BATCH_ENTRIES // jacobian.numel())

    def responses(points: Tensor) -> Tensor:
        return torch.cat([predict(chunk, points)[0] for chunk in thetas.split(chunk_size)])

    curves = responses(grid)
    for _ in range(_REFINEMENTS if refine else 0):
        added = _points_in_steep_intervals(grid, torch.cat(_envelope(curves), dim=1))
        if not len(added):
            break
        grid, order = torch.cat([grid, added]).sort()
        curves = torch.cat([curves, responses(added)], dim=1)[:, order]
    complete = bool((curves.isfinite() | ~curves[0].isfinite()).all())
    return ResponseBand(grid.tolist(), curves[: len(drawn)], *_envelope(curves), complete)


def _covering_thetas(study: Study, jacobian: Tensor) -> Tensor:
    """A sample of the set, and the thetas that to first order take a response highest or lowest.
    `jacobian`, (N, r, p), is that of the responses at the nominal θ."""
    chart = chart_on(study.theta, study.nominal)
    u = chart.sample(_CANDIDATES, seeded(0))
    candidates = chart.embed(u)
    if chart.finite:
        return candidates
    gradients = jacobian.nan_to_num(0, 0, 0).transpose(0, 1).flatten(0, 1)
    stride = max(1, len(gradients) // _DIRECTIONS)
    gradients = gradients[stride - 1 :: stride]
    directions = torch.cat([gradients, -gradients])
    # From the candidate that lies furthest in each direction, go on uphill to the set's boundary.
    best = (directions @ candidates.T).argmax(1)
    with torch.enable_grad():
        leaf = u[best].requires_grad_()
        (uphill,) = torch.autograd.grad((chart.embed(leaf) * directions).sum(), leaf)
    uphill = (uphill / uphill.norm(dim=1, keepdim=True)).nan_to_num()
    reached = chart.face(u[best], uphill).retract(u[best] + _LONG_STEP * uphill)
    extremes = chart.embed(reached[reached.isfinite().all(1)])
    sample = chart.embed(chart.sample(_SAMPLED_THETAS, seeded(0)))
    return torch.cat([sample, candidates[best], extremes]).unique(dim=0)


def _envelope(curves: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest finite entry along the first dimension; NaN where there is none."""
    finite = curves.isfinite()
    lower = curves.where(finite, math.inf).amin(0)
    upper = curves.where(finite, -math.inf).amax(0)
    return lower.where(finite.any(0), math.nan), upper.where(finite.any(0), math.nan)


def _points_in_steep_intervals(grid: Tensor, edges: Tensor) -> Tensor:
    """New points for `grid`, (N,), given the band's lower and upper edges on it, (N, 2 r)."""
    least, most = _envelope(edges)
    rises = (edges.diff(dim=0).abs() / (most - least)).nan_to_num(0, 0).amax(1)
    rises = rises * (grid.diff() > _FINEST * (grid[-1] - grid[0]))
    steep = rises.topk(min(_MOST_SPLIT, int((rises > _STEEP).sum()))).indices
    shares = torch.arange(1, _PARTS, dtype=grid.dtype, device=grid.device) / _PARTS
    return grid[steep, None].lerp(grid[steep + 1, None], shares).flatten()
