"""Peaks far narrower than the spacing of the samples."""

import numpy as np
import pytest
import torch

import torchmmx as mmx
from experiments.false_success import trial
from experiments.random_problems import resonances
from tests.solver.cases import UNIT, vector

X = vector(0.0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("y", "width"),
    [
        (UNIT, 1e-6),
        (mmx.Product(UNIT, mmx.Finite(3)), 1e-5),
        (mmx.Union(mmx.Box(-2, -1), UNIT), 1e-6),
        (mmx.Box([0, 0], 1), 1e-5),
        (mmx.Box([0, 5, 5], [1, 5, 5]), 1e-6),
        (mmx.Polytope(0, 1, [[1, 1]], 1.5), 1e-5),
    ],
    ids=["line", "lines", "union", "ridge", "fixed coordinates", "polygon"],
)
def test_a_pole_on_a_slope_is_found_from_its_tails(y, width, seed):
    place = np.random.default_rng(seed).uniform(0.1, 0.6)

    def f(x, y):  # a broad hill of height 1, and a spike from its foot up to 1.01
        t = y[:, 0]
        hill = 1 - (t - 0.9) ** 2
        return hill + (1.01 - hill) / torch.hypot((t - place) / width, torch.ones_like(t))

    assert mmx.worst_case(f, X, y, seed=seed).value == pytest.approx(1.01, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_spike_on_a_plane(seed):
    place = torch.tensor(np.random.default_rng(seed).uniform(0.1, 0.6, 2))

    def f(x, y):
        hill = 1 - (y - 0.9).square().sum(1)
        return hill + (1.01 - hill) * (1 + ((y - place) / 1e-4).square().sum(1)).rsqrt()

    found = mmx.worst_case(f, X, mmx.Box([0, 0], 1), seed=seed)
    assert found.value == pytest.approx(1.01, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_peak_gain_of_lightly_damped_modes(seed):
    assert trial(resonances, seed) == ("true success", "")


@pytest.mark.parametrize("seed", range(4))
def test_a_very_light_mode_among_broad_ones_on_a_plane(seed):
    places = torch.tensor(np.random.default_rng(seed).uniform(0.1, 0.9, (6, 2)))
    heights, widths = vector(1, 1.1, 1.2, 1.3, 1.5, 2), vector(1e-2, 5e-3, 3e-3, 1e-3, 3e-6, 1e-6)

    def f(x, y):
        return (heights * (1 + (y[:, None] - places).square().sum(2) / widths**2).rsqrt()).sum(1)

    found = mmx.worst_case(f, X, mmx.Box([0, 0], 1), seed=seed)
    assert found.value == pytest.approx(float(f(X, places).max()), rel=1e-6)


def test_a_refinement_that_runs_out_says_so(monkeypatch):
    def message(shape):
        return mmx.minimax(lambda x, y: (x[0] - 1) ** 2 + shape(y[:, 0] - 0.3), X, UNIT).message

    def pole(t):
        return (1 + (t / 1e-8) ** 2).rsqrt()

    assert "worse case may" not in message(pole)
    monkeypatch.setattr("torchmmx._inner.refinement.REFINED_LEVELS", 4)
    assert "a worse case may exist" in message(pole)
    assert "worse case may" not in message(lambda t: -t.abs())  # a kink hides nothing
