import math

import pytest
import torch

import torchmmx as mmx
from tests.solver.cases import UNIT, everything, rosenbrock, smooth, vector


@pytest.mark.parametrize(
    "limits",
    [
        {"eq": lambda x: x @ x + 1},
        {"eq": lambda x: x.sum() - 3, "bounds": (0, 1)},
        {"eq": lambda x: [x[0] - 1, x[0] - 2]},
        {"ineq": lambda x: [x @ x - 1, 3 - x.sum()]},
        {"ineq": lambda x: [x[0] - 1, 1.001 - x[0]]},
        {"eq": lambda x: x[0] - 2, "bounds": (1, 1)},
    ],
)
def test_infeasible(limits):
    result = mmx.minimax(**smooth(lambda x: -x[1], 0.5, 0.5, **limits))
    assert (result.status, result.success) == ("infeasible", False)
    assert result.violation > 4e-4


def test_a_for_all_constraint_that_cannot_hold_names_the_y_that_breaks_it():
    demand = [(lambda x, y: y[:, 0] - x[0], mmx.Box(0, 2))]
    result = mmx.minimax(**smooth(lambda x: x[0], 0, bounds=(None, 1), for_all=demand))
    assert result.status == "infeasible"
    assert result.violators[0].tolist() == [2]
    assert result.violation == pytest.approx(1, abs=1e-4)
    assert "y = (2)" in result.message


@pytest.mark.parametrize("method", ["interior-point", "exchange"])
@pytest.mark.parametrize(
    ("f", "limits"),
    [
        (lambda x, y: x[0] + y[:, 0], {}),
        (lambda x, y: y[:, 0] * x[1] + x[1] ** 2 - x[0] ** 2, {}),
        (lambda x, y: y[:, 0] - x[0].log(), {"bounds": (0, None)}),
        (lambda x, y: y[:, 0] - x[0].exp(), {}),
        (lambda x, y: x.sum() + y[:, 0], {"eq": lambda x: x[0] - 2 * x[1]}),
    ],
)
def test_unbounded(f, limits, method):
    assert mmx.minimax(f, vector(1, 1), UNIT, **limits, method=method).status == "unbounded"


@pytest.mark.filterwarnings("ignore:The gradient of f")
def test_a_wrong_gradient_stalls():
    result = mmx.minimax(**smooth(lambda x: (x @ x).detach() + 0.1 * (x - x.detach()).sum(), 1, -2))
    assert result.status == "stalled"
    assert "detached" in result.message


@pytest.mark.filterwarnings("ignore:The gradient of f")
def test_a_gradient_that_vanishes_wrongly_is_no_success():
    result = mmx.minimax(**smooth(lambda x: (x - 5).detach().square().sum() + 0 * x.sum(), 0, 0))
    assert not result.success


def test_rounding_in_f_makes_a_run_acceptable():
    result = mmx.minimax(**smooth(lambda x: (x.float().exp() - 3 * x).sum(), 0.0, 2.0), tol=1e-9)
    assert (result.status, result.success) == ("acceptable", True)
    assert result.x.tolist() == pytest.approx([math.log(3)] * 2, abs=1e-3)


def test_an_optimum_at_the_edge_of_a_nan_region():
    result = mmx.minimax(**smooth(lambda x: x[0].where(x[0] > 1, math.nan), 3))
    assert result.status == "non_finite"
    assert 1 < result.value < 1.01


def test_a_nan_that_only_the_final_search_meets_is_no_success():
    def f(x, y):
        hole = ((y[:, 0] - 0.3).abs() < 1e-3) & (x[0] < 0.5)
        return (x[0] ** 2 + y[:, 0]).masked_fill(hole, math.nan)

    result = mmx.minimax(f, vector(1), UNIT)
    assert result.status == "non_finite"
    assert "f is not finite for y = (0." in result.message


