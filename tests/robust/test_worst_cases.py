"""`worst_cases` against closed forms, on every kind of set."""

import itertools
import math
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch import nn

import torchmmx as mmx
from tests.device_check import count_host_reads, strict_device
from tests.robust.models import mlp
from tests.robust.sets import SETS, normal
from torchmmx import robust


@pytest.fixture(autouse=True)
def first_seeds(monkeypatch):
    """A test draws the same whichever tests have run before it."""
    monkeypatch.setattr(
        sys.modules["torchmmx.robust._attack.worst_cases"], "_own_seeds", itertools.count()
    )


@pytest.mark.parametrize("name", SETS)
def test_each_row_finds_the_support_of_its_own_direction(name):
    known = SETS[name]
    directions = normal(40, known.width)
    y = robust.worst_cases(lambda y: (directions * y).sum(1), known.set, 40)
    assert y.shape == directions.shape and not y.requires_grad
    assert known.excess(y).max() < 1e-5
    torch.testing.assert_close(
        (directions * y).sum(1), known.support(directions), atol=2e-3, rtol=0
    )


@pytest.mark.parametrize("name", SETS)
def test_each_row_finds_its_own_peak_among_the_members(name):
    known = SETS[name]
    peaks = robust.worst_cases(lambda y: y[:, 0], known.set, 40, samples=1, steps=0)
    y = robust.worst_cases(lambda y: -(y - peaks).square().sum(1), known.set, 40, steps=20)
    assert known.excess(peaks).max() < 1e-5 and len(peaks.unique(dim=0)) > 2
    torch.testing.assert_close(y, peaks, atol=5e-3, rtol=0)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("width", [1, 3, 50])
def test_the_nearest_point_of_a_box_is_found_at_any_scale(width, scale):
    goals = normal(30, width)
    box = mmx.Box(-torch.ones(width), 1)
    y = robust.worst_cases(lambda y: -scale * (y - goals).square().sum(1), box, 30, steps=8)
    torch.testing.assert_close(y, goals.clamp(-1, 1), atol=2e-3, rtol=0)


def test_the_highest_of_many_peaks_is_found():
    peaks = torch.linspace(-0.9, 0.9, 25)

    def ripples(y):
        return (20 * (y[:, 0] - peaks)).cos() - 2 * (y[:, 0] - peaks).square()

    y = robust.worst_cases(ripples, mmx.Box(-1, 1), 25)
    torch.testing.assert_close(y[:, 0], peaks, atol=1e-3, rtol=0)


def test_a_random_polytope_agrees_with_linear_programming():
    rows, directions = normal(8, 5, seed=1), normal(20, 5)
    polytope = mmx.Polytope(-1, 1, rows, torch.ones(8))
    y = robust.worst_cases(lambda y: (directions * y).sum(1), polytope, 20, steps=10)
    best = [-linprog(-c, rows.numpy(), np.ones(8), bounds=(-1, 1)).fun for c in directions.numpy()]
    torch.testing.assert_close((directions * y).sum(1), torch.tensor(best), atol=1e-4, rtol=0)


def test_a_narrow_ridge_is_followed():
    peaks, curvatures = 0.8 * normal(100, 5).tanh(), torch.logspace(0, 2, 5)
    box = mmx.Box([-1] * 5, 1)
    y = robust.worst_cases(lambda y: -(y - peaks).square() @ curvatures, box, 100, steps=60)
    torch.testing.assert_close(y, peaks, atol=0.02, rtol=0)


@pytest.mark.parametrize("members", [50, 300])
def test_a_set_of_indices_is_tried_whole(members):
    table = normal(30, members)
    y = robust.worst_cases(lambda y: table.gather(1, y[:, None]), mmx.Finite(members), 30)
    assert torch.equal(y, table.argmax(1))


def test_finite_factors_are_searched_one_at_a_time():
    directions, signs = normal(30, 80), mmx.Product(*[mmx.Finite([-1.0, 1.0])] * 80)
    y = robust.worst_cases(lambda y: (directions * y).sum(1), signs, 30)
    assert torch.equal(y, directions.sign())


