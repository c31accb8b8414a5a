"""A physics-informed network with the least largest residual, beside Adam and then L-BFGS.

-Δu = 2π² sin(πa) sin(πb) on the unit square. The factor a(1 - a) b(1 - b) makes u zero on its edge.
"""

import math
import time

import torch
from torch import Tensor, nn

import torchmmx as mmx
from experiments.training.contest import Contender, Problem, adam, compare
from torchmmx.problems._network import network

BATCH, POWER = 128, 8  # Adam's loss is this norm of a batch's residuals, which is near the largest


def residual(model: nn.Module, points: Tensor) -> Tensor:
    """Of the equation, divided by 2π²."""
    with torch.enable_grad():
        a, b = (c if c.requires_grad else c.clone().requires_grad_() for c in points.unbind(1))
        u = 16 * a * (1 - a) * b * (1 - b) * model(2 * torch.stack([a, b], 1) - 1)[:, 0]
        slopes = torch.autograd.grad(u.sum(), (a, b), create_graph=True)
        pairs = zip(slopes, (a, b), strict=True)
        laplacian = sum(torch.autograd.grad(s.sum(), c, create_graph=True)[0] for s, c in pairs)
        return laplacian / (2 * math.pi**2) + (math.pi * a).sin() * (math.pi * b).sin()


def grid(side: int) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(0, 1, side, dtype=torch.float64)] * 2)


def problem(seed: int) -> Problem:
    return {
        "f": lambda model, y: y[:, 2] * residual(model, y[:, :2]),
        "x0": network(2, 32, seed, depth=2),
        "y": mmx.Product(mmx.Box([0, 0], [1, 1]), mmx.Finite([-1, 1])),
    }


def score(model: nn.Module) -> tuple[float, float]:
    return max(float(residual(model, part).abs().max()) for part in grid(301).split(4096)), 0.0


def with_adam(problem: Problem, seconds: float, rate: float) -> None:
    """In float32, on random points of which some lie on the edge."""
    model = problem["x0"].float()

    def loss() -> Tensor:
        return residual(model, (1.1 * torch.rand(BATCH, 2) - 0.05).clamp(0, 1)).norm(POWER)

    adam(model, loss, seconds, rate)
    model.double()


def then_lbfgs(problem: Problem, seconds: float, rate: float, share: float) -> None:
    """Adam for a `share` of the time, and then the mean square on a grid, in float64."""
    model, points, end = problem["x0"], grid(20), time.process_time() + seconds
    with_adam(problem, share * seconds, rate)
    untiring = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(model.parameters(), **untiring)

    def closure() -> Tensor:
        optimizer.zero_grad()
        # L-BFGS skips every update whose sᵀy is below 1e-10, so the loss must not be tiny.
        loss = 1e8 * residual(model, points).square().mean()
        loss.backward()
        return loss

    while time.process_time() < end:
        optimizer.step(closure)


BASELINES = (
    Contender("Adam", with_adam, {"rate": (3e-3, 1e-2)}),
    Contender("Adam, then L-BFGS", then_lbfgs, {"rate": (1e-2,), "share": (0.1, 0.4)}),
)

if __name__ == "__main__":
    compare(problem, BASELINES, score, seconds=20)
