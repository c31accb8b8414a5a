"""The curvature that is kept on a subspace, against the dense matrix that it stands for."""

import pytest
import torch

import torchmmx as mmx
from torchmmx._solver.step import curvature as curvature_module
from torchmmx._solver.step.curvature import SubspaceCurvature


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def learnt(n, steps):
    hessian = torch.logspace(-2, 2, n, dtype=torch.float64)
    curvature = SubspaceCurvature.identity(hessian)
    for step in draw(steps, n):
        curvature = curvature.updated(step, hessian * step)
    return curvature, torch.stack([curvature.times(unit) for unit in torch.ones_like(step).diag()])


@pytest.mark.parametrize("steps", [1, 5, 40])
@pytest.mark.parametrize("capacity", [16, 256])
@pytest.mark.parametrize("spread", [0, 3])
def test_it_stays_positive_definite_and_solves_its_system(steps, capacity, spread, monkeypatch):
    monkeypatch.setattr(curvature_module, "_MOST_DIRECTIONS", capacity)
    curvature, matrix = learnt(30, steps)
    assert len(curvature.basis) <= min(capacity, 30, 2 * steps)
    assert torch.linalg.eigvalsh(matrix)[0] > 0
    diagonal, rows = (spread * draw(30, seed=1)).exp(), draw(3, 30, seed=2)
    expected = torch.linalg.solve(matrix + diagonal.diag(), rows.T).T
    torch.testing.assert_close(curvature.factor(diagonal)(rows), expected)


def test_an_update_meets_the_secant_equation():
    curvature, matrix = learnt(30, 5)
    step = draw(30, seed=3)
    change = matrix @ step + 0.1 * step
    torch.testing.assert_close(curvature.updated(step, change).times(step), change)


def test_a_problem_that_outgrows_the_subspace_is_solved(monkeypatch):
    monkeypatch.setattr(curvature_module, "_MOST_DIRECTIONS", 32)
    curvatures, aim = torch.logspace(0, 2, 1500, dtype=torch.float64), draw(1500)

    def f(x, y):
        return curvatures @ (x["w"] - aim).square() + 0 * y

    result = mmx.minimax(f, {"w": 0 * aim}, mmx.Finite(1), bounds=(-1, 1))
    assert result.success
    assert result.iterations > 32
    assert result.value == pytest.approx(float(f({"w": aim.clamp(-1, 1)}, 0)), rel=1e-7)
