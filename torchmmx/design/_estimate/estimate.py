"""The estimate of θ, by weighted least squares in two phases.

The right weights depend on θ if the noise depends on the responses, or if subjects vary. So the
first phase searches from several starts with provisional weights, and the second takes the best
result on to a θ that is the best fit under its own weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

from .dataset import Dataset, Weights
from .least_squares import (
    Bounds,
    gauss_newton_length,
    gauss_newton_step,
    levenberg_marquardt,
    sum_of_squares,
    triangular,
)

STARTS = 8
"""The default number of starts. They run as one batch, and those that fall behind are dropped."""

_DRAWS_PER_START = 8  # this many times the starts that are wanted are drawn, and the best kept
_DECADES = 1.5  # that a drawn start may lie from the given one, in each parameter
_BATCH_ENTRIES = 2**22  # derivatives in one call of the model: 32 MiB

_TIE_SHARE = 0.1  # sums of squares tie if they differ by this share of one mean squared residual
_TIE_FLOOR = 1e-8  # or by this much, so that exact fits tie too

_MOST_REWEIGHTINGS = 100  # the iteration need not converge; its best θ is then taken
_SETTLED = 1e-5  # standard errors: a step this short ends the reweighting
_LEAST_STEP_SIZE = 0.02  # as a share of the full step, so that the reweighting keeps moving

_CONVERGED = 1e-2
"""A fit has converged if a full step would move it by less than this many standard errors."""


class Estimate(NamedTuple):
    """The best θ, with what `assess` needs to judge it."""

    theta: Tensor
    systems: list[Tensor]  # the weighted [J | r] of each data set, (N, r, p + 1)
    weights: list[Weights]  # of each data set, at theta
    converged: bool
    ends: Tensor  # where the starts ended in the first phase, (K, p)
    excess: Tensor  # their sums of squares, less that of theta, (K,)
    noise_factors: dict[str, float] | None = None  # by response, if the noise was estimated


def linearize(data: Sequence[Dataset], weights: Sequence[Weights], theta: Tensor) -> Tensor:
    """The system [J | r] of all data sets at each θ, (B, p), as a triangle: (B, p + 1, p + 1)."""
    entries_per_theta = sum(dataset.values.numel() for dataset in data) * (theta.shape[1] + 1)
    triangles = []
    for chunk in theta.split(max(1, _BATCH_ENTRIES // entries_per_theta)):
        systems = [dataset.system(chunk, w) for dataset, w in zip(data, weights, strict=True)]
        triangles.append(triangular(torch.cat(systems, dim=1)))
    return torch.cat(triangles)


def estimate(
    data: Sequence[Dataset], given: Tensor, bounds: Bounds, count: int, generator: Generator
) -> Estimate | None:
    """Fit from the `given` starts, (K, p), and as many drawn ones as make `count` in all.
    Returns None if the model has no value at any of them."""
    for dataset in data:
        dataset.require_positive(given[0].where(given[0] != 0, 1))  # a start of 0 has no sign
    provisional = partial(linearize, data, [dataset.provisional_weights() for dataset in data])
    starts = given
    if (wanted := count - len(given)) > 0:
        drawn = _draw_starts(given[0], bounds, _DRAWS_PER_START * wanted, generator)
        ranking = sum_of_squares(provisional(drawn)).argsort(stable=True)
        starts = torch.cat([given, drawn[ranking[:wanted]]])
    ends, costs = levenberg_marquardt(provisional, starts, bounds)
    if not costs.isfinite().any():
        return None
    return refined(data, _best_end(data, ends, costs, given[0]), ends[costs.isfinite()], bounds)


def refined(data: Sequence[Dataset], theta: Tensor, ends: Tensor, bounds: Bounds) -> Estimate:
    """The second phase, from `theta`. The first one's starts ended at `ends`."""
    theta, weights = _reweighted(data, theta, bounds)
    for dataset in data:
        dataset.require_positive(theta)
    return _conclude(data, theta, weights, ends, bounds)


def _draw_starts(centre: Tensor, bounds: Bounds, count: int, generator: Generator) -> Tensor:
    """`count` starts with the signs of `centre` and other magnitudes, some near it and some far.

    A parameter with two finite bounds is drawn between them instead in every second start, and
    wherever its first draw fell outside. That draw is log-uniform if the bounds are positive.
    """
    exponents, shares, radii = uniform(generator, 3 * count, len(centre)).to(centre).chunk(3)
    factors = 10 ** (_DECADES * radii[:, :1] * (2 * exponents - 1))
    # A zero has no sign or magnitude to keep.
    drawn = torch.where(centre != 0, centre * factors, factors - 1 / factors)
    lower, upper = bounds
    between = torch.where(lower > 0, lower * (upper / lower) ** shares, lower.lerp(upper, shares))
    every_second = torch.arange(count, device=centre.device)[:, None] % 2 == 1
    outside = (drawn < lower) | (drawn > upper)
    redrawn = (every_second | outside) & (upper - lower).isfinite()
    return torch.where(redrawn, between, drawn).clamp(lower, upper)


