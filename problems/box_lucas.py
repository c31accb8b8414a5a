"""Two sampling times for A → B → C with B measured, at known rate constants.

Box and Lucas (1959), Biometrika 46. The best times are 1.229471 and 6.857689.
"""

from typing import Any

import torch
from torch import Tensor

from torchmmx import design


def consecutive(t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    first, second = (theta * y).unbind(-1)
    return torch.stack([-first, first - second], dim=-1)


def problem() -> dict[str, Any]:
    experiment = design.Experiment(
        consecutive,
        initial={"A": 1, "B": 0},
        samples=design.Samples(2),
        horizon=20,
        observe=lambda y, theta: y[..., 1],
    )
    theta = torch.tensor([0.7, 0.2], dtype=torch.float64)
    return {"experiment": experiment, "theta": theta, "parameters": ("k1", "k2")}
