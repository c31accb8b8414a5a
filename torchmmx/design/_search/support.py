"""Singular static designs, which a solver can only approach.

A target may be best known from fewer points than there are parameters. Those points must then lie
exactly where its gradient is a combination of their rows. Near such a design the solver keeps a
trace of weight on other points, which make up for the last digits.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._ode import FASTEST

from .._describe import WEIGHTS
from .._problem import Study, repair

_TRACE = 1e-3  # of the weight: a point with less only stands in for those digits
_STEPS = 5  # of Gauss and Newton, from about three right digits
_RANK, _ZERO = 1e-9, 1e-12  # rounding: of a singular value, and of a setting in its range
_MOST_UNKNOWNS = 100  # each costs a backward pass for every slope of the target


def on_fewest_points(
    study: Study, x: Tensor, theta: Tensor, merged: Callable[[Tensor], Tensor]
) -> Tensor:
    """The design x, (1, n), without its traces, and moved so that what is of interest can still be
    estimated at `theta`, (1, p). `merged` makes one point of several that are close.

    The result is empty, (0, n), where that is of no use.
    """
    layout, criterion, count = study.layout, study.criterion, theta.shape[1]
    everything = criterion.target is None and len(criterion.subset) == count
    if study.dynamic or everything or not 0 < layout.size <= _MOST_UNKNOWNS:
        return x[:0]
    weights = torch.zeros_like(layout.lower, dtype=torch.bool)
    for slot in layout.slots:
        weights[slot.where] = slot.block.key == WEIGHTS
    weights, lower, upper = (each[layout.free] for each in (weights, layout.lower, layout.upper))
    sensitivities = study.sensitivities(FASTEST, None)

    def rows(x: Tensor) -> Tensor:
        return sensitivities(layout.unpack(x), theta)[0]

    lengths = rows(x).norm(dim=0)
    scale = torch.where(lengths > 0, 1 / lengths, 1.0)
    wanted = criterion.of_interest(scale.diag()[None], theta)[0]
    x = merged(repair(layout, x.masked_fill(weights & (x < _TRACE), 0.0)))
    for _ in range(_STEPS):
        own = rows(x) * scale
        if not (own.isfinite().all() and wanted.isfinite().all()):
            return x[:0]
        inverse = torch.linalg.pinv(own, rtol=_RANK)
        unseen, combination = torch.diag(torch.ones_like(scale)) - inverse @ own, wanted @ inverse
        if unseen.trace() < 0.5:  # M is regular
            break
        slopes = torch.autograd.functional.jacobian(
            lambda x, a=combination, b=unseen: (a @ (rows(x) * scale) @ b).flatten(), x
        )[:, 0]
        widths = (upper - lower) * (~weights & (x > lower) & (x < upper))
        step = torch.linalg.pinv(slopes.nan_to_num(0, 0, 0) * widths, rtol=_RANK)
        x = merged(x + widths * (step @ (wanted @ unseen).flatten()))
    return repair(layout, x.masked_fill(x.abs() < _ZERO * (upper - lower), 0.0))
