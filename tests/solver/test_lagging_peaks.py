"""A costly f whose worst case moves along a narrow, curved ridge."""

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from torchmmx._inner import RowWise


class Ridge(RowWise):
    """The ridge is y₂ = y₁², and its top is at y₁ = x. So Φ = (x − 0.8)², least at 0.8."""

    negligible = 1e-5

    def __call__(self, x, y):
        x = x[:, 0]
        return (x - 0.8) ** 2 - 3 * (y[:, 0] - x) ** 2 - 300 * (y[:, 1] - y[:, 0] ** 2) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_x_does_not_wander_behind_its_worst_case(seed):
    x0 = torch.tensor([-0.8], dtype=torch.float64)
    result = mmx.minimax(Ridge(), x0, mmx.Box([-1, -1], [1, 1]), bounds=(-1, 1), seed=seed)
    assert result.success and result.x.item() == approx(0.8, abs=1e-2)
    assert result.value == approx(0, abs=1e-4)
    assert result.iterations < 40  # with one step of ascent at each trial point, it takes 48 to 69
