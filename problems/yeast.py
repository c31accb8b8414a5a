"""Robust design for baker's yeast: 29 design variables, four parameters known to ±50%.

The model is equation (16) of Žaković, Rustem and Pistikopoulos (2005). The limits, the noise and
the nominal parameters are those of Asprey and Macchietto (2000), Computers & Chemical
Engineering 24, section 5. Times are in hours and concentrations in g/L.
"""

from typing import Any

import torch
from torch import Tensor, nn

import torchmmx as mmx
from torchmmx import design

NOMINAL = (0.325, 0.267, 0.559, 0.055)

START = {
    "initial": {"y1": 5.5, "y2": 0.01},
    "sample_times": [3.9, 7.8, 11.7, 15.6, 19.5, 23.4, 27.3, 31.2, 35.1, 39.0],
    "controls": {
        "u1": {"levels": [0.08, 0.17, 0.08, 0.17, 0.08], "switch_times": [7, 15, 23, 31]},
        "u2": {"levels": [30, 10, 30, 10, 30], "switch_times": [9, 17, 25, 33]},
    },
}


class Yeast(nn.Module):
    """Biomass y1 grows on substrate y2, at dilution rate u1 with substrate u2 in the feed."""

    def forward(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        biomass, substrate = y.unbind(-1)
        dilution, feed = u.unbind(-1)
        max_rate, saturation, biomass_yield, death = theta.unbind(-1)
        rate = max_rate * substrate / (saturation + substrate)
        growth = (rate - dilution - death) * biomass
        uptake = rate * biomass / biomass_yield
        return torch.stack([growth, dilution * (feed - substrate) - uptake], dim=-1)


def problem() -> dict[str, Any]:
    experiment = design.Experiment(
        Yeast(),
        initial={"y1": design.Free(1, 10, start=5.5), "y2": 0.01},
        controls={
            "u1": design.Piecewise(0.05, 0.2, pieces=5, duration=(5, 20)),
            "u2": design.Piecewise(5, 35, pieces=5, duration=(5, 20)),
        },
        samples=design.Samples(10, gap=(1, 20)),
        horizon=40,
        noise_variance=0.04,
    )
    return {
        "experiment": experiment,
        "theta": mmx.Box([0.5 * value for value in NOMINAL], [1.5 * value for value in NOMINAL]),
        "parameters": ("θ1", "θ2", "θ3", "θ4"),
        "start": START,
    }
