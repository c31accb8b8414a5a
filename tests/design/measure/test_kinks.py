"""Kinks, tables and fronts: M and its gradient against closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from torch.nn import functional

from tests.design.measure.test_doses import ENGINES, gram
from tests.design.measure.test_switches import F64, GROWTH, check, switched_by
from tests.ode.models import inputs, van_der_pol
from torchmmx import Box, design
from torchmmx._ode import Course, System
from torchmmx._ode.audit import Audit


def capped(t, rate, cap, start=5):
    """The solution of dy/dt = -min(rate y, cap)."""
    kink = (start - cap / rate) / cap
    return torch.where(t < kink, start - cap * t, cap / rate * (rate * (kink - t)).exp())


def check_capped(smaller, engine="compiled"):
    def model(t, y, u, theta):
        return -smaller(theta[..., :1] * y, theta[..., 1:])

    check(model, capped, [[0.5, 1], [0.9, 0.7], [0.8, 0.1]], [2, 6, 9], engine, initial=5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_kink_that_members_cross_at_different_times_or_never(engine):
    check_capped(torch.minimum, engine)


def test_kinks_of_a_batch_that_is_scanned_in_parts(monkeypatch):
    monkeypatch.setattr("torchmmx._ode._events.kinks._SWITCHES_PER_SCAN", 1)
    monkeypatch.setattr("torchmmx._ode._events.kinks._LEAST_MEMBERS", 2)
    check_capped(torch.minimum)


@pytest.mark.parametrize(
    "smaller",
    [
        lambda a, b: a.clamp(max=b),
        lambda a, b: (a / b).clip_(-1, 1) * b,
        lambda a, b: a - functional.relu(a - b, inplace=True),
        lambda a, b: (a + b - abs(a - b)) / 2,
        lambda a, b: b * functional.hardtanh(a / b),
        lambda a, b: a - 2 * functional.leaky_relu(a - b, 0.5) + (a - b),
        lambda a, b: torch.where(a < b, a, b),
        lambda a, b: torch.min(a, b),
        lambda a, b: torch.stack([a, b, 2 * b]).amin(0),
        lambda a, b: -torch.cat([-a, -b], -1).max(dim=-1, keepdim=True).values,
    ],
)
@pytest.mark.filterwarnings("ignore:The model cannot be compiled")
def test_each_way_to_write_a_kink(smaller):
    check_capped(smaller)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_kink_in_time_that_moves_with_theta(engine):
    check(
        lambda t, y, u, theta: -theta[..., :1] * y * (t[..., None] - theta[..., 1:]).relu(),
        lambda t, rate, lag: (-rate * (t - lag).relu() ** 2 / 2).exp(),
        [[0.3, 1.5], [0.2, 0.4]],
        [1, 2, 4],
        engine,
    )


def test_a_kink_after_a_lagged_dose_and_a_jump():
    def model(t, y, u, theta):
        return -torch.minimum(theta[..., :1] * y, theta[..., 1:2]) * (t > 1.5)[..., None]

    doses = [design.Dose("y", lambda theta: theta[..., 2], lag=lambda theta: theta[..., 0])]
    check(
        model,
        lambda t, rate, cap, amount: capped(t - 1.5, rate, cap, amount),
        [[0.5, 1, 5], [0.9, 0.7, 4]],
        [2, 7, 9],
        initial=0,
        doses=doses,
    )


def test_a_brief_excursion_over_a_kink_early_in_a_long_experiment():
    """The last state adds up how far a spike t exp(1 - t) rises over a level.

    Its sensitivity is minus the time over the level, so M is that time squared.
    """

    def model(t, y, u, theta):
        gut, spike, _ = y.unbind(-1)
        return torch.stack([-gut, gut - spike, (spike - theta[..., 0]).relu()], -1)

    initial = {"gut": math.e, "spike": 0, "over": 0}
    experiment = design.Experiment(model, initial, responses=["over"], samples=[1e4], horizon=1e4)
    ends = np.array([0.1, 4.0])
    for _ in range(20):
        ends -= (np.log(ends) + 1 - ends - math.log(0.5)) / (1 / ends - 1)
    expected = 2 * np.diff(ends).item() * np.diff(1 / (0.5 * (1 / ends - 1))).item()
    theta = torch.tensor([[0.5]], dtype=F64, requires_grad=True)
    found = design.information(experiment, {}, theta, engine="compiled")
    assert torch.autograd.grad(found.sum(), theta)[0].item() == pytest.approx(expected, rel=1e-4)


def by_relu(x, centre, width, depth):
    return 1 - depth * (1 - (x - centre).abs() / width).relu()


def by_table(x, centre, width, depth):
    knots = x.new_tensor([-9, centre - width, centre, centre + width, 9])
    values = x.new_tensor([1, 1, 1 - depth, 1, 1])
    k = (torch.searchsorted(knots, x.contiguous()) - 1).clamp(0, 3)
    return torch.lerp(values[k], values[k + 1], (x - knots[k]) / (knots[k + 1] - knots[k]))


def slowed(dip, width, depth, centres=(1.01,)):
    """dy/dt = -a g(b y) from 2, for g = 1 but for V-shaped dips. Also y away from the dips."""

    def model(t, y, u, theta):
        x = theta[..., 1:] * y
        return -theta[..., :1] * math.prod(dip(x, centre, width, depth) for centre in centres)

    def exact(t, a, b):
        lost = 2 * width * (-math.log(1 - depth) / depth - 1) / b
        y = 2 - a * t
        for centre in centres:
            y = torch.where(b * y < centre, y + lost, y)
        return y

    return model, exact


def ramp(width):
    """dy/dt = -a, which halves as b y falls from 1 to 1 - width. Also y away from the ramp."""

    def exact(t, a, b):
        passed = (2 - 1 / b) / a + 2 * width * math.log(2) / (a * b)
        return torch.where(t < passed, 2 - a * t, (1 - width) / b - a / 2 * (t - passed))

    return (
        lambda t, y, u, p: -p[..., :1] * (1 - ((1 - p[..., 1:] * y) / width).clamp(0, 1) / 2),
        exact,
    )


FALLING = [[0.3, 0.9], [0.31, 0.88], [0.29, 0.93]]
READINGS = [1.0, 2, 4.5, 7]


def check_falling(model, exact, engine="compiled"):
    """M with and without a gradient, and the gradient of a sum in which b's column counts."""
    theta = torch.tensor(FALLING, dtype=F64, requires_grad=True)
    times = torch.tensor(READINGS, dtype=F64)

    def information(theta):
        experiment = design.Experiment(model, {"y": 2}, samples=READINGS, horizon=7)
        return design.information(experiment, {}, theta, engine=engine)

    found = information(theta)
    assert torch.equal(information(theta.detach()), found)
    expected = torch.stack([gram(lambda th: exact(times, *th), row) for row in theta])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5 * expected.max().item())
    gradients = [
        torch.autograd.grad(m.sum((1, 2)).log().sum(), theta)[0] for m in (found, expected)
    ]
    torch.testing.assert_close(*(theta * x for x in gradients), rtol=0, atol=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("width", [0.03, 1e-3])
@pytest.mark.parametrize("dip", [by_relu, by_table])
def test_a_narrow_dip_in_a_state(dip, width, engine):
    check_falling(*slowed(dip, width, 0.9), engine)


def test_dips_that_each_delay_the_next():
    check_falling(*slowed(by_relu, 0.003, 0.9, [1.16 - 0.04 * k for k in range(8)]))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("width", [0.01, 1e-4])
def test_a_narrow_ramp_in_a_state(width, engine):
    check_falling(*ramp(width), engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("tolerance", [1e-6, 1e-4])
def test_the_states_alone_across_a_narrow_dip(tolerance, engine):
    model, exact = slowed(by_relu, 0.003, 0.99)
    theta, y0, _, *course = inputs(FALLING, [2], [0, 7])
    found = System(engine, model, tolerance).states(theta, y0, Course(*course), [])[:, -1, 0]
    torch.testing.assert_close(
        found, exact(7, *theta.T), rtol=0, atol=5 * tolerance
    )  # the dip adds 0.02


def test_a_gradient_across_a_dip_that_differences_cannot_resolve_is_right_or_nan():
    model, exact = slowed(by_relu, 1e-5, 0.99)
    theta, y0, s0, *course = inputs(FALLING, [2], [0, 7])
    _, s = System("compiled", model, 1e-6).solve(
        theta.requires_grad_(), y0, s0, Course(*course), []
    )
    (expected,) = torch.autograd.grad(exact(7, *theta.T).sum(), theta, create_graph=True)
    found, expected = (torch.autograd.grad(x.sum(), theta)[0] for x in (s[:, -1], expected))
    assert not ((found - expected).abs() > 0.1).any()


def test_a_sample_at_the_bottom_of_a_narrow_dip_has_a_gradient():
    """M has a cusp in θ there, so a worst case often lies on it."""
    model, _ = slowed(by_relu, 0.003, 0.9)
    (a, b), sample = FALLING[0], (2 * 0.9 - 1.013 + 0.003 * math.log(10) / 0.9) / (0.3 * 0.9)
    theta, y0, s0, *course = inputs([[a * (1 + k * 1e-7), b] for k in (-4, 0, 4)], [2], [0, sample])
    system = System("compiled", model, 1e-6)
    system.solve(theta.requires_grad_(), y0, s0, Course(*course), [])[1].sum().backward()
    assert theta.grad.isfinite().all()


def test_the_worst_case_of_a_model_with_a_narrow_dip():
    model, exact = slowed(by_relu, 0.003, 0.99)
    experiment = design.Experiment(
        lambda t, y, u, a: model(t, y, u, torch.cat([a, torch.ones_like(a)], -1)),
        {"y": 2},
        observe=lambda y, theta: y**2,
        samples=[1, 7],
        horizon=7,
    )
    a = torch.linspace(0.33, 0.5, 999, dtype=F64)
    expected = sum((2 * t * exact(t, a, 1)) ** 2 for t in (1, 7)).log().min().item()
    result = design.evaluate(experiment, {}, Box([0.33], [0.5]))
    assert result.success and result.value == pytest.approx(expected, abs=1e-3)


HOURS = torch.tensor([0, 100, 101, 103, 104, 720], dtype=F64)
RISE = torch.tensor([0, 0, 2.6, 2.6, 0, 0], dtype=F64)


def by_clamp(t):
    return (((t[..., None] - HOURS[:-1]) / HOURS.diff()).clamp(0, 1) * RISE.diff()).sum(-1)


def between(t, k):
    return torch.lerp(RISE[k], RISE[k + 1], (t - HOURS[k]) / (HOURS[k + 1] - HOURS[k]))


def by_searchsorted(t):
    return between(t, torch.searchsorted(HOURS, t.contiguous(), right=True).clamp(1, 5) - 1)


def by_bucketize(t):
    return between(t, torch.bucketize(t.contiguous(), HOURS[1:-1]))


@pytest.mark.filterwarnings("error")  # so each table must compile
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("table", [by_clamp, by_searchsorted, by_bucketize])
def test_a_short_excursion_in_a_table(table, engine):
    extra, _ = quad(lambda t: math.expm1(np.interp(t, HOURS, RISE)), 100, 104, points=[101, 103])
    check(
        lambda t, y, u, theta: -theta * table(t).exp()[..., None] * y,
        lambda t, rate: (-rate * (t + extra)).exp(),
        [[2e-4], [1e-3]],
        [360, 720],
        engine,
    )


def test_the_gradient_of_a_relaxation_oscillator():
    times, mu, step = [1.0, 150, 360, 600], 300, 1e-4

    def log_information(mu):
        def rates(t, z):
            a, b, s, r = z
            damping = 1 - a * a
            change = mu * damping * r - (2 * mu * a * b + 1) * s + damping * b
            return b, mu * damping * b - a, r, change

        z = solve_ivp(rates, (0, 600), [2, 0, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-14).y
        return math.log((z[2:] ** 2).sum())

    expected = (log_information(mu * (1 + step)) - log_information(mu * (1 - step))) / (2 * step)
    experiment = design.Experiment(van_der_pol, {"a": 2, "b": 0}, samples=times, horizon=600)
    theta = torch.tensor([[mu]], dtype=F64, requires_grad=True)
    value = design.information(experiment, {}, theta, engine="compiled").log().sum()
    assert mu * torch.autograd.grad(value, theta)[0].item() == pytest.approx(expected, rel=2e-3)


TROUGHS = [0.7, 1.4, 2.1, 2.8]


@pytest.mark.parametrize(
    ("dose_times", "samples", "doses_before"),
    [
        (torch.arange(0, 3, 0.7, dtype=torch.float32), TROUGHS, [1, 2, 3, 4]),
        (0.7 * torch.arange(5, dtype=torch.float32), TROUGHS, [1, 2, 3, 4]),
        ([0, 0.1, 0.2, 0.3], torch.tensor([0.1, 0.2, 0.3], dtype=torch.float32), [1, 2, 3]),
        ([0, 0.7, 2], [0.7 + 1e-9, 2 + 1e-9], [2, 3]),  # these are no float32's rounding
    ],
)
def test_a_sample_that_meets_a_bolus_up_to_rounding_is_a_trough(dose_times, samples, doses_before):
    experiment = design.Experiment(
        lambda t, y, u, theta: 0 * y,
        {"y": 0},
        doses=[design.Dose("y", lambda theta: theta[..., 0], dose_times)],
        samples=samples,
        horizon=3,
    )
    found = design.information(experiment, {}, [1.0], engine="compiled")
    assert found.item() == pytest.approx(sum(count**2 for count in doses_before))


def test_suspect_sensitivities_are_refused_if_they_cannot_be_checked_again(monkeypatch):
    def fail(*_):
        raise RuntimeError("out of memory")

    monkeypatch.setattr(Audit, "_recheck", fail)
    with pytest.raises(ValueError, match="jump that cannot be located") as caught:
        check(switched_by(lambda y, c: (y.maximum(c) == y).to(y)), *GROWTH[1:])
    assert "out of memory" in str(caught.value.__cause__)
