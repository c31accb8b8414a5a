"""Steps on designs that keep their limits."""

import torch
from pytest import approx

from tests.design.algebra import draws
from torchmmx import design
from torchmmx.design._describe.experiment import blocks_of
from torchmmx.design._problem.layout import Layout
from torchmmx.design._search.population import ProjectedAdam


def test_samples_that_want_one_time_gather_around_it_and_draw_the_horizon_out():
    experiment = design.Experiment(
        lambda t, y, u, theta: -y,
        {"y": 1},
        samples=design.Samples(3, gap=(1, None)),
        horizon=design.Free(4, 12),
    )
    ascent = ProjectedAdam(Layout([blocks_of(experiment)], draws(0)))
    x = torch.tensor([[4, 1, 2, 3]], dtype=torch.float64)
    for step in range(200):
        x = ascent.stepped(x, (8 - x) * x.new_tensor([0, 1, 1, 1]), 0.2 * 0.98**step)
    assert x[0, 1:].tolist() == approx([7, 8, 9], abs=0.05) and x[0, 0] >= x[0, 3]
