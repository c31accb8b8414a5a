"""Gradients in y by central differences, for an f whose backward pass costs many forward ones.

The stencil around a point is a step each way along every coordinate, brought back into the set.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._sets import Chart

_MOST_DIMENSIONS = 4  # 2m + 1 values then cost no more than an adjoint, even if no batch is free
_STEP = 1e-5  # about eps^(1/3), the best for a central difference in float64
_FLAT = 1e-3  # of the step: the set leaves no room along a direction with shorter moves


def suits(chart: Chart, max_batch: int) -> bool:
    """Whether differences are cheap and accurate: few dimensions, float64, quick projections."""
    small = chart.dim <= _MOST_DIMENSIONS and size(chart) <= max_batch
    return small and chart.place.dtype == torch.float64 and not chart.slow


def size(chart: Chart) -> int:
    """How many values the gradient at one point takes."""
    return 2 * chart.dim + 1


def value_and_gradient(values: Callable[[Tensor], Tensor], chart: Chart, u: Tensor) -> Tensor:
    """f and its gradient in u, shape (B, 1 + m), from one call of `values` within the set.

    An adaptive integrator takes the same steps for a whole batch, so its error cancels.
    """
    count, dim = u.shape
    axes = _STEP * torch.eye(dim, dtype=u.dtype, device=u.device)
    centres = u.repeat_interleave(2 * dim, 0)
    aims = centres + torch.cat([axes, -axes]).repeat(count, 1)
    moved = chart.step_to(centres, aims)
    here, there = values(torch.cat([u, moved])).split([count, len(moved)])
    changes = there.view(count, -1, 1) - here[:, None, None]
    # The boundary bends and shortens the moves, so the gradient is a least-squares fit to them.
    moves = (moved - centres).view(count, -1, dim) * changes.isfinite()
    gradient = torch.linalg.pinv(moves, atol=_FLAT * _STEP) @ changes.nan_to_num(0, 0, 0)
    return torch.cat([here[:, None], gradient[..., 0]], 1)
