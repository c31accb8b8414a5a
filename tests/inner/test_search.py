import math

import pytest
import torch

import torchmmx as mmx
from experiments.false_success import trial
from experiments.global_functions import ackley, instance, rastrigin, salomon
from experiments.random_problems import budgets, bumps, corners, intervals, rugged, saddle, waves
from tests.device_check import strict_device
from tests.solver.cases import UNIT, identity_with, monomial, vector

X = vector(0.0)


def test_every_tied_maximiser_is_reported_once():
    found = mmx.worst_case(lambda x, y: torch.cos(10 * math.pi * y[:, 0]), X, UNIT)
    assert found.value == pytest.approx(1, abs=1e-12)
    assert found.maximizers[:, 0].sort().values.tolist() == pytest.approx(
        [0, 0.2, 0.4, 0.6, 0.8, 1], abs=1e-6
    )


def test_a_narrow_hill_on_an_edge_is_found():
    def f(x, y):
        edge = (y[:, :3] - vector(0, 1, 1)).abs().sum(1)
        return 2 * torch.exp(-30 * edge - (30 * (y[:, 3] - 0.37)) ** 2) - 0.1 * y[:, 1]

    assert mmx.worst_case(f, X, mmx.Box([0] * 4, 1)).value == pytest.approx(1.9, abs=1e-8)


def test_the_best_of_very_many_hills_is_found():
    def f(x, y):  # Rastrigin's function, with about 10^12 local maxima
        return (10 * torch.cos(2 * math.pi * (y - 1.3)) - (y - 1.3) ** 2).sum(1)

    assert mmx.worst_case(f, X, mmx.Box([-5] * 12, 5)).value == pytest.approx(120, abs=1e-7)


def test_the_farthest_vertex_in_a_thousand_dimensions():
    point = torch.linspace(0.1, 0.9, 1000, dtype=torch.float64)
    found = mmx.worst_case(lambda x, y: (y - point).square().sum(1), X, mmx.Box([0] * 1000, 1))
    assert found.value == pytest.approx(float(torch.maximum(point, 1 - point).square().sum()))


def test_no_call_exceeds_the_batch_cap():
    problem, sizes = monomial(4), []
    f = problem.pop("f")
    result = mmx.minimax(lambda x, y: sizes.append(len(y)) or f(x, y), **problem, max_batch=7)
    assert max(sizes) == 7
    assert result.f_calls == len(sizes)
    assert result.value == pytest.approx(1 / 8, abs=1e-8)


@pytest.mark.parametrize("fault", ["raises", "mixes rows"])
def test_a_backward_that_vmap_cannot_pass_gets_one_pass_per_row(fault):
    def backward(gradient):
        if fault == "raises":
            return torch.tensor(gradient.tolist(), dtype=gradient.dtype)
        return gradient * (2 if torch._C._functorch.is_legacy_batchedtensor(gradient) else 1)

    opaque = identity_with(backward)
    problem = monomial(4)
    f = problem.pop("f")
    result = mmx.minimax(lambda x, y: opaque(f(x, y)), **problem)
    assert result.success
    assert result.value == pytest.approx(1 / 8, abs=1e-8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", [saddle, corners, waves, bumps])
def test_a_dense_search_does_not_beat_a_reported_success(family, seed):
    assert trial(family, seed) == ("true success", "")


@pytest.mark.parametrize(("family", "seed"), [(intervals, 3), (budgets, 3), (budgets, 5038)])
def test_no_vertex_beats_the_worst_case_of_a_convex_function(family, seed):
    assert trial(family, seed) == ("true success", "")


@pytest.mark.parametrize(("function", "m"), [(ackley, 10), (rastrigin, 5), (salomon, 2)])
def test_the_bottom_of_a_rotated_rugged_funnel_is_found(function, m):
    hills = instance(function, m, seed=0)
    found = mmx.worst_case(
        lambda x, y: -hills(y), X, mmx.Box([-hills.half_width] * m, hills.half_width)
    )
    assert found.value == pytest.approx(0, abs=1e-6)


def schaffer(z):
    square = z.square().sum(1)
    return 0.5 + (square.sqrt().sin().square() - 0.5) / (1 + square / 1000).square()


def oval_ripples(z):
    return salomon(z * torch.linspace(1, 5, z.shape[1], dtype=z.dtype), torch)


@pytest.mark.parametrize("rings", [schaffer, oval_ripples])
def test_a_narrow_tip_inside_rings_of_ripples_is_found(rings):
    tip = vector(31, -47, 5, 58, -12, 20)
    found = mmx.worst_case(lambda x, y: -rings(y - tip), X, mmx.Box([-100] * 6, 100))
    assert found.value == pytest.approx(0, abs=1e-6)


def test_a_narrow_hill_among_many_gets_more_than_one_round():
    assert trial(bumps, 9003) == ("true success", "")


def test_an_x_that_runs_away_from_a_hidden_case_is_not_called_unbounded():
    assert trial(rugged, 1013) == ("true success", "")


def test_the_message_says_when_new_maxima_kept_coming():
    rates = 300 * torch.randn(6, 20, dtype=X.dtype, generator=torch.Generator().manual_seed(0))

    def solve(f):
        return mmx.minimax(f, X, mmx.Box([0] * 6, 1), bounds=(0, 0), effort=0.1).message

    assert "still finding new maxima" in solve(lambda x, y: x[0] + (y @ rates).sin().sum(1))
    assert "still finding" not in solve(lambda x, y: x[0] + y.sin().sum(1))


@pytest.mark.parametrize(
    ("shape", "y"), [(torch.square, mmx.Budget([0] * 5, 1, 2)), (torch.cos, mmx.Box([-3] * 5, 3))]
)
def test_annealing_and_evolution_follow_the_device_and_dtype_of_x(shape, y):
    rates, x = torch.randn(5, 6, generator=torch.Generator().manual_seed(0)), X.float()
    with strict_device():
        found = mmx.worst_case(lambda x, y: shape(y @ rates).sum(1), x, y, effort=0.2)
    assert found.maximizers.dtype == torch.float32


def test_effort_scales_the_points_that_are_scored():
    def points(effort):
        sizes = []
        mmx.worst_case(lambda x, y: sizes.append(len(y)) or y[:, 0].sin(), X, UNIT, effort=effort)
        return sum(sizes)

    assert [points(e) / points(1) for e in (0.25, 4)] == pytest.approx([0.25, 4], rel=0.1)


@pytest.mark.parametrize("effort", [0, -1, math.nan, math.inf, "high", None])
def test_a_wrong_effort_is_refused(effort):
    with pytest.raises((TypeError, ValueError), match="effort must be"):
        mmx.maximin(lambda x, y: x[0] * y[:, 0], X, UNIT, effort=effort)


def test_an_f_may_use_autograd_itself():
    """The residual of u' = exp(t) for a quadratic u is that of the best line through exp."""

    def residual(x, y):
        t = y.requires_grad_()
        (slope,) = torch.autograd.grad((x[0] * t + x[1] * t**2).sum(), t, create_graph=True)
        return (slope - t.exp()).square()[:, 0]

    result = mmx.minimax(residual, vector(0, 0), mmx.Box(-1, 1))
    assert result.value**0.5 == pytest.approx(0.2788015858, abs=1e-7)
