"""The adjoint engine with many states, and the compiled rates that it runs on."""

import math

import pytest
import torch
import torchdiffeq

from torchmmx._ode import Engine
from torchmmx._ode._kernel import compiled_field, kernel_for
from torchmmx._ode._mesh import integrator, sequential
from torchmmx._ode._model import Field, rates

from ..models import assert_agree, by_scipy, decay, forced, inputs, stack

pytestmark = pytest.mark.filterwarnings("error")

STATES = 18


def cascade(t, y, u, theta):
    flux = stack([theta[..., i % 3] * y[..., i] / (1 + y[..., i]) for i in range(STATES)])
    inflow = stack(
        [u[..., 0] / (1 + t) + 0 * y[..., 0], *(flux[..., i] for i in range(STATES - 1))]
    )
    return inflow - flux


def cascade_inputs():
    """Members that need very different numbers of intervals."""
    theta = [[1.0, 2.0, 3.0], [0.1, 0.2, 0.1], [9.0, 4.0, 7.0]]
    return inputs(theta, [1.0] * STATES, [0, 1, 1, 4], [[2.0], [1.0], [0.5]])


def gradients(engine):
    leaves = [x.requires_grad_() for x in cascade_inputs()]
    states, sensitivities = engine.solve(*leaves)
    return torch.autograd.grad(states.sin().sum() + sensitivities.cos().sum(), leaves)


def test_many_states_take_no_newton_sweep_and_match_scipy(monkeypatch):
    monkeypatch.delattr(integrator.Shooting, "linearize")
    actual = Engine("adjoint", cascade).solve(*cascade_inputs())
    assert_agree(actual, by_scipy(cascade, cascade_inputs(), "DOP853", 1e-10), 1e-5)


def test_gradients_come_from_odeint_adjoint_in_parts_of_any_size(monkeypatch):
    expected = gradients(Engine("compiled", cascade, 1e-10))
    calls, adjoint = [], torchdiffeq.odeint_adjoint
    monkeypatch.setattr(
        torchdiffeq, "odeint_adjoint", lambda *a, **k: calls.append(1) or adjoint(*a, **k)
    )
    monkeypatch.setattr(sequential, "_WORKSPACE", 20_000)
    monkeypatch.setattr(sequential, "_PIECE", 2000)
    actual = gradients(Engine("adjoint", cascade))
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4)
    assert len(calls) > 4


def test_errors_that_add_up_over_many_oscillations_are_limited(monkeypatch):
    def spring(t, y, u, theta):
        return stack([y[..., 1], -theta[..., 0] * y[..., 0]])

    monkeypatch.setattr(integrator, "SEQUENTIAL_STATES", 1)
    states, _ = Engine("adjoint", spring, 1e-4).solve(*inputs([[1.0]], [1, 0], [0, 200]))
    assert states[0, -1].tolist() == pytest.approx([math.cos(200), -math.sin(200)], abs=1e-3)


def test_a_stiff_model_is_handed_over(monkeypatch):
    monkeypatch.setattr(integrator, "SEQUENTIAL_STATES", 1)
    engine = Engine("adjoint", decay)
    engine.solve(*inputs([[1.0]], [1.0], [0, 1], [[1.0]]))  # a warm start that will be unstable
    with pytest.warns(UserWarning, match="stiff.*collocation"):
        states, _ = engine.solve(*inputs([[1e6]], [1.0], [0, 1], [[1.0]]))
    assert float(states[0, -1]) == pytest.approx(1e-6, rel=1e-5)


@pytest.mark.parametrize("length", [1, 8, 19], ids=["under a block", "whole blocks", "ragged"])
@pytest.mark.parametrize(
    ("formula", "components"),
    [
        (rates.unit_time_states, (2,)),
        (rates.unit_time_transition, (2, 3)),
        (rates.unit_time_sensitivities, (2, 4)),
    ],
    ids=["states", "transition", "sensitivities"],
)
def test_compiled_rates_match_autograd(formula, components, length):
    generator = torch.Generator().manual_seed(0)
    weights, state, theta, drive, change = (
        torch.rand(*shape, length, generator=generator, dtype=torch.float64)
        for shape in (components, components, (3,), (3,), (3,))
    )
    y = state.view(2, -1, length)[:, 0]
    kernel = kernel_for(forced, drive[0, :1], y.T[:1], drive[1:].T[:1], theta.T[:1])
    results = []
    for field in (compiled_field(kernel), Field(forced, traceable=False)):
        point = state, theta, drive, change, theta.new_full((1, 1), 0.3)
        results.append([field(formula, *point)])
        results[-1] += [field(f, y, theta, drive) for f in (rates.jacobian, rates.linearize)]
        if formula is not rates.unit_time_transition:
            results[-1].append(field.vjp(formula, 4, *point, weights=weights))
    torch.testing.assert_close(*results, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="sizes or dtype"):
        compiled_field(kernel)(rates.rate, y, theta[:2], drive)


def test_compiled_rates_that_differ_from_the_model_are_dropped(monkeypatch):
    def doubled(t, y, u, theta):
        return 2 * decay(t, y, u, theta)

    monkeypatch.setattr("torchmmx._ode.engine.kernel_for", lambda _, *a: kernel_for(doubled, *a))
    states, _ = Engine("adjoint", decay).solve(*inputs([[1.0]], [1.0], [0, 1]))
    assert float(states[0, -1]) == pytest.approx(1 / math.e, rel=1e-5)
