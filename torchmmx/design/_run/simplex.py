"""The simplex method, for the small dense linear programs of the equivalence theorem."""

from __future__ import annotations

import torch
from torch import Tensor

_ZERO = 1e-9  # a smaller gain or pivot is rounding
_PIVOTS_PER_COLUMN = 30  # far more than are needed, unless the method cycles
_PERTURBATION = 1e-9  # of the limits, so that no two rows tie


def maximize(gains: Tensor, matrix: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """The v ≥ 0 with matrix v ≤ limits that maximises gainsᵀv, and the rows' multipliers.

    The limits are not negative, so v = 0 is a vertex to start from.
    """
    rows, columns = matrix.shape
    ramp = torch.linspace(1, 2, rows, dtype=matrix.dtype, device=matrix.device)
    table = matrix.new_zeros(rows + 1, columns + 1)
    table[:-1, :-1], table[:-1, -1], table[-1, :-1] = matrix, limits + _PERTURBATION * ramp, -gains
    free, basic = list(range(columns)), list(range(columns, columns + rows))
    for _ in range(_PIVOTS_PER_COLUMN * columns):
        column = int(table[-1, :-1].argmin())
        entering = table[:, column].clone()
        ratios = (table[:-1, -1] / entering[:-1]).where(entering[:-1] > _ZERO, torch.inf)
        row = int(ratios.argmin())
        if entering[-1] > -_ZERO or ratios[row].isinf():
            break
        table[:, column] = 0
        table[row, column] = 1
        leaving = table[row] / entering[row]
        table.addr_(entering, leaving, alpha=-1)
        table[row] = leaving
        table[:-1, -1].clamp_min_(0)
        free[column], basic[row] = basic[row], free[column]
    primal, dual = matrix.new_zeros(2, columns + rows)
    primal[basic], dual[free] = table[:-1, -1], table[-1, :-1].clamp_min(0)
    return primal[:columns], dual[columns:]
