"""When to draw blood from 32 subjects after an oral dose of warfarin.

The population model of Nyberg et al., Br J Clin Pharmacol 79 (2015), to first order. Their
schedule, `PUBLISHED`, has relative standard errors of 4.7%, 2.8% and 13.9% at `NOMINAL`. Here five
samples must fit the visits to a clinic, for parameters that are known only roughly.
"""

from typing import Any

import torch
from torch import Tensor

import torchmmx as mmx
from torchmmx import design

NOMINAL = (0.15, 8.0, 1.0)  # clearance in L/h, volume in L, absorption rate in 1/h
PUBLISHED = (0.5, 1, 2, 6, 24, 36, 72, 120)  # hours
VISITS = [(0.25, 8), (0.25, 8), (0.25, 8), (22, 26), (96, 120)]


def one_compartment(t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    clearance, volume, absorption = theta.unbind(-1)
    uptake = absorption * y[..., 0]
    return torch.stack([-uptake, uptake - clearance / volume * y[..., 1]], dim=-1)


def problem() -> dict[str, Any]:
    experiment = design.Experiment(
        one_compartment,
        initial={"gut": 0, "blood": 0},
        doses=[design.Dose("gut", 70)],
        observe=lambda y, theta: y[..., 1] / theta[..., 1],
        responses=["concentration"],
        samples=design.Samples(len(VISITS), within=VISITS),
        horizon=120,
        noise_std=lambda concentration: 0.1 * concentration,
        subjects=32,
        variability=[0.07, 0.02, 0.6],
    )
    return {
        "experiment": experiment,
        "theta": mmx.Box([0.1, 6.0, 0.5], [0.2, 10.0, 1.5]),
        "parameters": ("CL", "V", "ka"),
        "relative": True,
    }
