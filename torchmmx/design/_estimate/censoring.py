"""Censored readings, each of which counts by the probability of lying beyond its limit.

Let z be the distance from the prediction to the limit, in standard deviations, positive if the
prediction is on the censored side. The reading adds ln Φ(z) to the log-likelihood, whose slope is
λ = φ(z) / Φ(z) and whose curvature is −w, with w = λ (z + λ) between 0 and 1. An ordinary reading
with the weight w, at λ / w deviations from the prediction, has the same slope and curvature. Least
squares on such *working readings*, renewed at each step, is Newton's method on the likelihood.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

_CERTAIN = 8.0  # deviations: beyond this z a reading says nothing, and its weight would underflow
_FAR_WRONG = -1e4  # below this z the weight is 1, and z + λ would be lost to rounding


def working_readings(
    values: Tensor, sides: Tensor, predicted: Tensor, deviations: Tensor
) -> tuple[Tensor, Tensor]:
    """The working readings and their weights w. All arguments are (N, r). Where `sides` is 1 the
    truth is below `values`, where it is −1 above, and where it is 0 the reading stays as it is."""
    z = (sides * (values - predicted) / deviations).clamp_max(_CERTAIN)
    slope = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    weights = (slope * (z + slope)).where(z > _FAR_WRONG, 1)
    working = predicted - sides * deviations * slope / weights
    censored = (sides != 0) & working.isfinite()
    return working.where(censored, values), weights.where(censored, 1)
