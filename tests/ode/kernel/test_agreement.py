"""The check of a model's terms against the model, before they are compiled."""

import math

import pytest
import torch

from tests.ode.models import inputs
from torchmmx._ode import Engine
from torchmmx._ode._kernel import jit, lowering
from torchmmx._ode._model import Untraceable

pytestmark = pytest.mark.filterwarnings("error")


def equations(rates, y=(0.0, 0.4), dtype=torch.float64):
    y = torch.tensor([y], dtype=dtype)
    return jit.equations_of(lambda t, y, u, k: rates(y, k), y[:, 0], y, y[:, :0], y + 0.5)


@pytest.mark.parametrize(
    "name", ["exp", "sin", "tanh", "sqrt", "sigmoid", "abs", "erf", "log1p", "cosh", "relu"]
)
def test_a_rule_that_is_wrong_by_a_millionth_is_caught(name, monkeypatch):
    def rates(y, k):
        return -k * getattr(torch, name)(y)

    equations(rates)
    rule = lowering._RULES[name]
    monkeypatch.setitem(lowering._RULES, name, lambda x: rule(x) * (1 + 1e-6))
    with pytest.raises(Untraceable, match="where the model gives"):
        equations(rates)


def test_collocation_takes_over_from_a_wrong_kernel(monkeypatch):
    monkeypatch.setattr(jit, "_kernels", {})
    monkeypatch.setitem(lowering._RULES, "abs", lambda x: 2 * x)
    engine = Engine("compiled", lambda t, y, u, k: -k * y.abs())
    with pytest.warns(UserWarning, match="where the model gives"):
        y, _ = engine.solve(*inputs([[1.0]], [1.0], [0, 1]))
    assert y[0, -1].item() == pytest.approx(math.exp(-1), rel=1e-5)


HARMLESS = {
    "cancelling": lambda y, k: y.sum(-1, keepdim=True) * k - y * k - y.flip(-1) * k,
    "nearly cancelling": lambda y, k: 1e12 * (1 - torch.exp(-1e-12 * y * k)),
    "float32": lambda y, k: (y.float() * 0.1).exp() - 1 + (y > 0) * 0.3,
    "undefined nearby": lambda y, k: (0.45 - y).sqrt() * k,
    "overflowing": lambda y, k: k / (1 + torch.exp(3000 * y)),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rates", HARMLESS.values(), ids=HARMLESS)
def test_rounding_is_no_disagreement(rates, dtype):
    state = torch.get_rng_state()
    assert len(equations(rates, dtype=dtype).rate) == 2
    assert torch.equal(torch.get_rng_state(), state)


def test_a_whole_constant_in_cat_is_compiled_as_its_value():
    def model(t, y, u, k):
        return -torch.cat([y, torch.full((len(y), 1), 2)], -1)[:, 1:] * k

    y, _ = Engine("compiled", model).solve(*inputs([[0.5]], [3.0], [0, 1]))
    assert y[0, -1].item() == pytest.approx(2)
