"""Static designs against the equivalence theorem."""

import math

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.design.models import regression, vector
from torchmmx import design
from torchmmx.design._run.equivalence import _best_mixture


def plan(points, weights):
    return {"points": {"x": points}, "weights": weights}


def test_the_best_mixture_is_the_optimal_strategy_of_a_matrix_game():
    # The last setting and the last tangent are dominated. The rest is a game with the value 5/3.
    table = torch.stack([vector(3, 1, 1e9), vector(1, 2, 5), vector(1, 1, 1)])
    mixture, (weights,) = _best_mixture([table], vector(0, 0, 0))
    assert mixture.tolist() == approx([1 / 3, 2 / 3, 0])
    assert weights.tolist() == approx([1 / 3, 2 / 3, 0])


def test_the_best_mixture_and_the_best_designs_leave_no_duality_gap():
    generator = torch.Generator().manual_seed(0)
    for settings, tangents in ((1, 1), (40, 7), (5, 30)):
        *tables, priors = torch.rand(3, settings, tangents, generator=generator).double()
        mixture, designs = _best_mixture(tables, priors[0])
        upper = priors[0] @ mixture + sum((table @ mixture).max() for table in tables)
        lower = (priors[0] + sum(map(torch.matmul, designs, tables))).min()
        assert upper.item() == approx(lower.item())


@pytest.mark.parametrize("entry", [0, math.inf, math.nan])
def test_a_program_without_an_optimum_gives_no_mixture(entry):
    assert _best_mixture([vector(entry, 1)[None]], vector(0, 0)) is None


@pytest.mark.parametrize(
    ("options", "points", "weights"),
    [
        ({}, [-1, 0, 1], [1 / 3] * 3),
        ({"criterion": "A"}, [-1, 0, 1], [0.25, 0.5, 0.25]),
        ({"criterion": "E"}, [-1, 0, 1], [0.2, 0.6, 0.2]),
        ({"subset": [2]}, [-1, 0, 1], [0.25, 0.5, 0.25]),
        ({"subset": [1]}, [-1, 1], [0.5, 0.5]),  # M is singular
    ],
)
def test_known_designs_of_a_parabola_are_optimal_and_others_are_not(options, points, weights):
    best = design.evaluate(regression(3), plan(points, weights), [1, 1, 1], **options)
    assert best.efficiency_bound == approx(1, abs=1e-3)
    poor = design.evaluate(regression(3), plan([-1, 0.4, 0.9], [0.3, 0.3, 0.4]), [1] * 3, **options)
    degree = len(options.get("subset", range(3)))
    efficiency = {
        "D": math.exp((poor.value - best.value) / degree),
        "A": best.value / poor.value,
        "E": poor.value / best.value,
    }[options.get("criterion", "D")]
    assert 0.1 < poor.efficiency_bound <= efficiency < 0.9


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_targets_also_where_the_matrix_is_singular(criterion):
    line = {"criterion": criterion, "target": lambda theta: theta[..., 0] + 2 * theta[..., 1]}
    best, even = (plan([-1, 1], [share, 1 - share]) for share in (0.25, 0.5))
    assert design.evaluate(regression(2), best, [1, 1], **line).efficiency_bound > 0.999
    assert 0.5 < design.evaluate(regression(2), even, [1, 1], **line).efficiency_bound <= 4 / 5
    # A prediction inside the range is best made there, which only one generalised inverse shows.
    at_half = line | {"target": lambda b: b[..., 0] + b[..., 1] / 2 + b[..., 2] / 4}
    result = design.evaluate(regression(3), plan([0.5], [1]), [1, 1, 1], **at_half)
    assert result.efficiency_bound > 0.99


def test_a_repeated_least_eigenvalue_needs_a_mixture_of_tangents():
    result = design.evaluate(regression(2), plan([-1, 1], [0.5, 0.5]), [1, 1], criterion="E")
    assert result.efficiency_bound == approx(1, abs=1e-3)


def test_the_bound_of_a_line_is_that_of_kiefer_and_wolfowitz():
    # At ±1/2 the variance of a prediction is 1 + 4x², which is 5 at the ends.
    result = design.evaluate(regression(2), plan([-0.5, 0.5], [0.5, 0.5]), [1, 1])
    assert result.efficiency_bound == approx(2 / 5, abs=1e-3)
    assert "at least 40% as efficient" in result.summary() and "most at x = " in result.summary()


def test_experiments_and_a_prior_count_together():
    ends, prior = plan([-1, 1], [0.5, 0.5]), torch.diag(torch.tensor([50.0, 0, 0]))
    both = [regression(2, runs=4), regression(1, runs=2)]
    assert design.evaluate(both, [ends, plan([0], [1])], [1] * 3).efficiency_bound > 0.999
    assert design.evaluate(regression(2), ends, [1] * 3, prior=prior).efficiency_bound > 0.999


def test_the_missing_fourth_point_is_added(tmp_path):
    experiment = design.StaticExperiment(
        lambda x, theta: theta[..., 0] + theta[..., 1] * torch.log(x[..., 0] + theta[..., 2]),
        {"x": design.Free(0, 150)},
        points=4,
    )
    arguments = experiment, mmx.Box([2, 2, 1], [2, 2, 15]), "D", True
    result = design.optimize(*arguments, checkpoint=tmp_path / "run.pt")
    assert len(result.design.weights) == 4 and result.value >= 0.91287  # ICAOD's example design
    assert result.efficiency_bound > 0.999
    again = design.optimize(*arguments, checkpoint=tmp_path / "run.pt")
    assert again.design.weights.equal(result.design.weights)
