import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

import torchmmx as mmx
from tests.solver.cases import vector
from torchmmx._sets.chart import Place, onto_ball, onto_simplex
from torchmmx._sets.public import chart_of

X = vector(0.0)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def support_functions(m):
    """Each set with the largest c·y over it, and a test of membership."""
    c, center = randn(m), randn(m, seed=1)
    root = torch.eye(m, dtype=torch.float64) + 0.3 * randn(m, m, seed=2) / m**0.5
    shift = c @ center

    def within(p):
        return lambda y: (y - center).norm(p, dim=1) <= 2 + 1e-9

    return c, {
        "box": (mmx.Box(center - 2, center + 2), shift + 2 * c.norm(1), within(math.inf)),
        "ball": (mmx.Ball(center, 2), shift + 2 * c.norm(), within(2)),
        "diamond": (mmx.Ball(center, 2, p=1), shift + 2 * c.abs().max(), within(1)),
        "cube": (mmx.Ball(center, 2, p=math.inf), shift + 2 * c.norm(1), within(math.inf)),
        "ellipsoid": (
            mmx.Ellipsoid(center, root @ root.T, 2),
            shift + 2 * (c @ root).norm(),
            lambda y: torch.linalg.solve(root, (y - center).T).norm(dim=0) <= 2 + 1e-9,
        ),
        "simplex": (mmx.Simplex(m), c.max(), lambda y: (y.amin(1) >= 0) & (y.sum(1) - 1 < 1e-9)),
        "polytope": (
            mmx.Polytope(0, 1e6, A_eq=torch.ones(1, m), b_eq=1),
            c.max(),
            lambda y: (y.amin(1) >= 0) & ((y.sum(1) - 1).abs() < 1e-9),
        ),
        "budget": (mmx.Budget(center, 4, 0.5), shift + 2 * c.abs().max(), within(1)),
        "union": (
            mmx.Union(mmx.Ball(center, 2, p=1), mmx.Finite(center[None]), mmx.Ball(center, 2)),
            shift + 2 * c.norm(),
            within(2),
        ),
        "cut": (
            mmx.Box(center - 3, center + 3, ineq=lambda y: (y - center).square().sum(1) - 4),
            shift + 2 * c.norm(),
            within(2),
        ),
    }


@pytest.mark.parametrize("m", [1, 3, 1000])
@pytest.mark.parametrize("kind", support_functions(1)[1])
def test_a_linear_function_reaches_the_support_function_and_f_only_sees_members(kind, m):
    c, sets = support_functions(m)
    y, expected, contains = sets[kind]

    def f(x, y):
        assert contains(y).all()
        return y @ c

    assert mmx.worst_case(f, X, y).value == pytest.approx(float(expected), rel=1e-8)


def test_the_largest_eigenvalue_has_two_maximisers_on_the_ball():
    matrix = randn(40, 40)
    matrix = matrix + matrix.T
    found = mmx.worst_case(lambda x, y: (y @ matrix * y).sum(1), X, mmx.Ball([0] * 40, 1))
    assert found.value == pytest.approx(float(torch.linalg.eigvalsh(matrix)[-1]), rel=1e-10)
    assert torch.allclose(found.maximizers[0], -found.maximizers[1], atol=1e-4)


