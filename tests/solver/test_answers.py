"""Known optima beyond the bundled problems, and their independence of units."""

import math

import pytest
import torch

import torchmmx as mmx
from tests.solver.cases import UNIT, everything, monomial, rosenbrock, smooth, vector
from torchmmx.problems import catalog

ROOT2 = math.sqrt(2)
KNOWN = {
    "Hock-Schittkowski 15": (
        306.5,
        smooth(
            rosenbrock,
            *(-2, 1),
            ineq=lambda x: [1 - x[0] * x[1], -x[0] - x[1] ** 2],
            bounds=(None, [0.5, None]),
        ),
    ),
    "Hock-Schittkowski 37": (
        -3456,
        smooth(
            lambda x: -x.prod(), 10, 10, 10, ineq=lambda x: 2 * x.sum() - x[0] - 72, bounds=(0, 42)
        ),
    ),
    "a constraint without slope at x0": (-ROOT2, smooth(torch.sum, 0, 0, eq=lambda x: x @ x - 1)),
    "dependent constraints": (
        -ROOT2,
        smooth(torch.sum, 1, -0.3, eq=lambda x: [x @ x - 1, 2 * x @ x - 2, (x @ x) ** 2 - 1]),
    ),
    "a start at a saddle": (-0.25, smooth(lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, 0, 0)),
    "a start at the optimum": (1, smooth(lambda x: 1 + x @ x, 1e-9, 0)),
    "a very steep start": (1, smooth(lambda x: torch.exp(x @ x), 4, 3)),
    "a start on a bound": (1, smooth(lambda x: x[0] - x[0].log(), 0, bounds=(0, None))),
    "a fixed variable": (1, smooth(lambda x: x @ x, 0, 3, bounds=([1, -1], [1, 5]))),
    "only fixed variables": (2, smooth(lambda x: x @ x, 0, 3, bounds=(1, 1))),
    "NaN beyond the first steps": (1, smooth(lambda x: 30 * x[0] - (30 * x[0]).log(), 0.5)),
    "many inequalities": (
        200,
        smooth(lambda x: (x - 2) @ (x - 2), *[0] * 200, ineq=lambda x: x - 1),
    ),
    "a badly conditioned basis": (2**-11, monomial(12)),
    "a disc as a for_all constraint": (
        -ROOT2,
        smooth(torch.sum, 3, 0, for_all=[(lambda x, y: y @ x - 1, mmx.Ball([0, 0], 1))]),
    ),
    "two for_all constraints": (
        3,
        smooth(
            torch.sum,
            *(0, 0),
            for_all=[
                (lambda x, y: torch.sin(3 * y[:, 0]) - x[0], UNIT),
                (lambda x, i: i - x[1], mmx.Finite(3)),
            ],
        ),
    ),
    "the centre of a simplex": (
        0.75,
        {"f": lambda x, y: (x - y).square().sum(1), "x0": vector(0, 1, 0, 0), "y": mmx.Simplex(4)},
    ),
    "the centre of an ellipse": (
        9,
        {
            "f": lambda x, y: (x - y).square().sum(1),
            "x0": vector(0, 0),
            "y": mmx.Ellipsoid([1, 2], [[5, 4], [4, 5]], 1),
        },
    ),
}


@pytest.mark.parametrize("options", [{}, {"method": "exchange"}, {"hessian": "lbfgs"}], ids=str)
@pytest.mark.parametrize("name", KNOWN)
def test_known_optimum(name, options):
    value, problem = KNOWN[name]
    result = mmx.minimax(**problem, **options)
    assert result.success, result.message
    assert result.value == pytest.approx(value, rel=1e-6, abs=1e-7)
    assert result.violation < 1e-6


@pytest.mark.parametrize("factor", [1e8, 1e-8])
@pytest.mark.parametrize("scaled", ["f", "a variable", "constraints"])
@pytest.mark.parametrize("name", ["MWP1", "cheb_point_constraint", "CB2", "HS071", "HS006"])
def test_units_do_not_change_the_answer(name, scaled, factor):
    entry = catalog()[name]
    problem = entry.problem()
    f, units = problem["f"], torch.ones_like(problem["x0"])
    units[0] = factor if scaled == "a variable" else 1
    of_f, of_g = (factor if scaled == kind else 1 for kind in ("f", "constraints"))
    problem |= {"f": lambda x, y: of_f * f(x / units, y), "x0": problem["x0"] * units}
    for key in {"eq", "ineq"} & {key for key, value in problem.items() if value is not None}:
        problem[key] = lambda x, g=problem[key]: of_g * g(x / units)
    if problem.get("bounds"):
        problem["bounds"] = [torch.as_tensor(side) * units for side in problem["bounds"]]
    result = mmx.minimax(**problem)
    assert result.success
    assert result.value / of_f == pytest.approx(entry.value, rel=1e-6, abs=1e-7)


