"""What every engine promises."""

import io
import math
from contextlib import nullcontext

import pytest
import torch

from tests.device_check import strict_device
from torchmmx._ode import ENGINES, Engine
from torchmmx._ode._mesh import integrator, linalg

from .models import (
    YEAST_NOMINAL,
    assert_agree,
    by_scipy,
    decay,
    forced,
    inputs,
    predator_prey,
    tensor,
    van_der_pol,
    yeast,
    yeast_inputs,
)

# A handover would let the adjoint engine pass on the other's merits.
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[*ENGINES, "adjoint in turn", "adjoint on torch's rates"])
def name(request, monkeypatch):
    """The adjoint engine also runs as it does with many states, and as it does on a GPU."""
    if request.param == "adjoint in turn":
        monkeypatch.setattr(integrator, "SEQUENTIAL_STATES", 1)
        monkeypatch.setattr(linalg, "_LOOPED_SCAN", 1)
    if request.param == "adjoint on torch's rates":
        monkeypatch.setattr(Engine, "_compiled_rates", lambda *_: None)
    return request.param.split()[0]


def falling_back(name, expected=True):
    if expected and name == "compiled":
        return pytest.warns(UserWarning, match="cannot be compiled")
    return nullcontext()


def forced_inputs():
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3), (2, 2), (2, 2, 3), (2, 4), (2, 3, 2), (2, 3, 2)]
    arguments = [0.5 + torch.rand(s, generator=generator, dtype=torch.float64) for s in shapes]
    arguments[3] = arguments[3].cumsum(1)
    return arguments


def gradients(engine, arguments):
    leaves = [x.clone().requires_grad_() for x in arguments]
    return torch.autograd.grad(loss(engine, leaves), leaves)


def loss(engine, arguments):
    states, sensitivities = engine.solve(*arguments)
    return states.sin().sum() + sensitivities.cos().sum()


def test_decay_without_controls_matches_its_closed_form(name, device):
    arguments = [x.to(device) for x in inputs([[0.3], [2.0]], [1.5], [1, 2, 2, 5, 5])]
    states, sensitivities = Engine(name, decay).solve(*arguments)
    elapsed = arguments[3] - 1
    exact = 1.5 * torch.exp(-arguments[0] * elapsed)
    torch.testing.assert_close(states[..., 0], exact, rtol=1e-5, atol=0)
    torch.testing.assert_close(sensitivities[..., 0, 0], -elapsed * exact, rtol=1e-5, atol=0)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_error_follows_the_tolerance_with_ramps_and_time_dependence(name, tolerance):
    arguments = forced_inputs()
    expected = by_scipy(forced, arguments, "DOP853", 1e-12)
    assert_agree(Engine(name, forced, tolerance).solve(*arguments), expected, 10 * tolerance)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (yeast, yeast_inputs([tensor(YEAST_NOMINAL) * tensor([1.5, 0.5, 0.5, 0.5])])),
        (van_der_pol, inputs([[5.0]], [2, 0], [0, 7, 19, 30])),
        (predator_prey, inputs([[1.0, 1.0]], [20, 1], [0, 10, 20, 26, 30])),
    ],
    ids=["exhausted substrate", "relaxation oscillation", "near extinction"],
)
def test_hard_models_match_scipy(name, model, arguments):
    expected = by_scipy(model, arguments, "LSODA", 1e-11)
    assert_agree(Engine(name, model).solve(*arguments), expected, 1e-4)


def test_gradients_in_all_six_inputs_match_finite_differences(name):
    engine, arguments = Engine(name, forced, 1e-9), forced_inputs()
    generator = torch.Generator().manual_seed(1)
    for k, gradient in enumerate(gradients(engine, arguments)):
        step = 1e-4 * torch.randn(gradient.shape, generator=generator, dtype=torch.float64)
        up, down = (
            loss(engine, [*arguments[:k], arguments[k] + sign * step, *arguments[k + 1 :]])
            for sign in (1, -1)
        )
        assert float((gradient * step).sum()) == pytest.approx(float(up - down) / 2, rel=2e-5)


