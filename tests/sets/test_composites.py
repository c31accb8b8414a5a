"""Unions, and the sets inside products, constraints and checkpoints."""

import pickle

import numpy as np
import pytest
import torch
from scipy.signal import freqz, remez

import torchmmx as mmx
from tests.sets.test_sets import X
from tests.solver.cases import vector


def test_a_filter_on_two_bands_matches_the_remez_exchange():
    def error(x, w):
        return ((w * torch.arange(6)).cos() @ x - (w[:, 0] < 1.2).double()).square()

    bands = mmx.Union(mmx.Box(0, 1), mmx.Box(1.5, np.pi))
    result = mmx.minimax(error, torch.zeros(6, dtype=torch.float64), bands)
    taps = remez(11, [0, 1, 1.5, np.pi], [1, 0], fs=2 * np.pi, grid_density=512)
    ripple = np.abs(freqz(taps, worN=np.linspace(1.5, np.pi, 5000))[1]).max()
    assert result.success and result.value**0.5 == pytest.approx(ripple, rel=1e-4)


def test_the_sets_nest():
    triangle = mmx.Polytope(0, 1, [[1, 1]], [1])
    disc = mmx.Box([2, 2], 4, ineq=lambda y: (y - 3).square().sum(1) - 1)
    pairs = mmx.Union(triangle, mmx.Union(disc, mmx.Product(mmx.Finite(2), mmx.Box(0, 1))))
    y = mmx.Product(pairs, mmx.Budget([0, 0], 1, 1.5), mmx.Union(mmx.Finite(2), mmx.Box(-3, -2)))
    found = mmx.worst_case(lambda x, y: y @ vector(3, 4, 1, -2, 1), X, y)
    assert torch.allclose(found.maximizers, vector(3.6, 3.8, 0.5, -1, 1), atol=1e-5)


def test_a_union_of_finite_sets_is_scored_whole():
    points = mmx.Union(mmx.Finite([1, 5]), mmx.Finite(3), mmx.Finite([7.5]))
    assert mmx.worst_case(lambda x, y: y[:, 0], X, points).maximizers.tolist() == [[7.5]]
    indices = mmx.Union(mmx.Finite(2), mmx.Finite(3))
    assert mmx.worst_case(lambda x, i: vector(1, 2, 3)[i], X, indices).value == 3


def test_a_constraint_holds_over_a_budget():
    """With one and a half of three equal coefficients doubled, Σ x is at most 3 / 4.5."""
    result = mmx.maximin(
        lambda x, y: x.log().sum() + 0 * y[:, 0],
        vector(0.1, 0.2, 0.3),
        mmx.Finite([0.0]),
        bounds=(1e-3, 1),
        for_all=[(lambda x, a: a @ x - 1, mmx.Budget([1, 1, 1], 1, 1.5))],
    )
    assert result.success and torch.allclose(result.x, vector(1, 1, 1) / 4.5, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda r: mmx.Box(-3, 3, ineq=lambda y: y**2 - r**2),
        lambda r: mmx.Product(mmx.Box(-3, 3, ineq=lambda y: y.abs() - r)),
        lambda r: mmx.Polytope(-3, 3, [[1], [-1]], r),
        lambda r: mmx.Budget(0, 3, r / 3),
        lambda r: mmx.Union(mmx.Box(0, 1), mmx.Finite([-r, r])),
    ],
)
def test_a_checkpoint_tells_one_set_from_another(make, tmp_path):
    def solve(radius):
        return mmx.minimax(
            lambda x, y: (x[0] - y[:, 0]) ** 2, X, make(radius), checkpoint=tmp_path / "run.pt"
        )

    assert solve(2).value == pytest.approx(4) and solve(2).success
    with pytest.raises(ValueError, match="another problem"):
        solve(1.9)


def test_the_sets_pickle_under_public_names():
    y = mmx.Union(mmx.Polytope(0, 1, [[1, 1]], [1]), mmx.Budget([0, 0], 2, 1.5))
    stored = pickle.dumps(y)
    assert b"torchmmx._" not in stored
    assert mmx.worst_case(lambda x, y: y.sum(1), X, pickle.loads(stored)).value == pytest.approx(3)
