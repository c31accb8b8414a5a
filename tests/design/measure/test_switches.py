"""Jumps inside a model, and models in other styles, against closed forms."""

import math

import numpy as np
import pytest
import torch

from tests.design.measure.test_doses import ENGINES, gram
from torchmmx import design
from torchmmx._ode import engine as engine_module
from torchmmx._ode._model import Untraceable

F64 = torch.float64


def check(model, exact, theta, times, engine="compiled", initial=1, gradient=True, **options):
    """M and its gradient in theta, for one state."""
    times, theta = torch.tensor(times, dtype=F64), torch.tensor(theta, dtype=F64).requires_grad_()
    experiment = design.Experiment(
        model, {"y": initial}, samples=times, horizon=float(times[-1]), **options
    )
    found = design.information(experiment, {"sample_times": times}, theta, engine=engine)
    expected = torch.stack([gram(lambda th: exact(times, *th), row) for row in theta])
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6 * expected.abs().max().item())
    if gradient:
        slopes = [torch.autograd.grad(m.square().sum().log(), theta)[0] for m in (found, expected)]
        torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-5)


def growth(t, y, u, theta):
    return torch.where(y < theta[..., 2:], theta[..., :1], theta[..., 1:2]) * y


def grown(t, fast, slow, limit):
    switch = limit.log() / fast
    return torch.where(t < switch, (fast * t).exp(), limit * (slow * (t - switch)).exp())


GROWTH = growth, grown, [[0.5, 0.1, 5], [0.25, 0.2, 6], [0.1, 0.3, 5]], [2, 6, 10]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_threshold_that_members_cross_at_different_times_or_never(engine):
    check(*GROWTH, engine)


def test_a_threshold_is_found_without_the_compiler(monkeypatch):
    def refuse(*_):
        raise Untraceable("there is no compiler")

    monkeypatch.setattr(engine_module, "kernel_for", refuse)
    check(growth, grown, [[0.5, 0.1, 5]], [2, 6, 10], "collocation")


@pytest.mark.parametrize("engine", ENGINES)
def test_two_lags_that_may_coincide_or_be_zero(engine):
    def model(t, y, u, theta):
        k, first, second = theta.unbind(-1)
        return (-k * (t > first) * y[..., 0] - 0.1 * t * (t >= second) * y[..., 0])[..., None]

    def exact(t, k, first, second):
        return (-k * (t - first).relu() - 0.05 * (t**2 - second**2).relu()).exp()

    check(model, exact, [[0.3, 1.5, 1.5], [0.2, 0, 2.5], [0.4, 3, 0.7]], [1, 2, 4], engine)


def pulsed(starts, length):
    def exact(t, k):
        since = t[:, None] - t.new_tensor(starts)
        ran = since.clamp(0, length)
        return (-k * t).exp() + (
            1e3 / k * (1 - (-k * ran).exp()) * (-k * (since - ran).relu()).exp()
        ).sum(1)

    return exact