def test_a_segment_of_no_length_has_the_gradient_of_its_growth(name):
    arguments = inputs([[0.5]], [1.0], [0, 1, 1, 3], [[0.0], [4.0], [0.0]])
    edges = arguments[3].requires_grad_()
    Engine(name, decay).solve(*arguments)[0][0, -1, 0].backward()
    dose = 4 * math.exp(-0.5 * 2)
    assert edges.grad[0, 1:3].tolist() == pytest.approx([-dose, dose], rel=1e-5)


def test_no_time_passes(name):
    for edges in ([2.0], [2.0, 2.0, 2.0]):
        states, sensitivities = Engine(name, decay).solve(*inputs([[1.0]], [3.0], edges))
        assert states.flatten().tolist() == [3.0] * len(edges) and not sensitivities.any()


def test_short_pulses_are_not_stepped_over(name):
    edges = [24 * day + hour for day in range(5) for hour in (0, 0.1)] + [120]
    arguments = inputs([[0.2]], [0.0], edges, [[10.0], [0.0]] * 5)
    states, _ = Engine(name, decay).solve(*arguments)
    exact = sum(50 * math.expm1(0.02) * math.exp(-0.2 * 24 * day) for day in range(1, 6))
    assert float(states[0, -1, 0]) == pytest.approx(exact, rel=2e-5)


def test_a_jump_inside_a_segment_is_found(name):
    def model(t, y, u, theta):
        return (t > 1.234)[..., None] * 1.0 - theta * y

    states, _ = Engine(name, model).solve(*inputs([[1.0]], [1.0], [0, 3]))
    assert float(states[0, -1, 0]) == pytest.approx(math.exp(-3) - math.expm1(-1.766), rel=1e-3)


def test_units_do_not_matter(name):
    states, parameters, hour = tensor([1e9, 1e-9]), tensor([1e-8, 1e8, 1, 1e4]), 3600

    def rescaled(t, y, u, theta):
        return yeast(t, y / states, u, theta / parameters) * states / hour

    theta, y0, s0, edges, u, _ = arguments = yeast_inputs([YEAST_NOMINAL])
    y, s = Engine(name, rescaled).solve(theta * parameters, y0 * states, s0, edges * hour, u, u)
    expected = [x[0] for x in Engine(name, yeast).solve(*arguments)]
    assert_agree((y / states, s / states[:, None] * parameters), expected, 1e-5)


def test_growth_from_a_tiny_seed_keeps_its_relative_accuracy(name):
    def logistic(t, y, u, theta):
        return theta * y * (1 - y)

    states, _ = Engine(name, logistic).solve(*inputs([[1.0]], [1e-12], [0, 27]))
    assert float(states[0, -1, 0]) == pytest.approx(1 / (1 + 1e12 * math.exp(-27)), rel=1e-4)


def test_a_long_chain_from_empty_compartments(name):
    def chain(t, y, u, theta):
        return theta * (torch.nn.functional.pad(y[..., :-1], (1, 0)) - y)

    arguments = inputs([[2.0]], [1.0] + [0.0] * 11, [0, 1, 3, 6])
    engine, theta = Engine(name, chain), arguments[0].requires_grad_()
    states, sensitivities = engine.solve(*arguments)
    k = torch.arange(12)
    poisson = torch.exp(k * math.log(12) - 12 - torch.lgamma(k + 1.0).double())
    torch.testing.assert_close(states[0, -1], poisson, rtol=1e-4, atol=0)
    second = poisson * ((k / 2 - 6) ** 2 - k / 4)
    (gradient,) = torch.autograd.grad(sensitivities[0, -1].sum(), theta)
    assert float(gradient) == pytest.approx(float(second.sum()), rel=1e-4)


