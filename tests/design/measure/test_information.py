"""Information matrices against closed forms."""

import dataclasses
import math

import pytest
import torch
from torch.testing import assert_close

from tests.design.models import decay_experiment, decay_rows, gram, regression, tank, vector
from torchmmx import design
from torchmmx.design._measure.criteria import Criterion

THETA = vector(3, 0.5)


def matrix(experiment, theta=THETA, **options):
    given = design.Design(experiment.samples)
    return design.information(experiment, given, theta, **options)


def close(actual, expected):
    assert_close(actual, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("engine", ["adjoint", "collocation"])
def test_a_batch_with_an_initial_state_that_depends_on_theta(engine):
    thetas, times = torch.stack([THETA, 2 * THETA]), [0, 1, 1, 4]
    rows = torch.stack([decay_rows(times, *theta) for theta in thetas])
    close(matrix(decay_experiment(times), thetas, engine=engine), rows.mT @ rows)


def test_no_pulse_is_stepped_over():
    starts, times = vector(12, 36, 60), vector(20, 36.05, 72)
    pulses = design.Piecewise.fixed([0, 1, 0, 1, 0, 1, 0], [12, 12.1, 36, 36.1, 60, 60.1])
    experiment = design.Experiment(
        tank, {"y": 0}, controls={"u": pulses}, samples=times, horizon=72
    )

    def readings(theta):
        since = [(times[:, None] - edge).clamp_min(0) for edge in (starts + 0.1, starts)]
        after, before = (torch.exp(-theta[1] * time) for time in since)
        return theta[0] / theta[1] * (after - before).sum(1)

    close(matrix(experiment, vector(1, 0.1)), gram(readings, vector(1, 0.1)))


def test_a_linear_control():
    times = vector(0.5, 1, 3)
    ramp = design.Piecewise.fixed([0, 2, 0], [1], linear=True)
    experiment = design.Experiment(tank, {"y": 0}, controls={"u": ramp}, samples=times, horizon=3)

    def readings(theta):
        def response(time):  # to a ramp of slope 1
            return theta[0] * (time / theta[1] + torch.expm1(-theta[1] * time) / theta[1] ** 2)

        return 2 * response(times) - 3 * response((times - 1).clamp_min(0))

    close(matrix(experiment), gram(readings, THETA))


def test_information_never_falls_when_a_sample_is_added():
    two = matrix(decay_experiment([10.00001, 20.00001], 21), vector(3, 0.1))
    three = matrix(decay_experiment([1e-5, 10.00001, 20.00001], 21), vector(3, 0.1))
    extra = decay_rows([1e-5], 3, 0.1)
    assert_close(three - two, extra.T @ extra, rtol=0, atol=1e-5)
    assert three.logdet() > two.logdet()


def test_the_matrices_of_two_experiments_add():
    pair = [decay_experiment([0.5 * step for step in range(count)]) for count in (4, 7)]
    together = design.information(pair, [design.Design(e.samples) for e in pair], THETA)
    close(together, matrix(pair[0]) + matrix(pair[1]))


def test_noise_as_deviation_or_as_variance():
    plain = matrix(decay_experiment([0, 2]))
    close(matrix(decay_experiment([0, 2], noise_std=0.2)), plain / 0.04)
    close(matrix(decay_experiment([0, 2], noise_variance=0.04)), plain / 0.04)


@pytest.mark.parametrize(
    "noise, covariance",
    [
        ({"noise_variance": [[0.04, 0.01], [0.01, 0.04]]}, [[0.04, 0.01], [0.01, 0.04]]),
        ({"noise_variance": [0.04, 0.09]}, [[0.04, 0], [0, 0.09]]),
        ({"noise_std": [0.2, 0.3]}, [[0.04, 0], [0, 0.09]]),
    ],
)
def test_two_responses_with_their_own_or_correlated_noise(noise, covariance):
    def observe(y, theta):
        return torch.cat([y, theta[..., 1:] * y**2], dim=-1)

    def readings(theta):
        return observe(theta[:1] * torch.exp(-2 * theta[1]), theta)

    jacobian = torch.autograd.functional.jacobian(readings, THETA)
    expected = jacobian.T @ torch.tensor(covariance, dtype=torch.float64).inverse() @ jacobian
    close(matrix(decay_experiment([2], observe=observe, **noise)), expected)


def test_proportional_noise():
    times = vector(0, 1, 4)
    rows = decay_rows(times, 3, 0.5) / (0.05 * 3 * torch.exp(-0.5 * times) + 0.01)[:, None]
    close(matrix(decay_experiment(times, noise_std=lambda y: 0.05 * y + 0.01)), rows.T @ rows)


def test_a_zero_parameter_works_unscaled_and_relative_scaling_explains_itself():
    experiment = decay_experiment([0, 1, 4], observe=lambda y, theta: y[..., 0] + theta[..., 1])
    theta, rows = vector(3, 0, 0.5), decay_rows([0, 1, 4], 3, 0.5)
    rows = torch.stack([rows[:, 0], torch.ones(3), rows[:, 1]], dim=1)
    close(matrix(experiment, theta), rows.T @ rows)
    with pytest.raises(ValueError, match=r"theta\[1\] can be zero.*relative=False"):
        matrix(experiment, theta, relative=True)
    with pytest.raises(ValueError, match="c can be zero"):
        design.optimize(experiment, theta, relative=True, parameters=["a", "c", "k"])


def test_priors():
    experiment, singular = decay_experiment([1]), torch.ones(2, 2)
    close(matrix(experiment, prior=[[1, 1], [1, 1]]), matrix(experiment) + singular)
    for prior, cause in [
        ([[1, 2], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        (torch.eye(3), "3 by 3, but theta has 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            matrix(experiment, prior=prior)


def test_static_weights_and_runs():
    given = design.StaticDesign({"x": [-1, 0.5]}, [0.25, 0.75])
    expected = torch.tensor([[1, 0.125], [0.125, 0.4375]], dtype=torch.float64)
    close(design.information(regression(2), given, [1, 1]), expected)
    close(design.information(regression(2, runs=8), given, [1, 1]), 8 * expected)


def test_a_float32_module_is_left_as_it_was():
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1, bias=False)
            torch.nn.init.ones_(self.layer.weight)

        def forward(self, t, y, u, theta):
            return -theta[..., 1:] * self.layer(y)

    plain, model = decay_experiment([1, 2]), Scaled()
    close(matrix(dataclasses.replace(plain, model=model), THETA.float()), matrix(plain))
    assert model.layer.weight.dtype == torch.float32 and model.layer.weight.requires_grad


@pytest.mark.parametrize("subset", [(0, 1, 2, 3), (3, 1)])
def test_criteria_against_dense_algebra(subset):
    rows = torch.randn(5, 9, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    covariance = (rows.mT @ rows).inverse()[:, subset][:, :, subset]
    expected = {
        "D": -covariance.logdet(),
        "A": -covariance.diagonal(dim1=1, dim2=2).sum(1).log(),
        "E": -torch.linalg.eigvalsh(covariance)[:, -1].log(),
    }
    for name, score in expected.items():
        close(Criterion(name, subset, False).score(rows), score)


def test_units_of_parameters_only_shift_the_score():
    rows = torch.randn(1, 6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    score = Criterion("D", (0, 1, 2), False).score
    close(score(rows * vector(1e-30, 1, 1e40)), score(rows) + 2 * math.log(1e10))


def test_a_nearly_singular_matrix_is_a_bad_value_with_a_gradient_that_leads_out():
    gaps = vector(1e-9, 0, math.nan).requires_grad_()
    rows = torch.ones(3, 2, 2, dtype=torch.float64) + gaps[:, None, None] * vector(0, 1).diag()
    scores = Criterion("D", (0, 1), False).score(rows)
    scores[:2].sum().backward()
    assert scores[0].item() == pytest.approx(2 * math.log(1e-9), abs=1e-4)
    assert gaps.grad[0].item() == pytest.approx(2e9, rel=1e-4)
    assert -100 < scores[1] < scores[0] and gaps.grad[1].isfinite()
    assert scores[2].isnan()


@pytest.mark.parametrize("seed", range(5))
def test_rounding_is_efficient(seed):
    """Pukelsheim and Rieder's condition: no run would be more lacking at another point."""
    weights = torch.rand(5, generator=torch.Generator().manual_seed(seed)).double() ** 3
    weights /= weights.sum()
    for runs in (5, 6, 17, 1000):
        counts = design.StaticDesign({}, weights).counts(runs)
        assert counts.sum() == runs and counts.min() >= 1
        assert ((counts - 1) / weights).max() <= (counts / weights).min() + 1e-9
