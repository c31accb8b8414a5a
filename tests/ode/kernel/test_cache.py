"""Which kernel a model gets, and what happens when it can have none."""

import math
import random
import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from tests.ode.models import decay, inputs
from torchmmx._ode import FASTEST, Engine
from torchmmx._ode._kernel import jit

pytestmark = pytest.mark.filterwarnings("error")


def end(engine):
    return engine.solve(*inputs([[1.0]], [1.0], [0, 1]))[0][0, -1, 0].item()


def test_a_change_is_seen_even_where_the_start_does_not_show_it():
    class Model:
        until, late = 2.0, False

        def __call__(self, t, y, u, theta):
            first, second = t < self.until, t < 0.25
            return -theta * y * (second if self.late else first)[..., None]

    engine = Engine("compiled", model := Model())
    assert end(engine) == pytest.approx(math.exp(-1), rel=1e-5)
    model.until = 0.5
    assert end(engine) == pytest.approx(math.exp(-0.5), rel=1e-4)
    model.late = True
    assert end(engine) == pytest.approx(math.exp(-0.25), rel=1e-4)


def test_a_network_is_compiled_once_and_again_after_training(monkeypatch):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.SiLU()).double()

    def model(t, y, u, theta):
        return net(y * theta).mean(-1, keepdim=True) - y

    monkeypatch.setattr(jit, "_kernels", {})
    for kernels in (1, 2):
        ends = [end(Engine(name, model)) for name in ("compiled", FASTEST, "collocation")]
        assert ends[0] == ends[1] == pytest.approx(ends[2], rel=1e-5)
        assert len(jit._kernels) == kernels
        net[2].weight.data[3, 3] += 1


def test_a_gradient_belongs_to_the_model_as_it_was_integrated():
    gain, arguments = torch.ones(1, dtype=torch.float64), inputs([[1.0]], [1.0], [0, 1])
    theta = arguments[0].requires_grad_()
    y, _ = Engine("compiled", lambda t, y, u, theta: -gain * theta * y).solve(*arguments)
    gain.fill_(5)
    y[0, -1].backward()
    assert theta.grad.item() == pytest.approx(-math.exp(-1), rel=1e-5)


SPARSE = torch.ones(1, 1, dtype=torch.float64).to_sparse()


@pytest.mark.parametrize(
    ("factor", "reason"),
    [
        (lambda t: 1 if t.min() > -1 else 2, "reads the values"),
        (lambda t: torch.from_numpy(np.exp(0 * t.detach().numpy()))[:, None], "reads the values"),
        (lambda t: 1 + 1e-14 * random.Random().random(), "same thing on every call"),
        (lambda t: 1 + 0 * t[:, None].sort(-1).values, "torch's sort"),
        (lambda t: 1 + 0 * (SPARSE @ t[None]).T, "sparse"),
    ],
)
def test_a_model_that_cannot_be_traced_falls_back_and_says_why_once(factor, reason):
    def model(t, y, u, theta):
        return -theta * y * factor(t)

    engine, silent = Engine("compiled", model), Engine(FASTEST, model)
    with pytest.warns(UserWarning, match=f"{reason}.*collocation") as notices:
        ends = [end(engine), end(engine), end(silent)]
    assert len(notices) == 1 and engine.name == silent.name == "collocation"
    assert ends == pytest.approx([math.exp(-1)] * 3, rel=1e-5)


def test_a_machine_without_llvmlite_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(jit, "host", jit.host.__wrapped__)
    with pytest.warns(UserWarning, match="pip install llvmlite"):
        assert end(Engine("compiled", decay)) == pytest.approx(math.exp(-1), rel=1e-5)


def test_a_scripted_model_is_compiled():
    class Decay(nn.Module):
        def forward(self, t, y, u, theta):
            return -theta * y

    with warnings.catch_warnings(action="ignore"):
        model = torch.jit.script(Decay())
    engine = Engine("compiled", model)
    assert [end(engine) for _ in range(4)] == pytest.approx([math.exp(-1)] * 4, rel=1e-5)


def test_a_fault_of_the_model_reaches_the_caller():
    arguments = inputs([[1.0]], [1.0, 2.0], [0, 1])
    with pytest.raises(ValueError, match="torch.stack"):
        Engine("compiled", lambda t, y, u, theta: y[..., 0]).solve(*arguments)
    with pytest.raises(TypeError, match="as a tensor, not list"):
        Engine("compiled", lambda t, y, u, theta: [y]).solve(*arguments)
    with pytest.raises(ZeroDivisionError):
        Engine("compiled", lambda t, y, u, theta: y * (1 / 0)).solve(*arguments)


def test_a_kernel_that_calls_torch_runs_only_where_it_was_asked_for():
    def model(t, y, u, theta):
        return -torch.lgamma(2 + theta) * y

    engines = Engine("compiled", model), Engine(FASTEST, model)
    assert [end(engine) for engine in engines] == pytest.approx([0.5, 0.5], rel=1e-5)
    assert [engine.name for engine in engines] == ["compiled", "collocation"]