@pytest.mark.parametrize(
    ("limit", "status", "iterations"),
    [
        ({"max_iter": 0}, "iteration_limit", 0),
        ({"max_iter": 3}, "iteration_limit", 3),
        ({"max_time": 0}, "time_limit", 0),
        ({"callbacks": [lambda record: record.iteration == 2]}, "interrupted", 2),
    ],
)
def test_a_run_that_is_cut_short_reports_a_true_worst_case(limit, status, iterations):
    problem = everything()
    result = mmx.minimax(**problem, **limit)
    assert (result.status, result.iterations, result.success) == (status, iterations, False)
    again = mmx.worst_case(problem["f"], result.x, problem["y"], seed=5)
    assert result.value == pytest.approx(again.value, abs=1e-6)


def test_a_keyboard_interrupt_inside_f_returns_the_best_point():
    seen = []

    def objective(x):
        if len(seen) == 6:
            raise KeyboardInterrupt
        return rosenbrock(x)

    result = mmx.minimax(**smooth(objective, -1.2, 1), callbacks=[seen.append])
    assert result.status == "interrupted"
    assert result.value == pytest.approx(min(record.value for record in seen))
    assert float(rosenbrock(result.x)) == pytest.approx(result.value)


def test_success_means_the_tolerance_was_met(capsys):
    result = mmx.minimax(**everything(), tol=1e-6, verbose=True)
    assert result.status == "solved"
    assert result.kkt_error <= 1e-6
    assert result.message in capsys.readouterr().out
    assert torch.isclose(result.weights.sum(), vector(1))


def test_a_worse_case_without_a_gradient_is_reported_and_is_no_success():
    def f(x, y):
        spike = ((y[:, 0] - 0.3).abs() < 1e-3) & (x[0] < 0.5)
        return x[0] ** 2 + y[:, 0] + 5 * spike + (x[0] - x[0].detach() + ~spike).sqrt() * spike

    result = mmx.minimax(f, vector(1), UNIT)
    assert not result.success
    assert result.value > 5


@pytest.mark.filterwarnings("ignore:The gradient of f")
def test_a_very_steep_start_does_not_excuse_a_stall():
    def objective(x):  # the gradient of the second term is missing
        return torch.exp(x[0] ** 2) + (x[1] - 5).detach() ** 2 + 0.1 * (x[1] - x[1].detach())

    problem = smooth(objective, 7, 0, 0, eq=lambda x: x[1] - x[2])
    assert not mmx.minimax(**problem).success


def test_unbounded_is_not_said_of_a_point_where_a_later_search_finds_a_high_case():
    searches = []

    def f(x, y):
        # The half y > 0 punishes a long x, but shows that only after two large samples out there.
        searches.extend([x] * (len(y) > 1000 and float(x.detach().abs().max()) > 1e6))
        shown = len(searches) > 8
        return shown * y[:, 0].clamp_min(0) * x.square().sum() - x.sum() + 0 * y[:, 0]

    result = mmx.minimax(f, vector(1, 1), UNIT)
    assert result.success
    assert result.value == pytest.approx(-0.5)


@pytest.mark.parametrize("steepness", [20, 40, 80])
def test_a_steep_constraint_does_not_make_the_run_cycle(steepness):
    """Problem DP of Mitsos's test set. Its worst case is t = 2 at the optimum x = 2."""

    def g(x, t):
        return (t**2 * (steepness * (x - t)).sigmoid() + x - t - 2)[:, 0]

    problem = smooth(lambda x: 10 - x[0], 5, bounds=(0, 6), for_all=[(g, mmx.Box([2], [6]))])
    result = mmx.minimax(**problem, max_iter=100)
    assert result.success and result.value == pytest.approx(8, abs=1e-6)


@pytest.mark.parametrize("kind", ["ineq", "for_all"])
def test_a_start_high_on_a_steep_constraint_is_not_infeasible(kind):
    """Both say that x lies in the unit disc, and are broken by 1e40 at the start."""
    constraints = {
        "ineq": lambda x: (20 * (x.norm() - 1)).exp() - 1,
        "for_all": [(lambda x, y: (20 * (y @ x - 1)).exp() - 1, mmx.Ball([0, 0], 1))],
    }
    result = mmx.minimax(**smooth(lambda x: -x.sum(), 4, 4, **{kind: constraints[kind]}))
    assert result.success and result.value == pytest.approx(-(2**0.5))
