"""No value of a function ever lies outside its enclosure."""

import math
import random

import mpmath
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchmmx._proof.branching import bound_boxes
from torchmmx._proof.taylor import coordinates, mixed_pairs
from torchmmx._proof.tracing import trace

pytestmark = pytest.mark.filterwarnings("error")


def uniform(generator, *shape):
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def random_boxes(generator, m, count):
    """Of every size down to a point, some with a side that ends on zero."""
    middle, radius = (
        4 * uniform(generator, m, count) - 2,
        10 ** (0.5 - 6 * uniform(generator, count)),
    )
    radius = radius * uniform(generator, m, count) * (torch.arange(count) % 7 > 0)
    lower, upper = middle - radius, middle + radius
    lower[0, ::5], upper[0, ::5] = 0, radius[0, ::5]
    return lower, upper


def random_points(generator, lower, upper):
    """One in each box, often on its faces."""
    shares = (1.5 * uniform(generator, *lower.shape) - 0.25).clamp(0, 1)
    return (lower + shares * (upper - lower)).clamp(lower, upper)


def monomials(t, count):
    return [
        *t,
        *(x * x for x in t),
        *(t[i] * t[j] for i, j in zip(*mixed_pairs(len(t)), strict=True)),
    ][:count]


class Undefined(Exception):
    pass


def real(value):
    if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value):
        raise Undefined
    return value


# Each as torch computes it, and in real arithmetic.
NAMES = "exp log sin cos tan tanh sqrt atan asin acos erf erfc sinh cosh asinh expm1 log10"
UNARY = [(getattr(torch, name), getattr(mpmath, name)) for name in NAMES.split()]
UNARY += [(torch.sigmoid, lambda a: 1 / (1 + mpmath.exp(-a))), (torch.floor, mpmath.floor)]
UNARY += [(torch.relu, lambda a: max(a, 0 * a)), (abs, abs), (torch.log1p, mpmath.log1p)]
UNARY += [(lambda a, p=p: a**p,) * 2 for p in (2, 3, 4, 7, -1, -2, 1.5, 0.3, -0.5)]
UNARY += [(lambda a: 0.1 * a - 1e3,) * 2, (lambda a: 1 - a * a,) * 2, (lambda a: 3**a,) * 2]
BINARY = [(f, f) for f in (lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b)] * 3
BINARY += [(lambda a, b: a / b,) * 2, (torch.maximum, max), (torch.minimum, min)]
BINARY += [(lambda a, b: torch.where(a < b, a * b, b), lambda a, b: a * b if a < b else b)]
BINARY += [(torch.hypot, mpmath.hypot), (lambda a, b: (a * a + 0.5) ** b,) * 2]


def random_expression(draw, m, depth):
    if not depth:
        return draw.randrange(m + 1)
    if draw.random() < 0.45:
        return draw.choice(UNARY), random_expression(draw, m, depth - 1)
    depths = depth - 1, draw.randrange(depth)
    return draw.choice(BINARY), *(random_expression(draw, m, d) for d in depths)