def two_wells(x):
    return 1 + 100 * x[1:] @ x[1:] + (x[0] ** 2 - 1) ** 2


SADDLES = {
    "a maximum": (1, smooth(lambda x: 1 + (x @ x - 2) ** 2, 0)),
    "a maximum in large units": (1, smooth(lambda x: 1 + (x @ x / 1e8 - 2) ** 2, 0)),
    "a product": (1, smooth(lambda x: 1 + (x[0] * x[1] - 2) ** 2, 0, 0)),
    "one way down among many up": (1, smooth(two_wells, *[0] * 30)),
    "a saddle that the run walks into": (1, smooth(two_wells, 0, 1, -2)),
    "the top of a circle": (-1, smooth(lambda x: x[1], 0, 1, eq=lambda x: x @ x - 1)),
    "the far side of a hole": (
        1,
        smooth(lambda x: x[0] ** 2 + (x[1] + 1) ** 2, 0, 3, ineq=lambda x: 4 - x @ x),
    ),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("name", SADDLES)
def test_a_stationary_point_that_is_no_minimum_is_left(name, dtype):
    value, problem = SADDLES[name]
    result = mmx.minimax(**problem | {"x0": problem["x0"].to(dtype)})
    assert result.success, result.message
    assert result.value == pytest.approx(value, rel=1e-4)


def test_a_variable_in_huge_units_that_starts_at_zero():
    result = mmx.minimax(**smooth(lambda x: (x[0] / 1e8 - 1) ** 2 + (x[1] - 2) ** 2, 0, 0))
    assert result.x.tolist() == pytest.approx([1e8, 2], rel=1e-6)


@pytest.mark.parametrize("name", ["MWP1", "cheb_exp_deg3", "PT", "CB2", "HS071", "Maratos"])
def test_float32(name):
    entry = catalog()[name]
    problem = entry.problem()
    result = mmx.minimax(**problem | {"x0": problem["x0"].float()})
    assert result.success
    assert result.x.dtype == result.weights.dtype == torch.float32
    assert result.value == pytest.approx(entry.value, rel=1e-4, abs=1e-5)


def test_maximin_mirrors_minimax():
    problem = everything()
    low = mmx.minimax(**problem)
    high = mmx.maximin(**problem | {"f": lambda x, y: -problem["f"](x, y)})
    assert (high.value, high.history[0].value) == (-low.value, -low.history[0].value)
    assert torch.equal(high.x, low.x)


def test_multipliers_are_in_the_users_units():
    """Each variable is held by one constraint, whose multiplier balances its slope in f."""
    slopes = vector(3, -40, 5, -0.6, -7)
    result = mmx.minimax(
        **smooth(lambda x: slopes @ x, 0, 0, 2, 0, 0),
        eq=lambda x: 2 * x[0] - 1,
        ineq=lambda x: 100 * (x[1] - 1),
        bounds=([None, None, 1, None, None], [None, None, None, 30, None]),
        for_all=[(lambda x, y: y[:, 0] * x[4] - 1, mmx.Box(0, 2))],
    )
    found = {name: value.tolist() for name, value in result.multipliers.items()}
    assert found["eq"] + found["ineq"] + found["for_all"] == pytest.approx([-1.5, 0.4, 3.5])
    assert found["lower"] == pytest.approx([0, 0, 5, 0, 0])
    assert found["upper"] == pytest.approx([0, 0, 0, 0.6, 0])


def test_many_bounded_variables_use_limited_memory():
    target = torch.linspace(-2, 2, 20_000, dtype=torch.float64)
    result = mmx.minimax(
        lambda x, y: (x - target - y).square().mean(1),
        0 * target,
        mmx.Finite([-1, 1]),
        bounds=(-1, 1),
    )
    assert result.success
    assert result.value == pytest.approx(float((target.clamp(-1, 1) - target).square().mean()) + 1)
