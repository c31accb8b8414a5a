"""Substrate levels and their weights for Michaelis-Menten kinetics, with K in [100, 2000].

The standardized max-min design in the setting of Dette and Biedermann (2003), JASA 98. Efficiency
does not depend on V, so V is held at 1. Three points give a least efficiency of 0.79247.
"""

from typing import Any

from torch import Tensor

import torchmmx as mmx
from torchmmx import design


def velocity(x: Tensor, theta: Tensor) -> Tensor:
    limit, half = theta.unbind(-1)
    return limit * x[..., 0] / (half + x[..., 0])


def problem() -> dict[str, Any]:
    return {
        "experiment": design.StaticExperiment(velocity, {"x": design.Free(0, 2000)}, points=3),
        "theta": mmx.Box([1, 100], [1, 2000]),
        "parameters": ("V", "K"),
        "standardized": True,
    }
