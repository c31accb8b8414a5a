"""States and limits that are very small, or start very slowly."""

import math

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from torchmmx import design
from torchmmx._ode import ENGINES

pytestmark = pytest.mark.filterwarnings("error")


def decay(t, y, u, theta):
    return -theta * y


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "reading", [{"observe": lambda y, theta: y.log()}, {"noise_std": lambda y: y}]
)
def test_a_state_that_is_all_but_gone_still_informs_on_a_log_scale(engine, reading):
    experiment = design.Experiment(decay, {"y": 1}, samples=[1, 40], horizon=40, **reading)
    found = design.information(experiment, {"sample_times": [1, 40]}, [[0.1], [4]], engine=engine)
    assert found.flatten().tolist() == approx([1 + 40**2] * 2, rel=1e-5)


def test_proportional_noise_puts_the_sample_last_however_little_is_left():
    experiment = design.Experiment(
        decay, {"y": 1}, samples=design.Samples(1), horizon=50, noise_std=lambda y: 0.1 * y
    )
    result = design.optimize(experiment, mmx.Box([1], [2]), engine="compiled")
    assert result.success and result.value == approx(math.log(50**2 / 0.01), abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("forcing", "integral"), [(torch.square, 8**3 / 3), (lambda t: 1 - t.cos(), 8 - math.sin(8))]
)
def test_a_state_that_leaves_zero_without_a_slope(engine, forcing, integral):
    def model(t, y, u, theta):
        return theta * forcing(t)[..., None]

    experiment = design.Experiment(model, {"y": 0}, samples=[8], horizon=8)
    found = design.information(experiment, {"sample_times": [8]}, [1.5], engine=engine)
    assert found.item() == approx(integral**2, rel=1e-6)


@pytest.mark.parametrize(("feed", "status"), [(0.9e-7, "evaluated"), (1.2e-7, "infeasible")])
def test_a_tiny_limit_is_checked_like_any_other(feed, status):
    experiment = design.Experiment(
        lambda t, y, u, theta: theta * (u - y),
        {"y": 0},
        controls={"u": design.Free(0, 1e-6)},
        samples=[1, 30],
        horizon=30,
        limits={"y": (None, 1e-7)},
    )
    chosen = {"sample_times": [1, 30], "controls": {"u": {"levels": [feed]}}}
    assert design.evaluate(experiment, chosen, [1.0]).status == status
