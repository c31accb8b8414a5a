"""A constraint on a few of many parameters, which starts far from its limit."""

import pytest
import torch
from pytest import approx

from tests.robust.test_optimizer import train
from torchmmx import robust


def beside_many_others(start, rows, kind, steps):
    """Train `start` on (loss, constraint) = rows(x), with a noisy loss on 2,000 more parameters."""
    x, others = torch.tensor(start, requires_grad=True), torch.zeros(2000, requires_grad=True)
    optimizer, generator = robust.MinimaxOptimizer([x, others], 0.1), torch.Generator()
    generator.manual_seed(0)
    multipliers = []

    def all_rows():
        loss, constraint = rows(x)
        loss = loss + (others - torch.randn(2000, generator=generator)).square().sum()
        return (loss, constraint, None) if kind == "eq" else (loss, None, constraint)

    train(
        optimizer, all_rows, steps, lambda: multipliers.append(optimizer.multipliers[kind].item())
    )
    return x.tolist(), multipliers


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_the_multiplier_does_not_wind_up_on_the_way(kind):
    """min Σ cost (x - 4)² / 2 under Σ x = 4 has x = 4 - λ / cost, with λ = 12 / Σ 1 / cost = 6."""
    cost = torch.tensor([1.0, 2, 4, 4])
    x, multipliers = beside_many_others(
        [4.0] * 4, lambda x: (cost @ (x - 4).square() / 2, x.sum() - 4), kind, 700
    )
    assert max(multipliers) < 1.2 * 6 and multipliers[-1] == approx(6, rel=0.05)
    assert x == approx([-2, 1, 2.5, 2.5], abs=0.05)


@pytest.mark.parametrize("stiffness", [0, 1e-3, 1, 1e3])
def test_a_constraint_is_met_whatever_the_loss_in_its_parameter_does_on_the_way(stiffness):
    """The loss has no gradient there at first, and beyond x = 1 pulls back."""
    (x,), _ = beside_many_others(
        [0.0], lambda x: (stiffness * (x[0] - 1).relu().square(), x - 2), "eq", 300
    )
    assert x == approx(2, abs=0.01)
