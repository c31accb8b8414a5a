"""The responses of a design across the whole set of θ, as the pictures show them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem import Study, chart_on, seeded

Predict = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From thetas, (B, p), and places, (N,), to responses, (B, N, r), and their derivatives in θ."""

_SPREAD, _SURVEY = 40, 256  # thetas that are integrated, and from which the extremes set out
_DIRECTIONS = 16  # most pairs of a response and a place, for which the extreme thetas are sought
_FAR = 1e3  # a step in the set's coordinates that ends on its boundary, for a box in a corner
_ENTRIES = 2**22  # derivatives in one call

# Where the band changes by this share of its height in one step, that step is split in so many.
_STEEP, _SPLITS, _MOST_SPLIT, _REFINEMENTS = 0.15, 6, 40, 2
_FINEST = 1e-5  # of the range: a change within less is a jump


class Band(NamedTuple):
    places: list[float]  # ascending times, or settings of an input
    curves: Tensor  # (K, N, r): at the thetas that get a line of their own
    lower: Tensor  # (N, r)
    upper: Tensor
    whole: bool  # False if the model failed for some theta


def band(
    study: Study, predict: Predict, places: Tensor, drawn: Tensor, also: Tensor, refine: bool = True
) -> Band:
    """Over the `drawn` thetas, of which the nominal is first, `also` these, and the whole set."""
    _, slopes = predict(drawn[:1], places)
    thetas = drawn if study.local else torch.cat([drawn, also, _extremes(study, slopes[0])])
    members = max(1, _ENTRIES // slopes.numel())

    def responses(at: Tensor) -> Tensor:
        return torch.cat([predict(some, at)[0] for some in thetas.split(members)])

    curves = responses(places)
    for _ in range(_REFINEMENTS * refine):
        if not len(more := _between(places, torch.cat(_envelope(curves), dim=1))):
            break
        places, order = torch.cat([places, more]).sort()
        curves = torch.cat([curves, responses(more)], dim=1)[:, order]
    whole = bool((curves.isfinite() | ~curves[0].isfinite()).all())
    return Band(places.tolist(), curves[: len(drawn)], *_envelope(curves), whole)


def _extremes(study: Study, slopes: Tensor) -> Tensor:
    """A spread of the set, and the thetas that to first order take a response highest or lowest."""
    chart = chart_on(study.theta, study.nominal)
    u = chart.sample(_SURVEY, seeded(0))
    survey = chart.embed(u)
    if chart.finite:
        return survey
    directions = slopes.nan_to_num(0, 0, 0).transpose(0, 1).flatten(0, 1)
    every = max(1, len(directions) // _DIRECTIONS)
    directions = directions[every - 1 :: every]
    directions = torch.cat([directions, -directions])
    best = (directions @ survey.T).argmax(1)
    with torch.enable_grad():
        leaf = u[best].requires_grad_()
        (uphill,) = torch.autograd.grad((chart.embed(leaf) * directions).sum(), leaf)
    uphill = (uphill / uphill.norm(dim=1, keepdim=True)).nan_to_num()
    reached = chart.face(u[best], uphill).retract(u[best] + _FAR * uphill)
    corners = chart.embed(reached[reached.isfinite().all(1)])
    return torch.cat([chart.embed(chart.sample(_SPREAD, seeded(0))), survey[best], corners]).unique(
        dim=0
    )


def _envelope(curves: Tensor) -> tuple[Tensor, Tensor]:
    known = curves.isfinite()
    lower, upper = curves.where(known, math.inf).amin(0), curves.where(known, -math.inf).amax(0)
    return lower.where(known.any(0), math.nan), upper.where(known.any(0), math.nan)


def _between(places: Tensor, edges: Tensor) -> Tensor:
    """Further places in the steepest steps, where a spike may have been cut off."""
    least, most = _envelope(edges)
    rises = (edges.diff(dim=0).abs() / (most - least)).nan_to_num(0, 0).amax(1)
    rises = rises * (places.diff() > _FINEST * (places[-1] - places[0]))
    steps = rises.topk(min(_MOST_SPLIT, int((rises > _STEEP).sum()))).indices
    shares = torch.arange(1, _SPLITS, dtype=places.dtype, device=places.device) / _SPLITS
    return places[steps, None].lerp(places[steps + 1, None], shares).flatten()
