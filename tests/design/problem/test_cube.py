"""The map from the unit cube to designs, against finite differences."""

import torch

from tests.design.algebra import draws
from torchmmx import design
from torchmmx.design._describe.experiment import blocks_of
from torchmmx.design._problem.cube import from_cube, to_cube
from torchmmx.design._problem.layout import Layout


def test_the_cube_has_the_right_gradient_and_inverse_under_a_free_horizon():
    experiment = design.Experiment(
        lambda t, y, u, theta: -y,
        {"y": 1},
        controls={"u": design.Piecewise(0, 1, pieces=4, duration=(1, 4))},
        samples=design.Samples(5, gap=(0.5, 3)),
        horizon=design.Free(6, 12),
    )
    layout = Layout([blocks_of(experiment)], draws(0))
    z = draws(6, layout.size).requires_grad_()
    assert torch.autograd.gradcheck(lambda points: from_cube(layout, points), z)
    with torch.no_grad():
        designs = from_cube(layout, z)
        torch.testing.assert_close(to_cube(layout, designs), z)
    assert all(layout.constraints()["ineq"](x).max() <= 1e-12 for x in designs)
