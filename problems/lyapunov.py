"""A neural Lyapunov function for a damped pendulum, with the fastest decay that it can show.

V(s) = |s + net(s) - net(0)|² for the state s = (angle, speed). The worst case of (dV/dt) / V over
0.1 <= |s| <= 2 is minimised. Below -α, it shows that V falls at the rate α all over that ring, and a
finite bound from `torchmmx.certify` also proves that V is positive there. The linearised pendulum
decays at the rate 1, so that is about the best that any V can show.
"""

from typing import Any

import torch
from torch import Tensor, nn

import torchmmx as mmx

from ._network import network

WIDTH = 28  # of both hidden layers, which makes 954 parameters


def pendulum(state: Tensor) -> Tensor:
    angle, speed = state.unbind(-1)
    return torch.stack([speed, -angle.sin() - speed], -1)


def growth_rate(net: nn.Module, y: Tensor) -> Tensor:
    """(dV/dt) / V, at states in polar coordinates y = (radius, direction)."""
    with torch.enable_grad():
        state = (y[:, :1] * torch.stack([y[:, 1].cos(), y[:, 1].sin()], 1)).requires_grad_()
        energy = (state + net(state) - net(state.new_zeros(1, 2))).square().sum(1)
        (slope,) = torch.autograd.grad(energy.sum(), state, create_graph=True)
    return (slope * pendulum(state)).sum(1) / energy


def problem(seed: int = 0) -> dict[str, Any]:
    ring = mmx.Box([0.1, 0.0], [2.0, 6.2832])  # a little more than one turn
    return {"f": growth_rate, "x0": network(2, WIDTH, seed, depth=2, outputs=2), "y": ring}
