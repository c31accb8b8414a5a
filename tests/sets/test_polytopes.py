"""Polytope, Budget, and the Box whose cuts are flat or kinked."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, linprog

import torchmmx as mmx
from tests.sets.test_sets import X, randn
from tests.solver.cases import vector


def largest(c, y, contains=None):
    def f(x, y):
        assert contains is None or contains(y).all()
        return y @ c

    return mmx.worst_case(f, X.to(c.dtype), y).value


@pytest.mark.parametrize(("m", "cuts", "levels"), [(2, 60, 0), (6, 20, 2), (40, 8, 3)])
def test_a_badly_scaled_polytope_agrees_with_linear_programming(m, cuts, levels):
    width, weight = (3 * randn(m, seed=1)).exp(), (5 * randn(cuts, seed=2)).exp()
    c, rows, flat = randn(m), randn(cuts, m, seed=3), randn(levels, m, seed=4)
    exact = -linprog(
        -c.numpy(), rows.numpy(), np.ones(cuts), flat.numpy(), np.zeros(levels), bounds=(-1, 1)
    ).fun
    A, A_eq = weight[:, None] * rows / width, flat / width

    def contains(y):
        return (y @ A.T <= weight * (1 + 1e-9)).all(1) & ((y @ A_eq.T).abs() < 1e-9).all(1)

    polytope = mmx.Polytope(-width, width, A, weight, A_eq, torch.zeros(levels))
    assert largest(c / width, polytope, contains) == pytest.approx(exact, rel=1e-10)


def test_dependent_rows_and_degenerate_vertices():
    """The doubly stochastic matrices, whose vertices are the assignments."""
    ones, eye, c = np.ones((1, 5)), np.eye(5), randn(25)
    sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    exact = -linprog(-c.numpy(), A_eq=sums, b_eq=np.ones(10)).fun
    assert largest(c, mmx.Polytope(0, 1, A_eq=sums, b_eq=1)) == pytest.approx(exact, rel=1e-10)


def test_inequalities_that_leave_no_inside():
    cycle = mmx.Polytope(-1, 2, [[1, -1, 0], [0, 1, -1], [-1, 0, 1]], 0)
    assert largest(vector(3, -1, -1), cycle) == pytest.approx(2, abs=1e-10)


@pytest.mark.parametrize("budget", [0, 0.3, 4.5, 29, 100])
def test_a_budget_goes_to_the_largest_effects(budget):
    c, center, deviation = randn(30), randn(30, seed=1), randn(30, seed=2).abs()
    deviation[3] = 0
    shares = (budget - torch.arange(30.0, dtype=c.dtype)).clamp(0, 1)
    exact = c @ center + (c * deviation).abs().sort(descending=True).values @ shares
    assert largest(c, mmx.Budget(center, deviation, budget)) == pytest.approx(
        float(exact), rel=1e-11
    )


@pytest.mark.parametrize("radius", [0.5, 3, 30])
def test_the_nearest_point_of_a_budget_is_a_soft_threshold(radius):
    point = torch.nn.functional.normalize(randn(12), dim=0) * radius
    low, high = 0.0, 100.0
    for _ in range(80):
        level = (low + high) / 2
        nearest = point.sign() * (point.abs() - level).clamp(0, 1)
        low, high = (level, high) if nearest.abs().sum() > 3.5 else (low, level)
    found = mmx.worst_case(
        lambda x, y: -(y - point).square().sum(1), X, mmx.Budget(0 * point, 1, 3.5)
    )
    assert torch.allclose(found.maximizers[0], nearest, atol=1e-5)


C = randn(12)
RANKED = C.sort().values
CUTS = {
    "budget": (lambda y: y.abs().sum(1) - 5, C.abs().topk(5).values.sum()),
    "one-sided": (lambda y: y.relu().sum(1) - 2, RANKED[-2:].sum() + (-C).relu().sum()),
    "zero sum": (
        lambda y: torch.stack([y.sum(1), -y.sum(1)], 1),
        RANKED[6:].sum() - RANKED[:6].sum(),
    ),
    "absolute sum": (lambda y: y.sum(1).abs(), RANKED[6:].sum() - RANKED[:6].sum()),
    "both": (
        lambda y: torch.stack([y.sum(1).abs(), y.abs().sum(1) - 4], 1),
        RANKED[-2:].sum() - RANKED[:2].sum(),
    ),
    "largest entry": (lambda y: y.abs().amax(1) - 0.5, C.abs().sum() / 2),
    "flat ball": (
        lambda y: torch.stack([y.sum(1), -y.sum(1), y.square().sum(1) - 1], 1),
        (C - C.mean()).norm(),
    ),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("cut", CUTS)
def test_a_box_is_exact_on_flat_and_kinked_cuts(cut, dtype):
    ineq, exact = CUTS[cut]
    tol = 1e-9 if dtype == torch.float64 else 2e-5
    found = largest(C.to(dtype), mmx.Box([-1] * 12, 1, ineq=ineq), lambda y: ineq(y) <= tol)
    assert found == pytest.approx(float(exact), rel=tol)


def test_a_corner_of_two_curved_cuts_is_found():
    def lens(y):
        return torch.maximum(*((y - vector(side, 0)).norm(dim=1) - 1 for side in (-0.6, 0.6)))

    assert largest(vector(0.1, 1), mmx.Box([-1, -1], 1, ineq=lens)) == pytest.approx(0.8, abs=1e-6)


def test_a_kinked_cut_is_solved_or_refused_with_the_sets_to_use():
    turn = torch.linalg.qr(randn(7, 7)).Q
    box = mmx.Box([-1] * 7, 1, ineq=lambda y: (y @ turn).abs().sum(1) + y.square().sum(1) - 1)
    slopes = (C[:7] @ turn).abs().numpy()

    def best(multiplier):
        return ((slopes / multiplier - 1) / 2).clip(0)

    multiplier = brentq(lambda m: best(m).sum() + best(m) @ best(m) - 1, 1e-3, 1e3)
    try:  # Rounding decides whether the kink stops the search.
        value = mmx.worst_case(lambda x, y: y @ C[:7], X, box, effort=0.1).value
    except ValueError as error:
        assert "Polytope" in str(error) and "Budget" in str(error)
    else:
        assert value == pytest.approx(slopes @ best(multiplier), abs=1e-6)


@pytest.mark.parametrize("side", [1e2, 1e5])
@pytest.mark.parametrize(
    ("ineq", "best"),
    [
        (lambda y: y.square().sum(1) - 1, 14**0.5),
        (lambda y: y.abs().sum(1) - 1, 3),
        (lambda y: y.abs().amax(1) - 1, 6),
        (lambda y: torch.cat([-y, y.sum(1, keepdim=True) - 1], 1), 2),
    ],
)
def test_a_loose_box_around_a_cut_costs_no_digits_in_float32(ineq, best, side):
    slopes, box = torch.tensor([1.0, -3.0, 2.0]), mmx.Box([-side] * 3, [side] * 3, ineq=ineq)
    found = mmx.worst_case(lambda x, y: y @ slopes, torch.zeros(1), box)
    assert found.value == pytest.approx(best, rel=3e-5)
