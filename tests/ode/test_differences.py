"""Gradients where an engine's steps cannot give them: at kinks that are not located, and fronts."""

import math

import pytest
import torch
from torch.nn import functional

from tests.ode.models import decay, inputs, tensor, van_der_pol, yeast, yeast_inputs
from torchmmx._ode import ENGINES, Course, Engine, System, differences

TIMES = [0, 2, 6, 9]
THETA = [[0.5, 1], [0.9, 0.7], [0.8, 0.1]]  # the last never reaches the kink


def by_root(a, b):
    return (a + b - (a - b).square().sqrt()) / 2


def capped_by(smaller, offset=0):
    return lambda t, y, u, theta: -smaller(theta[..., :1] * y, theta[..., 1:] + offset)


def closed_form(theta, start, offset):
    """S of dy/dt = -min(rate y, cap), at the times after the first."""
    rate, cap = theta[:, 0], theta[:, 1] + offset
    kink = (start - cap / rate) / cap
    states = [
        torch.where(t < kink, start - cap * t, cap / rate * (rate * (kink - t)).exp())
        for t in TIMES[1:]
    ]
    return torch.stack([torch.autograd.grad(y.sum(), theta, create_graph=True)[0] for y in states])


def check(name, smaller, theta=THETA, offset=0):
    theta, y0, s0, *course = inputs(theta, [5], TIMES)
    leaves = theta.requires_grad_(), y0.requires_grad_()
    _, found = System(name, capped_by(smaller, offset), 1e-7).solve(
        theta, y0, s0, Course(*course), []
    )
    expected = closed_form(theta, y0[:, 0], offset)
    losses = found.square().sum((1, 2, 3)), expected.square().sum((0, 2))
    torch.testing.assert_close(*losses, rtol=1e-4, atol=0)
    gradients = [torch.autograd.grad(loss.log().sum(), leaves) for loss in losses]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-5)


@pytest.fixture
def differenced(monkeypatch):
    """The number of members in each batch that is differenced."""
    counts, original = [], differences._Fallback._by_differences

    def counted(self, inputs, *rest):
        counts.append(len(inputs.theta))
        return original(self, inputs, *rest)

    monkeypatch.setattr(differences._Fallback, "_by_differences", counted)
    return counts


@pytest.mark.parametrize("name", ENGINES)
def test_only_the_members_that_cross_a_hidden_kink_are_differenced(name, differenced):
    check(name, by_root)
    assert differenced == [2]


def pair(a, b):
    return torch.cat([a, b], -1)


HIDDEN = {
    "sort": lambda a, b: pair(a, b).sort().values[..., :1],
    "topk": lambda a, b: pair(a, b).topk(1, largest=False).values,
    "median": lambda a, b: pair(pair(a, b), -b).median(-1, keepdim=True).values,
    "norm": lambda a, b: (a + b - (a - b).norm(dim=-1, keepdim=True)) / 2,
    "hypot": lambda a, b: (a + b - torch.hypot(a - b, 0 * b)) / 2,
    "copysign": lambda a, b: (a + b - torch.copysign(a - b, torch.ones_like(a))) / 2,
    "softplus": lambda a, b: a - functional.softplus(a - b, beta=1e12),
    "rrelu": lambda a, b: b - torch.nn.RReLU(0, 0).eval()(b - a),
}


@pytest.mark.parametrize("way", HIDDEN)
def test_each_way_to_hide_a_kink(way):
    check("fastest", HIDDEN[way], THETA[:1])


@pytest.mark.parametrize("cap", [0, 1e-13])
def test_a_parameter_at_or_near_zero(cap):
    check("compiled", by_root, [[0.5, cap]], offset=1)


@pytest.mark.parametrize("name", ENGINES)
def test_a_located_kink_and_a_smooth_model_need_no_differences(name, differenced):
    check(name, torch.minimum)
    theta, *rest = yeast_inputs([[0.325, 0.267, 0.559, 0.055], [0.5, 0.1, 0.4, 0.03]])
    _, s = Engine(name, yeast).solve(theta.requires_grad_(), *rest)
    (s.mT @ s).sum(1).logdet().sum().backward()
    assert theta.grad.isfinite().all() and not differenced


def test_differences_that_do_not_match_the_sensitivities_give_nan(monkeypatch):
    monkeypatch.setattr(differences, "_steps", lambda theta, _: [0.3 * theta])
    theta, *rest = inputs(THETA, [5], TIMES)
    Engine("compiled", capped_by(by_root)).solve(theta.requires_grad_(), *rest)[1].sum().backward()
    assert theta.grad.isnan().all(1).tolist() == [True, True, False]


@pytest.mark.parametrize("name", ENGINES)
def test_a_member_that_fails_has_a_nan_gradient_in_theta(name):
    theta, y0, s0, *course = inputs([[0.1], [1.0]], [1.0], [0, 2])
    system = System(name, lambda t, y, u, theta: theta * y**2, 1e-6)
    system.solve(theta.requires_grad_(), y0, s0, Course(*course), [])[0][:, -1].sum().backward()
    assert theta.grad.flatten().tolist() == pytest.approx([2 / 0.64, math.nan], 1e-4, nan_ok=True)


@pytest.mark.parametrize("name", ENGINES)
def test_an_adjoint_that_overflows_gives_no_finite_gradient(name):
    theta, *rest = inputs([[-20.0]], [1.0], [0, 1, 2])
    _, s = Engine(name, decay).solve(theta.requires_grad_(), *rest)
    assert s.isfinite().all()
    s.backward(torch.full_like(s, 1e300))
    assert not theta.grad.isfinite().any()


def test_m_and_its_gradient_on_a_relaxation_oscillator_at_the_usual_tolerance():
    """The figures are those of SciPy's LSODA on the sensitivity equations, and its differences."""
    theta, *rest = inputs([[1000.0]], [2, 0], [0, 1, 500, 1200, 2000, 3000])
    _, s = Engine("compiled", van_der_pol).solve(theta.requires_grad_(), *rest)
    value = s.square().sum().log()
    value.backward()
    found = torch.stack([value, 1000 * theta.grad.sum()])
    torch.testing.assert_close(found, tensor([-10.9763, -13.744]), rtol=2e-4, atol=0)