def _best_end(data: Sequence[Dataset], ends: Tensor, costs: Tensor, start: Tensor) -> Tensor:
    """The end with the least sum of squares. Several may tie, as when two rates can trade places.
    The user then means the one reached from their own `start`, or else the nearest to it."""
    mean_square = costs.min() / sum(dataset.present.sum() for dataset in data)
    tied = costs <= costs.min() + _TIE_SHARE * mean_square + _TIE_FLOOR
    distances = ((ends - start).abs() / (ends.abs() + start.abs())).nan_to_num().sum(1)
    distances[0] = 0
    return ends[distances.where(tied, torch.inf).argmin()]


def _reweighted(
    data: Sequence[Dataset], theta: Tensor, bounds: Bounds
) -> tuple[Tensor, list[Weights]]:
    """The θ that fits best under its own weights, and those weights.

    The weights are held fixed in each step. If they moved with θ inside the sum of squares, the
    fit would gain by predicting large noise, and be biased.
    """
    weights = [dataset.weights_at(theta) for dataset in data]
    if not all(dataset.has_fixed_weights for dataset in data):
        return _fisher_scoring(data, theta, weights, bounds)
    weighted = partial(linearize, data, weights)
    ends, _ = levenberg_marquardt(weighted, theta[None], bounds, near=True)
    return ends[0], weights


def _fisher_scoring(
    data: Sequence[Dataset], theta: Tensor, weights: list[Weights], bounds: Bounds
) -> tuple[Tensor, list[Weights]]:
    """Gauss-Newton steps, with new weights after each. Returns the θ whose step was shortest.

    A whole descent for each set of weights would not do. Where subjects vary widely, the θ that is
    sought need not be a minimum under its own weights, and such descents would circle it.
    """
    step_size = 1.0
    last_step = torch.zeros_like(theta)  # in full; `step_size` times it was taken
    shortest = torch.inf
    best = theta, weights
    for _ in range(_MOST_REWEIGHTINGS):
        system = linearize(data, weights, theta[None])
        if system.isfinite().all():
            jacobian = system[0, :, :-1]
            step = (theta + gauss_newton_step(theta[None], system, bounds)[0]).clamp(
                *bounds
            ) - theta
            change = jacobian @ step
            if (length := change.norm().item()) < shortest:
                shortest, best = length, (theta, weights)
            if shortest <= _SETTLED:
                break
            step_size = _secant_step_size(step_size, change, jacobian @ last_step)
            theta = theta + step_size * step
            last_step = step
        else:  # the model has no value here, so take back half of the last step
            step_size /= 2
            theta = theta - step_size * last_step
        weights = [dataset.weights_at(theta) for dataset in data]
    return best


def _secant_step_size(step_size: float, change: Tensor, last_change: Tensor) -> float:
    """The share of the last full step that should have been taken, judged by a secant.

    `change` and `last_change` are J δ for this full step and the last. Taking `step_size` of the
    last one left the share `remaining` of it, so step_size / (1 − remaining) would have left none.
    """
    remaining = (change @ last_change / (last_change @ last_change)).nan_to_num().item()
    ideal = step_size / max(1 - remaining, _LEAST_STEP_SIZE)
    return min(1.0, max(_LEAST_STEP_SIZE, ideal))


def _conclude(
    data: Sequence[Dataset], theta: Tensor, weights: list[Weights], ends: Tensor, bounds: Bounds
) -> Estimate:
    """Test θ for convergence, and compare it with the starts' `ends`, under the final weights."""
    systems = [
        dataset.system(theta[None], w)[0].unflatten(0, dataset.values.shape)
        for dataset, w in zip(data, weights, strict=True)
    ]
    triangles = linearize(data, weights, torch.cat([theta[None], ends]))
    costs = sum_of_squares(triangles)
    readings = sum(int(w.used.sum()) for w in weights)
    # Residuals above the stated noise mean larger standard errors, and so a longer allowed step.
    noise_ratio = (costs[0] / max(1, readings)).sqrt().clamp_min(1)
    converged = costs[0].isfinite() and (
        gauss_newton_length(theta[None], triangles[:1], bounds) <= _CONVERGED * noise_ratio
    )
    return Estimate(theta, systems, weights, bool(converged), ends, costs[1:] - costs[0])
