"""A temperature profile and a charge that pin down the Arrhenius constants of A → B → C.

The reactor example of Pyomo.DoE. It quotes log10 det M, which is the value here over ln 10.
The design has several local optima.
"""

from typing import Any

import torch
from torch import Tensor

from torchmmx import design

GAS_CONSTANT = 8.314  # J/(mol K); the activation energies are in kJ/mol
NOMINAL = (84.79, 371.72, 7.78, 15.05)


def reactor(t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    constants = theta[..., :2] * torch.exp(-1000 * theta[..., 2:] / (GAS_CONSTANT * u))
    first, second = (constants * y[..., :2]).unbind(-1)
    return torch.stack([-first, first - second, second], dim=-1)


def problem() -> dict[str, Any]:
    times = [step / 8 for step in range(9)]
    experiment = design.Experiment(
        reactor,
        initial={"CA": design.Free(1, 5), "CB": 0, "CC": 0},
        controls={"T": design.Piecewise(300, 700, switch_times=times[1:-1])},
        samples=times,
        horizon=1,
        noise_std=0.01,
    )
    return {
        "experiment": experiment,
        "theta": torch.tensor(NOMINAL, dtype=torch.float64),
        "parameters": ("A1", "A2", "E1", "E2"),
        "relative": True,
    }
