"""Improving many designs at once against a few scenarios, to find starts worth a full solve."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._inner.ascent import Goal, climb
from torchmmx._inner.cases import Cases
from torchmmx._sets.public import Box

from ._candidates import even_design, random_designs, variations
from ._cube import from_cube, to_cube
from ._objective import Score
from ._state_limits import state_limits
from ._study import Study, chart_on

ENGINE, TOLERANCE = "collocation", 1e-4
"""Screening only ranks starts, and random designs can be stiff where good ones are not."""

POOL, CLIMBERS = 384, 64
"""Budgets in integrations, so that with more scenarios there are fewer designs."""

STEPS = 40
SOFTNESS = 0.1
"""The worst scenario is blended with those within about this much, to round off the kinks."""


class Screen:
    """Rates designs, given as points of the unit cube, against scenarios y."""

    def __init__(self, study: Study) -> None:
        self.study, self.layout = study, study.layout
        self.score = Score(study, ENGINE, TOLERANCE)
        self.limits = state_limits(study, TOLERANCE)

    def rate(self, z: Tensor, scenarios: Tensor) -> Tensor:
        """A soft worst case, less a penalty on state limits; -inf if an integration fails."""
        x = from_cube(self.layout, z).repeat_interleave(len(scenarios), dim=0)
        y = scenarios.repeat(len(z), 1)
        scores, count = self.score(x, y), len(self.study.names)
        for limit in self.limits:
            excess = limit.on_grid(x, y[:, :count], 6)[0] / limit.size
            scores = scores - 20 * count * torch.nn.functional.softplus(excess, beta=200)
        soft = -SOFTNESS * (-scores.reshape(len(z), -1) / SOFTNESS).logsumexp(1)
        return soft.nan_to_num(-math.inf, -math.inf, -math.inf)

    def hardest(self, z: Tensor, count: int, generator: Generator) -> Tensor:
        """The central point of the set, and the `count` worst of a sample for one design."""
        y = self.study.sample(48, generator)
        if len(y) <= count + 1:
            return y
        with torch.no_grad():
            scores = self.score(from_cube(self.layout, z).expand(len(y), -1), y)
        return torch.cat([y[:1], y[1:][scores[1:].nan_to_num(-math.inf).argsort()[:count]]])


def first_start(study: Study, generator: Generator) -> Tensor:
    """A start for a problem about which nothing is known yet."""
    screen, layout = Screen(study), study.layout
    pool = torch.cat([even_design(layout), random_designs(layout, POOL // 3, generator)])
    with torch.no_grad():
        pool = pool[screen.rate(pool, study.sample(8, generator)[:1]).argsort(descending=True)]
    scenarios = screen.hardest(pool[:1], 3, generator)
    return from_cube(layout, _improved(screen, pool[: POOL // len(scenarios)], scenarios)[:1])[0]


def next_start(study: Study, found: Tensor, scenarios: Tensor, generator: Generator) -> Tensor:
    """The most promising design that differs from those `found`, which come best first."""
    screen, layout = Screen(study), study.layout
    count = POOL // len(scenarios)
    near = variations(layout, found[:2], count // 2, generator)
    far = random_designs(layout, count // 2, generator)
    designs = from_cube(layout, _improved(screen, near, scenarios, far))
    width = layout.upper[layout.free] - layout.lower[layout.free]
    ordered = [from_cube(layout, to_cube(layout, x)) / width for x in (designs, found)]
    distance = torch.cdist(*ordered, p=math.inf).amin(1)
    return designs[(distance >= distance.max().clamp_max(0.15)).int().argmax()]


def _improved(screen: Screen, pool: Tensor, scenarios: Tensor, *more: Tensor) -> Tensor:
    """The best of each pool after a climb, best first."""
    count = max(2, CLIMBERS // len(scenarios) // (1 + len(more)))
    with torch.no_grad():
        chosen = [
            z[screen.rate(z, scenarios).argsort(descending=True)[:count]] for z in (pool, *more)
        ]
    z, rating = ascend(lambda z: screen.rate(z, scenarios), torch.cat(chosen), STEPS, 1e-4)
    return z[rating.argsort(descending=True, stable=True)]


def ascend(
    rate: Callable[[Tensor], Tensor], z: Tensor, steps: int, tolerance: float, slack: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """Climb from each point of the unit cube; the points reached and their ratings."""

    def slopes(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            rating = rate(leaf)
            (gradient,) = torch.autograd.grad(rating.sum(), leaf, materialize_grads=True)
        return rating.detach().nan_to_num(-1e30, -1e30, -1e30), gradient

    chart = chart_on(Box([0.0] * z.shape[1], 1.0), z)
    rating, gradient = slopes(z)
    goal = Goal(tolerance, slack, steps, noise=0.0)
    cases = climb(slopes, chart, Cases.at(z, rating, pairs=8), gradient, 0.2, goal)
    return cases.u, cases.value
