"""The parts of one iteration, against hand calculation and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchmmx as mmx
from tests.solver.cases import events, monomial, smooth, vector
from torchmmx._solver.problem.point import Point
from torchmmx._solver.step.barrier import Barrier
from torchmmx._solver.step.curvature import DenseCurvature, damped, identity
from torchmmx._solver.step.newton import NewtonSystem
from torchmmx._solver.step.weights import WeightProblem


def direction_at(x, jacobian, levels, sizes, lower, duals, hessian, mu):
    point = Point(x, (), x[:0], x[:0], sizes, levels, x[:0], 0.0, 0.0, jacobian)
    barrier = Barrier(lower, torch.full_like(x, torch.inf))
    slack, duals = barrier.slack(x), torch.stack([duals, 0 * duals])
    solve = DenseCurvature(hessian).factor((duals / slack).sum(0))
    first = torch.eye(len(levels), dtype=x.dtype)[0]
    return NewtonSystem(point, barrier, slack, duals, solve).direction(mu, weights=first)


def test_one_newton_step_by_hand():
    """At x = (1, 2), z = (1, 2), with ∇f = (3, 1), g = x1 + x2 - 2, H = I and μ = 1.

    M = H + X⁻¹Z = 2I and ∇f - μX⁻¹e = (2, 1/2), so Δx = -((2, 1/2) - λ(1, 1))/2. The row
    Δx1 + Δx2 = -g = -1 gives λ = 1/4 and Δx = (-7/8, -1/8). Then Δz = (μ - zΔx)/x - z.
    """
    jacobian = torch.stack([vector(3, 1), vector(1, 1)])
    x, hessian = vector(1, 2), vector(1, 1).diag()
    found = direction_at(x, jacobian, vector(0, 1), (1, 1, 0), 0 * x, vector(1, 2), hessian, 1.0)
    assert found.x.tolist() == pytest.approx([-7 / 8, -1 / 8])
    assert found.weights.tolist() == pytest.approx([1, -1 / 4])
    assert found.duals[0].tolist() == pytest.approx([7 / 8, -11 / 8])


def test_the_weights_of_two_maximisers_by_hand():
    """max(d, -d - 1/2) + d²/2 is least at the kink d = -1/4, where β1 - β2 = 1/4."""
    x, jacobian = vector(0), vector(1, -1)[:, None]
    free = vector(-torch.inf)
    found = direction_at(x, jacobian, vector(0, -0.5), (2, 0, 0), free, x, vector(1).diag(), 0.1)
    assert found.x.tolist() == pytest.approx([-1 / 4])
    assert found.weights.tolist() == pytest.approx([5 / 8, 3 / 8])


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_weight_problem_agrees_with_its_primal_form_on_slsqp(seed, as_on_a_gpu, monkeypatch):
    def on_device(self, matrix, start, right, free):
        return self._pivot(matrix, start, right, free, len(free))

    if as_on_a_gpu:
        monkeypatch.setattr(WeightProblem, "_pivot_on_host", on_device)
    rng = np.random.default_rng(seed)
    rows, levels = rng.normal(size=(14, 4)), -rng.random(14)
    rows[1], levels[9] = (
        rows[0],
        0.01,
    )  # a repeated row; row 9 is an equality, the rest inequalities
    gram, start = torch.as_tensor(rows @ rows.T), torch.eye(14, dtype=torch.float64)[0]
    change, _ = WeightProblem(gram, 9, 1).solve(start, torch.as_tensor(levels) - gram @ start)
    limits = [
        {"type": "ineq", "fun": lambda v: v[4] - levels[:9] - rows[:9] @ v[:4]},
        {"type": "eq", "fun": lambda v: levels[9] + rows[9] @ v[:4]},
        {"type": "ineq", "fun": lambda v: -levels[10:] - rows[10:] @ v[:4]},
    ]
    primal = minimize(
        lambda v: v[4] + v[:4] @ v[:4] / 2, np.zeros(5), constraints=limits, tol=1e-13
    )
    assert -(start + change).numpy() @ rows == pytest.approx(primal.x[:4], abs=1e-5)


def test_powell_damping_keeps_a_fifth_of_the_expected_curvature():
    step, expected = vector(1, 0), vector(2, 0)
    assert damped(step, vector(1, 1), expected).tolist() == [1, 1]
    assert damped(step, vector(-2, 1), expected).tolist() == pytest.approx([0.4, 0.4])


def test_limited_memory_is_the_bfgs_recursion_and_woodbury_inverts_it():
    generator = torch.Generator().manual_seed(0)
    steps = torch.randn(4, 6, dtype=torch.float64, generator=generator)
    truth, curvature = torch.linspace(1, 3, 6, dtype=torch.float64), identity(steps[0], dense=False)
    for step in steps:
        curvature = curvature.updated(step, truth * step)
    matrix = curvature.size * torch.eye(6, dtype=torch.float64)
    for s, y in zip(steps, truth * steps, strict=True):
        matrix = matrix + y.outer(y) / (s @ y) - (matrix @ s).outer(matrix @ s) / (s @ matrix @ s)
    assert torch.allclose(curvature.times(truth), matrix @ truth)
    assert torch.allclose(curvature.factor(truth)(steps), steps @ (matrix + truth.diag()).inverse())


def test_the_watchdog_finishes_hock_schittkowski_7():
    result = mmx.minimax(
        **smooth(lambda x: torch.log(1 + x[0] ** 2) - x[1], 2, 2),
        eq=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
    )
    assert "w" in events(result)
    assert result.value == pytest.approx(-(3**0.5), abs=1e-8)


def test_a_correction_overcomes_the_maratos_effect():
    problem = smooth(lambda x: 100 * (x @ x - 1) - x[0], 0.08, 0.06, eq=lambda x: x @ x - 1)
    result = mmx.minimax(**problem)
    assert "s" in events(result)
    assert result.x.tolist() == pytest.approx([1, 0], abs=1e-5)


def test_several_maximisers_get_the_weights_of_chebyshev_quadrature():
    result = mmx.minimax(**monomial(4))
    order = result.maximizers[:, 0].argsort()
    extrema = [-1, -(0.5**0.5), 0, 0.5**0.5, 1]
    assert result.maximizers[order, 0].tolist() == pytest.approx(extrema, abs=1e-4)
    assert result.weights[order].tolist() == pytest.approx(
        [1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8], abs=1e-4
    )
    assert result.history[-1].maximizers >= 5


def test_no_inference_tensor_reaches_the_user():
    seen = []

    def f(x, y):
        seen.extend([x, y])
        return (x - y).square().sum(1)

    x0 = torch.full((2,), 3.0, dtype=torch.float64)
    Y = mmx.Box([-1, -1], [1, 1])
    result = mmx.minimax(f, x0, Y, ineq=lambda x: 0.5 - x[:1], bounds=(-5, 5))
    seen += [field for field in vars(result).values() if isinstance(field, torch.Tensor)]
    assert result.success
    assert not any(tensor.is_inference() for tensor in seen)
