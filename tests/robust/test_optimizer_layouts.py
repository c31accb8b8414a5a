"""`MinimaxOptimizer` takes Adam's steps however a parameter and its gradient lie in memory."""

import pytest
import torch

from tests.robust.models import sample
from torchmmx import robust

VIEWS = {
    "slice": lambda whole: whole[:, :2],
    "every other": lambda whole: whole[..., ::2],
    "transposed": lambda whole: whole.transpose(0, 3),
    "whole": lambda whole: whole,
}
LAYOUTS = [torch.contiguous_format, torch.channels_last]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("later_layout", LAYOUTS, ids=str)
def test_a_view_moves_as_under_adam_and_its_neighbours_stay(view, layout, later_layout):
    whole = sample(3, 4, 5, 6)[0].contiguous(memory_format=layout)
    expected = whole.clone()
    x, reference = (torch.nn.Parameter(VIEWS[view](each)) for each in (whole, expected))
    target = sample(*x.shape, seed=1)[0]
    ours = robust.MinimaxOptimizer([x], 0.05)
    adam = torch.optim.Adam([reference], 0.05, (0.9, 0.99), foreach=False)
    for _ in range(5):
        ours.zero_grad()
        ours.backward((x - target).square().sum())
        x.grad = x.grad.contiguous(memory_format=later_layout)
        ours.step()
        reference.grad = 2 * (reference.detach() - target)
        adam.step()
    torch.testing.assert_close(whole, expected)


def test_a_model_may_become_channels_last_after_its_first_steps():
    def final(layout):
        x = torch.nn.Parameter(sample(3, 4, 5, 6)[0])
        optimizer = robust.MinimaxOptimizer([x], 0.05, bounds=(0.1, None))
        for step in range(6):
            if step == 3:
                x.data = x.data.contiguous(memory_format=layout)
            optimizer.zero_grad()
            optimizer.backward(x.square().sum(), eq=x[0].mean() - 1)
            optimizer.step()
        return x

    torch.testing.assert_close(*map(final, LAYOUTS))
