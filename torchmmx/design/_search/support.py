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
from .._problem import Layout, Study, repair

_STRAY_WEIGHT = 1e-3  # a point with less weight only stands in for those digits
_STEPS = 5  # Gauss-Newton steps, which start from about three right digits
_RANK_TOLERANCE = 1e-9  # a smaller singular value, relative to the largest, is rounding
_ZERO = 1e-12  # a difference of settings below this share of their range is rounding
_MOST_UNKNOWNS = 100  # a design with more free numbers is left as it is, to bound the cost


def on_fewest_points(
    study: Study, x: Tensor, theta: Tensor, merged: Callable[[Tensor], Tensor]
) -> Tensor:
    """The design x, (1, n), without its stray weights, and with its points moved into place.

    It is fitted to one `theta`, (1, p). `merged` makes one point of several that are close. The
    result is empty, (0, n), where the method does not apply.

    With rows Q, the quantities of interest can be estimated if their Jacobian G has G N = 0, where
    N = I − Q⁺Q projects on the null space of Q. To first order, moving the points changes G N by
    −G Q⁺ dQ N. Gauss-Newton steps on that take G N to zero.
    """
    layout, criterion = study.layout, study.criterion
    all_of_interest = criterion.target is None and len(criterion.subset) == theta.shape[1]
    if study.dynamic or all_of_interest or not 0 < layout.size <= _MOST_UNKNOWNS:
        return x[:0]
    is_weight = _is_weight(layout)
    lower, upper = layout.lower[layout.free], layout.upper[layout.free]
    sensitivities = study.sensitivities(FASTEST, None)
    lengths = sensitivities(layout.unpack(x), theta)[0].norm(dim=0)
    scale = torch.where(lengths > 0, 1 / lengths, 1.0)
    wanted = criterion.of_interest(scale.diag()[None], theta)[0]

    def scaled_rows(x: Tensor) -> Tensor:
        return sensitivities(layout.unpack(x), theta)[0] * scale

    x = _without_strays(layout, merged(x))
    for _ in range(_STEPS):
        rows = scaled_rows(x)
        if not (rows.isfinite().all() and wanted.isfinite().all()):
            return x[:0]
        inverse = torch.linalg.pinv(rows, rtol=_RANK_TOLERANCE)
        null_projector = torch.diag(torch.ones_like(scale)) - inverse @ rows
        if null_projector.trace() < 0.5:  # the trace is its rank, so M is regular
            break
        residual = (wanted @ null_projector).flatten()
        jacobian = _jacobian_between(wanted @ inverse, scaled_rows, null_projector, x)
        # Only settings inside their bounds move, each in units of its range.
        widths = (upper - lower) * (~is_weight & (x > lower) & (x < upper))
        step = torch.linalg.pinv(jacobian * widths, rtol=_RANK_TOLERANCE) @ residual
        x = merged(x + widths * step)
    return repair(layout, x.masked_fill(x.abs() < _ZERO * (upper - lower), 0.0))


def _without_strays(layout: Layout, x: Tensor) -> Tensor:
    """x, (1, n), with no weight on settings that have too little. Replicates count together."""
    full = layout.full(x)
    uppers = layout.split(layout.upper[None])
    lowers = layout.split(layout.lower[None])
    for design, lower, upper in zip(layout.split(full), lowers, uppers, strict=True):
        weights = design.pop(WEIGHTS)[0]
        coincide = weights.new_ones(len(weights), len(weights))
        for key, settings in design.items():
            coincide *= (settings - settings.T).abs() <= _ZERO * (upper[key] - lower[key])
        weights.masked_fill_(coincide @ weights < _STRAY_WEIGHT, 0.0)  # a view of `full`
    return repair(layout, full[:, layout.free])


def _is_weight(layout: Layout) -> Tensor:
    """Which entries of x are weights: (n,)."""
    mask = torch.zeros_like(layout.lower, dtype=torch.bool)
    for slot in layout.slots:
        mask[slot.where] = slot.block.key == WEIGHTS
    return mask[layout.free]


def _jacobian_between(
    left: Tensor, rows: Callable[[Tensor], Tensor], right: Tensor, x: Tensor
) -> Tensor:
    """The Jacobian in x, (1, n), of the entries of left · rows(x) · right: (·, n)."""
    jacobian = torch.autograd.functional.jacobian(lambda x: (left @ rows(x) @ right).flatten(), x)
    return jacobian[:, 0].nan_to_num(0, 0, 0)
