"""The chi-square distribution, which torch has only as an incomplete gamma function."""

from __future__ import annotations

import torch

_POINTS, _ZOOMS = 1000, 5  # each zoom gains three digits
_REACH = 100  # times the degrees of freedom: beyond this, the tail is below rounding


def tails(value: float, freedom: float) -> tuple[float, float]:
    """The chances of less than `value`, and of more."""
    half = torch.tensor([freedom / 2, value / 2], dtype=torch.float64, device="cpu")
    return torch.special.gammainc(*half).item(), torch.special.gammaincc(*half).item()


def quantile(level: float, freedom: int) -> float:
    low, high = 0.0, float(_REACH * freedom)
    for _ in range(_ZOOMS):
        grid = torch.linspace(low, high, _POINTS, dtype=torch.float64, device="cpu")
        below = int((torch.special.gammainc(grid.new_tensor(freedom / 2), grid / 2) < level).sum())
        low, high = grid[max(0, below - 1)].item(), grid[min(below, _POINTS - 1)].item()
    return high
