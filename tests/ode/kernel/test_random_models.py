"""The engines against each other, and gradients against differences, on seeded random models."""

import random

import pytest
import torch

from torchmmx._ode import Course, Engine, System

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


KNOTS = torch.tensor([-9, 0.2, 0.5, 0.55, 0.9, 1.6, 2.5, 9], dtype=torch.float64)
LEVELS = torch.tensor([0.1, -0.4, 0.8, 0.3, 0.3, -0.6, 0.9, 0], dtype=torch.float64)


def by_search(x):
    k = (torch.searchsorted(KNOTS, x.contiguous()) - 1).clamp(0, len(KNOTS) - 2)
    return torch.lerp(LEVELS[k], LEVELS[k + 1], (x - KNOTS[k]) / KNOTS.diff()[k])


def by_clamp(x):
    return (((x[..., None] - KNOTS[:-1]) / KNOTS.diff()).clamp(0, 1) * LEVELS.diff()).sum(-1)


# Continuous, with kinks where the arguments usually lie.
KINKED_FORMS = [
    lambda a, b: torch.minimum(a, 0.9 * b + 0.05).tanh(),
    lambda a, b: (a - 0.7).relu().tanh() * b.cos(),
    lambda a, b: (a * b).clamp(0.2, 0.6),
    lambda a, b: (a - 0.6 * b).abs().sin(),
    lambda a, b: torch.where(a > 0.5, (a - 0.5) * b, 0.5 - a).tanh(),
    lambda a, b: torch.stack([a.sin(), b.cos(), 0.5 * a.tanh() + 0.3], -1).amax(-1),
    lambda a, b: by_search(a) * b.cos(),
    lambda a, b: by_clamp(a) + 0.5 * b.tanh(),
]


# The same kind, written so that the survey cannot find the kinks.
HIDDEN_FORMS = [
    lambda a, b: (a - 0.6 * b).square().sqrt().sin(),
    lambda a, b: torch.hypot(a - 0.7, 0 * b).tanh() * b.cos(),
    lambda a, b: torch.nn.functional.softplus(a * b - 0.4, beta=1e13).tanh(),
    lambda a, b: ((a - 0.9) ** 2 * (1 + b * b)).pow(0.5).tanh(),
    KINKED_FORMS[0],
]


def random_model(seed, forms=FORMS, sizes=(1, 2, 3, 5, 14)):
    """Coupled at random, with decay rates from 0.1 to 10,000."""
    draw = random.Random(seed)
    n, p, q = draw.choice(sizes), draw.randint(1, 4), draw.randint(0, 2)

    def expression(depth):
        if not depth:
            return draw.randrange(1 + n + q + p)
        return draw.choice(forms), expression(depth - 1), expression(draw.randrange(depth))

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
        results = Engine(name, model, 1e-9).solve(*leaves)
        loss = sum((weight * x).sum() for weight, x in zip(weights, results, strict=True))
        return *results, *torch.autograd.grad(loss, leaves)

    actual, expected = outcome("compiled"), outcome("collocation")
    torch.testing.assert_close(actual[:2], expected[:2], rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(actual[2:], expected[2:], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("seed", "engine", "hidden"),
    [
        *((seed, "compiled", False) for seed in range(12)),
        *((seed, "compiled", True) for seed in (2, 7, 11, 14, 17, 44)),
        (1, "collocation", False),
        (3, "collocation", False),
        (7, "collocation", True),
    ],
)
def test_the_gradient_of_m_agrees_with_its_differences_across_kinks(seed, engine, hidden):
    model, (n, p, q) = random_model(seed, HIDDEN_FORMS if hidden else KINKED_FORMS, sizes=(1, 2, 3))
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return 0.3 + torch.rand(2, *shape, generator=generator, dtype=torch.float64)

    arguments = [uniform(p), uniform(n), uniform(3), uniform(3, q), uniform(3, q)]
    weights = uniform(p, p)[0]

    def criterion(system, theta, y0, durations, *controls):
        course = Course(torch.constant_pad_nd(durations.cumsum(1), (1, 0)), *controls)
        _, s = system.solve(theta, y0, y0.new_zeros(len(y0), n, p), course, [])
        assert system.engine.name != "collocation" or engine == "collocation"
        return (weights * (s.mT @ s).sum(1)).sum((1, 2))

    leaves = [x.clone().requires_grad_() for x in arguments]
    value = criterion(System(engine, model, 1e-8), *leaves)
    gradients = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)

    reference, step = System("compiled", model, 1e-12, audited=False), 1e-4
    torch.testing.assert_close(value, criterion(reference, *arguments), rtol=1e-5, atol=1e-8)
    for place, gradient in enumerate(gradients):
        direction = uniform(*gradient.shape[1:]) - 0.8
        moved = [torch.cat([x, x]) for x in arguments]
        moved[place] += step * torch.cat([direction, -direction])
        ahead, behind = criterion(reference, *moved).chunk(2)
        slope = (gradient * direction).flatten(1).sum(1)
        allowed = 1e-4 * (slope.abs() + value.abs()) + 1e-8
        assert ((slope - (ahead - behind) / (2 * step)).abs() <= allowed).all()
