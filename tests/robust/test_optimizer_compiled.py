"""A compiled model trains as the uncompiled one does."""

import pytest
import torch
from torch import nn

from tests.robust.models import flat, mlp, sample
from torchmmx import robust

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from the compiler's imports


def overwriting(graph, inputs):
    """A backend that needs no C++ compiler, and destroys what is donated to it, as Inductor may."""
    from torch._dynamo.backends.common import aot_autograd
    from torch._functorch.aot_autograd import make_boxed_func

    def backward_compiler(backward, _):
        metadata = torch._guards.TracingContext.get().fw_metadata
        donated = list(getattr(metadata, "bw_donated_idxs", None) or ())

        def run(*arguments):
            gradients = backward(*arguments)
            for index in donated:
                arguments[index].data.fill_(7)
            return gradients

        return make_boxed_func(run)

    compilers = {"fw_compiler": lambda g, _: make_boxed_func(g), "bw_compiler": backward_compiler}
    return aot_autograd(**compilers)(graph, inputs)


def trained(prepare):
    net = mlp(6, 8, 3, activation=nn.Tanh).insert(1, nn.LayerNorm(8)).double()
    model, optimizer = prepare(net), robust.MinimaxOptimizer(net.parameters())
    for step in range(20):
        # A second size of batch compiles the model again, with symbolic sizes.
        first, second = sample(2, 10 if step < 4 else 12, 6, seed=step)[0].double()
        optimizer.zero_grad()
        optimizer.backward(model(first).square().mean(0), eq=model(second).mean() - 1)
        optimizer.step()
    return flat(net)


def test_measuring_rows_survives_a_backward_pass_that_overwrites_its_activations():
    found = trained(lambda net: torch.compile(net, backend=overwriting))
    torch.testing.assert_close(found, trained(lambda net: net))
