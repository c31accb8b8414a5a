"""A neural Lyapunov function for a damped pendulum, with the fastest decay that it can show.

For the state s = (angle, speed), V is |s|² times a factor between 0.5 and 2, which a network gives
from the direction and the size of s. The worst case of (dV/dt) / V over 0.1 <= |s| <= 2 is
minimised. A bound of -α from `torchmmx.certify` proves that V falls at the rate α on that ring.
The run stops at its iteration limit, long before the network's weights have converged.
"""

from typing import Any

import torch
from torch import Tensor, nn

import torchmmx as mmx

from ._network import network

WIDTH = 28  # of both hidden layers, which makes 953 parameters
LOWER, UPPER = (0.1, 0.0), (2.0, 6.2832)  # of y, with a little more than one turn


def pendulum(state: Tensor) -> Tensor:
    angle, speed = state.unbind(-1)
    return torch.stack([speed, -angle.sin() - speed], -1)


def growth_rate(net: nn.Module, y: Tensor) -> Tensor:
    """(dV/dt) / V, at states in polar coordinates y = (radius, direction)."""
    with torch.enable_grad():
        state = (y[:, :1] * torch.stack([y[:, 1].cos(), y[:, 1].sin()], 1)).requires_grad_()
        size = state.norm(dim=1, keepdim=True)
        energy = (size**2 * (0.5 + 1.5 * net(torch.cat([state / size, size], 1)).sigmoid()))[:, 0]
        (slope,) = torch.autograd.grad(energy.sum(), state, create_graph=True)
    return (slope * pendulum(state)).sum(1) / energy


def problem(seed: int = 0) -> dict[str, Any]:
    ring = mmx.Box(LOWER, UPPER)
    return {"f": growth_rate, "x0": network(3, WIDTH, seed, depth=2), "y": ring, "max_iter": 100}