def test_a_finite_set_that_is_only_sampled_is_warned_of():
    with pytest.warns(UserWarning, match="pass their number as samples"):
        robust.worst_cases(lambda y: y, mmx.Finite(5000), 1)
    assert robust.worst_cases(lambda y: y, mmx.Finite(5000), 1, samples=5000) == 4999


def test_without_steps_f_needs_no_gradient_and_is_called_once_a_sample():
    calls = []

    def in_numpy(y):
        calls.append(y)
        return torch.from_numpy(y.numpy() @ np.array([1.0, -1.0]))

    y = robust.worst_cases(in_numpy, mmx.Box([0, 0], [1, 2]), 3, samples=40, steps=0)
    assert y.tolist() == [[1, 0]] * 3 and len(calls) == 40


def test_a_useless_gradient_is_warned_of():
    with pytest.warns(UserWarning, match="no gradient in y") as caught:
        y = robust.worst_cases(lambda y: y.round().sum(1), mmx.Box([0, 0], [2, 2]), 3)
    assert caught[0].filename == __file__ and (y > 1.5).all()
    robust.worst_cases(lambda y: (y[:, 0] - 5).relu(), mmx.Box(0, 1), 3)  # a constraint that holds


def test_each_call_draws_anew_and_a_generator_repeats_its_draws():
    def draw(generator=None):
        return robust.worst_cases(lambda y: y[:, 0], mmx.Ball([0, 0], 1), 9, 2, 0, generator)

    state, generator = torch.get_rng_state(), torch.Generator().manual_seed(5)
    first, second = draw(generator), draw(generator)
    assert not torch.equal(draw(), draw()) and not torch.equal(first, second)
    assert torch.equal(first, draw(torch.Generator().manual_seed(5)))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_model_in_f_is_left_as_it_was(mode):
    model = nn.Sequential(mlp(2, 8, 1, norm=True), nn.Dropout(0.5))
    before = model.state_dict()["0.1.running_mean"].tolist()

    def search(f):
        return robust.worst_cases(f, mmx.Ball([0, 0], 1), 4, generator=torch.Generator())

    with mode():
        y = search(lambda y: model(y))
    assert model.training and all(parameter.grad is None for parameter in model.parameters())
    assert before == model.state_dict()["0.1.running_mean"].tolist()
    assert torch.equal(y, search(model.eval()))


def test_y_takes_the_dtype_of_the_set_or_else_the_default():
    double = mmx.Box(torch.zeros(1, dtype=torch.float64), 1)
    for y, dtype in [
        (mmx.Box(0, 1), torch.float32),
        (mmx.Box(torch.tensor([0]), 1), torch.float32),
        (mmx.Box(torch.zeros(1, dtype=torch.bfloat16), 1), torch.float32),
        (double, torch.float64),
        (mmx.Product(mmx.Finite(2), double), torch.float64),
    ]:
        assert robust.worst_cases(lambda y: y.sum(1), y, 2).dtype == dtype


def test_it_stays_on_the_device_and_its_waits_do_not_grow(device):
    box, counts = mmx.Box(torch.zeros(3, device=device), 1), []
    for samples, steps in ((3, 1), (64, 10)):
        with strict_device(), count_host_reads() as reads:
            y = robust.worst_cases(lambda y: y.sum(1), box, 4, samples, steps)
        counts.append(reads.count)
    assert y.device == device and counts[0] == counts[1]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": 1}, TypeError, "f must be a function"),
        ({"f": lambda y: y.sum()}, ValueError, r"shape \(3,\), one value for each row"),
        ({"f": lambda y: y[:, 0].sqrt()}, ValueError, r"row 0 of f is NaN at y = \[-"),
        ({"f": lambda y: math.pi}, ValueError, "must return a tensor"),
        ({"Y": (-1, 1)}, TypeError, "Y must be a set"),
        ({"count": 0}, ValueError, "count must be at least 1"),
        ({"samples": 0}, ValueError, "samples must be at least 1"),
        ({"steps": -1}, ValueError, "steps must be at least 0"),
        ({"generator": 0}, TypeError, "generator must be a torch.Generator"),
    ],
)
def test_a_wrong_call_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        robust.worst_cases(**{"f": lambda y: y[:, 0], "Y": mmx.Box(-1, 1), "count": 3} | change)
