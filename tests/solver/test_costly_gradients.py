"""Where a backward pass is dear, the solver takes few, and its answers stay the same."""

import math

import pytest
import torch

import torchmmx as mmx
from tests.solver.cases import identity_with
from torchmmx._inner import RowGradients, stencil
from torchmmx._sets import Place, chart_of
from torchmmx._solver.problem import screening


def opaque(passes):
    """The identity, with a backward pass that counts itself and that vmap cannot batch."""

    def backward(gradient):
        passes.append(gradient.tolist())
        return gradient

    return identity_with(backward)


def line_fit(wrap, noise=0.0):
    """The line nearest to exp on [0, 1], whose error is `LEAST_ERROR`."""

    def f(x, y):
        error = y[:, 0].exp() - x[0] - x[1] * y[:, 0]
        return wrap(y[:, 1] * error) + noise * (1e9 * y[:, 0].detach()).sin()

    domain = mmx.Product(mmx.Box([0.0], [1.0]), mmx.Finite([-1.0, 1.0]))
    return {"f": f, "x0": torch.zeros(2, dtype=torch.float64), "y": domain}


SLOPE = math.e - 1
LEAST_ERROR = (1 - SLOPE + SLOPE * math.log(SLOPE)) / 2
SETS = {
    "box": mmx.Box([-1.0, 0.0, 2.0], [1.0, 1e-3, 50.0]),
    "ball": mmx.Ball([0.0, 1.0, 2.0], 0.5),
    "product": mmx.Product(mmx.Box([0.0, 0.0], [1.0, 2.0]), mmx.Finite([-1.0, 1.0])),
}


@pytest.mark.parametrize("name", SETS)
def test_differences_give_the_slope_on_faces_and_inside_without_leaving_the_set(name):
    chart = chart_of(SETS[name], Place(torch.device("cpu"), torch.float64))
    u = chart.sample(40, torch.Generator().manual_seed(0)).requires_grad_()

    def values(rows):
        inside = chart.face(rows.detach(), 0 * rows.detach()).retract(rows.detach())
        torch.testing.assert_close(inside, rows.detach(), rtol=0, atol=1e-14)
        y = chart.embed(rows)
        return y[:, 0].sin() * y[:, 2] + y[:, 1].exp()

    (exact,) = torch.autograd.grad(values(u).sum(), u)
    found = stencil.value_and_gradient(values, chart, u.detach())[:, 1:]
    torch.testing.assert_close(found, exact, rtol=1e-3, atol=1e-4)


def test_peaks_are_followed_without_the_passes_that_vmap_cannot_batch():
    few, many = [], []
    results = [
        mmx.minimax(**line_fit(opaque(few))),
        mmx.minimax(**line_fit(opaque(many)), max_batch=4),  # too small for differences
    ]
    assert [result.value for result in results] == pytest.approx([LEAST_ERROR] * 2, abs=1e-8)
    assert all(result.success for result in results)
    assert len(few) < len(many)


def test_noisy_values_do_not_lead_an_ascent():
    result = mmx.minimax(**line_fit(opaque([]), noise=1e-5), tol=1e-4)
    assert result.value == pytest.approx(LEAST_ERROR, abs=1e-4)


def test_a_run_that_follows_by_differences_resumes_bit_for_bit(tmp_path):
    whole = mmx.minimax(**line_fit(opaque([])))
    mmx.minimax(**line_fit(opaque([])), checkpoint=tmp_path / "run.pt", max_iter=1)
    resumed = mmx.minimax(**line_fit(opaque([])), checkpoint=tmp_path / "run.pt")
    assert torch.equal(resumed.x, whole.x)
    assert [r.f_calls for r in resumed.history] == [r.f_calls for r in whole.history]


def spheres(kind, count=6, n=300, rows=20_000):
    """The point nearest to an aim whose `count` parts lie on unit spheres, or within them.

    Each norm is a mean over many copies, so that the graph is as heavy as a network's.
    """
    generator = torch.Generator().manual_seed(0)
    aim = torch.randn(count, n // count, generator=generator, dtype=torch.float64)
    passes = []

    def limits(x):
        norms = x["w"].square().sum(1).expand(rows, -1).log().exp().mean(0)
        if norms.requires_grad:
            norms.register_hook(lambda _: passes.append(1))
        return norms - 1

    def f(x, y):
        return (x["w"] - aim).square().sum().expand(len(y))

    problem = {"f": f, "x0": {"w": torch.full_like(aim, 0.1)}, "y": mmx.Finite(1), kind: limits}
    return problem, aim, passes


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_heavy_constraints_share_a_pass_and_keep_their_solution_and_multipliers(kind, monkeypatch):
    problem, aim, passes = spheres(kind)
    result = mmx.minimax(**problem)
    lengths = aim.norm(dim=1)
    assert result.status == "solved"
    torch.testing.assert_close(result.x["w"], aim / lengths[:, None], rtol=0, atol=1e-6)
    torch.testing.assert_close(result.multipliers[kind], lengths - 1, rtol=1e-6, atol=0)

    if not hasattr(aim.clone().requires_grad_().sum().grad_fn, "_input_metadata"):
        pytest.skip("this torch does not tell the size of a graph, so every row gets its own pass")
    monkeypatch.setattr(screening, "_RENEWAL", 1)
    problem, _, all_passes = spheres(kind)
    mmx.minimax(**problem)
    assert len(passes) < len(all_passes)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_carried_rows_and_a_subspace_of_curvature_resume_bit_for_bit(kind, tmp_path):
    problem, file = spheres(kind, n=1200)[0], tmp_path / "run.pt"
    whole = mmx.minimax(**problem, max_iter=6)
    mmx.minimax(**problem, checkpoint=file, max_iter=3)
    assert torch.equal(mmx.minimax(**problem, checkpoint=file, max_iter=6).x["w"], whole.x["w"])


@pytest.mark.parametrize("rows", [4, 2000])
def test_a_large_matrix_times_x_is_not_copied_for_every_row_of_a_pass(rows):
    x = torch.ones(300, requires_grad=True)
    outputs = (torch.ones(rows, 300) @ x).view(4, -1).sum(1)
    assert RowGradients("ineq").is_heavy(outputs, [x]) == (rows == 2000)
