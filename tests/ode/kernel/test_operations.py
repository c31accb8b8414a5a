"""The kernel's functions and their first two derivatives, against torch's."""

import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.ode.models import inputs
from torchmmx._ode import Engine
from torchmmx._ode._kernel import elementary
from torchmmx._ode._kernel.jit import Compiled
from torchmmx._ode._kernel.lanes import Code

pytestmark = pytest.mark.filterwarnings("error")

SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 5e-324, 1e-310, 1e308, 709.7, -745, 800, -800]
SPECIAL += [math.inf, -math.inf, math.nan]


def compiled(function, *columns):
    code = Code(4)
    arrays = [code.array_argument() for _ in columns]
    for block in code.count(0, len(columns[0]) // 4):
        arrays[0][block] = function(*(array[block] for array in arrays))
    columns = [np.array(column, dtype=float) for column in columns]
    Compiled(code)(0, *(column.ctypes.data for column in columns))
    return columns[0]


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh"])
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(name):
    random = np.random.default_rng(0)
    sizes = 10 ** np.r_[random.uniform(-300, 300, 4000), random.uniform(-3, 3, 8000)]
    x = np.r_[SPECIAL, sizes * random.choice([-1, 1], len(sizes)), random.uniform(0.5, 2, 2000)]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    actual = compiled(getattr(elementary, name), x)
    np.testing.assert_allclose(actual, expected, rtol=1e-15, atol=1e-323)


def test_powers_with_every_sign_and_special_value():
    random, some = np.random.default_rng(0), [0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, math.nan]
    base, exponent = (grid.ravel() for grid in np.meshgrid(some, some))
    base = np.r_[base, 10 ** random.uniform(-8, 8, 2000)]
    exponent = np.r_[exponent, random.uniform(-4, 4, 2000)]
    with np.errstate(all="ignore"):
        expected = base**exponent
    actual = compiled(lambda x, a: elementary.power(x, a, elementary.log(abs(x))), base, exponent)
    np.testing.assert_allclose(actual, expected, rtol=3e-14)


def unary(owner, names, use=lambda f, a, b: f(a * b)):
    return {name: partial(use, getattr(owner, name)) for name in names.split()}


def binary(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def pair(a, b):
    return torch.stack([a, b, a * b], -1)


def written_in_place(a, b):
    result = torch.zeros_like(pair(a, b))
    result[..., 0], result[..., 2] = a * a, 1.5
    result[..., 1:] += (2 * b[..., None]).exp_()
    return result.prod(-1)


def inner_gradient(a, b):
    with torch.enable_grad():
        x = a if a.requires_grad else a.clone().requires_grad_()
        energy = torch.tanh(x * b) + torch.sigmoid(x) * F.softplus(x)
        return torch.autograd.grad(energy.sum(), x, create_graph=True)[0]


WEIGHTS = torch.tensor([[0.5, -1, 2], [0.1, 0.2, 0.3]], dtype=torch.float64)
# Each gets a in (-1, 1) and b in (0, 1), and is a model's only operation or nearly so.
GROUPS = {
    "elementary": unary(
        torch,
        "exp exp2 expm1 log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc "
        "sigmoid abs neg reciprocal square deg2rad rad2deg",
    )
    | binary(torch, "atan2 hypot logaddexp xlogy")
    | unary(torch, "log log2 log10 sqrt rsqrt logit", lambda f, a, b: a * f(b))
    | {"acosh": lambda a, b: torch.acosh(2 + a * b)},
    "powers": {
        "variable": lambda a, b: b**a,
        "of a number": lambda a, b: 10 ** (a * b),
        "fractional": lambda a, b: a * b**1.7 + b**0.5 + b**-0.5,
        "whole": lambda a, b: a**5 * b**-2 + (1 + a / 50) ** 100,
        "addcmul": lambda a, b: torch.addcmul(a, a, b, value=2) * torch.addcdiv(a, a, b, value=3),
        "lerp": lambda a, b: torch.lerp(a, b, a * b) + torch.add(a, b, alpha=3),
    },
    "piecewise": binary(torch, "maximum minimum fmod remainder")
    | unary(torch, "floor ceil round trunc frac sign sgn", lambda f, a, b: f(5 * a) * b * b)
    | {
        "clamp": lambda a, b: a.clamp(-0.3, 0.4) * a.clamp(min=0) + a.clamp(max=b),
        "where": lambda a, b: torch.where((a > 0) & (b < 0.6) | ~(a >= -0.5), a * b, b * b),
        "truth": lambda a, b: ((a < 0.5) + (b <= 0.5)) * a * b + (a != b) * ((a > 0) ^ (b > 0.5)),
        "masked_fill": lambda a, b: (a * b).masked_fill(a > 0, 2.0),
        "whole numbers": lambda a, b: ((5 * a).long() * 2 + 1) * b * b,
        "extremes": lambda a, b: pair(a, b).amax(-1) * pair(a, b).amin(-1),
    },
    "activations": unary(
        F,
        "relu relu6 leaky_relu elu celu selu gelu silu mish softplus hardtanh softsign tanhshrink",
    )
    | {
        "gelu by tanh": lambda a, b: F.gelu(a * b, approximate="tanh"),
        "sharp softplus": lambda a, b: F.softplus(a * b, beta=100),
        "threshold": lambda a, b: F.threshold(a * b, 0.1, 3.0),
        "prelu": lambda a, b: F.prelu(a * b, WEIGHTS[0, :1]),
        "hardswish": lambda a, b: F.hardswish(5 * a * b),
        "inner gradient": inner_gradient,
    },
    "tensors": {
        "linear": lambda a, b: F.linear(pair(a, b), WEIGHTS, WEIGHTS[:, 0]).prod(-1),
        "einsum": lambda a, b: torch.einsum("...i,ji,...i->...", pair(a, b), WEIGHTS, pair(b, a)),
        "vector": lambda a, b: (pair(a, b) @ WEIGHTS[0]) ** 2,
        "cumsum": lambda a, b: pair(a, b).cumsum(-1).square().mean(-1),
        "pad": lambda a, b: F.pad(pair(a, b), (1, -1), value=2.0).roll(1, -1).prod(-1),
        "in place": written_in_place,
    },
    "left to torch": unary(torch, "erfinv i0 sinc")
    | binary(torch, "fmax copysign logaddexp2")
    | {
        "lgamma": lambda a, b: torch.lgamma(b + a * a),
        "digamma": lambda a, b: torch.digamma(b) * a,
        "round to digits": lambda a, b: torch.round(a, decimals=1) * b * b,
    },
}


@pytest.mark.parametrize("group", GROUPS)
def test_values_and_two_derivatives_agree_with_autograd(group):
    """Over unit time, y' = g(θ) gives y = g and S = g', whose gradient is g''."""
    functions = GROUPS[group]

    def rates(theta):
        return torch.stack([f(*(1 * theta).unbind(-1)) for f in functions.values()], -1)

    points = [[0.83, 0.71], [-0.77, 0.29], [0.13, 0.47], [-0.21, 0.93], [0.57, 0.11]]
    arguments = inputs(points, [0.0] * len(functions), [0, 1])
    theta = arguments[0].requires_grad_()
    y, s = Engine("compiled", lambda t, y, u, theta: rates(theta)).solve(*arguments)
    for k, (name, f) in enumerate(functions.items()):
        value = f(*(1 * theta).unbind(-1))
        (gradient,) = torch.autograd.grad(value.sum(), theta, create_graph=True)
        curvatures = [
            torch.autograd.grad((x * WEIGHTS[0, :2] + 0 * theta).sum(), theta, retain_graph=True)[0]
            for x in (s[:, -1, k], gradient)
        ]
        for actual, expected in ((y[:, -1, k], value), (s[:, -1, k], gradient), curvatures):
            torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-12, msg=name)


def test_nothing_leaks_from_the_branch_that_is_not_taken():
    def model(t, y, u, theta):
        return torch.where(theta > 0, theta.sqrt() + theta.log(), theta**3)

    arguments = inputs([[-2.0]], [0.0], [0, 1])
    theta = arguments[0].requires_grad_()
    y, s = Engine("compiled", model).solve(*arguments)
    s[0, -1].sum().backward()
    assert [y[0, -1].item(), s[0, -1].item(), theta.grad.item()] == pytest.approx([-8, 12, -12])


def test_whole_division_is_exact_where_the_quotient_rounds_up():
    def model(t, y, u, theta):
        return theta // 0.1

    y, _ = Engine("compiled", model).solve(*inputs([[1.0], [-0.35]], [0.0], [0, 1]))
    assert y[:, -1, 0].tolist() == pytest.approx([1.0 // 0.1, -0.35 // 0.1])
