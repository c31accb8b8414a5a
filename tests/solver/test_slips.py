"""Mistakes that would otherwise give a wrong answer, or an error that does not help."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchmmx as mmx
from tests.solver.cases import UNIT, vector

GOOD = {"f": lambda x, y: (x - y).square().sum(1), "x0": vector(0, 0), "y": UNIT}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"f": lambda x, y: (x[0] - y[:, 0]) ** 2 + (x[0] * x[1].item() - 1) ** 2}, "f in x"),
        ({"f": lambda x, y: (x - y.detach()).square().sum(1) + 0.1 * y[:, 0]}, "f in y"),
        ({"ineq": lambda x: 3 - x[0] - x[1].detach()}, "ineq in x"),
        ({"for_all": [(lambda x, y: 3 * y[:, 0] - x[0] - x[1].detach(), UNIT)]}, r"\[0\] in x"),
    ],
)
def test_a_gradient_that_is_lost_in_part_is_named_and_is_no_success(change, words):
    with pytest.warns(UserWarning, match=words) as caught:
        result = mmx.minimax(**GOOD | change, max_iter=60)
    assert caught[0].filename == __file__
    assert not result.success and "disagrees" in result.message


def test_worst_case_checks_the_gradient_in_y():
    with pytest.warns(UserWarning, match="f in y"):
        mmx.worst_case(lambda x, y: y[:, 0] + y[:, 1].detach(), vector(0), mmx.Box([0, 0], 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: (x - y).abs().sum(1),
        lambda x, y: (x - y).relu().sum(1) + x.sign().sum(),
        lambda x, y: (1e5 + (x - y).square().sum(1)) - 1e5,
        lambda x, y: (300 * (x + y)).sin().sum(1),
    ],
    ids=["kink", "jump", "cancellation", "ripple"],
)
def test_sound_gradients_raise_no_warning(f, dtype):
    assert mmx.minimax(f, torch.zeros(3, dtype=dtype), UNIT, max_iter=0).iterations == 0


@pytest.mark.parametrize(
    ("bounds", "warns"),
    [
        ([(0, 5), (0, 5)], True),
        ([(0, 1), (2, None)], True),
        (((0, 5), (0, 5)), True),
        (([0, 1], [2, 3]), False),
        (((0, 0), (5, 5)), False),
        ((vector(0, 5), vector(0, 5)), False),
    ],
)
def test_bounds_in_the_form_of_scipy(bounds, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mmx.minimax(**GOOD, bounds=bounds, max_iter=0)
    assert [("SciPy" in str(w.message), w.filename) for w in caught] == [(True, __file__)] * warns


@pytest.mark.parametrize(
    "change", [{"f": lambda x, y: 1j * x[0] + y[:, 0]}, {"eq": lambda x: 1j * x}], ids=["f", "eq"]
)
def test_a_complex_result_is_refused(change):
    with pytest.raises(TypeError, match="complex"):
        mmx.minimax(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"f": lambda x, y: x @ y, "y": mmx.Box([0, 0], 1)}, RuntimeError, "one y"),
        ({"f": lambda x, y: x[0] if y > 0 else x[1]}, RuntimeError, "one y"),
        ({"f": lambda x, y: np.exp(x[0]) + y[:, 0]}, RuntimeError, "NumPy"),
        ({"f": lambda x, y: x[0] * math.exp(y[:, 0])}, ValueError, "math"),
        ({"f": lambda x, y: (torch.ones(2) @ x) * y[:, 0]}, RuntimeError, "dtypes"),
        ({"eq": lambda x: torch.ones(2, 2) @ x}, RuntimeError, "eq seems to mix dtypes"),
    ],
)
def test_an_error_keeps_its_type_and_gains_the_remedy(change, kind, words):
    with pytest.raises(kind) as caught:
        mmx.minimax(**GOOD | change)
    assert words in " ".join(caught.value.__notes__)


def test_a_compiled_module_runs_like_the_plain_one():
    def solve(wrap):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = wrap(nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).double())
        return mmx.minimax(lambda m, t: (m(t) - t.exp())[:, 0] ** 2, model, UNIT, max_iter=3).value

    assert solve(lambda model: torch.compile(model, backend="aot_eager")) == solve(lambda m: m)


@pytest.mark.parametrize("options", [{}, {"max_batch": 64}, {"method": "exchange"}])
def test_a_result_may_be_squeezed(options):
    def f(x, y):
        return ((y.exp() - x[0] - x[1] * y) ** 2).squeeze()

    result = mmx.minimax(f, vector(0, 0), mmx.Box(-1, 1), **options)
    assert result.value == pytest.approx(0.2788016**2, abs=1e-7)


def test_a_sum_over_the_batch_is_still_refused():
    with pytest.raises(ValueError, match="sum or average"):
        mmx.minimax(**GOOD | {"f": lambda x, y: (x - y).square().sum()})


@pytest.mark.parametrize("product", [torch.mv, lambda x, v: torch.addmv(0 * v[:16], x, v)])
def test_a_large_matrix_of_variables_times_a_constant_vector(product):
    v, targets = torch.ones(20, dtype=torch.float64), mmx.Finite(torch.eye(16)[:5])
    x0 = v.new_zeros(16, 20)
    result = mmx.minimax(lambda x, y: (product(x, v) - y).square().sum(1), x0, targets)
    assert result.success and result.value == pytest.approx(0.8)  # from the targets' mean


def test_a_batch_norm_that_y_passes_through_is_named():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(1, 2), nn.BatchNorm1d(2), nn.Linear(2, 1)).double()
    with pytest.raises(ValueError, match=r"BatchNorm in training mode[\s\S]*model.eval\(\)"):
        mmx.minimax(lambda net, y: (net(y).squeeze() - y[:, 0].exp()) ** 2, net, UNIT)
