"""Changes that leave the sensitivities' norms at the nominal theta as they were."""

import pytest
import torch

import torchmmx as mmx
from torchmmx import design


def decay(**changes):
    parts = {"samples": design.Samples(2), "horizon": 4} | changes
    return design.Experiment(
        lambda t, y, u, theta: -theta[..., :1] * y, {"y": lambda t: t[..., 1]}, **parts
    )


def disc(radius):
    return mmx.Box([1, 1], 2, ineq=lambda theta: (theta - 1).square().sum(1) - radius**2)


CHANGES = {
    "prior": [{"prior": [[2, c], [c, 2]]} for c in (1, -1)],
    "cut": [{"theta": disc(radius), "nominal": [1, 1]} for radius in (1.2, 1.3)],
    "late dose": [
        {"experiment": decay(doses=[design.Dose("y", amount, times=[4])])} for amount in (1, 2)
    ],
    "variability": [{"experiment": decay(variability=[v, 0.1])} for v in (0.1, 0.2)],
    "subjects": [{"experiment": decay(variability=[0.1, 0.1], subjects=n)} for n in (5, 6)],
    "target": [
        {"criterion": "A", "target": lambda theta, i=i: theta[..., i : i + 1]} for i in (0, 1)
    ],
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_checkpoint_of_a_changed_design_problem_is_refused(name, tmp_path):
    plain = {"experiment": decay(), "theta": torch.ones(2), "checkpoint": tmp_path / "run.pt"}
    before, after = (plain | {"engine": "compiled", "max_iter": 0} | each for each in CHANGES[name])
    for _ in range(2):
        design.optimize(**before)
    with pytest.raises(ValueError, match="another problem"):
        design.optimize(**after)
