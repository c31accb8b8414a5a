"""Sets with many discrete choices, and functions that are affine in y."""

import numpy as np
import pytest
import torch

import torchmmx as mmx
from experiments.false_success import trial
from experiments.random_problems import random_set, robust_lps
from tests.solver.cases import UNIT, vector
from torchmmx._inner import Cases
from torchmmx._inner.affine import affine_peaks, may_be_affine
from torchmmx._numerics import seeded_generator
from torchmmx._sets import Place, chart_of

X = vector(0.0)
CPU = Place(torch.device("cpu"), torch.float64)
CUBE = mmx.Box([-1] * 10, 1)


@pytest.mark.parametrize("curvature", [0, 1e-2])
@pytest.mark.parametrize("factors", [[2000], [40, 50]])
def test_the_worst_row_is_found_though_its_samples_are_the_lowest(factors, curvature):
    def f(x, y):
        row = y[:, 10] if len(factors) == 1 else 50 * y[:, 10] + y[:, 11]
        slope = torch.where(row == 1234, 10.0, 0.1)
        ramp = y[:, :10] @ vector(*[1, -1] * 5) - 10 - curvature * (y[:, 0] - 1) ** 2
        return slope * ramp + (row == 1234) + row / 4000

    found = mmx.worst_case(f, X, mmx.Product(CUBE, *map(mmx.Finite, factors)))
    assert found.value == pytest.approx(1 + 1234 / 4000, abs=1e-9)


def test_curved_rows_all_hold_at_a_success():
    """Row i is largest at y = its own centre, where it says a_i·x <= 1."""
    rng = np.random.default_rng(0)
    a = torch.nn.functional.normalize(torch.tensor(rng.normal(size=(400, 3))), dim=1)
    centres, depth = torch.tensor(rng.uniform(-1, 1, (400, 10))), torch.tensor(rng.random(400))

    def excess(x, y):
        row = y[:, -1].long()
        return a[row] @ x - 1 - depth[row] * (y[:, :-1] - centres[row]).square().sum(1)

    rows = [(excess, mmx.Product(CUBE, mmx.Finite(400)))]
    result = mmx.minimax(lambda x, y: x.sum() + 0 * y, vector(0, 0, 0), mmx.Finite(1), for_all=rows)
    assert result.success and "worse case may" not in result.message
    assert float((a @ result.x).max()) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("y", [mmx.Ball([0] * 6, 1), mmx.Budget([0] * 6, 1, 1)])
def test_a_hinge_in_one_row_among_many_affine_ones(y, seed):
    slopes = torch.tensor(np.random.default_rng(seed).uniform(0, 0.3, (300, 6)))
    slopes[77] = vector(0.1, 0, 0, 0, 0, 0)

    def f(x, y):
        row = y[:, 6].long()
        return (slopes[row] * y[:, :6]).sum(1) + (row == 77) * 15 * (-y[:, 0] - 0.8).relu()

    found = mmx.worst_case(f, X, mmx.Product(y, mmx.Finite(300)), seed=seed)
    assert found.value == pytest.approx(2.9)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("slope", [0, 1])
def test_an_f_with_jumps_is_not_affine(slope, rows):
    chart = chart_of(mmx.Product(CUBE, mmx.Finite(rows)), CPU)
    u = chart.sample(64, seeded_generator())
    gradient = torch.zeros_like(u).index_fill(1, torch.arange(10), slope)
    plane = (gradient * u).sum(1) + u[:, 10]
    assert may_be_affine(chart, u, plane, gradient)
    assert not may_be_affine(chart, u, plane + 1e-3 * (u[:, 0] > 0.5), gradient)


def test_a_jump_on_the_way_to_the_vertex_is_noticed():
    chart, u = chart_of(UNIT, CPU), vector(0.1, 0.2)[:, None]

    def peaks(jump):
        def evaluate(u):
            return u[:, 0] + jump * (u[:, 0] > 0.5), torch.ones_like(u)

        return affine_peaks(evaluate, chart, Cases.at(u, u[:, 0], 1), torch.ones_like(u))

    assert peaks(0).value.tolist() == [1, 1] and peaks(-0.25) is None


def test_every_part_of_a_union_gets_an_ascent():
    parts = [mmx.Ball([3.0 * k] + [0] * 19, 1) for k in range(300)]

    def f(x, y):  # in part 7 the top is 1, but nearly every point is far below the other parts
        return torch.where((y[:, 0] - 21).abs() < 1.5, 1 + 50 * (y[:, 1] - 1), 0.1 * y[:, 2])

    assert mmx.worst_case(f, X, mmx.Union(*parts), effort=0.25).value == pytest.approx(1)


def test_too_many_choices_are_named():
    def f(x, y):
        return (x[0] - 1) ** 2 + y[:, 0]

    many = mmx.Product(UNIT, *[mmx.Finite(2)] * 70)
    assert f"{2**70:,} combinations" in mmx.minimax(f, X, many).message
    with pytest.warns(UserWarning, match="a worse case may exist"):
        mmx.worst_case(f, X, many)
    assert "worse case may" not in mmx.minimax(f, X, mmx.Product(UNIT, mmx.Finite(500))).message


def test_a_sample_of_a_choice_makes_that_choice():
    union = mmx.Union(
        mmx.Product(UNIT, mmx.Finite(3)), mmx.Simplex(2), mmx.Finite([[1, 2], [3, 4]])
    )
    chart = chart_of(mmx.Product(mmx.Finite(2), union, UNIT), CPU)
    numbers = torch.arange(12)
    u = chart.sample_choices(numbers, seeded_generator())
    assert chart.choices == 12 and torch.equal(chart.choice_of(u), numbers)


@pytest.mark.parametrize("seed", range(24))
def test_a_support_point_is_the_known_one(seed):
    rng = np.random.default_rng(seed)
    (y, maximizer), w = random_set(rng, 12), rng.normal(size=12)
    chart = chart_of(y, CPU)
    u = chart.sample_choices(torch.arange(chart.choices), seeded_generator()).requires_grad_()
    (gradient,) = torch.autograd.grad((chart.embed(u) @ torch.tensor(w)).sum(), u)
    vertices = chart.support(u.detach(), gradient)
    if vertices is None:
        assert chart.slow  # only a polytope has no closed form
    else:
        assert (chart.embed(vertices).numpy() @ w).max() == pytest.approx(maximizer(w) @ w)


def test_an_affine_f_needs_no_ascent():
    w, sizes = torch.linspace(-1, 2, 100, dtype=torch.float64), []
    budget = mmx.Budget([0] * 100, 1, 2.5)
    found = mmx.worst_case(lambda x, y: sizes.append(len(y)) or y @ w, X, budget)
    assert found.value == pytest.approx(float(w[-1] + w[-2] + w[-3] / 2), abs=1e-12)
    assert len(sizes) <= 12  # the pool, starts, vertices and variations, and the checks of f


def test_an_f_that_is_affine_only_where_it_is_sampled():
    def f(x, y):  # it turns down just before the vertex, which no sample comes near
        total = y @ torch.tensor([1.0, -1] * 20, dtype=y.dtype)
        return total - (total - 36).relu() ** 2

    assert mmx.worst_case(f, X, mmx.Box([-1] * 40, 1)).value == pytest.approx(36.25)


@pytest.mark.parametrize("seed", range(4))
def test_robust_linear_programs_agree_with_their_counterparts(seed):
    assert trial(robust_lps, seed) == ("true success", "")