def test_states_and_parameters_that_are_only_rounding_noise(name):
    def model(t, y, u, theta):
        first = -theta[..., 0] * y[..., 0] * theta[..., 1] / theta[..., 1]
        second = -(theta[..., 0] * 0.1) * (y[..., 1] * 10)
        return torch.stack([first, second, y[..., 0] - y[..., 1], 0 * t], -1)

    y, s = Engine(name, model).solve(*inputs([[0.7, 0.3]], [1, 1, 0, 0], [0, 1, 4]))
    assert y[0, -1].tolist() == pytest.approx([math.exp(-2.8)] * 2 + [0, 0], abs=1e-6)
    assert s[..., 1].abs().max() < 1e-12


def test_a_failed_member_harms_no_other(name):
    def square(t, y, u, theta):
        return theta * y**2

    engine = Engine(name, square)
    arguments = inputs([[0.1], [1.0], [math.nan], [-1.0]], [1.0], [0, 0.5, 2])
    theta = arguments[0].requires_grad_()
    states, sensitivities = engine.solve(*arguments)
    assert states[1:3].isnan().all() and sensitivities[1:3].isnan().all()
    assert states[[0, 3], -1, 0].tolist() == pytest.approx([1.25, 1 / 3], rel=1e-5)
    assert "past t = 1" in engine.failure or "past t = 0.999" in engine.failure
    states[[0, 3], -1].sum().backward()
    assert theta.grad.flatten().tolist() == pytest.approx([2 / 0.64, 0, 0, 2 / 9], rel=1e-4)


def test_a_power_of_a_state_that_rests_at_zero(name):
    def hill(t, y, u, theta):
        return torch.stack([u[..., 0], y[..., 0] ** theta[..., 0]], -1)

    # The second state ends at 1 / (θ + 1).
    arguments = inputs([[1.5]], [0.0, 0.0], [0, 1, 2], [[0.0], [1.0]])
    leaves = [x.requires_grad_() for x in arguments]
    found = torch.autograd.grad(Engine(name, hill).solve(*leaves)[1][0, -1, 1], leaves)
    assert float(found[0]) == pytest.approx(2 / 2.5**3, rel=1e-3)
    assert all(gradient.isfinite().all() for gradient in found)


def test_nan_weights_give_nan_gradients_for_their_member_alone(name):
    arguments = inputs([[1.0], [1.0]], [1.0], [0, 1])
    theta = arguments[0].requires_grad_()
    (Engine(name, decay).solve(*arguments)[0][:, -1, 0] @ tensor([math.nan, 1])).backward()
    assert theta.grad[0].isnan() and float(theta.grad[1]) == pytest.approx(-1 / math.e, rel=1e-4)


def test_descending_edges_fail_with_a_reason(name):
    engine = Engine(name, decay)
    assert engine.solve(*inputs([[1.0]], [1.0], [0, 2, 1]))[0].isnan().all()
    assert "ascend" in engine.failure


def test_float32(name):
    arguments = yeast_inputs([YEAST_NOMINAL])
    single = [x.float().requires_grad_() for x in arguments]
    actual = Engine(name, yeast).solve(*single)
    expected = Engine(name, yeast).solve(arguments[0].requires_grad_(), *arguments[1:])
    assert actual[0].dtype == actual[1].dtype == torch.float32
    assert_agree(actual, [x[0] for x in expected], 2e-3)
    (actual[1].sum() + expected[1].sum()).backward()
    torch.testing.assert_close(single[0].grad.double(), arguments[0].grad, rtol=1e-2, atol=0)


