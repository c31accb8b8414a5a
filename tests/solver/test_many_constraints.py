"""Sparse Jacobians, and the forms of the weight problem for many rows."""

import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression, nnls

import torchmmx as mmx
from tests.device_check import count_host_reads, strict_device
from torchmmx._solver.problem.constraints import Affine, Constraint
from torchmmx._solver.problem.layout import VariableLayout
from torchmmx._solver.problem.sparse import SparseRows
from torchmmx._solver.problem.variables import Variables
from torchmmx._solver.step.curvature import identity
from torchmmx._solver.step.gram import Bands, DenseGram, SparseGram, TallGram, gram_of
from torchmmx._solver.step.weights import WeightProblem


def normal(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).normal(size=shape))


def nearest(target, **given):
    def f(x, y):
        return (x - target).square().sum().expand(len(y))

    return {"f": f, "x0": torch.zeros_like(target), "y": mmx.Finite(1), "max_iter": 60, **given}


def counted(g, passes):
    """`g`, which notes each backward pass through it."""

    def wrapped(x):
        copy = x.clone()
        copy.register_hook(lambda _: passes.append(1))
        return g(copy)

    return wrapped


SHUFFLE = normal(200).argsort()
BAND = torch.eye(200, dtype=torch.float64).diff(n=2, dim=0)
CONSTRAINTS = {
    "products that vanish at the start": lambda x: x[1:] * x[:-1],
    "shuffled": lambda x: (x[SHUFFLE].diff().sin() * 10 ** (3 * normal(199))).flip(0),
    "a dense matrix of mostly zeros": lambda x: BAND @ x,
    "a full row and a full column": lambda x: torch.cat([x.diff() * x[7], x.square().sum()[None]]),
    "a grid": lambda x: torch.cat([x.view(10, 20).diff(dim=d).flatten() ** 3 for d in (0, 1)]),
    "branches": lambda x: torch.maximum(x[2:], x[:-2]),
    "dense": lambda x: x.cumsum(0).tanh(),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_jacobian_is_that_of_autograd(name):
    g, start = CONSTRAINTS[name], torch.zeros(200, dtype=torch.float64)
    constraint = Constraint(g, "eq", Variables(VariableLayout(start), None))
    for x in (start, normal(200) / 10, normal(200, seed=1) / 10):
        found = constraint.jacobian(x)
        expected = torch.autograd.functional.jacobian(g, x, vectorize=True)
        torch.testing.assert_close(found.to_dense(), expected, rtol=1e-12, atol=1e-300)
    assert isinstance(found, SparseRows) == (name != "dense")


def test_a_linear_constraint_is_differentiated_once():
    passes, matrix, start = [], normal(150, 20), torch.zeros(20, dtype=torch.float64)
    variables = Variables(VariableLayout(start), None)
    constraint = Constraint(counted(lambda x: matrix @ x, passes), "ineq", variables)
    constraint.jacobian(start)
    passes.clear()
    assert torch.equal(constraint.jacobian(normal(20)), matrix)
    assert len(passes) == 1


def test_one_faint_curved_row_is_not_taken_for_linear():
    def g(x):
        return torch.cat([x.diff(), 1e-12 * x[:1] ** 2])

    constraint = Constraint(g, "ineq", Variables(VariableLayout(torch.zeros(9)), None))
    constraint.jacobian(torch.zeros(9, dtype=torch.float64))
    assert constraint.jacobian(torch.ones(9, dtype=torch.float64))[-1, 0] == pytest.approx(
        2e-12, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("kind", [DenseGram, TallGram, SparseGram])
def test_each_form_of_the_weight_problem_meets_its_optimality_conditions(kind):
    """Three rows of f, five equalities, a full row and column, and a limited-memory H."""
    n = 20 if kind is TallGram else 300
    rows = normal(400, n)
    if kind is not TallGram:
        near = (torch.arange(400)[:, None] * 3 // 4 - torch.arange(n)).abs() <= 1
        near[:3] = near[200] = near[:, 5] = True
        rows *= near
    rows[101] = rows[100]
    curvature = identity(rows[0], dense=False)
    for step in normal(3, n, seed=1):
        curvature = curvature.updated(step, step * torch.linspace(1, 5, n))
    inverse = curvature.factor(torch.ones_like(rows[0]))
    gram, response = gram_of(
        SparseRows.of(rows) if kind is SparseGram else rows, 3, inverse, Bands()
    )
    start, levels = torch.eye(400, dtype=torch.float64)[0], -0.01 * normal(400, seed=2).abs()
    levels[3:8], step = 0, -inverse(rows[:1])[0]
    change, free = WeightProblem(gram, 3, 5).solve(start, levels + rows @ step)
    weights, after = (start + change) * free, levels + rows @ (step - response(change))
    after[:3] -= after[:3].max()
    assert isinstance(gram, kind)
    assert float(weights[:3].sum()) == pytest.approx(1)
    assert min(weights[:3].min(), weights[8:].min()) >= 0
    assert max(after.max(), after[3:8].abs().max(), (weights * after).abs().max()) < 1e-8


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_isotonic_regression_agrees_with_scipy(dtype, error, device):
    target = torch.linspace(0, 3, 1200) + normal(1200)
    problem = nearest(target.to(device, dtype), ineq=lambda x: -x.diff())
    result = mmx.minimax(**problem)
    assert result.success
    assert result.x.tolist() == pytest.approx(isotonic_regression(target).x, abs=error)


def test_far_more_dense_rows_than_variables_agree_with_scipy():
    """The projection onto a cone leaves the projection onto its polar."""
    matrix, target = normal(1500, 12) + 1.5, normal(12, seed=3) - 1
    result = mmx.minimax(**nearest(target, ineq=lambda x: matrix @ x))
    expected = target.numpy() - matrix.numpy().T @ nnls(matrix.T, target)[0]
    assert result.success
    assert result.x.tolist() == pytest.approx(expected, abs=1e-6)


def circles(device="cpu"):
    """Each of 350 points goes to the nearest point of the unit circle."""
    target = (normal(350, 2) / 4 + 1).to(device)
    problem = nearest(target, eq=lambda x: x.square().sum(1) - 1, hessian="lbfgs")
    return problem, target / target.norm(dim=1, keepdim=True)


def test_curved_sparse_equalities_from_a_start_where_their_slopes_vanish(device):
    problem, expected = circles(device)
    with strict_device():
        mmx.minimax(**problem | {"max_iter": 2})
    result = mmx.minimax(**problem)
    assert result.success
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-6)


def test_a_sparse_run_resumes_bit_for_bit(tmp_path):
    problem = circles()[0]
    for stop in (2, 4, 6):
        resumed = mmx.minimax(**problem | {"max_iter": stop}, checkpoint=tmp_path / "run.pt")
    assert torch.equal(resumed.x, mmx.minimax(**problem | {"max_iter": 6}).x)


def test_sparse_constraints_that_contradict_each_other():
    def rising_yet_level(x):
        return [0.01 - x.diff(), x[-1:] - x[:1]]

    result = mmx.minimax(**nearest(normal(130), ineq=rising_yet_level))
    assert result.status == "infeasible"


def test_few_host_reads_with_many_active_rows(monkeypatch):
    def as_on_a_gpu(self, matrix, start, right, free):
        return self._pivot(matrix, start, right, free, len(free))

    monkeypatch.setattr("torchmmx._solver.step.weights.WeightProblem._pivot_on_host", as_on_a_gpu)
    centres, seen = torch.nn.functional.normalize(normal(60, 80)), []

    def f(x, y):
        return (x - centres[y]).square().sum(1) + 5 * x.pow(4).sum()

    with count_host_reads() as reads:
        callbacks = [lambda _: seen.append(reads.count)]
        result = mmx.minimax(f, 1 + 0 * centres[0], mmx.Finite(60), callbacks=callbacks)
    assert result.success
    assert len(result.weights) > 30
    assert np.diff(seen).mean() <= 20


def far_limits():
    """Of 21 limits on 300 variables one is active, and the way to it leads past a second."""
    target = normal(300).abs() + 1
    radii = torch.tensor([1.0, 1.5, *range(100, 119)], dtype=torch.float64)
    return nearest(
        target, ineq=lambda x: x.square().mean() - radii.square()
    ), target / target.square().mean().sqrt()


def test_rows_far_from_active_get_no_gradient(monkeypatch):
    sizes, differentiate = [], Constraint.jacobian

    def spy(self, x, wanted=None):
        sizes.append(21 if wanted is None else int(wanted.sum()))
        return differentiate(self, x, wanted)

    monkeypatch.setattr(Constraint, "jacobian", spy)
    problem, expected = far_limits()
    result = mmx.minimax(**problem)
    assert result.success
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-6)
    assert sum(size <= 2 for size in sizes) >= result.iterations


def test_a_run_with_skipped_rows_resumes_bit_for_bit(tmp_path):
    problem = far_limits()[0]
    for stop in range(1, 6):
        resumed = mmx.minimax(**problem | {"max_iter": stop}, checkpoint=tmp_path / "run.pt")
    assert torch.equal(resumed.x, mmx.minimax(**problem | {"max_iter": 5}).x)


def test_dense_constraints_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 2**10, raising=False)  # one MiB in all
    x0 = torch.zeros(300, dtype=torch.float64)
    with pytest.raises(ValueError, match="dense Jacobian of eq, with 300 rows"):
        mmx.minimax(
            lambda x, i: x.sum().expand(len(i)), x0, mmx.Finite(1), eq=lambda x: x.cumsum(0)
        )


@pytest.mark.parametrize(
    ("ineq", "nearest"), [(None, [1, 1, 1]), (lambda x: x[:1] - 0.2, [0.2, 1.4, 1.4])]
)
def test_the_rows_of_an_affine_constraint_get_their_own_weights(ineq, nearest):
    """Over a cube, the worst squared distance is Σ (|xᵢ| + 1)², so free entries share Σx = 3."""
    ones = torch.ones(3, dtype=torch.float64)
    eq, cube = Affine(ones[None], -3 * ones[:1]), mmx.Box([-1] * 3, 1)
    result = mmx.minimax(lambda x, y: (x - y).square().sum(1), 0 * ones, cube, eq=eq, ineq=ineq)
    assert result.success
    assert result.x.tolist() == pytest.approx(nearest, abs=1e-6)
