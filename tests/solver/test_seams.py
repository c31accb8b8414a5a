"""Problems with known answers, restated in ways that switch a mechanism and change no answer.

`python -m experiments.seams` runs the whole cross. These are a part of it, and the faults it found.
"""

import ast
from pathlib import Path

import pytest
import torch

import torchmmx as mmx
from experiments import seams
from tests.solver.cases import UNIT, smooth, vector
from torchmmx._inner import RowWise
from torchmmx._solver.termination import limits

SMALL = {"problem": list(seams.PROBLEMS), "variables": [2], "rows": ["128 sparse"]}
BEYOND_A_HESSIAN = [
    ("vertex", 130, "128 dense", "float32", "dict", "union", (1, 1), False),
    ("kink", 130, "128 sparse", "float64", "tensor", "finite", (1, 1), True),
    ("saddle", 130, "127 sparse", "float64", "module", "finite", (1, 1), False),
    ("saddle", 130, "128 sparse", "float32", "tensor", "product", (1, 1), True),
    ("saddle", 1200, "equalities", "float64", "tensor", "finite", (1, 1), False),
    ("valley", 130, "128 sparse", "float64", "tensor", "finite", (1, 1), False),
    ("valley", 1200, "none", "float64", "tensor", "finite", (1, 1), False),
    ("constraint", 1200, "128 sparse", "float32", "dict", "box", (1, 1), False),
]
BADLY_SCALED = [
    ("saddle", 2, "none", "float32", "dict", "product", (1e-3, 1e4), False),  # a narrow dip
    ("saddle", 100, "128 sparse", "float32", "dict", "product", (1e3, 1e-4), False),  # a faint one
    ("kink", 101, "equalities", "float32", "dict", "finite", (1e3, 1e-4), False),  # a long ridge
]


@pytest.mark.parametrize(
    "statement",
    [
        *seams.statements(SMALL | {"dtype": list(seams.ACCURACY)}, seed=0),
        *(seams.Statement(*choices) for choices in BEYOND_A_HESSIAN + BADLY_SCALED),
    ],
    ids=lambda statement: "-".join(map(str, statement)),
)
def test_a_restated_problem_has_the_same_answer(statement):
    outcome, result, error = seams.judge(statement)
    assert outcome == "true success", (result.status, error)


def test_like_variables_get_like_scales():
    """Their units lie on either side of the threshold at which a scale grows."""
    choices = "kink", 101, "127 sparse", "float32", "module", "finite", (1e3, 1e-4), False
    _, _, error = seams.judge(seams.Statement(*choices))
    assert error <= seams.ACCURACY["float32"]


def test_cases_that_share_one_gradient_give_a_step():
    """Where y only adds to f, the matrix of the weight problem is nothing but rounding."""
    for slope in torch.linspace(0.1, 3, 12).tolist():

        def f(x, y, slope=slope):
            return slope * x[0] + (x - 1).square().sum() + y / 3

        result = mmx.minimax(f, vector(0.3, 0.7, -2), mmx.Finite(3))
        assert result.status == "solved"
        assert result.value == pytest.approx(slope - slope**2 / 4 + 2 / 3)


def test_a_column_without_a_second_derivative_stays_in_a_sparse_jacobian():
    class Twice(torch.autograd.Function):
        @staticmethod
        def forward(ctx, value):
            return 2 * value

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, gradient):
            return 2 * gradient

    problem = smooth(lambda x: (x - 1).square().sum(), *[0] * 201)
    result = mmx.minimax(**problem, eq=lambda x: x[1:] + Twice.apply(x[:1]))
    assert result.success and result.value == pytest.approx(201 - 399**2 / 801)


def test_a_constraint_that_is_tangent_to_a_bound():
    """Hock and Schittkowski's problem 13, which has no multipliers at its optimum (1, 0)."""
    problem = smooth(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, 0, 0, bounds=(0, None))
    result = mmx.minimax(**problem, ineq=lambda x: x[1] - (1 - x[0]) ** 3)
    assert result.success and result.value == pytest.approx(1, abs=1e-4)


def bowl(curvatures):
    return smooth(lambda x: curvatures @ x.square(), *[0] * len(curvatures))


def test_the_message_names_a_check_that_was_cut_short(monkeypatch):
    assert "Skipped" not in mmx.minimax(**bowl(torch.linspace(1, 2, 300).double())).message
    widely_spread = bowl(torch.logspace(0, 4, 300).double())
    assert "beyond 100 steps, among 300" in mmx.minimax(**widely_spread).message
    assert "conditioning, with 1,001" in mmx.minimax(**bowl(torch.ones(1001).double())).message
    monkeypatch.setattr(limits, "_LANCZOS_VARIABLES", 299)
    assert "flat valleys, among 300" in mmx.minimax(**widely_spread).message


def test_the_message_names_the_checks_that_a_costly_f_goes_without():
    class Costly(RowWise):
        def __call__(self, x, y):
            return (x[:, 0] - y[:, 0]).square()

    result = mmx.minimax(Costly(), vector(2), UNIT)
    assert result.success and "Skipped: the checks for saddles" in result.message


def test_only_the_iterate_writes_its_state():
    package = Path(mmx.__file__).parent
    files = [*(package / "_solver").rglob("*.py"), *(package / "_proof").glob("*.py")]
    writes = [
        f"{path.name}: {ast.unparse(node)}"
        for path in files
        if path.name != "iterate.py"
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and {"state", "current"} & set(ast.unparse(node.value).split("."))
    ]
    assert writes == []


def rank_one(n):
    """1 + ‖u vᵀ - a bᵀ‖² for unit vectors a and b, with u and v the two halves of x."""
    generator = torch.Generator().manual_seed(0)
    a, b = (v / v.norm() for v in torch.randn(2, n // 2, generator=generator).double().abs())

    def objective(x):
        u, v = x.chunk(2)
        return 2 + (u @ u) * (v @ v) - 2 * (a @ u) * (b @ v)

    return objective, lambda x: a @ x[: n // 2] - b @ x[n // 2 :]


SADDLES = {
    "along a kink": smooth(lambda x: 1 + (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]).abs(), 0.5, -0.5),
    "beside an L1 term": smooth(lambda x: 1 + (x[0] * x[1] - 1) ** 2 + x[2:].abs().sum(), *[0] * 9),
    "where inequalities meet without multipliers": smooth(
        lambda x: 2 - x[0] * x[1] + 3 * x[0] * x[2], 0, 0, 0, ineq=lambda x: [-x, x - 1]
    ),
    "with variables that f ignores": smooth(
        lambda x: 1 + (x[0] * x[1] - 1) ** 2 + x[4:].sum(),
        *[0] * 130,
        bounds=(0, None),
        hessian="lbfgs",
    ),
}


@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name):
    result = mmx.minimax(**SADDLES[name])
    assert result.success and result.value == pytest.approx(1, abs=1e-5)


def test_a_tiny_gradient_at_a_symmetric_start_does_not_stretch_a_variable():
    objective, balance = rank_one(1000)
    x0, signs = torch.zeros(1000, dtype=torch.float64), mmx.Finite([-1.0, 1.0])
    result = mmx.minimax(
        lambda x, y: objective(x) + y.flatten() * balance(x), x0, signs, hessian="lbfgs"
    )
    assert result.success and result.value == pytest.approx(1)


def test_a_gradient_that_is_lost_only_near_the_end_is_no_success():
    def objective(x):
        return (x[0] - 3).square() + (x[0] - 2).relu().detach()

    result = mmx.minimax(**smooth(objective, 0))
    assert result.status == "stalled" and "gradient" in result.message
