"""Ill-conditioned and kinked problems, against linear programs and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchmmx as mmx
from experiments import conditioning
from tests.device_check import strict_device
from tests.solver.cases import UNIT, events, smooth, vector
from torchmmx._inner import RowWise

T = np.linspace(0, 1, 120)
DATA = np.cos(5 * T) + np.sqrt(T + 0.02)


def monomial_fit(degree, dtype=torch.float64):
    a = np.vander(T, degree + 1, increasing=True)
    a, b = (torch.tensor(np.r_[v, -v], dtype=dtype) for v in (a, DATA))
    return {"f": lambda x, i: a[i] @ x - b[i], "x0": 0 * a[0], "y": mmx.Finite(len(b))}


def least_error(a, bounds=(None, None)):
    rows = np.c_[np.r_[a, -a], -np.ones(2 * len(a))]
    limits = [bounds] * a.shape[1] + [(None, None)]
    return linprog(np.eye(len(rows.T))[-1], rows, np.r_[DATA, -DATA], bounds=limits).fun


@pytest.mark.parametrize(
    ("degree", "dtype", "accuracy"), [(13, torch.float64, 1e-4), (6, torch.float32, 1e-2)]
)
def test_a_fit_in_monomials_is_as_good_as_one_in_chebyshev_polynomials(degree, dtype, accuracy):
    result = mmx.minimax(**monomial_fit(degree, dtype))
    best = least_error(np.polynomial.chebyshev.chebvander(2 * T - 1, degree))
    assert result.success and result.iterations < 60
    assert result.value == pytest.approx(best, rel=accuracy)


def test_monomials_on_an_interval():
    def f(x, y):
        return y[:, 1] * (y[:, 0] ** 10 - y[:, :1] ** torch.arange(10) @ x)

    signed = mmx.Product(UNIT, mmx.Finite([-1, 1]))
    result = mmx.minimax(f, torch.zeros(10, dtype=torch.float64), signed)
    assert result.success
    assert result.value == pytest.approx(2.0**-19, rel=1e-3)


def test_bounds_hold_in_whitened_coordinates():
    problem = monomial_fit(11)

    def f(x, i):
        assert x.abs().max() <= 3000
        return problem["f"](x, i)

    result = mmx.minimax(**problem | {"f": f}, bounds=(-3000, 3000))
    best = least_error(np.vander(T, 12, increasing=True), (-3000, 3000))
    assert result.success and "c" in events(result)
    assert result.value == pytest.approx(best, rel=1e-3)  # SciPy's own x is 4e-3 above its value
    held = (result.multipliers["lower"] + result.multipliers["upper"]) > 1e-10
    assert held.any() and (result.x[held].abs() > 2990).all()


@pytest.mark.parametrize(("of_x", "of_f"), [(1, 1), (1e6, 1e-6), (1e-6, 1e6)])
def test_a_flat_valley_is_followed_to_its_end(of_x, of_f):
    def objective(x):
        u, v = x / of_x
        return of_f * (1 + (u + v - 1) ** 2 + (1e-9 * (u - v) - 1) ** 2)

    result = mmx.minimax(**smooth(objective, 0, 0))
    assert result.success
    assert result.value / of_f == pytest.approx(1, abs=1e-6)


def test_a_valley_too_flat_for_one_change_of_coordinates():
    problem, excess, _ = conditioning.draw(conditioning.eigenvalue, 1000, largest=20)
    result = mmx.minimax(**problem)
    assert result.success and excess(result.x) < 1


@pytest.mark.parametrize("seed", [3009, 5001])
def test_differences_across_kinks_do_not_hide_a_valley_in_float32(seed):
    problem, excess, _ = conditioning.draw(conditioning.l1_fits, seed)
    result = mmx.minimax(**problem)
    assert result.success and excess(result.x) < 1


def test_a_steep_start_does_not_set_the_tolerance_of_a_small_f():
    result = mmx.minimax(**smooth(lambda x: 1e-12 * torch.exp(x @ x), 4, 3))
    assert result.success
    assert result.value / 1e-12 == pytest.approx(1, abs=1e-6)


def test_variables_that_only_act_together_stay_put():
    result = mmx.minimax(**smooth(lambda x: 1 + (x.sum() - 3) ** 4, 0, 0, 0))
    assert result.success and result.x.abs().max() < 2


def test_a_whitened_run_resumes_bit_for_bit(tmp_path):
    problem, path = monomial_fit(11), tmp_path / "run.pt"
    unbroken = mmx.minimax(**problem)
    change = next(record.iteration for record in unbroken.history if "c" in record.event)
    for limit in (change - 1, change):
        mmx.minimax(**problem, checkpoint=path, max_iter=limit)
    resumed = mmx.minimax(**problem, checkpoint=path)
    assert torch.equal(resumed.x, unbroken.x)
    assert [replace(r, seconds=0) for r in resumed.history] == [
        replace(r, seconds=0) for r in unbroken.history
    ]


TARGET = vector(3, -0.4, 0.2, -2)
KINKED = {
    "an L1 term": (
        4.1,
        smooth(lambda x: (x - TARGET).square().sum() / 2 + x.abs().sum(), 1, 1, 1, 1),
    ),
    "a norm": (1, smooth(lambda x: 1 + 3 * (x - TARGET).norm() + (x - TARGET)[0], 0, 0, 0, 0)),
    "an L1 ball": (
        5.2,
        smooth(
            lambda x: (x - TARGET).square().sum() + 0.5,
            0,
            0.1,
            0,
            0,
            ineq=lambda x: x.abs().sum() - 2,
        ),
    ),
    "bounds and an equality": (
        3.6,
        smooth(
            lambda x: (x - TARGET).abs() @ vector(1, 2, 1, 1) + 0.4,
            *(0, 0, 0, 0),
            bounds=(-1, 1),
            eq=lambda x: x.sum(),
        ),
    ),
    "a largest eigenvalue": (
        1,
        smooth(
            lambda x: torch.linalg.eigvalsh(
                torch.stack([1 + x[0], x[1], x[1], 1 - x[0]]).view(2, 2)
            )[-1],
            *(0.7, -2),
        ),
    ),
}


@pytest.mark.parametrize("name", KINKED)
def test_an_optimum_at_a_kink_is_a_success(name):
    value, problem = KINKED[name]
    result = mmx.minimax(**problem)
    assert result.success, result.message
    assert result.value == pytest.approx(value, abs=1e-5)


def test_whitening_and_the_kink_test_stay_on_the_device():
    fit, kinked = monomial_fit(11), KINKED["an L1 ball"][1]
    with strict_device():
        assert "c" in events(mmx.minimax(**fit, bounds=(-3000, 3000), max_iter=12))
        assert "k" in events(mmx.minimax(**kinked, max_iter=31))


def test_a_noisy_f_that_is_stuck_on_a_slope_is_no_success():
    class Cliff(RowWise):
        """Falls towards x = 1, where it jumps up."""

        noise, negligible = 1e-8, 1e-4

        def __call__(self, x, y):
            return y[:, 0] - x[:, 0] + 5 * (x[:, 0] > 1) + (x[:, 1] - 2 * x[:, 0]).abs()

    result = mmx.minimax(Cliff(), vector(0, 0.3), UNIT)
    assert result.status == "stalled"


def test_restoration_does_not_crawl_in_variables_with_small_slopes():
    def eq(x):
        return [1e4 * x[0].sin() + x[1] - 3e4, 1e4 * x[0].cos() - x[2] + 3e4]

    problem = smooth(lambda x: x[1] + x[2], 0, 0, 0, eq=eq, bounds=([-1, 0, 0], [1, None, None]))
    result = mmx.minimax(**problem, max_iter=100)
    assert result.success
    assert result.value == pytest.approx(6e4 + 1e4 * (math.cos(1) - math.sin(1)))


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_run_that_is_cut_short_keeps_its_progress_along_a_curved_constraint(kind):
    slopes = torch.arange(1.0, 9, dtype=torch.float64)
    problem = smooth(lambda x: slopes @ x, 1, *[0] * 7, **{kind: lambda x: x.pow(4).sum() - 1})
    result = mmx.minimax(**problem, max_iter=6)
    assert result.history[-1].violation > 1e-4
    assert (result.status, result.violation < 1e-8) == ("iteration_limit", True)
    assert result.value < 0.9 * -float(slopes.norm(4 / 3))


@pytest.mark.parametrize(
    ("n", "offset", "dtype", "hessian", "within_reach"),
    [
        (300, 3e5, torch.float64, "auto", True),
        (1200, 3e5, torch.float64, "auto", False),
        (1200, 3e5, torch.float64, "lbfgs", True),
        (1200, 1e3, torch.float32, "auto", True),
    ],
)
def test_one_steep_direction_does_not_excuse_the_others(n, offset, dtype, hessian, within_reach):
    """Ridge regression on features that are far from centred: a condition number of up to 1e17."""
    generator = torch.Generator().manual_seed(0)
    features = (torch.randn(20, n, generator=generator, dtype=dtype) / n**0.5 + offset).double()
    targets, decay = torch.randn(20, generator=generator, dtype=torch.float64), 1e-2
    left, values, _ = torch.linalg.svd(features, full_matrices=False)
    least = float(((targets @ left).square() * decay / (values.square() + decay)).sum())

    def f(x, y):
        errors = features.to(dtype) @ x["w"] - targets.to(dtype)
        return (errors.square().sum() + decay * x["w"].square().sum()).expand(len(y))

    x0 = {"w": torch.randn(n, generator=generator, dtype=dtype) / n**0.5}
    result = mmx.minimax(
        f, x0, mmx.Finite(1), hessian=hessian, max_iter=None if within_reach else 30
    )
    right = result.value == pytest.approx(least, abs=1e-5 if dtype == torch.float64 else 2e-3)
    assert result.success == right
    assert right or not within_reach


@pytest.mark.parametrize(("degree", "dtype"), [(40, torch.float64), (14, torch.float32)])
def test_a_fit_beyond_its_dtype_is_no_success_and_says_why(degree, dtype):
    result = mmx.minimax(**monomial_fit(degree, dtype))
    assert result.status == "stalled" and "too ill conditioned for float" in result.message


def test_a_redundant_variable_is_not_taken_for_a_loss_of_precision():
    problem = monomial_fit(11)
    twice = {"f": lambda x, i: problem["f"](x[1:] + x[0], i), "x0": torch.zeros(13).double()}
    result = mmx.minimax(**problem | twice)
    best = least_error(np.polynomial.chebyshev.chebvander(2 * T - 1, 11))
    assert result.success and result.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("error", [1e-4, 0])
def test_a_small_squared_error_is_not_taken_for_zero_in_float32(error):
    """The residuals alternate in sign, so the best line leaves `error` at every point."""
    t = torch.linspace(-1, 1, 7)
    data = 0.3 + 0.7 * t + error * (-1) ** torch.arange(7)
    result = mmx.minimax(
        lambda x, i: (x[0] + x[1] * t - data)[i] ** 2, torch.zeros(2), mmx.Finite(7)
    )
    assert result.success and result.value**0.5 == pytest.approx(error, abs=1e-5)


def test_the_rounding_of_large_coefficients_is_not_taken_for_a_lost_gradient():
    result = mmx.minimax(**monomial_fit(8, torch.float32))
    assert "disagrees" not in result.message