def test_entropy_on_the_simplex_gives_log_sum_exp():
    c = randn(30)
    found = mmx.worst_case(lambda x, y: y @ c - (y * (y + 1e-300).log()).sum(1), X, mmx.Simplex(30))
    assert found.value == pytest.approx(float(c.logsumexp(0)), abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_polytope_agrees_with_linear_programming(seed):
    c, rows = randn(6, seed=seed), randn(5, 6, seed=seed + 10)
    found = mmx.worst_case(
        lambda x, y: y @ c, X, mmx.Box([-1] * 6, 1, ineq=lambda y: y @ rows.T - 1)
    )
    assert found.value == pytest.approx(
        -linprog(-c.numpy(), rows.numpy(), np.ones(5), bounds=(-1, 1)).fun, abs=1e-7
    )


def test_a_box_with_a_hole():
    ring = mmx.Box([-2, -2], 2, ineq=lambda y: 1 - y.square().sum(1))
    found = mmx.worst_case(lambda x, y: -(y - vector(0.3, 0.4)).square().sum(1), X, ring)
    assert found.value == pytest.approx(-0.25, abs=1e-9)
    assert torch.allclose(found.maximizers, vector(0.6, 0.8), atol=1e-5)


def test_a_product_lays_its_parts_side_by_side():
    y = mmx.Product(
        mmx.Finite(40), mmx.Ball([0, 0], 1), mmx.Finite([[5, 6], [7, 8]]), mmx.Simplex(2)
    )

    def f(x, y):
        return -((y[:, 0] - 17) ** 2) + 3 * y[:, 1] + 4 * y[:, 2] + y[:, 4] + y[:, 6]

    found = mmx.worst_case(f, X, y)
    assert torch.allclose(found.maximizers, vector(17, 0.6, 0.8, 7, 8, 0, 1), atol=1e-5)


def test_finite_sets_pass_indices_or_points():
    table = randn(300, 70)
    by_index = mmx.worst_case(lambda x, i: table[i, 0], X, mmx.Finite(300))
    assert by_index.maximizers.tolist() == [int(table[:, 0].argmax())]
    by_point = mmx.worst_case(lambda x, y: y[:, 0], X, mmx.Finite(table))
    assert torch.equal(by_point.maximizers, table[by_index.maximizers])
    both = mmx.Product(mmx.Finite(300), mmx.Finite(70))
    assert mmx.worst_case(lambda x, y: table[tuple(y.long().T)], X, both).value == table.max()


def test_a_box_may_be_flat_in_some_directions():
    found = mmx.worst_case(lambda x, y: y[:, 0] - (y[:, 1] - 0.3) ** 2, X, mmx.Box([2, 0], [2, 1]))
    assert torch.allclose(found.maximizers, vector(2, 0.3), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_projections_agree_with_slsqp(seed):
    row = 2 * randn(5, seed=seed)
    total = {"type": "eq", "fun": lambda v: v.sum() - 1}

    def nearest(target):
        found = minimize(
            lambda v: ((v - target) ** 2).sum(), np.ones(5), bounds=[(0, 1)] * 5, constraints=total
        )
        return torch.as_tensor(found.x)

    assert torch.allclose(onto_simplex(row[None]), nearest(row.numpy()), atol=1e-5)
    assert torch.allclose(
        onto_ball(row[None], 1), row.sign() * nearest(row.abs().numpy()), atol=1e-5
    )


def test_a_sample_of_a_small_box_has_every_vertex_and_a_point_on_every_edge():
    chart = chart_of(mmx.Box([0] * 4, 1), Place(torch.device("cpu"), torch.float64))
    u = chart.sample(128, torch.Generator().manual_seed(0))
    inner = (u > 0) & (u < 1)
    assert len(u[inner.sum(1) == 0].unique(dim=0)) == 16
    assert len(u.masked_fill(inner, 0.5)[inner.sum(1) == 1].unique(dim=0)) == 32


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mmx.Box([0, 1], [1, 0]), "reversed.*index 1"),
        (lambda: mmx.Box(0, math.inf), "infinite"),
        (lambda: mmx.Box([0, math.nan], 1), "NaN"),
        (lambda: mmx.Box([0, 0], [1, 1, 1]), "same shape"),
        (lambda: mmx.Box(torch.zeros(2, 2), 1), "flatten"),
        (lambda: mmx.Box([], []), "empty"),
        (lambda: mmx.Box("a", 1), "must be a number"),
        (lambda: mmx.Box(torch.zeros(1, device="meta"), 1), "device"),
        (lambda: mmx.Box(0, 1, ineq=lambda y: y + 1), "no point"),
        (lambda: mmx.Box(0, 1, ineq=lambda y: y.sum()), r"shape \(B,\)"),
        (lambda: mmx.Ball([0], -1), "negative"),
        (lambda: mmx.Ball([0], 1, p=3), "p must be"),
        (lambda: mmx.Ellipsoid([0, 0], [[1, 2], [0, 1]], 1), "symmetric"),
        (lambda: mmx.Ellipsoid([0, 0], [[1, 2], [2, 1]], 1), "positive semidefinite"),
        (lambda: mmx.Ellipsoid([0, 0], [[1]], 1), "shape"),
        (lambda: mmx.Simplex(0), "at least 1"),
        (lambda: mmx.Simplex(2.5), "integer"),
        (lambda: mmx.Finite(0), "at least 1"),
        (lambda: mmx.Finite(2.0), "integer"),
        (lambda: mmx.Polytope([0, 1], [1, 0]), "Polytope is reversed"),
        (lambda: mmx.Polytope([0, 0], 1, A=[[1, 1]]), "go together"),
        (lambda: mmx.Polytope([0, 0], 1, [[1, 1, 1]], [1]), "2 columns"),
        (lambda: mmx.Polytope([0, 0], 1, [[1, 1]], [1, 2]), "one number for each row"),
        (lambda: mmx.Polytope([0, 0], 1, [[1, 1]], [-1]), "empty"),
        (lambda: mmx.Polytope([0, 0], 1, [[0, 0]], [-1]), "empty"),
        (lambda: mmx.Polytope([0, 0], 1, [[1, 1], [-1, -1]], [0.5, -1]), "empty"),
        (lambda: mmx.Polytope([0, 0], 1, A_eq=[[1, 1], [2, 2]], b_eq=[1, 1]), "empty"),
        (lambda: mmx.Budget([0, 0], [1, -1], 1), "deviation must not be negative"),
        (lambda: mmx.Budget([0, 0], 1, -1), "budget must not be negative"),
        (lambda: mmx.Union(), "one or more sets"),
        (lambda: mmx.Union(mmx.Box(0, 1), mmx.Simplex(2)), "one dimension"),
        (lambda: mmx.Product(), "one or more sets"),
        (lambda: mmx.Product(*[mmx.Finite(1000)] * 3), "members"),
        (lambda: (0, 1), "must be a set"),
    ],
)
def test_a_wrong_set_is_refused_with_its_cause(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mmx.worst_case(lambda x, y: y[:, 0], X, make())


def circle(y):
    return torch.stack([y.square().sum(1) - 1, 1 - y.square().sum(1)], 1)


def test_the_chart_of_a_cut_box_loads_under_the_names_that_were_released():
    """A pickled design result holds one. Protocol 0 spells names out, so they can be put back."""
    chart = chart_of(mmx.Box([-2, -2], 2, ineq=circle), Place(torch.device("cpu"), torch.float64))
    stored = pickle.dumps(chart, protocol=0)
    for now, released in ((b"_sets.piecewise", b"_sets.pieces"), (b"is_equation", b"level")):
        assert now in stored
        stored = stored.replace(now, released)
    loaded = pickle.loads(stored)
    y = loaded.embed(loaded.sample(20, torch.Generator().manual_seed(0)))
    assert y.norm(dim=1).tolist() == pytest.approx([1] * len(y))


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_a_singular_covariance_gives_a_flat_ellipsoid(rank):
    generator = torch.Generator().manual_seed(rank)
    units = torch.tensor([1e-6, 1, 1e6, 0, 1], dtype=torch.float64)
    root = units[:, None] * torch.randn(5, rank, generator=generator, dtype=torch.float64)
    w = torch.tensor([1e6, -1, 1e-6, 1, 2], dtype=torch.float64)
    found = mmx.worst_case(lambda x, y: y @ w, w, mmx.Ellipsoid([0] * 5, root @ root.T, 2))
    assert found.value == pytest.approx(2 * float((w @ root).norm()), abs=1e-10)
    assert not found.maximizers[:, 3].any()


def test_a_budget_or_a_polytope_of_a_million_is_refused_at_once():
    zeros = torch.zeros(10**6)
    for make in (lambda: mmx.Budget(zeros, 1, 5), lambda: mmx.Polytope(-1, 1, zeros + 1, 1)):
        with pytest.raises(ValueError, match="1,000,000, over the limit of 200,000"):
            make()
