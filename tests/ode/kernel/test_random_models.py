"""The compiled engine against collocation, on seeded random models."""

import random

import pytest
import torch

from torchmmx._ode import make_engine

pytestmark = pytest.mark.filterwarnings("error")

# Smooth and bounded for any arguments, so that every solution exists.
FORMS = [
    lambda a, b: torch.tanh(a * b),
    lambda a, b: torch.sin(a + 2 * b),
    lambda a, b: a * b / (1 + a * a + b * b),
    lambda a, b: torch.exp(-a * a) * torch.cos(b),
    lambda a, b: torch.sigmoid(a - b),
    lambda a, b: torch.log(1 + torch.sigmoid(a) ** (1 + torch.sigmoid(b))),
    lambda a, b: torch.atan(a) / torch.sqrt(1 + b * b),
]


def random_model(seed):
    """Coupled at random, with decay rates from 0.1 to 10,000."""
    draw = random.Random(seed)
    n, p, q = draw.choice([1, 2, 3, 5, 14]), draw.randint(1, 4), draw.randint(0, 2)

    def expression(depth):
        if not depth:
            return draw.randrange(1 + n + q + p)
        return draw.choice(FORMS), expression(depth - 1), expression(draw.randrange(depth))

    def value(node, leaves):
        if isinstance(node, int):
            return leaves[node]
        return node[0](value(node[1], leaves), value(node[2], leaves))

    rows = [(10 ** draw.uniform(-1, draw.choice([0, 4])), expression(2)) for _ in range(n)]

    def model(t, y, u, theta):
        leaves = [t, *y.unbind(-1), *u.unbind(-1), *theta.unbind(-1)]
        rates = [
            speed * (value(node, leaves) - theta[..., i % p] * y[..., i])
            for i, (speed, node) in enumerate(rows)
        ]
        return torch.stack(rates, -1)

    return model, (n, p, q)


@pytest.mark.parametrize("seed", range(12))
def test_states_sensitivities_and_gradients_agree_with_collocation(seed):
    model, (n, p, q) = random_model(seed)
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return 0.3 + torch.rand(3, *shape, generator=generator, dtype=torch.float64)

    arguments = [uniform(p), uniform(n), uniform(n, p), uniform(4).cumsum(1)]
    arguments += [uniform(3, q), uniform(3, q)]
    weights = uniform(4, n) - 0.8, uniform(4, n, p) - 0.8

    def outcome(name):
        leaves = [x.clone().requires_grad_() for x in arguments]
        results = make_engine(name, model, 1e-9).solve(*leaves)
        loss = sum((weight * x).sum() for weight, x in zip(weights, results, strict=True))
        return *results, *torch.autograd.grad(loss, leaves)

    actual, expected = outcome("compiled"), outcome("collocation")
    torch.testing.assert_close(actual[:2], expected[:2], rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(actual[2:], expected[2:], rtol=1e-4, atol=1e-4)
