"""Stiffness, the handover, wide batches, stored state and wrong calls."""

from pathlib import Path

import numpy as np
import pytest
import torch

from torchmmx._ode import ENGINES, Engine
from torchmmx._ode._mesh import newton, radau

from .models import (
    YEAST_NOMINAL,
    assert_agree,
    by_scipy,
    decay,
    inputs,
    robertson,
    tensor,
    van_der_pol,
    yeast,
    yeast_inputs,
)


def corners(lower, upper):
    return torch.cartesian_prod(*torch.stack([tensor(lower), tensor(upper)], 1))


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (robertson, inputs([[0.04, 1e4, 3e7]], [1, 0, 0], [0, 0.4, 40, 4e5])),
        (van_der_pol, inputs([[300.0]], [2, 0], [0, 100, 400])),
        (yeast, yeast_inputs([[0.98, 0.01, 0.05, 0.05]])),
    ],
    ids=["Robertson", "van der Pol", "yeast"],
)
def test_a_stiff_model_is_handed_over_once_and_matches_scipy(model, arguments):
    engine = Engine("adjoint", model)
    with pytest.warns(UserWarning, match="stiff.*collocation") as notices:
        engine.solve(*arguments)
        actual = engine.solve(*arguments)
    assert len(notices) == 1 and engine.name == "collocation"
    assert_agree(actual, by_scipy(model, arguments, "Radau", 1e-7), 1e-4)
    restored = Engine("adjoint", model)
    restored.load_state_dict(engine.state_dict())
    assert restored.name == "collocation"


@pytest.mark.filterwarnings("error")
def test_yeast_stays_on_the_adjoint_at_its_stiffest():
    nominal, engine = tensor(YEAST_NOMINAL), Engine("adjoint", yeast)
    arguments = inputs(corners(0.5 * nominal, 1.5 * nominal), [10, 0.01], [0, 40], [[0.2, 35]])
    assert engine.solve(*arguments)[1].isfinite().all() and engine.name == "adjoint"


def test_collocation_covers_the_wide_yeast_box():
    arguments = yeast_inputs(corners([0.05] * 4, [0.98] * 4))
    usual, tight = (Engine("collocation", yeast, t).solve(*arguments) for t in (1e-6, 1e-9))
    for member in range(16):
        assert_agree([x[member:] for x in usual], [x[member] for x in tight], 1e-4)


@pytest.mark.filterwarnings("ignore:.*collocation engine takes over")
@pytest.mark.parametrize("name", ENGINES)
def test_a_derivative_that_is_singular_at_the_start(name):
    def tank(t, y, u, theta):
        return 1 - theta * y.sqrt()

    # With w = √y, t = -2 (w + ln(1 - w)) at theta = 1.
    time = float(-2 * (0.5 + tensor(0.5).log()))
    states, _ = Engine(name, tank).solve(*inputs([[1.0]], [0.0], [0, time]))
    assert float(states[0, -1, 0]) == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("name", ENGINES)
def test_a_wide_batch_is_worked_in_parts(name, monkeypatch):
    monkeypatch.setattr(newton, "_WORKSPACE", 20_000)
    arguments = inputs(torch.linspace(0.1, 3, 150)[:, None], [1.0], [0, 1, 2])
    theta = arguments[0].requires_grad_()
    _, sensitivities = Engine(name, decay).solve(*arguments)
    sensitivities[:, -1].sum().backward()
    torch.testing.assert_close(theta.grad, 4 * torch.exp(-2 * theta), rtol=1e-4, atol=0)


def test_a_model_that_chatters_fails_where_it_begins():
    engine = Engine("collocation", lambda t, y, u, theta: -theta * y.sign())
    assert engine.solve(*inputs([[1.0]], [1.0], [0, 3]))[0].isnan().all()
    assert float(engine.failure.split("t = ")[1].split(":")[0]) == pytest.approx(1, abs=0.01)


def test_a_stored_state_of_version_1_opens():
    file = Path(__file__).parents[1] / "fixtures" / "engine_state_v1.pt"
    state, engine = torch.load(file, weights_only=True), Engine("adjoint", decay)
    engine.load_state_dict(state)
    states, _ = engine.solve(*inputs([[1.0]], [1.0], [0, 1]))
    assert engine.name == "collocation"
    assert float(states[0, -1, 0]) == pytest.approx(0.36787944, rel=1e-6)
    with pytest.raises(ValueError, match="version 2"):
        engine.load_state_dict(state | {"version": 2})


def test_wrong_calls_name_their_cause():
    arguments = inputs([[1.0]], [1.0, 2.0], [0, 1])
    with pytest.raises(ValueError, match="'adjoint', 'collocation'"):
        Engine("euler", decay)
    with pytest.raises(ValueError, match="tolerance"):
        Engine("adjoint", decay, tolerance=0)
    with pytest.raises(ValueError, match="torch.stack"):
        Engine("adjoint", lambda t, y, u, theta: y[..., 0]).solve(*arguments)
    with pytest.raises(TypeError, match="as a tensor, not list"):
        Engine("adjoint", lambda t, y, u, theta: [y]).solve(*arguments)
    with pytest.raises(ZeroDivisionError):
        Engine("adjoint", lambda t, y, u, theta: y * (1 / 0)).solve(*arguments)


def test_the_radau_nodes_are_real_where_numpy_gives_complex_roots(monkeypatch):
    eigenvalues = np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda matrix: eigenvalues(matrix).astype(complex))
    nodes, derivative = radau._tableau(3)
    assert all(type(entry) is float for entry in (*nodes, *derivative[0]))
    assert nodes == pytest.approx([0, 0.4 - 6**0.5 / 10, 0.4 + 6**0.5 / 10, 1])


def test_a_member_whose_sensitivities_are_undefined_is_given_up_at_once(monkeypatch):
    sizes, sweep = [], newton.Newton._last_sweep
    monkeypatch.setattr(
        newton.Newton, "_last_sweep", lambda *a: sizes.append(len(a[1])) or sweep(*a)
    )
    engine = Engine("collocation", lambda t, y, u, theta: -((t[..., None] - 5) ** theta))
    # A negative number has a square, but no derivative in that exponent.
    assert engine.solve(*inputs([[2.0]], [1.0], [0, 1]))[1].isnan().all()
    assert max(sizes) < 500


def test_a_member_whose_mesh_would_not_fit_in_memory_fails_alone(monkeypatch):
    monkeypatch.setattr(newton, "_MEMBER_WORKSPACE", 0)
    monkeypatch.setattr(newton, "_MEMBER_INTERVALS", 100)
    monkeypatch.setattr("torchmmx._ode._mesh.integrator._GUESS_TOLERANCES", (5e-3,))
    engine = Engine("collocation", lambda t, y, u, theta: (theta * t[..., None]).cos() - y)
    states, _ = engine.solve(*inputs([[0.0], [300.0]], [1.0], [0, 2]))
    assert states[1].isnan().all() and float(states[0, -1]) == pytest.approx(1)
