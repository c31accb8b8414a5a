"""The estimate of θ: weighted least squares from several starts, then with the weights at θ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

from .dataset import Dataset, Weights
from .least_squares import Bounds, descend, gauss_newton, offset, reduced, squares

STARTS = 8
"""By default. They run as one batch, and those that fall behind are dropped early."""

_DRAWS_PER_START = 8  # of which the best is kept
_DECADES = 1.5  # that a drawn start may lie from the given one, in each parameter
_BATCH_ENTRIES = 2**22  # derivatives in one call of the model
# Sums of squares tie if they are within this share of one mean square, or both about zero.
_SAME_FIT, _NO_MISFIT = 0.1, 1e-8
_MOST_REWEIGHTINGS, _SETTLED = 100, 1e-5  # the second is a step, in standard errors
_LEAST_SHARE = 0.02  # of a step that is taken

_CONVERGED = 1e-2
"""A fit has converged if a full step would move it by less than this many standard errors."""


class Estimate(NamedTuple):
    theta: Tensor
    systems: list[Tensor]  # the weighted [J | r] of each data set, (N, r, p + 1)
    weights: list[Weights]
    converged: bool
    others: Tensor  # where the other starts ended, (K, p)
    excess: Tensor  # by how much their sums of squares are larger


def linearize(data: Sequence[Dataset], weights: Sequence[Weights], theta: Tensor) -> Tensor:
    size = sum(each.values.numel() for each in data) * (theta.shape[1] + 1)
    parts = []
    for some in theta.split(max(1, _BATCH_ENTRIES // size)):
        systems = [each.system(some, own) for each, own in zip(data, weights, strict=True)]
        parts.append(reduced(torch.cat(systems, dim=1)))
    return torch.cat(parts)


def estimate(
    data: Sequence[Dataset], given: Tensor, bounds: Bounds, count: int, generator: Generator
) -> Estimate | None:
    """From the `given` starts and drawn ones, `count` in all. None if no start has a value."""
    first = partial(linearize, data, [each.first_weights() for each in data])
    starts = given
    if (wanted := count - len(given)) > 0:
        drawn = _scattered(given[0], bounds, _DRAWS_PER_START * wanted, generator)
        starts = torch.cat([given, drawn[squares(first(drawn)).argsort(stable=True)[:wanted]]])
    ends, costs = descend(first, starts, bounds)
    if not costs.isfinite().any():
        return None
    # Of equal fits, as when two rates can trade places, the user means the start's own.
    mean_square = costs.min() / sum(each.present.sum() for each in data)
    tied = costs <= costs.min() + _SAME_FIT * mean_square + _NO_MISFIT
    distances = ((ends - given[0]).abs() / (ends.abs() + given[0].abs())).nan_to_num().sum(1)
    distances[0] = 0
    theta, weights = _reweighted(data, ends[distances.where(tied, torch.inf).argmin()], bounds)

    ends = ends[costs.isfinite()]
    systems = [
        each.system(theta[None], own)[0].unflatten(0, each.values.shape)
        for each, own in zip(data, weights, strict=True)
    ]
    final = linearize(data, weights, torch.cat([theta[None], ends]))
    cost, readings = squares(final), sum(int(own.used.sum()) for own in weights)
    allowed = _CONVERGED * (cost[0] / max(1, readings)).sqrt().clamp_min(1)
    converged = cost[0].isfinite() and offset(theta[None], final[:1], bounds) <= allowed
    return Estimate(theta, systems, weights, bool(converged), ends, cost[1:] - cost[0])


def _reweighted(
    data: Sequence[Dataset], theta: Tensor, bounds: Bounds
) -> tuple[Tensor, list[Weights]]:
    """The θ that fits best under its own weights. Were the weights to move with θ in the sum of
    squares, the fit would gain by predicting large noise, and be biased.

    They are renewed after every Gauss-Newton step, as in Fisher's scoring. Under the weights of
    subjects who vary widely, that θ need not be a minimum, and whole descents would circle it.
    """
    weights = [each.weights_at(theta) for each in data]
    if all(each.has_fixed_weights for each in data):
        weighted = partial(linearize, data, weights)
        return descend(weighted, theta[None], bounds, near=True)[0][0], weights
    share, step, best = 1.0, torch.zeros_like(theta), (torch.inf, theta, weights)
    for _ in range(_MOST_REWEIGHTINGS):
        system = linearize(data, weights, theta[None])
        if system.isfinite().all():
            new = (theta + gauss_newton(theta[None], system, bounds)[0]).clamp(*bounds) - theta
            now, before = system[0, :, :-1] @ new, system[0, :, :-1] @ step
            best = min(best, (now.norm().item(), theta, weights), key=lambda each: each[0])
            if best[0] <= _SETTLED:
                break
            # A secant along the last step tells how much of it should have been taken.
            left = (now @ before / (before @ before)).nan_to_num().item()
            share = min(1.0, max(_LEAST_SHARE, share / max(1 - left, _LEAST_SHARE)))
            theta, step = theta + share * new, new
        else:
            share /= 2
            theta = theta - share * step
        weights = [each.weights_at(theta) for each in data]
    return best[1:]


def _scattered(centre: Tensor, bounds: Bounds, count: int, generator: Generator) -> Tensor:
    """Starts of the same signs and of other sizes, near and far. What falls outside finite bounds
    is drawn between them, and so is every parameter in some of the starts."""
    sizes, places, style = uniform(generator, 3 * count, len(centre)).to(centre).chunk(3)
    factors = 10 ** (_DECADES * style[:, :1] * (2 * sizes - 1))
    drawn = torch.where(centre != 0, centre * factors, factors - 1 / factors)
    lower, upper = bounds
    inside = torch.where(lower > 0, lower * (upper / lower) ** places, lower.lerp(upper, places))
    anywhere = torch.arange(count, device=centre.device)[:, None] % 2 == 1
    redrawn = (anywhere | (drawn < lower) | (drawn > upper)) & (upper - lower).isfinite()
    return torch.where(redrawn, inside, drawn).clamp(lower, upper)