def evaluate(node, leaves, exact):
    if isinstance(node, int):
        return leaves[node]
    arguments = [evaluate(child, leaves, exact) for child in node[1:]]
    if exact and max(map(abs, arguments)) > 1e4:
        raise OverflowError
    value = node[0][exact](*arguments)
    return real(value) if exact else value


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions_stay_inside_their_enclosures_in_exact_arithmetic(seed):
    draw, generator, checked = random.Random(seed), torch.Generator().manual_seed(seed), 0
    for _ in range(12):
        m, x = draw.choice([1, 2, 3, 12]), 2 * uniform(generator) - 0.5
        expression = random_expression(draw, m, draw.randint(1, 4))
        program = trace(
            lambda v, e=expression, x=x: evaluate(e, [*v, x], False)[None], uniform(generator, m)
        )
        lower, upper = random_boxes(generator, m, 30)
        v, middle, radius = coordinates(lower, upper)
        u = program(v).expanded(30)
        points = random_points(generator, lower, upper)
        incumbent = float(u.center.nanmedian().nan_to_num(0))
        found = bound_boxes(u, 0, m, incumbent)
        with mpmath.workprec(300):
            for box in range(30):
                at, mid, rad = (
                    [*map(mpmath.mpf, z[:, box].tolist())] for z in (points, middle, radius)
                )
                try:
                    value = evaluate(expression, [*at, mpmath.mpf(x.item())], True)
                except (Undefined, ZeroDivisionError):
                    assert found.upper[box] == math.inf, expression
                    continue
                except OverflowError:
                    continue
                assert value <= found.upper[box].item(), expression
                t = [(a - b) / r if r else r for a, b, r in zip(at, mid, rad, strict=True)]
                kept = zip(
                    found.kept[0][:, box].tolist(), t, found.kept[1][:, box].tolist(), strict=True
                )
                assert value <= incumbent or all(a <= b <= c for a, b, c in kept), expression
                if not u.lower[0, box].isnan():
                    coefficients = u.coefficients[:, 0, box].tolist()
                    polynomial = (
                        mpmath.fdot(coefficients, monomials(t, len(coefficients)))
                        + u.center[0, box].item()
                    )
                    assert u.lower[0, box].item() <= value <= u.upper[0, box].item(), expression
                    assert abs(value - polynomial) <= u.error[0, box].item(), expression
                    checked += 1
    assert checked > 100


ACTIVATIONS = [nn.Tanh, nn.Sigmoid, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Softplus]
ACTIVATIONS += [nn.Mish, nn.Hardtanh, nn.SELU, lambda: nn.GELU("tanh"), nn.Softsign, nn.LogSigmoid]


def seeded(build):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build().double().eval()


def slope(function, y):
    y = y if y.requires_grad else y.detach().requires_grad_()
    return torch.autograd.grad(function(y).sum(), y, create_graph=True)[0]


def assert_enclosed_and_closing(function, m=2):
    generator = torch.Generator().manual_seed(0)
    program = trace(lambda v: function(v[None]).flatten(), uniform(generator, m))
    lower, upper = random_boxes(generator, m, 200)
    u = program(coordinates(lower, upper)[0])
    for _ in range(5):
        values = function(random_points(generator, lower, upper).T).detach().reshape(200, -1).T
        rounding = 1e-13 * (1 + values.abs())
        assert not ((values < u.lower - rounding) | (values > u.upper + rounding)).any()
    small = (upper - lower).amax(0) < 1e-4
    assert ((u.upper - u.lower).amax(0)[small] < 1e-2).double().mean() > 0.75


@pytest.mark.parametrize("activation", range(len(ACTIVATIONS)))
def test_networks_and_their_gradients_in_y(activation):
    kind = ACTIVATIONS[activation]
    net = seeded(
        lambda: nn.Sequential(nn.Linear(2, 8), kind(), nn.Linear(8, 8), kind(), nn.Linear(8, 1))
    )
    assert_enclosed_and_closing(lambda y: torch.cat([net(y), slope(net, y)], 1))


def test_a_network_in_exact_arithmetic():
    net = seeded(lambda: nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)))
    generator = torch.Generator().manual_seed(0)
    lower, upper = random_boxes(generator, 2, 50)
    u = trace(lambda v: net(v), lower[:, 0])(coordinates(lower, upper)[0])
    with mpmath.workprec(300):
        w, b, v, c = (mpmath.matrix(p.tolist()) for p in net.parameters())
        for box, point in enumerate(random_points(generator, lower, upper).T.tolist()):
            value = (v * (w * mpmath.matrix(point) + b).apply(mpmath.tanh) + c)[0]
            assert u.lower[0, box].item() <= value <= u.upper[0, box].item()
    assert (u.upper - u.lower)[0, ::7].max() < 1e-13


MATRIX = torch.tensor([[1.0, -2, 0.5], [0.3, 0.2, -1]], dtype=torch.float64)


def in_place(y):
    out = torch.ones(len(y), 3, dtype=y.dtype)
    out[:, 0] = y[:, 0] * y[:, 1]
    out[:, 1:] *= y
    return out.add_(1).clamp_(max=2)


