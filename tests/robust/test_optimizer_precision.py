"""`MinimaxOptimizer` on parameters of few digits, or of a small range."""

import copy

import pytest
import torch
from pytest import approx

from tests.robust.test_optimizer import distances, solved
from torchmmx import robust

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def descend(optimizer, scale, steps):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.backward(scale * x.float().square().sum() / 2)
        optimizer.step()
    return x


def in_float16():
    return robust.MinimaxOptimizer([torch.ones(2, dtype=torch.float16, requires_grad=True)])


@pytest.mark.parametrize("scale", [1e-5, 1e-3, 1e3, 6e4])
def test_float16_takes_the_steps_of_adam_in_float32(scale):
    y = torch.ones(2, requires_grad=True)
    adam = torch.optim.Adam([y], 0.01, (0.9, 0.99))
    for _ in range(30):
        y.grad = scale * y.detach()
        adam.step()
    assert descend(in_float16(), scale, 30).tolist() == approx(y.tolist(), abs=5e-3)


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_float16_finds_a_constrained_point(scale):
    start = torch.tensor([1.0, 0, 0], dtype=torch.float16)
    x, optimizer = solved(lambda x: [scale * row for row in distances(x.float())], start, 300)
    assert x == approx([0, 1, 0.5], abs=0.01)
    assert optimizer.multipliers["eq"].item() == approx(-2, abs=0.1)


def test_a_float16_gradient_whose_norm_overflows_is_not_taken_for_a_spoiled_one():
    x = torch.ones(100, dtype=torch.float16, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x])
    optimizer.backward(1e4 * x.float().sum(), ineq=x[0] + torch.nan)
    optimizer.step()
    assert x.tolist() == approx([0.99] * 100, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_float16_resumes_exactly(scale):
    first, resumed = in_float16(), in_float16()
    resumed.param_groups[0]["params"][0].data.copy_(descend(first, scale, 5).detach())
    resumed.load_state_dict(copy.deepcopy(first.state_dict()))
    assert torch.equal(descend(resumed, scale, 5), descend(first, scale, 5))


def test_moments_that_were_stored_in_float16_are_widened():
    stored, loaded = in_float16(), in_float16()
    state = stored.state[descend(stored, 1, 5)]
    state.update({name: state[name].half() for name in ("exp_avg", "exp_avg_sq")})
    loaded.load_state_dict(copy.deepcopy(stored.state_dict()))
    for optimizer in (loaded, copy.deepcopy(stored)):
        moment = optimizer.state[descend(optimizer, 0, 1)]["exp_avg_sq"]
        torch.testing.assert_close(moment, 0.99 * state["exp_avg_sq"].float())


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_parameter_stops_at_the_last_number_within_its_bounds(dtype):
    limits = torch.tensor([1e-9, 0.1, 0.25, 0.3, 0.7], dtype=torch.float64)
    directions = torch.tensor([[1], [-1]], dtype=dtype)
    x = torch.zeros(2, 5, dtype=dtype, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x], 1, bounds=(-limits, limits))
    optimizer.backward(-(directions * x).sum())
    optimizer.step()
    beyond = x.detach().nextafter(directions)
    assert (x.double().abs() <= limits).all() and (beyond.double().abs() > limits).all()
    found = optimizer.multipliers
    assert found["upper"][0].tolist() == found["lower"][1].tolist() == approx([1] * 5, abs=0.01)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("bounds", [(0.3, 0.3), (0.2991, 0.3003)])
def test_bounds_with_no_number_between_them_hold_to_the_nearest(dtype, bounds):
    x, _ = solved(lambda x: (x[0] - x[1],), torch.zeros(2, dtype=dtype), 1, 1, bounds=bounds)
    assert x == approx(list(bounds), abs=0.4 * torch.finfo(dtype).eps)
