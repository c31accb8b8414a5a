"""Published and closed-form optimal designs, all on default settings."""

import dataclasses
import math

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from torchmmx import design
from torchmmx.problems import box_lucas, michaelis_menten, reactor

from .models import decay, decay_experiment, decay_rows, regression, vector


def solved(*arguments, **options):
    result = design.optimize(*arguments, **options)
    assert result.success, result.message
    return result


def box_lucas_with(**changes):
    problem = box_lucas.problem()
    return problem | {"experiment": dataclasses.replace(problem["experiment"], **changes)}


@pytest.mark.parametrize("engine", ["adjoint", "collocation"])
def test_box_lucas(engine):
    result = solved(**box_lucas.problem(), engine=engine)
    assert result.design.sample_times.tolist() == approx([1.229471, 6.857689], abs=3e-5)
    assert result.value == approx(-0.420415, abs=1e-6)
    assert result.engine == engine


def test_replicates_are_shown_as_such():
    result = solved(**box_lucas_with(samples=design.Samples(6)), engine="collocation")
    times, counts = result.design.sample_times.unique(return_counts=True)
    assert times.tolist() == approx([1.229471, 6.857689], abs=1e-4)
    assert counts.tolist() == [3, 3]
    assert result.value == approx(-0.420415 + 2 * math.log(3), abs=1e-6)
    assert result.summary().count("(3 replicates)") == 2


def test_a_least_gap_is_honoured():
    samples = design.Samples(6, gap=(0.5, None))
    times = solved(**box_lucas_with(samples=samples), engine="collocation").design.sample_times
    assert times.diff().min() >= 0.5 - 1e-12
    assert times.diff()[[0, 1, 3, 4]].tolist() == approx([0.5] * 4)


def test_a_free_horizon_stretches_to_hold_the_late_sample():
    result = solved(**box_lucas_with(horizon=design.Free(2, 5)), engine="collocation")
    assert result.design.horizon == result.design.sample_times[1] == 5


def test_experiments_designed_together_complement_each_other():
    problem = box_lucas_with(samples=design.Samples(1))
    early = dataclasses.replace(problem["experiment"], samples=[1.229471])
    result = solved(
        **problem | {"experiment": [problem["experiment"], early]}, engine="collocation"
    )
    assert result.design[0].sample_times.item() == approx(6.857689, abs=1e-4)
    assert result.value == approx(-0.420415, abs=1e-6)


def test_michaelis_menten_on_a_narrow_range():
    result = solved(**michaelis_menten.problem() | {"theta": mmx.Box([1, 100], [1, 500])})
    assert result.design.points["x"].tolist() == approx([177.825976, 2000], abs=1e-3)
    assert result.design.weights.tolist() == approx([0.5, 0.5], abs=1e-6)
    assert result.value == approx(0.881574, abs=1e-6)
    assert sorted(result.maximizers[:, 1].tolist()) == approx([100, 500])


def test_michaelis_menten_on_a_wide_range():
    result = solved(**michaelis_menten.problem())
    assert result.design.points["x"].tolist() == approx([109.4, 635.0, 2000], abs=0.15)
    assert result.design.weights.tolist() == approx([0.2351, 0.3211, 0.4438], abs=1e-4)
    assert result.value == approx(0.79247, abs=1e-5)
    assert sorted(result.maximizers[:, 1].tolist()) == approx([100, 381, 2000], abs=1)


@pytest.mark.parametrize(
    "charge, first, exact", [(1, 350, 11.882191), (1.5, 400, 14.608679), (5, 494, 19.260285)]
)
def test_reactor_values(charge, first, exact):
    problem = reactor.problem()
    given = design.Design(
        problem["experiment"].samples, {"CA": charge}, {"T": {"levels": [first] + [300] * 7}}
    )
    matrix = design.information(problem["experiment"], given, problem["theta"], relative=True)
    assert matrix.logdet() / math.log(10) == approx(exact, abs=1e-6)


def test_reactor_optimum_does_not_depend_on_the_unit_of_energy():
    problem, joules = reactor.problem(), vector(1, 1, 1000, 1000)
    result = solved(**problem, engine="collocation")
    levels = result.design.controls["T"]["levels"].tolist()
    assert result.value / math.log(10) == approx(19.4314, abs=1e-4)
    assert levels == approx([300, 490.4, 300, 300, 302.3, 304.4, 302.6, 300], abs=0.2)

    def in_joules(t, y, u, theta):
        return reactor.reactor(t, y, u, theta / joules)

    experiment = dataclasses.replace(problem["experiment"], model=in_joules)
    start = {"initial": {"CA": 4}, "sample_times": experiment.samples}
    start["controls"] = {"T": {"levels": [310, 450] + [310] * 6}}
    theta = problem["theta"] * joules
    other = solved(experiment, theta, engine="collocation", start=start, starts=1)
    assert other.design.controls["T"]["levels"].tolist() == approx(levels, abs=0.2)
    units = 2 * (problem["theta"] * joules).log().sum().item()
    assert other.value + units == approx(result.value, abs=1e-5)


