"""A neural controller that rights a pendulum of uncertain weight and motor, under a speed limit.

    angle'' = gravity * sin(angle) + gain * torque,    torque = network(angle, speed)

The angle is measured from upright. The cost is the worst over gravity and gain, and the speed
limit holds for all of their values at every moment. Gradients come from torchdiffeq's adjoint.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint_adjoint

import torchmmx as mmx

from ._network import network

LOWER, UPPER = (0.5, 0.7), (1.5, 1.3)  # gravity, gain
START_ANGLE, HORIZON, SPEED_LIMIT = 1.0, 3.0, 0.6
STEPS = 24
# The adjoint integrates the state backwards, which is unstable for a stabilised plant. Each output
# time resets it, and so many are enough.
_RESETS = 8
_LARGEST_WEIGHT = 3.0  # without a limit there is no minimum, as more gain always helps a little
# Adaptive steps, since a high gain makes fixed ones unstable and their adjoint wrong.
_INTEGRATOR = {
    "rtol": 1e-5,
    "atol": 1e-6,
    "adjoint_rtol": 1e-4,
    "adjoint_atol": 1e-5,
    "adjoint_options": {"norm": "seminorm", "first_step": 0.03},
}


def dynamics(model: nn.Module, state: Tensor, plant: Tensor) -> Tensor:
    """The rates of (angle, speed, cost so far), shape (B, 3)."""
    angle, speed, _ = state.unbind(1)
    torque = model(state[:, :2])[:, 0]
    acceleration = plant[:, 0] * angle.sin() + plant[:, 1] * torque
    return torch.stack([speed, acceleration, angle**2 + 0.1 * (speed**2 + torque**2)], 1)


def simulate(model: nn.Module, plant: Tensor, until: Tensor | float, steps: int = STEPS) -> Tensor:
    """The states at ``steps`` even times up to ``until``: a number, or one per member (B, 1)."""
    start = plant.new_tensor([START_ANGLE, 0, 0]).expand(len(plant), 3)
    times = torch.linspace(0, 1, steps + 1, dtype=plant.dtype, device=plant.device)
    # Time is scaled to [0, 1], since torchdiffeq gives all members the same times.
    return odeint_adjoint(
        lambda _, state: until * dynamics(model, state, plant),
        start,
        times,
        adjoint_params=[p for p in (*model.parameters(), plant, until) if isinstance(p, Tensor)],
        **_INTEGRATOR,
    )[1:]


def total_cost(final: Tensor) -> Tensor:
    """The cost on the way, and a charge for not ending upright and at rest."""
    return final[:, 2] + final[:, :2].square().sum(1)


def cost(model: nn.Module, plant: Tensor) -> Tensor:
    return total_cost(simulate(model, plant, HORIZON, _RESETS)[-1])


def overspeed(model: nn.Module, y: Tensor) -> Tensor:
    """y is (gravity, gain, time). The pendulum rises with a negative speed."""
    return -simulate(model, y[:, :2], y[:, 2:], _RESETS)[-1, :, 1] - SPEED_LIMIT


def problem(seed: int = 0) -> dict[str, Any]:
    moments = mmx.Box([*LOWER, 0.0], [*UPPER, HORIZON])
    return {
        "f": cost,
        "x0": network(2, 4, seed),
        "y": mmx.Box(LOWER, UPPER),
        "for_all": [(overspeed, moments)],
        "bounds": (-_LARGEST_WEIGHT, _LARGEST_WEIGHT),
        "tol": 1e-3,  # a tighter one would be lost in the integrator's error
    }