class Hybrid(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        weights = torch.linspace(-1, 2, width, dtype=torch.float64)[None]
        self.weights = torch.nn.Parameter(weights)
        self.register_buffer("gain", tensor(1.0))

    def forward(self, t, y, u, theta):
        return (
            -self.gain * theta * (y @ self.weights) @ self.weights.T / self.weights.square().sum()
        )


@pytest.mark.parametrize("width", [3, 5000], ids=["traced", "too large to trace"])
def test_a_module_is_left_alone_and_its_changes_are_seen(name, width):
    model, arguments = Hybrid(width), inputs([[0.5]], [1.0], [0, 2])
    engine, theta = Engine(name, model), arguments[0].requires_grad_()
    for gain in (1.0, 1.5, 0.2):
        model.gain.fill_(gain)
        with falling_back(name, width > 3 and gain == 1):
            _, sensitivities = engine.solve(*arguments)
        theta.grad = None
        sensitivities[0, -1].sum().backward()
        assert float(theta.grad) == pytest.approx(4 * gain**2 * math.exp(-gain), rel=1e-4)
    assert model.weights.grad is None and model.training


def test_models_that_branch_on_their_inputs(name):
    def branching(t, y, u, theta):
        return forced(t, y, u, theta) if (t >= 0).all() else y

    arguments = forced_inputs()
    expected = gradients(Engine(name, forced), arguments)
    with falling_back(name):
        actual = gradients(Engine(name, branching), arguments)
    # Another method takes over from those that need machine code, and agrees only to the tolerance.
    needs_machine_code = name == "compiled" or integrator.SEQUENTIAL_STATES == 1
    allowed = {"rtol": 1e-4, "atol": 1e-4} if needs_machine_code else {}
    torch.testing.assert_close(actual, expected, **allowed)


def test_data_that_leaves_torch_is_not_frozen(name):
    def model(t, y, u, theta):
        return tensor([math.cos(time) for time in t.tolist()])[:, None] * theta

    with falling_back(name):
        states, _ = Engine(name, model).solve(*inputs([[2.0]], [0.0], [0, 1]))
    assert float(states[0, -1, 0]) == pytest.approx(2 * math.sin(1), rel=1e-5)


def test_inference_mode(name):
    with torch.inference_mode():
        _, sensitivities = Engine(name, decay).solve(*inputs([[1.0]], [1.0], [0, 1]))
    assert float(sensitivities[0, -1]) == pytest.approx(-math.exp(-1), rel=1e-5)


def test_every_tensor_is_made_on_the_inputs_device(name):
    engine, arguments = Engine(name, forced, 1e-4), forced_inputs()
    expected = gradients(Engine(name, forced, 1e-4), arguments)
    with strict_device():
        cold, warm = gradients(engine, arguments), gradients(engine, arguments)
    torch.testing.assert_close((cold, warm), (expected, expected), rtol=1e-2, atol=1e-2)


def test_warm_starts_do_not_change_the_answer(name):
    engine, nominal = Engine(name, yeast), tensor(YEAST_NOMINAL)
    generator = torch.Generator().manual_seed(0)
    for delay in (0, 0.1, 2, -7):
        theta = nominal * (0.5 + torch.rand(3, 4, generator=generator).round())
        arguments = yeast_inputs(theta, delay)
        expected = [x[0] for x in Engine("collocation", yeast).solve(*arguments)]
        assert_agree(engine.solve(*arguments), expected, 1e-4)


def test_a_restored_engine_continues_bit_for_bit(name):
    first, second, file = Engine(name, yeast, 1e-4), Engine(name, yeast), io.BytesIO()
    first.solve(*yeast_inputs([YEAST_NOMINAL]))
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for delay in (0.1, 0.3):
        arguments = yeast_inputs([YEAST_NOMINAL], delay)
        torch.testing.assert_close(
            gradients(first, arguments), gradients(second, arguments), rtol=0, atol=0
        )


def test_warm_starts_take_bounded_memory(name):
    engine, stored = Engine(name, decay, 1e-3), []
    for call in range(6):
        theta = torch.linspace(0.1, 1, 60)[:, None] * (-1) ** call * (1 + call / 7)
        engine.solve(*inputs(theta, [1.0 + call], [0, 1]))
        stored.append(len(engine.state_dict()["warm_starts"]))
    assert stored[0] == (0 if name == "compiled" else 60) and stored[-1] == stored[-2] < 200