@pytest.mark.parametrize(
    ("on", "starts"),
    [
        (lambda t: torch.fmod(t, 7) < 1e-4, [0, 7, 14, 21]),
        (lambda t: ((t - 1) % 7 > 2) & ((t - 1) % 7 <= 2 + 1e-4), [3, 10, 17]),
        (lambda t: t - 7 * (t // 7) < 1e-4, [0, 7, 14, 21]),
        (lambda t: (t - 5.30005).abs() < 5e-5, [5.3]),
        (lambda t: torch.isclose(t, t.new_tensor(5.30005), 0, 5e-5), [5.3]),
        (lambda t: (torch.sign(t - 3) - torch.sign(t - 3.0001)) / 2, [3]),
    ],
)
def test_narrow_pulses_in_time(on, starts):
    def model(t, y, u, theta):
        return 1e3 * on(t)[..., None] - theta * y

    check(model, pulsed(starts, 1e-4), [[0.2], [0.5]], [4, 12, 22])


def test_boluses_carry_a_state_back_over_the_threshold_at_which_it_rests():
    def exact(t, rate, lag):
        return (1 - rate * t).relu() + torch.where(
            t > 5 + lag, (2 - rate * (t - 5 - lag)).relu(), 0
        )

    doses = [design.Dose("y", 2, [5], lag=lambda theta: theta[..., 1])]
    check(
        lambda t, y, u, theta: torch.where(y > 0, -theta[..., :1], 0.0),
        exact,
        [[0.4, 1], [0.7, 0.2]],
        [1, 4, 7, 20],
        doses=doses,
    )


def test_a_level_that_is_clamped_at_its_threshold():
    check(
        lambda t, y, u, theta: torch.where(y.clamp_min(0) > 0, -theta, -0.1),
        lambda t, rate: torch.where(t < 1 / rate, 1 - rate * t, -0.1 * (t - 1 / rate)),
        [[0.4], [0.7], [0.3]],
        [1, 4, 7],
    )
    check(
        lambda t, y, u, theta: -y * ((theta - t[..., None]).relu() > 0),
        lambda t, stop: (-t.minimum(stop)).exp(),
        [[0.4], [1.5]],
        [1, 4],
    )


def test_a_brief_excursion_over_a_threshold_is_seen():
    """The second state counts the time that a spike t exp(1 - t) spends over a level."""

    def model(t, y, u, theta):
        gut, spike, _ = y.unbind(-1)
        return torch.stack([-gut, gut - spike, (spike > theta[..., 0]).to(y)], -1)

    experiment = design.Experiment(
        model,
        {"gut": math.e, "spike": 0, "over": 0},
        responses=["over"],
        samples=[1e4],
        horizon=1e4,
    )
    ends = np.array([0.1, 4.0])
    for _ in range(20):
        ends -= (np.log(ends) + 1 - ends - math.log(0.5)) / (1 / ends - 1)
    slope = np.diff(1 / (0.5 * (1 / ends - 1))).item()
    found = design.information(experiment, {"sample_times": [1e4]}, [0.5], engine="compiled")
    assert found.item() == pytest.approx(slope**2, rel=1e-5)


def test_a_switch_on_a_control_flips_where_the_control_jumps():
    check(
        lambda t, y, u, theta: torch.where(y > u, -theta, 0.0),
        lambda t, rate: torch.where(t < 3, (1 - rate * t).clamp_min(0.5), 0.5 - rate * (t - 3)),
        [[0.4]],
        [1, 2, 4],
        controls={"level": design.Piecewise.fixed([0.5, -9], [3])},
        gradient=False,
    )


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (lambda t, y, u, theta: torch.where(y > 0.5, -theta, theta), "`>`.*caught at t = 0.5"),
        (lambda t, y, u, theta: -y * torch.cat([y, theta], -1).argmax(-1, True), "`argmax`"),
    ],
)
def test_a_jump_that_cannot_be_followed_is_refused(model, name):
    experiment = design.Experiment(model, {"y": 1}, samples=[2], horizon=2)
    with pytest.raises(ValueError, match=f"jump.*{name}"):
        design.evaluate(experiment, {"sample_times": [2]}, [1.0])


class Above(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y, limit):
        return (y - limit > 0).to(y)

    @staticmethod
    def backward(ctx, slope):
        return 0 * slope, 0 * slope


def switched_by(above):
    def model(t, y, u, theta):
        share = above(y, theta[..., 2:])
        return (theta[..., :1] * (1 - share) + theta[..., 1:2] * share) * y

    return model


@pytest.mark.parametrize(
    "above",
    [Above.apply, lambda y, c: (y.detach() > c).to(y), lambda y, c: (y > c.data).to(y)],
)
def test_a_threshold_out_of_autograds_sight_is_located(above):
    check(switched_by(above), *GROWTH[1:])


SCRIPT = torch.jit.CompilationUnit("def above(y, c):\n    return (y > c).to(y.dtype)\n")


@pytest.mark.parametrize(
    ("above", "name"),
    [
        (lambda y, c: (1 + (y - c) / (y - c).abs()) / 2, "abs"),
        (lambda y, c: (y.maximum(c) == y).to(y), "=="),
        (lambda y, c: (y - c).relu().bool().to(y), "bool"),
        (lambda y, c: (1e12 * (y - c)).clamp(0, 1), "clamp"),
        (SCRIPT.above, ">"),
    ],
)
def test_a_jump_that_is_not_located_is_refused(above, name):
    with pytest.raises(ValueError, match=f"jump.*`{name}`.*torch.where"):
        check(switched_by(above), *GROWTH[1:])