def test_compartment_model():
    """Atkinson, Chaloner, Herzberg and Juritz (1993): θ3 (exp(-θ1 t) - exp(-θ2 t))."""

    def model(t, y, u, theta):
        return -theta[..., :2] * y

    experiment = design.Experiment(
        model,
        {"slow": 1, "fast": 1},
        samples=design.Samples(3),
        horizon=48,
        observe=lambda y, theta: theta[..., 2] * (y[..., 0] - y[..., 1]),
    )
    times = solved(experiment, [0.05884, 4.298, 21.8], engine="collocation").design.sample_times
    assert times.tolist() == approx([0.2288, 1.3886, 18.417], rel=2e-4)


def test_decay_far_faster_than_the_horizon():
    result = solved(decay_experiment(design.Samples(2), 1000), [3, 2], engine="collocation")
    assert result.design.sample_times.tolist() == approx([0, 0.5], abs=1e-4)


@pytest.mark.parametrize("standardized", [False, True])
def test_max_min_decay(standardized):
    """One sample of exp(-kt) for k in [1, 5]: the information is (t exp(-kt))²."""
    experiment = design.Experiment(decay, {"y": 1}, samples=design.Samples(1), horizon=10)
    result = solved(experiment, mmx.Box([1], [5]), "D", standardized, "collocation")
    time = math.log(5) / 4 if standardized else 1 / 5
    value = (time * math.exp(1 - time)) ** 2 if standardized else 2 * math.log(time / math.e)
    assert result.design.sample_times.item() == approx(time, abs=1e-5)
    assert result.value == approx(value, abs=1e-6)


def test_a_prior_moves_the_sample_to_what_is_still_unknown():
    prior = torch.diag(vector(1e8, 0))
    result = solved(decay_experiment(design.Samples(1)), [3, 2], prior=prior, engine="collocation")
    rows = decay_rows([0.5], 3, 2)
    assert result.design.sample_times.item() == approx(0.5, abs=1e-4)
    assert result.value == approx((prior + rows.T @ rows).logdet().item(), abs=1e-6)


@pytest.mark.parametrize(
    "parameters, options, points, weights, value",
    [
        (3, {}, [-1, 0, 1], [1 / 3] * 3, math.log(4 / 27)),
        (3, {"criterion": "A"}, [-1, 0, 1], [0.25, 0.5, 0.25], 8),
        (3, {"criterion": "E"}, [-1, 0, 1], [0.2, 0.6, 0.2], 0.2),
        (2, {"criterion": "E"}, [-1, 1], [0.5, 0.5], 1),  # a double eigenvalue
        (3, {"subset": [2]}, [-1, 0, 1], [0.25, 0.5, 0.25], math.log(0.25)),
        (3, {"subset": [1]}, [-1, 1], [0.5, 0.5], 0),  # the others cannot be estimated
    ],
)
def test_polynomial_regression(parameters, options, points, weights, value):
    result = solved(regression(4), [1.0] * parameters, **options)
    assert result.design.points["x"].tolist() == approx(points, abs=1e-4)
    assert result.design.weights.tolist() == approx(weights, abs=1e-4)
    assert result.value == approx(value, abs=1e-6)


def test_emax():
    def emax(x, theta):
        return theta[..., 0] + theta[..., 1] * x[..., 0] / (theta[..., 2] + x[..., 0])

    experiment = design.StaticExperiment(emax, {"dose": design.Free(0, 150)}, points=5)
    doses = solved(experiment, [0, 0.467, 25]).design.points["dose"]
    assert doses.tolist() == approx([0, 150 * 25 / (150 + 2 * 25), 150], abs=1e-4)


def test_logistic_regression():
    experiment = design.StaticExperiment(
        lambda x, theta: torch.sigmoid(theta[..., 0] + theta[..., 1] * x[..., 0]),
        {"x": design.Free(-10, 10)},
        points=3,
        noise_variance=lambda chance: chance * (1 - chance),
    )
    points = solved(experiment, [0, 1]).design.points["x"]
    assert points.tolist() == approx([-1.5434, 1.5434], abs=1e-4)


def test_two_inputs_give_the_factorial_design():
    def bilinear(x, theta):
        a, b = x.unbind(-1)
        return (theta * torch.stack([torch.ones_like(a), a, b, a * b], dim=-1)).sum(-1)

    inputs = {"a": design.Free(-1, 1), "b": design.Free(-1, 1)}
    result = solved(design.StaticExperiment(bilinear, inputs, points=5, runs=12), [1.0] * 4)
    corners = torch.stack(list(result.design.points.values()), dim=1).tolist()
    assert corners == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    assert result.design.counts(12).tolist() == [3] * 4
    assert result.value == approx(4 * math.log(12))


def test_the_value_is_that_of_the_rounded_design():
    result = solved(regression(3, runs=7), [1, 1, 1])
    assert sorted(result.design.counts(7).tolist()) == [2, 2, 3]
    assert result.value == approx(math.log(4 * 2 * 2 * 3), abs=1e-6)
