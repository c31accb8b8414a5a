"""Euclidean projections of a batch of rows, shape (B, m)."""

import torch
from torch import Tensor


def onto_simplex(rows: Tensor) -> Tensor:
    """The nearest points with non-negative entries that add to 1."""
    # The shift changes nothing but keeps the 1 from being lost beside huge entries.
    rows = rows - rows.amax(-1, keepdim=True)
    ordered = rows.sort(-1, descending=True).values
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    threshold = ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    return (rows - threshold).clamp_min(0)


def onto_ball(rows: Tensor, p: float) -> Tensor:
    """The nearest points of the unit ball of the 1-, 2- or infinity-norm."""
    if p == 2:
        return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(1)
    if p == 1:
        outside = rows.abs().sum(-1, keepdim=True) > 1
        return torch.where(outside, rows.sign() * onto_simplex(rows.abs()), rows)
    return rows.clamp(-1, 1)
