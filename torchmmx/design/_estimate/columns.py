"""The columns of an experiment's readings.csv."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmmx._ode import with_remedy

from .._describe import (
    TIME,
    AnyExperiment,
    Columns,
    StaticExperiment,
    blocks,
    placed,
    response_names,
)


@torch.no_grad()
def columns_of(experiment: AnyExperiment, theta: Tensor) -> Columns:
    """One call at `theta`, without any integration, tells how many responses there are."""
    settings: dict[str, float | None] = {TIME: None}
    if isinstance(experiment, StaticExperiment):
        ranges = {b.key[1]: (b.lower[0], b.upper[0]) for b in blocks(experiment) if b.is_points}
        settings = {name: low if low == high else None for name, (low, high) in ranges.items()}
        function, at = experiment.model, [sum(pair) / 2 for pair in ranges.values()]
    elif experiment.observe is None:
        return Columns(settings, tuple(experiment.responses or experiment.initial))
    else:
        function, at = experiment.observe, [1.0] * len(experiment.initial)
    with with_remedy():
        responses = placed(function, theta)(theta.new_tensor([[at]]), theta[None, None])
    count = responses.numel() if isinstance(responses, Tensor) else 1  # the fit refuses the rest
    names = response_names(experiment, count)
    unnamed = names == ("response",) and not getattr(experiment, "responses", None)
    return Columns(settings, names, unnamed)
