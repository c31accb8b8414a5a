"""One factor on each response's noise, estimated with θ by restricted maximum likelihood.

Each round sets a response's variance to its sum of squared residuals over the degrees of freedom
that are left to it, and fits θ again. For one response with constant noise, that is the familiar
RSS / (N − p). Where subjects vary, the residuals are those that the random effects leave, and the
effects take their share of the degrees of freedom. A response has one factor in all the files.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .dataset import Dataset
from .estimate import Estimate, refined
from .least_squares import Bounds
from .verdict import LEAST_FREEDOM, root_of_covariance

_MOST_ROUNDS = 100  # a factor that is still moving then tends to zero
_SETTLED = 1e-5  # relative: a round that changes no factor by more is the last
_LEAST_NOISE = 1e-7  # of the readings: smaller residuals may be the error of the integration


def with_estimated_noise(data: Sequence[Dataset], found: Estimate, bounds: Bounds) -> Estimate:
    """The estimate under the noise that its own residuals show, which `data` then keep."""
    factors: dict[str, float] = {}
    for _ in range(_MOST_ROUNDS):
        changes = _changes(data, found, bounds)
        if not all(map(math.isfinite, changes.values())):
            break
        if factors and all(abs(change - 1) <= _SETTLED for change in changes.values()):
            return found._replace(noise_factors=factors)
        factors = {name: factors.get(name, 1) * change for name, change in changes.items()}
        for dataset in data:
            own = [factors.get(name, 1) for name in dataset.readings.names]
            dataset.noise_factors = found.theta.new_tensor(own)
        found = refined(data, found.theta, found.ends, bounds)
    return found._replace(noise_factors=factors, converged=False)


def _changes(data: Sequence[Dataset], found: Estimate, bounds: Bounds) -> dict[str, float]:
    """For each response that was read, the factor on its present noise that the residuals ask."""
    jacobian = torch.cat([system.flatten(0, 1) for system in found.systems])[:, :-1]
    root, _ = root_of_covariance(jacobian, free=bounds.lower < bounds.upper)
    totals: dict[str, Tensor] = {}
    for dataset, system, weights in zip(data, found.systems, found.weights, strict=True):
        unexplained = dataset.decorrelated(system[None], weights)[0]
        leverages = (unexplained[..., :-1] @ root).square().sum(-1)
        # A censored reading counts by its weight in both sums, as the likelihood's slope demands.
        squares = weights.counts * unexplained[..., -1].square()
        freedoms = weights.counts * (1 - dataset.explained_by_effects(weights) - leverages)
        sizes = (weights.whiteners.diagonal(dim1=1, dim2=2) * dataset.values).nan_to_num().square()
        sums = torch.stack([squares, freedoms, sizes, weights.counts], dim=-1).sum(0)
        for name, own in zip(dataset.readings.names, sums, strict=True):
            if own[-1] > 0:
                totals[name] = totals.get(name, 0) + own
    return {name: _change(name, *total.tolist()) for name, total in totals.items()}


def _change(name: str, squares: float, freedom: float, size: float, count: float) -> float:
    if freedom <= LEAST_FREEDOM or squares == size == 0:
        raise ValueError(
            f"the noise of {name} cannot be estimated: the fit passes through its readings "
            "whatever their noise is. Add readings, or state the noise and drop estimate_noise"
        )
    return max(math.sqrt(squares / freedom), _LEAST_NOISE * math.sqrt(size / count))