def test_a_dropped_derivative_is_refused():
    with pytest.raises(ValueError, match="`detach`"):
        check(lambda t, y, u, k: -k * y.detach(), None, [[0.3]], [1, 4], "collocation")


@pytest.mark.parametrize("engine", ["compiled", "collocation"])
def test_kinks_and_a_state_that_has_all_but_vanished_are_not_refused(engine):
    def model(t, y, u, theta):
        uptake = theta[..., 0] * y[..., 0].relu()
        return torch.stack([-uptake, uptake - theta[..., 1] * y[..., 1].relu()], -1)

    def exact(theta):
        (uptake, loss, lag), t = theta, theta.new_tensor([10, 24])
        return uptake / (uptake - loss) * ((loss * (lag - t)).exp() - (uptake * (lag - t)).exp())

    doses = [design.Dose("gut", 1, lag=lambda theta: theta[..., 2])]
    experiment = design.Experiment(
        model, {"gut": 0, "body": 0}, doses=doses, responses=["body"], samples=[10, 24], horizon=24
    )
    theta = torch.tensor([[rate, 0.1, 0.5] for rate in (1, 2, 3, 5, 30)], dtype=F64)
    found = design.information(experiment, {}, theta, engine=engine)
    expected = torch.stack([gram(exact, row) for row in theta])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-8)


def run_out(t, k, n):
    left = 1 - (1 - n) * k * t
    return torch.where(left > 0, left.abs() ** (1 / (1 - n)), 0)


@pytest.mark.filterwarnings("ignore:Explicit steps cannot follow")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_reactant_that_runs_out(engine):
    def model(t, y, u, theta):
        return -theta[..., :1] * y ** theta[..., 1:]

    check(model, run_out, [[0.5, 0.5]], [1, 2, 3, 6], engine, gradient=False)


def test_a_continuous_kink_is_left_in_the_model(monkeypatch):
    def model(t, y, u, theta):
        safe = torch.where(y > 0, y, 1.0)
        return -theta[..., :1] * torch.where(y > 0, safe ** theta[..., 1:], 0.0)

    monkeypatch.setattr("torchmmx._ode.system.Thresholds", None)
    check(model, run_out, [[0.5, 0.5]], [1, 2, 3, 6], gradient=False)


def unpacked(t, y, u, theta):
    a, b = y
    return torch.tensor([-theta[0] * a, theta[0] * a - theta[1] * b])


STOICHIOMETRY = torch.tensor([[-1.0, 1.0], [0.0, -1.0]], dtype=torch.float32)
LAYER = torch.nn.Linear(2, 2, bias=False, dtype=torch.float32)
LAYER.weight.data = STOICHIOMETRY.T.clone()


def chain(model, engine="compiled"):
    experiment = design.Experiment(model, {"a": 1, "b": 0}, samples=[1, 3], horizon=3)
    theta = [[0.7, 0.2], [0.3, 0.5]]
    return design.information(experiment, {"sample_times": [1, 3]}, theta, engine=engine)


@pytest.mark.parametrize("engine", ["compiled", "collocation"])
@pytest.mark.parametrize(
    "model",
    [
        unpacked,
        lambda t, y, u, k: torch.stack([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]),
        lambda t, y, u, theta: (theta * y) @ STOICHIOMETRY,
        lambda t, y, u, theta: LAYER(theta * y),
    ],
)
def test_models_in_ordinary_styles_work(model, engine):
    expected = chain(lambda t, y, u, theta: (theta * y) @ STOICHIOMETRY.double())
    torch.testing.assert_close(chain(model, engine), expected, rtol=1e-6, atol=0)
    assert LAYER.weight.grad is None


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (lambda t, y, u, theta: -theta * y if t < 3 else 0 * y, "torch.where"),
        (lambda t, y, u, theta: -theta * y * math.exp(t), "torch.exp"),
        (lambda t, y, u, theta: -y * np.exp(theta), "torch.exp"),
        (lambda t, y, u, theta: -theta * max(y[..., :1], 0), "torch.clamp"),
        (lambda t, y, u, theta: -theta * y / y.sum(), "mixes the points"),
    ],
)
def test_other_styles_are_told_the_remedy(model, remedy):
    with pytest.raises((RuntimeError, ValueError, TypeError), match=remedy):
        chain(model, "collocation")
