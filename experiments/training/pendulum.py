"""A neural controller under a state limit, beside Adam with random parameters and with PGD."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn
from torchdiffeq import odeint_adjoint

from experiments.training.contest import Contender, Problem, adam, compare
from torchmmx.problems import pendulum

LOWER, UPPER = torch.tensor([pendulum.LOWER, pendulum.UPPER], dtype=torch.float64)
BATCH = 64


def score(model: nn.Module) -> tuple[float, float]:
    """SciPy's integrator on a 41 by 41 grid of plants, with the limit checked at 601 times."""
    axes = (
        torch.linspace(*ends, 41, dtype=torch.float64) for ends in zip(LOWER, UPPER, strict=True)
    )
    plants = torch.cartesian_prod(*axes)

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        return pendulum.dynamics(model, torch.tensor(state).view(-1, 3), plants).flatten().numpy()

    start = np.tile([pendulum.START_ANGLE, 0, 0], len(plants))
    times = np.linspace(0, pendulum.HORIZON, 601)
    found = solve_ivp(rates, times[[0, -1]], start, "DOP853", times, rtol=1e-9, atol=1e-9)
    states = torch.tensor(found.y.T).view(len(times), -1, 3)
    speeding = float(-states[..., 1].min()) - pendulum.SPEED_LIMIT
    return float(pendulum.total_cost(states[-1]).max()), max(speeding, 0)


def penalized(model: nn.Module, plants: Tensor) -> tuple[Tensor, Tensor]:
    """Each plant's cost and excess speed, from one integration.

    Adam can bear a rough gradient, so it gets fixed steps, which are cheaper than the solver's.
    """
    states = odeint_adjoint(
        lambda _, state: pendulum.dynamics(model, state, plants),
        plants.new_tensor([pendulum.START_ANGLE, 0, 0]).expand(len(plants), 3),
        torch.linspace(0, pendulum.HORIZON, pendulum.STEPS + 1, dtype=plants.dtype),
        method="rk4",
        adjoint_params=[*model.parameters(), plants],
    )
    excess = (-states[..., 1] - pendulum.SPEED_LIMIT).amax(0).relu()
    return pendulum.total_cost(states[-1]), excess


def random_plants() -> Tensor:
    return LOWER + (UPPER - LOWER) * torch.rand(BATCH, 2, dtype=torch.float64)


def with_random(problem: Problem, seconds: float, rate: float, penalty: float) -> None:
    """The worst of a fresh batch of plants."""

    def loss() -> Tensor:
        cost, excess = penalized(problem["x0"], random_plants())
        return cost.max() + penalty * excess.max()

    adam(problem["x0"], loss, seconds, rate)


def with_pgd(problem: Problem, seconds: float, rate: float, penalty: float) -> None:
    """Half of the plants climb the cost and half the speed, each from where it was last time."""
    plants, for_cost = random_plants(), torch.arange(BATCH) % 2 == 0

    def loss() -> Tensor:
        nonlocal plants
        # The backward pass that trains the model also gave the plants their gradient.
        if plants.grad is not None:
            moved = plants.detach() + 0.25 * (UPPER - LOWER) * plants.grad.sign()
            plants = torch.where(torch.rand(BATCH, 1) < 0.05, random_plants(), moved)
        plants = plants.clamp(LOWER, UPPER).requires_grad_()
        cost, excess = penalized(problem["x0"], plants)
        # A tiny weight on every plant gives each a sign to follow, and leaves the model alone.
        guide = 1e-9 * torch.where(for_cost, cost, excess).sum()
        return cost.max() + penalty * excess.max() + guide

    adam(problem["x0"], loss, seconds, rate)


GRID = {"rate": (0.1, 0.3), "penalty": (3,)}
BASELINES = (
    Contender("Adam with random parameters", with_random, GRID),
    Contender("Adam with PGD", with_pgd, GRID),
)

if __name__ == "__main__":
    compare(pendulum.problem, BASELINES, score, seconds=60)
