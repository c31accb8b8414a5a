"""The three training examples."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from sklearn.metrics import d2_tweedie_score

import torchmmx as mmx
from torchmmx.problems import pendulum, rand_hie, uniform_fit


def test_rand_hie_scores_each_group_as_scikit_learn_does():
    features, visits, health, _ = rand_hie.load()
    assert health.bincount().tolist() == [11019, 7309, 1560, 302]
    problem = rand_hie.problem()
    with torch.no_grad():
        model, rates = problem["x0"], problem["x0"](features)[:, 0].exp()
        found = problem["f"](model, torch.arange(4)) - rand_hie.decay(model)
    explained = [
        d2_tweedie_score(visits[health == g], rates[health == g], power=1) for g in range(4)
    ]
    assert (1 - found).tolist() == pytest.approx(explained)


def test_uniform_fit_equioscillates_at_the_value_it_reports():
    result = mmx.minimax(**uniform_fit.problem(), max_iter=60)
    grid = torch.linspace(-1, 1, 20_001, dtype=torch.float64)[:, None]
    errors = uniform_fit.residual(result.x, grid).detach()
    assert float(errors.abs().max()) == pytest.approx(result.value, rel=1e-2)
    assert result.value < 0.03
    assert errors[errors.abs() > 0.7 * result.value].sign().diff().count_nonzero() >= 5


def test_the_pendulum_matches_scipy_and_its_adjoint_matches_finite_differences():
    model = pendulum.problem()["x0"]
    y = torch.tensor([[1.2, 0.8, 1.5]], dtype=torch.float64, requires_grad=True)

    @torch.no_grad()
    def rates(_, state):
        return pendulum.dynamics(model, torch.tensor(state)[None], y[:, :2])[0].numpy()

    speed = solve_ivp(rates, (0, 1.5), np.array([1.0, 0, 0]), rtol=1e-10, atol=1e-10).y[1, -1]
    assert pendulum.overspeed(model, y).item() == pytest.approx(-speed - 0.6, abs=1e-5)
    assert torch.autograd.gradcheck(
        lambda y, _: pendulum.overspeed(model, y), (y, model[2].bias), atol=1e-4
    )