def laplacian(y):
    y = y.detach().requires_grad_()
    first = slope(lambda y: (y @ MATRIX).tanh().prod(1), y)
    return sum(slope(lambda _, k=k: first[:, k], y)[:, k] for k in range(2))


def layers(*modules):
    net = seeded(lambda: nn.Sequential(nn.Linear(2, 12), *(module() for module in modules)))
    return lambda y: net(y)


TENSOR_FUNCTIONS = {
    "in place": in_place,
    "laplacian": laplacian,
    "norms": lambda y: torch.stack(
        [y.norm(dim=1), y.norm(1, 1), y.norm(math.inf, 1), y.norm(3, 1)], 1
    ),
    "reductions": lambda y: torch.stack(
        [
            f(y @ MATRIX, 1)
            for f in (torch.mean, torch.std, torch.amin, torch.logsumexp, torch.prod)
        ],
        1,
    ),
    "max with indices": lambda y: (y @ MATRIX).max(1).values + y.min(1)[0],
    "quadratic form": lambda y: torch.einsum("bi,ij,bj->b", y, MATRIX[:, :2], y),
    "outer product": lambda y: (y[:, :, None] @ y[:, None]).flatten(1).cumsum(1),
    "indexing": lambda y: F.pad(y[:, [1, 0, 1]].flip(1), (1, 1), value=2.0).roll(1, 1).cumprod(1),
    "powers by a tensor": lambda y: y[:, :1] ** torch.arange(6),
    "distances": lambda y: (-(torch.cdist(y, MATRIX.T) ** 2)).exp(),
    "logic": lambda y: (
        y[:, 0] * ((y[:, 0] > 0.3) & ~(y[:, 1] <= 0.1) | (y > 1).all(1))
        + y[:, 1].masked_fill(y[:, 0] < -1, 2)
    ),
    "steps": lambda y: (
        (3 * y).round() + (y * 2).long() + y.sign() + y % 0.7 + y.clamp(-1, y.new_tensor(0.5))
    ),
    "angles": lambda y: torch.atan2(y[:, 1], y[:, 0]) + y[:, 0].deg2rad() + torch.lerp(*y.T, 0.3),
    "softmax": layers(lambda: nn.Softmax(1), lambda: nn.LogSoftmax(1)),
    "normalisation": layers(
        lambda: nn.LayerNorm(12), lambda: nn.BatchNorm1d(12), nn.Dropout, nn.PReLU
    ),
    "convolution": layers(
        lambda: nn.Unflatten(1, (2, 2, 3)),
        lambda: nn.Conv2d(2, 4, 2, padding=1, groups=2),
        lambda: nn.MaxPool2d(2),
        lambda: nn.AvgPool2d((1, 2)),
    ),
    "recurrent": lambda y, cell=seeded(lambda: nn.GRUCell(2, 3)): cell(y, cell(y)),  # noqa: B008
    "losses": lambda y: (
        F.cross_entropy(y @ MATRIX, torch.ones(len(y), dtype=torch.long), reduction="none")
        + F.mse_loss(*y.T, reduction="none")
        + F.huber_loss(*y.T, reduction="none")
    ),
}


@pytest.mark.parametrize("name", TENSOR_FUNCTIONS)
def test_operations_on_tensors(name):
    assert_enclosed_and_closing(TENSOR_FUNCTIONS[name])


def test_the_error_falls_as_the_cube_of_the_box():
    program = trace(lambda v: (v[0].exp() * (v[0] * v[1]).sin())[None], torch.ones(2).double())
    radii = torch.tensor([[1e-2, 1e-3]], dtype=torch.float64).expand(2, 2)
    large, small = program(coordinates(1 - radii, 1 + radii)[0]).error[0]
    assert large / small == pytest.approx(1e3, rel=0.1)


@pytest.mark.parametrize("leave", ["tolist", "numpy", "__array__", "__dlpack__"])
def test_only_constants_may_leave_torch(leave):
    def doubled(y, leaving):
        getattr(leaving, leave)()
        return 2 * y

    assert_enclosed_and_closing(lambda y: doubled(y, MATRIX + 1))
    with pytest.raises(ValueError, match="reads values"):
        trace(lambda v: doubled(v, (v + 1)[1:]), MATRIX[0])
